//! Bearer modification (7.2.15, 7.2.16).
//!
//! ```text
//! MME <- Update Bearer Request --- SGW <- Update Bearer Request --- PGW
//! MME -- Update Bearer Response -> SGW -- Update Bearer Response -> PGW
//! ```

use sgw_wire::gtpv2::{
    Cause, IeType, MessageType,
    instance::{BEARER_CONTEXTS, update_bearer_response as rsp},
};

use super::{
    Continuation, EbiSet, Outcome, contexts, is, node_to_ask, not_found, overall, require,
};
use crate::{
    Controller,
    ie::{fteid, relay},
    session::{Access, AccessNode::*, Bearer, Ue},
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
    known.clone().next().ok_or(not_found())?;
    sgw.room_to_wait()?;

    let outgoing = sgw.build_request(
        node_to_ask(sgw, ue)?,
        MessageType::UPDATE_BEARER_REQUEST,
        Some(request),
        |out, config| {
            relay::to_node(out, request.ies, &[]);
            relay::put_own_set(out, request.ies, config);
            for (ebi, context) in known {
                out.bearer(BEARER_CONTEXTS, |out| {
                    relay::bearer(out.put(0, ebi), context)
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
        relay::to_pgw(out, reply.ies, &[], config);
        for (ebi, _) in contexts(request.ies, BEARER_CONTEXTS) {
            out.bearer(BEARER_CONTEXTS, |out| {
                relay::bearer(
                    out.put(0, ebi).put(0, cause_of(ebi)),
                    reply.bearer(is(ebi)).0,
                )
            });
        }
    });
    // The PGW deletes a dedicated bearer that the MME does not know, and so do we (14.3.1).
    let unknown = |ebi| {
        reply
            .bearers(BEARER_CONTEXTS)
            .find(is(ebi))
            .and_then(|context| context.get(0))
            == Some(Cause::CONTEXT_NOT_FOUND)
    };
    let default_ebi = pdn.default_ebi;
    pdn.bearers.retain(|bearer| {
        bearer.ebi == default_ebi || bearer.ebi == Bearer::UNNAMED || !unknown(bearer.ebi)
    });
}
