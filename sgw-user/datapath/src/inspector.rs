//! Reads the datapath's state from any thread. Tunnels and counters are read without a lock.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use sgw_common::{Action, CpuState, DropReason, Route, Slot, SlowReason};
use sgw_tunnel::Side;
use sgw_wire::Teid;

use crate::{
    Attachment, PeerReport, Shared, Stats, TunnelReport, XdpMode, attach, lock,
    maps::{occupant, tag},
    net::Network,
    peers::Entry,
    refusals,
};

/// A read-only handle on a running [`crate::Datapath`].
#[derive(Clone)]
pub struct Inspector(pub(super) Arc<Shared>);

impl Inspector {
    /// How the programs are attached, and why any traffic is on the slow path now.
    pub fn attachment(&self) -> Attachment {
        let mut attachment = self.0.attachment.get().cloned().unwrap_or_default();
        let network = self.0.network();
        for port in attachment
            .interfaces
            .iter()
            .filter(|port| port.mode == XdpMode::Native)
        {
            let refusing = network
                .named(&port.name)
                .filter(|link| link.refuses_redirects());
            attachment.slow_path.extend(refusing.map(attach::refusal));
        }
        let mut by_reason = BTreeMap::new();
        for (_, peer) in lock(&self.0.peers)
            .iter()
            .filter(|(_, peer)| peer.tunnels > 0)
        {
            if let Some(reason) = slow_reason(peer) {
                by_reason
                    .entry(reason.help())
                    .or_insert((peer.address, 0))
                    .1 += 1;
            }
        }
        let sentences = by_reason
            .into_iter()
            .map(|(why, (first, count))| match count {
                1 => format!("{why} ({first})"),
                _ => format!("{why} ({first} and {} more)", count - 1),
            });
        attachment.slow_path.extend(sentences);
        attachment
    }

    /// The totals of both paths.
    pub fn stats(&self) -> Stats {
        let (maps, slow) = (&self.0.maps, self.0.maps.slow_row());
        let xdp = |pick: &dyn Fn(&CpuState) -> &AtomicU64| -> u64 {
            maps.xdp_rows()
                .iter()
                .map(|row| pick(row).load(Relaxed))
                .sum()
        };
        let drops = DropReason::ALL.iter().enumerate().map(|(i, reason)| {
            (
                reason.name().to_owned(),
                xdp(&|row| &row.drops[i]) + slow.drops[i].load(Relaxed),
            )
        });
        let passed_up = SlowReason::ALL.iter().enumerate();
        let passed_up =
            passed_up.map(|(i, reason)| (reason.name().to_owned(), xdp(&|row| &row.passed_up[i])));
        let (buffered_packets, buffered_bytes) = lock(&self.0.slow.buffers).totals();
        let [xdp_packets, xdp_bytes, xdp_end_markers] = self.transmitted();
        let all = |pick: &dyn Fn(&CpuState) -> &AtomicU64| xdp(pick) + pick(slow).load(Relaxed);
        Stats {
            xdp_packets,
            xdp_bytes,
            slow_packets: slow.packets.load(Relaxed),
            slow_bytes: slow.bytes.load(Relaxed),
            xdp_end_markers,
            slow_end_markers: slow.end_markers.load(Relaxed),
            end_marker_retries: all(&|row| &row.end_marker_retries),
            end_markers_abandoned: all(&|row| &row.end_markers_abandoned),
            error_indications_sent: slow.error_indications_sent.load(Relaxed),
            error_indications_received: slow.error_indications_received.load(Relaxed),
            buffered_packets,
            buffered_bytes,
            drops: drops.collect(),
            passed_up: passed_up.collect(),
        }
    }

    /// What left XDP: packets, bytes and End Markers. A reading may be too low while a driver is
    /// refusing frames, and a counter must not go down, so the highest reading stands.
    fn transmitted(&self) -> [u64; 3] {
        let tracepoints = self.0.queues.refusals_are_seen();
        let read = refusals::transmitted(self.0.maps.xdp_rows(), tracepoints);
        std::array::from_fn(|i| read[i].max(self.0.transmitted[i].fetch_max(read[i], Relaxed)))
    }

    /// The user-plane peers that have tunnels.
    pub fn peers(&self) -> Vec<PeerReport> {
        let in_use = |(index, peer): (u16, &Entry)| (peer.tunnels > 0).then_some(index);
        let indexes: Vec<_> = lock(&self.0.peers).iter().filter_map(in_use).collect();
        let mut peers: Vec<_> = indexes
            .into_iter()
            .filter_map(|index| self.peer(index))
            .collect();
        peers.sort_by_key(|peer| (peer.side, peer.address));
        peers
    }

    /// The tunnel with this local TEID.
    pub fn tunnel(&self, teid: Teid) -> Option<TunnelReport> {
        let (slot, route) = self.0.maps.tunnel(teid)?;
        Some(self.report(teid, slot, route))
    }

    /// Every tunnel, in the order of the slots.
    pub fn tunnels(&self) -> impl Iterator<Item = TunnelReport> + '_ {
        self.live()
            .map(|(teid, slot, route)| self.report(teid, slot, route))
    }

    /// How many tunnels there are.
    pub fn tunnel_count(&self) -> u64 {
        self.0.tunnel_count.load(Relaxed)
    }

    /// Each tunnel's packets and bytes.
    pub fn counters(&self) -> impl Iterator<Item = (Teid, u64, u64)> + '_ {
        self.live()
            .map(|(teid, slot, _)| (teid, slot.packets.load(Relaxed), slot.bytes.load(Relaxed)))
    }

    fn live(&self) -> impl Iterator<Item = (Teid, &Slot, Route)> {
        let slots = self.0.used_slots().iter();
        slots.filter_map(|slot| occupant(slot).map(|(teid, route)| (teid, slot, route)))
    }

    fn report(&self, teid: Teid, slot: &Slot, route: Route) -> TunnelReport {
        let action = match route.action() {
            Action::Forward => "forward",
            Action::Buffer => "buffer",
            Action::Discard | Action::None => "discard",
            Action::Decapsulate => "decapsulate",
            Action::Gre => "gre",
        };
        let held = tag(slot)
            .is_held()
            .then(|| lock(&self.0.slow.buffers).packets(teid));
        TunnelReport {
            teid,
            from: if route.has(Route::FROM_CORE) {
                Side::Core
            } else {
                Side::Access
            },
            action: action.to_owned(),
            remote_teid: route.has_peer().then(|| Teid(route.value())),
            peer: route.has_peer().then(|| self.peer(route.peer())).flatten(),
            packets: slot.packets.load(Relaxed),
            bytes: slot.bytes.load(Relaxed),
            buffered_packets: held.unwrap_or(0) as u64,
            policer: self.0.policers.report(teid),
        }
    }

    fn peer(&self, index: u16) -> Option<PeerReport> {
        // Formatted outside the lock, which every path switch takes.
        let peer = lock(&self.0.peers).get(index)?.clone();
        Some(describe(&peer, &self.0.network()))
    }
}

fn slow_reason(peer: &Entry) -> Option<SlowReason> {
    peer.resolution.as_ref()?.exit.as_ref().err().copied()
}

fn describe(peer: &Entry, network: &Network) -> PeerReport {
    let resolution = peer.resolution.as_ref();
    let link = resolution.and_then(|resolution| network.links.get(&resolution.device?));
    let exit = resolution.and_then(|resolution| resolution.exit.as_ref().ok());
    let mac = resolution.and_then(|resolution| resolution.mac);
    PeerReport {
        address: peer.address,
        side: peer.side,
        tunnels: peer.tunnels,
        interface: link.map(|link| link.name.clone()),
        next_hop: resolution.and_then(|resolution| resolution.next_hop),
        mac: mac.map(|mac| mac.map(|byte| format!("{byte:02x}")).join(":")),
        mtu: exit.map(|exit| exit.mtu).or(link.map(|link| link.mtu)),
        slow_reason: slow_reason(peer).map(|reason| reason.name().to_owned()),
        answers_echo: peer.answers_echo,
    }
}
