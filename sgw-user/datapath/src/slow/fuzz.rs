//! The slow path without a kernel, for its fuzz target: no root, no BPF and no thread.
//!
//! The parsing, relaying and buffering are the real ones. The maps are plain memory, and what would
//! be sent is collected.

use std::{
    net::{IpAddr, SocketAddr},
    sync::{Arc, atomic::Ordering::SeqCst, mpsc},
    time::{Duration, Instant},
};

use anyhow::Result;
use sgw_common::{Action as Kind, Hop, Route, SlowReason};
use sgw_tunnel::{Action, Change, Event, Side, Tunnel};
use sgw_wire::Teid;

pub use super::sockets::{Protocol, Sent};
use super::{Command, SlowPath, Sockets};
use crate::{
    Inspector, Settings, Shared, Stats, lock, maps::tag, mmsg::Datagram, peers::write_hop,
    start::share_without_kernel,
};

/// A slow path that the caller feeds one input at a time.
pub struct Harness {
    slow: SlowPath,
    shared: Arc<Shared>,
    events: mpsc::Receiver<Event>,
}

/// What came of the inputs of one batch.
#[derive(Debug)]
pub struct Output {
    /// The packets, in the order in which they would have left.
    pub sent: Vec<Sent>,
    /// What the controller would have been told.
    pub events: Vec<Event>,
}

impl Harness {
    /// A slow path with no tunnel.
    pub fn new(settings: Settings) -> Result<Self> {
        let (sender, events) = mpsc::channel();
        let sockets = Sockets::collecting(&settings)?;
        let report = Box::new(move |event| _ = sender.send(event));
        let shared = share_without_kernel(settings, report, sockets)?;
        // Traced tunnels then have their frames built.
        let _ = shared.traced.set(Box::new(|_, _| ()));
        // Nothing reads the queue of Error Indications, so each is counted as a drop.
        let (sender, _) = crate::channel::bounded(0);
        Ok(Self {
            slow: SlowPath::new(Arc::clone(&shared), sender),
            shared,
            events,
        })
    }

    /// Applies a change of the controller's. The gateway's own End Markers are not sent.
    pub fn apply(&mut self, change: Change) {
        let classifiers = &self.shared.classifiers;
        match change {
            Change::Set(teid, tunnel) => self.write(teid, self.route(&tunnel)),
            Change::Remove(teid) => self.write(teid, Route(0)),
            Change::DropBuffer(teid) => self.slow.handle(Command::DropBuffer(teid)),
            Change::KeepBuffer(teid, time) => self.slow.handle(Command::KeepBuffer(teid, time)),
            Change::LimitBuffer(teid, count) => self.slow.handle(Command::LimitBuffer(teid, count)),
            Change::Inject(teid, packet) => self.slow.handle(Command::Inject(teid, packet)),
            Change::RemoveClassifier(selector) => lock(classifiers).remove(selector),
            Change::SetClassifier(selector, new) => _ = lock(classifiers).set(selector, &new),
            _ => {}
        }
    }

    fn route(&self, tunnel: &Tunnel) -> Route {
        let Shared { settings, maps, .. } = &*self.shared;
        let peer = |address, side| {
            let source = settings.own(side).towards(address);
            let mut peers = lock(&self.shared.peers);
            peers.acquire(maps, address, side, source).0
        };
        let route = match tunnel.action {
            Action::Forward { to, side } => {
                Route::new(Kind::Forward, peer(to.address, side), to.teid.0)
            }
            Action::Gre { lma, key } => Route::new(Kind::Gre, peer(lma, Side::Core), key),
            Action::Buffer { ue } => Route::new(Kind::Buffer, 0, ue),
            Action::Decapsulate { pdn } => Route::new(Kind::Decapsulate, 0, pdn),
            Action::Discard => Route::new(Kind::Discard, 0, 0),
        };
        let route = route.with(Route::FROM_CORE, tunnel.from == Side::Core);
        route.with(Route::TRACED, true)
    }

    fn write(&mut self, teid: Teid, route: Route) {
        let slot = self.shared.maps.slot(teid);
        let was_held = tag(slot).is_held();
        if route.0 == 0 || self.shared.maps.tunnel(teid).is_none() {
            slot.tag.store(teid.0.into(), SeqCst);
        }
        slot.route.store(route.0, SeqCst);
        if was_held {
            self.slow.handle(Command::Rerouted(teid));
        }
    }

    /// Says whether the next hop towards a peer is known. Packets wait for one that is not.
    pub fn set_resolved(&mut self, peer: IpAddr, is_resolved: bool) {
        let ready = Hop {
            flags: Hop::READY,
            ..Hop::default()
        };
        let hop = is_resolved.then_some(ready).ok_or(SlowReason::Neighbour);
        for index in lock(&self.shared.peers).find(peer) {
            write_hop(&self.shared.maps.peers[usize::from(index)], hop);
        }
        self.slow.handle(Command::Resolved);
    }

    /// A datagram for the GTP-U socket on the gateway's address `own`.
    pub fn receive_udp(&mut self, own: IpAddr, from: SocketAddr, bytes: &[u8], tos: u8) {
        self.slow.receive(own, &Datagram { bytes, from, tos });
    }

    /// A packet for the GRE socket on `own`. Over IPv4 it starts with the IP header.
    pub fn receive_gre(&mut self, own: IpAddr, from: SocketAddr, bytes: &[u8], tos: u8) {
        self.slow.receive_gre(own, &Datagram { bytes, from, tos });
    }

    /// A plain IP packet that XDP has classified for the downlink tunnel `teid`, and copied up.
    pub fn receive_plain(&mut self, teid: Teid, packet: &[u8], tos: u8) {
        self.slow.encapsulate(teid, packet, tos);
    }

    /// Drops the buffers whose time would have run out after this long.
    pub fn expire_after(&mut self, time: Duration) {
        self.slow.expire_buffers(Instant::now() + time);
    }

    /// Ends the batch.
    pub fn flush(&mut self) -> Output {
        self.slow.outbox.send(&self.shared);
        self.slow.return_to_xdp();
        Output {
            sent: self.shared.sockets.take_collected(),
            events: self.events.try_iter().collect(),
        }
    }

    /// Whether XDP would pass this tunnel's packets up because the tunnel has a buffer.
    pub fn is_held(&self, teid: Teid) -> bool {
        tag(self.shared.maps.slot(teid)).is_held()
    }

    /// The counters of `sgw stats`.
    pub fn stats(&self) -> Stats {
        Inspector(Arc::clone(&self.shared)).stats()
    }
}

#[cfg(test)]
mod tests {
    use sgw_tunnel::{Addresses, Endpoint};
    use sgw_wire::gtpu;

    use super::*;

    #[test]
    fn a_buffer_drains_into_the_collected_packets() {
        let [own, enb, pgw] = [1, 2, 3].map(|host| IpAddr::from([192, 0, 2, host]));
        let addresses = Addresses::from_iter([own]);
        let mut settings = Settings::new("unused".into(), addresses, addresses);
        settings.max_bearers = 8;
        let (mut slow, teid) = (Harness::new(settings).unwrap(), Teid(1));
        let set = |action| {
            let (from, qci, ends_old_path) = (Side::Core, 9, true);
            Change::Set(
                teid,
                Tunnel {
                    from,
                    action,
                    reverse: None,
                    qci,
                    ends_old_path,
                    limit: None,
                },
            )
        };

        slow.apply(set(Action::Buffer { ue: 1 }));
        slow.receive_udp(
            own,
            (pgw, gtpu::PORT).into(),
            &gtpu::g_pdu(teid, b"data"),
            0,
        );
        let Output { sent, events } = slow.flush();
        assert!(sent.is_empty());
        assert!(matches!(events[..], [Event::Buffered(first)] if first.tunnel == teid));
        assert!(slow.is_held(teid));

        let to = Endpoint {
            address: enb,
            teid: Teid(7),
        };
        slow.apply(set(Action::Forward {
            to,
            side: Side::Access,
        }));
        let sent = slow.flush().sent;
        assert_eq!(
            (sent.len(), sent[0].to),
            (1, Some((enb, gtpu::PORT).into()))
        );
        assert_eq!(sent[0].bytes, gtpu::g_pdu(to.teid, b"data"));
        assert!(!slow.is_held(teid));
    }
}
