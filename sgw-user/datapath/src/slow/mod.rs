//! The slow path: a complete relay for whatever XDP punts, on a thread of its own so that a flood
//! here does not hold up signalling. It reads the same maps as XDP.

mod buffers;
pub mod fuzz;
mod hold;
mod inner;
mod liveness;
mod mailbox;
mod outbox;
mod plain;
mod relay;
mod same_host;
mod sockets;
mod trace;

use std::{
    os::fd::AsFd,
    sync::{Arc, atomic::Ordering::SeqCst},
    time::{Duration, Instant},
};

use aya::maps::{MapData, RingBuf};
pub use buffers::HeldPackets;
use liveness::{DeathNotice, Load};
pub use mailbox::{Command, Mailbox};
use outbox::Outbox;
use sgw_common::{DropReason, Tag};
use sgw_wire::{Teid, gtpu};
pub use sockets::Sockets;

use crate::{
    Shared,
    channel::Sender,
    maps::monotonic_now,
    mmsg::{Ancillary, BATCH, Inbox},
    observe,
    paths::ErrorIndication,
};

/// XDP punts packets to keep their order only while this thread shows that it runs.
const HEARTBEAT: Duration = Duration::from_millis(100);
/// How often End Markers that a full queue refused are sent again.
const RETRY_INTERVAL: Duration = Duration::from_millis(1);

pub struct SlowPath {
    shared: Arc<Shared>,
    outbox: Outbox,
    error_indications: Sender<ErrorIndication>,
    /// When the token bucket of Error Indications is full again.
    bucket_full_at: Instant,
    /// The tunnel of each punted packet in this batch.
    arrived: Vec<Teid>,
    /// The tunnels whose buffers were emptied in this batch.
    emptied: Vec<Teid>,
    /// Room for a frame from a PGW on this host.
    frame: Vec<u8>,
}

impl SlowPath {
    pub fn new(shared: Arc<Shared>, error_indications: Sender<ErrorIndication>) -> Self {
        Self {
            shared,
            outbox: Outbox::default(),
            error_indications,
            bucket_full_at: Instant::now(),
            arrived: Vec::new(),
            emptied: Vec::new(),
            frame: Vec::new(),
        }
    }

    pub fn run(mut self, mut downlink: RingBuf<MapData>) {
        let shared = Arc::clone(&self.shared);
        let (mut inbox, mut overflows) = (Inbox::new(Ancillary::Tos), 0);
        let meta = shared.maps.meta();
        let (_notice, mut load) = (DeathNotice::arm(meta), Load::start());
        let (alive_until, mut next_retry) = (&meta.alive_until, Instant::now());
        let (mut next_beat, mut is_busy) = (Instant::now(), true);
        while !shared.stopping.load(SeqCst) {
            let now = Instant::now();
            if now >= next_beat {
                next_beat = now + HEARTBEAT;
                crate::watchdog::beat();
                alive_until.store(monotonic_now() + 5 * HEARTBEAT.as_nanos() as u64, SeqCst);
                let before = std::mem::replace(&mut overflows, shared.sockets.overflows());
                shared.maps.count_drops(
                    DropReason::SlowPathFull,
                    overflows.wrapping_sub(before).into(),
                );
                shared.sockets.discard_errors();
                self.expire_buffers(now);
            }
            let mut until = next_beat;
            if self.outbox.has_refused_markers() {
                if now >= next_retry {
                    next_retry = now + RETRY_INTERVAL;
                    let markers = self.outbox.take_refused_markers();
                    shared.slow.post(markers.map(Command::Marker));
                }
                until = until.min(next_retry);
            }
            if !is_busy {
                let others = [shared.slow.as_fd(), downlink.as_fd()];
                shared.wait(shared.sockets.descriptors().chain(others), until - now);
            }
            is_busy = self.batch(&mut inbox, &mut downlink);
            // A thread that cannot catch up must not keep tunnels from returning to XDP.
            let now = monotonic_now();
            if load.is_overloaded(now, is_busy) || !is_busy {
                meta.caught_up.store(now, SeqCst);
            }
        }
        // What XDP has punted already is still sent.
        alive_until.store(0, SeqCst);
        (0..1024).all(|_| self.batch(&mut inbox, &mut downlink));
    }

    /// Handles the commands, and some packets of every source. True if more may be waiting.
    fn batch(&mut self, inbox: &mut Inbox, downlink: &mut RingBuf<MapData>) -> bool {
        let shared = Arc::clone(&self.shared);
        shared.slow.begin_batch();
        for command in shared.slow.take_commands() {
            self.handle(command);
        }
        let mut most = self.receive_from_same_host();
        for own in shared.sockets.all() {
            // A socket stays usable after an error, which leaves the inbox empty.
            most = most.max(sockets::past_icmp_errors(|| inbox.receive(&own.udp)).unwrap_or(0));
            for datagram in inbox.iter() {
                self.receive(own.address, &datagram);
            }
            if let Some(gre) = &own.gre {
                most = most.max(sockets::past_icmp_errors(|| inbox.receive(gre)).unwrap_or(0));
                for datagram in inbox.iter() {
                    self.receive_gre(own.address, &datagram);
                }
            }
        }
        for taken in 1..=BATCH {
            let Some(record) = downlink.next() else {
                break;
            };
            if let Some((header, packet)) = observe::split(&record) {
                self.arrived.push(Teid(header.teid));
                self.encapsulate(Teid(header.teid), packet, header.tos as u8);
            }
            most = most.max(taken);
        }
        self.outbox.send(&shared);
        shared.slow.end_batch();
        self.return_to_xdp();
        if most == 0 {
            shared.sockets.discard_errors();
        }
        most == BATCH
    }

    fn handle(&mut self, command: Command) {
        match command {
            Command::Rerouted(teid) => self.review(teid),
            Command::Resolved => self.review_awaiting(),
            Command::DropBuffer(teid) => self.drop_buffer(teid, DropReason::BufferDropped),
            Command::KeepBuffer(teid, time) => {
                super::lock(&self.shared.slow.buffers).keep(teid, time)
            }
            Command::LimitBuffer(teid, packets) => {
                let dropped = super::lock(&self.shared.slow.buffers).limit(teid, packets.into());
                (self.shared.maps).count_drops(DropReason::BufferFull, dropped as u64);
            }
            Command::Inject(teid, packet) => self.route(teid, &gtpu::g_pdu(teid, &packet), 0),
            Command::Relay(held) => self.relay_held(held),
            Command::Receive {
                own,
                from,
                tos,
                bytes,
            } => {
                let bytes = &bytes;
                self.receive(own, &crate::mmsg::Datagram { bytes, from, tos });
            }
            Command::Marker(marker) => self.send_marker(marker),
        }
    }

    /// Lets XDP carry on with the tunnels whose packets have left.
    fn return_to_xdp(&mut self) {
        let maps = &self.shared.maps;
        for teid in self.arrived.drain(..) {
            // XDP has not counted what came by loopback, so the count may be zero already.
            let _ = maps.slot(teid).tag.try_update(SeqCst, SeqCst, |tag| {
                (Tag(tag).teid() == teid.0 && Tag(tag).punted() > 0).then(|| tag - Tag::ONE_PUNTED)
            });
        }
        for teid in self.emptied.drain(..) {
            if let Some((slot, _)) = maps.tunnel(teid)
                && !super::lock(&self.shared.slow.buffers).has(teid)
            {
                slot.tag.fetch_and(!Tag::HELD, SeqCst);
            }
        }
    }

    fn count(&self, reason: DropReason) {
        self.shared.maps.count_drops(reason, 1);
    }
}
