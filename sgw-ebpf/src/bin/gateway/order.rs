//! Keeps a tunnel's packets in order: before its End Marker, and across the slow path.
//!
//! `docs/architecture.md` has the argument.

use sgw_common::{Meta, Route, Slot, SlowReason, Tag};

use crate::{
    atomic::Word,
    maps,
    verdict::{Step, Verdict},
    work::Work,
};

/// How long packets follow one that had to take the slow path, which may never get there.
const PUNT_NS: u64 = 100_000_000;
/// How much longer while the slow path is behind. It must not keep the tunnel for ever.
const BACKLOG_NS: u64 = 1_000_000_000;
/// Behind this many, a packet overtakes rather than overflow the slow path's queue.
const MAX_PUNTED: u64 = 8192;

/// Sets the route of `work.teid`, or none. Fails if the packet must follow others up.
#[inline(never)]
pub fn find_route(work: &mut Work) -> Step {
    work.route = Route(0);
    let Some((slot, tag)) = tunnel(work.teid) else {
        return Ok(());
    };
    claim(slot, tag);
    work.route = Route(slot.route.read());
    if tag.is_held() && slow_path_runs(maps::now()) {
        return Err(SlowReason::Buffering.into());
    }
    if tag.punted() == 0 {
        return Ok(());
    }
    let now = maps::now();
    let is_over = maps::meta().is_none_or(|meta| {
        let until = meta.punt_until()[index(work.teid)].read();
        meta.caught_up.read().max(now.saturating_sub(BACKLOG_NS)) > until
    });
    if is_over || !slow_path_runs(now) {
        slot.tag.atomic_and(!Tag::PUNTED);
    } else if tag.punted() < MAX_PUNTED {
        return Err(SlowReason::KeepingOrder.into());
    }
    Ok(())
}

/// Makes it known that this CPU carries the tunnel, before the route is read. A switch writes the
/// route and then reads the carrier, so either it sees this CPU or this CPU sees the new route.
#[inline(always)]
fn claim(slot: &Slot, tag: Tag) {
    let cpu = maps::cpu();
    if let Some(counters) = maps::counters(cpu)
        && counters.has_forwarded().read() == 0
    {
        counters.has_forwarded().replace(0, 1);
    }
    let mine = Tag::owned_by(cpu);
    if tag.owner() == mine || tag.owner() == Tag::MULTI_CPU {
        return;
    }
    if tag.owner() != 0 || !slot.tag.replace(tag.0, tag.0 | mine) {
        slot.tag.atomic_or(Tag::MULTI_CPU);
    }
}

/// Notes that a packet of the tunnel is on its way to the slow path, which counts it off again.
#[inline(never)]
pub fn count_punt(teid: u32, verdict: Verdict) {
    let (Some((slot, tag)), Some(meta)) = (tunnel(teid), maps::meta()) else {
        return;
    };
    if verdict != SlowReason::KeepingOrder.into() {
        meta.punt_until()[index(teid)].write(maps::now() + PUNT_NS);
    }
    if tag.punted() < 4 * MAX_PUNTED {
        slot.tag.atomic_add(Tag::ONE_PUNTED);
    }
}

#[inline(always)]
pub fn slow_path_runs(now: u64) -> bool {
    maps::meta().is_some_and(|meta| now < meta.alive_until.read())
}

#[inline(always)]
fn tunnel(teid: u32) -> Option<(&'static Slot, Tag)> {
    let slot = maps::slot(teid)?;
    let tag = Tag(slot.tag.read());
    (teid != 0 && tag.teid() == teid).then_some((slot, tag))
}

#[inline(always)]
fn index(teid: u32) -> usize {
    teid as usize % Meta::PUNT_TIMERS
}
