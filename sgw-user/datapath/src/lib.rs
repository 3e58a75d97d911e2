//! The user plane: the XDP programs and their maps, next hops, End Markers and the slow path.
//!
//! The signalling thread writes tunnels through [`Datapath`]. Other threads
//! follow the network, send End Markers, run the slow path and supervise the peers.

#![warn(missing_docs)]

mod admission;
mod attach;
mod breakout;
mod btf;
mod channel;
mod classifiers;
mod detach;
mod doctor;
mod guard;
mod hops;
mod identity;
mod inspector;
mod interfaces;
mod lease;
mod maps;
mod marker;
mod meter;
pub mod mmsg;
mod nat;
mod net;
mod object;
mod observe;
mod paths;
mod peers;
mod policers;
mod ports;
mod priority;
mod refusals;
mod reload;
mod report;
mod restart;
mod same_host;
mod settings;
mod slow;
mod start;
mod takeover;
#[cfg(test)]
mod tests;
mod traffic;
mod tunnels;
pub mod watchdog;

use std::{
    io,
    os::fd::{AsFd, BorrowedFd},
    sync::{
        Arc, Mutex, MutexGuard, OnceLock, PoisonError,
        atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst},
    },
    thread::JoinHandle,
    time::Duration,
};

use anyhow::Result;
pub use detach::{Orphans, detach};
pub use doctor::{Remedy, diagnose, diagnose_udp_ports};
pub use inspector::Inspector;
pub use lease::Lease;
pub use meter::Meter;
pub use net::join_vrf;
use nix::{
    poll::{PollFd, PollFlags, ppoll},
    sys::eventfd::EventFd,
};
pub use report::*;
pub use same_host::{is_on_this_host, same_host_s5u};
pub use settings::*;
pub use sgw_common::{DropReason, SlowReason};
use sgw_tunnel::{Change, Event};
use sgw_wire::Teid;
pub use slow::HeldPackets;
#[doc(hidden)]
pub use slow::fuzz;

/// A running datapath. Dropping it leaves the kernel forwarding.
pub struct Datapath {
    // Dropped in this order: pending End Markers still need the slow path and the tracepoints.
    tunnels: tunnels::Tunnels,
    threads: Threads,
    _tracepoints: refusals::Tracepoints,
    deadlines: maps::Mapped<sgw_common::Deadlines>,
    admission: admission::Admission,
    /// The ifindex that the breakout pools are routed to, or 0.
    breakout_device: u32,
}

impl Datapath {
    /// Attaches, or takes over this gateway's running programs, with the tunnels of `state`. After
    /// a failure the kernel is as it was.
    pub fn start(
        settings: Settings,
        events: impl Fn(Event) + Send + Sync + 'static,
        state: &mut dyn Iterator<Item = Change>,
    ) -> Result<Self> {
        start::start(settings, Box::new(events), state)
    }

    /// Applies the changes in order. Then it starts their End Markers, and has the slow path send
    /// the buffers that they release.
    pub fn apply(&mut self, changes: &mut Vec<Change>) {
        for change in &*changes {
            if let Change::Set(teid, _) | Change::Remove(teid) = *change {
                self.tunnels.prefetch(teid);
            }
            if let Change::Set(
                _,
                sgw_tunnel::Tunnel {
                    reverse: Some(reverse),
                    ..
                },
            ) = *change
            {
                sgw_tunnel::prefetch(self.tunnels.shared.maps.slot(reverse));
            }
        }
        changes
            .drain(..)
            .for_each(|change| self.tunnels.apply(change));
        self.tunnels.flush();
    }

    /// Leaves the kernel forwarding, and keeps the slow path's packets for the next start.
    pub fn stop(self) {
        let shared = Arc::clone(&self.threads.shared);
        restart::begin_parking(&self.deadlines[0]);
        drop(self);
        restart::save_buffers(&shared);
    }

    /// How long the slowest port needs to send all that its transmit rings hold.
    pub fn drain_time(&self) -> Duration {
        self.threads.shared.queues.drain_time()
    }

    /// Whether an End Marker has yet to leave.
    pub fn has_pending_markers(&self) -> bool {
        let entries = self.threads.shared.maps.meta().pending_markers();
        entries.iter().any(|entry| entry.route.load(SeqCst) != 0)
    }

    /// Empties the buffers, for another gateway to [`Self::relay_held_packets`].
    pub fn take_held_packets(&mut self) -> Vec<HeldPackets> {
        lock(&self.threads.shared.slow.buffers).take_all()
    }

    /// Handles the packets as if they had just arrived.
    pub fn relay_held_packets(&mut self, packets: HeldPackets) {
        (self.threads.shared.slow).post([slow::Command::Relay(packets)]);
    }

    /// Stops, and removes the gateway's programs and devices from the kernel.
    pub fn detach(self) -> Result<()> {
        let state_dir = self.threads.shared.settings.state_dir.clone();
        drop(self);
        detach(&state_dir).map(drop)
    }

    /// Keeps a socket that is bound to `address` in the VRF that has the address, should that change.
    pub fn follow_vrf(&self, address: std::net::IpAddr, socket: &socket2::Socket) -> Result<()> {
        let shared = &self.threads.shared;
        let mut vrfs = lock(&shared.sockets.vrfs);
        vrfs.add(address, socket)?;
        vrfs.follow(&shared.network(), &shared.settings.interfaces)
    }

    /// A handle with which any thread can read counters, tunnels and peers.
    pub fn inspector(&self) -> Inspector {
        Inspector(Arc::clone(&self.threads.shared))
    }

    /// A handle with which any thread can read what each tunnel has forwarded.
    pub fn meter(&self) -> Meter {
        Meter(Arc::clone(&self.threads.shared))
    }

    /// From now on traces these tunnels and no others.
    pub fn trace(&mut self, teids: &[Teid]) {
        self.tunnels.trace(teids);
    }

    /// Says where traced frames go. Only the first call counts.
    pub fn on_traced(&mut self, sink: impl Fn(Teid, TracedFrame) + Send + Sync + 'static) {
        let _ = self.threads.shared.traced.set(Box::new(sink));
    }
}

type Events = Box<dyn Fn(Event) + Send + Sync>;
type TraceSink = Box<dyn Fn(Teid, TracedFrame) + Send + Sync>;

/// What the datapath's threads have in common. No lock is held across a wait.
struct Shared {
    /// As they were at the start.
    settings: Settings,
    /// As they are now. Whatever [`Datapath::reconfigure`] can change is read from here.
    current: arc_swap::ArcSwap<Settings>,
    maps: maps::Maps,
    peers: Mutex<peers::Peers>,
    released: Mutex<paths::ReleasedPaths>,
    sender_ports: nat::SenderPorts,
    fragments: marker::OpenFragments,
    policers: policers::Policers,
    network: Mutex<Arc<net::Network>>,
    egress: Mutex<ports::Egress>,
    classifiers: Mutex<classifiers::Classifiers>,
    sockets: slow::Sockets,
    slow: slow::Mailbox,
    queues: marker::TxQueues,
    /// The highest reading so far of [`refusals::transmitted`].
    transmitted: [AtomicU64; 3],
    events: Events,
    traced: OnceLock<TraceSink>,
    attachment: OnceLock<Attachment>,
    tunnel_count: AtomicU64,
    /// One more than the highest slot that was ever used. Scans of the slots stop here.
    slots_used: AtomicUsize,
    stopping: AtomicBool,
    stop: EventFd,
}

impl Shared {
    fn network(&self) -> Arc<net::Network> {
        Arc::clone(&lock(&self.network))
    }

    /// False for the standby of a pair.
    fn may_forward(&self) -> bool {
        (self.settings.lease.as_ref()).is_none_or(|lease| lease.is_valid())
    }

    fn used_slots(&self) -> &[sgw_common::Slot] {
        &self.maps.slots[..self.slots_used.load(SeqCst)]
    }

    /// Sleeps until one of these can be read, or for `limit` at most. False once the datapath stops.
    fn wait<'a>(&'a self, on: impl IntoIterator<Item = BorrowedFd<'a>>, limit: Duration) -> bool {
        let all = on.into_iter().chain([self.stop.as_fd()]);
        let mut all: Vec<_> = all.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
        // An interruption is only an early wake-up.
        let _ = ppoll(
            &mut all,
            Some(limit.min(watchdog::BEAT_INTERVAL).into()),
            None,
        );
        watchdog::beat();
        !self.stopping.load(SeqCst)
    }
}

/// The threads that run until the datapath is dropped.
struct Threads {
    shared: Arc<Shared>,
    handles: Vec<JoinHandle<()>>,
}

impl Threads {
    fn spawn(&mut self, name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
        self.handles.push(watchdog::spawn(name, work)?);
        Ok(())
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        self.shared.stopping.store(true, SeqCst);
        let _ = self.shared.stop.write(1);
        for handle in self.handles.drain(..) {
            let _ = handle.join();
        }
    }
}

/// Ignores poisoning: the data behind our locks is consistent between any two statements.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
