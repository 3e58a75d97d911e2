//! Bearer modification (7.2.15, 7.2.16).
//!
//! ```text
//! MME <- Update Bearer Request --- SGW <- Update Bearer Request --- PGW
//! MME -- Update Bearer Response -> SGW -- Update Bearer Response -> PGW
//! ```

use sgw_wire::gtpv2::{
    BearerQos, Cause, IeType, Ies, MessageType,
    instance::{BEARER_CONTEXTS, update_bearer_response as rsp},
};

use super::{
    Continuation, EbiSet, Outcome, contexts, is, isr, node_to_ask, not_found, overall, require,
};
use crate::{
    Controller, Role,
    ie::{fteid, relay},
    session::{Access, AccessNode::*, Ue},
    transaction::{Reply, Request},
};

const PEERS: fteid::Instances = &[(rsp::S4U_SGSN, Sgsn), (rsp::S12_RNC, Rnc)];

pub fn request(sgw: &mut Controller, request: &Request<'_>, ue: &mut Ue) -> Outcome {
    EbiSet::of_contexts(request.ies)?;
    require(request.ies, &[IeType::AMBR])?;
    let pdn = ue.pdn(request.header.teid).ok_or(not_found())?;
    // A PGW has no say over another connection's bearers.
    let known =
        contexts(request.ies, BEARER_CONTEXTS).filter(|&(ebi, _)| pdn.bearer(ebi).is_some());
    let arp_of = |(ebi, context): (_, Ies<'_>)| {
        let new = context.get::<BearerQos>(0).map(|qos| qos.arp);
        Some((ebi, new.unwrap_or(pdn.bearer(ebi)?.arp)))
    };
    let most_urgent = (known.clone().filter_map(arp_of)).min_by_key(|(_, arp)| arp.priority());
    let (ebi, arp) = most_urgent.ok_or(not_found())?;
    sgw.room_to_wait()?;
    if isr::must_page(sgw, ue, pdn.teid) {
        isr::hold(sgw, request, ue, ebi, arp);
        return Ok(());
    }

    let to = node_to_ask(sgw, ue)?;
    let outgoing = sgw.build_request(
        to,
        MessageType::UPDATE_BEARER_REQUEST,
        Some(request),
        |out, config| {
            relay::request_to_node(out, request.ies, to.role, config);
            for (ebi, context) in known {
                out.bearer(BEARER_CONTEXTS, |out| {
                    relay::bearer(out.put(0, ebi), context, to.role)
                });
            }
        },
    );
    sgw.ask(
        ue.teid,
        Some(request),
        [outgoing].into(),
        Continuation::UpdateBearer,
    );
    Ok(())
}

pub fn response(sgw: &mut Controller, request: &Request<'_>, ue: &mut Ue, reply: &Reply<'_>) {
    if reply.is_accepted() && !reply.has(IeType::BEARER_CONTEXT, BEARER_CONTEXTS) {
        return sgw.refuse(request, Cause::INVALID_REPLY_FROM_REMOTE_PEER);
    }
    let Some(pdn) = ue.pdn_mut(request.header.teid) else {
        return sgw.refuse(request, not_found());
    };
    if reply.is_accepted() {
        pdn.kept.forget_actions(request.ies);
        pdn.ambr = request.get(0).unwrap_or(pdn.ambr);
    }
    for (ebi, asked) in contexts(request.ies, BEARER_CONTEXTS) {
        let (context, cause) = reply.bearer(is(ebi));
        if let Some(bearer) = pdn.bearer_mut(ebi).filter(|_| cause.cause.is_accepted()) {
            asked.get(0).inspect(|&qos| bearer.set_qos(qos));
            match sgw.config.access(context, PEERS) {
                Ok(access @ Access::Via(node, _)) if node.role() == reply.from.role => {
                    bearer.set_access(access)
                }
                _ => {}
            }
        }
    }
    let cause_of = |ebi| {
        pdn.bearer(ebi)
            .map_or(not_found(), |_| reply.bearer(is(ebi)).1)
    };
    let cause = overall(
        reply.cause,
        contexts(request.ies, BEARER_CONTEXTS).map(|(ebi, _)| cause_of(ebi)),
    );
    sgw.answer(request, cause, |out, config| {
        relay::to_pgw(out, reply.ies, None, config);
        for (ebi, _) in contexts(request.ies, BEARER_CONTEXTS) {
            out.bearer(BEARER_CONTEXTS, |out| {
                relay::bearer(
                    out.put(0, ebi).put(0, cause_of(ebi)),
                    reply.bearer(is(ebi)).0,
                    Role::Pgw,
                )
            });
        }
    });
}
