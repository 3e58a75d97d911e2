//! The maps that are shared with XDP as memory. A path switch is one store, and no system call.

use std::{
    marker::PhantomData,
    net::IpAddr,
    ops::Deref,
    os::fd::AsFd,
    sync::atomic::{
        AtomicU64,
        Ordering::{Relaxed, SeqCst},
    },
};

use anyhow::{Context, Result, ensure};
use aya::maps::MapData;
use memmap2::{MmapOptions, MmapRaw};
use nix::time::ClockId;
use sgw_common::{Action, CpuState, DropReason, Hop, Meta, Peer, Route, Slot, Tag};
use sgw_wire::Teid;

/// An array map's entries. `T` is made of atomics and volatile cells.
pub struct Mapped<T>(MmapRaw, PhantomData<T>);

impl<T: Sync> Mapped<T> {
    pub fn new(map: &MapData) -> Result<Self> {
        let info = map.info()?;
        ensure!(
            info.value_size() as usize == size_of::<T>(),
            "a map has entries of another size"
        );
        let length = info.max_entries() as usize * size_of::<T>();
        let memory = MmapOptions::new().len(length).map_raw(&map.fd().as_fd());
        Ok(Self(memory.context("cannot map a BPF array")?, PhantomData))
    }

    /// Zeroed entries in plain memory, which no BPF program sees.
    pub fn anonymous(entries: usize) -> Result<Self> {
        let length = entries * size_of::<T>();
        let memory = MmapOptions::new().len(length).map_anon()?;
        Ok(Self(memory.into(), PhantomData))
    }
}

impl<T> Deref for Mapped<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: the mapping is page-aligned, this long and lives as long as `self`. Any bytes
        // are a valid `T`, and a `T` expects to be changed from elsewhere.
        unsafe { std::slice::from_raw_parts(self.0.as_ptr().cast(), self.0.len() / size_of::<T>()) }
    }
}

pub struct Maps {
    meta: Mapped<Meta>,
    pub slots: Mapped<Slot>,
    pub peers: Mapped<Peer>,
    /// A row for each CPU, then one for the totals taken over from replaced programs,
    /// and one for the slow path.
    counters: Mapped<CpuState>,
}

impl Maps {
    pub const EXTRA_ROWS: usize = 2;

    pub fn open(mut find: impl FnMut(&str) -> Result<MapData>) -> Result<Self> {
        Ok(Self {
            meta: Mapped::new(&find("SGW_META")?)?,
            slots: Mapped::new(&find("SGW_TUNNELS")?)?,
            peers: Mapped::new(&find("SGW_PEERS")?)?,
            counters: Mapped::new(&find("SGW_COUNTERS")?)?,
        })
    }

    /// The same maps in plain memory, for the fuzz target.
    pub fn anonymous(slots: usize) -> Result<Self> {
        Ok(Self {
            meta: Mapped::anonymous(1)?,
            slots: Mapped::anonymous(slots)?,
            peers: Mapped::anonymous(Peer::COUNT as usize)?,
            counters: Mapped::anonymous(Self::EXTRA_ROWS)?,
        })
    }

    pub fn meta(&self) -> &Meta {
        &self.meta[0]
    }

    pub fn slot_index(&self, teid: Teid) -> usize {
        teid.0 as usize & (self.slots.len() - 1)
    }

    /// The slot that `teid` has or would have.
    pub fn slot(&self, teid: Teid) -> &Slot {
        &self.slots[self.slot_index(teid)]
    }

    pub fn tunnel(&self, teid: Teid) -> Option<(&Slot, Route)> {
        let slot = self.slot(teid);
        let (found, route) = occupant(slot)?;
        (found == teid).then_some((slot, route))
    }

    /// The slot with this tunnel's counters. With usage records, those outlast the tunnel until
    /// another takes the slot.
    pub fn counted(&self, teid: Teid) -> Option<&Slot> {
        counted(&self.slots, teid)
    }

    pub fn peer(&self, route: Route) -> &Peer {
        &self.peers[usize::from(route.peer())]
    }

    pub fn address(&self, route: Route) -> IpAddr {
        self.peer(route).address.get().into()
    }

    pub fn hop(&self, route: Route) -> Hop {
        active_hop(self.peer(route))
    }

    pub fn cpus(&self) -> &[CpuState] {
        &self.counters[..self.counters.len() - Self::EXTRA_ROWS]
    }

    /// The rows of the CPUs, and last the row of the totals that were taken over.
    pub fn xdp_rows(&self) -> &[CpuState] {
        &self.counters[..self.counters.len() - 1]
    }

    pub fn slow_row(&self) -> &CpuState {
        &self.counters[self.counters.len() - 1]
    }

    /// Tells XDP whether an inbound IPsec policy exists, and empties its caches.
    pub fn set_guarded(&self, guarded: bool) {
        for (cpu, row) in (0..).zip(self.cpus()) {
            row.owner_state().store(Tag::owned_by(cpu), SeqCst);
        }
        self.switch(CpuState::HAS_IPSEC_POLICY, guarded);
    }

    /// Sets or clears some of [`CpuState::SWITCHES`], and empties XDP's caches.
    pub fn switch(&self, bits: u64, on: bool) {
        let set = if on { bits } else { 0 };
        let next = |rules| (rules + CpuState::SWITCHES + 1) & !bits | set;
        for row in self.cpus() {
            row.rules.update(SeqCst, SeqCst, next);
        }
    }

    /// Has XDP look routes and sources up again.
    pub fn empty_caches(&self) {
        self.switch(0, false);
    }

    /// The present [`Tag::epoch`], by the clock that XDP reads for it.
    pub fn epoch(&self) -> u64 {
        let now = nanoseconds(ClockId::CLOCK_MONOTONIC_COARSE);
        Tag::epoch(now, self.meta().epoch_shift.load(SeqCst))
    }

    pub fn count_drops(&self, reason: DropReason, packets: u64) {
        add(&self.slow_row().drops[reason as usize], packets);
    }
}

/// The tunnel that has this slot.
pub fn occupant(slot: &Slot) -> Option<(Teid, Route)> {
    let teid = Teid(tag(slot).teid());
    let route = Route(slot.route.load(SeqCst));
    (route.action() != Action::None).then_some((teid, route))
}

/// [`Maps::counted`] in any array of slots.
pub fn counted(slots: &[Slot], teid: Teid) -> Option<&Slot> {
    let slot = &slots[teid.0 as usize & (slots.len() - 1)];
    (teid.0 != 0 && tag(slot).teid() == teid.0).then_some(slot)
}

pub fn tag(slot: &Slot) -> Tag {
    Tag(slot.tag.load(SeqCst))
}

pub fn active_hop(peer: &Peer) -> Hop {
    peer.hops[peer.active.load(SeqCst) as usize & 1].get()
}

pub fn add(counter: &AtomicU64, amount: u64) {
    counter.fetch_add(amount, Relaxed);
}

/// The clock that XDP reads, in nanoseconds.
pub fn monotonic_now() -> u64 {
    nanoseconds(ClockId::CLOCK_MONOTONIC)
}

pub fn nanoseconds(clock: ClockId) -> u64 {
    (clock.now()).map_or(0, |now| std::time::Duration::from(now).as_nanos() as u64)
}

/// Lets aya copy a type of `sgw-common` into or out of a map.
#[repr(transparent)]
#[derive(Clone, Copy)]
pub struct Plain<T>(pub T);

// SAFETY: it wraps only `repr(C)` structures of integers that have no padding.
unsafe impl<T: Copy + 'static> aya::Pod for Plain<T> {}
