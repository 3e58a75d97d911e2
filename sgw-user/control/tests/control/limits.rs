//! Limits, overload and draining.

use crate::{prelude::*, relocation::relocate};

const FULL: Cause = Cause::NO_RESOURCES_AVAILABLE;

fn attach_request(rig: &mut Rig, subscriber: u32, apn: &'static str) -> Packet {
    rig.compose(MME, Type::CREATE_SESSION_REQUEST, Teid(0), |out| {
        Pdn::of(subscriber).create(out, |request| request.apn = apn)
    })
}

fn refusal_of_attach(rig: &mut Rig, subscriber: u32) -> Cause {
    let request = attach_request(rig, subscriber, "internet");
    rig.refusal(&request).cause
}

fn emergency_goes_on(rig: &mut Rig, subscriber: u32) {
    let request = attach_request(rig, subscriber, "sos");
    rig.deliver(&request);
    rig.expect(PGW, Type::CREATE_SESSION_REQUEST);
}

/// The sequence number and the metric of a Load or Overload Control Information.
fn information(packet: &Packet, kind: IeType, instance: u8) -> Option<(Vec<u8>, u8)> {
    let ies = packet.message().ies.find(kind, instance)?.group();
    Some((
        ies.find(IeType::SEQUENCE_NUMBER, 0)?.value.to_vec(),
        ies.find(IeType::METRIC, 0)?.value[0],
    ))
}

#[test]
fn a_full_table_refuses_what_is_new_but_not_a_replacement() {
    for (bearers, sessions) in [(2, None), (1000, Some(2))] {
        let mut rig = Rig::with(|config| {
            (config.limits.bearers, config.limits.sessions) = (bearers, sessions)
        });
        rig.attach(1);
        rig.attach(2);
        assert_eq!(refusal_of_attach(&mut rig, 3), FULL);
        let again = rig.attach(2);
        rig.detach(again);
        rig.attach(3);
    }
}

#[test]
fn handovers_and_emergencies_go_ahead_when_transactions_run_short() {
    let mut rig = Rig::with(|config| config.limits.pending_transactions = 8);
    let pdn = rig.attach(1);
    (2..8).for_each(|subscriber| {
        _ = rig.begin(&mut Pdn::of(subscriber), |out| {
            Pdn::of(subscriber).create(out, |_| ())
        })
    });
    assert_eq!(refusal_of_attach(&mut rig, 8), FULL);
    emergency_goes_on(&mut rig, 9);
    relocate(&mut rig, Pdn::of(10), &[Flag::OI], Some(ENB), &[]);
    rig.expect(PGW, Type::MODIFY_BEARER_REQUEST);

    let request = rig.modify(
        MME,
        pdn,
        ModifyBearer {
            cell: Some(2),
            ..modify(&[pdn.radio(ENB2, 5)])
        },
    );
    assert_eq!(
        (
            rig.answer_to(&request).cause(),
            rig.sgw.counters().pending_transactions
        ),
        (ACCEPTED, 8)
    );
}

#[test]
fn a_backlog_sheds_attaches_and_is_announced_until_it_has_passed() {
    let mut rig = Rig::with(|config| config.overload_control = true);
    let pdn = rig.attach(1);
    let reduction = |rig: &mut Rig| {
        information(
            &rig.switch(pdn, ENB, &[5]),
            IeType::OVERLOAD_CONTROL_INFORMATION,
            1,
        )
    };
    assert_eq!(reduction(&mut rig), None);
    // One late batch is only a pause.
    rig.sgw.set_backlog(Duration::from_secs(1));
    rig.attach(3);
    (0..3).for_each(|_| rig.sgw.set_backlog(Duration::from_secs(1)));
    assert_eq!(
        refusal_of_attach(&mut rig, 2),
        Cause::GTPC_ENTITY_CONGESTION
    );
    let during = reduction(&mut rig).unwrap();
    rig.sgw.set_backlog(Duration::ZERO);
    let after = reduction(&mut rig).unwrap();
    assert!(during.1 > 0 && after.1 == 0 && after.0 > during.0);
    rig.wait(Duration::from_secs(30));
    assert_eq!(reduction(&mut rig), None);
}

#[test]
fn draining_refuses_new_ues_and_shows_in_the_load() {
    let mut rig = Rig::with(|config| (config.load_control, config.limits.bearers) = (true, 10));
    let pdn = rig.attach(1);
    let load = |rig: &mut Rig| {
        information(
            &rig.switch(pdn, ENB, &[5]),
            IeType::LOAD_CONTROL_INFORMATION,
            2,
        )
        .unwrap()
    };
    let before = load(&mut rig);
    rig.sgw.set_draining(true);
    let after = load(&mut rig);
    assert!((before.1, after.1) == (10, 100) && after.0 > before.0);
    rig.restart();
    assert_eq!(refusal_of_attach(&mut rig, 2), FULL);
    rig.connect(pdn.another(6, PGW));
    emergency_goes_on(&mut rig, 3);
    rig.sgw.set_draining(false);
    rig.attach(2);
}

#[test]
fn strangers_make_way_for_peers_but_peers_do_not() {
    let mut rig = Rig::with(|config| config.limits.peers = 2);
    (100..200).for_each(|number| _ = crate::peers::echo(&mut rig, host(number), 1));
    let pdn = rig.attach(1);
    let request = rig.compose(MME, Type::CREATE_SESSION_REQUEST, pdn.s11, |out| {
        pdn.another(6, PGW2).create(out, |_| ())
    });
    assert_eq!(rig.refusal(&request).cause, FULL);
}

#[test]
fn the_oldest_answers_make_way() {
    let mut rig = Rig::with(|config| config.limits.cached_responses = 10);
    let pdn = rig.attach(1);
    (0..100).for_each(|_| _ = rig.switch(pdn, ENB, &[5]));
    assert_eq!(rig.sgw.counters().cached_responses, 10);
    assert!(rig.store.len() < 20);
}

#[test]
fn teids_are_scattered_and_a_slot_is_not_soon_reused() {
    let mut rig = Rig::new();
    let slots = sgw_tunnel::slots(rig.config.limits.bearers);
    let (mut used, mut upper) = (
        std::collections::BTreeSet::new(),
        std::collections::BTreeSet::new(),
    );
    for subscriber in 1..=slots {
        let pdn = rig.create(Pdn::of(subscriber));
        let bearer = rig.bearer(pdn, 5);
        for teid in [bearer.s1u_teid, bearer.s5u_teid] {
            assert_eq!(used.insert(teid.0 % slots), subscriber <= slots / 2);
        }
        upper.insert([bearer.s1u_teid, pdn.s11].map(|teid| teid.0 >> 28));
        rig.detach(pdn);
    }
    assert_eq!(upper.len(), 256);
}
