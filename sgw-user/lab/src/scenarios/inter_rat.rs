//! Handovers between E-UTRAN and UTRAN (TS 23.401 5.5.2), and paging with ISR (5.3.4.3).

use anyhow::{Result, ensure};
use sgw_sim::{messages, messages::ModifyBearer};
use sgw_wire::gtpv2::{Cause, Flag, Indication, MessageType, RatType};

use super::steps::{
    INTERNET, call, execute_s1, expect_at_pgw, expect_tunnels, flow_in_xdp, nothing_is_left,
    prepare_s1, require_handover,
};
use crate::{Context, Lab, Mme, Radio, RadioKind, Ue};

pub(super) fn play(lab: &mut Lab) -> Result<()> {
    let (sgsn, sgsn_user_plane) = lab.add_sgsn()?;
    let rnc = lab.add_radio("RNC", RadioKind::Rnc)?;
    let mut ue = call(lab)?;

    lab.call_flow
        .heading("To UTRAN, with a direct tunnel to the RNC (S12)");
    hand_over(lab, &mut ue, &sgsn, &rnc, &[])?;
    lab.call_flow
        .heading("Back to E-UTRAN, with forwarding from the RNC");
    hand_over(lab, &mut ue, &lab.mme, &lab.enb2, &[])?;
    lab.call_flow
        .heading("To UTRAN, with the user plane through the SGSN (S4-U)");
    hand_over(lab, &mut ue, &sgsn, &sgsn_user_plane, &[])?;
    lab.call_flow
        .heading("Back to E-UTRAN with ISR, so the gateway keeps the SGSN too");
    let mut at_sgsn = hand_over(lab, &mut ue, &lab.mme, &lab.enb1, &[Flag::ISRAI])?;
    expect_at_pgw(lab, MessageType::MODIFY_BEARER_REQUEST, 8)?;

    lab.call_flow
        .heading("The UE goes idle. Both core nodes page it, and it answers in E-UTRAN");
    ue.release()?;
    lab.traffic.burst(ue.flow(INTERNET), 8);
    for context in [&ue.context, &at_sgsn] {
        let notification = context.expect(MessageType::DOWNLINK_DATA_NOTIFICATION)?;
        context.answer(&notification, Cause::REQUEST_ACCEPTED)?;
    }
    ue.service_request(&lab.enb1)?;
    at_sgsn.expect(MessageType::STOP_PAGING_INDICATION)?;
    ue.start_traffic();
    flow_in_xdp(lab)?;

    lab.call_flow.heading("The UE detaches, at both core nodes");
    ue.stop_traffic()?;
    for (context, flags) in [(&mut ue.context, &[Flag::OI][..]), (&mut at_sgsn, &[])] {
        let node = context.mme.kind;
        for pdn in &ue.pdns {
            context.require(MessageType::DELETE_SESSION_REQUEST, |request| {
                messages::delete_session(request, pdn.default, Indication::of(flags));
                request.put(0, node);
            })?;
        }
    }
    expect_at_pgw(lab, MessageType::DELETE_SESSION_REQUEST, 2)?;
    nothing_is_left(lab, &ue)
}

/// One handover with indirect forwarding. Returns the context at the node that the UE left.
fn hand_over(
    lab: &Lab,
    ue: &mut Ue,
    node: &Mme,
    target: &Radio,
    flags: &[Flag],
) -> Result<Context> {
    require_handover(lab, ue, node.peer.name());
    let mut handover = prepare_s1(lab, ue, target, node.take_over(&ue.context));
    handover.forward_through(&mut ue.context, Some(ue.access.radio.kind))?;
    execute_s1(lab, ue, &handover)?;
    let modify = ModifyBearer {
        flags: Indication::of(flags),
        ..ModifyBearer::default()
    };
    let mut source = ue.complete(handover, modify)?;
    flow_in_xdp(lab)?;
    source.delete_forwarding()?;
    expect_tunnels(&lab.sgw, 6)?;

    let report = lab
        .pgw
        .peer
        .history(MessageType::MODIFY_BEARER_REQUEST)
        .pop();
    let reported = report.and_then(|report| report.ies().get::<RatType>(0));
    ensure!(
        reported == Some(node.rat()),
        "the PGW was told of {reported:?}, not {:?}",
        node.rat()
    );
    Ok(source)
}
