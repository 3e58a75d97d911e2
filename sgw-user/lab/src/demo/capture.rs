//! Reads a capture as the arrows of a ladder.

use std::{
    collections::{BTreeMap, HashSet},
    net::IpAddr,
};

use etherparse::{IpNumber, NetSlice, SlicedPacket, TransportSlice};
use sgw_wire::{
    Teid, gtpu,
    gtpu::{Packet, kind},
    gtpv2,
    gtpv2::{
        Arp, Cause, Ebi, Flag, IeType, Message, MessageType,
        instance::{BEARER_CONTEXTS, modify_bearer_request::TO_BE_REMOVED},
    },
};

use crate::{
    Describe, Frame,
    call_flow::{Event, Line, Stroke},
    traffic::is_uplink,
};

/// The Indication flags that decide how a procedure goes on.
const FLAGS: [(Flag, &str); 6] = [
    (Flag::HI, "Handover Indication"),
    (Flag::OI, "OI"),
    (Flag::SI, "SI"),
    (Flag::DTF, "direct tunnel"),
    (Flag::ISRAI, "ISR"),
    (Flag::PT, "PMIP"),
];

/// Every signalling message but Echo, every End Marker, and the first packet of each tunnel.
pub(super) fn events(
    frames: &[Frame],
    names: &BTreeMap<IpAddr, String>,
    describe: Describe,
) -> Vec<Event> {
    let packets = frames.iter().filter_map(|frame| {
        let packet = SlicedPacket::from_ethernet(&frame.bytes).ok()?;
        Some((frame.time, addresses(&packet)?, packet))
    });
    let packets: Vec<_> = packets.collect();
    // Only a source eNodeB sends PDCP numbers, so they give its forwarding tunnels away.
    let numbered = packets.iter().filter_map(|(_, (_, to), packet)| {
        let user = Packet::parse(udp_payload(packet, gtpu::PORT)?).ok()?;
        user.extensions().next().map(|_| (*to, user.teid()))
    });
    let forwarding: HashSet<(IpAddr, Teid)> = numbered.collect();
    let (mut seen, mut events) = (HashSet::new(), Vec::new());
    for (time, (from, to), packet) in &packets {
        let lines = if let Some(datagram) = udp_payload(packet, gtpv2::PORT) {
            signalling(datagram)
                .into_iter()
                .map(|text| (Stroke::Signalling, text))
                .collect()
        } else if let Some(user) =
            udp_payload(packet, gtpu::PORT).and_then(|bytes| Packet::parse(bytes).ok())
        {
            let is_first = seen.insert((*from, *to, user.teid(), user.kind()));
            let text = user_plane(&user, forwarding.contains(&(*to, user.teid())));
            Vec::from_iter(
                text.filter(|_| is_first)
                    .map(|text| (Stroke::UserPlane, text)),
            )
        } else if let Some((key, inner)) = gre(packet) {
            let way = is_uplink(inner).filter(|_| seen.insert((*from, *to, key, kind::G_PDU)));
            let text = way.map(|up| {
                if up {
                    "uplink in GRE"
                } else {
                    "downlink in GRE"
                }
            });
            Vec::from_iter(text.map(|text| (Stroke::UserPlane, text.into())))
        } else {
            Vec::from_iter(describe(packet).map(|text| (Stroke::Signalling, text)))
        };
        if let (Some(from), Some(to)) = (names.get(from), names.get(to)) {
            let arrow = |(stroke, text)| Line::Arrow {
                from: from.clone(),
                to: to.clone(),
                stroke,
                text,
            };
            events.extend(lines.into_iter().map(|line| (*time, arrow(line))));
        }
    }
    events
}

fn addresses(packet: &SlicedPacket<'_>) -> Option<(IpAddr, IpAddr)> {
    match packet.net.as_ref()? {
        NetSlice::Ipv4(ip) => Some((
            ip.header().source().into(),
            ip.header().destination().into(),
        )),
        NetSlice::Ipv6(ip) => Some((
            ip.header().source().into(),
            ip.header().destination().into(),
        )),
        NetSlice::Arp(_) => None,
    }
}

fn udp_payload<'a>(packet: &SlicedPacket<'a>, port: u16) -> Option<&'a [u8]> {
    match packet.transport.as_ref()? {
        TransportSlice::Udp(udp) if udp.destination_port() == port => Some(udp.payload()),
        _ => None,
    }
}

/// The key and the payload of GRE that has a key and no other option (RFC 2890).
fn gre<'a>(packet: &'a SlicedPacket<'_>) -> Option<(Teid, &'a [u8])> {
    let payload = packet
        .ip_payload()
        .filter(|payload| payload.ip_number == IpNumber::GRE)?;
    let (&[flags, _, _, _, key @ ..], inner) = payload.payload.split_first_chunk::<8>()?;
    (flags == 0x20).then_some((Teid(u32::from_be_bytes(key)), inner))
}

fn user_plane(packet: &Packet<'_>, forwarded: bool) -> Option<String> {
    let text = match packet.kind() {
        kind::G_PDU if forwarded => "forwarded downlink",
        kind::G_PDU if is_uplink(packet.payload())? => "uplink",
        kind::G_PDU => "downlink",
        kind::END_MARKER => "End Marker",
        kind::ERROR_INDICATION => "Error Indication",
        _ => return None,
    };
    Some(text.into())
}

/// A line for a message, and one for what is piggybacked on it.
fn signalling(datagram: &[u8]) -> Vec<String> {
    let Ok(message) = Message::parse(datagram) else {
        return vec!["a malformed GTPv2-C message".into()];
    };
    if message.header.kind <= MessageType::ECHO_RESPONSE {
        return Vec::new();
    }
    let (name, details) = (message.header.kind, details(&message).join("; "));
    let line = if details.is_empty() {
        name.to_string()
    } else {
        format!("{name} ({details})")
    };
    let piggybacked = message.piggybacked().into_iter().flat_map(signalling);
    [line]
        .into_iter()
        .chain(piggybacked.map(|line| format!("+ {line}")))
        .collect()
}

fn details(message: &Message<'_>) -> Vec<String> {
    let mut details = Vec::new();
    let cause = message
        .get(0)
        .filter(|&cause| cause != Cause::REQUEST_ACCEPTED);
    details.extend(cause.map(|cause: Cause| format!("cause {}", cause.0)));
    // The name of the second is as long as a line may be.
    let kind = message.header.kind;
    if kind.is_response() || kind == MessageType::CREATE_INDIRECT_DATA_FORWARDING_TUNNEL_REQUEST {
        return details;
    }
    let in_contexts = |instance| {
        message
            .bearers(instance)
            .filter_map(|context| context.get(0))
    };
    let bare = message
        .iter()
        .filter(|ie| ie.kind == IeType::EBI)
        .filter_map(|ie| ie.decode());
    let bearers = list(in_contexts(BEARER_CONTEXTS))
        .or_else(|| list(bare.filter(|_| in_contexts(BEARER_CONTEXTS).next().is_none())));
    details.extend(bearers.map(|list| format!("EBI {list}")));
    details.extend(list(in_contexts(TO_BE_REMOVED)).map(|list| format!("to be removed: {list}")));
    details.extend(
        message
            .get(0)
            .map(|arp: Arp| format!("ARP {}", arp.priority())),
    );
    let set = FLAGS
        .iter()
        .filter(|(flag, _)| message.indication().has(*flag));
    details.extend(set.map(|(_, name)| name.to_string()));
    details
}

/// EBI 0 stands for a bearer that has no name yet.
fn list(ebis: impl Iterator<Item = Ebi>) -> Option<String> {
    let named: Vec<_> = ebis
        .filter(|ebi| ebi.0 != 0)
        .map(|ebi| ebi.to_string())
        .collect();
    (!named.is_empty()).then(|| named.join(", "))
}
