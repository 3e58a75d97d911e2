//! Path management (7.1; TS 23.007 18 and 20): Echo, and peers' restart counters.

use std::net::IpAddr;

use sgw_wire::gtpv2::{Builder, Cause, Header, Ies, MessageType, NodeFeatures, Recovery};

use super::{Continuation, restoration};
use crate::{
    Controller, Role,
    clock::Timer,
    peer::{EchoCounter, Peer},
    transaction::{Path, Reply},
};

fn introduce(out: &mut Builder<'_>, restart_counter: u8) {
    let features = NodeFeatures(
        NodeFeatures::PRN | NodeFeatures::MABR | NodeFeatures::CIOT | NodeFeatures::ETH,
    );
    out.put(0, Recovery(restart_counter)).put(0, features);
}

pub fn request(sgw: &mut Controller, path: Path, header: Header, ies: Ies<'_>) {
    heard(sgw, path, header.kind, ies);
    let counter = sgw.restart_counter;
    sgw.send_once(
        path,
        Header {
            kind: MessageType::ECHO_RESPONSE,
            ..header
        },
        |out| introduce(out, counter),
    );
}

pub fn schedule(sgw: &mut Controller) {
    let next = sgw
        .config
        .echo_interval
        .map(|interval| sgw.clock.now + interval);
    sgw.clock.reset(Timer::Echo, None, next);
}

/// Asks every peer that has sessions, unless it has yet to answer the last time.
pub fn supervise(sgw: &mut Controller) {
    let role = |peer: &Peer| {
        if peer.sessions(Role::Pgw) > 0 {
            Role::Pgw
        } else {
            Role::Mme
        }
    };
    let due = sgw
        .peers
        .iter()
        .filter(|(_, peer)| peer.is_used() && !peer.asked);
    let mut due: Vec<(IpAddr, Role)> = due.map(|(address, peer)| (address, role(peer))).collect();
    due.sort_unstable_by_key(|peer| peer.0);
    for (address, role) in due {
        let counter = sgw.restart_counter;
        let outgoing = sgw.build_request(
            sgw.to_peer(role, address),
            MessageType::ECHO_REQUEST,
            None,
            |out, _| introduce(out, counter),
        );
        sgw.ask(
            Default::default(),
            None,
            [outgoing].into(),
            Continuation::Echo,
        );
        if let Some(peer) = sgw.peers.get_mut(address) {
            peer.asked = true;
        }
    }
    schedule(sgw);
}

pub fn response(sgw: &mut Controller, reply: &Reply<'_>) {
    let Some(address) = reply.from.path.address() else {
        return;
    };
    let Some(peer) = sgw.peers.get_mut(address) else {
        return;
    };
    peer.asked = false;
    if reply.cause.cause != Cause::REMOTE_PEER_NOT_RESPONDING {
        return;
    }
    let (now, was_up) = (sgw.clock.now, peer.silent_since.is_none());
    let since = *peer.silent_since.get_or_insert(now);
    if was_up {
        sgw.statistics.counters.path_failures += 1;
        sgw.warn("peer does not answer Echo", address);
    }
    if sgw
        .config
        .path_failure_timeout
        .is_some_and(|timeout| since + timeout <= now)
    {
        sgw.warn("peer is given up", address);
        restoration::lose_peer(sgw, address, false);
    }
}

/// Takes what any message says of its sender: that it lives, its features, its restart counter.
pub fn heard(sgw: &mut Controller, path: Path, kind: MessageType, ies: Ies<'_>) {
    let Some(address) = path.address() else {
        return;
    };
    let (ours, counter) = (sgw.restart_counter, ies.get::<Recovery>(0));
    let (mut restarted, mut is_back) = (false, false);
    sgw.peers.update(address, &mut sgw.effects.records, |peer| {
        peer.heard = true;
        peer.lagging &= !kind.is_response();
        is_back = peer.silent_since.take().is_some();
        if kind <= MessageType::ECHO_RESPONSE {
            peer.features = ies.get(0).or(peer.features);
        }
        restarted =
            counter.is_some_and(|Recovery(counter)| has_restarted(peer, kind, counter, ours));
    });
    if is_back {
        sgw.effects
            .log
            .push(sgw.subject.line("peer answers again", Some(address)));
    }
    if restarted {
        sgw.statistics.counters.peer_restarts += 1;
        sgw.warn("peer restarted", address);
        restoration::lose_peer(sgw, address, true);
    }
}

fn has_restarted(peer: &mut Peer, kind: MessageType, counter: u8, ours: u8) -> bool {
    let fresh = kind == MessageType::ECHO_RESPONSE;
    if fresh && peer.echo_counter != EchoCounter::ItsOwn {
        if counter == ours {
            peer.echo_counter = EchoCounter::SameAsOurs;
            return false;
        } else if peer.echo_counter == EchoCounter::SameAsOurs {
            // It was its own after all.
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
    peer.restarts = peer.restarts.wrapping_add(restarted.into());
    restarted && peer.is_used()
}
