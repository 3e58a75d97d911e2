//! The table of UEs.
//!
//! A procedure only edits a [`Ue`], inside [`Controller::with_ue`]. Tunnels, TEIDs, timers, peer
//! counts, paging and the stored record all follow from the result, so none can be forgotten.

use std::{collections::BTreeSet, mem, net::IpAddr};

use hashbrown::HashMap;
use rand::Rng;
use sgw_tunnel::{Action, Change, Side, Tunnel, prefetch};
use sgw_wire::{
    Teid,
    gtpv2::{Ambr, Arp, Ebi},
};
use slab::Slab;
use smallvec::SmallVec;

use super::{Access, Bearer, Name, Pdn, Ue};
use crate::{
    Controller, Role,
    clock::{Time, Timer},
    procedure::{paging, restoration},
    stored::Kind,
};

/// An index into the table. Indexes are reused, so state that outlives an input uses the UE's TEID.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct UeId(pub u32);

#[derive(Default)]
pub struct Sessions {
    pub ues: Slab<Ue>,
    /// Our control TEIDs, of UEs and of PDN connections.
    pub by_teid: HashMap<Teid, UeId>,
    /// A subscriber has two contexts while one of them waits to be deleted, or only forwards.
    by_name: BTreeSet<(Name, UeId)>,
    pub pdns: usize,
    pub bearers: usize,
    pub forwarding_tunnels: usize,
}

impl Sessions {
    pub fn get(&self, id: UeId) -> Option<&Ue> {
        self.ues.get(id.0 as usize)
    }

    pub fn with_teid(&self, teid: Teid) -> Option<&Ue> {
        self.get(*self.by_teid.get(&teid)?)
    }

    /// Prefetches the UEs with these TEIDs into the CPU's cache. Each loop follows pointers that the
    /// loop before has fetched.
    pub fn prefetch(&self, teids: &[Teid]) {
        let ids = teids.iter().filter_map(|teid| self.by_teid.get(teid));
        let ids: SmallVec<[UeId; 64]> = ids.copied().collect();
        let ues: SmallVec<[&Ue; 64]> = ids.iter().filter_map(|&id| self.get(id)).collect();
        ues.iter().copied().for_each(prefetch);
        let pdns = ues.iter().flat_map(|ue| &ue.pdns);
        pdns.for_each(|pdn| prefetch(pdn.kept.octets()));
    }

    /// The contexts of the subscriber with this IMSI or MEI.
    pub fn named(&self, name: Name) -> impl Iterator<Item = UeId> {
        self.by_name
            .range((name, UeId(0))..=(name, UeId(u32::MAX)))
            .map(|&(_, id)| id)
    }

    /// The UEs in up to `count` slab entries from `cursor`, and the next cursor.
    pub fn page(
        &self,
        cursor: u32,
        count: usize,
    ) -> (impl Iterator<Item = (UeId, &Ue)>, Option<u32>) {
        let end = (cursor as usize)
            .saturating_add(count.max(1))
            .min(self.ues.capacity()) as u32;
        let ues = (cursor..end).filter_map(|place| Some((UeId(place), self.get(UeId(place))?)));
        (ues, ((end as usize) < self.ues.capacity()).then_some(end))
    }
}

/// The tunnels, index entries, peer references and timer that a UE holds outside its own struct.
#[derive(Default)]
pub struct Footprint {
    tunnels: SmallVec<[(Teid, Tunnel); 8]>,
    /// With the PGW's address, or with `None` for an embedded PGW.
    pdns: SmallVec<[(Teid, Option<IpAddr>); 2]>,
    nodes: [Option<IpAddr>; 2],
    /// An unauthenticated IMSI names no session, but an operator may look for it.
    names: [Option<Name>; 2],
    bearers: usize,
    forwarding_tunnels: usize,
    deadline: Option<Time>,
}

impl Footprint {
    pub fn of(ue: &Ue) -> Self {
        if !ue.exists() {
            return Self::default();
        }
        let tunnels = ue.tunnels();
        Self {
            names: [ue.name, ue.imsi.map(Name::Imsi)]
                .map(|name| name.filter(|_| !tunnels.is_empty())),
            tunnels,
            pdns: ue.pdns.iter().map(|pdn| (pdn.teid, pdn.peer())).collect(),
            nodes: [ue.mme, ue.sgsn].map(|node| Some(node?.endpoint.address)),
            bearers: ue.bearers().count(),
            forwarding_tunnels: ue.forwarding_tunnels().len(),
            deadline: ue.deadline(),
        }
    }

    fn peers(&self) -> impl Iterator<Item = (IpAddr, Role)> {
        let pgws = self.pdns.iter().map(|&(_, pgw)| (pgw, Role::Pgw));
        let nodes = self.nodes.into_iter().zip([Role::Mme, Role::Sgsn]);
        nodes
            .chain(pgws)
            .filter_map(|(address, role)| Some((address?, role)))
    }

    fn tunnel(&self, teid: Teid) -> Option<Tunnel> {
        self.tunnels
            .iter()
            .find(|entry| entry.0 == teid)
            .map(|entry| entry.1)
    }

    fn has_pdn(&self, teid: Teid) -> bool {
        self.pdns.iter().any(|pdn| pdn.0 == teid)
    }
}

/// Whether the tunnel forwards on a path that gets no End Marker when it is left.
fn is_unmarked_path(tunnel: &Tunnel) -> bool {
    matches!(tunnel.action, Action::Forward { .. }) && !tunnel.ends_old_path
}

impl Controller {
    /// The UE with this control TEID. A running sweep after a peer's failure is applied to it first.
    pub(crate) fn find(&mut self, teid: Teid) -> Option<UeId> {
        self.checked(*self.sessions.by_teid.get(&teid)?)
    }

    pub(crate) fn find_named(&mut self, name: Name) -> SmallVec<[UeId; 2]> {
        let mut ids: SmallVec<[UeId; 2]> = self.sessions.named(name).collect();
        ids.retain(|id| self.checked(*id).and_then(|id| self.sessions.get(id)?.name) == Some(name));
        ids
    }

    /// The UE that has this user-plane TEID's slot.
    pub(crate) fn find_tunnel(&mut self, teid: Teid) -> Option<UeId> {
        self.checked(self.teids.owner(teid)?)
    }

    /// The UE, unless the running sweep has just deleted it.
    fn checked(&mut self, id: UeId) -> Option<UeId> {
        restoration::clean(self, id);
        self.sessions.get(id).map(|_| id)
    }

    /// Lets `edit` change a UE, then makes everything else agree with it. `edit` must not reach
    /// the same UE through the controller.
    pub(crate) fn with_ue<T>(&mut self, id: UeId, edit: impl FnOnce(&mut Self, &mut Ue) -> T) -> T {
        let mut ue = mem::take(&mut self.sessions.ues[id.0 as usize]);
        let before = Footprint::of(&ue);
        let described = self.describe_for_usage(id, &ue);
        self.subject.note(&ue, &mut self.effects);
        let outcome = edit(self, &mut ue);
        paging::page(self, &mut ue);
        let after = Footprint::of(&ue);
        self.change_tunnels(&before, &after);
        self.account(id, &before, &after);
        if let Some(described) = described {
            self.update_usage(id, &described, &ue);
        }
        if ue.exists() {
            self.effects.records.put_ue(&ue);
            self.sessions.ues[id.0 as usize] = ue;
        } else {
            Kind::Ue.erase(&mut self.effects.records, ue.teid.0.into());
            self.sessions.by_teid.remove(&ue.teid);
            self.sessions.ues.remove(id.0 as usize);
        }
        outcome
    }

    /// Adds an empty context, which the next [`Self::with_ue`] must fill or will remove.
    pub(crate) fn new_ue(&mut self, ue: Ue) -> UeId {
        let id = UeId(self.sessions.ues.insert(ue) as u32);
        self.sessions.ues[id.0 as usize].teid = self.new_control_teid(id);
        id
    }

    /// A TEID for a PDN connection that is about to join `ue`.
    pub(crate) fn new_pdn_teid(&mut self, ue: Teid) -> Teid {
        self.new_control_teid(self.sessions.by_teid[&ue])
    }

    fn new_control_teid(&mut self, id: UeId) -> Teid {
        loop {
            let teid = Teid(self.rng.next_u32());
            if teid.0 != 0 && self.sessions.by_teid.try_insert(teid, id).is_ok() {
                return teid;
            }
        }
    }

    /// A TEID for a tunnel that is about to join `ue`. The caller has checked that one is free.
    pub(crate) fn new_tunnel_teid(&mut self, ue: Teid, from: Side) -> Teid {
        let owner = self.sessions.by_teid.get(&ue).copied();
        self.teids
            .allocate(owner, from, &mut self.rng)
            .unwrap_or_default()
    }

    /// An idle bearer of the lowest priority, which is about to join `ue`.
    pub(crate) fn new_bearer(&mut self, ue: Teid, ebi: Ebi) -> Bearer {
        Bearer {
            ebi,
            qci: 0,
            arp: Arp::new(15, false, true),
            mbr: Ambr::default(),
            uplink: self.new_tunnel_teid(ue, Side::Access),
            downlink: self.new_tunnel_teid(ue, Side::Core),
            pgw: None,
            access: Access::Idle,
            buffered: false,
            dscp: None,
            listed_as: None,
        }
    }

    /// Gives back the TEIDs of a connection that never joined its UE.
    pub(crate) fn abandon(&mut self, pdn: Pdn) {
        self.sessions.by_teid.remove(&pdn.teid);
        for bearer in pdn.bearers {
            self.teids.release(bearer.uplink);
            self.teids.release(bearer.downlink);
        }
    }

    fn change_tunnels(&mut self, before: &Footprint, after: &Footprint) {
        for &(teid, _) in &before.tunnels {
            if after.tunnel(teid).is_none() {
                self.effects.changes.push(Change::Remove(teid));
                self.teids.release(teid);
            }
        }
        let mut switches = 0;
        for &(teid, new) in &after.tunnels {
            let old = before.tunnel(teid);
            if old != Some(new) {
                // A switch away from S11-U sends no End Marker, so the flag is set in a second step.
                if new.ends_old_path && old.is_some_and(|old| is_unmarked_path(&old)) {
                    let ends_old_path = false;
                    let change = Change::Set(
                        teid,
                        Tunnel {
                            ends_old_path,
                            ..new
                        },
                    );
                    self.effects.changes.push(change);
                }
                self.effects.changes.push(Change::Set(teid, new));
                let moved = |old: Tunnel| {
                    matches!(old.action, Action::Forward { .. }) && old.action != new.action
                };
                switches += u64::from(new.ends_old_path && old.is_some_and(moved));
            }
        }
        self.statistics.counters.path_switches += switches;
        self.statistics.counters.handovers += switches.min(1);
    }

    /// Brings indexes, counts and the timer from `before` to `after`.
    pub(crate) fn account(&mut self, id: UeId, before: &Footprint, after: &Footprint) {
        if (&before.nodes, &before.pdns) != (&after.nodes, &after.pdns) {
            for (address, role) in after.peers() {
                self.peers.bind(address, role, &mut self.effects.records);
            }
            before
                .peers()
                .for_each(|(address, role)| self.peers.unbind(address, role));
            for &(teid, pgw) in before.pdns.iter().filter(|pdn| !after.has_pdn(pdn.0)) {
                self.sessions.by_teid.remove(&teid);
                if pgw.is_none() {
                    self.call_embedded(|embedded, now, link| embedded.release(now, teid, link));
                }
            }
        }
        let sessions = &mut self.sessions;
        if before.names != after.names {
            for name in before.names.into_iter().flatten() {
                sessions.by_name.remove(&(name, id));
            }
            sessions
                .by_name
                .extend(after.names.into_iter().flatten().map(|name| (name, id)));
        }
        sessions.pdns = sessions.pdns + after.pdns.len() - before.pdns.len();
        sessions.bearers = sessions.bearers + after.bearers - before.bearers;
        sessions.forwarding_tunnels += after.forwarding_tunnels;
        sessions.forwarding_tunnels -= before.forwarding_tunnels;
        self.clock
            .reset(Timer::Ue(id), before.deadline, after.deadline);
    }
}
