//! The gateway as its own PGW.

use sgw_control::embedded::LocalApn;
use sgw_tunnel::Event;
use sgw_wire::{gtpv2::Ambr, ip::pco};

use super::*;

const CREATED: MessageType = MessageType::CREATE_SESSION_RESPONSE;

/// Two addresses and two prefixes.
pub fn small(config: &mut embedded::Config) {
    config.local = vec![LocalApn {
        name: "internet".into(),
        ipv4_pool: "10.45.0.0/30".parse().ok(),
        ipv6_pool: "2001:db8:45::/63".parse().ok(),
        dns: ["192.0.2.53", "2001:db8::53", "192.0.2.54"]
            .map(|text| text.parse().unwrap())
            .into(),
        mtu: 1380,
        max_ambr: Ambr::default(),
        rules: Vec::new(),
    }];
}

fn attach(
    rig: &mut Fixture,
    subscriber: u64,
    pdn_type: PdnType,
    flags: &[Flag],
    cause: Cause,
) -> Option<Paa> {
    rig.create(subscriber, pdn_type, flags);
    rig.expect_cause(CREATED, cause).ies().get(0)
}

fn attach_v4(rig: &mut Fixture, subscriber: u64) -> Ipv4Addr {
    attach(rig, subscriber, PdnType::IPV4, &[], Cause::REQUEST_ACCEPTED)
        .unwrap()
        .v4
}

fn detach(rig: &mut Fixture) {
    rig.delete(&[Flag::OI]);
    rig.expect_cause(
        MessageType::DELETE_SESSION_RESPONSE,
        Cause::REQUEST_ACCEPTED,
    );
}

#[test]
fn an_exhausted_pool_is_named_and_a_freed_address_serves_again() {
    with_and_without_crashes(small, |rig| {
        assert_eq!(
            [attach_v4(rig, 1), attach_v4(rig, 2)].map(|ip| ip.octets()),
            [[10, 45, 0, 1], [10, 45, 0, 2]]
        );
        attach(
            rig,
            3,
            PdnType::IPV4,
            &[],
            Cause::ALL_DYNAMIC_ADDRESSES_ARE_OCCUPIED,
        );
        assert_eq!((rig.tunnels.len(), rig.classifiers.len()), (4, 2));
        detach(rig);
        assert_eq!(attach_v4(rig, 3).octets(), [10, 45, 0, 2]);
    });
}

#[test]
fn a_ue_that_attaches_again_gives_its_old_address_back() {
    let mut rig = Fixture::new(small);
    (0..10).for_each(|_| _ = attach_v4(&mut rig, 1));
    detach(&mut rig);
    rig.expect_nothing_left();
}

#[test]
fn the_pdn_type_follows_the_pools_and_the_dual_address_flag() {
    let mut rig = Fixture::new(small);
    let mut granted = |subscriber, flags: &[Flag], cause| {
        attach(&mut rig, subscriber, PdnType::IPV4V6, flags, cause).map(|paa| paa.pdn_type)
    };
    assert_eq!(
        granted(1, &[Flag::DAF], Cause::REQUEST_ACCEPTED),
        Some(PdnType::IPV4V6)
    );
    assert_eq!(
        granted(2, &[], Cause::NEW_PDN_TYPE_SINGLE_ADDRESS),
        Some(PdnType::IPV4)
    );
    assert_eq!(
        granted(3, &[Flag::DAF], Cause::NEW_PDN_TYPE_NETWORK_PREFERENCE),
        Some(PdnType::IPV6)
    );
    assert_eq!(
        granted(4, &[Flag::DAF], Cause::ALL_DYNAMIC_ADDRESSES_ARE_OCCUPIED),
        None
    );

    let mut rig = Fixture::new(|config| {
        small(config);
        config.local[0].ipv6_pool = None;
    });
    for pdn_type in [PdnType::IPV6, PdnType::NON_IP, PdnType::ETHERNET] {
        attach(
            &mut rig,
            1,
            pdn_type,
            &[],
            Cause::PREFERRED_PDN_TYPE_NOT_SUPPORTED,
        );
    }
    rig.expect_nothing_left();
}

#[test]
fn a_static_address_is_granted_once() {
    let mut rig = Fixture::new(small);
    let granted = [1, 2].map(|subscriber| {
        rig.create_with(
            subscriber,
            |session| session.paa = Paa::ipv4([10, 45, 0, 2].into()),
            |_| (),
        );
        rig.expect(CREATED).ies().get::<Paa>(0).unwrap().v4.octets()
    });
    assert_eq!(granted, [[10, 45, 0, 2], [10, 45, 0, 1]]);
    assert_eq!(
        rig.logged()
            .iter()
            .filter(|what| what.contains("static address"))
            .count(),
        1
    );
}

#[test]
fn the_apn_matches_in_any_case_and_with_an_operator_identifier() {
    let mut rig = Fixture::new(small);
    rig.create_with(
        1,
        |session| session.apn = "InterNet.mnc001.mcc001.gprs",
        |_| (),
    );
    rig.expect_cause(CREATED, Cause::REQUEST_ACCEPTED);
}

#[test]
fn options_are_answered_in_the_ie_that_they_came_in() {
    for kind in [IeType::PCO, IeType::EPCO] {
        let mut rig = Fixture::new(small);
        let asked = pco::encode([pco::IPV4_LINK_MTU, pco::DNS_IPV4, 0x000c].map(|id| (id, [])));
        rig.create_with(1, |_| (), |request| _ = request.raw(kind, 0, &asked));
        let response = rig.expect(CREATED);
        let answer: Vec<_> = pco::containers(response.ies().find(kind, 0).unwrap().value).collect();
        let dns = |last| (pco::DNS_IPV4, last);
        assert_eq!(
            answer,
            [
                (pco::IPV4_LINK_MTU, &[5, 100][..]),
                dns(&[192, 0, 2, 53][..]),
                dns(&[192, 0, 2, 54][..])
            ]
        );
    }
}

#[test]
fn the_prefix_is_advertised_once_the_ue_is_reachable_and_before_it_expires() {
    with_and_without_crashes(small, |rig| {
        let injected = |rig: &Fixture| {
            rig.other_changes()
                .iter()
                .filter(|change| matches!(change, Change::Inject(..)))
                .count()
        };
        attach(rig, 1, PdnType::IPV6, &[], Cause::REQUEST_ACCEPTED);
        assert_eq!(injected(rig), 0);
        rig.activate();
        rig.activate();
        assert_eq!(injected(rig), 1);
        rig.wait(65_535 * SECOND);
        assert_eq!(injected(rig), 4);
        let is_uplink = |tunnel: &Tunnel| matches!(tunnel.action, Action::Decapsulate { .. });
        let (&uplink, _) = rig
            .tunnels
            .iter()
            .find(|(_, tunnel)| is_uplink(tunnel))
            .unwrap();
        rig.event(Event::RouterSolicitation(uplink));
        assert_eq!(injected(rig), 5);
    });
}

#[test]
fn a_changed_subscription_becomes_an_update_bearer_request() {
    let mut rig = Fixture::new(small);
    attach_v4(&mut rig, 1);
    rig.activate();
    let ambr = Ambr {
        uplink: 1,
        downlink: 2,
    };
    rig.request(MessageType::MODIFY_BEARER_COMMAND, |command| {
        command.put(0, ambr).bearer(0, |bearer| {
            _ = bearer.put(0, DEFAULT).put(0, messages::qos(8))
        });
    });
    let request = rig.accept(MessageType::UPDATE_BEARER_REQUEST, DEFAULT);
    assert_eq!(request.ies().get(0), Some(ambr));
    assert!(rig.tunnels.values().all(|tunnel| tunnel.qci == 8));
}

#[test]
fn a_session_whose_pool_has_left_the_settings_is_asked_to_attach_again() {
    let mut rig = Fixture::new(small);
    attach_v4(&mut rig, 1);
    rig.activate();
    rig.config.anchor.local[0].ipv4_pool = "10.46.0.0/24".parse().ok();
    rig.restart();
    rig.expect_eviction(Some(Cause::REACTIVATION_REQUESTED));
    rig.expect_nothing_left();
    assert_eq!(attach_v4(&mut rig, 1).octets(), [10, 46, 0, 1]);
}

#[test]
fn a_pool_can_grow_under_its_sessions_and_one_that_goes_takes_them_along() {
    let mut rig = Fixture::new(small);
    let set_pool = |rig: &mut Fixture, pool: &str| {
        rig.config.anchor.local[0].ipv4_pool = pool.parse().ok();
        let (now, config) = (rig.now, rig.config.clone());
        rig.sgw.reconfigure(now, config);
        let pool = rig.sgw.pools().remove(0);
        (pool.used, pool.size)
    };
    attach_v4(&mut rig, 1);
    rig.activate();
    assert_eq!(set_pool(&mut rig, "10.45.0.0/24"), (1, 254));
    rig.wait(std::time::Duration::from_secs(1));
    rig.expect_silence();
    assert_eq!(set_pool(&mut rig, "10.46.0.0/24"), (0, 254));
    rig.expect_eviction(Some(Cause::REACTIVATION_REQUESTED));
    rig.expect_nothing_left();
    assert_eq!(attach_v4(&mut rig, 1).octets(), [10, 46, 0, 1]);
    assert_eq!(set_pool(&mut rig, "10.46.0.0/16"), (1, 65_534));
    assert_eq!(attach_v4(&mut rig, 2).octets(), [10, 46, 0, 2]);
}
