//! Reads keys and certificates as OpenSSL does: by what they hold, whatever their labels say.
//!
//! An error names the file, the cause and, where there is one, the command that mends it.

use std::fmt::Display;
use std::io;
use std::path::Path;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_PAD_INDIFFERENT as BASE64;
use memchr::memmem;
use mica_base::text_file::{byte_lines, read_bounded};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;
use x509_cert::der::{Reader, SliceReader};

/// What stands between a `BEGIN` line and its `END`.
struct Block {
    label: String,
    /// Empty if it is not base64.
    der: Vec<u8>,
    encrypted: bool,
}

/// The server's certificates and their key. Clients judge the certificates, so any version will do.
pub fn identity(chain: &Path, key: &Path, provider: &CryptoProvider) -> io::Result<CertifiedKey> {
    let certificates = certificates(chain)?.into_iter().map(|(der, _)| der);
    let certificates: Vec<_> = certificates.collect();
    let signer = provider.key_provider.load_private_key(private_key(key)?);
    let signer = signer.map_err(|_| {
        let reason = "the key must be RSA of 2,048 to 8,192 bits (not RSA-PSS), ECDSA on P-256, \
            P-384 or P-521, or Ed25519; make one with `openssl req -newkey rsa:2048 -nodes \
            -keyout NEW.key -out NEW.csr`, and have the request signed";
        unusable(key, reason)
    })?;

    let is_certified = |public: &[u8]| memmem::find(&certificates[0], public).is_some();
    if !signer.public_key().is_some_and(|key| is_certified(&key)) {
        let reason = format_args!(
            "its first certificate is not for the key in {}; the server's own must come first, and \
             name the key's curve (`openssl pkey -ec_param_enc named_curve -ec_conv_form uncompressed`)",
            key.display()
        );
        return Err(unusable(chain, reason));
    }
    Ok(CertifiedKey::new(certificates, signer))
}

pub fn authorities(path: &Path) -> io::Result<Vec<CertificateDer<'static>>> {
    let without_settings = |(certificate, has_trust_settings)| match has_trust_settings {
        // They may forbid what the certificate alone would allow.
        true => Err(unusable(
            path,
            "OpenSSL's trust settings are not read; list only the authorities to trust, each as \
             `openssl x509 -in FILE` prints it",
        )),
        false => Ok(certificate),
    };
    let certificates = certificates(path)?.into_iter();
    certificates.map(without_settings).collect()
}

/// Each certificate, and whether OpenSSL's trust settings follow it.
fn certificates(path: &Path) -> io::Result<Vec<(CertificateDer<'static>, bool)>> {
    let mut found = Vec::new();
    for Block { label, der, .. } in blocks(&read(path)?) {
        if label.ends_with("CERTIFICATE") {
            let first = SliceReader::new(&der).and_then(|mut reader| reader.tlv_bytes());
            let first = first.map_err(|_| unusable(path, "a certificate in it is damaged"))?;
            found.push((first.to_vec().into(), first.len() < der.len()));
        }
    }
    if found.is_empty() {
        let reason = format_args!(
            "it holds no PEM certificate; `openssl x509 -inform DER -in {}` converts one from DER",
            path.display()
        );
        return Err(unusable(path, reason));
    }
    Ok(found)
}

fn private_key(path: &Path) -> io::Result<PrivateKeyDer<'static>> {
    let bytes = read(path)?;
    let mut blocks = blocks(&bytes).into_iter();
    let der = match blocks.find(|block| block.label.ends_with("PRIVATE KEY")) {
        Some(block) if block.encrypted => {
            let reason = format_args!(
                "the key is encrypted, and no passphrase is asked for; decrypt it with \
                 `openssl pkey -in {} -out NEW.key`",
                path.display()
            );
            return Err(unusable(path, reason));
        }
        Some(block) => block.der,
        None => bytes,
    };
    // The structure tells PKCS #1, PKCS #8 and SEC 1 apart.
    PrivateKeyDer::try_from(der).map_err(|_| {
        unusable(
            path,
            "it holds no private key; -o ssl_key names the key's file",
        )
    })
}

/// Whatever stands outside the blocks is a comment, in any encoding.
fn blocks(bytes: &[u8]) -> Vec<Block> {
    let mut blocks = Vec::new();
    let mut lines = byte_lines(bytes).into_iter().map(|(_, line)| line);
    while let Some(line) = lines.next() {
        let Some(label) = line.strip_prefix(b"-----BEGIN ") else {
            continue;
        };
        let label = String::from_utf8_lossy(label)
            .trim_end_matches('-')
            .to_owned();
        let body = (lines.by_ref()).take_while(|line| !line.starts_with(b"-----END "));
        let mut body: Vec<u8> = body.flatten().collect();
        body.retain(|byte| !byte.is_ascii_whitespace());
        blocks.push(Block {
            encrypted: label.starts_with("ENCRYPTED") || body.starts_with(b"Proc-Type:"),
            der: BASE64.decode(body).unwrap_or_default(),
            label,
        });
    }
    blocks
}

fn read(path: &Path) -> io::Result<Vec<u8>> {
    read_bounded(path).map_err(|error| unusable(path, error))
}

fn unusable(path: &Path, reason: impl Display) -> io::Error {
    io::Error::other(format!("cannot use {}: {reason}", path.display()))
}
