//! Downlink for an idle UE (7.2.11, 7.2.23; TS 23.401 5.3.4.3).
//!
//! ```text
//! MME <- Downlink Data Notification -- SGW buffers <= first packet
//! MME -- Acknowledge ----------------> SGW
//! MME -- Modify Bearer --------------> SGW drains, and with ISR stops the other node's paging
//! MME -- or Failure Indication ------> SGW drops the buffer
//! ```

mod throttling;

use std::time::Duration;

use sgw_tunnel::Change;
use sgw_wire::{
    Teid,
    gtpv2::{Arp, Cause, Ebi, EpcTimer, Header, IeType, Ies, MessageType, Sequence},
};
use smallvec::SmallVec;
pub use throttling::keep_delay;

use super::{
    Continuation, Outcome,
    failure::{self, Informed, Scope},
    isr,
};
use crate::{
    Controller, Role,
    clock::Time,
    session::{Access, Bearer, Pdn, PdnState, Ue},
    transaction::{Reply, Request},
};

/// How long packets wait for the Modify Bearer of a UE that its MME takes as connected, before the
/// MME is notified again.
const RETRY: Duration = Duration::from_millis(750);
/// How long an MME gets to finish an S1 release. Until then it would answer a notification with
/// cause 6 by releasing the UE a second time.
const RELEASE_TIME: Duration = Duration::from_millis(200);
/// Stands for a DL Buffering Duration of "infinite".
const INDEFINITELY: Duration = Duration::from_secs(366 * 24 * 3600);

/// One round of paging: from the reason to page until the UE is connected or the round fails.
#[derive(Debug)]
pub struct Paging {
    state: State,
    /// When the state ends.
    pub until: Time,
    /// When the round fails.
    timeout: Time,
    /// When the round began, which tells its acknowledgements from those of an earlier one.
    round: Time,
    /// The highest ARP priority notified so far. Only a higher one brings a further notification.
    priority: u8,
    /// The cause that a notification of this round had, if any.
    cause: Option<Cause>,
    /// Whether the MME and the SGSN have been notified, and have not failed.
    asked: [bool; 2],
    /// The notifications that await their acknowledgements, and the bearer that each names.
    open: SmallVec<[(Sequence, Ebi); 2]>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum State {
    /// The bearer with this downlink TEID drew an Error Indication while it was being deleted.
    /// There is a reason to page only if the deletion does not end.
    AwaitingDeletion {
        downlink: Teid,
    },
    /// The first notification is held back. `lost` is the downlink TEID of a bearer whose packet
    /// drew an Error Indication after the release.
    Delayed {
        lost: Option<Teid>,
    },
    Notified,
    /// The MME takes the UE as connected, so it does not page. It is notified again if packets
    /// still wait.
    Retrying,
    /// The UE is changing its MME or SGSN. The next Modify Bearer brings a new notification.
    Moving,
    /// The UE saves power: extended buffering, with the MME's limit on the number of packets.
    Asleep {
        packets: Option<u16>,
    },
}

impl Paging {
    fn new(state: State, now: Time, until: Time) -> Box<Self> {
        Box::new(Self {
            state,
            until,
            timeout: until,
            round: now,
            priority: u8::MAX,
            cause: None,
            asked: [false; 2],
            open: SmallVec::new(),
        })
    }

    /// Whether there is a reason to page.
    pub fn has_begun(&self) -> bool {
        !matches!(self.state, State::AwaitingDeletion { .. })
    }

    fn retry(&mut self, now: Time) {
        (self.state, self.until) = (State::Retrying, self.timeout.min(now + RETRY));
    }

    /// Whether the nodes have been notified, but only of lower priorities than this.
    fn is_outranked_by(&self, arp: Arp) -> bool {
        matches!(
            self.state,
            State::Notified | State::Retrying | State::Moving
        ) && arp.priority() < self.priority
    }
}

/// The contents of a Downlink Data Notification.
#[derive(Clone, Copy)]
struct Notification {
    ebi: Ebi,
    arp: Arp,
    cause: Option<Cause>,
    /// The Paging Policy Indication: the DSCP of the packet that waits (TS 23.401 4.9).
    dscp: Option<u8>,
}

impl Notification {
    fn new(ebi: Ebi, arp: Arp, cause: Option<Cause>) -> Self {
        let dscp = None;
        Self {
            ebi,
            arp,
            cause,
            dscp,
        }
    }

    /// For a bearer that has lost its tunnel to the UE.
    fn of_loss(ue: &Ue, downlink: Teid, cause: Cause) -> Option<Self> {
        let bearer = ue.bearers().find(|bearer| bearer.downlink == downlink)?;
        (bearer.access == Access::Idle).then(|| Self::new(bearer.ebi, bearer.arp, Some(cause)))
    }

    /// For the bearer of the highest priority whose packets wait.
    fn of_downlink(ue: &Ue) -> Option<Self> {
        let (pdn, bearer) = waiting(ue).min_by_key(|(_, bearer)| bearer.arp.priority())?;
        Some(Self {
            dscp: bearer.dscp.filter(|_| pdn.carries_ip()),
            ..Self::new(bearer.ebi, bearer.arp, None)
        })
    }
}

/// The bearers whose packets wait for the UE to be paged.
fn waiting(ue: &Ue) -> impl Iterator<Item = (&Pdn, &Bearer)> {
    let active = (ue.pdns.iter()).filter(|pdn| pdn.state == PdnState::Active && !pdn.suspended);
    active
        .flat_map(|pdn| pdn.bearers.iter().map(move |bearer| (pdn, bearer)))
        .filter(|(_, bearer)| bearer.buffered && bearer.ebi != Bearer::UNNAMED)
}

pub fn is_asleep(ue: &Ue) -> bool {
    (ue.paging.as_ref()).is_some_and(|paging| matches!(paging.state, State::Asleep { .. }))
}

/// The datapath has begun to hold packets of this tunnel. The first has this DSCP.
pub fn buffered(sgw: &mut Controller, downlink: Teid, dscp: Option<u8>) {
    let Some(id) = sgw.find_tunnel(downlink) else {
        return;
    };
    sgw.with_ue(id, |sgw, ue| {
        if let Some(bearer) = ue.bearers_mut().find(|bearer| bearer.downlink == downlink) {
            (bearer.buffered, bearer.dscp) = (bearer.access == Access::Idle, dscp);
        }
        if let Some(paging) = &ue.paging {
            extend_buffer(&mut sgw.effects.changes, paging, downlink, sgw.clock.now);
        }
    });
}

/// Gives the tunnel's buffer the limits of extended buffering, if the UE is asleep.
fn extend_buffer(changes: &mut Vec<Change>, paging: &Paging, downlink: Teid, now: Time) {
    if let State::Asleep { packets } = paging.state {
        let left = Duration::from_micros(paging.until.0.saturating_sub(now.0));
        changes.extend(packets.map(|packets| Change::LimitBuffer(downlink, packets)));
        changes.push(Change::KeepBuffer(downlink, left));
    }
}

/// Notifies, if packets wait of which the MME does not know enough. Every edit of a UE ends here.
pub fn page(sgw: &mut Controller, ue: &mut Ue) {
    let Some(notification) = Notification::of_downlink(ue) else {
        return;
    };
    if let Some(paging) = ue.paging.as_ref().filter(|paging| paging.has_begun()) {
        if paging.is_outranked_by(notification.arp) {
            notify(sgw, ue, notification);
        }
        return;
    }
    let (now, delay) = (sgw.clock.now, throttling::delay(sgw, ue));
    if throttling::leaves_out(sgw, ue, &notification) {
        give_up(sgw, ue);
    } else if delay.is_zero() {
        notify(sgw, ue, notification);
    } else {
        ue.paging = Some(Paging::new(State::Delayed { lost: None }, now, now + delay));
    }
}

/// Asks the MME to set up a bearer's tunnel again, unless the MME is at work on such a request.
pub fn access_lost(sgw: &mut Controller, ue: &mut Ue, downlink: Teid, cause: Cause) {
    let is_known = ue.paging.as_ref().is_some_and(|paging| {
        let is_at_work = !paging.open.is_empty() || paging.state == State::Retrying;
        paging.cause == Some(cause) && paging.asked != [false; 2] && is_at_work
    });
    if let Some(notification) = Notification::of_loss(ue, downlink, cause).filter(|_| !is_known) {
        notify(sgw, ue, notification);
    }
}

/// Notes an Error Indication for a bearer that is being deleted, and heeds it if the bearer still
/// exists at `until`. An eNodeB that has lost the whole UE never confirms the deletion.
pub fn await_deletion(ue: &mut Ue, downlink: Teid, now: Time, until: Time) {
    let state = State::AwaitingDeletion { downlink };
    (ue.paging).get_or_insert_with(|| Paging::new(state, now, until));
}

/// Pages for a packet that reached the eNodeB after the release.
pub fn packet_lost(ue: &mut Ue, downlink: Teid, now: Time) {
    let lost = Some(downlink);
    ue.paging = Some(Paging::new(
        State::Delayed { lost },
        now,
        now + RELEASE_TIME,
    ));
}

/// Pages for a PGW's request, unless paging of this priority is under way.
pub fn for_signalling(sgw: &mut Controller, ue: &mut Ue, ebi: Ebi, arp: Arp) {
    let is_under_way = (ue.paging.as_ref())
        .is_some_and(|paging| paging.state == State::Notified && !paging.is_outranked_by(arp));
    if !is_under_way {
        notify(sgw, ue, Notification::new(ebi, arp, None));
    }
}

/// Sends the notification, with ISR to both nodes.
fn notify(sgw: &mut Controller, ue: &mut Ue, notification: Notification) {
    if sgw.room_to_wait().is_err() {
        return give_up(sgw, ue);
    }
    let Notification {
        ebi,
        arp,
        cause,
        dscp,
    } = notification;
    let now = sgw.clock.now;
    let mut paging = (ue.paging.take()).unwrap_or_else(|| Paging::new(State::Notified, now, now));
    let is_retry = paging.state == State::Retrying && !paging.is_outranked_by(arp);
    if !is_retry || cause.is_some() {
        paging.timeout = now + sgw.config.paging_timeout;
    }
    (paging.state, paging.until) = (State::Notified, paging.timeout);
    paging.priority = paging.priority.min(arp.priority());
    paging.cause = cause.or(paging.cause);
    for (role, node) in ue.nodes() {
        let (to, kind) = (
            sgw.to_node(role, node),
            MessageType::DOWNLINK_DATA_NOTIFICATION,
        );
        let outgoing = sgw.build_request(to, kind, None, |out, _| {
            out.put_some(0, cause).put(0, ebi).put(0, arp);
            if let Some(dscp) = dscp {
                // The 1 is the PPI flag: a Paging Policy Indication follows (8.117).
                out.raw(IeType::PAGING_AND_SERVICE_INFORMATION, 0, &[ebi.0, 1, dscp]);
            }
        });
        paging.open.push((outgoing.sequence, ebi));
        paging.asked[role as usize] = true;
        let continuation = Continuation::Page {
            round: paging.round,
        };
        sgw.ask(ue.teid, None, [outgoing].into(), continuation);
    }
    ue.paging = Some(paging);
}

/// Whether this round of paging is still going on.
pub fn awaits(ue: &Ue, round: Time) -> bool {
    (ue.paging.as_ref()).is_some_and(|paging| paging.round == round && paging.asked != [false; 2])
}

pub fn acknowledged(sgw: &mut Controller, ue: &mut Ue, round: Time, reply: &Reply<'_>) {
    let (role, cause) = (reply.from.role, reply.cause.cause);
    let kind = MessageType::DOWNLINK_DATA_NOTIFICATION;
    sgw.log_cause_of(kind, (role, reply.from.path), cause);
    keep_delay(sgw, ue.node(role), reply.ies);
    throttling::keep_share(sgw, ue.node(role), reply.ies);
    let is_current = awaits(ue, round);
    let Some(paging) = ue.paging.as_mut().filter(|_| is_current) else {
        return;
    };
    let Some(place) = (paging.open.iter()).position(|open| open.0 == reply.sequence) else {
        return;
    };
    let (_, ebi) = paging.open.remove(place);
    if reply.is_accepted() {
        sleep_if_asked(sgw, ue, reply.ies);
    } else if reply.is_context_not_found() && !failure::has_left(ue, reply.from) {
        unknown(sgw, ue, ebi, reply);
    } else {
        refused(sgw, ue, role, cause);
    }
}

/// Begins extended buffering, if the acknowledgement has a DL Buffering Duration.
fn sleep_if_asked(sgw: &mut Controller, ue: &mut Ue, ies: Ies<'_>) {
    let duration = (ies.get::<EpcTimer>(0))
        .map(|timer| timer.duration().unwrap_or(INDEFINITELY))
        .filter(|duration| !duration.is_zero());
    let Some((duration, paging)) = duration.zip(ue.paging.as_mut()) else {
        return;
    };
    let now = sgw.clock.now;
    let packets = suggested_packet_count(ies);
    (paging.state, paging.until) = (State::Asleep { packets }, now + duration);
    let bearers = ue.pdns.iter().flat_map(|pdn| &pdn.bearers);
    for bearer in bearers.filter(|bearer| bearer.access == Access::Idle) {
        extend_buffer(&mut sgw.effects.changes, paging, bearer.downlink, now);
    }
    isr::forward_held(sgw, ue);
}

/// The DL Buffering Suggested Packet Count, which has one or two octets (8.118).
fn suggested_packet_count(ies: Ies<'_>) -> Option<u16> {
    let octets = ies.find(IeType::INTEGER_NUMBER, 0)?.value;
    let append = |count: u16, &octet: &u8| count.saturating_mul(256).saturating_add(octet.into());
    (!octets.is_empty()).then(|| octets.iter().fold(0, append))
}

/// The node does not know the bearer that the notification named, or the whole UE. It will never
/// delete them, so we do.
fn unknown(sgw: &mut Controller, ue: &mut Ue, ebi: Ebi, reply: &Reply<'_>) {
    let role = reply.from.role;
    if ue.has_isr() {
        // The other node may know them.
        refused(sgw, ue, role, reply.cause.cause);
        ue.node_mut(role).take_if(|_| reply.is_teid_unknown());
        return;
    }
    let (pdn, scope) = match ue.pdn_of(ebi) {
        Some(pdn) => {
            let asked = [ebi].into_iter().collect();
            (pdn.teid, failure::of_response(pdn, asked, reply))
        }
        None if reply.is_teid_unknown() => (Teid(0), Scope::Ue),
        None => (Teid(0), Scope::Nothing),
    };
    let informed = Informed {
        node: Some(role),
        pgw: false,
    };
    failure::delete(sgw, ue, pdn, scope, informed);
    // The packets of other bearers start a round of their own.
    ue.paging = None;
}

pub fn failure_indication(sgw: &mut Controller, request: &Request<'_>, ue: &mut Ue) -> Outcome {
    let cause = request.mandatory(0)?;
    let sender = (request.origin.role, request.origin.path);
    sgw.log_cause_of(request.header.kind, sender, cause);
    refused(sgw, ue, request.origin.role, cause);
    Ok(())
}

/// The node in `role` does not page the UE, or has given up.
fn refused(sgw: &mut Controller, ue: &mut Ue, role: Role, cause: Cause) {
    let Some(paging) = (ue.paging.as_mut()).filter(|paging| paging.asked[role as usize]) else {
        return;
    };
    match cause {
        Cause::UE_ALREADY_REATTACHED | Cause::TEMPORARILY_REJECTED
            if paging.state != State::Notified => {}
        Cause::UE_ALREADY_REATTACHED => paging.retry(sgw.clock.now),
        Cause::TEMPORARILY_REJECTED => paging.state = State::Moving,
        _ => {
            paging.asked[role as usize] = false;
            // With ISR the UE may yet answer the other node.
            if paging.asked == [false; 2] {
                give_up(sgw, ue);
            }
        }
    }
}

/// Drops the packets and refuses the requests that wait. The next packet starts a new round.
fn give_up(sgw: &mut Controller, ue: &mut Ue) {
    ue.paging = None;
    let active = (ue.pdns.iter_mut()).filter(|pdn| pdn.state == PdnState::Active);
    let bearers = active.flat_map(|pdn| &mut pdn.bearers);
    for bearer in bearers.filter(|bearer| bearer.buffered) {
        bearer.buffered = false;
        let change = Change::DropBuffer(bearer.downlink);
        sgw.effects.changes.push(change);
    }
    isr::refuse_held(sgw, ue);
}

pub fn expire(sgw: &mut Controller, ue: &mut Ue) {
    let now = sgw.clock.now;
    let Some(paging) = ue.paging.as_ref().filter(|paging| paging.until <= now) else {
        return;
    };
    let lost = match paging.state {
        State::AwaitingDeletion { downlink } => return deletion_stalled(sgw, ue, downlink),
        State::Delayed { lost } => lost,
        State::Retrying if now < paging.timeout => None,
        _ => return give_up(sgw, ue),
    };
    let of_loss = || Notification::of_loss(ue, lost?, Cause::ERROR_INDICATION_RECEIVED);
    match Notification::of_downlink(ue).or_else(of_loss) {
        Some(notification) => notify(sgw, ue, notification),
        None => ue.paging = None,
    }
}

fn deletion_stalled(sgw: &mut Controller, ue: &mut Ue, downlink: Teid) {
    ue.paging = None;
    let mut bearers = ue.live_pdns_mut().flat_map(|pdn| &mut pdn.bearers);
    let lost = bearers.find(|bearer| bearer.downlink == downlink && bearer.access.node().is_some());
    drop(bearers);
    if let Some(bearer) = lost {
        bearer.set_access(Access::Idle);
        access_lost(sgw, ue, downlink, Cause::ERROR_INDICATION_RECEIVED);
    }
}

/// The node in `role` has modified the UE's bearers, which may or may not have connected them.
pub fn after_modification(sgw: &mut Controller, ue: &mut Ue, role: Role) {
    let Some(mut paging) = ue.paging.take() else {
        return;
    };
    if !ue.is_connected() {
        ue.paging = Some(paging).filter(|paging| paging.state != State::Moving);
        return;
    }
    let other = role.other();
    if let Some(node) = ue.node(other).filter(|_| paging.asked[other as usize]) {
        let (to, sequence) = (sgw.to_node(other, node), sgw.next_sequence(false));
        let header = Header::new(MessageType::STOP_PAGING_INDICATION, to.teid, sequence);
        sgw.send_once(to.path, header, |_| ());
    }
    // Packets that still wait are another connection's, whose Modify Bearer may be on its way.
    (paging.asked, paging.timeout) = ([false; 2], sgw.clock.now + sgw.config.paging_timeout);
    paging.open.clear();
    paging.retry(sgw.clock.now);
    ue.paging = Some(paging);
    end_if_served(ue);
}

/// Ends the paging if no packet waits any more.
pub fn end_if_served(ue: &mut Ue) {
    if waiting(ue).next().is_none() {
        ue.paging = None;
    }
}
