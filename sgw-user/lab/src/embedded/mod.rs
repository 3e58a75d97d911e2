//! The nodes and scenarios of local breakout and of the PMIP-based S5/S8.

mod breakout;
mod device;
mod lma;
mod pcrf;
mod pmip;
mod server;

use std::{
    net::{IpAddr, SocketAddr, UdpSocket},
    time::Duration,
};

use anyhow::Result;
use etherparse::{SlicedPacket, TransportSlice};
use sgw_wire::{
    self, diameter,
    diameter::{Avp, Command},
    pmip::{Header, Lifetime},
};
use socket2::{Domain, Socket, Type};

pub use self::{
    device::{Device, Pinger, Transfer},
    lma::{Lma, LmaBehaviour},
    pcrf::Pcrf,
    server::Server,
};
use crate::{Netns, Scenario};

/// How long a node's thread blocks before it looks whether it is to stop.
const POLL: Duration = Duration::from_millis(20);
const ETHERNET_HEADER: usize = 14;

pub(super) const SCENARIOS: &[Scenario] = &[
    Scenario {
        name: "breakout",
        summary: "Local breakout: ping and TCP from a real UE across 100 handovers",
        play: breakout::play,
        describe,
    },
    Scenario {
        name: "hrpd-pmip",
        summary: "Handover from HRPD with PMIPv6, GRE, and bearers from a PCRF",
        play: pmip::hrpd,
        describe,
    },
    Scenario {
        name: "pmip-relocation",
        summary: "X2 and S1 handovers between two gateways with PMIPv6",
        play: pmip::relocation,
        describe,
    },
];

/// A socket for one IP protocol. Over IPv4 it receives the IP header too.
fn raw_socket(netns: &Netns, address: IpAddr, protocol: u8) -> Result<UdpSocket> {
    let address = SocketAddr::new(address, 0);
    let (domain, protocol) = (Domain::for_address(address), i32::from(protocol).into());
    let socket = netns.run(|| Ok(Socket::new(domain, Type::RAW, Some(protocol))?))?;
    nix::sys::socket::setsockopt(&socket, nix::sys::socket::sockopt::RcvBufForce, &(8 << 20))?;
    socket.set_read_timeout(Some(POLL))?;
    socket.bind(&address.into())?;
    Ok(socket.into())
}

/// What a [`raw_socket`] received from this address, without an IPv4 header.
fn raw_payload(from: IpAddr, received: &[u8]) -> &[u8] {
    let words = received
        .first()
        .filter(|_| from.is_ipv4())
        .map_or(0, |first| first & 0x0f);
    received.get(4 * usize::from(words)..).unwrap_or_default()
}

/// Names PMIP and Diameter messages, apart from heartbeats and watchdogs.
fn describe(packet: &SlicedPacket<'_>) -> Option<String> {
    match &packet.transport {
        Some(TransportSlice::Udp(udp)) if udp.destination_port() == sgw_wire::pmip::PORT => {
            describe_pmip(udp.payload())
        }
        Some(TransportSlice::Tcp(tcp))
            if [tcp.source_port(), tcp.destination_port()].contains(&diameter::PORT) =>
        {
            describe_diameter(tcp.payload())
        }
        Some(_) => None,
        None => {
            let payload = packet
                .ip_payload()
                .filter(|ip| ip.ip_number.0 == sgw_wire::pmip::PROTOCOL);
            describe_pmip(payload?.payload)
        }
    }
}

fn describe_pmip(bytes: &[u8]) -> Option<String> {
    let sgw_wire::pmip::Message { header, options } = sgw_wire::pmip::Message::parse(bytes).ok()?;
    let detail = match header {
        Header::Update {
            lifetime: Lifetime::ZERO,
            ..
        } => "de-registration".into(),
        Header::Update { .. } => options.handoff?.to_string(),
        Header::Acknowledgement { status, .. } if !status.is_accepted() => status.to_string(),
        Header::RevocationIndication { trigger, .. } => trigger.to_string(),
        Header::HeartbeatRequest { .. } | Header::HeartbeatResponse { .. } => return None,
        _ => return Some(header.name().into()),
    };
    Some(format!("{} ({detail})", header.name()))
}

fn describe_diameter(segment: &[u8]) -> Option<String> {
    let length = diameter::frame_length(*segment.first_chunk()?).ok()?;
    let message = diameter::Message::parse(segment.get(..length)?).ok()?;
    let name = match message.header.command {
        Command::CAPABILITIES_EXCHANGE => "Capabilities-Exchange",
        Command::CREDIT_CONTROL => "Credit-Control",
        Command::RE_AUTH => "Re-Auth",
        _ => return None,
    };
    let detail = match (
        message.number(Avp::CC_REQUEST_TYPE),
        message.group(Avp::QOS_RULE_INSTALL),
    ) {
        (_, Some(_)) => " (install QoS rule)",
        _ if message.group(Avp::QOS_RULE_REMOVE).is_some() => " (remove QoS rule)",
        (Some(kind @ 1..=3), _) if message.header.is_request => {
            [" (initial)", " (update)", " (termination)"][kind as usize - 1]
        }
        _ => "",
    };
    let role = if message.header.is_request {
        "Request"
    } else {
        "Answer"
    };
    Some(format!("{name}-{role}{detail}"))
}
