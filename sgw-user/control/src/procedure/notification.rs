//! Change Notification, Suspend, Resume and Remote UE Report (7.3.14, 7.4.1, 7.4.3, 7.2.26).
//!
//! Each goes on to the PGW of the connection that it names, or to all of the UE's.

use sgw_wire::gtpv2::{
    Cause, Ebi, IeType, MessageType as Type, RatType,
    instance::{LINKED_EBI, SENDER_FTEID},
};

use super::{Continuation, Outcome, delete_session, not_found, paging, require, session_request};
use crate::{
    Controller,
    ie::relay,
    session::{Pdn, Ue},
    transaction::{OutgoingList, Reply, Request, sender::identify},
};

/// Older nodes send a Change Notification with TEID 0 (5.5.2). Since no TEID vouches for the
/// sender, it is accepted only from the UE's own MME or SGSN.
pub fn by_imsi(sgw: &mut Controller, request: &Request<'_>) -> Outcome {
    let known = sgw.find_named(session_request::name(request)?.ok_or(not_found())?);
    let source = request.origin.path.address();
    let serves = |ue: &Ue| {
        !ue.pdns.is_empty()
            && ue
                .nodes()
                .any(|(_, node)| source.is_some_and(|at| sgw.peers.has_address(node.address, at)))
    };
    let id = known
        .into_iter()
        .find(|&id| sgw.sessions.get(id).is_some_and(serves));
    sgw.with_ue(id.ok_or(not_found())?, |sgw, ue| {
        let mut request = *request;
        identify(
            &mut request.origin,
            &sgw.peers,
            ue,
            request.message.header,
            request.message.ies,
        );
        self::request(sgw, &request, ue)
    })
}

pub fn request(sgw: &mut Controller, request: &Request<'_>, ue: &mut Ue) -> Outcome {
    let kind = request.header.kind;
    if kind == Type::CHANGE_NOTIFICATION_REQUEST {
        request.mandatory::<RatType>(0)?;
    } else if kind == Type::RESUME_NOTIFICATION {
        require(request.ies, &[IeType::IMSI])?;
    }
    delete_session::check_sender(request, ue)?;
    let linked = request.get::<Ebi>(LINKED_EBI);
    let named = |pdn: &Pdn| linked.is_none_or(|ebi| pdn.bearer(ebi).is_some());
    ue.live_pdns().find(|pdn| named(pdn)).ok_or(not_found())?;
    sgw.room_to_wait()?;

    let suspension = matches!(kind, Type::SUSPEND_NOTIFICATION | Type::RESUME_NOTIFICATION);
    let mut requests = OutgoingList::new();
    for pdn in ue.live_pdns_mut().filter(|pdn| named(pdn)) {
        if suspension {
            pdn.suspended = kind == Type::SUSPEND_NOTIFICATION;
            pdn.bearers
                .iter_mut()
                .for_each(|bearer| bearer.buffered &= !pdn.suspended);
        }
        let is_change = kind == Type::CHANGE_NOTIFICATION_REQUEST;
        let rat = relay::rat_as_known(request.ies, pdn).filter(|_| is_change);
        requests.extend(pdn.anchor.is_none().then(|| {
            sgw.build_request(sgw.to_pgw(pdn), kind, Some(request), |out, config| {
                relay::to_pgw(out, request.ies, Some(pdn), config);
                out.put_some(0, rat)
                    .put_some(SENDER_FTEID, suspension.then(|| config.s5_fteid(pdn)));
                out.put_some(LINKED_EBI, is_change.then_some(pdn.default_ebi));
            })
        }));
    }
    paging::end_if_served(ue);
    if requests.is_empty() {
        response(sgw, request, ue, &[]);
    } else {
        sgw.ask(ue.teid, Some(request), requests, Continuation::Notification);
    }
    Ok(())
}

pub fn response(sgw: &mut Controller, request: &Request<'_>, ue: &mut Ue, replies: &[Reply<'_>]) {
    let kind = request.header.kind;
    for reply in replies {
        let Some(pdn) = ue.pdn_mut(reply.from.pdn) else {
            continue;
        };
        pdn.kept.forget_actions(reply.ies);
        if !reply.is_accepted() {
            pdn.suspended &= kind != Type::SUSPEND_NOTIFICATION;
        }
    }
    let reply = replies.iter().min_by_key(|reply| reply.is_accepted());
    sgw.answer(
        request,
        reply.map_or(Cause::REQUEST_ACCEPTED.into(), |reply| reply.cause),
        |out, _| {
            if kind == Type::CHANGE_NOTIFICATION_REQUEST {
                out.copy(request.find(IeType::IMSI, 0))
                    .copy(request.find(IeType::MEI, 0));
            }
            reply.inspect(|reply| relay::to_node(out, reply.ies, request.origin.role));
        },
    );
}
