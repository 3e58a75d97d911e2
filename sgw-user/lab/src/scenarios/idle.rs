//! S1 release (TS 23.401 5.3.5) and the network triggered service request (5.3.4.3).

use anyhow::{Result, ensure};
use sgw_wire::gtpv2::{Cause, Ebi, MessageType};

use super::steps::{INTERNET, VOICE, call, detach, expect_buffered, flow_in_xdp};
use crate::{Lab, Ue};

const BURST: u32 = 20;

pub(super) fn play(lab: &mut Lab) -> Result<()> {
    let mut ue = call(lab)?;

    lab.call_flow
        .heading("The UE goes idle. The first packet for it has it paged, once");
    ue.release()?;
    lab.traffic.burst(ue.flow(INTERNET), BURST);
    expect_paging(lab, &ue, INTERNET)?;
    expect_buffered(&lab.sgw, BURST)?;

    lab.call_flow
        .heading("A bearer of higher priority has it paged again");
    lab.traffic.burst(ue.flow(VOICE), BURST);
    expect_paging(lab, &ue, VOICE)?;
    expect_buffered(&lab.sgw, 2 * BURST)?;

    lab.call_flow
        .heading("The UE answers at eNB2. The buffer drains in order, ahead of newer packets");
    ue.start_traffic();
    ue.service_request(&lab.enb2)?;
    flow_in_xdp(lab)?;
    expect_buffered(&lab.sgw, 0)?;

    lab.call_flow
        .heading("Idle again, the UE cannot be found, and the gateway drops what it held");
    ue.release()?;
    lab.traffic.burst_to_drop(ue.flow(INTERNET), BURST);
    expect_paging(lab, &ue, INTERNET)?;
    expect_buffered(&lab.sgw, BURST)?;
    ue.context.give_up_paging()?;
    expect_buffered(&lab.sgw, 0)?;

    lab.call_flow.heading("The UE comes back by itself");
    ue.service_request(&lab.enb1)?;
    ue.start_traffic();
    detach(lab, ue)
}

fn expect_paging(lab: &Lab, ue: &Ue, ebi: Ebi) -> Result<()> {
    let notification = ue.context.expect(MessageType::DOWNLINK_DATA_NOTIFICATION)?;
    let (ies, arp) = (notification.ies(), ue.bearers[&ebi].qos.arp);
    ensure!(
        (ies.get(0), ies.get(0)) == (Some(ebi), Some(arp)),
        "expected EBI {ebi} and {arp:?} in {notification:?}"
    );
    ue.context.answer(&notification, Cause::REQUEST_ACCEPTED)?;
    lab.call_flow.arrow("MME", "eNB1", "Paging");
    Ok(())
}
