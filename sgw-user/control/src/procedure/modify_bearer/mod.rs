//! Path switch, Service Request, TAU and the end of an attach (7.2.7, 7.2.8, 7.2.24, 7.2.25).
//!
//! ```text
//! MME -- Modify (Access) Bearer(s) --> SGW switches at once, and the datapath sends End Markers
//!                                      SGW -- Modify Bearer --> PGW, if there is a report for it
//! MME <- Response -------------------- SGW <- Response -------- PGW
//! ```
//!
//! After a Handover Indication or a relocation, the response needs the PGW's. After a report, such
//! as a new location, it waits for `report-wait` at most, since the UE has moved in any case.

mod response;
mod switch;

use sgw_wire::{
    Teid,
    gtpv2::{Cause, Flag, IeType, MessageType},
};

use self::switch::{Modifications, Moves};
pub use self::{
    response::{late_response, response},
    switch::Move,
};
use super::{Continuation, Outcome, isr, mobility, not_found, paging, path_failure};
use crate::{
    Controller, Role,
    session::{Pdn, PdnState, Ue},
    transaction::{Outgoing, OutgoingList, Request, sender::is_from_previous},
};

/// Whether this is a Modify Access Bearers Request, which never involves a PGW.
fn is_access_only(request: &Request<'_>) -> bool {
    request.header.kind == MessageType::MODIFY_ACCESS_BEARERS_REQUEST
}

pub fn request(sgw: &mut Controller, request: &Request<'_>, ue: &mut Ue) -> Outcome {
    let (flags, role) = (request.indication(), request.origin.role);
    let sender = sgw.config.sender(request)?;
    let modifications = Modifications::read(&sgw.config, request, ue)?;
    let needs_pgw = |pdn: &Pdn| flags.has(Flag::HI) || pdn.state == PdnState::Adopted;
    let concerned = || ue.live_pdns().filter(|pdn| modifications.concern(pdn));
    concerned().next().ok_or(not_found())?;
    let waits = concerned().any(needs_pgw);
    if sender.is_none() && is_from_previous(&request.origin, ue) {
        return Err(Cause::INVALID_PEER.into());
    } else if is_access_only(request) && (waits || ue.live_pdns().any(|pdn| pdn.suspended)) {
        return Err(Cause::MODIFICATIONS_NOT_LIMITED_TO_S1U.into());
    } else if waits {
        sgw.room_to_wait()?;
    }
    path_failure::check(sgw, sender.or(ue.node(role)), modifications.targets())?;
    let new_node = sender.filter(|&sender| ue.node(role) != Some(sender));
    if let Some(node) = new_node {
        sgw.room_for_peers(&[node.address])?;
    }

    let may_hold_requests = ue.has_isr() || ue.paging.is_some();
    if let Some(sender) = sender {
        mobility::take_over(sgw, ue, role, sender, flags.has(Flag::ISRAI));
    }
    ue.on_sgsn = role == Role::Sgsn;
    paging::keep_delay(sgw, ue.node(role), request.ies);
    let (isr, teid) = (ue.has_isr(), ue.teid);
    let new_mei = request
        .get(0)
        .is_some_and(|mei| ue.mei.replace(mei) != Some(mei));
    let (mut requests, mut moves) = (OutgoingList::new(), Moves::new());
    for pdn in ue.live_pdns_mut().filter(|pdn| modifications.concern(pdn)) {
        let (needed, report) = (needs_pgw(pdn), new_mei || has_report(request, pdn, isr));
        modifications.apply(pdn, &mut moves);
        let new_set = mobility::keep_sender(request, pdn, new_node.is_some(), sgw.node.generation);
        if needed || report && sgw.room_to_wait().is_ok() {
            requests.push(mobility::modify_bearer(sgw, request, pdn, isr));
        } else if new_set && pdn.anchor.is_none() {
            mobility::update_set(sgw, teid, pdn);
        }
    }
    if waits || is_worth_waiting(sgw, &requests) {
        await_pgws(sgw, request, teid, requests, moves, waits);
    } else {
        response::answer(sgw, request, ue, &moves, &[], &[]);
        if !requests.is_empty() {
            let moves = Vec::new();
            sgw.ask(teid, None, requests, Continuation::ModifyBearer { moves });
        }
    }
    paging::after_modification(sgw, ue, role);
    if may_hold_requests {
        isr::forward_held(sgw, ue);
    }
    Ok(())
}

fn has_report(request: &Request<'_>, pdn: &Pdn, isr: bool) -> bool {
    // An embedded PGW sends its Router Advertisement once there is a way to the UE.
    pdn.suspended
        || pdn.anchor.is_some() && pdn.state == PdnState::Attaching
        || pdn.rat_unconfirmed && request.has(IeType::RAT_TYPE, 0)
        || mobility::has_report(request, pdn, isr)
}

/// Whether the response should wait for the PGWs that get these reports.
fn is_worth_waiting(sgw: &Controller, reports: &[Outgoing]) -> bool {
    let is_skipped =
        |pgw| sgw.config.skip_lagging_pgws && sgw.peers.get(pgw).is_some_and(|peer| peer.lagging);
    let mut pgws = reports.iter().filter_map(|report| report.to.path.address());
    pgws.any(|pgw| !is_skipped(pgw)) && !sgw.config.report_wait.is_zero()
}

/// Sends the requests. Unless the PGWs' responses are `needed`, the wait for them is limited.
fn await_pgws(
    sgw: &mut Controller,
    request: &Request<'_>,
    ue: Teid,
    requests: OutgoingList,
    moves: Moves,
    needed: bool,
) {
    let moves = moves.into_vec();
    let continuation = Continuation::ModifyBearer { moves };
    let mut pending = sgw.pending(ue, Some(request), requests, continuation);
    pending.answer_by = (!needed).then(|| sgw.clock.now + sgw.config.report_wait);
    sgw.start(pending);
}
