//! Binding packets that come without a TEID to a bearer. XDP and the slow path share this code.

use crate::Address;

/// What identifies a PDN connection: a UE's IPv4 address or /64, or a GRE key.
#[repr(C)]
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Selector(Address);

impl Selector {
    /// For a UE's IPv4 address, or with `v6` for the /64 of this address.
    pub const fn of_address(address: Address, v6: bool) -> Self {
        Self(Address {
            high: address.high,
            low: if v6 { 0 } else { address.low },
        })
    }

    /// A hash whose high bits are well mixed.
    #[inline(always)]
    pub const fn hash(self) -> u64 {
        self.0.hash()
    }

    /// For a downlink GRE key.
    pub const fn of_gre_key(key: u32) -> Self {
        Self(Address {
            high: 0,
            low: (key as u64) << 32 | 1,
        })
    }
}

/// Where a PDN connection's downlink goes.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Classifier {
    /// A number that no other PDN connection has.
    pub pdn: u32,
    /// The downlink tunnel of the default bearer.
    pub default: u32,
    /// Not zero if the same selector has [`Filters`]. Most have none, and save the room.
    pub filtered: u32,
}

/// What filters look at in a downlink packet. Ports are zero where the packet shows none.
#[derive(Clone, Copy)]
pub struct Flow {
    /// The packet's source address.
    pub source: Address,
    /// The TCP, UDP or SCTP source port.
    pub source_port: u16,
    /// The destination port.
    pub destination_port: u16,
    /// The IP protocol, or IPv6 next header.
    pub protocol: u8,
    /// The type of service, or traffic class.
    pub tos: u8,
}

/// A downlink packet filter of a TFT. A field matches if it is equal under its mask.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Filter {
    /// The packet's source address.
    pub source: Address,
    /// The bits of `source` that must match.
    pub source_mask: Address,
    /// First and last.
    pub source_ports: [u16; 2],
    /// The first and last destination port.
    pub destination_ports: [u16; 2],
    /// The IP protocol, or IPv6 next header.
    pub protocol: u8,
    /// The bits of `protocol` that must match.
    pub protocol_mask: u8,
    /// The type of service, or traffic class.
    pub tos: u8,
    /// The bits of `tos` that must match.
    pub tos_mask: u8,
    /// Zero ends the list.
    pub teid: u32,
}

impl Filter {
    #[inline(always)]
    fn matches(&self, flow: &Flow) -> bool {
        let differs = (flow.source.high ^ self.source.high) & self.source_mask.high
            | (flow.source.low ^ self.source.low) & self.source_mask.low
            | u64::from((flow.protocol ^ self.protocol) & self.protocol_mask)
            | u64::from((flow.tos ^ self.tos) & self.tos_mask);
        let within = |port, [first, last]: [u16; 2]| (first..=last).contains(&port);
        differs == 0
            && within(flow.source_port, self.source_ports)
            && within(flow.destination_port, self.destination_ports)
    }
}

/// In order of precedence.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Filters(pub [Filter; 16]);

impl Filters {
    /// The tunnel of the first filter that matches.
    #[inline(always)]
    pub fn pick(&self, flow: &Flow) -> Option<u32> {
        let mut used = self.0.iter().take_while(|filter| filter.teid != 0);
        Some(used.find(|filter| filter.matches(flow))?.teid)
    }
}
