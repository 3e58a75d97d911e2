//! Each peer's traffic, from the counters that its tunnels have anyway.
//!
//! A tunnel's packets go to its peer, and those of its reverse tunnel come from that peer. A peer's
//! total is the sum over the tunnels that lead to it now, plus an offset: a tunnel that joins takes
//! its counts off the offset, and one that leaves adds them. All sums wrap.

use std::{net::IpAddr, sync::atomic::Ordering::Relaxed};

use sgw_common::{Route, Slot};
use sgw_tunnel::Side;
use sgw_wire::Teid;

use crate::{
    Datapath, Traffic, lock,
    maps::{Maps, occupant},
};

/// The slots that one call sums, so that signalling never waits long.
const SLICE: usize = 16_384;

/// Packets and bytes sent, then packets and bytes received.
type Counts = [u64; 4];

/// Belongs to the thread that writes the tunnels, so a sum and a path switch never overlap.
pub struct Ledger {
    /// For each slot, the TEID of its tunnel's reverse, or zero.
    reverse: Vec<u32>,
    /// By the peer's index.
    offsets: Vec<Counts>,
    /// The sum that is under way: the first slot that it lacks, and its totals so far.
    sum: Option<(usize, Vec<Counts>)>,
}

impl Ledger {
    pub fn new(maps: &Maps) -> Self {
        Self {
            reverse: vec![0; maps.slots.len()],
            offsets: Vec::new(),
            sum: None,
        }
    }

    /// This index now stands for another peer.
    pub fn new_peer(&mut self, peer: u16) {
        let totals = self.sum.as_mut().map(|(_, totals)| totals);
        for table in [&mut self.offsets].into_iter().chain(totals) {
            *entry(table, peer) = Counts::default();
        }
    }

    /// Every tunnel's counters are zero again.
    pub fn reset(&mut self) {
        self.offsets.clear();
        self.sum = None;
    }

    pub fn created(&mut self, maps: &Maps, teid: Teid, reverse: Option<Teid>) {
        self.reverse[maps.slot_index(teid)] = reverse.map_or(0, |teid| teid.0);
    }

    /// The tunnel goes from the route `old` to `new`.
    pub fn moved(&mut self, maps: &Maps, teid: Teid, old: Route, new: Route) {
        let peer = |route: Route| route.has_peer().then(|| route.peer());
        if peer(old) != peer(new) {
            let index = maps.slot_index(teid);
            let counts = self.counts(maps, index);
            self.adjust(index, old, counts);
            self.adjust(index, new, counts.map(u64::wrapping_neg));
        }
    }

    /// The tunnel, whose route is `old`, is about to go.
    pub fn removed(&mut self, maps: &Maps, teid: Teid, old: Route) {
        self.moved(maps, teid, old, Route(0));
        let reverse = Teid(self.reverse[maps.slot_index(teid)]);
        if let Some((_, route)) = maps.tunnel(reverse).filter(|_| reverse.0 != 0) {
            let [packets, bytes] = read(maps.slot(teid));
            self.adjust(maps.slot_index(reverse), route, [0, 0, packets, bytes]);
        }
    }

    fn counts(&self, maps: &Maps, index: usize) -> Counts {
        let reverse = Some(Teid(self.reverse[index])).filter(|teid| teid.0 != 0);
        let reverse = reverse.and_then(|teid| maps.tunnel(teid));
        let (sent, received) = (
            read(&maps.slots[index]),
            reverse.map_or([0; 2], |it| read(it.0)),
        );
        [sent[0], sent[1], received[0], received[1]]
    }

    /// Adds to the offset of the route's peer, on behalf of the tunnel in the slot `index`.
    fn adjust(&mut self, index: usize, route: Route, counts: Counts) {
        add(&mut self.offsets, route, counts);
        // A sum that has passed the slot has the tunnel as it was then.
        if let Some((_, totals)) = self.sum.as_mut().filter(|(next, _)| index >= *next) {
            add(totals, route, counts);
        }
    }

    /// Sums up to `slice` more of the first `used` slots. Returns the totals once all are done.
    fn advance(&mut self, maps: &Maps, used: usize, slice: usize) -> Option<Vec<Counts>> {
        let (first, mut totals) = (self.sum.take()).unwrap_or_else(|| (0, self.offsets.clone()));
        let end = used.min(first + slice);
        for index in first..end {
            if let Some((_, route)) = occupant(&maps.slots[index]) {
                add(&mut totals, route, self.counts(maps, index));
            }
        }
        if end == used {
            return Some(totals);
        }
        self.sum = Some((end, totals));
        None
    }
}

fn read(slot: &Slot) -> [u64; 2] {
    [slot.packets.load(Relaxed), slot.bytes.load(Relaxed)]
}

fn entry(table: &mut Vec<Counts>, peer: u16) -> &mut Counts {
    let peer = usize::from(peer);
    table.resize(table.len().max(peer + 1), Counts::default());
    &mut table[peer]
}

fn add(table: &mut Vec<Counts>, route: Route, counts: Counts) {
    if route.has_peer() {
        for (sum, count) in entry(table, route.peer()).iter_mut().zip(counts) {
            *sum = sum.wrapping_add(count);
        }
    }
}

impl Datapath {
    /// Does a slice of summing each peer's traffic, and returns the result with the last slice. Pass
    /// `is_first` to begin, and call it again until it returns something.
    pub fn sum_traffic(&mut self, is_first: bool) -> Option<Vec<((IpAddr, Side), Traffic)>> {
        let (shared, ledger) = (&self.threads.shared, &mut self.tunnels.ledger);
        ledger.sum.take_if(|_| is_first);
        let totals = ledger.advance(&shared.maps, shared.used_slots().len(), SLICE)?;
        let traffic = |index: u16| {
            let counts = totals.get(usize::from(index)).copied().unwrap_or_default();
            // A frame that its driver refuses is taken off its tunnel, perhaps after a switch.
            let [sent_packets, sent_bytes, received_packets, received_bytes] =
                counts.map(|count| count.cast_signed().max(0).cast_unsigned());
            Traffic {
                received_packets,
                received_bytes,
                sent_packets,
                sent_bytes,
            }
        };
        let peers = lock(&shared.peers);
        let peers = peers.iter();
        Some(
            peers
                .map(|(index, it)| ((it.address, it.side), traffic(index)))
                .collect(),
        )
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};
    use sgw_common::Action;

    use super::*;

    /// Bearers come, carry packets, move and go, while sums run a few slots at a time.
    #[test]
    fn a_sum_lies_between_the_true_totals_at_its_start_and_at_its_end() {
        let (maps, mut random) = (Maps::anonymous(16).unwrap(), StdRng::seed_from_u64(17));
        let (mut ledger, mut truth) = (Ledger::new(&maps), vec![Counts::default(); 4]);
        let (mut at_start, mut sums) = (truth.clone(), 0);
        for _ in 0..50_000 {
            let index = random.random_range(0..16);
            let (teid, reverse) = (Teid(0x100 | index), Teid(0x100 | (index ^ 8)));
            let route = match random.random_range(0..4) {
                0 => Route::new(Action::Buffer, 0, 0),
                peer => Route::new(Action::Forward, peer, 0),
            };
            let (pair, now) = ([(teid, reverse), (reverse, teid)], |it| maps.tunnel(it));
            match (now(teid), random.random_range(0..10)) {
                (None, _) => pair.into_iter().for_each(|(teid, reverse)| {
                    let slot = maps.slot(teid);
                    slot.packets.store(0, Relaxed);
                    slot.tag.store(teid.0.into(), Relaxed);
                    slot.route.store(route.0, Relaxed);
                    ledger.created(&maps, teid, Some(reverse));
                }),
                (Some(_), 0) => pair.into_iter().for_each(|(teid, _)| {
                    ledger.removed(&maps, teid, now(teid).unwrap().1);
                    maps.slot(teid).route.store(0, Relaxed);
                }),
                (Some((slot, old)), 1..4) => {
                    slot.route.store(route.0, Relaxed);
                    ledger.moved(&maps, teid, old, route);
                }
                (Some((slot, route)), _) => {
                    slot.packets.fetch_add(1, Relaxed);
                    add(&mut truth, route, [1, 0, 0, 0]);
                    add(&mut truth, now(reverse).unwrap().1, [0, 0, 1, 0]);
                }
            }
            if let Some(mut totals) = ledger.advance(&maps, 16, 3) {
                totals.resize(4, Counts::default());
                for (peer, i) in (1..4).flat_map(|peer| [(peer, 0), (peer, 2)]) {
                    assert!((at_start[peer][i]..=truth[peer][i]).contains(&totals[peer][i]));
                }
                (at_start, sums) = (truth.clone(), sums + 1);
            }
        }
        assert!(sums > 1000 && truth[1][2] > 1000);
    }
}
