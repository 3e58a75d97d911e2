//! Hands the signalling and user packets of traced subscribers to the `sgw trace` clients.

use std::{
    net::{IpAddr, SocketAddr},
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicU64, Ordering::Relaxed},
        mpsc::{self, Receiver, SyncSender},
    },
    time::SystemTime,
};

use etherparse::PacketBuilder;
use sgw_control::{Controller, Subscriber, TracedDatagram};
use sgw_datapath::{Datapath, TracedFrame};
use sgw_wire::{Teid, gtpv2::PORT};

use super::admin::TracedPacket;

/// Packets that wait for a slow reader. Further ones are counted as missed.
const QUEUED_PACKETS: usize = 8192;
/// Signalling is captured at the socket, so its Ethernet header is made up.
const OWN_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
const PEER_MAC: [u8; 6] = [2, 0, 0, 0, 0, 2];

struct Watcher {
    subscriber: Subscriber,
    tunnels: Vec<Teid>,
    /// The tunnels before the last change, whose last packets may still be on their way here.
    earlier_tunnels: Vec<Teid>,
    packets: SyncSender<TracedPacket>,
    missed: Arc<AtomicU64>,
}

impl Watcher {
    fn give(&self, packet: TracedPacket) {
        if self.packets.try_send(packet).is_err() {
            self.missed.fetch_add(1, Relaxed);
        }
    }
}

/// The reading end of one trace.
pub(super) struct Watch {
    pub packets: Receiver<TracedPacket>,
    pub missed: Arc<AtomicU64>,
}

#[derive(Clone, Default)]
pub(super) struct Tracer(Arc<Mutex<Vec<Watcher>>>);

impl Tracer {
    fn watchers(&self) -> MutexGuard<'_, Vec<Watcher>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Takes effect with the next [`Self::update`].
    pub fn watch(&self, subscriber: Subscriber) -> Watch {
        let (sender, packets) = mpsc::sync_channel(QUEUED_PACKETS);
        let missed = Arc::default();
        self.watchers().push(Watcher {
            subscriber,
            tunnels: Vec::new(),
            earlier_tunnels: Vec::new(),
            packets: sender,
            missed: Arc::clone(&missed),
        });
        Watch { packets, missed }
    }

    /// Traces exactly the subscribers whose [`Watch`] is still held.
    pub fn update(&self, controller: &mut Controller, datapath: &mut Datapath) {
        let mut subscribers = Vec::new();
        self.watchers().retain(|watcher| {
            let watched = Arc::strong_count(&watcher.missed) > 1;
            if watched && !subscribers.contains(&watcher.subscriber) {
                subscribers.push(watcher.subscriber);
            }
            watched
        });
        controller.set_traced(&subscribers);
        self.follow(controller, datapath);
    }

    /// Has the datapath trace the tunnels that the subscribers have now.
    pub fn follow(&self, controller: &Controller, datapath: &mut Datapath) {
        let mut all = Vec::new();
        for watcher in self.watchers().iter_mut() {
            let tunnels = controller.tunnels_of(watcher.subscriber);
            all.extend(&tunnels);
            if tunnels != watcher.tunnels {
                watcher.earlier_tunnels = std::mem::replace(&mut watcher.tunnels, tunnels);
            }
        }
        all.sort_unstable();
        all.dedup();
        datapath.trace(&all);
    }

    pub fn user_packet(&self, teid: Teid, frame: &TracedFrame) {
        let owns = |it: &&Watcher| it.tunnels.contains(&teid) || it.earlier_tunnels.contains(&teid);
        for watcher in self.watchers().iter().filter(owns) {
            watcher.give(TracedPacket {
                time: frame.time,
                outbound: frame.outbound,
                original_length: frame.original_length,
                frame: frame.bytes.clone(),
            });
        }
    }

    pub fn signalling(&self, datagram: &TracedDatagram) {
        let Some(frame) = frame_of(datagram) else {
            return;
        };
        let watches = |watcher: &&Watcher| watcher.subscriber == datagram.subscriber;
        for watcher in self.watchers().iter().filter(watches) {
            watcher.give(TracedPacket {
                time: SystemTime::now(),
                outbound: datagram.sent,
                original_length: frame.len() as u32,
                frame: frame.clone(),
            });
        }
    }
}

fn frame_of(datagram: &TracedDatagram) -> Option<Vec<u8>> {
    let own = (OWN_MAC, SocketAddr::new(datagram.local, PORT));
    let peer = (PEER_MAC, datagram.peer);
    let ((from_mac, from), (to_mac, to)) = if datagram.sent {
        (own, peer)
    } else {
        (peer, own)
    };
    let ethernet = PacketBuilder::ethernet2(from_mac, to_mac);
    let ip = match (from.ip(), to.ip()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => ethernet.ipv4(from.octets(), to.octets(), 64),
        (IpAddr::V6(from), IpAddr::V6(to)) => ethernet.ipv6(from.octets(), to.octets(), 64),
        _ => return None,
    };
    let mut frame = Vec::new();
    let udp = ip.udp(from.port(), to.port());
    udp.write(&mut frame, &datagram.bytes).ok()?;
    Some(frame)
}
