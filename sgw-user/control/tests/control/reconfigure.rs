//! New settings for a controller that has sessions.

use sgw_control::{Config, Effects};

use crate::prelude::*;

fn reconfigure(rig: &mut Rig, change: impl FnOnce(&mut Config)) {
    change(&mut rig.config);
    let (now, config, mut effects) = (rig.now, rig.config.clone(), Effects::default());
    rig.sgw.reconfigure(now, config);
    rig.sgw.take_effects(&mut effects);
    assert!(effects.is_empty(), "a standby may store and send nothing");
}

#[test]
fn a_lower_limit_refuses_new_sessions_and_ends_none() {
    let mut rig = Rig::new();
    let pdns = [1, 2].map(|subscriber| rig.attach(subscriber));
    reconfigure(&mut rig, |config| config.limits.sessions = Some(1));
    let request = rig.compose(MME, Type::CREATE_SESSION_REQUEST, Teid(0), |out| {
        Pdn::of(3).create(out, |_| ())
    });
    assert_eq!(rig.refusal(&request).cause, Cause::NO_RESOURCES_AVAILABLE);
    pdns.iter().for_each(|&pdn| _ = rig.switch(pdn, ENB2, &[5]));
    reconfigure(&mut rig, |config| config.limits.sessions = None);
    rig.attach(3);
}

#[test]
fn the_limits_of_peers_and_of_cached_responses_follow() {
    let mut rig = Rig::with(|config| config.limits.peers = 2);
    let second = rig.attach(1).another(6, PGW2);
    let request = rig.compose(MME, Type::CREATE_SESSION_REQUEST, second.s11, |out| {
        second.create(out, |_| ())
    });
    assert_eq!(rig.refusal(&request).cause, Cause::NO_RESOURCES_AVAILABLE);
    reconfigure(&mut rig, |config| config.limits.peers = 3);
    rig.connect(second);
    rig.config.limits.cached_responses = 1;
    let (now, config) = (rig.now, rig.config.clone());
    rig.sgw.reconfigure(now, config);
    rig.settle();
    assert_eq!(rig.sgw.counters().cached_responses, 1);
}

#[test]
fn echo_follows_its_new_interval_with_one_timer() {
    let second = Duration::from_secs(1);
    let mut rig = Rig::with(|config| config.echo_interval = None);
    rig.attach(1);
    let timers = rig.sgw.resources().1;
    for interval in [60, 5] {
        reconfigure(&mut rig, |config| {
            config.echo_interval = Some(interval * second)
        });
        assert_eq!(rig.sgw.resources().1, timers + 1);
    }
    rig.wait(5 * second);
    rig.expect(MME, Type::ECHO_REQUEST);
}
