//! X2 handovers (TS 23.401 5.5.1.1).

use anyhow::{Result, ensure};
use sgw_sim::messages::ModifyBearer;
use sgw_wire::gtpv2::{Ebi, MessageType};

use super::steps::{
    IMS, INTERNET, VOICE, call, detach, expect_at_pgw, expect_tunnels, flow_in_xdp,
};
use crate::{Handover, Lab, Radio, Ue, wait_until};

const DROPPED_PACKETS: u32 = 10;

pub(super) fn plain(lab: &mut Lab) -> Result<()> {
    let mut ue = call(lab)?;

    lab.call_flow
        .heading("The UE moves to eNB2, and eNB1 forwards what still comes for it");
    let handover = move_to(lab, &mut ue, &lab.enb2, &[])?;

    lab.call_flow
        .heading("The gateway switches the path. eNB2 holds new downlink until the End Markers");
    switch(lab, &mut ue, handover)?;
    expect_at_pgw(lab, MessageType::MODIFY_BEARER_REQUEST, 0)?;
    detach(lab, ue)
}

pub(super) fn rejected_bearer(lab: &mut Lab) -> Result<()> {
    let mut ue = call(lab)?;

    lab.call_flow
        .heading("The UE moves to eNB2, which has no room for the voice bearer");
    let handover = move_to(lab, &mut ue, &lab.enb2, &[VOICE])?;
    switch(lab, &mut ue, handover)?;

    lab.call_flow
        .heading("The gateway drops its downlink quietly, and keeps it until the MME deletes it");
    expect_dropped(lab, &ue, VOICE)?;
    expect_tunnels(&lab.sgw, 6)?;
    ue.delete_bearer(VOICE)?;
    expect_tunnels(&lab.sgw, 4)?;

    lab.call_flow.heading("The UE makes an emergency call");
    ue.connect(&lab.pdn("sos"))?;
    ue.start_traffic();
    flow_in_xdp(lab)?;

    lab.call_flow
        .heading("It moves to eNB1, which admits that call alone");
    let handover = move_to(lab, &mut ue, &lab.enb1, &[INTERNET, IMS])?;
    switch(lab, &mut ue, handover)?;
    for ebi in [INTERNET, IMS] {
        expect_dropped(lab, &ue, ebi)?;
        ue.disconnect(ebi)?;
    }
    expect_tunnels(&lab.sgw, 2)?;
    detach(lab, ue)
}

pub(super) fn relocation(lab: &mut Lab) -> Result<()> {
    let target = lab.add_gateway()?;
    let mut ue = call(lab)?;

    lab.call_flow
        .heading("The UE moves to eNB2, and eNB1 forwards what still comes for it");
    let handover = move_to(lab, &mut ue, &lab.enb2, &[])?;

    lab.call_flow
        .heading("The MME picks SGW2. The PGW switches, and SGW passes its End Markers on");
    lab.call_flow.arrow("eNB2", "MME", "Path Switch Request");
    let mut source = ue.complete_at(handover, target)?;
    expect_at_pgw(lab, MessageType::CREATE_SESSION_REQUEST, 2)?;
    expect_at_pgw(lab, MessageType::MODIFY_BEARER_REQUEST, 2)?;
    flow_in_xdp(lab)?;

    lab.call_flow
        .heading("SGW forgets the UE, and tells the PGW nothing");
    ue.delete_at(&mut source)?;
    expect_tunnels(&lab.sgw, 0)?;
    expect_at_pgw(lab, MessageType::DELETE_SESSION_REQUEST, 0)?;
    detach(lab, ue)
}

/// All that comes before the path switch. The target admits every bearer but the `rejected`.
fn move_to(lab: &Lab, ue: &mut Ue, target: &Radio, rejected: &[Ebi]) -> Result<Handover> {
    let source = ue.access.radio.name.clone();
    lab.call_flow
        .arrow(&source, &target.name, "Handover Request");
    let mut access = ue.admit_at(target, &ue.context);
    for &ebi in rejected {
        lab.traffic.stop(ue.flow(ebi))?;
        access.split_off(ebi);
        ue.access.split_off(ebi).leave();
    }
    lab.call_flow
        .arrow(&target.name, &source, "Handover Request Acknowledge");
    let handover = Handover::new(access, ue.context.clone());
    ue.execute(&handover);
    flow_in_xdp(lab)?;
    Ok(handover)
}

fn switch(lab: &Lab, ue: &mut Ue, handover: Handover) -> Result<()> {
    lab.call_flow
        .arrow(&handover.access.radio.name, "MME", "Path Switch Request");
    ue.complete(handover, ModifyBearer::default())?;
    flow_in_xdp(lab)
}

/// The nodes themselves fault a packet that gets through, and an Error Indication.
fn expect_dropped(lab: &Lab, ue: &Ue, ebi: Ebi) -> Result<()> {
    let goal = lab.sgw.drops()? + u64::from(DROPPED_PACKETS);
    lab.traffic.burst_to_drop(ue.flow(ebi), DROPPED_PACKETS);
    wait_until("the gateway to count its drops", || {
        Ok(lab.sgw.drops()? >= goal)
    })?;
    let paging = lab
        .mme
        .peer
        .history(MessageType::DOWNLINK_DATA_NOTIFICATION);
    ensure!(
        paging.is_empty(),
        "a bearer that is to be removed had the UE paged"
    );
    Ok(())
}
