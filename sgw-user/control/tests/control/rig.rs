//! A controller with its surroundings: a store, a datapath's table, and a list of what it sent.

use std::{
    collections::{BTreeMap, VecDeque},
    net::{Ipv4Addr, SocketAddr},
    time::{Instant, UNIX_EPOCH},
};

use sgw_control::{
    Config, Controller, Datagram, Effects, LogLine, RestoreError, SessionReport, Start,
    TracedDatagram,
};
use sgw_tunnel::{Addresses, Tunnel};

use crate::prelude::*;

pub const fn host(number: u8) -> IpAddr {
    IpAddr::V4(Ipv4Addr::new(192, 0, 2, number))
}

/// The gateway has one address for signalling, and one for each side of the user plane.
pub const SGW: IpAddr = host(1);
pub const SGW_S1U: IpAddr = host(2);
pub const SGW_S5U: IpAddr = host(3);
pub const MME: IpAddr = host(10);
pub const MME2: IpAddr = host(11);
pub const SGSN: IpAddr = host(12);
pub const PGW: IpAddr = host(20);
pub const PGW2: IpAddr = host(21);
pub const ENB: IpAddr = host(30);
pub const ENB2: IpAddr = host(31);
pub const RESTART_COUNTER: u8 = 7;
pub const T3: Duration = Duration::from_secs(2);
/// T3 times one more than N3.
pub const GIVING_UP: Duration = Duration::from_secs(8);

pub fn config() -> Config {
    let own = |address| [address].into_iter().collect::<Addresses>();
    let mut config = Config::new(own(SGW), own(SGW), own(SGW_S1U), own(SGW_S5U));
    config.limits.bearers = 1000;
    config.echo_interval = None;
    config
}

pub fn at(address: IpAddr, teid: u32) -> Endpoint {
    Endpoint {
        address,
        teid: Teid(teid),
    }
}

/// A datagram to or from the gateway.
#[derive(Clone, PartialEq, Eq)]
pub struct Packet {
    pub local: IpAddr,
    pub peer: SocketAddr,
    pub bytes: Vec<u8>,
}

impl Packet {
    pub fn new(peer: IpAddr, header: Header, fill: impl FnOnce(&mut Builder<'_>)) -> Self {
        Self {
            local: SGW,
            peer: SocketAddr::new(peer, PORT),
            bytes: build(header, fill),
        }
    }

    pub fn message(&self) -> Message<'_> {
        Message::parse(&self.bytes).expect("a well-formed message")
    }

    pub fn header(&self) -> Header {
        self.message().header
    }

    pub fn get<'a, T: Value<'a>>(&'a self, instance: u8) -> Option<T> {
        self.message().ies.get(instance)
    }

    pub fn raw(&self, kind: IeType, instance: u8) -> Option<&[u8]> {
        self.message().ies.find(kind, instance).map(|ie| ie.value)
    }

    pub fn cause(&self) -> Cause {
        self.get(0).expect("a Cause")
    }

    pub fn cause_ie(&self) -> CauseIe {
        self.get(0).expect("a Cause")
    }

    /// The Bearer Context of instance 0 with this EBI.
    pub fn bearer(&self, ebi: u8) -> Ies<'_> {
        let context = self
            .message()
            .ies
            .bearers(0)
            .find(|context| context.get(0) == Some(Ebi(ebi)));
        context.unwrap_or_else(|| panic!("no bearer {ebi} in {self:?}"))
    }

    /// The peer's response to this request.
    pub fn response(&self, fill: impl FnOnce(&mut Builder<'_>)) -> Self {
        let header = self.header();
        let kind = header.kind.response().expect("a request");
        Self {
            bytes: build(Header::new(kind, Teid(0), header.sequence), fill),
            ..self.clone()
        }
    }

    pub fn with_rider(mut self, rider: &Self) -> Self {
        piggyback(&mut self.bytes, &rider.bytes);
        self
    }

    pub fn rider(&self) -> Option<Self> {
        self.message().piggybacked().map(|bytes| Self {
            bytes: bytes.to_vec(),
            ..self.clone()
        })
    }
}

impl std::fmt::Debug for Packet {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}: {:?}", self.peer, Message::parse(&self.bytes))
    }
}

pub struct Rig {
    pub sgw: Controller,
    pub config: Config,
    pub store: BTreeMap<u64, Vec<u8>>,
    pub tunnels: BTreeMap<Teid, Tunnel>,
    /// Where the datapath would have sent End Markers.
    pub markers: Vec<Endpoint>,
    /// Every change since a test last cleared this.
    pub changes: Vec<Change>,
    pub sent: VecDeque<Packet>,
    pub log: Vec<LogLine>,
    pub traced: Vec<TracedDatagram>,
    pub now: Instant,
    began: Instant,
    starts: u8,
    sequence: u32,
}

impl Rig {
    pub fn new() -> Self {
        Self::with(|_| ())
    }

    pub fn with(configure: impl FnOnce(&mut Config)) -> Self {
        let (mut config, now) = (config(), Instant::now());
        configure(&mut config);
        let mut rig = Self {
            sgw: Controller::new(config.clone(), start(now, now, 0)),
            config,
            store: BTreeMap::new(),
            tunnels: BTreeMap::new(),
            markers: Vec::new(),
            changes: Vec::new(),
            sent: VecDeque::new(),
            log: Vec::new(),
            traced: Vec::new(),
            now,
            began: now,
            starts: 0,
            sequence: 0,
        };
        rig.settle();
        rig
    }

    /// Carries out the effects, as the daemon does.
    pub fn settle(&mut self) {
        let mut effects = Effects::default();
        self.sgw.take_effects(&mut effects);
        for (key, value) in effects.records.iter() {
            match value {
                Some(value) => self.store.insert(key, value.to_vec()),
                None => self.store.remove(&key),
            };
        }
        effects
            .changes
            .drain(..)
            .for_each(|change| self.apply(change));
        let packet = |Datagram { local, peer, bytes }: Datagram<'_>| Packet {
            local,
            peer,
            bytes: bytes.to_vec(),
        };
        self.sent.extend(effects.datagrams.iter().map(packet));
        self.log.append(&mut effects.log);
        self.traced.append(&mut effects.traced);
    }

    fn apply(&mut self, change: Change) {
        match change {
            Change::Set(teid, new) => {
                let old = self
                    .tunnels
                    .insert(teid, new)
                    .filter(|old| new.ends_old_path && old.action != new.action);
                if let Some(Action::Forward { to, .. }) = old.map(|old| old.action) {
                    self.markers.push(to);
                }
            }
            Change::Remove(teid) => {
                assert!(self.tunnels.remove(&teid).is_some(), "{teid} was not there")
            }
            _ => {}
        }
        self.changes.push(change);
    }

    /// Starts again from the store, and checks that the tunnels come back as they were.
    pub fn try_restart(&mut self) -> Result<(), RestoreError> {
        self.starts = self.starts.wrapping_add(1);
        let records = self.store.iter().rev().map(|(&key, value)| (key, value));
        self.sgw = Controller::restore(
            self.config.clone(),
            start(self.now, self.began, self.starts),
            records,
        )?;
        let sets = self
            .sgw
            .initial_changes()
            .filter_map(|change| match change {
                Change::Set(teid, tunnel) => Some((teid, tunnel)),
                _ => None,
            });
        let restored: BTreeMap<_, _> = sets.collect();
        assert_eq!(restored, self.tunnels);
        self.settle();
        Ok(())
    }

    pub fn restart(&mut self) {
        self.try_restart().expect("the state is sound");
    }

    /// Jumps from deadline to deadline.
    pub fn wait(&mut self, duration: Duration) {
        let end = self.now + duration;
        for _ in 0..1_000_000 {
            let Some(deadline) = self.sgw.deadline().filter(|&deadline| deadline <= end) else {
                self.now = end;
                return;
            };
            self.now = self.now.max(deadline);
            self.sgw.tick(self.now);
            self.settle();
        }
        panic!("the controller is never done");
    }

    /// Hands over a datagram, but leaves its effects undone.
    pub fn feed(&mut self, Packet { local, peer, bytes }: &Packet) {
        self.sgw.receive(
            self.now,
            Datagram {
                local: *local,
                peer: *peer,
                bytes,
            },
        );
    }

    pub fn deliver(&mut self, packet: &Packet) {
        self.feed(packet);
        self.settle();
    }

    pub fn event(&mut self, event: Event) {
        self.sgw.event(self.now, event);
        self.settle();
    }

    /// A peer's request with a new sequence number, not yet delivered.
    pub fn compose(
        &mut self,
        from: IpAddr,
        kind: Type,
        teid: Teid,
        fill: impl FnOnce(&mut Builder<'_>),
    ) -> Packet {
        self.sequence += 1;
        let sequence = self.sequence
            | if kind.is_command() {
                Sequence::COMMAND
            } else {
                0
            };
        Packet::new(from, Header::new(kind, teid, Sequence(sequence)), fill)
    }

    pub fn send(
        &mut self,
        from: IpAddr,
        kind: Type,
        teid: Teid,
        fill: impl FnOnce(&mut Builder<'_>),
    ) -> Packet {
        let request = self.compose(from, kind, teid, fill);
        self.deliver(&request);
        request
    }

    /// Sends a request that is answered at once.
    #[track_caller]
    pub fn ask(
        &mut self,
        from: IpAddr,
        kind: Type,
        teid: Teid,
        fill: impl FnOnce(&mut Builder<'_>),
    ) -> Packet {
        let request = self.send(from, kind, teid, fill);
        self.answer_to(&request)
    }

    #[track_caller]
    pub fn answer_to(&mut self, request: &Packet) -> Packet {
        let (header, _) = Header::parse(&request.bytes).expect("a header");
        let answer = self.expect(
            request.peer.ip(),
            header.kind.response().expect("a request"),
        );
        assert_eq!(
            (answer.peer, answer.header().sequence),
            (request.peer, header.sequence)
        );
        answer
    }

    pub fn reply(&mut self, request: &Packet, fill: impl FnOnce(&mut Builder<'_>)) {
        self.deliver(&request.response(fill));
    }

    /// Takes the first datagram that went to `to`, which must be of this kind.
    #[track_caller]
    pub fn expect(&mut self, to: IpAddr, kind: Type) -> Packet {
        let place = self.sent.iter().position(|packet| packet.peer.ip() == to);
        let packet = place.and_then(|place| self.sent.remove(place));
        let packet = packet.unwrap_or_else(|| panic!("no {kind} to {to}; sent: {:?}", self.sent));
        assert_eq!(packet.header().kind, kind, "{packet:?}");
        packet
    }

    #[track_caller]
    pub fn assert_silent(&self) {
        assert!(self.sent.is_empty(), "{:?}", self.sent);
    }

    pub fn sessions(&self) -> Vec<SessionReport> {
        self.sgw.sessions(0, usize::MAX).0
    }

    pub fn action(&self, teid: Teid) -> Option<Action> {
        self.tunnels.get(&teid).map(|tunnel| tunnel.action)
    }

    /// Once the timers have run out, nothing may be left of any session.
    #[track_caller]
    pub fn assert_empty(&mut self) {
        assert_eq!(self.sessions(), []);
        self.wait(Duration::from_secs(120));
        assert_eq!(self.tunnels, BTreeMap::new());
        assert_eq!(
            self.sgw.resources(),
            (0, usize::from(self.config.echo_interval.is_some()))
        );
        let counters = self.sgw.counters();
        let gauges = [
            counters.ues,
            counters.sessions,
            counters.bearers,
            counters.forwarding_tunnels,
            counters.peers,
        ];
        assert_eq!(
            (
                gauges,
                counters.pending_transactions,
                counters.cached_responses
            ),
            ([0; 5], 0, 0)
        );
        // The gateway's own record and those of its peers stay.
        assert!(
            self.store.keys().all(|key| key >> 56 <= 2),
            "{:x?}",
            self.store.keys()
        );
    }
}

fn start(now: Instant, began: Instant, starts: u8) -> Start {
    let wall = UNIX_EPOCH + Duration::from_secs(1_800_000_000) + (now - began);
    Start {
        now,
        wall,
        restart_counter: RESTART_COUNTER,
        seed: [starts; 32],
    }
}
