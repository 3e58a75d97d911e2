//! GTP-U on the slow path (TS 29.281). It decides as XDP does, and finishes what XDP cannot.

use std::{
    net::IpAddr,
    time::{Duration, Instant},
};

use sgw_common::{Action, DropReason, Route};
use sgw_tunnel::Side;
use sgw_wire::{
    Teid, gtpu,
    gtpu::{Packet, extension, kind},
};

use super::{
    SlowPath,
    outbox::{Content, PacketContext},
    trace,
};
use crate::{maps::add, marker::Marker, mmsg::Datagram, nat, paths};

/// How many of our own tunnels a packet may pass in a row. Indirect forwarding needs two.
const LONGEST_CHAIN: usize = 4;

impl SlowPath {
    /// Handles a datagram that came to our address `own`.
    pub(super) fn receive(&mut self, own: IpAddr, datagram: &Datagram<'_>) {
        // XDP has counted the packet as punted even if it turns out to be malformed.
        if let Some(teid) = datagram.bytes.get(4..8).and_then(<[u8]>::first_chunk) {
            self.arrived.push(Teid(u32::from_be_bytes(*teid)));
        }
        if let Err(reason) = self.dispatch(own, datagram) {
            self.count(reason);
        }
    }

    fn dispatch(&mut self, own: IpAddr, datagram: &Datagram<'_>) -> Result<(), DropReason> {
        let (shared, from) = (&self.shared, datagram.from);
        if !shared.may_forward() {
            return Err(DropReason::NotActive);
        }
        if ![Side::Access, Side::Core]
            .iter()
            .any(|side| shared.current.load().admits(*side, from.ip(), own))
        {
            return Err(DropReason::NotAllowed);
        }
        let packet = Packet::parse(datagram.bytes).map_err(|error| match error {
            gtpu::Error::Truncated => DropReason::Truncated,
            gtpu::Error::Version => DropReason::BadVersion,
            gtpu::Error::Extension => DropReason::BadExtension,
        })?;
        match packet.kind() {
            kind::G_PDU | kind::END_MARKER => return self.admit(own, datagram, &packet),
            kind::ECHO_REQUEST => {
                let answer = gtpu::echo_response(packet.sequence().unwrap_or(0));
                shared.sockets.send_signalling(own, from, &answer);
            }
            kind::ECHO_RESPONSE => {
                nat::echo_answered(shared, from, packet.sequence());
                paths::echo_answered(shared, from.ip(), packet.sequence());
            }
            kind::ERROR_INDICATION => {
                add(&shared.maps.slow_row().error_indications_received, 1);
                let (teid, named) = packet
                    .errored_teid()
                    .ok_or(DropReason::StrayErrorIndication)?;
                let queued = self.error_indications.send(paths::ErrorIndication {
                    teid,
                    named,
                    source: from.ip(),
                    own,
                });
                queued.or(Err(DropReason::SlowPathFull))?;
            }
            // The gateway adds no extension header, so it has none to leave out.
            kind::SUPPORTED_EXTENSION_HEADERS => {}
            _ => return Err(DropReason::UnknownMessage),
        }
        Ok(())
    }

    /// Lets a G-PDU or End Marker into its tunnel, or tells its sender why not.
    fn admit(
        &mut self,
        own: IpAddr,
        datagram: &Datagram<'_>,
        packet: &Packet<'_>,
    ) -> Result<(), DropReason> {
        let (teid, from, is_marker) = (
            packet.teid(),
            datagram.from,
            packet.kind() == kind::END_MARKER,
        );
        if from.port() == gtpu::PORT && self.shared.sockets.position(from.ip()).is_some() {
            return Err(DropReason::Loop);
        }
        let Some((_, route)) = self.shared.maps.tunnel(teid) else {
            let named = self.known_as(own, from.ip());
            let indication = || gtpu::error_indication(teid, named, from.port());
            if !is_marker && teid != Teid(0) && self.send_rate_limited(own, from.ip(), indication) {
                add(&self.shared.maps.slow_row().error_indications_sent, 1);
            }
            return Err(unknown(is_marker));
        };
        let side = if route.has(Route::FROM_CORE) {
            Side::Core
        } else {
            Side::Access
        };
        if !self.shared.current.load().admits(side, from.ip(), own) {
            return Err(DropReason::NotAllowed);
        }
        if side == Side::Access {
            self.shared.sender_ports.note(from);
        }
        trace::udp(
            &self.shared,
            packet_context(teid, route, datagram.tos, packet),
            false,
            from,
            (own, gtpu::PORT).into(),
            packet.bytes(),
        );
        let ends_here = matches!(route.action(), Action::Decapsulate | Action::Gre);
        let stops = if ends_here {
            extension::stops_endpoint
        } else {
            extension::stops_relay
        };
        if packet.extensions().any(|(kind, _)| stops(kind)) {
            self.send_rate_limited(own, from.ip(), gtpu::supported_extension_headers);
            return Err(DropReason::UnsupportedExtension);
        }
        if !is_marker {
            self.police(teid, packet.payload().len())?;
        }
        self.follow(teid, packet, datagram.tos)
    }

    /// Polices a user's packet as it arrives. What is buffered for an idle UE is exempt.
    pub(super) fn police(&self, teid: Teid, length: usize) -> Result<(), DropReason> {
        match self.shared.maps.tunnel(teid).map(|it| it.1.action()) {
            Some(Action::Forward | Action::Decapsulate | Action::Gre) => {
                self.shared.policers.police(teid, length)
            }
            _ => Ok(()),
        }
    }

    /// The address by which `peer` knows our local address `own`.
    fn known_as(&self, own: IpAddr, peer: IpAddr) -> IpAddr {
        let settings = self.shared.current.load();
        let [access, core] = [Side::Access, Side::Core].map(|side| settings.advertised(side, own));
        // One local address may serve both sides, and be translated differently on each.
        let is_of_core = || {
            !settings.admits(Side::Access, peer, own)
                || crate::lock(&self.shared.peers)
                    .index(peer, Side::Core)
                    .is_some()
        };
        let is_core = !settings.is_own(Side::Access, own)
            || settings.is_own(Side::Core, own) && access != core && is_of_core();
        if is_core { core } else { access }
    }

    /// Sends a message to the peer's GTP-U port (4.4.2), within the rate limit.
    fn send_rate_limited(
        &mut self,
        own: IpAddr,
        peer: IpAddr,
        message: impl FnOnce() -> Vec<u8>,
    ) -> bool {
        let (now, second) = (Instant::now(), Duration::from_secs(1));
        let cost = second.checked_div(self.shared.current.load().error_indication_rate);
        let full_at = cost.map(|cost| self.bucket_full_at.max(now) + cost);
        let Some(full_at) = full_at.filter(|full_at| *full_at <= now + second) else {
            return false;
        };
        self.bucket_full_at = full_at;
        self.shared
            .sockets
            .send_signalling(own, nat::destination(&self.shared, peer), &message());
        true
    }

    /// Relays a well-formed message as if it had arrived on the tunnel `teid`.
    pub(super) fn route(&mut self, teid: Teid, message: &[u8], tos: u8) {
        let packet = Packet::parse(message).or(Err(DropReason::Truncated));
        if let Err(reason) = packet.and_then(|packet| self.follow(teid, &packet, tos)) {
            self.count(reason);
        }
    }

    /// A tunnel that leads to one of our own addresses goes on here, and never through a socket.
    fn follow(&mut self, mut teid: Teid, packet: &Packet<'_>, tos: u8) -> Result<(), DropReason> {
        let is_marker = packet.kind() == kind::END_MARKER;
        for _ in 0..LONGEST_CHAIN {
            let (slot, route) = self.shared.maps.tunnel(teid).ok_or(unknown(is_marker))?;
            if is_marker && route.action() != Action::Forward {
                return Err(DropReason::StrayEndMarker);
            }
            if route.action() != Action::Forward || !self.leads_to_us(route) {
                return self.pass(packet_context(teid, route, tos, packet), packet);
            }
            add(&slot.packets, (!is_marker).into());
            add(&slot.bytes, packet.payload().len() as u64);
            teid = Teid(route.value());
        }
        Err(DropReason::Loop)
    }

    fn pass(&mut self, context: PacketContext, packet: &Packet<'_>) -> Result<(), DropReason> {
        if self.hold(context, packet.bytes())? {
            return Ok(());
        }
        match context.route.action() {
            Action::Forward => self.outbox.gtp(&self.shared, context, &packet.relayed()),
            Action::Decapsulate | Action::Gre => self.decapsulate(context, packet.payload()),
            _ => Err(DropReason::Discarded),
        }
    }

    /// Sends a pending End Marker whose peer XDP cannot reach.
    pub(super) fn send_marker(&mut self, marker: Marker) {
        let route = marker.route(&self.shared);
        let Some(route) = route.filter(|_| marker.begin_attempt(&self.shared)) else {
            return;
        };
        let (teid, next) = (marker.teid(&self.shared), Teid(route.value()));
        let message = gtpu::end_marker(next);
        if self.leads_to_us(route) {
            (0..marker.copies).for_each(|_| self.route(next, &message, 0));
            return marker.free(&self.shared);
        }
        let earlier = (1..marker.copies).map(|_| Content::MarkerCopy);
        let queued = (earlier.chain([Content::Marker(marker)])).try_for_each(|content| {
            let context = PacketContext {
                teid,
                route,
                tos: 0,
                content,
            };
            self.outbox.gtp(&self.shared, context, &message)
        });
        if let Err(reason) = queued {
            marker.abandon(&self.shared, Some(reason));
        }
    }

    fn leads_to_us(&self, route: Route) -> bool {
        self.shared
            .sockets
            .position(self.shared.maps.address(route))
            .is_some()
    }
}

fn packet_context(teid: Teid, route: Route, tos: u8, packet: &Packet<'_>) -> PacketContext {
    let content = match packet.kind() {
        kind::END_MARKER => Content::RelayedMarker,
        _ => Content::User(packet.payload().len()),
    };
    PacketContext {
        teid,
        route,
        tos,
        content,
    }
}

fn unknown(is_marker: bool) -> DropReason {
    if is_marker {
        DropReason::StrayEndMarker
    } else {
        DropReason::UnknownTeid
    }
}
