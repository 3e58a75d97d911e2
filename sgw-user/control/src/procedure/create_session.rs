//! Attach, a further PDN connection, and a handover from a non-3GPP access (7.2.1, 7.2.2).
//!
//! ```text
//! MME -- Create Session Request --> SGW -- Create Session Request --> PGW
//! MME <- Create Session Response -- SGW <- Create Session Response -- PGW
//! ```

use sgw_tunnel::Endpoint;
use sgw_wire::Teid;
use sgw_wire::gtpv2::{
    Builder, Cause, CauseIe, Ebi, Flag, Fteid, IeType, Ies, InterfaceType, MessageType, Recovery,
    instance::{
        LINKED_EBI, SENDER_FTEID, create_session_request as req, create_session_response as rsp,
    },
};

use super::{
    Continuation, Outcome, cleanup, contexts, delete_bearer, delete_session, is, mobility,
    not_found, overall, relocation, session_request,
    session_request::{OURS, Replaced, SessionRequest},
};
use crate::{
    Config, Controller, Role,
    ie::relay,
    peer::load,
    session::{Access, Name, Pdn, PdnState, Ue, table::UeId},
    transaction::{Outgoing, Reply, Request, Target},
};

/// With TEID 0: the sender knows of no context for the UE here.
pub fn first(sgw: &mut Controller, request: &Request<'_>) -> Outcome {
    let asked = SessionRequest::read(sgw, request)?;
    let unnamed = CauseIe::offending(Cause::CONDITIONAL_IE_MISSING, IeType::IMSI, 0);
    let name = session_request::name(request)?.ok_or(unnamed)?;
    let known = sgw.find_named(name);
    let replaced = colliding(sgw, &known, &asked);
    // An MME that moves several connections at once sends each before it has our TEID. Otherwise
    // the old context keeps its own TEID, so that its late Delete Session harms nothing new.
    let joins = |ue: &Ue| {
        ue.node(request.origin.role) == Some(asked.sender)
            && !ue.pdns.is_empty()
            && !ue.pdns.iter().any(|pdn| asked.collides(pdn))
    };
    let joined = known
        .iter()
        .copied()
        .find(|&id| sgw.sessions.get(id).is_some_and(joins));
    load::enough(!sgw.node.draining || asked.emergency || joined.is_some())?;
    asked.admit(sgw, request, replaced)?;

    replace_in(sgw, &known, &asked);
    let id = joined.unwrap_or_else(|| new_ue(sgw, request, name));
    sgw.with_ue(id, |sgw, ue| connect(sgw, request, ue, &asked));
    Ok(())
}

pub fn new_ue(sgw: &mut Controller, request: &Request<'_>, name: Name) -> UeId {
    sgw.new_ue(Ue {
        name: Some(name),
        imsi: request.get(0),
        mei: request.get(0),
        ..Ue::default()
    })
}

/// With the UE's TEID: a further PDN connection of a known UE.
pub fn further(sgw: &mut Controller, request: &Request<'_>, ue: &mut Ue) -> Outcome {
    let asked = SessionRequest::read(sgw, request)?;
    let mut older = ue.name.map(|name| sgw.find_named(name)).unwrap_or_default();
    older.retain(|id| sgw.sessions.by_teid.get(&ue.teid) != Some(id));
    let takes_default = |pdn: &Pdn| asked.ebis.has(pdn.default_ebi);
    let mut replaced = colliding(sgw, &older, &asked);
    for pdn in &ue.pdns {
        let lost = pdn
            .bearers
            .iter()
            .filter(|bearer| takes_default(pdn) || asked.ebis.has(bearer.ebi));
        replaced.pdns += usize::from(takes_default(pdn));
        replaced.bearers += lost.count();
    }
    asked.admit(sgw, request, replaced)?;

    replace_in(sgw, &older, &asked);
    sgw.subject.note(ue, &mut sgw.effects);
    replace(sgw, ue, &asked, takes_default);
    let asked_node = sgw.peers.node_at(asked.pgw.address);
    let same_pgw = |pdn: &Pdn| pdn.pgw.address == asked_node;
    delete_bearer::displace(sgw, ue, |bearer| asked.ebis.has(bearer.ebi), same_pgw);
    connect(sgw, request, ue, &asked);
    Ok(())
}

/// How many connections and bearers the request would replace in these contexts of the subscriber.
fn colliding(sgw: &Controller, contexts: &[UeId], asked: &SessionRequest) -> Replaced {
    let pdns = contexts
        .iter()
        .filter_map(|&id| sgw.sessions.get(id))
        .flat_map(|ue| &ue.pdns);
    let pdns = pdns.filter(|pdn| asked.collides(pdn));
    Replaced {
        pdns: pdns.clone().count(),
        bearers: pdns.map(|pdn| pdn.bearers.len()).sum(),
    }
}

fn replace_in(sgw: &mut Controller, contexts: &[UeId], asked: &SessionRequest) {
    for &id in contexts {
        if colliding(sgw, &[id], asked).pdns > 0 {
            sgw.with_ue(id, |sgw, ue| {
                replace(sgw, ue, asked, |pdn| asked.collides(pdn))
            });
        }
    }
}

/// Deletes colliding connections. Their PGW is told, unless it gets the new request.
fn replace(
    sgw: &mut Controller,
    ue: &mut Ue,
    asked: &SessionRequest,
    collides: impl Fn(&Pdn) -> bool,
) {
    let asked_node = sgw.peers.node_at(asked.pgw.address);
    let elsewhere = |pdn: &Pdn| pdn.peer().is_some_and(|pgw| pgw != asked_node);
    for pdn in ue.live_pdns().filter(|pdn| collides(pdn) && elsewhere(pdn)) {
        delete_session::tell_pgw(sgw, ue.teid, pdn);
    }
    ue.pdns.retain(|pdn| !collides(pdn));
}

fn connect(sgw: &mut Controller, request: &Request<'_>, ue: &mut Ue, asked: &SessionRequest) {
    let keep_isr = ue.node(request.origin.role).is_some() || request.indication().has(Flag::ISRAI);
    mobility::take_over(sgw, ue, request.origin.role, asked.sender, keep_isr);
    let pdn = asked.pdn(sgw, request, ue);
    sgw.hear_request(ue.teid, request);
    if asked.relocation {
        return relocation::adopt(sgw, request, ue, pdn);
    }
    let outgoing = request_to_pgw(sgw, request, &pdn);
    ue.pdns.push(pdn);
    sgw.ask(
        ue.teid,
        Some(request),
        [outgoing].into(),
        Continuation::CreateSession,
    );
}

fn request_to_pgw(sgw: &mut Controller, request: &Request<'_>, pdn: &Pdn) -> Outgoing {
    let recovery = Recovery(sgw.restart_counter);
    let pgw = pdn.anchor.is_none().then_some(pdn.pgw.address);
    sgw.build_request(
        sgw.to_pgw(pdn),
        MessageType::CREATE_SESSION_REQUEST,
        Some(request),
        |out, config| {
            relay::to_pgw(out, request.ies, Some(pdn), config);
            if request.indication().has(Flag::PT) {
                out.set_flag(Flag::PT);
            }
            out.put(0, pdn.rat).put(SENDER_FTEID, config.s5_fteid(pdn));
            out.copy(
                request
                    .find(IeType::FTEID, req::PGW_FTEID)
                    .filter(|_| pdn.anchor.is_some()),
            );
            for (context, bearer) in request.bearers(req::TO_BE_CREATED).zip(&pdn.bearers) {
                out.bearer(req::TO_BE_CREATED, |out| {
                    relay::bearer(
                        out.put(0, bearer.ebi)
                            .put(req::S5U_SGW, config.downlink_fteid_for(bearer, pgw)),
                        context,
                        Role::Pgw,
                    )
                });
            }
            out.put(0, recovery);
        },
    )
}

pub fn response(sgw: &mut Controller, request: &Request<'_>, ue: &mut Ue, reply: &Reply<'_>) {
    let fteid = pgw_fteid(reply.ies).filter(|_| reply.is_accepted());
    let pgw = fteid.and_then(|fteid| match reply.from.path.address() {
        source @ Some(_) => sgw.config.control_endpoint(fteid, Role::Pgw, source),
        None => Some(Endpoint {
            address: fteid.address(),
            teid: fteid.teid,
        }),
    });
    let teid = ue.teid;
    let outcome = match ue
        .pdn_mut(reply.from.pdn)
        .filter(|pdn| pdn.state == PdnState::Creating)
    {
        _ if !reply.is_accepted() => Err(reply.cause),
        Some(pdn) => establish(sgw, pdn, pgw, reply).map(|()| {
            let causes = contexts(request.ies, req::TO_BE_CREATED)
                .map(|(ebi, _)| bearer_cause(&sgw.config, pdn, reply, ebi));
            let cause = overall(reply.cause, causes);
            sgw.answer(request, cause, |out, config| {
                out.put(SENDER_FTEID, config.s11_fteid(teid))
                    .put_some(rsp::PGW_FTEID, fteid);
                write_created(out, config, request, pdn, reply);
            });
            crate::same_host::correct_fteids(sgw, teid, pdn, reply.from.path.address());
            // The PGW has made these, but gave no F-TEID that we can use.
            for (ebi, _) in contexts(reply.ies, rsp::CREATED) {
                let is_asked = request
                    .bearers(req::TO_BE_CREATED)
                    .any(|asked| is(ebi)(&asked));
                if is_asked
                    && pdn.bearer(ebi).is_none()
                    && reply.bearer(is(ebi)).1.cause.is_accepted()
                {
                    delete_bearer::command_pgw(sgw, teid, pdn, ebi);
                }
            }
        }),
        None => Err(not_found()),
    };
    let Err(cause) = outcome else { return };
    let default_ebi = request
        .get(LINKED_EBI)
        .or(contexts(request.ies, req::TO_BE_CREATED)
            .next()
            .map(|(ebi, _)| ebi));
    // Only the PGW's own refusal shows that it has made no session.
    if let Some(ebi) = default_ebi.filter(|_| !reply.cause.remote) {
        delete_unwanted(sgw, teid, reply.from, reply.ies, ebi);
    }
    ue.remove_pdn(reply.from.pdn);
    sgw.answer(request, cause, |out, _| {
        if !reply.is_accepted() {
            relay::to_node(out, reply.ies, request.origin.role);
        }
    });
}

/// Open5GS gives its F-TEID at instance 1 alone, as the table has it; others at 0.
fn pgw_fteid(response: Ies<'_>) -> Option<Fteid> {
    (response.get(rsp::PGW_FTEID)).or(response.get(SENDER_FTEID))
}

/// Has a PGW delete the session of its Create Session Response, which we do not keep. If the
/// F-TEID there has no usable address, the request goes to the address that answered.
pub fn delete_unwanted(sgw: &mut Controller, ue: Teid, asked: Target, response: Ies<'_>, ebi: Ebi) {
    let Some((fteid, address)) = pgw_fteid(response).zip(asked.path.address()) else {
        return;
    };
    let teid = fteid.teid;
    let pgw = (sgw.config.control_endpoint(fteid, Role::Pgw, Some(address)))
        .unwrap_or(Endpoint { address, teid });
    if sgw.room_to_wait().is_ok() {
        let outgoing = delete_session::of_our_own(sgw, pgw, asked.pdn, ebi);
        sgw.tell(ue, outgoing);
    } else {
        cleanup::queue(sgw, Role::Pgw, pgw, asked.pdn, ebi);
    }
}

fn bearer_cause(config: &Config, pdn: &Pdn, reply: &Reply<'_>, ebi: Ebi) -> CauseIe {
    let (context, cause) = reply.bearer(is(ebi));
    let usable = context.has(IeType::EBI, 0)
        && (pdn.anchor.is_some() || config.pgw_user_endpoint(context, rsp::S5U_PGW).is_ok());
    if cause.cause.is_accepted() && !usable {
        Cause::INVALID_REPLY_FROM_REMOTE_PEER.into()
    } else {
        cause
    }
}

/// Takes what the PGW has accepted. Without the default bearer there is no connection.
fn establish(
    sgw: &mut Controller,
    pdn: &mut Pdn,
    pgw: Option<Endpoint>,
    reply: &Reply<'_>,
) -> Outcome {
    let pgw = pgw.ok_or(Cause::INVALID_REPLY_FROM_REMOTE_PEER)?;
    let cause = bearer_cause(&sgw.config, pdn, reply, pdn.default_ebi);
    if !cause.cause.is_accepted() {
        return Err(cause);
    }
    if pdn.anchor.is_none() {
        sgw.room_for_peers(&[pgw.address])?;
    }
    let mut bearers = std::mem::take(&mut pdn.bearers);
    bearers.retain(|bearer| {
        let (context, _) = reply.bearer(is(bearer.ebi));
        bearer.pgw = sgw
            .config
            .pgw_user_endpoint(context, rsp::S5U_PGW)
            .ok()
            .filter(|_| pdn.anchor.is_none());
        context.get(0).inspect(|&qos| bearer.set_qos(qos));
        bearer_cause(&sgw.config, pdn, reply, bearer.ebi)
            .cause
            .is_accepted()
    });
    let connected = bearers.iter().any(|bearer| bearer.access != Access::Idle);
    pdn.state = if connected {
        PdnState::Active
    } else {
        PdnState::Attaching
    };
    (pdn.bearers, pdn.pgw, pdn.since) = (bearers, pgw, sgw.node.generation);
    pdn.paa = reply.get(0).or(pdn.paa);
    pdn.ambr = reply.get(0).unwrap_or(pdn.ambr);
    pdn.keep_pgw_set(reply.ies);
    Ok(())
}

fn write_created(
    out: &mut Builder<'_>,
    config: &Config,
    request: &Request<'_>,
    pdn: &Pdn,
    reply: &Reply<'_>,
) {
    relay::to_node(out, reply.ies, request.origin.role);
    relay::put_own_set(out, request.ies, config);
    let s11u = request.indication().has(Flag::S11TF);
    for (ebi, _) in contexts(request.ies, req::TO_BE_CREATED) {
        out.bearer(rsp::CREATED, |out| {
            out.put(0, ebi)
                .put(0, bearer_cause(config, pdn, reply, ebi));
            let Some(bearer) = pdn.bearer(ebi) else {
                return;
            };
            let (context, _) = reply.bearer(is(ebi));
            config.put_uplink(
                out,
                (bearer.uplink, bearer.access),
                OURS,
                request.origin.role,
                s11u,
            );
            let is_pgws = |fteid: &Fteid| fteid.interface == InterfaceType::S5U_PGW;
            let fteid = context
                .iter()
                .filter_map(|ie| ie.decode())
                .find(is_pgws)
                .or(context.get(rsp::S5U_PGW));
            relay::bearer(
                out.put_some(rsp::S5U_PGW, fteid),
                context,
                request.origin.role,
            );
        });
    }
}
