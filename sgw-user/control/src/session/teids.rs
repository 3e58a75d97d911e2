//! Hands out user-plane TEIDs. The low bits are a slot in the datapath's array; the rest are random.

use std::collections::VecDeque;

use rand::Rng;
use sgw_tunnel::Side;
use sgw_wire::Teid;

use super::table::UeId;

/// A freed slot waits behind this many others, unless no fresh one is left. Waiting for the whole
/// array instead would spread a few busy bearers over all of its pages.
const QUARANTINE: usize = 32_768;
/// The array alternates between the two sides' slots, this many at a time. The directions of a bearer arrive on
/// different CPUs, which must not share a cache line, and each CPU's cache then holds only its own.
const RUN: usize = 2048;
/// Two slots share a cache line. In each block of this many of a side's slots, the even ones are
/// handed out first, so that a few busy bearers on different CPUs share no line.
const BLOCK: usize = 8192;
const FREE: u32 = 0;
const STATIC: u32 = u32::MAX;

pub struct Teids {
    /// For each slot `FREE`, `STATIC`, or one more than the number of its UE.
    owners: Vec<u32>,
    /// For tunnels from the access side, and from the core.
    pools: [Pool; 2],
    used: usize,
}

/// The free slots of every other run.
struct Pool {
    /// The first slot of the first run.
    start: usize,
    /// How many slots have ever been handed out or skipped. Those of them that are free are in `freed`.
    fresh: usize,
    freed: VecDeque<Teid>,
}

impl Pool {
    /// A free slot, as the TEID that it last had.
    fn take(&mut self, owners: &[u32]) -> Option<Teid> {
        let block = BLOCK.min(owners.len() / 2);
        while self.freed.len() <= QUARANTINE && self.fresh < owners.len() / 2 {
            let turn = self.fresh % block;
            let own = self.fresh - turn + 2 * turn % block + 2 * turn / block;
            let slot = self.start + own / RUN * 2 * RUN + own % RUN;
            self.fresh += 1;
            if owners[slot] == FREE {
                return Some(Teid(slot as u32));
            }
        }
        self.freed.pop_front()
    }

    /// Whether this slot, in an array of `slots`, is among those that [`Pool::fresh`] counts.
    fn has_had_turn(&self, slot: usize, slots: usize) -> bool {
        let (own, block) = (slot / (2 * RUN) * RUN + slot % RUN, BLOCK.min(slots / 2));
        let place = own % block;
        own - place + place / 2 + place % 2 * (block / 2) < self.fresh
    }
}

impl Teids {
    /// `slots` is a power of two, and holds a run for each side.
    pub fn new(slots: u32) -> Self {
        Self {
            owners: vec![FREE; slots as usize],
            pools: [0, RUN].map(|start| Pool {
                start,
                fresh: 0,
                freed: VecDeque::new(),
            }),
            used: 0,
        }
    }

    pub fn used(&self) -> usize {
        self.used
    }

    pub fn free(&self) -> usize {
        self.owners.len() - self.used
    }

    /// The UE that has this TEID's slot, perhaps under another TEID.
    pub fn owner(&self, teid: Teid) -> Option<UeId> {
        let owner = self.owners[self.slot(teid)];
        (owner != FREE && owner != STATIC).then(|| UeId(owner - 1))
    }

    /// With no `owner`, the TEID is a static tunnel's.
    pub fn allocate(
        &mut self,
        owner: Option<UeId>,
        from: Side,
        rng: &mut impl Rng,
    ) -> Option<Teid> {
        let own = usize::from(from == Side::Core);
        let last = [own, 1 - own]
            .into_iter()
            .find_map(|pool| self.pools[pool].take(&self.owners))?;
        let mask = self.owners.len() as u32 - 1;
        let teid = std::iter::repeat_with(|| Teid(rng.next_u32() & !mask | last.0 & mask))
            .find(|&teid| teid != last && teid.0 != 0)?;
        self.occupy(teid, owner);
        Some(teid)
    }

    /// Takes a given TEID, if its slot is free.
    pub fn claim(&mut self, teid: Teid, owner: Option<UeId>) -> bool {
        let slot = self.slot(teid);
        if self.owners[slot] != FREE {
            return false;
        }
        let (slots, pool) = (self.owners.len(), self.pool(slot));
        if pool.has_had_turn(slot, slots) {
            pool.freed.retain(|freed| freed.0 as usize % slots != slot);
        }
        self.occupy(teid, owner);
        true
    }

    /// [`Self::claim`] for a TEID that was among the latest to be released, and now has no UE.
    pub fn hold(&mut self, teid: Teid) -> bool {
        let slot = self.slot(teid);
        if self.owners[slot] != FREE {
            return false;
        }
        let (slots, pool) = (self.owners.len(), self.pool(slot));
        if pool.has_had_turn(slot, slots)
            && let Some(at) = pool.freed.iter().rposition(|freed| *freed == teid)
        {
            pool.freed.remove(at);
        }
        self.occupy(teid, None);
        true
    }

    pub fn release(&mut self, teid: Teid) {
        let slot = self.slot(teid);
        self.owners[slot] = FREE;
        self.used -= 1;
        let (slots, pool) = (self.owners.len(), self.pool(slot));
        if pool.has_had_turn(slot, slots) {
            pool.freed.push_back(teid);
        }
    }

    fn slot(&self, teid: Teid) -> usize {
        teid.0 as usize & (self.owners.len() - 1)
    }

    fn occupy(&mut self, teid: Teid, owner: Option<UeId>) {
        let slot = self.slot(teid);
        self.owners[slot] = owner.map_or(STATIC, |ue| ue.0 + 1);
        self.used += 1;
    }

    fn pool(&mut self, slot: usize) -> &mut Pool {
        &mut self.pools[slot / RUN % 2]
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::{SeedableRng, rngs::StdRng};

    use super::*;

    #[test]
    fn the_first_tunnels_share_no_cache_line_and_every_slot_comes_back_once() {
        let (mut teids, mut rng) = (Teids::new(4 * BLOCK as u32), StdRng::seed_from_u64(1));
        let mut take = |teids: &mut Teids| teids.allocate(None, Side::Access, &mut rng);
        let first: Vec<_> = (0..BLOCK / 2).map(|_| take(&mut teids).unwrap()).collect();
        assert!(first.iter().all(|teid| teid.0 % 2 == 0));
        assert!(teids.claim(Teid(1), None));
        first
            .into_iter()
            .chain([Teid(1)])
            .for_each(|teid| teids.release(teid));
        let all: Vec<_> = std::iter::from_fn(|| take(&mut teids)).collect();
        let slots: BTreeSet<_> = all.iter().map(|&teid| teids.slot(teid)).collect();
        assert_eq!((all.len(), slots.len()), (4 * BLOCK, 4 * BLOCK));
    }

    #[test]
    fn the_sides_keep_apart_until_one_has_no_slot_left() {
        let (mut teids, mut rng) = (Teids::new(4 * RUN as u32), StdRng::seed_from_u64(1));
        assert!(teids.claim(Teid(3 * RUN as u32), None));
        let all: Vec<_> =
            std::iter::from_fn(|| teids.allocate(None, Side::Core, &mut rng)).collect();
        let slots: Vec<_> = all.iter().map(|&teid| teids.slot(teid)).collect();
        assert_eq!(slots.iter().collect::<BTreeSet<_>>().len(), 4 * RUN - 1);
        assert_eq!(teids.free(), 0);
        assert!(slots[..2 * RUN - 1].iter().all(|slot| slot / RUN % 2 == 1));

        teids.release(all[0]);
        let again = teids.allocate(None, Side::Access, &mut rng).unwrap();
        assert!(again != all[0] && teids.slot(again) == slots[0]);
    }
}
