//! Path management, reliable delivery (TS 29.274 7.6) and protocol errors (7.7).

use anyhow::Result;
use sgw::{
    lab::{
        Lab, Peer, TIMEOUT, Ue,
        messages::{self, CreateSession, NewBearer},
        steps::{expect_at_pgw, expect_tunnels},
        wait_until,
    },
    wire::{
        Teid,
        gtpv2::{self, Cause, CauseIe, Ie, IeType, Message, MessageType, NodeFeatures, Recovery},
    },
};

use crate::wire::{carries_traffic, judged, run};

const CREATE: MessageType = MessageType::CREATE_SESSION_REQUEST;
const MME_TEID: Teid = Teid(0x1234);

/// A sound Create Session Request.
fn attach_request(lab: &Lab, subscriber: u64) -> Vec<u8> {
    let sender = gtpv2::Fteid {
        teid: MME_TEID,
        ..lab.mme.context(lab.access.address).sender()
    };
    let bearers = [NewBearer::new(Ue::FIRST, 9)];
    let session = CreateSession::attach(
        messages::imsi(subscriber),
        sender,
        lab.pgw.peer.address(),
        &bearers,
    );
    gtpv2::build(lab.mme.peer.header(CREATE, Teid(0)), |request| {
        messages::create_session(request, &session)
    })
}

/// The same with another value for one IE, or without that IE.
fn spoilt_request(lab: &Lab, kind: IeType, instance: u8, value: Option<&[u8]>) -> Result<Vec<u8>> {
    let sound = attach_request(lab, 1);
    let sound = Message::parse(&sound)?;
    let ies = sound
        .iter()
        .filter_map(|ie| match (ie.kind, ie.instance) == (kind, instance) {
            true => value.map(|value| Ie { value, ..ie }),
            false => Some(ie),
        });
    Ok(gtpv2::build(sound.header, |request| _ = request.copy(ies)))
}

#[test]
fn echo_is_answered_on_both_sides_with_our_own_counter_and_features() -> Result<()> {
    let sent = judged("", |lab| {
        let first = lab.mme.peer.echo(lab.access.address)?;
        let features = first
            .ies()
            .get::<NodeFeatures>(0)
            .map_or(0, |features| features.0);
        let wanted = NodeFeatures::MABR | NodeFeatures::PRN;
        assert_eq!(features & wanted, wanted);
        lab.pgw.peer.restart();
        let counter: Option<Recovery> = lab.pgw.peer.echo(lab.core.address)?.ies().get(0);
        assert!(counter.is_some());
        assert_eq!(first.ies().get(0), counter);
        Ok(())
    })?;
    assert!(sent.count("gtpv2.message_type == 2 && gtpv2.seq == 1 && gtpv2.t == 0") >= 2);
    Ok(())
}

#[test]
fn a_later_version_gets_version_not_supported() -> Result<()> {
    let sent = judged("", |lab| {
        lab.mme
            .peer
            .send(lab.access.address, &[0x60, 1, 0, 4, 0, 0, 7, 0])?;
        lab.mme
            .peer
            .expect(MessageType::VERSION_NOT_SUPPORTED)
            .map(drop)
    })?;
    assert_eq!(sent.count("gtpv2.message_type == 3"), 1);
    Ok(())
}

#[test]
fn an_answer_goes_to_the_port_that_asked_and_requests_go_to_2123() -> Result<()> {
    run("", |lab| {
        let address = (lab.mme.host.address, 40_000).into();
        let sender = Peer::new("MME", &lab.mme.host.netns, address, &lab.faults)?;
        lab.pgw.set_manual(true);
        let attach = sender.begin_raw(lab.access.address, attach_request(lab, 1))?;
        let request = lab.pgw.peer.expect(CREATE)?;
        lab.pgw.answer(&request)?;
        assert_eq!(
            attach.wait()?.accepted()?.from,
            (lab.access.address, gtpv2::PORT).into()
        );

        let gateway = messages::endpoint(request.ies().get(0).unwrap());
        let kind = MessageType::UPDATE_BEARER_REQUEST;
        lab.pgw.peer.begin(gateway, kind, |update| {
            messages::update_bearer(update, Ue::FIRST, 8)
        })?;
        assert_eq!(lab.mme.peer.expect(kind)?.header.teid, MME_TEID);
        Ok(())
    })
}

#[test]
fn a_repeated_request_is_answered_again_and_done_once() -> Result<()> {
    run("", |lab| {
        lab.pgw.set_manual(true);
        let attach = lab
            .mme
            .peer
            .begin_raw(lab.access.address, attach_request(lab, 1))?;
        let request = lab.pgw.peer.expect(CREATE)?;
        attach.repeat()?;
        lab.settle()?;
        lab.pgw.answer(&request)?;
        let first = attach.wait()?.accepted()?;
        attach.repeat()?;
        assert_eq!(attach.wait()?, first);
        expect_at_pgw(lab, CREATE, 1)?;
        expect_tunnels(&lab.sgw, 2)
    })
}

#[test]
fn a_sequence_number_that_comes_again_with_new_content_is_a_new_request() -> Result<()> {
    run("", |lab| {
        let (first, mut second) = (attach_request(lab, 1), attach_request(lab, 2));
        second[..12].copy_from_slice(&first[..12]);
        for request in [first, second] {
            lab.mme
                .peer
                .begin_raw(lab.access.address, request)?
                .wait()?
                .accepted()?;
        }
        assert_eq!(lab.sgw.list("sessions")?.len(), 2);
        Ok(())
    })
}

#[test]
fn a_silent_pgw_is_asked_n3_times_more_and_then_reported() -> Result<()> {
    let sent = judged("--t3 100ms --n3 2", |lab| {
        lab.pgw.set_manual(true);
        let response = lab
            .mme
            .peer
            .begin_raw(lab.access.address, attach_request(lab, 1))?
            .wait()?;
        assert_eq!(
            (response.cause(), response.header.teid),
            (Some(Cause::REMOTE_PEER_NOT_RESPONDING), MME_TEID)
        );
        expect_tunnels(&lab.sgw, 0)?;

        lab.pgw.answer(&lab.pgw.peer.expect(CREATE)?)?;
        lab.settle()?;
        assert_eq!(
            lab.sgw.list("sessions")?.len(),
            0,
            "a late answer revives nothing"
        );
        // The gateway may delete the session that the late response created at the PGW.
        lab.pgw.peer.take(TIMEOUT / 100, |late| {
            late.kind() == MessageType::DELETE_SESSION_REQUEST
        })?;
        Ok(())
    })?;
    let tries = sent.fields("gtpv2.message_type == 32", &["udp.payload"]);
    assert_eq!(tries, vec![tries[0].clone(); 3]);
    Ok(())
}

#[test]
fn a_silent_mme_is_reported_to_the_pgw_and_the_bearer_is_undone() -> Result<()> {
    run("--t3 500ms --n3 1", |lab| {
        let ue = lab.attach()?;
        let response = lab.pgw.create_bearer(&ue.pdns[0], 1)?.wait()?;
        assert_eq!(response.cause(), Some(Cause::REMOTE_PEER_NOT_RESPONDING));
        ue.context.expect(MessageType::CREATE_BEARER_REQUEST)?;
        expect_tunnels(&lab.sgw, 2)?;
        carries_traffic(lab, &ue)
    })
}

#[test]
fn a_faulty_request_is_refused_with_the_offending_ie() -> Result<()> {
    let cases: [(IeType, u8, Option<&[u8]>, Cause); 7] = [
        (IeType::RAT_TYPE, 0, None, Cause::MANDATORY_IE_MISSING),
        (IeType::APN, 0, None, Cause::MANDATORY_IE_MISSING),
        (IeType::BEARER_CONTEXT, 0, None, Cause::MANDATORY_IE_MISSING),
        (IeType::FTEID, 1, None, Cause::CONDITIONAL_IE_MISSING),
        (IeType::FTEID, 1, Some(&[0x87, 0, 0]), Cause::INVALID_LENGTH),
        (
            IeType::RAT_TYPE,
            0,
            Some(&[0]),
            Cause::MANDATORY_IE_INCORRECT,
        ),
        (IeType::FTEID, 0, None, Cause::MANDATORY_IE_MISSING),
    ];
    let sent = judged("", |lab| {
        for (kind, instance, value, cause) in cases {
            let request = spoilt_request(lab, kind, instance, value)?;
            let response = lab
                .mme
                .peer
                .begin_raw(lab.access.address, request)?
                .wait()?;
            assert_eq!(
                response.cause_ie()?,
                CauseIe::offending(cause, kind, instance)
            );
            let named_itself = (kind, instance) != (IeType::FTEID, 0);
            assert_eq!(
                response.header.teid,
                if named_itself { MME_TEID } else { Teid(0) }
            );
        }
        let mut short = attach_request(lab, 1);
        short.pop();
        let response = lab.mme.peer.begin_raw(lab.access.address, short)?.wait()?;
        assert_eq!(response.cause(), Some(Cause::INVALID_LENGTH));
        expect_at_pgw(lab, CREATE, 0)?;
        expect_tunnels(&lab.sgw, 0)
    })?;
    assert!(sent.count("gtpv2.cause == 70 && gtpv2.cause_off_ie_t == 82") > 0);
    Ok(())
}

#[test]
fn an_unknown_teid_gets_context_not_found_with_teid_zero() -> Result<()> {
    run("", |lab| {
        let ue = lab.attach()?;
        let mut stale = ue.context.clone();
        stale.sgw.teid.0 ^= 0x8000_0000;
        for kind in [34, 36, 66, 168, 170, 211].map(MessageType) {
            let response = stale.request(kind, |request| {
                messages::bearer_list(request.put(0, Ue::FIRST), 0, &[Ue::FIRST])
            })?;
            assert_eq!(
                (response.cause(), response.header.teid),
                (Some(Cause::CONTEXT_NOT_FOUND), Teid(0)),
                "{kind}"
            );
        }
        carries_traffic(lab, &ue)
    })
}

#[test]
fn what_cannot_be_answered_is_dropped_in_silence() -> Result<()> {
    let sent = judged("", |lab| {
        let peer = &lab.mme.peer;
        let message = |kind| {
            gtpv2::build(peer.header(kind, Teid(1)), |ies| {
                _ = ies.put(0, Cause::REQUEST_ACCEPTED)
            })
        };
        let (unknown, unasked) = (
            message(MessageType(250)),
            message(MessageType::CREATE_BEARER_RESPONSE),
        );
        for datagram in [&[][..], &[0x48, 32, 0], &unknown, &unasked] {
            peer.send(lab.access.address, datagram)?;
        }
        Ok(())
    })?;
    assert_eq!(sent.count("udp && !(gtpv2.message_type == 2)"), 0);
    Ok(())
}

#[test]
fn a_response_without_its_mandatory_ies_is_an_invalid_reply() -> Result<()> {
    run("", |lab| {
        lab.pgw.set_manual(true);
        let attach = lab
            .mme
            .peer
            .begin_raw(lab.access.address, attach_request(lab, 1))?;
        lab.pgw
            .refuse(&lab.pgw.peer.expect(CREATE)?, Cause::REQUEST_ACCEPTED)?;
        assert_eq!(
            attach.wait()?.cause(),
            Some(Cause::INVALID_REPLY_FROM_REMOTE_PEER)
        );
        wait_until("the session to go", || {
            Ok(lab.sgw.list("tunnels")?.is_empty())
        })
    })
}
