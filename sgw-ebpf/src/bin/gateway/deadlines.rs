//! What becomes of packets when this host's process no longer serves: after its lease has run out,
//! and between a stop and the next start.

use core::hint::cold_path;

use aya_ebpf::{bindings::BPF_F_MMAPABLE, macros::map, maps::Array};
use sgw_common::{Deadlines, SlowReason};

use crate::{
    atomic::Word,
    copy,
    frame::Frame,
    maps, order,
    shape::Shape,
    verdict::{Step, Verdict},
    work::Work,
};

#[map]
static SGW_DEADLINES: Array<Deadlines> = Array::with_max_entries(1, BPF_F_MMAPABLE);

/// The program checks the time itself, so a frozen or dead process cannot keep it forwarding.
/// Reading the clock is a helper call, so it is done once for each timer tick and each renewal.
#[inline(always)]
pub fn has_lease() -> bool {
    let Some(entry) = SGW_DEADLINES.get(0) else {
        return false;
    };
    let until = entry.lease_until.read();
    let check = maps::jiffies().wrapping_add(until);
    if entry.lease_checked.read() != check {
        cold_path();
        if maps::now() >= until {
            return false;
        }
        entry.lease_checked.write(check);
    }
    true
}

/// Decides what becomes of a frame that `step` does not relay, if no process runs.
#[inline(always)]
pub fn without_process<S: Shape>(frame: Frame, work: &Work<S>, step: Step) -> Step {
    match step {
        Err(verdict) if S::ANY => Err(reconsider(frame, work, verdict)),
        _ => step,
    }
}

/// After a planned stop, keeps a frame for the slow path until the next start. A frame that is not
/// for one of our tunnels goes to the kernel, since another gateway may have the port by now.
#[inline(never)]
fn reconsider<S: Shape>(frame: Frame, work: &Work<S>, verdict: Verdict) -> Verdict {
    // Only the kernel can judge a packet that an IPsec policy may cover.
    let is_for_slow_path = verdict.is_slow() && verdict != SlowReason::Ipsec.into();
    // A later fragment does not show its port, so the kernel gets it as well.
    let may_be_ours = verdict == Verdict::NOT_OURS && work.ip.is_later_fragment();
    let is_kept = (is_for_slow_path || may_be_ours) && is_parked(frame, work);
    if verdict == Verdict::NOT_OURS || (verdict.is_slow() && !is_kept) {
        verdict
    } else if order::tunnel(work.teid).is_none() && !order::slow_path_runs(maps::now()) {
        Verdict::NOT_OURS
    } else if is_kept {
        verdict.copied()
    } else {
        verdict
    }
}

#[inline(always)]
fn is_parked<S>(frame: Frame, work: &Work<S>) -> bool {
    let until = SGW_DEADLINES.get(0).map_or(0, |it| it.parks_until.read());
    until != 0 && maps::now() < until && copy::park(frame, work)
}
