//! Control Plane CIoT optimisation: user data goes to the MME over S11-U (TS 23.401 5.3.4B).

use crate::prelude::*;

/// Each way to modify bearers, with the instances of the MME's S11-U F-TEID and of the gateway's.
const MODIFICATIONS: [(Type, u8, u8); 2] = [
    (Type::MODIFY_BEARER_REQUEST, 4, 3),
    (Type::MODIFY_ACCESS_BEARERS_REQUEST, 1, 1),
];

fn mme_end(pdn: Pdn) -> Fteid {
    fteid(If::S11U_MME, pdn.end(MME, 5))
}

/// The instance and interface type of each F-TEID of ours in bearer 5.
fn own_fteids(answer: &Packet) -> Vec<(u8, If)> {
    let fteids =
        (answer.bearer(5).iter()).filter_map(|ie| Some((ie.instance, ie.decode::<Fteid>()?)));
    let own = fteids.filter(|(_, fteid)| fteid.address() == SGW_S1U);
    own.map(|(instance, fteid)| (instance, fteid.interface))
        .collect()
}

/// An NB-IoT attach for Non-IP data. Returns the response too.
fn attach(rig: &mut Rig, with_tunnel: bool) -> (Pdn, Packet) {
    let (mut pdn, paa) = (Pdn::of(1), Paa::unassigned(PdnType::NON_IP));
    let plain = pdn;
    let (request, relayed) = rig.begin(&mut pdn, |out| {
        plain.create_with(out, &[], |request| {
            (request.rat, request.paa) = (RatType::NB_IOT, paa);
            request.flags = Indication::of(&[Flag::S11TF]);
        });
        out.bearer(0, |out| {
            out.put(0, Ebi(5)).put(0, messages::qos(9));
            out.put_some(7, with_tunnel.then(|| mme_end(plain)));
        });
    });
    assert_eq!(relayed.get(0), Some(RatType::NB_IOT));
    assert!(!relayed.message().indication().has(Flag::S11TF));
    assert_eq!(relayed.bearer(5).get::<Fteid>(7), None);
    rig.reply(&relayed, |out| {
        messages::session_created(out, pdn.pgw_control(), paa, &[(Ebi(5), pdn.pgw_user(5))])
    });
    let answer = rig.answer_to(&request);
    pdn.s11 = answer.get::<Fteid>(0).unwrap().teid;
    (pdn, answer)
}

fn use_s11u(rig: &mut Rig, pdn: Pdn, (kind, theirs, ours): (Type, u8, u8)) {
    let answer = rig.ask(MME, kind, pdn.s11, |out| {
        out.put(0, Indication::of(&[Flag::S11TF]));
        out.bearer(0, |out| _ = out.put(0, Ebi(5)).put(theirs, mme_end(pdn)));
    });
    assert_eq!(own_fteids(&answer), [(ours, If::S11U_SGW)]);
    assert_eq!(rig.downlink(pdn, 5), to_access(pdn.end(MME, 5)));
}

#[test]
fn echo_advertises_the_ciot_feature() {
    let answer = Rig::new().ask(MME, Type::ECHO_REQUEST, Teid(0), |out| {
        _ = out.put(0, Recovery(1))
    });
    let NodeFeatures(features) = answer.get(0).unwrap();
    assert_eq!(features & 0x08, 0x08);
}

#[test]
fn an_attach_gets_our_s11u_fteid_and_may_bring_the_mmes() {
    for with_tunnel in [true, false] {
        let mut rig = Rig::new();
        let (pdn, answer) = attach(&mut rig, with_tunnel);
        assert_eq!(own_fteids(&answer), [(6, If::S11U_SGW)]);
        assert_eq!(rig.uplink(pdn, 5), to_core(pdn.end(PGW, 5)));
        if !with_tunnel {
            use_s11u(&mut rig, pdn, MODIFICATIONS[0]);
        }
        rig.restart();
        assert_eq!(rig.downlink(pdn, 5), to_access(pdn.end(MME, 5)));
    }
}

#[test]
fn a_release_or_the_mmes_error_indication_leads_to_paging_and_back_to_s11u() {
    for modification in MODIFICATIONS {
        let mut rig = Rig::new();
        let (pdn, _) = attach(&mut rig, true);
        rig.release(pdn);
        rig.packet_for(pdn, 5);
        rig.accept(MME, Type::DOWNLINK_DATA_NOTIFICATION);
        use_s11u(&mut rig, pdn, modification);

        rig.disown(pdn, 5, MME);
        let notification = rig.accept(MME, Type::DOWNLINK_DATA_NOTIFICATION);
        assert_eq!(notification.cause(), Cause::ERROR_INDICATION_RECEIVED);
        assert!(rig.is_buffering(pdn, 5));
        use_s11u(&mut rig, pdn, modification);
    }
}

#[test]
fn a_bearer_switches_between_s11u_and_s1u_without_a_release_or_an_end_marker() {
    for modification in MODIFICATIONS {
        let mut rig = Rig::new();
        let (pdn, _) = attach(&mut rig, true);
        let answer = rig.ask(MME, modification.0, pdn.s11, |out| {
            messages::modify_bearer(out, &modify(&[pdn.radio(ENB, 5)]))
        });
        assert_eq!(own_fteids(&answer), [(0, If::S1U_SGW)]);
        rig.switch(pdn, ENB2, &[5]);
        use_s11u(&mut rig, pdn, modification);
        assert_eq!(rig.markers, [pdn.end(ENB, 5)], "only the handover has one");
        rig.assert_silent();
    }
}
