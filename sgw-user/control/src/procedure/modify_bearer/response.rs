//! The PGWs' Modify Bearer Responses, and ours to the MME or SGSN (7.2.8, 7.2.25).

use sgw_wire::{
    Teid,
    gtpv2::{
        Builder, Cause, CauseIe, Ebi, Flag, Fteid, IeType, Ies, MessageType,
        instance::{
            MME_FQ_CSID, PGW_FQ_CSID, create_session_response::PGW_FTEID,
            modify_access_bearers_response as access_rsp, modify_bearer_request as req,
            modify_bearer_response as rsp,
        },
    },
};

use super::{Move, is_access_only};
use crate::{
    Controller, Role,
    ie::{fteid::Instances, relay},
    procedure::{
        contexts,
        failure::{self, Informed},
        is, not_found, overall, relocation,
    },
    session::{Access, AccessNode::*, Pdn, PdnState, Ue},
    transaction::{Reply, Request},
};

/// A PGW's refusal of a connection, or of one bearer of it.
pub struct Refusal {
    pdn: Teid,
    bearer: Option<Ebi>,
    cause: CauseIe,
}

/// The instances of our F-TEIDs.
fn instances(request: &Request<'_>) -> Instances {
    if is_access_only(request) {
        &[(access_rsp::S1U_SGW, Enodeb), (access_rsp::S11U_SGW, Mme)]
    } else {
        &[
            (rsp::S1U_SGW, Enodeb),
            (rsp::S12_SGW, Rnc),
            (rsp::S4U_SGW, Sgsn),
            (rsp::S11U_SGW, Mme),
        ]
    }
}

/// Answers the request. `replies` has the PGWs that have answered or timed out so far.
pub fn response(
    sgw: &mut Controller,
    request: &Request<'_>,
    ue: &mut Ue,
    moves: &[Move],
    replies: &[Reply<'_>],
) {
    let from_non_3gpp = request.indication().has(Flag::HI);
    let mut refusals = Vec::new();
    for reply in replies {
        let Some(pdn) = ue.pdn_mut(reply.from.pdn).filter(|pdn| pdn.is_live()) else {
            continue;
        };
        let teid = pdn.teid;
        let mut refuse = |bearer, cause| {
            let pdn = teid;
            refusals.push(Refusal { pdn, bearer, cause })
        };
        for (ebi, _) in contexts(reply.ies, rsp::MODIFIED).filter(|_| reply.is_accepted()) {
            let (_, cause) = reply.bearer(is(ebi));
            if !cause.cause.is_accepted() {
                refuse(Some(ebi).filter(|&ebi| ebi != pdn.default_ebi), cause);
            }
        }
        let needs_pgw = from_non_3gpp || pdn.state == PdnState::Adopted;
        let outcome = match pdn.state {
            PdnState::Adopted => relocation::confirm(pdn, reply),
            _ => confirm(pdn, reply),
        };
        match outcome {
            Ok(()) => {}
            Err(cause) if needs_pgw => {
                undo(pdn, moves);
                refuse(None, cause);
            }
            // The UE has left the old path, so a refusal of the report does not switch back.
            Err(cause) if cause.remote => refuse(None, cause),
            Err(cause) => log(sgw, pdn, cause),
        }
    }
    answer(sgw, request, ue, moves, replies, &refusals);
}

/// Takes in the PGWs' responses to reports for which the MME has had its response already.
pub fn late_response(sgw: &mut Controller, ue: &mut Ue, replies: &[Reply<'_>]) {
    let teid = ue.teid;
    for reply in replies {
        let Some(pdn) = ue.pdn_mut(reply.from.pdn).filter(|pdn| pdn.is_live()) else {
            continue;
        };
        let Err(cause) = confirm(pdn, reply) else {
            pdn.kept.keep_actions(reply.ies);
            continue;
        };
        log(sgw, pdn, cause);
        // A further report may already say that the UE has left the RAT that is refused.
        if sgw.transactions.first_report(teid, pdn.teid).is_none() {
            let scope = failure::of_late_refusal(reply);
            failure::delete(sgw, ue, reply.from.pdn, scope, Informed::default());
        }
    }
}

fn confirm(pdn: &mut Pdn, reply: &Reply<'_>) -> Result<(), CauseIe> {
    if reply.is_accepted() {
        pdn.keep_pgw_set(reply.ies);
        Ok(())
    } else {
        pdn.rat_unconfirmed = true;
        Err(reply.cause)
    }
}

/// Logs a failure that the MME does not hear of.
fn log(sgw: &mut Controller, pdn: &Pdn, cause: CauseIe) {
    let pgw = (Role::Pgw, sgw.to_pgw(pdn).path);
    sgw.log_cause_of(MessageType::MODIFY_BEARER_RESPONSE, pgw, cause.cause);
}

/// Switches a connection's bearers back, except those that a later request has moved again.
fn undo(pdn: &mut Pdn, moves: &[Move]) {
    let teid = pdn.teid;
    for undone in moves.iter().filter(|undone| undone.pdn == teid) {
        if let Some(bearer) =
            (pdn.bearer_mut(undone.ebi)).filter(|bearer| bearer.access == undone.to)
        {
            bearer.set_access(undone.from);
            if undone.ebi == pdn.default_ebi
                && undone.from == Access::Idle
                && pdn.state == PdnState::Active
            {
                pdn.state = PdnState::Attaching;
            }
        }
    }
}

pub fn answer(
    sgw: &mut Controller,
    request: &Request<'_>,
    ue: &mut Ue,
    moves: &[Move],
    replies: &[Reply<'_>],
    refusals: &[Refusal],
) {
    let accepted = CauseIe::from(Cause::REQUEST_ACCEPTED);
    let verdict = |pdn, ebi| {
        let applies = |refusal: &&Refusal| {
            refusal.pdn == pdn && (refusal.bearer.is_none() || refusal.bearer == ebi)
        };
        (refusals.iter().find(applies)).map_or(accepted, |refusal| refusal.cause)
    };
    let moved = |ebi| moves.iter().find(|moved| moved.ebi == ebi);
    let cause_of = |ebi| moved(ebi).map_or(not_found(), |moved| verdict(moved.pdn, Some(ebi)));
    let modified = contexts(request.ies, req::TO_BE_MODIFIED);
    let removed = contexts(request.ies, req::TO_BE_REMOVED);
    let cause = if moves.is_empty() {
        let connections = replies.iter().map(|reply| verdict(reply.from.pdn, None));
        overall(accepted, connections)
    } else {
        let listed = modified.clone().chain(removed.clone());
        overall(accepted, listed.map(|(ebi, _)| cause_of(ebi)))
    };
    sgw.subject.handover = moves.iter().find_map(Move::handover);
    if !cause.cause.is_accepted() {
        return sgw.answer(request, cause, |out, _| {
            if let Some(reply) = replies.iter().find(|reply| reply.cause == cause) {
                relay::to_node(out, reply.ies, request.origin.role);
            }
        });
    }
    let relayed = replies.iter().find(|reply| reply.is_accepted());
    let actions = take_actions(request, ue, moves, replies, relayed);
    let (role, s11u) = (request.origin.role, request.indication().has(Flag::S11TF));
    sgw.answer(request, cause, |out, config| {
        relayed.inspect(|reply| relay_reply(out, reply, role));
        out.copy(Ies::parse(&actions).unwrap_or_default().iter());
        if request.has(IeType::FQ_CSID, MME_FQ_CSID) && !is_access_only(request) {
            // A new MME needs the PGW's FQ-CSID, whether or not the PGW has just repeated it.
            let is_concerned = |pdn: &&Pdn| moves.first().is_none_or(|moved| moved.pdn == pdn.teid);
            let pdn = ue.live_pdns().find(is_concerned);
            let is_relayed = out.ies().has(IeType::FQ_CSID, PGW_FQ_CSID);
            if let Some(set) = pdn
                .and_then(|pdn| pdn.set_of(Role::Pgw))
                .filter(|_| !is_relayed)
            {
                out.raw(IeType::FQ_CSID, PGW_FQ_CSID, set.value);
            }
            relay::put_own_set(out, request.ies, config);
        }
        for (ebi, _) in modified {
            out.bearer(rsp::MODIFIED, |out| {
                out.put(0, ebi).put(0, cause_of(ebi));
                let is_known = |moved: &&Move| cause_of(ebi) == accepted && moved.uplink != Teid(0);
                if let Some(moved) = moved(ebi).filter(is_known) {
                    let uplink = (moved.uplink, moved.to);
                    config.put_uplink(out, uplink, instances(request), role, s11u);
                    if let Some(context) = modified_at_pgw(replies, ebi) {
                        relay::bearer(out, context, role);
                    }
                }
            });
        }
        for (ebi, _) in removed {
            out.bearer(rsp::MARKED_FOR_REMOVAL, |out| {
                _ = out.put(0, ebi).put(0, cause_of(ebi))
            });
        }
    });
}

/// The encoded reporting actions that the response carries besides those of the `relayed` reply:
/// the other PGWs', and those that came too late for an earlier response. An action that would
/// contradict another in this response stays kept for the next.
fn take_actions(
    request: &Request<'_>,
    ue: &mut Ue,
    moves: &[Move],
    replies: &[Reply<'_>],
    relayed: Option<&Reply<'_>>,
) -> Vec<u8> {
    let mut actions = Vec::new();
    let is_concerned = |pdn: &&mut Pdn| {
        !is_access_only(request)
            && (moves.is_empty() || moves.iter().any(|moved| moved.pdn == pdn.teid))
    };
    for pdn in ue.live_pdns_mut().filter(is_concerned) {
        let own = (replies.iter()).find(|reply| reply.from.pdn == pdn.teid && reply.is_accepted());
        match own {
            Some(own) if relayed.is_some_and(|relayed| relayed.from.pdn == pdn.teid) => {
                pdn.kept.forget_actions(own.ies)
            }
            Some(own) => pdn.kept.keep_actions(own.ies),
            None => {}
        }
        let present = relayed.map_or(Ies::default(), |reply| reply.ies);
        pdn.kept.take_actions(present, &mut actions);
    }
    actions
}

fn relay_reply(out: &mut Builder<'_>, reply: &Reply<'_>, to: Role) {
    relay::to_node(out, reply.ies, to);
    // An LMA's GRE key is known only after the binding.
    let is_embedded = reply.from.path.address().is_none();
    let fteid = reply.get::<Fteid>(PGW_FTEID).filter(|_| is_embedded);
    out.put_some(PGW_FTEID, fteid);
}

/// The Bearer Context that a PGW has given for this bearer.
fn modified_at_pgw<'a>(replies: &[Reply<'a>], ebi: Ebi) -> Option<Ies<'a>> {
    let mut contexts = (replies.iter()).flat_map(|reply| reply.ies.bearers(rsp::MODIFIED));
    contexts.find(is(ebi))
}
