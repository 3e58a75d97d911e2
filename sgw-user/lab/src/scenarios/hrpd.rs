//! Handover from cdma2000 HRPD to E-UTRAN, with GTP on S5 (TS 23.402 8.2.1.1).

use std::{net::Ipv4Addr, time::Duration};

use anyhow::{Result, ensure};
use sgw_sim::{messages, messages::ModifyBearer};
use sgw_wire::{
    gtpv2,
    gtpv2::{Flag, Indication, MessageType, Paa},
};

use super::steps::{detach, expect_at_pgw, flow_in_xdp};
use crate::{Lab, PdnRequest, Received};

/// The address that the UE has had on HRPD, and keeps.
const ADDRESS: Ipv4Addr = Ipv4Addr::new(100, 64, 0, 7);
/// How long the PGW takes to switch. The MME must hear nothing meanwhile.
const SWITCHING: Duration = Duration::from_millis(250);

pub(super) fn play(lab: &mut Lab) -> Result<()> {
    lab.sgw.start()?;
    let mut ue = lab.ue();

    lab.call_flow
        .heading("The UE comes from HRPD. The PGW does not switch yet, and adds its voice bearer");
    lab.call_flow
        .arrow("eNB1", "MME", "Attach Request (handover)");
    lab.pgw.piggyback_bearer(1);
    let connect = PdnRequest {
        paa: Paa::ipv4(ADDRESS),
        ..lab.pdn("ims").flags(&[Flag::HI, Flag::PS])
    };
    let (default, _) = ue.create_session(&connect, |_| {})?;
    ensure!(
        ue.pdn(default)?.paa == connect.paa,
        "the UE lost its address"
    );
    lab.pgw
        .peer
        .history(MessageType::CREATE_SESSION_REQUEST)
        .iter()
        .try_for_each(expect_handover_indication)?;
    let creation = ue.context.expect(MessageType::CREATE_BEARER_REQUEST)?;
    ensure!(
        creation.piggybacked,
        "Create Bearer Request came on its own"
    );
    let (_, mut datagram) = ue.set_up_bearers(&creation)?;
    expect_at_pgw(lab, MessageType::MODIFY_BEARER_REQUEST, 0)?;

    lab.call_flow
        .heading("The UE is on the air. The PGW switches, and only then is the MME answered");
    lab.call_flow.arrow("eNB1", "MME", "Attach Complete");
    let (peer, sgw) = (&lab.mme.peer, ue.context.sgw);
    let bearers = &ue.access.fteids()[..1];
    let modify = ModifyBearer {
        bearers,
        flags: Indication::of(&[Flag::HI]),
        ..Default::default()
    };
    let header = peer.header(MessageType::MODIFY_BEARER_REQUEST, sgw.teid);
    let request = gtpv2::build(header, |request| messages::modify_bearer(request, &modify));
    gtpv2::piggyback(&mut datagram, &request);
    lab.pgw.set_manual(true);
    peer.answer_with(&creation, datagram)?;
    let at_pgw = lab.pgw.peer.expect(MessageType::MODIFY_BEARER_REQUEST)?;
    expect_handover_indication(&at_pgw)?;
    let early = peer.take(SWITCHING, |message| {
        message.header.sequence == header.sequence
    })?;
    ensure!(
        early.is_none(),
        "the MME was answered before the PGW had switched"
    );
    lab.pgw.set_manual(false);
    lab.pgw.answer(&at_pgw)?;
    ue.context
        .learn(peer.pending(sgw.address, request)?.wait()?)?;
    ue.start_traffic();
    flow_in_xdp(lab)?;

    lab.call_flow
        .heading("A video bearer follows, in a message of its own");
    lab.add_bearer(&mut ue, default, 2)?;
    ue.start_traffic();
    detach(lab, ue)
}

fn expect_handover_indication(request: &Received) -> Result<()> {
    let set = request.message().indication().has(Flag::HI);
    ensure!(
        set,
        "{} reached the PGW without Handover Indication",
        request.kind()
    );
    Ok(())
}
