//! The hashes by which twemproxy places keys, as it computes them on x86.

/// How a key is hashed to find its node. Each is twemproxy's `hash` of the same name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum HashFunction {
    /// `md5`: the first four bytes of the digest.
    Md5,
    /// `crc32`: 15 bits of the checksum, as in libmemcached.
    Crc32,
    /// `crc32a`: the whole checksum.
    Crc32a,
    /// `fnv1a_32`.
    Fnv1a32,
    /// `fnv1a_64`, of which the low half is used.
    Fnv1a64,
    /// `murmur`: MurmurHash2, seeded with the key's length.
    Murmur,
    /// `one_at_a_time`: Bob Jenkins's.
    OneAtATime,
}

impl HashFunction {
    #[inline]
    pub(super) fn of(self, key: &[u8]) -> u32 {
        match self {
            Self::Md5 => md5_words(key)[0],
            Self::Crc32 => crc32fast::hash(key) >> 16 & 0x7fff,
            Self::Crc32a => crc32fast::hash(key),
            Self::Fnv1a32 => fnv1a(key, 0x811c_9dc5, 0x0100_0193),
            Self::Fnv1a64 => fnv1a(key, 0x8422_2325, 0x1b3),
            Self::Murmur => murmur2(key),
            Self::OneAtATime => one_at_a_time(key),
        }
    }
}

pub(super) fn md5_words(bytes: &[u8]) -> [u32; 4] {
    let digest = md5::compute(bytes).0;
    std::array::from_fn(|word| u32::from_le_bytes(digest.as_chunks().0[word]))
}

/// A key as C's signed characters, widened.
fn characters(key: &[u8]) -> impl Iterator<Item = u32> {
    key.iter().map(|&byte| byte as i8 as u32)
}

fn fnv1a(key: &[u8], basis: u32, prime: u32) -> u32 {
    characters(key).fold(basis, |hash, next| (hash ^ next).wrapping_mul(prime))
}

fn murmur2(key: &[u8]) -> u32 {
    let mix = |word: u32, shift: u32| word ^ word >> shift;
    let scale = |word: u32| word.wrapping_mul(0x5bd1_e995);
    let length = key.len() as u32;
    let (words, tail) = key.as_chunks();
    let seeded = length.wrapping_mul(0xdead_beef) ^ length;
    let mut hash = words.iter().fold(seeded, |hash, &word| {
        scale(hash) ^ scale(mix(scale(u32::from_le_bytes(word)), 24))
    });
    if !tail.is_empty() {
        let mut word = [0; 4];
        word[..tail.len()].copy_from_slice(tail);
        hash = scale(hash ^ u32::from_le_bytes(word));
    }
    mix(scale(mix(hash, 13)), 15)
}

fn one_at_a_time(key: &[u8]) -> u32 {
    let spread = |hash: u32, shift: u32| hash.wrapping_add(hash << shift);
    let hash = characters(key).fold(0, |hash: u32, next| {
        let hash = spread(hash.wrapping_add(next), 10);
        hash ^ hash >> 6
    });
    let hash = spread(hash, 3);
    spread(hash ^ hash >> 11, 15)
}
