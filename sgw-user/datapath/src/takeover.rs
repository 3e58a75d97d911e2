//! What a start takes from the programs that it replaces: counters, and End Markers still owed.
//!
//! The tunnels come from the stored sessions, into new maps. So the size and layout of the maps
//! may change, and the old programs forward until the new ones are complete.

use std::sync::atomic::{
    AtomicU64,
    Ordering::{Relaxed, SeqCst},
};

use sgw_common::{Action, Counters, LAYOUT, Route, Slot};
use sgw_tunnel::{Change, Endpoint};
use sgw_wire::Teid;

use crate::{
    Shared,
    identity::Running,
    maps::{Maps, add},
    marker,
    tunnels::Tunnels,
};

pub struct Takeover {
    replaces_programs: bool,
    /// `None` also where the layout is not ours.
    old: Option<Maps>,
    /// Each tunnel's packets and bytes as they were copied. The old programs are still counting.
    copied: Vec<(Teid, [u64; 2])>,
}

impl Takeover {
    /// Fills the new maps with the tunnels of `state`, beside the `previous` programs' maps.
    pub fn restore(
        previous: Option<&Running>,
        tunnels: &mut Tunnels,
        state: &mut dyn Iterator<Item = Change>,
    ) -> Self {
        let known = previous.filter(|running| running.identity.layout == LAYOUT);
        let mut takeover = Self {
            replaces_programs: previous.is_some(),
            old: known.and_then(|running| Maps::open(|name| running.map(name)).ok()),
            copied: Vec::new(),
        };
        for change in state {
            tunnels.apply(change.clone());
            takeover.compare(tunnels, &change);
        }
        takeover.take_pending_markers(tunnels);
        takeover
    }

    /// Compares a restored tunnel with the running one. They differ if the crash came between
    /// storing a switch and making it.
    fn compare(&mut self, tunnels: &mut Tunnels, change: &Change) {
        let (Some(old), Change::Set(teid, tunnel)) = (&self.old, change) else {
            return;
        };
        let Some((slot, route)) = old.tunnel(*teid) else {
            return;
        };
        let counted = counters(slot).map(|counter| counter.load(Relaxed));
        for (counter, value) in counters(tunnels.shared.maps.slot(*teid))
            .iter()
            .zip(counted)
        {
            counter.store(value, Relaxed);
        }
        self.copied.push((*teid, counted));
        let shared = &tunnels.shared;
        if let Some((_, new)) = shared.maps.tunnel(*teid)
            && route.has_peer()
            && new.has_peer()
        {
            crate::nat::inherit_port(shared, old.peer(route), shared.maps.peer(new));
        }
        if let Some(left) = endpoint(old, route)
            && tunnel.ends_old_path
            && matches!(tunnel.action, sgw_tunnel::Action::Forward { to, .. } if to != left)
        {
            tunnels.end_old_path(*teid, old.peer(route).source.get().into(), left);
        }
    }

    /// Takes on the markers of switches that were made.
    fn take_pending_markers(&self, tunnels: &mut Tunnels) {
        let Some(old) = &self.old else {
            return;
        };
        for pending in old.meta().pending_markers() {
            let (route, teid) = (
                Route(pending.route.load(SeqCst)),
                Teid(pending.teid.load(SeqCst) as u32),
            );
            if let Some(left) = endpoint(old, route)
                && old
                    .tunnel(teid)
                    .is_none_or(|(_, now)| now.path() != route.path())
            {
                tunnels.end_old_path(teid, old.peer(route).source.get().into(), left);
            }
        }
    }

    /// Once the new programs are attached: waits for the last packets of the old ones, which no
    /// End Marker may pass, and adds what they counted.
    pub fn finish(self, shared: &Shared) {
        if self.replaces_programs {
            marker::wait_for_grace_period(shared.settings.end_marker_drain);
        }
        let Some(old) = self.old else {
            return;
        };
        for (teid, copied) in self.copied {
            let (old, new) = (counters(old.slot(teid)), counters(shared.maps.slot(teid)));
            for i in 0..2 {
                add(new[i], old[i].load(Relaxed).wrapping_sub(copied[i]));
            }
        }
        if let Some(inherited) = shared.maps.xdp_rows().last() {
            old.xdp_rows()
                .iter()
                .for_each(|row| add_row(inherited, row));
        }
        add_row(shared.maps.slow_row(), old.slow_row());
    }
}

fn endpoint(maps: &Maps, route: Route) -> Option<Endpoint> {
    (route.action() == Action::Forward).then(|| Endpoint {
        address: maps.address(route),
        teid: Teid(route.value()),
    })
}

fn counters(slot: &Slot) -> [&AtomicU64; 2] {
    [&slot.packets, &slot.bytes]
}

fn add_row(sum: &Counters, row: &Counters) {
    fn totals(row: &Counters) -> impl Iterator<Item = &AtomicU64> {
        let errors = [&row.error_indications_sent, &row.error_indications_received];
        let forwarded = [&row.packets, &row.bytes, &row.end_markers];
        forwarded
            .into_iter()
            .chain(errors)
            .chain(&row.drops)
            .chain(&row.passed_up)
    }
    totals(sum)
        .zip(totals(row))
        .for_each(|(sum, term)| add(sum, term.load(Relaxed)));
}
