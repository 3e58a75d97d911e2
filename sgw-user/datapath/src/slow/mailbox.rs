//! What other threads may tell or ask the slow path.

use std::{
    io,
    os::fd::{AsFd, BorrowedFd},
    sync::{
        Mutex,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    thread,
    time::Duration,
};

use nix::sys::eventfd::{EfdFlags, EventFd};
use sgw_wire::Teid;

use super::buffers::Buffers;
use crate::{lock, maps::monotonic_now, marker::Marker};

/// How long a packet that the kernel has taken is supposed to be in its queues, at most.
const IN_FLIGHT_NS: u64 = 50_000_000;

pub enum Command {
    /// A tunnel with a buffer has another route, or none.
    Rerouted(Teid),
    /// A next hop that was unknown has been found, or given up.
    Resolved,
    DropBuffer(Teid),
    KeepBuffer(Teid, Duration),
    LimitBuffer(Teid, u16),
    Inject(Teid, Vec<u8>),
    /// XDP cannot reach this marker's peer.
    Marker(Marker),
}

pub struct Mailbox {
    commands: Mutex<Vec<Command>>,
    eventfd: EventFd,
    pub buffers: Mutex<Buffers>,
    /// Odd from before a batch reads its first route until its last packet is sent.
    batches: AtomicU64,
    in_flight_until: AtomicU64,
}

impl Mailbox {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            commands: Mutex::default(),
            eventfd: EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?,
            buffers: Mutex::default(),
            batches: AtomicU64::new(0),
            in_flight_until: AtomicU64::new(0),
        })
    }

    pub fn post(&self, commands: impl IntoIterator<Item = Command>) {
        let mut waiting = lock(&self.commands);
        let was_empty = waiting.is_empty();
        waiting.extend(commands);
        // Under the lock, so that the bell rings exactly while there are orders.
        if was_empty && !waiting.is_empty() {
            let _ = self.eventfd.write(1);
        }
    }

    pub(super) fn take_commands(&self) -> Vec<Command> {
        let mut waiting = lock(&self.commands);
        if !waiting.is_empty() {
            let _ = self.eventfd.read();
        }
        std::mem::take(&mut waiting)
    }

    pub(super) fn begin_batch(&self) {
        self.batches.fetch_add(1, SeqCst);
    }

    pub(super) fn end_batch(&self, has_forwarded: bool) {
        if has_forwarded {
            self.in_flight_until
                .store(monotonic_now() + IN_FLIGHT_NS, SeqCst);
        }
        self.batches.fetch_add(1, SeqCst);
    }

    /// Asked after a switch: whether a packet for the old path may be here or in the kernel.
    pub fn may_have_packets_in_flight(&self) -> bool {
        self.batches.load(SeqCst) % 2 == 1 || monotonic_now() < self.in_flight_until.load(SeqCst)
    }

    /// Returns when the batch that is under way has been sent. Later ones see the new routes.
    pub fn wait_for_batch(&self) {
        let batch = self.batches.load(SeqCst);
        while batch % 2 == 1 && self.batches.load(SeqCst) == batch {
            thread::sleep(Duration::from_micros(50));
        }
    }
}

impl AsFd for Mailbox {
    /// It can be read while there are orders.
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.eventfd.as_fd()
    }
}
