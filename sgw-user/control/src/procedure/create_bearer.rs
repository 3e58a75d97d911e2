//! Dedicated bearer activation (7.2.3, 7.2.4).
//!
//! ```text
//! MME <- Create Bearer Request --- SGW reserves tunnels <- Create Bearer Request --- PGW
//! MME -- Create Bearer Response -> SGW names or frees them -- Create Bearer Response -> PGW
//! ```

use sgw_tunnel::Endpoint;
use sgw_wire::{
    Teid,
    gtpv2::{
        BearerQos, Cause, CauseIe, Ebi, Fteid, IeType, Ies, InterfaceType, MessageType,
        instance::{
            BEARER_CONTEXTS, LINKED_EBI, create_bearer_request as req,
            create_bearer_response as rsp,
        },
    },
};
use smallvec::SmallVec;

use super::{Continuation, Outcome, delete_bearer, isr, node_to_ask, not_found, overall, require};
use crate::{
    Config, Controller, Role,
    ie::{fteid, relay},
    peer::load,
    session::{Access, AccessNode::*, Bearer, MAX_BEARERS, Pdn, Ue},
    transaction::{Outgoing, Reply, Request, Target},
};

const OURS: fteid::Instances = &[
    (req::S1U_SGW, Enodeb),
    (req::S12_SGW, Rnc),
    (req::S4U_SGW, Sgsn),
];
const PEERS: fteid::Instances = &[
    (rsp::S1U_ENODEB, Enodeb),
    (rsp::S12_RNC, Rnc),
    (rsp::S4U_SGSN, Sgsn),
];
/// The instances at which the response repeats our F-TEID.
const REPEATED: [u8; 3] = [rsp::S1U_SGW, rsp::S12_SGW, rsp::S4U_SGW];

pub fn request(sgw: &mut Controller, request: &Request<'_>, ue: &mut Ue) -> Outcome {
    let linked = request.mandatory::<Ebi>(LINKED_EBI)?;
    require(request.ies, &[IeType::BEARER_CONTEXT])?;
    let (teid, held, to) = (ue.teid, ue.bearers().count(), node_to_ask(sgw, ue)?);
    let must_page = isr::must_page(sgw, ue, request.header.teid);
    let pdn = ue
        .pdn_mut(request.header.teid)
        .filter(|pdn| pdn.default_ebi == linked)
        .ok_or(not_found())?;
    let read = |context| read_bearer(&sgw.config, context, pdn.anchor.is_none());
    let wanted: SmallVec<[_; 2]> = request
        .bearers(BEARER_CONTEXTS)
        .map(read)
        .collect::<Outcome<_>>()?;
    load::enough(held + wanted.len() <= MAX_BEARERS)?;
    sgw.room_for_bearers(wanted.len(), 0)?;
    sgw.room_to_wait()?;
    let arps = wanted.iter().map(|(qos, _)| qos.arp);
    if let Some(arp) = arps.min_by_key(|arp| arp.priority()).filter(|_| must_page) {
        isr::hold(sgw, request, ue, linked, arp);
        return Ok(());
    }

    let first = pdn.bearers.len();
    for (qos, pgw) in wanted {
        let mut bearer = Bearer {
            pgw,
            ..sgw.new_bearer(teid, Bearer::UNNAMED)
        };
        bearer.set_qos(qos);
        pdn.bearers.push(bearer);
    }
    pdn.keep_pgw_set(request.ies);
    pdn.kept.forget_actions(request.ies);
    let reserved = &pdn.bearers[first..];
    let outgoing = request_to_node(sgw, request, to, reserved);
    let reserved = reserved.iter().map(|bearer| bearer.uplink).collect();
    sgw.ask(
        teid,
        Some(request),
        [outgoing].into(),
        Continuation::CreateBearer { reserved },
    );
    Ok(())
}

/// A new bearer's QoS and, unless the PGW is embedded, the PGW's end.
fn read_bearer(
    config: &Config,
    context: Ies<'_>,
    has_pgw: bool,
) -> Outcome<(BearerQos, Option<Endpoint>)> {
    require(context, &[IeType::BEARER_TFT]).map_err(CauseIe::in_bearer)?;
    let qos = context.mandatory(0).map_err(CauseIe::in_bearer)?;
    let pgw = has_pgw.then(|| config.pgw_user_endpoint(context, req::S5U_PGW));
    Ok((qos, pgw.transpose()?))
}

fn request_to_node(
    sgw: &mut Controller,
    request: &Request<'_>,
    to: Target,
    reserved: &[Bearer],
) -> Outgoing {
    let kind = MessageType::CREATE_BEARER_REQUEST;
    sgw.build_request(to, kind, Some(request), |out, config| {
        relay::request_to_node(out, request.ies, to.role, config);
        for (context, bearer) in request.bearers(BEARER_CONTEXTS).zip(reserved) {
            out.bearer(BEARER_CONTEXTS, |out| {
                config.put_uplink(
                    out.put(0, Bearer::UNNAMED),
                    (bearer.uplink, bearer.access),
                    OURS,
                    to.role,
                    false,
                );
                relay::bearer(
                    out.put_some(req::S5U_PGW, pgw_fteid(context)),
                    context,
                    to.role,
                );
            });
        }
    })
}

fn pgw_fteid(context: Ies<'_>) -> Option<Fteid> {
    fteid::pgw_user_fteid(context)
        .map(|(_, fteid)| fteid)
        .or(context.get(req::S5U_PGW))
}

pub fn response(
    sgw: &mut Controller,
    request: &Request<'_>,
    ue: &mut Ue,
    reserved: &[Teid],
    reply: &Reply<'_>,
) {
    let mut results = SmallVec::<[(Ies<'_>, CauseIe); 2]>::new();
    for (place, &uplink) in reserved.iter().enumerate() {
        let own = context_of(reply, place, uplink);
        let (context, mut cause) = reply
            .bearer(|context| own.is_some_and(|own| std::ptr::eq(own.bytes(), context.bytes())));
        if cause.cause.is_accepted() {
            cause = name(sgw, ue, uplink, context).err().unwrap_or(cause);
            // The MME has made a bearer that we cannot use.
            if let Some(ebi) = context.get(0).filter(|&ebi| ue.is_free(ebi) && ue.exists()) {
                delete_bearer::tell_dedicated(sgw, ue.teid, reply.from, ebi);
            }
        }
        if !cause.cause.is_accepted() {
            ue.remove_bearers(|bearer| bearer.uplink == uplink);
        }
        results.push((context, cause));
    }
    let cause = overall(reply.cause, results.iter().map(|result| result.1));
    sgw.answer(request, cause, |out, config| {
        relay::to_pgw(out, reply.ies, None, config);
        for ((asked, &uplink), &(context, cause)) in
            request.bearers(BEARER_CONTEXTS).zip(reserved).zip(&results)
        {
            let bearer = ue.bearers().find(|bearer| bearer.uplink == uplink);
            out.bearer(BEARER_CONTEXTS, |out| {
                out.put(0, context.get(0).unwrap_or(Bearer::UNNAMED))
                    .put(0, cause);
                out.put_some(
                    rsp::S5U_SGW,
                    bearer.map(|bearer| config.downlink_fteid(bearer)),
                );
                relay::bearer(
                    out.put_some(rsp::S5U_PGW, pgw_fteid(asked)),
                    context,
                    Role::Pgw,
                );
            });
        }
    });
}

/// The context that repeats our F-TEID or, from an MME that repeats none, the one in that place.
fn context_of<'a>(reply: &Reply<'a>, place: usize, uplink: Teid) -> Option<Ies<'a>> {
    let ours = |context: &Ies<'_>| {
        let repeated = REPEATED
            .into_iter()
            .find_map(|instance| context.get::<Fteid>(instance));
        repeated
            .filter(|fteid| fteid.interface != InterfaceType::S5U_PGW)
            .map(|fteid| fteid.teid)
    };
    let by_place = || {
        reply
            .ies
            .bearers(BEARER_CONTEXTS)
            .nth(place)
            .filter(|context| ours(context).is_none())
    };
    reply
        .ies
        .bearers(BEARER_CONTEXTS)
        .find(|context| ours(context) == Some(uplink))
        .or_else(by_place)
}

/// Gives a reserved bearer its EBI and its access-side tunnel.
fn name(sgw: &mut Controller, ue: &mut Ue, uplink: Teid, context: Ies<'_>) -> Outcome {
    let invalid = Cause::INVALID_REPLY_FROM_REMOTE_PEER;
    let has_bearer = |pdn: &&Pdn| pdn.bearers.iter().any(|bearer| bearer.uplink == uplink);
    let connection = ue.live_pdns().find(has_bearer).ok_or(not_found())?.teid;
    let is_free =
        |&ebi: &Ebi| ebi != Bearer::UNNAMED && ue.live_pdns().all(|pdn| pdn.default_ebi != ebi);
    let ebi = context.get(0).filter(is_free).ok_or(invalid)?;
    let access: Access = sgw.config.access(context, PEERS).map_err(|_| invalid)?;
    // The MME hands out EBIs, so an older bearer with this one is gone there.
    let sees_collision = |pdn: &Pdn| pdn.teid == connection;
    delete_bearer::displace(sgw, ue, |bearer| bearer.ebi == ebi, sees_collision);
    let listed = take_listing(ue, uplink, ebi);
    let bearer = (ue.bearers_mut().find(|bearer| bearer.uplink == uplink)).ok_or(not_found())?;
    // If a Modify Bearer has overtaken this response, the UE may have left the eNodeB in it.
    let is_newer =
        |listed: &Access| *listed != Access::Idle && listed.address() != access.address();
    (bearer.ebi, bearer.listed_as) = (ebi, None);
    bearer.set_access(listed.filter(is_newer).unwrap_or(access));
    Ok(())
}

/// The access that a Modify Bearer gave for `ebi`, which the bearer `uplink` is about to get. That
/// request could not tell unnamed bearers apart, so another one may have got it, and they swap.
fn take_listing(ue: &mut Ue, uplink: Teid, ebi: Ebi) -> Option<Access> {
    let own = ue.bearers().find(|bearer| bearer.uplink == uplink)?;
    let own = (own.listed_as, own.access);
    let holder = ue
        .bearers_mut()
        .find(|bearer| bearer.listed_as == Some(ebi))?;
    let listed = holder.access;
    holder.listed_as = own.0;
    holder.set_access(own.1);
    Some(listed)
}
