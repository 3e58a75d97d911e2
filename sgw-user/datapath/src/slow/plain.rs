//! Local breakout and GRE on the slow path.

use std::net::IpAddr;

use sgw_common::{Action, DropReason};
use sgw_tunnel::{Event, Selector, Side};
use sgw_wire::{Teid, gtpu};

use super::{
    SlowPath,
    inner::Inner,
    outbox::{Content, PacketContext},
    trace,
};
use crate::{lock, mmsg::Datagram};

const GRE_CHECKSUM: u8 = 0x80;
const GRE_KEY: u8 = 0x20;
const GRE_SEQUENCE: u8 = 0x10;

impl SlowPath {
    /// Sends uplink on without its GTP-U header.
    pub(super) fn decapsulate(
        &mut self,
        context: PacketContext,
        payload: &[u8],
    ) -> Result<(), DropReason> {
        let (shared, inner) = (&self.shared, Inner::parse(payload)?);
        if inner.is_router_solicitation() {
            (shared.events)(Event::RouterSolicitation(context.teid));
            return Ok(());
        }
        if context.route.action() == Action::Gre {
            return self.outbox.gre(shared, context, inner.bytes);
        }
        if lock(&shared.classifiers).pdn(inner.sender()) != Some(context.route.value()) {
            return Err(DropReason::ForgedSource);
        }
        let signalling = shared
            .settings
            .breakout
            .iter()
            .flat_map(|local| &local.protected);
        let mut protected = signalling.flat_map(|addresses| addresses.iter());
        if shared.sockets.position(inner.destination).is_some()
            || protected.any(|own| own == inner.destination)
        {
            return Err(DropReason::ProtectedAddress);
        }
        self.outbox.plain(shared, context, inner.bytes)
    }

    /// Puts a user's packet into its downlink tunnel.
    pub(super) fn encapsulate(&mut self, teid: Teid, packet: &[u8], tos: u8) {
        if let Some((_, route)) = self.shared.maps.tunnel(teid) {
            let content = Content::User(packet.len());
            trace::plain(
                &self.shared,
                PacketContext {
                    teid,
                    route,
                    tos,
                    content,
                },
                false,
                packet,
            );
        }
        match Inner::parse(packet) {
            Ok(inner) => inner.finish(|packet| match self.police(teid, packet.len()) {
                Ok(()) => self.route(teid, &gtpu::g_pdu(teid, packet), tos),
                Err(reason) => self.count(reason),
            }),
            Err(reason) => self.count(reason),
        }
    }

    /// GRE that XDP did not take: reassembled, from loopback, or with an unknown key.
    pub(super) fn receive_gre(&mut self, own: IpAddr, datagram: &Datagram<'_>) {
        match self.bind_gre(own, datagram) {
            Ok((teid, packet)) => self.encapsulate(teid, packet, datagram.tos),
            Err(reason) => self.count(reason),
        }
    }

    fn bind_gre<'a>(
        &self,
        own: IpAddr,
        datagram: &Datagram<'a>,
    ) -> Result<(Teid, &'a [u8]), DropReason> {
        if !self.shared.may_forward() {
            return Err(DropReason::NotActive);
        }
        if !self
            .shared
            .current
            .load()
            .admits(Side::Core, datagram.from.ip(), own)
        {
            return Err(DropReason::NotAllowed);
        }
        // A raw IPv4 socket gives the IP header too.
        let first = datagram.bytes.first().filter(|_| own.is_ipv4());
        let gre = datagram
            .bytes
            .get(first.map_or(0, |first| 4 * usize::from(first & 15))..);
        let ([flags, version, ..], rest) = gre
            .and_then(<[u8]>::split_first_chunk::<4>)
            .ok_or(DropReason::Truncated)?;
        if flags & !(GRE_CHECKSUM | GRE_SEQUENCE) != GRE_KEY || *version != 0 {
            return Err(DropReason::BadVersion);
        }
        let skip = |bytes: &'a [u8], flag: u8| bytes.get(if flags & flag == 0 { 0 } else { 4 }..);
        let keyed = skip(rest, GRE_CHECKSUM).and_then(<[u8]>::split_first_chunk);
        let (key, rest) = keyed.ok_or(DropReason::Truncated)?;
        let inner = Inner::parse(skip(rest, GRE_SEQUENCE).ok_or(DropReason::Truncated)?)?;
        let selector = Selector::GreKey(u32::from_be_bytes(*key));
        let teid = lock(&self.shared.classifiers).pick(selector, &inner.flow());
        Ok((teid.ok_or(DropReason::UnknownUe)?, inner.bytes))
    }
}
