//! The tunnels' bit rate limits. The slow path polices with the buckets that XDP uses.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use nix::time::ClockId;
use sgw_common::{Bucket, DropReason, Policer, Rate};
use sgw_tunnel::Limit;
use sgw_wire::Teid;

use crate::{
    Enforcement, PolicerReport,
    maps::{Mapped, nanoseconds},
};

pub struct Policers {
    enforcement: Enforcement,
    /// One for each slot, or a single unused one while nothing is enforced.
    entries: Mapped<Policer>,
}

impl Policers {
    pub fn new(enforcement: Enforcement, entries: Mapped<Policer>) -> Self {
        Self {
            enforcement,
            entries,
        }
    }

    /// Gives a tunnel its limit. A new rate starts with an empty bucket, so it holds at once.
    pub fn set(&self, teid: Teid, limit: Option<Limit>) {
        let Some(entry) = self.entry(teid) else {
            return;
        };
        let applies = |limit: &Limit| limit.is_breakout || self.enforcement == Enforcement::All;
        let new = match limit.filter(applies) {
            None => Rate::NONE,
            Some(limit) if limit.bucket == teid => Rate::of_kbps(limit.kbps),
            Some(limit) => {
                let holder = self.index(limit.bucket);
                (self.entries[holder as usize].rate).fetch_or(Rate::CONTENDED, Relaxed);
                Rate::shared_with(holder)
            }
        };
        let old = Rate(entry.rate.load(Relaxed)).limit();
        if old != new {
            // XDP may be counting a drop in the other half of the word.
            entry.rate.fetch_xor(old.0 ^ new.0, Relaxed);
            entry.bucket.store(0, Relaxed);
        }
    }

    /// Forgets the limit and the drops of a tunnel that has ended.
    pub fn remove(&self, teid: Teid) {
        self.entry(teid).inspect(|it| it.rate.store(0, Relaxed));
    }

    /// Charges a user's packet of this length to the tunnel's bucket, or refuses it.
    pub fn police(&self, teid: Teid, length: usize) -> Result<(), DropReason> {
        let Some((own, rate, bucket)) = self.find(teid) else {
            return Ok(());
        };
        let (now, time) = (now(), rate.time_of(length as u32));
        let charged = bucket.try_update(Relaxed, Relaxed, |seen| {
            let start = Bucket(seen).restarted(now).unwrap_or(seen);
            Bucket(seen).conforms(rate, now).then_some(start + time)
        });
        if charged.is_err() {
            bucket.fetch_or(Bucket::OVERRUN, Relaxed);
            own.rate.fetch_add(Rate::ONE_DROP, Relaxed);
            return Err(DropReason::RateLimited);
        }
        Ok(())
    }

    /// `None` if the tunnel is not policed.
    pub fn report(&self, teid: Teid) -> Option<PolicerReport> {
        let (own, _, bucket) = self.find(teid)?;
        Some(PolicerReport {
            dropped_packets: Rate(own.rate.load(Relaxed)).drops(),
            at_limit: Bucket(bucket.load(Relaxed)).is_overrun(now()),
        })
    }

    /// The tunnel's entry, and the rate and bucket that limit it.
    fn find(&self, teid: Teid) -> Option<(&Policer, Rate, &AtomicU64)> {
        let own = self.entry(teid)?;
        let shared = Rate(own.rate.load(Relaxed)).shared();
        let holder = shared.map_or(Some(own), |index| self.entries.get(index as usize))?;
        let rate = Rate(holder.rate.load(Relaxed));
        rate.is_own().then_some((own, rate, &holder.bucket))
    }

    fn entry(&self, teid: Teid) -> Option<&Policer> {
        (self.enforcement != Enforcement::Off).then(|| &self.entries[self.index(teid) as usize])
    }

    fn index(&self, teid: Teid) -> u32 {
        Policer::index(teid.0, self.entries.len() as u32 - 1)
    }
}

/// The clock that XDP polices by.
fn now() -> u64 {
    nanoseconds(ClockId::CLOCK_MONOTONIC_COARSE)
}
