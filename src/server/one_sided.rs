//! Lets clients into the engine's memory: by `--one-sided-socket` and by `--rdma`.

use std::io;
use std::net::{Shutdown, SocketAddr};
use std::path::{self, Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use mica_frontend::listen::Listener;
use mica_frontend::process::{Account, Annotate};
use mica_protocol::one_sided::Offer;
use mica_transport::one_sided::shared;

use super::flags::Settings;
use crate::engine::{Engine, Exposure};

const ACCEPT_RETRY: Duration = Duration::from_millis(100);

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Config {
    pub socket: Option<PathBuf>,
    pub rdma: Option<SocketAddr>,
}

#[derive(Default)]
pub struct OneSided {
    pub offer: Offer,
    door: Option<Arc<Listener>>,
    #[cfg(feature = "rdma")]
    rdma: Option<Arc<mica_transport::one_sided::rdma::Server>>,
}

impl OneSided {
    pub fn open(settings: &Settings, engine: &Engine, account: &Account) -> io::Result<Self> {
        let mut ways = Self::default();
        let Some(exposure) = engine.exposure() else {
            return Ok(ways);
        };
        if settings.native_port.is_none() {
            return Err(io::Error::other(
                "one-sided reads are for native clients: add --native-port",
            ));
        }
        if let Some(path) = &settings.one_sided.socket {
            let path = path::absolute(path)?;
            ways.door = Some(open_door(settings, &path, exposure, account)?);
            log::info!(
                "sharing the memory with whoever can open {}",
                path.display()
            );
            ways.offer.socket = Some((exposure.shared_window, path));
        }
        if let Some(address) = settings.one_sided.rdma {
            let address = (ways.open_rdma(settings, address, exposure))
                .annotate(format_args!("--rdma {address}"))?;
            log::info!("serving RDMA reads on {address}");
            ways.offer.rdma = Some((exposure.rdma_window, address));
        }
        Ok(ways)
    }

    /// Voids every ticket, and admits nobody more. The cores must have stopped.
    pub fn close(&self, engine: &Engine) {
        engine
            .exposure()
            .inspect(|exposure| exposure.stamps.sweep(|| ()));
        (self.door.iter()).for_each(|door| _ = door.socket.shutdown(Shutdown::Both));
    }

    #[cfg(not(feature = "rdma"))]
    pub fn put_stats(&self, _: &mut Vec<u8>) {}

    #[cfg(feature = "rdma")]
    pub fn put_stats(&self, payload: &mut Vec<u8>) {
        use mica_protocol::control::put_stat;

        if let Some(rdma) = &self.rdma {
            put_stat(payload, "rdma_connections", rdma.connections());
            put_stat(payload, "rdma_pinned_bytes", rdma.pinned_bytes());
        }
    }

    #[cfg(not(feature = "rdma"))]
    fn open_rdma(
        &mut self,
        _: &Settings,
        _: SocketAddr,
        _: &Arc<Exposure>,
    ) -> io::Result<SocketAddr> {
        Err(io::Error::other(
            "this micad was built without it; build with --features rdma",
        ))
    }

    #[cfg(feature = "rdma")]
    fn open_rdma(
        &mut self,
        settings: &Settings,
        address: SocketAddr,
        exposure: &Arc<Exposure>,
    ) -> io::Result<SocketAddr> {
        use std::ops::Range;

        use mica_transport::one_sided::rdma::{Memory, Server};

        struct Arena(Arc<Exposure>);

        impl Memory for Arena {
            fn window(&self) -> mica_protocol::one_sided::Window {
                self.0.rdma_window
            }

            fn address(&self) -> usize {
                self.0.address()
            }

            fn chunks(&self) -> Vec<Range<usize>> {
                self.0.chunks()
            }

            fn commit(&self, chunk: Range<usize>) -> io::Result<()> {
                self.0.commit(chunk)
            }
        }

        let allowed = settings.udp_allow.clone();
        let is_allowed = move |peer| mica_native::is_allowed(&allowed, peer);
        let server = Arc::new(Server::start(
            address,
            Arena(Arc::clone(exposure)),
            is_allowed,
        )?);
        let keys = Arc::downgrade(&server);
        exposure.set_keys(move |chunk| keys.upgrade()?.key(chunk));
        Ok(self.rdma.insert(server).address)
    }
}

/// The thread that hands the memory out is also the one whose end shows the server's.
fn open_door(
    settings: &Settings,
    path: &Path,
    exposure: &Arc<Exposure>,
    account: &Account,
) -> io::Result<Arc<Listener>> {
    let door = Arc::new(settings.common.listen.bind_unix(path, account)?);
    door.socket.set_nonblocking(false)?;
    let (socket, exposure, (report, outcome)) = (
        door.socket.try_clone()?,
        Arc::clone(exposure),
        mpsc::channel(),
    );
    thread::Builder::new()
        .name("one-sided door".into())
        .spawn(move || {
            shared::while_alive(exposure.stamps.life(), |started| {
                let file = exposure.file().expect("the memory is shared");
                let (window, life_offset) = (exposure.shared_window, exposure.stamps.bytes().start);
                let mut is_open = started.is_ok() & report.send(started).is_ok();
                while is_open {
                    match socket.accept() {
                        // A client that has gone needs nothing.
                        Ok((client, _)) => {
                            _ = shared::greet(&client, file, window, life_offset as u64)
                        }
                        Err(error) if error.kind() == io::ErrorKind::InvalidInput => {
                            is_open = false
                        }
                        Err(_) => thread::sleep(ACCEPT_RETRY),
                    }
                }
            });
        })?;
    (outcome.recv().expect("the thread reports"))
        .annotate("--one-sided-socket needs robust futexes")?;
    Ok(door)
}

#[cfg(test)]
mod tests {
    use mica_protocol::KeyHash;

    use super::*;
    use crate::engine::{self, Readers};

    /// A device goes on answering while the snapshot is saved, and a successor may be serving.
    #[test]
    fn stopping_voids_every_ticket() {
        let config = engine::Config {
            readers: Readers::Device,
            ..engine::Config::default()
        };
        let (engine, _) = Engine::new(config, |_| ()).unwrap();
        let stamps = &engine.exposure().unwrap().stamps;
        let stamp = || stamps.read(KeyHash(1), stamps.calm().unwrap()).unwrap();
        let before = stamp();
        OneSided::default().close(&engine);
        assert_ne!(stamp(), before);
    }
}
