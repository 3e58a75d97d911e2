//! Throttling on a peer's Overload Control Information (12.3).
//!
//! | Towards | Throttled | Never throttled |
//! |---|---|---|
//! | a PGW | Create Session for a new connection, Modify Bearer Command, Bearer Resource Command, Change Notification, Remote UE Report | mobility, Modify Bearer, releases, usage reports |
//! | an MME or SGSN | Downlink Data Notification, Create Bearer, Update Bearer | Delete Bearer, what a command has triggered |
//!
//! The information is relayed too, and a node that heeds it has throttled its requests already. So
//! the gateway leaves those alone (12.3.10.4.1), and throttles only for nodes that show no sign of
//! overload control.

use std::{net::IpAddr, time::Duration};

use sgw_wire::gtpv2::{
    Apn, Arp, BearerQos, Cause, CauseIe, Ebi, EpcTimer, Ie, IeType, Ies, MessageType as Type,
    instance::{BEARER_CONTEXTS, LINKED_EBI, overload_control},
};

use super::Peers;
use crate::{
    Controller, Role,
    clock::Time,
    session::{Pdn, table::UeId},
    transaction::Request,
};

/// A peer may report on this many APNs (12.3.5.1.2.4).
const MAX_APNS: usize = 10;
/// How long an "infinite" Period of Validity lasts, in case its end is never reported.
const LONGEST_VALIDITY: Duration = Duration::from_secs(7 * 24 * 3600);
/// How long after its arrival a report keeps older ones out, even if it ends the overload.
const REORDERING: Duration = Duration::from_secs(30);
/// One request, in the percent in which [`Scope::accumulated`] counts.
const ONE_REQUEST: u32 = 100;
/// How many requests the reduction may fall behind before those of high priority are throttled.
const HIGH_PRIORITY_LAG: u32 = 4;

/// A peer's latest set of Overload Control Information IEs.
#[derive(Debug)]
pub struct Overload {
    sequence: u32,
    /// Until then a lower sequence number is an older report, and from then on a new start.
    until: Time,
    scopes: Vec<Scope>,
}

/// One Overload Control Information IE.
#[derive(Debug)]
struct Scope {
    percent: u8,
    until: Time,
    /// Empty if the whole node is overloaded.
    apns: Vec<Box<[u8]>>,
    /// The reduction that is due and has yet to be made, in percent of a request.
    accumulated: u32,
}

/// The order in which requests are throttled (12.3.9.3).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Priority {
    /// ARP priority levels 9 to 15.
    Low,
    /// Levels 3 to 8, an operator's prioritised services: only when `Low` does not suffice.
    High,
    /// Emergency sessions, and levels 1 and 2, which are those of the Multimedia Priority Service.
    Exempt,
}

impl Priority {
    pub fn of(arp: Arp, emergency: bool) -> Self {
        match arp.priority() {
            _ if emergency => Self::Exempt,
            1..=2 => Self::Exempt,
            3..=8 => Self::High,
            _ => Self::Low,
        }
    }

    /// That of the most important bearer that a request asks for, or that `pdn` has.
    pub fn of_request(request: Ies<'_>, pdn: Option<&Pdn>, emergency: bool) -> Self {
        let contexts = request.bearers(BEARER_CONTEXTS);
        let asked = contexts.filter_map(|context| Some(context.get::<BearerQos>(0)?.arp));
        let held = pdn.iter().flat_map(|pdn| &pdn.bearers);
        let highest = asked
            .chain(held.map(|bearer| bearer.arp))
            .filter(|arp| arp.priority() > 0)
            .min_by_key(|arp| arp.priority());
        Self::of(highest.unwrap_or(Arp::new(15, false, true)), emergency)
    }
}

impl Scope {
    /// Gives the IE's sequence number too.
    fn read(ie: Ie<'_>, now: Time) -> Option<(u32, Self)> {
        let ies = ie.group();
        let sequence = *ies.find(IeType::SEQUENCE_NUMBER, 0)?.value.first_chunk()?;
        // A metric above 100 counts as 0 (8.113).
        let percent = *ies.find(IeType::METRIC, 0)?.value.first()?;
        let percent = if percent > 100 { 0 } else { percent };
        let validity = match percent {
            0 => Duration::ZERO,
            _ => (ies.get::<EpcTimer>(0)?.duration()).unwrap_or(LONGEST_VALIDITY),
        };
        let apns = ies.all(IeType::APN, 0);
        let fits = |apn: Ie<'_>| apn.value.len() <= Apn::MAX_OCTETS;
        if apns.clone().count() > MAX_APNS || !apns.clone().all(fits) {
            return None;
        }
        let scope = Self {
            percent,
            until: now + validity,
            apns: apns.map(|apn| apn.value.into()).collect(),
            accumulated: 0,
        };
        Some((u32::from_be_bytes(sequence), scope))
    }

    fn covers(&self, apn: Option<Apn<'_>>, now: Time) -> bool {
        let is_listed = |apn: Apn<'_>| self.apns.iter().any(|own| apn.same_network(Apn(own)));
        now < self.until && (self.apns.is_empty() || apn.is_some_and(is_listed))
    }

    /// The "Loss" algorithm (12.3.9.2). It counts, so that even a few requests are cut by the share.
    fn throttles(&mut self, priority: Priority) -> bool {
        self.accumulated += u32::from(self.percent);
        let lag = match priority {
            Priority::High if self.percent < 100 => HIGH_PRIORITY_LAG,
            _ => 1,
        };
        let throttles = self.accumulated >= lag * ONE_REQUEST;
        self.accumulated -= u32::from(throttles) * ONE_REQUEST;
        throttles
    }
}

impl Overload {
    /// The information of the sender of `ies`, if there is any that is sound.
    fn read(ies: Ies<'_>, now: Time) -> Option<Self> {
        // The MME's and the PGW's have the same instance.
        let all = ies.all(IeType::OVERLOAD_CONTROL_INFORMATION, overload_control::PGW);
        let mut all = all.filter_map(|ie| Scope::read(ie, now)).peekable();
        let (sequence, _) = *all.peek()?;
        let (mut scopes, mut apns_left, mut has_node) = (Vec::new(), MAX_APNS, false);
        for (_, mut scope) in all {
            if scope.apns.is_empty() {
                scopes.extend((!std::mem::replace(&mut has_node, true)).then_some(scope));
            } else if apns_left > 0 {
                scope.apns.truncate(apns_left);
                apns_left -= scope.apns.len();
                scopes.push(scope);
            }
        }
        let ends = scopes.iter().map(|scope| scope.until);
        Some(Self {
            sequence,
            until: ends.fold(now + REORDERING, Time::max),
            scopes,
        })
    }

    /// 12.3.5.1.2.1. The same number again does not restart the Period of Validity.
    fn is_superseded_by(&self, new: &Self, now: Time) -> bool {
        match new.sequence.wrapping_sub(self.sequence) as i32 {
            0 => false,
            ahead => ahead > 0 || self.until <= now,
        }
    }

    /// The highest reduction that is asked for now, of the node or of any APN.
    pub fn percent(&self, now: Time) -> u8 {
        let valid = self.scopes.iter().filter(|scope| now < scope.until);
        valid.map(|scope| scope.percent).max().unwrap_or(0)
    }
}

impl Peers {
    /// Whether to throttle a request to `address`. The error is the cause to refuse it with.
    fn admit_request(
        &mut self,
        address: IpAddr,
        apn: Option<Apn<'_>>,
        priority: Priority,
        now: Time,
    ) -> Result<(), Cause> {
        if priority == Priority::Exempt {
            return Ok(());
        }
        // The strictest scope decides: of the address itself, or of the one node that has it.
        let scopes = [address, self.node_at(address)].into_iter().flat_map(|at| {
            let overload = self.get(at).and_then(|peer| peer.overload.as_ref());
            let scopes = overload.into_iter().flat_map(|overload| &overload.scopes);
            let covering = scopes.enumerate().filter(|(_, s)| s.covers(apn, now));
            covering.map(move |(place, scope)| (scope.percent, at, place))
        });
        let scope = scopes
            .max()
            .and_then(|(_, at, place)| self.get_mut(at)?.overload.as_mut()?.scopes.get_mut(place));
        match scope.map(|scope| (scope.throttles(priority), scope.apns.is_empty())) {
            Some((true, true)) => Err(Cause::GTPC_ENTITY_CONGESTION),
            Some((true, false)) => Err(Cause::APN_CONGESTION),
            _ => Ok(()),
        }
    }
}

impl Controller {
    /// Takes the Overload Control Information in a message of `node`'s.
    pub(crate) fn note_overload(&mut self, node: IpAddr, ies: Ies<'_>) {
        let now = self.clock.now;
        let Some(new) = Overload::read(ies, now) else {
            return;
        };
        let Some(peer) = self.peers.get_mut(node) else {
            return;
        };
        let old = peer.overload.as_ref();
        if old.is_none_or(|old| old.is_superseded_by(&new, now)) {
            let begins = new.percent(now) > 0 && old.is_none_or(|old| old.percent(now) == 0);
            let until = new.until;
            peer.overload = Some(Box::new(new));
            self.peers.overloaded_until = self.peers.overloaded_until.max(until);
            if begins {
                self.warn("peer is overloaded", node);
            }
        }
    }

    /// Whether any request may have to be throttled. This is all that it costs while none does.
    pub(crate) fn may_throttle(&self) -> bool {
        self.clock.now < self.peers.overloaded_until && self.config.throttle_on_overload
    }

    /// Whether a request may go to the peer at `address`. If not, it fails as if that peer had
    /// refused it (12.3.9.2.1).
    pub(crate) fn throttle(
        &mut self,
        address: IpAddr,
        apn: Option<Apn<'_>>,
        priority: Priority,
    ) -> Result<(), CauseIe> {
        if !self.may_throttle() {
            return Ok(());
        }
        let now = self.clock.now;
        let verdict = self.peers.admit_request(address, apn, priority, now);
        self.statistics.counters.throttled_requests += u64::from(verdict.is_err());
        verdict.map_err(|cause| CauseIe::from(cause).relayed())
    }

    /// [`Self::throttle`] for a request that concerns a connection of the UE `id`, before its
    /// procedure runs.
    pub(crate) fn throttle_relay(
        &mut self,
        request: &Request<'_>,
        id: UeId,
    ) -> Result<(), CauseIe> {
        let Some(ue) = self.sessions.get(id).filter(|_| self.may_throttle()) else {
            return Ok(());
        };
        let of_bearer = |ebi: Option<Ebi>| match ebi {
            Some(ebi) => ue.pdn_of(ebi),
            None => ue.live_pdns().next(),
        };
        let pdn = match request.header.kind {
            Type::CREATE_BEARER_REQUEST | Type::UPDATE_BEARER_REQUEST => {
                let triggered = self.carry.command.is_some();
                ue.pdn(request.header.teid).filter(|_| !triggered)
            }
            Type::MODIFY_BEARER_COMMAND => {
                let mut contexts = request.bearers(BEARER_CONTEXTS);
                of_bearer(contexts.find_map(|context| context.get(0)))
            }
            _ if request.has(IeType::SECONDARY_RAT_USAGE_DATA_REPORT, 0) => None,
            Type::BEARER_RESOURCE_COMMAND
            | Type::CHANGE_NOTIFICATION_REQUEST
            | Type::REMOTE_UE_REPORT_NOTIFICATION => of_bearer(request.get(LINKED_EBI)),
            _ => None,
        };
        let Some(pdn) = pdn else { return Ok(()) };
        // A PGW shows that it has overload control by sending the information, and an MME by
        // giving its identifier (12.3.6).
        let (to, sender_throttles) = match request.origin.role {
            Role::Pgw => {
                let pgw = pdn.peer().and_then(|pgw| self.peers.get(pgw));
                let node = ue.node(ue.serving()).map(|node| node.address);
                (node, pgw.is_some_and(|pgw| pgw.overload.is_some()))
            }
            role => (pdn.peer(), pdn.identifier(role).is_some()),
        };
        let Some(to) = to.filter(|_| !sender_throttles) else {
            return Ok(());
        };
        let priority = Priority::of_request(request.ies, Some(pdn), pdn.emergency);
        let apn = pdn.kept.ies().get::<Apn>(0).map(|apn| apn.0.to_vec());
        self.throttle(to, apn.as_deref().map(Apn), priority)
    }
}
