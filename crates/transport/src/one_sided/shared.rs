//! A node's memory on the same host: a sealed file, passed over a Unix socket and mapped read-only.
//!
//! ```text
//! greeting   window u64 | offset of the life word u64      with the file's descriptor
//! ```
//!
//! A mapping outlives its node, so the node keeps a robust futex in it. The kernel clears that word
//! when the thread that holds it ends, even by SIGKILL.

#![allow(unsafe_code)]

use std::fs::File;
use std::io::{self, IoSlice, IoSliceMut};
use std::num::NonZeroUsize;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::ptr::NonNull;
use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicU64, fence};
use std::time::Duration;

use mica_protocol::one_sided::{Extent, Ticket, Window};
use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::mman::{self, MapFlags, MmapAdvise, ProtFlags};
use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};
use socket2::{Domain, SockAddr, Socket, Type};

use super::Reader;

const PATIENCE: Duration = Duration::from_secs(1);

/// The most descriptors in one message. With room for fewer, those that did arrive would be lost track of.
const MAX_DESCRIPTORS: usize = 253;

/// The bits of a futex word that name its holder.
const HOLDER: u32 = 0x3fff_ffff;

/// A read-only mapping of all of a node's memory.
pub struct Mapping {
    start: NonNull<u8>,
    bytes: usize,
    life_offset: u64,
}

// SAFETY: the mapping is owned, and is only read.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

/// Runs `serve` with the word showing this thread's life. The thread must use no robust mutex.
pub fn while_alive(word: &AtomicU32, serve: impl FnOnce(io::Result<()>)) {
    // The kernel's `robust_list_head`, and a list of one entry.
    #[repr(C)]
    struct List {
        first: *const u8,
        word_offset: isize,
        pending: *const u8,
        entry: *const u8,
    }
    const HEAD_BYTES: usize = std::mem::offset_of!(List, entry);
    let null = std::ptr::null();
    // It is leaked, since the kernel reads it when the thread ends.
    let list = Box::leak(Box::new(List {
        first: null,
        word_offset: 0,
        pending: null,
        entry: null,
    }));
    list.entry = (&raw const *list).cast();
    list.first = (&raw const list.entry).cast();
    list.word_offset = word.as_ptr().addr().wrapping_sub(list.first.addr()) as isize;

    // SAFETY: the list is well formed and is never freed.
    if unsafe { libc::syscall(libc::SYS_set_robust_list, &raw const *list, HEAD_BYTES) } != 0 {
        return serve(Err(io::Error::last_os_error()));
    }
    word.store(nix::unistd::gettid().as_raw() as u32, SeqCst);
    serve(Ok(()));
    word.store(0, SeqCst);
    // SAFETY: the list is ours. Emptied, it no longer leads to the word, which may be unmapped next.
    unsafe { (&raw mut list.first).write_volatile((&raw const *list).cast()) };
}

/// Gives a client the file. It never waits, since the socket is new and the message small.
pub fn greet(
    client: &Socket,
    file: BorrowedFd<'_>,
    window: Window,
    life_offset: u64,
) -> io::Result<()> {
    let greeting = [window.0, life_offset].map(u64::to_be_bytes);
    let (bytes, files) = ([IoSlice::new(greeting.as_flattened())], [file.as_raw_fd()]);
    let (rights, flags) = (
        [ControlMessage::ScmRights(&files)],
        MsgFlags::MSG_NOSIGNAL | MsgFlags::MSG_DONTWAIT,
    );
    sendmsg::<()>(client.as_raw_fd(), &bytes, &rights, flags, None)?;
    Ok(())
}

impl Mapping {
    /// Fails unless the node at the path is the one that has this window.
    pub fn open(path: &Path, window: Window) -> io::Result<Self> {
        let (file, [their_window, life_offset]) = receive_greeting(path)?;
        if their_window != window.0 {
            return Err(io::Error::other("it is another node's"));
        }
        // A file that could shrink would end this process with SIGBUS.
        let seals = SealFlag::from_bits_retain(fcntl(&file, FcntlArg::F_GET_SEALS)?);
        let bytes = file.metadata()?.len();
        let is_sound = seals.contains(SealFlag::F_SEAL_SHRINK)
            && life_offset.is_multiple_of(8)
            && life_offset.saturating_add(8) <= bytes;
        let length = NonZeroUsize::new(bytes as usize).filter(|_| is_sound);
        let length = length.ok_or_else(|| io::Error::other("its file is not a node's memory"))?;

        // SAFETY: a new mapping, at an address of the kernel's choice, aliases nothing of ours.
        let start = unsafe {
            mman::mmap(
                None,
                length,
                ProtFlags::PROT_READ,
                MapFlags::MAP_SHARED,
                &file,
                0,
            )
        }?;
        // SAFETY: this only keeps the node's memory out of the program's core dumps.
        let _ = unsafe { mman::madvise(start, length.get(), MmapAdvise::MADV_DONTDUMP) };
        Ok(Self {
            start: start.cast(),
            bytes: length.get(),
            life_offset,
        })
    }

    #[inline]
    fn address(&self, extent: &Extent) -> io::Result<*const u8> {
        match extent.offset.saturating_add(extent.bytes.into()) <= self.bytes as u64 {
            true => Ok(self.start.as_ptr().wrapping_add(extent.offset as usize)),
            false => Err(io::Error::other("a ticket leads outside the node's memory")),
        }
    }
}

impl Reader for Mapping {
    fn read(&self, ticket: &Ticket, out: &mut Vec<u8>) -> io::Result<u64> {
        for extent in &ticket.extents {
            let (source, bytes) = (self.address(extent)?, extent.bytes as usize);
            out.reserve(bytes);
            // SAFETY: both ranges are in bounds. Another process may be writing the source, so no
            // reference to it is made, and any bytes at all are an answer.
            unsafe {
                source.copy_to_nonoverlapping(out.as_mut_ptr().add(out.len()), bytes);
                out.set_len(out.len() + bytes);
            }
        }
        fence(Acquire);
        let place = self.address(&ticket.stamp_place)?.cast::<AtomicU64>();
        assert!(place.is_aligned() && ticket.stamp_place.bytes as usize == size_of::<u64>());
        // SAFETY: it is aligned and in bounds, and a relaxed load is allowed on read-only memory.
        let stamp = unsafe { &*place }.load(Relaxed);
        match self.is_broken() {
            true => Err(io::Error::other("the node has stopped")),
            false => Ok(stamp),
        }
    }

    #[inline]
    fn is_broken(&self) -> bool {
        // SAFETY: the offset was checked, and a relaxed load is allowed on read-only memory.
        let life = unsafe {
            self.start
                .add(self.life_offset as usize)
                .cast::<AtomicU32>()
                .as_ref()
        };
        life.load(Relaxed) & HOLDER == 0
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: nothing points into the mapping but its own methods.
        let _ = unsafe { mman::munmap(self.start.cast(), self.bytes) };
    }
}

fn receive_greeting(path: &Path) -> io::Result<(File, [u64; 2])> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.set_write_timeout(Some(PATIENCE))?;
    socket.set_read_timeout(Some(PATIENCE))?;
    socket.connect(&SockAddr::unix(path)?)?;
    let stream = UnixStream::from(socket);

    let (mut greeting, mut space) = ([[0; 8]; 2], nix::cmsg_space!([i32; MAX_DESCRIPTORS]));
    let mut bytes = [IoSliceMut::new(greeting.as_flattened_mut())];
    let message = recvmsg::<()>(
        stream.as_raw_fd(),
        &mut bytes,
        Some(&mut space),
        MsgFlags::MSG_CMSG_CLOEXEC,
    )?;
    let mut files = Vec::new();
    for control in message.cmsgs()? {
        if let ControlMessageOwned::ScmRights(descriptors) = control {
            // SAFETY: the kernel has just made these descriptors, and nothing else has them.
            files.extend(
                descriptors
                    .into_iter()
                    .map(|raw| unsafe { File::from_raw_fd(raw) }),
            );
        }
    }
    let file = files.pop().filter(|_| message.bytes == 16);
    let file = file.ok_or_else(|| io::Error::other("it sent no memory"))?;
    Ok((file, greeting.map(u64::from_be_bytes)))
}

#[cfg(test)]
mod tests {
    use std::io::Read;
    use std::os::unix::net::UnixListener;

    use super::*;

    #[test]
    fn no_descriptor_of_a_strange_greeting_stays_open() {
        let path = std::env::temp_dir().join(format!("mica-greeting-{}", std::process::id()));
        let listener = UnixListener::bind(&path).unwrap();
        let (mut kept, sent) = UnixStream::pair().unwrap();
        let node = std::thread::spawn(move || {
            let (client, _) = listener.accept().unwrap();
            let (bytes, files) = ([IoSlice::new(&[0; 16])], [sent.as_raw_fd(); 5]);
            let rights = [ControlMessage::ScmRights(&files)];
            let _ = sendmsg::<()>(client.as_raw_fd(), &bytes, &rights, MsgFlags::empty(), None);
        });
        assert!(Mapping::open(&path, Window(1)).is_err());
        node.join().unwrap();
        std::fs::remove_file(path).unwrap();
        kept.set_read_timeout(Some(30 * PATIENCE)).unwrap();
        assert_eq!(kept.read(&mut [0]).unwrap(), 0);
    }
}
