//! An offer, a ticket or a hello that is accepted is within its bounds, and is written back as it
//! came. Whatever a greeting and a ticket say, a client maps only a file that cannot shrink, and
//! reads exactly the bytes named or fails.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixListener;
use std::thread;

use mica_fuzz::fields;
use mica_protocol::one_sided::{Extent, Hello, MAX_EXTENTS, Offer, Ticket, Window};
use mica_transport::one_sided::{Reader, shared};
use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};

pub fn check_offer(input: &[u8]) {
    let (offer, mut payload) = (Offer::read(input), Vec::new());
    assert!(offer.socket.iter().all(|(window, _)| window.0 != 0));
    assert!(offer.rdma.iter().all(|(window, _)| window.0 != 0));
    offer.put(&mut payload);
    assert!(input.contains(&b'\r') || Offer::read(&payload) == offer);
}

pub fn check_ticket(input: &[u8]) {
    let (excess_bytes, is_tidied, blank_extents, start): (u8, bool, u16, &[u8]) = fields(input);
    let mut bytes = [start, &vec![0; usize::from(blank_extents % 1024) * 16]].concat();
    if is_tidied && bytes.len() >= 28 {
        bytes.truncate(bytes.len() - (bytes.len() - 12) % 16);
        bytes[20..24].copy_from_slice(&8_u32.to_be_bytes());
    }
    let lengths = bytes.get(28..).unwrap_or_default().chunks_exact(16);
    let lengths = lengths.map(|extent| u32::from_be_bytes(extent[8..12].try_into().unwrap()));
    let value_bytes = lengths.map(u64::from).sum::<u64>() + u64::from(excess_bytes / 128);

    if let Some(ticket) = Ticket::decode(&bytes, value_bytes as usize) {
        assert!(excess_bytes < 128 && ticket.extents.len() <= MAX_EXTENTS);
        assert!(ticket.stamp_place.bytes == 8 && ticket.stamp_place.offset % 8 == 0);
        let mut again = Vec::new();
        ticket.encode(&mut again);
        assert_eq!(again, bytes);
    }
}

pub fn check_hello(input: &[u8]) {
    let mut bytes: [u8; Hello::BYTES] = fields(input);
    (bytes[0], bytes[1]) = (bytes[0] % 4, bytes[1] % 8);
    if let Some(hello) = Hello::decode(&bytes) {
        assert!((1..=5).contains(&hello.mtu) && hello.reads_at_once > 0);
        // These are not read.
        (bytes[3], bytes[4], bytes[8]) = (0, 0, 0);
        assert_eq!(hello.encode(), bytes);
    }
}

/// A negative number stands for one near the greatest, where sums overflow.
type Places = (i16, i16, Vec<(i16, i16)>);

pub fn check_mapping(input: &[u8]) {
    let (is_open, window, (life, stamp, extents), memory): (bool, u8, Places, &[u8]) =
        fields(input);
    let extent = |offset: i16, bytes: i16| Extent {
        offset: offset as u64,
        bytes: bytes as u32 % (1 << 16),
        key: 0,
    };
    let bytes_of = |extent: &Extent| {
        let rest = memory.get(extent.offset as usize..)?;
        rest.get(..extent.bytes as usize)
    };
    let life_word = bytes_of(&extent(life, 8)).filter(|_| life % 8 == 0);
    let is_sound = !is_open && window % 2 == 1 && life_word.is_some();
    let mapping = map(memory, is_open, Window(u64::from(window % 2)), life as u64);
    assert_eq!(mapping.is_ok(), is_sound, "{:?}", mapping.err());
    let Ok(mapping) = mapping else {
        return;
    };

    let ticket = Ticket {
        stamp: 0,
        lifetime_seconds: 0,
        stamp_place: extent(stamp & !7, 8),
        extents: extents
            .iter()
            .map(|&(at, bytes)| extent(at, bytes))
            .collect(),
    };
    let is_alive = u32::from_ne_bytes(*life_word.unwrap().first_chunk().unwrap()) << 2 != 0;
    let pieces: Option<Vec<_>> = ticket.extents.iter().map(bytes_of).collect();
    let stamp = bytes_of(&ticket.stamp_place).map(|word| word.try_into().unwrap());
    let expected = (stamp.map(u64::from_ne_bytes)).zip(pieces.map(|pieces| pieces.concat()));
    let mut value = Vec::new();
    let stamp = mapping.read(&ticket, &mut value).ok();
    assert_eq!(stamp.zip(Some(value)), expected.filter(|_| is_alive));
}

/// Plays a node that greets one client, which expects window 1.
fn map(memory: &[u8], is_open: bool, window: Window, life: u64) -> io::Result<shared::Mapping> {
    let mut file = File::from(memfd_create("memory", MFdFlags::MFD_ALLOW_SEALING).unwrap());
    file.write_all(memory).unwrap();
    if !is_open {
        fcntl(&file, FcntlArg::F_ADD_SEALS(SealFlag::F_SEAL_SHRINK)).unwrap();
    }
    let path = mica_fuzz::own_path("socket");
    let listener = UnixListener::bind(&path).unwrap();
    let node = thread::spawn(move || {
        let client = OwnedFd::from(listener.accept().unwrap().0);
        shared::greet(&client.into(), file.as_fd(), window, life)
    });
    let mapping = shared::Mapping::open(&path, Window(1));
    fs::remove_file(&path).unwrap();
    let greeted = node.join().unwrap();
    match mapping {
        // The client gives up if the process is held up for a second, or is stopped and continued.
        Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {
            map(memory, is_open, window, life)
        }
        _ => greeted.and(mapping),
    }
}
