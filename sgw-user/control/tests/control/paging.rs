//! Paging that must not stall, what a notification says, and the failure of an S1-U path.

use sgw_tunnel::FirstPacket;

use crate::{
    idle::{idle_ue, page, was_dropped},
    prelude::*,
    scope::in_a_call,
};

const NOTIFICATION: Type = Type::DOWNLINK_DATA_NOTIFICATION;
const CONNECTED: Cause = Cause::UE_ALREADY_REATTACHED;
const SECOND: Duration = Duration::from_secs(1);

#[test]
fn after_cause_115_the_mme_is_notified_again_within_a_second() {
    let ways: [fn(&mut Rig, Pdn); 2] = [
        |rig, pdn| page(rig, pdn, cause(CONNECTED)),
        |rig, pdn| {
            page(rig, pdn, cause(ACCEPTED));
            let kind = Type::DOWNLINK_DATA_NOTIFICATION_FAILURE_INDICATION;
            rig.send(MME, kind, pdn.s11, cause(CONNECTED));
        },
    ];
    for say_115 in ways {
        let mut rig = Rig::new();
        let pdn = idle_ue(&mut rig);
        say_115(&mut rig, pdn);
        rig.assert_silent();
        rig.wait(SECOND);
        assert_eq!(rig.accept(MME, NOTIFICATION).get(0), Some(Ebi(5)));
        rig.wait(5 * SECOND);
        rig.assert_silent();
        assert!(!was_dropped(&rig, pdn));
    }
}

#[test]
fn after_cause_115_a_ue_that_really_is_back_loses_nothing() {
    let mut rig = Rig::new();
    let pdn = idle_ue(&mut rig);
    page(&mut rig, pdn, cause(CONNECTED));
    rig.wait(SECOND / 2);
    rig.switch(pdn, ENB, &[5]);
    rig.wait(60 * SECOND);
    rig.assert_silent();
    assert!(!was_dropped(&rig, pdn));
}

#[test]
fn cause_115_again_and_again_ends_at_the_paging_timeout() {
    let mut rig = Rig::with(|config| config.paging_timeout = 3 * SECOND);
    let pdn = idle_ue(&mut rig);
    rig.packet_for(pdn, 5);
    for _ in 0..4 {
        assert!(!was_dropped(&rig, pdn));
        let notification = rig.expect(MME, NOTIFICATION);
        rig.reply(&notification, cause(CONNECTED));
        rig.wait(3 * SECOND / 4);
    }
    rig.assert_silent();
    assert!(was_dropped(&rig, pdn));
}

#[test]
fn after_cause_110_a_tau_that_keeps_the_mme_brings_a_new_notification() {
    let mut rig = Rig::new();
    let pdn = idle_ue(&mut rig);
    page(&mut rig, pdn, cause(Cause::TEMPORARILY_REJECTED));
    rig.wait(5 * SECOND);
    rig.assert_silent();
    rig.ask(MME, Type::MODIFY_BEARER_REQUEST, pdn.s11, |out| {
        messages::bearer_list(out, 0, &[Ebi(5)])
    });
    rig.expect(MME, NOTIFICATION);
}

#[test]
fn a_connection_that_the_service_request_misses_is_notified_again() {
    let (mut rig, first, second) = in_a_call();
    rig.release(first);
    rig.packet_for(second, 7);
    rig.accept(MME, NOTIFICATION);
    rig.switch(first, ENB, &[5, 6]);
    rig.assert_silent();
    rig.wait(SECOND);
    assert_eq!(rig.expect(MME, NOTIFICATION).get(0), Some(Ebi(7)));
}

#[test]
fn a_late_error_indication_does_not_disturb_a_ue_that_is_back() {
    let mut rig = Rig::new();
    let pdn = idle_ue(&mut rig);
    let (local, remote) = (rig.bearer(pdn, 5).s5u_teid, pdn.end(ENB, 5));
    rig.event(Event::LateErrorIndication { local, remote });
    rig.switch(pdn, ENB2, &[5]);
    rig.wait(SECOND);
    rig.assert_silent();
}

#[test]
fn the_notification_has_the_packets_dscp_on_an_ip_connection_only() {
    for (pdn_type, is_ip) in [(1, true), (2, true), (4, false), (5, false)] {
        let (mut rig, mut pdn) = (Rig::new(), Pdn::of(1));
        let paa = Paa::unassigned(PdnType(pdn_type));
        let (request, relayed) = rig.begin(&mut pdn, |out| {
            Pdn::of(1).create(out, |request| request.paa = paa)
        });
        rig.reply(&relayed, |out| {
            messages::session_created(out, pdn.pgw_control(), paa, &[(Ebi(5), pdn.pgw_user(5))])
        });
        pdn.s11 = rig.answer_to(&request).get::<Fteid>(0).unwrap().teid;
        rig.switch(pdn, ENB, &[5]);
        rig.add_bearer(pdn, 6, 1);
        rig.release(pdn);
        for (ebi, dscp) in [(5, 0), (6, 46)] {
            rig.event(Event::Buffered(FirstPacket {
                tunnel: rig.bearer(pdn, ebi).s5u_teid,
                dscp: Some(dscp),
            }));
            let notification = rig.accept(MME, NOTIFICATION);
            assert_eq!(
                notification.raw(IeType::PAGING_AND_SERVICE_INFORMATION, 0),
                is_ip.then_some(&[ebi, 1, dscp][..])
            );
        }
    }
}

#[test]
fn a_suggested_packet_count_holds_for_every_buffer_of_a_sleeping_ue() {
    for (octets, count) in [(&[3][..], 3), (&[3, 232], 1000), (&[1, 0, 0], u16::MAX)] {
        let (mut rig, pdn, _) = in_a_call();
        rig.release(pdn);
        page(&mut rig, pdn, |out| {
            out.put(0, ACCEPTED)
                .put(0, EpcTimer::at_least(600 * SECOND));
            out.raw(IeType::INTEGER_NUMBER, 0, octets);
        });
        let limit = |rig: &Rig, ebi| Change::LimitBuffer(rig.bearer(pdn, ebi).s5u_teid, count);
        assert!(rig.changes.contains(&limit(&rig, 5)));
        rig.changes.clear();
        // Not even a higher priority wakes the UE.
        rig.packet_for(pdn, 6);
        assert!(rig.changes.contains(&limit(&rig, 6)));
        rig.wait(599 * SECOND);
        rig.assert_silent();
        assert!(!was_dropped(&rig, pdn));
    }
}

fn advertise_s1un(rig: &mut Rig) {
    rig.ask(MME, Type::ECHO_REQUEST, Teid(0), |out| {
        _ = (out.put(0, Recovery(1))).put(0, NodeFeatures(NodeFeatures::S1UN))
    });
}

#[test]
fn an_mme_that_asks_for_it_hears_of_every_ue_on_a_failed_path() {
    let mut rig = Rig::new();
    let cut_off = Vec::from_iter((1..=300).map(|subscriber| rig.attach(subscriber)));
    let elsewhere = rig.attach(301);
    rig.switch(elsewhere, ENB2, &[5]);
    advertise_s1un(&mut rig);
    rig.event(Event::PathFailed(ENB));
    rig.wait(Duration::ZERO);
    for &pdn in &cut_off {
        let notification = rig.accept(MME, NOTIFICATION);
        assert_eq!(
            (notification.header().teid, notification.cause()),
            (pdn.sender(MME).teid, Cause::S1U_PATH_FAILURE)
        );
        assert!(rig.is_buffering(pdn, 5));
    }
    rig.assert_silent();
    assert!(!rig.is_buffering(elsewhere, 5));
}

#[test]
fn a_failed_path_is_refused_until_it_recovers() {
    let mut rig = Rig::new();
    let pdn = rig.attach(1);
    advertise_s1un(&mut rig);
    rig.event(Event::PathFailed(ENB2));
    rig.wait(Duration::ZERO);
    for kind in [32, 34, 211].map(Type) {
        let request = rig.compose(MME, kind, pdn.s11, |out| {
            if kind != Type::CREATE_SESSION_REQUEST {
                return messages::modify_bearer(out, &modify(&[pdn.radio(ENB2, 5)]));
            }
            let access = Some(pdn.radio(ENB2, 6).1);
            let bearer = NewBearer {
                access,
                ..NewBearer::new(Ebi(6), 9)
            };
            pdn.create_with(out, &[bearer], |_| ())
        });
        assert_eq!(rig.refusal(&request).cause, Cause::S1U_PATH_FAILURE);
    }
    rig.event(Event::PathRecovered(ENB2));
    rig.switch(pdn, ENB2, &[5]);
}

#[test]
fn a_failed_path_changes_nothing_for_an_mme_without_the_feature() {
    let mut rig = Rig::new();
    let pdn = rig.attach(1);
    rig.event(Event::PathFailed(ENB));
    rig.wait(SECOND);
    rig.assert_silent();
    assert_eq!(rig.downlink(pdn, 5), to_access(pdn.end(ENB, 5)));
    rig.switch(pdn, ENB, &[5]);
}
