//! Sends each End Marker behind the last packet on its path, until a driver has taken it.
//!
//! `docs/architecture.md` has the argument. [`Markers::schedule`] chooses what a marker waits for.

mod cpus;
mod fence;
mod fragments;
mod pending;
mod queues;
mod tap;

use std::{
    collections::BTreeMap,
    mem,
    os::fd::BorrowedFd,
    sync::{Arc, atomic::Ordering::SeqCst},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
pub use cpus::wait_for_grace_period;
use cpus::{CpuThreads, Outcome};
use fence::Delayed;
pub use fragments::OpenFragments;
pub use pending::Marker;
pub use queues::TxQueues;
use sgw_common::{Hop, MarkerState, Meta, Route, Tag};
use sgw_tunnel::prefetch;
use sgw_wire::Teid;
use tap::Tap;
pub use tap::is_tap;

use crate::{
    Shared, XdpMode,
    channel::{self, Sender},
    maps,
    maps::add,
    net::Netlink,
    watchdog,
};

/// How long a tunnel that returns to a path waits for that path's marker, before it cancels it.
const RETURN_TIMEOUT: Duration = Duration::from_millis(50);
/// How long a switch waits for a free entry, and a gateway that stops for its pending markers.
const ENTRY_TIMEOUT: Duration = Duration::from_secs(1);
const POLL: Duration = Duration::from_micros(20);
/// How many of a tunnel's earlier markers are searched for one that is still pending.
const HISTORY: usize = 16;

/// The signalling thread's side of sending End Markers.
pub struct Markers {
    cpus: Arc<CpuThreads>,
    fence_thread: Sender<Vec<Delayed>>,
    is_native: bool,
    /// The entry to try first for the next marker.
    next: u16,
    /// Whether the last wait for a free entry timed out.
    is_full: bool,
    /// For each slot, the entry of its tunnel's latest marker.
    latest: Vec<u16>,
    /// For each entry, the entry of the same tunnel's marker before.
    previous: Vec<u16>,
    /// What the next flush sends: from this thread, from the owner CPUs, and after a wait.
    at_once: Vec<Marker>,
    by_cpu: BTreeMap<Option<u32>, Vec<Marker>>,
    delayed: Vec<Delayed>,
}

impl Markers {
    pub fn start(shared: &Arc<Shared>) -> Result<Self> {
        let cpus = Arc::new(CpuThreads::new(Arc::clone(shared)));
        let ((fence_thread, batches), its_cpus) = (channel::unbounded(), Arc::clone(&cpus));
        watchdog::spawn("sgw-fence", move || fence::run(&its_cpus, &batches))?;
        Ok(Self {
            cpus,
            fence_thread,
            is_native: false,
            next: 0,
            is_full: false,
            latest: vec![0; shared.maps.slots.len()],
            previous: vec![0; Meta::OWN_MARKERS],
            at_once: Vec::new(),
            by_cpu: BTreeMap::new(),
            delayed: Vec::new(),
        })
    }

    pub fn open_tap(
        &mut self,
        netlink: &mut Netlink,
        mode: XdpMode,
        program: BorrowedFd<'_>,
    ) -> Result<()> {
        let tap = Tap::open(netlink, mode, program);
        let tap =
            tap.context("End Markers leave through a socket, since no tap device can be made")?;
        let _ = self.cpus.tap.set(tap);
        self.is_native = mode == XdpMode::Native;
        Ok(())
    }

    /// A function that takes a record of the ring `SGW_REFUSED`, and has that relayed marker sent
    /// again from the CPU on which it was refused.
    pub fn resender(&self) -> impl Fn(u64) + Send + 'static {
        let cpus = Arc::clone(&self.cpus);
        move |record| {
            let marker = Marker::new(record as u16, 1);
            cpus.send_on(Some((record >> 32) as u32), vec![marker]);
        }
    }

    /// A hint that this tunnel is about to be switched.
    pub fn prefetch(&self, teid: Teid) {
        prefetch(&self.latest[self.cpus.shared.maps.slot_index(teid)]);
    }

    /// Notes that `route` is to be ended. `None` if markers are turned off, or no entry is free.
    pub fn add_pending(&mut self, teid: Teid, route: Route) -> Option<Marker> {
        let copies = self.cpus.shared.current.load().end_markers;
        if copies == 0 {
            return None;
        }
        let (index, shared) = (self.free_entry(), &self.cpus.shared);
        let Some(index) = index else {
            add(&shared.maps.slow_row().end_markers_abandoned, 1);
            return None;
        };
        let (marker, word) = (
            Marker::new(index, copies),
            MarkerState::Waiting.word(teid.0),
        );
        marker.entry(shared).teid.store(word, SeqCst);
        marker.entry(shared).route.store(route.0, SeqCst);
        let latest = &mut self.latest[shared.maps.slot_index(teid)];
        self.previous[usize::from(index)] = mem::replace(latest, index);
        Some(marker)
    }

    /// With every entry in use, signalling slows down to the rate at which markers leave. If none
    /// leaves, only the first switch waits.
    fn free_entry(&mut self) -> Option<u16> {
        let mut deadline = None;
        loop {
            for _ in 0..Meta::OWN_MARKERS {
                let index = self.next;
                self.next = (index + 1) % Meta::OWN_MARKERS as u16;
                if Marker::new(index, 0).route(&self.cpus.shared).is_none() {
                    self.is_full = false;
                    return Some(index);
                }
            }
            let now = Instant::now();
            self.is_full |= now >= *deadline.get_or_insert(now + ENTRY_TIMEOUT);
            if self.is_full {
                return None;
            }
            self.flush();
            thread::sleep(POLL);
        }
    }

    /// Chooses what a marker waits for, and which CPU sends it. `tag` was read after the switch.
    pub fn schedule(&mut self, marker: Marker, tag: Tag) {
        let shared = &self.cpus.shared;
        let by_xdp = marker
            .route(shared)
            .is_some_and(|old| shared.maps.hop(old).has(Hop::READY));
        let has_had_packets = tag.owner() != 0;
        // Only in native mode does a CPU always use the same transmit queue.
        let joins_their_queue = self.is_native
            && by_xdp
            && (tag.cpu().is_some() || !tag.is_multi_cpu(shared.maps.epoch()));
        let epoch = OpenFragments::epoch();
        let old = marker.route(shared).filter(|_| has_had_packets);
        let awaits_fragments = old.is_some_and(|old| shared.fragments.any(old, epoch));
        // A later fragment keeps to the old path, even on a CPU that took the tunnel just now.
        let has_moved = || maps::tag(shared.maps.slot(marker.teid(shared))).owner() != tag.owner();
        let in_other_queues =
            has_had_packets && (!joins_their_queue || awaits_fragments || has_moved());
        if in_other_queues || (by_xdp && shared.slow.may_have_packets_of(marker.teid(shared))) {
            self.delayed.push(Delayed {
                marker,
                cpu: tag.last_cpu(),
                in_other_queues,
                by_xdp,
                awaits_fragments: awaits_fragments.then_some(epoch),
            });
        } else if has_had_packets || !shared.queues.any_cpu_can_try() {
            self.by_cpu.entry(tag.last_cpu()).or_default().push(marker);
        } else {
            self.at_once.push(marker);
        }
    }

    /// Before a tunnel returns to a path, that path's marker must have left or be cancelled.
    /// Otherwise the tunnel's new packets would come before it, and be followed by more.
    pub fn wait_for_end_of_path(&mut self, teid: Teid, route: Route) {
        let shared = &self.cpus.shared;
        let latest = self.latest[shared.maps.slot_index(teid)];
        let ends_path = |shared: &Shared, marker: Marker| {
            let old = marker.route(shared);
            old.is_some_and(|old| old.path() == route.path()) && !marker.state(shared).is_final()
        };
        let earlier = |index: &u16| Some(self.previous[usize::from(*index)]);
        let history = std::iter::successors(Some(latest), earlier).take(HISTORY);
        let pending = history
            .map(|index| Marker::new(index, 0))
            .take_while(|marker| marker.teid(shared) == teid)
            .find(|marker| ends_path(shared, *marker));
        let Some(marker) = pending else {
            return;
        };
        self.flush();
        let (shared, started) = (&self.cpus.shared, Instant::now());
        while marker.route(shared).is_some() && started.elapsed() < ENTRY_TIMEOUT {
            if started.elapsed() >= RETURN_TIMEOUT && marker.cancel(shared) {
                break;
            }
            thread::sleep(POLL);
        }
    }

    /// Starts the markers that were scheduled since the last call.
    pub fn flush(&mut self) {
        while let Some((cpu, markers)) = self.by_cpu.pop_first() {
            self.cpus.send_on(cpu, markers);
        }
        if !self.delayed.is_empty() {
            let _ = self.fence_thread.send(mem::take(&mut self.delayed));
        }
        (self.at_once).retain_mut(|marker| self.cpus.attempt(marker) != Outcome::Done);
        if !self.at_once.is_empty() {
            self.cpus.send_on(None, mem::take(&mut self.at_once));
        }
    }
}

impl Drop for Markers {
    /// A gateway that stops sends its pending markers. One whose start failed has switched nothing.
    fn drop(&mut self) {
        if self.cpus.shared.attachment.get().is_some() {
            self.flush();
            let deadline = Instant::now() + ENTRY_TIMEOUT;
            for entry in self.cpus.shared.maps.meta().pending_markers() {
                while entry.route.load(SeqCst) != 0 && Instant::now() < deadline {
                    thread::sleep(POLL);
                }
            }
        }
        self.cpus.stop();
    }
}
