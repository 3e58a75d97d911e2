//! Detach, PDN disconnection, and the end of a relocation or of a cancelled one (7.2.9.1).
//!
//! ```text
//! OI set    MME -- Delete Session --> SGW -- Delete Session --> PGW, then the answer
//! OI clear  MME -- Delete Session --> SGW deletes locally, and tells the PGW nothing
//! ```

use sgw_tunnel::Endpoint;
use sgw_wire::{
    Teid,
    gtpv2::{
        Builder, Cause, CauseIe, Ebi, Flag, Fteid, IeType, Ies, InterfaceType, MessageType,
        instance::{LINKED_EBI, SENDER_FTEID},
    },
};

use super::{Continuation, Outcome, cleanup, delete_bearer, not_found};
use crate::{
    Config, Controller, Role,
    ie::{fteid, relay},
    session::{Forwarding, Pdn, PdnState, Released, Ue},
    transaction::{Outgoing, OutgoingList, Reply, Request},
};

pub fn request(sgw: &mut Controller, request: &Request<'_>, ue: &mut Ue) -> Outcome {
    let (flags, role) = (request.indication(), request.origin.role);
    let linked = request.checked::<Ebi>(LINKED_EBI)?;
    if flags.has(Flag::OI) && flags.has(Flag::SI) {
        return Err(CauseIe::offending(
            Cause::MANDATORY_IE_INCORRECT,
            IeType::INDICATION,
            0,
        ));
    }
    check_sender(request, ue)?;
    let named = |pdn: &Pdn| {
        pdn.state != PdnState::Deleting
            && (flags.has(Flag::SI) || linked.is_none_or(|ebi| ebi == pdn.default_ebi))
    };
    if !ue.pdns.iter().any(named) && !flags.has(Flag::SI) {
        return Err(not_found());
    }
    let ends_isr = request.get(0) == Some(Cause::ISR_DEACTIVATION);
    let may_be_detach = request.has(IeType::NODE_TYPE, 0) && !flags.has(Flag::SI) && !ends_isr;
    let second = ue
        .pdns
        .iter()
        .any(|pdn| named(pdn) && pdn.released.as_ref().is_some_and(|first| first.by != role));
    if may_be_detach
        && ue.has_isr()
        && !second
        && ue.pdns.iter().all(|pdn| !named(pdn) || pdn.is_live())
    {
        await_other_node(sgw, request, ue, named);
    } else if flags.has(Flag::OI) || second && !flags.has(Flag::SI) {
        sgw.room_to_wait()?;
        if ends_isr && ue.has_isr() {
            delete_bearer::end_isr(sgw, ue, role.other());
        }
        if second {
            prolong_wait(sgw, ue);
        }
        delete_at_pgw(sgw, request, ue, named);
        return Ok(());
    } else {
        delete_locally(sgw, request, ue, named);
    }
    sgw.answer(request, Cause::REQUEST_ACCEPTED, |_, _| ());
    Ok(())
}

/// In a detach with ISR both nodes ask, and only the second request goes on to the PGW.
fn await_other_node(
    sgw: &Controller,
    request: &Request<'_>,
    ue: &mut Ue,
    named: impl Fn(&Pdn) -> bool,
) {
    let by = request.origin.role;
    let until = request
        .indication()
        .has(Flag::OI)
        .then(|| sgw.clock.now + sgw.config.t3);
    ue.live_pdns_mut().filter(|pdn| named(pdn)).for_each(|pdn| {
        pdn.released = Some(Box::new(Released { by, until }));
        pdn.defer_detach(request.ies);
    });
    if ue.pdns.iter().all(|pdn| {
        pdn.released
            .as_ref()
            .is_some_and(|released| released.by == by)
    }) {
        ue.previous = ue.node_mut(by).take().map(|node| node.endpoint);
    }
}

/// The second node has begun its side of the detach. It may delete the UE's next connection only
/// once this request is answered, which takes as long as the PGW does.
fn prolong_wait(sgw: &Controller, ue: &mut Ue) {
    let longest_answer = sgw.config.t3 * (u32::from(sgw.config.n3) + 1);
    let released = ue.pdns.iter_mut().filter_map(|pdn| pdn.released.as_mut());
    for until in released.filter_map(|released| released.until.as_mut()) {
        *until = sgw.clock.now + longest_answer + sgw.config.t3;
    }
}

/// Deletes the connections that one node of an ISR pair has released and the other has not. That
/// was a PDN disconnection, of which the other node knows nothing.
pub fn expire(sgw: &mut Controller, ue: &mut Ue) {
    let now = sgw.clock.now;
    let is_due = |pdn: &Pdn| {
        pdn.is_live()
            && pdn
                .released
                .as_ref()
                .and_then(|released| released.until)
                .is_some_and(|until| until <= now)
    };
    for pdn in ue.pdns.iter().filter(|pdn| is_due(pdn)) {
        tell_pgw(sgw, ue.teid, pdn);
        let others = ue.nodes().filter(|&(role, _)| {
            pdn.released
                .as_ref()
                .is_none_or(|released| released.by != role)
        });
        delete_bearer::tell(sgw, ue.teid, others, pdn, pdn.default_ebi);
    }
    ue.pdns.retain(|pdn| !is_due(pdn));
}

/// Has the PGW delete a connection that we are about to drop.
pub fn tell_pgw(sgw: &mut Controller, ue: Teid, pdn: &Pdn) {
    if pdn.anchor.is_none() && sgw.room_to_wait().is_err() {
        return cleanup::queue(sgw, Role::Pgw, pdn.pgw, pdn.teid, pdn.default_ebi);
    }
    let outgoing = sgw.build_request(
        sgw.to_pgw(pdn),
        MessageType::DELETE_SESSION_REQUEST,
        None,
        |out, config| {
            put_request(out, pdn.first_detach().unwrap_or_default(), pdn, config);
            out.put(SENDER_FTEID, config.s5_fteid(pdn));
        },
    );
    sgw.tell(ue, outgoing);
}

/// Refuses a Sender F-TEID other than the serving node's, so that an old MME cannot detach the UE.
pub fn check_sender(request: &Request<'_>, ue: &Ue) -> Outcome {
    let is_known = |sender: Fteid| {
        ue.nodes().any(|(_, node)| {
            node.teid == sender.teid && sender.addresses().any(|address| address == node.address)
        })
    };
    match request.get(SENDER_FTEID) {
        Some(sender) if !is_known(sender) => Err(Cause::INVALID_PEER.into()),
        _ => Ok(()),
    }
}

fn delete_locally(
    sgw: &mut Controller,
    request: &Request<'_>,
    ue: &mut Ue,
    named: impl Fn(&Pdn) -> bool,
) {
    let role = request.origin.role;
    let whole = ue.pdns.iter().all(&named);
    if whole && ue.has_isr() && !ue.pdns.is_empty() {
        delete_bearer::end_isr(sgw, ue, role.other());
    }
    // A cancelled handover ends the target SGW's forwarding. The source's has its own deletion.
    if let Some(forwarding) = ue
        .forwarding
        .as_mut()
        .filter(|_| whole && ue.pdns.iter().any(|pdn| pdn.state == PdnState::Adopted))
    {
        forwarding.tunnels.clear();
    }
    // Open5GS sends a request for each connection, so the UE's TEID stays valid for T3 more.
    let more_to_come =
        request.has(IeType::EBI, LINKED_EBI) && ue.pdns.iter().filter(|pdn| named(pdn)).count() > 1;
    if let Some(asked_by) = ue
        .node(role)
        .filter(|_| more_to_come && ue.forwarding.is_none())
    {
        ue.forwarding = Some(Box::new(Forwarding {
            asked_by,
            until: sgw.clock.now + sgw.config.t3,
            tunnels: Vec::new(),
        }));
    }
    ue.pdns.retain(|pdn| !named(pdn));
}

fn delete_at_pgw(
    sgw: &mut Controller,
    request: &Request<'_>,
    ue: &mut Ue,
    named: impl Fn(&Pdn) -> bool,
) {
    // A PGW that has yet to answer Create Session is told when it does.
    ue.pdns
        .retain(|pdn| !named(pdn) || pdn.state != PdnState::Creating);
    let mut requests = OutgoingList::new();
    for pdn in ue.pdns.iter_mut().filter(|pdn| named(pdn)) {
        requests.push(sgw.build_request(
            sgw.to_pgw(pdn),
            MessageType::DELETE_SESSION_REQUEST,
            Some(request),
            |out, config| {
                let merged = pdn
                    .first_detach()
                    .map(|first| relay::merge_isr(first, request.ies));
                let merged = merged.as_ref().and_then(|merged| Ies::parse(merged).ok());
                put_request(out, merged.unwrap_or(request.ies), pdn, config);
                // Until the relocation is complete the PGW knows the old SGW's F-TEID, not ours.
                out.put_some(
                    SENDER_FTEID,
                    (pdn.state != PdnState::Adopted).then(|| config.s5_fteid(pdn)),
                );
            },
        ));
        pdn.state = PdnState::Deleting;
    }
    if ue.live_pdns().next().is_none() {
        ue.forwarding = None;
    }
    if requests.is_empty() {
        sgw.answer(request, Cause::REQUEST_ACCEPTED, |_, _| ());
    } else {
        sgw.ask(
            ue.teid,
            Some(request),
            requests,
            Continuation::DeleteSession,
        );
    }
}

/// Writes a Delete Session Request for the PGW, from the IEs of the MME's or SGSN's.
fn put_request(out: &mut Builder<'_>, ies: Ies<'_>, pdn: &Pdn, config: &Config) {
    let cause = ies.get::<Cause>(0);
    out.put_some(0, cause.filter(|&cause| cause != Cause::ISR_DEACTIVATION));
    relay::to_pgw(out.put(LINKED_EBI, pdn.default_ebi), ies, Some(pdn), config);
}

/// The connection goes whatever the PGW says, as the MME has deleted it already.
pub fn response(sgw: &mut Controller, request: &Request<'_>, ue: &mut Ue, replies: &[Reply<'_>]) {
    replies
        .iter()
        .for_each(|reply| ue.remove_pdn(reply.from.pdn));
    if let Some(reply) = replies.iter().min_by_key(|reply| reply.is_accepted()) {
        sgw.answer(request, reply.cause, |out, _| {
            relay::to_node(out, reply.ies, request.origin.role)
        });
    }
}

/// A Delete Session Request for a connection that we no longer have. `own` was our TEID for it.
pub fn of_our_own(sgw: &mut Controller, pgw: Endpoint, own: Teid, ebi: Ebi) -> Outgoing {
    sgw.build_request(
        sgw.to_node(Role::Pgw, pgw),
        MessageType::DELETE_SESSION_REQUEST,
        None,
        |out, config| {
            let address = config
                .advertised()
                .s5c
                .towards(pgw.address)
                .into_iter()
                .collect();
            out.put(LINKED_EBI, ebi).put(
                SENDER_FTEID,
                fteid::own(InterfaceType::S5C_SGW, own, address),
            );
        },
    )
}
