//! Advertised addresses, and the configured PGW for an APN.

use sgw_control::{OwnAddresses, PgwChoice, RestoreError};

use crate::prelude::*;

const PUBLIC_S11: IpAddr = host(201);
const PUBLIC_S5C: IpAddr = host(202);
const PUBLIC_S1U: IpAddr = host(203);
const PUBLIC_S5U: IpAddr = host(204);

fn behind_nat() -> Rig {
    let [s11, s5c, s1u, s5u] = [PUBLIC_S11, PUBLIC_S5C, PUBLIC_S1U, PUBLIC_S5U]
        .map(|address| [address].into_iter().collect());
    Rig::with(|config| config.advertise = OwnAddresses { s11, s5c, s1u, s5u })
}

fn address(ies: Ies<'_>, instance: u8) -> Option<IpAddr> {
    ies.get(instance).map(Fteid::address)
}

#[test]
fn every_ie_that_names_the_gateway_has_its_advertised_address() {
    let (mut rig, mut pdn) = (behind_nat(), Pdn::of(1));
    let (request, relayed) = rig.begin(&mut pdn, |out| {
        Pdn::of(1).create(out, |_| ());
        out.raw(IeType::FQ_CSID, 0, &FqCsid::encode_one(MME, 1));
    });
    assert_eq!(
        (relayed.local, address(relayed.message().ies, 0)),
        (SGW, Some(PUBLIC_S5C))
    );
    assert_eq!(address(relayed.bearer(5), 2), Some(PUBLIC_S5U));
    assert_eq!(
        relayed.get(1).and_then(FqCsid::node_address),
        Some(PUBLIC_S5C)
    );
    rig.reply(&relayed, |out| pdn.created(out));
    let answer = rig.answer_to(&request);
    assert_eq!(address(answer.message().ies, 0), Some(PUBLIC_S11));
    assert_eq!(address(answer.bearer(5), 0), Some(PUBLIC_S1U));
    pdn.s11 = answer.get::<Fteid>(0).unwrap().teid;
    assert_eq!(
        address(rig.switch(pdn, ENB, &[5]).bearer(5), 0),
        Some(PUBLIC_S1U)
    );

    crate::peers::echo(&mut rig, PGW, 1);
    crate::peers::echo(&mut rig, PGW, 2);
    rig.wait(Duration::ZERO);
    assert_eq!(
        rig.expect(MME, Type::PGW_RESTART_NOTIFICATION).get(1),
        Some(PUBLIC_S11)
    );
}

#[test]
fn forwarding_to_an_advertised_address_stays_inside_the_gateway() {
    let mut rig = behind_nat();
    let [target, source] = [1, 2].map(|subscriber| rig.attach(subscriber));
    let mut forward = |pdn: Pdn, to: Fteid| {
        let kind = Type::CREATE_INDIRECT_DATA_FORWARDING_TUNNEL_REQUEST;
        let answer = rig.ask(MME, kind, pdn.s11, |out| {
            messages::create_forwarding(out, &[(Ebi(5), vec![to])])
        });
        answer.bearer(5).get::<Fteid>(0).unwrap()
    };
    let second = forward(target, fteid(If::ENODEB_DL_FORWARDING, at(ENB2, 1)));
    let first = forward(source, second);
    assert_eq!(second.address(), PUBLIC_S1U);
    assert_eq!(
        rig.action(first.teid),
        to_access(at(SGW_S1U, second.teid.0))
    );
}

#[test]
fn stored_sessions_need_the_same_advertised_address_but_not_the_same_local_one() {
    let mut rig = behind_nat();
    let pdn = rig.attach(1);
    rig.delete(MME, pdn, &[Flag::OI]);
    rig.sent.clear();
    let moved = [host(5)].into_iter().collect();
    (rig.config.s11, rig.config.s5c, rig.config.s1u) = (moved, moved, moved);
    rig.restart();
    rig.wait(Duration::ZERO);
    assert_eq!(rig.expect(PGW, Type::DELETE_SESSION_REQUEST).local, host(5));

    rig.config.advertise.s1u = moved;
    let refusal = rig.try_restart();
    assert!(
        matches!(refusal, Err(RestoreError::DoesNotFit(text)) if text.contains("192.0.2.203") && text.contains("--advertise-s1u"))
    );
}

/// Where a Create Session Request goes that has this PGW F-TEID, or else its refusal.
fn choice(
    choices: &[(Option<&str>, u8)],
    apn: &'static str,
    named: Option<&str>,
) -> Result<IpAddr, Cause> {
    let choices = choices.iter().map(|&(apn, number)| PgwChoice {
        apn: apn.map(String::from),
        address: host(number),
    });
    let mut rig = Rig::with(|config| config.pgws = choices.collect());
    let kind = Type::CREATE_SESSION_REQUEST;
    let usual = rig.compose(MME, kind, Teid(0), |out| {
        Pdn::of(1).create(out, |request| request.apn = apn)
    });
    rig.send(MME, kind, Teid(0), |out| {
        out.copy(
            usual
                .message()
                .iter()
                .filter(|ie| (ie.kind, ie.instance) != (IeType::FTEID, 1)),
        );
        out.put_some(
            1,
            named.map(|named| Fteid::new(If::S5C_PGW, Teid(0), named.parse().unwrap())),
        );
    });
    let sent = rig.sent.pop_front().unwrap();
    if sent.peer.ip() == MME {
        Err(sent.cause())
    } else {
        Ok(sent.peer.ip())
    }
}

#[test]
fn the_configured_pgw_serves_when_the_mme_names_none() {
    let choices = [
        (None, 20),
        (Some("IMS"), 21),
        (Some("ims.mnc002.mcc001.gprs"), 22),
        (Some("iot.example.mnc001.mcc001.gprs"), 23),
    ];
    for (apn, pgw) in [
        ("internet", 20),
        ("ims", 21),
        ("Ims.mnc001.mcc001.gprs", 21),
        ("ims.MNC002.mcc001.gprs", 22),
        ("ims.example", 20),
        ("iot.example", 23),
        ("iot.example.mnc009.mcc001.gprs", 20),
    ] {
        assert_eq!(choice(&choices, apn, None), Ok(host(pgw)), "{apn}");
    }
    assert_eq!(choice(&choices, "ims", Some("0.0.0.0")), Ok(host(21)));
    assert_eq!(choice(&choices, "ims", Some("192.0.2.29")), Ok(host(29)));
    assert_eq!(
        choice(&choices[1..], "web", None),
        Err(Cause::MISSING_OR_UNKNOWN_APN)
    );
    assert_eq!(choice(&[], "web", None), Err(Cause::CONDITIONAL_IE_MISSING));
}
