use std::fs;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{CipherSuite, ClientConfig, ClientConnection, Connection, RootCertStore};
use tempfile::TempDir;

use super::ClientCertificates::{Ignored, Requested, Required};
use super::*;

struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    fn new() -> Self {
        let mut parameters = CertificateParams::default();
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        Self(CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap())
    }

    /// A certificate and its key, in PEM.
    fn issue(&self) -> (String, String) {
        let key = KeyPair::generate().unwrap();
        let parameters = CertificateParams::new(["cache".into()]).unwrap();
        let certificate = parameters.signed_by(&key, &self.0).unwrap();
        (certificate.pem(), key.serialize_pem())
    }

    /// Writes a server's files, with its key inside the chain's.
    fn install(&self, folder: &TempDir) -> Config {
        let (chain, authorities) = (folder.path().join("chain"), folder.path().join("ca"));
        let (certificate, key) = self.issue();
        fs::write(&chain, format!("\u{feff}{certificate}{key}")).unwrap();
        fs::write(&authorities, self.0.pem()).unwrap();
        Config {
            chain,
            authorities: Some(authorities),
            ..Config::default()
        }
    }

    /// A TLS 1.2 client that trusts this authority and has a certificate from `signer`.
    fn client(&self, signer: Option<&Self>) -> ClientConnection {
        let mut roots = RootCertStore::empty();
        roots.add(self.0.der().clone()).unwrap();
        let builder = ClientConfig::builder_with_provider(default_provider().into())
            .with_protocol_versions(&[&TLS12])
            .unwrap()
            .with_root_certificates(roots);
        let config = match signer.map(Self::issue) {
            None => builder.with_no_client_auth(),
            Some((certificate, key)) => {
                let chain = vec![CertificateDer::from_pem_slice(certificate.as_bytes()).unwrap()];
                let key = PrivateKeyDer::from_pem_slice(key.as_bytes()).unwrap();
                builder.with_client_auth_cert(chain, key).unwrap()
            }
        };
        ClientConnection::new(config.into(), "cache".try_into().unwrap()).unwrap()
    }
}

/// The suite that the two ends agree on, if the handshake succeeds.
fn handshake(
    acceptor: &Acceptor,
    policy: ClientCertificates,
    client: ClientConnection,
) -> Option<CipherSuite> {
    let server = acceptor.accept(policy).unwrap();
    let (mut sender, mut receiver) = (Connection::from(client), Connection::from(server));
    while sender.is_handshaking() || receiver.is_handshaking() {
        let mut wire = Vec::new();
        sender.write_tls(&mut wire).unwrap();
        receiver.read_tls(&mut &wire[..]).unwrap();
        receiver.process_new_packets().ok()?;
        std::mem::swap(&mut sender, &mut receiver);
    }
    Some(sender.negotiated_cipher_suite()?.suite())
}

#[test]
fn client_certificates_are_checked_as_each_listener_asks() {
    let (ours, foreign, folder) = (Authority::new(), Authority::new(), TempDir::new().unwrap());
    let acceptor = Acceptor::new(&ours.install(&folder)).unwrap();
    for (policy, expected) in [
        (Ignored, [true, true, true]),
        (Requested, [true, true, false]),
        (Required, [false, true, false]),
    ] {
        let admitted = [None, Some(&ours), Some(&foreign)]
            .map(|signer| handshake(&acceptor, policy, ours.client(signer)).is_some());
        assert_eq!(admitted, expected, "{policy:?}");
    }
}

#[test]
fn a_refresh_takes_new_certificates_and_keeps_the_old_on_an_error() {
    let (old, new, folder) = (Authority::new(), Authority::new(), TempDir::new().unwrap());
    let config = old.install(&folder);
    let acceptor = Acceptor::new(&config).unwrap();
    let trusted =
        || [&old, &new].map(|ca| handshake(&acceptor, Ignored, ca.client(None)).is_some());

    let mismatched = new.issue().0 + &new.issue().1;
    for content in ["", &new.issue().0, &mismatched] {
        fs::write(&config.chain, content).unwrap();
        let error = acceptor.refresh().unwrap_err().to_string();
        assert!(error.contains(config.chain.to_str().unwrap()), "{error}");
        assert_eq!(trusted(), [true, false]);
    }
    new.install(&folder);
    acceptor.refresh().unwrap();
    assert_eq!(trusted(), [false, true]);
}

#[test]
fn ciphers_and_the_lowest_version_bind_the_handshake() {
    let (authority, folder) = (Authority::new(), TempDir::new().unwrap());
    let agreed = |ciphers: &str, only_tls13| {
        let acceptor = Acceptor::new(&Config {
            ciphers: Some(ciphers.into()),
            only_tls13,
            ..authority.install(&folder)
        });
        acceptor.map(|acceptor| handshake(&acceptor, Ignored, authority.client(None)))
    };
    let chacha = Some(CipherSuite::TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256);
    for list in [
        "ECDHE-ECDSA-CHACHA20-POLY1305",
        "!AES:HIGH:!aNULL:@STRENGTH",
        "EECDH+CHACHA20:RC4",
        "ALL:-AESGCM",
    ] {
        assert_eq!(agreed(list, false).unwrap(), chacha, "{list}");
    }
    assert_eq!(agreed("ALL", true).unwrap(), None);
    assert_eq!(agreed("RC4-MD5", false).unwrap(), None);
}
