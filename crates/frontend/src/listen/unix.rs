//! A Unix socket and its file.

use std::os::unix::fs::{FileTypeExt, MetadataExt, lchown};
use std::path::{self, Path, PathBuf};
use std::{fs, io};

use nix::sys::stat::{Mode, umask};
use nix::unistd::{User, geteuid};
use socket2::{Domain, SockAddr, Socket, Type};

/// Removes the file when dropped, unless another server's has taken its place.
#[derive(Debug)]
pub struct SocketFile {
    path: PathBuf,
    inode: u64,
}

/// A file that root makes is given to `owner`.
pub fn bind(path: &Path, mode: u32, owner: Option<&User>) -> io::Result<(Socket, SocketFile)> {
    let address = SockAddr::unix(path)?;
    remove_old(path, &address)?;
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
    if let Some(owner) = owner.filter(|owner| owner.uid != geteuid()) {
        // A setgid directory has chosen the group, as it would have for the owner.
        let directory = fs::metadata(file.path.parent().unwrap_or(path))?;
        let group = (directory.mode() & libc::S_ISGID == 0).then_some(owner.gid.as_raw());
        lchown(path, Some(owner.uid.as_raw()), group)?;
    }
    Ok((socket, file))
}

/// Takes the place of an earlier server's socket, but never of another kind of file.
fn remove_old(path: &Path, address: &SockAddr) -> io::Result<()> {
    let Ok(existing) = fs::symlink_metadata(path) else {
        return Ok(());
    };
    if !existing.file_type().is_socket() {
        return Err(io::Error::other("it exists and is not a socket"));
    }
    let probe = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
    let is_live = probe.connect(address).is_ok();
    fs::remove_file(path)?;
    if is_live {
        log::warn!("took {} from a server that still listens", path.display());
    }
    Ok(())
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
