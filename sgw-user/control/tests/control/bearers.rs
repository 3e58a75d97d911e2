//! Dedicated bearers, commands and piggybacking.

use crate::prelude::*;

#[test]
fn bearers_are_matched_by_our_fteid_and_accepted_one_by_one() {
    let mut rig = Rig::new();
    let pdn = rig.attach(1);
    let request = rig.send(PGW, Type::CREATE_BEARER_REQUEST, pdn.s5, |out| {
        messages::create_bearer(out, Ebi(5), 1, 5060, pdn.pgw_user(6));
        messages::proposed_bearer(out, 2, 5061, pdn.pgw_user(7));
    });
    let relayed = rig.expect(MME, Type::CREATE_BEARER_REQUEST);
    let own: Vec<Fteid> = relayed
        .message()
        .bearers(0)
        .filter_map(|context| context.get(0))
        .collect();
    assert_eq!(rig.action(own[1].teid), to_core(pdn.end(PGW, 7)));
    rig.reply(&relayed, |out| {
        messages::created_bearer(
            out.put(0, Cause::REQUEST_ACCEPTED_PARTIALLY),
            Ebi(7),
            pdn.radio(ENB, 7).1,
            own[1],
        );
        out.bearer(0, |out| {
            _ = out.put(0, Ebi(0)).put(0, Cause::UE_REFUSES).put(1, own[0])
        });
    });
    let answer = rig.answer_to(&request);
    assert_eq!(
        (answer.cause(), answer.header().teid),
        (Cause::REQUEST_ACCEPTED_PARTIALLY, pdn.pgw_control().teid)
    );
    assert_eq!(
        (answer.bearer(0).get(0), answer.bearer(0).get(3)),
        (Some(remote(Cause::UE_REFUSES)), Some(pdn.pgw_user(6)))
    );
    assert_eq!(answer.bearer(7).get(3), Some(pdn.pgw_user(7)));
    assert_eq!(
        rig.action(answer.bearer(7).get::<Fteid>(2).unwrap().teid),
        to_access(pdn.end(ENB, 7))
    );
    assert_eq!((rig.tunnels.len(), rig.bearer(pdn, 7).qci), (4, 2));
}

#[test]
fn a_ue_has_at_most_15_bearers() {
    let mut rig = Rig::new();
    let pdn = rig.attach(1);
    (1..=15)
        .filter(|&ebi| ebi != 5)
        .for_each(|ebi| rig.add_bearer(pdn, ebi, 1));
    let request = rig.propose(pdn, 0, 1);
    assert_eq!(rig.refusal(&request).cause, Cause::NO_RESOURCES_AVAILABLE);
    rig.switch(pdn, ENB2, &Vec::from_iter(1..=15));
    assert_eq!(rig.markers.len(), 15);
}

#[test]
fn cause_110_is_relayed_and_the_retry_succeeds_through_a_new_mme() {
    for kind in [
        Type::CREATE_BEARER_REQUEST,
        Type::UPDATE_BEARER_REQUEST,
        Type::DELETE_BEARER_REQUEST,
    ] {
        let mut rig = Rig::new();
        let pdn = rig.attach(1);
        rig.add_bearer(pdn, 6, 1);
        let fill = |out: &mut Builder<'_>| match kind {
            Type::CREATE_BEARER_REQUEST => {
                messages::create_bearer(out, Ebi(5), 2, 5060, pdn.pgw_user(7))
            }
            Type::UPDATE_BEARER_REQUEST => messages::update_bearer(out, Ebi(6), 2),
            _ => messages::delete_bearers(out, Ebi(5), &[Ebi(6)]),
        };
        let before = rig.tunnels.clone();
        let request = rig.send(PGW, kind, pdn.s5, fill);
        let relayed = rig.expect(MME, kind);
        rig.reply(&relayed, cause(Cause::TEMPORARILY_REJECTED));
        let answer = rig.answer_to(&request);
        assert_eq!(
            (answer.cause_ie(), answer.message().bearers(0).count()),
            (remote(Cause::TEMPORARILY_REJECTED), 1)
        );
        assert_eq!(rig.tunnels, before);

        let request = rig.modify(
            MME2,
            pdn,
            ModifyBearer {
                sender: Some(pdn.sender(MME2)),
                ..modify(&[])
            },
        );
        rig.answer_to(&request);
        let request = rig.send(PGW, kind, pdn.s5, fill);
        let relayed = rig.expect(MME2, kind);
        assert_eq!(relayed.header().teid, pdn.sender(MME2).teid);
        rig.deliver(&match kind {
            Type::CREATE_BEARER_REQUEST => bearer_created(&relayed, pdn, 7),
            _ => relayed.response(|out| messages::verdict(out, ACCEPTED, [Ebi(6)])),
        });
        assert_eq!(rig.answer_to(&request).cause(), ACCEPTED);
        let qcis: Vec<u8> = rig
            .session(pdn)
            .bearers
            .iter()
            .map(|bearer| bearer.qci)
            .collect();
        assert_eq!(
            qcis,
            [&[9, 1, 2][..], &[9, 2], &[9]][usize::from(kind.0 - 95) / 2]
        );
    }
}

#[test]
fn a_silent_mme_frees_what_was_reserved() {
    let mut rig = Rig::new();
    let pdn = rig.attach(1);
    let request = rig.propose(pdn, 6, 1);
    rig.deliver(&request);
    rig.wait(GIVING_UP);
    assert_eq!(
        (rig.answer_to(&request).cause(), rig.tunnels.len()),
        (Cause::REMOTE_PEER_NOT_RESPONDING, 2)
    );
}

#[test]
fn deleting_the_default_bearer_ends_the_connection() {
    let mut rig = Rig::new();
    let pdn = rig.attach(1);
    rig.add_bearer(pdn, 6, 1);
    let request = rig.send(PGW, Type::DELETE_BEARER_REQUEST, pdn.s5, |out| {
        _ = out.put(0, Ebi(5)).put(0, Cause::REACTIVATION_REQUESTED)
    });
    let relayed = rig.accept(MME, Type::DELETE_BEARER_REQUEST);
    assert_eq!(
        (relayed.get(0), relayed.cause_ie()),
        (Some(Ebi(5)), Cause::REACTIVATION_REQUESTED.into())
    );
    assert_eq!(rig.answer_to(&request).get(0), Some(Ebi(5)));
    rig.assert_empty();
}

#[test]
fn a_pgw_cannot_touch_another_connections_bearers() {
    let mut rig = Rig::new();
    let first = rig.attach(1);
    let second = rig.connect(first.another(6, PGW2));
    let delete = rig.compose(PGW2, Type::DELETE_BEARER_REQUEST, second.s5, |out| {
        _ = out.put(0, Ebi(5))
    });
    let update = rig.compose(PGW2, Type::UPDATE_BEARER_REQUEST, second.s5, |out| {
        messages::update_bearer(out, Ebi(5), 1)
    });
    assert_eq!(
        [rig.refusal(&delete).cause, rig.refusal(&update).cause],
        [Cause::CONTEXT_NOT_FOUND; 2]
    );
}

fn command(out: &mut Builder<'_>, kind: Type) {
    match kind {
        Type::MODIFY_BEARER_COMMAND => messages::update_bearer(out, Ebi(5), 8),
        Type::DELETE_BEARER_COMMAND => messages::bearer_list(out, 0, &[Ebi(6)]),
        _ => {
            _ = out
                .put(0, Ebi(5))
                .raw(IeType::PTI, 0, &[3])
                .raw(IeType::TAD, 0, &messages::tft(80))
        }
    }
}

#[test]
fn a_triggered_request_has_its_commands_sequence_number_and_port() {
    for (kind, triggers) in [
        (Type::MODIFY_BEARER_COMMAND, Type::UPDATE_BEARER_REQUEST),
        (Type::DELETE_BEARER_COMMAND, Type::DELETE_BEARER_REQUEST),
        (Type::BEARER_RESOURCE_COMMAND, Type::CREATE_BEARER_REQUEST),
    ] {
        let mut rig = Rig::new();
        let pdn = rig.attach(1);
        rig.add_bearer(pdn, 6, 1);
        let mut request = rig.compose(MME, kind, pdn.s11, |out| command(out, kind));
        request.peer.set_port(40_000);
        rig.deliver(&request);
        let sequence = rig.expect(PGW, kind).header().sequence;
        assert!(sequence.is_command());
        let triggered =
            Packet::new(
                PGW,
                Header::new(triggers, pdn.s5, sequence),
                |out| match triggers {
                    Type::UPDATE_BEARER_REQUEST => messages::update_bearer(out, Ebi(5), 8),
                    Type::DELETE_BEARER_REQUEST => messages::delete_bearers(out, Ebi(5), &[Ebi(6)]),
                    _ => messages::create_bearer(out, Ebi(5), 1, 80, pdn.pgw_user(7)),
                },
            );
        rig.deliver(&triggered);
        let relayed = rig.expect(MME, triggers);
        assert_eq!(
            (relayed.peer, relayed.header().sequence),
            (request.peer, request.header().sequence)
        );
        rig.deliver(&request);
        assert_eq!(rig.expect(MME, triggers), relayed);
        rig.reply(&relayed, cause(Cause::UE_REFUSES));
        assert_eq!(rig.answer_to(&triggered).cause(), Cause::UE_REFUSES);
        rig.wait(GIVING_UP);
        rig.assert_silent();
    }
}

#[test]
fn a_failure_indication_gets_its_mandatory_ies() {
    for (kind, mandatory) in [
        (Type::MODIFY_BEARER_COMMAND, IeType::CAUSE),
        (Type::DELETE_BEARER_COMMAND, IeType::BEARER_CONTEXT),
        (Type::BEARER_RESOURCE_COMMAND, IeType::PTI),
    ] {
        let mut rig = Rig::new();
        let pdn = rig.attach(1);
        rig.add_bearer(pdn, 6, 1);
        let request = rig.send(MME, kind, pdn.s11, |out| command(out, kind));
        let relayed = rig.expect(PGW, kind);
        rig.reply(&relayed, cause(Cause::SERVICE_DENIED));
        let answer = rig.answer_to(&request);
        assert_eq!(answer.cause_ie(), remote(Cause::SERVICE_DENIED));
        assert!(answer.raw(mandatory, 0).is_some(), "{answer:?}");
        assert_eq!(rig.tunnels.len(), 4);
    }
}

/// Create Session with these flags, which the PGW answers with a Create Bearer Request behind.
fn begin_with_piggybacked(rig: &mut Rig, flags: &[Flag]) -> (Pdn, Packet, Packet) {
    let mut pdn = Pdn::of(1);
    let (request, relayed) = rig.begin(&mut pdn, |out| {
        Pdn::of(1).create(out, |request| request.flags = Indication::of(flags))
    });
    assert_eq!(relayed.message().indication(), Indication::of(flags));
    let piggybacked = rig.propose(pdn, 6, 1);
    rig.deliver(
        &relayed
            .response(|out| pdn.created(out))
            .with_piggybacked(&piggybacked),
    );
    (pdn, request, piggybacked)
}

#[test]
fn piggybacking_works_in_both_directions() {
    let mut rig = Rig::new();
    let (mut pdn, request, piggybacked) = begin_with_piggybacked(&mut rig, &[Flag::PS, Flag::HI]);
    let answer = rig.answer_to(&request);
    rig.assert_silent();
    rig.deliver(&request);
    rig.wait(T3);
    assert_eq!(
        Vec::from(std::mem::take(&mut rig.sent)),
        [answer.clone(), answer.clone()]
    );

    pdn.s11 = answer.get::<Fteid>(0).unwrap().teid;
    let switch = rig.compose(MME, Type::MODIFY_BEARER_REQUEST, pdn.s11, |out| {
        messages::modify_bearer(
            out,
            &ModifyBearer {
                flags: Indication::of(&[Flag::HI]),
                ..modify(&[pdn.radio(ENB, 5)])
            },
        );
    });
    rig.deliver(&bearer_created(&answer.piggybacked().unwrap(), pdn, 6).with_piggybacked(&switch));
    let to_pgw = rig.answer_to(&piggybacked).piggybacked().unwrap();
    assert_eq!(to_pgw.header().kind, Type::MODIFY_BEARER_REQUEST);
    rig.reply(&to_pgw, cause(ACCEPTED));
    assert_eq!(rig.answer_to(&switch).cause(), ACCEPTED);
    assert_eq!(rig.downlink(pdn, 6), to_access(pdn.end(ENB, 6)));
    rig.assert_silent();
}

#[test]
fn an_mme_without_piggybacking_gets_the_two_apart() {
    let mut rig = Rig::new();
    let (_, request, _) = begin_with_piggybacked(&mut rig, &[]);
    assert_eq!(rig.answer_to(&request).piggybacked(), None);
    rig.expect(MME, Type::CREATE_BEARER_REQUEST);
}

#[test]
fn a_piggybacked_message_that_is_cut_short_does_not_harm_the_first() {
    let (mut rig, mut pdn) = (Rig::new(), Pdn::of(1));
    let (request, relayed) = rig.begin(&mut pdn, |out| Pdn::of(1).create(out, |_| ()));
    let mut piggybacked = rig.propose(pdn, 6, 1);
    piggybacked.bytes.pop();
    rig.deliver(
        &relayed
            .response(|out| pdn.created(out))
            .with_piggybacked(&piggybacked),
    );
    assert_eq!(
        (
            rig.answer_to(&request).cause(),
            rig.answer_to(&piggybacked).cause()
        ),
        (ACCEPTED, Cause::INVALID_OVERALL_LENGTH)
    );
}

#[test]
fn an_error_indication_from_the_pgw_deletes_the_bearer_or_the_connection() {
    let mut rig = Rig::new();
    let pdn = rig.attach(1);
    rig.add_bearer(pdn, 6, 1);
    for (ebi, instance, tunnels) in [(6, 1, 2), (5, 0, 0)] {
        rig.event(Event::ErrorIndication {
            local: rig.bearer(pdn, ebi).s1u_teid,
            remote: pdn.end(PGW, ebi),
        });
        assert_eq!(
            rig.accept(MME, Type::DELETE_BEARER_REQUEST).get(instance),
            Some(Ebi(ebi))
        );
        assert_eq!(rig.tunnels.len(), tunnels);
    }
    rig.assert_empty();
}

#[test]
fn a_dedicated_bearer_that_the_mme_does_not_know_goes() {
    let mut rig = Rig::new();
    let pdn = rig.attach(1);
    rig.add_bearer(pdn, 6, 1);
    let request = rig.send(PGW, Type::UPDATE_BEARER_REQUEST, pdn.s5, |out| {
        messages::update_bearer(out, Ebi(6), 2)
    });
    let relayed = rig.expect(MME, Type::UPDATE_BEARER_REQUEST);
    rig.reply_to(pdn.s11, &relayed, |out| {
        messages::verdict(out, Cause::CONTEXT_NOT_FOUND, [Ebi(6)])
    });
    assert_eq!(
        (rig.answer_to(&request).cause(), rig.tunnels.len()),
        (Cause::CONTEXT_NOT_FOUND, 2)
    );
}
