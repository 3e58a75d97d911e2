//! Modify Bearer, Delete Bearer and Bearer Resource Command (7.2.14, 7.2.17, 7.2.5, 7.2.6).
//!
//! ```text
//! MME -- Command ------------> SGW -- Command ------------> PGW
//! MME <- Failure Indication -- SGW <- Failure Indication -- PGW
//! ```
//!
//! A command that succeeds is answered by the PGW's Create, Update or Delete Bearer Request, which
//! has the command's sequence number on each interface (7.6).

use sgw_wire::gtpv2::{
    Cause, Ebi, IeType, MessageType,
    instance::{BEARER_CONTEXTS, LINKED_EBI, SENDER_FTEID, bearer_resource_command},
};

use super::{Continuation, EbiSet, Outcome, contexts, not_found, require};
use crate::{
    Controller, Role,
    ie::relay,
    session::{Pdn, Ue},
    transaction::{Outgoing, Reply, Request, send::put_mandatory},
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

    let outgoing = command_for(sgw, request, ue, pdn, true);
    sgw.ask(
        ue.teid,
        Some(request),
        [outgoing].into(),
        Continuation::Command,
    );
    // A PGW deletes only its own bearers, so those of other connections get commands of their own.
    let is_listed = |other: &&Pdn| {
        let mut listed = contexts(request.ies, BEARER_CONTEXTS);
        other.teid != pdn.teid && listed.any(|(ebi, _)| other.bearer(ebi).is_some())
    };
    let others = ue.live_pdns().filter(is_listed);
    for other in others.filter(|_| kind == MessageType::DELETE_BEARER_COMMAND) {
        let outgoing = command_for(sgw, request, ue, other, false);
        sgw.tell(ue.teid, outgoing);
    }
    Ok(())
}

/// The command for the PGW of `pdn`. Only the `first` PGW hears of bearers that the UE lacks.
fn command_for(
    sgw: &mut Controller,
    request: &Request<'_>,
    ue: &Ue,
    pdn: &Pdn,
    first: bool,
) -> Outgoing {
    let kind = request.header.kind;
    let sender = match kind {
        MessageType::BEARER_RESOURCE_COMMAND => bearer_resource_command::SENDER_FTEID,
        _ => SENDER_FTEID,
    };
    let is_its = |ebi| ue.pdn_of(ebi).map_or(first, |owner| owner.teid == pdn.teid);
    sgw.build_request(sgw.to_pgw(pdn), kind, Some(request), |out, config| {
        relay::to_pgw(out, request.ies, Some(pdn), config);
        out.put_some(0, relay::rat_as_known(request.ies, pdn));
        for (ebi, context) in contexts(request.ies, BEARER_CONTEXTS).filter(|it| is_its(it.0)) {
            out.bearer(BEARER_CONTEXTS, |out| {
                relay::bearer(out.put(0, ebi), context, Role::Pgw)
            });
        }
        out.put(sender, config.s5_fteid(pdn));
    })
}

pub fn failed(sgw: &mut Controller, request: &Request<'_>, reply: &Reply<'_>) {
    if reply.is_accepted() {
        return sgw.refuse(request, Cause::INVALID_REPLY_FROM_REMOTE_PEER);
    }
    sgw.answer(request, reply.cause, |out, _| {
        relay::to_node(out, reply.ies, request.origin.role);
        match reply.has(IeType::BEARER_CONTEXT, BEARER_CONTEXTS) {
            true => _ = out.copy(reply.all(IeType::BEARER_CONTEXT, BEARER_CONTEXTS)),
            false => put_mandatory(out, request.header.kind, request.ies, reply.cause.cause),
        }
    });
}
