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
fn a_slow_pgw_does_not_cut_short_a_detach_of_two_connections() {
    for asks_again in [true, false] {
        let mut rig = Rig::new();
        let first = rig.attach(1);
        rig.connect(first.another(6, PGW));
        rig.release(first);
        let isr = ModifyBearer {
            sender: Some(first.sender(SGSN)),
            flags: Indication::of(&[Flag::ISRAI]),
            ..modify(&[])
        };
        let request = rig.modify(SGSN, first, isr);
        assert_eq!(rig.answer_to(&request).cause(), ACCEPTED);
        let delete = |rig: &mut Rig, node, kind: NodeType, ebi, flags: &[Flag]| {
            rig.send(node, Type::DELETE_SESSION_REQUEST, first.s11, |out| {
                messages::delete_session(out.put(0, kind), Ebi(ebi), Indication::of(flags));
            })
        };
        for ebi in [5, 6] {
            let request = delete(&mut rig, MME, NodeType::MME, ebi, &[Flag::OI]);
            assert_eq!(rig.answer_to(&request).cause(), ACCEPTED);
        }

        // The first request to the PGW is lost.
        let request = delete(&mut rig, SGSN, NodeType::SGSN, 5, &[]);
        rig.expect(PGW, Type::DELETE_SESSION_REQUEST);
        rig.wait(T3);
        rig.accept(PGW, Type::DELETE_SESSION_REQUEST);
        assert_eq!(rig.answer_to(&request).cause(), ACCEPTED);
        rig.assert_silent();

        if asks_again {
            let request = delete(&mut rig, SGSN, NodeType::SGSN, 6, &[]);
            rig.accept(PGW, Type::DELETE_SESSION_REQUEST);
            assert_eq!(rig.answer_to(&request).cause(), ACCEPTED);
        } else {
            rig.wait(GIVING_UP);
            rig.accept(PGW, Type::DELETE_SESSION_REQUEST);
            rig.accept(SGSN, Type::DELETE_BEARER_REQUEST);
        }
        rig.assert_empty();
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

/// The PGW's Create or Update Bearer Request, and the paging that it brings at both nodes.
fn page_for(rig: &mut Rig, pdn: Pdn, kind: Type) -> Packet {
    let request = rig.send(PGW, kind, pdn.s5, |out| match kind {
        Type::CREATE_BEARER_REQUEST => {
            messages::create_bearer(out, Ebi(5), 2, 5060, pdn.pgw_user(6))
        }
        _ => messages::update_bearer(out, Ebi(5), 2),
    });
    for node in [MME, SGSN] {
        let notification = rig.accept(node, NOTIFICATION);
        assert_eq!(
            (notification.get(0), notification.get(0).map(Arp::priority)),
            (Some(Ebi(5)), Some(2))
        );
    }
    rig.deliver(&request);
    rig.assert_silent();
    request
}

#[test]
fn a_bearer_request_pages_both_and_goes_to_the_node_that_finds_the_ue() {
    for kind in [Type::CREATE_BEARER_REQUEST, Type::UPDATE_BEARER_REQUEST] {
        for restarts in [false, true] {
            let (mut rig, pdn) = idle_with_isr();
            let request = page_for(&mut rig, pdn, kind);
            if restarts {
                rig.restart();
            }
            rig.wait(T3);
            rig.switch(pdn, ENB, &[5]);
            if !restarts {
                rig.expect(SGSN, Type::STOP_PAGING_INDICATION);
            }
            let relayed = rig.expect(MME, kind);
            rig.deliver(&match kind {
                Type::CREATE_BEARER_REQUEST => bearer_created(&relayed, pdn, 6),
                _ => relayed.response(|out| messages::verdict(out, ACCEPTED, [Ebi(5)])),
            });
            assert_eq!(rig.answer_to(&request).cause(), ACCEPTED);
            rig.wait(GIVING_UP);
            rig.assert_silent();
        }
    }
}

#[test]
fn a_bearer_request_is_refused_if_neither_node_finds_the_ue() {
    for nodes_say_so in [true, false] {
        let (mut rig, pdn) = idle_with_isr();
        let request = page_for(&mut rig, pdn, Type::CREATE_BEARER_REQUEST);
        if nodes_say_so {
            for node in [MME, SGSN] {
                rig.assert_silent();
                let kind = Type::DOWNLINK_DATA_NOTIFICATION_FAILURE_INDICATION;
                rig.send(node, kind, pdn.s11, cause(Cause::UE_NOT_RESPONDING));
            }
        } else {
            rig.wait(GIVING_UP);
        }
        assert_eq!(rig.answer_to(&request).cause(), Cause::UNABLE_TO_PAGE_UE);
        assert_eq!(rig.ebis(), [5]);
    }
}

#[test]
fn a_node_that_has_forgotten_the_ue_leaves_it_to_the_other() {
    let (mut rig, pdn) = idle_with_isr();
    rig.packet_for(pdn, 5);
    let notification = rig.expect(SGSN, NOTIFICATION);
    rig.reply_to(Teid(0), &notification, cause(Cause::CONTEXT_NOT_FOUND));
    rig.accept(MME, NOTIFICATION);
    rig.assert_silent();
    assert!(rig.session(pdn).sgsn.is_none() && !was_dropped(&rig, pdn));
}
