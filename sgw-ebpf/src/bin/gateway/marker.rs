//! Builds an End Marker out of a trigger frame.
//!
//! Userspace writes the trigger on the tunnel's owner CPU. So this program runs after any NAPI poll
//! that was under way there, and the marker joins the same transmit queue as the tunnel's packets.

use network_types::eth::EthHdr;
use sgw_common::{MarkerState, Meta, Route};

use crate::{
    atomic::Word,
    frame::Frame,
    gtp, maps, send,
    shape::Any,
    verdict::{Step, Verdict},
    work::{Payload, Work},
};

/// The trigger holds the index of a pending marker, and whether this is that marker's last copy.
/// If XDP cannot reach the peer, the marker's state stays as it is and the slow path sends it.
#[inline(always)]
pub fn emit(frame: Frame, work: &mut Work<Any>) -> Step {
    let trigger = frame.head(EthHdr::LEN + 4).ok_or(Verdict::CONSUMED)?;
    let index = usize::from(trigger.get::<u16>(EthHdr::LEN));
    let is_last = trigger.get::<u8>(EthHdr::LEN + 2) != 0;
    if index >= Meta::PENDING_MARKERS {
        return Err(Verdict::CONSUMED);
    }
    let meta = maps::meta().ok_or(Verdict::CONSUMED)?;
    // Linux 6.1 forgets the check above if the index is spilled before it.
    let pending = &meta.pending_markers()[maps::load(&index) % Meta::PENDING_MARKERS];
    if MarkerState::of(pending.teid.read()).is_final() {
        return Err(Verdict::CONSUMED);
    }
    (work.is_trigger, work.marker) = (true, index as u16);
    work.route = Route(pending.route.read());
    work.teid = pending.teid.read() as u32;
    work.frame_length = frame.linear_length();
    work.payload = Payload {
        start: work.frame_length,
        head: gtp::END_MARKER,
        sum: 0xffff,
        ..Payload::default()
    };
    // A free entry's route names the peer 0, whose hop is never ready.
    send::to_peer::<_, { send::GTP }>(frame, work).or(Err(Verdict::CONSUMED))?;
    // If the driver refuses the frame, a tracepoint program overwrites this state.
    let state = match is_last {
        true => MarkerState::Sent,
        false => MarkerState::CopySent,
    };
    pending.teid.write(state.word(work.teid));
    if let Some(counters) = maps::counters(maps::cpu())
        && index < Meta::OWN_MARKERS
    {
        counters.end_markers.bump(1);
    }
    Ok(())
}
