//! What voids a ticket, and what must not. Each way to renew a stamp has a case that needs it.

use std::os::unix::fs::FileExt;

use mica_protocol::one_sided::Ticket;

use super::flash::Disk;
use super::*;

const KEY: &[u8] = b"located";

fn exposed(memory_mib: usize) -> Config {
    Config {
        readers: Readers::Processes,
        ..config(memory_mib)
    }
}

impl Rig {
    /// The key's ticket, which is checked to lead to its value.
    fn locate(&mut self, key: &[u8]) -> Option<Ticket> {
        let window = self.engine.exposure().unwrap().shared_window;
        let answer = self.offer(&Request::new(key, Command::Locate(window)), usize::MAX);
        let bytes = answer.value?;
        let (value, rest) = bytes.split_at(answer.item.value_bytes as usize);
        let ticket = Ticket::decode(rest, value.len())?;
        let pieces = ticket.extents.iter().map(|extent| self.read(extent));
        assert!(pieces.collect::<Vec<_>>().concat() == value && self.honours(&ticket));
        Some(ticket)
    }

    fn read(&self, extent: &one_sided::Extent) -> Vec<u8> {
        let file = self.engine.exposure().unwrap().file().unwrap();
        let (file, mut bytes) = (
            std::fs::File::from(file.try_clone_to_owned().unwrap()),
            vec![0; extent.bytes as usize],
        );
        file.read_exact_at(&mut bytes, extent.offset).unwrap();
        bytes
    }

    fn honours(&self, ticket: &Ticket) -> bool {
        self.read(&ticket.stamp_place) == ticket.stamp.to_le_bytes()
    }

    /// Writes values so few and large that none shares the key's stamp.
    fn flood(&mut self, numbers: std::ops::Range<usize>) {
        numbers.for_each(|number| self.set(&key(number), &[0; 100 * KIB]));
    }
}

#[test]
fn every_change_to_an_item_voids_its_tickets() {
    let touch = |expiry| Fetch {
        touch: Some(expiry),
        ..Fetch::default()
    };
    let changes = [
        Command::Store(set(b"200")),
        Command::Store(Store {
            mode: StoreMode::Replace,
            ..set(b"2")
        }),
        Command::Store(set(&[7; 100])),
        Command::Store(Store {
            mode: StoreMode::Append,
            ..set(b"0")
        }),
        Command::Arithmetic(Arithmetic::default()),
        Command::Delete(Delete::default()),
        Command::Delete(Delete {
            invalidate: true,
            ..Delete::default()
        }),
        Command::Fetch(touch(Expiry::After(5))),
        Command::Control(Control::Flush(Expiry::Never)),
        Command::Control(Control::Flush(Expiry::After(30))),
    ];
    let configs = combinations(&Config {
        cores: 2,
        ..exposed(2)
    });
    for config in configs
        .into_iter()
        .filter(|config| config.index == IndexKind::Cuckoo)
    {
        let mut rig = Rig::new(config.clone());
        for change in changes {
            rig.set(KEY, b"100");
            let ticket = rig.locate(KEY).unwrap();
            let key = if matches!(change, Command::Control(_)) {
                &[]
            } else {
                KEY
            };
            assert_eq!(
                rig.offer(&Request::new(key, change), usize::MAX).status,
                Status::Ok
            );
            assert!(!rig.honours(&ticket), "{change:?} in {config:?}");
        }
    }
}

#[test]
fn reads_and_writes_that_fail_leave_tickets_alone() {
    let mut rig = Rig::new(exposed(2));
    rig.set(KEY, b"value");
    let ticket = rig.locate(KEY).unwrap();
    for command in [
        Command::Get,
        Command::Fetch(Fetch {
            value: true,
            lease: true,
            ..Fetch::default()
        }),
        Command::Store(Store {
            mode: StoreMode::Add,
            ..set(b"other")
        }),
        Command::Store(Store {
            compare_cas: Some(99),
            ..set(b"other")
        }),
    ] {
        rig.run(KEY, command);
        assert!(rig.honours(&ticket), "{command:?}");
    }
    assert_eq!(rig.locate(KEY), Some(ticket));
}

#[test]
fn eviction_moves_and_flash_void_tickets() {
    let mut disk = Disk::new(16);
    let fifo = Config {
        eviction: Eviction::Fifo,
        ..exposed(2)
    };
    for (mut rig, is_kept) in [
        (Rig::new(fifo.clone()), false),
        (Rig::new(exposed(2)), true),
        (disk.rig(fifo), true),
    ] {
        rig.set(KEY, &[1; 100 * KIB]);
        let ticket = rig.locate(KEY).unwrap();
        assert!(ticket.extents.iter().all(|extent| extent.bytes > 0));
        rig.flood(0..22);
        assert_eq!(
            (rig.honours(&ticket), rig.peek(KEY).is_some()),
            (false, is_kept)
        );
    }
}

#[test]
fn a_key_that_is_read_only_by_its_tickets_survives_ten_turnovers() {
    for eviction in [Eviction::Adaptive, Eviction::S3Fifo, Eviction::Clock] {
        let mut rig = Rig::new(Config {
            eviction,
            ..exposed(4)
        });
        rig.set(KEY, &[1; 10 * KIB]);
        let (mut ticket, mut locates) = (rig.locate(KEY).unwrap(), 1);
        for number in 0..4096 {
            rig.set(&key(number), &[0; 10 * KIB]);
            if !rig.honours(&ticket) {
                ticket = rig.locate(KEY).expect("it is still there");
                locates += 1;
            }
        }
        assert!(locates < 100, "{locates} under {eviction}");
    }
}

#[test]
fn a_value_that_crosses_blocks_has_an_extent_for_each_run_of_them() {
    let mut rig = Rig::new(exposed(2));
    // Freed blocks are handed out last first.
    rig.flood(0..30);
    let value: Vec<u8> = (0..50_000).map(|byte| (byte % 251) as u8).collect();
    rig.set(KEY, &value);
    assert!(rig.locate(KEY).unwrap().extents.len() > 1);
    rig.set(KEY, b"");
    assert_eq!(rig.locate(KEY).unwrap().extents, []);
}

#[test]
fn a_ticket_ends_before_its_item_or_a_delayed_flush() {
    let mut rig = Rig::new(exposed(2));
    let mut lifetime = |expiry, flush| {
        rig.control(Control::Flush(flush));
        rig.set_for(KEY, b"value", expiry);
        rig.locate(KEY).map(|ticket| ticket.lifetime_seconds)
    };
    assert_eq!(lifetime(Expiry::Never, Expiry::Never), Some(60));
    assert_eq!(lifetime(Expiry::After(10), Expiry::Never), Some(9));
    assert_eq!(lifetime(Expiry::After(1), Expiry::Never), None);
    assert_eq!(lifetime(Expiry::After(10), Expiry::After(4)), Some(3));
}

#[test]
fn stale_items_leases_values_on_flash_and_other_windows_get_no_ticket() {
    let mut disk = Disk::new(16);
    disk.config.recache_rate = 0;
    let mut rig = disk.rig(exposed(2));
    rig.flood(0..40);
    rig.set(b"stale", b"value");
    rig.run(
        b"stale",
        Command::Delete(Delete {
            invalidate: true,
            ..Delete::default()
        }),
    );
    rig.run(
        b"leased",
        Command::Fetch(Fetch {
            vivify: Some(Expiry::After(30)),
            ..Fetch::default()
        }),
    );
    for key in [&b"stale"[..], b"leased", &key(0)] {
        assert!(rig.locate(key).is_none() && rig.get(key).is_some());
    }
    let other = rig.run(&key(39), Command::Locate(one_sided::Window(1)));
    assert_eq!(other.value.unwrap().len(), 100 * KIB);
    assert!(rig.locate(&key(39)).is_some());
}

#[test]
fn no_ticket_is_given_while_a_flush_is_under_way() {
    let mut rig = Rig::new(exposed(2));
    rig.set(KEY, b"value");
    let exposure = Arc::clone(rig.engine.exposure().unwrap());
    let calm = exposure.stamps.calm().unwrap();
    exposure.stamps.sweep(|| assert_eq!(rig.locate(KEY), None));
    assert_eq!(exposure.stamps.read(KeyHash::of(KEY), calm), None);
}

#[test]
fn stamps_do_not_count() {
    let mut rig = Rig::new(exposed(2));
    let stamps = [(); 100].map(|()| {
        rig.set(KEY, b"value");
        rig.locate(KEY).unwrap().stamp
    });
    assert!(
        stamps
            .windows(2)
            .all(|pair| (pair[0] ^ pair[1]).count_ones() > 8)
    );
}

#[test]
fn the_shared_file_can_be_neither_written_nor_cut() {
    let rig = Rig::new(exposed(2));
    let file = rig.engine.exposure().unwrap().file().unwrap();
    let file = std::fs::File::from(file.try_clone_to_owned().unwrap());
    assert!(file.write_at(b"x", 0).is_err() && file.set_len(0).is_err());
}
