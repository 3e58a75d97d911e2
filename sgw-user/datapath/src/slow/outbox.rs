//! The packets of one batch on their way out, in order.

use std::{
    collections::VecDeque,
    io::{self, ErrorKind},
    net::{IpAddr, SocketAddr},
    ops::Range,
};

use sgw_common::{Address, DropReason, Peer, Route, SlowReason};
use sgw_tunnel::Volume;
use sgw_wire::{Teid, gtpu};
use socket2::Socket;

use super::{Sockets, inner, trace};
use crate::{
    Shared,
    maps::{Maps, add},
    marker::Marker,
    meter, mmsg,
    peers::slow_reason,
};

const GRE_KEYED: [u8; 2] = [0x20, 0];

/// The socket that a packet leaves by, with the index of our address in [`Sockets::all`].
#[derive(Clone, Copy, PartialEq, Eq)]
enum EgressSocket {
    Udp(usize),
    AnyPort(usize),
    Gre(usize),
    Breakout,
}

/// What a packet is, which decides how it is counted.
#[derive(Clone, Copy)]
pub enum Content {
    /// A user's packet of this length.
    User(usize),
    /// Another node's End Marker, at its first attempt.
    RelayedMarker,
    /// A copy of a pending marker that is not its last.
    MarkerCopy,
    /// The last copy of a pending marker.
    Marker(Marker),
}

/// A packet, the tunnel that it came by, and that tunnel's route when it was read.
#[derive(Clone, Copy)]
pub struct PacketContext {
    pub teid: Teid,
    pub route: Route,
    pub tos: u8,
    pub content: Content,
}

struct Outgoing {
    egress: EgressSocket,
    to: Option<SocketAddr>,
    bytes: Range<usize>,
    context: PacketContext,
}

#[derive(Default)]
pub struct Outbox {
    bytes: Vec<u8>,
    queue: Vec<Outgoing>,
    /// End Markers that a full queue refused, to be sent again.
    refused: VecDeque<Marker>,
}

impl Outbox {
    /// Puts a whole GTP-U message on the route's tunnel.
    pub fn gtp(
        &mut self,
        shared: &Shared,
        context: PacketContext,
        message: &[u8],
    ) -> Result<(), DropReason> {
        let (own, from, to) = ends(shared, context.route)?;
        // An IPsec policy may name the ports, which only a UDP socket shows to it.
        let reason = slow_reason(&shared.maps.hop(context.route));
        let ports = &shared.maps.peer(context.route).udp_ports;
        let (port, to_port) = (ports.source(context.teid.0), ports.destination());
        let any_port = port != gtpu::PORT
            && shared.sockets.all()[own].any_port.is_some()
            && !matches!(reason, Some(SlowReason::Ipsec | SlowReason::Loopback));
        let port = if any_port { port } else { gtpu::PORT };
        let start = self.bytes.len();
        if any_port {
            let length = u16::try_from(8 + message.len()).or(Err(DropReason::SendFailed))?;
            self.bytes.extend(
                [port, to_port, length, 0]
                    .into_iter()
                    .flat_map(u16::to_be_bytes),
            );
        }
        let gtp = self.bytes.len();
        self.bytes.extend(message);
        gtpu::set_teid(&mut self.bytes[gtp..], Teid(context.route.value()));
        trace::udp(
            shared,
            context,
            true,
            (from, port).into(),
            (to, to_port).into(),
            &self.bytes[gtp..],
        );
        if any_port {
            let addresses = Address::from(from).sum() + Address::from(to).sum();
            inner::set_checksum(&mut self.bytes[start..], addresses, libc::IPPROTO_UDP as u8);
            self.push(
                EgressSocket::AnyPort(own),
                Some((to, 0).into()),
                start,
                context,
            );
        } else {
            self.push(
                EgressSocket::Udp(own),
                Some((to, to_port).into()),
                start,
                context,
            );
        }
        Ok(())
    }

    /// Puts a user's IP packet into the route's GRE tunnel.
    pub fn gre(
        &mut self,
        shared: &Shared,
        context: PacketContext,
        packet: &[u8],
    ) -> Result<(), DropReason> {
        let (own, from, to) = ends(shared, context.route)?;
        let (start, key) = (self.bytes.len(), context.route.value().to_be_bytes());
        self.bytes.extend(
            [&GRE_KEYED[..], &inner::ether_type(packet), &key, packet]
                .into_iter()
                .flatten(),
        );
        trace::gre(shared, context, from, to, &self.bytes[start..]);
        self.push(EgressSocket::Gre(own), Some((to, 0).into()), start, context);
        Ok(())
    }

    /// Hands a user's IP packet to the kernel, as if it had come in by the breakout device.
    pub fn plain(
        &mut self,
        shared: &Shared,
        context: PacketContext,
        packet: &[u8],
    ) -> Result<(), DropReason> {
        let (_, macs) = shared
            .sockets
            .breakout
            .as_ref()
            .ok_or(DropReason::Discarded)?;
        let start = self.bytes.len();
        self.bytes.extend(
            [macs.as_flattened(), &inner::ether_type(packet), packet]
                .into_iter()
                .flatten(),
        );
        trace::plain(shared, context, true, packet);
        self.push(EgressSocket::Breakout, None, start, context);
        Ok(())
    }

    fn push(
        &mut self,
        egress: EgressSocket,
        to: Option<SocketAddr>,
        start: usize,
        context: PacketContext,
    ) {
        let bytes = start..self.bytes.len();
        self.queue.push(Outgoing {
            egress,
            to,
            bytes,
            context,
        });
    }

    /// Sends and counts everything, in order for each peer.
    pub fn send(&mut self, shared: &Shared) {
        // The sort is stable, and all packets for one peer leave from the same address.
        self.queue.sort_by_key(|packet| packet.egress.rank());
        for mut run in self.queue.chunk_by(|a, b| a.egress == b.egress) {
            let socket = run[0].egress.socket(&shared.sockets);
            while !run.is_empty() {
                let offered = &run[..run.len().min(mmsg::BATCH)];
                let datagrams = offered.iter().map(|packet| mmsg::Outgoing {
                    bytes: &self.bytes[packet.bytes.clone()],
                    to: packet.to,
                    tos: Some(packet.context.route.tos(packet.context.tos)),
                });
                // A kill takes effect when the call returns, so the tunnels are counted before it.
                let mut is_counted = false;
                let count = || {
                    if !std::mem::replace(&mut is_counted, true) {
                        for_users(shared, offered, meter::count);
                    }
                };
                let sent = socket.map_or(Err(ErrorKind::Unsupported.into()), |socket| {
                    shared.sockets.send(socket, datagrams, count)
                });
                if is_counted {
                    let unsent = &offered[*sent.as_ref().unwrap_or(&0)..];
                    for_users(shared, unsent, meter::uncount);
                }
                let (done, rest) = run.split_at(sent.as_ref().map_or(1, |count| *count));
                let error = sent.as_ref().err().map(drop_reason);
                let refused = (done.iter()).filter_map(|it| account(shared, it.context, error));
                self.refused.extend(refused);
                run = rest;
            }
        }
        let users = self.queue.iter().map(|packet| packet.context);
        let users = users.filter(|context| matches!(context.content, Content::User(_)));
        let drain = shared.queues.drain_time();
        shared.slow.note_sent(users.map(|it| it.teid), drain);
        self.queue.clear();
        self.bytes.clear();
        self.bytes.shrink_to(1 << 20);
    }

    pub fn has_refused_markers(&self) -> bool {
        !self.refused.is_empty()
    }

    /// A batch of the refused End Markers, oldest first.
    pub fn take_refused_markers(&mut self) -> impl Iterator<Item = Marker> {
        self.refused.drain(..self.refused.len().min(mmsg::BATCH))
    }
}

impl EgressSocket {
    fn rank(self) -> usize {
        match self {
            Self::Udp(own) | Self::AnyPort(own) | Self::Gre(own) => own,
            Self::Breakout => usize::MAX,
        }
    }

    fn socket(self, sockets: &Sockets) -> Option<&Socket> {
        match self {
            Self::Udp(own) => Some(&sockets.all()[own].udp),
            Self::AnyPort(own) => sockets.all()[own].any_port.as_ref(),
            Self::Gre(own) => sockets.all()[own].gre.as_ref(),
            Self::Breakout => sockets.breakout.as_ref().map(|(socket, _)| socket),
        }
    }
}

/// The index of our address in [`Sockets::all`], that address, and the peer's.
fn ends(shared: &Shared, route: Route) -> Result<(usize, IpAddr, IpAddr), DropReason> {
    if route.peer() == Peer::NONE {
        return Err(DropReason::TooManyPeers);
    }
    let (from, to) = (
        shared.maps.peer(route).source.get().into(),
        shared.maps.address(route),
    );
    let own = shared
        .sockets
        .position(from)
        .filter(|_| !to.is_unspecified() && !to.is_multicast());
    Ok((own.ok_or(DropReason::NoRoute)?, from, to))
}

/// Changes the counters of the tunnel of each packet that is a user's.
fn for_users(shared: &Shared, packets: &[Outgoing], change: fn(&Maps, Teid, Volume)) {
    for context in packets.iter().map(|packet| packet.context) {
        if let Content::User(length) = context.content {
            let bytes = length as u64;
            change(&shared.maps, context.teid, Volume { packets: 1, bytes });
        }
    }
}

fn drop_reason(error: &io::Error) -> DropReason {
    match error.raw_os_error() {
        Some(libc::ENETUNREACH | libc::EHOSTUNREACH | libc::ENETDOWN) => DropReason::NoRoute,
        Some(libc::ENOBUFS | libc::EAGAIN) => DropReason::TxRingFull,
        _ => DropReason::SendFailed,
    }
}

/// Counts a packet as sent, or as dropped for `error`. Returns an End Marker to be sent again.
fn account(shared: &Shared, context: PacketContext, error: Option<DropReason>) -> Option<Marker> {
    let (maps, totals) = (&shared.maps, shared.maps.slow_row());
    let retry = |mut it: Marker| it.may_retry(shared, DropReason::TxRingFull).then_some(it);
    match (error, context.content) {
        (None, Content::User(length)) => {
            add(&totals.packets, 1);
            add(&totals.bytes, length as u64);
        }
        (None, Content::MarkerCopy) => add(&totals.end_markers, 1),
        (None, Content::Marker(marker)) => {
            add(&totals.end_markers, (!marker.is_relayed()).into());
            marker.free(shared);
        }
        (None, Content::RelayedMarker) | (Some(_), Content::MarkerCopy) => {}
        (Some(DropReason::TxRingFull), Content::Marker(marker)) => return retry(marker),
        (Some(reason), Content::Marker(marker)) => marker.abandon(shared, Some(reason)),
        (Some(reason @ DropReason::TxRingFull), Content::RelayedMarker) => {
            match Marker::add_relayed(shared, context.teid, context.route) {
                Some(marker) => return retry(marker),
                None => {
                    add(&totals.end_markers_abandoned, 1);
                    maps.count_drops(reason, 1);
                }
            }
        }
        (Some(reason), Content::User(_) | Content::RelayedMarker) => maps.count_drops(reason, 1),
    }
    None
}
