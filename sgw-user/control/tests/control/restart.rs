//! The controller's own restart, from its records.

use std::collections::BTreeSet;

use sgw_control::RestoreError;

use crate::{forwarding::forward, prelude::*};

#[test]
fn sessions_and_timers_come_back() {
    let mut rig = Rig::new();
    let (first, idle) = (rig.attach(1), rig.attach(2));
    rig.add_bearer(first, 6, 1);
    rig.connect(first.another(7, PGW2));
    forward(&mut rig, first, ENB2);
    rig.release(idle);
    crate::peers::echo(&mut rig, MME, 3);
    let before = (rig.session(first), rig.session(idle), rig.sgw.peers());
    rig.restart();
    assert_eq!(
        (rig.session(first), rig.session(idle), rig.sgw.peers()),
        before
    );

    rig.switch(first, ENB2, &[5, 6, 7]);
    rig.packet_for(idle, 5);
    rig.accept(MME, Type::DOWNLINK_DATA_NOTIFICATION);
    rig.wait(rig.config.forwarding_timeout);
    assert_eq!(rig.tunnels.len(), 8);
}

#[test]
fn an_acknowledged_request_gets_the_same_answer() {
    let mut rig = Rig::new();
    let pdn = rig.attach(1);
    let request = rig.delete(MME, pdn, &[Flag::OI]);
    rig.accept(PGW, Type::DELETE_SESSION_REQUEST);
    let answer = rig.answer_to(&request);
    rig.restart();
    rig.deliver(&request);
    assert_eq!(rig.answer_to(&request), answer);
    rig.assert_silent();
    rig.assert_empty();
}

#[test]
fn a_request_that_was_cut_off_is_done_once() {
    let (mut rig, mut pdn) = (Rig::new(), Pdn::of(1));
    let (request, relayed) = rig.begin(&mut pdn, |out| Pdn::of(1).create(out, |_| ()));
    rig.restart();
    rig.deliver(&request);
    rig.wait(Duration::ZERO);
    assert_eq!(rig.expect(PGW, Type::CREATE_SESSION_REQUEST), relayed);
    let (_, next) = rig.begin(&mut Pdn::of(2), |out| Pdn::of(2).create(out, |_| ()));
    assert!(next.header().sequence > relayed.header().sequence);
    rig.reply(&relayed, |out| pdn.created(out));
    assert_eq!(rig.answer_to(&request).cause(), ACCEPTED);
    rig.assert_silent();
}

#[test]
fn after_a_long_outage_old_requests_are_not_sent_again() {
    let mut rig = Rig::new();
    let (request, _) = rig.begin(&mut Pdn::of(1), |out| Pdn::of(1).create(out, |_| ()));
    rig.now += Duration::from_secs(3600);
    rig.restart();
    rig.wait(Duration::ZERO);
    assert_eq!(
        rig.answer_to(&request).cause(),
        Cause::REMOTE_PEER_NOT_RESPONDING
    );
    rig.assert_silent();
    rig.assert_empty();
}

#[test]
fn other_settings_keep_the_sessions_or_are_refused() {
    let mut rig = Rig::new();
    (1..=3).for_each(|subscriber| _ = rig.attach(subscriber));
    rig.config.limits.bearers = 100_000;
    rig.restart();
    rig.attach(4);
    rig.config.limits.bearers = 3;
    assert!(
        matches!(rig.try_restart(), Err(RestoreError::DoesNotFit(text)) if text.contains("--max-bearers"))
    );
    rig.config.limits.bearers = 100_000;
    rig.config.s1u = [host(99)].into_iter().collect();
    assert!(
        matches!(rig.try_restart(), Err(RestoreError::DoesNotFit(text)) if text.contains("192.0.2.2, which --s1u"))
    );
}

#[test]
fn a_record_that_is_cut_short_is_not_trusted() {
    let mut rig = Rig::new();
    rig.attach(1);
    rig.store
        .values_mut()
        .for_each(|value| value.truncate(value.len() / 2));
    assert!(matches!(
        rig.try_restart(),
        Err(RestoreError::Corrupt { .. })
    ));
}

#[test]
fn an_export_in_slices_rebuilds_the_store() {
    let mut rig = Rig::new();
    (1..=20).for_each(|subscriber| _ = rig.attach(subscriber));
    rig.begin(&mut Pdn::of(21), |out| Pdn::of(21).create(out, |_| ()));
    let mut before = std::mem::take(&mut rig.store);
    let mut cursor = Some(0);
    while let Some(at) = cursor {
        cursor = rig.sgw.export(at, 3);
        rig.settle();
    }
    // The gateway's own record has a later sequence number.
    assert_eq!(
        rig.store.pop_first().map(|record| record.0),
        before.pop_first().map(|record| record.0)
    );
    assert_eq!(rig.store, before);
}

/// 300 sessions whose MME has restarted, of which the PGW has been told of only the first few.
fn with_queued_clean_ups() -> (Rig, BTreeSet<Teid>) {
    let mut rig = Rig::new();
    (1..=300).for_each(|subscriber| _ = rig.create(Pdn::of(subscriber)));
    let at_pgw = rig.sessions().into_iter().flat_map(|session| session.pgw);
    let at_pgw = at_pgw.map(|endpoint| endpoint.teid).collect();
    crate::peers::echo(&mut rig, MME, 1);
    crate::peers::echo(&mut rig, MME, 2);
    rig.wait(Duration::ZERO);
    assert!(rig.sessions().is_empty() && rig.sent.len() == 64);
    rig.sent.clear();
    (rig, at_pgw)
}

#[test]
fn queued_clean_ups_survive_restarts_a_compaction_and_a_long_outage() {
    let (mut rig, mut at_pgw) = with_queued_clean_ups();
    assert_eq!(at_pgw.len(), 300);
    while !at_pgw.is_empty() {
        rig.store.clear();
        let mut cursor = Some(0);
        while let Some(from) = cursor {
            cursor = rig.sgw.export(from, 50);
            rig.settle();
        }
        rig.sent.clear();
        rig.now += Duration::from_secs(3600);
        rig.restart();
        rig.wait(Duration::ZERO);
        assert_eq!(rig.sent.len(), at_pgw.len().min(64));
        for _ in 0..50 {
            let request = rig.expect(PGW, Type::DELETE_SESSION_REQUEST);
            assert!(at_pgw.remove(&request.header().teid), "it came twice");
            rig.reply(&request, |out| _ = out.put(0, ACCEPTED));
            rig.wait(Duration::ZERO);
        }
    }
    rig.assert_silent();
    rig.assert_empty();
}

#[test]
fn queued_clean_ups_to_a_silent_peer_are_erased() {
    let (mut rig, _) = with_queued_clean_ups();
    rig.restart();
    rig.wait(2 * GIVING_UP);
    rig.sent.clear();
    rig.restart();
    rig.wait(Duration::ZERO);
    rig.assert_silent();
    rig.assert_empty();
}

#[test]
fn an_unreadable_batch_of_responses_costs_no_later_one() {
    const RESPONSES: u64 = 5 << 56;
    let mut rig = Rig::new();
    let pdns = [1, 2, 3].map(|subscriber| rig.attach(subscriber));
    let request = rig.delete(MME, pdns[2], &[]);
    let response = rig.answer_to(&request);
    rig.store.get_mut(&(RESPONSES + 1)).unwrap().push(0);
    for _ in 0..2 {
        rig.restart();
        rig.deliver(&request);
        assert_eq!(rig.answer_to(&request), response);
    }
}

#[test]
fn without_the_node_record_a_peers_restart_still_takes_its_sessions() {
    const NODE: u64 = 1 << 56;
    let mut rig = Rig::new();
    for counter in 1..=3 {
        crate::peers::echo(&mut rig, MME, counter);
        rig.wait(GIVING_UP);
        rig.sent.clear();
        rig.attach(counter.into());
    }
    rig.store.get_mut(&NODE).unwrap().push(0);
    rig.restart();
    assert_eq!(rig.sessions().len(), 1);
    crate::peers::echo(&mut rig, MME, 4);
    rig.wait(Duration::ZERO);
    assert_eq!(rig.sessions(), []);
}
