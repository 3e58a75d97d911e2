//! Internet checksums. Terms are added as they lie in the frame, whatever the CPU's byte order.

use aya_ebpf::helpers::bpf_csum_diff;
use sgw_common::fold;

use crate::{
    bpf_loop::repeat,
    frame::{CHUNK, Frame, LONGEST},
};

/// The negative of a sum below 2^39.
#[inline(always)]
pub fn minus(sum: u64) -> u64 {
    (0xffff << 24) - sum
}

/// The checksum field for this sum. Zero would mean "none", and `0xffff` is its equal.
#[inline(always)]
pub fn for_udp(sum: u64) -> u16 {
    fold(minus(sum))
}

/// A local sender with checksum offload leaves only the pseudo-header's sum in the field. A
/// finished checksum has that value by chance now and then, and is then merely computed again.
#[inline(always)]
pub fn is_unfinished(field: u16, pseudo_header: u64) -> bool {
    field == fold(pseudo_header)
}

/// The sum of at most [`LONGEST`] bytes of the frame, in any buffer. It is zero only on failure.
#[inline(never)]
pub fn of_bytes(frame: Frame, start: u32, length: u32) -> u16 {
    let mut sum = 0xffff;
    let chunks = length.min(LONGEST).div_ceil(CHUNK);
    repeat(chunks, |turn| {
        let done = turn * CHUNK;
        let Some((bytes, read)) = frame.chunk(start + done, (length - done).min(CHUNK)) else {
            sum = 0;
            return false;
        };
        // SAFETY: a spare word follows the chunk. The helper takes whole words, so the last is
        // padded with zeros.
        sum = unsafe {
            bytes.add(read as usize).cast::<u32>().write_volatile(0);
            bpf_csum_diff(core::ptr::null_mut(), 0, bytes.cast(), (read + 3) & !3, sum) as u32
        };
        true
    });
    fold(sum.into())
}
