//! Path switch, Service Request, TAU and the end of an attach (7.2.7, 7.2.8, 7.2.24, 7.2.25).
//!
//! ```text
//! MME -- Modify (Access) Bearer(s) --> SGW switches at once, and the datapath sends End Markers
//!                                      SGW -- Modify Bearer --> PGW, if there is news for it
//! MME <- Response -------------------- SGW
//! ```
//!
//! After a Handover Indication or a relocation the answer is the PGW's. For a mere report it waits
//! only briefly, as the handover has succeeded whatever the PGW says.

use sgw_wire::{
    Teid,
    gtpv2::{
        Builder, Cause, CauseIe, Ebi, Flag, Fteid, Ie, IeType, MessageType,
        instance::{
            create_session_response::PGW_FTEID, modify_access_bearers_request as access_req,
            modify_access_bearers_response as access_rsp, modify_bearer_request as req,
            modify_bearer_response as rsp,
        },
    },
};
use smallvec::SmallVec;

use super::{
    Continuation, EbiSet, Outcome, contexts, is, mobility, not_found, overall, paging, relocation,
};
use crate::{
    Config, Controller, Role,
    ie::{fteid::Instances, relay},
    session::{Access, AccessNode::*, Pdn, PdnState, Ue},
    transaction::{OutgoingList, Reply, Request, sender::is_from_previous},
};

/// What a request did to one bearer. The answer is made from these, as by the time the PGW has
/// answered, a later procedure may have deleted the bearer.
#[derive(Debug)]
pub struct Move {
    pub pdn: Teid,
    pub ebi: Ebi,
    pub uplink: Teid,
    pub from: Access,
    pub to: Access,
}

type Moves = SmallVec<[Move; 4]>;
type Modifications = SmallVec<[(Ebi, Access); 4]>;

fn is_access_only(request: &Request<'_>) -> bool {
    request.header.kind == MessageType::MODIFY_ACCESS_BEARERS_REQUEST
}

/// The instances of the peer's F-TEIDs in the request, and of ours in the response.
fn instances(request: &Request<'_>) -> (Instances, Instances) {
    if is_access_only(request) {
        (
            &[
                (access_req::S1U_ENODEB, Enodeb),
                (access_req::S11U_MME, Mme),
            ],
            &[(access_rsp::S1U_SGW, Enodeb), (access_rsp::S11U_SGW, Mme)],
        )
    } else {
        (
            &[
                (req::S1U_ENODEB, Enodeb),
                (req::S12_RNC, Rnc),
                (req::S4U_SGSN, Sgsn),
                (req::S11U_MME, Mme),
            ],
            &[
                (rsp::S1U_SGW, Enodeb),
                (rsp::S12_SGW, Rnc),
                (rsp::S4U_SGW, Sgsn),
                (rsp::S11U_SGW, Mme),
            ],
        )
    }
}

fn modifications(config: &Config, request: &Request<'_>) -> Outcome<Modifications> {
    let (mut ebis, mut modifications) = (EbiSet::default(), Modifications::new());
    for context in request.bearers(req::TO_BE_MODIFIED) {
        modifications.push((
            ebis.add(context.conditional(0))?,
            config.access(context, instances(request).0)?,
        ));
    }
    for context in request.bearers(req::TO_BE_REMOVED) {
        modifications.push((ebis.add(context.conditional(0))?, Access::Rejected));
    }
    Ok(modifications)
}

/// A request concerns the connections of the bearers that it lists, or all if it lists none.
fn concerns(modifications: &Modifications, pdn: &Pdn) -> bool {
    modifications.is_empty()
        || modifications
            .iter()
            .any(|&(ebi, _)| pdn.bearer(ebi).is_some())
}

pub fn request(sgw: &mut Controller, request: &Request<'_>, ue: &mut Ue) -> Outcome {
    let sender = sgw.config.sender(request)?;
    let modifications = modifications(&sgw.config, request)?;
    let flags = request.indication();
    let needs_pgw = |pdn: &Pdn| flags.has(Flag::HI) || pdn.state == PdnState::Adopted;
    let concerned = || ue.live_pdns().filter(|pdn| concerns(&modifications, pdn));
    concerned().next().ok_or(not_found())?;
    let waits = concerned().any(needs_pgw);
    if sender.is_none() && is_from_previous(&request.origin, ue) {
        return Err(Cause::INVALID_PEER.into());
    } else if waits && is_access_only(request) {
        return Err(Cause::MODIFICATIONS_NOT_LIMITED_TO_S1U.into());
    } else if waits {
        sgw.room_to_wait()?;
    }
    let role = request.origin.role;
    let new_node = sender.filter(|&sender| ue.node(role) != Some(sender));
    new_node
        .map(|node| sgw.room_for_peers(&[node.address]))
        .transpose()?;

    if let Some(sender) = sender {
        mobility::take_over(sgw, ue, role, sender, flags.has(Flag::ISRAI));
    }
    ue.on_sgsn = role == Role::Sgsn;
    paging::keep_delay(sgw, ue.node(role), request.ies);
    let (isr, teid) = (ue.has_isr(), ue.teid);
    let (mut requests, mut moves) = (OutgoingList::new(), Moves::new());
    for pdn in ue
        .live_pdns_mut()
        .filter(|pdn| concerns(&modifications, pdn))
    {
        let needed = needs_pgw(pdn);
        // An anchor sends its Router Advertisement once there is a way to the UE.
        let report = pdn.suspended
            || pdn.anchor.is_some() && pdn.state == PdnState::Attaching
            || mobility::has_report(request, pdn, isr);
        switch(pdn, &modifications, &mut moves);
        let new_set = mobility::keep_mme_set(request, pdn, new_node.is_some(), sgw.node.generation);
        if needed || report && sgw.room_to_wait().is_ok() {
            pdn.rat = relay::rat_for_pgw(request.ies).unwrap_or(pdn.rat);
            requests.push(mobility::modify_bearer(sgw, request, pdn));
        } else if new_set && pdn.anchor.is_none() {
            let outgoing = mobility::update_set(sgw, pdn);
            sgw.tell(teid, outgoing);
        }
    }
    if waits {
        let moves = moves.into_vec();
        sgw.ask(
            teid,
            Some(request),
            requests,
            Continuation::ModifyBearer { moves },
        );
    } else {
        report(sgw, request, teid, requests, moves);
    }
    paging::after_modification(sgw, ue, role);
    Ok(())
}

/// Bearers that are not listed stay as they are. A Modify Bearer also ends a suspension.
fn switch(pdn: &mut Pdn, modifications: &Modifications, moves: &mut Moves) {
    let teid = pdn.teid;
    for &(ebi, to) in modifications {
        if let Some(bearer) = pdn.bearer_mut(ebi) {
            moves.push(Move {
                pdn: teid,
                ebi,
                uplink: bearer.uplink,
                from: bearer.access,
                to,
            });
            bearer.set_access(to);
        }
    }
    pdn.suspended = false;
    if pdn.state == PdnState::Attaching {
        pdn.state = PdnState::Active;
    }
}

/// Answers at once, or as soon as a PGW that is likely to be prompt has answered its report.
fn report(
    sgw: &mut Controller,
    request: &Request<'_>,
    ue: Teid,
    requests: OutgoingList,
    moves: Moves,
) {
    let lags = |address| sgw.peers.get(address).is_some_and(|peer| peer.lagging);
    let prompt = requests
        .iter()
        .any(|outgoing| outgoing.to.path.address().is_some_and(|pgw| !lags(pgw)));
    if prompt && !sgw.config.report_wait.is_zero() {
        let moves = moves.into_vec();
        let mut pending = sgw.pending(
            ue,
            Some(request),
            requests,
            Continuation::ModifyBearer { moves },
        );
        pending.answer_by = Some(sgw.clock.now + sgw.config.report_wait);
        return sgw.start(pending);
    }
    answer(sgw, request, &moves, &[], &[]);
    if !requests.is_empty() {
        sgw.ask(ue, None, requests, Continuation::Nothing);
    }
}

/// A PGW's refusal of a connection, or of one bearer of it.
struct Refusal(Teid, Option<Ebi>, CauseIe);

pub fn response(
    sgw: &mut Controller,
    request: &Request<'_>,
    ue: &mut Ue,
    moves: &[Move],
    replies: &[Reply<'_>],
) {
    let handover = request.indication().has(Flag::HI);
    let mut refusals = Vec::new();
    for reply in replies {
        let Some(pdn) = ue.pdn_mut(reply.from.pdn).filter(|pdn| pdn.is_live()) else {
            continue;
        };
        if pdn.state == PdnState::Adopted {
            let causes = pdn
                .bearers
                .iter()
                .map(|bearer| Refusal(pdn.teid, Some(bearer.ebi), reply.bearer(is(bearer.ebi)).1));
            refusals.extend(
                causes.filter(|refusal| reply.is_accepted() && !refusal.2.cause.is_accepted()),
            );
            if let Err(cause) = relocation::confirm(pdn, reply) {
                undo(pdn, moves);
                refusals.push(Refusal(pdn.teid, None, cause));
            }
        } else if reply.is_accepted() {
            pdn.keep_pgw_set(reply.ies);
        } else if handover || reply.cause.cause == Cause::CONTEXT_NOT_FOUND {
            undo(pdn, if handover { moves } else { &[] });
            refusals.push(Refusal(pdn.teid, None, reply.cause));
        } else {
            // The UE has moved, whatever its PGW thinks of the report.
            sgw.log_procedure(
                MessageType::MODIFY_BEARER_RESPONSE,
                pdn.peer(),
                reply.cause.cause,
            );
        }
    }
    answer(sgw, request, moves, replies, &refusals);
}

/// A bearer that a later request has moved again stays where that put it.
fn undo(pdn: &mut Pdn, moves: &[Move]) {
    let teid = pdn.teid;
    for undone in moves.iter().filter(|undone| undone.pdn == teid) {
        if let Some(bearer) = pdn
            .bearer_mut(undone.ebi)
            .filter(|bearer| bearer.access == undone.to)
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

fn answer(
    sgw: &mut Controller,
    request: &Request<'_>,
    moves: &[Move],
    replies: &[Reply<'_>],
    refusals: &[Refusal],
) {
    let accepted = CauseIe::from(Cause::REQUEST_ACCEPTED);
    let verdict = |pdn, ebi| {
        let applies =
            |refusal: &&Refusal| refusal.0 == pdn && (refusal.1.is_none() || refusal.1 == ebi);
        refusals
            .iter()
            .find(applies)
            .map_or(accepted, |refusal| refusal.2)
    };
    let moved = |ebi| moves.iter().find(|moved| moved.ebi == ebi);
    let cause_of = |ebi| moved(ebi).map_or(not_found(), |moved| verdict(moved.pdn, Some(ebi)));
    let listed =
        contexts(request.ies, req::TO_BE_MODIFIED).chain(contexts(request.ies, req::TO_BE_REMOVED));
    let cause = match moves {
        [] => overall(
            accepted,
            replies.iter().map(|reply| verdict(reply.from.pdn, None)),
        ),
        _ => overall(accepted, listed.map(|(ebi, _)| cause_of(ebi))),
    };
    if !cause.cause.is_accepted() {
        return sgw.refuse(request, cause);
    }
    let (ours, s11u) = (instances(request).1, request.indication().has(Flag::S11TF));
    sgw.answer(request, cause, |out, config| {
        relay_reply(out, replies);
        relay::put_own_set(out, request.ies, config);
        for (ebi, _) in contexts(request.ies, req::TO_BE_MODIFIED) {
            out.bearer(rsp::MODIFIED, |out| {
                out.put(0, ebi).put(0, cause_of(ebi));
                if let Some(moved) = moved(ebi).filter(|_| cause_of(ebi) == accepted) {
                    config.put_uplink(
                        out,
                        (moved.uplink, moved.to),
                        ours,
                        request.origin.role,
                        s11u,
                    );
                    out.copy(bearer_flags(replies, ebi));
                }
            });
        }
        for (ebi, _) in contexts(request.ies, req::TO_BE_REMOVED) {
            out.bearer(rsp::MARKED_FOR_REMOVAL, |out| {
                _ = out.put(0, ebi).put(0, cause_of(ebi))
            });
        }
    });
}

/// The MME gets one answer, so of several PGWs the first is heard.
fn relay_reply(out: &mut Builder<'_>, replies: &[Reply<'_>]) {
    if let Some(reply) = replies.iter().find(|reply| reply.is_accepted()) {
        relay::to_node(out, reply.ies, &[]);
        // An LMA's key is known only after the binding.
        let from_anchor = reply.from.path.address().is_none();
        out.put_some(
            PGW_FTEID,
            reply.get::<Fteid>(PGW_FTEID).filter(|_| from_anchor),
        );
    }
}

fn bearer_flags<'a>(replies: &[Reply<'a>], ebi: Ebi) -> Option<Ie<'a>> {
    let mut contexts = replies
        .iter()
        .flat_map(|reply| reply.ies.bearers(rsp::MODIFIED));
    contexts.find(is(ebi))?.find(IeType::BEARER_FLAGS, 0)
}
