//! Totals. Each CPU has a row that it alone writes, and the slow path has the last row.

use core::{ops::Deref, sync::atomic::AtomicU64};

use crate::{DropReason, SlowReason, TxLog};

/// The start of a [`CpuState`], which is the same in every layout so far.
#[repr(C)]
pub struct Counters {
    /// G-PDUs that were redirected or sent. [`TxLog::refused`] has those that did not leave.
    pub packets: AtomicU64,
    /// The bytes of the users' packets in those G-PDUs.
    pub bytes: AtomicU64,
    /// See [`Counters::has_forwarded`].
    #[deprecated = "use `has_forwarded()`"]
    pub carrier: AtomicU64,
    /// See [`Counters::owner_state`].
    #[deprecated = "use `owner_state()`"]
    pub alone: AtomicU64,
    /// The gateway's own End Markers that were redirected or sent.
    pub end_markers: AtomicU64,
    /// When `allowance` is next refilled, on the monotonic clock.
    pub allowance_until: AtomicU64,
    /// How many more packets with an unknown TEID this CPU may punt in this second.
    pub allowance: AtomicU64,
    /// Error Indications that the slow path sent.
    pub error_indications_sent: AtomicU64,
    /// Error Indications that the slow path received.
    pub error_indications_received: AtomicU64,
    /// By the number of a [`DropReason`].
    pub drops: [AtomicU64; 32],
    /// Packets punted to the slow path, by the number of a [`SlowReason`].
    pub passed_up: [AtomicU64; 23],
}

impl Counters {
    /// An [`Counters::owner_state`] that no tag has. Layout 1 has it while an IPsec policy exists.
    #[deprecated = "see `CpuState::HAS_IPSEC_POLICY`"]
    pub const GUARDED: u64 = u64::MAX;

    /// Not zero once this CPU has read the route of any tunnel.
    #[allow(deprecated, reason = "a released name")]
    #[inline(always)]
    pub const fn has_forwarded(&self) -> &AtomicU64 {
        &self.carrier
    }

    /// What a [`crate::Tag`] holds above its TEID when this CPU owns the tunnel and nothing is
    /// punted. Userspace writes it.
    #[allow(deprecated, reason = "a released name")]
    #[inline(always)]
    pub const fn owner_state(&self) -> &AtomicU64 {
        &self.alone
    }
}

/// A row of the map `SGW_COUNTERS`: all that belongs to one CPU, behind one lookup.
#[repr(C, align(64))]
pub struct CpuState {
    /// Its totals.
    pub counters: Counters,
    /// The frames that it redirected last.
    pub tx: TxLog,
    /// How often an End Marker was refused, and kept for another attempt.
    pub end_marker_retries: AtomicU64,
    /// End Markers that were given up.
    pub end_markers_abandoned: AtomicU64,
    /// Userspace changes this whenever routes, neighbours, allow-lists or IPsec policies have
    /// changed, which empties the CPU's caches. It is never zero. Its lowest bits are
    /// [`CpuState::SWITCHES`].
    pub rules: AtomicU64,
}

impl CpuState {
    /// A bit of [`CpuState::rules`]: there is an inbound IPsec policy, so each source is looked up.
    pub const HAS_IPSEC_POLICY: u64 = 1;
    /// A bit of [`CpuState::rules`]: there are allow-lists, so each source is looked up.
    pub const HAS_ALLOW_LISTS: u64 = 1 << 1;
    /// A bit of [`CpuState::rules`]: each packet's verdict is logged.
    pub const LOGS_PACKETS: u64 = 1 << 2;
    /// What can be turned on while the programs run. One test of all keeps a packet plain.
    pub const SWITCHES: u64 = Self::HAS_IPSEC_POLICY | Self::HAS_ALLOW_LISTS | Self::LOGS_PACKETS;
}

impl Deref for CpuState {
    type Target = Counters;

    #[inline(always)]
    fn deref(&self) -> &Counters {
        &self.counters
    }
}

const _: () = assert!(DropReason::ALL.len() <= 32 && SlowReason::ALL.len() <= 23);
