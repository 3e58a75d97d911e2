//! Idle mode, paging and suspension.

use crate::prelude::*;

const NOTIFICATION: Type = Type::DOWNLINK_DATA_NOTIFICATION;

pub fn idle_ue(rig: &mut Rig) -> Pdn {
    let pdn = rig.attach(1);
    rig.release(pdn);
    pdn
}

/// The first packet, and the acknowledgement of its notification.
pub fn page(rig: &mut Rig, pdn: Pdn, acknowledge: impl FnOnce(&mut Builder<'_>)) {
    rig.packet_for(pdn, 5);
    let notification = rig.expect(MME, NOTIFICATION);
    rig.reply(&notification, acknowledge);
}

pub fn was_dropped(rig: &Rig, pdn: Pdn) -> bool {
    rig.changes
        .contains(&Change::DropBuffer(rig.bearer(pdn, 5).s5u_teid))
}

#[test]
fn only_a_higher_priority_brings_a_further_notification() {
    let mut rig = Rig::new();
    let pdn = rig.attach(1);
    rig.add_bearer(pdn, 6, 1);
    rig.add_bearer(pdn, 7, 4);
    rig.release(pdn);
    assert!(rig.is_buffering(pdn, 5) && rig.markers.is_empty());
    assert_eq!(rig.uplink(pdn, 5), to_core(pdn.end(PGW, 5)));
    for (ebi, priority) in [(5, Some(9)), (5, None), (6, Some(1)), (7, None)] {
        rig.packet_for(pdn, ebi);
        if priority.is_some() {
            let notification = rig.accept(MME, NOTIFICATION);
            assert_eq!(
                (notification.get(0), notification.get(0).map(Arp::priority)),
                (Some(Ebi(ebi)), priority)
            );
        }
        rig.assert_silent();
    }
    assert_eq!(rig.session(pdn).state, SessionState::Paging);
    rig.switch(pdn, ENB2, &[5, 6, 7]);
    assert_eq!(
        (rig.session(pdn).state, rig.sgw.resources().1),
        (SessionState::Connected, 0)
    );
    assert!(!was_dropped(&rig, pdn));
}

#[test]
fn a_paging_that_fails_drops_the_buffer_and_the_next_packet_starts_afresh() {
    let endings: [fn(&mut Rig, Pdn); 4] = [
        |rig, pdn| page(rig, pdn, cause(Cause::UNABLE_TO_PAGE_UE)),
        |rig, pdn| {
            page(rig, pdn, cause(ACCEPTED));
            rig.send(
                MME,
                Type::DOWNLINK_DATA_NOTIFICATION_FAILURE_INDICATION,
                pdn.s11,
                cause(Cause::UE_NOT_RESPONDING),
            );
        },
        |rig, pdn| {
            page(rig, pdn, cause(ACCEPTED));
            rig.wait(rig.config.paging_timeout);
        },
        |rig, pdn| {
            rig.packet_for(pdn, 5);
            rig.wait(GIVING_UP);
            rig.sent.clear();
        },
    ];
    for end in endings {
        let mut rig = Rig::new();
        let pdn = idle_ue(&mut rig);
        end(&mut rig, pdn);
        assert!(was_dropped(&rig, pdn));
        page(&mut rig, pdn, cause(ACCEPTED));
    }
}

#[test]
fn the_mmes_delay_holds_back_notifications_and_may_spare_them() {
    let mut rig = Rig::new();
    let pdn = idle_ue(&mut rig);
    page(&mut rig, pdn, |out| {
        _ = out.put(0, ACCEPTED).raw(IeType::DELAY_VALUE, 0, &[4])
    });
    for _ in 0..2 {
        rig.switch(pdn, ENB, &[5]);
        rig.release(pdn);
        rig.packet_for(pdn, 5);
        rig.wait(Duration::from_millis(199));
        rig.assert_silent();
    }
    rig.wait(Duration::from_millis(1));
    rig.expect(MME, NOTIFICATION);
}

#[test]
fn extended_buffering_outlasts_the_paging_timeout() {
    let mut rig = Rig::new();
    let (pdn, duration) = (idle_ue(&mut rig), Duration::from_secs(600));
    page(&mut rig, pdn, |out| {
        _ = out.put(0, ACCEPTED).put(0, EpcTimer::at_least(duration))
    });
    assert!(
        rig.changes
            .contains(&Change::KeepBuffer(rig.bearer(pdn, 5).s5u_teid, duration))
    );
    rig.wait(duration / 2);
    assert!(!was_dropped(&rig, pdn));
    // A buffer that begins later is kept for the rest of the time.
    rig.packet_for(pdn, 5);
    assert_eq!(
        rig.changes.last(),
        Some(&Change::KeepBuffer(
            rig.bearer(pdn, 5).s5u_teid,
            duration / 2
        ))
    );
    rig.assert_silent();
    rig.wait(duration / 2);
    assert!(was_dropped(&rig, pdn));
}

#[test]
fn throttling_spares_the_mme_low_priority_notifications() {
    let mut rig = Rig::new();
    let pdn = idle_ue(&mut rig);
    page(&mut rig, pdn, |out| {
        _ = out
            .put(0, Cause::UNABLE_TO_PAGE_UE)
            .raw(IeType::THROTTLING, 0, &[5, 100])
    });
    rig.packet_for(pdn, 5);
    rig.assert_silent();
    rig.wait(Duration::from_secs(10));
    page(&mut rig, pdn, cause(ACCEPTED));
}

#[test]
fn after_cause_110_the_new_mme_is_notified() {
    let mut rig = Rig::new();
    let pdn = idle_ue(&mut rig);
    page(&mut rig, pdn, cause(Cause::TEMPORARILY_REJECTED));
    rig.send(MME2, Type::MODIFY_BEARER_REQUEST, pdn.s11, |out| {
        messages::bearer_list(out.put(0, pdn.sender(MME2)), 0, &[Ebi(5)])
    });
    rig.expect(MME2, Type::MODIFY_BEARER_RESPONSE);
    assert_eq!(
        rig.expect(MME2, NOTIFICATION).header().teid,
        pdn.sender(MME2).teid
    );
    assert!(!was_dropped(&rig, pdn));
}

#[test]
fn a_service_request_ends_the_retransmissions() {
    let mut rig = Rig::new();
    let pdn = idle_ue(&mut rig);
    rig.packet_for(pdn, 5);
    rig.expect(MME, NOTIFICATION);
    rig.switch(pdn, ENB, &[5]);
    rig.wait(GIVING_UP);
    rig.assert_silent();
}

#[test]
fn an_error_indication_for_the_default_bearer_releases_every_bearer_and_pages() {
    let mut rig = Rig::new();
    let pdn = rig.attach(1);
    rig.add_bearer(pdn, 6, 1);
    rig.event(Event::ErrorIndication {
        local: rig.bearer(pdn, 5).s5u_teid,
        remote: pdn.end(ENB, 5),
    });
    let notification = rig.expect(MME, NOTIFICATION);
    assert_eq!(
        (notification.cause(), notification.get(0)),
        (Cause::ERROR_INDICATION_RECEIVED, Some(Ebi(5)))
    );
    assert!(rig.is_buffering(pdn, 5) && rig.is_buffering(pdn, 6));
}

#[test]
fn suspension_drops_downlink_until_resume_or_modify_bearer() {
    let mut rig = Rig::new();
    let pdn = idle_ue(&mut rig);
    for end in [Type::RESUME_NOTIFICATION, Type::MODIFY_BEARER_REQUEST] {
        for (kind, suspended) in [(Type::SUSPEND_NOTIFICATION, true), (end, false)] {
            let request = rig.send(MME, kind, pdn.s11, |out| _ = out.put(0, imsi(1)));
            rig.accept(PGW, kind);
            assert_eq!(rig.answer_to(&request).cause(), ACCEPTED);
            assert_eq!(rig.downlink(pdn, 5) == Some(Action::Discard), suspended);
        }
    }
}

#[test]
fn a_release_ends_a_paging_that_connected_only_some_bearers() {
    let mut rig = Rig::new();
    let pdn = rig.attach(1);
    let second = rig.connect(pdn.another(6, PGW2));
    rig.release(pdn);
    page(&mut rig, pdn, cause(ACCEPTED));
    rig.packet_for(second, 6);
    rig.switch(pdn, ENB, &[5]);
    rig.release(pdn);
    assert_eq!(rig.expect(MME, NOTIFICATION).get(0), Some(Ebi(6)));
}

#[test]
fn a_ue_that_its_mme_has_forgotten_is_deleted_at_the_pgw() {
    let mut rig = Rig::new();
    let pdn = idle_ue(&mut rig);
    page(&mut rig, pdn, cause(Cause::CONTEXT_NOT_FOUND));
    rig.accept(PGW, Type::DELETE_SESSION_REQUEST);
    rig.assert_empty();
}

#[test]
fn a_late_error_indication_pages_an_idle_ue_once() {
    let mut rig = Rig::new();
    let pdn = rig.attach(1);
    let late = Event::LateErrorIndication {
        local: rig.bearer(pdn, 5).s5u_teid,
        remote: pdn.end(ENB, 5),
    };
    rig.event(late.clone());
    rig.release(pdn);
    rig.assert_silent();
    rig.event(late.clone());
    rig.event(late);
    // The MME may still be releasing the UE.
    rig.assert_silent();
    rig.wait(Duration::from_millis(200));
    assert_eq!(
        rig.accept(MME, NOTIFICATION).cause(),
        Cause::ERROR_INDICATION_RECEIVED
    );
    rig.assert_silent();
}
