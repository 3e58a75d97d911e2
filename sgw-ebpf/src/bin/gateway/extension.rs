//! GTP-U extension headers (TS 29.281 5.2.1). The two high bits of a type say what a relay does
//! with a header that it does not know: 00 and 10 forward it, 01 leaves it out, and 11 refuses the
//! packet. The end of a tunnel refuses the packet for 10 too.

use sgw_common::{Action, DropReason, SlowReason, fold};

use crate::{
    checksum,
    frame::{CHUNK, Frame},
    gtp::OPTIONAL_FIELDS,
    shape::{Shape, rare},
    verdict::Step,
    work::Work,
};

const FLAG_E: u16 = 0x04;
/// The sequence number, the N-PDU number and the first header's type.
const OPTIONAL_LENGTH: u32 = 4;
/// How many types are read, with the 0 that ends the chain.
const LONGEST_CHAIN: u32 = 12;
const USUAL_CHAIN: u32 = 3;

/// Checks the optional fields and the chain of headers, and takes them off the user's length. The
/// headers that a relay leaves out become `work.discard`.
#[inline(always)]
pub fn read<S: Shape>(frame: Frame, work: &mut Work<S>) -> Step {
    work.payload.user_length -= OPTIONAL_LENGTH;
    if work.payload.head & FLAG_E == 0 {
        return Ok(());
    }
    let ends_here = matches!(work.route.action(), Action::Decapsulate | Action::Gre);
    let first_to_understand = if ends_here { 0x80 } else { 0xc0 };
    for _ in 0..if S::ANY { LONGEST_CHAIN } else { USUAL_CHAIN } {
        let (left, payload) = (work.payload.user_length, &work.payload);
        // A header's type is the byte before it.
        let offset = payload.length - left - 1;
        let at = payload.start + offset;
        // The header's length follows, unless the frame ends with the chain.
        let [kind, words] = match frame.read::<S, u16>(at) {
            Some(both) => both.to_ne_bytes(),
            None => {
                rare!();
                [frame.read::<S, u8>(at).ok_or(SlowReason::Unusual)?, 0]
            }
        };
        if kind == 0 {
            return end_chain(work);
        }
        let size = 4 * u32::from(words);
        if size == 0 || size > left {
            return Err(DropReason::BadExtension.into());
        }
        // The slow path refuses the packet, and tells the sender which types are known.
        if kind >= first_to_understand && !matches!(kind, 0x81..=0x85 | 0xc0) {
            return Err(SlowReason::ExtensionHeader.into());
        }
        if matches!(kind, 0x41..=0x7f) && !ends_here {
            rare!();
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
fn end_chain<S>(work: &mut Work<S>) -> Step {
    let (payload, discard) = (&mut work.payload, &mut work.discard);
    if discard.length == 0 {
        return Ok(());
    }
    if discard.offset > CHUNK {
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
#[inline(always)]
pub fn discard<S>(frame: Frame, work: &mut Work<S>) -> Step {
    let (offset, length, start) = (work.discard.offset, work.discard.length, work.payload.start);
    if work.payload.sum != 0 {
        let sum = checksum::of_bytes(frame, start + offset, length);
        // Bytes at an odd offset count in the other half of each 16-bit word (RFC 1071).
        let sum = if offset % 2 == 1 {
            sum.swap_bytes()
        } else {
            sum
        };
        work.payload.sum = fold(u64::from(work.payload.sum) + checksum::minus(sum.into()));
    }
    if offset != 0 && !frame.copy_within(start, start + length, offset) {
        return Err(DropReason::RewriteFailed.into());
    }
    work.payload.start += length;
    work.payload.length -= length;
    Ok(())
}
