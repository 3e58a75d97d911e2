//! The right of one gateway of a pair to forward.

use std::{
    fmt,
    sync::{
        Mutex,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::Instant,
};

use sgw_common::Deadlines;

use crate::{
    lock,
    maps::{Mapped, monotonic_now},
};

/// Until when the datapath may forward. XDP and the slow path both check it, and it starts expired.
#[derive(Default)]
pub struct Lease {
    /// On the monotonic clock.
    until: AtomicU64,
    map: Mutex<Option<Mapped<Deadlines>>>,
}

impl Lease {
    /// `None` ends the lease at once.
    pub fn set(&self, until: Option<Instant>) {
        // The clock is read first, so that a pause here can only shorten the lease.
        let now = monotonic_now();
        let left = until.and_then(|until| until.checked_duration_since(Instant::now()));
        let until = left.map_or(0, |left| now + left.as_nanos() as u64);
        let map = lock(&self.map);
        self.until.store(until, SeqCst);
        if let Some(map) = &*map {
            map[0].lease_until.store(until, SeqCst);
        }
    }

    /// Whether the datapath may forward now.
    pub fn is_valid(&self) -> bool {
        monotonic_now() < self.until.load(SeqCst)
    }

    /// Makes XDP's copy follow from now on.
    pub(crate) fn mirror_in(&self, entry: Mapped<Deadlines>) {
        let mut map = lock(&self.map);
        entry[0].lease_until.store(self.until.load(SeqCst), SeqCst);
        *map = Some(entry);
    }
}

impl fmt::Debug for Lease {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.is_valid() { "valid" } else { "expired" })
    }
}
