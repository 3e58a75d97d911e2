//! The frames that the generator sends.

use std::net::{IpAddr, Ipv4Addr};

use anyhow::{Result, bail};
use etherparse::{
    EtherType, Ethernet2Header, IpFragOffset, IpNumber, Ipv4Header, Ipv6FragmentHeader, Ipv6Header,
    PacketBuilder,
};
use serde::{Deserialize, Serialize};
use sgw_common::load::{Framing, Route, SIZES, Target, stamp};
use sgw_wire::{Teid, gtpu};

/// The lengths of the user's packets that make frames of 110, 594 and 1500 bytes in GTP-U over IPv4.
const USER_BYTES: [usize; SIZES] = [60, 544, 1450];
/// How many frames make up one turn of any mix.
pub const MIX: usize = 12;
/// The host that the UEs talk to, from the range for benchmarks (RFC 2544).
pub const SERVER: Ipv4Addr = Ipv4Addr::new(198, 19, 255, 1);
const DISCARD_PORT: u16 = 9;
const TTL: u8 = 64;
const MTU: usize = 1500;
const VLAN_TAG: [u8; 4] = [0x81, 0, 0, 100];
const PDCP_PDU_NUMBER: (u8, &[u8]) = (0xc0, &[0, 1]);

/// A mix of frame sizes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Frames {
    /// 110 bytes.
    Small,
    /// 110, 594 and 1500 bytes, as 7 to 4 to 1.
    Imix,
    /// 1500 bytes.
    Large,
}

impl Frames {
    /// Each frame's place in [`USER_BYTES`].
    pub fn sizes(self) -> [usize; MIX] {
        match self {
            Self::Small => [0; MIX],
            Self::Imix => [0, 1, 0, 1, 0, 0, 2, 0, 1, 0, 1, 0],
            Self::Large => [2; MIX],
        }
    }
}

/// Which frames a closed loop sends.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Pattern {
    Whole,
    /// The same, while the generator makes the helper call that a change of framing needs.
    Resizing,
    /// Small frames. One in a hundred has bytes behind its GTP message, which XDP does not relay.
    Mixed,
    /// Users' packets of [`MTU`] bytes, each in two fragments.
    Fragments,
}

/// The outer addresses of what goes to the gateway.
#[derive(Debug, Clone, Copy)]
pub struct OuterAddresses {
    pub source_mac: [u8; 6],
    pub destination_mac: [u8; 6],
    pub source: IpAddr,
    pub destination: IpAddr,
}

/// Traffic in one direction, apart from the bearers that it is on.
#[derive(Debug, Clone, Copy)]
pub struct FrameFormat {
    pub route: Route,
    pub outer: OuterAddresses,
    pub frames: Frames,
    pub pattern: Pattern,
    /// The UDP source port of a tunnel.
    pub source_port: u16,
}

impl FrameFormat {
    /// The mean length of a frame on the link that has a GTP-U tunnel, without its FCS.
    pub fn mean_frame_bytes(&self) -> f64 {
        let outer = self.route.out.size().max(self.route.back.size());
        if self.pattern == Pattern::Fragments {
            let repeated = if self.route.out == Framing::Gtp6 {
                14 + 40 + 2 * 8
            } else {
                14 + 20
            };
            return (outer + MTU + repeated) as f64 / 2.0;
        }
        let sizes = self
            .frames
            .sizes()
            .map(|size| outer + self.user_bytes(size));
        sizes.iter().sum::<usize>() as f64 / MIX as f64
    }

    /// No frame is longer than 1500 bytes, whatever its headers.
    fn user_bytes(&self, size: usize) -> usize {
        USER_BYTES[size].min(1500 - self.route.out.size())
    }

    /// A frame that is not addressed to a bearer yet.
    pub fn template(&self, size: usize) -> Result<Vec<u8>> {
        match (self.pattern, size) {
            (Pattern::Mixed, 1..) => self.frame(&self.user_packet(0, self.user_bytes(0))?, &[0; 4]),
            (Pattern::Fragments, 1..) => self.fragment(size == 1),
            _ => self.frame(&self.user_packet(size, self.user_bytes(size))?, &[]),
        }
    }

    /// One of the two fragments of a full-sized packet, with the identification 0.
    fn fragment(&self, is_first: bool) -> Result<Vec<u8>> {
        let whole = self.frame(&self.user_packet(0, MTU)?, &[])?;
        let (headers, datagram) = whole.split_at(self.route.out.size() - 16);
        let (link, ip) = headers.split_at(Ethernet2Header::LEN);
        let is_ipv6 = self.route.out == Framing::Gtp6;
        let room = (MTU - ip.len() - if is_ipv6 { Ipv6FragmentHeader::LEN } else { 0 }) & !7;
        let (start, data) = if is_first {
            (0, &datagram[..room])
        } else {
            (room, &datagram[room..])
        };
        let (offset, mut frame) = (IpFragOffset::try_new(start as u16 / 8)?, link.to_vec());
        if is_ipv6 {
            let (mut header, _) = Ipv6Header::from_slice(ip)?;
            header.next_header = IpNumber::IPV6_FRAGMENTATION_HEADER;
            header.set_payload_length(Ipv6FragmentHeader::LEN + data.len())?;
            header.write(&mut frame)?;
            Ipv6FragmentHeader::new(IpNumber::UDP, offset, is_first, 0).write(&mut frame)?;
        } else {
            let (mut header, _) = Ipv4Header::from_slice(ip)?;
            (header.dont_fragment, header.more_fragments) = (false, is_first);
            header.fragment_offset = offset;
            header.set_payload_len(data.len())?;
            header.write(&mut frame)?;
        }
        frame.extend(data);
        Ok(frame)
    }

    /// The user's packet in the outer headers. `trailer` follows a GTP message.
    fn frame(&self, user: &[u8], trailer: &[u8]) -> Result<Vec<u8>> {
        let OuterAddresses {
            source_mac,
            destination_mac,
            ..
        } = self.outer;
        let link = PacketBuilder::ethernet2(source_mac, destination_mac);
        let network = match (self.outer.source, self.outer.destination) {
            (IpAddr::V4(from), IpAddr::V4(to)) => link.ipv4(from.octets(), to.octets(), TTL),
            (IpAddr::V6(from), IpAddr::V6(to)) => link.ipv6(from.octets(), to.octets(), TTL),
            (from, to) => bail!("{from} cannot send to {to}: they are of different families"),
        };
        let mut frame = Vec::new();
        match self.route.out {
            Framing::Gre4 => {
                let keyed_ipv4 = [0x20, 0, 0x08, 0, 0, 0, 0, 0];
                network.write(&mut frame, IpNumber::GRE, &[&keyed_ipv4, user].concat())?;
            }
            Framing::Plain => {
                let header = Ethernet2Header {
                    source: source_mac,
                    destination: destination_mac,
                    ether_type: EtherType::IPV4,
                };
                frame = [&header.to_bytes(), user].concat();
            }
            out => {
                let sequence = (out.options() != 0 && out != Framing::Pdcp4).then_some(1);
                let chain = &[PDCP_PDU_NUMBER][..out.options() / 8];
                let message = gtpu::build(gtpu::kind::G_PDU, Teid(0), sequence, chain, user);
                let udp = network.udp(self.source_port, gtpu::PORT);
                udp.write(&mut frame, &[&message, trailer].concat())?;
                if matches!(out, Framing::TaggedGtp4 | Framing::TaggedSite4) {
                    frame.splice(12..12, VLAN_TAG);
                }
                if !out.has_checksum() {
                    // As is usual for GTP-U over IPv4.
                    frame[out.key_offset() - 6..][..2].fill(0);
                }
            }
        }
        Ok(frame)
    }

    /// Makes a template, or a frame of another bearer, into one of this bearer.
    pub fn address(&self, frame: &mut [u8], target: Target) {
        let put = |at: usize, word: u32| frame[at..at + 4].copy_from_slice(&word.to_ne_bytes());
        self.route.address(target, put);
    }

    fn user_packet(&self, size: usize, length: usize) -> Result<Vec<u8>> {
        // Where a gateway looks at the UE's address, it is filled in for each bearer.
        let (source, destination) = match self.route.back {
            Framing::Plain => (Ipv4Addr::UNSPECIFIED, SERVER),
            _ if self.route.out == Framing::Plain => (SERVER, Ipv4Addr::UNSPECIFIED),
            _ => (SERVER, SERVER),
        };
        let udp_length = (length - Ipv4Header::MIN_LEN) as u16;
        let (source, destination) = (source.octets(), destination.octets());
        let mut header = Ipv4Header::new(udp_length, TTL, IpNumber::UDP, source, destination)?;
        header.dont_fragment = false;
        header.header_checksum = header.calc_header_checksum();
        let mut packet = header.to_bytes().to_vec();
        let udp = [DISCARD_PORT, DISCARD_PORT, udp_length];
        packet.extend(udp.into_iter().flat_map(u16::to_be_bytes));
        packet.resize(length, 0);
        packet[stamp::MARK..][..2].copy_from_slice(&stamp::MAGIC.to_ne_bytes());
        packet[stamp::SIZE] = size as u8;
        Ok(packet)
    }
}

#[cfg(test)]
mod tests {
    use etherparse::UdpHeader;

    use super::*;

    const TARGET: Target = Target {
        key: 0xfedc_ba98,
        expected: 0x8765_43f1,
    };

    fn frame(out: Framing, back: Framing, address: &str) -> Vec<u8> {
        let address = address.parse().unwrap();
        let format = FrameFormat {
            route: Route { out, back },
            outer: OuterAddresses {
                source_mac: [2; 6],
                destination_mac: [4; 6],
                source: address,
                destination: address,
            },
            frames: Frames::Small,
            pattern: Pattern::Whole,
            source_port: gtpu::PORT,
        };
        let mut frame = format.template(0).unwrap();
        format.address(&mut frame, TARGET);
        frame
    }

    #[test]
    fn addressing_keeps_the_udp_checksum_of_ipv6_valid() {
        let frame = frame(Framing::Gtp6, Framing::Gtp6, "fd00::1");
        let (ip, rest) = Ipv6Header::from_slice(&frame[14..]).unwrap();
        let (udp, payload) = UdpHeader::from_slice(rest).unwrap();
        assert_eq!(udp.calc_checksum_ipv6(&ip, payload), Ok(udp.checksum));
        assert_eq!(payload[4..8], TARGET.key.to_ne_bytes());
    }

    #[test]
    fn a_site_frame_has_a_tag_both_options_and_a_valid_checksum() {
        let frame = frame(Framing::TaggedSite4, Framing::Site4, "10.0.0.1");
        assert_eq!(frame[12..16], VLAN_TAG);
        let (ip, rest) = Ipv4Header::from_slice(&frame[18..]).unwrap();
        let (udp, payload) = UdpHeader::from_slice(rest).unwrap();
        assert_eq!(udp.calc_checksum_ipv4(&ip, payload), Ok(udp.checksum));
        let packet = gtpu::Packet::parse(payload).unwrap();
        assert_eq!(packet.teid().0, u32::from_be(TARGET.key));
        assert_eq!(packet.sequence(), Some(1));
        assert_eq!(packet.extensions().collect::<Vec<_>>(), [PDCP_PDU_NUMBER]);
    }

    #[test]
    fn addressing_keeps_the_checksum_of_a_routed_packet_valid() {
        for (out, back) in [
            (Framing::Plain, Framing::Gtp4),
            (Framing::Gtp4, Framing::Plain),
        ] {
            let frame = frame(out, back, "10.0.0.1");
            let (ip, _) = Ipv4Header::from_slice(&frame[out.size()..]).unwrap();
            assert_eq!(ip.calc_header_checksum(), ip.header_checksum);
        }
    }
}
