//! Echo, and peers that restart, fall silent or lose a set of sessions (TS 23.007).

use crate::prelude::*;

const MINUTE: Duration = Duration::from_secs(60);

pub fn echo(rig: &mut Rig, from: IpAddr, counter: u8) -> Packet {
    rig.ask(from, Type::ECHO_REQUEST, Teid(0), |out| {
        _ = out.put(0, Recovery(counter))
    })
}

fn restart(rig: &mut Rig, peer: IpAddr) {
    echo(rig, peer, 1);
    echo(rig, peer, 2);
    rig.wait(Duration::ZERO);
}

fn in_sets(rig: &mut Rig, subscriber: u32, csid: u16) -> Pdn {
    let set = |node| {
        move |out: &mut Builder<'_>| {
            _ = out.raw(IeType::FQ_CSID, 0, &FqCsid::encode_one(node, csid))
        }
    };
    rig.create_with(Pdn::of(subscriber), set(MME), set(PGW))
}

#[test]
fn echo_gives_our_counter_and_features() {
    let answer = echo(&mut Rig::new(), MME, 1);
    assert_eq!(answer.get(0), Some(Recovery(RESTART_COUNTER)));
    let features = answer.get::<NodeFeatures>(0).unwrap().0;
    assert!(features & NodeFeatures::MABR != 0 && features & NodeFeatures::PRN != 0);
}

#[test]
fn a_restarted_mme_loses_its_sessions_and_the_pgw_is_told() {
    let mut rig = Rig::new();
    let pdn = rig.attach(1);
    restart(&mut rig, MME);
    assert_eq!(
        rig.accept(PGW, Type::DELETE_SESSION_REQUEST).header().teid,
        pdn.pgw_control().teid
    );
    assert_eq!(
        rig.ask(MME, Type::MODIFY_BEARER_REQUEST, pdn.s11, |_| ())
            .cause(),
        Cause::CONTEXT_NOT_FOUND
    );
    rig.assert_empty();
}

#[test]
fn the_session_that_shows_the_restart_survives_it() {
    let counter = |value| move |out: &mut Builder<'_>| _ = out.put(0, Recovery(value));
    for (mme, pgw) in [(0, 255), (255, 0)] {
        let mut rig = Rig::new();
        rig.create_with(Pdn::of(1), counter(255), counter(255));
        let new = rig.create_with(Pdn::of(2), counter(mme), counter(pgw));
        rig.wait(Duration::ZERO);
        assert_eq!(rig.sessions(), [rig.session(new)]);
    }
}

#[test]
fn an_older_counter_is_no_restart() {
    let mut rig = Rig::new();
    rig.attach(1);
    for counter in [5, 4, 5, 250, 5] {
        echo(&mut rig, MME, counter);
    }
    rig.wait(MINUTE);
    assert_eq!(rig.sessions().len(), 1);
}

#[test]
fn a_peer_that_repeats_our_counter_has_not_restarted() {
    let mut rig = Rig::with(|config| config.echo_interval = Some(MINUTE));
    rig.attach(1);
    echo(&mut rig, PGW, RESTART_COUNTER - 3);
    for (mme, sessions) in [
        (RESTART_COUNTER, 1),
        (RESTART_COUNTER, 1),
        (RESTART_COUNTER + 1, 0),
    ] {
        rig.wait(MINUTE);
        for (peer, counter) in [(PGW, RESTART_COUNTER), (MME, mme)] {
            let request = rig.expect(peer, Type::ECHO_REQUEST);
            rig.reply(&request, |out| _ = out.put(0, Recovery(counter)));
        }
        rig.wait(Duration::ZERO);
        assert_eq!(rig.sessions().len(), sessions);
    }
}

#[test]
fn a_restarted_pgw_is_reported_as_each_mme_can_take_it() {
    let (notification, delete) = (Type::PGW_RESTART_NOTIFICATION, Type::DELETE_BEARER_REQUEST);
    for (features, expected) in [
        (Some(NodeFeatures::PRN), &[notification][..]),
        (Some(0), &[delete, delete]),
        (None, &[notification, delete, delete]),
    ] {
        let mut rig = Rig::new();
        let first = rig.attach(1);
        rig.attach(2);
        let other = rig.connect(first.another(6, PGW2));
        rig.ask(MME, Type::ECHO_REQUEST, Teid(0), |out| {
            _ = out
                .put(0, Recovery(1))
                .put_some(0, features.map(NodeFeatures))
        });
        restart(&mut rig, PGW);
        for &kind in expected {
            let request = rig.accept(MME, kind);
            assert!(kind == delete || (request.get(0), request.get(1)) == (Some(PGW), Some(SGW)));
        }
        rig.assert_silent();
        assert_eq!(rig.sessions(), [rig.session(other)]);
    }
}

#[test]
fn a_silent_peer_keeps_its_sessions_unless_configured_otherwise() {
    for (timeout, sessions) in [(None, 1), (Some(2 * MINUTE), 0)] {
        let mut rig = Rig::with(|config| {
            (config.echo_interval, config.path_failure_timeout) = (Some(MINUTE), timeout)
        });
        rig.attach(1);
        rig.wait(2 * MINUTE);
        assert!(
            rig.sgw
                .peers()
                .iter()
                .map(|peer| peer.up)
                .eq([false, false])
        );
        rig.wait(2 * MINUTE);
        assert_eq!(rig.sessions().len(), sessions);
    }
}

#[test]
fn a_set_is_deleted_for_its_owner_and_the_other_side_is_told() {
    for (from, to, instance) in [(MME, PGW, 0), (PGW, MME, 2)] {
        let mut rig = Rig::new();
        in_sets(&mut rig, 1, 1);
        in_sets(&mut rig, 2, 1);
        let other = in_sets(&mut rig, 3, 2);
        let set = FqCsid::encode_one(from, 1);
        for (sender, sessions) in [(host(99), 3), (from, 1)] {
            let answer = rig.ask(
                sender,
                Type::DELETE_PDN_CONNECTION_SET_REQUEST,
                Teid(0),
                |out| _ = out.raw(IeType::FQ_CSID, instance, &set),
            );
            rig.wait(Duration::ZERO);
            assert_eq!((answer.cause(), rig.sessions().len()), (ACCEPTED, sessions));
        }
        assert_eq!(
            rig.accept(to, Type::DELETE_PDN_CONNECTION_SET_REQUEST)
                .raw(IeType::FQ_CSID, instance),
            Some(&set[..])
        );
        assert_eq!(rig.sessions(), [rig.session(other)]);
        rig.assert_silent();
    }
}

#[test]
fn with_sets_one_request_tells_of_a_restart() {
    let mut rig = Rig::new();
    (1..=3).for_each(|subscriber| _ = in_sets(&mut rig, subscriber, 1));
    restart(&mut rig, MME);
    rig.accept(PGW, Type::DELETE_PDN_CONNECTION_SET_REQUEST);
    rig.assert_silent();
    rig.assert_empty();
}

#[test]
fn a_new_mmes_set_goes_to_the_pgw() {
    let mut rig = Rig::new();
    let (pdn, set) = (in_sets(&mut rig, 1, 1), FqCsid::encode_one(MME2, 4));
    let answer = rig.ask(MME2, Type::MODIFY_BEARER_REQUEST, pdn.s11, |out| {
        _ = out.put(0, pdn.sender(MME2)).raw(IeType::FQ_CSID, 0, &set)
    });
    let update = rig.accept(PGW, Type::UPDATE_PDN_CONNECTION_SET_REQUEST);
    assert_eq!(update.raw(IeType::FQ_CSID, 0), Some(&set[..]));
    assert!(answer.get::<FqCsid>(1).is_some() && answer.get::<FqCsid>(1) == update.get(1));
}

#[test]
fn a_mass_clean_up_runs_in_slices_and_across_a_restart() {
    let mut rig = Rig::new();
    let pdns: Vec<Pdn> = (1..=900)
        .map(|subscriber| rig.create(Pdn::of(subscriber)))
        .collect();
    echo(&mut rig, MME, 1);
    echo(&mut rig, MME, 2);
    rig.0.sgw.tick(rig.0.now);
    rig.settle();
    assert!((700..900).contains(&rig.sessions().len()) && rig.sent.len() <= 64);
    // One that the sweep has yet to reach is gone all the same.
    assert_eq!(
        rig.ask(MME, Type::MODIFY_BEARER_REQUEST, pdns[899].s11, |_| ())
            .cause(),
        Cause::CONTEXT_NOT_FOUND
    );
    let new = rig.connect(Pdn::of(1000).another(5, PGW2));
    rig.restart();
    rig.wait(Duration::ZERO);
    assert_eq!(rig.sessions(), [rig.session(new)]);
}

#[test]
fn every_lost_session_is_reported_in_the_end() {
    let mut rig = Rig::new();
    (1..=300).for_each(|subscriber| _ = rig.create(Pdn::of(subscriber)));
    restart(&mut rig, MME);
    for _ in 0..300 {
        rig.accept(PGW, Type::DELETE_SESSION_REQUEST);
        rig.wait(Duration::ZERO);
    }
    rig.assert_silent();
    rig.assert_empty();
}

#[test]
fn a_restarted_peer_gets_no_answer_from_before() {
    let (mut rig, mut pdn) = (Rig::new(), Pdn::of(1));
    let (request, relayed) = rig.begin(&mut pdn, |out| Pdn::of(1).create(out, |_| ()));
    rig.reply(&relayed, |out| pdn.created(out));
    rig.answer_to(&request);
    restart(&mut rig, MME);
    rig.accept(PGW, Type::DELETE_SESSION_REQUEST);
    rig.deliver(&request);
    rig.expect(PGW, Type::CREATE_SESSION_REQUEST);
}
