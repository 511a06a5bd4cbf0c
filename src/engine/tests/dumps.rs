//! Key dumps beside writes, and with cursors that a client made up.

use std::collections::HashSet;

use fastrand::Rng;

use super::*;

#[test]
fn a_dump_meets_every_item_that_stays_while_others_come_and_go() {
    let mut configs = combinations(&config(2));
    configs.retain(|config| config.mode == Mode::Erew && config.index == IndexKind::Cuckoo);
    for config in configs {
        let (mut rig, mut rng) = (Rig::new(config), Rng::with_seed(2));
        (0..10_000).for_each(|number| rig.set(&key(number), &[0; 100]));
        // Enough dead space that the logs are being cleaned.
        for odd in (1..10_000).step_by(2).map(key) {
            rig.store(&odd, set(&[1; 130]));
        }
        let moves = rig.engine.stats().moves;
        let (mut keys, mut cursor) = (Vec::new(), Some(Cursor::default()));
        while let Some(at) = cursor {
            cursor = rig.dump_page(at, &mut keys);
            for _ in 0..40 {
                let odd = key(rng.usize(..5_000) * 2 + 1);
                rig.delete(&odd);
                rig.store(&odd, set(&vec![1; rng.usize(..200)]));
                rig.get(&key(rng.usize(..100) * 100));
            }
        }
        assert!(rig.engine.config().store || rig.engine.stats().moves > moves + 1_000);
        let keys: HashSet<_> = keys.into_iter().collect();
        assert!(
            (0..10_000)
                .step_by(2)
                .all(|number| keys.contains(&key(number)))
        );
    }
}

#[test]
fn a_forged_cursor_lists_only_real_items() {
    for store in [false, true] {
        let (mut rig, mut rng) = (Rig::new(Config { store, ..config(1) }), Rng::with_seed(3));
        // Each value looks like a run of records with the key "phantom!".
        let header = [8, 0, 0, 0, 255, 255, 255, 255];
        let value = [header, [0; 8], *b"phantom!"].concat().repeat(20);
        (0..100).for_each(|number| rig.set(&key(number), &value));
        let mut keys = Vec::new();
        for _ in 0..2_000 {
            let mut number = || rng.u64(..) >> rng.u32(..64);
            let position = [number(), number()];
            rig.dump_page(
                Cursor {
                    node: 0,
                    partition: number() as u16 % 3,
                    position,
                },
                &mut keys,
            );
        }
        assert!(keys.len() > 100 && keys.iter().all(|key| key.starts_with(b"key:")));
    }
}
