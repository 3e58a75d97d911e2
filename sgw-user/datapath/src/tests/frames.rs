//! Frames, built by a library that shares no code with the datapath.

use std::net::IpAddr;

use etherparse::{
    IpHeaders, IpNumber, Ipv4Header, Ipv4Options, Ipv6Header, NetSlice, PacketBuilder, SlicedPacket,
};
use sgw_common::Hop;

use super::{LOCAL, ip};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Checksum {
    None,
    Full,
    /// As a local sender with checksum offload leaves it.
    Unfinished,
}

/// Everything before a UDP payload.
#[derive(Debug, Clone)]
pub struct Outer {
    pub macs: [u8; 12],
    pub tags: Vec<[u8; 4]>,
    pub from: IpAddr,
    pub to: IpAddr,
    pub tos: u8,
    pub hop_limit: u8,
    pub options: Vec<u8>,
    pub ports: (u16, u16),
    pub checksum: Checksum,
}

impl Outer {
    pub fn between(from: &str, to: &str) -> Self {
        Self {
            macs: [2, 0, 0, 0, 0, 0xa, 2, 0, 0, 0, 0, 0xb],
            tags: Vec::new(),
            from: ip(from),
            to: ip(to),
            tos: 0,
            hop_limit: 64,
            options: Vec::new(),
            ports: (40_000, 2152),
            checksum: Checksum::Full,
        }
    }

    /// From the PGW to the gateway.
    pub fn arriving(v6: bool) -> Self {
        let (from, to) = if v6 {
            ("fd02::9", "fd02::1")
        } else {
            ("10.2.0.9", "10.2.0.1")
        };
        Self {
            hop_limit: 1,
            ..Self::between(from, to)
        }
    }

    /// From the gateway to the eNodeB.
    pub fn leaving(v6: bool) -> Self {
        let (from, to) = if v6 {
            ("fd01::1", "fd01::7")
        } else {
            ("10.1.0.1", "10.1.0.7")
        };
        Self {
            macs: [2, 1, 2, 3, 4, 5, 2, 6, 7, 8, 9, 10],
            ports: (sgw_common::source_port(LOCAL.0), 2152),
            ..Self::between(from, to)
        }
    }

    pub fn with(mut self, change: impl FnOnce(&mut Self)) -> Self {
        change(&mut self);
        self
    }

    pub fn hop(&self) -> Hop {
        let tag = |i: usize| self.tags.get(i).copied().map_or(0, u32::from_ne_bytes);
        Hop {
            macs: bytemuck::cast(self.macs),
            tags: [tag(0), tag(1)],
            tag_count: self.tags.len() as u8,
            mtu: 9000,
            flags: Hop::READY | Hop::MULTI_BUFFER,
            ..Hop::default()
        }
    }

    pub fn udp(&self, payload: &[u8]) -> Vec<u8> {
        self.frame(&self.udp_packet(payload))
    }

    pub fn udp_packet(&self, payload: &[u8]) -> Vec<u8> {
        let mut packet = Vec::new();
        let builder = PacketBuilder::ip(self.header()).udp(self.ports.0, self.ports.1);
        builder.write(&mut packet, payload).unwrap();
        let field = packet.len() - payload.len() - 2;
        let pseudo_header = match (self.from, self.to) {
            (IpAddr::V4(from), IpAddr::V4(to)) => [from.octets(), to.octets()].concat(),
            _ => packet[8..40].to_vec(),
        };
        let pseudo_header = [&pseudo_header[..], &[0, 17], &packet[field - 2..field]].concat();
        let unfinished = !etherparse::checksum::Sum16BitWords::new()
            .add_slice(&pseudo_header)
            .ones_complement();
        match self.checksum {
            Checksum::Full => {}
            Checksum::None => packet[field..field + 2].fill(0),
            Checksum::Unfinished => {
                packet[field..field + 2].copy_from_slice(&unfinished.to_ne_bytes())
            }
        }
        packet
    }

    pub fn gre(&self, key: u32, packet: &[u8]) -> Vec<u8> {
        let gre = [
            &[0x20, 0],
            &ether_type(packet)[..],
            &key.to_be_bytes(),
            packet,
        ]
        .concat();
        let mut outer = Vec::new();
        PacketBuilder::ip(self.header())
            .write(&mut outer, IpNumber::GRE, &gre)
            .unwrap();
        self.frame(&outer)
    }

    /// An IP packet behind this Ethernet header and its tags.
    pub fn frame(&self, packet: &[u8]) -> Vec<u8> {
        [
            &self.macs,
            self.tags.as_flattened(),
            &ether_type(packet),
            packet,
        ]
        .concat()
    }

    fn header(&self) -> IpHeaders {
        match (self.from, self.to) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                let header = Ipv4Header {
                    dscp: (self.tos >> 2).try_into().unwrap(),
                    ecn: (self.tos & 3).try_into().unwrap(),
                    dont_fragment: false,
                    time_to_live: self.hop_limit,
                    source: from.octets(),
                    destination: to.octets(),
                    options: Ipv4Options::try_from(&self.options[..]).unwrap(),
                    ..Default::default()
                };
                IpHeaders::Ipv4(header, Default::default())
            }
            (IpAddr::V6(from), IpAddr::V6(to)) => {
                let header = Ipv6Header {
                    traffic_class: self.tos,
                    hop_limit: self.hop_limit,
                    source: from.octets(),
                    destination: to.octets(),
                    ..Default::default()
                };
                IpHeaders::Ipv6(header, Default::default())
            }
            _ => panic!("the families differ"),
        }
    }
}

fn ether_type(packet: &[u8]) -> [u8; 2] {
    if packet[0] >> 4 == 6 {
        [0x86, 0xdd]
    } else {
        [8, 0]
    }
}

/// Checks an IPv4 header's checksum, and clears its identification, which no test can know.
pub fn normalised(frame: &[u8]) -> Vec<u8> {
    let mut cleared = frame.to_vec();
    let sliced = SlicedPacket::from_ethernet(frame).expect("a frame that left does not parse");
    let start = 14 + 4 * sliced.link_exts.len();
    if let Some(NetSlice::Ipv4(v4)) = sliced.net {
        let mut header = v4.header().to_header();
        assert_eq!(header.header_checksum, header.calc_header_checksum());
        header.identification = 0;
        header.header_checksum = header.calc_header_checksum();
        cleared[start..][..header.header_len()].copy_from_slice(&header.to_bytes());
    }
    cleared
}

/// Changes a byte of an untagged frame's IPv4 header, and mends the checksum.
pub fn with_ip_byte(mut frame: Vec<u8>, at: usize, value: u8) -> Vec<u8> {
    frame[14 + at] = value;
    frame[24..26].fill(0);
    let checksum = etherparse::checksum::Sum16BitWords::new().add_slice(&frame[14..34]);
    frame[24..26].copy_from_slice(&checksum.ones_complement().to_ne_bytes());
    frame
}

pub fn pattern(length: usize) -> Vec<u8> {
    (0..length).map(|i| (i * 7 + 3) as u8).collect()
}
