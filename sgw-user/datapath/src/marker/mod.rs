//! Sends each End Marker behind the last packet on its path. `docs/architecture.md` has the
//! argument; the choice of way is in [`Markers::schedule`].

mod cpus;
mod tap;

use std::{
    collections::BTreeMap,
    os::fd::BorrowedFd,
    sync::{
        Arc, OnceLock,
        atomic::Ordering::SeqCst,
        mpsc::{self, Receiver, Sender},
    },
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use cpus::CpuThreads;
pub use cpus::wait_for_grace_period;
use sgw_common::{Hop, Meta, PendingMarker, Route, Tag};
use sgw_tunnel::prefetch;
use sgw_wire::Teid;
use tap::Tap;

use crate::{Shared, XdpMode, net::Netlink, slow::Command, watchdog};

/// An entry of [`Meta::pending_markers`].
#[derive(Debug, Clone, Copy)]
pub struct Marker(u16);

impl Marker {
    pub fn entry(self, shared: &Shared) -> &PendingMarker {
        &shared.maps.meta().pending_markers()[usize::from(self.0)]
    }

    /// The path that it ends, while it is owed.
    pub fn route(self, shared: &Shared) -> Option<Route> {
        Some(Route(self.entry(shared).route.load(SeqCst))).filter(|route| route.0 != 0)
    }

    pub fn teid(self, shared: &Shared) -> Teid {
        Teid(self.entry(shared).teid.load(SeqCst) as u32)
    }
}

/// Has XDP build markers on the calling thread's CPU.
struct Emitter {
    shared: Arc<Shared>,
    tap: OnceLock<Tap>,
}

impl Emitter {
    fn emit(&self, markers: &[Marker]) {
        let copies = self.shared.settings.end_markers;
        let mut left = Vec::new();
        for marker in markers {
            if let Some(tap) = self.tap.get() {
                (1..=copies).for_each(|copy| tap.trigger(marker.0, copy == copies));
            }
            if marker.route(&self.shared).is_some() {
                left.push(Command::Marker(*marker));
            }
        }
        if !left.is_empty() {
            self.shared.slow.post(left);
        }
    }
}

/// The signalling thread's end.
pub struct Markers {
    emitter: Arc<Emitter>,
    cpus: Arc<CpuThreads>,
    fenced: Sender<Vec<Marker>>,
    is_native: bool,
    next: u16,
    /// For each slot, the last marker that its tunnel owed.
    last: Vec<u16>,
    /// What the next flush sends: from here, from the one carrier, and behind fences.
    at_once: Vec<Marker>,
    by_cpu: BTreeMap<u32, Vec<Marker>>,
    behind_fences: Vec<Marker>,
}

impl Markers {
    pub fn start(shared: &Arc<Shared>) -> Result<Self> {
        let emitter = Arc::new(Emitter {
            shared: Arc::clone(shared),
            tap: OnceLock::new(),
        });
        let cpus = Arc::new(CpuThreads::new(Arc::clone(&emitter)));
        let (fenced, batches) = mpsc::channel();
        let (its_emitter, its_cpus) = (Arc::clone(&emitter), Arc::clone(&cpus));
        let work = move || emit_behind_fences(&its_emitter, &its_cpus, &batches);
        watchdog::spawn("sgw-fence", work)?;
        Ok(Self {
            emitter,
            cpus,
            fenced,
            is_native: false,
            next: 0,
            last: vec![0; shared.maps.slots.len()],
            at_once: Vec::new(),
            by_cpu: BTreeMap::new(),
            behind_fences: Vec::new(),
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
        let _ = self.emitter.tap.set(tap);
        self.is_native = mode == XdpMode::Native;
        Ok(())
    }

    /// A hint that this tunnel is about to be switched.
    pub fn prefetch(&self, teid: Teid) {
        prefetch(&self.last[self.emitter.shared.maps.slot_index(teid)]);
    }

    /// Notes that `route` is to be ended. `None` if markers are turned off.
    pub fn add_pending(&mut self, teid: Teid, route: Route) -> Option<Marker> {
        if self.emitter.shared.settings.end_markers == 0 {
            return None;
        }
        let marker = Marker(self.next);
        self.next = (self.next + 1) % Meta::PENDING_MARKERS as u16;
        // With every entry in use, signalling slows down to the rate at which markers leave.
        self.wait_for(marker, Duration::from_secs(1));
        let shared = &self.emitter.shared;
        marker.entry(shared).teid.store(teid.0.into(), SeqCst);
        marker.entry(shared).route.store(route.0, SeqCst);
        self.last[shared.maps.slot_index(teid)] = marker.0;
        Some(marker)
    }

    /// Chooses the way for a marker. `tag` was read after the switch.
    pub fn schedule(&mut self, marker: Marker, tag: Tag) {
        let shared = &self.emitter.shared;
        let by_xdp = marker
            .route(shared)
            .is_some_and(|old| shared.maps.hop(old).has(Hop::READY));
        // A socket's marker leaves from the slow path's thread, behind all that it sent.
        let slow_path_is_clear = !by_xdp || !shared.slow.may_have_packets_in_flight();
        let queue = match tag.cpu() {
            None if tag.owner() == 0 && slow_path_is_clear => &mut self.at_once,
            Some(cpu) if self.is_native && by_xdp && slow_path_is_clear => {
                self.by_cpu.entry(cpu).or_default()
            }
            _ => &mut self.behind_fences,
        };
        queue.push(marker);
    }

    /// Before a tunnel returns to a path that it just left, that path's marker must be out.
    pub fn wait_for_end_of_path(&mut self, teid: Teid, route: Route) {
        let shared = &self.emitter.shared;
        let marker = Marker(self.last[shared.maps.slot_index(teid)]);
        if marker
            .route(shared)
            .is_some_and(|old| old.path() == route.path())
        {
            self.wait_for(marker, Duration::from_millis(50));
        }
    }

    pub fn flush(&mut self) {
        while let Some((cpu, markers)) = self.by_cpu.pop_first() {
            if let Err(markers) = self.cpus.emit_on(cpu, markers) {
                self.behind_fences.extend(markers);
            }
        }
        if !self.behind_fences.is_empty() {
            let _ = self.fenced.send(std::mem::take(&mut self.behind_fences));
        }
        self.emitter.emit(&self.at_once);
        self.at_once.clear();
    }

    fn wait_for(&mut self, marker: Marker, limit: Duration) {
        if marker.route(&self.emitter.shared).is_none() {
            return;
        }
        self.flush();
        let deadline = Instant::now() + limit;
        while marker.route(&self.emitter.shared).is_some() && Instant::now() < deadline {
            thread::sleep(Duration::from_micros(20));
        }
    }
}

impl Drop for Markers {
    /// A gateway that stops sends what it owes. One whose start failed has switched nothing.
    fn drop(&mut self) {
        if self.emitter.shared.attachment.get().is_some() {
            let deadline = Instant::now() + Duration::from_secs(1);
            for index in 0..Meta::PENDING_MARKERS as u16 {
                self.wait_for(
                    Marker(index),
                    deadline.saturating_duration_since(Instant::now()),
                );
            }
        }
    }
}

/// For markers that cannot join the one queue that their bearer used. All that wait share a round.
fn emit_behind_fences(emitter: &Emitter, cpus: &CpuThreads, batches: &Receiver<Vec<Marker>>) {
    cpus::raise_priority();
    while let Some(mut markers) = watchdog::recv(batches) {
        markers.extend(batches.try_iter().flatten());
        emitter.shared.slow.wait_for_batch();
        cpus.fence();
        thread::sleep(emitter.shared.settings.end_marker_drain);
        cpus.fence();
        emitter.emit(&markers);
    }
}
