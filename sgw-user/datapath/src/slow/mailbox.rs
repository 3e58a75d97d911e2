//! Commands from other threads to the slow path, and what those threads may read of its state.

use std::{
    io,
    net::{IpAddr, SocketAddr},
    os::fd::{AsFd, BorrowedFd},
    sync::{
        Mutex,
        atomic::{
            AtomicU64,
            Ordering::{Release, SeqCst},
        },
    },
    thread,
    time::Duration,
};

use nix::sys::eventfd::{EfdFlags, EventFd};
use sgw_wire::Teid;

use super::buffers::{Buffers, HeldPackets};
use crate::{lock, maps::monotonic_now, marker::Marker};

/// How long a packet that the slow path has sent may stay in a qdisc. The time in the port's
/// transmit ring comes on top.
const IN_FLIGHT_NS: u64 = 50_000_000;
/// Tunnels whose TEIDs are equal modulo this share one time of their latest packet.
const BUCKETS: usize = 4096;

pub enum Command {
    /// A tunnel with a buffer has another route, or none.
    Rerouted(Teid),
    /// A next hop that was unknown has been found, or given up.
    Resolved,
    /// This and the next three are the [`sgw_tunnel::Change`] of the same name.
    DropBuffer(Teid),
    KeepBuffer(Teid, Duration),
    LimitBuffer(Teid, u16),
    Inject(Teid, Vec<u8>),
    /// Handle packets that an earlier process or the partner has held.
    Relay(HeldPackets),
    /// Handle a datagram that came to our address `own` while no process ran.
    Receive {
        own: IpAddr,
        from: SocketAddr,
        tos: u8,
        bytes: Vec<u8>,
    },
    /// Send an End Marker whose peer XDP cannot reach.
    Marker(Marker),
}

pub struct Mailbox {
    commands: Mutex<Vec<Command>>,
    eventfd: EventFd,
    pub buffers: Mutex<Buffers>,
    /// Odd from before a batch reads its first route until its last packet is sent.
    batches: AtomicU64,
    /// By the low bits of a TEID: until when a packet that was sent may be in the kernel's queues.
    in_flight_until: Vec<AtomicU64>,
}

impl Mailbox {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            commands: Mutex::default(),
            eventfd: EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?,
            buffers: Mutex::default(),
            batches: AtomicU64::new(0),
            in_flight_until: (0..BUCKETS).map(|_| AtomicU64::new(0)).collect(),
        })
    }

    pub fn post(&self, commands: impl IntoIterator<Item = Command>) {
        let mut waiting = lock(&self.commands);
        let was_empty = waiting.is_empty();
        waiting.extend(commands);
        // Under the lock, so that the eventfd is readable exactly while there are commands.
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

    pub(super) fn end_batch(&self) {
        self.batches.fetch_add(1, SeqCst);
    }

    /// Notes that packets of these tunnels were just sent, to ports that take `drain` to empty.
    pub(super) fn note_sent(&self, tunnels: impl Iterator<Item = Teid>, drain: Duration) {
        let until = monotonic_now() + IN_FLIGHT_NS + drain.as_nanos() as u64;
        for teid in tunnels {
            self.in_flight_until[teid.0 as usize % BUCKETS].store(until, Release);
        }
    }

    /// Whether a packet of the tunnel that an earlier batch sent may still be in the kernel.
    pub fn has_sent_lately(&self, teid: Teid) -> bool {
        let until = self.in_flight_until[teid.0 as usize % BUCKETS].load(SeqCst);
        until != 0 && monotonic_now() < until
    }

    /// Asked after a switch: whether a packet for the old path may be in a batch or in the kernel.
    pub fn may_have_packets_of(&self, teid: Teid) -> bool {
        self.batches.load(SeqCst) % 2 == 1 || self.has_sent_lately(teid)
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
    /// Readable while there are commands.
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.eventfd.as_fd()
    }
}
