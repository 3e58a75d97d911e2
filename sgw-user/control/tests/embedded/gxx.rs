//! The Gxx client, and the bearers that rules become.

use sgw_control::embedded::{ConfiguredRule, Pcrf};
use sgw_wire::{
    diameter::{
        self, Avp, Command, Message, ResultCode,
        base::Node,
        gxx::{self, Decision, Definition, Event, Failure, Rule},
    },
    gtpv2::{Ambr, BearerQos},
    ip::{PacketFilter, tft},
};

use super::*;

const CREATED: MessageType = MessageType::CREATE_SESSION_RESPONSE;
const CREATE: MessageType = MessageType::CREATE_BEARER_REQUEST;
const UPDATE: MessageType = MessageType::UPDATE_BEARER_REQUEST;
const DELETE: MessageType = MessageType::DELETE_BEARER_REQUEST;
const VOICE: Ebi = Ebi(6);

fn node() -> Node {
    Node {
        host: "pcrf.example.org".into(),
        realm: "example.org".into(),
        address: host(9),
    }
}

fn rule(name: &str, qci: u8, port: u16, precedence: u32) -> Definition {
    Definition {
        precedence: Some(precedence),
        ..messages::qos_rule(name, qci, port)
    }
}

fn install(rules: impl Into<Vec<Definition>>) -> Decision {
    Decision {
        install: rules.into(),
        ..Decision::default()
    }
}

fn configured(config: &mut embedded::Config) {
    config.pmip.rules = [("internet", 1), ("ims", 2)]
        .map(|(apn, qci)| {
            let Definition { name, filters, .. } = rule(apn, qci, 5060, 0);
            let rule = Rule {
                name,
                precedence: 10,
                qos: messages::qos(qci),
                filters,
            };
            ConfiguredRule {
                apn: Some(apn.into()),
                rule,
            }
        })
        .into();
}

fn with_pcrf(fall_back: bool) -> Fixture {
    Fixture::new(|config| {
        configured(config);
        config.pmip.pcrf = Some(Pcrf {
            address: (host(9), diameter::PORT).into(),
            origin_host: "sgw.example.org".into(),
            origin_realm: "example.org".into(),
            destination_realm: "example.org".into(),
            timeout: 2 * SECOND,
            watchdog_interval: 30 * SECOND,
            fall_back,
        });
    })
}

/// The remote port and the precedence of each filter in a request's TFT.
fn filters(request: &Received) -> Vec<(u16, u8)> {
    let value = request
        .bearers()
        .find_map(|(_, bearer)| bearer.find(IeType::BEARER_TFT, 0))
        .unwrap()
        .value;
    tft::parse(value)
        .unwrap()
        .iter()
        .map(|entry| (entry.filter.remote_ports.unwrap().0, entry.precedence))
        .collect()
}

fn qos(message: &Received) -> Option<BearerQos> {
    message.bearers().find_map(|(_, bearer)| bearer.get(0))
}

impl Fixture {
    #[track_caller]
    fn pcrf_receives(&mut self) -> Vec<u8> {
        match self.to_pcrf.pop_front() {
            Some(Output::Diameter(bytes)) => bytes,
            other => panic!("{other:?} in place of a Diameter message"),
        }
    }

    /// Answers the next request, and returns it.
    #[track_caller]
    fn pcrf_answers(
        &mut self,
        result: ResultCode,
        fill: impl FnOnce(&mut diameter::Builder),
    ) -> Vec<u8> {
        let request = self.pcrf_receives();
        self.input(Input::Diameter(node().answer(
            &Message::parse(&request).unwrap(),
            result,
            fill,
        )));
        request
    }

    fn connect(&mut self) {
        self.input(Input::PcrfConnected(SGW));
        self.pcrf_answers(ResultCode::SUCCESS, |avps| node().put_capabilities(avps));
    }

    /// Sends a request, and returns the result of its answer.
    fn pcrf_asks(
        &mut self,
        command: Command,
        application: u32,
        fill: impl FnOnce(&mut diameter::Builder),
    ) -> Option<ResultCode> {
        self.input(Input::Diameter(diameter::build(
            diameter::Header::request(command, application, 77),
            fill,
        )));
        let bytes = self.pcrf_receives();
        let answer = Message::parse(&bytes).unwrap();
        assert_eq!(
            (answer.header.command, answer.header.hop_by_hop),
            (command, 77)
        );
        answer.result()
    }

    fn reauthorize(&mut self, session: &[u8], decision: &Decision) -> Option<ResultCode> {
        self.pcrf_asks(Command::RE_AUTH, gxx::APPLICATION, |avps| {
            decision.encode(avps.bytes(Avp::SESSION_ID, session))
        })
    }

    /// Answers an update, and returns the rules that it reports, with their failure codes.
    #[track_caller]
    fn reported(&mut self) -> Vec<(String, u32)> {
        let bytes = self.pcrf_answers(ResultCode::SUCCESS, |_| ());
        let reports = Message::parse(&bytes).unwrap().groups(Avp::QOS_RULE_REPORT);
        reports
            .map(|report| {
                (
                    report.text(Avp::QOS_RULE_NAME).unwrap().into(),
                    report.number(Avp::RULE_FAILURE_CODE).unwrap(),
                )
            })
            .collect()
    }

    /// The remote port of each of the classifier's filters, and the QCI of its bearer.
    pub fn binding(&self) -> Vec<(u16, u8)> {
        let filters = self
            .classifiers
            .values()
            .flat_map(|classifier| &classifier.filters);
        filters
            .map(|(filter, teid)| (filter.remote_ports.unwrap().0, self.tunnels[teid].qci))
            .collect()
    }
}

/// A connected UE with a voice bearer, and its Session-Id.
fn in_a_call() -> (Fixture, Vec<u8>) {
    let mut rig = with_pcrf(false);
    rig.connect();
    rig.create(1, PdnType::IPV4, &[Flag::PT]);
    rig.expect_silence();
    let decision = Decision {
        events: vec![Event::UserLocationChange as u32],
        ..install([rule("voice", 1, 7000, 50)])
    };
    let request = rig.pcrf_answers(ResultCode::SUCCESS, |avps| decision.encode(avps));
    rig.acknowledge(Status::ACCEPTED, |_| ());
    rig.expect_cause(CREATED, Cause::REQUEST_ACCEPTED);
    assert_eq!(filters(&rig.accept(CREATE, VOICE)), [(7000, 50)]);
    rig.activate();
    (
        rig,
        Message::parse(&request)
            .unwrap()
            .bytes(Avp::SESSION_ID)
            .unwrap()
            .into(),
    )
}

#[test]
fn without_a_pcrf_the_rules_of_the_apn_serve() {
    with_and_without_crashes(configured, |rig| {
        rig.attach_pmip();
        assert_eq!(qos(&rig.accept(CREATE, VOICE)), Some(messages::qos(1)));
        rig.activate();
        assert_eq!(rig.binding(), [(5060, 1)]);
        rig.expect_silence();
    });
}

#[test]
fn rules_become_create_update_and_delete_bearer() {
    let (mut rig, session) = in_a_call();
    // The same QCI and ARP share a bearer, and their rates add up.
    rig.reauthorize(&session, &install([rule("second call", 1, 7002, 50)]));
    let update = rig.accept(UPDATE, VOICE);
    assert_eq!(filters(&update), [(7000, 50), (7002, 51)]);
    assert_eq!(
        qos(&update).unwrap().gbr_downlink,
        2 * messages::qos(1).gbr_downlink
    );

    rig.reauthorize(
        &session,
        &install([
            rule("video", 2, 7004, 20),
            rule("plain", 9, 7006, 30),
            rule("last", 9, 7008, 90),
        ]),
    );
    assert_eq!(filters(&rig.accept(CREATE, Ebi(7))), [(7004, 20)]);
    assert_eq!(rig.binding(), [(7004, 2), (7006, 9), (7000, 1), (7002, 1)]);

    rig.reauthorize(
        &session,
        &Decision {
            remove: vec!["voice".into(), "video".into()],
            ..Decision::default()
        },
    );
    assert_eq!(filters(&rig.accept(UPDATE, VOICE)), [(7002, 51)]);
    assert_eq!(rig.accept(DELETE, VOICE).ies().get(1), Some(Ebi(7)));
    assert_eq!(
        (rig.binding(), rig.tunnels.len()),
        (vec![(7006, 9), (7002, 1)], 4)
    );
    rig.expect_silence();

    rig.delete(&[Flag::OI]);
    assert_eq!(
        Message::parse(&rig.pcrf_receives())
            .unwrap()
            .number(Avp::CC_REQUEST_TYPE),
        Some(3)
    );
    rig.acknowledge(Status::ACCEPTED, |_| ());
    assert_eq!(
        rig.reauthorize(&session, &Decision::default()),
        Some(ResultCode::UNKNOWN_SESSION_ID)
    );
    rig.expect_nothing_left();
}

#[test]
fn rules_that_cannot_be_met_are_reported() {
    let (mut rig, session) = in_a_call();
    let lost = |name: &str| vec![(name.to_owned(), Failure::ResourceAllocationFailure as u32)];
    for (name, qci, kind) in [("video", 2, CREATE), ("second call", 1, UPDATE)] {
        rig.reauthorize(&session, &install([rule(name, qci, 7002, 60)]));
        let request = rig.expect(kind);
        rig.answer(&request, Cause::NO_RESOURCES_AVAILABLE, VOICE);
        assert_eq!(
            (rig.reported(), rig.binding()),
            (lost(name), vec![(7000, 1)])
        );
    }

    let many = |name, qci| Definition {
        filters: (1..=8)
            .flat_map(|port| rule("", 1, port, 0).filters)
            .collect(),
        ..rule(name, qci, 0, 70)
    };
    let empty = Definition {
        filters: Vec::<PacketFilter>::new(),
        ..rule("empty", 3, 0, 0)
    };
    rig.reauthorize(
        &session,
        &install([many("fits", 9), many("overflows", 3), empty]),
    );
    assert_eq!(
        rig.reported(),
        [
            ("overflows".into(), Failure::ResourcesLimitation as u32),
            ("empty".into(), Failure::MissingFlowInformation as u32)
        ]
    );

    rig.request(MessageType::DELETE_BEARER_COMMAND, |command| {
        messages::bearer_list(command, 0, &[VOICE])
    });
    assert!(rig.accept(DELETE, VOICE).header.sequence.is_command());
    assert_eq!((rig.reported(), rig.tunnels.len()), (lost("voice"), 2));
    rig.expect_silence();
}

#[test]
fn a_bearer_that_meets_a_handover_is_asked_for_again() {
    let (mut rig, session) = in_a_call();
    rig.reauthorize(&session, &install([rule("video", 2, 7002, 60)]));
    let request = rig.expect(CREATE);
    rig.answer(&request, Cause::TEMPORARILY_REJECTED, VOICE);
    rig.expect_silence();
    rig.wait(SECOND);
    rig.accept(CREATE, Ebi(7));
    assert_eq!(
        (rig.binding(), rig.to_pcrf.len()),
        (vec![(7000, 1), (7002, 2)], 0)
    );
}

#[test]
fn the_pcrf_sets_the_default_bearer_and_the_ambr() {
    let mut rig = with_pcrf(false);
    rig.connect();
    rig.create(1, PdnType::IPV4, &[Flag::PT]);
    let order = |qci, rate| Decision {
        default_bearer: Some(messages::qos(qci)),
        ambr: Some(Ambr {
            uplink: rate,
            downlink: rate,
        }),
        ..Decision::default()
    };
    let request = rig.pcrf_answers(ResultCode::SUCCESS, |avps| order(8, 500).encode(avps));
    rig.acknowledge(Status::ACCEPTED, |_| ());
    let response = rig.expect(CREATED);
    assert_eq!(
        (qos(&response), response.ies().get(0)),
        (order(8, 500).default_bearer, order(8, 500).ambr)
    );
    rig.activate();

    rig.reauthorize(
        Message::parse(&request)
            .unwrap()
            .bytes(Avp::SESSION_ID)
            .unwrap(),
        &order(7, 900),
    );
    let update = rig.accept(UPDATE, DEFAULT);
    assert_eq!(
        (qos(&update), update.ies().get(0)),
        (order(7, 900).default_bearer, order(7, 900).ambr)
    );
    rig.expect_silence();
}

#[test]
fn a_subscribed_event_is_reported_across_a_restart_and_the_pcrf_may_end_the_session() {
    let (mut rig, session) = in_a_call();
    rig.restart();
    let modify = ModifyBearer {
        bearers: &[(DEFAULT, enb(DEFAULT))],
        cell: Some(2),
        ..ModifyBearer::default()
    };
    rig.request(MessageType::MODIFY_BEARER_REQUEST, |request| {
        messages::modify_bearer(request, &modify)
    });
    rig.expect_cause(MessageType::MODIFY_BEARER_RESPONSE, Cause::REQUEST_ACCEPTED);
    rig.connect();
    let bytes = rig.pcrf_answers(ResultCode::SUCCESS, |_| ());
    let update = Message::parse(&bytes).unwrap();
    assert_eq!(
        [
            Avp::CC_REQUEST_TYPE,
            Avp::CC_REQUEST_NUMBER,
            Avp::EVENT_TRIGGER
        ]
        .map(|avp| update.number(avp)),
        [2, 1, 13].map(Some)
    );
    assert_eq!(
        update.bytes(Avp::USER_LOCATION_INFO).unwrap().last(),
        Some(&2)
    );

    let release = Decision {
        release: true,
        ..Decision::default()
    };
    assert_eq!(
        rig.reauthorize(&session, &release),
        Some(ResultCode::SUCCESS)
    );
    rig.expect_eviction(None);
    rig.acknowledge(Status::ACCEPTED, |_| ());
    rig.expect_nothing_left();
}

#[test]
fn a_pcrf_that_is_down_gives_a_cause_or_the_fallback() {
    let outages: [fn(&mut Fixture); 4] = [
        |rig| rig.input(Input::PcrfClosed),
        |rig| rig.wait(2 * SECOND),
        |rig| {
            rig.connect();
            rig.wait(2 * SECOND);
        },
        |rig| {
            rig.connect();
            rig.pcrf_answers(ResultCode::UNABLE_TO_DELIVER, |_| ());
        },
    ];
    for (outage, fall_back) in outages
        .into_iter()
        .flat_map(|outage| [(outage, false), (outage, true)])
    {
        let mut rig = with_pcrf(fall_back);
        rig.create(1, PdnType::IPV4, &[Flag::PT]);
        rig.expect_silence();
        outage(&mut rig);
        if fall_back {
            rig.acknowledge(Status::ACCEPTED, |_| ());
            rig.expect_cause(CREATED, Cause::REQUEST_ACCEPTED);
            assert_eq!(filters(&rig.expect(CREATE)), [(5060, 10)]);
        } else {
            rig.expect_cause(CREATED, Cause::REMOTE_PEER_NOT_RESPONDING);
            rig.expect_nothing_left();
            rig.expect_silence();
        }
    }
}

#[test]
fn a_pcrf_that_refuses_is_obeyed_despite_the_fallback() {
    let mut rig = with_pcrf(true);
    rig.connect();
    rig.create(1, PdnType::IPV4, &[Flag::PT]);
    rig.pcrf_answers(ResultCode::USER_UNKNOWN, |_| ());
    rig.expect_cause(CREATED, Cause::USER_AUTHENTICATION_FAILED);
    rig.expect_silence();
    rig.expect_nothing_left();
}

#[test]
fn the_connection_is_watched_and_closed_when_it_is_dead_or_useless() {
    let mut rig = with_pcrf(false);
    rig.connect();
    assert_eq!(
        rig.pcrf_asks(Command::DEVICE_WATCHDOG, 0, |_| ()),
        Some(ResultCode::SUCCESS)
    );
    assert_eq!(
        rig.pcrf_asks(Command(274), gxx::APPLICATION, |_| ()),
        Some(ResultCode::COMMAND_UNSUPPORTED)
    );
    rig.wait(30 * SECOND);
    let watchdog = rig.pcrf_answers(ResultCode::SUCCESS, |_| ());
    assert_eq!(
        Message::parse(&watchdog).unwrap().header.command,
        Command::DEVICE_WATCHDOG
    );
    rig.wait(60 * SECOND);
    rig.pcrf_receives();
    assert_eq!(rig.to_pcrf.pop_front(), Some(Output::ClosePcrf));

    rig.input(Input::PcrfConnected(SGW));
    rig.pcrf_answers(ResultCode::SUCCESS, |avps| {
        _ = avps.number(Avp::AUTH_APPLICATION_ID, 4)
    });
    assert_eq!(
        (rig.to_pcrf.pop_front(), rig.logged().last()),
        (Some(Output::ClosePcrf), Some(&"PCRF does not offer Gxx"))
    );

    rig.connect();
    assert_eq!(
        rig.pcrf_asks(Command::DISCONNECT_PEER, 0, |_| ()),
        Some(ResultCode::SUCCESS)
    );
    assert_eq!(rig.to_pcrf.pop_front(), Some(Output::ClosePcrf));
}
