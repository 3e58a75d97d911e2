//! Totals. Each CPU has a row that it alone writes, and the slow path has the last.

use core::sync::atomic::AtomicU64;

use crate::{DropReason, SlowReason};

#[repr(C)]
pub struct Counters {
    /// G-PDUs forwarded, and the bytes of their payloads.
    pub packets: AtomicU64,
    pub bytes: AtomicU64,
    /// Not zero once this CPU has carried any tunnel.
    #[deprecated = "use `has_forwarded()`"]
    pub carrier: AtomicU64,
    /// The tag's state for a tunnel that only this CPU carries, or [`Counters::GUARDED`]. Userspace
    /// writes it.
    #[deprecated = "use `owner_state()`"]
    pub alone: AtomicU64,
    pub end_markers: AtomicU64,
    /// When this CPU's allowance of unknown TEIDs is renewed, and what is left of it.
    pub allowance_until: AtomicU64,
    pub allowance: AtomicU64,
    pub error_indications_sent: AtomicU64,
    pub error_indications_received: AtomicU64,
    pub drops: [AtomicU64; 32],
    pub passed_up: [AtomicU64; 23],
}

impl Counters {
    /// No tag has this state, so it closes the common path: an inbound IPsec policy exists, and
    /// every packet's source must be looked up.
    pub const GUARDED: u64 = u64::MAX;

    /// Not zero once this CPU has read the route of any tunnel.
    #[allow(deprecated)]
    #[inline(always)]
    pub const fn has_forwarded(&self) -> &AtomicU64 {
        &self.carrier
    }

    /// What a [`crate::Tag`] holds above its TEID when this CPU owns the tunnel and nothing is
    /// punted, or [`Counters::GUARDED`]. Userspace writes it.
    #[allow(deprecated)]
    #[inline(always)]
    pub const fn owner_state(&self) -> &AtomicU64 {
        &self.alone
    }
}

const _: () = assert!(DropReason::ALL.len() <= 32 && SlowReason::ALL.len() <= 23);
