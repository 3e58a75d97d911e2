//! Creating and deleting PDN connections, and the messages that only pass through.

use std::sync::mpsc;

use anyhow::Result;
use sgw::{
    lab::{
        Lab, Received, TIMEOUT, Ue,
        messages::{self, CreateSession, NewBearer, find_fteid},
        steps::{expect_at_pgw, expect_tunnels, nothing_is_left},
    },
    wire::{
        Teid,
        gtpv2::{
            Builder, Cause, Ebi, Flag, Fteid, IeType, Indication, InterfaceType, MessageType, Paa,
            PdnType, RatType,
        },
    },
};

use crate::wire::{
    assert_holds, assert_remote, bearer_causes, carries_traffic, ies, in_a_call, judged, last, run,
};

const CREATE: MessageType = MessageType::CREATE_SESSION_REQUEST;
const DELETE: MessageType = MessageType::DELETE_SESSION_REQUEST;

/// PCOs: one that asks for a DNS server, and one that names it.
const PCO_UP: (IeType, &[u8]) = (IeType::PCO, &[0x80, 0, 0x0d, 0]);
const PCO_DOWN: (IeType, &[u8]) = (IeType::PCO, &[0x80, 0, 0x0d, 4, 192, 0, 2, 53]);

/// Has the PGW accept the next Create Session Request for these bearers, with IEs of the test's choice.
fn accept_by_hand(
    lab: &Lab,
    cause: Cause,
    ebis: &[Ebi],
    more: impl FnOnce(&mut Builder<'_>),
) -> Result<Received> {
    let (peer, request) = (&lab.pgw.peer, lab.pgw.peer.expect(CREATE)?);
    let end = |interface| Fteid::new(interface, peer.new_teid(), peer.address());
    let bearers: Vec<_> = ebis
        .iter()
        .map(|&ebi| (ebi, end(InterfaceType::S5U_PGW)))
        .collect();
    let paa = Paa::ipv4([100, 64, 0, 1].into());
    peer.respond(
        &request,
        request.ies().get::<Fteid>(0).unwrap().teid,
        |response| {
            messages::session_answered(response, cause, end(InterfaceType::S5C_PGW), paa, &bearers);
            more(response);
        },
    )?;
    Ok(request)
}

#[test]
fn create_session_relays_what_the_ends_say_to_each_other() -> Result<()> {
    let up = [
        PCO_UP,
        (IeType::CHARGING_CHARACTERISTICS, &[8, 0]),
        (IeType::SIGNALLING_PRIORITY_INDICATION, &[1]),
        (IeType::SERVING_PLMN_RATE_CONTROL, &[0, 10, 0, 20]),
    ];
    let down = [PCO_DOWN, (IeType::CHANGE_REPORTING_ACTION, &[6])];
    run("", |lab| {
        lab.pgw.set_manual(true);
        let attach = lab
            .ue()
            .begin_session(&lab.pdn("internet"), |request| _ = request.copy(ies(&up)))?;
        let request = accept_by_hand(lab, Cause::REQUEST_ACCEPTED, &[Ue::FIRST], |response| {
            _ = response.copy(ies(&down))
        })?;

        let original = sgw::wire::gtpv2::Message::parse(&attach.datagram)?;
        let own = [IeType::FTEID, IeType::BEARER_CONTEXT, IeType::RECOVERY];
        assert_holds(
            request.ies(),
            original.iter().filter(|ie| !own.contains(&ie.kind)),
        );
        let (_, bearer) = request.bearers().next().unwrap();
        assert_eq!(bearer.get(0), Some(messages::qos(9)));

        let response = attach.wait()?.accepted()?;
        assert_holds(response.ies(), ies(&down));
        assert_eq!(
            (response.ies().get(0), response.ies().get(0)),
            (
                Some(messages::AMBR),
                Some(Paa::ipv4([100, 64, 0, 1].into()))
            )
        );
        let (_, bearer) = response.bearers().next().unwrap();
        let interface = |ies: sgw::wire::gtpv2::Ies, instance| {
            ies.get::<Fteid>(instance).map(|fteid| fteid.interface.0)
        };
        let found = [
            (response.ies(), 0),
            (response.ies(), 1),
            (bearer, 0),
            (bearer, 2),
        ]
        .map(|(ies, instance)| interface(ies, instance));
        assert_eq!(found, [11, 7, 1, 5].map(Some));
        Ok(())
    })
}

#[test]
fn a_rejection_reaches_the_mme_unchanged_and_leaves_nothing() -> Result<()> {
    run("", |lab| {
        lab.pgw.set_manual(true);
        let ue = lab.ue();
        let attach = ue.begin_session(&lab.pdn("nowhere"), |_| {})?;
        lab.pgw
            .refuse(&lab.pgw.peer.expect(CREATE)?, Cause::MISSING_OR_UNKNOWN_APN)?;
        let response = attach.wait()?;
        assert_remote(&response, Cause::MISSING_OR_UNKNOWN_APN);
        assert_eq!(response.header.teid, ue.context.teid);
        nothing_is_left(lab, &ue)
    })
}

#[test]
fn causes_17_to_19_accept() -> Result<()> {
    run("", |lab| {
        lab.pgw.set_manual(true);
        for cause in [17, 18, 19].map(Cause) {
            let (mut ue, connect) = (lab.ue(), lab.pdn("internet").pdn_type(PdnType::IPV4V6));
            let attach = ue.begin_session(&connect, |_| {})?;
            accept_by_hand(lab, cause, &[Ue::FIRST], |_| {})?;
            let response = attach.wait()?;
            assert_eq!(response.cause(), Some(cause));
            let ebi = ue.session_created(&connect, &response)?;
            ue.activate(ebi, &[])?;
        }
        expect_tunnels(&lab.sgw, 6)
    })
}

#[test]
fn a_partial_acceptance_has_a_cause_for_each_bearer() -> Result<()> {
    run("", |lab| {
        lab.pgw.set_manual(true);
        let (context, refused) = (
            lab.mme.context(lab.access.address),
            Cause::NO_RESOURCES_AVAILABLE,
        );
        let bearers = [NewBearer::new(Ebi(5), 9), NewBearer::new(Ebi(6), 1)];
        let session = CreateSession::attach(
            messages::imsi(1),
            context.sender(),
            lab.pgw.peer.address(),
            &bearers,
        );
        let attach = context.begin(CREATE, |request| {
            messages::create_session(request, &session)
        })?;
        accept_by_hand(
            lab,
            Cause::REQUEST_ACCEPTED_PARTIALLY,
            &[Ebi(5)],
            |response| {
                response.bearer(0, |bearer| _ = bearer.put(0, Ebi(6)).put(0, refused));
            },
        )?;
        let response = attach.wait()?;
        assert_eq!(response.cause(), Some(Cause::REQUEST_ACCEPTED_PARTIALLY));
        assert_eq!(
            bearer_causes(&response, 0),
            [(Ebi(5), Cause::REQUEST_ACCEPTED), (Ebi(6), refused)]
        );
        expect_tunnels(&lab.sgw, 2)
    })
}

#[test]
fn fifteen_bearers_on_three_connections_to_two_pgws_move_together() -> Result<()> {
    run("", |lab| {
        let other = lab.add_pgw("PGW2")?;
        let mut ue = lab.attach()?;
        let ims = ue.connect(&lab.pdn("ims").pdn_type(PdnType::IPV6))?;
        let far = ue.connect(&sgw::lab::PdnRequest::new(
            "corporate",
            other.peer.address(),
        ))?;
        for linked in [Ue::FIRST, ims].repeat(6) {
            lab.add_bearer(&mut ue, linked, 8)?;
        }
        expect_tunnels(&lab.sgw, 30)?;
        ue.start_traffic();
        lab.traffic.flow()?;
        ue.x2(&lab.enb2)?;
        assert_eq!(
            lab.traffic.end_markers()?,
            30,
            "at the source, and forwarded"
        );
        ue.disconnect(far)?;
        assert_eq!((other.session_count(), lab.pgw.session_count()), (0, 2));
        lab.traffic.flow()?;
        ue.detach()?;
        nothing_is_left(lab, &ue)
    })
}

#[test]
fn an_emergency_session_needs_no_imsi() -> Result<()> {
    run("", |lab| {
        let mut ue = lab.ue();
        ue.imsi = None;
        ue.connect(&lab.pdn("sos"))?;
        let request = last(&lab.pgw.peer, CREATE)?;
        assert!(request.ies().has(IeType::MEI, 0) && !request.ies().has(IeType::IMSI, 0));
        ue.x2(&lab.enb2)?;
        carries_traffic(lab, &ue)?;
        ue.detach()?;
        nothing_is_left(lab, &ue)
    })
}

#[test]
fn non_ip_and_ethernet_payloads_relay_unchanged() -> Result<()> {
    // tshark takes a payload for IP unless it starts with some other version.
    let payloads: [(PdnType, &[u8]); 2] =
        [(PdnType::NON_IP, b"\x01"), (PdnType::ETHERNET, &[2; 60])];
    run("", |lab| {
        for (pdn_type, payload) in payloads {
            let mut ue = lab.ue();
            let ebi = ue.connect(&lab.pdn("things").pdn_type(pdn_type))?;
            assert_eq!(last(&lab.pgw.peer, CREATE)?.ies().get(0), Some(pdn_type));
            let (sender, arrivals) = mpsc::channel();
            lab.traffic.receive_other_with(
                ue.flow(ebi),
                Box::new(move |packet| _ = sender.send(packet.to_vec())),
            );
            assert!(lab.traffic.send_uplink(ue.flow(ebi), payload));
            assert_eq!(arrivals.recv_timeout(TIMEOUT)?, payload);
            ue.detach()?;
        }
        Ok(())
    })
}

#[test]
fn a_create_session_that_collides_replaces_the_connection() -> Result<()> {
    run("", |lab| {
        let (old, _) = in_a_call(lab)?;
        let mut new = lab.ue();
        new.imsi = old.imsi;
        new.connect(&lab.pdn("internet"))?;
        assert_eq!(lab.sgw.list("sessions")?.len(), 1);
        expect_tunnels(&lab.sgw, 2)?;
        carries_traffic(lab, &new)
    })
}

#[test]
fn a_create_session_that_collides_with_a_dedicated_bearer_replaces_that_alone() -> Result<()> {
    run("", |lab| {
        let (mut ue, voice) = in_a_call(lab)?;
        ue.bearers.remove(&voice);
        assert_eq!(ue.connect(&lab.pdn("ims"))?, voice);
        assert_eq!(lab.sgw.list("sessions")?.len(), 2);
        expect_tunnels(&lab.sgw, 4)?;
        carries_traffic(lab, &ue)
    })
}

#[test]
fn delete_session_relays_both_ways_and_goes_ahead_of_a_bearer_procedure() -> Result<()> {
    run("", |lab| {
        let ue = lab.attach()?;
        let (gateway, creation) = (
            lab.pgw.gateway(&ue.pdns[0])?,
            lab.pgw.create_bearer(&ue.pdns[0], 1)?,
        );
        ue.context.expect(creation.header.kind)?;
        lab.pgw.set_manual(true);
        let detach = ue.context.begin(DELETE, |request| {
            messages::delete_session(request, Ue::FIRST, Indication::of(&[Flag::OI]));
            messages::location(request.copy(ies(&[PCO_UP])), RatType::EUTRAN, 7);
        })?;
        let request = lab.pgw.peer.expect(DELETE)?;
        assert_eq!(
            (request.header.teid, request.ies().get(0)),
            (ue.pdns[0].pgw.teid, Some(Ue::FIRST))
        );
        assert!(request.ies().has(IeType::ULI, 0));
        assert_holds(request.ies(), ies(&[PCO_UP]));
        lab.pgw.peer.respond(&request, gateway.teid, |response| {
            response
                .put(0, Cause::REQUEST_ACCEPTED)
                .copy(ies(&[PCO_DOWN]));
        })?;
        assert_holds(detach.wait()?.accepted()?.ies(), ies(&[PCO_DOWN]));
        expect_tunnels(&lab.sgw, 0)
    })
}

#[test]
fn notifications_pass_through_to_the_pgw_and_back() -> Result<()> {
    let kinds = [
        MessageType::CHANGE_NOTIFICATION_REQUEST,
        MessageType::REMOTE_UE_REPORT_NOTIFICATION,
        MessageType::SUSPEND_NOTIFICATION,
        MessageType::RESUME_NOTIFICATION,
    ];
    let sent = judged("", |lab| {
        let mut ue = lab.attach()?;
        for kind in kinds {
            let imsi = ue.imsi;
            ue.context.require(kind, |request| {
                request.put_some(0, imsi).put(0, Ue::FIRST);
                if kind == MessageType::CHANGE_NOTIFICATION_REQUEST {
                    messages::location(request.put(0, RatType::EUTRAN), RatType::EUTRAN, 7);
                }
            })?;
            expect_at_pgw(lab, kind, 1)?;
            assert_eq!(last(&lab.pgw.peer, kind)?.header.teid, ue.pdns[0].pgw.teid);
        }
        assert!(last(&lab.pgw.peer, kinds[0])?.ies().has(IeType::ULI, 0));
        carries_traffic(lab, &ue)
    })?;
    let seen = sent.fields("gtpv2", &["gtpv2.message_type"]).concat();
    for kind in [38, 39, 40, 41, 162, 163, 164, 165] {
        assert!(seen.contains(&kind.to_string()), "{kind} in {seen:?}");
    }
    Ok(())
}

#[test]
fn teids_are_not_predictable() -> Result<()> {
    run("", |lab| {
        let mut teids: [Vec<Teid>; 3] = Default::default();
        for _ in 0..8 {
            let ue = lab.attach()?;
            let request = last(&lab.pgw.peer, CREATE)?;
            teids[0].push(ue.context.sgw.teid);
            teids[1].push(ue.context.uplinks[&Ue::FIRST].teid);
            teids[2].push(
                find_fteid(request.ies(), InterfaceType::S5C_SGW)
                    .unwrap()
                    .teid,
            );
        }
        for teids in teids {
            let mut steps: Vec<_> = teids
                .windows(2)
                .map(|pair| pair[1].0.wrapping_sub(pair[0].0))
                .collect();
            steps.dedup();
            assert!(steps.len() > 4, "{teids:?}");
        }
        Ok(())
    })
}
