//! Peers that restart, fail or lose some of their sessions (TS 23.007).

use std::net::IpAddr;

use anyhow::Result;
use sgw::{
    lab::{Lab, Peer, Received, Ue, messages, steps::expect_tunnels, wait_until},
    tunnel::Endpoint,
    wire::{
        Teid,
        gtpv2::{Builder, Cause, FqCsid, Fteid, IeType, InterfaceType, MessageType, Paa, Recovery},
    },
};

use crate::{
    failures::disown,
    wire::{carries_traffic, in_a_call, judged, last, run},
};

const ACCEPTED: Cause = Cause::REQUEST_ACCEPTED;
const DELETE_SET: MessageType = MessageType::DELETE_PDN_CONNECTION_SET_REQUEST;

fn expect_sessions(lab: &Lab, count: usize) -> Result<()> {
    wait_until(&format!("{count} sessions"), || {
        Ok(lab.sgw.list("sessions")?.len() == count)
    })
}

fn node(address: IpAddr) -> Endpoint {
    Endpoint {
        address,
        teid: Teid(0),
    }
}

fn accept(peer: &Peer, request: &Received) -> Result<()> {
    peer.respond(request, Teid(0), |response| _ = response.put(0, ACCEPTED))
}

fn put_set(message: &mut Builder<'_>, instance: u8, peer: &Peer, csid: u16) {
    message.raw(
        IeType::FQ_CSID,
        instance,
        &FqCsid::encode_one(peer.address(), csid),
    );
}

/// Attaches a UE that is in this set both at the MME and at the PGW, which must be manual.
fn attach_in_set(lab: &mut Lab, csid: u16) -> Result<Ue> {
    let (mut ue, connect) = (lab.ue(), lab.pdn("internet"));
    let (mme, pgw) = (&lab.mme.peer, &lab.pgw.peer);
    let attach = ue.begin_session(&connect, |request| put_set(request, 0, mme, csid))?;
    let request = pgw.expect(attach.header.kind)?;
    let end = |interface| Fteid::new(interface, pgw.new_teid(), pgw.address());
    pgw.respond(
        &request,
        request.ies().get::<Fteid>(0).unwrap().teid,
        |response| {
            let (paa, bearer) = (
                Paa::ipv4([100, 64, 0, 1].into()),
                (Ue::FIRST, end(InterfaceType::S5U_PGW)),
            );
            messages::session_created(response, end(InterfaceType::S5C_PGW), paa, &[bearer]);
            put_set(response, 0, pgw, csid);
        },
    )?;
    let response = attach.wait()?;
    for (message, origin) in [(&request, mme), (&response, pgw)] {
        let relayed = message
            .ies()
            .find(IeType::FQ_CSID, 0)
            .map(|ie| ie.value.to_vec());
        assert_eq!(relayed, Some(FqCsid::encode_one(origin.address(), csid)));
        assert!(
            message.ies().has(IeType::FQ_CSID, 1),
            "the gateway's own set"
        );
    }
    ue.session_created(&connect, &response)?;
    Ok(ue)
}

#[test]
fn a_restarted_mme_loses_its_sessions_and_the_pgw_is_told() -> Result<()> {
    run("", |lab| {
        let (lost, mut other) = (lab.attach()?, lab.ue());
        other.context = lab.add_mme("MME2")?.context(lab.access.address);
        other.connect(&lab.pdn("internet"))?;
        lab.mme.peer.restart();
        lab.settle()?;
        expect_sessions(lab, 1)?;
        wait_until("the PGW to hear of it", || Ok(lab.pgw.session_count() == 1))?;
        let response = lost
            .context
            .request(MessageType::RELEASE_ACCESS_BEARERS_REQUEST, |_| {})?;
        assert_eq!(response.cause(), Some(Cause::CONTEXT_NOT_FOUND));
        carries_traffic(lab, &other)
    })
}

#[test]
fn the_attach_that_reveals_a_restart_survives_it() -> Result<()> {
    run("", |lab| {
        lab.attach()?;
        lab.mme.peer.restart();
        let ue = lab.attach()?;
        expect_sessions(lab, 1)?;
        carries_traffic(lab, &ue)
    })
}

#[test]
fn a_late_message_with_an_older_counter_is_no_restart() -> Result<()> {
    run("", |lab| {
        let old: Recovery = lab.mme.peer.recovery();
        lab.mme.peer.restart();
        let ue = lab.attach()?;
        lab.mme.peer.request(
            node(lab.access.address),
            MessageType::ECHO_REQUEST,
            |echo| _ = echo.put(0, old),
        )?;
        lab.settle()?;
        carries_traffic(lab, &ue)?;
        expect_tunnels(&lab.sgw, 2)
    })
}

#[test]
fn echo_finds_a_restarted_pgw_and_the_mme_is_notified() -> Result<()> {
    let sent = judged("--echo-interval 200ms", |lab| {
        lab.attach()?;
        lab.settle()?;
        lab.pgw.peer.restart();
        let notification = lab.mme.peer.expect(MessageType::PGW_RESTART_NOTIFICATION)?;
        let addresses = [0, 1].map(|instance| notification.ies().get(instance));
        assert_eq!(
            addresses,
            [Some(lab.pgw.peer.address()), Some(lab.access.address)]
        );
        accept(&lab.mme.peer, &notification)?;
        expect_sessions(lab, 0)
    })?;
    assert!(sent.count("gtpv2.message_type == 1 && gtpv2.rec") > 0);
    Ok(())
}

#[test]
fn a_pgw_that_stays_silent_loses_its_sessions_when_that_is_asked_for() -> Result<()> {
    run(
        "--echo-interval 200ms --t3 500ms --n3 1 --path-failure-timeout 1s",
        |lab| {
            let (failing, mut ue) = (lab.add_pgw("PGW2")?, lab.ue());
            ue.connect(&sgw::lab::PdnRequest::new(
                "internet",
                failing.peer.address(),
            ))?;
            lab.settle()?;
            failing.host.link.set_up(false)?;
            let notification = lab.mme.peer.expect(MessageType::PGW_RESTART_NOTIFICATION)?;
            assert_eq!(notification.cause(), Some(Cause::PGW_NOT_RESPONDING));
            accept(&lab.mme.peer, &notification)?;
            expect_sessions(lab, 0)
        },
    )
}

#[test]
fn a_partial_failure_on_either_side_deletes_its_set_and_goes_on_to_the_other() -> Result<()> {
    run("", |lab| {
        lab.pgw.set_manual(true);
        for csid in [1, 1, 2, 3] {
            attach_in_set(lab, csid)?;
        }
        let (mme, pgw) = (
            (&lab.mme.peer, lab.access.address),
            (&lab.pgw.peer, lab.core.address),
        );
        for ((failed, gateway), (other, _), instance, csid, left) in
            [(mme, pgw, 0, 1, 2), (pgw, mme, 2, 2, 1)]
        {
            let response = failed.request(node(gateway), DELETE_SET, |request| {
                put_set(request, instance, failed, csid)
            })?;
            assert_eq!(response.accepted()?.header.teid, Teid(0));
            let relayed = other.expect(DELETE_SET)?;
            let set = relayed
                .ies()
                .find(IeType::FQ_CSID, instance)
                .map(|ie| ie.value.to_vec());
            assert_eq!(set, Some(FqCsid::encode_one(failed.address(), csid)));
            accept(other, &relayed)?;
            expect_sessions(lab, left)?;
        }
        Ok(())
    })
}

#[test]
fn the_set_of_a_new_mme_reaches_the_pgw() -> Result<()> {
    run("", |lab| {
        lab.pgw.set_manual(true);
        let (ue, mme2) = (attach_in_set(lab, 1)?, lab.add_mme("MME2")?);
        let context = mme2.take_over(&ue.context);
        let update = context.begin(MessageType::MODIFY_BEARER_REQUEST, |request| {
            put_set(request.put(0, context.sender()), 0, &mme2.peer, 9);
        })?;
        let told = lab.pgw.peer.expect_that("the new set", |request| {
            request.ies().has(IeType::FQ_CSID, 0)
        })?;
        assert_eq!(told.kind(), MessageType::UPDATE_PDN_CONNECTION_SET_REQUEST);
        let gateway: Fteid = last(&lab.pgw.peer, MessageType::CREATE_SESSION_REQUEST)?
            .ies()
            .get(0)
            .unwrap();
        lab.pgw.peer.respond(&told, gateway.teid, |response| {
            _ = response.put(0, ACCEPTED)
        })?;
        update.wait()?.accepted()?;
        mme2.peer
            .request(node(lab.access.address), DELETE_SET, |request| {
                put_set(request, 0, &mme2.peer, 9)
            })?;
        accept(&lab.pgw.peer, &lab.pgw.peer.expect(DELETE_SET)?)?;
        expect_sessions(lab, 0)
    })
}

#[test]
fn an_mme_that_has_not_offered_restart_notifications_is_told_of_each_connection() -> Result<()> {
    run("", |lab| {
        let mut ue = lab.ue();
        ue.context = lab.add_mme("MME2")?.context(lab.access.address);
        ue.connect(&lab.pdn("internet"))?;
        lab.pgw.peer.restart();
        lab.settle()?;
        let deletion = ue.context.expect(MessageType::DELETE_BEARER_REQUEST)?;
        assert_eq!(
            (deletion.ies().get(0), deletion.cause()),
            (Some(Ue::FIRST), Some(Cause::REACTIVATION_REQUESTED))
        );
        ue.accept_deletion(&deletion)?;
        expect_sessions(lab, 0)
    })
}

#[test]
fn an_error_indication_from_the_enodeb_pages_and_one_from_the_pgw_deletes() -> Result<()> {
    run("", |lab| {
        let (mut ue, voice) = in_a_call(lab)?;
        disown(
            &lab.enb1.host,
            ue.access.downlink(Ue::FIRST).unwrap(),
            lab.access.address,
        )?;
        let notification = ue.context.expect(MessageType::DOWNLINK_DATA_NOTIFICATION)?;
        assert_eq!(
            (notification.cause(), notification.ies().get(0)),
            (Some(Cause::ERROR_INDICATION_RECEIVED), Some(Ue::FIRST))
        );
        ue.context.answer(&notification, ACCEPTED)?;
        ue.service_request(&lab.enb1)?;

        disown(
            &lab.pgw.host,
            messages::endpoint(ue.bearers[&voice].pgw.unwrap()),
            lab.core.address,
        )?;
        let deletion = ue.context.expect(MessageType::DELETE_BEARER_REQUEST)?;
        assert_eq!(deletion.ies().get(1), Some(voice));
        ue.accept_deletion(&deletion)?;
        expect_tunnels(&lab.sgw, 2)?;
        carries_traffic(lab, &ue)
    })
}
