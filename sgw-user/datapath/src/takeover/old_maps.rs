//! Reads the maps of the programs that a start replaces, in this layout or an earlier one.

use std::{net::IpAddr, sync::atomic::AtomicU64};

use anyhow::{Result, ensure};
use sgw_common::{Action, Counters, CpuState, LAYOUT, Meta, Peer, PendingMarker, Route, Slot};
use sgw_tunnel::Endpoint;
use sgw_wire::Teid;

use crate::{
    identity::Running,
    maps::{Mapped, occupant},
};

/// [`Meta`] in layout 1.
#[repr(C)]
struct Meta1 {
    _identity_and_times: [AtomicU64; 4 + 2 + 4096],
    pending_markers: [PendingMarker; 16384],
}

/// The maps whose entries have grown.
enum Versioned {
    Layout1(Mapped<Meta1>, Mapped<Counters>),
    Layout2(Mapped<Meta>, Mapped<CpuState>),
}

pub struct OldMaps {
    pub layout: u64,
    slots: Mapped<Slot>,
    peers: Mapped<Peer>,
    versioned: Versioned,
}

impl OldMaps {
    pub fn open(running: &Running) -> Result<Self> {
        let layout = running.identity.layout;
        ensure!((1..=LAYOUT).contains(&layout), "unknown layout {layout}");
        let (meta, counters) = (running.map("SGW_META")?, running.map("SGW_COUNTERS")?);
        Ok(Self {
            layout,
            slots: Mapped::new(&running.map("SGW_TUNNELS")?)?,
            peers: Mapped::new(&running.map("SGW_PEERS")?)?,
            versioned: match layout {
                1 => Versioned::Layout1(Mapped::new(&meta)?, Mapped::new(&counters)?),
                _ => Versioned::Layout2(Mapped::new(&meta)?, Mapped::new(&counters)?),
            },
        })
    }

    /// The slot that `teid` has or would have.
    pub fn slot(&self, teid: Teid) -> &Slot {
        &self.slots[teid.0 as usize & (self.slots.len() - 1)]
    }

    pub fn tunnel(&self, teid: Teid) -> Option<(&Slot, Route)> {
        let (found, route) = occupant(self.slot(teid))?;
        (found == teid).then_some((self.slot(teid), route))
    }

    pub fn peer(&self, route: Route) -> &Peer {
        &self.peers[usize::from(route.peer())]
    }

    /// Our address and the far end of a route that forwards.
    pub fn ends(&self, route: Route) -> Option<(IpAddr, Endpoint)> {
        let peer = self.peer(route);
        (route.action() == Action::Forward).then(|| {
            let (address, teid) = (peer.address.get().into(), Teid(route.value()));
            (peer.source.get().into(), Endpoint { address, teid })
        })
    }

    /// `None` in layout 1, whose `SGW_META` is another type.
    pub fn meta(&self) -> Option<&Meta> {
        match &self.versioned {
            Versioned::Layout1(..) => None,
            Versioned::Layout2(meta, _) => meta.first(),
        }
    }

    pub fn pending_markers(&self) -> &[PendingMarker] {
        match &self.versioned {
            Versioned::Layout1(meta, _) => &meta[0].pending_markers,
            Versioned::Layout2(meta, _) => meta[0].pending_markers(),
        }
    }

    /// The rows of counters, with the slow path's last. Layout 1 has no [`CpuState`].
    pub fn rows(&self) -> Vec<(&Counters, Option<&CpuState>)> {
        match &self.versioned {
            Versioned::Layout1(_, rows) => rows.iter().map(|row| (row, None)).collect(),
            Versioned::Layout2(_, rows) => rows.iter().map(|row| (&**row, Some(row))).collect(),
        }
    }
}
