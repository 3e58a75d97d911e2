//! Numbered user packets: UDP between a UE and a server, each saying which it is.

use std::net::{IpAddr, SocketAddr};

use etherparse::{PacketBuilder, SlicedPacket, TransportSlice};

use super::Flow;

const MAGIC: &[u8; 8] = b"sgw lab ";
/// The sizes of UDP payload that packets take in turn. The largest fits a 1500-byte link with an
/// outer IPv6 header and a PDCP number.
const SIZES: [usize; 8] = [17, 40, 160, 41, 1300, 64, 547, 33];
const HOP_LIMIT: u8 = 64;

/// The flow, direction and number that a packet carries in its payload.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Label {
    pub flow: Flow,
    pub uplink: bool,
    pub number: u32,
}

impl Label {
    /// The `number` in every packet that the gateway has to drop.
    pub const TO_DROP: u32 = u32::MAX;

    fn payload(self) -> Vec<u8> {
        let (flow, number) = (
            (self.flow.0 as u32).to_be_bytes(),
            self.number.to_be_bytes(),
        );
        let mut payload = [&MAGIC[..], &flow, &number, &[self.uplink.into()]].concat();
        payload.resize(SIZES[self.number as usize % SIZES.len()], number[3]);
        payload
    }

    /// The IP packet. The two addresses are of one family.
    pub fn packet(self, ue: SocketAddr, server: SocketAddr) -> Vec<u8> {
        let (from, to) = if self.uplink {
            (ue, server)
        } else {
            (server, ue)
        };
        let ip = match (from.ip(), to.ip()) {
            (IpAddr::V4(a), IpAddr::V4(b)) => {
                PacketBuilder::ipv4(a.octets(), b.octets(), HOP_LIMIT)
            }
            (a, b) => PacketBuilder::ipv6(v6_octets(a), v6_octets(b), HOP_LIMIT),
        };
        let mut packet = Vec::new();
        let written = ip
            .udp(from.port(), to.port())
            .write(&mut packet, &self.payload());
        written.expect("every size fits a packet");
        packet
    }

    /// `None` for a packet that is not numbered, or that was damaged.
    pub fn of_packet(packet: &[u8]) -> Option<Self> {
        match SlicedPacket::from_ip(packet).ok()?.transport? {
            TransportSlice::Udp(udp) => Self::of_payload(udp.payload()),
            _ => None,
        }
    }

    pub fn of_payload(payload: &[u8]) -> Option<Self> {
        let (flow, rest) = payload.strip_prefix(MAGIC)?.split_first_chunk()?;
        let (number, rest) = rest.split_first_chunk()?;
        let label = Self {
            flow: Flow(u32::from_be_bytes(*flow) as usize),
            uplink: *rest.first()? == 1,
            number: u32::from_be_bytes(*number),
        };
        (label.payload() == payload).then_some(label)
    }
}

fn v6_octets(address: IpAddr) -> [u8; 16] {
    match address {
        IpAddr::V4(v4) => v4.to_ipv6_mapped().octets(),
        IpAddr::V6(v6) => v6.octets(),
    }
}
