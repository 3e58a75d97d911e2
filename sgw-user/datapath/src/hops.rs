//! Keeps each peer's hop equal to what the kernel would do, as routes, neighbours, devices and
//! IPsec policies change.

use std::{
    net::Ipv4Addr,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use anyhow::Result;
use aya::maps::{HashMap, MapData};
use sgw_common::{Hop, SlowReason};

use crate::{
    Shared, XdpMode,
    guard::IpsecGuard,
    interfaces::Interfaces,
    lock,
    maps::Plain,
    net::{Exit, Link, Network, Resolution, Resolver, Watch},
    peers::{Entry, write_hop},
    ports::StandbyPorts,
    priority,
    slow::Command,
};

/// How often neighbours that do not answer are asked again.
const TICK: Duration = Duration::from_secs(1);
/// A path MTU that the kernel learns comes with no notification, so everything is read again
/// this often.
const TICKS_BETWEEN_SWEEPS: u32 = 10;
/// The longest pause after reading everything again, and after a batch of neighbours' changes.
const LONGEST_REST: Duration = Duration::from_millis(100);
const NEIGHBOUR_REST: Duration = Duration::from_millis(2);

/// Resolves a peer and writes its hop. With `if_new`, a peer that another thread has resolved
/// meanwhile keeps its hop, which is from a later state of the network.
pub fn resolve(shared: &Shared, resolver: &mut Resolver, index: u16, if_new: bool) {
    let found = lock(&shared.peers)
        .get(index)
        .map(|entry| (entry.source, entry.address));
    let Some((source, address)) = found else {
        return;
    };
    let network = shared.network();
    let mut resolution = source.map_or(Resolution::UNKNOWN, |source| {
        if shared.settings.is_same_host(source) {
            return crate::same_host::resolve(&network, shared.settings.same_host_s5u);
        }
        let vrf = lock(&shared.sockets.vrfs).of(source);
        let resolution = resolver.resolve(&network, source, vrf, address);
        // The kernel routes nothing from an IPv4 address that the partner's host has.
        if shared.settings.lease.is_none() || resolution.device.is_some() || source.is_ipv6() {
            return resolution;
        }
        let mut early = resolver.resolve(&network, Ipv4Addr::UNSPECIFIED.into(), vrf, address);
        if network.has_ipsec(source, address) {
            early.exit = Err(SlowReason::Ipsec);
        }
        early
    });
    let hop = resolution.exit.clone().and_then(|exit| {
        lock(&shared.egress).hop(&network, &exit, resolution.mac.unwrap_or_default())
    });
    resolution.exit = hop.and(resolution.exit);

    let mut peers = lock(&shared.peers);
    let Some(entry) = peers
        .get_mut(index)
        .filter(|entry| entry.address == address)
    else {
        return;
    };
    if if_new && entry.resolution.is_some() {
        return;
    }
    let awaited_neighbour = awaits_neighbour(entry);
    entry.resolution = Some(resolution);
    if write_hop(&shared.maps.peers[usize::from(index)], hop) && awaited_neighbour {
        shared.slow.post([Command::Resolved]);
    }
}

fn awaits_neighbour(entry: &Entry) -> bool {
    entry
        .resolution
        .as_ref()
        .is_some_and(|resolution| resolution.exit == Err(SlowReason::Neighbour))
}

/// The hops for breakout uplink, by the ifindex of the device that a route names.
pub struct Exits {
    pub map: HashMap<MapData, u32, Plain<Hop>>,
    pub kernel_side: Link,
    pub pool_side: u32,
}

pub struct NetlinkMonitor {
    pub shared: Arc<Shared>,
    pub resolver: Resolver,
    pub watch: Watch,
    pub exits: Option<Exits>,
    pub guard: IpsecGuard,
    pub standby: StandbyPorts,
}

impl NetlinkMonitor {
    pub fn run(mut self) {
        // Packets wait on the slow path until this thread has seen their next hop's address.
        priority::set_normal(-10);
        let (mut next_tick, mut ticks) = (Instant::now() + TICK, 0);
        // Reading everything again waits until `rested_at`, so that a storm of notifications takes
        // half a CPU at most. A change to a neighbour does not wait for that.
        let (mut refresh_at, mut rested_at) = (None, Instant::now());
        loop {
            let until = refresh_at.map_or(next_tick, |time| next_tick.min(time));
            let timeout = until.saturating_duration_since(Instant::now());
            if !self.shared.wait(self.watch.descriptors(), timeout) {
                return;
            }
            let (started, events) = (Instant::now(), self.watch.events());
            let is_tick = started >= next_tick;
            if is_tick {
                (next_tick, ticks) = (started + TICK, (ticks + 1) % TICKS_BETWEEN_SWEEPS);
                lock(&self.shared.peers).forget_unused();
            }
            if events.everything || (is_tick && ticks == 0) {
                refresh_at = Some(rested_at);
            }
            if refresh_at.take_if(|time| *time <= started).is_some() {
                if let Err(error) = self.refresh() {
                    tracing::warn!("cannot read the network's configuration: {error:#}");
                }
                self.shared.maps.empty_caches();
                rested_at = Instant::now() + started.elapsed().min(LONGEST_REST);
                continue;
            }
            self.resolve_where(|entry| match &entry.resolution {
                Some(resolution) => resolution.next_hop.is_some_and(|hop| {
                    events.neighbours.contains(&hop) || (is_tick && awaits_neighbour(entry))
                }),
                None => true,
            });
            self.shared.maps.empty_caches();
            thread::sleep(started.elapsed().min(NEIGHBOUR_REST));
        }
    }

    pub fn refresh(&mut self) -> Result<()> {
        let network = Arc::new(Network::read(&mut self.resolver.0)?);
        *lock(&self.shared.network) = Arc::clone(&network);
        self.shared.queues.update(&self.shared);
        self.guard.update(&self.shared, &network)?;
        self.standby.update(&network)?;
        let followed =
            lock(&self.shared.sockets.vrfs).follow(&network, &self.shared.settings.interfaces);
        self.check_vlan_offload(&network);
        self.resolve_where(|_| true);
        self.refresh_exits(&network).and(followed)
    }

    /// Stops all redirects while a generic program may get frames with a VLAN tag that it cannot
    /// see: the kernel would send them on with that tag.
    fn check_vlan_offload(&mut self, network: &Network) {
        let is_generic = lock(&self.shared.egress).mode == XdpMode::Generic;
        let must_stop = is_generic
            && Interfaces::find(&self.shared.settings, network, &mut self.resolver)
                .is_ok_and(|found| found.generic(network).has_misplaced_program());
        lock(&self.shared.egress).stopped = must_stop.then_some(SlowReason::VlanOffload);
    }

    fn resolve_where(&mut self, wanted: impl Fn(&Entry) -> bool) {
        let peers = lock(&self.shared.peers);
        let indexes: Vec<_> = peers
            .iter()
            .filter(|(_, entry)| wanted(entry))
            .map(|(i, _)| i)
            .collect();
        drop(peers);
        for index in indexes {
            crate::watchdog::beat();
            resolve(&self.shared, &mut self.resolver, index, false);
        }
    }

    fn refresh_exits(&mut self, network: &Network) -> Result<()> {
        let Some(exits) = &mut self.exits else {
            return Ok(());
        };
        let mut hops = Vec::new();
        let own = [exits.kernel_side.index, exits.pool_side];
        for link in network
            .links
            .values()
            .filter(|link| !own.contains(&link.index))
        {
            let exit = self.resolver.exit(network, link, None, 0);
            let hop = exit.and_then(|exit| lock(&self.shared.egress).hop(network, &exit, [0; 6]));
            hops.extend(hop.map(|hop| (link.index, hop)));
        }
        let devices: Vec<_> = hops.iter().map(|(index, _)| *index).collect();
        hops.extend(
            exits
                .hop_into_kernel(&self.shared, network)
                .map(|hop| (Hop::INTO_KERNEL, hop)),
        );

        for old in exits.map.keys().collect::<Result<Vec<_>, _>>()? {
            if hops.iter().all(|(index, _)| *index != old) {
                exits.map.remove(&old)?;
            }
        }
        for (index, hop) in hops {
            exits.map.insert(index, Plain(hop), 0)?;
        }
        Ok(self.resolver.confirm_neighbours(&devices)?)
    }
}

impl Exits {
    fn hop_into_kernel(&self, shared: &Shared, network: &Network) -> Option<Hop> {
        let kernel_side = network.links.get(&self.kernel_side.index)?;
        let exit = Exit {
            port: self.pool_side,
            bond: None,
            source_mac: network.links.get(&self.pool_side)?.mac,
            tags: Vec::new(),
            mtu: kernel_side.mtu,
        };
        let mut egress = lock(&shared.egress);
        let mut hop = egress.hop(network, &exit, kernel_side.mac).ok()?;
        // When it forwards the packet, the kernel would try to finish the checksum of the outer
        // header, which is gone.
        if egress.mode == XdpMode::Generic {
            hop.flags |= Hop::REFINISHES;
        }
        Some(hop)
    }
}
