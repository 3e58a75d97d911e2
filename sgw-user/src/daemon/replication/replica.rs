//! The standby's copy of the state.

use std::collections::VecDeque;

use hashbrown::HashMap;
use sgw_control::{Controller, Effects, RECORD_VERSION, stored};
use sgw_tunnel::{Action, Change, Tunnel};
use sgw_wire::Teid;
use tracing::warn;

use super::{
    entry::{BEGINS_SNAPSHOT, ENDS_SNAPSHOT, Entry},
    worker::Received,
};

/// More pending End Markers than the active gateway can have.
const MOST_MARKERS: usize = 1 << 17;
const EXPORT_SLICE: usize = 4096;

/// A path that the active gateway has left, and whose End Marker it may not have sent.
struct PendingMarker {
    /// The epoch and the number of the batch.
    batch: (u64, u64),
    teid: Teid,
    left: Tunnel,
}

/// The records, from which a promotion restores the controller as a restart would. Until then a
/// following controller turns them into changes to the maps.
#[derive(Default)]
pub(super) struct Replica {
    /// Each value, with the number of the last snapshot that began before it was written.
    records: HashMap<u64, (Box<[u8]>, u32)>,
    snapshot: u32,
    in_snapshot: bool,
    pub is_complete: bool,
    markers: VecDeque<PendingMarker>,
}

impl Replica {
    /// The state of a gateway that was active. `follower` is new, and learns what the maps hold.
    pub fn of(active: &mut Controller, follower: &mut Controller, is_complete: bool) -> Self {
        let mut replica = Self {
            is_complete,
            ..Self::default()
        };
        let (mut cursor, mut effects) = (Some(0), Effects::default());
        while let Some(from) = cursor {
            cursor = active.export(from, EXPORT_SLICE);
            active.take_effects(&mut effects);
            for (key, value) in effects.records.iter() {
                replica.put(follower, key, value, |_, _| ());
            }
            follower.take_effects(&mut effects);
        }
        replica
    }

    pub fn records(&self) -> impl Iterator<Item = (u64, &[u8])> {
        self.records
            .iter()
            .map(|(&key, (value, _))| (key, &**value))
    }

    /// The changes to the maps are left among the follower's effects.
    pub fn apply(&mut self, follower: &mut Controller, received: &Received) {
        if !received.follows {
            (self.in_snapshot, self.is_complete) = (false, false);
            self.markers.clear();
        }
        let Some(entry) = Entry::decode(&received.bytes) else {
            return warn!("cannot read an entry of the store; is the partner a later sgw?");
        };
        let settled = (received.epoch, entry.settled);
        while entry.settled > 0
            && self
                .markers
                .pop_front_if(|it| it.batch <= settled)
                .is_some()
        {}
        let mut left = Vec::new();
        for batch in &entry.batches {
            if batch.flags & BEGINS_SNAPSHOT != 0 {
                (self.snapshot, self.in_snapshot) = (self.snapshot.wrapping_add(1), true);
            }
            left.extend(
                batch
                    .ended()
                    .filter_map(|teid| Some((teid, follower.followed_tunnel(teid)?))),
            );
            for (key, value) in batch.records() {
                let old = value.filter(|_| entry.version < RECORD_VERSION);
                let migrated = old.and_then(|old| stored::migrate(entry.version, key, old).ok());
                let value = migrated.as_deref().or(value);
                self.put(follower, key, value, |teid, old| left.push((teid, old)));
            }
            let number = (received.epoch, batch.number);
            let markers = left.drain(..).filter(|_| self.is_complete);
            (self.markers).extend(markers.map(|(teid, left)| PendingMarker {
                batch: number,
                teid,
                left,
            }));
            if batch.flags & ENDS_SNAPSHOT != 0 && std::mem::take(&mut self.in_snapshot) {
                let current = self.snapshot;
                self.erase_where(follower, |snapshot| snapshot != current);
                self.is_complete = true;
            }
        }
        (self.markers).drain(..self.markers.len().saturating_sub(MOST_MARKERS));
    }

    fn put(
        &mut self,
        follower: &mut Controller,
        key: u64,
        value: Option<&[u8]>,
        on_switch: impl FnMut(Teid, Tunnel),
    ) {
        match (value, self.records.get_mut(&key)) {
            (Some(new), Some((old, snapshot))) if new == &**old => {
                return *snapshot = self.snapshot;
            }
            (Some(new), _) => drop(self.records.insert(key, (new.into(), self.snapshot))),
            (None, _) => drop(self.records.remove(&key)),
        }
        if let Err(error) = follower.follow(key, value, on_switch) {
            warn!("cannot read the replicated record {key:#x}: {error}");
        }
    }

    fn erase_where(&mut self, follower: &mut Controller, is_gone: impl Fn(u32) -> bool) {
        for (key, _) in self
            .records
            .extract_if(|_, (_, snapshot)| is_gone(*snapshot))
        {
            let _ = follower.follow(key, None, |_, _| ());
        }
    }

    /// Forgets everything. The follower's effects then empty the maps.
    pub fn clear(&mut self, follower: &mut Controller) {
        self.erase_where(follower, |_| true);
        self.markers.clear();
    }

    /// Changes that send the pending End Markers. Each takes a tunnel back to its old path for a
    /// moment, so no packet may be forwarded meanwhile.
    pub fn pending_markers(&mut self, follower: &Controller) -> Vec<Change> {
        let mut changes = Vec::new();
        let silent = |tunnel| Tunnel {
            ends_old_path: false,
            ..tunnel
        };
        for PendingMarker { teid, left, .. } in self.markers.drain(..) {
            let now = follower.followed_tunnel(teid);
            if matches!(left.action, Action::Forward { .. })
                && now.is_none_or(|now| now.action != left.action)
            {
                changes.extend([Change::Set(teid, silent(left)), Change::EndPath(teid)]);
                changes
                    .push(now.map_or(Change::Remove(teid), |now| Change::Set(teid, silent(now))));
            }
        }
        changes
    }
}
