//! Path management (7.1; TS 23.007 18 and 20): Echo Requests, and peers that do not answer them.

use std::net::IpAddr;

use sgw_wire::gtpv2::{Builder, Cause, Header, Ies, MessageType, NodeFeatures, Recovery};

use super::{Continuation, restoration};
use crate::{
    Controller, Role,
    clock::Timer,
    peer::recovery,
    transaction::{Path, Reply},
};

fn introduce(out: &mut Builder<'_>, restart_counter: u8) {
    let features = NodeFeatures(
        NodeFeatures::PRN | NodeFeatures::MABR | NodeFeatures::CIOT | NodeFeatures::ETH,
    );
    out.put(0, Recovery(restart_counter)).put(0, features);
}

pub fn request(sgw: &mut Controller, path: Path, header: Header, ies: Ies<'_>) {
    if let Some(source) = path.address() {
        recovery::heard_at(sgw, (source, source), header.kind, ies);
    }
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
    let used = sgw.peers.iter().filter(|(_, peer)| peer.is_used());
    let due = used.filter(|&(address, _)| !sgw.peers.is_other_address(address));
    let mut due: Vec<IpAddr> = due.map(|(address, _)| address).collect();
    due.sort_unstable();
    due.into_iter().for_each(|address| ask(sgw, address));
    schedule(sgw);
}

/// Sends a peer an Echo Request, unless one awaits its response.
pub fn ask(sgw: &mut Controller, address: IpAddr) {
    let Some(peer) = sgw.peers.get_mut(address).filter(|peer| !peer.asked) else {
        return;
    };
    peer.asked = true;
    let is_pgw = peer.sessions(Role::Pgw) > 0;
    let role = if is_pgw { Role::Pgw } else { Role::Mme };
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
        restoration::peer_given_up(sgw, address);
    }
}
