//! GTP-U path management (TS 29.281 7.2 and 7.3.1): Echo Requests, and the tunnels that Error
//! Indications are about.

use std::{
    collections::VecDeque,
    net::IpAddr,
    thread,
    time::{Duration, Instant},
};

use sgw_common::{Action, DropReason, Route};
use sgw_tunnel::{Endpoint, Event, Side};
use sgw_wire::{Teid, gtpu};

use crate::{Shared, channel::Receiver, lock, maps::occupant, nat, peers::Entry};

/// Error Indications that may wait for the next search.
pub const MAX_ERROR_INDICATIONS: usize = 4096;
const FIRST_ECHO_AFTER: Duration = Duration::from_secs(5);
const T3_RESPONSE: Duration = Duration::from_secs(3);
const N3_REQUESTS: u8 = 3;
/// How long an access peer whose path has failed is still asked after its last tunnel has gone.
const UNUSED_PROBE_TIME: Duration = Duration::from_secs(60);
const TICK: Duration = Duration::from_millis(250);

/// An Error Indication that has come in.
#[derive(Clone, Copy)]
pub struct ErrorIndication {
    /// The sender's TEID that it does not know.
    pub teid: Teid,
    /// The GTP-U Peer Address IE, if there is one.
    pub named: Option<IpAddr>,
    pub source: IpAddr,
    /// Our address that it came to.
    pub own: IpAddr,
}

impl ErrorIndication {
    /// The peers that it may be from, the likelier first. A node may send from another address than
    /// the tunnel's, and one behind NAT names its private address, which another node may have too.
    fn senders(self, shared: &Shared) -> impl Iterator<Item = (usize, IpAddr, Side)> {
        let named = self.named.filter(|&named| named != self.source);
        let addresses = [self.source].into_iter().chain(named).enumerate();
        let sides = |(rank, address)| [Side::Access, Side::Core].map(|side| (rank, address, side));
        addresses
            .flat_map(sides)
            .filter(move |&(.., side)| shared.current.load().admits(side, self.source, self.own))
    }
}

/// The paths that the latest tunnels left when they began to buffer.
#[derive(Default)]
pub struct ReleasedPaths(VecDeque<(Teid, Endpoint)>);

impl ReleasedPaths {
    const MOST: usize = 4096;

    pub fn note(&mut self, local: Teid, left: Endpoint) {
        self.0.truncate(Self::MOST - 1);
        self.0.push_front((local, left));
    }

    fn take(&mut self, left: Endpoint) -> Option<Teid> {
        let place = self.0.iter().position(|entry| entry.1 == left)?;
        self.0.remove(place).map(|entry| entry.0)
    }
}

/// Runs until the slow path, which sends the Error Indications, has stopped.
pub fn supervise(shared: &Shared, error_indications: &Receiver<ErrorIndication>) {
    let (mut next_tick, mut sequence) = (Instant::now(), rand::random());
    loop {
        crate::watchdog::beat();
        let Some(indications) = error_indications.receive(TICK) else {
            return;
        };
        if !indications.is_empty() {
            let started = Instant::now();
            report(shared, &indications);
            thread::sleep(3 * started.elapsed());
        }
        if Instant::now() >= next_tick && shared.may_forward() {
            next_tick = Instant::now() + TICK;
            send_echoes(shared, &mut sequence);
            nat::search_ports(shared);
        }
    }
}

/// Finds the tunnels that these Error Indications name, in one scan of the slots. An index by
/// remote TEID would slow every path switch and take memory for every bearer, for a rare event.
fn report(shared: &Shared, indications: &[ErrorIndication]) {
    // Each path that one of them may be about, with that one's place and the sender's rank.
    let mut paths = Vec::new();
    for (place, indication) in indications.iter().enumerate() {
        for (rank, address, side) in indication.senders(shared) {
            let peer = lock(&shared.peers).index(address, side);
            let route = peer.map(|peer| Route::new(Action::Forward, peer, indication.teid.0));
            paths.extend(route.map(|route| (route.path(), place, rank)));
        }
    }
    paths.sort_unstable();
    let slots = if paths.is_empty() {
        &[]
    } else {
        shared.used_slots()
    };
    let mut best_ranks = vec![None; indications.len()];
    let mut tunnels = Vec::new();
    for (local, route) in slots.iter().filter_map(occupant) {
        let sought = &paths[paths.partition_point(|path| path.0 < route.path())..];
        let matching = &sought[..sought.partition_point(|path| path.0 == route.path())];
        for &(_, place, rank) in matching {
            best_ranks[place] = Some(rank.min(best_ranks[place].unwrap_or(rank)));
        }
        tunnels.extend((!matching.is_empty()).then_some((local, route, matching)));
    }
    for (local, route, matching) in tunnels {
        if (matching.iter()).any(|&(_, place, rank)| best_ranks[place] == Some(rank)) {
            let (address, teid) = (shared.maps.address(route), Teid(route.value()));
            let remote = Endpoint { address, teid };
            (shared.events)(Event::ErrorIndication { local, remote });
        }
    }
    let is_late = |indication: &ErrorIndication| {
        let (teid, mut senders) = (indication.teid, indication.senders(shared));
        senders.any(|(_, address, side)| {
            side == Side::Access && report_late(shared, Endpoint { address, teid })
        })
    };
    let unmatched = indications
        .iter()
        .zip(best_ranks)
        .filter(|it| it.1.is_none());
    let strays = unmatched
        .filter(|(indication, _)| !is_late(indication))
        .count();
    shared
        .maps
        .count_drops(DropReason::StrayErrorIndication, strays as u64);
}

/// Whether `remote` is the path that a tunnel has left, and that tunnel still buffers.
fn report_late(shared: &Shared, remote: Endpoint) -> bool {
    let buffers = |local: &Teid| {
        shared
            .maps
            .tunnel(*local)
            .is_some_and(|(_, route)| route.action() == Action::Buffer)
    };
    let local = lock(&shared.released).take(remote).filter(buffers);
    local
        .inspect(|&local| (shared.events)(Event::LateErrorIndication { local, remote }))
        .is_some()
}

fn send_echoes(shared: &Shared, sequence: &mut u16) {
    let Some(interval) = shared.settings.echo_interval else {
        return;
    };
    let (now, mut peers) = (Instant::now(), lock(&shared.peers));
    let (mut due, mut events) = (Vec::new(), Vec::new());
    for (_, peer) in peers.iter_mut().filter(|(_, peer)| peer.speaks_gtp) {
        if peer.tunnels > 0 || probe_unused(peer, now, &mut events) {
            due.extend(echo_due(peer, now, interval, &mut events));
        }
    }
    // Under the lock, so that a failure cannot be reported after the recovery that follows it.
    events.into_iter().for_each(&shared.events);
    drop(peers);
    for (source, address) in due {
        *sequence = sequence.wrapping_add(1);
        lock(&shared.peers).echoes.insert(*sequence, address);
        let to = nat::destination(shared, address);
        shared
            .sockets
            .send_signalling(source, to, &gtpu::echo_request(*sequence));
    }
}

/// Whether a peer without tunnels is still to be asked. The controller may keep tunnels away from
/// a failed path, so it must hear soon when the path is back, or when nobody watches it any more.
fn probe_unused(peer: &mut Entry, now: Instant, events: &mut Vec<Event>) -> bool {
    if !peer.is_failed_access() {
        return false;
    } else if now >= peer.since + UNUSED_PROBE_TIME {
        (peer.answers_echo, peer.echo) = (None, None);
        events.push(Event::PathRecovered(peer.address));
        return false;
    }
    if let Some((due, _)) = &mut peer.echo {
        *due = (now + T3_RESPONSE).min(*due);
    }
    true
}

/// Our address and the peer's, if an Echo Request to the peer is due now.
fn echo_due(
    peer: &mut Entry,
    now: Instant,
    interval: Duration,
    events: &mut Vec<Event>,
) -> Option<(IpAddr, IpAddr)> {
    let (due, unanswered) = *peer
        .echo
        .get_or_insert((now + interval.min(FIRST_ECHO_AFTER), 0));
    if now < due {
        return None;
    }
    if unanswered == N3_REQUESTS {
        if peer.answers_echo.replace(false) != Some(false) {
            tracing::warn!("the user-plane peer {} does not answer Echo", peer.address);
        }
        if peer.side == Side::Access && peer.tunnels > 0 {
            events.push(Event::PathFailed(peer.address));
        }
        peer.echo = Some((now + interval, 0));
        return None;
    }
    peer.echo = Some((now + interval.min(T3_RESPONSE), unanswered + 1));
    Some((peer.source?, peer.address))
}

/// Takes an Echo Response. One from an unknown address is matched by its sequence number, as a
/// peer may answer from another address than the one that was asked.
pub fn echo_answered(shared: &Shared, source: IpAddr, sequence: Option<u16>) {
    let mut peers = lock(&shared.peers);
    let asked = sequence.and_then(|sequence| peers.echoes.remove(&sequence));
    let address = asked
        .filter(|_| peers.find(source).is_empty())
        .unwrap_or(source);
    for index in peers.find(address) {
        if let (Some(peer), Some(interval)) = (peers.get_mut(index), shared.settings.echo_interval)
        {
            if peer.is_failed_access() {
                (shared.events)(Event::PathRecovered(address));
            }
            if peer.answers_echo.replace(true) == Some(false) {
                tracing::info!("the user-plane peer {address} answers Echo again");
            }
            peer.echo = Some((Instant::now() + interval, 0));
        }
    }
}
