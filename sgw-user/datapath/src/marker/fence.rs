//! Delays the End Markers whose tunnels may have packets in a transmit queue other than the one
//! that the marker will join.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
    time::{Duration, Instant},
};

use super::{Marker, cpus::CpuThreads};
use crate::{channel::Receiver, priority, watchdog};

/// How often the slow path's sockets are asked whether their packets have left the qdisc, and for
/// how long. A socket that is busy with other tunnels' packets may never be empty.
const SOCKET_POLL: Duration = Duration::from_micros(500);
const SOCKET_TIMEOUT: Duration = Duration::from_millis(50);
/// How often a marker that waits for fragments looks whether they have left.
const FRAGMENT_POLL: Duration = Duration::from_micros(200);

/// A marker, and what its tunnel's tag said after the switch.
pub struct Delayed {
    pub marker: Marker,
    /// The CPU of the tunnel's latest packet.
    pub cpu: Option<u32>,
    /// Whether XDP may have put packets into a queue that the marker does not join.
    pub in_other_queues: bool,
    /// Whether XDP sends the marker. If not, it follows the slow path's packets in their socket.
    pub by_xdp: bool,
    /// The epoch of the switch, if a datagram's later fragments had not left by then.
    pub awaits_fragments: Option<u64>,
}

/// The thread's work, until the sender of `batches` is gone.
pub fn run(cpus: &Arc<CpuThreads>, batches: &Receiver<Vec<Delayed>>) {
    priority::set_real_time(priority::END_MARKERS);
    let shared = &cpus.shared;
    // Each marker with the end of its wait, in that order.
    let mut behind_sockets = VecDeque::<(Instant, Delayed)>::new();
    let mut draining = VecDeque::<(Instant, Delayed)>::new();
    let mut behind_fragments = Vec::<Delayed>::new();
    loop {
        watchdog::beat();
        let now = Instant::now();
        let timeouts = [
            (draining.front()).map(|(until, _)| until.saturating_duration_since(now)),
            behind_sockets.front().map(|_| SOCKET_POLL),
            behind_fragments.first().map(|_| FRAGMENT_POLL),
        ];
        let timeout = (timeouts.into_iter().flatten()).fold(watchdog::BEAT_INTERVAL, Duration::min);
        let Some(arrived) = batches.receive(timeout) else {
            return;
        };
        let mut new: Vec<_> = arrived.into_iter().flatten().collect();
        new.append(&mut behind_fragments);
        behind_fragments.extend(new.extract_if(.., |it| {
            let awaited = it.marker.route(shared).zip(it.awaits_fragments);
            awaited.is_some_and(|(route, switched)| shared.fragments.any(route, switched))
        }));
        if !new.is_empty() {
            shared.slow.wait_for_batch();
        }

        let (now, mut to_drain, mut ready) = (Instant::now(), Vec::new(), Vec::new());
        for it in new {
            if it.by_xdp && shared.slow.has_sent_lately(it.marker.teid(shared)) {
                behind_sockets.push_back((now + SOCKET_TIMEOUT, it));
            } else if it.in_other_queues {
                to_drain.push(it);
            } else {
                ready.push(it);
            }
        }
        if !behind_sockets.is_empty() && !shared.sockets.have_unsent_bytes() {
            to_drain.extend(behind_sockets.drain(..).map(|(_, it)| it));
        }
        to_drain.extend(take_due(&mut behind_sockets, now));
        let drained = take_due(&mut draining, now);

        // Before the wait, the fence puts every packet into its queue. After the wait, it runs the
        // softirqs that empty the queues of a veth.
        if !to_drain.is_empty() || !drained.is_empty() {
            cpus.fence();
        }
        let until = Instant::now() + shared.queues.drain_time();
        draining.extend(to_drain.into_iter().map(|it| (until, it)));

        let mut by_cpu = BTreeMap::<_, Vec<_>>::new();
        for it in drained.into_iter().chain(ready) {
            by_cpu.entry(it.cpu).or_default().push(it.marker);
        }
        for (cpu, markers) in by_cpu {
            cpus.send_on(cpu, markers);
        }
    }
}

fn take_due(queue: &mut VecDeque<(Instant, Delayed)>, now: Instant) -> Vec<Delayed> {
    let due = queue.iter().take_while(|(until, _)| *until <= now).count();
    queue.drain(..due).map(|(_, it)| it).collect()
}
