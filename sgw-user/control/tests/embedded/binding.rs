//! The MAG and its LMA.

use sgw_control::Discard;
use sgw_wire::pmip::{Handoff, Header, Message, RevocationStatus, Scope, Trigger, Vendor};

use super::*;

const CREATED: MessageType = MessageType::CREATE_SESSION_RESPONSE;
const NAI: &[u8] = b"001010000000001@nai.epc.mnc001.mcc001.3gppnetwork.org";
const GRE: Action = Action::Gre {
    lma: LMA.ip(),
    key: UPLINK_KEY,
};

fn read(update: &[u8]) -> (Option<Handoff>, Lifetime) {
    match Message::parse(update).unwrap() {
        Message {
            header: Header::Update { lifetime, .. },
            options,
        } => (options.handoff, lifetime),
        other => panic!("{other:?}"),
    }
}

fn revoke(
    rig: &mut Fixture,
    trigger: Trigger,
    scope: Scope,
    options: Options<'_>,
) -> RevocationStatus {
    rig.lma_sends(
        Header::RevocationIndication {
            trigger,
            sequence: 44,
            scope,
        },
        options,
    );
    match Message::parse(&rig.lma_receives()).unwrap().header {
        Header::RevocationAcknowledgement {
            status,
            sequence: 44,
            scope: same,
        } if same == scope => status,
        other => panic!("{other:?}"),
    }
}

fn named(nai: &[u8]) -> Options<'_> {
    Options {
        nai: Some(nai),
        ..Options::default()
    }
}

#[test]
fn a_binding_is_made_renewed_and_deleted() {
    with_and_without_crashes(
        |_| (),
        |rig| {
            rig.create(1, PdnType::IPV4, &[Flag::PT]);
            assert!(rig.mme_inbox().is_empty() && !rig.has_action(GRE));
            let update = rig.acknowledge(Status::ACCEPTED, |_| ());
            assert_eq!(read(&update), (Some(Handoff::NEW_INTERFACE), Lifetime(900)));
            let key = Message::parse(&update).unwrap().options.gre_key.unwrap();
            let response = rig.expect_cause(CREATED, Cause::REQUEST_ACCEPTED);
            assert_eq!(response.ies().get(0), Some(Paa::ipv4(UE_ADDRESS)));
            assert_eq!(
                response.ies().get(1),
                Some(Fteid::new(
                    InterfaceType::PMIP_PGW,
                    Teid(UPLINK_KEY),
                    LMA.ip()
                ))
            );
            assert!(rig.has_action(GRE) && rig.classifiers.contains_key(&Selector::GreKey(key)));
            rig.activate();

            for _ in 0..3 {
                rig.wait(49 * SECOND);
                rig.expect_silence();
                rig.wait(SECOND);
                assert_eq!(
                    read(&rig.acknowledge(Status::ACCEPTED, |_| ())).0,
                    Some(Handoff::UNCHANGED)
                );
            }

            rig.delete(&[Flag::OI]);
            assert_eq!(
                read(&rig.acknowledge(Status::ACCEPTED, |_| ())).1,
                Lifetime::ZERO
            );
            rig.expect_cause(
                MessageType::DELETE_SESSION_RESPONSE,
                Cause::REQUEST_ACCEPTED,
            );
            rig.expect_nothing_left();
            rig.expect_silence();
        },
    );
}

#[test]
fn an_update_is_repeated_with_back_off_and_later_timestamps() {
    with_and_without_crashes(
        |_| (),
        |rig| {
            rig.create(1, PdnType::IPV4, &[Flag::PT]);
            rig.wait(7 * SECOND - Duration::from_millis(1));
            let time = |(_, bytes): (_, Vec<u8>)| {
                (Message::parse(&bytes).unwrap().options.timestamp.unwrap().0 >> 16)
                    - START_TIME.as_secs()
            };
            assert_eq!(
                rig.to_lma.drain(..).map(time).collect::<Vec<_>>(),
                [0, 1, 3]
            );
            rig.expect_silence();
            rig.wait(SECOND);
            rig.expect_cause(CREATED, Cause::REMOTE_PEER_NOT_RESPONDING);
            rig.expect_nothing_left();
        },
    );
}

#[test]
fn an_acknowledgement_counts_only_from_the_lma_and_for_the_ue_that_was_asked_for() {
    let mut rig = Fixture::new(|_| ());
    rig.create(1, PdnType::IPV4, &[Flag::PT]);
    let update = rig.acknowledge(Status::ACCEPTED, |reply| {
        reply.nai = Some(b"another@example.org")
    });
    let Header::Update { sequence, lifetime } = Message::parse(&update).unwrap().header else {
        panic!()
    };
    let header = Header::Acknowledgement {
        status: Status::REASON_UNSPECIFIED,
        sequence,
        lifetime,
    };
    let bytes = Message {
        header,
        options: named(NAI),
    }
    .encode();
    rig.input(Input::Pmip {
        from: (ENB, pmip::PORT).into(),
        bytes,
    });
    rig.input(Input::Pmip {
        from: LMA,
        bytes: vec![59, 9, 6],
    });
    rig.expect_silence();
    let discarded = rig.sgw.counters().discarded;
    assert!(
        discarded.contains(&(Discard::UnexpectedResponse, 2))
            && discarded.contains(&(Discard::Malformed, 1))
    );

    // The answer to the first transmission may come after the second has left.
    rig.wait(SECOND);
    rig.to_lma.push_front((LMA, update));
    rig.acknowledge(Status::ACCEPTED, |_| ());
    rig.expect_cause(CREATED, Cause::REQUEST_ACCEPTED);
}

#[test]
fn a_refusal_reaches_the_mme_as_a_remote_cause() {
    let cases = [
        (
            Status::INSUFFICIENT_RESOURCES,
            None,
            Cause::NO_RESOURCES_AVAILABLE,
        ),
        (
            Status::SERVICE_AUTHORIZATION_FAILED,
            None,
            Cause::MISSING_OR_UNKNOWN_APN,
        ),
        (
            Status::NOT_AUTHORIZED_FOR_IPV4,
            None,
            Cause::PREFERRED_PDN_TYPE_NOT_SUPPORTED,
        ),
        (
            Status::TIMESTAMP_MISMATCH,
            None,
            Cause::REJECTED_FOR_PMIPV6_REASON,
        ),
        (Status(250), None, Cause::REJECTED_FOR_PMIPV6_REASON),
        (
            Status::INSUFFICIENT_RESOURCES,
            Some(84),
            Cause::ALL_DYNAMIC_ADDRESSES_ARE_OCCUPIED,
        ),
        // An error code cannot turn a refusal into an acceptance.
        (
            Status::REASON_UNSPECIFIED,
            Some(16),
            Cause::REQUEST_REJECTED,
        ),
    ];
    for (status, code, cause) in cases {
        let mut rig = Fixture::new(|_| ());
        rig.create(1, PdnType::IPV4, &[Flag::PT]);
        rig.acknowledge(status, |reply| {
            reply
                .vendor
                .extend(code.map(|code| (Vendor::ERROR_CODE, vec![code].into())))
        });
        assert!(rig.expect_cause(CREATED, cause).cause_ie().unwrap().remote);
        rig.expect_nothing_left();
        rig.expect_silence();
    }
}

#[test]
fn a_grant_without_a_key_is_refused_and_taken_back() {
    let mut rig = Fixture::new(|_| ());
    rig.create(1, PdnType::IPV4, &[Flag::PT]);
    rig.acknowledge(Status::ACCEPTED, |reply| reply.gre_key = None);
    rig.expect_cause(CREATED, Cause::GRE_KEY_NOT_FOUND);
    assert_eq!(
        read(&rig.acknowledge(Status::ACCEPTED, |_| ())).1,
        Lifetime::ZERO
    );
    rig.expect_nothing_left();
}

#[test]
fn what_pmip_cannot_serve_is_refused_at_once() {
    let mut rig = Fixture::new(|_| ());
    rig.create(1, PdnType::NON_IP, &[Flag::PT]);
    rig.expect_cause(CREATED, Cause::PREFERRED_PDN_TYPE_NOT_SUPPORTED);
    rig.expect_nothing_left();
    let mut rig = Fixture::new(|config| config.pmip.enabled = false);
    rig.create(1, PdnType::IPV4, &[Flag::PT]);
    rig.expect_cause(CREATED, Cause::PROTOCOL_TYPE_NOT_SUPPORTED);
    rig.expect_silence();
}

#[test]
fn the_lma_may_grant_one_family_of_two() {
    let mut rig = Fixture::new(|_| ());
    rig.create(1, PdnType::IPV4V6, &[Flag::PT, Flag::DAF]);
    rig.acknowledge(Status::ACCEPTED, |reply| {
        reply.ipv4_reply.as_mut().unwrap().status = 130
    });
    let response = rig.expect_cause(CREATED, Cause::NEW_PDN_TYPE_NETWORK_PREFERENCE);
    assert_eq!(
        response.ies().get::<Paa>(0).unwrap().pdn_type,
        PdnType::IPV6
    );
    rig.activate();
    assert!(matches!(rig.other_changes()[..], [Change::Inject(..)]));
}

#[test]
fn with_handover_indication_the_update_waits_for_modify_bearer() {
    with_and_without_crashes(
        |_| (),
        |rig| {
            rig.create(1, PdnType::IPV4, &[Flag::PT, Flag::HI]);
            rig.expect_cause(CREATED, Cause::REQUEST_ACCEPTED);
            rig.wait(20 * SECOND);
            rig.expect_silence();

            rig.modify(&[Flag::HI]);
            rig.acknowledge(Status::INSUFFICIENT_RESOURCES, |_| ());
            rig.expect_cause(
                MessageType::MODIFY_BEARER_RESPONSE,
                Cause::NO_RESOURCES_AVAILABLE,
            );

            rig.modify(&[Flag::HI]);
            rig.wait(SECOND / 2);
            assert!(rig.mme_inbox().is_empty());
            assert_eq!(
                read(&rig.acknowledge(Status::ACCEPTED, |_| ())).0,
                Some(Handoff::BETWEEN_INTERFACES)
            );
            rig.expect_cause(MessageType::MODIFY_BEARER_RESPONSE, Cause::REQUEST_ACCEPTED);
            assert!(rig.has_action(GRE));
        },
    );
}

#[test]
fn a_relocation_that_is_cancelled_never_reaches_the_lma() {
    with_and_without_crashes(
        |_| (),
        |rig| {
            let relocate = |session: &mut CreateSession<'_>| {
                session.pgw = Fteid::new(InterfaceType::PMIP_PGW, Teid(UPLINK_KEY), LMA.ip());
                (session.paa, session.flags) = (Paa::ipv4(UE_ADDRESS), Indication::of(&[Flag::PT]));
            };
            rig.create_with(1, relocate, |_| ());
            rig.expect_cause(CREATED, Cause::REQUEST_ACCEPTED);
            assert!(rig.has_action(GRE));
            rig.delete(&[]);
            rig.expect_cause(
                MessageType::DELETE_SESSION_RESPONSE,
                Cause::REQUEST_ACCEPTED,
            );
            rig.expect_nothing_left();
            rig.expect_silence();
        },
    );
}

#[test]
fn a_binding_that_cannot_be_renewed_ends_when_it_expires() {
    let mut rig = Fixture::new(|_| ());
    rig.attach_pmip();
    rig.activate();
    rig.wait(99 * SECOND);
    assert!(rig.mme_inbox().is_empty() && rig.to_lma.len() > 3);
    rig.wait(SECOND);
    rig.expect_eviction(Some(Cause::REACTIVATION_REQUESTED));
    rig.expect_nothing_left();
}

#[test]
fn a_detach_succeeds_though_the_lma_is_silent() {
    let mut rig = Fixture::new(|_| ());
    rig.attach_pmip();
    rig.delete(&[Flag::OI]);
    rig.wait(7 * SECOND);
    rig.expect_cause(
        MessageType::DELETE_SESSION_RESPONSE,
        Cause::REQUEST_ACCEPTED,
    );
    assert_eq!(rig.to_lma.len(), 3);
    rig.expect_nothing_left();
}

#[test]
fn a_revoked_binding_is_deleted_at_the_mme() {
    let global = Scope {
        global: true,
        ..Scope::default()
    };
    let cases = [
        (Trigger::ADMINISTRATIVE, Scope::default(), NAI, None),
        (
            Trigger::HANDOVER_OTHER_ACCESS,
            Scope::default(),
            NAI,
            Some(Cause::RAT_CHANGED_TO_NON_3GPP),
        ),
        (
            Trigger::PER_PEER_POLICY,
            global,
            b"",
            Some(Cause::REACTIVATION_REQUESTED),
        ),
        (
            Trigger::LOCAL_POLICY,
            global,
            &NAI[15..],
            Some(Cause::REACTIVATION_REQUESTED),
        ),
    ];
    for (trigger, scope, nai, cause) in cases {
        let mut rig = Fixture::new(|_| ());
        rig.attach_pmip();
        rig.activate();
        assert_eq!(
            revoke(&mut rig, trigger, scope, named(nai)),
            RevocationStatus::SUCCESS
        );
        rig.expect_eviction(cause);
        rig.expect_nothing_left();
        rig.expect_silence();
    }
}

#[test]
fn a_revocation_that_names_no_binding_changes_nothing() {
    let mut rig = Fixture::new(|_| ());
    rig.attach_pmip();
    let mut status = |options| revoke(&mut rig, Trigger::ADMINISTRATIVE, Scope::default(), options);
    assert_eq!(
        status(named(b"another@example.org")),
        RevocationStatus::NO_BINDING
    );
    assert_eq!(
        status(Options {
            apn: Some(b"\x03ims"),
            ..named(NAI)
        }),
        RevocationStatus::NO_BINDING
    );
    assert_eq!(
        status(Options::default()),
        RevocationStatus::IDENTITY_REQUIRED
    );
    rig.expect_silence();
}

#[test]
fn a_binding_that_has_moved_ends_the_old_path_and_is_not_renewed() {
    let mut rig = Fixture::new(|_| ());
    rig.attach_pmip();
    rig.activate();
    revoke(
        &mut rig,
        Trigger::HANDOVER_SAME_ACCESS,
        Scope::default(),
        named(NAI),
    );
    let downlink = rig.classifiers.values().next().unwrap().default;
    assert_eq!(rig.other_changes(), [Change::EndPath(downlink)]);
    rig.wait(59 * SECOND);
    rig.expect_silence();
    rig.wait(SECOND);
    rig.expect_eviction(None);
    rig.expect_nothing_left();
}

#[test]
fn heartbeats_find_a_silent_and_a_restarted_lma() {
    let mut rig = Fixture::new(|config| config.pmip.heartbeat_interval = Some(10 * SECOND));
    let respond = |rig: &mut Fixture, counter| {
        rig.wait(Duration::ZERO);
        let (_, last) = rig.to_lma.drain(..).next_back().unwrap();
        let Header::HeartbeatRequest { sequence } = Message::parse(&last).unwrap().header else {
            panic!()
        };
        let options = Options {
            restart_counter: Some(counter),
            ..Options::default()
        };
        rig.lma_sends(
            Header::HeartbeatResponse {
                sequence,
                unsolicited: false,
            },
            options,
        );
    };
    rig.attach_pmip();
    rig.activate();
    respond(&mut rig, 1);

    rig.lma_sends(Header::HeartbeatRequest { sequence: 9 }, Options::default());
    let bytes = rig.lma_receives();
    let response = Message::parse(&bytes).unwrap();
    assert_eq!(
        response.header,
        Header::HeartbeatResponse {
            sequence: 9,
            unsolicited: false
        }
    );
    assert_eq!(response.options.restart_counter, Some(7));

    rig.wait(40 * SECOND);
    assert!(rig.logged().contains(&"LMA does not answer heartbeats"));
    respond(&mut rig, 1);
    rig.expect_silence();

    rig.restart();
    respond(&mut rig, 2);
    rig.expect_eviction(Some(Cause::REACTIVATION_REQUESTED));
    rig.expect_nothing_left();
    rig.expect_silence();
}
