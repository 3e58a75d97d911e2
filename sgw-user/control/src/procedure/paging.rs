//! Downlink for an idle UE (7.2.11, 7.2.23; TS 23.401 5.3.4.3).
//!
//! ```text
//! MME <- Downlink Data Notification -- SGW buffers <= first packet
//! MME -- Acknowledge ----------------> SGW
//! MME -- Modify Bearer --------------> SGW drains, and with ISR stops the other node's paging
//! MME -- or Failure Indication ------> SGW drops the buffer
//! ```

use std::time::Duration;

use rand::RngExt;
use sgw_tunnel::{Change, Endpoint};
use sgw_wire::{
    Teid,
    gtpv2::{Arp, Cause, Ebi, EpcTimer, Header, IeType, Ies, MessageType},
};

use super::{Continuation, Outcome, delete_session};
use crate::{
    Controller, Role,
    clock::Time,
    session::{Access, Bearer, PdnState, Ue},
    transaction::{Reply, Request},
};

/// ARP priority levels from this one on count as low, for throttling. Those above are for an
/// operator's prioritised services (TS 23.203 6.1.7.3).
const LOW_PRIORITY: u8 = 9;
/// Stands for the priority that was notified while the UE sleeps: none is higher.
const ASLEEP: u8 = 0;
/// The unit of a Delay Value (8.27).
const DELAY_UNIT: Duration = Duration::from_millis(50);

#[derive(Debug)]
pub struct Paging {
    /// When the delay ends, or the paging is given up.
    pub until: Time,
    /// Tells this paging's answers from those of an earlier one.
    round: Time,
    /// Only a bearer of a higher priority brings a further notification. `None` during the delay.
    priority: Option<u8>,
    /// Whether the MME and the SGSN have been told, and have not failed.
    asked: [bool; 2],
}

/// The bearers whose packets wait for the UE to be paged.
fn waiting(ue: &Ue) -> impl Iterator<Item = &Bearer> {
    let active = ue
        .pdns
        .iter()
        .filter(|pdn| pdn.state == PdnState::Active && !pdn.suspended);
    active
        .flat_map(|pdn| &pdn.bearers)
        .filter(|bearer| bearer.buffered && bearer.ebi != Bearer::UNNAMED)
}

/// The datapath has begun to hold packets of this tunnel.
pub fn buffered(sgw: &mut Controller, downlink: Teid) {
    let Some(id) = sgw.find_tunnel(downlink) else {
        return;
    };
    sgw.with_ue(id, |sgw, ue| {
        let Some(bearer) = ue.bearers_mut().find(|bearer| bearer.downlink == downlink) else {
            return;
        };
        bearer.buffered = bearer.access == Access::Idle;
        if let Some(paging) = ue
            .paging
            .as_ref()
            .filter(|paging| paging.priority == Some(ASLEEP))
        {
            let left = Duration::from_micros(paging.until.0.saturating_sub(sgw.clock.now.0));
            sgw.effects.changes.push(Change::KeepBuffer(downlink, left));
        }
    });
}

/// Notifies, if packets wait of which the MME does not know enough. Every edit of a UE ends here.
pub fn page(sgw: &mut Controller, ue: &mut Ue) {
    let Some((ebi, arp)) = most_urgent(ue) else {
        return;
    };
    let peer = ue
        .node(ue.serving())
        .and_then(|node| sgw.peers.get(node.address));
    let (delay, (share, throttled_until)) = peer
        .map(|peer| (peer.notification_delay, peer.throttling))
        .unwrap_or_default();
    let now = sgw.clock.now;
    match &ue.paging {
        Some(paging) if paging.priority.is_none_or(|told| told <= arp.priority()) => {}
        None if arp.priority() >= LOW_PRIORITY
            && now < throttled_until
            && sgw.rng.random_range(0..100) < share =>
        {
            give_up(sgw, ue)
        }
        None if !delay.is_zero() => {
            ue.paging = Some(Box::new(Paging {
                until: now + delay,
                round: now,
                priority: None,
                asked: [false; 2],
            }))
        }
        _ => notify(sgw, ue, ebi, arp, None),
    }
}

fn most_urgent(ue: &Ue) -> Option<(Ebi, Arp)> {
    waiting(ue)
        .map(|bearer| (bearer.ebi, bearer.arp))
        .min_by_key(|(_, arp)| arp.priority())
}

/// Sends the notification, with ISR to both nodes.
pub fn notify(sgw: &mut Controller, ue: &mut Ue, ebi: Ebi, arp: Arp, cause: Option<Cause>) {
    if sgw.room_to_wait().is_err() {
        return give_up(sgw, ue);
    }
    let now = sgw.clock.now;
    let round = ue.paging.as_ref().map_or(now, |paging| paging.round);
    let mut asked = [false; 2];
    for (role, node) in ue.nodes() {
        let outgoing = sgw.build_request(
            sgw.to_node(role, node),
            MessageType::DOWNLINK_DATA_NOTIFICATION,
            None,
            |out, _| {
                out.put_some(0, cause).put(0, ebi).put(0, arp);
            },
        );
        sgw.ask(
            ue.teid,
            None,
            [outgoing].into(),
            Continuation::Page { round },
        );
        asked[role as usize] = true;
    }
    ue.paging = Some(Box::new(Paging {
        until: now + sgw.config.paging_timeout,
        round,
        priority: Some(arp.priority()),
        asked,
    }));
}

/// Whether this round of paging is still going on.
pub fn awaits(ue: &Ue, round: Time) -> bool {
    ue.paging
        .as_ref()
        .is_some_and(|paging| paging.round == round && paging.asked != [false; 2])
}

pub fn acknowledged(sgw: &mut Controller, ue: &mut Ue, round: Time, reply: &Reply<'_>) {
    let (role, cause) = (reply.from.role, reply.cause.cause);
    sgw.log_procedure(
        MessageType::DOWNLINK_DATA_NOTIFICATION,
        reply.from.path.address(),
        cause,
    );
    keep_delay(sgw, ue.node(role), reply.ies);
    keep_throttling(sgw, ue.node(role), reply.ies);
    if !awaits(ue, round) {
        return;
    }
    let duration = reply
        .get::<EpcTimer>(0)
        .and_then(EpcTimer::duration)
        .filter(|duration| !duration.is_zero());
    match (duration, &mut ue.paging) {
        // The UE sleeps: buffer for longer, and notify no more (TS 23.401 5.3.4.3 step 2).
        (Some(duration), Some(paging)) if cause.is_accepted() => {
            (paging.until, paging.priority) = (sgw.clock.now + duration, Some(ASLEEP));
            let idle = ue.bearers().filter(|bearer| bearer.access == Access::Idle);
            sgw.effects
                .changes
                .extend(idle.map(|bearer| Change::KeepBuffer(bearer.downlink, duration)));
        }
        // During a TAU or a new attach the packets wait for the Modify Bearer that ends it.
        _ if cause.is_accepted()
            || matches!(
                cause,
                Cause::TEMPORARILY_REJECTED | Cause::UE_ALREADY_REATTACHED
            ) => {}
        _ => {
            failed(sgw, ue, role);
            if cause == Cause::CONTEXT_NOT_FOUND
                && ue
                    .node(role)
                    .is_some_and(|node| node.teid == reply.from.teid)
            {
                forgotten_by(sgw, ue, role);
            }
        }
    }
}

/// The node does not know the UE, and so will never delete it (7.2.9.1). With ISR the other may.
fn forgotten_by(sgw: &mut Controller, ue: &mut Ue, role: Role) {
    if ue.has_isr() {
        *ue.node_mut(role) = None;
        return;
    }
    for pdn in ue.live_pdns().filter(|pdn| pdn.state != PdnState::Adopted) {
        delete_session::tell_pgw(sgw, ue.teid, pdn);
    }
    ue.pdns.retain(|pdn| !pdn.is_live());
}

pub fn failure_indication(sgw: &mut Controller, request: &Request<'_>, ue: &mut Ue) -> Outcome {
    sgw.log_procedure(
        request.header.kind,
        request.origin.path.address(),
        request.mandatory(0)?,
    );
    failed(sgw, ue, request.origin.role);
    Ok(())
}

/// With ISR the UE may yet answer the other node.
fn failed(sgw: &mut Controller, ue: &mut Ue, role: Role) {
    if let Some(paging) = ue
        .paging
        .as_mut()
        .filter(|paging| paging.asked[role as usize])
    {
        paging.asked[role as usize] = false;
        if paging.asked == [false; 2] {
            give_up(sgw, ue);
        }
    }
}

/// Drops what waits. The next packet starts afresh.
fn give_up(sgw: &mut Controller, ue: &mut Ue) {
    ue.paging = None;
    let active = ue
        .pdns
        .iter_mut()
        .filter(|pdn| pdn.state == PdnState::Active);
    for bearer in active
        .flat_map(|pdn| &mut pdn.bearers)
        .filter(|bearer| bearer.buffered)
    {
        bearer.buffered = false;
        sgw.effects
            .changes
            .push(Change::DropBuffer(bearer.downlink));
    }
}

pub fn expire(sgw: &mut Controller, ue: &mut Ue) {
    let Some(paging) = ue.paging.take_if(|paging| paging.until <= sgw.clock.now) else {
        return;
    };
    match most_urgent(ue).filter(|_| paging.priority.is_none()) {
        Some((ebi, arp)) => notify(sgw, ue, ebi, arp, None),
        None => give_up(sgw, ue),
    }
}

/// The node in `role` has modified the UE's bearers, which may or may not have connected them.
pub fn after_modification(sgw: &mut Controller, ue: &mut Ue, role: Role) {
    let connected = ue
        .bearers()
        .any(|bearer| bearer.access.endpoint().is_some());
    let other = ue.node(role.other());
    if let Some(paging) = ue.paging.as_mut().filter(|_| connected) {
        if let Some(node) = other.filter(|_| paging.asked[role.other() as usize]) {
            let (to, sequence) = (sgw.to_node(role.other(), node), sgw.next_sequence(false));
            sgw.send_once(
                to.path,
                Header::new(MessageType::STOP_PAGING_INDICATION, to.teid, sequence),
                |_| (),
            );
        }
        paging.asked = [false; 2];
        // Another connection's Modify Bearer may be on its way, so its packets wait on.
        end_if_served(ue);
    }
}

/// Ends the paging if no packet waits any more.
pub fn end_if_served(ue: &mut Ue) {
    if waiting(ue).next().is_none() {
        ue.paging = None;
    }
}

/// A delay holds for all of a node's UEs.
pub fn keep_delay(sgw: &mut Controller, node: Option<Endpoint>, ies: Ies<'_>) {
    if let (Some(node), Some(&[units, ..])) =
        (node, ies.find(IeType::DELAY_VALUE, 0).map(|ie| ie.value))
    {
        sgw.peers
            .update(node.address, &mut sgw.effects.records, |peer| {
                peer.notification_delay = DELAY_UNIT * units.into()
            });
    }
}

/// 8.85.
fn keep_throttling(sgw: &mut Controller, node: Option<Endpoint>, ies: Ies<'_>) {
    let peer = node.and_then(|node| sgw.peers.get_mut(node.address));
    if let (Some(peer), Some(&[delay, share, ..])) =
        (peer, ies.find(IeType::THROTTLING, 0).map(|ie| ie.value))
    {
        let until = sgw.clock.now + EpcTimer(delay).duration().unwrap_or_default();
        peer.throttling = (if share > 100 { 0 } else { share }, until);
    }
}
