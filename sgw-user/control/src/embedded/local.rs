//! Local breakout: the gateway as the PGW of its own APNs.

mod network;
mod pools;

use std::net::Ipv6Addr;

use network::Network;
use sgw_tunnel::{Addresses, Change, Classifier, Selector};
use sgw_wire::{
    Teid,
    gtpv2::{
        Ambr, Apn, Builder, Cause, CauseIe, ChargingId, Flag, Fteid, IeType, InterfaceType,
        Message, MessageType, Paa,
        instance::{
            BEARER_CONTEXTS, create_session_request as req, create_session_response as rsp,
        },
    },
    ip::ndp::RouterAdvertisement,
};

use super::{
    LocalApn,
    bearers::{BearerBinding, Bearers},
    pgw,
    pgw::{ADVERTISEMENT_INTERVAL, Connection, ReceivedRequest},
    rules::Rules,
    table::{AT_ONCE, Entry, Table, Time},
};
use crate::{Link, Records, Uplink, session::rates, stored::Kind};

/// Our address on each UE's link, and the interface identifier that the UE is given for its own.
const ROUTER: Ipv6Addr = Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 1);
const UE_INTERFACE: u128 = 2;

pub(crate) struct Session {
    pub connection: Connection,
    pub apn: String,
    pub paa: Paa,
    pub downlink: Teid,
    /// When to advertise the prefix again; `None` before the first time.
    pub advertise_at: Option<Time>,
    /// When to send Delete Bearer for this session, because its APN or address is no longer
    /// configured.
    pub evict_at: Option<Time>,
    /// `None` if the APN had no rules, so that there is only the default bearer.
    pub policy: Option<Box<Policy>>,
}

/// A connection's QoS rules, and the bearers that carry them.
pub(crate) struct Policy {
    pub rules: Rules,
    pub bearers: Bearers,
}

impl Entry for Session {
    const KIND: Kind = Kind::BreakoutSession;

    fn store(&self, records: &mut Records) {
        records.put_breakout_session(self);
    }

    fn sgw(&self) -> Teid {
        self.connection.sgw
    }

    fn deadline(&self) -> Option<Time> {
        let retry_at = self.policy.as_ref().and_then(|it| it.bearers.retry_at);
        let others = self.advertise_at.into_iter().chain(retry_at);
        self.evict_at.or(others.min())
    }
}

impl Session {
    fn selectors(&self) -> impl Iterator<Item = Selector> {
        let v4 = self.paa.has_v4().then_some(Selector::Ipv4(self.paa.v4));
        v4.into_iter()
            .chain(self.paa.has_v6().then_some(Selector::Ipv6(self.paa.v6)))
    }

    fn classifier(&self) -> Classifier {
        let pdn = self.sgw().0;
        let of_rules = (self.policy.as_ref()).and_then(|it| it.bearers.classifier(pdn, &it.rules));
        of_rules.unwrap_or(Classifier {
            pdn,
            filters: Vec::new(),
            default: self.downlink,
        })
    }

    fn classify(&self, link: &mut Link<'_>) {
        for selector in self.selectors() {
            link.change(Change::SetClassifier(selector, self.classifier()));
        }
    }

    /// With a [`Policy`], takes a step of bearer binding and starts the procedure that is due next.
    fn bind_bearers(
        &mut self,
        now: Time,
        link: &mut Link<'_>,
        step: impl FnOnce(&mut BearerBinding<'_, '_>),
    ) {
        let before = self.classifier();
        let Some(Policy { rules, bearers }) = self.policy.as_deref_mut() else {
            return;
        };
        let mut binding = BearerBinding {
            now,
            link,
            connection: &mut self.connection,
            bearers,
            rules,
            events: Vec::new(),
            failed_rules: Vec::new(),
        };
        step(&mut binding);
        binding.advance(self.paa, self.evict_at.is_none());
        if !binding.failed_rules.is_empty() {
            let what =
                "a dedicated bearer was refused or lost; its traffic uses the default bearer";
            self.connection.warn(link, what, None);
        }
        if self.classifier() != before {
            self.classify(link);
        }
    }
}

pub(crate) struct Breakout {
    networks: Vec<Network>,
    sessions: Table<Session>,
    s5c: Addresses,
    s5u: Addresses,
}

impl Breakout {
    pub fn new(config: &crate::Config) -> Self {
        Self {
            networks: config.anchor.local.iter().map(Network::new).collect(),
            sessions: Table::new(),
            s5c: config.advertised().s5c,
            s5u: config.advertised().s5u,
        }
    }

    pub fn serves(&self, request: &Message<'_>) -> bool {
        // A connection that comes from another SGW stays with the PGW that it has.
        let is_new = || {
            request
                .get::<Fteid>(req::PGW_FTEID)
                .is_none_or(|pgw| pgw.teid == Teid(0))
        };
        self.network_for(request).is_some() && is_new()
    }

    fn network_for(&self, request: &Message<'_>) -> Option<usize> {
        let named = |network: &Network| {
            request
                .get(0)
                .is_some_and(|apn: Apn<'_>| apn.is(&network.config.name))
        };
        self.networks.iter().position(named)
    }

    pub fn holds(&self, sgw: Teid) -> bool {
        self.sessions.get(sgw).is_some()
    }

    /// The APN-AMBR that a connection gets of this one.
    pub fn capped(&self, sgw: Teid, ambr: Ambr) -> Ambr {
        let cap = self.sessions.get(sgw).map(|session| self.cap(session));
        rates::capped(ambr, cap.unwrap_or_default())
    }

    fn cap(&self, session: &Session) -> Ambr {
        self.config(session)
            .map_or_else(Ambr::default, |it| it.max_ambr)
    }

    fn config(&self, session: &Session) -> Option<&LocalApn> {
        let mut configs = self.networks.iter().map(|network| &network.config);
        configs.find(|config| config.name == session.apn)
    }

    pub fn create(
        &mut self,
        now: Time,
        sgw: Teid,
        request: &Message<'_>,
        link: &mut Link<'_>,
    ) -> Result<(), CauseIe> {
        let connection = Connection::new(sgw, request)?;
        let downlink = request
            .bearers(req::TO_BE_CREATED)
            .find(|bearer| bearer.get(0) == Some(connection.default_ebi));
        let downlink = downlink
            .and_then(pgw::downlink_teid)
            .ok_or(Cause::MANDATORY_IE_INCORRECT)?;
        let index = self
            .network_for(request)
            .ok_or(Cause::MISSING_OR_UNKNOWN_APN)?;
        let network = &mut self.networks[index];
        let subscribed = request.get(0).unwrap_or_default();
        let ambr = rates::capped(subscribed, network.config.max_ambr);
        let policy = network.policy(request, &connection, ambr)?;
        let wanted = pgw::requested_paa(request);
        let (paa, cause) = network.assign(wanted, request.indication().has(Flag::DAF))?;
        let mut fixed = network.pools(wanted).map(|(_, number)| number).into_iter();
        if network.pools(paa).iter().any(|(pool, got)| {
            fixed
                .next()
                .is_some_and(|fixed| pool.is_some() && fixed != 0 && fixed != *got)
        }) {
            connection.warn(
                link,
                "static address is taken or outside the pool; gave another",
                None,
            );
        }
        let apn = network.config.name.clone();
        let mut session = Session {
            connection,
            apn,
            paa,
            downlink,
            advertise_at: None,
            evict_at: None,
            policy,
        };
        session.classify(link);
        link.set_uplink(sgw, Uplink::Decapsulate { pdn: sgw.0 });

        // An MME insists on the PGW's F-TEIDs, though nothing is ever sent to them.
        let fteid = |interface, Addresses { v4, v6 }| Fteid {
            interface,
            teid: sgw,
            v4,
            v6,
        };
        let fill = |response: &mut Builder<'_>| {
            response
                .put(rsp::PGW_FTEID, fteid(InterfaceType::S5C_PGW, self.s5c))
                .put(0, paa);
            response.raw(IeType::APN_RESTRICTION, 0, &[0]);
            response.put_some(0, Some(ambr).filter(|&ambr| ambr != subscribed));
            self.networks[index].put_options(request, response);
        };
        ReceivedRequest::new(sgw, request).answer_with(link, cause.into(), fill, |bearer| {
            bearer
                .put(rsp::S5U_PGW, fteid(InterfaceType::S5U_PGW, self.s5u))
                .put(0, ChargingId(sgw.0));
        });
        session.bind_bearers(now, link, |_| ());
        self.sessions.put(Box::new(session), link);
        Ok(())
    }

    pub fn receive(&mut self, now: Time, sgw: Teid, message: &Message<'_>, link: &mut Link<'_>) {
        let Some(session) = self.sessions.get(sgw) else {
            return;
        };
        let (cap, has_policy) = (self.cap(session), session.policy.is_some());
        match (message.header.kind, message.get::<Ambr>(0)) {
            (kind, _) if has_policy && kind.is_response() => {
                self.bind_bearers(now, sgw, link, |it| it.answered(message));
            }
            (MessageType::DELETE_BEARER_COMMAND, _) if has_policy => {
                self.bind_bearers(now, sgw, link, |it| it.delete_commanded(message));
            }
            (MessageType::MODIFY_BEARER_COMMAND, _) if has_policy => {
                self.bind_bearers(now, sgw, link, |it| it.modify_subscription(message, cap));
            }
            // The subscription has changed, and only the cap can object.
            (MessageType::MODIFY_BEARER_COMMAND, Some(ambr)) => {
                let Some(mut session) = self.sessions.take(sgw) else {
                    return;
                };
                let qos = message
                    .bearers(BEARER_CONTEXTS)
                    .find_map(|bearer| bearer.get(0));
                let command = Some(message.header.sequence);
                session.connection.update_default_bearer(
                    link,
                    command,
                    qos,
                    rates::capped(ambr, cap),
                );
                self.sessions.put(session, link);
            }
            (kind, _) => {
                pgw::answer_other(link, sgw, message);
                let is_first =
                    |session: &Session| session.paa.has_v6() && session.advertise_at.is_none();
                if kind == MessageType::MODIFY_BEARER_REQUEST
                    && self.sessions.get(sgw).is_some_and(is_first)
                {
                    self.wake(now, sgw, link);
                }
            }
        }
    }

    fn bind_bearers(
        &mut self,
        now: Time,
        sgw: Teid,
        link: &mut Link<'_>,
        step: impl FnOnce(&mut BearerBinding<'_, '_>),
    ) {
        if let Some(mut session) = self.sessions.take(sgw) {
            session.bind_bearers(now, link, step);
            self.sessions.put(session, link);
        }
    }

    /// Sends the Router Advertisement, if the connection has IPv6.
    pub fn advertise(&self, sgw: Teid, link: &mut Link<'_>) {
        let Some(session) = self
            .sessions
            .get(sgw)
            .filter(|session| session.paa.has_v6())
        else {
            return;
        };
        let config = self.config(session);
        let advertisement = RouterAdvertisement {
            router: ROUTER,
            prefix: session.paa.v6,
            mtu: config.map(|config| config.mtu),
            dns: config.map_or(&[], |config| &config.dns),
        };
        link.change(Change::Inject(session.downlink, advertisement.encode()));
    }

    fn wake(&mut self, now: Time, sgw: Teid, link: &mut Link<'_>) {
        if self
            .sessions
            .get(sgw)
            .is_some_and(|session| session.evict_at.is_none())
        {
            self.advertise(sgw, link);
        }
        let Some(mut session) = self.sessions.take(sgw) else {
            return;
        };
        if session.evict_at.is_some() {
            session
                .connection
                .warn(link, "local APN or pool is no longer configured", None);
            session
                .connection
                .delete(link, Some(Cause::REACTIVATION_REQUESTED));
            session.evict_at = Some(now + pgw::DELETION_RETRY);
        }
        session.advertise_at = session.paa.has_v6().then_some(now + ADVERTISEMENT_INTERVAL);
        self.sessions.put(session, link);
    }

    pub fn release(&mut self, sgw: Teid, link: &mut Link<'_>) {
        let Some(session) = self.sessions.take(sgw) else {
            return;
        };
        session
            .selectors()
            .for_each(|selector| link.change(Change::RemoveClassifier(selector)));
        for (pool, number) in self
            .networks
            .iter_mut()
            .flat_map(|network| network.pools(session.paa))
        {
            pool.into_iter().for_each(|pool| pool.release(number));
        }
        self.sessions.erase(&session, link);
    }

    pub fn restore(&mut self, mut session: Box<Session>) {
        let mut kept = 0;
        // The session's address may now lie in another APN's pool, which must not hand it out while
        // the session lasts.
        for network in &mut self.networks {
            let is_own = network.config.name == session.apn;
            for (pool, number) in network.pools(session.paa) {
                kept += usize::from(pool.is_some_and(|pool| pool.claim(number)) && is_own);
            }
        }
        session.evict_at = (kept < session.selectors().count()).then_some(AT_ONCE);
        let cap = self.cap(&session);
        if let Some(policy) = &mut session.policy {
            policy.bearers.ambr = rates::capped(policy.bearers.ambr, cap);
        }
        self.sessions.put_unchanged(session);
    }

    /// The SGW's S5 control TEID of each session.
    pub fn teids(&self) -> impl Iterator<Item = Teid> {
        self.sessions.iter().map(Entry::sgw)
    }

    pub fn restored(&self, link: &mut Link<'_>) {
        self.sessions
            .iter()
            .for_each(|session| session.classify(link));
    }

    pub fn export(&self, from: Teid, count: usize, records: &mut Records) -> Option<Teid> {
        self.sessions.export(from, count, records)
    }

    pub fn deadline(&self) -> Option<Time> {
        self.sessions.deadline()
    }

    pub fn tick(&mut self, now: Time, link: &mut Link<'_>) {
        let is_due = |at: Option<Time>| at.is_some_and(|at| at <= now);
        let needs_wake = |session: &Session| is_due(session.evict_at.or(session.advertise_at));
        for sgw in self.sessions.due(now) {
            match self.sessions.get(sgw).is_some_and(needs_wake) {
                true => self.wake(now, sgw, link),
                false => self.bind_bearers(now, sgw, link, |_| ()),
            }
        }
    }
}
