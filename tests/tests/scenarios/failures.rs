//! One bearer's trouble, stalled paging and a failed S1-U path, with packets flowing.

use std::{net::IpAddr, time::Duration};

use anyhow::Result;
use sgw::{
    lab::{
        Host, Lab, Net, Ue, messages, messages::ModifyBearer, steps::expect_tunnels, wait_until,
    },
    tunnel::Endpoint,
    wire::{
        Teid, gtpu,
        gtpv2::{Cause, Ebi, Fteid, InterfaceType, MessageType, NodeFeatures},
    },
};

use crate::wire::{carries_traffic, in_a_call, judged};

const NOTIFICATION: MessageType = MessageType::DOWNLINK_DATA_NOTIFICATION;
const NOTIFICATIONS: &str = "gtpv2.message_type == 176";

/// A node says that it does not know its own end of a tunnel.
pub fn disown(host: &Host, tunnel: Endpoint, gateway: IpAddr) -> Result<()> {
    let indication = gtpu::error_indication(tunnel.teid, tunnel.address, gtpu::PORT);
    let socket = host.netns.udp((host.address, 0))?;
    socket.send_to(&indication, (gateway, gtpu::PORT))?;
    Ok(())
}

/// The first eNodeB's Error Indication for a tunnel. Returns when the gateway has read it.
fn disown_at_enb1(lab: &Lab, tunnel: Endpoint) -> Result<()> {
    disown(&lab.enb1.host, tunnel, lab.access.address)?;
    wait_until("the Error Indication to arrive", || {
        Ok(lab.sgw.counter("/datapath/error_indications_received")? == 1)
    })
}

fn default_bearer_flows(lab: &Lab, ue: &Ue) -> Result<()> {
    lab.traffic.start(ue.flow(Ue::FIRST));
    lab.traffic.flow()?;
    lab.traffic.stop(ue.flow(Ue::FIRST))
}

fn modify(ue: &Ue, bearers: &[(Ebi, Fteid)]) -> Result<Option<Cause>> {
    let modify = ModifyBearer {
        bearers,
        ..ModifyBearer::default()
    };
    let kind = MessageType::MODIFY_BEARER_REQUEST;
    let response =
        (ue.context).request(kind, |request| messages::modify_bearer(request, &modify))?;
    Ok(response.cause())
}

#[test]
fn a_bearer_that_a_handover_leaves_out_is_dropped_and_the_other_flows() -> Result<()> {
    let sent = judged("", |lab| {
        let (mut ue, voice) = in_a_call(lab)?;
        let left_behind = ue.access.split_off(voice);
        ue.access.expect_end_markers();
        ue.access = ue.admit_at(&lab.enb2, &ue.context);
        ue.access.split_off(voice);
        ue.access.arrive();
        assert_eq!(
            modify(&ue, &ue.access.fteids())?,
            Some(Cause::REQUEST_ACCEPTED)
        );
        lab.traffic.burst_to_drop(ue.flow(voice), 3);
        wait_until("the voice packets to be dropped", || {
            Ok(lab.sgw.counter("/datapath/drops/discarded")? == 3)
        })?;
        disown_at_enb1(lab, left_behind.downlink(voice).unwrap())?;
        default_bearer_flows(lab, &ue)?;
        expect_tunnels(&lab.sgw, 4)
    })?;
    assert_eq!(sent.count(NOTIFICATIONS), 0);
    assert_eq!(sent.count("gtp.message == 254"), 1);
    Ok(())
}

#[test]
fn an_error_indication_after_hanging_up_pages_nobody() -> Result<()> {
    // However slow the machine, the deletion must not count as stalled.
    let sent = judged("--t3 30s", |lab| {
        let (mut ue, voice) = in_a_call(lab)?;
        let deletion = lab.pgw.delete_bearer(&ue.pdns[0], voice)?;
        let request = ue.context.expect(MessageType::DELETE_BEARER_REQUEST)?;
        disown_at_enb1(lab, ue.access.downlink(voice).unwrap())?;
        default_bearer_flows(lab, &ue)?;
        ue.accept_deletion(&request)?;
        deletion.wait()?.accepted()?;
        carries_traffic(lab, &ue)
    })?;
    assert_eq!(sent.count(NOTIFICATIONS), 0);
    Ok(())
}

#[test]
fn an_error_indication_for_the_voice_bearer_is_reported_and_the_other_flows() -> Result<()> {
    let sent = judged("", |lab| {
        let (ue, voice) = in_a_call(lab)?;
        disown_at_enb1(lab, ue.access.downlink(voice).unwrap())?;
        let notification = ue.context.expect(NOTIFICATION)?;
        ue.context.answer(&notification, Cause::REQUEST_ACCEPTED)?;
        default_bearer_flows(lab, &ue)
    })?;
    let fields = sent.fields(NOTIFICATIONS, &["gtpv2.cause", "gtpv2.ebi"]);
    assert_eq!(fields[0], ["6", "6"]);
    Ok(())
}

#[test]
fn after_cause_115_the_same_packets_bring_another_notification() -> Result<()> {
    let sent = judged("", |lab| {
        let mut ue = lab.attach()?;
        ue.release()?;
        lab.traffic.burst(ue.flow(Ue::FIRST), 3);
        for cause in [Cause::UE_ALREADY_REATTACHED, Cause::REQUEST_ACCEPTED] {
            ue.context
                .answer(&ue.context.expect(NOTIFICATION)?, cause)?;
        }
        ue.service_request(&lab.enb1).map(drop)
    })?;
    let mut sequences = sent.fields(NOTIFICATIONS, &["gtpv2.seq"]);
    sequences.dedup();
    assert_eq!(sequences.len(), 2);
    Ok(())
}

#[test]
fn an_error_indication_for_a_released_tunnel_pages_by_default() -> Result<()> {
    for flags in ["", "--page-on-late-error-indication"] {
        let sent = judged(flags, |lab| {
            let mut ue = lab.attach()?;
            ue.release()?;
            disown_at_enb1(lab, ue.access.downlink(Ue::FIRST).unwrap())?;
            let notification = ue.context.expect(NOTIFICATION)?;
            ue.context.answer(&notification, Cause::REQUEST_ACCEPTED)
        })?;
        assert_eq!(sent.fields(NOTIFICATIONS, &["gtpv2.cause"])[0], ["6"]);
    }
    Ok(())
}

#[test]
fn an_enodeb_that_does_not_answer_echo_is_reported_and_refused_until_it_does() -> Result<()> {
    let sent = judged("--gtpu-echo-interval 300ms --echo-interval off", |lab| {
        let enb = lab.network.add_host("eNB3", Net::Access, 120)?;
        let socket = enb.netns.udp((enb.address, gtpu::PORT))?;
        let mut ue = lab.ue();
        ue.create_session(&lab.pdn("internet"), |_| {})?;
        let peer = &lab.mme.peer;
        let gateway = Endpoint {
            teid: Teid(0),
            ..ue.context.sgw
        };
        peer.request(gateway, MessageType::ECHO_REQUEST, |echo| {
            _ = (echo.put(0, peer.recovery())).put(0, NodeFeatures(NodeFeatures::S1UN))
        })?;
        let radio = Fteid::new(InterfaceType::S1U_ENODEB, Teid(1), enb.address);
        let connect = || modify(&ue, &[(Ue::FIRST, radio)]);
        assert_eq!(connect()?, Some(Cause::REQUEST_ACCEPTED));
        let notification = ue.context.expect(NOTIFICATION)?;
        ue.context.answer(&notification, Cause::REQUEST_ACCEPTED)?;
        assert_eq!(connect()?, Some(Cause::S1U_PATH_FAILURE));

        // The eNodeB has no tunnel now. Only an Echo Request that comes after that is answered.
        let mut datagram = [0; 64];
        socket.set_nonblocking(true)?;
        while socket.recv(&mut datagram).is_ok() {}
        socket.set_nonblocking(false)?;
        socket.set_read_timeout(Some(Duration::from_secs(30)))?;
        let (length, from) = socket.recv_from(&mut datagram)?;
        let sequence = gtpu::Packet::parse(&datagram[..length])?.sequence();
        socket.send_to(&gtpu::echo_response(sequence.unwrap()), from)?;
        wait_until("the path to be usable again", || {
            Ok(connect()? == Some(Cause::REQUEST_ACCEPTED))
        })?;
        let release = MessageType::RELEASE_ACCESS_BEARERS_REQUEST;
        ue.context.request(release, |_| {}).map(drop)
    })?;
    assert_eq!(sent.fields(NOTIFICATIONS, &["gtpv2.cause"])[0], ["128"]);
    assert!(sent.count("gtpv2.message_type == 35 && gtpv2.cause == 128") > 0);
    Ok(())
}
