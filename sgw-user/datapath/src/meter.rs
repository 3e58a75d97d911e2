//! The tunnels' counters, from which usage records are made.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use sgw_common::Slot;
use sgw_tunnel::Volume;
use sgw_wire::Teid;

use crate::{Datapath, Shared, maps::Maps, marker};

/// Reads what each tunnel has forwarded on both paths, from any thread.
#[derive(Clone)]
pub struct Meter(pub(super) Arc<Shared>);

impl Meter {
    /// With [`crate::Settings::usage`], a removed tunnel can be read until another takes its slot.
    pub fn read(&self, teid: Teid) -> Option<Volume> {
        self.0.maps.counted(teid).map(read)
    }

    /// Returns once the counters of the tunnels that were removed before the call are final. That
    /// takes tens of milliseconds.
    pub fn wait_for_packets_in_flight(&self) {
        marker::wait_for_grace_period(Duration::ZERO);
        self.0.slow.wait_for_batch();
    }
}

impl Datapath {
    /// Sets every tunnel's counters to zero. No packet may be forwarded meanwhile.
    pub fn reset_counters(&mut self) {
        for slot in self.threads.shared.used_slots() {
            write(slot, Volume::default());
        }
        self.tunnels.ledger.reset();
    }
}

pub fn read(slot: &Slot) -> Volume {
    Volume {
        packets: slot.packets.load(Relaxed),
        bytes: slot.bytes.load(Relaxed),
    }
}

pub fn write(slot: &Slot, volume: Volume) {
    slot.packets.store(volume.packets, Relaxed);
    slot.bytes.store(volume.bytes, Relaxed);
}

pub fn count(maps: &Maps, teid: Teid, volume: Volume) {
    if let Some(slot) = maps.counted(teid) {
        slot.packets.fetch_add(volume.packets, Relaxed);
        slot.bytes.fetch_add(volume.bytes, Relaxed);
    }
}

pub fn uncount(maps: &Maps, teid: Teid, volume: Volume) {
    if let Some(slot) = maps.counted(teid) {
        slot.packets.fetch_sub(volume.packets, Relaxed);
        slot.bytes.fetch_sub(volume.bytes, Relaxed);
    }
}
