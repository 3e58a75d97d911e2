//! What must hold, worked out from what the controller shows and sends.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Instant,
};

use sgw_control::{SessionReport, TunnelRole};
use sgw_tunnel::Tunnel;

use crate::prelude::*;

/// What the gateway has sent so far.
#[derive(Default)]
pub struct Ledger {
    /// For each message, until when it may be repeated, and its octets after the first.
    messages: BTreeMap<(IpAddr, Type, Sequence), (Instant, Vec<u8>)>,
    /// The sequence number under which each tagged Create Session or Bearer Request went on.
    relayed: BTreeMap<Vec<u8>, (Instant, Sequence)>,
    pub accepted: BTreeSet<Type>,
    pub restarts: usize,
    /// How many refusals and Error Indications were checked to stay on their bearers.
    pub troubles: usize,
}

impl Ledger {
    pub fn forget(&mut self, peer: IpAddr) {
        self.messages.retain(|key, _| key.0 != peer);
    }

    /// A message that is sent again is the same, and a request that came again goes on once.
    pub fn note(&mut self, packet: &Packet, now: Instant) {
        let (message, until) = (packet.message(), now + Duration::from_secs(10));
        let (header, octets) = (message.header, &message.bytes()[1..]);
        let first = self
            .messages
            .entry((packet.peer.ip(), header.kind, header.sequence))
            .or_insert((until, octets.to_vec()));
        assert!(
            first.0 < now || first.1 == octets,
            "{packet:?} differs from its first sending"
        );
        if let (Some(tag), 32 | 95) = (packet.raw(IeType::PRIVATE_EXTENSION, 0), header.kind.0) {
            let first = self
                .relayed
                .entry(tag.to_vec())
                .or_insert((until, header.sequence));
            assert!(
                first.0 < now || first.1 == header.sequence,
                "{packet:?} is done twice"
            );
        }
        if header.kind.is_response() && packet.get(0).is_some_and(Cause::is_accepted) {
            self.accepted.insert(header.kind);
        }
    }
}

pub fn a_refusal_changes_nothing(rig: &Rig, request: &Packet, before: &BTreeMap<Teid, Tunnel>) {
    let header = request.header();
    let answers = |packet: &&Packet| {
        Some(packet.header().kind) == header.kind.response()
            && packet.header().sequence == header.sequence
    };
    if rig.sent.iter().filter(answers).any(|answer| {
        answer
            .get(0)
            .is_some_and(|cause: Cause| !cause.is_accepted())
    }) {
        assert_eq!(&rig.tunnels, before, "{request:?}");
    }
}

/// Trouble on a dedicated bearer never interrupts another bearer. `troubled` has the EBIs that an
/// event was about, and `sessions` and `before` are the state before it.
pub fn trouble_stays_on_its_bearers(
    rig: &Rig,
    sessions: &[SessionReport],
    before: &BTreeMap<Teid, Tunnel>,
    troubled: &[Ebi],
) {
    let healthy = (sessions.iter())
        .filter(|session| !troubled.contains(&session.default_ebi))
        .flat_map(|session| &session.bearers)
        .filter(|bearer| !troubled.contains(&bearer.ebi));
    for teid in healthy.flat_map(|bearer| [bearer.s1u_teid, bearer.s5u_teid]) {
        assert_eq!(rig.tunnels.get(&teid), before.get(&teid), "{troubled:?}");
    }
}

/// The bearers that one of the gateway's requests is about, if it is about bearers.
pub fn bearers_of(request: &Packet) -> Option<Vec<Ebi>> {
    let ies = request.message().ies;
    match request.header().kind {
        Type::DOWNLINK_DATA_NOTIFICATION | Type::DELETE_BEARER_REQUEST => {
            Some(ies.iter().filter_map(|ie| ie.decode()).collect())
        }
        Type::CREATE_BEARER_REQUEST | Type::UPDATE_BEARER_REQUEST | Type::DELETE_BEARER_COMMAND => {
            Some(
                ies.bearers(0)
                    .filter_map(|context| context.get(0))
                    .collect(),
            )
        }
        _ => None,
    }
}

pub fn tunnels_are_what_sessions_imply(rig: &Rig) {
    let (sessions, counters) = (rig.sessions(), rig.sgw.counters());
    let mut implied = BTreeMap::new();
    let mut ebis = BTreeSet::new();
    for session in &sessions {
        let deleting = session.state == SessionState::Deleting;
        assert!(session.mme.or(session.sgsn).is_some());
        assert!(
            session
                .bearers
                .iter()
                .any(|bearer| bearer.ebi == session.default_ebi),
            "{session:?}"
        );
        for bearer in &session.bearers {
            assert!(
                bearer.ebi == Ebi(0) || ebis.insert((session.s11_teid, bearer.ebi)),
                "{sessions:?}"
            );
            let downlink = match bearer.enodeb {
                _ if deleting || bearer.rejected => Action::Discard,
                to if session.state == SessionState::Suspended
                    && (to.is_none() || !(1..=4).contains(&bearer.qci)) =>
                {
                    Action::Discard
                }
                Some(to) => Action::Forward {
                    to,
                    side: Side::Access,
                },
                None => Action::Buffer {
                    ue: session.s11_teid.0,
                },
            };
            let uplink = bearer
                .pgw
                .filter(|_| !deleting)
                .and_then(to_core)
                .unwrap_or(Action::Discard);
            implied.extend([
                (bearer.s1u_teid, (uplink, bearer.qci)),
                (bearer.s5u_teid, (downlink, bearer.qci)),
            ]);
        }
    }
    let is_forwarding = |teid| {
        rig.sgw
            .tunnel_owner(teid)
            .is_some_and(|owner| owner.role == TunnelRole::Forwarding)
    };
    let actual = rig
        .tunnels
        .iter()
        .filter(|tunnel| !is_forwarding(*tunnel.0));
    assert_eq!(
        BTreeMap::from_iter(actual.map(|(&teid, tunnel)| (teid, (tunnel.action, tunnel.qci)))),
        implied
    );
    for tunnel in sessions.iter().flat_map(|session| &session.forwarding) {
        assert_eq!(rig.action(tunnel.teid), to_access(tunnel.to));
    }

    let tunnels = rig.tunnels.len();
    assert_eq!(
        (counters.sessions as usize, 2 * counters.bearers as usize),
        (sessions.len(), implied.len())
    );
    assert_eq!(
        counters.forwarding_tunnels as usize,
        tunnels - implied.len()
    );
    assert!(counters.bearers <= rig.config.limits.bearers.into());
    assert_eq!(
        rig.sgw.resources().0,
        tunnels + sessions.len() + counters.ues as usize,
        "TEIDs in use"
    );
    let slots = sgw_tunnel::slots(rig.config.limits.bearers);
    assert_eq!(
        BTreeSet::from_iter(rig.tunnels.keys().map(|teid| teid.0 % slots)).len(),
        tunnels
    );
}

/// After every timer has run out, no procedure is half done, and no idle UE's packets wait.
pub fn only_sessions_are_left(rig: &Rig, buffers: &BTreeSet<Teid>) {
    let counters = rig.sgw.counters();
    assert_eq!(
        (
            rig.sgw.resources().1,
            counters.pending_transactions,
            counters.forwarding_tunnels
        ),
        (0, 0, 0)
    );
    for session in rig.sessions() {
        assert!(
            !matches!(
                session.state,
                SessionState::Creating | SessionState::Deleting | SessionState::Paging
            ),
            "{session:?}"
        );
        for bearer in &session.bearers {
            assert_ne!(bearer.ebi, Ebi(0));
            // Before its first Modify Bearer, only the datapath's time limit ends the wait.
            assert!(
                session.state == SessionState::Attaching || !buffers.contains(&bearer.s5u_teid),
                "{session:?}"
            );
        }
    }
}
