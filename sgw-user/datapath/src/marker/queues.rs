//! What is known of the ports' transmit queues: how long they take to drain, and which CPUs have one.

use std::{
    sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::SeqCst},
    time::Duration,
};

use super::tap;
use crate::{
    Shared, XdpMode, breakout,
    net::{Kind, Link, drivers::Queues, ethtool},
    same_host,
};

const LONGEST_DRAIN: Duration = Duration::from_secs(1);
/// What Ethernet adds to the MTU on the wire: header, checksum, preamble and gap.
const FRAMING: u64 = 14 + 4 + 8 + 12;
/// For a port that does not report its own.
const ASSUMED_RING: u32 = 1024;
const ASSUMED_MBPS: u32 = 1000;
/// The kernel's `VETH_RING_SIZE`.
const VETH_RING: u32 = 256;
/// The clock of the epochs lags by up to a jiffy, and a NAPI poll takes a while.
const EPOCH_MARGIN: Duration = Duration::from_millis(20);

/// The worst case over all ports that have an XDP program. Any thread may read it.
#[derive(Default)]
pub struct TxQueues {
    drain_ns: AtomicU64,
    /// No CPU from this number on can transmit on every port. Zero if all can.
    cpu_limit: AtomicU32,
    refusals_are_seen: AtomicBool,
}

impl TxQueues {
    /// Takes in the present settings of the ports.
    pub fn update(&self, shared: &Shared) {
        let (network, cpus) = (shared.network(), shared.maps.cpus().len() as u32);
        let is_port = |link: &&Link| {
            let is_private =
                breakout::is_pool_device(link) || same_host::is_xdp_side(link) || tap::is_tap(link);
            link.program.is_some() && !is_private
        };
        let ports = || network.links.values().filter(is_port);
        let limit = ports().filter_map(cpu_limit).min().filter(|it| *it < cpus);
        self.cpu_limit.store(limit.unwrap_or(0), SeqCst);

        let derived = ports().filter(|_| shared.settings.derive_drain);
        let derived = derived.map(|port| Rings::of(port, cpus).drain_time().min(LONGEST_DRAIN));
        let drain = derived.fold(shared.settings.end_marker_drain, Duration::max);
        self.drain_ns.store(drain.as_nanos() as u64, SeqCst);
        // A tunnel counts as multi-CPU for at least an epoch after a move.
        let epoch = (drain + EPOCH_MARGIN).as_nanos().next_power_of_two();
        (shared.maps.meta().epoch_shift).store(epoch.ilog2().min(63).into(), SeqCst);
    }

    /// The longest that a frame stays in a transmit queue.
    pub fn drain_time(&self) -> Duration {
        Duration::from_nanos(self.drain_ns.load(SeqCst))
    }

    /// False if some port's driver is known to refuse every frame from this CPU.
    pub fn can_transmit(&self, cpu: u32) -> bool {
        let limit = self.cpu_limit.load(SeqCst);
        limit == 0 || cpu < limit
    }

    /// Whether the calling thread may send a marker from whichever CPU it runs on: no driver is
    /// known to refuse that, and a refusal would be noticed.
    pub fn any_cpu_can_try(&self) -> bool {
        self.cpu_limit.load(SeqCst) == 0 && self.refusals_are_seen()
    }

    /// Whether the tracepoint programs are attached.
    pub fn refusals_are_seen(&self) -> bool {
        self.refusals_are_seen.load(SeqCst)
    }

    pub fn set_refusals_are_seen(&self, are_seen: bool) {
        self.refusals_are_seen.store(are_seen, SeqCst);
    }
}

/// The lowest CPU from which the port's driver refuses redirected frames.
fn cpu_limit(port: &Link) -> Option<u32> {
    let is_native = matches!(port.program, Some((XdpMode::Native, _)));
    let is_limited = is_native && port.driver.queues == Queues::ByCpu;
    Some(is_limited.then(|| ethtool::channels(&port.name))??.count)
}

/// A port's transmit rings, and the link that they share.
struct Rings {
    count: u32,
    frames: u32,
    mtu: u32,
    mbps: u32,
}

impl Rings {
    fn of(port: &Link, cpus: u32) -> Self {
        let speed = ethtool::speed_mbps(&port.name).unwrap_or(ASSUMED_MBPS);
        let queues = ethtool::channels(&port.name).map_or(port.tx_queues, |it| it.count);
        let queues = queues.clamp(1, cpus.max(1));
        let (count, frames, mbps) = if port.kind == Kind::Veth {
            // Each ring of a veth is emptied by a poll of its own.
            (1, VETH_RING, speed)
        } else if port.driver.names.contains(&"tun") {
            // A process reads a tap, and the 10 Gbit/s that the driver reports are made up.
            (queues, port.tx_queue_len, speed.min(ASSUMED_MBPS))
        } else {
            let frames = ethtool::tx_ring_size(&port.name);
            (queues, frames.unwrap_or(ASSUMED_RING), speed)
        };
        Self {
            count,
            frames,
            mtu: port.mtu,
            mbps,
        }
    }

    /// A NIC serves its rings in turn, so the last frame of one may wait for all the others.
    fn drain_time(&self) -> Duration {
        let frames = u64::from(self.count) * u64::from(self.frames);
        let bits = frames.saturating_mul(8 * (u64::from(self.mtu) + FRAMING));
        Duration::from_micros(bits.div_ceil(self.mbps.max(1).into()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_drain_time_is_that_of_full_rings_at_the_links_speed() {
        let micros = |count, frames, mtu, mbps| {
            let rings = Rings {
                count,
                frames,
                mtu,
                mbps,
            };
            rings.drain_time().as_micros()
        };
        assert_eq!(micros(1, 256, 1500, 1000), 3150);
        assert_eq!(micros(4, 256, 1500, 1000), 12_600);
        assert_eq!(micros(8, 1024, 9000, 100_000), 5924);
    }
}
