//! S1 handovers (TS 23.401 5.5.1.2).

use anyhow::{Result, ensure};
use sgw_sim::messages::ModifyBearer;
use sgw_wire::gtpv2::{Cause, Flag, MessageType};

use super::steps::{
    IMS, VOICE, call, command_handover, detach, execute_s1, expect_at_pgw, expect_tunnels,
    flow_in_xdp, notify_handover, prepare_s1, require_handover,
};
use crate::{Handover, Lab, Mme, Pending, RadioKind, Ue};

const FROM_ENB: Option<RadioKind> = Some(RadioKind::Enb);

pub(super) fn direct(lab: &mut Lab) -> Result<()> {
    let mme2 = lab.add_mme("MME2")?;
    let mut ue = call(lab)?;

    lab.call_flow
        .heading("The UE moves to eNB2 and MME2, and eNB1 forwards straight to eNB2");
    let handover = prepare_at(lab, &ue, &mme2);
    execute_s1(lab, &ue, &handover)?;

    lab.call_flow
        .heading("MME2 takes the UE over and switches the path");
    ue.complete(handover, ModifyBearer::default())?;
    expect_at_pgw(lab, MessageType::MODIFY_BEARER_REQUEST, 0)?;
    flow_in_xdp(lab)?;

    lab.call_flow.heading("The PGW's next request goes to MME2");
    update_voice(lab, &ue)?;
    detach(lab, ue)
}

pub(super) fn indirect(lab: &mut Lab) -> Result<()> {
    let mut ue = call(lab)?;

    lab.call_flow
        .heading("The MME asks for forwarding tunnels, twice. The gateway keeps one set");
    let mut handover = prepare_at(lab, &ue, &lab.mme).with_uplink_forwarding();
    handover
        .clone()
        .forward_through(&mut ue.context, FROM_ENB)?;
    handover.forward_through(&mut ue.context, FROM_ENB)?;
    expect_tunnels(&lab.sgw, 12)?;

    lab.call_flow
        .heading("eNB1 forwards downlink, with PDCP numbers, and uplink through the gateway");
    command_handover(lab, &ue);
    ue.access.hand_over(&handover.downlink);
    ue.access.forward_uplink(&handover.uplink);
    lab.traffic.flow()?;
    handover.access.arrive();
    flow_in_xdp(lab)?;

    lab.call_flow
        .heading("The path switches, and the End Markers follow the forwarded packets");
    notify_handover(lab, &handover);
    finish_indirect(lab, &mut ue, handover)?;
    detach(lab, ue)
}

pub(super) fn relocation(lab: &mut Lab) -> Result<()> {
    let (mut ue, handover) = prepare_relocation(lab)?;

    lab.call_flow
        .heading("The UE moves. Downlink is forwarded through both gateways; uplink takes SGW2");
    execute_s1(lab, &ue, &handover)?;
    expect_at_pgw(lab, MessageType::MODIFY_BEARER_REQUEST, 0)?;

    lab.call_flow
        .heading("SGW2 has the PGW switch. Its End Markers go all the way round");
    let mut source = ue.complete(handover, ModifyBearer::default())?;
    expect_at_pgw(lab, MessageType::MODIFY_BEARER_REQUEST, 2)?;
    flow_in_xdp(lab)?;

    lab.call_flow
        .heading("SGW forgets the UE, and both gateways free their forwarding tunnels");
    ue.delete_at(&mut source)?;
    source.delete_forwarding()?;
    ue.context.delete_forwarding()?;
    expect_tunnels(&lab.sgw, 0)?;
    expect_tunnels(&lab.other_gateways[0], 6)?;
    expect_at_pgw(lab, MessageType::DELETE_SESSION_REQUEST, 0)?;

    lab.call_flow.heading(
        "The UE moves back to eNB1. SGW, which has no session, serves for forwarding alone",
    );
    require_handover(lab, &ue, "MME2");
    let mut handover = prepare_s1(lab, &ue, &lab.enb1, ue.context.clone());
    let mut forwarder = ue.context.mme.context(lab.access.address);
    handover.forward_through(&mut forwarder, FROM_ENB)?;
    expect_tunnels(&lab.sgw, 3)?;
    execute_s1(lab, &ue, &handover)?;
    ue.complete(handover, ModifyBearer::default())?;
    forwarder.delete_forwarding()?;
    detach(lab, ue)
}

pub(super) fn cancel(lab: &mut Lab) -> Result<()> {
    let (mut ue, mut handover) = prepare_relocation(lab)?;
    lab.traffic.flow()?;

    lab.call_flow
        .heading("eNB1 cancels. All that was prepared goes, and the old path never notices");
    lab.call_flow.arrow("eNB1", "MME", "Handover Cancel");
    lab.call_flow
        .arrow("MME", "MME2", "Relocation Cancel Request");
    for pdn in &ue.pdns {
        handover.context.delete_session(pdn.default, &[Flag::SI])?;
    }
    ue.context.delete_forwarding()?;
    handover.context.delete_forwarding()?;
    expect_tunnels(&lab.other_gateways[0], 0)?;
    expect_tunnels(&lab.sgw, 6)?;
    expect_at_pgw(lab, MessageType::MODIFY_BEARER_REQUEST, 0)?;
    expect_at_pgw(lab, MessageType::DELETE_SESSION_REQUEST, 0)?;
    detach(lab, ue)
}

/// TS 23.401 5.5.1.2.2, with the Dual Active Protocol Stack of TS 36.300 10.1.2.1.
pub(super) fn daps(lab: &mut Lab) -> Result<()> {
    let mut ue = call(lab)?;

    lab.call_flow
        .heading("Forwarding starts early, while eNB1 goes on serving the UE");
    let mut handover = prepare_at(lab, &ue, &lab.mme);
    handover.forward_through(&mut ue.context, FROM_ENB)?;
    command_handover(lab, &ue);
    ue.access.forward_copies(&handover.downlink);
    flow_in_xdp(lab)?;

    lab.call_flow
        .heading("The UE is on both radio links, and uplink comes from both eNodeBs");
    handover.access.share_uplink();
    flow_in_xdp(lab)?;

    lab.call_flow
        .heading("The UE lets go of eNB1, and the path switches");
    notify_handover(lab, &handover);
    lab.call_flow.arrow("MME", "eNB1", "Handover Success");
    ue.access.hand_over(&handover.downlink);
    handover.access.skip_delivered();
    handover.access.arrive();
    lab.traffic.flow()?;
    finish_indirect(lab, &mut ue, handover)?;
    detach(lab, ue)
}

pub(super) fn bearer_during_handover(lab: &mut Lab) -> Result<()> {
    let mme2 = lab.add_mme("MME2")?;
    let mut ue = call(lab)?;
    let ims = ue.pdn(IMS)?.clone();

    lab.call_flow.heading("The UE moves to eNB2 and MME2");
    let handover = prepare_at(lab, &ue, &mme2);
    execute_s1(lab, &ue, &handover)?;

    lab.call_flow
        .heading("The PGW's requests meet cause 110, and the gateway undoes what it reserved");
    refuse(lab, &ue, &lab.pgw.create_bearer(&ims, 2)?)?;
    refuse(lab, &ue, &lab.pgw.update_bearer(&ims, VOICE, 3)?)?;
    refuse(lab, &ue, &lab.pgw.delete_bearer(&ims, VOICE)?)?;

    lab.call_flow.heading("The handover completes");
    ue.complete(handover, ModifyBearer::default())?;
    flow_in_xdp(lab)?;

    lab.call_flow
        .heading("The PGW tries again, and reaches MME2");
    lab.add_bearer(&mut ue, IMS, 2)?;
    ue.start_traffic();
    update_voice(lab, &ue)?;
    lab.traffic.flow()?;
    let deletion = lab.pgw.delete_bearer(&ims, VOICE)?;
    ue.accept_deletion(&ue.context.expect(MessageType::DELETE_BEARER_REQUEST)?)?;
    deletion.wait()?.accepted()?;
    expect_tunnels(&lab.sgw, 6)?;
    detach(lab, ue)
}

/// Prepares a handover to eNB2 that keeps the gateway.
fn prepare_at(lab: &Lab, ue: &Ue, mme: &Mme) -> Handover {
    require_handover(lab, ue, mme.peer.name());
    let same = mme.peer.address() == ue.context.mme.peer.address();
    let context = if same {
        ue.context.clone()
    } else {
        mme.take_over(&ue.context)
    };
    prepare_s1(lab, ue, &lab.enb2, context)
}

/// Sets a call up, and prepares its handover to a second MME and a second gateway.
fn prepare_relocation(lab: &mut Lab) -> Result<(Ue, Handover)> {
    let (mme2, sgw2) = (lab.add_mme("MME2")?, lab.add_gateway()?);
    let mut ue = call(lab)?;

    lab.call_flow
        .heading("MME2 prepares SGW2, which answers by itself, and forwarding is set up");
    require_handover(lab, &ue, "MME2");
    let mut target = ue.create_at(&mme2, sgw2, None, &[])?;
    let mut handover = prepare_s1(lab, &ue, &lab.enb2, target.clone());
    handover.forward_through(&mut target, None)?;
    lab.call_flow
        .arrow("MME2", "MME", "Forward Relocation Response");
    handover.forward_through(&mut ue.context, FROM_ENB)?;
    expect_at_pgw(lab, MessageType::CREATE_SESSION_REQUEST, 2)?;
    lab.gateways()
        .try_for_each(|gateway| expect_tunnels(gateway, 9))?;
    Ok((ue, handover))
}

fn finish_indirect(lab: &Lab, ue: &mut Ue, handover: Handover) -> Result<()> {
    ue.complete(handover, ModifyBearer::default())?;
    ue.access.wait_for_uplink()?;
    ue.context.delete_forwarding()?;
    expect_tunnels(&lab.sgw, 6)
}

fn update_voice(lab: &Lab, ue: &Ue) -> Result<()> {
    let update = lab.pgw.update_bearer(ue.pdn(VOICE)?, VOICE, 3)?;
    let request = ue.context.expect(MessageType::UPDATE_BEARER_REQUEST)?;
    ue.context.answer(&request, Cause::REQUEST_ACCEPTED)?;
    update.wait()?.accepted().map(drop)
}

/// The MME is busy with the handover (TS 23.401 5.5.1.2.1).
fn refuse(lab: &Lab, ue: &Ue, asked: &Pending) -> Result<()> {
    let request = ue.context.expect(asked.header.kind)?;
    ue.context.answer(&request, Cause::TEMPORARILY_REJECTED)?;
    let cause = asked.wait()?.cause_ie()?;
    ensure!(
        cause.cause == Cause::TEMPORARILY_REJECTED && cause.remote,
        "the PGW got {cause:?} in place of the MME's cause 110, marked as remote"
    );
    expect_tunnels(&lab.sgw, 6)
}
