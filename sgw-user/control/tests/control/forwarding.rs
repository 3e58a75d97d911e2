//! Indirect data forwarding.

use crate::prelude::*;

const CREATE: Type = Type::CREATE_INDIRECT_DATA_FORWARDING_TUNNEL_REQUEST;
const DELETE: Type = Type::DELETE_INDIRECT_DATA_FORWARDING_TUNNEL_REQUEST;

pub fn targets(out: &mut Builder<'_>, target: IpAddr, ebi: u8) {
    let both = vec![
        fteid(If::ENODEB_DL_FORWARDING, at(target, 1)),
        fteid(If::ENODEB_UL_FORWARDING, at(target, 2)),
    ];
    messages::create_forwarding(out, &[(Ebi(ebi), both)]);
}

/// Makes both tunnels for the default bearer, and gives the gateway's TEIDs for them.
pub fn forward(rig: &mut Rig, pdn: Pdn, target: IpAddr) -> [Teid; 2] {
    let answer = rig.ask(MME, CREATE, pdn.s11, |out| targets(out, target, pdn.ebi));
    let own: Vec<Fteid> = (0..6)
        .filter_map(|instance| answer.bearer(pdn.ebi).get(instance))
        .collect();
    let (down, up) = (
        Fteid::new(If::SGW_DL_FORWARDING, own[0].teid, SGW_S1U),
        Fteid::new(If::SGW_UL_FORWARDING, own[5].teid, SGW_S1U),
    );
    assert_eq!(own, [down, down, down, down, up, up]);
    assert_eq!(
        [rig.action(down.teid), rig.action(up.teid)],
        [1, 2].map(|teid| to_access(at(target, teid)))
    );
    [down.teid, up.teid]
}

#[test]
fn tunnels_run_beside_the_live_path_until_they_are_deleted() {
    let mut rig = Rig::new();
    let pdn = rig.attach(1);
    forward(&mut rig, pdn, ENB2);
    assert_eq!(rig.downlink(pdn, 5), to_access(pdn.end(ENB, 5)));
    let request = rig.modify(
        MME2,
        pdn,
        ModifyBearer {
            sender: Some(pdn.sender(MME2)),
            ..modify(&[pdn.radio(ENB2, 5)])
        },
    );
    rig.answer_to(&request);
    let answer = rig.ask(MME, DELETE, pdn.s11, |_| ());
    assert_eq!(
        (answer.cause(), answer.header().teid, rig.tunnels.len()),
        (ACCEPTED, pdn.sender(MME).teid, 2)
    );
}

#[test]
fn further_requests_reuse_the_tunnels_and_a_timer_frees_them() {
    let mut rig = Rig::new();
    let pdn = rig.attach(1);
    let first = forward(&mut rig, pdn, ENB2);
    for number in 40..140 {
        assert_eq!(forward(&mut rig, pdn, host(number)), first);
    }
    assert_eq!((rig.tunnels.len(), rig.markers.len()), (4, 0));
    rig.wait(rig.config.forwarding_timeout);
    assert_eq!(rig.tunnels.len(), 2);
}

#[test]
fn the_sources_tunnels_outlive_its_session() {
    let mut rig = Rig::new();
    let pdn = rig.attach(1);
    let teids = forward(&mut rig, pdn, ENB2);
    let request = rig.delete(MME, pdn, &[Flag::SI]);
    rig.answer_to(&request);
    assert!(teids.iter().all(|&teid| rig.action(teid).is_some()));
    assert_eq!(rig.ask(MME, DELETE, pdn.s11, |_| ()).cause(), ACCEPTED);
    assert_eq!(rig.sgw.resources(), (0, 0));
}

#[test]
fn a_gateway_without_the_session_serves_for_forwarding_alone() {
    let (mut rig, pdn) = (Rig::new(), Pdn::of(1));
    let answers = [ENB, ENB2].map(|target| {
        rig.ask(MME, CREATE, Teid(0), |out| {
            targets(out.put(0, imsi(1)).put(0, pdn.sender(MME)), target, 5)
        })
    });
    assert_eq!(
        (answers[0].get::<Fteid>(0), rig.tunnels.len()),
        (answers[1].get(0), 2)
    );
    assert_eq!(answers[0].header().teid, pdn.sender(MME).teid);
    assert_eq!(
        rig.ask(
            MME,
            DELETE,
            answers[0].get::<Fteid>(0).unwrap().teid,
            |_| ()
        )
        .cause(),
        ACCEPTED
    );
    assert_eq!(rig.sgw.resources(), (0, 0));

    let request = rig.compose(MME, CREATE, Teid(0), |out| targets(out, ENB, 5));
    assert_eq!(
        rig.refusal(&request),
        CauseIe::offending(Cause::CONDITIONAL_IE_MISSING, IeType::FTEID, 0)
    );
}

#[test]
fn forwarding_reaches_gateways_sgsns_and_rncs() {
    let mut rig = Rig::new();
    let pdn = rig.attach(1);
    for (teid, interface) in (1..).zip([
        If::SGW_DL_FORWARDING,
        If::SGSN_FORWARDING,
        If::RNC_FORWARDING,
    ]) {
        let target = vec![fteid(interface, at(SGSN, teid))];
        let answer = rig.ask(MME, CREATE, pdn.s11, |out| {
            messages::create_forwarding(out, &[(Ebi(5), target.clone()), (Ebi(9), target)])
        });
        assert_eq!(
            rig.action(answer.bearer(5).get::<Fteid>(0).unwrap().teid),
            to_access(at(SGSN, teid))
        );
        assert_eq!(
            (answer.cause(), answer.bearer(9).get(0)),
            (
                Cause::REQUEST_ACCEPTED_PARTIALLY,
                Some(Cause::CONTEXT_NOT_FOUND)
            )
        );
    }
}
