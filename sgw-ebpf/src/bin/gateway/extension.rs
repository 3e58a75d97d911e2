//! GTP-U extension headers (TS 29.281 5.2.1). The two high bits of a type say what a relay does
//! with a header that it does not know: 00 and 10 forward it, 01 leaves it out, and 11 refuses the
//! packet. The end of a tunnel refuses the packet for 10 too.

use sgw_common::{Action, DropReason, SlowReason, fold};

use crate::{
    checksum,
    frame::Frame,
    gtp::OPTIONAL_FIELDS,
    verdict::Step,
    work::{Chunk, Work},
};

const FLAG_E: u16 = 0x04;
/// The sequence number, the N-PDU number and the first header's type.
const OPTIONAL_LENGTH: u32 = 4;
const LONGEST_CHAIN: u32 = 12;

/// Checks the optional fields and the chain of headers, and takes them off the user's length. The
/// headers that a relay leaves out become `work.discard`.
#[inline(never)]
pub fn read(frame: Frame, work: &mut Work) -> Step {
    work.payload.user_length -= OPTIONAL_LENGTH;
    if work.payload.head & FLAG_E == 0 {
        return Ok(());
    }
    let ends_here = matches!(work.route.action(), Action::Decapsulate | Action::Gre);
    let first_to_understand = if ends_here { 0x80 } else { 0xc0 };
    for _ in 0..LONGEST_CHAIN {
        let (left, payload) = (work.payload.user_length, &work.payload);
        // A header's type is the byte before it.
        let offset = payload.length - left - 1;
        let at = payload.start + offset;
        let kind: u8 = frame.read::<1>(at).ok_or(SlowReason::Unusual)?.get(0);
        if kind == 0 {
            return end_chain(work);
        }
        let words = frame.read::<1>(at + 1).map_or(0, |byte| byte.get::<u8>(0));
        let size = 4 * u32::from(words);
        if size == 0 || size > left {
            return Err(DropReason::BadExtension.into());
        }
        // The slow path refuses the packet, and tells the sender which types are known.
        if kind >= first_to_understand && !matches!(kind, 0x81..=0x85 | 0xc0) {
            return Err(SlowReason::ExtensionHeader.into());
        }
        if matches!(kind, 0x41..=0x7f) && !ends_here {
            if work.discard.length == 0 {
                work.discard.offset = offset;
            } else if work.discard.offset + work.discard.length != offset {
                // XDP removes one run of bytes at most.
                return Err(SlowReason::Unusual.into());
            }
            work.discard.length += size;
        }
        work.payload.user_length = left - size;
    }
    Err(SlowReason::Unusual.into())
}

/// If no header stays, the E flag goes too, and so do optional fields that no other flag needs.
#[inline(always)]
fn end_chain(work: &mut Work) -> Step {
    let (payload, discard) = (&mut work.payload, &mut work.discard);
    if discard.length == 0 {
        return Ok(());
    }
    if discard.offset > Chunk::SIZE as u32 {
        return Err(SlowReason::Unusual.into());
    }
    if OPTIONAL_LENGTH + discard.length + payload.user_length == payload.length {
        payload.head &= !FLAG_E;
        if payload.head & OPTIONAL_FIELDS == 0 {
            (discard.offset, discard.length) = (0, OPTIONAL_LENGTH + discard.length);
        }
    }
    Ok(())
}

/// Takes `work.discard` out of the payload, by moving the bytes before it up to those behind it.
#[inline(never)]
pub fn discard(frame: Frame, work: &mut Work) -> Step {
    let (offset, length, start) = (work.discard.offset, work.discard.length, work.payload.start);
    if work.payload.sum != 0 {
        let sum = checksum::of_bytes(frame, &mut work.chunk, start + offset, length);
        // Bytes at an odd offset count in the other half of each 16-bit word (RFC 1071).
        let sum = if offset % 2 == 1 {
            sum.swap_bytes()
        } else {
            sum
        };
        work.payload.sum = fold(u64::from(work.payload.sum) + checksum::minus(sum.into()));
    }
    if offset != 0 && !frame.copy_within(start, start + length, offset, &mut work.chunk.bytes) {
        return Err(DropReason::RewriteFailed.into());
    }
    work.payload.start += length;
    work.payload.length -= length;
    Ok(())
}
