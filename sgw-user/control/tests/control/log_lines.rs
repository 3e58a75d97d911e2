//! What the line of a procedure says.

use sgw_control::{Handover, Refuser, Role};

use crate::prelude::*;

fn last(rig: &Rig) -> (&'static str, Option<IpAddr>, Option<Refuser>) {
    let line = rig.log.last().expect("a line");
    (line.what, line.peer, line.refuser)
}

#[test]
fn a_refusal_names_the_node_that_it_comes_from() {
    let mut rig = Rig::new();
    let by_pgw = (
        "Create Session",
        Some(MME),
        Some(Refuser::Peer(Role::Pgw, PGW)),
    );
    let begin = |rig: &mut Rig| rig.begin(&mut Pdn::of(1), |out| Pdn::of(1).create(out, |_| ()));
    let (_, relayed) = begin(&mut rig);
    rig.reply(&relayed, cause(Cause::MISSING_OR_UNKNOWN_APN));
    assert_eq!(last(&rig), by_pgw);

    rig.sent.clear();
    rig.log.clear();
    begin(&mut rig);
    rig.wait(GIVING_UP);
    assert_eq!(last(&rig), by_pgw);

    rig.sent.clear();
    rig.ask(MME, Type::RELEASE_ACCESS_BEARERS_REQUEST, Teid(7), |_| ());
    assert_eq!(last(&rig).2, Some(Refuser::Gateway));

    let pdn = rig.attach(2);
    assert_eq!(last(&rig).2, None);
    let request = rig.propose(pdn, 6, 1);
    rig.deliver(&request);
    let relayed = rig.expect(MME, Type::CREATE_BEARER_REQUEST);
    rig.reply(&relayed, cause(Cause::UE_REFUSES));
    let by_mme = (
        "Create Bearer",
        Some(PGW),
        Some(Refuser::Peer(Role::Mme, MME)),
    );
    assert_eq!(last(&rig), by_mme);
}

#[test]
fn only_a_handover_has_two_enodebs() {
    let mut rig = Rig::new();
    let pdn = rig.attach(1);
    rig.switch(pdn, ENB2, &[5]);
    rig.switch(pdn, ENB2, &[5]);
    rig.release(pdn);
    rig.switch(pdn, ENB, &[5]);
    let handovers: Vec<_> = rig.log.iter().map(|line| line.handover).collect();
    let moved = Some(Handover {
        from: Some(ENB),
        to: ENB2,
    });
    assert_eq!(handovers, [None, None, moved, None, None, None]);
}

#[test]
fn every_cause_of_the_table_has_a_name() {
    let is_spare = |value: &u8| matches!(value, 20..=63 | 71 | 79 | 99 | 118);
    for value in (2..=131).filter(|value| !is_spare(value)) {
        assert!(Cause(value).name().is_some(), "{value}");
    }
}
