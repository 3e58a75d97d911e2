//! What a PGW is told arrives in order, and nothing that it answers is lost.

use crate::{handover::located, prelude::*, scope::in_a_call};

const MODIFY: Type = Type::MODIFY_BEARER_REQUEST;
const ACTION: IeType = IeType::CHANGE_REPORTING_ACTION;
const SHORT_WAIT: Duration = Duration::from_millis(100);

fn with_short_wait() -> Rig {
    Rig::with(|config| (config.report_wait, config.skip_lagging_pgws) = (SHORT_WAIT, true))
}

/// A handover of bearer 5 to `ENB2` that reports this cell and RAT.
fn report(rig: &mut Rig, pdn: Pdn, cell: u16, rat: RatType) -> Packet {
    let bearers = [pdn.radio(ENB2, 5)];
    let request = ModifyBearer {
        cell: Some(cell),
        rat: Some(rat),
        ..modify(&bearers)
    };
    rig.modify(MME, pdn, request)
}

fn start_reporting(out: &mut Builder<'_>) {
    out.put(0, ACCEPTED).raw(ACTION, 0, &[6]);
}

/// A report whose answer has not waited for the PGW. Returns the request to the PGW.
fn overdue_report(rig: &mut Rig, pdn: Pdn, rat: RatType) -> Packet {
    let request = report(rig, pdn, 2, rat);
    rig.wait(SHORT_WAIT);
    assert_eq!(rig.answer_to(&request).cause(), ACCEPTED);
    rig.expect(PGW, MODIFY)
}

#[test]
fn the_answer_waits_for_a_slow_pgw_and_the_switch_does_not() {
    for delay in [150, 1500, 2400].map(Duration::from_millis) {
        let mut rig = Rig::new();
        let pdn = rig.attach(1);
        let request = report(&mut rig, pdn, 2, RatType::EUTRAN);
        assert_eq!(rig.markers, [pdn.end(ENB, 5)]);
        let relayed = rig.expect(PGW, MODIFY);
        rig.wait(delay);
        rig.reply(&relayed, start_reporting);
        assert_eq!(rig.answer_to(&request).raw(ACTION, 0), Some(&[6][..]));
    }
}

#[test]
fn a_silent_pgw_is_waited_for_each_time_but_not_until_the_mme_gives_up() {
    let mut rig = Rig::new();
    let pdn = rig.attach(1);
    for cell in [2, 3] {
        let request = report(&mut rig, pdn, cell, RatType::EUTRAN);
        rig.wait(T3);
        assert!(rig.sent.iter().all(|packet| packet.peer.ip() == PGW));
        rig.wait(T3 / 2);
        assert_eq!(rig.answer_to(&request).cause(), ACCEPTED);
    }
    rig.wait(2 * GIVING_UP);
    assert!(rig.sent.iter().map(|packet| packet.peer.ip()).eq([PGW; 8]));
    assert_eq!(rig.downlink(pdn, 5), to_access(pdn.end(ENB2, 5)));
}

#[test]
fn with_report_wait_set_a_silent_pgw_delays_one_answer_briefly() {
    let mut rig = with_short_wait();
    let pdn = rig.attach(1);
    overdue_report(&mut rig, pdn, RatType::EUTRAN);
    let request = rig.modify(MME, pdn, located(&[pdn.radio(ENB, 5)]));
    assert_eq!(rig.answer_to(&request).cause(), ACCEPTED);
    assert_eq!(rig.downlink(pdn, 5), to_access(pdn.end(ENB, 5)));
}

#[test]
fn a_refusal_reaches_the_mme_as_remote_and_the_rat_is_reported_again() {
    for refusal in [Cause::DENIED_IN_RAT, Cause::SYSTEM_FAILURE] {
        let mut rig = Rig::new();
        let pdn = rig.attach(1);
        let bearers = [pdn.radio(ENB2, 5)];
        let to_nb_iot = ModifyBearer {
            rat: Some(RatType::NB_IOT),
            ..modify(&bearers)
        };
        for verdict in [remote(refusal), ACCEPTED.into()] {
            let request = rig.modify(MME, pdn, to_nb_iot);
            let relayed = rig.expect(PGW, MODIFY);
            assert_eq!(relayed.get(0), Some(RatType::NB_IOT));
            rig.reply_to(pdn.s5, &relayed, cause(verdict.cause));
            assert_eq!(rig.answer_to(&request).cause_ie(), verdict);
            assert_eq!(rig.downlink(pdn, 5), to_access(pdn.end(ENB2, 5)));
        }
    }
}

#[test]
fn a_report_waits_for_the_lost_one_before_it_even_across_a_restart() {
    for restarts in [false, true] {
        let mut rig = Rig::new();
        let pdn = rig.attach(1);
        let first = report(&mut rig, pdn, 2, RatType::NB_IOT);
        let lost = rig.expect(PGW, MODIFY);
        let second = report(&mut rig, pdn, 3, RatType::EUTRAN);
        let third = rig.send(MME, Type::CHANGE_NOTIFICATION_REQUEST, pdn.s11, |out| {
            messages::location(out.put(0, RatType::EUTRAN), RatType::EUTRAN, 4)
        });
        rig.assert_silent();
        if restarts {
            rig.restart();
        }
        rig.wait(if restarts { Duration::ZERO } else { T3 });
        assert_eq!(rig.sent, [lost]);
        for request in [first, second, third] {
            let relayed = rig.accept(PGW, request.header().kind);
            assert_eq!(relayed.raw(IeType::ULI, 0), request.raw(IeType::ULI, 0));
            assert_eq!(relayed.get::<RatType>(0), request.get(0));
            assert_eq!(rig.answer_to(&request).cause(), ACCEPTED);
        }
        rig.wait(GIVING_UP);
        rig.assert_silent();
    }
}

#[test]
fn one_connections_lost_report_does_not_hold_up_anothers() {
    let (mut rig, first, second) = in_a_call();
    report(&mut rig, first, 2, RatType::EUTRAN);
    let request = rig.modify(MME, second, located(&[second.radio(ENB2, 7)]));
    rig.accept(PGW2, MODIFY);
    assert_eq!(rig.answer_to(&request).cause(), ACCEPTED);
}

#[test]
fn a_flood_of_reports_is_bounded_and_ends_with_the_newest() {
    let mut rig = Rig::new();
    let pdn = rig.attach(1);
    let requests =
        Vec::from_iter((1..=100).map(|cell| report(&mut rig, pdn, cell, RatType::EUTRAN)));
    rig.wait(Duration::ZERO);
    assert_eq!(rig.sgw.counters().pending_transactions, 16);
    for request in [&requests[0]].into_iter().chain(&requests[85..]) {
        let relayed = rig.accept(PGW, MODIFY);
        assert_eq!(relayed.raw(IeType::ULI, 0), request.raw(IeType::ULI, 0));
    }
    assert_eq!(rig.sent.len(), 100);
    assert!(rig.sent.iter().all(|answer| answer.cause() == ACCEPTED));
}

#[test]
fn a_waiting_report_is_not_sent_once_the_ue_has_left_the_gateway() {
    let mut rig = Rig::new();
    let pdn = rig.attach(1);
    report(&mut rig, pdn, 2, RatType::EUTRAN);
    report(&mut rig, pdn, 3, RatType::EUTRAN);
    rig.delete(MME, pdn, &[]);
    rig.accept(PGW, MODIFY);
    assert!(rig.sent.iter().map(|packet| packet.peer.ip()).eq([MME; 3]));
    rig.assert_empty();
}

#[test]
fn a_late_action_reaches_the_mme_with_the_next_answer_and_only_once() {
    let mut rig = with_short_wait();
    let pdn = rig.attach(1);
    let relayed = overdue_report(&mut rig, pdn, RatType::EUTRAN);
    let areas = [[1, 0x80, 0, 1], [1, 0x80, 0, 2]];
    rig.reply(&relayed, |out| {
        start_reporting(out);
        for area in &areas {
            out.raw(IeType::PRESENCE_REPORTING_AREA_ACTION, 0, area);
        }
    });
    rig.restart();
    let answer = rig.switch(pdn, ENB, &[5]);
    assert_eq!(answer.raw(ACTION, 0), Some(&[6][..]));
    let relayed = (answer.message().ies).all(IeType::PRESENCE_REPORTING_AREA_ACTION, 0);
    assert!(relayed.map(|ie| ie.value).eq(&areas));
    assert_eq!(rig.switch(pdn, ENB2, &[5]).raw(ACTION, 0), None);
}

#[test]
fn a_newer_action_replaces_a_late_one() {
    let mut rig = with_short_wait();
    let pdn = rig.attach(1);
    let relayed = overdue_report(&mut rig, pdn, RatType::EUTRAN);
    rig.reply(&relayed, start_reporting);
    let request = report(&mut rig, pdn, 3, RatType::EUTRAN);
    let relayed = rig.expect(PGW, MODIFY);
    rig.reply(&relayed, |out| {
        _ = out.put(0, ACCEPTED).raw(ACTION, 0, &[0])
    });
    let answer = rig.answer_to(&request);
    let actions = answer.message().ies.all(ACTION, 0);
    assert!(actions.map(|ie| ie.value).eq([[0]]));
    assert_eq!(rig.switch(pdn, ENB, &[5]).raw(ACTION, 0), None);
}

#[test]
fn the_action_of_a_second_pgw_reaches_the_mme_too() {
    let (mut rig, first, second) = in_a_call();
    let bearers = [5, 6, 7].map(|ebi| first.radio(ENB2, ebi));
    let request = rig.modify(MME, second, located(&bearers));
    rig.accept(PGW, MODIFY);
    let relayed = rig.expect(PGW2, MODIFY);
    rig.reply(&relayed, start_reporting);
    assert_eq!(rig.answer_to(&request).raw(ACTION, 0), Some(&[6][..]));
}

#[test]
fn a_late_refusal_ends_the_connection_only_if_the_pgw_will_not_serve_it() {
    for refusal in [64, 82, 72].map(Cause) {
        let mut rig = with_short_wait();
        let pdn = rig.attach(1);
        let relayed = overdue_report(&mut rig, pdn, RatType::NB_IOT);
        rig.reply(&relayed, cause(refusal));
        assert!(rig.log.iter().any(|line| line.cause == Some(refusal)));
        if refusal == Cause::DENIED_IN_RAT {
            rig.accept(PGW, Type::DELETE_SESSION_REQUEST);
        }
        if refusal == Cause::SYSTEM_FAILURE {
            assert_eq!(rig.ebis(), [5]);
        } else {
            let deletion = rig.accept(MME, Type::DELETE_BEARER_REQUEST);
            assert_eq!((deletion.get(0), rig.ebis()), (Some(Ebi(5)), vec![]));
        }
        rig.assert_silent();
    }
}
