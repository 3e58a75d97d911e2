//! A user's IP packet, where the gateway has to look inside: local breakout and GRE.

use std::net::IpAddr;

use etherparse::{IpNumber, IpSlice, Ipv6ExtensionSlice};
use sgw_common::{Address, DropReason, Flow, fold};
use sgw_tunnel::Selector;

const ROUTER_SOLICITATION: u8 = 133;
/// A longer TCP packet with an unfinished checksum is taken to be a TSO packet.
const LONGEST_SEGMENT: usize = 1500;
/// The length that a TSO packet is cut to. Its sender's MSS is unknown, and every link takes this.
const SAFE_LENGTH: usize = 1280;

pub struct Inner<'a> {
    /// The IP packet, without any padding behind it.
    pub bytes: &'a [u8],
    pub source: IpAddr,
    pub destination: IpAddr,
    protocol: IpNumber,
    tos: u8,
    hop_limit: u8,
    is_fragment: bool,
    /// A fragment that does not start with the transport header.
    is_later_fragment: bool,
    /// Where the transport header starts.
    next: usize,
}

impl<'a> Inner<'a> {
    pub fn parse(bytes: &'a [u8]) -> Result<Self, DropReason> {
        let ip = IpSlice::from_slice(bytes).or(Err(DropReason::NotIp))?;
        let payload = ip.payload();
        let (length, tos, hop_limit) = match &ip {
            IpSlice::Ipv4(v4) if sum(v4.header().slice()) != 0xffff => {
                return Err(DropReason::NotIp);
            }
            IpSlice::Ipv4(v4) => (v4.header().total_len().into(), bytes[1], v4.header().ttl()),
            IpSlice::Ipv6(v6) => {
                let header = v6.header();
                let length = 40 + usize::from(header.payload_length());
                (length, header.traffic_class(), header.hop_limit())
            }
        };
        Ok(Self {
            bytes: bytes.get(..length).ok_or(DropReason::NotIp)?,
            source: ip.source_addr(),
            destination: ip.destination_addr(),
            protocol: payload.ip_number,
            tos,
            hop_limit,
            is_fragment: payload.fragmented,
            is_later_fragment: payload.fragmented && is_later_fragment(&ip),
            next: length
                .checked_sub(payload.payload.len())
                .ok_or(DropReason::NotIp)?,
        })
    }

    pub fn is_router_solicitation(&self) -> bool {
        self.protocol == IpNumber::IPV6_ICMP
            && self.hop_limit == 255
            && self.bytes.get(self.next) == Some(&ROUTER_SOLICITATION)
    }

    pub fn sender(&self) -> Selector {
        match self.source {
            IpAddr::V4(v4) => Selector::Ipv4(v4),
            IpAddr::V6(v6) => Selector::Ipv6(v6),
        }
    }

    pub fn flow(&self) -> Flow {
        let has_ports = [IpNumber::TCP, IpNumber::UDP, IpNumber::SCTP].contains(&self.protocol);
        let ports = self.bytes[self.next..]
            .first_chunk()
            .filter(|_| has_ports && !self.is_later_fragment);
        let [a, b, c, d] = ports.copied().unwrap_or_default();
        Flow {
            source: self.source.into(),
            source_port: u16::from_be_bytes([a, b]),
            destination_port: u16::from_be_bytes([c, d]),
            protocol: self.protocol.0,
            tos: self.tos,
        }
    }

    /// Does what a local sender left to hardware: finishes the checksum, and cuts TCP into
    /// segments. Gives `each` the packets that result.
    pub fn finish(&self, mut each: impl FnMut(&[u8])) {
        let addresses = Address::from(self.source).sum() + Address::from(self.destination).sum();
        let (protocol, transport) = (self.protocol.0, &self.bytes[self.next..]);
        let field = checksum_offset(protocol).and_then(|at| transport.get(at..at + 2));
        let unfinished = fold(pseudo_header(addresses, protocol, transport.len())).to_ne_bytes();
        if self.is_fragment || field != Some(&unfinished) {
            return each(self.bytes);
        }
        for mut packet in self.segments().unwrap_or_else(|| vec![self.bytes.to_vec()]) {
            set_checksum(&mut packet[self.next..], addresses, protocol);
            each(&packet);
        }
    }

    fn segments(&self) -> Option<Vec<Vec<u8>>> {
        const FIN_AND_PSH: u8 = 0x09;
        const CWR: u8 = 0x80;
        if self.protocol != IpNumber::TCP || self.bytes.len() <= LONGEST_SEGMENT {
            return None;
        }
        let tcp = self.next;
        let (headers, data) = self
            .bytes
            .split_at_checked(tcp + 4 * usize::from(self.bytes[tcp + 12] >> 4).max(5))?;
        let size = SAFE_LENGTH
            .checked_sub(headers.len())
            .filter(|size| *size > 0)?;
        let first_sequence = u32::from_be_bytes(*headers[tcp + 4..].first_chunk()?);
        let last = data.len().div_ceil(size).checked_sub(1)?;
        let segments = data.chunks(size).enumerate().map(|(i, data)| {
            let mut packet = [headers, data].concat();
            let sequence = first_sequence.wrapping_add((i * size) as u32);
            packet[tcp + 4..tcp + 8].copy_from_slice(&sequence.to_be_bytes());
            packet[tcp + 13] &=
                !(if i == last { 0 } else { FIN_AND_PSH } | if i == 0 { 0 } else { CWR });
            set_length(&mut packet, i as u16);
            packet
        });
        Some(segments.collect())
    }
}

fn is_later_fragment(ip: &IpSlice<'_>) -> bool {
    match ip {
        IpSlice::Ipv4(v4) => v4.header().fragments_offset().value() != 0,
        IpSlice::Ipv6(v6) => v6.extensions().clone().into_iter().any(|header| {
            matches!(header, Ipv6ExtensionSlice::Fragment(it) if it.fragment_offset().value() != 0)
        }),
    }
}

/// Sets the length, and for IPv4 the id and checksum, of the segment with this number.
fn set_length(packet: &mut [u8], number: u16) {
    let length = packet.len() as u16;
    if packet[0] >> 4 == 6 {
        return packet[4..6].copy_from_slice(&(length - 40).to_be_bytes());
    }
    let id = u16::from_be_bytes([packet[4], packet[5]]).wrapping_add(number);
    packet[2..4].copy_from_slice(&length.to_be_bytes());
    packet[4..6].copy_from_slice(&id.to_be_bytes());
    packet[10..12].fill(0);
    let checksum = !sum(&packet[..4 * usize::from(packet[0] & 15)]);
    packet[10..12].copy_from_slice(&checksum.to_ne_bytes());
}

/// Writes the checksum of a TCP or UDP packet. `addresses` is their share of it.
pub fn set_checksum(transport: &mut [u8], addresses: u64, protocol: u8) {
    let Some(at) = checksum_offset(protocol) else {
        return;
    };
    transport[at..at + 2].fill(0);
    let total =
        fold(pseudo_header(addresses, protocol, transport.len()) + u64::from(sum(transport)));
    // In UDP zero means "none", and `0xffff` is its equal.
    let checksum = if total == 0xffff && at == 6 {
        total
    } else {
        !total
    };
    transport[at..at + 2].copy_from_slice(&checksum.to_ne_bytes());
}

pub fn ether_type(packet: &[u8]) -> [u8; 2] {
    let is_v6 = packet.first().is_some_and(|first| first >> 4 == 6);
    if is_v6 { [0x86, 0xdd] } else { [0x08, 0x00] }
}

fn checksum_offset(protocol: u8) -> Option<usize> {
    match IpNumber(protocol) {
        IpNumber::TCP => Some(16),
        IpNumber::UDP => Some(6),
        _ => None,
    }
}

fn pseudo_header(addresses: u64, protocol: u8, length: usize) -> u64 {
    addresses + u64::from(u16::from(protocol).to_be()) + u64::from((length as u16).to_be())
}

fn sum(bytes: &[u8]) -> u16 {
    !etherparse::checksum::Sum16BitWords::new()
        .add_slice(bytes)
        .ones_complement()
}
