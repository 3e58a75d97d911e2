//! The ways in which an MME or SGSN asks for later or fewer Downlink Data Notifications.

use std::time::Duration;

use rand::RngExt;
use sgw_tunnel::Endpoint;
use sgw_wire::gtpv2::{EpcTimer, IeType, Ies};

use super::Notification;
use crate::{
    Controller,
    peer::{Peer, overload::Priority},
    session::Ue,
};

/// ARP priority levels from this one on count as low, for throttling. Those above are for an
/// operator's prioritised services (TS 23.203 6.1.7.3).
const LOW_PRIORITY: u8 = 9;
/// The unit of a Delay Value (8.27).
const DELAY_UNIT: Duration = Duration::from_millis(50);

fn serving_node<'a>(sgw: &'a Controller, ue: &Ue) -> Option<&'a Peer> {
    sgw.peers.get(ue.node(ue.serving())?.address)
}

/// How long the first notification of a round is held back.
pub(super) fn delay(sgw: &Controller, ue: &Ue) -> Duration {
    serving_node(sgw, ue).map_or(Duration::ZERO, |peer| peer.notification_delay)
}

/// Whether the serving node's Throttling IE or its Overload Control Information calls for leaving
/// this notification out.
pub(super) fn leaves_out(sgw: &mut Controller, ue: &Ue, notification: &Notification) -> bool {
    let (share, until) = (serving_node(sgw, ue).map(|peer| peer.throttling)).unwrap_or_default();
    if notification.arp.priority() >= LOW_PRIORITY
        && sgw.clock.now < until
        && sgw.rng.random_range(0..100) < share
    {
        return true;
    }
    let emergency = ue.pdn_of(notification.ebi).is_some_and(|pdn| pdn.emergency);
    let priority = Priority::of(notification.arp, emergency);
    let node = ue.node(ue.serving());
    node.is_some_and(|node| sgw.throttle(node.address, None, priority).is_err())
}

/// Stores a Data Notification Delay, which holds for all of the node's UEs.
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

/// Stores the share of low-priority notifications that the node wants left out (8.85).
pub(super) fn keep_share(sgw: &mut Controller, node: Option<Endpoint>, ies: Ies<'_>) {
    let peer = node.and_then(|node| sgw.peers.get_mut(node.address));
    if let (Some(peer), Some(&[delay, share, ..])) =
        (peer, ies.find(IeType::THROTTLING, 0).map(|ie| ie.value))
    {
        let until = sgw.clock.now + EpcTimer(delay).duration().unwrap_or_default();
        peer.throttling = (if share > 100 { 0 } else { share }, until);
    }
}
