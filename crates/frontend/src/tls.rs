//! The server's side of TLS: certificates, their renewal, and a session for each connection.

mod chain;
mod ciphers;
pub mod clients;
pub mod files;
#[cfg(test)]
mod tests;

use std::io;
use std::path::{self, PathBuf};
use std::sync::{Arc, RwLock, RwLockReadGuard};
use std::time::{Duration, Instant};

use rustls::crypto::CryptoProvider;
use rustls::crypto::aws_lc_rs::{Ticketer, default_provider};
use rustls::server::NoServerSessionStorage;
use rustls::sign::SingleCertAndKey;
use rustls::version::{TLS12, TLS13};
use rustls::{ServerConfig, ServerConnection};

use clients::{Authorities, Verifier};

/// What rustls holds unless `ssl_wbuf_size` says otherwise.
const WRITE_BUFFER_BYTES: usize = 64 << 10;

/// memcached's `ssl_*` options.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Config {
    pub chain: PathBuf,
    /// `None` if the key is in the chain's file.
    pub key: Option<PathBuf>,
    /// Only for `stats settings`: a key's file shows its own format.
    pub key_is_der: bool,
    /// Who may sign clients' certificates. With none, every certificate is refused.
    pub authorities: Option<PathBuf>,
    /// For listeners that do not say otherwise.
    pub client_certificates: ClientCertificates,
    /// An OpenSSL cipher list. As there, it does not bear on TLS 1.3.
    pub ciphers: Option<String>,
    pub only_tls13: bool,
    /// Also resume the sessions of clients that take no tickets.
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
    current: RwLock<Loaded>,
}

#[derive(Debug)]
struct Loaded {
    /// One for each of [`ClientCertificates`], with its own tickets and cache, so that a session
    /// from a lax listener is never resumed on a strict one.
    servers: Vec<Arc<ServerConfig>>,
    time: Instant,
}

impl Config {
    pub fn write_buffer_bytes(&self) -> usize {
        self.write_buffer_bytes.unwrap_or(WRITE_BUFFER_BYTES)
    }

    /// What to warn of, if the cipher list leaves nothing for TLS 1.2.
    pub fn cipher_notice(&self) -> Option<String> {
        let list = self.ciphers.as_deref().filter(|_| !self.only_tls13)?;
        ciphers::select(list).is_empty().then(|| {
            format!(
                "-o ssl_ciphers={list} leaves only TLS 1.3: TLS 1.2 needs ECDHE with AES-GCM or \
                 ChaCha20, so add :ECDHE+AESGCM to the list"
            )
        })
    }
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

    /// Reads the files again for future connections, and forgets all sessions, which an authority
    /// that is now gone may have vouched for. On an error all stays as it was.
    pub fn refresh(&self) -> io::Result<()> {
        let fresh = load(&self.config)?;
        *self.current.write().expect("a panic ends the process") = fresh;
        Ok(())
    }

    pub fn time_since_refresh(&self) -> Duration {
        self.current().time.elapsed()
    }

    /// The session for a new connection, before its handshake.
    pub fn accept(&self, certificates: ClientCertificates) -> io::Result<ServerConnection> {
        let server = Arc::clone(&self.current().servers[certificates as usize]);
        let mut session = ServerConnection::new(server).map_err(io::Error::other)?;
        session.set_buffer_limit(Some(self.config.write_buffer_bytes()));
        Ok(session)
    }

    fn current(&self) -> RwLockReadGuard<'_, Loaded> {
        self.current.read().expect("a panic ends the process")
    }
}

fn load(config: &Config) -> io::Result<Loaded> {
    use ClientCertificates::{Ignored, Requested, Required};

    let provider = Arc::new(provider(config));
    let key = config.key.as_ref().unwrap_or(&config.chain);
    let identity = Arc::new(files::identity(&config.chain, key, &provider)?);
    let listed = config.authorities.as_deref().map(files::authorities);
    let authorities = Arc::new(Authorities::new(
        listed.transpose()?.unwrap_or_default(),
        &provider,
    ));

    let has_tls12 = (provider.cipher_suites.iter()).any(|suite| suite.tls13().is_none());
    let versions: &[_] = match has_tls12 && !config.only_tls13 {
        true => &[&TLS13, &TLS12],
        false => &[&TLS13],
    };
    let server = |policy| -> Result<_, rustls::Error> {
        let authorities = Arc::clone(&authorities);
        let mut server = ServerConfig::builder_with_provider(Arc::clone(&provider))
            .with_protocol_versions(versions)?
            .with_client_cert_verifier(Arc::new(Verifier {
                authorities,
                policy,
            }))
            .with_cert_resolver(Arc::new(SingleCertAndKey::from(Arc::clone(&identity))));
        server.ticketer = Ticketer::new()?;
        if !config.session_cache {
            server.session_storage = Arc::new(NoServerSessionStorage {});
        }
        Ok(Arc::new(server))
    };
    let servers = [Ignored, Requested, Required].into_iter().map(server);
    Ok(Loaded {
        servers: servers
            .collect::<Result<_, _>>()
            .map_err(io::Error::other)?,
        time: Instant::now(),
    })
}

fn provider(config: &Config) -> CryptoProvider {
    let mut provider = default_provider();
    if let Some(list) = &config.ciphers {
        let chosen = ciphers::select(list);
        let suites = &mut provider.cipher_suites;
        suites.retain(|suite| suite.tls13().is_some() || chosen.contains(&suite.suite()));
    }
    provider
}
