//! What moves with a UE besides its tunnels: the node that serves it, and what its PGWs are told.

use sgw_tunnel::Endpoint;
use sgw_wire::gtpv2::{
    Flag, Ie, IeType, MessageType, Recovery,
    instance::{MME_FQ_CSID, SENDER_FTEID, modify_bearer_request as req},
};

use super::delete_bearer;
use crate::{
    Controller, Role,
    ie::relay,
    session::{Bearer, Node, Pdn, PdnState, Ue},
    transaction::{Outgoing, Request},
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

/// Whether an IE tells where the UE is, or what it has used.
pub fn is_report(ie: &Ie<'_>) -> bool {
    relay::is_for_pgw(ie)
        && matches!(
            ie.kind,
            IeType::ULI
                | IeType::SERVING_NETWORK
                | IeType::UE_TIME_ZONE
                | IeType::USER_CSG_INFORMATION
                | IeType::CN_OPERATOR_SELECTION_ENTITY
                | IeType::PRESENCE_REPORTING_AREA_INFORMATION
                | IeType::SERVING_PLMN_RATE_CONTROL
                | IeType::COUNTER
                | IeType::SECONDARY_RAT_USAGE_DATA_REPORT
        )
}

/// Whether a Modify Bearer Request holds something that the PGW must hear (Table 7.2.7-1).
pub fn has_report(request: &Request<'_>, pdn: &Pdn, isr: bool) -> bool {
    let flags = request.indication();
    // With ISR these come with every Service Request, and a flag says when they have changed.
    let is_news = |ie: Ie<'_>| match ie.kind {
        IeType::ULI | IeType::USER_CSG_INFORMATION if isr => flags.has(Flag::CLII),
        IeType::PRESENCE_REPORTING_AREA_INFORMATION if isr => flags.has(Flag::CPRAI),
        IeType::SERVING_NETWORK if isr => request.has(IeType::FTEID, SENDER_FTEID),
        _ => true,
    };
    relay::rat_for_pgw(request.ies).is_some_and(|rat| rat != pdn.rat)
        || request.iter().filter(is_report).any(is_news)
        || [Flag::PBIC, Flag::CPSR, Flag::UASI, Flag::PCRI]
            .into_iter()
            .any(|flag| flags.has(flag))
}

/// The Modify Bearer Request for the PGW, from an MME's own or from its Create Session Request.
pub fn modify_bearer(sgw: &mut Controller, request: &Request<'_>, pdn: &Pdn) -> Outgoing {
    let recovery = Recovery(sgw.restart_counter);
    let adopted = pdn.state == PdnState::Adopted;
    let is_wanted = |ie: &Ie<'_>| match ie.kind {
        IeType::RAT_TYPE | IeType::FQ_CSID => false,
        IeType::IMSI
        | IeType::MEI
        | IeType::IP_ADDRESS
        | IeType::OVERLOAD_CONTROL_INFORMATION
        | IeType::PRIVATE_EXTENSION => true,
        _ => request.header.kind == MessageType::MODIFY_BEARER_REQUEST || is_report(ie),
    };
    sgw.build_request(
        sgw.to_pgw(pdn),
        MessageType::MODIFY_BEARER_REQUEST,
        Some(request),
        |out, config| {
            let flags =
                relay::flags_for_pgw(request.ies).without(&[Flag::PS, Flag::DAF, Flag::UIMSI]);
            out.copy(
                request
                    .iter()
                    .filter(|ie| relay::is_for_pgw(ie) && is_wanted(ie)),
            );
            out.put_some(0, flags.if_any());
            out.put_some(
                0,
                (adopted || request.has(IeType::RAT_TYPE, 0)).then_some(pdn.rat),
            );
            let kept = pdn.kept.ies();
            relay::put_own_set(
                out.copy(kept.find(IeType::FQ_CSID, MME_FQ_CSID)),
                kept,
                config,
            );
            let named = pdn
                .bearers
                .iter()
                .filter(|bearer| bearer.ebi != Bearer::UNNAMED);
            for bearer in named.filter(|_| adopted || flags.has(Flag::HI)) {
                out.bearer(req::TO_BE_MODIFIED, |out| {
                    _ = out
                        .put(0, bearer.ebi)
                        .put_some(req::S5U_SGW, adopted.then(|| config.downlink_fteid(bearer)))
                });
            }
            if adopted {
                out.copy(
                    kept.iter()
                        .filter(|ie| is_report(ie) && !request.has(ie.kind, 0)),
                );
                out.put(SENDER_FTEID, config.s5_fteid(pdn)).put(0, recovery);
            }
        },
    )
}

/// Takes a new MME's FQ-CSID, or forgets the old one's. Says whether it has changed.
pub fn keep_mme_set(request: &Request<'_>, pdn: &mut Pdn, new_node: bool, generation: u32) -> bool {
    let new = request.find(IeType::FQ_CSID, MME_FQ_CSID);
    if (new.is_none() && !new_node) || new == pdn.kept.ies().find(IeType::FQ_CSID, MME_FQ_CSID) {
        return false;
    }
    pdn.kept
        .retain(|ie| (ie.kind, ie.instance) != (IeType::FQ_CSID, MME_FQ_CSID));
    new.inspect(|&ie| pdn.kept.put(ie));
    pdn.since = generation;
    true
}

/// Tells the PGW of a new FQ-CSID when no Modify Bearer does (7.9.3).
pub fn update_set(sgw: &mut Controller, pdn: &Pdn) -> Outgoing {
    sgw.build_request(
        sgw.to_pgw(pdn),
        MessageType::UPDATE_PDN_CONNECTION_SET_REQUEST,
        None,
        |out, config| {
            let kept = pdn.kept.ies();
            relay::put_own_set(
                out.copy(kept.find(IeType::FQ_CSID, MME_FQ_CSID)),
                kept,
                config,
            );
        },
    )
}
