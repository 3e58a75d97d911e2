//! Handovers and TAUs that change the gateway, as target and as source.

use crate::prelude::*;

/// Create Session for bearer 5, which the target has taken, and for those in `removed`.
pub fn relocate(
    rig: &mut Rig,
    pdn: Pdn,
    flags: &[Flag],
    radio: Option<IpAddr>,
    removed: &[Ebi],
) -> Packet {
    let access = radio.map(|radio| pdn.radio(radio, pdn.ebi).1);
    let bearers = [NewBearer {
        access,
        pgw: Some(pdn.pgw_user(pdn.ebi)),
        ..NewBearer::new(Ebi(pdn.ebi), 9)
    }];
    rig.send(MME, Type::CREATE_SESSION_REQUEST, pdn.s11, |out| {
        pdn.create_with(out, &bearers, |request| {
            (request.pgw, request.flags, request.removed) =
                (pdn.pgw_control(), Indication::of(flags), removed);
        });
    })
}

fn answered(rig: &mut Rig, pdn: Pdn, request: &Packet) -> Pdn {
    let answer = rig.answer_to(request);
    assert_eq!(
        (answer.cause(), answer.get(1)),
        (ACCEPTED, Some(pdn.pgw_control()))
    );
    assert_eq!(answer.bearer(pdn.ebi).get(2), Some(pdn.pgw_user(pdn.ebi)));
    assert!(answer.get::<Paa>(0).is_some());
    Pdn {
        s11: answer.get::<Fteid>(0).unwrap().teid,
        ..pdn
    }
}

#[test]
fn x2_sends_the_pgw_modify_bearer_with_every_downlink_teid() {
    let (mut rig, pdn) = (Rig::new(), Pdn::of(1));
    let request = relocate(&mut rig, pdn, &[Flag::OI], Some(ENB2), &[Ebi(6)]);
    let relayed = rig.expect(PGW, Type::MODIFY_BEARER_REQUEST);
    assert_eq!(relayed.header().teid, pdn.pgw_control().teid);
    assert_eq!(
        relayed.get::<Fteid>(0).map(|sender| sender.interface),
        Some(If::S5C_SGW)
    );
    assert_eq!(
        (
            relayed.raw(IeType::APN, 0),
            relayed.raw(IeType::INDICATION, 0)
        ),
        (None, None)
    );
    let downlink = |ebi| relayed.bearer(ebi).get::<Fteid>(1).unwrap().teid;
    assert_eq!(
        (rig.action(downlink(5)), rig.action(downlink(6))),
        (to_access(pdn.end(ENB2, 5)), Some(Action::Discard))
    );
    rig.assert_silent();

    // Open5GS leaves the bearer's own Cause out.
    rig.reply(&relayed, |out| {
        _ = out.put(0, ACCEPTED).bearer(0, |out| _ = out.put(0, Ebi(5)))
    });
    let pdn = answered(&mut rig, pdn, &request);
    assert_eq!(rig.uplink(pdn, 5), to_core(pdn.end(PGW, 5)));
}

#[test]
fn the_pgws_user_fteid_is_found_at_instance_2_as_well() {
    let (mut rig, pdn) = (Rig::new(), Pdn::of(1));
    let request = rig.send(MME, Type::CREATE_SESSION_REQUEST, Teid(0), |out| {
        pdn.create_with(out, &[], |request| request.pgw = pdn.pgw_control());
        out.bearer(0, |out| {
            _ = out
                .put(0, Ebi(5))
                .put(2, pdn.pgw_user(5))
                .put(0, messages::qos(9))
        });
    });
    let pdn = answered(&mut rig, pdn, &request);
    assert_eq!(rig.uplink(pdn, 5), to_core(pdn.end(PGW, 5)));
}

#[test]
fn a_relocation_that_the_pgw_refuses_or_ignores_leaves_nothing() {
    let mut rig = Rig::new();
    let request = relocate(&mut rig, Pdn::of(1), &[Flag::OI], Some(ENB2), &[]);
    let relayed = rig.expect(PGW, Type::MODIFY_BEARER_REQUEST);
    rig.reply(&relayed, cause(Cause::CONTEXT_NOT_FOUND));
    assert_eq!(
        rig.answer_to(&request).cause_ie(),
        remote(Cause::CONTEXT_NOT_FOUND)
    );
    let request = relocate(&mut rig, Pdn::of(1), &[Flag::OI], Some(ENB2), &[]);
    rig.wait(GIVING_UP);
    assert_eq!(
        rig.answer_to(&request).cause(),
        Cause::REMOTE_PEER_NOT_RESPONDING
    );
    rig.assert_empty();
}

#[test]
fn s1_tells_the_pgw_only_with_the_later_modify_bearer() {
    let mut rig = Rig::new();
    let create = relocate(&mut rig, Pdn::of(1), &[], None, &[]);
    let pdn = answered(&mut rig, Pdn::of(1), &create);
    assert_eq!(rig.uplink(pdn, 5), to_core(pdn.end(PGW, 5)));
    rig.assert_silent();

    let bearers = [pdn.radio(ENB2, 5)];
    let request = rig.compose(MME, Type::MODIFY_ACCESS_BEARERS_REQUEST, pdn.s11, |out| {
        messages::modify_bearer(out, &modify(&bearers))
    });
    assert_eq!(
        rig.refusal(&request).cause,
        Cause::MODIFICATIONS_NOT_LIMITED_TO_S1U
    );
    let request = rig.modify(MME, pdn, modify(&bearers));
    let relayed = rig.accept(PGW, Type::MODIFY_BEARER_REQUEST);
    assert_eq!(
        relayed.bearer(5).get::<Fteid>(1).map(|own| own.teid),
        Some(rig.bearer(pdn, 5).s5u_teid)
    );
    assert_eq!(
        (relayed.raw(IeType::ULI, 0), relayed.get(0)),
        (create.raw(IeType::ULI, 0), Some(RatType::EUTRAN))
    );
    assert_eq!(rig.answer_to(&request).cause(), ACCEPTED);
    rig.switch(pdn, ENB, &[5]);
    rig.assert_silent();
}

#[test]
fn connections_that_arrive_together_share_one_context() {
    let mut rig = Rig::new();
    let pdns = [Pdn::of(1), Pdn::of(1).another(6, PGW2)].map(|pdn| {
        let request = relocate(&mut rig, pdn, &[], None, &[]);
        answered(&mut rig, pdn, &request)
    });
    assert_eq!(pdns[0].s11, pdns[1].s11);
}

#[test]
fn after_a_tau_the_ue_is_idle_and_can_be_paged() {
    let mut rig = Rig::new();
    let request = relocate(&mut rig, Pdn::of(1), &[Flag::OI], None, &[]);
    rig.accept(PGW, Type::MODIFY_BEARER_REQUEST);
    let pdn = answered(&mut rig, Pdn::of(1), &request);
    rig.packet_for(pdn, 5);
    rig.expect(MME, Type::DOWNLINK_DATA_NOTIFICATION);
}

#[test]
fn the_source_deletes_locally_however_often_it_is_asked() {
    let mut rig = Rig::new();
    let first = rig.attach(1);
    let second = rig.connect(first.another(6, PGW2));
    for pdn in [first, second] {
        let request = rig.delete(MME, pdn, &[Flag::SI]);
        assert_eq!(rig.answer_to(&request).cause(), ACCEPTED);
        assert!(rig.tunnels.is_empty());
    }
    rig.assert_silent();
    rig.assert_empty();
}

#[test]
fn a_cancelled_handover_takes_the_targets_session_and_forwarding() {
    let mut rig = Rig::new();
    let request = relocate(&mut rig, Pdn::of(1), &[], None, &[]);
    let pdn = answered(&mut rig, Pdn::of(1), &request);
    crate::forwarding::forward(&mut rig, pdn, ENB2);
    let request = rig.delete(MME, pdn, &[Flag::SI]);
    assert_eq!(rig.answer_to(&request).cause(), ACCEPTED);
    assert!(rig.tunnels.is_empty());
    assert_eq!(
        rig.ask(
            MME,
            Type::DELETE_INDIRECT_DATA_FORWARDING_TUNNEL_REQUEST,
            pdn.s11,
            |_| ()
        )
        .cause(),
        ACCEPTED
    );
    rig.assert_silent();
    rig.assert_empty();
}
