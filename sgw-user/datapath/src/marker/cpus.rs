//! A thread on each CPU that forwards, which sends End Markers from that CPU.
//!
//! XDP runs a NAPI poll with preemption off, and flushes its redirects before the poll ends. So
//! when a thread runs on a CPU, every packet that read the old route there has gone to the driver.
//! This is called a fence here.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::{Arc, Mutex, OnceLock, atomic::Ordering::SeqCst},
    thread,
    time::Duration,
};

use nix::{
    sched::{CpuSet, sched_getaffinity, sched_setaffinity},
    unistd::Pid,
};
use sgw_common::{DropReason, MarkerState};

use super::{Marker, tap::Tap};
use crate::{
    Shared,
    channel::{self, Receiver, Sender},
    lock, priority,
    slow::Command,
    watchdog,
};

/// How often a refused marker is offered to the driver again.
const RETRY_INTERVAL: Duration = Duration::from_micros(500);
/// How long a driver may return errors on the default CPU before the marker tries a socket.
const SOCKET_AFTER: Duration = Duration::from_millis(100);

enum Task {
    Send(Vec<Marker>),
    /// The sender is dropped when the fence has been passed.
    Fence(Sender<()>),
}

/// What became of an attempt to send a marker.
#[derive(PartialEq, Eq)]
pub enum Outcome {
    /// It has left, was given up, or is with the slow path now.
    Done,
    RingFull,
    TxError,
}

pub struct CpuThreads {
    pub shared: Arc<Shared>,
    pub tap: OnceLock<Tap>,
    /// `None` once the datapath stops.
    threads: Mutex<Option<BTreeMap<u32, Sender<Task>>>>,
    /// The lowest CPU that we may run on. Drivers with fewer transmit queues than CPUs give the
    /// queues to the lowest CPUs.
    default_cpu: u32,
}

impl CpuThreads {
    pub fn new(shared: Arc<Shared>) -> Self {
        let allowed = sched_getaffinity(Pid::from_raw(0)).unwrap_or_default();
        let lowest = (0..CpuSet::count()).find(|cpu| allowed.is_set(*cpu) == Ok(true));
        Self {
            shared,
            tap: OnceLock::new(),
            threads: Mutex::new(Some(BTreeMap::new())),
            default_cpu: lowest.unwrap_or(0) as u32,
        }
    }

    /// Lets the threads end. Markers that are still pending stay in the map for the next start.
    pub fn stop(&self) {
        lock(&self.threads).take();
    }

    /// Has the markers sent from `cpu`. If there is none, or the ports have no transmit queue for
    /// it and so hold none of its packets, they are sent from the default CPU.
    pub fn send_on(self: &Arc<Self>, cpu: Option<u32>, markers: Vec<Marker>) {
        let cpu = cpu.filter(|cpu| self.shared.queues.can_transmit(*cpu));
        let sent = self.post(cpu.unwrap_or(self.default_cpu), Task::Send(markers));
        if let Err(Task::Send(markers)) = sent {
            wait_for_grace_period(self.shared.queues.drain_time());
            let commands = markers.into_iter().map(Command::Marker);
            self.shared.slow.post(commands);
        }
    }

    /// Returns when every CPU that has forwarded anything has ended the poll that it was in.
    pub fn fence(self: &Arc<Self>) {
        let (passed, all_passed) = channel::unbounded();
        for (cpu, row) in (0..).zip(self.shared.maps.cpus()) {
            if row.has_forwarded().load(SeqCst) != 0
                && self.post(cpu, Task::Fence(passed.clone())).is_err()
            {
                wait_for_grace_period(Duration::ZERO);
            }
        }
        drop(passed);
        while all_passed.receive(watchdog::BEAT_INTERVAL).is_some() {}
    }

    /// Has XDP build the marker's remaining copies on the calling thread's CPU.
    pub fn attempt(&self, marker: &mut Marker) -> Outcome {
        let shared = &self.shared;
        while let Some(tap) = self.tap.get() {
            if !marker.begin_attempt(shared) {
                return Outcome::Done;
            }
            tap.trigger(marker.index, marker.copies <= 1);
            let (reason, outcome) = match marker.state(shared) {
                MarkerState::Sent => {
                    marker.free(shared);
                    return Outcome::Done;
                }
                MarkerState::CopySent => {
                    marker.copies -= 1;
                    marker.end_attempt(shared);
                    continue;
                }
                MarkerState::RingFull => (DropReason::TxRingFull, Outcome::RingFull),
                MarkerState::TxError => (DropReason::TxError, Outcome::TxError),
                // XDP cannot reach the peer.
                _ => {
                    marker.end_attempt(shared);
                    break;
                }
            };
            return match marker.may_retry(shared, reason) {
                true => outcome,
                false => Outcome::Done,
            };
        }
        shared.slow.post([Command::Marker(*marker)]);
        Outcome::Done
    }

    fn post(self: &Arc<Self>, cpu: u32, task: Task) -> Result<(), Task> {
        let mut threads = lock(&self.threads);
        let Some(threads) = threads.as_mut() else {
            return Ok(());
        };
        let thread = threads.entry(cpu).or_insert_with(|| {
            let ((thread, tasks), this) = (channel::unbounded(), Arc::clone(self));
            let name = format!("sgw-marker-{cpu}");
            // If this fails, the receiver is gone and each send says so.
            let _ = watchdog::spawn(&name, move || this.serve(cpu, &tasks));
            thread
        });
        thread.send(task)
    }

    fn serve(self: &Arc<Self>, cpu: u32, tasks: &Receiver<Task>) {
        priority::set_real_time(priority::END_MARKERS);
        let is_pinned = pin_to(cpu);
        // The markers that are still to be sent, by port, oldest first.
        let mut queues = BTreeMap::<u32, VecDeque<Marker>>::new();
        loop {
            watchdog::beat();
            let timeout = match queues.is_empty() {
                true => watchdog::BEAT_INTERVAL,
                false => RETRY_INTERVAL,
            };
            let Some(batch) = tasks.receive(timeout) else {
                return;
            };
            if !is_pinned && !batch.is_empty() {
                wait_for_grace_period(self.shared.queues.drain_time());
            }
            for task in batch {
                match task {
                    Task::Send(markers) => markers.into_iter().for_each(|marker| {
                        let queue = queues.entry(self.port(marker)).or_default();
                        queue.push_back(marker);
                    }),
                    Task::Fence(_passed) => self.tap.get().into_iter().for_each(Tap::run_softirqs),
                }
            }
            queues.retain(|_, queue| !self.flush(cpu, queue));
        }
    }

    /// Sends one port's markers until the driver refuses one. True if none is left.
    fn flush(self: &Arc<Self>, cpu: u32, queue: &mut VecDeque<Marker>) -> bool {
        while let Some(mut marker) = queue.pop_front() {
            match self.attempt(&mut marker) {
                Outcome::Done => {}
                // The driver takes nothing from this CPU, so no packet can be ahead of the marker.
                Outcome::TxError if cpu != self.default_cpu => self.send_on(None, vec![marker]),
                Outcome::TxError if marker.refused_for() >= SOCKET_AFTER => {
                    self.shared.slow.post([Command::Marker(marker)]);
                }
                Outcome::RingFull | Outcome::TxError => {
                    let newest_first = queue.iter_mut().rev();
                    newest_first
                        .take_while(|marker| marker.refused_for().is_zero())
                        .for_each(Marker::wait_behind_refusal);
                    queue.push_front(marker);
                    return false;
                }
            }
        }
        true
    }

    fn port(&self, marker: Marker) -> u32 {
        let (route, teid) = (marker.route(&self.shared), marker.teid(&self.shared));
        route.map_or(0, |route| self.shared.maps.hop(route).port_for(teid.0))
    }
}

fn pin_to(cpu: u32) -> bool {
    let mut only = CpuSet::new();
    let pinned = only
        .set(cpu as usize)
        .and_then(|()| sched_setaffinity(Pid::from_raw(0), &only));
    if pinned.is_err() {
        tracing::warn!(
            "CPU {cpu} carries bearers and is outside our cpuset, so End Markers are slow"
        );
    }
    pinned.is_ok()
}

/// Waits until no CPU is in a poll that began before now, and then for the transmit queues to
/// `drain`. This takes an RCU grace period, which is many milliseconds.
pub fn wait_for_grace_period(drain: Duration) {
    const MEMBARRIER_CMD_GLOBAL: libc::c_int = 1;
    // SAFETY: the call takes no pointer.
    if unsafe { libc::syscall(libc::SYS_membarrier, MEMBARRIER_CMD_GLOBAL, 0, 0) } != 0 {
        // With `nohz_full` the kernel refuses. No poll lasts nearly this long.
        thread::sleep(Duration::from_millis(50));
    }
    thread::sleep(drain);
}
