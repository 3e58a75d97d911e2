//! The one entry that says which gateway the maps belong to, and holds what belongs to no tunnel.

use core::sync::atomic::AtomicU64;

use crate::Volatile;

/// The version of the maps' layout. A start takes over programs of any version, but reads their
/// counters and pending End Markers only if it knows the layout.
///
/// Layout 2 appends fields to [`Meta`] and to each row of counters, and adds [`MarkerState`].
pub const LAYOUT: u64 = 2;

/// The start of the map `SGW_META` in every layout.
#[repr(C)]
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Identity {
    /// The [`LAYOUT`] of the binary that made the maps.
    pub layout: u64,
    /// A random number that the state directory holds too.
    pub instance: u64,
    /// A hash of the state directory's path. By it and by `addresses` a gateway recognises its
    /// programs after the directory was emptied.
    pub directory: u64,
    /// A hash of the user-plane addresses.
    pub addresses: u64,
}

/// An End Marker that no driver has taken yet. The entry outlives a crash of the process.
#[repr(C)]
pub struct PendingMarker {
    /// The [`crate::Route`] of the path that the marker ends. Zero if the entry is free.
    pub route: AtomicU64,
    /// The tunnel's local TEID, and above it a [`MarkerState`].
    pub teid: AtomicU64,
}

/// How far a [`PendingMarker`] has come.
///
/// A thread sets `Sending` and writes a trigger frame. When the write returns, the XDP program and
/// the tracepoint programs have left the result here.
#[repr(u8)]
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum MarkerState {
    /// No thread is sending the marker now.
    Waiting,
    /// A thread is sending the marker.
    Sending,
    /// The driver took a copy, and more are to come.
    CopySent,
    /// The driver took the last copy.
    Sent,
    /// The driver had no room in its transmit ring.
    RingFull,
    /// The driver or the kernel returned an error, as for a CPU that has no transmit queue.
    TxError,
    /// The tunnel has returned to the path, so the marker must not leave.
    Cancelled,
}

impl MarkerState {
    /// The state in a value of [`PendingMarker::teid`].
    #[inline(always)]
    pub const fn of(word: u64) -> Self {
        match word >> 32 {
            0 => Self::Waiting,
            1 => Self::Sending,
            2 => Self::CopySent,
            3 => Self::Sent,
            4 => Self::RingFull,
            5 => Self::TxError,
            _ => Self::Cancelled,
        }
    }

    /// The value of [`PendingMarker::teid`] for this state.
    #[inline(always)]
    pub const fn word(self, teid: u32) -> u64 {
        (self as u64) << 32 | teid as u64
    }

    /// Whether no copy is to be sent any more.
    #[inline(always)]
    pub const fn is_final(self) -> bool {
        matches!(self, Self::Sent | Self::Cancelled)
    }
}

/// The entry of the map `SGW_META`. Times are nanoseconds on the monotonic clock.
#[repr(C)]
pub struct Meta {
    /// Which gateway the maps belong to.
    pub identity: Volatile<Identity>,
    /// Until when the slow path counts as running. Its thread keeps moving this forward.
    pub alive_until: AtomicU64,
    /// When the slow path last had an empty queue, or was too overloaded ever to empty it.
    pub caught_up: AtomicU64,
    /// See [`Meta::punt_until`].
    #[deprecated = "use `punt_until()`"]
    pub detour_until: [AtomicU64; Self::PUNT_TIMERS],
    /// See [`Meta::pending_markers`].
    #[deprecated = "use `pending_markers()`"]
    pub owed: [PendingMarker; Self::PENDING_MARKERS],
    /// Its low half is a robust futex that the slow path's thread holds. The kernel sets
    /// [`Meta::THREAD_DIED`] in it when that thread exits, even by `kill -9`.
    pub slow_path_thread: AtomicU64,
    /// An epoch of [`crate::Tag::epoch`] lasts two to the power of this many nanoseconds.
    pub epoch_shift: AtomicU64,
    /// The GTP-C restart counter plus one, or 0. A gateway whose state directory was wiped counts
    /// on from it.
    pub restart_counter: AtomicU64,
    /// Raised after each change to the classifiers, which outdates what XDP has cached of them.
    pub classifier_changes: AtomicU64,
}

impl Meta {
    /// The size of [`Meta::punt_until`].
    pub const PUNT_TIMERS: usize = 4096;
    /// The size of [`Meta::pending_markers`].
    pub const PENDING_MARKERS: usize = 16384;
    /// The first of those entries are for the gateway's own End Markers. The rest are for other
    /// nodes' markers that a driver refused.
    pub const OWN_MARKERS: usize = Self::PENDING_MARKERS - 2048;
    /// The kernel's `FUTEX_OWNER_DIED`.
    pub const THREAD_DIED: u64 = 0x4000_0000;

    /// By the low bits of a TEID: until when packets follow a punted one to the slow path.
    #[allow(deprecated, reason = "a released name")]
    #[inline(always)]
    pub const fn punt_until(&self) -> &[AtomicU64; Self::PUNT_TIMERS] {
        &self.detour_until
    }

    /// The End Markers that no driver has taken yet.
    #[allow(deprecated, reason = "a released name")]
    #[inline(always)]
    pub const fn pending_markers(&self) -> &[PendingMarker; Self::PENDING_MARKERS] {
        &self.owed
    }

    /// The index of the `n`th entry for relayed markers, for any `n`.
    #[inline(always)]
    pub const fn relayed_index(n: u64) -> usize {
        Self::OWN_MARKERS + n as usize % (Self::PENDING_MARKERS - Self::OWN_MARKERS)
    }
}
