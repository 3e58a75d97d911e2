//! The Mobile Access Gateway: PMIPv6 towards the LMA (TS 29.275), and bearer binding by the
//! PCRF's rules (TS 23.402 4.10, TS 29.212 4a).
//!
//! An input only updates the state of its [`Session`]. [`Session::advance`] then takes every step
//! that the new state allows.

pub(crate) mod binding;
pub(crate) mod gxx;
mod heartbeat;
mod pcrf;
mod requests;
mod revocation;
pub(crate) mod session;

use std::{
    collections::{BTreeSet, HashMap, VecDeque},
    net::{IpAddr, SocketAddr},
};

use ipnet::IpNet;
use sgw_tunnel::Addresses;
use sgw_wire::{
    Teid, gtpv2,
    gtpv2::{Cause, CauseIe, instance::create_session_request::PGW_FTEID},
    pmip,
    pmip::{Header, Options, Timestamp},
};

use self::{heartbeat::Lmas, pcrf::Pcrf, session::Session};
use super::{
    Input, Output, Pmip,
    pgw::{ReceivedRequest, warning},
    table::{AT_ONCE, Entry, SLICE, Table, Time},
};
use crate::{Config, Discard, Link, Records, Start};

/// What all sessions use.
pub(crate) struct Shared {
    config: Pmip,
    /// The `s5u` addresses: signalling comes from where the LMA is to send GRE.
    own: Addresses,
    prefer_ipv6: bool,
    pcrf: Option<Pcrf>,
    /// The session whose update last used each sequence number. Timestamps give the order (RFC 5213
    /// 5.5), so one counter serves all bindings.
    sequences: HashMap<u16, Teid>,
    sequence: u16,
    timestamp: Timestamp,
}

/// What a session needs for one step.
pub(crate) struct Context<'a, 'l> {
    now: Time,
    link: &'a mut Link<'l>,
    shared: &'a mut Shared,
}

pub(crate) struct Mag {
    shared: Shared,
    allowed: Vec<IpNet>,
    sessions: Table<Session>,
    by_nai: BTreeSet<(String, Teid)>,
    lmas: Lmas,
    /// Sessions whose binding the LMA has lost. Each tick ends a bounded number of them.
    lost: VecDeque<Teid>,
}

fn send(link: &mut Link<'_>, to: SocketAddr, header: Header, options: Options<'_>) {
    link.output(Output::Pmip {
        to,
        bytes: pmip::Message { header, options }.encode(),
    });
}

impl Mag {
    pub fn new(config: &Config, start: &Start, now: Time) -> Self {
        let pmip = &config.anchor.pmip;
        let shared = Shared {
            config: pmip.clone(),
            own: config.s5u,
            prefer_ipv6: config.prefer_ipv6,
            pcrf: pmip.pcrf.clone().map(|pcrf| Pcrf::new(pcrf, now)),
            sequences: HashMap::new(),
            sequence: (now.0 / 1000) as u16,
            timestamp: Timestamp::default(),
        };
        Self {
            shared,
            allowed: config.allow_s5c.clone(),
            sessions: Table::new(),
            by_nai: BTreeSet::new(),
            lmas: Lmas::new(pmip.heartbeat_interval, start.restart_counter),
            lost: VecDeque::new(),
        }
    }

    /// Sessions keep the rules that they were given.
    pub fn reconfigure(&mut self, config: &Config) {
        (self.shared.config.rules).clone_from(&config.anchor.pmip.rules);
        self.allowed.clone_from(&config.allow_s5c);
    }

    pub fn is_enabled(&self) -> bool {
        self.shared.config.enabled
    }

    /// Gives a session an input, and then stores or forgets it. False if there is none.
    fn step(
        &mut self,
        now: Time,
        sgw: Teid,
        link: &mut Link<'_>,
        input: impl FnOnce(&mut Session, &mut Context<'_, '_>),
    ) -> bool {
        let Some(mut session) = self.sessions.take(sgw) else {
            return false;
        };
        let was_bound = session.binding.is_bound();
        let cx = &mut Context {
            now,
            link,
            shared: &mut self.shared,
        };
        input(&mut session, cx);
        session.advance(cx);
        match (was_bound, session.binding.is_bound()) {
            (false, true) => self.lmas.add(session.binding.lma),
            (true, false) => self.lmas.remove(session.binding.lma, link),
            _ => {}
        }
        if session.is_over() {
            self.sessions.erase(&session, link);
            self.by_nai.remove(&(session.ue.nai, sgw));
        } else {
            self.sessions.put(session, link);
        }
        true
    }

    fn insert(&mut self, session: Box<Session>) {
        // A session that the controller has dropped may still be de-registering under this TEID.
        if let Some(old) = self.sessions.take(session.sgw()) {
            self.by_nai.remove(&(old.ue.nai, session.sgw()));
        }
        self.by_nai.insert((session.ue.nai.clone(), session.sgw()));
        self.sessions.put_unchanged(session);
    }

    /// A UE's sessions with one LMA.
    fn sessions_of(&self, nai: &str, lma: IpAddr) -> impl Iterator<Item = &Session> + use<'_> {
        let keys = self
            .by_nai
            .range((nai.to_owned(), Teid(0))..=(nai.to_owned(), Teid(u32::MAX)));
        let sessions = keys.filter_map(|&(_, sgw)| self.sessions.get(sgw));
        sessions.filter(move |session| session.binding.lma == lma)
    }

    pub fn create(
        &mut self,
        now: Time,
        sgw: Teid,
        request: &gtpv2::Message<'_>,
        link: &mut Link<'_>,
    ) -> Result<(), CauseIe> {
        let session = Session::new(sgw, request, &self.shared)?;
        let is_in_the_way =
            |other: &Session| other.binding.is_exclusive() && other.ue.is_on(&session.ue.apn);
        if self
            .sessions_of(&session.ue.nai, session.binding.lma)
            .any(is_in_the_way)
        {
            return Err(Cause::MULTIPLE_PDN_CONNECTIONS_NOT_ALLOWED.into());
        }
        self.insert(session);
        self.step(now, sgw, link, |session, cx| session.attach(request, cx));
        Ok(())
    }

    pub fn adopt(
        &mut self,
        now: Time,
        sgw: Teid,
        request: &gtpv2::Message<'_>,
        link: &mut Link<'_>,
    ) -> Result<Teid, CauseIe> {
        let uplink_key = request.conditional::<gtpv2::Fteid>(PGW_FTEID)?.teid;
        self.insert(Session::new(sgw, request, &self.shared)?);
        self.step(now, sgw, link, |session, cx| {
            session.relocate(request, uplink_key.0, cx)
        });
        Ok(uplink_key)
    }

    pub fn receive(
        &mut self,
        now: Time,
        sgw: Teid,
        message: &gtpv2::Message<'_>,
        link: &mut Link<'_>,
    ) {
        if !self.step(now, sgw, link, |session, cx| session.receive(message, cx)) {
            ReceivedRequest::new(sgw, message).answer(link, Cause::CONTEXT_NOT_FOUND);
        }
    }

    pub fn release(&mut self, now: Time, sgw: Teid, link: &mut Link<'_>) {
        self.step(now, sgw, link, Session::release);
    }

    pub fn advertise(&self, sgw: Teid, link: &mut Link<'_>) {
        self.sessions
            .get(sgw)
            .inspect(|session| session.advertise(link));
    }

    pub fn input(&mut self, now: Time, input: &Input, link: &mut Link<'_>) {
        let outcome = match input {
            Input::Pmip { from, bytes } => self.receive_pmip(now, *from, bytes, link),
            _ => self.receive_from_pcrf(now, input, link),
        };
        if let Err(reason) = outcome {
            link.discard(reason);
        }
    }

    fn receive_pmip(
        &mut self,
        now: Time,
        from: SocketAddr,
        bytes: &[u8],
        link: &mut Link<'_>,
    ) -> Result<(), Discard> {
        let lma = from.ip();
        if !self.allowed.is_empty() && !self.allowed.iter().any(|network| network.contains(&lma)) {
            return Err(Discard::PeerNotAllowed);
        }
        let pmip::Message { header, options } = match pmip::Message::parse(bytes) {
            Ok(message) => message,
            Err(pmip::Error::UnknownType(_)) => {
                // A Binding Error (RFC 6275 9.2) goes only to a known LMA, so that forged sources
                // cannot use us as a reflector.
                if self.lmas.knows(lma) {
                    send(
                        link,
                        from,
                        Header::BindingError { status: 2 },
                        Options::default(),
                    );
                }
                return Err(Discard::UnknownMessage);
            }
            Err(_) => return Err(Discard::Malformed),
        };
        match header {
            Header::Acknowledgement {
                status,
                sequence,
                lifetime,
            } => {
                let sgw = self.shared.sequences.get(&sequence);
                let session = sgw.and_then(|&sgw| self.sessions.get(sgw));
                let session = session.filter(|session| session.awaits(lma, sequence, &options));
                let sgw = session.ok_or(Discard::UnexpectedResponse)?.sgw();
                self.step(now, sgw, link, |session, cx| {
                    session.acknowledged(status, lifetime, &options, cx)
                });
            }
            Header::RevocationIndication {
                trigger,
                sequence,
                scope,
            } => {
                let status = self.revoke(now, lma, (trigger, scope), &options, link);
                let header = Header::RevocationAcknowledgement {
                    status,
                    sequence,
                    scope,
                };
                send(link, from, header, revocation::repeated(&options));
            }
            Header::HeartbeatRequest { sequence } => self.lmas.answer(from, sequence, link),
            Header::HeartbeatResponse {
                sequence,
                unsolicited,
            } => {
                let sequence = (!unsolicited).then_some(sequence);
                if self
                    .lmas
                    .has_restarted(lma, sequence, options.restart_counter, link)?
                {
                    link.log(warning("LMA restarted", Some(lma)));
                    self.lose_all(lma, b"");
                }
            }
            Header::BindingError { .. } => self.lmas.lacks_heartbeat(lma),
            Header::Update { .. } | Header::RevocationAcknowledgement { .. } => {
                return Err(Discard::UnknownMessage);
            }
        }
        Ok(())
    }

    pub fn restore(&mut self, session: Box<Session>) {
        if session.binding.is_bound() {
            self.lmas.add(session.binding.lma);
        }
        let sequences = session.binding.sequences().iter();
        self.shared
            .sequences
            .extend(sequences.map(|&sequence| (sequence, session.sgw())));
        self.insert(session);
    }

    pub fn restore_lmas(&mut self, restart_counters: Vec<(IpAddr, u32)>) {
        self.lmas.restore(restart_counters);
    }

    /// The SGW's S5 control TEID of each session.
    pub fn teids(&self) -> impl Iterator<Item = Teid> {
        self.sessions.iter().map(Entry::sgw)
    }

    pub fn restored(&self, link: &mut Link<'_>) {
        for session in self.sessions.iter() {
            session
                .classifier()
                .into_iter()
                .for_each(|classifier| session.classify(Some(classifier), link));
        }
    }

    pub fn export(&self, from: Teid, count: usize, records: &mut Records) -> Option<Teid> {
        if from == Teid(0) {
            self.lmas.export(records);
        }
        self.sessions.export(from, count, records)
    }

    pub fn deadline(&self) -> Option<Time> {
        let pcrf = self.shared.pcrf.as_ref().and_then(Pcrf::deadline);
        let lost = self.lost.front().map(|_| AT_ONCE);
        [self.sessions.deadline(), self.lmas.deadline(), pcrf, lost]
            .into_iter()
            .flatten()
            .min()
    }

    pub fn tick(&mut self, now: Time, link: &mut Link<'_>) {
        self.lmas.tick(now, link);
        if self
            .shared
            .pcrf
            .as_mut()
            .is_some_and(|pcrf| pcrf.times_out(now, link))
        {
            self.pcrf_changed(now, link);
        }
        for _ in 0..SLICE {
            let Some(sgw) = self.lost.pop_front() else {
                break;
            };
            self.step(now, sgw, link, |session, _| {
                session.lose_binding(Some(Cause::REACTIVATION_REQUESTED))
            });
        }
        for sgw in self.sessions.due(now) {
            self.step(now, sgw, link, |_, _| ());
        }
    }
}
