//! Holds a tunnel's packets while its UE is idle or its next hop unknown, and lets them go in order.
//!
//! While a tunnel has a buffer its tag says so, and XDP punts all its packets.

use std::{sync::atomic::Ordering::SeqCst, time::Instant};

use sgw_common::{Action, DropReason, Route, SlowReason, Tag};
use sgw_tunnel::{Event, FirstPacket};
use sgw_wire::Teid;

use super::{
    SlowPath,
    buffers::{Cause, HeldPackets},
    outbox::PacketContext,
};
use crate::{lock, maps::tag, peers::slow_reason};

impl SlowPath {
    /// Buffers the message and returns true if it must wait. Otherwise the tunnel's buffered
    /// packets are sent first.
    pub(super) fn hold(
        &mut self,
        context: PacketContext,
        message: &[u8],
    ) -> Result<bool, DropReason> {
        let (shared, teid) = (&self.shared, context.teid);
        let Some(cause) = self.cause(context.route) else {
            if tag(shared.maps.slot(teid)).is_held() {
                self.release(teid);
            }
            return Ok(false);
        };
        let limits = &shared.current.load().buffers;
        let (is_new, kept) =
            lock(&shared.slow.buffers).push(teid, cause, limits, message, context.tos);
        if is_new {
            // A switch writes the route and then reads the tag. If the switch missed this flag,
            // the review sees the new route.
            shared.maps.slot(teid).tag.fetch_or(Tag::HELD, SeqCst);
            self.review(teid);
        }
        kept.map(|()| true)
    }

    /// Keeps, sends or drops a tunnel's buffer, according to its present route.
    pub(super) fn review(&mut self, teid: Teid) {
        let route = self
            .shared
            .maps
            .tunnel(teid)
            .map_or(Route(0), |(_, route)| route);
        match (self.cause(route), route.action()) {
            (Some(cause), _) => {
                let limits = &self.shared.current.load().buffers;
                let exists = lock(&self.shared.slow.buffers).set_cause(teid, cause, limits);
                if exists && cause != Cause::Neighbour {
                    let dscp = lock(&self.shared.slow.buffers).first_dscp(teid);
                    (self.shared.events)(Event::Buffered(FirstPacket { tunnel: teid, dscp }));
                }
            }
            (None, Action::None | Action::Discard) => {
                self.drop_buffer(teid, DropReason::BufferDropped)
            }
            (None, _) => self.release(teid),
        }
    }

    /// Sends the packets on, or holds them again within their old limits.
    pub(super) fn relay_held(&mut self, held: HeldPackets) {
        for (index, (message, tos)) in held.packets.iter().enumerate() {
            self.route(held.teid, message, *tos);
            if index == 0 {
                let mut buffers = lock(&self.shared.slow.buffers);
                buffers.keep(held.teid, held.time_left);
                held.suggested
                    .map(|packets| buffers.limit(held.teid, packets));
            }
        }
    }

    pub(super) fn review_awaiting(&mut self) {
        let awaiting = lock(&self.shared.slow.buffers).awaiting_neighbours();
        for teid in awaiting {
            self.review(teid);
        }
    }

    pub(super) fn expire_buffers(&mut self, now: Instant) {
        let expired = lock(&self.shared.slow.buffers).expired(now);
        for (teid, cause) in expired {
            self.drop_buffer(
                teid,
                match cause {
                    Cause::Idle(_) => DropReason::BufferExpired,
                    Cause::Neighbour => DropReason::NoNeighbour,
                },
            );
        }
        self.return_to_xdp();
    }

    pub(super) fn drop_buffer(&mut self, teid: Teid, reason: DropReason) {
        let packets = lock(&self.shared.slow.buffers).take(teid);
        self.shared.maps.count_drops(reason, packets.len() as u64);
        self.emptied.push(teid);
    }

    fn release(&mut self, teid: Teid) {
        let packets = lock(&self.shared.slow.buffers).take(teid);
        if self.emptied.last() != Some(&teid) {
            self.emptied.push(teid);
        }
        for (message, tos) in packets {
            self.route(teid, &message, tos);
        }
    }

    fn cause(&self, route: Route) -> Option<Cause> {
        let is_unresolved =
            || slow_reason(&self.shared.maps.hop(route)) == Some(SlowReason::Neighbour);
        match route.action() {
            Action::Buffer => Some(Cause::Idle(route.value())),
            Action::Forward | Action::Gre if is_unresolved() => Some(Cause::Neighbour),
            _ => None,
        }
    }
}
