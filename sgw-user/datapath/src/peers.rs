//! The user-plane peers that tunnels name, each with its entry in the map.

use std::{
    net::IpAddr,
    sync::atomic::Ordering::SeqCst,
    time::{Duration, Instant},
};

use hashbrown::HashMap;
use sgw_common::{Address, Hop, Peer, SlowReason, fold};
use sgw_tunnel::Side;
use slab::Slab;

use crate::{
    Settings,
    maps::{Maps, active_hop},
    nat::PortSearch,
    net::Resolution,
};

/// A peer without tunnels keeps its entry: End Markers still name it, and UEs come back.
const LINGER: Duration = Duration::from_secs(60);
const LINGER_WHEN_CROWDED: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub struct Entry {
    pub address: IpAddr,
    pub side: Side,
    /// Our address towards the peer.
    pub source: Option<IpAddr>,
    pub tunnels: u32,
    /// `None` until the peer is first resolved.
    pub resolution: Option<Resolution>,
    /// When the entry was made, or when its count of tunnels last fell to zero.
    pub since: Instant,
    /// False for an LMA, which gets no Echo Requests.
    pub speaks_gtp: bool,
    pub answers_echo: Option<bool>,
    /// When the next Echo Request is due, and how many are unanswered.
    pub echo: Option<(Instant, u8)>,
    pub port_search: PortSearch,
}

impl Entry {
    /// Whether the controller has been told that the path to this peer has failed.
    pub fn is_failed_access(&self) -> bool {
        self.side == Side::Access && self.answers_echo == Some(false)
    }
}

/// An entry's index in the map is one more than its key here, since [`Peer::NONE`] is zero.
pub struct Peers {
    /// The sides on which each tunnel has its own UDP source port.
    port_per_tunnel: Vec<Side>,
    indexes: HashMap<(IpAddr, Side), u16>,
    entries: Slab<Entry>,
    /// Where each unanswered Echo Request went, by its sequence number.
    pub echoes: HashMap<u16, IpAddr>,
}

impl Peers {
    pub fn new(settings: &Settings) -> Self {
        let mut port_per_tunnel = vec![Side::Access, Side::Core];
        port_per_tunnel.retain(|side| settings.has_port_per_tunnel(*side));
        Self {
            port_per_tunnel,
            indexes: HashMap::new(),
            echoes: HashMap::new(),
            entries: Slab::new(),
        }
    }

    /// Counts a tunnel to this peer. Returns its index, and whether it is new.
    pub fn acquire(
        &mut self,
        maps: &Maps,
        address: IpAddr,
        side: Side,
        source: Option<IpAddr>,
    ) -> (u16, bool) {
        if let Some(&index) = self.indexes.get(&(address, side)) {
            self.entries[usize::from(index) - 1].tunnels += 1;
            return (index, false);
        }
        if self.entries.len() + 1 >= Peer::COUNT as usize {
            return (Peer::NONE, false);
        }
        let key = self.entries.insert(Entry {
            address,
            side,
            source,
            tunnels: 1,
            resolution: None,
            since: Instant::now(),
            speaks_gtp: false,
            answers_echo: None,
            echo: None,
            port_search: PortSearch::default(),
        });
        let index = key as u16 + 1;
        self.indexes.insert((address, side), index);
        let peer = &maps.peers[usize::from(index)];
        write_addresses(peer, source, address);
        peer.udp_ports.reset(self.port_per_tunnel.contains(&side));
        (index, true)
    }

    pub fn release(&mut self, index: u16) {
        if let Some(entry) = self.get_mut(index) {
            entry.tunnels -= 1;
            if entry.tunnels == 0 {
                entry.since = Instant::now();
            }
        }
    }

    pub fn forget_unused(&mut self) {
        let crowded = self.entries.len() > Peer::COUNT as usize / 2;
        let (now, linger) = (
            Instant::now(),
            if crowded { LINGER_WHEN_CROWDED } else { LINGER },
        );
        self.entries.retain(|_, entry| {
            let stays = entry.tunnels > 0 || now < entry.since + linger || entry.is_failed_access();
            if !stays {
                self.indexes.remove(&(entry.address, entry.side));
            }
            stays
        });
    }

    pub fn get(&self, index: u16) -> Option<&Entry> {
        self.entries.get(usize::from(index).checked_sub(1)?)
    }

    pub fn get_mut(&mut self, index: u16) -> Option<&mut Entry> {
        self.entries.get_mut(usize::from(index).checked_sub(1)?)
    }

    /// The index and entry of the peer with this address on one side.
    pub fn on_side(&mut self, address: IpAddr, side: Side) -> Option<(u16, &mut Entry)> {
        let index = *self.indexes.get(&(address, side))?;
        Some((index, self.get_mut(index)?))
    }

    /// The index of the peer with this address on one side.
    pub fn index(&self, address: IpAddr, side: Side) -> Option<u16> {
        self.indexes.get(&(address, side)).copied()
    }

    /// The indexes that this address has, on either side.
    pub fn find(&self, address: IpAddr) -> Vec<u16> {
        let indexes = [Side::Access, Side::Core].map(|side| self.indexes.get(&(address, side)));
        indexes.into_iter().flatten().copied().collect()
    }

    pub fn iter(&self) -> impl Iterator<Item = (u16, &Entry)> {
        self.entries
            .iter()
            .map(|(key, entry)| (key as u16 + 1, entry))
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = (u16, &mut Entry)> {
        let entries = self.entries.iter_mut();
        entries.map(|(key, entry)| (key as u16 + 1, entry))
    }
}

pub fn write_addresses(peer: &Peer, source: Option<IpAddr>, address: IpAddr) {
    let (from, to) = (
        source.map_or(Address::NONE, Address::from),
        Address::from(address),
    );
    write_hop(peer, Err(SlowReason::NoRoute));
    peer.source.set(from);
    peer.address.set(to);
    peer.pair
        .set(u64::from(from.v4()) | u64::from(to.v4()) << 32);
    peer.sum.set(fold(from.sum() + to.sum()).into());
    peer.v6.set(address.is_ipv6().into());
}

/// Changes the hop in one step, and says whether it differs from the old one.
pub fn write_hop(peer: &Peer, hop: Result<Hop, SlowReason>) -> bool {
    let mut hop = hop.unwrap_or_else(|reason| Hop {
        slow_reason: reason as u16,
        ..Hop::default()
    });
    if hop.tag_count == 0 && peer.v6.get() == 0 {
        hop.plain_mtu = hop.mtu;
    }
    let differs = hop != active_hop(peer);
    if differs {
        let spare = !peer.active.load(SeqCst) & 1;
        peer.hops[spare as usize].set(hop);
        peer.active.store(spare, SeqCst);
    }
    differs
}

/// Why XDP cannot use this hop.
pub fn slow_reason(hop: &Hop) -> Option<SlowReason> {
    let reason = SlowReason::ALL.get(usize::from(hop.slow_reason));
    reason.copied().filter(|_| !hop.has(Hop::READY))
}
