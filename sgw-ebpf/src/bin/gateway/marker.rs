//! Builds an End Marker out of a trigger frame.
//!
//! The controller writes the trigger on the CPU that carries the bearer, so the marker runs after
//! any batch in flight there, and joins the same transmit queue.

use network_types::eth::EthHdr;
use sgw_common::{Meta, Route};

use crate::{
    atomic::Word,
    frame::Frame,
    gtp, maps, send,
    verdict::{Step, Verdict},
    work::{Payload, Work},
};

/// The frame holds an index into the owed markers, and whether this is the last for that entry.
/// An entry that is still owed afterwards is the slow path's to send.
#[inline(always)]
pub fn emit(frame: Frame, work: &mut Work) -> Step {
    let trigger = frame
        .head::<{ EthHdr::LEN + 4 }>()
        .ok_or(Verdict::CONSUMED)?;
    let index = usize::from(trigger.get::<u16>(EthHdr::LEN));
    let is_last = trigger.get::<u8>(EthHdr::LEN + 2) != 0;
    if index >= Meta::PENDING_MARKERS {
        return Err(Verdict::CONSUMED);
    }
    let pending = &maps::meta().ok_or(Verdict::CONSUMED)?.pending_markers()[index];
    work.is_trigger = true;
    work.route = Route(pending.route.read());
    work.teid = pending.teid.read() as u32;
    let end = frame.linear_length();
    work.payload = Payload {
        start: end,
        length: 0,
        user_length: 0,
        frame_length: end,
        head: gtp::END_MARKER,
        sum: 0xffff,
        tos: 0,
        unfinished: false,
    };
    // The route has no peer once the marker has left, and that peer is never ready.
    send::to_peer(frame, work).or(Err(Verdict::CONSUMED))?;
    if is_last {
        pending.route.write(0);
    }
    if let Some(counters) = maps::counters(maps::cpu()) {
        counters.end_markers.bump(1);
    }
    Ok(())
}
