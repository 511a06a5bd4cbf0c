use fastrand::Rng;
use mica_protocol::KeyHash;

use super::*;
use crate::engine::memory::vector::{TAG_SHIFT, match_tags, match_tags_portably};

const HEADS: Heads = Heads {
    offsets: [0; crate::engine::storage::LOGS],
    offset_mask: (1 << OFFSET_BITS) - 1,
};

impl Index {
    pub fn live_entries(&self, heads: &Heads) -> u64 {
        let chain = |home| std::iter::successors(Some(home), |&bucket| self.next_in_chain(bucket));
        let buckets = (0..self.view.shape().buckets()).flat_map(chain);
        buckets
            .map(|number| Lanes::live(self.view.bucket(number), heads).len() as u64)
            .sum()
    }
}

fn new_index(kind: IndexKind) -> Index {
    let config = Config {
        index: kind,
        ..Config::default()
    };
    let pool = Arc::new(BlockPool::new(&config).unwrap());
    let mut index = Index::new(&config, &pool, None).unwrap();
    assert!(index.open());
    index
}

fn item(number: u64) -> (Address, Location) {
    (
        Address::new(KeyHash::of(&number.to_le_bytes()), Secret::new(1)),
        Location {
            log: 1,
            offset: number,
        },
    )
}

fn insert(index: &mut Index, number: u64) -> bool {
    let (address, at) = item(number);
    index
        .vacancy(address, &HEADS)
        .map(|slot| index.point(slot, at))
        .is_some()
}

fn find(index: &Index, number: u64) -> Option<Slot> {
    let (address, at) = item(number);
    index.slot_of(address, at, &HEADS)
}

#[test]
fn cuckoo_hashing_fills_95_percent_of_its_slots_at_any_stage_of_growth() {
    for buckets in [4096, 4500, 5120, 6144, 7168] {
        let mut index = new_index(IndexKind::Cuckoo);
        while index.view.buckets() < buckets {
            index.fit(buckets * 64 / 12 + 1, &HEADS);
        }
        let stored = (0..)
            .take_while(|&number| insert(&mut index, number))
            .count() as u64;
        let occupancy = stored as f64 / (index.view.buckets() * ENTRIES as u64) as f64;
        assert!(occupancy >= 0.95, "{occupancy} of {buckets} buckets");
        assert!((0..stored).all(|number| find(&index, number).is_some()));
    }
}

#[test]
fn a_lossless_index_keeps_every_entry_as_it_grows_and_shrinks() {
    const ITEMS: u64 = 100_000;
    for kind in [IndexKind::Chained, IndexKind::Cuckoo] {
        let mut index = new_index(kind);
        for number in 0..ITEMS {
            let buckets = index.view.shape().buckets();
            assert!(insert(&mut index, number));
            index.fit(number + 1, &HEADS);
            assert!(
                index.view.shape().buckets() - buckets <= 8,
                "growth came in a burst"
            );
        }
        for number in (0..ITEMS).rev() {
            index.remove(find(&index, number).unwrap());
            index.fit(number, &HEADS);
        }
        assert_eq!(index.view.shape().buckets(), 256);
        assert!(index.buckets.pool().used_bytes() <= 2 * MIN_INDEX_BYTES);
    }
}

#[test]
fn the_secret_decides_which_keys_share_a_bucket() {
    let bucket = |hash, secret| Address::new(KeyHash(hash), Secret::new(secret)).0 % 256;
    let crowd = (0..).filter(|&hash| bucket(hash, 1) == 0).take(256);
    let spread: std::collections::HashSet<_> = crowd.map(|hash| bucket(hash, 2)).collect();
    assert!(spread.len() > 128);
}

#[test]
fn vector_and_portable_tag_matching_agree() {
    let (mut index, mut rng) = (new_index(IndexKind::Lossy), Rng::with_seed(1));
    let tags = [0, 1, 0x80_0000, 0x80_0001, 0x00_8000, 0xff_ffff];
    for _ in 0..10_000 {
        for word in 0..16 {
            let tag = u64::from(tags[rng.usize(..tags.len())]);
            index.store(
                word / 8,
                word as usize % 8,
                tag << TAG_SHIFT | rng.u64(..1 << TAG_SHIFT),
            );
        }
        let (buckets, turn) = (
            [0, 1].map(|number| index.view.bucket(number)),
            rng.usize(..6),
        );
        let pairs: [_; 6] = std::array::from_fn(|first| [tags[first], tags[(first + turn) % 6]]);
        let matches = pairs.map(|tags| match_tags(buckets, tags));
        assert_eq!(
            matches,
            pairs.map(|tags| match_tags_portably(buckets, tags))
        );
        assert_eq!(matches.iter().sum::<u32>(), 0xffff);
    }
}

#[test]
fn the_free_lanes_are_those_whose_entries_locate_nothing() {
    let (mut index, mut rng) = (new_index(IndexKind::Lossy), Rng::with_seed(7));
    for _ in 0..10_000 {
        let heads = Heads {
            offsets: std::array::from_fn(|_| rng.u64(..1 << 40)),
            offset_mask: (1 << rng.u32(10..=OFFSET_BITS)) - 1,
        };
        let words: [u64; 8] = std::array::from_fn(|_| match rng.u8(..4) {
            0 => Entry::EMPTY.0,
            _ => rng.u64(..) | 1 << 56,
        });
        (0..8).for_each(|lane| index.store(0, lane, words[lane]));
        let expected = Lanes::ENTRIES.filter(|&lane| !Entry(words[lane]).is_live(&heads));
        assert!(Lanes::free(index.view.bucket(0), &heads).eq(expected));
    }
}
