//! The controller with its anchors, in virtual time. The tests play MME, LMA and PCRF by hand.

mod binding;
mod gxx;
mod local;

use std::{
    collections::{BTreeMap, HashMap, HashSet, VecDeque},
    net::{IpAddr, Ipv4Addr, SocketAddr},
    time::{Duration, Instant, SystemTime},
};

use sgw::{
    control::{
        Config, Controller, Datagram, Effects, Start,
        anchor::{self, Input, Output},
    },
    lab::{
        Received,
        messages::{self, CreateSession, ModifyBearer, NewBearer},
    },
    tunnel::{Action, Addresses, Change, Classifier, Selector, Tunnel},
    wire::{
        Teid,
        gtpv2::{
            self, Builder, Cause, Ebi, Flag, Fteid, Header, IeType, Indication, InterfaceType,
            MessageType, Paa, PdnType, Sequence,
        },
        pmip::{self, Ipv4Reply, Lifetime, Options, Status},
    },
};

const fn host(number: u8) -> IpAddr {
    IpAddr::V4(Ipv4Addr::new(192, 0, 2, number))
}

const SGW: IpAddr = host(1);
const MME: SocketAddr = SocketAddr::new(host(2), gtpv2::PORT);
const LMA: SocketAddr = SocketAddr::new(host(3), pmip::PORT);
const ENB: IpAddr = host(4);
const DEFAULT: Ebi = Ebi(5);
const UPLINK_KEY: u32 = 0x1234_5678;
const UE_ADDRESS: Ipv4Addr = Ipv4Addr::new(100, 64, 0, 9);
const ANCHOR_KEYS: u64 = 0x80 << 56;
const SECOND: Duration = Duration::from_secs(1);
/// The time of day at which each test starts.
const DAWN: Duration = Duration::from_secs(1_800_000_000);

struct Rig {
    config: Config,
    controller: Controller,
    started: Instant,
    elapsed: Duration,
    /// Restart from the records after every input.
    crashes: bool,
    records: BTreeMap<u64, Vec<u8>>,
    tunnels: HashMap<Teid, Tunnel>,
    classifiers: HashMap<Selector, Classifier>,
    other_changes: Vec<Change>,
    seen: HashSet<Vec<u8>>,
    to_mme: VecDeque<Received>,
    to_lma: VecDeque<Vec<u8>>,
    to_pcrf: VecDeque<Output>,
    log: Vec<&'static str>,
    sequence: u32,
    /// The gateway's S11 TEID for the last UE that it accepted.
    s11: Teid,
}

impl Rig {
    fn new(configure: impl FnOnce(&mut anchor::Config)) -> Self {
        let own = Addresses::from_iter([SGW]);
        let mut config = Config::new(own, own, own, own);
        config.echo_interval = None;
        config.anchor.pmip.heartbeat_interval = None;
        configure(&mut config.anchor);
        let started = Instant::now();
        Self {
            controller: Controller::new(config.clone(), start(started, Duration::ZERO, 0)),
            config,
            started,
            elapsed: Duration::ZERO,
            crashes: false,
            records: BTreeMap::new(),
            tunnels: HashMap::new(),
            classifiers: HashMap::new(),
            other_changes: Vec::new(),
            seen: HashSet::new(),
            to_mme: VecDeque::new(),
            to_lma: VecDeque::new(),
            to_pcrf: VecDeque::new(),
            log: Vec::new(),
            sequence: 0,
            s11: Teid(0),
        }
    }

    fn now(&self) -> Instant {
        self.started + self.elapsed
    }

    /// Starts anew from the records, which must imply the very datapath that there is.
    fn restart(&mut self) {
        let stored = std::mem::take(&mut self.records);
        let mut cursor = Some(0);
        while let Some(from) = cursor {
            cursor = self.controller.export(from, 1);
            self.take_effects();
        }
        assert!(
            stored
                .range(ANCHOR_KEYS..)
                .eq(self.records.range(ANCHOR_KEYS..)),
            "an export differs"
        );
        self.records = stored;
        let start = start(self.started, self.elapsed, self.sequence as u8);
        self.controller =
            Controller::restore(self.config.clone(), start, self.records.clone()).unwrap();
        let actions = |rig: &Self| -> HashMap<_, _> {
            rig.tunnels
                .iter()
                .map(|(&teid, tunnel)| (teid, std::mem::discriminant(&tunnel.action)))
                .collect()
        };
        let before = (actions(self), std::mem::take(&mut self.classifiers));
        self.tunnels.clear();
        let changes: Vec<_> = self.controller.initial_changes().collect();
        changes.into_iter().for_each(|change| self.apply(change));
        self.take_effects();
        assert_eq!((actions(self), self.classifiers.clone()), before);
    }

    fn apply(&mut self, change: Change) {
        match change {
            Change::Set(teid, tunnel) => _ = self.tunnels.insert(teid, tunnel),
            Change::Remove(teid) => _ = self.tunnels.remove(&teid),
            Change::SetClassifier(selector, classifier) => {
                _ = self.classifiers.insert(selector, classifier)
            }
            Change::RemoveClassifier(selector) => _ = self.classifiers.remove(&selector),
            other => self.other_changes.push(other),
        }
    }

    fn take_effects(&mut self) {
        let mut effects = Effects::default();
        self.controller.take_effects(&mut effects);
        for (key, value) in effects.records.iter() {
            match value {
                Some(value) => self.records.insert(key, value.into()),
                None => self.records.remove(&key),
            };
        }
        effects
            .changes
            .into_iter()
            .for_each(|change| self.apply(change));
        for datagram in effects.datagrams.iter() {
            assert_eq!(
                datagram.peer, MME,
                "GTP-C went to another node than the MME"
            );
            // After a restart the gateway repeats its open requests.
            if self.seen.insert(datagram.bytes.into()) {
                self.to_mme
                    .extend(Received::parse(datagram.peer, datagram.bytes).unwrap());
            }
        }
        for output in effects.anchor {
            match output {
                Output::Pmip { bytes, .. } => self.to_lma.push_back(bytes),
                other => self.to_pcrf.push_back(other),
            }
        }
        self.log.extend(effects.log.iter().map(|line| line.what));
    }

    fn settle(&mut self) {
        self.take_effects();
        if self.crashes {
            self.restart();
        }
    }

    /// Jumps from deadline to deadline.
    fn wait(&mut self, time: Duration) {
        let end = self.now() + time;
        for _ in 0..10_000 {
            let Some(due) = self.controller.deadline().filter(|&due| due <= end) else {
                self.elapsed = end - self.started;
                return;
            };
            // A restart has work of its own due at once, so it comes only when time has passed.
            let has_waited = due > self.now();
            self.elapsed = due.max(self.now()) - self.started;
            self.controller.tick(self.now());
            self.take_effects();
            if has_waited {
                self.settle();
            }
        }
        panic!("a deadline stays due");
    }

    fn input(&mut self, input: Input) {
        let now = self.now();
        self.controller
            .with_embedded(now, |anchors, link| anchors.input(now, &input, link));
        self.settle();
    }

    fn mme_sends(&mut self, bytes: &[u8]) {
        self.controller.receive(
            self.now(),
            Datagram {
                local: SGW,
                peer: MME,
                bytes,
            },
        );
        self.settle();
    }

    fn request(&mut self, kind: MessageType, fill: impl FnOnce(&mut Builder<'_>)) {
        self.sequence += 1;
        let command = if kind.is_command() {
            Sequence::COMMAND
        } else {
            0
        };
        let teid = if kind == MessageType::CREATE_SESSION_REQUEST {
            Teid(0)
        } else {
            self.s11
        };
        self.mme_sends(&gtpv2::build(
            Header::new(kind, teid, Sequence(self.sequence | command)),
            fill,
        ));
    }

    /// The next message for the MME, which must be of this kind.
    #[track_caller]
    fn expect(&mut self, kind: MessageType) -> Received {
        self.wait(Duration::ZERO);
        let message = self
            .to_mme
            .pop_front()
            .unwrap_or_else(|| panic!("no {kind}; log {:?}", self.log));
        assert_eq!(message.kind(), kind, "{message:?}");
        let own = messages::find_fteid(message.ies(), InterfaceType::S11_S4_SGW);
        self.s11 = own.map_or(self.s11, |own| own.teid);
        message
    }

    #[track_caller]
    fn expect_cause(&mut self, kind: MessageType, cause: Cause) -> Received {
        let message = self.expect(kind);
        assert_eq!(message.cause(), Some(cause), "{message:?}");
        message
    }

    #[track_caller]
    fn expect_silence(&mut self) {
        self.wait(Duration::ZERO);
        assert!(self.to_mme.is_empty(), "{:?}", self.to_mme);
        assert!(
            self.to_lma.is_empty(),
            "{:?}",
            pmip::Message::parse(&self.to_lma[0])
        );
    }

    /// After every timer has run out, nothing of any session is left.
    #[track_caller]
    fn expect_nothing_left(&mut self) {
        self.wait(600 * SECOND);
        assert_eq!(self.controller.counters().sessions, 0);
        assert!(self.tunnels.is_empty() && self.classifiers.is_empty());
        let of_anchors: Vec<_> = self.records.range(ANCHOR_KEYS..).collect();
        assert!(of_anchors.is_empty(), "{of_anchors:?}");
    }

    fn create_with(
        &mut self,
        subscriber: u64,
        change: impl FnOnce(&mut CreateSession<'_>),
        more: impl FnOnce(&mut Builder<'_>),
    ) {
        let sender = Fteid::new(InterfaceType::S11_MME, Teid(subscriber as u32), MME.ip());
        let bearers = [NewBearer::new(DEFAULT, 9)];
        let mut session =
            CreateSession::attach(messages::imsi(subscriber), sender, LMA.ip(), &bearers);
        change(&mut session);
        self.request(MessageType::CREATE_SESSION_REQUEST, |request| {
            messages::create_session(request, &session);
            more(request);
        });
    }

    fn create(&mut self, subscriber: u64, pdn_type: PdnType, flags: &[Flag]) {
        let change = |session: &mut CreateSession<'_>| {
            (session.paa, session.flags) = (Paa::unassigned(pdn_type), Indication::of(flags));
        };
        self.create_with(subscriber, change, |_| ());
    }

    fn modify(&mut self, flags: &[Flag]) {
        let bearers = &[(DEFAULT, enb(DEFAULT))];
        let modify = ModifyBearer {
            bearers,
            flags: Indication::of(flags),
            ..ModifyBearer::default()
        };
        self.request(MessageType::MODIFY_BEARER_REQUEST, |request| {
            messages::modify_bearer(request, &modify)
        });
    }

    fn activate(&mut self) {
        self.modify(&[]);
        self.expect_cause(MessageType::MODIFY_BEARER_RESPONSE, Cause::REQUEST_ACCEPTED);
    }

    fn delete(&mut self, flags: &[Flag]) {
        let fill = |request: &mut Builder<'_>| {
            messages::delete_session(request, DEFAULT, Indication::of(flags))
        };
        self.request(MessageType::DELETE_SESSION_REQUEST, fill);
    }

    /// Answers a Create, Update or Delete Bearer Request. A new bearer becomes `new`.
    fn answer(&mut self, request: &Received, cause: Cause, new: Ebi) {
        let response = request.response(self.s11, |response| match request.kind() {
            MessageType::CREATE_BEARER_REQUEST if cause.is_accepted() => {
                let gateway = request
                    .bearers()
                    .find_map(|(_, bearer)| bearer.get(0))
                    .unwrap();
                messages::created_bearer(response.put(0, cause), new, enb(new), gateway);
            }
            MessageType::DELETE_BEARER_REQUEST => {
                let dedicated = request
                    .ies()
                    .all(IeType::EBI, 1)
                    .filter_map(|ie| ie.decode());
                messages::verdict(response, cause, dedicated);
                response.put_some(0, request.ies().get::<Ebi>(0));
            }
            _ => messages::verdict(response, cause, request.ebis()),
        });
        self.mme_sends(&response);
    }

    #[track_caller]
    fn accept(&mut self, kind: MessageType, new: Ebi) -> Received {
        let request = self.expect(kind);
        self.answer(&request, Cause::REQUEST_ACCEPTED, new);
        request
    }

    /// The gateway asks for the whole connection to be deleted, for this reason.
    #[track_caller]
    fn expect_eviction(&mut self, cause: Option<Cause>) {
        let request = self.accept(MessageType::DELETE_BEARER_REQUEST, DEFAULT);
        assert_eq!(
            (request.ies().get(0), request.cause()),
            (Some(DEFAULT), cause)
        );
    }

    #[track_caller]
    fn lma_receives(&mut self) -> Vec<u8> {
        self.wait(Duration::ZERO);
        self.to_lma.pop_front().expect("nothing went to the LMA")
    }

    fn lma_sends(&mut self, header: pmip::Header, options: Options<'_>) {
        self.input(Input::Pmip {
            from: LMA,
            bytes: pmip::Message { header, options }.encode(),
        });
    }

    /// Answers the next update as an LMA would, but for `change`. Returns the update.
    #[track_caller]
    fn acknowledge(&mut self, status: Status, change: impl FnOnce(&mut Options<'_>)) -> Vec<u8> {
        let bytes = self.lma_receives();
        let pmip::Message { header, options } = pmip::Message::parse(&bytes).unwrap();
        let pmip::Header::Update { sequence, lifetime } = header else {
            panic!("{header:?}")
        };
        let mut reply = Options {
            gre_key: Some(UPLINK_KEY),
            prefix: options.prefix.map(|_| "2001:db8:9::7".parse().unwrap()),
            ipv4_reply: options.ipv4_request.map(|_| Ipv4Reply {
                status: 0,
                address: UE_ADDRESS,
            }),
            nai: options.nai,
            ..Options::default()
        };
        change(&mut reply);
        let lifetime = Lifetime(lifetime.0.min(25));
        self.lma_sends(
            pmip::Header::Acknowledgement {
                status,
                sequence,
                lifetime,
            },
            reply,
        );
        bytes
    }

    /// Attaches over PMIP, for a lifetime of 100 s.
    fn attach_pmip(&mut self) {
        self.create(1, PdnType::IPV4, &[Flag::PT]);
        self.acknowledge(Status::ACCEPTED, |_| ());
        self.expect_cause(
            MessageType::CREATE_SESSION_RESPONSE,
            Cause::REQUEST_ACCEPTED,
        );
    }

    fn has_action(&self, action: Action) -> bool {
        self.tunnels.values().any(|tunnel| tunnel.action == action)
    }
}

fn start(started: Instant, elapsed: Duration, seed: u8) -> Start {
    let wall = SystemTime::UNIX_EPOCH + DAWN + elapsed;
    Start {
        now: started + elapsed,
        wall,
        restart_counter: 7,
        seed: [seed; 32],
    }
}

fn enb(ebi: Ebi) -> Fteid {
    Fteid::new(
        InterfaceType::S1U_ENODEB,
        Teid(0x100 + u32::from(ebi.0)),
        ENB,
    )
}

/// Runs a test twice: as it is, and with a restart after every input.
fn with_and_without_crashes(configure: impl Fn(&mut anchor::Config), test: impl Fn(&mut Rig)) {
    for crashes in [false, true] {
        test(&mut Rig {
            crashes,
            ..Rig::new(&configure)
        });
    }
}
