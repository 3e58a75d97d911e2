//! Takes a PDN connection over from another SGW (TS 23.401 5.5.1.1.3, 5.5.1.2.2, 5.3.3.1).
//!
//! ```text
//! X2 or TAU (OI set)  MME -- Create Session --> SGW -- Modify Bearer --> PGW, then the answer
//! S1 (OI clear)       MME -- Create Session --> SGW answers at once
//!                     MME -- Modify Bearer ---> SGW -- Modify Bearer --> PGW
//! ```

use sgw_wire::gtpv2::{
    Cause, CauseIe, Ebi, Flag, Fteid, IeType,
    instance::{
        LINKED_EBI, SENDER_FTEID, create_session_request as req, create_session_response as rsp,
    },
};

use super::{Continuation, contexts, is, mobility, not_found, overall, session_request::OURS};
use crate::{
    Controller,
    ie::{fteid, relay, relay::Receiver, tables::RELOCATION_RESPONSE},
    session::{AccessNode, Pdn, PdnState, Ue},
    transaction::{Reply, Request},
};

/// Takes over the connection `pdn`, which exists at its PGW already.
pub fn adopt(sgw: &mut Controller, request: &Request<'_>, ue: &mut Ue, mut pdn: Pdn) {
    if let Some((kind, _)) = pdn.anchor() {
        match sgw
            .call_embedded(|embedded, now, link| embedded.adopt(now, kind, request, pdn.teid, link))
        {
            Ok(teid) => pdn.pgw.teid = teid,
            Err(cause) => {
                sgw.abandon(pdn);
                return sgw.refuse(request, cause);
            }
        }
    }
    if request.indication().has(Flag::OI) {
        let outgoing = mobility::modify_bearer(sgw, request, &mut pdn, false);
        sgw.ask(
            ue.teid,
            Some(request),
            [outgoing].into(),
            Continuation::Relocation,
        );
    } else {
        pdn.defer_relocation(request.ies);
        answer(sgw, request, ue, &pdn, None);
    }
    ue.pdns.push(pdn);
}

pub fn response(sgw: &mut Controller, request: &Request<'_>, ue: &mut Ue, reply: &Reply<'_>) {
    let outcome = match ue.pdn_mut(reply.from.pdn).filter(|pdn| pdn.is_live()) {
        Some(pdn) => confirm(pdn, reply),
        None => Err(not_found()),
    };
    match (outcome, ue.pdn(reply.from.pdn)) {
        (Ok(()), Some(pdn)) => answer(sgw, request, ue, pdn, Some(reply)),
        (outcome, _) => {
            ue.pdns
                .retain(|pdn| pdn.teid != reply.from.pdn || !pdn.is_live());
            sgw.answer(request, outcome.err().unwrap_or(not_found()), |out, _| {
                if !reply.is_accepted() {
                    Receiver::node(request.origin.role).relay(out, &RELOCATION_RESPONSE, reply.ies);
                }
            });
        }
    }
}

/// The PGW has answered the Modify Bearer with our F-TEIDs. Bearers that it refused go (14.3.1).
pub fn confirm(pdn: &mut Pdn, reply: &Reply<'_>) -> Result<(), CauseIe> {
    // A Gn/Gp SGSN has no default bearer, so the PGW chooses one (Table 7.2.8-1).
    let chosen = reply.get::<Ebi>(LINKED_EBI);
    if let Some(ebi) = chosen.filter(|&ebi| reply.is_accepted() && pdn.bearer(ebi).is_some()) {
        pdn.default_ebi = ebi;
    }
    let (_, default) = reply.bearer(is(pdn.default_ebi));
    if !reply.is_accepted() {
        return Err(reply.cause);
    } else if !default.cause.is_accepted() {
        return Err(default);
    }
    pdn.bearers
        .retain(|bearer| reply.bearer(is(bearer.ebi)).1.cause.is_accepted());
    pdn.forget_deferred();
    pdn.keep_pgw_set(reply.ies);
    pdn.state = PdnState::Active;
    Ok(())
}

fn answer(
    sgw: &mut Controller,
    request: &Request<'_>,
    ue: &Ue,
    pdn: &Pdn,
    reply: Option<&Reply<'_>>,
) {
    let accepted = CauseIe::from(Cause::REQUEST_ACCEPTED);
    let cause_of = |ebi| reply.map_or(accepted, |reply| reply.bearer(is(ebi)).1);
    let cause = overall(
        accepted,
        contexts(request.ies, req::TO_BE_CREATED).map(|(ebi, _)| cause_of(ebi)),
    );
    let to = Receiver::node(request.origin.role);
    // Only in an X2 handover does Create Session name an eNodeB.
    let at_enodeb = (pdn.bearers.iter()).find(|it| it.access.node() == Some(AccessNode::Enodeb));
    let enodeb = at_enodeb.and_then(|bearer| bearer.access.address());
    sgw.subject.handover = enodeb.map(|to| crate::Handover { from: None, to });
    sgw.answer(request, cause, |out, config| {
        // The PGW's F-TEIDs and the PAA tell the MME nothing new, but Open5GS insists on them.
        let pgw = reply
            .filter(|_| pdn.anchor.is_some())
            .and_then(|reply| reply.get::<Fteid>(rsp::PGW_FTEID));
        out.put(SENDER_FTEID, config.s11_fteid(ue.teid))
            .put_some(rsp::PGW_FTEID, pgw.or(request.get(req::PGW_FTEID)));
        out.copy(request.find(IeType::PAA, 0));
        reply.inspect(|reply| to.relay(out, &RELOCATION_RESPONSE, reply.ies));
        relay::put_own_set(out, request.ies, config);
        for (ebi, context) in contexts(request.ies, req::TO_BE_CREATED) {
            out.bearer(rsp::CREATED, |out| {
                out.put(0, ebi).put(0, cause_of(ebi));
                let Some(bearer) = pdn.bearer(ebi) else {
                    return;
                };
                config.put_uplink(
                    out,
                    (bearer.uplink, bearer.access),
                    OURS,
                    request.origin.role,
                    request.indication().has(Flag::S11TF),
                );
                out.put_some(
                    rsp::S5U_PGW,
                    fteid::pgw_user_fteid(context).map(|(_, fteid)| fteid),
                );
                if let Some(reply) = reply {
                    to.relay_bearer(out, &RELOCATION_RESPONSE, reply.bearer(is(ebi)).0);
                }
            });
        }
        for (ebi, _) in contexts(request.ies, req::TO_BE_REMOVED) {
            out.bearer(rsp::MARKED_FOR_REMOVAL, |out| {
                _ = out.put(0, ebi).put(0, accepted)
            });
        }
    });
}
