//! Repeated requests (7.6), faulty ones (7.7), and who may say what.

use std::net::SocketAddr;

use crate::prelude::*;

/// A valid Create Session Request, with each top-level IE passed through `change`.
fn create_session(rig: &mut Rig, change: impl Fn(Ie<'_>) -> Option<Ie<'_>>) -> Packet {
    let valid = rig.compose(MME, Type::CREATE_SESSION_REQUEST, Teid(0), |out| {
        Pdn::of(1).create(out, |_| ())
    });
    Packet::new(MME, valid.header(), |out| {
        _ = out.copy(valid.message().ies.iter().filter_map(change))
    })
}

#[test]
fn a_repeated_request_is_answered_again_and_done_once() {
    let mut rig = Rig::new();
    let pdn = rig.attach(1);
    let request = rig.modify(MME, pdn, modify(&[pdn.radio(ENB2, 5)]));
    let answer = rig.answer_to(&request);
    rig.switch(pdn, ENB, &[5]);
    rig.deliver(&request);
    assert_eq!(rig.answer_to(&request), answer);
    assert_eq!(rig.downlink(pdn, 5), to_access(pdn.end(ENB, 5)));
}

#[test]
fn a_sequence_number_with_new_content_is_a_new_request() {
    let mut rig = Rig::new();
    let pdn = rig.attach(1);
    for radio in [ENB2, ENB, ENB2] {
        let header = Header::new(Type::MODIFY_BEARER_REQUEST, pdn.s11, Sequence(77));
        rig.deliver(&Packet::new(MME, header, |out| {
            messages::modify_bearer(out, &modify(&[pdn.radio(radio, 5)]))
        }));
        assert_eq!(rig.downlink(pdn, 5), to_access(pdn.end(radio, 5)));
    }
}

#[test]
fn the_answer_goes_to_the_port_that_asked() {
    let mut rig = Rig::new();
    let pdn = rig.attach(1);
    let request = rig.compose(MME, Type::RELEASE_ACCESS_BEARERS_REQUEST, pdn.s11, |_| ());
    let request = Packet {
        peer: SocketAddr::new(MME, 40_000),
        ..request
    };
    rig.deliver(&request);
    assert_eq!(rig.answer_to(&request).peer.port(), 40_000);
}

#[test]
fn a_missing_ie_is_named() {
    let (mandatory, conditional) = (Cause::MANDATORY_IE_MISSING, Cause::CONDITIONAL_IE_MISSING);
    for (kind, instance, cause) in [
        (IeType::FTEID, 0, mandatory),
        (IeType::RAT_TYPE, 0, mandatory),
        (IeType::APN, 0, mandatory),
        (IeType::BEARER_CONTEXT, 0, mandatory),
        (IeType::FTEID, 1, conditional),
    ] {
        let mut rig = Rig::new();
        let request = create_session(&mut rig, |ie| {
            Some(ie).filter(|ie| (ie.kind, ie.instance) != (kind, instance))
        });
        assert_eq!(
            rig.refusal(&request),
            CauseIe::offending(cause, kind, instance)
        );
    }
}

#[test]
fn a_faulty_ie_is_named() {
    let (length, incorrect) = (Cause::INVALID_LENGTH, Cause::MANDATORY_IE_INCORRECT);
    let cases: [(_, &'static [u8], _); 6] = [
        (
            IeType::RAT_TYPE,
            &[0],
            CauseIe::offending(incorrect, IeType::RAT_TYPE, 0),
        ),
        (
            IeType::FTEID,
            &[0x8a, 0, 0],
            CauseIe::offending(length, IeType::FTEID, 0),
        ),
        // An SGW's F-TEID, and a multicast address.
        (
            IeType::FTEID,
            &[0x86, 0, 0, 0, 1, 192, 0, 2, 10],
            CauseIe::offending(incorrect, IeType::FTEID, 0),
        ),
        (
            IeType::FTEID,
            &[0x8a, 0, 0, 0, 1, 224, 0, 0, 1],
            CauseIe::offending(incorrect, IeType::FTEID, 0),
        ),
        (
            IeType::BEARER_CONTEXT,
            &[73, 0, 1, 0, 5],
            CauseIe::offending(Cause::MANDATORY_IE_MISSING, IeType::BEARER_QOS, 0).in_bearer(),
        ),
        (
            IeType::BEARER_CONTEXT,
            &[73, 0, 9, 0, 5],
            CauseIe::offending(length, IeType::EBI, 0).in_bearer(),
        ),
    ];
    for (kind, value, cause) in cases {
        let mut rig = Rig::new();
        let request = create_session(&mut rig, |ie| {
            Some(if (ie.kind, ie.instance) == (kind, 0) {
                Ie { value, ..ie }
            } else {
                ie
            })
        });
        assert_eq!(rig.refusal(&request), cause);
    }
}

#[test]
fn one_bad_bearer_refuses_the_whole_switch() {
    let mut rig = Rig::new();
    let pdn = rig.attach(1);
    rig.add_bearer(pdn, 6, 1);
    let bearers = [
        pdn.radio(ENB2, 5),
        pdn.radio("2001:db8::1".parse().unwrap(), 6),
    ];
    let request = rig.compose(MME, Type::MODIFY_BEARER_REQUEST, pdn.s11, |out| {
        messages::modify_bearer(out, &modify(&bearers))
    });
    assert_eq!(
        rig.refusal(&request),
        CauseIe::offending(Cause::MANDATORY_IE_INCORRECT, IeType::FTEID, 0).in_bearer()
    );
}

#[test]
fn a_wrong_length_is_refused_to_the_senders_teid() {
    let mut rig = Rig::new();
    let mut request = create_session(&mut rig, |ie| Some(ie));
    request.bytes.pop();
    rig.deliver(&request);
    let answer = rig.answer_to(&request);
    assert_eq!(
        (answer.cause(), answer.header().teid),
        (Cause::INVALID_LENGTH, Pdn::of(1).sender(MME).teid)
    );
}

#[test]
fn only_a_later_version_is_told_that_it_is_not_supported() {
    let mut rig = Rig::new();
    let mut echo = rig.compose(MME, Type::ECHO_REQUEST, Teid(0), |_| ());
    let sequence = echo.header().sequence;
    for version in [0, 1, 3] {
        rig.assert_silent();
        echo.bytes[0] = version << 5;
        rig.deliver(&echo);
    }
    assert_eq!(
        rig.expect(MME, Type::VERSION_NOT_SUPPORTED)
            .header()
            .sequence,
        sequence
    );
}

#[test]
fn what_is_unknown_or_unasked_for_is_counted_and_dropped() {
    let mut rig = Rig::new();
    rig.send(MME, Type(250), Teid(0), |_| ());
    let mut response = rig.send(PGW, Type::MODIFY_BEARER_RESPONSE, Teid(1), cause(ACCEPTED));
    response.bytes.truncate(7);
    rig.deliver(&response);
    rig.assert_silent();
    let counts: Vec<u64> = rig
        .sgw
        .counters()
        .discarded
        .iter()
        .map(|reason| reason.1)
        .collect();
    assert_eq!(counts, [1, 1, 1, 0, 0]);
}

#[test]
fn an_unknown_teid_is_answered_with_teid_zero() {
    let answer = Rig::new().ask(MME, Type::MODIFY_BEARER_REQUEST, Teid(99), |out| {
        _ = out.put(0, Pdn::of(1).sender(MME))
    });
    assert_eq!(
        (answer.cause(), answer.header().teid),
        (Cause::CONTEXT_NOT_FOUND, Teid(0))
    );
}

#[test]
fn neither_side_can_act_as_the_other() {
    let mut rig = Rig::new();
    let pdn = rig.attach(1);
    for (from, kind, teid, cause) in [
        (
            PGW,
            Type::DELETE_SESSION_REQUEST,
            pdn.s11,
            Cause::INVALID_PEER,
        ),
        (
            MME,
            Type::DELETE_BEARER_REQUEST,
            pdn.s5,
            Cause::INVALID_PEER,
        ),
        (
            MME,
            Type::DELETE_SESSION_REQUEST,
            pdn.s5,
            Cause::CONTEXT_NOT_FOUND,
        ),
        (
            PGW,
            Type::DELETE_BEARER_REQUEST,
            pdn.s11,
            Cause::CONTEXT_NOT_FOUND,
        ),
    ] {
        let request = rig.compose(from, kind, teid, |out| _ = out.put(0, Ebi(5)));
        assert_eq!(rig.refusal(&request).cause, cause, "{kind} from {from}");
    }
}

#[test]
fn a_response_counts_only_from_the_peer_that_was_asked() {
    let (mut rig, mut pdn) = (Rig::new(), Pdn::of(1));
    let (request, relayed) = rig.begin(&mut pdn, |out| Pdn::of(1).create(out, |_| ()));
    rig.deliver(&Packet {
        peer: SocketAddr::new(PGW2, PORT),
        ..relayed.response(cause(Cause::SYSTEM_FAILURE))
    });
    rig.assert_silent();
    rig.reply(&relayed, |out| pdn.created(out));
    assert_eq!(rig.answer_to(&request).cause(), ACCEPTED);
}

#[test]
fn allow_lists_hold_for_senders_and_for_the_pgws_that_they_name() {
    let mut rig = Rig::with(|config| {
        (config.allow_s11, config.allow_s5c) = (vec![MME.into()], vec![PGW.into()])
    });
    let pdn = rig.attach(1);
    rig.send(MME2, Type::ECHO_REQUEST, Teid(0), |_| ());
    rig.delete(MME2, pdn, &[]);
    rig.delete(PGW, pdn, &[]);
    rig.assert_silent();
    let request = rig.compose(MME, Type::CREATE_SESSION_REQUEST, Teid(0), |out| {
        Pdn::of(2).another(5, PGW2).create(out, |_| ())
    });
    assert_eq!(
        rig.refusal(&request),
        CauseIe::offending(Cause::MANDATORY_IE_INCORRECT, IeType::FTEID, 1)
    );
    assert_eq!(rig.sessions().len(), 1);
}
