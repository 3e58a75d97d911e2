//! A thread on each CPU that carries bearers.
//!
//! XDP runs a batch with preemption off and flushes it before it ends. So when a thread runs on a
//! CPU, every packet that saw the old route there is in a transmit queue.

use std::{
    collections::BTreeMap,
    sync::{
        Arc, Mutex,
        atomic::Ordering::SeqCst,
        mpsc::{self, Receiver, SendError, Sender},
    },
    thread,
    time::Duration,
};

use nix::{
    sched::{CpuSet, sched_setaffinity},
    unistd::Pid,
};

use super::{Emitter, Marker};
use crate::{lock, watchdog};

/// Markers to emit. With none it is a fence, whose sender is dropped when it has been passed.
struct Task(Vec<Marker>, Option<Sender<()>>);

pub struct CpuThreads {
    emitter: Arc<Emitter>,
    threads: Mutex<BTreeMap<u32, Sender<Task>>>,
}

impl CpuThreads {
    pub(super) fn new(emitter: Arc<Emitter>) -> Self {
        let threads = Mutex::default();
        Self { emitter, threads }
    }

    /// Gives the markers back if no thread can be had.
    pub fn emit_on(&self, cpu: u32, markers: Vec<Marker>) -> Result<(), Vec<Marker>> {
        self.send(cpu, Task(markers, None))
            .map_err(|SendError(task)| task.0)
    }

    /// Returns when every CPU that has carried any tunnel has ended the batch that it was in.
    pub fn fence(&self) {
        let (passed, all_passed) = mpsc::channel();
        for (cpu, row) in (0..).zip(self.emitter.shared.maps.cpus()) {
            let fence = || Task(Vec::new(), Some(passed.clone()));
            if row.has_forwarded().load(SeqCst) != 0 && self.send(cpu, fence()).is_err() {
                wait_for_grace_period(Duration::ZERO);
            }
        }
        drop(passed);
        let _ = all_passed.recv();
    }

    fn send(&self, cpu: u32, task: Task) -> Result<(), SendError<Task>> {
        let mut threads = lock(&self.threads);
        let thread = threads.entry(cpu).or_insert_with(|| {
            let (thread, tasks) = mpsc::channel();
            let emitter = Arc::clone(&self.emitter);
            let name = format!("sgw-marker-{cpu}");
            // If this fails, the receiver is gone and each send says so.
            let _ = watchdog::spawn(&name, move || serve(&emitter, cpu, &tasks));
            thread
        });
        thread.send(task)
    }
}

fn serve(emitter: &Emitter, cpu: u32, tasks: &Receiver<Task>) {
    let mut only = CpuSet::new();
    raise_priority();
    let pinned = only
        .set(cpu as usize)
        .and_then(|()| sched_setaffinity(Pid::from_raw(0), &only));
    if pinned.is_err() {
        tracing::warn!(
            "CPU {cpu} carries bearers and is outside our cpuset, so End Markers are slow"
        );
    }
    while let Some(first) = watchdog::recv(tasks) {
        let batch: Vec<_> = [first].into_iter().chain(tasks.try_iter()).collect();
        if pinned.is_err() {
            wait_for_grace_period(emitter.shared.settings.end_marker_drain);
        }
        for Task(markers, fence) in batch {
            emitter.emit(&markers);
            if let (Some(_), Some(tap)) = (fence, emitter.tap.get()) {
                tap.run_softirqs();
            }
        }
    }
}

/// Puts this thread ahead of a `ksoftirqd` that is saturated, if we may. Its work is bounded by the
/// signalling thread's.
pub fn raise_priority() {
    // SAFETY: a `sched_param` of zeroes is valid, and the call only reads it.
    unsafe {
        let mut lowest: libc::sched_param = std::mem::zeroed();
        lowest.sched_priority = 1;
        if libc::sched_setscheduler(0, libc::SCHED_FIFO | libc::SCHED_RESET_ON_FORK, &lowest) != 0 {
            libc::setpriority(libc::PRIO_PROCESS, 0, -20);
        }
    }
}

/// Waits until no CPU is in a batch that began before now, and then for the queues to `drain`. It
/// takes an RCU grace period, which is many milliseconds.
pub fn wait_for_grace_period(drain: Duration) {
    const MEMBARRIER_CMD_GLOBAL: libc::c_int = 1;
    // SAFETY: the call takes no pointer.
    if unsafe { libc::syscall(libc::SYS_membarrier, MEMBARRIER_CMD_GLOBAL, 0, 0) } != 0 {
        // With `nohz_full` the kernel refuses. No batch lasts nearly this long.
        thread::sleep(Duration::from_millis(50));
    }
    thread::sleep(drain);
}
