//! A Unix socket and its file.

use std::os::unix::fs::{FileTypeExt, MetadataExt, lchown};
use std::path::{self, Path, PathBuf};
use std::{fs, io};

use nix::sys::stat::{Mode, umask};
use nix::unistd::User;
use socket2::{Domain, SockAddr, Socket, Type};

/// Removes the file when dropped, unless another server's has taken its place.
#[derive(Debug)]
pub struct SocketFile {
    path: PathBuf,
    inode: u64,
}

pub fn listen(
    path: &Path,
    mode: u32,
    backlog: u32,
    owner: Option<&User>,
) -> io::Result<(Socket, SocketFile)> {
    let address = SockAddr::unix(path)?;
    remove_stale(path, &address)?;
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    // The file is born with its mode: a later chmod could be led elsewhere by a link.
    let usual_mask = umask(Mode::from_bits_truncate(!mode & 0o777));
    let bound = socket.bind(&address);
    umask(usual_mask);
    bound?;
    let file = SocketFile {
        path: path::absolute(path)?,
        inode: fs::symlink_metadata(path)?.ino(),
    };
    if let Some(owner) = owner {
        lchown(path, Some(owner.uid.as_raw()), Some(owner.gid.as_raw()))?;
    }
    super::start_listening(&socket, backlog)?;
    Ok((socket, file))
}

/// Removes what a killed server left, but never a live socket or another kind of file.
fn remove_stale(path: &Path, address: &SockAddr) -> io::Result<()> {
    let Ok(existing) = fs::symlink_metadata(path) else {
        return Ok(());
    };
    if !existing.file_type().is_socket() {
        return Err(io::Error::other("it exists and is not a socket"));
    }
    let probe = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
    match probe.connect(address) {
        Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => fs::remove_file(path),
        Err(error) if error.kind() != io::ErrorKind::WouldBlock => Err(error),
        _ => Err(io::Error::other("another server is listening there")),
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if fs::symlink_metadata(&self.path).is_ok_and(|file| file.ino() == self.inode)
            && let Err(error) = fs::remove_file(&self.path)
        {
            log::debug!("cannot remove {}: {error}", self.path.display());
        }
    }
}
