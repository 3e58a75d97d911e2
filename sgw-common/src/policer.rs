//! The arithmetic of the bit rate policer, which XDP and the slow path share.
//!
//! It is the Generic Cell Rate Algorithm, counted in bytes: each packet moves its bucket's
//! theoretical arrival time on by the time that it takes at the permitted rate.

use core::sync::atomic::AtomicU64;

/// A tunnel's entry in the map `SGW_POLICERS`.
#[repr(C)]
pub struct Policer {
    /// A [`Rate`]. Userspace writes its limit, and both paths count drops in it.
    pub rate: AtomicU64,
    /// A [`Bucket`]. It is unused if the rate is [shared](Rate::shared_with).
    pub bucket: AtomicU64,
}

impl Policer {
    /// The index of a tunnel's entry: its slot, rotated left by one bit. So the entries of two
    /// tunnels share a cache line no sooner than their slots do.
    #[inline(always)]
    pub const fn index(teid: u32, slot_mask: u32) -> u32 {
        let doubled = (teid & slot_mask) << 1;
        doubled & slot_mask | (doubled > slot_mask) as u32
    }
}

/// A tunnel's limit, above it [`Rate::CONTENDED`], and how many packets the limit has cost.
///
/// The limit is zero for none, the time of a byte in 1/256 ns, or a flag and the index of the
/// [`Policer`] whose rate and bucket the tunnel shares.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Rate(pub u64);

impl Rate {
    /// No limit.
    pub const NONE: Self = Self(0);
    /// A flag: another tunnel has shared this one's bucket, so any CPU may be charging it.
    pub const CONTENDED: u64 = 1 << 32;
    /// One packet in the count of drops.
    pub const ONE_DROP: u64 = 1 << 33;
    const SHARED: u32 = 1 << 31;
    /// The time of a byte at 1 kbit/s, which is below [`Self::SHARED`].
    const SLOWEST: u64 = 8_000_000 << 8;

    /// A limit of this many kbit/s. Zero is none.
    pub const fn of_kbps(kbps: u32) -> Self {
        match (Self::SLOWEST + kbps as u64 / 2).checked_div(kbps as u64) {
            Some(0) => Self(1),
            Some(time) => Self(time),
            None => Self::NONE,
        }
    }

    /// The limit of the [`Policer`] at this index.
    pub const fn shared_with(index: u32) -> Self {
        Self((Self::SHARED | index) as u64)
    }

    /// The rate without its flag and its count of drops.
    #[inline(always)]
    pub const fn limit(self) -> Self {
        Self(self.0 as u32 as u64)
    }

    /// The index that [`Rate::shared_with`] was given.
    #[inline(always)]
    pub const fn shared(self) -> Option<u32> {
        match self.0 as u32 & Self::SHARED {
            0 => None,
            _ => Some(self.0 as u32 & !Self::SHARED),
        }
    }

    /// Whether this is a limit of the tunnel's own.
    #[inline(always)]
    pub const fn is_own(self) -> bool {
        self.0 as i32 > 0
    }

    /// How many packets were dropped, modulo 2³¹.
    pub const fn drops(self) -> u64 {
        self.0 / Self::ONE_DROP
    }

    /// The nanoseconds that this many bytes take. The result is even: see [`Bucket::OVERRUN`].
    #[inline(always)]
    pub const fn time_of(self, bytes: u32) -> u64 {
        (self.limit().0 * bytes as u64 + 256) >> 9 << 1
    }
}

/// The theoretical arrival time of the next packet, in nanoseconds of the coarse monotonic clock.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Bucket(pub u64);

impl Bucket {
    /// The lowest bit: a packet was dropped, and the sender has stayed near the limit since.
    ///
    /// Such a bucket keeps the time that goes unused. TCP answers a policer's losses with a timeout
    /// of 200 ms or more, and reaches the rate only if it may make up for that.
    pub const OVERRUN: u64 = 1;
    /// How much unused time an overrun bucket keeps. With more, it starts afresh.
    const CATCH_UP_NS: u64 = 500_000_000;
    /// How far a sender may be ahead: several ticks of the coarse clock, and at least one packet.
    const BURST_NS: u64 = 40_000_000;
    const BURST_BYTES: u32 = 1500;

    /// Whether a packet may pass. Its length has no say, so long packets fare as short ones do.
    #[inline(always)]
    pub const fn conforms(self, rate: Rate, now: u64) -> bool {
        self.0 <= now + Self::BURST_NS || self.0 <= now + rate.time_of(Self::BURST_BYTES)
    }

    /// Whether [`Bucket::OVERRUN`] is set and still holds.
    pub const fn is_overrun(self, now: u64) -> bool {
        self.0 & Self::OVERRUN != 0 && self.restarted(now).is_none()
    }

    /// The time to count the next packet from, if the bucket's own is too long ago.
    #[inline(always)]
    pub const fn restarted(self, now: u64) -> Option<u64> {
        match self.0 + (self.0 & Self::OVERRUN) * Self::CATCH_UP_NS < now {
            true => Some(now & !Self::OVERRUN),
            false => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: u64 = 1_000_000_000;
    /// The longest tick that Linux has.
    const TICK: u64 = SECOND / 100;

    /// Offers packets at even intervals, and returns how many bytes pass.
    fn offer(bucket: &mut Bucket, rate: Rate, bytes: u32, times: impl Iterator<Item = u64>) -> u64 {
        let passes = |time: &u64| {
            let now = time / TICK * TICK;
            let conforms = bucket.conforms(rate, now);
            bucket.0 = match conforms {
                true => bucket.restarted(now).unwrap_or(bucket.0) + rate.time_of(bytes),
                false => bucket.0 | Bucket::OVERRUN,
            };
            conforms
        };
        times.filter(passes).count() as u64 * u64::from(bytes)
    }

    fn at(kbps: u32, bytes: u32, from: u64, to: u64) -> impl Iterator<Item = u64> {
        (from..to).step_by((u64::from(bytes) * 8_000_000 / u64::from(kbps)) as usize)
    }

    #[test]
    fn twice_the_limit_is_held_to_it_and_just_under_it_loses_nothing() {
        for kbps in [64, 999, 12_200, 501_000, 750_000, 1_000_000, 2_000_000] {
            for bytes in [61, 1400] {
                let (rate, mut bucket) = (Rate::of_kbps(kbps), Bucket(0));
                let seconds = if kbps < 1000 { 100 } else { 1 };
                let (start, end) = (2 * SECOND, (2 + seconds) * SECOND);
                offer(&mut bucket, rate, bytes, at(2 * kbps, bytes, SECOND, start));
                let passed = offer(&mut bucket, rate, bytes, at(2 * kbps, bytes, start, end));
                let share = passed as f64 / (125 * u64::from(kbps) * seconds) as f64;
                assert!((0.99..1.01).contains(&share), "{kbps}, {bytes}: {share}");

                let under = || at(kbps - kbps / 50, bytes, start, end);
                let passed = offer(&mut Bucket(0), rate, bytes, under());
                assert_eq!(passed, under().count() as u64 * u64::from(bytes));
            }
        }
    }

    #[test]
    fn only_a_sender_that_has_lost_packets_makes_up_for_a_short_pause() {
        // At 8 Mbit/s a packet of 1000 bytes takes a millisecond.
        let (rate, mut bucket) = (Rate::of_kbps(8000), Bucket(0));
        let mut burst = |milliseconds: u64, packets| {
            let times = core::iter::repeat_n(milliseconds * 1_000_000, packets);
            offer(&mut bucket, rate, 1000, times) / 1000
        };
        assert_eq!(burst(1000, 10), 10);
        assert_eq!(burst(1200, 1000), 41);
        assert_eq!(burst(1400, 1000), 199);
        assert_eq!(burst(2000, 1000), 41);
    }

    #[test]
    fn every_slot_has_an_entry_of_its_own_and_every_rate_is_a_limit() {
        let mut taken = [false; 4096];
        (0..4096).for_each(|slot| taken[Policer::index(0xabcd_e000 | slot, 4095) as usize] = true);
        assert_eq!(taken, [true; 4096]);
        assert!(Rate::of_kbps(1).is_own() && Rate::of_kbps(u32::MAX).is_own());
        assert!(!Rate::of_kbps(0).is_own() && !Rate::shared_with(7).is_own());
        assert_eq!(
            Rate(Rate::shared_with(7).0 + Rate::ONE_DROP).shared(),
            Some(7)
        );
    }
}
