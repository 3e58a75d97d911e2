//! Packets that XDP copies into a ring.

/// Comes before the bytes.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Copied {
    /// On the monotonic clock, in nanoseconds.
    pub time: u64,
    /// The local TEID of the packet's tunnel.
    pub teid: u32,
    /// Not zero for a traced frame on its way out.
    pub outbound: u16,
    /// The type of service that the outer header is to carry.
    pub tos: u16,
}
