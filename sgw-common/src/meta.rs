//! The one entry that says whose the maps are, and holds what belongs to no tunnel.

use core::sync::atomic::AtomicU64;

use crate::Volatile;

/// The version of the maps' layout. A start takes over programs of any version, but reads their
/// counters and owed End Markers only if it knows the layout.
pub const LAYOUT: u64 = 1;

/// The start of the map `SGW_META` in every layout.
#[repr(C)]
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Identity {
    pub layout: u64,
    /// A random number that the state directory holds too.
    pub instance: u64,
    /// Hashes of the state directory's path and of the user-plane addresses, by which a gateway
    /// knows its programs after the directory was emptied.
    pub directory: u64,
    pub addresses: u64,
}

/// An End Marker that has not left yet. Here it outlives a crash.
#[repr(C)]
pub struct PendingMarker {
    /// The old [`crate::Route`]. Whoever sends the marker sets it to zero.
    pub route: AtomicU64,
    pub teid: AtomicU64,
}

#[repr(C)]
pub struct Meta {
    pub identity: Volatile<Identity>,
    /// Until when, on the monotonic clock, the slow path may be taken to run.
    pub alive_until: AtomicU64,
    /// When it last had nothing left to send.
    pub caught_up: AtomicU64,
    /// By the low bits of a TEID: until when packets follow an earlier one to the slow path.
    #[deprecated = "use `punt_until()`"]
    pub detour_until: [AtomicU64; Self::PUNT_TIMERS],
    #[deprecated = "use `pending_markers()`"]
    pub owed: [PendingMarker; Self::PENDING_MARKERS],
}

impl Meta {
    pub const PUNT_TIMERS: usize = 4096;
    pub const PENDING_MARKERS: usize = 16384;

    /// By the low bits of a TEID: until when packets follow a punted one to the slow path.
    #[allow(deprecated)]
    #[inline(always)]
    pub const fn punt_until(&self) -> &[AtomicU64; Self::PUNT_TIMERS] {
        &self.detour_until
    }

    /// The End Markers that have not left yet.
    #[allow(deprecated)]
    #[inline(always)]
    pub const fn pending_markers(&self) -> &[PendingMarker; Self::PENDING_MARKERS] {
        &self.owed
    }
}
