//! Throttling on a peer's Overload Control Information (12.3).

use crate::prelude::*;

const MINUTE: Duration = Duration::from_secs(60);
const CONGESTION: Cause = Cause::GTPC_ENTITY_CONGESTION;

/// Overload Control Information that is valid for a minute.
fn overload(out: &mut Builder<'_>, sequence: u32, percent: u8, apns: &[&str]) {
    out.group(IeType::OVERLOAD_CONTROL_INFORMATION, 0, |out| {
        out.raw(IeType::SEQUENCE_NUMBER, 0, &sequence.to_be_bytes());
        out.raw(IeType::METRIC, 0, &[percent])
            .put(0, EpcTimer::at_least(MINUTE));
        for apn in apns {
            out.put(0, Apn(&Apn::encode_name(apn)));
        }
    });
}

/// Has the PGW say something in a response.
fn from_pgw(rig: &mut Rig, pdn: Pdn, fill: impl FnOnce(&mut Builder<'_>)) {
    let kind = Type::MODIFY_BEARER_REQUEST;
    let request = rig.send(MME, kind, pdn.s11, |out| {
        messages::location(out, RatType::EUTRAN, 2)
    });
    let relayed = rig.expect(PGW, kind);
    rig.reply(&relayed, |out| fill(out.put(0, ACCEPTED)));
    assert_eq!(rig.answer_to(&request).cause(), ACCEPTED);
}

fn overloaded(percent: u8) -> (Rig, Pdn) {
    let mut rig = Rig::new();
    let pdn = rig.attach(1);
    from_pgw(&mut rig, pdn, |out| overload(out, 10, percent, &[]));
    (rig, pdn)
}

/// Sends a Create Session Request, and gives the cause if the gateway refuses it by itself.
fn attach(
    rig: &mut Rig,
    apn: &str,
    arp: u8,
    more: impl FnOnce(&mut Builder<'_>),
) -> Option<CauseIe> {
    let bearers = [NewBearer::new(Ebi(5), arp)];
    rig.send(MME, Type::CREATE_SESSION_REQUEST, Teid(0), |out| {
        Pdn::of(2).create_with(out, &bearers, |request| request.apn = apn);
        more(out);
    });
    let sent = rig.sent.pop_front().unwrap();
    if sent.peer.ip() == MME {
        return Some(sent.cause_ie());
    }
    rig.reply(&sent, cause(Cause::SERVICE_DENIED));
    rig.sent.clear();
    None
}

/// How many of a hundred attaches are throttled.
fn throttled(rig: &mut Rig, apn: &str, arp: u8) -> usize {
    (0..100)
        .filter_map(|_| attach(rig, apn, arp, |_| ()))
        .count()
}

#[test]
fn attaches_are_cut_by_the_metric_until_its_validity_ends() {
    for (metric, share) in [(0, 0), (10, 10), (75, 75), (100, 100), (101, 0)] {
        let (mut rig, pdn) = overloaded(metric);
        assert_eq!(throttled(&mut rig, "internet", 9), share);
        assert_eq!(rig.sgw.counters().throttled_requests, share as u64);
        assert_eq!(usize::from(rig.sgw.peers()[1].overload), share);
        rig.wait(MINUTE / 2);
        from_pgw(&mut rig, pdn, |out| overload(out, 10, metric, &[]));
        rig.wait(MINUTE / 2);
        assert_eq!(throttled(&mut rig, "internet", 9), 0);
    }
}

#[test]
fn only_a_higher_sequence_number_replaces_the_information() {
    let (mut rig, pdn) = overloaded(50);
    let late = (1 << 31) + 5;
    for (sequence, metric, share) in [
        (9, 0, 50),
        (10, 20, 50),
        (late, 20, 20),
        (u32::MAX, 30, 30),
        (0, 0, 0),
        (u32::MAX, 30, 0),
    ] {
        from_pgw(&mut rig, pdn, |out| overload(out, sequence, metric, &[]));
        assert_eq!(throttled(&mut rig, "internet", 9), share, "{sequence}");
    }
}

#[test]
fn a_list_of_apns_limits_the_scope() {
    let (mut rig, pdn) = overloaded(100);
    from_pgw(&mut rig, pdn, |out| {
        overload(out, 11, 100, &["IoT", "m2m.mnc001.mcc001.gprs"]);
        overload(out, 11, 40, &["ims"]);
        overload(out, 11, 100, &["internet"; 11]);
    });
    let apns = ["iot.mnc001.mcc001.gprs", "M2M", "ims", "internet"];
    assert_eq!(
        apns.map(|apn| throttled(&mut rig, apn, 9)),
        [100, 100, 40, 0]
    );
    assert_eq!(
        attach(&mut rig, "iot", 9, |_| ()),
        Some(remote(Cause::APN_CONGESTION))
    );
}

#[test]
fn low_priorities_go_first_and_emergencies_never() {
    let (mut rig, _) = overloaded(40);
    let mut refused = [0, 0];
    for turn in 0..100 {
        refused[turn % 2] += attach(&mut rig, "internet", [9, 5][turn % 2], |_| ())
            .iter()
            .count();
    }
    assert!(matches!(refused, [39 | 40, 0]), "{refused:?}");
    assert!((37..=40).contains(&throttled(&mut rig, "internet", 5)));

    let (mut rig, _) = overloaded(100);
    assert_eq!(
        attach(&mut rig, "internet", 5, |_| ()),
        Some(remote(CONGESTION))
    );
    assert_eq!(
        throttled(&mut rig, "internet", 1) + throttled(&mut rig, "sos", 9),
        0
    );
}

#[test]
fn mobility_releases_and_other_pgws_are_left_alone() {
    let (mut rig, pdn) = overloaded(100);
    let command = rig.ask(MME, Type::MODIFY_BEARER_COMMAND, pdn.s11, |out| {
        messages::update_bearer(out, Ebi(5), 9)
    });
    assert_eq!(command.cause_ie(), remote(CONGESTION));
    assert_eq!(
        attach(&mut rig, "internet", 9, |out| _ = out.set_flag(Flag::HI)),
        None
    );
    from_pgw(&mut rig, pdn, |_| ());
    rig.connect(Pdn::of(3).another(5, PGW2));
    rig.detach(pdn);
}

#[test]
fn nothing_is_throttled_twice_or_against_the_setting() {
    let (mut rig, _) = overloaded(100);
    assert_eq!(
        attach(&mut rig, "internet", 9, |out| _ = out.put(2, MME)),
        None
    );

    let mut rig = Rig::with(|config| config.throttle_on_overload = false);
    rig.create_with(Pdn::of(1), |_| (), |out| overload(out, 1, 100, &[]));
    assert_eq!(throttled(&mut rig, "internet", 9), 0);
}

#[test]
fn an_overloaded_mme_gets_fewer_notifications_and_bearer_requests() {
    let mut rig = Rig::new();
    let pdn = rig.create_with(Pdn::of(1), |out| overload(out, 1, 100, &[]), |_| ());
    rig.switch(pdn, ENB, &[5]);
    let request = rig.propose(pdn, 6, 9);
    assert_eq!(rig.refusal(&request), remote(CONGESTION));
    rig.add_bearer(pdn, 6, 1);
    rig.release(pdn);
    rig.packet_for(pdn, 5);
    rig.assert_silent();
    rig.packet_for(pdn, 6);
    rig.accept(MME, Type::DOWNLINK_DATA_NOTIFICATION);
    assert_eq!(rig.sgw.counters().throttled_requests, 2);
}

#[test]
fn our_own_overload_in_a_refusal_is_marked_as_the_nodes() {
    let mut rig =
        Rig::with(|config| (config.overload_control, config.limits.sessions) = (true, Some(1)));
    rig.attach(1);
    let answer = rig.ask(MME, Type::CREATE_SESSION_REQUEST, Teid(0), |out| {
        Pdn::of(2).create(out, |_| ())
    });
    assert!(
        answer
            .raw(IeType::OVERLOAD_CONTROL_INFORMATION, 1)
            .is_some()
    );
    assert_eq!(answer.message().indication(), Indication::of(&[Flag::AOSI]));
}
