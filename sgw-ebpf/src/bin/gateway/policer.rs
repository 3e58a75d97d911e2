//! Holds each tunnel to its bit rate. The slow path does the same, with the same map.
//!
//! A packet is policed once nothing can punt it any more, so it is never charged twice.

use core::{hint::cold_path, sync::atomic::AtomicU64};

use aya_ebpf::{bindings::BPF_F_MMAPABLE, macros::map, maps::Array};
use sgw_common::{Bucket, DropReason, Policer, Rate, feature};

use crate::{
    atomic::Word,
    gtp,
    maps::{self, config, enabled},
    shape::Shape,
    verdict::{Step, Verdict},
    work::Work,
};

/// The loader gives it an entry for each slot if bit rates are enforced.
#[map]
static SGW_POLICERS: Array<Policer> = Array::with_max_entries(1, BPF_F_MMAPABLE);

/// Drops a G-PDU that exceeds its tunnel's limit, and charges any other.
#[inline(always)]
pub fn police<S: Shape>(work: &mut Work<S>) -> Step {
    let passes = match S::PLAIN {
        _ if !S::METERS || !enabled(feature::BIT_RATES) => true,
        true => admit::<true>(work.teid, work.payload.user_length, None),
        false if S::ANY && !gtp::is_g_pdu(work.payload.head) => true,
        false => admit_packet(work.teid, work.payload.user_length),
    };
    conclude(work, passes)
}

/// Whether a datagram in outer fragments exceeds the limit. Nothing is charged or counted.
#[inline(always)]
pub fn exceeds<S: Shape>(work: &Work<S>) -> bool {
    enabled(feature::BIT_RATES) && !conforms(work.teid)
}

/// Charges or drops a whole datagram with its first fragment, given the answer of [`exceeds`].
#[inline(always)]
pub fn police_datagram<S: Shape>(work: &mut Work<S>, exceeds: bool) -> Step {
    if enabled(feature::BIT_RATES) {
        admit_datagram(work.teid, work.payload.user_length, !exceeds);
    }
    conclude(work, !exceeds)
}

/// Drops a later fragment of a datagram that was counted as a drop with its first.
#[inline(always)]
pub fn drop_fragment<S: Shape>(work: &mut Work<S>) -> Step {
    work.is_policed = true;
    Err(Verdict::CONSUMED)
}

#[inline(always)]
fn conclude<S: Shape>(work: &mut Work<S>, passes: bool) -> Step {
    if passes {
        return Ok(());
    }
    work.is_policed = true;
    Err(DropReason::RateLimited.into())
}

#[inline(never)]
fn admit_packet(teid: u32, length: u32) -> bool {
    admit::<false>(teid, length, None)
}

#[inline(never)]
fn admit_datagram(teid: u32, length: u32, passes: bool) {
    admit::<false>(teid, length, Some(passes));
}

#[inline(never)]
fn conforms(teid: u32) -> bool {
    let now = maps::coarse_now();
    find(teid).is_none_or(|(_, rate, bucket)| Bucket(bucket.read()).conforms(rate, now))
}

/// Charges the packet or counts its drop, and says whether it passes. `decided` has that answer if
/// it was given before. `IS_OWNER` says that only this CPU has packets of the tunnel.
#[inline(always)]
fn admit<const IS_OWNER: bool>(teid: u32, length: u32, decided: Option<bool>) -> bool {
    let Some((own, rate, bucket)) = find(teid) else {
        return true;
    };
    let (now, seen) = (maps::coarse_now(), Bucket(bucket.read()));
    if !decided.unwrap_or_else(|| seen.conforms(rate, now)) {
        cold_path();
        if seen.0 & Bucket::OVERRUN == 0 {
            bucket.atomic_or(Bucket::OVERRUN);
        }
        own.rate.atomic_add(Rate::ONE_DROP);
        return false;
    }
    let (time, restarted) = (rate.time_of(length), seen.restarted(now));
    if IS_OWNER && rate.0 & Rate::CONTENDED == 0 {
        // At the moment when the tunnel moves to another CPU, a packet may go uncharged.
        bucket.write(restarted.unwrap_or(seen.0) + time);
    } else if !restarted.is_some_and(|start| bucket.replace(seen.0, start + time)) {
        // If the exchange has failed, another CPU has restarted the bucket.
        bucket.atomic_add(time);
    }
    true
}

/// The tunnel's entry, and the rate and bucket that limit it.
#[inline(always)]
fn find(teid: u32) -> Option<(&'static Policer, Rate, &'static AtomicU64)> {
    let own = SGW_POLICERS.get(Policer::index(teid, config!(slot_mask)))?;
    let rate = Rate(own.rate.read());
    if rate.is_own() {
        return Some((own, rate, &own.bucket));
    }
    let other = SGW_POLICERS.get(rate.shared()?)?;
    let rate = Rate(other.rate.read());
    rate.is_own().then_some((own, rate, &other.bucket))
}
