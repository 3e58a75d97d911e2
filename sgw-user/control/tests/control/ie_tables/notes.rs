//! Rows and notes that store an IE, hold it back, or choose its receiver.

use crate::prelude::*;

const MODIFY: Type = Type::MODIFY_BEARER_REQUEST;
const USAGE: IeType = IeType::SECONDARY_RAT_USAGE_DATA_REPORT;
const PRESENCE: IeType = IeType::PRESENCE_REPORTING_AREA_INFORMATION;

fn values(packet: &Packet, kind: IeType) -> Vec<Vec<u8>> {
    let ies = packet.message().all(kind, 0);
    ies.map(|ie| ie.value.to_vec()).collect()
}

fn set(out: &mut Builder<'_>, node: IpAddr, csid: u16) {
    out.raw(IeType::FQ_CSID, 0, &FqCsid::encode_one(node, csid));
}

fn located(out: &mut Builder<'_>) {
    messages::location(out, RatType::EUTRAN, 7);
}

/// Sends a Modify Bearer that goes on to the PGW, completes it, and gives the PGW's request.
fn report(rig: &mut Rig, from: IpAddr, pdn: Pdn, fill: impl FnOnce(&mut Builder<'_>)) -> Packet {
    let request = rig.send(from, MODIFY, pdn.s11, fill);
    let relayed = rig.accept(PGW, MODIFY);
    assert_eq!(rig.answer_to(&request).cause(), ACCEPTED);
    relayed
}

/// A relocation of bearers 5 and 6 that names no default bearer, as after a Gn/Gp SGSN.
fn relocate(rig: &mut Rig, flags: &[Flag], more: impl FnOnce(&mut Builder<'_>)) -> Packet {
    let pdn = Pdn::of(1);
    let bearers = [5, 6].map(|ebi| NewBearer {
        pgw: Some(pdn.pgw_user(ebi)),
        ..NewBearer::new(Ebi(ebi), 9)
    });
    let usual = rig.compose(MME, Type::CREATE_SESSION_REQUEST, Teid(0), |out| {
        pdn.create_with(out, &bearers, |request| {
            (request.pgw, request.flags) = (pdn.pgw_control(), Indication::of(flags));
        })
    });
    rig.send(MME, Type::CREATE_SESSION_REQUEST, Teid(0), |out| {
        more(out.copy(usual.message().iter().filter(|ie| ie.kind != IeType::EBI)))
    })
}

fn with_isr(rig: &mut Rig, pdn: Pdn) {
    rig.release(pdn);
    let answer = rig.ask(SGSN, MODIFY, pdn.s11, |out| {
        out.put(0, pdn.sender(SGSN)).set_flag(Flag::ISRAI);
    });
    assert_eq!(answer.cause(), ACCEPTED);
}

/// A location with its timestamp, both made of `time`.
fn located_at(out: &mut Builder<'_>, time: u8) {
    out.raw(IeType::ULI, 0, &[time]);
    out.raw(IeType::ULI_TIMESTAMP, 0, &[0, 0, 0, time]);
}

#[test]
fn after_a_gn_sgsn_the_pgw_gets_the_ambr_and_chooses_the_default_bearer() {
    let mut rig = Rig::new();
    let request = relocate(&mut rig, &[Flag::OI], |_| ());
    let relayed = rig.expect(PGW, MODIFY);
    assert_eq!(relayed.get(0), Some(messages::AMBR));
    rig.reply(&relayed, |out| {
        messages::verdict(out.put(0, Ebi(6)), ACCEPTED, [Ebi(5), Ebi(6)])
    });
    assert_eq!(rig.answer_to(&request).get(0), Some(Ebi(6)));
    assert_eq!(rig.sessions()[0].default_ebi, Ebi(6));
}

#[test]
fn an_s1_relocation_keeps_what_the_pgw_must_get_until_modify_bearer() {
    let mut rig = Rig::new();
    rig.restarts_always = true;
    let request = relocate(&mut rig, &[Flag::RPPCSI, Flag::EPCOSI], |out| {
        out.put(1, ENB)
            .raw(IeType::PORT_NUMBER, 1, &[1, 2])
            .put(2, MME);
        out.raw(PRESENCE, 0, &[0, 0, 1, 1])
            .raw(PRESENCE, 0, &[0, 0, 2, 2]);
    });
    let pdn = Pdn {
        s11: rig.answer_to(&request).get::<Fteid>(0).unwrap().teid,
        ..Pdn::of(1)
    };
    rig.restarts_always = false;
    let first = report(&mut rig, MME, pdn, located);
    for kind in [IeType::MEI, IeType::IMSI, IeType::AMBR, PRESENCE] {
        assert_eq!(values(&first, kind), values(&request, kind), "{kind}");
    }
    assert_eq!((first.get(0), first.get(2)), (Some(ENB), Some(MME)));
    assert_eq!(first.raw(IeType::PORT_NUMBER, 0), Some(&[1, 2][..]));
    assert_eq!(values(&first, IeType::ULI).len(), 1);
    assert_ne!(first.raw(IeType::ULI, 0), request.raw(IeType::ULI, 0));
    let flags = Indication::of(&[Flag::RPPCSI, Flag::EPCOSI]);
    assert_eq!(first.message().indication(), flags);

    let second = report(&mut rig, MME, pdn, located);
    let kinds: Vec<_> = second.message().iter().map(|ie| ie.kind).collect();
    assert_eq!(kinds, [IeType::ULI, IeType::IP_ADDRESS]);
}

#[test]
fn a_new_mme_gets_the_pgws_latest_set() {
    let mut rig = Rig::new();
    let pdn = rig.create_with(Pdn::of(1), |out| set(out, MME, 1), |out| set(out, PGW, 1));
    for (mme, known) in [(MME2, 1), (MME, 2)] {
        let answer = rig.ask(mme, MODIFY, pdn.s11, |out| {
            set(out.put(0, pdn.sender(mme)), mme, 9)
        });
        assert_eq!(
            values(&answer, IeType::FQ_CSID),
            [FqCsid::encode_one(PGW, known)]
        );
        assert!(answer.raw(IeType::FQ_CSID, 1).is_some());
        let update = rig.expect(PGW, Type::UPDATE_PDN_CONNECTION_SET_REQUEST);
        rig.reply(&update, |out| set(out.put(0, ACCEPTED), PGW, 2));
    }
}

#[test]
fn sets_in_a_bearer_procedure_are_stored() {
    for (node, instance) in [(MME, 0), (PGW, 2)] {
        let mut rig = Rig::new();
        let pdn = rig.attach(1);
        rig.send(PGW, Type::UPDATE_BEARER_REQUEST, pdn.s5, |out| {
            messages::update_bearer(out, Ebi(5), 9);
            set(out, PGW, 4);
        });
        let relayed = rig.expect(MME, Type::UPDATE_BEARER_REQUEST);
        rig.reply(&relayed, |out| {
            messages::verdict(out, ACCEPTED, [Ebi(5)]);
            set(out, MME, 4);
        });
        rig.send(
            node,
            Type::DELETE_PDN_CONNECTION_SET_REQUEST,
            Teid(0),
            |out| {
                out.raw(IeType::FQ_CSID, instance, &FqCsid::encode_one(node, 4));
            },
        );
        rig.wait(Duration::ZERO);
        assert_eq!(rig.sessions(), []);
    }
}

#[test]
fn the_serving_mmes_identifier_is_in_every_modify_bearer() {
    let mut rig = Rig::new();
    let pdn = rig.create_with(Pdn::of(1), |out| _ = out.put(2, host(99)), |_| ());
    assert_eq!(report(&mut rig, MME, pdn, located).get(2), Some(host(99)));
    let moved = report(&mut rig, MME2, pdn, |out| {
        located(out.put(0, pdn.sender(MME2)))
    });
    assert_eq!(moved.get::<IpAddr>(2), None);
    rig.ask(MME2, MODIFY, pdn.s11, |out| _ = out.put(2, host(98)));
    assert_eq!(report(&mut rig, MME2, pdn, located).get(2), Some(host(98)));
}

#[test]
fn the_pgw_hears_when_a_new_mme_differs_in_its_support_of_epco() {
    let mut rig = Rig::new();
    let pdn = rig.create_with(Pdn::of(1), |out| _ = out.set_flag(Flag::EPCOSI), |_| ());
    rig.ask(MME2, MODIFY, pdn.s11, |out| {
        out.put(0, pdn.sender(MME2)).set_flag(Flag::EPCOSI);
    });
    rig.assert_silent();
    let relayed = report(&mut rig, MME, pdn, |out| _ = out.put(0, pdn.sender(MME)));
    assert!(!relayed.message().indication().has(Flag::EPCOSI));
    rig.ask(MME2, MODIFY, pdn.s11, |out| {
        _ = out.put(0, pdn.sender(MME2))
    });
    rig.assert_silent();
}

#[test]
fn a_mei_that_the_pgw_lacks_is_reported_once() {
    let mut rig = Rig::new();
    let (pdn, mei) = (rig.attach(1), "3534900698733190".parse::<Mei>().unwrap());
    let relayed = report(&mut rig, MME, pdn, |out| _ = out.put(0, mei));
    assert_eq!(relayed.get(0), Some(mei));
    rig.ask(MME, MODIFY, pdn.s11, |out| _ = out.put(0, mei));
    rig.assert_silent();
}

#[test]
fn usage_reports_and_commands_go_only_to_the_pgw_of_their_bearer() {
    let mut rig = Rig::new();
    let first = rig.attach(1);
    rig.add_bearer(first, 7, 1);
    let second = rig.connect(first.another(6, PGW2));
    rig.add_bearer(second, 8, 1);
    let usage = |ebi| vec![0x01, 0, ebi];

    let request = rig.send(MME, MODIFY, first.s11, |out| {
        _ = out.raw(USAGE, 0, &usage(8))
    });
    assert_eq!(values(&rig.accept(PGW2, MODIFY), USAGE), [usage(8)]);
    rig.answer_to(&request);
    rig.assert_silent();

    rig.send(MME, Type::DELETE_BEARER_COMMAND, first.s11, |out| {
        messages::bearer_list(out, 0, &[Ebi(7), Ebi(8)]);
        out.raw(USAGE, 0, &usage(7)).raw(USAGE, 0, &usage(8));
    });
    for (pgw, ebi) in [(PGW, 7), (PGW2, 8)] {
        let command = rig.expect(pgw, Type::DELETE_BEARER_COMMAND);
        let listed: Vec<_> = command.message().bearers(0).map(|it| it.get(0)).collect();
        assert_eq!(listed, [Some(Ebi(ebi))]);
        assert_eq!(values(&command, USAGE), [usage(ebi)]);
    }
}

#[test]
fn a_rat_in_a_change_notification_is_still_reported_in_modify_bearer() {
    let mut rig = Rig::new();
    let (pdn, kind) = (rig.attach(1), Type::CHANGE_NOTIFICATION_REQUEST);
    let rat = |out: &mut Builder<'_>| _ = out.put(0, RatType::NB_IOT);
    let request = rig.send(MME, kind, pdn.s11, rat);
    rig.accept(PGW, kind);
    rig.answer_to(&request);
    assert_eq!(
        report(&mut rig, MME, pdn, rat).get(0),
        Some(RatType::NB_IOT)
    );

    // The flag that lets a PGW hear of LTE-M has no place in a Change Notification.
    report(&mut rig, MME, pdn, |out| {
        out.put(0, RatType::LTE_M).set_flag(Flag::LTEMPI);
    });
    rig.send(MME, kind, pdn.s11, |out| _ = out.put(0, RatType::LTE_M));
    assert_eq!(rig.accept(PGW, kind).get(0), Some(RatType::LTE_M));
}

#[test]
fn with_isr_csg_information_is_reported_and_an_unchanged_location_is_not() {
    let mut rig = Rig::new();
    let pdn = rig.attach(1);
    with_isr(&mut rig, pdn);
    let relayed = report(&mut rig, SGSN, pdn, |out| {
        located(out.raw(IeType::USER_CSG_INFORMATION, 0, &[0; 8]))
    });
    assert!(relayed.raw(IeType::USER_CSG_INFORMATION, 0).is_some());
    assert_eq!(relayed.raw(IeType::ULI, 0), None);
}

#[test]
fn with_isr_the_pgw_gets_the_more_recent_location_and_the_ies_of_both_nodes() {
    for (at_mme, at_sgsn) in [(9, 3), (3, 9)] {
        let mut rig = Rig::new();
        let pdn = rig.attach(1);
        rig.add_bearer(pdn, 6, 1);
        with_isr(&mut rig, pdn);
        let assert_newest = |packet: &Packet| {
            assert_eq!(values(packet, IeType::ULI), [[9]]);
            assert_eq!(values(packet, IeType::ULI_TIMESTAMP), [[0, 0, 0, 9]]);
        };

        let kind = Type::DELETE_BEARER_REQUEST;
        let request = rig.send(PGW, kind, pdn.s5, |out| _ = out.put(1, Ebi(6)));
        for (node, time) in [(MME, at_mme), (SGSN, at_sgsn)] {
            let relayed = rig.expect(node, kind);
            rig.reply(&relayed, |out| located_at(out.put(0, ACCEPTED), time));
        }
        assert_newest(&rig.answer_to(&request));

        let kind = Type::DELETE_SESSION_REQUEST;
        rig.ask(MME, kind, pdn.s11, |out| {
            out.put(0, Ebi(5)).put(0, NodeType::MME).set_flag(Flag::OI);
            located_at(out.raw(IeType::PCO, 0, &[0x80]), at_mme);
        });
        rig.restart();
        rig.send(SGSN, kind, pdn.s11, |out| {
            located_at(out.put(0, Ebi(5)).put(0, NodeType::SGSN), at_sgsn)
        });
        let relayed = rig.expect(PGW, kind);
        assert_newest(&relayed);
        assert_eq!(values(&relayed, IeType::PCO), [[0x80]]);
    }
}

#[test]
fn a_node_that_takes_one_linked_bearer_gets_a_request_for_each() {
    let mut rig = Rig::new();
    let pdn = rig.attach(1);
    rig.connect(pdn.another(6, PGW));
    with_isr(&mut rig, pdn);
    rig.ask(MME2, MODIFY, pdn.s11, |out| {
        _ = out.put(0, pdn.sender(MME2))
    });
    let both = rig.expect(SGSN, Type::DELETE_BEARER_REQUEST);
    assert_eq!(values(&both, IeType::EBI), [[5], [6]]);
    rig.reply(&both, |out| _ = out.put(0, ACCEPTED).put(0, Ebi(5)));
    let rest = rig.expect(SGSN, Type::DELETE_BEARER_REQUEST);
    assert_eq!(values(&rest, IeType::EBI), [[6]]);
    assert_eq!(rest.cause(), Cause::ISR_DEACTIVATION);
}

#[test]
fn every_request_that_is_not_served_gets_cause_68() {
    let mut rig = Rig::new();
    let pdn = rig.attach(1);
    let others = [
        128, 130, 133, 135, 137, 139, 149, 153, 155, 158, 231, 233, 235,
    ];
    for kind in [103, 160, 176, 179, 200].into_iter().chain(others) {
        for (from, teid, theirs) in [
            (MME, pdn.s11, pdn.sender(MME).teid),
            (PGW, pdn.s5, pdn.pgw_control().teid),
            (PGW, Teid(0), Teid(0)),
        ] {
            let answer = rig.ask(from, Type(kind), teid, |_| ());
            let got = (answer.cause(), answer.header().teid);
            assert_eq!(got, (Cause::SERVICE_NOT_SUPPORTED, theirs), "{kind}");
        }
    }
    // An unknown type, and messages that have no response (7.7.4, 7.7.5).
    for kind in [71, 73, 250] {
        rig.send(MME, Type(kind), pdn.s11, |_| ());
    }
    rig.assert_silent();
}

#[test]
fn a_refusal_tells_an_unknown_peer_our_restart_counter() {
    let answer = Rig::new().ask(MME, MODIFY, Teid(77), |_| ());
    assert_eq!(answer.cause(), Cause::CONTEXT_NOT_FOUND);
    assert_eq!(answer.get(0), Some(Recovery(RESTART_COUNTER)));
}
