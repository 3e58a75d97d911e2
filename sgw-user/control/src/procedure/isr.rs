//! A PGW's Create or Update Bearer Request for an idle UE with ISR (TS 23.401 5.4.1, 5.4.2.1).
//!
//! Neither node knows in which RAT the UE is, so both page it first.
//!
//! ```text
//! MME, SGSN <- Downlink Data Notification -- SGW holds the request <- Create Bearer -- PGW
//! one node  -- Modify Bearer --------------> SGW
//! that node <- Create Bearer --------------- SGW
//! ```

use sgw_wire::{
    Teid,
    gtpv2::{Arp, Cause, Ebi, MessageType},
};
use smallvec::SmallVec;

use super::{Continuation, create_bearer, not_found, paging, update_bearer};
use crate::{
    Controller,
    session::{PdnState, Ue},
    transaction::{Incoming, OutgoingList, Request},
};

/// Whether a request about the connection `pdn` must wait until the UE has answered paging.
pub fn must_page(sgw: &Controller, ue: &Ue, pdn: Teid) -> bool {
    // The node that sent a command has the UE, and one that lets it sleep has found it.
    ue.has_isr()
        && sgw.carry.command.is_none()
        && !ue.is_connected()
        && !paging::is_asleep(ue)
        && (ue.pdn(pdn)).is_some_and(|pdn| pdn.state == PdnState::Active && !pdn.suspended)
}

/// Keeps the request, and pages with this EBI and ARP (Table 7.2.11.1-1).
pub fn hold(sgw: &mut Controller, request: &Request<'_>, ue: &mut Ue, ebi: Ebi, arp: Arp) {
    let (teid, nothing_yet) = (ue.teid, OutgoingList::new());
    sgw.ask(teid, Some(request), nothing_yet, Continuation::AwaitUe);
    paging::for_signalling(sgw, ue, ebi, arp);
}

/// Passes on the held requests that need no more paging.
pub fn forward_held(sgw: &mut Controller, ue: &mut Ue) {
    if ue.has_isr() && !ue.is_connected() && !paging::is_asleep(ue) {
        return;
    }
    for held in take_held(sgw, ue.teid) {
        let Some(request) = held.request() else {
            continue;
        };
        let outcome = match request.header.kind {
            _ if !ue.live_pdns().any(|pdn| pdn.teid == request.header.teid) => Err(not_found()),
            MessageType::CREATE_BEARER_REQUEST => create_bearer::request(sgw, &request, ue),
            _ => update_bearer::request(sgw, &request, ue),
        };
        if let Err(cause) = outcome {
            sgw.refuse(&request, cause);
        }
    }
}

/// The paging has failed at both nodes.
pub fn refuse_held(sgw: &mut Controller, ue: &Ue) {
    for held in take_held(sgw, ue.teid) {
        held.request().inspect(|request| refuse(sgw, request, ue));
    }
}

/// Answers a request for which the UE was not reached.
pub fn refuse(sgw: &mut Controller, request: &Request<'_>, ue: &Ue) {
    let cause = match ue.pdn(request.header.teid) {
        Some(_) => Cause::UNABLE_TO_PAGE_UE,
        None => Cause::CONTEXT_NOT_FOUND,
    };
    sgw.refuse(request, cause);
}

/// Ends the wait of a UE's held requests, and returns them in the order in which they came.
fn take_held(sgw: &mut Controller, ue: Teid) -> SmallVec<[Incoming; 1]> {
    let held = (sgw.transactions.of_ue(ue))
        .filter(|(_, pending)| matches!(pending.continuation, Continuation::AwaitUe));
    let mut ids: SmallVec<[_; 2]> = held.map(|(id, _)| id).collect();
    ids.sort_unstable();
    ids.into_iter().filter_map(|id| sgw.cancel(id)).collect()
}
