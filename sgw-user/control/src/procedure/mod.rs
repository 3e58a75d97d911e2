//! One file a procedure. Each has a function for the request, which checks everything before it
//! changes anything, and, where another node is asked, one for what comes back.

pub mod cleanup;
mod command;
mod create_bearer;
mod create_session;
mod delete_bearer;
pub mod delete_session;
mod disconnect;
pub mod echo;
pub mod error_indication;
mod failure;
pub mod forwarding;
mod isr;
pub mod late_response;
pub mod mobility;
pub mod modify_bearer;
mod notification;
pub mod paging;
pub mod path_failure;
mod release_access;
mod relocation;
pub mod restoration;
mod session_request;
mod update_bearer;

use sgw_wire::{
    Teid,
    gtpv2::{
        Cause, CauseIe, Ebi, Fteid, IeType, Ies, Message, MessageType as Type,
        instance::{BEARER_CONTEXTS, SENDER_FTEID, delete_pdn_connection_set_request::PGW_FQ_CSID},
    },
};
use smallvec::SmallVec;

use crate::{
    Controller, Role,
    clock::Time,
    ie::tables::Table,
    session::{Bearer, Ue},
    transaction::{
        Incoming, Outgoing, OutgoingState, Pending, Reply, Request, Target,
        sender::{identify, stated_role},
    },
};

/// An error is the cause with which the request is refused.
pub type Outcome<T = ()> = Result<T, CauseIe>;
type ForNode = fn(&mut Controller, &Request<'_>) -> Outcome;
type ForUe = fn(&mut Controller, &Request<'_>, &mut Ue) -> Outcome;

#[derive(Clone, Copy)]
pub enum Handler {
    /// The request concerns no one UE.
    Node(ForNode),
    /// The header's TEID names the UE.
    Ue(ForUe),
    /// The first if that TEID is zero, and otherwise the second.
    Opening(ForNode, ForUe),
}

/// Who sends each request, and what handles it.
pub fn route(kind: Type, ies: Ies<'_>) -> Option<(Role, Handler)> {
    use Handler::{Node, Opening, Ue};
    let from_node = match kind {
        Type::CREATE_BEARER_REQUEST => return Some((Role::Pgw, Ue(create_bearer::request))),
        Type::UPDATE_BEARER_REQUEST => return Some((Role::Pgw, Ue(update_bearer::request))),
        Type::DELETE_BEARER_REQUEST => return Some((Role::Pgw, Ue(delete_bearer::request))),
        Type::DELETE_PDN_CONNECTION_SET_REQUEST => {
            let role = if ies.has(IeType::FQ_CSID, PGW_FQ_CSID) {
                Role::Pgw
            } else {
                Role::Mme
            };
            return Some((role, Node(restoration::delete_set)));
        }
        Type::CREATE_SESSION_REQUEST => Opening(create_session::first, create_session::further),
        Type::MODIFY_BEARER_REQUEST | Type::MODIFY_ACCESS_BEARERS_REQUEST => {
            Ue(modify_bearer::request)
        }
        Type::DELETE_SESSION_REQUEST => Ue(delete_session::request),
        Type::RELEASE_ACCESS_BEARERS_REQUEST => Ue(release_access::request),
        Type::DOWNLINK_DATA_NOTIFICATION_FAILURE_INDICATION => Ue(paging::failure_indication),
        Type::CREATE_INDIRECT_DATA_FORWARDING_TUNNEL_REQUEST => {
            Opening(forwarding::create_alone, forwarding::create)
        }
        Type::DELETE_INDIRECT_DATA_FORWARDING_TUNNEL_REQUEST => Ue(forwarding::delete),
        Type::MODIFY_BEARER_COMMAND
        | Type::DELETE_BEARER_COMMAND
        | Type::BEARER_RESOURCE_COMMAND => Ue(command::request),
        Type::CHANGE_NOTIFICATION_REQUEST => Opening(notification::by_imsi, notification::request),
        Type::SUSPEND_NOTIFICATION
        | Type::RESUME_NOTIFICATION
        | Type::REMOTE_UE_REPORT_NOTIFICATION => Ue(notification::request),
        _ => return None,
    };
    Some((stated_role(ies).unwrap_or(Role::Mme), from_node))
}

/// How a procedure goes on. Bearers are named by their uplink TEIDs, as an EBI may be reused
/// meanwhile.
#[derive(Debug)]
pub enum Continuation {
    Nothing,
    Echo,
    Cleanup,
    Page {
        round: Time,
    },
    CreateSession,
    Relocation,
    ModifyBearer {
        moves: Vec<modify_bearer::Move>,
    },
    DeleteSession,
    CreateBearer {
        reserved: Vec<Teid>,
    },
    UpdateBearer,
    DeleteBearer {
        doomed: Vec<Teid>,
    },
    Command,
    Notification,
    /// A PGW's request waits for paging under ISR. We have sent no request of our own for it.
    AwaitUe,
    /// Update PDN Connection Set.
    UpdateSet,
    /// Delete Bearer with the cause "ISR deactivation", for these default bearers.
    IsrDeactivation {
        linked: Vec<Ebi>,
    },
}

/// Goes on with the requests that have ended. A UE that has gone meanwhile is an empty one.
pub fn resume(sgw: &mut Controller, pending: &Pending) {
    if matches!(pending.continuation, Continuation::Nothing) {
        // Nobody else hears of this refusal. Context Not Found is none: we asked for a deletion.
        for outgoing in &pending.requests {
            let (to, cause) = (outgoing.to, outgoing.reply().cause.cause);
            let is_refusal = !cause.is_accepted() && cause != Cause::CONTEXT_NOT_FOUND;
            if is_refusal
                && matches!(
                    outgoing.kind,
                    Type::DELETE_BEARER_REQUEST | Type::DELETE_SESSION_REQUEST
                )
            {
                sgw.log_cause_of(outgoing.kind, (to.role, to.path), cause);
            }
        }
        return;
    }
    match sgw.find(pending.ue) {
        Some(id) => sgw.with_ue(id, |sgw, ue| resume_on(sgw, ue, pending)),
        None => resume_on(sgw, &mut Ue::default(), pending),
    }
}

fn resume_on(sgw: &mut Controller, ue: &mut Ue, pending: &Pending) {
    use Continuation as Next;
    let ended = (pending.requests.iter()).filter(|outgoing| !outgoing.is_open());
    let replies: SmallVec<[Reply<'_>; 2]> = ended.map(Outgoing::reply).collect();
    sgw.subject.note_replies(&replies);
    let request = pending.incoming.as_ref().and_then(Incoming::request);
    if let (Next::CreateSession | Next::CreateBearer { .. }, [outgoing]) =
        (&pending.continuation, &pending.requests[..])
        && outgoing.state == OutgoingState::Failed(Cause::REMOTE_PEER_NOT_RESPONDING)
    {
        late_response::remember(sgw, ue, outgoing);
    }
    match (&pending.continuation, &request, &replies[..]) {
        (Next::Echo, _, [reply]) => echo::response(sgw, reply),
        (Next::Cleanup, _, [reply]) => cleanup::answered(sgw, reply),
        (Next::Page { round }, _, [reply]) => paging::acknowledged(sgw, ue, *round, reply),
        (Next::UpdateSet, _, [reply]) => mobility::set_updated(ue, reply),
        (Next::IsrDeactivation { linked }, _, [reply]) => {
            delete_bearer::isr_ended(sgw, pending.ue, linked, reply)
        }
        (Next::AwaitUe, Some(request), _) => isr::refuse(sgw, request, ue),
        (Next::CreateSession, Some(request), [reply]) => {
            create_session::response(sgw, request, ue, reply)
        }
        (Next::Relocation, Some(request), [reply]) => relocation::response(sgw, request, ue, reply),
        (Next::DeleteSession, Some(request), replies) => {
            delete_session::response(sgw, request, ue, replies)
        }
        (Next::ModifyBearer { moves }, Some(request), replies) => {
            modify_bearer::response(sgw, request, ue, moves, replies)
        }
        (Next::ModifyBearer { .. }, None, replies) => {
            modify_bearer::late_response(sgw, ue, replies)
        }
        (Next::Command, Some(request), [reply]) => command::failed(sgw, request, reply),
        (Next::Notification, Some(request), replies) => {
            notification::response(sgw, request, ue, replies)
        }
        (continuation, Some(request), replies) => {
            answer_pgw(sgw, ue, continuation, *request, replies)
        }
        _ => {}
    }
    sgw.hear_replies(ue.teid, &pending.continuation, request.as_ref(), &replies);
    if let Next::ModifyBearer { .. } | Next::Command | Next::Notification = pending.continuation {
        failure::after_pgw_responses(sgw, ue, request.as_ref(), &replies);
    }
}

/// Ends a PGW's Create, Update or Delete Bearer Request. With ISR, both nodes may have replied.
fn answer_pgw(
    sgw: &mut Controller,
    ue: &mut Ue,
    continuation: &Continuation,
    mut request: Request<'_>,
    replies: &[Reply<'_>],
) {
    let Some(mut reply) = replies.iter().copied().min_by_key(Reply::is_teid_unknown) else {
        return;
    };
    failure::screen(ue, &request, &mut reply);
    if reply.is_teid_unknown() {
        // Header TEID 0 tells the PGW that the UE is unknown, and not just a bearer (8.4).
        request.origin.teid = Teid(0);
    }
    // What either peer says of itself is stored whether or not the bearer procedure succeeds.
    if let (Some(pdn), Some(table)) = (
        ue.pdn_mut(request.header.teid),
        request.header.kind.response().and_then(Table::of),
    ) {
        pdn.keep_pgw_set(request.ies);
        pdn.keep_from_node(table, reply.ies, reply.from.role);
    }
    match continuation {
        Continuation::CreateBearer { reserved } => {
            create_bearer::response(sgw, &request, ue, reserved, &reply)
        }
        Continuation::UpdateBearer => update_bearer::response(sgw, &request, ue, &reply),
        Continuation::DeleteBearer { doomed } => {
            delete_bearer::response(sgw, &request, ue, doomed, &reply, replies)
        }
        _ => return,
    }
    failure::after_node_response(sgw, ue, &request, &reply);
}

/// Whether its requests are still worth sending again.
pub fn still_matters(sgw: &Controller, pending: &Pending) -> bool {
    match pending.continuation {
        Continuation::Page { round } => sgw
            .sessions
            .with_teid(pending.ue)
            .is_some_and(|ue| paging::awaits(ue, round)),
        _ => true,
    }
}

/// Refuses a request of a procedure that the gateway does not have, with "Service not supported".
pub fn not_served(sgw: &mut Controller, request: &Request<'_>) -> Outcome {
    let mut request = *request;
    let Message { header, ies, .. } = request.message;
    if let Some(ue) = sgw.sessions.with_teid(header.teid) {
        let role = if ue.teid == header.teid {
            Role::Mme
        } else {
            Role::Pgw
        };
        (request.origin.role, request.origin.teid) = (role, Teid(0));
        identify(&mut request.origin, &sgw.peers, ue, header, ies);
    } else if let Some(sender) = ies.get::<Fteid>(SENDER_FTEID) {
        request.origin.teid = sender.teid;
    }
    sgw.refuse(&request, Cause::SERVICE_NOT_SUPPORTED);
    Ok(())
}

fn not_found() -> CauseIe {
    Cause::CONTEXT_NOT_FOUND.into()
}

/// Refuses a message that lacks one of these mandatory IEs, which we relay without decoding.
fn require(ies: Ies<'_>, kinds: &[IeType]) -> Outcome {
    match kinds.iter().find(|&&kind| !ies.has(kind, 0)) {
        Some(&kind) => Err(CauseIe::offending(Cause::MANDATORY_IE_MISSING, kind, 0)),
        None => Ok(()),
    }
}

/// Some of a UE's bearers.
#[derive(Default, Clone, Copy, PartialEq, Eq)]
struct EbiSet(u16);

impl FromIterator<Ebi> for EbiSet {
    fn from_iter<T: IntoIterator<Item = Ebi>>(ebis: T) -> Self {
        let named = ebis.into_iter().filter(|&ebi| ebi != Bearer::UNNAMED);
        Self(named.fold(0, |set, ebi| set | 1 << ebi.0))
    }
}

impl EbiSet {
    /// Takes the EBI of a Bearer Context, which must be valid and new.
    fn add(&mut self, ebi: Outcome<Ebi>) -> Outcome<Ebi> {
        let ebi = ebi.map_err(CauseIe::in_bearer)?;
        if ebi == Bearer::UNNAMED || self.has(ebi) {
            return Err(
                CauseIe::offending(Cause::MANDATORY_IE_INCORRECT, IeType::EBI, 0).in_bearer(),
            );
        }
        self.0 |= 1 << ebi.0;
        Ok(ebi)
    }

    /// Those of a mandatory list of Bearer Contexts.
    fn of_contexts(ies: Ies<'_>) -> Outcome<Self> {
        require(ies, &[IeType::BEARER_CONTEXT])?;
        let mut set = Self::default();
        ies.bearers(BEARER_CONTEXTS)
            .try_for_each(|context| set.add(context.mandatory(0)).map(drop))?;
        Ok(set)
    }

    fn is_empty(self) -> bool {
        self.0 == 0
    }

    fn len(self) -> u32 {
        self.0.count_ones()
    }

    fn has(self, ebi: Ebi) -> bool {
        self.0 & 1 << ebi.0 != 0
    }
}

/// Each Bearer Context of an instance, with its EBI.
fn contexts(ies: Ies<'_>, instance: u8) -> impl Iterator<Item = (Ebi, Ies<'_>)> + Clone {
    ies.bearers(instance)
        .filter_map(|context| Some((context.get(0)?, context)))
}

/// Picks the Bearer Context of one bearer.
fn is(ebi: Ebi) -> impl Fn(&Ies<'_>) -> bool {
    move |context| context.get(0) == Some(ebi)
}

/// The cause of a message, from those of its parts: `whole` unless some or all of them failed.
fn overall(whole: CauseIe, parts: impl Iterator<Item = CauseIe> + Clone) -> CauseIe {
    let failure = parts.clone().find(|part| !part.cause.is_accepted());
    match failure.filter(|_| whole.cause.is_accepted()) {
        Some(failure) if !parts.clone().any(|part| part.cause.is_accepted()) => failure,
        Some(_) if whole.cause == Cause::REQUEST_ACCEPTED => {
            Cause::REQUEST_ACCEPTED_PARTIALLY.into()
        }
        _ => whole,
    }
}

/// Where a PGW's request goes: to the node whose command triggered it, or else the serving one.
fn node_to_ask(sgw: &Controller, ue: &Ue) -> Outcome<Target> {
    let commander = sgw
        .carry
        .command
        .as_ref()
        .map(|command| command.origin.role);
    let node = ue.nodes().min_by_key(|&(role, _)| Some(role) != commander);
    node.map(|(role, node)| sgw.to_node(role, node))
        .ok_or(not_found())
}
