//! The steps and checks that scenarios share.

use anyhow::{Result, ensure};
use sgw_wire::gtpv2::{Ebi, MessageType};

use crate::{Context, Gateway, Handover, Lab, Radio, Ue, wait_until};

/// The default bearer of the first connection of [`call`].
pub const INTERNET: Ebi = Ue::FIRST;
/// The default bearer of the second connection of [`call`].
pub const IMS: Ebi = Ebi(6);
/// The dedicated bearer of that connection.
pub const VOICE: Ebi = Ebi(7);

/// Starts the gateway, and returns a UE in a voice call, with traffic on its three bearers.
pub fn call(lab: &mut Lab) -> Result<Ue> {
    lab.sgw.start()?;
    lab.call_flow
        .heading("The UE attaches, connects to the IMS, and starts a voice call");
    let mut ue = lab.attach()?;
    ue.connect(&lab.pdn("ims"))?;
    lab.add_bearer(&mut ue, IMS, 1)?;
    ue.start_traffic();
    flow_in_xdp(lab)?;
    Ok(ue)
}

/// Lets traffic run until a stretch of it has had no need of any gateway's slow path.
pub fn flow_in_xdp(lab: &Lab) -> Result<()> {
    let slow = || -> Result<u64> {
        lab.gateways()
            .map(|gateway| gateway.counter("/datapath/slow_packets"))
            .sum()
    };
    wait_until("XDP to carry all the traffic", || {
        let before = slow()?;
        lab.traffic.flow()?;
        Ok(slow()? == before)
    })
}

/// Detaches the UE, and checks that nothing of it is left.
pub fn detach(lab: &Lab, mut ue: Ue) -> Result<()> {
    flow_in_xdp(lab)?;
    lab.call_flow.heading("The UE detaches");
    ue.detach()?;
    nothing_is_left(lab, &ue)
}

#[doc(hidden)]
#[deprecated = "use `detach`"]
pub fn hang_up(lab: &Lab, ue: Ue) -> Result<()> {
    detach(lab, ue)
}

/// Fails if the PGW has a session, a gateway has a tunnel, or a peer has an unexpected request.
pub fn nothing_is_left(lab: &Lab, ue: &Ue) -> Result<()> {
    ensure!(lab.pgw.session_count() == 0, "the PGW still has a session");
    for peer in [&lab.mme.peer, &ue.context.mme.peer, &lab.pgw.peer] {
        let strays = peer.unexpected();
        ensure!(
            strays.is_empty(),
            "{} did not expect {strays:?}",
            peer.name()
        );
    }
    lab.gateways()
        .try_for_each(|gateway| expect_tunnels(gateway, 0))
}

/// Checks a gateway's number of tunnels. A bearer has two, and one more for each direction that is
/// forwarded.
pub fn expect_tunnels(gateway: &Gateway, expected: usize) -> Result<()> {
    let found = gateway.list("tunnels")?.len();
    ensure!(
        found == expected,
        "the gateway has {found} tunnels, not {expected}"
    );
    Ok(())
}

/// Checks how many messages of a type the PGW has had so far.
pub fn expect_at_pgw(lab: &Lab, kind: MessageType, expected: usize) -> Result<()> {
    let count = || lab.pgw.peer.history(kind).len();
    // A lost request takes the gateway's T3 to come again.
    let what = format!("the PGW to get {kind} {expected} times");
    wait_until(&what, || Ok(count() >= expected))?;
    lab.settle()?;
    let found = count();
    ensure!(
        found == expected,
        "the PGW got {kind} {found} times, not {expected}"
    );
    Ok(())
}

/// Waits until the gateway holds this much downlink.
pub fn expect_buffered(gateway: &Gateway, packets: u32) -> Result<()> {
    wait_until(&format!("the gateway to hold {packets} packets"), || {
        Ok(gateway.counter("/datapath/buffered_packets")? == u64::from(packets))
    })
}

/// The preparation of a handover through the core, as far as the gateway takes no part.
pub fn prepare_s1(lab: &Lab, ue: &Ue, target: &Radio, context: Context) -> Handover {
    let mme = context.mme.peer.name();
    lab.call_flow.arrow(mme, &target.name, "Handover Request");
    lab.call_flow
        .arrow(&target.name, mme, "Handover Request Acknowledge");
    ue.prepare(target, context)
}

/// The source asks its core node for a handover, and that one asks `target` if it is another.
pub fn require_handover(lab: &Lab, ue: &Ue, target: &str) {
    let (radio, source) = (&ue.access.radio.name, ue.context.mme.peer.name());
    lab.call_flow.arrow(radio, source, "Handover Required");
    lab.call_flow
        .arrow(source, target, "Forward Relocation Request");
}

/// The core sends the UE over, and the target reports its arrival. Downlink is still forwarded.
pub fn execute_s1(lab: &Lab, ue: &Ue, handover: &Handover) -> Result<()> {
    command_handover(lab, ue);
    ue.execute(handover);
    flow_in_xdp(lab)?;
    notify_handover(lab, handover);
    Ok(())
}

/// Draws the Handover Command in the demo's ladder.
pub fn command_handover(lab: &Lab, ue: &Ue) {
    let (radio, mme) = (&ue.access.radio.name, ue.context.mme.peer.name());
    lab.call_flow.arrow(mme, radio, "Handover Command");
}

/// Draws the Handover Notify in the demo's ladder.
pub fn notify_handover(lab: &Lab, handover: &Handover) {
    let (radio, mme) = (
        &handover.access.radio.name,
        handover.context.mme.peer.name(),
    );
    lab.call_flow.arrow(radio, mme, "Handover Notify");
}
