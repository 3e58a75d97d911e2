//! Whether an End Marker must wait for the later fragments of a datagram that XDP has begun.

use std::sync::atomic::Ordering::SeqCst;

use nix::time::{ClockId, clock_gettime};
use sgw_common::{OpenDatagrams, Route};

use crate::maps::Mapped;

pub struct OpenFragments(pub Mapped<OpenDatagrams>);

impl OpenFragments {
    /// Whether XDP may still relay a fragment on this path, of a datagram that began no later than
    /// in the epoch `switched`.
    pub fn any(&self, route: Route, switched: u64) -> bool {
        let open = &self.0[OpenDatagrams::index(route) as usize];
        let is_open = |epoch| OpenDatagrams::is_open(open.of_epoch(epoch).load(SeqCst), epoch);
        [switched.saturating_sub(1), switched]
            .into_iter()
            .any(|opened| is_open(opened) && OpenDatagrams::is_recent(opened, Self::epoch()))
    }

    /// The present epoch, by the clock that XDP reads for it.
    pub fn epoch() -> u64 {
        let now = clock_gettime(ClockId::CLOCK_MONOTONIC_COARSE).map(std::time::Duration::from);
        now.map_or(0, |now| now.as_nanos() as u64 >> OpenDatagrams::EPOCH_SHIFT)
    }
}
