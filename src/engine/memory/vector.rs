//! The processor's own instructions: comparing a bucket's tags at once, and prefetching.
//!
//! The vector loads are written in assembly because another core may be storing to the bucket.
//! To the language they are then a set of relaxed loads, where an intrinsic would be a data race.

#![allow(unsafe_code)]

use super::Word;

/// A tag is the top 24 bits of a word.
pub const TAG_SHIFT: u32 = 40;

/// Bit `8 * side + n` is set if word `n` of that side's line has that side's tag.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
pub fn match_tags(lines: [&[Word; 8]; 2], tags: [u32; 2]) -> u32 {
    use std::arch::asm;
    use std::arch::x86_64::*;

    // SAFETY: SSE2 is part of x86-64, and the loads read the 64 bytes behind each reference.
    unsafe {
        let [first, second] = [0, 1].map(|side| {
            let (a, b, c, d): (__m128, __m128, __m128, __m128);
            asm!(
                "movups {a}, [{line}]",
                "movups {b}, [{line} + 16]",
                "movups {c}, [{line} + 32]",
                "movups {d}, [{line} + 48]",
                line = in(reg) lines[side].as_ptr(),
                a = out(xmm_reg) a,
                b = out(xmm_reg) b,
                c = out(xmm_reg) c,
                d = out(xmm_reg) d,
                options(readonly, nostack, preserves_flags),
            );
            let wanted = _mm_set1_epi32(tags[side] as i32);
            let compare = |first, second| {
                let high_halves = _mm_castps_si128(_mm_shuffle_ps::<0b11_01_11_01>(first, second));
                _mm_cmpeq_epi32(_mm_srli_epi32::<8>(high_halves), wanted)
            };
            _mm_packs_epi32(compare(a, b), compare(c, d))
        });
        _mm_movemask_epi8(_mm_packs_epi16(first, second)) as u32
    }
}

#[cfg(target_arch = "aarch64")]
#[inline(always)]
pub fn match_tags(lines: [&[Word; 8]; 2], tags: [u32; 2]) -> u32 {
    use std::arch::aarch64::*;
    use std::arch::asm;

    const BITS: [u16; 8] = [1, 2, 4, 8, 16, 32, 64, 128];
    // SAFETY: NEON is part of AArch64, and the loads read the 64 bytes behind the reference and
    // the 16 of `BITS`.
    let matches = |line: &[Word; 8], tag: u32| unsafe {
        let (a, b, c, d): (uint32x4_t, uint32x4_t, uint32x4_t, uint32x4_t);
        asm!(
            "ldp {a:q}, {b:q}, [{line}]",
            "ldp {c:q}, {d:q}, [{line}, #32]",
            line = in(reg) line.as_ptr(),
            a = out(vreg) a,
            b = out(vreg) b,
            c = out(vreg) c,
            d = out(vreg) d,
            options(readonly, nostack, preserves_flags),
        );
        let compare = |first, second| {
            let tags = vshrq_n_u32::<8>(vuzp2q_u32(first, second));
            vmovn_u32(vceqq_u32(tags, vdupq_n_u32(tag)))
        };
        let equal = vcombine_u16(compare(a, b), compare(c, d));
        u32::from(vaddvq_u16(vandq_u16(equal, vld1q_u16(BITS.as_ptr()))))
    };
    matches(lines[0], tags[0]) | matches(lines[1], tags[1]) << 8
}

#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
pub use match_tags_portably as match_tags;

#[cfg(any(test, not(any(target_arch = "x86_64", target_arch = "aarch64"))))]
#[inline]
pub fn match_tags_portably(lines: [&[Word; 8]; 2], tags: [u32; 2]) -> u32 {
    let matches =
        |bit: &usize| lines[bit / 8][bit % 8].get() >> TAG_SHIFT == u64::from(tags[bit / 8]);
    (0..16).filter(matches).map(|bit| 1 << bit).sum()
}

/// Starts loading the cache line at any address.
#[inline(always)]
pub fn prefetch(address: usize) {
    // SAFETY: a prefetch neither faults nor changes anything that a program can see. Being
    // assembly that is not `pure`, it cannot be optimised away.
    unsafe {
        #[cfg(target_arch = "x86_64")]
        std::arch::asm!("prefetcht0 [{}]", in(reg) address, options(nomem, nostack, preserves_flags));
        #[cfg(target_arch = "aarch64")]
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nomem, nostack, preserves_flags));
    }
}

/// The same for a line that is about to be written, and so must be taken from other cores.
#[inline(always)]
pub fn prefetch_to_write(address: usize) {
    // SAFETY: as above. An x86-64 processor that lacks the instruction ignores it.
    unsafe {
        #[cfg(target_arch = "x86_64")]
        std::arch::asm!("prefetchw [{}]", in(reg) address, options(nomem, nostack, preserves_flags));
        #[cfg(target_arch = "aarch64")]
        std::arch::asm!("prfm pstl1keep, [{}]", in(reg) address, options(nomem, nostack, preserves_flags));
    }
}
