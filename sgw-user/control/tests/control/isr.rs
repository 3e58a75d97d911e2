//! Idle mode Signalling Reduction: an MME and an SGSN both hold the UE.

use crate::{idle::was_dropped, prelude::*};

const NOTIFICATION: Type = Type::DOWNLINK_DATA_NOTIFICATION;

fn idle_with_isr() -> (Rig, Pdn) {
    let mut rig = Rig::new();
    let pdn = rig.attach(1);
    rig.release(pdn);
    let flags = Indication::of(&[Flag::ISRAI]);
    let request = rig.modify(
        SGSN,
        pdn,
        ModifyBearer {
            sender: Some(pdn.sender(SGSN)),
            flags,
            ..modify(&[])
        },
    );
    assert_eq!(rig.answer_to(&request).cause(), ACCEPTED);
    (rig, pdn)
}

fn page_both(rig: &mut Rig, pdn: Pdn) {
    rig.packet_for(pdn, 5);
    for node in [MME, SGSN] {
        assert_eq!(
            rig.accept(node, NOTIFICATION).header().teid,
            pdn.sender(node).teid
        );
    }
}

#[test]
fn both_are_paged_and_the_loser_is_stopped() {
    let (mut rig, pdn) = idle_with_isr();
    page_both(&mut rig, pdn);
    assert_eq!(
        rig.switch(pdn, ENB, &[5]).header().teid,
        pdn.sender(MME).teid
    );
    assert_eq!(
        rig.expect(SGSN, Type::STOP_PAGING_INDICATION).header().teid,
        pdn.sender(SGSN).teid
    );
    assert!(rig.session(pdn).sgsn.is_some());

    // The SGSN cannot release what the MME has set up.
    rig.ask(SGSN, Type::RELEASE_ACCESS_BEARERS_REQUEST, pdn.s11, |out| {
        _ = out.put(0, NodeType::SGSN)
    });
    assert!(!rig.is_buffering(pdn, 5));
}

#[test]
fn the_buffer_goes_only_when_both_have_failed() {
    let (mut rig, pdn) = idle_with_isr();
    page_both(&mut rig, pdn);
    for (node, dropped) in [(MME, false), (SGSN, true)] {
        rig.send(
            node,
            Type::DOWNLINK_DATA_NOTIFICATION_FAILURE_INDICATION,
            pdn.s11,
            cause(Cause::UE_NOT_RESPONDING),
        );
        assert_eq!(was_dropped(&rig, pdn), dropped);
    }
}

#[test]
fn the_other_node_is_told_when_the_ue_leaves_the_gateway_or_isr() {
    let (mut rig, pdn) = idle_with_isr();
    let request = rig.delete(MME, pdn, &[Flag::SI]);
    rig.answer_to(&request);
    let delete = rig.accept(SGSN, Type::DELETE_BEARER_REQUEST);
    assert_eq!(
        (delete.get(0), delete.cause()),
        (Some(Ebi(5)), Cause::ISR_DEACTIVATION)
    );
    rig.assert_silent();
    rig.assert_empty();

    let (mut rig, pdn) = idle_with_isr();
    rig.modify(
        MME2,
        pdn,
        ModifyBearer {
            sender: Some(pdn.sender(MME2)),
            ..modify(&[])
        },
    );
    rig.accept(SGSN, Type::DELETE_BEARER_REQUEST);
    assert_eq!(rig.session(pdn).sgsn, None);
}

#[test]
fn in_a_detach_the_second_request_goes_to_the_pgw() {
    let (mut rig, pdn) = idle_with_isr();
    let answer = rig.ask(SGSN, Type::DELETE_SESSION_REQUEST, pdn.s11, |out| {
        _ = out.put(0, Ebi(5)).put(0, NodeType::SGSN)
    });
    assert_eq!((answer.cause(), rig.tunnels.len()), (ACCEPTED, 2));
    rig.assert_silent();
    rig.detach(pdn);
    rig.assert_empty();
}

#[test]
fn the_node_that_began_the_detach_may_be_first_and_the_other_may_never_come() {
    for other_asks in [true, false] {
        let (mut rig, pdn) = idle_with_isr();
        let answer = rig.ask(MME, Type::DELETE_SESSION_REQUEST, pdn.s11, |out| {
            messages::delete_session(
                out.put(0, NodeType::MME),
                Ebi(5),
                Indication::of(&[Flag::OI]),
            );
        });
        assert_eq!(answer.cause(), ACCEPTED);
        rig.assert_silent();
        if other_asks {
            let request = rig.send(SGSN, Type::DELETE_SESSION_REQUEST, pdn.s11, |out| {
                _ = out.put(0, Ebi(5)).put(0, NodeType::SGSN)
            });
            rig.accept(PGW, Type::DELETE_SESSION_REQUEST);
            assert_eq!(rig.answer_to(&request).cause(), ACCEPTED);
        } else {
            rig.wait(T3);
            rig.accept(PGW, Type::DELETE_SESSION_REQUEST);
            rig.accept(SGSN, Type::DELETE_BEARER_REQUEST);
        }
        rig.assert_empty();
        rig.assert_silent();
    }
}

#[test]
fn a_deletion_by_the_pgw_goes_to_both() {
    let (mut rig, pdn) = idle_with_isr();
    let request = rig.send(PGW, Type::DELETE_BEARER_REQUEST, pdn.s5, |out| {
        _ = out.put(0, Ebi(5))
    });
    rig.accept(SGSN, Type::DELETE_BEARER_REQUEST);
    rig.accept(MME, Type::DELETE_BEARER_REQUEST);
    assert_eq!(rig.answer_to(&request).cause(), ACCEPTED);
    rig.assert_empty();
}
