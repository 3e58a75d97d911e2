//! Binding packets that come without a TEID to a bearer. XDP and the slow path share this code.

use crate::Address;

/// What identifies a PDN connection: a UE's IPv4 address or /64, or a GRE key.
#[repr(C)]
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Selector(Address);

impl Selector {
    pub const fn of_address(address: Address, v6: bool) -> Self {
        Self(Address {
            high: address.high,
            low: if v6 { 0 } else { address.low },
        })
    }

    pub const fn of_gre_key(key: u32) -> Self {
        Self(Address {
            high: 0,
            low: (key as u64) << 32 | 1,
        })
    }
}

#[repr(C)]
#[derive(Clone, Copy)]
pub struct Classifier {
    pub pdn: u32,
    /// The downlink tunnel of the default bearer.
    pub default: u32,
    /// Not zero if the same selector has [`Filters`]. Most have none, and save the room.
    pub filtered: u32,
}

/// What filters look at in a downlink packet. Ports are zero where the packet shows none.
#[derive(Clone, Copy)]
pub struct Flow {
    pub source: Address,
    pub source_port: u16,
    pub destination_port: u16,
    pub protocol: u8,
    pub tos: u8,
}

#[repr(C)]
#[derive(Clone, Copy)]
pub struct Filter {
    pub source: Address,
    pub source_mask: Address,
    /// First and last.
    pub source_ports: [u16; 2],
    pub destination_ports: [u16; 2],
    pub protocol: u8,
    pub protocol_mask: u8,
    pub tos: u8,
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
