//! UDP datagrams as IP packets and Ethernet frames, in both directions.

use std::net::{IpAddr, SocketAddr};

use anyhow::{Context, Result, bail, ensure};

const IPV4: u16 = 0x0800;
const IPV6: u16 = 0x86dd;
const UDP: u8 = 17;
const FRAGMENT: u8 = 44;
const DESTINATION_OPTIONS: u8 = 60;

/// A VLAN tag.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Tag {
    /// 802.1Q.
    Customer(u16),
    /// 802.1ad.
    Service(u16),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Checksum {
    Valid,
    Absent,
    Wrong,
}

/// A UDP datagram, with every header field that a test varies or looks at.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Datagram {
    pub source_mac: [u8; 6],
    pub destination_mac: [u8; 6],
    /// Outermost first.
    pub tags: Vec<Tag>,
    pub source: SocketAddr,
    pub destination: SocketAddr,
    /// DSCP and ECN.
    pub tos: u8,
    /// Bytes of no-operation IPv4 options or IPv6 destination options, a multiple of 8.
    pub options: usize,
    pub checksum: Checksum,
    pub payload: Vec<u8>,
    /// Bytes in the frame after the IP packet.
    pub padding: usize,
    /// The longest IP packet. A longer datagram travels in fragments.
    pub mtu: usize,
    /// [`super::Peer::send`] sends the last fragment before the others.
    pub last_first: bool,
}

/// A numbered IPv4 packet of a UE, `size` bytes long or, at least, 32.
pub fn user_packet(number: u32, size: usize) -> Vec<u8> {
    let mut payload = number.to_be_bytes().to_vec();
    payload.extend((32..size).map(|at| (at * 7) as u8 ^ number as u8));
    let (ue, server) = (([10, 45, 0, 2], 9).into(), ([192, 0, 2, 1], 9).into());
    Datagram::new(ue, server, payload).packets(0).remove(0)
}

impl Datagram {
    pub fn new(source: SocketAddr, destination: SocketAddr, payload: Vec<u8>) -> Self {
        Self {
            source_mac: [0; 6],
            destination_mac: [0; 6],
            tags: Vec::new(),
            source,
            destination,
            tos: 0,
            options: 0,
            checksum: Checksum::Valid,
            payload,
            padding: 0,
            mtu: usize::MAX,
            last_first: false,
        }
    }

    /// Makes it travel in two fragments or more, the last of them first, which only the slow path
    /// can relay.
    pub fn fragmented(mut self) -> Self {
        self.mtu = self.header_size() + 8 + self.payload.len() / 2;
        self.last_first = true;
        self
    }

    /// `id` tells its fragments from those of other datagrams.
    pub fn frames(&self, id: u16) -> Vec<Vec<u8>> {
        let mut link = [self.destination_mac, self.source_mac].concat();
        for tag in &self.tags {
            let fields = match *tag {
                Tag::Customer(id) => [0x8100, id],
                Tag::Service(id) => [0x88a8, id],
            };
            link.extend(fields.into_iter().flat_map(u16::to_be_bytes));
        }
        link.extend(if self.source.is_ipv4() { IPV4 } else { IPV6 }.to_be_bytes());
        let frame = |packet| [link.clone(), packet, vec![0xa5; self.padding]].concat();
        self.packets(id).into_iter().map(frame).collect()
    }

    pub fn packets(&self, id: u16) -> Vec<Vec<u8>> {
        let udp = self.udp();
        if self.header_size() + udp.len() <= self.mtu {
            return vec![self.packet(&udp, None)];
        }
        let fragment_header = if self.source.is_ipv4() { 0 } else { 8 };
        let size = ((self.mtu - self.header_size() - fragment_header) & !7).max(8);
        let fragment = |(index, part): (usize, &[u8])| {
            let (offset, more) = (index * size, (index + 1) * size < udp.len());
            self.packet(
                part,
                Some(Place {
                    id: id.into(),
                    offset,
                    more,
                }),
            )
        };
        udp.chunks(size).enumerate().map(fragment).collect()
    }

    fn header_size(&self) -> usize {
        self.options + if self.source.is_ipv4() { 20 } else { 40 }
    }

    fn udp(&self) -> Vec<u8> {
        let length = 8 + self.payload.len() as u16;
        let header = [self.source.port(), self.destination.port(), length, 0];
        let mut udp = [header.map(u16::to_be_bytes).as_flattened(), &self.payload].concat();
        let valid = match !udp_sum(self.source.ip(), self.destination.ip(), &udp) {
            0 => 0xffff,
            sum => sum,
        };
        let field = match self.checksum {
            Checksum::Valid => valid,
            Checksum::Absent => 0,
            Checksum::Wrong => valid % 0xfff0 + 1,
        };
        udp[6..8].copy_from_slice(&field.to_be_bytes());
        udp
    }

    fn packet(&self, body: &[u8], place: Option<Place>) -> Vec<u8> {
        let addresses = [octets(self.source.ip()), octets(self.destination.ip())].concat();
        let header = match self.source {
            SocketAddr::V4(_) => self.ipv4_header(&addresses, body.len(), place),
            SocketAddr::V6(_) => self.ipv6_header(&addresses, body.len(), place),
        };
        [&header, body].concat()
    }

    fn ipv4_header(&self, addresses: &[u8], body: usize, place: Option<Place>) -> Vec<u8> {
        let Place { id, offset, more } = place.unwrap_or_default();
        let mut header = vec![0x40 | (self.header_size() / 4) as u8, self.tos];
        let fields = [
            self.header_size() + body,
            id as usize,
            (offset / 8) | usize::from(more) << 13,
        ];
        header.extend(
            fields
                .iter()
                .flat_map(|&field| (field as u16).to_be_bytes()),
        );
        header.extend([64, UDP, 0, 0]);
        header.extend(addresses);
        header.resize(self.header_size(), 1);
        let checksum = !sum(&header);
        header[10..12].copy_from_slice(&checksum.to_be_bytes());
        header
    }

    fn ipv6_header(&self, addresses: &[u8], body: usize, place: Option<Place>) -> Vec<u8> {
        let (mut next, mut extensions) = (UDP, Vec::new());
        if let Some(Place { id, offset, more }) = place {
            extensions.extend([next, 0]);
            extensions.extend((offset as u16 | u16::from(more)).to_be_bytes());
            extensions.extend(id.to_be_bytes());
            next = FRAGMENT;
        }
        if self.options > 0 {
            // One option of an experimental type that receivers skip (RFC 4727).
            let mut options = vec![
                next,
                (self.options / 8 - 1) as u8,
                0x1e,
                self.options as u8 - 4,
            ];
            options.resize(self.options, 0);
            extensions.splice(..0, options);
            next = DESTINATION_OPTIONS;
        }
        let first = (6 << 28 | u32::from(self.tos) << 20).to_be_bytes();
        let length = ((extensions.len() + body) as u16).to_be_bytes();
        [&first[..], &length, &[next, 64], addresses, &extensions].concat()
    }
}

/// Where a fragment belongs.
#[derive(Debug, Clone, Copy, Default)]
struct Place {
    id: u32,
    offset: usize,
    more: bool,
}

/// Turns frames back into datagrams. The fragments of one must arrive in order.
#[derive(Debug, Default)]
pub(super) struct Reassembly(Vec<(Place, Datagram)>);

impl Reassembly {
    /// The datagram that this frame completes. Other protocols are skipped; bad headers are errors,
    /// and so is a fragment that comes before the first of its datagram.
    pub(super) fn push(&mut self, frame: &[u8]) -> Result<Option<Datagram>> {
        let Some((part, place)) = parse_frame(frame)? else {
            return Ok(None);
        };
        let (id, source) = (place.id, part.source);
        if place.offset == 0 && !place.more {
            return parse_udp(part).map(Some);
        }
        self.0.push((place, part));
        let position = |parts: &[(Place, Datagram)], offset| {
            let wanted = (id, source, offset);
            (parts.iter())
                .rposition(|(place, part)| (place.id, part.source, place.offset) == wanted)
        };
        let first = position(&self.0, 0).context("a fragment is out of place")?;
        let (mut place, mut so_far) = self.0.remove(first);
        while let Some(next) = position(&self.0, so_far.payload.len()) {
            let (next, mut part) = self.0.remove(next);
            so_far.payload.append(&mut part.payload);
            place.more = next.more;
        }
        if place.more {
            self.0.push((place, so_far));
            return Ok(None);
        }
        parse_udp(so_far).map(Some)
    }
}

/// Leaves the UDP header in the payload.
fn parse_frame(frame: &[u8]) -> Result<Option<(Datagram, Place)>> {
    let (mut at, mut tags) = (12, Vec::new());
    let parsed = loop {
        let rest = &frame[at + 2..];
        match word(frame, at) {
            0x8100 => tags.push(Tag::Customer(word(rest, 0) & 0xfff)),
            0x88a8 => tags.push(Tag::Service(word(rest, 0) & 0xfff)),
            IPV4 => break parse_ipv4(rest)?,
            IPV6 => break parse_ipv6(rest)?,
            _ => break None,
        }
        at += 4;
    };
    let Some((mut part, place)) = parsed else {
        return Ok(None);
    };
    part.destination_mac = frame[..6].try_into()?;
    part.source_mac = frame[6..12].try_into()?;
    part.tags = tags;
    Ok(Some((part, place)))
}

fn parse_ipv4(packet: &[u8]) -> Result<Option<(Datagram, Place)>> {
    let size = 4 * usize::from(packet[0] & 15);
    ensure!(sum(&packet[..size]) == 0xffff, "wrong IPv4 header checksum");
    ensure!(packet[8] > 0, "a TTL of 0");
    let address = |at: usize| <[u8; 4]>::try_from(&packet[at..at + 4]).map(IpAddr::from);
    let mut part = cut(
        packet,
        [address(12)?, address(16)?],
        size,
        word(packet, 2).into(),
    )?;
    (part.tos, part.options) = (packet[1], size - 20);
    let place = Place {
        id: word(packet, 4).into(),
        offset: 8 * usize::from(word(packet, 6) & 0x1fff),
        more: packet[6] & 0x20 != 0,
    };
    Ok((packet[9] == UDP).then_some((part, place)))
}

fn parse_ipv6(packet: &[u8]) -> Result<Option<(Datagram, Place)>> {
    let (mut next, mut size, mut place) = (packet[6], 40, Place::default());
    if next == FRAGMENT {
        place = Place {
            id: u32::from_be_bytes(packet[44..48].try_into()?),
            offset: (word(packet, 42) & !7).into(),
            more: packet[43] & 1 != 0,
        };
        (next, size) = (packet[40], 48);
    }
    ensure!(packet[7] > 0, "a hop limit of 0");
    let address = |at: usize| <[u8; 16]>::try_from(&packet[at..at + 16]).map(IpAddr::from);
    let length = 40 + usize::from(word(packet, 4));
    let mut part = cut(packet, [address(8)?, address(24)?], size, length)?;
    part.tos = (word(packet, 0) >> 4) as u8;
    Ok((next == UDP).then_some((part, place)))
}

fn cut(packet: &[u8], [from, to]: [IpAddr; 2], header: usize, length: usize) -> Result<Datagram> {
    let Some(body) = packet.get(header..length) else {
        bail!("an IP packet of {} bytes claims {length}", packet.len());
    };
    let mut part = Datagram::new((from, 0).into(), (to, 0).into(), body.to_vec());
    (part.padding, part.mtu) = (packet.len() - length, length);
    Ok(part)
}

fn parse_udp(mut whole: Datagram) -> Result<Datagram> {
    let udp = &whole.payload;
    let (claimed, length) = (usize::from(word(udp, 4)), udp.len());
    ensure!(
        claimed == length,
        "a UDP datagram of {length} bytes claims {claimed}"
    );
    whole.checksum = match udp_sum(whole.source.ip(), whole.destination.ip(), udp) {
        _ if word(udp, 6) == 0 => Checksum::Absent,
        0xffff => Checksum::Valid,
        _ => Checksum::Wrong,
    };
    whole.source.set_port(word(udp, 0));
    whole.destination.set_port(word(udp, 2));
    whole.payload.drain(..8);
    Ok(whole)
}

fn word(bytes: &[u8], at: usize) -> u16 {
    u16::from_be_bytes([bytes[at], bytes.get(at + 1).copied().unwrap_or(0)])
}

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(v4) => v4.octets().into(),
        IpAddr::V6(v6) => v6.octets().into(),
    }
}

/// The one's complement sum of RFC 1071.
fn sum(bytes: &[u8]) -> u16 {
    (0..bytes.len()).step_by(2).fold(0, |total: u16, at| {
        let (total, carry) = total.overflowing_add(word(bytes, at));
        total + u16::from(carry)
    })
}

fn udp_sum(source: IpAddr, destination: IpAddr, udp: &[u8]) -> u16 {
    let (addresses, length) = ([source, destination].map(octets), udp.len() as u16);
    sum(&[
        &addresses.concat()[..],
        &[0, UDP],
        &length.to_be_bytes(),
        udp,
    ]
    .concat())
}
