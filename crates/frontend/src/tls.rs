//! The server's side of TLS: certificates, their renewal, and a session for each connection.

mod ciphers;
#[cfg(test)]
mod tests;

use std::fmt::Display;
use std::io;
use std::path::{self, Path, PathBuf};
use std::sync::{Arc, RwLock};

use mica_base::text_file::{TextFile, read_bounded};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::version::{TLS12, TLS13};
use rustls::{RootCertStore, ServerConfig, ServerConnection};

use crate::process::Annotate;

/// memcached's `ssl_*` options.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Config {
    pub chain: PathBuf,
    /// `None` if the key is in the chain's file.
    pub key: Option<PathBuf>,
    pub key_is_der: bool,
    /// Who may sign clients' certificates.
    pub authorities: Option<PathBuf>,
    /// For listeners that do not say otherwise.
    pub client_certificates: ClientCertificates,
    /// An OpenSSL cipher list. As there, it does not bear on TLS 1.3.
    pub ciphers: Option<String>,
    pub only_tls13: bool,
    pub session_cache: bool,
    pub write_buffer_bytes: Option<usize>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ClientCertificates {
    #[default]
    Ignored,
    /// A client may go without one, but one that is shown must be valid.
    Requested,
    Required,
}

/// Shared by all workers.
#[derive(Debug)]
pub struct Acceptor {
    config: Config,
    current: RwLock<Vec<(ClientCertificates, Arc<ServerConfig>)>>,
}

impl Acceptor {
    pub fn new(config: &Config) -> io::Result<Self> {
        // A daemon leaves its working directory before it refreshes.
        let mut config = config.clone();
        let files = [&mut config.chain].into_iter();
        for file in files.chain(&mut config.key).chain(&mut config.authorities) {
            *file = path::absolute(&file)?;
        }
        let current = RwLock::new(load(&config)?);
        Ok(Self { config, current })
    }

    /// Reads the files again for future connections. On an error the old certificates stay.
    pub fn refresh(&self) -> io::Result<()> {
        let fresh = load(&self.config)?;
        *self.current.write().expect("a panic ends the process") = fresh;
        Ok(())
    }

    /// The session for a new connection, before its handshake.
    pub fn accept(&self, certificates: ClientCertificates) -> io::Result<ServerConnection> {
        let current = self.current.read().expect("a panic ends the process");
        let (_, server) = current
            .iter()
            .find(|(policy, _)| *policy == certificates)
            .ok_or_else(|| io::Error::other("client certificates need -o ssl_ca_cert"))?;
        let mut session = ServerConnection::new(server.clone()).map_err(io::Error::other)?;
        if let Some(bytes) = self.config.write_buffer_bytes {
            session.set_buffer_limit(Some(bytes));
        }
        Ok(session)
    }
}

/// One configuration for each policy, so that a session from a lax listener is never resumed on a
/// strict one.
fn load(config: &Config) -> io::Result<Vec<(ClientCertificates, Arc<ServerConfig>)>> {
    let provider = Arc::new(provider(config)?);
    let chain = read_certificates(&config.chain)?;
    let key_path = config.key.as_ref().unwrap_or(&config.chain);
    let key = read_key(key_path, config.key_is_der)?;

    let nobody = WebPkiClientVerifier::no_client_auth();
    let mut verifiers = vec![(ClientCertificates::Ignored, nobody)];
    if let Some(path) = &config.authorities {
        let mut roots = RootCertStore::empty();
        for certificate in read_certificates(path)? {
            roots.add(certificate).map_err(unusable(path))?;
        }
        let required = WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone());
        let requested = required.clone().allow_unauthenticated();
        for (policy, builder) in [
            (ClientCertificates::Requested, requested),
            (ClientCertificates::Required, required),
        ] {
            verifiers.push((policy, builder.build().map_err(unusable(path))?));
        }
    }

    let versions = [&TLS13, &TLS12];
    let versions = &versions[..if config.only_tls13 { 1 } else { 2 }];
    let servers = verifiers.into_iter().map(|(policy, verifier)| {
        let mut server = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(versions)
            .map_err(io::Error::other)?
            .with_client_cert_verifier(verifier)
            .with_single_cert(chain.clone(), key.clone_key())
            .map_err(unusable(key_path))
            .annotate(format_args!("the certificate {}", config.chain.display()))?;
        if !config.session_cache {
            server.session_storage = Arc::new(NoServerSessionStorage {});
            server.send_tls13_tickets = 0;
        }
        Ok((policy, Arc::new(server)))
    });
    servers.collect()
}

fn provider(config: &Config) -> io::Result<CryptoProvider> {
    let mut provider = ring_provider();
    if let Some(list) = &config.ciphers {
        let chosen = ciphers::select(list)?;
        let suites = &mut provider.cipher_suites;
        suites.retain(|suite| suite.tls13().is_some() || chosen.contains(&suite.suite()));
    }
    Ok(provider)
}

#[expect(
    deprecated,
    reason = "ring has no post-quantum key exchange, but builds far faster"
)]
fn ring_provider() -> CryptoProvider {
    rustls::crypto::ring::default_provider()
}

fn read_certificates(path: &Path) -> io::Result<Vec<CertificateDer<'static>>> {
    let certificates = CertificateDer::pem_slice_iter(read_pem(path)?.as_bytes())
        .collect::<Result<Vec<_>, _>>()
        .map_err(unusable(path))?;
    if certificates.is_empty() {
        return Err(unusable(path)("it holds no PEM certificate"));
    }
    Ok(certificates)
}

fn read_key(path: &Path, der: bool) -> io::Result<PrivateKeyDer<'static>> {
    if der {
        let bytes = read_bounded(path).map_err(unusable(path))?;
        return PrivateKeyDer::try_from(bytes).map_err(unusable(path));
    }
    PrivateKeyDer::from_pem_slice(read_pem(path)?.as_bytes())
        .map_err(|_| unusable(path)("it holds no unencrypted PEM private key (see -o ssl_key)"))
}

fn read_pem(path: &Path) -> io::Result<String> {
    let file = TextFile::read(path).map_err(io::Error::other)?;
    Ok(file.lines().flat_map(|line| [line.text, "\n"]).collect())
}

fn unusable<E: Display>(path: &Path) -> impl Fn(E) -> io::Error {
    move |reason| io::Error::other(format!("cannot use {}: {reason}", path.display()))
}
