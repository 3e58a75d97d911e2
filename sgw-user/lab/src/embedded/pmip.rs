//! Handovers with PMIPv6 on S5 (TS 23.402 8.2.1.2, 5.7.1 and 5.7.2).

use std::net::Ipv4Addr;

use anyhow::{Context as _, Result, ensure};
use sgw_sim::messages::ModifyBearer;
use sgw_wire::{
    diameter::gxx::Decision,
    gtpv2::{Ebi, Flag, MessageType, Paa, instance::create_session_response::PGW_FTEID},
    pmip::Handoff,
};

use super::{Lma, Pcrf};
use crate::{
    DEFAULT_PORT, Lab, PdnRequest, RadioKind, Ue,
    scenarios::steps::{
        detach, execute_s1, expect_tunnels, flow_in_xdp, prepare_s1, require_handover,
    },
    wait_until,
};

/// The address that the UE has had on HRPD, and keeps.
const ADDRESS: Ipv4Addr = Ipv4Addr::new(100, 64, 0, 7);

/// Starts an LMA, a PCRF with a rule for voice, and the gateway.
fn start(lab: &mut Lab) -> Result<(Lma, Pcrf)> {
    let install = vec![Pcrf::rule("voice", 1, DEFAULT_PORT + 1)];
    let pcrf = Pcrf::start(
        lab,
        Decision {
            install,
            ..Decision::default()
        },
    )?;
    let lma = Lma::start(lab)?;
    lab.sgw.configure(&Pcrf::config(lab, "sgw"))?;
    lab.sgw.start()?;
    Ok((lma, pcrf))
}

pub(super) fn hrpd(lab: &mut Lab) -> Result<()> {
    let (lma, pcrf) = start(lab)?;
    let mut ue = lab.ue();

    lab.call_flow
        .heading("The UE comes from HRPD. The PCRF's rule becomes a bearer; the LMA hears nothing");
    lab.call_flow
        .arrow("eNB1", "MME", "Attach Request (handover)");
    let connect = PdnRequest::new("ims", lma.host.address).flags(&[Flag::PT, Flag::HI]);
    let (default, _) = ue.create_session(
        &PdnRequest {
            paa: Paa::ipv4(ADDRESS),
            ..connect
        },
        |_| {},
    )?;
    accept_bearer(&mut ue)?;
    expect_updates(&lma, &[])?;

    lab.call_flow
        .heading("The UE is on the air. Now the binding moves, and then the MME is answered");
    lab.call_flow.arrow("eNB1", "MME", "Attach Complete");
    let response = ue.activate(default, &[Flag::HI])?;
    expect_updates(&lma, &[Handoff::BETWEEN_INTERFACES])?;
    ue.pdns[0].pgw = response
        .ies()
        .get(PGW_FTEID)
        .context("the MME was not told the uplink GRE key")?;

    lab.call_flow.heading(
        "One GRE tunnel carries all, and XDP splits its downlink over the bearers by filter",
    );
    run_traffic(lab, &lma, &ue)?;

    lab.call_flow
        .heading("The PCRF adds a rule for video, and takes it away again");
    let install = vec![Pcrf::rule("video", 2, DEFAULT_PORT + 2)];
    pcrf.reauthorize(&Decision {
        install,
        ..Decision::default()
    })?;
    let video = accept_bearer(&mut ue)?;
    lab.settle()?;
    run_traffic(lab, &lma, &ue)?;
    lab.traffic.stop(ue.flow(video))?;
    pcrf.reauthorize(&Decision {
        remove: vec!["video".into()],
        ..Decision::default()
    })?;
    ue.accept_deletion(&ue.context.expect(MessageType::DELETE_BEARER_REQUEST)?)?;
    finish(lab, ue, &lma, &pcrf)
}

pub(super) fn relocation(lab: &mut Lab) -> Result<()> {
    let (lma, pcrf) = start(lab)?;
    let second = lab.add_gateway_with(lab.setup().clone().config(&Pcrf::config(lab, "sgw2")))?;

    lab.call_flow
        .heading("The UE attaches through SGW, with a voice bearer from the PCRF");
    let mut ue = lab.ue();
    let connect = PdnRequest::new("ims", lma.host.address).flags(&[Flag::PT]);
    let (default, _) = ue.create_session(&connect, |_| {})?;
    accept_bearer(&mut ue)?;
    ue.activate(default, &[])?;
    run_traffic(lab, &lma, &ue)?;

    lab.call_flow
        .heading("X2 handover to SGW2. The LMA revokes SGW's binding, and SGW ends the old path");
    lab.call_flow.arrow("eNB1", "eNB2", "Handover Request");
    let handover = ue.prepare(&lab.enb2, ue.context.clone());
    ue.execute(&handover);
    flow_in_xdp(lab)?;
    lab.call_flow.arrow("eNB2", "MME", "Path Switch Request");
    let mut source = ue.complete_at(handover, second)?;
    flow_in_xdp(lab)?;
    ue.delete_at(&mut source)?;
    expect_tunnels(&lab.sgw, 0)?;
    let moved_once = [Handoff::NEW_INTERFACE, Handoff::BETWEEN_MAGS];
    expect_updates(&lma, &moved_once)?;

    lab.call_flow
        .heading("S1 handover back to SGW. Uplink flows at once, and the LMA hears nothing yet");
    require_handover(lab, &ue, "MME");
    let target = ue.create_at(&lab.mme, lab.access.address, None, &[])?;
    let mut handover = prepare_s1(lab, &ue, &lab.enb1, target.clone());
    handover.forward_through(&mut target.clone(), None)?;
    handover.forward_through(&mut ue.context, Some(RadioKind::Enb))?;
    execute_s1(lab, &ue, &handover)?;
    expect_updates(&lma, &moved_once)?;

    lab.call_flow
        .heading("Modify Bearer moves the binding. SGW2's End Markers go all the way round");
    let mut source = ue.complete(handover, ModifyBearer::default())?;
    flow_in_xdp(lab)?;
    ue.delete_at(&mut source)?;
    source.delete_forwarding()?;
    ue.context.delete_forwarding()?;
    expect_updates(&lma, &[&moved_once[..], &[Handoff::BETWEEN_MAGS]].concat())?;
    finish(lab, ue, &lma, &pcrf)
}

fn accept_bearer(ue: &mut Ue) -> Result<Ebi> {
    let request = ue.context.expect(MessageType::CREATE_BEARER_REQUEST)?;
    Ok(ue.accept_bearers(&request)?[0])
}

/// A packet that comes down the wrong bearer is a fault.
fn run_traffic(lab: &Lab, lma: &Lma, ue: &Ue) -> Result<()> {
    lma.serve(ue)?;
    ue.start_traffic();
    flow_in_xdp(lab)
}

/// An update that was sent again counts once.
fn expect_updates(lma: &Lma, expected: &[Handoff]) -> Result<()> {
    let mut found = lma.history(|update| update.options.handoff.zip(update.options.gre_key));
    found.dedup();
    let found: Vec<_> = found.into_iter().map(|(handoff, _)| handoff).collect();
    ensure!(
        found == expected,
        "the LMA got updates for {found:?}, not {expected:?}"
    );
    Ok(())
}

fn finish(lab: &Lab, ue: Ue, lma: &Lma, pcrf: &Pcrf) -> Result<()> {
    detach(lab, ue)?;
    ensure!(lma.binding_count() == 0, "the LMA still has a binding");
    wait_until("the PCRF's sessions to end", || {
        Ok(pcrf.session_count() == 0)
    })
}
