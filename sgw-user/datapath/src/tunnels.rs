//! Writes the controller's changes into the maps.

use std::{
    net::IpAddr,
    sync::{
        Arc,
        atomic::Ordering::{Relaxed, SeqCst},
    },
};

use anyhow::Result;
use hashbrown::HashSet;
use sgw_common::{self as common, Route, Tag};
use sgw_tunnel::{Action, Change, Endpoint, Side, Tunnel, prefetch};
use sgw_wire::Teid;

use crate::{
    Shared, hops, lock,
    maps::{occupant, tag},
    marker::Markers,
    meter,
    net::{Netlink, Resolver},
    slow::Command,
    traffic::Ledger,
};

pub struct Tunnels {
    pub shared: Arc<Shared>,
    pub markers: Markers,
    pub ledger: Ledger,
    resolver: Resolver,
    /// Commands that go to the slow path at the next flush.
    commands: Vec<Command>,
    traced: HashSet<Teid>,
}

impl Tunnels {
    pub fn new(shared: &Arc<Shared>) -> Result<Self> {
        Ok(Self {
            shared: Arc::clone(shared),
            markers: Markers::start(shared)?,
            ledger: Ledger::new(&shared.maps),
            resolver: Resolver(Netlink::route()?),
            commands: Vec::new(),
            traced: HashSet::new(),
        })
    }

    /// A hint that this tunnel is about to change.
    pub fn prefetch(&self, teid: Teid) {
        prefetch(self.shared.maps.slot(teid));
        self.markers.prefetch(teid);
    }

    pub fn apply(&mut self, change: Change) {
        match change {
            Change::Set(teid, tunnel) => self.set(teid, &tunnel),
            Change::EndPath(teid) => self.end_path(teid),
            Change::Remove(teid) => self.remove(teid),
            Change::DropBuffer(teid) => self.commands.push(Command::DropBuffer(teid)),
            Change::KeepBuffer(teid, time) => self.commands.push(Command::KeepBuffer(teid, time)),
            Change::LimitBuffer(teid, packets) => {
                self.commands.push(Command::LimitBuffer(teid, packets))
            }
            Change::Inject(teid, packet) => self.commands.push(Command::Inject(teid, packet)),
            Change::AddVolume(teid, volume) => meter::count(&self.shared.maps, teid, volume),
            Change::RemoveClassifier(selector) => {
                lock(&self.shared.classifiers).remove(selector);
                self.outdate_cached_classifiers();
            }
            Change::SetClassifier(selector, classifier) => {
                if let Err(error) = lock(&self.shared.classifiers).set(selector, &classifier) {
                    tracing::warn!("cannot bind the downlink of {selector:?}: {error}");
                }
                self.outdate_cached_classifiers();
            }
        }
    }

    fn outdate_cached_classifiers(&self) {
        let changes = &self.shared.maps.meta().classifier_changes;
        changes.fetch_add(1, SeqCst);
    }

    pub fn flush(&mut self) {
        self.markers.flush();
        if !self.commands.is_empty() {
            self.shared.slow.post(self.commands.drain(..));
        }
    }

    fn set(&mut self, teid: Teid, tunnel: &Tunnel) {
        let new = self.route(teid, tunnel);
        let Some((slot, old)) = self.shared.maps.tunnel(teid) else {
            self.create(teid, new);
            self.ledger.created(&self.shared.maps, teid, tunnel.reverse);
            return self.shared.policers.set(teid, tunnel.limit);
        };
        self.shared.policers.set(teid, tunnel.limit);
        let forwards = |route: Route| route.action() == common::Action::Forward;
        let moves = old.path() != new.path();
        if moves && forwards(new) {
            self.markers.wait_for_end_of_path(teid, new);
        }
        let ends_path = moves && tunnel.ends_old_path && forwards(old) && forwards(new);
        // The marker is noted before the switch, so that a crash after the switch cannot lose it.
        let pending = ends_path
            .then(|| self.markers.add_pending(teid, old))
            .flatten();
        slot.route.store(new.0, SeqCst);
        let tag = tag(slot);
        if let Some(pending) = pending {
            self.markers.schedule(pending, tag);
        }
        self.ledger.moved(&self.shared.maps, teid, old, new);
        if moves && tag.is_held() {
            self.commands.push(Command::Rerouted(teid));
        }
        if forwards(old)
            && new.action() == common::Action::Buffer
            && self.shared.current.load().late_error_indications
        {
            let (address, remote) = (self.shared.maps.address(old), Teid(old.value()));
            lock(&self.shared.released).note(
                teid,
                Endpoint {
                    address,
                    teid: remote,
                },
            );
        }
        self.release(old);
    }

    fn create(&mut self, teid: Teid, route: Route) {
        if let Some((other, _)) = occupant(self.shared.maps.slot(teid)) {
            tracing::error!("the tunnel {teid} takes the slot of {other}");
            self.remove(other);
        }
        let (shared, slot) = (&self.shared, self.shared.maps.slot(teid));
        slot.packets.store(0, Relaxed);
        slot.bytes.store(0, Relaxed);
        // XDP uses the slot as soon as it has a route, so the tag is reset first.
        slot.tag.store(teid.0.into(), SeqCst);
        slot.route.store(route.0, SeqCst);
        shared
            .slots_used
            .fetch_max(shared.maps.slot_index(teid) + 1, SeqCst);
        shared.tunnel_count.fetch_add(1, Relaxed);
    }

    fn remove(&mut self, teid: Teid) {
        let Some((slot, old)) = self.shared.maps.tunnel(teid) else {
            return;
        };
        self.ledger.removed(&self.shared.maps, teid, old);
        slot.route.store(0, SeqCst);
        // The TEID stays for as long as the counters are of use: see `Maps::counted`.
        let kept = if self.shared.settings.usage {
            teid.0
        } else {
            0
        };
        if Tag(slot.tag.swap(kept.into(), SeqCst)).is_held() {
            self.commands.push(Command::Rerouted(teid));
        }
        self.shared.policers.remove(teid);
        self.shared.tunnel_count.fetch_sub(1, Relaxed);
        self.release(old);
    }

    fn end_path(&mut self, teid: Teid) {
        if let Some((slot, route)) = self.shared.maps.tunnel(teid)
            && route.action() == common::Action::Forward
            && let Some(pending) = self.markers.add_pending(teid, route)
        {
            self.markers.schedule(pending, tag(slot));
        }
    }

    /// Ends a path that the replaced programs used, from our address `source`. `tag` is the
    /// tunnel's in their map.
    pub fn end_old_path(&mut self, teid: Teid, tag: Tag, source: IpAddr, left: Endpoint) {
        let is_access = self.shared.settings.is_own(Side::Access, source);
        let peer = self.peer(
            left.address,
            if is_access { Side::Access } else { Side::Core },
            true,
        );
        let route = Route::new(common::Action::Forward, peer, left.teid.0);
        if let Some(pending) = self.markers.add_pending(teid, route) {
            self.markers.schedule(pending, tag);
        }
        self.release(route);
    }

    pub fn trace(&mut self, teids: &[Teid]) {
        let before = std::mem::replace(&mut self.traced, teids.iter().copied().collect());
        for teid in before.union(&self.traced) {
            if let Some((slot, route)) = self.shared.maps.tunnel(*teid) {
                slot.route.store(
                    route.with(Route::TRACED, self.traced.contains(teid)).0,
                    SeqCst,
                );
            }
        }
    }

    /// The route for a tunnel. It counts as a user of its peer until [`Tunnels::release`].
    fn route(&mut self, teid: Teid, tunnel: &Tunnel) -> Route {
        use common::Action as Kind;
        let route = match tunnel.action {
            Action::Forward { to, side } => {
                Route::new(Kind::Forward, self.peer(to.address, side, true), to.teid.0)
            }
            Action::Gre { lma, key } => {
                Route::new(Kind::Gre, self.peer(lma, Side::Core, false), key)
            }
            Action::Buffer { ue } => Route::new(Kind::Buffer, 0, ue),
            Action::Decapsulate { pdn } => Route::new(Kind::Decapsulate, 0, pdn),
            Action::Discard => Route::new(Kind::Discard, 0, 0),
        };
        let settings = self.shared.current.load();
        let dscp = settings.dscp_by_qci.get(&tunnel.qci);
        dscp.map_or(route, |dscp| route.with_dscp(*dscp))
            .with(Route::FROM_CORE, tunnel.from == Side::Core)
            .with(Route::TRACED, self.traced.contains(&teid))
    }

    /// A new peer is resolved here and now, so that its first packet can stay in XDP.
    fn peer(&mut self, address: IpAddr, side: Side, speaks_gtp: bool) -> u16 {
        let (shared, address) = (&self.shared, address.to_canonical());
        let mut source = shared.settings.own(side).towards(address);
        if let Some(same_host) = shared.settings.same_host_s5u.towards(address)
            && side == Side::Core
            && speaks_gtp
            && lock(&shared.peers).index(address, side).is_none()
            && shared.sockets.position(address).is_none()
            && crate::same_host::reaches(&mut self.resolver, address)
        {
            source = Some(same_host);
        }
        let mut peers = lock(&shared.peers);
        let (index, is_new) = peers.acquire(&shared.maps, address, side, source);
        if let Some(peer) = peers.get_mut(index) {
            peer.speaks_gtp |= speaks_gtp;
        }
        drop(peers);
        if is_new {
            self.ledger.new_peer(index);
            hops::resolve(shared, &mut self.resolver, index, true);
        }
        index
    }

    fn release(&self, route: Route) {
        if route.has_peer() {
            lock(&self.shared.peers).release(route.peer());
        }
    }
}
