//! Indirect data forwarding (7.2.18, 7.2.19, 7.2.12, 7.2.13).
//!
//! ```text
//! source eNodeB --> source SGW --> target SGW --> target eNodeB, RNC or SGSN
//! ```
//!
//! Each SGW is given the next hop, and answers with its own end. A bearer has at most one tunnel
//! in each direction: a further request points the same tunnel at its new target.

use sgw_tunnel::{Endpoint, Side};
use sgw_wire::{
    Teid,
    gtpv2::{
        Builder, Cause, CauseIe, Ebi, Fteid, IeType, Ies, InterfaceType,
        instance::{
            BEARER_CONTEXTS, SENDER_FTEID, create_forwarding_request as req,
            create_forwarding_response as rsp,
        },
    },
};
use smallvec::SmallVec;

use super::{EbiSet, Outcome, contexts, create_session, not_found, overall, session_request};
use crate::{
    Config, Controller,
    ie::fteid,
    session::{Forwarding, ForwardingTunnel, Name, Node, Ue},
    transaction::{Request, sender::is_from_previous},
};

/// The instances of the next hop's F-TEID, for downlink and for uplink.
const TARGETS: [&[u8]; 2] = [
    &[
        req::ENODEB_DL,
        req::SGW_DL,
        req::SGSN_DL,
        req::RNC_DL,
        req::MME_DL,
    ],
    &[req::ENODEB_UL, req::SGW_UL],
];
/// We cannot tell whether we are source or target, so we give every instance (Table 7.2.19-2).
const OURS: [(&[u8], InterfaceType); 2] = [
    (
        &[
            rsp::S1U_SGW_DL,
            rsp::S12_SGW_DL,
            rsp::S4U_SGW_DL,
            rsp::SGW_DL,
        ],
        InterfaceType::SGW_DL_FORWARDING,
    ),
    (
        &[rsp::S1U_SGW_UL, rsp::SGW_UL],
        InterfaceType::SGW_UL_FORWARDING,
    ),
];

/// The bearer, whether it is uplink, and the next hop.
type Wanted = SmallVec<[(Ebi, bool, Endpoint); 4]>;

fn wanted(config: &Config, request: &Request<'_>) -> Outcome<Wanted> {
    EbiSet::of_contexts(request.ies)?;
    let mut wanted = Wanted::new();
    for (ebi, context) in contexts(request.ies, BEARER_CONTEXTS) {
        for uplink in [false, true] {
            let target = target(config, context, TARGETS[usize::from(uplink)])
                .map_err(CauseIe::in_bearer)?;
            wanted.extend(target.map(|to| (ebi, uplink, to)));
        }
    }
    let none = CauseIe::offending(Cause::CONDITIONAL_IE_MISSING, IeType::FTEID, req::ENODEB_DL)
        .in_bearer();
    if wanted.is_empty() {
        Err(none)
    } else {
        Ok(wanted)
    }
}

fn target(config: &Config, context: Ies<'_>, instances: &[u8]) -> Outcome<Option<Endpoint>> {
    let Some(ie) = instances
        .iter()
        .find_map(|&instance| context.find(IeType::FTEID, instance))
    else {
        return Ok(None);
    };
    config
        .user_endpoint(ie.check::<Fteid>()?, config.s1u)
        .map(Some)
        .ok_or(fteid::incorrect(ie.instance))
}

/// With TEID 0: we hold no session for the UE, and serve for forwarding alone.
pub fn create_alone(sgw: &mut Controller, request: &Request<'_>) -> Outcome {
    let missing = CauseIe::offending(Cause::CONDITIONAL_IE_MISSING, IeType::FTEID, SENDER_FTEID);
    let sender = sgw.config.sender(request)?.ok_or(missing)?;
    let wanted = wanted(&sgw.config, request)?;
    let name = session_request::name(request)?.unwrap_or(Name::Teid(sender.teid));
    let is_senders =
        |ue: &Ue| ue.pdns.is_empty() && ue.nodes().any(|(_, node)| node.address == sender.address);
    let known = sgw
        .find_named(name)
        .into_iter()
        .find(|&id| sgw.sessions.get(id).is_some_and(is_senders));
    sgw.room_for_tunnels(wanted.len())?;
    sgw.room_for_peers(&[sender.address])?;

    let id = known.unwrap_or_else(|| create_session::new_ue(sgw, request, name));
    sgw.with_ue(id, |sgw, ue| {
        *ue.node_mut(request.origin.role) = Some(Node {
            endpoint: sender,
            since: sgw.node.generation,
        });
        create(sgw, request, ue)
    })
}

pub fn create(sgw: &mut Controller, request: &Request<'_>, ue: &mut Ue) -> Outcome {
    let asker = if is_from_previous(&request.origin, ue) {
        ue.previous
    } else {
        ue.node(request.origin.role)
    };
    let asked_by = sgw.config.sender(request)?.or(asker).ok_or(not_found())?;
    let mut wanted = wanted(&sgw.config, request)?;
    wanted.retain(|&mut (ebi, ..)| is_known(ue, ebi));
    wanted.first().ok_or(not_found())?;
    let new = wanted
        .iter()
        .filter(|&&(ebi, uplink, _)| existing(ue, ebi, uplink).is_none());
    sgw.room_for_tunnels(new.count())?;

    // The tunnels of bearers that the request does not list stay.
    let mut tunnels = ue.forwarding_tunnels().to_vec();
    tunnels
        .retain(|tunnel| contexts(request.ies, BEARER_CONTEXTS).all(|(ebi, _)| ebi != tunnel.ebi));
    for (ebi, uplink, to) in wanted {
        let teid =
            existing(ue, ebi, uplink).unwrap_or_else(|| sgw.new_tunnel_teid(ue.teid, Side::Access));
        tunnels.push(ForwardingTunnel {
            ebi,
            uplink,
            teid,
            to,
        });
    }
    let until = sgw.clock.now + sgw.config.forwarding_timeout;
    ue.forwarding = Some(Box::new(Forwarding {
        asked_by,
        until,
        tunnels,
    }));

    answer(sgw, request, ue);
    Ok(())
}

/// Whether the UE has this bearer. A gateway that only forwards has no session, and accepts any
/// EBI.
fn is_known(ue: &Ue, ebi: Ebi) -> bool {
    ue.pdns.is_empty() || ue.bearer(ebi).is_some()
}

fn existing(ue: &Ue, ebi: Ebi, uplink: bool) -> Option<Teid> {
    let mut tunnels = ue.forwarding_tunnels().iter();
    Some(
        tunnels
            .find(|tunnel| (tunnel.ebi, tunnel.uplink) == (ebi, uplink))?
            .teid,
    )
}

fn answer(sgw: &mut Controller, request: &Request<'_>, ue: &Ue) {
    let cause_of = |ebi| {
        if is_known(ue, ebi) {
            Cause::REQUEST_ACCEPTED.into()
        } else {
            not_found()
        }
    };
    let cause = overall(
        Cause::REQUEST_ACCEPTED.into(),
        contexts(request.ies, BEARER_CONTEXTS).map(|(ebi, _)| cause_of(ebi)),
    );
    sgw.answer(request, cause, |out, config| {
        out.put_some(
            SENDER_FTEID,
            request
                .has(IeType::FTEID, SENDER_FTEID)
                .then(|| config.s11_fteid(ue.teid)),
        );
        for (ebi, _) in contexts(request.ies, BEARER_CONTEXTS) {
            out.bearer(BEARER_CONTEXTS, |out| {
                put_tunnels(out.put(0, ebi).put(0, cause_of(ebi)), config, ue, ebi)
            });
        }
    });
}

fn put_tunnels(out: &mut Builder<'_>, config: &Config, ue: &Ue, ebi: Ebi) {
    for tunnel in ue
        .forwarding_tunnels()
        .iter()
        .filter(|tunnel| tunnel.ebi == ebi)
    {
        let (instances, interface) = OURS[usize::from(tunnel.uplink)];
        for &instance in instances {
            out.put(
                instance,
                fteid::own(interface, tunnel.teid, config.advertised().s1u),
            );
        }
    }
}

pub fn delete(sgw: &mut Controller, request: &Request<'_>, ue: &mut Ue) -> Outcome {
    let mut request = *request;
    // By now another node may serve the UE.
    let asked_by = ue.forwarding.take().map(|forwarding| forwarding.asked_by);
    if let Some(node) = asked_by.filter(|node| Some(node.address) == request.origin.sender()) {
        request.origin.teid = node.teid;
    }
    sgw.answer(&request, Cause::REQUEST_ACCEPTED, |_, _| ());
    Ok(())
}

/// Frees tunnels that nobody deleted.
pub fn expire(sgw: &mut Controller, ue: &mut Ue) {
    let forgotten = ue
        .forwarding
        .take_if(|forwarding| forwarding.until <= sgw.clock.now);
    if let Some(forwarding) = forgotten.filter(|forwarding| !forwarding.tunnels.is_empty()) {
        sgw.warn("forwarding tunnels timed out", forwarding.asked_by.address);
    }
}
