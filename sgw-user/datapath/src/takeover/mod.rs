//! What a start takes from the programs that it replaces: counters, and pending End Markers.
//!
//! The tunnels come from the stored sessions, into new maps. So the size and layout of the maps
//! may change, and the old programs forward until the new ones are complete.

mod old_maps;
mod restart_counter;
mod volumes;

use std::sync::atomic::{
    AtomicU64,
    Ordering::{Relaxed, SeqCst},
};

use old_maps::OldMaps;
use sgw_common::{Counters, CpuState, MarkerState, Meta, Route};
use sgw_tunnel::Change;
use sgw_wire::Teid;
pub use volumes::OldCounters;
use volumes::Volumes;

use crate::{
    Shared,
    identity::Running,
    maps::{add, tag},
    marker,
    tunnels::Tunnels,
};

pub struct Takeover {
    replaces_programs: bool,
    /// `None` also where the layout is unknown.
    old: Option<OldMaps>,
    volumes: Volumes,
}

impl Takeover {
    /// Fills the new maps with the tunnels of `state`, beside the `previous` programs' maps.
    pub fn restore(
        previous: &[&Running],
        tunnels: &mut Tunnels,
        state: &mut dyn Iterator<Item = Change>,
    ) -> Self {
        let mut takeover = Self {
            replaces_programs: !previous.is_empty(),
            old: (previous.first()).and_then(|running| OldMaps::open(running).ok()),
            volumes: Volumes::open(&tunnels.shared, previous.iter().copied()),
        };
        for change in state {
            if let Change::AddVolume(teid, volume) = change {
                Volumes::raise(&tunnels.shared.maps, teid, volume);
                continue;
            }
            let is_new = |teid| tunnels.shared.maps.tunnel(teid).is_none();
            let made = match change {
                Change::Set(teid, _) if is_new(teid) => Some(teid),
                _ => None,
            };
            tunnels.apply(change.clone());
            if let Some(teid) = made {
                takeover.volumes.copy(&tunnels.shared.maps, teid);
            }
            takeover.compare(tunnels, &change);
        }
        takeover.take_pending_markers(tunnels);
        takeover
    }

    /// Compares a restored tunnel with the running one. They differ if the crash came between
    /// storing a switch and making it.
    fn compare(&self, tunnels: &mut Tunnels, change: &Change) {
        let (Some(old), Change::Set(teid, tunnel)) = (&self.old, change) else {
            return;
        };
        let Some((slot, route)) = old.tunnel(*teid) else {
            return;
        };
        let shared = &tunnels.shared;
        if let Some((_, new)) = shared.maps.tunnel(*teid)
            && route.has_peer()
            && new.has_peer()
        {
            crate::nat::inherit_port(shared, old.peer(route), shared.maps.peer(new));
        }
        if let Some((source, left)) = old.ends(route)
            && tunnel.ends_old_path
            && matches!(tunnel.action, sgw_tunnel::Action::Forward { to, .. } if to != left)
        {
            tunnels.end_old_path(*teid, tag(slot), source, left);
        }
    }

    /// Takes on the End Markers that no driver has taken.
    fn take_pending_markers(&self, tunnels: &mut Tunnels) {
        let Some(old) = &self.old else {
            return;
        };
        for (index, pending) in old.pending_markers().iter().enumerate() {
            let (route, word) = (Route(pending.route.load(SeqCst)), pending.teid.load(SeqCst));
            let teid = Teid(word as u32);
            let is_relayed = old.layout >= 2 && index >= Meta::OWN_MARKERS;
            // Our own marker is noted before its switch, which the crash may have prevented.
            let is_switched = || {
                let tunnel = old.tunnel(teid);
                tunnel.is_none_or(|(_, now)| now.path() != route.path())
            };
            if let Some((source, left)) = old.ends(route)
                && !MarkerState::of(word).is_final()
                && (is_relayed || is_switched())
            {
                tunnels.end_old_path(teid, tag(old.slot(teid)), source, left);
            }
        }
    }

    /// Comes just before and just after the programs are replaced. The old maps go with the last
    /// of the old programs, so a crash loses what only they have counted.
    pub fn catch_up(&mut self, shared: &Shared) {
        if shared.settings.usage {
            self.volumes.catch_up(&shared.maps);
        }
    }

    /// Once the new programs are attached: waits for the last packets of the old ones, which no
    /// End Marker may pass, and adds what they counted.
    pub fn finish(self, shared: &Shared) {
        if self.replaces_programs {
            marker::wait_for_grace_period(shared.queues.drain_time());
        }
        self.volumes.finish(shared);
        let Some(old) = self.old else {
            return;
        };
        let (xdp, slow) = (shared.maps.xdp_rows().last(), shared.maps.slow_row());
        let rows = old.rows();
        for (index, &(counters, state)) in rows.iter().enumerate() {
            let is_slow_path = index + 1 == rows.len();
            let sum = xdp.filter(|_| !is_slow_path).unwrap_or(slow);
            add_all(totals(sum), totals(counters));
            if let Some(state) = state {
                add_all(tx_totals(sum), tx_totals(state));
            }
        }
    }
}

fn totals(row: &Counters) -> impl Iterator<Item = &AtomicU64> {
    let errors = [&row.error_indications_sent, &row.error_indications_received];
    let forwarded = [&row.packets, &row.bytes, &row.end_markers];
    let reasons = row.drops.iter().chain(&row.passed_up);
    forwarded.into_iter().chain(errors).chain(reasons)
}

fn tx_totals(row: &CpuState) -> impl Iterator<Item = &AtomicU64> {
    let markers = [&row.end_marker_retries, &row.end_markers_abandoned];
    row.tx.refused.iter().chain(markers)
}

fn add_all<'a>(
    sums: impl Iterator<Item = &'a AtomicU64>,
    terms: impl Iterator<Item = &'a AtomicU64>,
) {
    sums.zip(terms)
        .for_each(|(sum, term)| add(sum, term.load(Relaxed)));
}
