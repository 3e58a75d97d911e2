//! The UDP ports of the GTP-U that the gateway sends, and those that eNodeBs are seen to send from.

use core::sync::atomic::AtomicU64;

use crate::{Volatile, source_port};

const GTP_U: u16 = 2152;

/// The UDP ports towards one peer. The fields have the layout of a UDP header's first four bytes.
#[repr(C)]
pub struct UdpPorts {
    /// The destination port, and the bits that every source port has.
    fixed: Volatile<u32>,
    /// The bits of the source port that are taken from the tunnel's TEID.
    from_teid: Volatile<u32>,
}

impl UdpPorts {
    /// Sends to port 2152: from port 2152, or with `per_tunnel` from each tunnel's [`source_port`].
    pub fn reset(&self, per_tunnel: bool) {
        let source = if per_tunnel { source_port(0) } else { GTP_U };
        self.from_teid.set(if per_tunnel { 0xffff } else { 0 });
        self.fixed.set(header(source, GTP_U));
    }

    /// The start of the UDP header for the tunnel whose TEID ends in the two bytes `teid_end`.
    /// Both are in network order.
    #[inline(always)]
    pub fn header(&self, teid_end: u16) -> u32 {
        u32::from(teid_end) & self.from_teid.get() | self.fixed.get()
    }

    /// The source port of the tunnel with this TEID.
    pub fn source(&self, teid: u32) -> u16 {
        u16::from_be(self.header((teid as u16).to_be()) as u16)
    }

    /// 2152, unless a NAT has given the peer another port. Zero in the maps of layout 1.
    pub fn destination(&self) -> u16 {
        u16::from_be((self.fixed.get() >> 16) as u16)
    }

    /// Changes the destination port in one store.
    pub fn set_destination(&self, port: u16) {
        self.fixed
            .set(header(u16::from_be(self.fixed.get() as u16), port));
    }
}

fn header(source: u16, destination: u16) -> u32 {
    u32::from(source.to_be()) | u32::from(destination.to_be()) << 16
}

/// An entry of the table in which the datapath notes a source port other than 2152 of an eNodeB's
/// uplink, for the search for its NAT port.
///
/// The upper half is the last four bytes of the sender's address, and the lowest two bytes are the
/// port, both in network order. An entry is written only while it is empty or reserved for that
/// sender, so CPUs share it for reading almost all the time.
#[repr(transparent)]
pub struct SenderPort(pub AtomicU64);

impl SenderPort {
    /// The size of the table.
    pub const COUNT: u32 = 1 << 12;

    /// The entry for the sender whose address ends in these four bytes.
    pub const fn index(sender: u32) -> u32 {
        sender.to_be().wrapping_mul(0x9e37_79b1) >> (32 - Self::COUNT.ilog2())
    }

    /// The value of an entry that waits for this sender's port.
    pub const fn reserved_for(sender: u32) -> u64 {
        (sender as u64) << 32
    }

    /// What an entry with the value `old` becomes when `sender` is seen on `port`, if it changes.
    pub const fn updated(old: u64, sender: u32, port: u16) -> Option<u64> {
        let reserved = Self::reserved_for(sender);
        if old == 0 || old == reserved {
            Some(reserved | port as u64)
        } else {
            None
        }
    }
}
