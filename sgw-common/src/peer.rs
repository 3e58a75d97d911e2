//! A user-plane peer, and the headers that take a packet to it.

use core::sync::atomic::AtomicU64;

use crate::{Address, UdpPorts, Volatile};

/// An entry of the map of peers.
#[repr(C)]
pub struct Peer {
    /// A change is written to the hop that is not in use, and then `active` is flipped.
    pub hops: [Volatile<Hop>; 2],
    /// The two addresses stay the same for as long as any tunnel or End Marker names the peer.
    pub source: Volatile<Address>,
    /// The peer's address. `source` is ours.
    pub address: Volatile<Address>,
    /// Both addresses as an IPv4 header has them.
    pub pair: Volatile<u64>,
    /// The addresses' share of a checksum.
    pub sum: Volatile<u32>,
    /// Not zero if the addresses are IPv6.
    pub v6: Volatile<u32>,
    /// Its lowest bit is the index of the hop in use.
    pub active: AtomicU64,
    /// The UDP ports towards the peer.
    pub udp_ports: UdpPorts,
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
    /// The longest IP packet that the hop takes.
    pub mtu: u16,
    /// The MTU if the hop is ready, untagged and for IPv4, and otherwise zero: one comparison
    /// admits a plain packet.
    pub plain_mtu: u16,
    /// How many of `tags` are used.
    pub tag_count: u8,
    /// Bits such as [`Hop::READY`].
    pub flags: u8,
    /// A [`crate::SlowReason`], unless the hop is ready.
    pub slow_reason: u16,
}

impl Hop {
    /// XDP can send on this hop.
    pub const READY: u8 = 1;
    /// The port takes frames of several buffers.
    pub const MULTI_BUFFER: u8 = 2;
    /// The port would finish a checksum that its sender left unfinished, even after we did.
    pub const REFINISHES: u8 = 4;
    /// The hop leads over a bond that balances flows. [`Hop::BOND_SLOTS`] entries of the map of
    /// ports, from `port` on, hold the bond's members in turn.
    pub const BALANCED: u8 = 8;
    /// See [`Hop::BALANCED`].
    pub const BOND_SLOTS: u32 = 16;
    /// The size of the table of the ports that their bond or bridge does not receive on. The entry
    /// at a port's ifindex modulo this size holds that ifindex.
    pub const STANDBY_SLOTS: u32 = 4096;
    /// The size of the map of ports.
    pub const PORTS: u32 = 256;
    /// In the map of exits, the way into the kernel. No device has this index.
    pub const INTO_KERNEL: u32 = 0;

    /// Whether the flag is set.
    pub const fn has(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }

    /// The index into the map of ports for the packets and End Markers of the tunnel `teid`.
    #[inline(always)]
    pub const fn port_for(&self, teid: u32) -> u32 {
        if self.has(Self::BALANCED) {
            self.port + (teid.wrapping_mul(0x9e37_79b1) >> (32 - Self::BOND_SLOTS.ilog2()))
        } else {
            self.port
        }
    }
}
