//! Copies packets to userspace: those of a traced subscriber, and downlink that has no socket to
//! go up to.

use core::mem::offset_of;

use aya_ebpf::{
    macros::map,
    maps::{Array, RingBuf},
};
use sgw_common::{Copied, Deadlines, Route};

use crate::{
    frame::{Frame, bounded},
    maps::{self, SGW_DOWNLINK, SGW_TRACE},
    shape::{Shape, rare},
    verdict::Step,
    work::Work,
};

/// One for each CPU. It is too big for a per-CPU map.
#[map]
static SGW_SCRATCH: Array<Scratch> = Array::with_max_entries(1, 0);

#[repr(C)]
struct Scratch {
    header: Copied,
    bytes: [u8; 1 << 16],
}

const _: () = assert!(size_of::<Scratch>() == 16 + (1 << 16) && offset_of!(Scratch, bytes) == 16);

/// Copies the frame if its tunnel is traced. A full ring costs the trace a frame, and nothing else.
#[inline(always)]
pub fn trace<S: Shape>(frame: Frame, work: &Work<S>, outbound: bool) -> Step {
    if !S::PLAIN && work.route.has(Route::TRACED) {
        rare!();
        whole_frame(frame, work, outbound);
    }
    Ok(())
}

#[inline(never)]
fn whole_frame<S>(frame: Frame, work: &Work<S>, outbound: bool) {
    if outbound || !work.is_trigger {
        copy(&SGW_TRACE, frame, work, outbound.into(), 0, frame.length());
    }
}

/// Hands the payload to the slow path, and says whether there was room.
#[inline(never)]
pub fn pass_up<S>(frame: Frame, work: &Work<S>) -> bool {
    let (start, length) = (work.payload.start, work.payload.length);
    copy(&SGW_DOWNLINK, frame, work, 0, start, length).is_some()
}

/// After a planned stop, keeps a frame that needs the slow path until the next process reads it.
/// Says whether there was room.
#[inline(always)]
pub fn park<S>(frame: Frame, work: &Work<S>) -> bool {
    copy(
        &SGW_TRACE,
        frame,
        work,
        Deadlines::PARKED,
        0,
        frame.length(),
    )
    .is_some()
}

#[inline(always)]
fn copy<S>(
    ring: &RingBuf,
    frame: Frame,
    work: &Work<S>,
    outbound: u16,
    start: u32,
    length: u32,
) -> Option<()> {
    // SAFETY: only this CPU uses this entry.
    let scratch = unsafe { &mut *SGW_SCRATCH.get_ptr_mut(maps::cpu())? };
    scratch.header = Copied {
        time: maps::now(),
        teid: work.teid,
        outbound,
        tos: work.payload.tos.into(),
    };
    let length = bounded(length, scratch.bytes.len() as u32);
    // SAFETY: the entry has room for that length.
    unsafe { frame.load(start, length, scratch.bytes.as_mut_ptr()) }.then_some(())?;
    let length = size_of::<Copied>() + length as usize;
    // SAFETY: that many bytes lie within the entry, which has no padding.
    let record =
        unsafe { core::slice::from_raw_parts(core::ptr::from_ref(scratch).cast(), length) };
    ring.output::<[u8]>(record, 0).ok()
}
