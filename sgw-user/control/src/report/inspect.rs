//! Takes the snapshots of [`crate::report`].

use std::net::IpAddr;

use sgw_wire::{
    Teid,
    gtpv2::{Ambr, Apn, Cause, MessageType, PdnType, RatType},
};

use super::subject::has_teid;
use crate::{
    BearerReport, Controller, Counters, Discard, EmbeddedKind, ForwardingReport, Messages,
    PeerReport, PoolReport, Role, SessionReport, SessionState, Subscriber, TunnelOwner, TunnelRole,
    session::{Access, Bearer, Name, Pdn, PdnState, Ue},
};

/// The counts since the start. Those in `counters` that are lists or gauges stay empty.
pub struct Statistics {
    pub counters: Counters,
    pub received: [u64; 256],
    pub sent: [u64; 256],
    pub rejected: [u64; 256],
    pub discarded: [u64; Discard::ALL.len()],
}

impl Default for Statistics {
    fn default() -> Self {
        Self {
            counters: Counters::default(),
            received: [0; 256],
            sent: [0; 256],
            rejected: [0; 256],
            discarded: Default::default(),
        }
    }
}

/// The message types or causes that have been counted and have a name. Leaving out unknown ones
/// bounds the labels of the metrics.
fn named<T: Copy>(
    counts: &[u64; 256],
    code: fn(u8) -> T,
    name: fn(T) -> Option<&'static str>,
) -> Vec<(T, u64)> {
    let all = (0..=u8::MAX).map(code).zip(counts.iter().copied());
    all.filter(|&(code, count)| count > 0 && name(code).is_some())
        .collect()
}

impl Controller {
    /// The current gauges and counts.
    pub fn counters(&self) -> Counters {
        let statistics = &self.statistics;
        Counters {
            ues: self.sessions.ues.len() as u64,
            sessions: self.sessions.pdns as u64,
            bearers: self.sessions.bearers as u64,
            forwarding_tunnels: self.sessions.forwarding_tunnels as u64,
            static_tunnels: self.static_tunnels.len() as u64,
            peers: self.peers.iter().filter(|(_, peer)| peer.is_used()).count() as u64,
            pending_transactions: self.transactions.iter().len() as u64,
            cached_responses: self.answers.len() as u64,
            draining: self.node.draining,
            overloaded: self.is_overloaded(),
            load: self.load_percent(),
            received: named(&statistics.received, MessageType, MessageType::name),
            sent: named(&statistics.sent, MessageType, MessageType::name),
            rejected: named(&statistics.rejected, Cause, Cause::name),
            discarded: Discard::ALL.into_iter().zip(statistics.discarded).collect(),
            ..statistics.counters.clone()
        }
    }

    /// How many TEIDs, of either plane, and timers are in use. For tests that look for leaks.
    pub fn resources(&self) -> (usize, usize) {
        (
            self.teids.used() + self.sessions.by_teid.len(),
            self.clock.running(),
        )
    }

    /// Every known MME, SGSN and PGW.
    pub fn peers(&self) -> Vec<PeerReport> {
        let mut reports = Vec::new();
        for (address, peer) in self.peers.iter() {
            let roles = [Role::Mme, Role::Sgsn, Role::Pgw]
                .into_iter()
                .filter(|&role| peer.sessions(role) > 0);
            let others = peer.other_addresses.iter().copied();
            let others = others.filter(|&other| self.peers.is_other_address(other));
            reports.extend(roles.map(|role| PeerReport {
                address,
                role,
                up: peer.silent_since.is_none(),
                restart_counter: peer.restart_counter,
                restarts: peer.restarts,
                sessions: peer.sessions(role),
                other_addresses: others.clone().collect(),
                overload: (peer.overload.as_ref()).map_or(0, |it| it.percent(self.clock.now)),
            }));
        }
        reports.sort_by_key(|report| report.address);
        reports
    }

    /// The datagrams exchanged with the peer that has this address, on any of its addresses.
    pub fn messages(&self, address: IpAddr) -> Messages {
        self.peers
            .get(address)
            .map(|peer| peer.messages)
            .unwrap_or_default()
    }

    /// The pools of the breakout APNs.
    pub fn pools(&self) -> Vec<PoolReport> {
        self.embedded.local.pool_reports()
    }

    pub(super) fn contexts_of(&self, subscriber: Subscriber) -> Vec<&Ue> {
        match subscriber {
            Subscriber::Imsi(imsi) => self
                .sessions
                .named(Name::Imsi(imsi))
                .filter_map(|id| self.sessions.get(id))
                .collect(),
            Subscriber::Teid(teid) => {
                let user = self.teids.owner(teid).and_then(|id| self.sessions.get(id));
                user.filter(|ue| has_teid(ue, teid))
                    .or(self.sessions.with_teid(teid))
                    .into_iter()
                    .collect()
            }
        }
    }

    /// Our user-plane TEIDs for a subscriber.
    pub fn tunnels_of(&self, subscriber: Subscriber) -> Vec<Teid> {
        match subscriber {
            Subscriber::Teid(teid) if self.static_tunnels.contains_key(&teid) => vec![teid],
            _ => self
                .contexts_of(subscriber)
                .into_iter()
                .flat_map(Ue::tunnels)
                .map(|tunnel| tunnel.0)
                .collect(),
        }
    }

    /// The PDN connections of one subscriber.
    pub fn sessions_of(&self, subscriber: Subscriber) -> Vec<SessionReport> {
        self.contexts_of(subscriber)
            .into_iter()
            .flat_map(session_reports)
            .collect()
    }

    /// The sessions of up to `count` UEs from `cursor`, which starts at 0, and the next cursor.
    pub fn sessions(&self, cursor: u32, count: usize) -> (Vec<SessionReport>, Option<u32>) {
        let (ues, next) = self.sessions.page(cursor, count);
        (ues.flat_map(|(_, ue)| session_reports(ue)).collect(), next)
    }

    /// What a local user-plane TEID is used for.
    pub fn tunnel_owner(&self, teid: Teid) -> Option<TunnelOwner> {
        if self.static_tunnels.contains_key(&teid) {
            return Some(TunnelOwner {
                role: TunnelRole::Static,
                imsi: None,
                ebi: None,
            });
        }
        let ue = self.sessions.get(self.teids.owner(teid)?)?;
        let bearers = ue.bearers().flat_map(|b| {
            [
                (b.uplink, TunnelRole::Uplink, b.ebi),
                (b.downlink, TunnelRole::Downlink, b.ebi),
            ]
        });
        let forwarding = ue
            .forwarding_tunnels()
            .iter()
            .map(|t| (t.teid, TunnelRole::Forwarding, t.ebi));
        let (_, role, ebi) = bearers.chain(forwarding).find(|tunnel| tunnel.0 == teid)?;
        Some(TunnelOwner {
            role,
            imsi: ue.imsi.map(|imsi| imsi.to_string()),
            ebi: Some(ebi),
        })
    }
}

fn session_reports(ue: &Ue) -> impl Iterator<Item = SessionReport> {
    ue.pdns.iter().map(|pdn| session_report(ue, pdn))
}

pub fn session_report(ue: &Ue, pdn: &Pdn) -> SessionReport {
    SessionReport {
        imsi: ue.imsi.map(|imsi| imsi.to_string()),
        mei: ue.mei.map(|mei| mei.to_string()),
        apn: pdn
            .kept
            .ies()
            .get::<Apn>(0)
            .map(|apn| apn.to_string())
            .unwrap_or_default(),
        pdn_type: pdn_type_name(pdn.paa.map(|paa| paa.pdn_type)).into(),
        ue_addresses: (pdn.paa.into_iter())
            .flat_map(|paa| [IpAddr::V4(paa.v4), IpAddr::V6(paa.v6)])
            .filter(|address| !address.is_unspecified())
            .collect(),
        state: state(ue, pdn),
        rat: rat_name(pdn.rat).into(),
        emergency: pdn.emergency,
        s11_teid: ue.teid,
        s5c_teid: pdn.teid,
        mme: ue.node(Role::Mme),
        sgsn: ue.node(Role::Sgsn),
        anchor: match pdn.anchor() {
            None => "gtp",
            Some((EmbeddedKind::Local, _)) => "local",
            Some((EmbeddedKind::Pmip, _)) => "pmip",
        }
        .into(),
        pgw: Some(pdn.pgw).filter(|_| !pdn.is_breakout()),
        default_ebi: pdn.default_ebi,
        ambr_kbps: known(pdn.ambr),
        bearers: pdn.bearers.iter().map(bearer_report).collect(),
        forwarding: (ue.forwarding_tunnels().iter())
            .filter(|tunnel| pdn.bearer(tunnel.ebi).is_some())
            .map(|t| ForwardingReport {
                ebi: t.ebi,
                uplink: t.uplink,
                teid: t.teid,
                to: t.to,
            })
            .collect(),
    }
}

fn bearer_report(bearer: &Bearer) -> BearerReport {
    BearerReport {
        ebi: bearer.ebi,
        qci: bearer.qci,
        priority: bearer.arp.priority(),
        mbr_kbps: known(bearer.mbr),
        s1u_teid: bearer.uplink,
        s5u_teid: bearer.downlink,
        enodeb: bearer.access.endpoint(),
        pgw: bearer.pgw,
        rejected: bearer.access == Access::Rejected,
    }
}

fn known(rates: Ambr) -> Option<Ambr> {
    (rates != Ambr::default()).then_some(rates)
}

fn state(ue: &Ue, pdn: &Pdn) -> SessionState {
    match pdn.state {
        PdnState::Creating => SessionState::Creating,
        PdnState::Deleting => SessionState::Deleting,
        _ if pdn.suspended => SessionState::Suspended,
        PdnState::Adopted | PdnState::Attaching => SessionState::Attaching,
        _ if pdn
            .bearers
            .iter()
            .any(|bearer| bearer.access != Access::Idle) =>
        {
            SessionState::Connected
        }
        _ if ue.paging.as_ref().is_some_and(|paging| paging.has_begun()) => SessionState::Paging,
        PdnState::Active => SessionState::Idle,
    }
}

pub(crate) fn pdn_type_name(pdn_type: Option<PdnType>) -> &'static str {
    match pdn_type {
        Some(PdnType::IPV4) => "ipv4",
        Some(PdnType::IPV6) => "ipv6",
        Some(PdnType::IPV4V6) => "ipv4v6",
        Some(PdnType::NON_IP) => "non_ip",
        Some(PdnType::ETHERNET) => "ethernet",
        _ => "unknown",
    }
}

pub(crate) fn rat_name(rat: RatType) -> &'static str {
    match rat {
        RatType::UTRAN => "utran",
        RatType::GERAN => "geran",
        RatType::EUTRAN => "eutran",
        RatType::NB_IOT => "nb_iot",
        RatType::LTE_M => "lte_m",
        _ => "other",
    }
}
