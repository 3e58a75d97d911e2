//! One End Marker from its switch until a driver has taken it.

use std::{
    sync::atomic::Ordering::SeqCst,
    time::{Duration, Instant},
};

use sgw_common::{DropReason, MarkerState, Meta, PendingMarker, Route};
use sgw_wire::Teid;

use crate::{Shared, maps::add};

/// How long after its first refusal a marker is given up.
const GIVE_UP_AFTER: Duration = Duration::from_secs(3);

/// An entry of [`Meta::pending_markers`]. One thread at a time has the marker, and frees the entry
/// in the end.
#[derive(Debug, Clone, Copy)]
pub struct Marker {
    pub index: u16,
    /// How many copies are still to be sent.
    pub copies: u8,
    first_refused: Option<Instant>,
}

impl Marker {
    pub fn new(index: u16, copies: u8) -> Self {
        Self {
            index,
            copies,
            first_refused: None,
        }
    }

    /// Notes another node's marker, which the slow path could not send. `None` if there is no room.
    pub fn add_relayed(shared: &Shared, teid: Teid, route: Route) -> Option<Self> {
        let next = &shared.maps.slow_row().tx.next_relayed;
        let indexes = (0..64).map(|_| Meta::relayed_index(next.fetch_add(1, SeqCst)));
        let marker = indexes.map(|index| Self::new(index as u16, 1)).find(|it| {
            let entry = &it.entry(shared).route;
            entry.compare_exchange(0, route.0, SeqCst, SeqCst).is_ok()
        })?;
        let word = MarkerState::Waiting.word(teid.0);
        marker.entry(shared).teid.store(word, SeqCst);
        Some(marker)
    }

    pub fn is_relayed(self) -> bool {
        usize::from(self.index) >= Meta::OWN_MARKERS
    }

    pub fn entry(self, shared: &Shared) -> &PendingMarker {
        &shared.maps.meta().pending_markers()[usize::from(self.index)]
    }

    /// The path that the marker ends, or `None` if the entry is free.
    pub fn route(self, shared: &Shared) -> Option<Route> {
        Some(Route(self.entry(shared).route.load(SeqCst))).filter(|route| route.0 != 0)
    }

    pub fn teid(self, shared: &Shared) -> Teid {
        Teid(self.entry(shared).teid.load(SeqCst) as u32)
    }

    pub fn state(self, shared: &Shared) -> MarkerState {
        MarkerState::of(self.entry(shared).teid.load(SeqCst))
    }

    /// Begins an attempt, during which the marker cannot be cancelled. If it has been cancelled,
    /// this frees the entry and returns false.
    pub fn begin_attempt(self, shared: &Shared) -> bool {
        let may_send = self.leave_waiting(shared, MarkerState::Sending);
        if !may_send {
            self.abandon(shared, None);
        }
        may_send
    }

    /// Ends an attempt after which the marker is still pending.
    pub fn end_attempt(self, shared: &Shared) {
        let word = MarkerState::Waiting.word(self.teid(shared).0);
        self.entry(shared).teid.store(word, SeqCst);
    }

    /// Makes sure that the marker never leaves. False during an attempt. Any thread may call this.
    pub fn cancel(self, shared: &Shared) -> bool {
        self.leave_waiting(shared, MarkerState::Cancelled)
    }

    /// Ends an attempt that a driver refused. False if that was the last, and the entry is free.
    pub fn may_retry(&mut self, shared: &Shared, reason: DropReason) -> bool {
        self.first_refused.get_or_insert_with(Instant::now);
        if self.refused_for() >= GIVE_UP_AFTER {
            self.abandon(shared, Some(reason));
            return false;
        }
        add(&shared.maps.slow_row().end_marker_retries, 1);
        self.end_attempt(shared);
        true
    }

    /// Counts the time behind a refused marker of the same transmit ring as time refused.
    pub fn wait_behind_refusal(&mut self) {
        self.first_refused.get_or_insert_with(Instant::now);
    }

    pub fn refused_for(self) -> Duration {
        self.first_refused.map_or(Duration::ZERO, |it| it.elapsed())
    }

    /// Gives the marker up. Another node's marker came in as a packet, so it is a drop as well.
    pub fn abandon(self, shared: &Shared, reason: Option<DropReason>) {
        add(&shared.maps.slow_row().end_markers_abandoned, 1);
        if let Some(reason) = reason.filter(|_| self.is_relayed()) {
            shared.maps.count_drops(reason, 1);
        }
        self.free(shared);
    }

    pub fn free(self, shared: &Shared) {
        self.entry(shared).route.store(0, SeqCst);
    }

    fn leave_waiting(self, shared: &Shared, state: MarkerState) -> bool {
        let (word, teid) = (&self.entry(shared).teid, self.teid(shared).0);
        let (old, new) = (MarkerState::Waiting.word(teid), state.word(teid));
        word.compare_exchange(old, new, SeqCst, SeqCst).is_ok()
    }
}
