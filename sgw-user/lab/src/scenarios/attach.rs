//! Attach (TS 23.401 5.3.2.1).

use anyhow::{Result, ensure};
use sgw_wire::gtpv2::MessageType;

use super::steps::{detach, expect_at_pgw, expect_buffered, expect_tunnels};
use crate::Lab;

const EARLY_PACKETS: u32 = 12;

pub(super) fn play(lab: &mut Lab) -> Result<()> {
    lab.sgw.start()?;
    let mut ue = lab.ue();

    lab.call_flow.heading("The UE attaches");
    lab.call_flow.arrow("eNB1", "MME", "Attach Request");
    let (ebi, _) = ue.create_session(&lab.pdn("internet"), |_| {})?;
    ensure!(
        ue.bearers[&ebi].pgw.is_some(),
        "the MME was not given the PGW's F-TEID"
    );
    expect_tunnels(&lab.sgw, 2)?;

    lab.call_flow
        .heading("Downlink comes early, and the gateway holds it until it knows the eNodeB");
    lab.traffic.burst(ue.flow(ebi), EARLY_PACKETS);
    expect_buffered(&lab.sgw, EARLY_PACKETS)?;
    lab.call_flow.arrow("eNB1", "MME", "Attach Complete");
    ue.start_traffic();
    ue.activate(ebi, &[])?;
    expect_at_pgw(lab, MessageType::MODIFY_BEARER_REQUEST, 0)?;
    detach(lab, ue)
}
