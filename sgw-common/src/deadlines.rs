//! What XDP does while no process of this host serves.

use core::sync::atomic::AtomicU64;

/// The entry of the map `SGW_DEADLINES`. Times are nanoseconds on the monotonic clock.
#[repr(C)]
pub struct Deadlines {
    /// A gateway of a pair forwards only until then.
    pub lease_until: AtomicU64,
    /// Until then, frames for the slow path are copied into the trace ring for the next start.
    pub parks_until: AtomicU64,
    /// The sum of `jiffies` and `lease_until` when XDP last found the lease valid. As one word it
    /// needs no lock, and a change of either outdates it.
    pub lease_checked: AtomicU64,
}

impl Deadlines {
    /// [`crate::Copied::outbound`] of such a frame.
    pub const PARKED: u16 = 2;
}

const _: () = assert!(size_of::<Deadlines>() == 24);
