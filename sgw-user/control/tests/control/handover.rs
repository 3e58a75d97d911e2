//! Handovers that keep the gateway.

use crate::prelude::*;

pub fn located(bearers: &[(Ebi, Fteid)]) -> ModifyBearer<'_> {
    ModifyBearer {
        cell: Some(2),
        ..modify(bearers)
    }
}

#[test]
fn every_listed_bearer_switches_across_connections() {
    for kind in [
        Type::MODIFY_BEARER_REQUEST,
        Type::MODIFY_ACCESS_BEARERS_REQUEST,
    ] {
        let mut rig = Rig::new();
        let first = rig.attach(1);
        let second = rig.connect(first.another(7, PGW2));
        rig.add_bearer(first, 6, 1);
        rig.add_bearer(second, 8, 1);
        // A new address, a new TEID alone, and no change.
        let new_teid = fteid(If::S1U_ENODEB, at(ENB, 99));
        let bearers = [
            first.radio(ENB2, 5),
            (Ebi(6), new_teid),
            second.radio(ENB2, 7),
            second.radio(ENB, 8),
        ];
        let answer = rig.ask(MME, kind, first.s11, |out| {
            messages::modify_bearer(out, &modify(&bearers))
        });
        assert_eq!(
            (answer.cause(), answer.message().bearers(0).count()),
            (ACCEPTED, 4)
        );
        assert_eq!(rig.markers, [5, 6, 7].map(|ebi| first.end(ENB, ebi)));
        assert_eq!(rig.downlink(second, 7), to_access(second.end(ENB2, 7)));
        rig.assert_silent();
        let counters = rig.sgw.counters();
        assert_eq!((counters.handovers, counters.path_switches), (1, 3));
    }
}

#[test]
fn an_unknown_bearer_has_its_own_cause() {
    let mut rig = Rig::new();
    let pdn = rig.attach(1);
    let request = rig.modify(MME, pdn, modify(&[pdn.radio(ENB2, 5), pdn.radio(ENB2, 9)]));
    let answer = rig.answer_to(&request);
    assert_eq!(
        (answer.cause(), answer.bearer(9).get(0)),
        (
            Cause::REQUEST_ACCEPTED_PARTIALLY,
            Some(Cause::CONTEXT_NOT_FOUND)
        )
    );
    let request = rig.modify(MME, pdn, modify(&[pdn.radio(ENB2, 9)]));
    assert_eq!(rig.answer_to(&request).cause(), Cause::CONTEXT_NOT_FOUND);
}

#[test]
fn a_location_goes_to_each_pgw_after_the_switch() {
    let mut rig = Rig::new();
    let first = rig.attach(1);
    let second = rig.connect(first.another(6, PGW2));
    let request = rig.modify(
        MME,
        first,
        located(&[first.radio(ENB2, 5), second.radio(ENB2, 6)]),
    );
    assert_eq!(rig.markers.len(), 2);
    let report = rig.accept(PGW, Type::MODIFY_BEARER_REQUEST);
    assert_eq!(report.raw(IeType::ULI, 0), request.raw(IeType::ULI, 0));
    assert_eq!(
        (
            report.raw(IeType::BEARER_CONTEXT, 0),
            report.raw(IeType::FTEID, 0)
        ),
        (None, None)
    );
    let report = rig.expect(PGW2, Type::MODIFY_BEARER_REQUEST);
    rig.assert_silent();
    rig.reply(&report, cause(Cause::CONTEXT_NOT_FOUND));
    let answer = rig.answer_to(&request);
    assert_eq!(
        (answer.cause(), answer.bearer(6).get(0)),
        (
            Cause::REQUEST_ACCEPTED_PARTIALLY,
            Some(remote(Cause::CONTEXT_NOT_FOUND))
        )
    );
}

#[test]
fn a_rejected_bearer_drops_its_downlink_until_it_is_deleted() {
    let mut rig = Rig::new();
    let pdn = rig.attach(1);
    rig.add_bearer(pdn, 6, 1);
    let request = rig.modify(
        MME,
        pdn,
        ModifyBearer {
            removed: &[Ebi(6)],
            ..modify(&[pdn.radio(ENB2, 5)])
        },
    );
    let answer = rig.answer_to(&request);
    assert_eq!(
        answer
            .message()
            .bearers(1)
            .next()
            .and_then(|context| context.get(0)),
        Some(ACCEPTED)
    );
    rig.release(pdn);
    rig.packet_for(pdn, 6);
    assert_eq!(rig.downlink(pdn, 6), Some(Action::Discard));
    assert_eq!(rig.markers, [pdn.end(ENB, 5)]);
    rig.assert_silent();
}

#[test]
fn a_new_mme_takes_over_and_the_old_one_loses_its_say() {
    let mut rig = Rig::new();
    let pdn = rig.attach(1);
    let request = rig.modify(
        MME2,
        pdn,
        ModifyBearer {
            sender: Some(pdn.sender(MME2)),
            ..modify(&[pdn.radio(ENB2, 5)])
        },
    );
    assert_eq!(rig.answer_to(&request).header().teid, pdn.sender(MME2).teid);

    let answer = rig.ask(MME, Type::RELEASE_ACCESS_BEARERS_REQUEST, pdn.s11, |_| ());
    assert_eq!(answer.header().teid, pdn.sender(MME).teid);
    let request = rig.compose(MME, Type::DELETE_SESSION_REQUEST, pdn.s11, |out| {
        _ = out.put(0, Ebi(5)).put(0, pdn.sender(MME))
    });
    assert_eq!(rig.refusal(&request).cause, Cause::INVALID_PEER);
    assert_eq!(rig.downlink(pdn, 5), to_access(pdn.end(ENB2, 5)));
}

#[test]
fn an_sgsn_takes_over_with_s4u_or_s12_and_the_pgw_hears_of_the_rat() {
    for (theirs, instance, ours) in [
        (If::S4U_SGSN, 2, If::S4U_SGW),
        (If::S12_RNC, 1, If::S12_SGW),
    ] {
        let mut rig = Rig::new();
        let pdn = rig.attach(1);
        let bearers = [(Ebi(5), fteid(theirs, pdn.end(SGSN, 5)))];
        let request = rig.modify(
            SGSN,
            pdn,
            ModifyBearer {
                sender: Some(pdn.sender(SGSN)),
                rat: Some(RatType::UTRAN),
                ..modify(&bearers)
            },
        );
        assert_eq!(rig.markers, [pdn.end(ENB, 5)]);
        assert_eq!(
            rig.accept(PGW, Type::MODIFY_BEARER_REQUEST).get(0),
            Some(RatType::UTRAN)
        );
        assert_eq!(
            rig.answer_to(&request).bearer(5).get(instance),
            Some(Fteid::new(ours, rig.bearer(pdn, 5).s1u_teid, SGW_S1U))
        );
        assert_eq!(rig.session(pdn).mme, None);

        let request = rig.modify(
            SGSN,
            pdn,
            ModifyBearer {
                rat: Some(RatType::UTRAN),
                ..modify(&bearers)
            },
        );
        rig.answer_to(&request);
        rig.assert_silent();
    }
}

#[test]
fn a_handover_indication_is_answered_after_the_pgw_and_undone_if_that_refuses() {
    let mut rig = Rig::new();
    let pdn = rig.create(Pdn::of(1));
    for (verdict, connected) in [(Cause::SYSTEM_FAILURE, false), (ACCEPTED, true)] {
        let request = rig.modify(
            MME,
            pdn,
            ModifyBearer {
                flags: Indication::of(&[Flag::HI]),
                ..modify(&[pdn.radio(ENB, 5)])
            },
        );
        let relayed = rig.expect(PGW, Type::MODIFY_BEARER_REQUEST);
        assert!(relayed.message().indication().has(Flag::HI));
        assert_eq!(rig.downlink(pdn, 5), to_access(pdn.end(ENB, 5)));
        rig.wait(T3 / 2);
        rig.assert_silent();
        rig.reply(&relayed, cause(verdict));
        assert_eq!(
            (rig.answer_to(&request).cause(), rig.is_buffering(pdn, 5)),
            (verdict, !connected)
        );
    }
}

#[test]
fn an_error_indication_for_a_path_that_was_left_changes_nothing() {
    let mut rig = Rig::new();
    let pdn = rig.attach(1);
    rig.switch(pdn, ENB2, &[5]);
    rig.switch(pdn, ENB, &[5]);
    rig.event(Event::ErrorIndication {
        local: rig.bearer(pdn, 5).s5u_teid,
        remote: pdn.end(ENB2, 5),
    });
    assert_eq!(rig.downlink(pdn, 5), to_access(pdn.end(ENB, 5)));
    assert_eq!(rig.markers, [pdn.end(ENB, 5), pdn.end(ENB2, 5)]);
    rig.assert_silent();
}

#[test]
fn a_change_notification_goes_to_the_pgw_and_back() {
    let mut rig = Rig::new();
    let pdn = rig.attach(1);
    for teid in [pdn.s11, Teid(0)] {
        let request = rig.send(MME, Type::CHANGE_NOTIFICATION_REQUEST, teid, |out| {
            messages::location(
                out.put(0, imsi(1)).put(0, RatType::EUTRAN),
                RatType::EUTRAN,
                3,
            );
        });
        let relayed = rig.expect(PGW, Type::CHANGE_NOTIFICATION_REQUEST);
        assert_eq!(
            (relayed.raw(IeType::ULI, 0), relayed.get(0)),
            (request.raw(IeType::ULI, 0), Some(Ebi(5)))
        );
        rig.reply(&relayed, |out| {
            _ = out
                .put(0, ACCEPTED)
                .raw(IeType::CHANGE_REPORTING_ACTION, 0, &[0])
        });
        let answer = rig.answer_to(&request);
        assert_eq!(
            (
                answer.get(0),
                answer.raw(IeType::CHANGE_REPORTING_ACTION, 0)
            ),
            (Some(imsi(1)), Some(&[0][..]))
        );
        assert_eq!(answer.header().teid, pdn.sender(MME).teid);
    }
}

#[test]
fn a_reserved_address_marks_a_connection_that_the_target_did_not_take() {
    for address in ["0.0.0.0", "240.0.0.1", "255.255.255.255", "::"] {
        let mut rig = Rig::new();
        let pdn = rig.attach(1);
        rig.switch(pdn, address.parse().unwrap(), &[5]);
        assert_eq!(rig.downlink(pdn, 5), Some(Action::Discard));
    }
}

#[test]
fn a_deletion_while_the_report_is_open_does_not_change_the_answer() {
    let mut rig = Rig::new();
    let pdn = rig.attach(1);
    let uplink = rig.bearer(pdn, 5).s1u_teid;
    let request = rig.modify(MME, pdn, located(&[pdn.radio(ENB2, 5)]));
    let report = rig.expect(PGW, Type::MODIFY_BEARER_REQUEST);
    rig.detach(pdn);
    rig.reply(&report, cause(ACCEPTED));
    let answer = rig.answer_to(&request);
    assert_eq!(
        (
            answer.cause(),
            answer.bearer(5).get::<Fteid>(0).map(|own| own.teid)
        ),
        (ACCEPTED, Some(uplink))
    );
    rig.assert_empty();
}
