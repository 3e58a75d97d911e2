//! How a packet's way through XDP ends.

use core::{hint::cold_path, num::NonZeroU32};

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS, XDP_REDIRECT};
use sgw_common::{DropReason, SlowReason};

use crate::{atomic::Word, frame::Frame, log::log, maps, shape::Any, work::Work};

/// `Ok` goes on to the next step. After the last step, it means that the frame is redirected.
pub type Step = Result<(), Verdict>;

/// One integer, since a BPF function can return no more: the XDP action, and above it what to count.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Verdict(NonZeroU32);

const DROPPED: u32 = 1 << 16;
const PASSED_UP: u32 = 1 << 17;

impl Verdict {
    /// The frame is the kernel's business.
    pub const NOT_OURS: Self = Self::new(XDP_PASS);
    pub const REDIRECTED: Self = Self::new(XDP_REDIRECT);
    /// The frame has served its purpose, and no packet is lost with it.
    pub const CONSUMED: Self = Self::new(XDP_DROP);

    #[inline(always)]
    const fn new(bits: u32) -> Self {
        match NonZeroU32::new(bits) {
            Some(bits) => Self(bits),
            None => Self(NonZeroU32::MIN),
        }
    }

    #[inline(always)]
    pub fn is_slow(self) -> bool {
        self.0.get() & PASSED_UP != 0
    }

    /// Whether the kernel gets the frame, for the slow path or for itself.
    #[inline(always)]
    pub fn is_passed(self) -> bool {
        self.0.get() & 0xff == XDP_PASS
    }

    /// The same reason, for a packet that went up as a copy.
    #[inline(always)]
    pub fn copied(self) -> Self {
        Self::new(self.0.get() & !0xff | XDP_DROP)
    }

    /// From the number of a [`SlowReason`].
    #[inline(always)]
    pub const fn slow(reason: u8) -> Self {
        Self::new(PASSED_UP | (reason as u32) << 8 | XDP_PASS)
    }

    #[inline(always)]
    pub fn reason(self) -> usize {
        (self.0.get() >> 8 & 0xff) as usize
    }
}

/// Becomes [`Verdict::NOT_OURS`].
pub struct NotOurs;

// A conversion tells the compiler that its branch is unlikely. The registers then go to the way on
// which all checks pass.
impl From<NotOurs> for Verdict {
    #[inline(always)]
    fn from(_: NotOurs) -> Self {
        cold_path();
        Self::NOT_OURS
    }
}

impl From<DropReason> for Verdict {
    #[inline(always)]
    fn from(reason: DropReason) -> Self {
        cold_path();
        Self::new(DROPPED | (reason as u32) << 8 | XDP_DROP)
    }
}

impl From<SlowReason> for Verdict {
    #[inline(always)]
    fn from(reason: SlowReason) -> Self {
        cold_path();
        Self::slow(reason as u8)
    }
}

/// Counts and logs the verdict, and returns its XDP action.
#[inline(always)]
pub fn conclude(frame: Frame, work: &mut Work<Any>, verdict: Verdict) -> u32 {
    // By way of the map, so that the verifier checks the rest once, and not for each verdict.
    work.verdict = Some(verdict);
    let verdict = maps::load(&work.verdict).unwrap_or(Verdict::NOT_OURS);
    if verdict.0.get() & (DROPPED | PASSED_UP) != 0 {
        count(verdict);
    }
    if verdict != Verdict::NOT_OURS && verdict != Verdict::CONSUMED && work.is_logged() {
        log(frame, work, verdict);
    }
    verdict.0.get() & 0xff
}

/// Counts a drop in a shape other than [`Any`], and returns its XDP action.
#[inline(always)]
pub fn refuse(reason: DropReason) -> u32 {
    count(reason.into());
    XDP_DROP
}

/// Ends a packet that the policer has refused in a shape other than [`Any`].
#[inline(always)]
pub fn discard(verdict: Verdict) -> u32 {
    match verdict {
        Verdict::CONSUMED => XDP_DROP,
        _ => refuse(DropReason::RateLimited),
    }
}

#[inline(never)]
fn count(verdict: Verdict) {
    let Some(counters) = maps::counters(maps::cpu()) else {
        return;
    };
    let counter = if verdict.is_slow() {
        counters.passed_up.get(verdict.reason())
    } else {
        counters.drops.get(verdict.reason())
    };
    if let Some(counter) = counter {
        counter.bump(1);
    }
}
