//! What becomes of packets when this host's process no longer serves: after its lease has run out,
//! and between a planned stop and the next start.

use aya_ebpf::{bindings::BPF_F_MMAPABLE, macros::map, maps::Array};
use sgw_common::{Handover, SlowReason};

use crate::{
    atomic::Word,
    copy,
    frame::Frame,
    maps,
    shape::Shape,
    verdict::{Step, Verdict},
    work::Work,
};

#[map]
static SGW_HANDOVER: Array<Handover> = Array::with_max_entries(1, BPF_F_MMAPABLE);

/// The program checks the time itself, so a frozen or dead process cannot keep it forwarding. The
/// coarse clock is the time of the last timer tick, and costs a read from memory.
#[inline(always)]
pub fn has_lease() -> bool {
    let now = maps::coarse_now();
    (SGW_HANDOVER.get(0)).is_some_and(|it| now < it.lease_until.read())
}

/// After a planned stop, keeps a frame that `step` leaves to the slow path for the next start.
#[inline(always)]
pub fn park<S: Shape>(frame: Frame, work: &Work<S>, step: Step) -> Step {
    match step {
        _ if !S::ANY => step,
        // Only the kernel can judge a packet that an IPsec policy may cover.
        Err(verdict) if verdict.is_slow() && verdict != SlowReason::Ipsec.into() => {
            Err(if is_parked(frame, work) {
                verdict.copied()
            } else {
                verdict
            })
        }
        // A later fragment does not show its port, so the kernel gets it as well.
        Err(Verdict::NOT_OURS) if work.ip.is_later_fragment() => {
            is_parked(frame, work);
            step
        }
        _ => step,
    }
}

#[inline(never)]
fn is_parked<S>(frame: Frame, work: &Work<S>) -> bool {
    let until = SGW_HANDOVER.get(0).map_or(0, |it| it.parks_until.read());
    until != 0 && maps::now() < until && copy::park(frame, work)
}
