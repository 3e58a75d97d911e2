//! What is known of the ports' transmit queues: how long they take to drain, and which CPUs have one.

use std::{
    sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::SeqCst},
    time::Duration,
};

use crate::Shared;

/// The clock of the epochs lags by up to a jiffy, and a NAPI poll takes a while.
const EPOCH_MARGIN: Duration = Duration::from_millis(20);

/// It holds for all the ports together, and any thread may read it.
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
        let drain = shared.settings.end_marker_drain;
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
