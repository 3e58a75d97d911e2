//! Create Session and Delete Session.

use crate::prelude::*;

const PRIVATE: &[u8] = &[0x12, 0x34, 1, 2, 3];

#[test]
fn attach_joins_the_tunnels_and_detach_leaves_nothing() {
    let (mut rig, mut pdn) = (Rig::new(), Pdn::of(1));
    let (request, relayed) = rig.begin(&mut pdn, |out| Pdn::of(1).create(out, |_| ()));
    assert_eq!(relayed.header().teid, Teid(0));
    assert_eq!(relayed.get(0), Some(Fteid::new(If::S5C_SGW, pdn.s5, SGW)));
    assert_eq!(relayed.get::<Fteid>(1), None);
    let downlink: Fteid = relayed.bearer(5).get(2).unwrap();
    assert_eq!(
        (downlink.interface, downlink.address()),
        (If::S5U_SGW, SGW_S5U)
    );
    rig.assert_silent();

    rig.reply(&relayed, |out| pdn.created(out));
    let answer = rig.answer_to(&request);
    assert_eq!(answer.header().teid, pdn.sender(MME).teid);
    assert_eq!(answer.get(1), Some(pdn.pgw_control()));
    assert_eq!(answer.get(0), Some(Paa::ipv4(UE_ADDRESS)));
    assert_eq!(answer.get(0), Some(Recovery(RESTART_COUNTER)));
    assert_eq!(answer.bearer(5).get(2), Some(pdn.pgw_user(5)));
    let uplink: Fteid = answer.bearer(5).get(0).unwrap();
    assert_eq!((uplink.interface, uplink.address()), (If::S1U_SGW, SGW_S1U));
    assert_eq!(rig.action(uplink.teid), to_core(pdn.end(PGW, 5)));

    pdn.s11 = answer.get::<Fteid>(0).unwrap().teid;
    assert!(rig.is_buffering(pdn, 5));
    rig.packet_for(pdn, 5);
    rig.assert_silent();
    assert_eq!(rig.switch(pdn, ENB, &[5]).bearer(5).get(0), Some(uplink));
    assert_eq!(rig.action(downlink.teid), to_access(pdn.end(ENB, 5)));
    assert_eq!(rig.markers, []);

    rig.detach(pdn);
    rig.assert_silent();
    rig.assert_empty();
}

#[test]
fn ies_cross_unless_they_belong_to_one_interface() {
    let (mut rig, mut pdn) = (Rig::new(), Pdn::of(1));
    let (request, relayed) = rig.begin(&mut pdn, |out| {
        Pdn::of(1).create(out, |request| {
            request.flags = Indication::of(&[Flag::DAF, Flag::DTF])
        });
        out.raw(IeType::PCO, 0, b"up")
            .raw(IeType(240), 3, b"new")
            .raw(IeType::PRIVATE_EXTENSION, 0, PRIVATE);
        out.raw(IeType::ULI, 1, b"sgw")
            .raw(IeType::LDN, 0, b"mme")
            .put(0, Recovery(99));
        out.raw(IeType::SECONDARY_RAT_USAGE_DATA_REPORT, 0, &[2]);
    });
    let own = [
        IeType::FTEID,
        IeType::BEARER_CONTEXT,
        IeType::INDICATION,
        IeType::RECOVERY,
    ];
    for ie in request
        .message()
        .iter()
        .filter(|ie| !own.contains(&ie.kind))
    {
        let stays = matches!(
            (ie.kind, ie.instance),
            (IeType::ULI, 1) | (IeType::LDN | IeType::SECONDARY_RAT_USAGE_DATA_REPORT, _)
        );
        assert_eq!(
            relayed.raw(ie.kind, ie.instance),
            (!stays).then_some(ie.value),
            "{ie:?}"
        );
    }
    assert_eq!(relayed.get(0), Some(Indication::of(&[Flag::DAF])));
    assert_eq!(relayed.get(0), Some(Recovery(RESTART_COUNTER)));

    rig.reply(&relayed, |out| {
        pdn.created(out);
        out.raw(IeType::PCO, 0, b"down")
            .raw(IeType::PRIVATE_EXTENSION, 0, PRIVATE)
            .raw(IeType::FQDN, 0, b"cgf");
    });
    let answer = rig.answer_to(&request);
    assert_eq!(answer.raw(IeType::PCO, 0), Some(&b"down"[..]));
    assert_eq!(answer.raw(IeType::PRIVATE_EXTENSION, 0), Some(PRIVATE));
    assert_eq!(answer.raw(IeType::FQDN, 0), None);
}

#[test]
fn causes_17_to_19_accept() {
    for value in 17..=19 {
        let (mut rig, mut pdn) = (Rig::new(), Pdn::of(1));
        let (request, relayed) = rig.begin(&mut pdn, |out| Pdn::of(1).create(out, |_| ()));
        let bearers = [(Ebi(5), pdn.pgw_user(5))];
        rig.reply(&relayed, |out| {
            messages::session_answered(
                out,
                Cause(value),
                pdn.pgw_control(),
                Paa::ipv4(UE_ADDRESS),
                &bearers,
            )
        });
        assert_eq!(rig.answer_to(&request).cause_ie(), Cause(value).into());
        assert_eq!(rig.sessions().len(), 1);
    }
}

#[test]
fn a_refusal_by_the_pgw_is_relayed_to_the_senders_teid() {
    let (mut rig, mut pdn) = (Rig::new(), Pdn::of(1));
    let (request, relayed) = rig.begin(&mut pdn, |out| Pdn::of(1).create(out, |_| ()));
    rig.reply(&relayed, |out| {
        _ = out.put(0, Cause::APN_CONGESTION).put(0, EpcTimer(5))
    });
    let answer = rig.answer_to(&request);
    assert_eq!(
        (answer.cause_ie(), answer.get(0)),
        (remote(Cause::APN_CONGESTION), Some(EpcTimer(5)))
    );
    assert_eq!(answer.header().teid, pdn.sender(MME).teid);
    rig.assert_empty();
}

#[test]
fn a_silent_pgw_is_asked_again_and_then_reported() {
    let (mut rig, mut pdn) = (Rig::new(), Pdn::of(1));
    let (request, relayed) = rig.begin(&mut pdn, |out| Pdn::of(1).create(out, |_| ()));
    for _ in 0..3 {
        rig.deliver(&request);
        rig.wait(T3);
        assert_eq!(rig.expect(PGW, Type::CREATE_SESSION_REQUEST), relayed);
        rig.assert_silent();
    }
    rig.wait(T3);
    assert_eq!(
        rig.answer_to(&request).cause_ie(),
        Cause::REMOTE_PEER_NOT_RESPONDING.into()
    );
    // The PGW's late acceptance is of no use any more, so its session is deleted.
    rig.reply(&relayed, |out| pdn.created(out));
    let delete = rig.accept(PGW, Type::DELETE_SESSION_REQUEST);
    assert_eq!(delete.header().teid, pdn.pgw_control().teid);
    rig.assert_silent();
    rig.assert_empty();
}

#[test]
fn an_acceptance_without_its_bearer_is_an_invalid_reply() {
    let (mut rig, mut pdn) = (Rig::new(), Pdn::of(1));
    let (request, relayed) = rig.begin(&mut pdn, |out| Pdn::of(1).create(out, |_| ()));
    rig.reply(&relayed, |out| {
        _ = out.put(0, ACCEPTED).put(1, pdn.pgw_control())
    });
    assert_eq!(
        rig.answer_to(&request).cause(),
        Cause::INVALID_REPLY_FROM_REMOTE_PEER
    );
    assert_eq!(
        rig.accept(PGW, Type::DELETE_SESSION_REQUEST).header().teid,
        pdn.pgw_control().teid
    );
    rig.assert_empty();
}

#[test]
fn a_bearer_that_the_pgw_refuses_has_its_own_cause() {
    let (mut rig, mut pdn) = (Rig::new(), Pdn::of(1));
    let bearers = [NewBearer::new(Ebi(5), 9), NewBearer::new(Ebi(6), 1)];
    let (request, relayed) = rig.begin(&mut pdn, |out| {
        Pdn::of(1).create_with(out, &bearers, |_| ())
    });
    rig.reply(&relayed, |out| {
        pdn.created(out);
        out.bearer(0, |out| {
            _ = out.put(0, Ebi(6)).put(0, Cause::NO_RESOURCES_AVAILABLE)
        });
    });
    let answer = rig.answer_to(&request);
    assert_eq!(answer.cause(), Cause::REQUEST_ACCEPTED_PARTIALLY);
    assert_eq!(
        answer.bearer(6).get(0),
        Some(remote(Cause::NO_RESOURCES_AVAILABLE))
    );
    assert_eq!(rig.tunnels.len(), 2);
}

#[test]
fn an_emergency_ue_is_known_by_its_equipment() {
    let mut rig = Rig::new();
    for _ in 0..2 {
        let mut pdn = Pdn::of(1);
        let (request, relayed) = rig.begin(&mut pdn, |out| {
            Pdn::of(1).create(out, |request| request.imsi = None)
        });
        rig.reply(&relayed, |out| pdn.created(out));
        assert_eq!(rig.answer_to(&request).cause(), ACCEPTED);
    }
    let sessions = rig.sessions();
    assert_eq!(
        (sessions.len(), &sessions[0].imsi, sessions[0].emergency),
        (1, &None, true)
    );
}

#[test]
fn non_ip_and_ethernet_relay_alike() {
    for (pdn_type, name) in [(PdnType::NON_IP, "non_ip"), (PdnType::ETHERNET, "ethernet")] {
        let (mut rig, mut pdn, paa) = (Rig::new(), Pdn::of(1), Paa::unassigned(pdn_type));
        let (request, relayed) = rig.begin(&mut pdn, |out| {
            Pdn::of(1).create(out, |request| request.paa = paa)
        });
        rig.reply(&relayed, |out| {
            messages::session_created(out, pdn.pgw_control(), paa, &[(Ebi(5), pdn.pgw_user(5))])
        });
        assert_eq!(
            (relayed.get(0), rig.answer_to(&request).get(0)),
            (Some(paa), Some(paa))
        );
        assert_eq!(rig.sessions()[0].pdn_type, name);
    }
}

#[test]
fn a_collision_replaces_only_its_connection() {
    let mut rig = Rig::new();
    let old = rig.attach(1);
    let other = rig.connect(old.another(6, PGW));
    let replaced = rig.bearer(old, 5);
    let new = rig.attach(1);
    rig.assert_silent();
    assert_eq!(rig.action(replaced.s5u_teid), None);
    assert_eq!(rig.downlink(other, 6), to_access(other.end(ENB, 6)));

    // The old context's late end does not touch the new one.
    let request = rig.delete(MME, old, &[Flag::SI]);
    assert_eq!(rig.answer_to(&request).cause(), ACCEPTED);
    assert_eq!(rig.sessions(), [rig.session(new)]);
}

#[test]
fn a_collision_at_another_pgw_cleans_up_the_old_one() {
    let mut rig = Rig::new();
    let old = rig.attach(1);
    rig.connect(old.another(5, PGW2));
    let request = rig.accept(PGW, Type::DELETE_SESSION_REQUEST);
    assert_eq!(
        request.get::<Fteid>(0).map(|sender| sender.teid),
        Some(old.s5)
    );
    assert_eq!(rig.tunnels.len(), 2);
}

#[test]
fn a_collision_with_a_dedicated_bearer_takes_only_that() {
    let mut rig = Rig::new();
    let first = rig.attach(1);
    rig.add_bearer(first, 6, 1);
    let second = rig.connect(first.another(6, PGW));
    assert_eq!(
        (
            rig.session(first).bearers.len(),
            rig.session(second).bearers.len()
        ),
        (1, 1)
    );
}

#[test]
fn a_delete_that_overtakes_the_pgws_answer_leaves_nothing_there() {
    let mut rig = Rig::new();
    let first = rig.attach(1);
    let (mut second, plain) = (first.another(6, PGW2), first.another(6, PGW2));
    let (create, relayed) = rig.begin(&mut second, |out| plain.create(out, |_| ()));
    let delete = rig.delete(MME, second, &[Flag::OI]);
    assert_eq!(rig.answer_to(&delete).cause(), ACCEPTED);
    rig.reply(&relayed, |out| second.created(out));
    assert_eq!(rig.answer_to(&create).cause(), Cause::CONTEXT_NOT_FOUND);
    rig.accept(PGW2, Type::DELETE_SESSION_REQUEST);
    rig.detach(first);
    rig.assert_empty();
}

#[test]
fn a_session_goes_even_if_its_pgw_is_silent() {
    let mut rig = Rig::new();
    let pdn = rig.attach(1);
    let request = rig.delete(MME, pdn, &[Flag::OI]);
    assert_eq!(rig.downlink(pdn, 5), Some(Action::Discard));
    rig.wait(GIVING_UP);
    assert_eq!(
        rig.answer_to(&request).cause(),
        Cause::REMOTE_PEER_NOT_RESPONDING
    );
    rig.assert_empty();
}

#[test]
fn signalling_and_tunnels_work_over_ipv6_and_with_both_families() {
    let v6 = |number: u16| {
        IpAddr::V6(std::net::Ipv6Addr::new(
            0x2001, 0xdb8, 0, 0, 0, 0, 0, number,
        ))
    };
    let both = |v4, v6| [v4, v6].into_iter().collect();
    let mut rig = Rig::with(|config| {
        (config.s11, config.s5c, config.s1u) =
            (both(SGW, v6(1)), both(SGW, v6(1)), both(SGW_S1U, v6(2)));
    });
    let mut pdn = Pdn {
        pgw: v6(20),
        ..Pdn::of(1)
    };
    let request = rig.compose(v6(10), Type::CREATE_SESSION_REQUEST, Teid(0), |out| {
        pdn.create(out, |request| request.sender = pdn.sender(v6(10)))
    });
    let request = Packet {
        local: v6(1),
        ..request
    };
    rig.deliver(&request);
    let relayed = rig.expect(v6(20), Type::CREATE_SESSION_REQUEST);
    assert_eq!(relayed.local, v6(1));
    rig.reply(&relayed, |out| {
        messages::session_created(
            out,
            pdn.pgw_control(),
            Paa::ipv4(UE_ADDRESS),
            &[(Ebi(5), Pdn::of(1).pgw_user(5))],
        )
    });
    let answer = rig.answer_to(&request);
    assert!(
        answer
            .bearer(5)
            .get::<Fteid>(0)
            .unwrap()
            .addresses()
            .eq([SGW_S1U, v6(2)])
    );

    pdn.s11 = answer.get::<Fteid>(0).unwrap().teid;
    let dual = Fteid {
        v4: pdn.radio(ENB, 5).1.v4,
        ..pdn.radio(v6(30), 5).1
    };
    rig.modify(MME, pdn, modify(&[(Ebi(5), dual)]));
    assert_eq!(rig.downlink(pdn, 5), to_access(at(ENB, dual.teid.0)));
    rig.modify(MME, pdn, modify(&[pdn.radio(v6(31), 5)]));
    assert_eq!(rig.downlink(pdn, 5), to_access(pdn.end(v6(31), 5)));
    assert_eq!(rig.markers, [at(ENB, dual.teid.0)]);
}

#[test]
fn attaching_again_and_again_leaves_no_second_connection_behind() {
    let mut rig = Rig::new();
    for _ in 0..3 {
        let first = rig.attach(1);
        rig.connect(first.another(6, PGW));
        assert_eq!((rig.sessions().len(), rig.sgw.counters().ues), (2, 1));
    }
}

#[test]
fn the_pgw_hears_of_lte_m_and_satellites_only_if_the_mme_says_so() {
    for (rat, flags, reported) in [
        (9, &[][..], 6),
        (9, &[Flag::LTEMPI], 9),
        (16, &[], 8),
        (20, &[Flag::SRTPI], 12),
    ] {
        let change = |request: &mut CreateSession<'_>| {
            (request.rat, request.flags) = (RatType(rat), Indication::of(flags))
        };
        let (_, relayed) = Rig::new().begin(&mut Pdn::of(1), |out| Pdn::of(1).create(out, change));
        assert_eq!(relayed.get(0), Some(RatType(reported)));
    }
}

#[test]
fn an_unauthenticated_imsi_does_not_displace_its_owner() {
    let (mut rig, mut pdn) = (Rig::new(), Pdn::of(1));
    rig.attach(1);
    rig.begin(&mut pdn, |out| {
        Pdn::of(1).create(out, |request| {
            request.flags = Indication::of(&[Flag::UIMSI])
        })
    });
    rig.attach(1);
    assert_eq!(rig.sgw.sessions_of(Subscriber::Imsi(imsi(1))).len(), 2);
}
