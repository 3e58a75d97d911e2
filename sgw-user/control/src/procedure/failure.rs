//! How much of a UE a failure concerns, and who else must hear of it (5.5.2, 8.4 and 14.3;
//! TS 23.007 21.7). Procedures ask here, so that trouble on a dedicated bearer never interrupts
//! another bearer.
//!
//! | Event | Scope |
//! |---|---|
//! | Error Indication for a bearer that is being created or deleted | nothing, unless the deletion stalls |
//! | Error Indication for a dedicated bearer | the bearer |
//! | Error Indication for a default bearer, from a PGW or an SGSN | the PDN connection |
//! | Error Indication for a default bearer, from an eNodeB, RNC or MME | the UE |
//! | Context Not Found with header TEID 0, from an MME or SGSN | the UE |
//! | Context Not Found with header TEID 0, from a PGW | the PDN connection |
//! | Context Not Found for a default bearer | the PDN connection |
//! | Context Not Found for dedicated bearers | those bearers |
//! | Denied in RAT, from a PGW, after the MME has been answered | the PDN connection |
//! | Any other cause, or no response | nothing but the procedure itself |

use sgw_tunnel::Side;
use sgw_wire::{
    Teid,
    gtpv2::{
        Cause, Ebi, Ies, MessageType,
        instance::{
            BEARER_CONTEXTS, LINKED_EBI, bearer_resource_command::EPS_BEARER_ID,
            modify_bearer_request::TO_BE_REMOVED,
        },
    },
};

use super::{Continuation, EbiSet, contexts, delete_bearer, delete_session};
use crate::{
    Controller, Role,
    session::{AccessNode, Bearer, Pdn, PdnState, Ue},
    transaction::{Incoming, Pending, Reply, Request, Target, Transactions},
};

/// What a failure concerns, seen from the PDN connection on which it happened.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    Nothing,
    /// Dedicated bearers of the connection.
    Bearers(EbiSet),
    Connection,
    Ue,
}

/// The peers that know of a deletion already, and so get no request for it.
#[derive(Clone, Copy, Default)]
pub struct Informed {
    /// The MME or the SGSN.
    pub node: Option<Role>,
    /// The PGW of the connection on which the failure happened.
    pub pgw: bool,
}

impl Scope {
    /// Whether this bearer of `pdn` is concerned by a failure on the connection `failed`.
    pub fn covers(self, failed: Teid, pdn: Teid, bearer: &Bearer) -> bool {
        match self {
            Self::Nothing => false,
            Self::Bearers(ebis) => pdn == failed && ebis.has(bearer.ebi),
            Self::Connection => pdn == failed,
            Self::Ue => true,
        }
    }
}

/// The scope of an Error Indication for `bearer`, from its peer on this side.
pub fn of_error_indication(
    transactions: &Transactions,
    ue: &Ue,
    pdn: &Pdn,
    bearer: &Bearer,
    from: Side,
) -> Scope {
    if bearer.ebi == Bearer::UNNAMED || is_being_deleted(transactions, ue, pdn, bearer) {
        Scope::Nothing
    } else if bearer.ebi != pdn.default_ebi {
        Scope::Bearers([bearer.ebi].into_iter().collect())
    } else if from == Side::Core || bearer.access.node() == Some(AccessNode::Sgsn) {
        Scope::Connection
    } else {
        Scope::Ue
    }
}

/// The peers of a bearer free its tunnels before the signalling that deletes it has ended.
fn is_being_deleted(transactions: &Transactions, ue: &Ue, pdn: &Pdn, bearer: &Bearer) -> bool {
    let default = pdn.bearer(pdn.default_ebi).unwrap_or(bearer);
    let deletes = |pending: &Pending| match &pending.continuation {
        Continuation::DeleteBearer { doomed } => {
            doomed.contains(&bearer.uplink) || doomed.contains(&default.uplink)
        }
        Continuation::Command => (pending.incoming.as_ref())
            .and_then(Incoming::request)
            .is_some_and(|command| {
                command.header.kind == MessageType::DELETE_BEARER_COMMAND
                    && listed(command.ies, BEARER_CONTEXTS).has(bearer.ebi)
            }),
        _ => false,
    };
    pdn.released.is_some() || (transactions.of_ue(ue.teid)).any(|(_, pending)| deletes(pending))
}

/// Whether a bearer outlives this answer to Delete Bearer Request. A PGW asks again only after a
/// temporary cause, and deletes its own end after any other.
pub fn postpones_deletion(cause: Cause) -> bool {
    matches!(
        cause,
        Cause::TEMPORARILY_REJECTED
            | Cause::GTPC_ENTITY_CONGESTION
            | Cause::UE_NOT_REACHABLE_POWER_SAVING
    )
}

/// The scope of a peer's response to a request about the bearers `asked` of `pdn`. A request
/// without bearers is about the whole connection.
pub fn of_response(pdn: &Pdn, asked: EbiSet, reply: &Reply<'_>) -> Scope {
    if reply.is_teid_unknown() {
        return if reply.from.role == Role::Pgw {
            Scope::Connection
        } else {
            Scope::Ue
        };
    }
    let is_unknown = |context: Ies<'_>| context.get(0) == Some(Cause::CONTEXT_NOT_FOUND);
    let named: EbiSet = contexts(reply.ies, BEARER_CONTEXTS)
        .filter(|&(ebi, context)| is_unknown(context) && (asked.is_empty() || asked.has(ebi)))
        .map(|(ebi, _)| ebi)
        .collect();
    let unknown = match named {
        named if !named.is_empty() => named,
        _ if !reply.is_context_not_found() => return Scope::Nothing,
        _ if asked.is_empty() => return Scope::Connection,
        // The response does not say which of several it means, so the connection is not risked.
        _ if asked.has(pdn.default_ebi) && asked.len() > 1 => return Scope::Nothing,
        _ => asked,
    };
    if unknown.has(pdn.default_ebi) {
        Scope::Connection
    } else {
        Scope::Bearers(unknown)
    }
}

/// Whether the UE has moved to another MME or SGSN since this one was asked.
pub fn has_left(ue: &Ue, asked: Target) -> bool {
    let is_previous = ue.previous.is_some_and(|node| {
        (Some(node.address), node.teid) == (asked.path.address(), asked.teid)
            && ue.node(asked.role) != Some(node)
    });
    is_previous
        || ue
            .node(asked.role)
            .is_none_or(|node| node.teid != asked.teid)
}

/// Prepares an MME's or SGSN's response to a PGW's request. Context Not Found from a node that no
/// longer speaks for the UE would make the PGW delete a healthy session, so it becomes cause 110.
pub fn screen(ue: &mut Ue, request: &Request<'_>, reply: &mut Reply<'_>) {
    if !reply.is_context_not_found() || ue.pdn(request.header.teid).is_none() {
        return;
    }
    let mut is_void = has_left(ue, reply.from);
    if !is_void && ue.has_isr() && reply.is_teid_unknown() {
        *ue.node_mut(reply.from.role) = None;
        is_void = true;
    }
    if is_void {
        (reply.cause, reply.ies) = (Cause::TEMPORARILY_REJECTED.into(), Ies::default());
    }
}

/// Deletes what an MME or SGSN does not know, by its response to a PGW's request. The PGW has had
/// that response.
pub fn after_node_response(
    sgw: &mut Controller,
    ue: &mut Ue,
    request: &Request<'_>,
    reply: &Reply<'_>,
) {
    let teid = request.header.teid;
    let scope = match ue.pdn(teid) {
        _ if has_left(ue, reply.from) => return,
        _ if reply.is_teid_unknown() => Scope::Ue,
        Some(pdn) if request.header.kind == MessageType::UPDATE_BEARER_REQUEST => {
            of_response(pdn, listed(request.ies, BEARER_CONTEXTS), reply)
        }
        _ => Scope::Nothing,
    };
    let informed = Informed {
        node: Some(reply.from.role),
        pgw: true,
    };
    delete(sgw, ue, teid, scope, informed);
}

/// Deletes what PGWs do not know, by their responses. `request` is the MME's or SGSN's, if its
/// answer was made from these responses.
pub fn after_pgw_responses(
    sgw: &mut Controller,
    ue: &mut Ue,
    request: Option<&Request<'_>>,
    replies: &[Reply<'_>],
) {
    let command = request.filter(|request| request.header.kind.is_command());
    let asked = command.map_or(EbiSet::default(), |command| asked_by(command));
    for reply in replies {
        let Some(pdn) = ue.pdn(reply.from.pdn).filter(|pdn| pdn.is_live()) else {
            continue;
        };
        let scope = match of_response(pdn, asked, reply) {
            // With no EBI, what the PGW misses may be a packet filter.
            _ if command.is_some() && asked.is_empty() && !reply.is_teid_unknown() => continue,
            Scope::Nothing => continue,
            scope => scope,
        };
        // An answer tells of a connection only by its default bearer, or by failing as a whole.
        let tells = |request: &&Request<'_>| match scope {
            Scope::Bearers(_) => true,
            _ if command.is_some() => false,
            _ => replies.len() == 1 && !lists_bearers(request) || names(request, pdn.default_ebi),
        };
        let informed = Informed {
            node: request.filter(tells).map(|request| request.origin.role),
            pgw: true,
        };
        delete(sgw, ue, reply.from.pdn, scope, informed);
    }
}

/// The scope of a PGW's refusal of a report that the MME takes as accepted. Context Not Found is
/// left to [`after_pgw_responses`].
pub fn of_late_refusal(reply: &Reply<'_>) -> Scope {
    if reply.cause.cause == Cause::DENIED_IN_RAT {
        Scope::Connection
    } else {
        Scope::Nothing
    }
}

fn listed(ies: Ies<'_>, instance: u8) -> EbiSet {
    contexts(ies, instance).map(|(ebi, _)| ebi).collect()
}

/// The bearers that a command is about.
fn asked_by(command: &Request<'_>) -> EbiSet {
    if command.header.kind == MessageType::BEARER_RESOURCE_COMMAND {
        command.get::<Ebi>(EPS_BEARER_ID).into_iter().collect()
    } else {
        listed(command.ies, BEARER_CONTEXTS)
    }
}

fn lists_bearers(request: &Request<'_>) -> bool {
    !listed(request.ies, BEARER_CONTEXTS).is_empty()
}

fn names(request: &Request<'_>, ebi: Ebi) -> bool {
    request.get(LINKED_EBI) == Some(ebi)
        || listed(request.ies, BEARER_CONTEXTS).has(ebi)
        || listed(request.ies, TO_BE_REMOVED).has(ebi)
}

/// Deletes `scope` of the connection `failed`, here and at every peer that would otherwise keep it.
pub fn delete(sgw: &mut Controller, ue: &mut Ue, failed: Teid, scope: Scope, informed: Informed) {
    if scope == Scope::Nothing {
        return;
    }
    let nodes = ue.nodes().filter(|&(role, _)| Some(role) != informed.node);
    for pdn in ue.live_pdns() {
        // Until a relocation is complete, the PGW deals with another SGW.
        let tells_pgw = pdn.state != PdnState::Adopted && !(informed.pgw && pdn.teid == failed);
        let is_lost = |bearer: &&Bearer| scope.covers(failed, pdn.teid, bearer);
        if pdn.bearer(pdn.default_ebi).filter(is_lost).is_some() {
            delete_bearer::tell(sgw, ue.teid, nodes.clone(), pdn, pdn.default_ebi);
            if tells_pgw {
                delete_session::tell_pgw(sgw, ue.teid, pdn);
            }
            continue;
        }
        for bearer in pdn.bearers.iter().filter(is_lost) {
            delete_bearer::tell(sgw, ue.teid, nodes.clone(), pdn, bearer.ebi);
            if tells_pgw {
                delete_bearer::command_pgw(sgw, ue.teid, pdn, bearer.ebi);
            }
        }
    }
    for pdn in ue.live_pdns_mut() {
        let teid = pdn.teid;
        pdn.bearers
            .retain(|bearer| !scope.covers(failed, teid, bearer));
    }
    ue.pdns.retain(|pdn| pdn.bearer(pdn.default_ebi).is_some());
}
