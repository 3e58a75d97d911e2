//! A peer has lost all of its sessions, or a set of them (7.9; TS 23.007 16 and 17).
//!
//! Each loss starts a sweep through the table of UEs, a slice at a time. A UE that a message names
//! before the sweep has reached it is cleaned up on the spot, so the loss seems instant.

use std::net::{IpAddr, Ipv6Addr};

use hashbrown::HashSet;
use sgw_wire::{
    Teid,
    gtpv2::{
        Builder, Cause, CauseIe, FqCsid, Ie, IeType, Ies, MessageType, NodeFeatures,
        instance::pgw_restart_notification::{PGW_ADDRESS, SGW_ADDRESS},
    },
};

use super::{Outcome, cleanup, delete_session};
use crate::{
    Controller, Role,
    ie::kept::set_instance,
    peer::load,
    session::{Pdn, PdnState, Ue, table::UeId},
    transaction::Request,
};

/// What one slice may look at, and clean up.
const SLICE: (usize, usize) = (4096, 128);
/// Sweeps for sets that may run at once. Those for peers are bounded by the number of peers.
const MAX_SET_SWEEPS: usize = 64;

#[derive(Debug)]
pub struct Sweep {
    pub peer: IpAddr,
    pub loss: Loss,
    /// What was set up in this generation or later is newer than the loss.
    pub generation: u32,
    pub cursor: u32,
    /// Who has been told, and of which FQ-CSID.
    pub told: HashSet<(IpAddr, Vec<u8>)>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Loss {
    Restart,
    Silence,
    /// The FQ-CSID IEs of a Delete PDN Connection Set Request.
    Sets(Vec<u8>),
}

/// In place of a sweep's peer: whichever peer has given the FQ-CSID.
const ANY_PEER: IpAddr = IpAddr::V6(Ipv6Addr::UNSPECIFIED);

impl Sweep {
    fn takes_node(&self, ue: &Ue, role: Role) -> bool {
        let node = if role == Role::Mme { ue.mme } else { ue.sgsn };
        !matches!(self.loss, Loss::Sets(_))
            && node.is_some_and(|node| {
                node.endpoint.address == self.peer && node.since < self.generation
            })
    }

    /// The role in which the peer has lost this connection, if it has.
    fn takes_pdn(&self, ue: &Ue, pdn: &Pdn) -> Option<Role> {
        let is_pgw = pdn.peer() == Some(self.peer) && pdn.state != PdnState::Creating;
        let Loss::Sets(sets) = &self.loss else {
            let orphaned = ue.nodes().all(|(role, _)| self.takes_node(ue, role));
            return if is_pgw && pdn.since < self.generation {
                Some(Role::Pgw)
            } else {
                orphaned.then_some(Role::Mme)
            };
        };
        let is_in = |role| {
            let own = pdn.set_of(role).and_then(Ie::decode::<FqCsid>);
            let lost = Ies::parse(sets)
                .unwrap_or_default()
                .all(IeType::FQ_CSID, set_instance(role));
            own.is_some_and(|own| lost.filter_map(Ie::decode).any(|lost| own.overlaps(lost)))
        };
        // A peer can give up only its own sessions.
        let any = self.peer == ANY_PEER;
        let is_pgw = is_pgw || any && pdn.state != PdnState::Creating;
        let is_mme = any || ue.nodes().any(|(_, node)| node.address == self.peer);
        let roles = [(Role::Pgw, is_pgw), (Role::Mme, is_mme)].into_iter();
        roles
            .filter(|_| pdn.since < self.generation)
            .find(|&(role, is_peer)| is_peer && is_in(role))
            .map(|(role, _)| role)
    }

    fn touches(&self, ue: &Ue) -> bool {
        ue.nodes().any(|(role, _)| self.takes_node(ue, role))
            || ue.pdns.iter().any(|pdn| self.takes_pdn(ue, pdn).is_some())
    }
}

/// Deletes the sessions of a peer that has restarted, but for those of `generation` and later.
/// Without a generation, all that exist now go.
pub fn peer_restarted(sgw: &mut Controller, peer: IpAddr, generation: Option<u32>) {
    lose_peer(sgw, peer, Loss::Restart, generation);
}

/// Deletes the sessions of a peer that has been silent for `path-failure-timeout`.
pub fn peer_given_up(sgw: &mut Controller, peer: IpAddr) {
    lose_peer(sgw, peer, Loss::Silence, None);
}

fn lose_peer(sgw: &mut Controller, peer: IpAddr, loss: Loss, generation: Option<u32>) {
    // The peer has forgotten those connections, and may give their TEIDs to new ones.
    sgw.cleanups.cancel(peer, &mut sgw.effects.records);
    let is_earlier = |sweep: &Sweep| sweep.peer == peer && !matches!(sweep.loss, Loss::Sets(_));
    let earlier = sgw.node.sweeps.iter().filter(|sweep| is_earlier(sweep));
    let generation = generation.map(|own| earlier.fold(own, |own, it| own.max(it.generation)));
    sgw.node.sweeps.retain(|sweep| !is_earlier(sweep));
    begin(sgw, peer, loss, generation);
}

/// Delete PDN Connection Set Request. It is answered without waiting for anybody (7.9.2).
///
/// A node can delete only its own sets: those of the sessions that it has, whichever of its
/// addresses it sends from, and those whose Node-ID is its source address. An address that is new
/// to us counts as any node's if an allow-list has it.
pub fn delete_set(sgw: &mut Controller, request: &Request<'_>) -> Outcome {
    let role = request.origin.role;
    let instance = set_instance(role);
    request.conditional::<FqCsid>(instance)?;
    let source = request.origin.path.address();
    let source = source.ok_or(CauseIe::from(Cause::INVALID_PEER))?;
    let is_used = |&node: &IpAddr| sgw.peers.get(node).is_some_and(|peer| peer.is_used());
    let behind = sgw.peers.nodes_behind(source).iter().copied();
    let mut nodes: Vec<IpAddr> = [source].into_iter().chain(behind).filter(is_used).collect();
    let has_allow_list = !sgw.config.allow_list(role).is_empty();
    let is_stranger = nodes.is_empty();
    let may_delete = |ie: &Ie<'_>| {
        let node = ie.decode::<FqCsid>().and_then(FqCsid::node_address);
        !is_stranger || has_allow_list || node == Some(source)
    };
    let mut sets = Vec::new();
    let listed = request.all(IeType::FQ_CSID, instance).filter(may_delete);
    listed.for_each(|ie| ie.encode(&mut sets));
    // Many nodes behind one address share one sweep, and their Node-IDs tell them apart.
    if is_stranger && !sets.is_empty() || nodes.len() > MAX_SET_SWEEPS / 4 {
        nodes = vec![ANY_PEER];
    }
    let is_of_sets = |sweep: &&Sweep| matches!(sweep.loss, Loss::Sets(_));
    let running = sgw.node.sweeps.iter().filter(is_of_sets).count();
    load::enough(nodes.is_empty() || running + nodes.len() <= MAX_SET_SWEEPS)?;
    for node in nodes {
        begin(sgw, node, Loss::Sets(sets.clone()), None);
    }
    sgw.answer(request, Cause::REQUEST_ACCEPTED, |_, _| ());
    Ok(())
}

fn begin(sgw: &mut Controller, peer: IpAddr, loss: Loss, generation: Option<u32>) {
    let node = &mut sgw.node;
    node.generation += 1;
    node.sweeps.push(Sweep {
        peer,
        loss,
        generation: generation.unwrap_or(node.generation),
        cursor: 0,
        told: HashSet::new(),
    });
    node.store(&mut sgw.effects.records);
}

pub fn sweep_slice(sgw: &mut Controller) {
    let Some(sweep) = sgw.node.sweeps.first() else {
        return;
    };
    let (ues, next) = sgw.sessions.page(sweep.cursor, SLICE.0);
    let touched: Vec<UeId> = ues
        .filter(|(_, ue)| sweep.touches(ue))
        .map(|(id, _)| id)
        .take(SLICE.1)
        .collect();
    for &id in &touched {
        sgw.step(None, |sgw| clean(sgw, id));
    }
    match touched.get(SLICE.1 - 1).map(|last| last.0 + 1).or(next) {
        Some(cursor) => sgw.node.sweeps[0].cursor = cursor,
        None => {
            sgw.node.sweeps.remove(0);
            sgw.node.store(&mut sgw.effects.records);
        }
    }
}

/// Does to one UE what the running sweeps would.
pub fn clean(sgw: &mut Controller, id: UeId) {
    for sweep in 0..sgw.node.sweeps.len() {
        if sgw
            .sessions
            .get(id)
            .is_some_and(|ue| sgw.node.sweeps[sweep].touches(ue))
        {
            sgw.with_ue(id, |sgw, ue| apply(sgw, sweep, ue));
        }
    }
}

fn apply(sgw: &mut Controller, sweep: usize, ue: &mut Ue) {
    for place in (0..ue.pdns.len()).rev() {
        let Some(lost_by) = sgw.node.sweeps[sweep].takes_pdn(ue, &ue.pdns[place]) else {
            continue;
        };
        let pdn = ue.pdns.remove(place);
        match lost_by {
            _ if !pdn.is_live() => {}
            Role::Pgw => tell_nodes(sgw, sweep, ue, &pdn),
            // The PGW of a connection that we have only adopted is still another SGW's concern.
            _ if pdn.state == PdnState::Adopted => {}
            _ => tell_pgw(sgw, sweep, ue.teid, &pdn),
        }
    }
    // With ISR the session lives on with the other node.
    for role in [Role::Mme, Role::Sgsn] {
        if sgw.node.sweeps[sweep].takes_node(ue, role) {
            *ue.node_mut(role) = None;
        }
    }
    if ue.nodes().next().is_none() {
        ue.forwarding = None;
    }
}

fn tell_pgw(sgw: &mut Controller, sweep: usize, ue: Teid, pdn: &Pdn) {
    if pdn.anchor.is_some() {
        delete_session::tell_pgw(sgw, ue, pdn);
    } else if !tell_of_set(sgw, sweep, pdn, Role::Mme, (Role::Pgw, pdn.pgw.address)) {
        cleanup::queue(sgw, Role::Pgw, pdn.pgw, pdn.teid, pdn.default_ebi);
    }
}

fn tell_nodes(sgw: &mut Controller, sweep: usize, ue: &Ue, pdn: &Pdn) {
    for (role, node) in ue.nodes() {
        let (pgw, loss) = (pdn.pgw.address, &sgw.node.sweeps[sweep].loss);
        let (whole, silent) = (!matches!(loss, Loss::Sets(_)), *loss == Loss::Silence);
        let features = sgw.peers.get(node.address).and_then(|peer| peer.features);
        let takes_notification = features.map(|features| features.0 & NodeFeatures::PRN != 0);
        // A node whose features we do not know is told in both ways.
        if whole && takes_notification != Some(false) {
            let own = sgw.config.advertised().s11.towards(node.address);
            tell_once(
                sgw,
                sweep,
                (role, node.address),
                MessageType::PGW_RESTART_NOTIFICATION,
                &[],
                |out| {
                    out.put(PGW_ADDRESS, pgw)
                        .put_some(SGW_ADDRESS, own)
                        .put_some(0, silent.then_some(Cause::PGW_NOT_RESPONDING));
                },
            );
        }
        let told = whole && takes_notification == Some(true)
            || role == Role::Mme && tell_of_set(sgw, sweep, pdn, Role::Pgw, (role, node.address));
        if !told {
            cleanup::queue(sgw, role, node, ue.teid, pdn.default_ebi);
        }
    }
}

/// Tells `to` of the whole set that `lost_by` had the connection in, if both ends use sets.
fn tell_of_set(
    sgw: &mut Controller,
    sweep: usize,
    pdn: &Pdn,
    lost_by: Role,
    to: (Role, IpAddr),
) -> bool {
    let (Some(set), Some(_)) = (pdn.set_of(lost_by), pdn.set_of(to.0)) else {
        return false;
    };
    let (key, sets) = match &sgw.node.sweeps[sweep].loss {
        Loss::Sets(sets) => (&[][..], sets.clone()),
        Loss::Restart | Loss::Silence => (set.value, Vec::new()),
    };
    tell_once(
        sgw,
        sweep,
        to,
        MessageType::DELETE_PDN_CONNECTION_SET_REQUEST,
        key,
        |out| {
            out.copy(Ies::parse(&sets).unwrap_or_default().iter())
                .copy(sets.is_empty().then_some(set));
        },
    );
    true
}

fn tell_once(
    sgw: &mut Controller,
    sweep: usize,
    to: (Role, IpAddr),
    kind: MessageType,
    key: &[u8],
    fill: impl FnOnce(&mut Builder<'_>),
) {
    if sgw.room_to_wait().is_ok() && sgw.node.sweeps[sweep].told.insert((to.1, key.to_vec())) {
        let outgoing = sgw.build_request(sgw.to_peer(to.0, to.1), kind, None, |out, _| fill(out));
        sgw.tell(Teid(0), outgoing);
    }
}
