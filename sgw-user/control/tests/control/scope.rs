//! How much of a UE each failure concerns: a bearer, a PDN connection, or all of it.

use crate::prelude::*;

const NOTIFICATION: Type = Type::DOWNLINK_DATA_NOTIFICATION;
const NOT_FOUND: Cause = Cause::CONTEXT_NOT_FOUND;
const SWITCHES: [Type; 2] = [
    Type::MODIFY_BEARER_REQUEST,
    Type::MODIFY_ACCESS_BEARERS_REQUEST,
];

/// A UE with default bearer 5 and voice bearer 6 at one PGW, and default bearer 7 at another.
pub fn in_a_call() -> (Rig, Pdn, Pdn) {
    let mut rig = Rig::new();
    let first = rig.attach(1);
    rig.add_bearer(first, 6, 1);
    let second = rig.connect(first.another(7, PGW2));
    (rig, first, second)
}

impl Rig {
    /// The EBIs of all sessions.
    pub fn ebis(&self) -> Vec<u8> {
        let bearers = self.sessions().into_iter().flat_map(|pdn| pdn.bearers);
        bearers.map(|bearer| bearer.ebi.0).collect()
    }

    /// The Error Indication of a radio node or a PGW for its end of a bearer.
    pub fn disown(&mut self, pdn: Pdn, ebi: u8, node: IpAddr) {
        let bearer = self.bearer(pdn, ebi);
        let local = if node == pdn.pgw {
            bearer.s1u_teid
        } else {
            bearer.s5u_teid
        };
        let remote = pdn.end(node, ebi);
        self.event(Event::ErrorIndication { local, remote });
    }

    /// Sends the PGW's Update Bearer Request, and returns it and the gateway's to the MME.
    fn update(&mut self, pdn: Pdn, ebis: &[u8]) -> (Packet, Packet) {
        let kind = Type::UPDATE_BEARER_REQUEST;
        let request = self.send(pdn.pgw, kind, pdn.s5, |out| {
            (ebis.iter()).for_each(|&ebi| messages::update_bearer(out, Ebi(ebi), 8))
        });
        (request, self.expect(MME, kind))
    }
}

#[test]
fn a_bearer_that_a_handover_leaves_out_is_to_be_removed_and_the_rest_flows() {
    for kind in SWITCHES {
        let (mut rig, first, second) = in_a_call();
        let answer = rig.ask(MME, kind, first.s11, |out| {
            messages::modify_bearer(out, &modify(&[first.radio(ENB2, 5)]))
        });
        assert_eq!(answer.cause(), ACCEPTED);
        rig.disown(first, 6, ENB);
        rig.packet_for(first, 6);
        rig.assert_silent();
        assert_eq!(rig.downlink(first, 5), to_access(first.end(ENB2, 5)));
        assert_eq!(rig.downlink(first, 6), Some(Action::Discard));
        assert_eq!(rig.downlink(second, 7), to_access(second.end(ENB, 7)));

        rig.switch(first, ENB2, &[5, 6]);
        assert_eq!(rig.downlink(first, 6), to_access(first.end(ENB2, 6)));
    }
}

#[test]
fn a_bearer_that_a_service_request_leaves_out_brings_no_paging() {
    let (mut rig, pdn, _) = in_a_call();
    rig.release(pdn);
    rig.switch(pdn, ENB, &[5, 7]);
    rig.packet_for(pdn, 6);
    rig.assert_silent();
    assert_eq!(rig.downlink(pdn, 6), Some(Action::Discard));
}

#[test]
fn moving_a_dedicated_bearer_alone_leaves_the_others() {
    let (mut rig, pdn, _) = in_a_call();
    rig.add_bearer(pdn, 8, 2);
    rig.switch(pdn, ENB2, &[6]);
    for ebi in [5, 8] {
        assert_eq!(rig.downlink(pdn, ebi), to_access(pdn.end(ENB, ebi)));
    }
}

#[test]
fn a_bearer_that_is_being_created_or_was_just_created_may_be_left_out() {
    for response_first in [false, true] {
        let mut rig = Rig::new();
        let pdn = rig.attach(1);
        rig.release(pdn);
        let request = rig.propose(pdn, 6, 1);
        rig.deliver(&request);
        let response = bearer_created(&rig.expect(MME, Type::CREATE_BEARER_REQUEST), pdn, 6);
        if response_first {
            rig.deliver(&response);
        }
        rig.switch(pdn, ENB, &[5]);
        rig.deliver(&response);
        assert_eq!(rig.downlink(pdn, 6), to_access(pdn.end(ENB, 6)));
    }
}

#[test]
fn a_handover_may_list_a_bearer_whose_creation_is_unanswered() {
    for kind in SWITCHES {
        let mut rig = Rig::new();
        let pdn = rig.attach(1);
        let request = rig.propose(pdn, 6, 1);
        rig.deliver(&request);
        let relayed = rig.expect(MME, Type::CREATE_BEARER_REQUEST);
        let answer = rig.ask(MME, kind, pdn.s11, |out| {
            messages::modify_bearer(out, &modify(&[pdn.radio(ENB2, 5), pdn.radio(ENB2, 6)]))
        });
        assert_eq!(
            (answer.cause(), answer.bearer(6).get(0)),
            (ACCEPTED, Some(ACCEPTED))
        );
        assert_eq!(answer.bearer(6).get::<Fteid>(0), relayed.bearer(0).get(0));
        // The response was overtaken, and names the eNodeB that the UE has left.
        rig.deliver(&bearer_created(&relayed, pdn, 6));
        assert_eq!(rig.answer_to(&request).cause(), ACCEPTED);
        assert_eq!(rig.downlink(pdn, 6), to_access(pdn.end(ENB2, 6)));
    }
}

#[test]
fn two_unanswered_bearers_each_end_up_with_their_own_tunnel() {
    let mut rig = Rig::new();
    let pdn = rig.attach(1);
    let relayed = [7, 6].map(|ebi| {
        let request = rig.propose(pdn, ebi, 1);
        rig.deliver(&request);
        (ebi, rig.expect(MME, Type::CREATE_BEARER_REQUEST))
    });
    let answer = rig.switch(pdn, ENB2, &[5, 6, 7]);
    assert_eq!(
        answer.bearer(6).get::<Fteid>(0),
        None,
        "it would be a guess"
    );
    for (ebi, request) in &relayed {
        rig.deliver(&bearer_created(request, pdn, *ebi));
    }
    for ebi in [6, 7] {
        assert_eq!(rig.downlink(pdn, ebi), to_access(pdn.end(ENB2, ebi)));
        assert_eq!(rig.uplink(pdn, ebi), to_core(pdn.end(PGW, ebi)));
    }
}

#[test]
fn an_error_indication_for_a_bearer_that_is_being_deleted_changes_nothing() {
    type Begin = fn(&mut Rig, Pdn);
    let deletions: [(Begin, &[u8]); 3] = [
        (
            |rig, pdn| {
                rig.send(PGW, Type::DELETE_BEARER_REQUEST, pdn.s5, |out| {
                    messages::delete_bearers(out, Ebi(5), &[Ebi(6)])
                });
            },
            &[6],
        ),
        (
            |rig, pdn| {
                rig.send(PGW, Type::DELETE_BEARER_REQUEST, pdn.s5, |out| {
                    messages::delete_bearers(out, Ebi(5), &[Ebi(5)])
                });
            },
            &[5, 6],
        ),
        (
            |rig, pdn| {
                rig.send(MME, Type::DELETE_BEARER_COMMAND, pdn.s11, |out| {
                    messages::bearer_list(out, 0, &[Ebi(6)])
                });
            },
            &[6],
        ),
    ];
    for (begin, doomed) in deletions {
        let (mut rig, pdn, _) = in_a_call();
        begin(&mut rig, pdn);
        rig.restart();
        rig.sent.clear();
        let before = rig.tunnels.clone();
        for &ebi in doomed {
            rig.disown(pdn, ebi, ENB);
            rig.disown(pdn, ebi, PGW);
        }
        rig.assert_silent();
        assert_eq!(rig.tunnels, before);
    }
}

#[test]
fn an_error_indication_during_a_deletion_counts_only_if_the_deletion_stalls() {
    for stalls in [false, true] {
        let (mut rig, pdn, _) = in_a_call();
        rig.send(PGW, Type::DELETE_BEARER_REQUEST, pdn.s5, |out| {
            messages::delete_bearers(out, Ebi(5), &[Ebi(6)])
        });
        rig.disown(pdn, 6, ENB);
        assert_eq!(rig.session(pdn).state, SessionState::Connected);
        rig.wait(T3);
        if !stalls {
            rig.accept(MME, Type::DELETE_BEARER_REQUEST);
        }
        rig.wait(T3);
        let is_notification = |packet: &&Packet| packet.header().kind == NOTIFICATION;
        let notified = rig.sent.iter().find(is_notification);
        assert_eq!(
            notified.map(|notification| (notification.cause(), notification.get(0))),
            stalls.then_some((Cause::ERROR_INDICATION_RECEIVED, Some(Ebi(6))))
        );
        assert_eq!(rig.downlink(pdn, 5), to_access(pdn.end(ENB, 5)));
    }
}

#[test]
fn an_error_indication_for_a_dedicated_bearer_idles_that_bearer_alone() {
    let (mut rig, first, second) = in_a_call();
    rig.disown(first, 6, ENB);
    let notification = rig.expect(MME, NOTIFICATION);
    assert_eq!(
        (notification.cause(), notification.get(0)),
        (Cause::ERROR_INDICATION_RECEIVED, Some(Ebi(6)))
    );
    assert!(rig.is_buffering(first, 6));
    assert_eq!(rig.downlink(first, 5), to_access(first.end(ENB, 5)));

    // The eNodeB has lost the whole UE, and the MME is at work on it already.
    rig.disown(first, 5, ENB);
    assert!(rig.is_buffering(first, 5) && rig.is_buffering(second, 7));
    rig.assert_silent();
}

#[test]
fn an_enodebs_error_indication_spares_the_bearers_at_another_enodeb() {
    let (mut rig, first, second) = in_a_call();
    rig.switch(first, ENB2, &[5, 6]);
    rig.disown(second, 7, ENB);
    assert_eq!(rig.accept(MME, NOTIFICATION).get(0), Some(Ebi(7)));
    assert!(rig.is_buffering(second, 7));
    assert_eq!(rig.downlink(first, 5), to_access(first.end(ENB2, 5)));
}

#[test]
fn an_sgsns_error_indication_for_a_default_bearer_idles_its_connection() {
    let (mut rig, first, second) = in_a_call();
    let bearers = [5, 6, 7].map(|ebi| first.radio(SGSN, ebi));
    let sender = Some(first.sender(SGSN));
    let request = ModifyBearer {
        sender,
        ..modify(&bearers)
    };
    let request = rig.modify(SGSN, first, request);
    rig.answer_to(&request);
    rig.disown(first, 5, SGSN);
    rig.accept(SGSN, NOTIFICATION);
    assert!(rig.is_buffering(first, 5) && rig.is_buffering(first, 6));
    assert_eq!(rig.downlink(second, 7), to_access(second.end(SGSN, 7)));
}

#[test]
fn a_pgws_error_indication_is_reported_to_the_mme_and_to_its_control_plane() {
    let (mut rig, pdn, _) = in_a_call();
    rig.disown(pdn, 6, PGW);
    let deletion = rig.accept(MME, Type::DELETE_BEARER_REQUEST);
    assert_eq!(deletion.get(1), Some(Ebi(6)));
    rig.expect(PGW, Type::DELETE_BEARER_COMMAND).bearer(6);
    assert_eq!(rig.ebis(), [5, 7]);
    rig.disown(pdn, 5, PGW);
    let deletion = rig.accept(MME, Type::DELETE_BEARER_REQUEST);
    assert_eq!(deletion.get(0), Some(Ebi(5)));
    rig.accept(PGW, Type::DELETE_SESSION_REQUEST);
    assert_eq!(rig.ebis(), [7]);
}

#[test]
fn context_not_found_for_a_notification_concerns_the_bearer_that_it_named() {
    let (mut rig, first, second) = in_a_call();
    rig.release(first);
    rig.packet_for(first, 6);
    rig.packet_for(first, 5);
    let notification = rig.expect(MME, NOTIFICATION);
    rig.reply_to(first.s11, &notification, cause(NOT_FOUND));
    rig.expect(PGW, Type::DELETE_BEARER_COMMAND).bearer(6);
    assert_eq!(rig.ebis(), [5, 7]);

    // The packet of bearer 5 still waits. That is a default bearer, so it takes its connection.
    let notification = rig.expect(MME, NOTIFICATION);
    assert_eq!(notification.get(0), Some(Ebi(5)));
    rig.reply_to(first.s11, &notification, cause(NOT_FOUND));
    rig.accept(PGW, Type::DELETE_SESSION_REQUEST);
    rig.assert_silent();
    assert!(rig.is_buffering(second, 7));
    assert_eq!(rig.ebis(), [7]);
}

#[test]
fn context_not_found_with_teid_0_is_relayed_so_and_ends_the_ue_at_every_pgw() {
    for kind in [95, 97, 99].map(Type) {
        let (mut rig, pdn, _) = in_a_call();
        let request = rig.send(PGW, kind, pdn.s5, |out| match kind {
            Type::CREATE_BEARER_REQUEST => {
                messages::create_bearer(out, Ebi(5), 2, 5060, pdn.pgw_user(8))
            }
            Type::UPDATE_BEARER_REQUEST => messages::update_bearer(out, Ebi(6), 2),
            _ => messages::delete_bearers(out, Ebi(5), &[Ebi(6)]),
        });
        let relayed = rig.expect(MME, kind);
        rig.reply_to(Teid(0), &relayed, cause(NOT_FOUND));
        let answer = rig.answer_to(&request);
        assert_eq!(
            (answer.cause_ie(), answer.header().teid),
            (remote(NOT_FOUND), Teid(0))
        );
        rig.accept(PGW2, Type::DELETE_SESSION_REQUEST);
        rig.assert_silent();
        rig.assert_empty();
    }
}

#[test]
fn context_not_found_with_our_teid_concerns_the_bearers_of_the_update() {
    let cases: [(&[u8], &[u8]); 3] = [(&[6], &[5, 7]), (&[5], &[7]), (&[5, 6], &[5, 6, 7])];
    for (asked, left) in cases {
        let (mut rig, pdn, _) = in_a_call();
        let (request, relayed) = rig.update(pdn, asked);
        rig.reply_to(pdn.s11, &relayed, cause(NOT_FOUND));
        let answer = rig.answer_to(&request);
        assert_eq!(
            (answer.cause_ie(), answer.header().teid),
            (remote(NOT_FOUND), pdn.pgw_control().teid)
        );
        rig.assert_silent();
        assert_eq!(rig.ebis(), left);
    }
}

#[test]
fn context_not_found_from_an_mme_that_the_ue_has_left_only_postpones_the_request() {
    let (mut rig, pdn, _) = in_a_call();
    let (request, relayed) = rig.update(pdn, &[6]);
    let sender = Some(pdn.sender(MME2));
    let take_over = ModifyBearer {
        sender,
        ..modify(&[])
    };
    rig.modify(MME2, pdn, take_over);
    rig.reply_to(Teid(0), &relayed, cause(NOT_FOUND));
    let answer = rig.answer_to(&request);
    assert_eq!(
        (answer.cause(), answer.header().teid),
        (Cause::TEMPORARILY_REJECTED, pdn.pgw_control().teid)
    );
    assert_eq!(rig.ebis(), [5, 6, 7]);
}

#[test]
fn no_other_cause_and_no_timeout_of_an_update_deletes_anything() {
    let (mut rig, pdn, _) = in_a_call();
    let before = rig.tunnels.clone();
    for refusal in (65..=131).map(Cause) {
        let (request, relayed) = rig.update(pdn, &[5, 6]);
        rig.reply(&relayed, cause(refusal));
        assert_eq!(rig.answer_to(&request).cause_ie(), remote(refusal));
    }
    rig.update(pdn, &[5, 6]);
    rig.wait(GIVING_UP);
    assert_eq!(rig.tunnels, before);
}

#[test]
fn a_command_that_finds_no_context_ends_the_bearer_or_with_teid_0_the_connection() {
    for knows_teid in [true, false] {
        let (mut rig, pdn, _) = in_a_call();
        let kind = Type::DELETE_BEARER_COMMAND;
        let command = rig.send(MME, kind, pdn.s11, |out| {
            messages::bearer_list(out, 0, &[Ebi(6)])
        });
        let relayed = rig.expect(PGW, kind);
        let teid = if knows_teid { pdn.s5 } else { Teid(0) };
        rig.reply_to(teid, &relayed, cause(NOT_FOUND));
        assert_eq!(rig.answer_to(&command).cause_ie(), remote(NOT_FOUND));
        if knows_teid {
            assert_eq!(rig.ebis(), [5, 7]);
        } else {
            let deletion = rig.accept(MME, Type::DELETE_BEARER_REQUEST);
            assert_eq!((deletion.get(0), rig.ebis()), (Some(Ebi(5)), vec![7]));
        }
        rig.assert_silent();
    }
}

#[test]
fn a_pgw_that_does_not_know_a_notified_connection_loses_only_that() {
    let (mut rig, pdn, _) = in_a_call();
    let kind = Type::CHANGE_NOTIFICATION_REQUEST;
    let request = rig.send(MME, kind, pdn.s11, |out| {
        _ = out.put(0, RatType::EUTRAN).put(0, Ebi(5))
    });
    let relayed = rig.expect(PGW, kind);
    rig.reply(&relayed, cause(NOT_FOUND));
    assert_eq!(rig.answer_to(&request).cause_ie(), remote(NOT_FOUND));
    rig.assert_silent();
    assert_eq!(rig.ebis(), [7]);
}

#[test]
fn suspension_spares_a_gbr_bearer_and_needs_modify_bearer_to_end() {
    let (mut rig, pdn, _) = in_a_call();
    let request = rig.send(MME, Type::SUSPEND_NOTIFICATION, pdn.s11, |out| {
        _ = out.put(0, Ebi(5))
    });
    rig.accept(PGW, Type::SUSPEND_NOTIFICATION);
    rig.answer_to(&request);
    assert_eq!(rig.downlink(pdn, 5), Some(Action::Discard));
    assert_eq!(rig.downlink(pdn, 6), to_access(pdn.end(ENB, 6)));
    let request = rig.compose(MME, Type::MODIFY_ACCESS_BEARERS_REQUEST, pdn.s11, |out| {
        messages::modify_bearer(out, &modify(&[pdn.radio(ENB2, 5)]))
    });
    assert_eq!(
        rig.refusal(&request).cause,
        Cause::MODIFICATIONS_NOT_LIMITED_TO_S1U
    );
}
