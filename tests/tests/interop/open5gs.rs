//! One test for each habit.

use anyhow::Result;
use sgw::{
    lab::{messages, wait_until},
    wire::{
        gtpu,
        gtpv2::{Cause, Flag, IeType, Indication, InterfaceType as If, MessageType as Kind},
    },
};

use crate::epc::{CONTROL, DEFAULT, Epc, VOICE, at, enb, first_bearer, upf};

#[test]
fn an_enodeb_may_share_the_address_of_s11() -> Result<()> {
    let epc = Epc::start()?;
    let session = epc.attach()?;
    for (from, to) in [(0, 1), (1, 0)] {
        epc.modify(&session, to, &[DEFAULT])?;
        let [old, new] = [from, to].map(|index| enb(If::S1U_ENODEB, index, DEFAULT).teid);
        assert_eq!(epc.enbs[from].next()?, gtpu::end_marker(old));
        epc.upf.reaches(session.downlink, &epc.enbs[to], new)?;
        epc.enbs[to].reaches(session.uplink, &epc.upf, upf(DEFAULT).teid)?;
    }
    assert_eq!(epc.sgw.drops()?, 0);
    Ok(())
}

#[test]
fn create_bearer_has_no_charging_id_and_crosses_modify_bearer() -> Result<()> {
    let epc = Epc::start()?;
    let session = epc.create_session()?;
    let (asked, request) = epc.offer_voice(&session)?;
    at(first_bearer(&request)?, 1, If::S5U_PGW)?;
    epc.modify(&session, 0, &[DEFAULT])?;
    let uplink = epc.accept_voice(&session, &request)?;

    let response = asked.wait()?.accepted()?;
    let downlink = at(first_bearer(&response)?, 2, If::S5U_SGW)?;
    assert_eq!(
        at(first_bearer(&response)?, 3, If::S5U_PGW)?.teid,
        upf(VOICE).teid
    );
    let teid = enb(If::S1U_ENODEB, 0, VOICE).teid;
    epc.upf.reaches(downlink, &epc.enbs[0], teid)?;
    epc.enbs[0].reaches(uplink, &epc.upf, upf(VOICE).teid)
}

/// Open5GS's MME detaches the UE on any other cause than 16.
#[test]
fn a_report_is_accepted_in_full_though_a_bearer_goes_meanwhile() -> Result<()> {
    let epc = Epc::start()?;
    let session = epc.attach()?;
    let (asked, request) = epc.offer_voice(&session)?;
    epc.accept_voice(&session, &request)?;
    asked.wait()?.accepted()?;
    let deletion = epc
        .smf
        .begin(session.s5c, Kind::DELETE_BEARER_REQUEST, |out| {
            messages::delete_bearers(out, DEFAULT, &[VOICE]);
        })?;
    let request = epc.mme.expect(Kind::DELETE_BEARER_REQUEST)?;

    let report = epc.begin_modify(&session, 0, &[DEFAULT, VOICE], Some(2))?;
    epc.mme.respond(&request, session.s11.teid, |out| {
        messages::verdict(out, Cause::REQUEST_ACCEPTED, [VOICE]);
    })?;
    deletion.wait()?.accepted()?;
    assert_eq!(report.wait()?.cause(), Some(Cause::REQUEST_ACCEPTED));
    Ok(())
}

#[test]
fn a_report_is_accepted_though_a_detach_follows_at_once() -> Result<()> {
    let epc = Epc::start()?;
    let session = epc.attach()?;
    let report = epc.begin_modify(&session, 0, &[DEFAULT], Some(2))?;
    epc.mme
        .begin(session.s11, Kind::DELETE_SESSION_REQUEST, |out| {
            messages::delete_session(out, DEFAULT, Indication::of(&[Flag::OI]));
        })?;
    epc.smf.expect(Kind::DELETE_SESSION_REQUEST)?;
    assert_eq!(report.wait()?.cause(), Some(Cause::REQUEST_ACCEPTED));
    Ok(())
}

#[test]
fn forwarding_tunnels_are_read_at_instances_1_and_5() -> Result<()> {
    let epc = Epc::start()?;
    let session = epc.attach()?;
    let targets = [If::ENODEB_DL_FORWARDING, If::ENODEB_UL_FORWARDING];
    let targets = targets.map(|interface| enb(interface, 1, DEFAULT));
    let kind = Kind::CREATE_INDIRECT_DATA_FORWARDING_TUNNEL_REQUEST;
    let response = epc.mme.request(session.s11, kind, |out| {
        messages::create_forwarding(out, &[(DEFAULT, targets.to_vec())]);
    })?;

    let ours = [(1, If::SGW_DL_FORWARDING), (5, If::SGW_UL_FORWARDING)];
    for ((instance, interface), target) in ours.into_iter().zip(targets) {
        let tunnel = at(first_bearer(&response)?, instance, interface)?;
        let number = [(gtpu::extension::PDCP_PDU_NUMBER, &[0x45, 0x67][..])];
        let packet = |teid| gtpu::build(gtpu::kind::G_PDU, teid, None, &number, b"ping");
        epc.enbs[0].send(tunnel.address, &packet(tunnel.teid))?;
        assert_eq!(epc.enbs[1].next()?, packet(target.teid));
    }
    Ok(())
}

#[test]
fn a_relocation_has_the_pgw_at_instance_2_and_no_address() -> Result<()> {
    let epc = Epc::start()?;
    let session = epc.relocate()?;
    let teid = enb(If::S1U_ENODEB, 1, DEFAULT).teid;
    epc.upf.reaches(session.downlink, &epc.enbs[1], teid)?;
    epc.enbs[1].reaches(session.uplink, &epc.upf, upf(DEFAULT).teid)
}

#[test]
fn a_bearer_resource_failure_holds_only_a_cause() -> Result<()> {
    let epc = Epc::start()?;
    let session = epc.attach()?;
    let asked = epc
        .mme
        .begin(session.s11, Kind::BEARER_RESOURCE_COMMAND, |out| {
            out.put(0, DEFAULT).raw(IeType::PTI, 0, &[7]);
            out.raw(IeType::TAD, 0, &messages::tft(5060));
        })?;
    let command = epc.smf.expect(Kind::BEARER_RESOURCE_COMMAND)?;
    let cause = Cause::SERVICE_NOT_SUPPORTED;
    (epc.smf).respond(&command, session.s5c.teid, |out| _ = out.put(0, cause))?;

    let failure = asked.wait()?;
    assert_eq!(
        (failure.header.teid, failure.cause()),
        (CONTROL, Some(cause))
    );
    // Table 7.2.6-1 makes these mandatory.
    assert_eq!(failure.ies().get(0), Some(DEFAULT));
    let pti = failure.ies().find(IeType::PTI, 0);
    assert_eq!(pti.map(|pti| pti.value), Some(&[7][..]));
    Ok(())
}

#[test]
fn an_error_indication_pages_and_the_answer_may_be_already_reattached() -> Result<()> {
    let epc = Epc::start()?;
    let session = epc.attach()?;
    let teid = enb(If::S1U_ENODEB, 0, DEFAULT).teid;
    epc.complain(&session)?;

    let notification = epc.mme.expect(Kind::DOWNLINK_DATA_NOTIFICATION)?;
    assert_eq!(notification.cause(), Some(Cause::ERROR_INDICATION_RECEIVED));
    assert_eq!(notification.ies().get(0), Some(DEFAULT));
    epc.mme.respond(&notification, session.s11.teid, |out| {
        out.put(0, Cause::UE_ALREADY_REATTACHED)
            .raw(IeType::DELAY_VALUE, 0, &[0]);
    })?;
    epc.modify(&session, 0, &[DEFAULT])?;
    epc.upf.reaches(session.downlink, &epc.enbs[0], teid)
}

#[test]
fn an_error_indication_after_the_release_pages() -> Result<()> {
    let epc = Epc::start()?;
    let session = epc.attach()?;
    epc.release(&session)?;
    epc.complain(&session)?;
    let notification = epc.mme.expect(Kind::DOWNLINK_DATA_NOTIFICATION)?;
    assert_eq!(notification.cause(), Some(Cause::ERROR_INDICATION_RECEIVED));
    assert_eq!(notification.ies().get(0), Some(DEFAULT));
    Ok(())
}

#[test]
fn an_error_indication_after_the_release_is_dropped_if_that_is_turned_off() -> Result<()> {
    let epc = Epc::start_with("--page-on-late-error-indication=false")?;
    let session = epc.attach()?;
    epc.release(&session)?;
    epc.complain(&session)?;
    wait_until("the drop", || Ok(epc.sgw.drops()? == 1))?;

    // The first notification is that of a packet, and has no cause.
    let packet = gtpu::g_pdu(session.downlink.teid, b"ping");
    epc.upf.send(session.downlink.address, &packet)?;
    let notification = epc.mme.expect(Kind::DOWNLINK_DATA_NOTIFICATION)?;
    assert_eq!(notification.cause(), None);
    Ok(())
}
