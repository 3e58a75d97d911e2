//! Modify Bearer, Delete Bearer and Bearer Resource Command (7.2.14, 7.2.17, 7.2.5, 7.2.6).
//!
//! ```text
//! MME -- Command ------------> SGW -- Command ------------> PGW
//! MME <- Failure Indication -- SGW <- Failure Indication -- PGW
//! ```
//!
//! A command that succeeds is answered by the PGW's Create, Update or Delete Bearer Request, which
//! has the command's sequence number on each leg (7.6).

use sgw_wire::gtpv2::{
    Cause, Ebi, IeType, MessageType,
    instance::{BEARER_CONTEXTS, LINKED_EBI, SENDER_FTEID, bearer_resource_command},
};

use super::{Continuation, EbiSet, Outcome, contexts, not_found, require};
use crate::{
    Controller, Role,
    ie::relay,
    session::Ue,
    transaction::{Reply, Request, send::put_mandatory},
};

pub fn request(sgw: &mut Controller, request: &Request<'_>, ue: &mut Ue) -> Outcome {
    let kind = request.header.kind;
    let pdn = if kind == MessageType::BEARER_RESOURCE_COMMAND {
        let linked = request.mandatory::<Ebi>(LINKED_EBI)?;
        require(
            request.ies,
            if request.origin.role == Role::Mme {
                &[IeType::PTI, IeType::TAD]
            } else {
                &[IeType::PTI]
            },
        )?;
        ue.pdn_of(linked)
    } else {
        EbiSet::of_contexts(request.ies)?;
        require(
            request.ies,
            if kind == MessageType::MODIFY_BEARER_COMMAND {
                &[IeType::AMBR]
            } else {
                &[]
            },
        )?;
        contexts(request.ies, BEARER_CONTEXTS).find_map(|(ebi, _)| ue.pdn_of(ebi))
    };
    let pdn = pdn.ok_or(not_found())?;
    sgw.room_to_wait()?;

    let outgoing = sgw.build_request(sgw.to_pgw(pdn), kind, Some(request), |out, config| {
        relay::to_pgw(out, request.ies, &[], config);
        for (ebi, context) in contexts(request.ies, BEARER_CONTEXTS) {
            out.bearer(BEARER_CONTEXTS, |out| {
                relay::bearer(out.put(0, ebi), context)
            });
        }
        out.put(
            if kind == MessageType::BEARER_RESOURCE_COMMAND {
                bearer_resource_command::SENDER_FTEID
            } else {
                SENDER_FTEID
            },
            config.s5_fteid(pdn),
        );
    });
    sgw.ask(
        ue.teid,
        Some(request),
        [outgoing].into(),
        Continuation::Command,
    );
    Ok(())
}

pub fn failed(sgw: &mut Controller, request: &Request<'_>, reply: &Reply<'_>) {
    if reply.is_accepted() {
        return sgw.refuse(request, Cause::INVALID_REPLY_FROM_REMOTE_PEER);
    }
    sgw.answer(request, reply.cause, |out, _| {
        relay::to_node(out, reply.ies, &[IeType::EBI, IeType::PTI]);
        match reply.has(IeType::BEARER_CONTEXT, BEARER_CONTEXTS) {
            true => _ = out.copy(reply.all(IeType::BEARER_CONTEXT, BEARER_CONTEXTS)),
            false => put_mandatory(out, request.header.kind, request.ies, reply.cause.cause),
        }
    });
}
