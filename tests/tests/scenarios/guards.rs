//! Who may say what to the gateway, its limits, and what it tells a pool of its load.

use anyhow::Result;
use sgw::{
    lab::{
        Lab, PdnRequest, Received, Ue, messages,
        steps::{expect_at_pgw, expect_tunnels},
        wait_until,
    },
    tunnel::Endpoint,
    wire::{
        gtpu,
        gtpv2::{Cause, Flag, Fteid, IeType, Indication, MessageType},
    },
};

use crate::wire::{carries_traffic, judged, run};

const CREATE: MessageType = MessageType::CREATE_SESSION_REQUEST;
const DELETE: MessageType = MessageType::DELETE_SESSION_REQUEST;

/// The answer to a new subscriber's Create Session Request.
fn try_attach(lab: &mut Lab) -> Result<Received> {
    lab.ue().begin_session(&lab.pdn("internet"), |_| {})?.wait()
}

#[test]
fn an_mme_or_a_pgw_off_the_allow_list_gets_no_session() -> Result<()> {
    let sent = judged(
        "--allow-s11 10.1.0.11/32 --allow-s11 10.1.0.1/32 --allow-s5c 10.2.0.51/32",
        |lab| {
            let (mme2, pgw2) = (lab.add_mme("MME2")?, lab.add_pgw("PGW2")?);
            let mut ue = lab.ue();
            let refusal = ue
                .begin_session(&PdnRequest::new("internet", pgw2.peer.address()), |_| {})?
                .wait()?;
            assert!(!refusal.cause_ie()?.cause.is_accepted());
            ue.context = mme2.context(lab.access.address);
            ue.begin_session(&lab.pdn("internet"), |_| {})?;
            let listed = lab.attach()?;
            expect_at_pgw(lab, CREATE, 1)?;
            carries_traffic(lab, &listed)
        },
    )?;
    assert_eq!(sent.count("ip.dst == 10.1.0.12 || ip.dst == 10.2.0.53"), 0);
    Ok(())
}

#[test]
fn user_packets_from_off_the_allow_list_are_dropped_and_counted() -> Result<()> {
    run("--allow-s1u 10.1.0.96/28 --allow-s5u 10.2.0.51/32", |lab| {
        let (ue, pgw2) = (lab.attach()?, lab.add_pgw("PGW2")?);
        let downlink = lab.pgw.downlinks(&ue.pdns[0])?[&Ue::FIRST];
        for (host, to) in [
            (&lab.mme.host, ue.context.uplinks[&Ue::FIRST]),
            (&pgw2.host, downlink),
        ] {
            let socket = host.netns.udp((host.address, 0))?;
            socket.send_to(
                &gtpu::g_pdu(to.teid, b"from a stranger"),
                (to.address, gtpu::PORT),
            )?;
        }
        wait_until("two drops", || {
            Ok(lab.sgw.counter("/datapath/drops/not_allowed")? == 2)
        })?;
        carries_traffic(lab, &ue)
    })
}

#[test]
fn a_pgw_cannot_act_as_an_mme_nor_the_reverse() -> Result<()> {
    run("", |lab| {
        let ue = lab.attach()?;
        let (s11, s5) = (ue.context.sgw, lab.pgw.gateway(&ue.pdns[0])?);
        for teid in [s11.teid, s5.teid] {
            lab.pgw
                .peer
                .begin(Endpoint { teid, ..s5 }, DELETE, |request| {
                    messages::delete_session(request, Ue::FIRST, Indication::of(&[Flag::OI]));
                })?;
            lab.mme.peer.begin(
                Endpoint { teid, ..s11 },
                MessageType::DELETE_BEARER_REQUEST,
                |request| {
                    messages::delete_bearers(request, Ue::FIRST, &[Ue::FIRST]);
                },
            )?;
        }
        expect_at_pgw(lab, DELETE, 0)?;
        expect_tunnels(&lab.sgw, 2)?;
        carries_traffic(lab, &ue)
    })
}

#[test]
fn a_response_counts_only_from_the_peer_that_was_asked() -> Result<()> {
    run("", |lab| {
        let (ue, pgw2) = (lab.ue(), lab.add_pgw("PGW2")?);
        lab.pgw.set_manual(true);
        let attach = ue.begin_session(&lab.pdn("internet"), |_| {})?;
        let request = lab.pgw.peer.expect(CREATE)?;
        let teid = request.ies().get::<Fteid>(0).unwrap().teid;
        pgw2.peer.respond(&request, teid, |response| {
            _ = response.put(0, Cause::SERVICE_DENIED)
        })?;
        pgw2.peer.echo(lab.core.address)?;
        lab.pgw.answer(&request)?;
        attach.wait()?.accepted().map(drop)
    })
}

#[test]
fn past_the_limit_on_bearers_the_refusal_says_so_and_handovers_go_on() -> Result<()> {
    run("--max-bearers 2", |lab| {
        let (mut first, mut second) = (lab.attach()?, lab.attach()?);
        assert_eq!(
            try_attach(lab)?.cause(),
            Some(Cause::NO_RESOURCES_AVAILABLE)
        );
        let creation = lab.pgw.create_bearer(&first.pdns[0], 1)?.wait()?;
        assert_eq!(creation.cause(), Some(Cause::NO_RESOURCES_AVAILABLE));
        first.x2(&lab.enb2)?;
        carries_traffic(lab, &first)?;
        second.detach()?;
        try_attach(lab)?.accepted().map(drop)
    })
}

#[test]
fn under_overload_handovers_and_emergency_sessions_go_ahead_of_attaches() -> Result<()> {
    let sent = judged(
        "--max-pending-transactions 4 --t3 20s --overload-control",
        |lab| {
            let mut moving = lab.attach()?;
            lab.pgw.set_manual(true);
            let mut waiting = Vec::new();
            for _ in 0..3 {
                lab.ue().begin_session(&lab.pdn("internet"), |_| {})?;
                waiting.push(lab.pgw.peer.expect(CREATE)?);
            }
            lab.pgw.set_manual(false);
            let refusal = try_attach(lab)?;
            assert_eq!(refusal.cause(), Some(Cause::NO_RESOURCES_AVAILABLE));
            moving.x2(&lab.enb2)?;
            let mut emergency = lab.ue();
            emergency.imsi = None;
            emergency.connect(&lab.pdn("sos"))?;
            waiting
                .iter()
                .try_for_each(|request| lab.pgw.answer(request))?;
            lab.settle()?;
            try_attach(lab)?.accepted().map(drop)
        },
    )?;
    assert!(sent.count("gtpv2.ie_type == 180 && gtpv2.metric > 0") > 0);
    Ok(())
}

#[test]
fn load_is_told_only_when_configured_and_grows_with_the_sessions() -> Result<()> {
    let metric = |response: &Received| {
        let information = response.ies().find(IeType::LOAD_CONTROL_INFORMATION, 2)?;
        information
            .group()
            .find(IeType::METRIC, 0)
            .map(|metric| metric.value[0])
    };
    run("", |lab| {
        assert_eq!(metric(&try_attach(lab)?), None);
        Ok(())
    })?;
    run("--load-control --max-bearers 10", |lab| {
        let first = metric(&try_attach(lab)?).expect("Load Control Information");
        wait_until("the load to grow", || {
            let ue = lab.ue();
            let response = ue.begin_session(&lab.pdn("internet"), |_| {})?.wait()?;
            Ok(metric(&response).is_some_and(|load| load > first))
        })
    })
}

#[test]
fn a_draining_gateway_refuses_new_sessions_and_lets_the_others_move_away() -> Result<()> {
    run("--load-control --overload-control", |lab| {
        let (target, mut ue) = (lab.add_gateway()?, lab.attach()?);
        ue.start_traffic();
        lab.sgw.output("drain")?;
        let refusal = try_attach(lab)?;
        assert_eq!(refusal.cause(), Some(Cause::NO_RESOURCES_AVAILABLE));
        assert!(
            refusal.ies().has(IeType::LOAD_CONTROL_INFORMATION, 2),
            "{refusal:?}"
        );
        ue.x2(&lab.enb2)?;
        let handover = ue.prepare(&lab.enb1, ue.context.clone());
        ue.execute(&handover);
        let mut source = ue.complete_at(handover, target)?;
        ue.delete_at(&mut source)?;
        expect_tunnels(&lab.sgw, 0)?;
        lab.traffic.flow()
    })
}
