//! The APN-AMBR cap of a local APN, and the dedicated bearers that its rules become.

use sgw_control::embedded::ConfiguredRule;
use sgw_wire::{
    diameter::gxx::Rule,
    gtpv2::{Ambr, BearerQos},
};

use super::*;

const CREATED: MessageType = MessageType::CREATE_SESSION_RESPONSE;
const CREATE: MessageType = MessageType::CREATE_BEARER_REQUEST;
const UPDATE: MessageType = MessageType::UPDATE_BEARER_REQUEST;
const VOICE: Ebi = Ebi(6);
/// Above the subscription's uplink, and below its downlink.
const CAP: Ambr = Ambr {
    uplink: 200_000,
    downlink: 10_000,
};

fn capped(config: &mut embedded::Config) {
    local::small(config);
    config.local[0].max_ambr = CAP;
}

fn with_voice(config: &mut embedded::Config) {
    capped(config);
    let rule = Rule {
        name: "voice".into(),
        precedence: 10,
        qos: messages::qos(1),
        filters: messages::qos_rule("voice", 1, 5060).filters,
    };
    config.local[0].rules = vec![ConfiguredRule { apn: None, rule }];
}

impl Fixture {
    /// The uplink and the downlink limit of each bearer.
    fn limits(&self) -> Vec<[u32; 2]> {
        let kbps = |teid| self.tunnels[&teid].limit.map_or(0, |limit| limit.kbps);
        let bearers = self.sessions().remove(0).bearers.into_iter();
        bearers
            .map(|it| [it.s1u_teid, it.s5u_teid].map(kbps))
            .collect()
    }

    fn attach_dual_stack(&mut self) -> Received {
        self.create(1, PdnType::IPV4V6, &[Flag::DAF]);
        self.expect_cause(CREATED, Cause::REQUEST_ACCEPTED)
    }

    fn subscribe(&mut self, uplink: u32, downlink: u32) -> Option<Ambr> {
        self.request(MessageType::MODIFY_BEARER_COMMAND, |command| {
            let ambr = Ambr { uplink, downlink };
            command.put(0, ambr).bearer(0, |it| _ = it.put(0, DEFAULT));
        });
        self.accept(UPDATE, DEFAULT).ies().get(0)
    }
}

#[test]
fn the_cap_bounds_what_the_mme_is_granted_and_what_is_enforced() {
    for configure in [capped, with_voice] {
        with_and_without_crashes(configure, |rig| {
            let granted = rig.attach_dual_stack().ies().get::<Ambr>(0).unwrap();
            assert_eq!([granted.uplink, granted.downlink], [100_000, 10_000]);
            assert_eq!(rig.limits()[0], [100_000, 10_000]);
            if !rig.config.anchor.local[0].rules.is_empty() {
                rig.accept(CREATE, VOICE);
            }
            rig.activate();
            let granted = rig.subscribe(900_000, 64).unwrap();
            assert_eq!([granted.uplink, granted.downlink], [200_000, 64]);
            assert_eq!(rig.limits()[0], [200_000, 64]);
            assert_eq!(rig.subscribe(0, 0), Some(CAP));
            assert!(rig.tunnels.values().all(|it| it.limit.unwrap().is_breakout));
        });
    }
}

#[test]
fn a_cap_that_a_restart_brings_holds_for_the_stored_connections() {
    let mut rig = Fixture::new(local::small);
    assert_eq!(rig.attach_dual_stack().ies().get::<Ambr>(0), None);
    assert_eq!(rig.limits(), [[100_000, 300_000]]);
    rig.config.anchor.local[0].max_ambr = CAP;
    let mut sgw = rig.restore(&rig.store).unwrap();
    let limit = |change| match change {
        Change::Set(_, tunnel) => tunnel.limit.map(|limit| limit.kbps),
        _ => None,
    };
    let limits: Vec<_> = sgw.initial_changes().filter_map(limit).collect();
    assert_eq!(limits, [100_000, 10_000]);
}

#[test]
fn a_rule_becomes_a_dedicated_bearer_in_both_families() {
    with_and_without_crashes(with_voice, |rig| {
        rig.attach_dual_stack();
        assert_eq!(rig.binding(), []);
        let request = rig.accept(CREATE, VOICE);
        let qos = request.bearers().find_map(|(_, it)| it.get::<BearerQos>(0));
        assert_eq!(qos, Some(messages::qos(1)));
        rig.activate();
        assert_eq!(rig.binding(), [(5060, 1); 2]);
        assert_eq!(rig.limits(), [[100_000, 10_000], [128, 128]]);
        rig.expect_silence();
        rig.delete(&[Flag::OI]);
        rig.expect(MessageType::DELETE_SESSION_RESPONSE);
        rig.expect_nothing_left();
    });
}

#[test]
fn a_bearer_that_is_refused_for_the_moment_is_asked_for_again() {
    with_and_without_crashes(with_voice, |rig| {
        rig.attach_dual_stack();
        let request = rig.expect(CREATE);
        rig.answer(&request, Cause::TEMPORARILY_REJECTED, VOICE);
        rig.expect_silence();
        rig.wait(SECOND);
        rig.accept(CREATE, VOICE);
        assert_eq!(rig.binding(), [(5060, 1); 2]);
    });
}

#[test]
fn the_traffic_of_a_refused_or_lost_bearer_uses_the_default_one() {
    for is_refused in [true, false] {
        with_and_without_crashes(with_voice, |rig| {
            rig.attach_dual_stack();
            if is_refused {
                let request = rig.expect(CREATE);
                rig.answer(&request, Cause::UE_REFUSES, VOICE);
            } else {
                rig.accept(CREATE, VOICE);
                rig.request(MessageType::DELETE_BEARER_COMMAND, |command| {
                    messages::bearer_list(command, 0, &[VOICE])
                });
                rig.accept(MessageType::DELETE_BEARER_REQUEST, VOICE);
            }
            rig.wait(60 * SECOND);
            rig.expect_silence();
            assert_eq!((rig.binding(), rig.tunnels.len()), (vec![], 2));
            assert!(rig.logged().iter().any(|it| it.contains("refused or lost")));
        });
    }
}

#[test]
fn a_gbr_rule_without_rates_does_not_escape_the_cap() {
    let mut rig = Fixture::new(|config| {
        with_voice(config);
        let qos = &mut config.local[0].rules[0].rule.qos;
        (qos.mbr_downlink, qos.gbr_downlink) = (0, 0);
    });
    rig.attach_dual_stack();
    rig.accept(CREATE, VOICE);
    assert_eq!(rig.limits(), [[100_000, 10_000], [128, 10_000]]);
}
