//! The slow path: GTP-U, GRE and plain IP of any shape, while tunnels switch, buffer and go.
//!
//! Nothing may panic, what leaves must be well formed, no user packet may vanish uncounted, and the
//! buffers must stay within their limits and end up empty.
#![no_main]

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use arbitrary::Arbitrary;
use etherparse::{IpHeaders, IpNumber, IpSlice, PacketBuilder};
use sgw_datapath::{
    Breakout, BufferLimits, Settings,
    fuzz::{Harness, Output, Protocol, Sent},
};
use sgw_tunnel::{Action, Addresses, Change, Classifier, Endpoint, Filter, Selector, Side, Tunnel};
use sgw_wire::{
    Teid,
    gtpu::{self, Packet, kind},
};

const TUNNELS: u8 = 8;
const BUFFERS: BufferLimits = BufferLimits {
    packets_per_ue: 4,
    total_bytes: 4096,
    time: Duration::from_secs(30),
};
/// The one PDN connection that has a classifier, with its addresses and its downlink GRE key.
const PDN: u32 = 1;
const UE_V4: Ipv4Addr = Ipv4Addr::new(10, 45, 0, 2);
const UE_V6: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 0x45, 0, 0, 0, 0, 2);
const GRE_KEY: u32 = 1;
/// No UDP socket delivers more.
const MAX_DATAGRAM: usize = 65_507;

/// Hosts 0 and 1 are the gateway's S1-U and S5-U addresses, 2 and 3 its peers. Bit 2 picks IPv6.
#[derive(Debug, Clone, Copy, Arbitrary)]
struct Host(u8);

impl Host {
    fn address(self) -> IpAddr {
        let number = (self.0 & 3) + 1;
        match self.0 & 4 {
            0 => Ipv4Addr::new(192, 0, 2, number).into(),
            _ => Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, number.into()).into(),
        }
    }

    /// This host as a sender, and the gateway's address that it sends to.
    fn path(self) -> (SocketAddr, IpAddr) {
        let port = gtpu::PORT + u16::from(self.0 >> 4 & 1);
        let own = Self(self.0 & 4 | self.0 >> 3 & 1);
        ((self.address(), port).into(), own.address())
    }
}

#[derive(Debug, Clone, Copy, Arbitrary)]
struct Id(u8);

impl Id {
    fn teid(self) -> Teid {
        Teid((self.0 % TUNNELS + 1).into())
    }
}

#[derive(Debug, Arbitrary)]
enum Step<'a> {
    Forward(Id, Host, Id),
    Buffer(Id, bool),
    Discard(Id),
    Decapsulate(Id, bool),
    Gre(Id, Host),
    Remove(Id),
    DropBuffer(Id),
    KeepBuffer(Id, u64),
    LimitBuffer(Id, u16),
    Resolved(Host, bool),
    Expire(u8),
    /// Any bytes for a GTP-U socket.
    Datagram(Host, u8, &'a [u8]),
    /// A G-PDU with a sound header.
    GPdu(Host, Id, UserPacket<'a>),
    /// Any flags, type and rest, with a known TEID and the right length.
    Gtp(Host, Id, [u8; 2], &'a [u8]),
    /// Any bytes for a GRE socket.
    RawGre(Host, &'a [u8]),
    /// GRE with the known key. The flags may add a checksum and a sequence number.
    KeyedGre(Host, u8, UserPacket<'a>),
    /// Downlink of local breakout.
    Plain(Id, UserPacket<'a>),
}

#[derive(Debug, Arbitrary)]
enum UserPacket<'a> {
    Raw(&'a [u8]),
    /// A sound IP header from or to the UE, before any bytes.
    Ip {
        v6: bool,
        peer: Option<Host>,
        protocol: u8,
        /// Leaves the TCP or UDP checksum unfinished, as a local sender does.
        offloaded: bool,
        /// Zeroes to append. They can make TCP so long that it has to be segmented.
        padding: Option<u16>,
        rest: &'a [u8],
    },
}

impl UserPacket<'_> {
    fn bytes(&self) -> Vec<u8> {
        let (v6, peer, protocol, offloaded, padding, rest) = match *self {
            Self::Raw(bytes) => return bytes.to_vec(),
            Self::Ip {
                v6,
                peer,
                protocol,
                offloaded,
                padding,
                rest,
            } => (v6, peer, protocol, offloaded, padding, rest),
        };
        let mut payload = rest.to_vec();
        let length = rest.len() + usize::from(padding.unwrap_or(0));
        payload.resize(length.min(MAX_DATAGRAM - 100), 0);
        let peer = Host(peer.map_or(2, |peer| peer.0 & 3) | u8::from(v6) << 2).address();
        let (builder, addresses) = match peer {
            IpAddr::V4(peer) => (
                PacketBuilder::ipv4(UE_V4.octets(), peer.octets(), 255),
                [UE_V4.octets(), peer.octets()].concat(),
            ),
            IpAddr::V6(peer) => (
                PacketBuilder::ipv6(UE_V6.octets(), peer.octets(), 255),
                [UE_V6.octets(), peer.octets()].concat(),
            ),
        };
        let sum = !etherparse::checksum::Sum16BitWords::new()
            .add_slice(&addresses)
            .add_2bytes([0, protocol])
            .add_2bytes((payload.len() as u16).to_be_bytes())
            .ones_complement();
        let at = if IpNumber(protocol) == IpNumber::TCP {
            16
        } else {
            6
        };
        if let Some(field) = payload.get_mut(at..at + 2).filter(|_| offloaded) {
            field.copy_from_slice(&sum.to_ne_bytes());
        }
        ip_packet(builder, protocol, &payload)
    }
}

fn ip_packet(
    builder: etherparse::PacketBuilderStep<IpHeaders>,
    protocol: u8,
    payload: &[u8],
) -> Vec<u8> {
    let mut packet = Vec::new();
    // The builder cannot take the number of an extension header, so the number is put in later.
    let written = builder.write(&mut packet, IpNumber::UDP, payload);
    written.expect("the payload fits a packet");
    if packet[0] >> 4 == 6 {
        packet[6] = protocol;
    } else {
        (packet[9], packet[10], packet[11]) = (protocol, 0, 0);
        let sum = etherparse::checksum::Sum16BitWords::new().add_slice(&packet[..20]);
        packet[10..12].copy_from_slice(&sum.ones_complement().to_ne_bytes());
    }
    packet
}

libfuzzer_sys::fuzz_target!(|input: (u8, Vec<Step<'_>>)| {
    let mut slow = start(input.0);
    // Packets that wait for a next hop have a limit of their own.
    let are_all_resolved = !input
        .1
        .iter()
        .any(|step| matches!(step, Step::Resolved(_, false)));
    for step in &input.1 {
        let before = accounted(&slow);
        let is_user_packet = play(&mut slow, step);
        let Output { sent, events } = slow.flush();
        sent.iter().for_each(check);
        // The one event that takes a packet's place is a Router Solicitation.
        let has_vanished = is_user_packet && accounted(&slow) == before && events.is_empty();
        assert!(!has_vanished, "neither sent, held nor dropped: {step:?}");
        let stats = slow.stats();
        if are_all_resolved {
            assert!(
                stats.buffered_bytes <= BUFFERS.total_bytes as u64,
                "{stats:?}"
            );
        }
    }
    slow.expire_after(Duration::from_secs(400 * 24 * 3600));
    let stats = slow.stats();
    assert_eq!((stats.buffered_packets, stats.buffered_bytes), (0, 0));
    for tunnel in 0..TUNNELS {
        assert!(
            !slow.is_held(Id(tunnel).teid()),
            "XDP never gets {tunnel} back"
        );
    }
});

/// Each of the low bits of `choice` picks one setting.
fn start(choice: u8) -> Harness {
    let own = |host| Addresses::from_iter([Host(host), Host(host | 4)].map(Host::address));
    let mut settings = Settings::new("unused".into(), own(0), own(1));
    (settings.max_bearers, settings.buffers, settings.gre) = (16, BUFFERS, true);
    settings.fixed_source_port = [None, Some(false), Some(true), None][usize::from(choice & 3)];
    if choice & 4 != 0 {
        settings.allow_access = vec![Host(2).address().into(), Host(6).address().into()];
    }
    settings.breakout = Some(Breakout {
        pools: Vec::new(),
        interfaces: Vec::new(),
        through_kernel: false,
        protected: vec![own(3)],
    });
    let mut slow = Harness::new(settings).expect("there is memory");
    let filter = Filter {
        protocol: Some(IpNumber::UDP.0),
        remote_ports: Some((0, 255)),
        ..Filter::default()
    };
    let classifier = Classifier {
        pdn: PDN,
        filters: vec![(filter, Id(1).teid())],
        default: Id(0).teid(),
    };
    for selector in [
        Selector::Ipv4(UE_V4),
        Selector::Ipv6(UE_V6),
        Selector::GreKey(GRE_KEY),
    ] {
        slow.apply(Change::SetClassifier(selector, classifier.clone()));
    }
    slow
}

/// Returns whether the step gave the slow path a user's packet.
fn play(slow: &mut Harness, step: &Step<'_>) -> bool {
    let side = |byte: u8| [Side::Access, Side::Core][usize::from(byte >> 7)];
    let mut set = |id: Id, action| {
        let (from, qci, ends_old_path) = (side(id.0), 9, false);
        slow.apply(Change::Set(
            id.teid(),
            Tunnel {
                from,
                action,
                reverse: None,
                qci,
                ends_old_path,
                limit: None,
            },
        ));
    };
    match *step {
        Step::Forward(id, host, remote) => {
            let to = Endpoint {
                address: host.address(),
                teid: remote.teid(),
            };
            set(
                id,
                Action::Forward {
                    to,
                    side: side(host.0),
                },
            );
        }
        Step::Buffer(id, ue) => set(id, Action::Buffer { ue: ue.into() }),
        Step::Discard(id) => set(id, Action::Discard),
        Step::Decapsulate(id, pdn) => set(id, Action::Decapsulate { pdn: pdn.into() }),
        Step::Gre(id, lma) => set(
            id,
            Action::Gre {
                lma: lma.address(),
                key: 7,
            },
        ),
        Step::Remove(id) => slow.apply(Change::Remove(id.teid())),
        Step::DropBuffer(id) => slow.apply(Change::DropBuffer(id.teid())),
        Step::KeepBuffer(id, time) => {
            slow.apply(Change::KeepBuffer(id.teid(), Duration::from_secs(time)))
        }
        Step::LimitBuffer(id, packets) => slow.apply(Change::LimitBuffer(id.teid(), packets)),
        Step::Resolved(host, is_resolved) => slow.set_resolved(host.address(), is_resolved),
        Step::Expire(time) => slow.expire_after(Duration::from_secs(time.into())),
        Step::Datagram(host, tos, bytes) => return udp(slow, host, bytes, tos),
        Step::GPdu(host, id, ref packet) => {
            return udp(slow, host, &gtpu::g_pdu(id.teid(), &packet.bytes()), 0);
        }
        Step::Gtp(host, id, start, rest) => {
            let (length, teid) = ((rest.len() as u16).to_be_bytes(), id.teid().0.to_be_bytes());
            return udp(slow, host, &[&start[..], &length, &teid, rest].concat(), 0);
        }
        Step::RawGre(host, bytes) => return gre(slow, host, bytes),
        Step::KeyedGre(host, flags, ref packet) => {
            let optional = |flag: u8| vec![0; if flags & flag == 0 { 0 } else { 4 }];
            let ip_header = match host.address() {
                IpAddr::V4(_) => vec![0x45; 20],
                IpAddr::V6(_) => Vec::new(),
            };
            let (start, key) = (
                vec![0x20 | flags & 0x90, 0, 8, 0],
                GRE_KEY.to_be_bytes().into(),
            );
            let parts = [
                ip_header,
                start,
                optional(0x80),
                key,
                optional(0x10),
                packet.bytes(),
            ];
            return gre(slow, host, &parts.concat());
        }
        Step::Plain(id, ref packet) => {
            slow.receive_plain(id.teid(), &packet.bytes(), 0);
            return true;
        }
    }
    false
}

fn udp(slow: &mut Harness, sender: Host, bytes: &[u8], tos: u8) -> bool {
    let (from, own) = sender.path();
    slow.receive_udp(own, from, bytes, tos);
    Packet::parse(bytes).map_or(true, |packet| packet.kind() == kind::G_PDU)
}

fn gre(slow: &mut Harness, sender: Host, bytes: &[u8]) -> bool {
    let (from, own) = sender.path();
    slow.receive_gre(own, from, bytes, 0);
    true
}

/// The user packets that were sent, are held, or were dropped with a reason.
fn accounted(slow: &Harness) -> u64 {
    let stats = slow.stats();
    stats.slow_packets + stats.buffered_packets + stats.drops.values().sum::<u64>()
}

fn check(sent: &Sent) {
    let bytes = &sent.bytes[..];
    match sent.protocol {
        Protocol::Udp | Protocol::RawUdp => {
            let gtp = &bytes[if sent.protocol == Protocol::Udp { 0 } else { 8 }..];
            let packet = Packet::parse(gtp).expect("what leaves is GTP-U");
            assert_eq!(packet.bytes().len(), gtp.len(), "bytes follow the message");
        }
        Protocol::Gre => _ = IpSlice::from_slice(&bytes[8..]).expect("GRE carries IP"),
        Protocol::Ethernet => {
            let ip = IpSlice::from_slice(&bytes[14..]).expect("breakout sends IP");
            let is_from_ue = match ip.source_addr() {
                IpAddr::V4(source) => source == UE_V4,
                IpAddr::V6(source) => source.segments()[..4] == UE_V6.segments()[..4],
            };
            assert!(is_from_ue, "a forged source left: {ip:?}");
            let protected = [0, 1, 3, 4, 5, 7].map(|host| Host(host).address());
            assert!(!protected.contains(&ip.destination_addr()), "{ip:?}");
        }
    }
}
