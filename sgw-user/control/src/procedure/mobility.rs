//! What moves with a UE besides its tunnels: the node that serves it, and what its PGWs are told.

use sgw_tunnel::Endpoint;
use sgw_wire::Teid;
use sgw_wire::gtpv2::{
    Builder, Flag, Ie, IeType, MessageType, Recovery,
    instance::{MME_FQ_CSID, SENDER_FTEID, modify_bearer_request as req},
};

use super::{Continuation, delete_bearer};
use crate::{
    Config, Controller, Role,
    ie::{
        relay,
        relay::Receiver,
        tables::{MODIFY_BEARER_REQUEST, RELOCATION_REQUEST, Rule},
    },
    session::{Bearer, Node, Pdn, PdnState, Ue},
    transaction::{Outgoing, Reply, Request},
};

/// Makes `sender` the node that serves the UE. Without `keep_isr` the other kind of node goes.
pub fn take_over(sgw: &mut Controller, ue: &mut Ue, role: Role, sender: Endpoint, keep_isr: bool) {
    let (had_isr, old) = (ue.has_isr(), ue.node(role));
    let moved = old != Some(sender) || ue.serving() != role;
    if let Some(other) = ue.node(role.other()).filter(|_| moved && !keep_isr) {
        if had_isr {
            delete_bearer::end_isr(sgw, ue, role.other());
        }
        *ue.node_mut(role.other()) = None;
        ue.previous = Some(other);
    }
    if old != Some(sender) {
        ue.previous = old.or(ue.previous);
        // The old node's paging is void, and the new one has yet to hear of the downlink.
        ue.paging.take_if(|_| old.is_some() || !keep_isr);
    }
    *ue.node_mut(role) = Some(Node {
        endpoint: sender,
        since: sgw.node.generation,
    });
    ue.on_sgsn = role == Role::Sgsn;
}

/// Whether a Modify Bearer Request holds something that the PGW of `pdn` must hear (Table 7.2.7-1).
pub fn has_report(request: &Request<'_>, pdn: &Pdn, isr: bool) -> bool {
    let table = &MODIFY_BEARER_REQUEST;
    let is_reason = |ie: Ie<'_>| match ie.kind {
        // A plain handover has nothing else, and is spared the search of the table.
        IeType::BEARER_CONTEXT => false,
        IeType::RAT_TYPE => rat_changes(request, pdn),
        IeType::INDICATION => {
            let flags = request.indication();
            let mut reports = table.flags.iter().filter(|row| row.1 == Rule::Report);
            flags.has(Flag::PBIC) || reports.any(|&(flag, _)| flags.has(flag))
        }
        IeType::FTEID => is_modify_bearer(request) && pdn.support_differs(request.ies),
        _ => match table.rule(&ie) {
            Rule::Report => true,
            Rule::ReportIfChanged(flag) => !isr || request.indication().has(flag),
            Rule::ReportUnlessIsr => !isr || request.has(IeType::FTEID, SENDER_FTEID),
            rule @ Rule::ToItsConnection => Receiver::pgw(Some(pdn)).gets(ie, rule).is_some(),
            _ => false,
        },
    };
    request.iter().any(is_reason)
}

fn is_modify_bearer(request: &Request<'_>) -> bool {
    request.header.kind == MessageType::MODIFY_BEARER_REQUEST
}

fn rat_changes(request: &Request<'_>, pdn: &Pdn) -> bool {
    relay::rat_for_pgw(request.ies).is_some_and(|rat| rat != pdn.rat)
}

/// The Modify Bearer Request for the PGW, from an MME's own or from its Create Session Request.
/// From then on `pdn` has the request's RAT type.
pub fn modify_bearer(
    sgw: &mut Controller,
    request: &Request<'_>,
    pdn: &mut Pdn,
    isr: bool,
) -> Outgoing {
    let recovery = Recovery(sgw.restart_counter);
    let adopted = pdn.state == PdnState::Adopted;
    let table = match request.header.kind {
        MessageType::CREATE_SESSION_REQUEST => &RELOCATION_REQUEST,
        _ => &MODIFY_BEARER_REQUEST,
    };
    // With ISR, a Service Request repeats the location whether it has changed or not.
    let repeats = isr && !adopted && !pdn.rat_unconfirmed && !rat_changes(request, pdn);
    if let Some(rat) = relay::rat_for_pgw(request.ies) {
        (pdn.rat, pdn.rat_unconfirmed) = (rat, false);
    }
    let pdn = &*pdn;
    let to = Receiver::pgw(Some(pdn));
    let relayed = request.iter().filter_map(|ie| match table.rule(&ie) {
        // The stored ones are written below.
        Rule::Store => None,
        Rule::ReportIfChanged(flag) if repeats && !request.indication().has(flag) => None,
        rule => to.gets(ie, rule),
    });
    sgw.build_request(
        sgw.to_pgw(pdn),
        MessageType::MODIFY_BEARER_REQUEST,
        Some(request),
        |out, config| {
            let mut flags = to.flags(table, request.ies);
            out.copy(relayed).copy(pdn.identifier(request.origin.role));
            if adopted {
                flags = flags.union(pdn.put_deferred(out, request.ies));
                out.put(SENDER_FTEID, config.s5_fteid(pdn)).put(0, recovery);
            }
            let has_rat = adopted || request.has(IeType::RAT_TYPE, 0);
            out.put_some(0, flags.if_any())
                .put_some(0, has_rat.then_some(pdn.rat));
            put_sets(out, pdn, config);
            let named = pdn
                .bearers
                .iter()
                .filter(|bearer| bearer.ebi != Bearer::UNNAMED);
            for bearer in named.filter(|_| adopted || flags.has(Flag::HI)) {
                let downlink = adopted.then(|| config.downlink_fteid(bearer));
                out.bearer(req::TO_BE_MODIFIED, |out| {
                    out.put(0, bearer.ebi).put_some(req::S5U_SGW, downlink);
                });
            }
        },
    )
}

/// Writes the MME's FQ-CSID and ours. Their absence tells the PGW that the MME uses none.
pub fn put_sets(out: &mut Builder<'_>, pdn: &Pdn, config: &Config) {
    pdn.put_mme_set(out);
    relay::put_own_set(out, pdn.kept.ies(), config);
}

/// Stores what a Modify Bearer Request says of its sender, which replaces all that an earlier node
/// has said if it is a `new_node`. Says whether the MME's FQ-CSID has changed.
pub fn keep_sender(request: &Request<'_>, pdn: &mut Pdn, new_node: bool, generation: u32) -> bool {
    let role = request.origin.role;
    let new = request.find(IeType::FQ_CSID, MME_FQ_CSID);
    let changed = (new.is_some() || new_node) && new != pdn.set_of(role);
    if new_node {
        pdn.forget_node(role);
    }
    if request.has(IeType::FTEID, SENDER_FTEID)
        && is_modify_bearer(request)
        && pdn.state != PdnState::Adopted
    {
        pdn.keep_support(request.ies);
    }
    pdn.keep_from_node(&MODIFY_BEARER_REQUEST, request.ies, role);
    if changed {
        pdn.since = generation;
    }
    changed
}

/// Tells the PGW of a new FQ-CSID when no Modify Bearer does (7.9.3).
pub fn update_set(sgw: &mut Controller, ue: Teid, pdn: &Pdn) {
    if sgw.room_to_wait().is_ok() {
        let (to, kind) = (
            sgw.to_pgw(pdn),
            MessageType::UPDATE_PDN_CONNECTION_SET_REQUEST,
        );
        let outgoing = sgw.build_request(to, kind, None, |out, config| put_sets(out, pdn, config));
        sgw.ask(ue, None, [outgoing].into(), Continuation::UpdateSet);
    }
}

/// Stores the PGW's FQ-CSID from an Update PDN Connection Set Response (7.9.4).
pub fn set_updated(ue: &mut Ue, reply: &Reply<'_>) {
    if let Some(pdn) = ue.pdn_mut(reply.from.pdn).filter(|_| reply.is_accepted()) {
        pdn.keep_pgw_set(reply.ies);
    }
}
