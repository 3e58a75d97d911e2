//! Keeps a tunnel's packets in order: before its End Marker, and across the slow path.
//!
//! `docs/architecture.md` has the argument.

use sgw_common::{CpuState, Meta, Route, Slot, SlowReason, Tag};

use crate::{
    atomic::Word,
    maps,
    shape::{Shape, not_plain},
    verdict::{Step, Verdict},
    work::Work,
};

/// How long packets follow a punted one, which may never reach the slow path.
const PUNT_NS: u64 = 50_000_000;
/// How much longer they follow while the slow path is stalled with a backlog.
const BACKLOG_NS: u64 = 1_000_000_000;
/// Behind this many punted packets, a packet overtakes rather than make the backlog longer.
const MAX_PUNTED: u64 = 4096;

/// Sets `work.route` to the route of `work.teid`, or to none. Fails if the packet must follow
/// earlier ones to the slow path.
#[inline(always)]
pub fn find_route<S: Shape>(work: &mut Work<S>) -> Step {
    work.route = Route(0);
    let (slot, cpu, mut in_order) = (work.slot()?, work.cpu()?, Ok(()));
    // One comparison: the TEID is the slot's, this CPU owns the tunnel, and nothing is punted.
    let tag = Tag(slot.tag.read());
    if tag.0 ^ u64::from(work.teid) != cpu.owner_state().read() {
        not_plain!();
        if work.teid == 0 || tag.teid() != work.teid {
            return Ok(());
        }
        in_order = join(slot, tag, cpu);
    }
    work.route = Route(slot.route.read());
    in_order
}

/// Has this CPU own the tunnel, and fails while the slow path has earlier packets of it.
#[inline(never)]
fn join(slot: &Slot, tag: Tag, cpu: &CpuState) -> Step {
    if cpu.has_forwarded().read() == 0 {
        cpu.has_forwarded().replace(0, 1);
    }
    if tag.owner() != cpu.owner_state().read() {
        take_ownership(slot, tag);
    }
    if tag.is_held() && slow_path_runs(maps::now()) {
        return Err(SlowReason::Buffering.into());
    }
    if tag.punted() == 0 {
        return Ok(());
    }
    let now = maps::now();
    let is_over = maps::meta().is_none_or(|meta| {
        let until = meta.punt_until()[index(tag.teid())].read();
        meta.caught_up.read().max(now.saturating_sub(BACKLOG_NS)) > until
    });
    if is_over || !slow_path_runs(now) {
        slot.tag.atomic_and(!Tag::PUNTED);
    } else if tag.punted() < MAX_PUNTED {
        return Err(SlowReason::KeepingOrder.into());
    }
    Ok(())
}

/// Makes this CPU the tunnel's owner. This comes before the route is read. A switch writes the
/// route and then reads the tag, so either the switch sees this CPU or this CPU sees the new route.
///
/// A change of owner is stamped with the epoch. The owner removes the stamp once it is old.
#[inline(always)]
fn take_ownership(slot: &Slot, tag: Tag) {
    let (cpu, epoch) = (maps::cpu(), maps::epoch());
    let stays = tag.last_cpu() == Some(cpu);
    if stays && tag.is_multi_cpu(epoch) {
        return;
    }
    let owner = match stays || tag.owner() == 0 {
        true => Tag::owned_by(cpu),
        false => Tag::moved_to(cpu, epoch),
    };
    if !slot.tag.replace(tag.0, tag.0 & !Tag::MULTI_CPU | owner) {
        slot.tag.atomic_or(Tag::MULTI_CPU);
        // Neither operation was a barrier on arm64, and the route must be read after them.
        slot.tag.read_in_order();
    }
}

/// Notes that a packet of the tunnel is on its way to the slow path, which lowers the count again.
#[inline(never)]
pub fn count_punt(teid: u32, verdict: Verdict) {
    let (Some(meta), Some((slot, tag))) = (maps::meta(), tunnel(teid)) else {
        return;
    };
    if verdict != SlowReason::KeepingOrder.into() {
        meta.punt_until()[index(teid)].write(maps::now() + PUNT_NS);
    }
    if tag.punted() < 4 * MAX_PUNTED {
        slot.tag.atomic_add(Tag::ONE_PUNTED);
    }
}

/// Whether the slow path's thread exists, and has run lately.
#[inline(always)]
pub fn slow_path_runs(now: u64) -> bool {
    maps::meta().is_some_and(|meta| {
        meta.slow_path_thread.read() & Meta::THREAD_DIED == 0 && now < meta.alive_until.read()
    })
}

/// The slot and the tag of the tunnel that has this TEID, if there is one.
#[inline(always)]
pub fn tunnel(teid: u32) -> Option<(&'static Slot, Tag)> {
    let slot = maps::slot(teid)?;
    let tag = Tag(slot.tag.read());
    (teid != 0 && tag.teid() == teid).then_some((slot, tag))
}

#[inline(always)]
fn index(teid: u32) -> usize {
    teid as usize % Meta::PUNT_TIMERS
}
