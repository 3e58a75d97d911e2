//! The Traffic Flow Template (TS 24.008 10.5.6.12), from its third octet on.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use bytes::BufMut;
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::{Direction, PacketFilter};

const CREATE: u8 = 1;

const REMOTE_IPV4: u8 = 0x10;
const LOCAL_IPV4: u8 = 0x11;
const REMOTE_IPV6: u8 = 0x20;
const REMOTE_IPV6_PREFIX: u8 = 0x21;
const LOCAL_IPV6_PREFIX: u8 = 0x23;
const PROTOCOL: u8 = 0x30;
const LOCAL_PORT: u8 = 0x40;
const LOCAL_PORTS: u8 = 0x41;
const REMOTE_PORT: u8 = 0x50;
const REMOTE_PORTS: u8 = 0x51;
const TYPE_OF_SERVICE: u8 = 0x70;

/// The count of filters has four bits.
pub const MAX_FILTERS: usize = 15;
/// What the UE's signalling can carry.
pub const MAX_OCTETS: usize = 255;

/// One filter of a TFT. Its identifier is its place in the list.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    /// The filter with the lowest is tried first. Each filter of a PDN connection has its own.
    pub precedence: u8,
    /// The packets that match.
    pub filter: PacketFilter,
}

/// "Create new TFT", which also replaces one that the bearer has (TS 24.301 6.4.3.4).
pub fn encode(entries: &[Entry]) -> Vec<u8> {
    let entries = &entries[..entries.len().min(MAX_FILTERS)];
    let mut out = vec![CREATE << 5 | entries.len() as u8];
    for (id, entry) in (1..).zip(entries) {
        let components = encode_components(&entry.filter);
        let direction = entry.filter.direction as u8;
        out.put_slice(&[
            direction << 4 | id,
            entry.precedence,
            components.len() as u8,
        ]);
        out.put_slice(&components);
    }
    out
}

fn encode_components(filter: &PacketFilter) -> Vec<u8> {
    let mut out = Vec::new();
    match filter.remote {
        Some(IpNet::V4(v4)) => {
            out.put_u8(REMOTE_IPV4);
            out.put_slice(&v4.addr().octets());
            out.put_slice(&v4.netmask().octets());
        }
        // Every release knows this form, unlike the one with a prefix length.
        Some(IpNet::V6(v6)) => {
            out.put_u8(REMOTE_IPV6);
            out.put_slice(&v6.addr().octets());
            out.put_slice(&v6.netmask().octets());
        }
        None => {}
    }
    filter
        .protocol
        .inspect(|&protocol| out.put_slice(&[PROTOCOL, protocol]));
    let sides = [
        (filter.local_ports, LOCAL_PORT, LOCAL_PORTS),
        (filter.remote_ports, REMOTE_PORT, REMOTE_PORTS),
    ];
    for (ports, single, range) in sides {
        let Some((first, last)) = ports else { continue };
        out.put_u8(if first == last { single } else { range });
        out.put_u16(first);
        if first != last {
            out.put_u16(last);
        }
    }
    filter
        .tos
        .inspect(|&(value, mask)| out.put_slice(&[TYPE_OF_SERVICE, value, mask]));
    out
}

/// The filters of a "Create new TFT"; `None` for anything else. A filter with a component that
/// [`PacketFilter`] lacks is left out, since without it the filter would match too much.
pub fn parse(value: &[u8]) -> Option<Vec<Entry>> {
    let (&first, mut rest) = value
        .split_first()
        .filter(|(first, _)| *first >> 5 == CREATE)?;
    let mut entries = Vec::new();
    for _ in 0..first & 0x0f {
        let [id, precedence, length] = take(&mut rest)?;
        let components = rest.split_off(..usize::from(length))?;
        // Before Release 7 filters had no direction, and served the downlink.
        let direction = Direction::from_number((id >> 4 & 3).into()).unwrap_or(Direction::Downlink);
        let filter = parse_components(direction, components);
        entries.extend(filter.map(|filter| Entry { precedence, filter }));
    }
    Some(entries)
}

fn parse_components(direction: Direction, mut bytes: &[u8]) -> Option<PacketFilter> {
    let mut filter = PacketFilter {
        direction,
        ..PacketFilter::default()
    };
    let bytes = &mut bytes;
    let v4 = |bytes: &mut &[u8]| take::<4>(bytes).map(|octets| IpAddr::V4(Ipv4Addr::from(octets)));
    let v6 = |bytes: &mut &[u8]| take::<16>(bytes).map(|octets| IpAddr::V6(Ipv6Addr::from(octets)));
    let port = |bytes: &mut &[u8]| take(bytes).map(u16::from_be_bytes);
    while let Some([kind]) = take(bytes) {
        match kind {
            REMOTE_IPV4 => filter.remote = Some(IpNet::with_netmask(v4(bytes)?, v4(bytes)?).ok()?),
            REMOTE_IPV6 => filter.remote = Some(IpNet::with_netmask(v6(bytes)?, v6(bytes)?).ok()?),
            REMOTE_IPV6_PREFIX => {
                filter.remote = Some(IpNet::new(v6(bytes)?, take::<1>(bytes)?[0]).ok()?)
            }
            // The PDN connection already tells which UE.
            LOCAL_IPV4 => _ = take::<8>(bytes)?,
            LOCAL_IPV6_PREFIX => _ = take::<17>(bytes)?,
            PROTOCOL => filter.protocol = Some(take::<1>(bytes)?[0]),
            LOCAL_PORT => filter.local_ports = Some(port(bytes).map(|port| (port, port))?),
            LOCAL_PORTS => filter.local_ports = Some((port(bytes)?, port(bytes)?)),
            REMOTE_PORT => filter.remote_ports = Some(port(bytes).map(|port| (port, port))?),
            REMOTE_PORTS => filter.remote_ports = Some((port(bytes)?, port(bytes)?)),
            TYPE_OF_SERVICE => filter.tos = Some(take::<2>(bytes)?.into()),
            _ => return None,
        }
    }
    filter.remote = filter.remote.map(|network| network.trunc());
    Some(filter)
}

fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    bytes.split_off(..N)?.try_into().ok()
}
