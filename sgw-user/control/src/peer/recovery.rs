//! What a message says of its sender: that it lives, its features, and its restart counter
//! (7.2.0; TS 23.007 18).
//!
//! | The message | Its Recovery IE belongs to |
//! |---|---|
//! | has its sender's F-TEID | the node in that F-TEID |
//! | is an Echo Response | the node that was asked |
//! | comes from an address that no other node has | the node at that address |
//! | comes from an address that other nodes have | perhaps one of them: each is asked with Echo |

use std::net::IpAddr;

use sgw_wire::gtpv2::{Ies, Message, MessageType, NodeFeatures, Recovery};

use super::{EchoCounter, Peer, identity};
use crate::{
    Controller, Role,
    procedure::{echo, restoration},
};

/// A restart counter that may be a node's.
#[derive(Debug, Clone, Copy)]
pub struct Unconfirmed {
    counter: u8,
    /// The sessions of this generation were set up after the counter came, so they survive if Echo
    /// confirms it. `None` once Echo has been answered.
    generation: Option<u32>,
}

/// Takes a message of a peer in `role` that came from `source`. `address` is the same for a
/// request, and for a response the address that was asked. Gives the node that the message names
/// as its sender, if it names one.
pub fn heard(
    sgw: &mut Controller,
    role: Role,
    (source, address): (IpAddr, IpAddr),
    message: &Message<'_>,
) -> Option<IpAddr> {
    let kind = message.header.kind;
    let named = identity::own_fteid(message).and_then(|fteid| {
        let node = sgw.config.control_endpoint(fteid, role, Some(source))?;
        Some((fteid, node.address))
    });
    let Some((fteid, node)) = named else {
        heard_at(sgw, (source, address), kind, message.ies);
        return None;
    };
    // An MME has no say over a PGW whose address it claims, nor the reverse.
    let is_foreign = |peer: &Peer| peer.is_only_opposite(role);
    if node != source && sgw.peers.get(node).is_some_and(is_foreign) {
        return Some(node);
    }
    for other in fteid.addresses().chain([address, source]) {
        sgw.peers.add_address(node, other, &mut sgw.effects.records);
    }
    let counter = message.get::<Recovery>(0).map(|recovery| recovery.0);
    sgw.peers.update(node, &mut sgw.effects.records, |peer| {
        peer.named = true;
    });
    note(sgw, node, node == source, kind, counter, None);
    // A dual-stack node may have sessions under its address of either family.
    for twin in fteid.addresses().filter(|&twin| twin != node) {
        let is_node = |peer: &Peer| peer.named && !is_foreign(peer);
        if sgw.peers.get(twin).is_some_and(is_node) {
            note(sgw, twin, false, kind, counter, None);
        }
    }
    if address != node {
        note(sgw, address, address == source, kind, None, None);
    }
    Some(node)
}

/// The same for a message without an F-TEID of its sender.
pub fn heard_at(
    sgw: &mut Controller,
    (source, address): (IpAddr, IpAddr),
    kind: MessageType,
    ies: Ies<'_>,
) {
    let counter = ies.get::<Recovery>(0).map(|recovery| recovery.0);
    let is_echo = kind <= MessageType::ECHO_RESPONSE;
    let features = is_echo.then(|| ies.get::<NodeFeatures>(0)).flatten();
    let is_shared = kind != MessageType::ECHO_RESPONSE
        && (is_echo || counter.is_some())
        && !sgw.peers.nodes_behind(address).is_empty();
    if !is_shared {
        return note(sgw, address, address == source, kind, counter, features);
    }
    let mut nodes = sgw.peers.nodes_behind(address).to_vec();
    if sgw.peers.is_other_address(address) {
        for &node in nodes.iter().filter(|_| features.is_some()) {
            sgw.peers.update(node, &mut sgw.effects.records, |peer| {
                peer.features = features;
            });
        }
    } else {
        // A PGW that forwards for others speaks for itself only in Echo.
        let own = counter.filter(|_| is_echo);
        note(sgw, address, address == source, kind, own, features);
        nodes.push(address);
    }
    for node in nodes {
        counter.inspect(|&counter| confirm(sgw, node, counter));
    }
}

/// Asks `node` for its restart counter, unless `counter` is known or has been checked before.
pub fn confirm(sgw: &mut Controller, node: IpAddr, counter: u8) {
    let is_new = |peer: &&mut Peer| {
        peer.is_used()
            && peer.restart_counter != Some(counter)
            && peer.unconfirmed.is_none_or(|last| last.counter != counter)
    };
    let Some(peer) = sgw.peers.get_mut(node).filter(is_new) else {
        return;
    };
    sgw.node.generation += 1;
    sgw.node.store(&mut sgw.effects.records);
    peer.unconfirmed = Some(Unconfirmed {
        counter,
        generation: Some(sgw.node.generation),
    });
    echo::ask(sgw, node);
}

fn note(
    sgw: &mut Controller,
    node: IpAddr,
    is_source: bool,
    kind: MessageType,
    counter: Option<u8>,
    features: Option<NodeFeatures>,
) {
    let ours = sgw.restart_counter;
    let (mut restarted, mut is_back, mut generation) = (false, false, None);
    sgw.peers.update(node, &mut sgw.effects.records, |peer| {
        peer.heard |= is_source;
        peer.lagging &= !kind.is_response();
        is_back = peer.silent_since.take().is_some();
        peer.features = features.or(peer.features);
        let Some(counter) = counter else { return };
        restarted = has_restarted(peer, kind, counter, ours);
        if let Some(unconfirmed) = &mut peer.unconfirmed {
            if unconfirmed.counter == counter {
                generation = unconfirmed.generation.take();
            } else if kind == MessageType::ECHO_RESPONSE {
                unconfirmed.generation = None;
            }
        }
    });
    if is_back {
        sgw.effects
            .log
            .push(sgw.subject.line("peer answers again", Some(node)));
    }
    if restarted {
        sgw.statistics.counters.peer_restarts += 1;
        sgw.warn("peer restarted", node);
        restoration::peer_restarted(sgw, node, generation);
    }
}

/// Takes a peer's restart counter, and says whether the peer has lost sessions that we still have.
fn has_restarted(peer: &mut Peer, kind: MessageType, counter: u8, ours: u8) -> bool {
    let fresh = kind == MessageType::ECHO_RESPONSE;
    if fresh && peer.echo_counter != EchoCounter::ItsOwn {
        if counter == ours {
            peer.echo_counter = EchoCounter::SameAsOurs;
            return false;
        } else if peer.echo_counter == EchoCounter::SameAsOurs {
            // The earlier counter only happened to equal ours.
            peer.restart_counter.get_or_insert(ours);
        }
        peer.echo_counter = EchoCounter::ItsOwn;
    }
    // The counter wraps. An older one comes from a late message, unless we have just asked for it.
    let ahead = peer
        .restart_counter
        .map(|known| counter.wrapping_sub(known) as i8);
    if fresh || !peer.is_used() || ahead.is_none_or(|ahead| ahead > 0) {
        peer.restart_counter = Some(counter);
    }
    let restarted = ahead.is_some_and(|ahead| ahead > 0);
    if restarted {
        peer.restarts = peer.restarts.wrapping_add(1);
        peer.overload = None;
    }
    restarted && peer.is_used()
}
