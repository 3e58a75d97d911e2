//! Finds the UDP port of an eNodeB behind a NAT that has changed it.
//!
//! GTP-U goes to port 2152, and an eNodeB may send from any port (TS 29.281 4.4.2). So the source
//! port of uplink is only a candidate. It becomes the destination port if
//!
//! 1. the uplink had a valid TEID,
//! 2. the eNodeB does not answer an Echo Request on the port in use, and
//! 3. it answers an Echo Request on the candidate, with that request's random sequence number.
//!
//! The address never changes: packets go only to the one that signalling gave.

use std::{
    net::{IpAddr, SocketAddr},
    sync::atomic::Ordering::Relaxed,
    time::{Duration, Instant},
};

use sgw_common::{Address, Peer, SenderPort, UdpPorts};
use sgw_tunnel::Side;
use sgw_wire::gtpu;

use crate::{Shared, lock, maps::Mapped, peers::Entry};

/// How long the candidate port may take to answer.
const TIMEOUT: Duration = Duration::from_secs(3);
/// The pause after a search that found nothing doubles from a second up to this.
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

/// The table in which XDP and the slow path note the source ports of uplink.
pub struct SenderPorts(pub Mapped<SenderPort>);

impl SenderPorts {
    /// Notes the sender of an uplink packet with a valid TEID, as XDP does.
    pub fn note(&self, from: SocketAddr) {
        if from.port() != gtpu::PORT {
            let (SenderPort(entry), sender) = self.entry(from.ip());
            let updated = |old| SenderPort::updated(old, sender, from.port().to_be());
            let _ = entry.try_update(Relaxed, Relaxed, updated);
        }
    }

    fn port_of(&self, address: IpAddr) -> Option<u16> {
        let (SenderPort(entry), sender) = self.entry(address);
        let port = entry.load(Relaxed) ^ SenderPort::reserved_for(sender);
        let port = u16::try_from(port).ok().filter(|port| *port != 0);
        port.map(u16::from_be)
    }

    /// Asks for the port of the next packet from `address`. Addresses that share an entry take
    /// turns at random.
    fn reserve(&self, address: IpAddr) {
        let (SenderPort(entry), sender) = self.entry(address);
        let old = entry.load(Relaxed);
        if old == 0 || old as u16 != 0 || rand::random() {
            entry.store(SenderPort::reserved_for(sender), Relaxed);
        }
    }

    fn entry(&self, address: IpAddr) -> (&SenderPort, u32) {
        let sender = Address::from(address).v4();
        (&self.0[SenderPort::index(sender) as usize], sender)
    }
}

/// The search for one peer's port.
#[derive(Clone, Default)]
pub struct PortSearch {
    step: Step,
    /// The start of the last search, and the pause from then until the next.
    last: Option<(Instant, Duration)>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Step {
    #[default]
    Idle,
    /// An Echo Request has gone to the port in use.
    AskedCurrent { candidate: u16 },
    /// That got no answer, and an Echo Request has gone to the candidate.
    AskedCandidate { candidate: u16, sequence: u16 },
}

impl PortSearch {
    /// Returns the port and sequence number of the Echo Request to send now.
    fn advance(&mut self, now: Instant, current: u16, seen: Option<u16>) -> Option<(u16, u16)> {
        let sequence = rand::random();
        let (started, pause) = self.last.unwrap_or((now, Duration::ZERO));
        match self.step {
            Step::Idle if now >= started + pause => {
                let candidate = seen.filter(|port| *port != current)?;
                let pause = (2 * pause).clamp(Duration::from_secs(1), LONGEST_PAUSE);
                (self.step, self.last) = (Step::AskedCurrent { candidate }, Some((now, pause)));
                return Some((current, sequence));
            }
            Step::AskedCurrent { candidate } => {
                self.step = Step::AskedCandidate {
                    candidate,
                    sequence,
                };
                return Some((candidate, sequence));
            }
            Step::AskedCandidate { .. } if now >= started + TIMEOUT => self.step = Step::Idle,
            _ => {}
        }
        None
    }
}

/// Takes each search a step further. The time between two calls is what the port in use gets to
/// answer first.
pub fn search_ports(shared: &Shared) {
    if shared.settings.echo_interval.is_none() {
        return;
    }
    let (now, mut requests, mut watched) = (Instant::now(), Vec::new(), Vec::new());
    let mut peers = lock(&shared.peers);
    for (index, peer) in peers.iter_mut() {
        let ports = udp_ports(shared, index);
        if !is_watched(peer, ports) {
            continue;
        }
        if peer.answers_echo == Some(false) {
            ports.set_destination(gtpu::PORT);
        }
        watched.push(peer.address);
        let seen = shared.sender_ports.port_of(peer.address);
        let request = peer.port_search.advance(now, ports.destination(), seen);
        if let (Some(source), Some((port, sequence))) = (peer.source, request) {
            requests.push((source, SocketAddr::new(peer.address, port), sequence));
        }
    }
    drop(peers);
    for address in watched {
        shared.sender_ports.reserve(address);
    }
    for (source, to, sequence) in requests {
        let request = gtpu::echo_request(sequence);
        shared.sockets.send_signalling(source, to, &request);
    }
}

/// An eNodeB that answers on port 2152 needs no search, whatever ports it sends from.
fn is_watched(peer: &Entry, ports: &UdpPorts) -> bool {
    let missed_echo = peer.echo.is_some_and(|(_, unanswered)| unanswered > 1);
    let is_in_doubt = peer.answers_echo != Some(true) || missed_echo;
    (peer.side == Side::Access && peer.tunnels > 0 && peer.speaks_gtp)
        && (is_in_doubt || ports.destination() != gtpu::PORT)
}

/// Any Echo Response ends the peer's search, so a forger gets one guess at the sequence number.
pub fn echo_answered(shared: &Shared, from: SocketAddr, sequence: Option<u16>) {
    let mut peers = lock(&shared.peers);
    let (Some(sequence), Some((index, peer))) = (sequence, peers.on_side(from.ip(), Side::Access))
    else {
        return;
    };
    let candidate = from.port();
    let confirmed = Step::AskedCandidate {
        candidate,
        sequence,
    };
    if std::mem::take(&mut peer.port_search.step) == confirmed {
        udp_ports(shared, index).set_destination(candidate);
        // Set under the same lock, or the next search would go back to port 2152.
        (peer.port_search.last, peer.answers_echo) = (None, Some(true));
        drop(peers);
        let address = from.ip();
        tracing::info!("the user-plane peer {address} is behind a NAT, on port {candidate}");
    }
}

/// Where GTP-U for the node at `address` goes.
pub fn destination(shared: &Shared, address: IpAddr) -> SocketAddr {
    let index = lock(&shared.peers)
        .on_side(address, Side::Access)
        .map(|(index, _)| index);
    let port = index.map_or(gtpu::PORT, |index| udp_ports(shared, index).destination());
    SocketAddr::new(address, port)
}

/// Keeps the port that the previous process had found for a peer.
pub fn inherit_port(shared: &Shared, old: &Peer, new: &Peer) {
    let port = old.udp_ports.destination();
    let is_same_path =
        (old.source.get(), old.address.get()) == (new.source.get(), new.address.get());
    if port != 0 && port != gtpu::PORT && is_same_path && shared.settings.echo_interval.is_some() {
        new.udp_ports.set_destination(port);
    }
}

fn udp_ports(shared: &Shared, peer: u16) -> &UdpPorts {
    &shared.maps.peers[usize::from(peer)].udp_ports
}
