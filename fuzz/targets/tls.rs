//! A client's certificate is trusted only along a chain whose every link its issuer has signed as it
//! stands. A PEM file gives exactly the certificates in it, whatever surrounds them, or an error
//! that names it.
//!
//! Changed certificates can be signed again here, since a fuzzer would never get past a signature.

#![no_main]

use std::ops::Range;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use mica_frontend::tls::clients::{Authorities, Verifier};
use mica_frontend::tls::{ClientCertificates, files};
use mica_fuzz::{fields, records, with_file};
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose, SigningKey,
};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::UnixTime;
use rustls::server::danger::ClientCertVerifier;

const SIGNATURE_BYTES: usize = 64;

static PROVIDER: LazyLock<CryptoProvider> =
    LazyLock::new(rustls::crypto::aws_lc_rs::default_provider);

/// Those of the root, the intermediate and the client.
static KEYS: LazyLock<[KeyPair; 3]> = LazyLock::new(|| {
    [1, 2, 3].map(|seed| {
        let ed25519 = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";
        KeyPair::try_from([&ed25519[..], &[seed; 32]].concat()).unwrap()
    })
});

/// The second's client is marked as an authority, so webpki leaves it to our own code.
static CHAINS: LazyLock<[[Vec<u8>; 3]; 2]> = LazyLock::new(|| [false, true].map(chain));

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    mica_fuzz::check_one_of(input, &[check_chain, check_any_file, check_good_file]);
});

fn chain(is_client_marked: bool) -> [Vec<u8>; 3] {
    let parameters = [0, 1, 2].map(|place| {
        let mut parameters = CertificateParams::default();
        (parameters.distinguished_name).push(DnType::CommonName, place.to_string());
        parameters.is_ca = match place {
            2 if !is_client_marked => IsCa::ExplicitNoCa,
            _ => IsCa::Ca(BasicConstraints::Constrained(2 - place)),
        };
        parameters.key_usages = vec![
            KeyUsagePurpose::DigitalSignature,
            KeyUsagePurpose::KeyCertSign,
        ];
        parameters.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        parameters
    });
    [0, 1, 2_usize].map(|place| {
        let above = place.saturating_sub(1);
        let issuer = Issuer::from_params(&parameters[above], &KEYS[above]);
        let certificate = parameters[place].signed_by(&KEYS[place], &issuer);
        certificate.unwrap().der().to_vec()
    })
}

/// Where the signed part lies: after a header of four bytes, and before the algorithm and signature.
fn signed_part(certificate: &[u8]) -> Range<usize> {
    4..certificate.len() - 10 - SIGNATURE_BYTES
}

/// Which certificate, a place in it, and a mask for the byte there.
type Change = (u8, u16, u8);

fn check_chain(input: &[u8]) {
    let (is_marked, signers, changes): (bool, [Option<u8>; 2], Vec<Change>) = fields(input);
    let genuine = &CHAINS[usize::from(is_marked)];
    let mut chain = genuine.clone();
    for (which, place, mask) in changes {
        let certificate = &mut chain[usize::from(which % 3)];
        let place = usize::from(place) % certificate.len();
        certificate[place] ^= mask;
    }
    // Whose key has signed the intermediate and the client as they now are, if anyone's.
    let signers = [1, 2].map(|place| {
        let (certificate, original) = (&mut chain[place], &genuine[place]);
        let signed = signed_part(original);
        let Some(signer) = signers[place - 1].map(|key| usize::from(key % 3)) else {
            return (certificate[signed.clone()] == original[signed]).then_some(place - 1);
        };
        let signature = KEYS[signer].sign(&certificate[signed]).unwrap();
        certificate[original.len() - SIGNATURE_BYTES..].copy_from_slice(&signature);
        Some(signer)
    });
    // A change of names can make the root the client's issuer.
    let is_vouched_for = matches!(signers, [_, Some(0)] | [Some(0), Some(1)]);

    let is_genuine = chain == *genuine;
    let [root, intermediate, client] = chain.map(Into::into);
    let verifier = Verifier {
        authorities: Arc::new(Authorities::new(vec![root], &PROVIDER)),
        policy: ClientCertificates::Required,
    };
    let now = UnixTime::since_unix_epoch(Duration::from_secs(1_800_000_000));
    match verifier.verify_client_cert(&client, &[intermediate], now) {
        Ok(_) => assert!(is_vouched_for),
        Err(_) => assert!(!is_genuine),
    }
}

fn pem(label: &str, der: &[u8], width: usize, line_end: &str) -> Vec<u8> {
    let text = BASE64_STANDARD.encode(der);
    let lines: Vec<_> = text
        .as_bytes()
        .chunks(width)
        .map(String::from_utf8_lossy)
        .collect();
    let block = format!(
        "\n-----BEGIN {label}-----\n{}\n-----END {label}-----\n",
        lines.join("\n")
    );
    block.replace('\n', line_end).into()
}

/// Each `@@` stands for a genuine block: a certificate, then its key, and so on.
fn check_any_file(input: &[u8]) {
    let blocks = [
        pem("CERTIFICATE", &CHAINS[0][2], 64, "\n"),
        pem("PRIVATE KEY", KEYS[2].serialized_der(), 64, "\n"),
    ];
    let mut content = Vec::new();
    for (number, text) in records(input).take(6).enumerate() {
        content.extend(if number > 0 {
            &blocks[1 - number % 2][..]
        } else {
            &[]
        });
        content.extend(text);
    }
    with_file(&content, |path| {
        let names_it = |error: std::io::Error| error.to_string().contains(path.to_str().unwrap());
        assert!(files::authorities(path).map_or_else(names_it, |found| !found.is_empty()));
        assert!(
            files::identity(path, path, &PROVIDER).map_or_else(names_it, |own| {
                let public_key = own.key.public_key().unwrap();
                memchr::memmem::find(&own.cert[0], &public_key).is_some()
            })
        );
    });
}

fn check_good_file(input: &[u8]) {
    let (width, line_end, comment): (u8, u8, &[u8]) = fields(input);
    if memchr::memmem::find(comment, b"-----BEGIN ").is_some() {
        return;
    }
    let line_end = ["\n", "\r\n", "\r", " \n\t"][usize::from(line_end % 4)];
    let block = |label, der| pem(label, der, usize::from(width) + 1, line_end);
    let [_, intermediate, own] = &CHAINS[0];
    let blocks = [
        block("CERTIFICATE", own),
        block("PRIVATE KEY", KEYS[2].serialized_der()),
        block("X509 CERTIFICATE", intermediate),
    ];
    with_file(&blocks.join(comment), |path| {
        let identity = files::identity(path, path, &PROVIDER).unwrap();
        assert!(
            identity
                .cert
                .iter()
                .map(|der| &der[..])
                .eq([own, intermediate])
        );
        assert_eq!(files::authorities(path).unwrap(), identity.cert);
    });
}
