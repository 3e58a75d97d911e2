//! Bearer deactivation, by the PGW or by us (7.2.9.2, 7.2.10.2). With ISR both nodes are told.
//!
//! ```text
//! MME <- Delete Bearer Request --- SGW <- Delete Bearer Request --- PGW
//! MME -- Delete Bearer Response -> SGW -- Delete Bearer Response -> PGW
//! ```

use sgw_tunnel::Endpoint;
use sgw_wire::{
    Teid,
    gtpv2::{
        Cause, CauseIe, Ebi, IeType, Ies, MessageType,
        instance::{BEARER_CONTEXTS, LINKED_EBI, SENDER_FTEID, delete_bearer_request as req},
    },
};
use smallvec::SmallVec;

use super::{
    Continuation, Outcome, cleanup, contexts, failure, is, node_to_ask, not_found, overall,
};
use crate::{
    Controller, Role,
    ie::relay,
    session::{Bearer, MAX_BEARERS, Pdn, PdnState, Ue},
    transaction::{Outgoing, OutgoingList, Reply, Request, Target},
};

/// The dedicated bearers that a request lists.
fn listed<'a>(request: &Request<'a>) -> impl Iterator<Item = Ebi> + Clone + use<'a> {
    request
        .message
        .ies
        .all(IeType::EBI, req::EPS_BEARER_IDS)
        .filter_map(|ie| ie.decode())
        .take(MAX_BEARERS)
}

pub fn request(sgw: &mut Controller, request: &Request<'_>, ue: &mut Ue) -> Outcome {
    let linked = request.checked::<Ebi>(LINKED_EBI)?;
    if linked.is_none() && listed(request).next().is_none() {
        return Err(CauseIe::offending(
            Cause::CONDITIONAL_IE_MISSING,
            IeType::EBI,
            LINKED_EBI,
        ));
    }
    let pdn = ue.pdn(request.header.teid).ok_or(not_found())?;
    let known: SmallVec<[&Bearer; 2]> = match linked {
        Some(ebi) => pdn
            .bearer(ebi)
            .filter(|_| ebi == pdn.default_ebi)
            .into_iter()
            .collect(),
        None => listed(request).filter_map(|ebi| pdn.bearer(ebi)).collect(),
    };
    known.first().ok_or(not_found())?;
    sgw.room_to_wait()?;

    let first = node_to_ask(sgw, ue)?;
    let other = ue
        .node(first.role.other())
        .map(|node| sgw.to_node(first.role.other(), node));
    let mut requests = OutgoingList::new();
    for to in [first].into_iter().chain(other) {
        requests.push(sgw.build_request(
            to,
            MessageType::DELETE_BEARER_REQUEST,
            Some(request),
            |out, config| {
                known.iter().for_each(|bearer| {
                    _ = out.put(
                        linked.map_or(req::EPS_BEARER_IDS, |_| LINKED_EBI),
                        bearer.ebi,
                    )
                });
                relay::request_to_node(out, request.ies, to.role, config);
            },
        ));
    }
    let doomed = known.iter().map(|bearer| bearer.uplink).collect();
    sgw.ask(
        ue.teid,
        Some(request),
        requests,
        Continuation::DeleteBearer { doomed },
    );
    Ok(())
}

/// A bearer stays only after a temporary cause, such as the MME gives during a handover.
pub fn response(
    sgw: &mut Controller,
    request: &Request<'_>,
    ue: &mut Ue,
    doomed: &[Teid],
    reply: &Reply<'_>,
    replies: &[Reply<'_>],
) {
    let other = replies
        .iter()
        .find(|other| other.from.role != reply.from.role);
    let merged = other.map(|other| relay::merge_isr(other.ies, reply.ies));
    let relayed = merged.as_ref().and_then(|merged| Ies::parse(merged).ok());
    let linked = request.get::<Ebi>(LINKED_EBI);
    let is_doomed = |ebi| {
        ue.bearers()
            .any(|bearer| bearer.ebi == ebi && doomed.contains(&bearer.uplink))
    };
    let cause_of = |ebi| {
        if is_doomed(ebi) || contexts(reply.ies, BEARER_CONTEXTS).any(|c| c.0 == ebi) {
            reply.bearer(is(ebi)).1
        } else {
            not_found()
        }
    };
    let dedicated = listed(request).filter(|_| linked.is_none());
    sgw.answer(
        request,
        overall(reply.cause, dedicated.clone().map(cause_of)),
        |out, config| {
            relay::to_pgw(
                out.put_some(LINKED_EBI, linked),
                relayed.unwrap_or(reply.ies),
                ue.pdn(request.header.teid),
                config,
            );
            for ebi in dedicated {
                out.bearer(BEARER_CONTEXTS, |out| {
                    relay::bearer(
                        out.put(0, ebi).put(0, cause_of(ebi)),
                        reply.bearer(is(ebi)).0,
                        Role::Pgw,
                    )
                });
            }
        },
    );
    ue.remove_bearers(|bearer| {
        let (_, cause) = reply.bearer(is(bearer.ebi));
        doomed.contains(&bearer.uplink) && !failure::postpones_deletion(cause.cause)
    });
}

/// Tells MMEs and SGSNs that we delete this bearer of `pdn`.
pub fn tell(
    sgw: &mut Controller,
    ue: Teid,
    nodes: impl Iterator<Item = (Role, Endpoint)>,
    pdn: &Pdn,
    ebi: Ebi,
) {
    for (role, node) in nodes {
        let to = sgw.to_node(role, node);
        if ebi != pdn.default_ebi {
            tell_dedicated(sgw, ue, to, ebi);
        } else if sgw.room_to_wait().is_ok() {
            send(sgw, ue, to, LINKED_EBI, ebi);
        } else {
            cleanup::queue(sgw, role, node, ue, ebi);
        }
    }
}

/// Tells an MME or SGSN of a dedicated bearer that it has and we do not keep.
pub fn tell_dedicated(sgw: &mut Controller, ue: Teid, to: Target, ebi: Ebi) {
    send(sgw, ue, to, req::EPS_BEARER_IDS, ebi);
}

fn send(sgw: &mut Controller, ue: Teid, to: Target, instance: u8, ebi: Ebi) {
    let kind = MessageType::DELETE_BEARER_REQUEST;
    let outgoing = sgw.build_request(to, kind, None, |out, _| _ = out.put(instance, ebi));
    sgw.tell(ue, outgoing);
}

/// Has the PGW delete a dedicated bearer that we do not keep. Its Delete Bearer Request will get
/// Context Not Found.
pub fn command_pgw(sgw: &mut Controller, ue: Teid, pdn: &Pdn, ebi: Ebi) {
    let (to, kind) = (sgw.to_pgw(pdn), MessageType::DELETE_BEARER_COMMAND);
    let outgoing = sgw.build_request(to, kind, None, |out, config| {
        out.bearer(BEARER_CONTEXTS, |out| _ = out.put(0, ebi));
        out.put(SENDER_FTEID, config.s5_fteid(pdn));
    });
    sgw.tell(ue, outgoing);
}

/// Tells one node of an ISR pair to delete its context for the UE (TS 23.401 5.3.3.1).
pub fn end_isr(sgw: &mut Controller, ue: &Ue, role: Role) {
    let Some(node) = ue.node(role).filter(|_| !ue.pdns.is_empty()) else {
        return;
    };
    let linked: Vec<Ebi> = ue.pdns.iter().map(|pdn| pdn.default_ebi).collect();
    let outgoing = isr_deactivation(sgw, sgw.to_node(role, node), &linked);
    if sgw.room_to_wait().is_ok() {
        let continuation = Continuation::IsrDeactivation { linked };
        sgw.ask(ue.teid, None, [outgoing].into(), continuation);
    }
}

/// A node from before Release 10 takes only one of several default bearers, and repeats that one.
/// It gets a request for each of the others (Table 7.2.9.2-1 note 1).
pub fn isr_ended(sgw: &mut Controller, ue: Teid, linked: &[Ebi], reply: &Reply<'_>) {
    if reply.all(IeType::EBI, LINKED_EBI).count() == 1 && linked.len() > 1 {
        for &ebi in linked
            .iter()
            .filter(|&&ebi| reply.get(LINKED_EBI) != Some(ebi))
        {
            let outgoing = isr_deactivation(sgw, reply.from, &[ebi]);
            sgw.tell(ue, outgoing);
        }
    }
}

fn isr_deactivation(sgw: &mut Controller, to: Target, linked: &[Ebi]) -> Outgoing {
    sgw.build_request(to, MessageType::DELETE_BEARER_REQUEST, None, |out, _| {
        linked.iter().for_each(|&ebi| _ = out.put(LINKED_EBI, ebi));
        out.put(0, Cause::ISR_DEACTIVATION);
    })
}

/// Deletes bearers whose EBI the MME has given to another bearer. Their PGW is told, unless it
/// `sees_collision` by itself, which an embedded one never does.
pub fn displace(
    sgw: &mut Controller,
    ue: &mut Ue,
    is_displaced: impl Fn(&Bearer) -> bool,
    sees_collision: impl Fn(&Pdn) -> bool,
) {
    let must_be_told =
        |pdn: &&Pdn| pdn.anchor.is_some() || pdn.state != PdnState::Adopted && !sees_collision(pdn);
    for pdn in ue.live_pdns().filter(must_be_told) {
        for bearer in pdn.bearers.iter().filter(|bearer| is_displaced(bearer)) {
            command_pgw(sgw, ue.teid, pdn, bearer.ebi);
        }
    }
    ue.remove_bearers(is_displaced);
}
