//! A user-plane peer, and the headers that take a packet to it.

use core::sync::atomic::AtomicU64;

use crate::{Address, Volatile};

#[repr(C)]
pub struct Peer {
    /// A change is written to the one that is not in use, and then `active` is flipped.
    pub hops: [Volatile<Hop>; 2],
    /// These stay the same for as long as any tunnel or End Marker names the peer.
    pub source: Volatile<Address>,
    pub address: Volatile<Address>,
    /// Both of them as an IPv4 header has them.
    pub pair: Volatile<u64>,
    /// Their share of a checksum.
    pub sum: Volatile<u32>,
    pub v6: Volatile<u32>,
    pub active: AtomicU64,
    _padding: u64,
}

impl Peer {
    /// The size of the table.
    pub const COUNT: u32 = 1 << 16;
    /// The entry of every peer that did not fit. It leads nowhere.
    pub const NONE: u16 = 0;
}

/// The way out of one port.
#[repr(C, align(8))]
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Hop {
    /// The destination and source MAC addresses.
    pub macs: [u32; 3],
    /// An index into the map of ports.
    pub port: u32,
    /// VLAN tags as the frame has them, outer first.
    pub tags: [u32; 2],
    pub mtu: u16,
    /// The MTU if the hop is ready, untagged and for IPv4, and otherwise zero: one comparison
    /// admits a packet to the common path.
    pub plain_mtu: u16,
    pub tag_count: u8,
    pub flags: u8,
    /// A [`crate::SlowReason`], unless the hop is ready.
    pub slow_reason: u16,
}

impl Hop {
    pub const READY: u8 = 1;
    /// The port takes frames of several buffers.
    pub const MULTI_BUFFER: u8 = 2;
    /// The port would finish a checksum that its sender left unfinished, even after we did.
    pub const REFINISHES: u8 = 4;
    /// The size of the map of ports.
    pub const PORTS: u32 = 256;
    /// In the map of exits, the way into the kernel. No device has this index.
    pub const INTO_KERNEL: u32 = 0;

    pub const fn has(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }
}
