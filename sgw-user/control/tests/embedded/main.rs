//! Local breakout, PMIP and Gxx in virtual time. The tests play the MME, the LMA and the PCRF.

mod binding;
mod gxx;
mod local;
mod local_qos;

use std::{
    collections::{HashSet, VecDeque},
    net::{IpAddr, Ipv4Addr, SocketAddr},
    ops::{Deref, DerefMut},
    time::Duration,
};

use sgw_control::embedded::{self, Input, Output};
use sgw_sim::{
    Received,
    messages::{self, CreateSession, ModifyBearer, NewBearer},
    rig::{self, Packet, Rig, SGW, START_TIME, host},
};
use sgw_tunnel::{Action, Change, Selector, Tunnel};
use sgw_wire::{
    Teid,
    gtpv2::{
        self, Builder, Cause, Ebi, Flag, Fteid, IeType, Indication, InterfaceType, MessageType,
        Paa, PdnType,
    },
    pmip::{self, Ipv4Reply, Lifetime, Options, Status},
};

const MME: SocketAddr = SocketAddr::new(host(10), gtpv2::PORT);
const LMA: SocketAddr = SocketAddr::new(host(20), pmip::PORT);
const ENB: IpAddr = host(30);
const DEFAULT: Ebi = Ebi(5);
const UPLINK_KEY: u32 = 0x1234_5678;
const UE_ADDRESS: Ipv4Addr = Ipv4Addr::new(100, 64, 0, 9);
const SECOND: Duration = Duration::from_secs(1);

/// The rig, and the state of the MME that the tests play.
struct Fixture {
    rig: Rig,
    /// Every datagram that the MME has had, to recognise retransmissions.
    seen: HashSet<Vec<u8>>,
    unread: VecDeque<Received>,
    /// The gateway's S11 TEID for the last UE that it accepted.
    s11: Teid,
}

impl Deref for Fixture {
    type Target = Rig;

    fn deref(&self) -> &Rig {
        &self.rig
    }
}

impl DerefMut for Fixture {
    fn deref_mut(&mut self) -> &mut Rig {
        &mut self.rig
    }
}

impl Fixture {
    fn new(configure: impl FnOnce(&mut embedded::Config)) -> Self {
        let mut config = rig::config();
        config.anchor.pmip.heartbeat_interval = None;
        configure(&mut config.anchor);
        let mut rig = Rig::start(config);
        rig.checks_invariants = true;
        Self {
            rig,
            seen: HashSet::new(),
            unread: VecDeque::new(),
            s11: Teid(0),
        }
    }

    /// The messages that the MME has not read, without retransmissions.
    fn mme_inbox(&mut self) -> &mut VecDeque<Received> {
        for Packet { peer, bytes, .. } in self.rig.sent.drain(..) {
            assert_eq!(peer, MME, "GTP-C went to another node than the MME");
            let messages = Received::parse(peer, &bytes).unwrap();
            if self.seen.insert(bytes) {
                self.unread.extend(messages);
            }
        }
        &mut self.unread
    }

    /// The text of each line of the log.
    fn logged(&self) -> Vec<&'static str> {
        self.log.iter().map(|line| line.what).collect()
    }

    /// The changes to the datapath that neither set nor remove a tunnel or a classifier.
    fn other_changes(&self) -> Vec<Change> {
        let is_other = |change: &&Change| {
            !matches!(
                change,
                Change::Set(..)
                    | Change::Remove(_)
                    | Change::SetClassifier(..)
                    | Change::RemoveClassifier(_)
            )
        };
        self.changes.iter().filter(is_other).cloned().collect()
    }

    fn request(&mut self, kind: MessageType, fill: impl FnOnce(&mut Builder<'_>)) {
        let teid = match kind {
            MessageType::CREATE_SESSION_REQUEST => Teid(0),
            _ => self.s11,
        };
        self.send(MME.ip(), kind, teid, fill);
    }

    /// The next message for the MME, which must be of this kind.
    #[track_caller]
    fn expect(&mut self, kind: MessageType) -> Received {
        self.wait(Duration::ZERO);
        let message = self
            .mme_inbox()
            .pop_front()
            .unwrap_or_else(|| panic!("no {kind}; log {:?}", self.logged()));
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
        let unread = self.mme_inbox();
        assert!(unread.is_empty(), "{unread:?}");
        assert!(
            self.to_lma.is_empty(),
            "{:?}",
            pmip::Message::parse(&self.to_lma[0].1)
        );
    }

    /// After every timer has run out, nothing of any session is left.
    #[track_caller]
    fn expect_nothing_left(&mut self) {
        self.wait(600 * SECOND);
        assert_eq!(self.sgw.counters().sessions, 0);
        assert!(self.tunnels.is_empty() && self.classifiers.is_empty());
        assert!(!self.has_embedded_records(), "{:x?}", self.store.keys());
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
        self.deliver(&Packet {
            local: SGW,
            peer: MME,
            bytes: response,
        });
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
        self.to_lma.pop_front().expect("nothing went to the LMA").1
    }

    fn lma_sends(&mut self, header: pmip::Header, options: Options<'_>) {
        self.input(Input::Pmip {
            from: LMA,
            bytes: pmip::Message { header, options }.encode(),
        });
    }

    /// Answers the next update as an LMA would, except for what `change` alters. Returns the update.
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

fn enb(ebi: Ebi) -> Fteid {
    Fteid::new(
        InterfaceType::S1U_ENODEB,
        Teid(0x100 + u32::from(ebi.0)),
        ENB,
    )
}

/// Runs a test twice: as it is, and with a restart after every input.
fn with_and_without_crashes(
    configure: impl Fn(&mut embedded::Config),
    test: impl Fn(&mut Fixture),
) {
    for crashes in [false, true] {
        let mut rig = Fixture::new(&configure);
        rig.restarts_always = crashes;
        test(&mut rig);
    }
}
