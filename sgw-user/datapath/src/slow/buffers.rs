//! The packets that are held, within their limits.

use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

use hashbrown::{HashMap, HashSet};
use sgw_common::DropReason;
use sgw_wire::Teid;

use crate::BufferLimits;

/// Packets for next hops that are being resolved have room of their own, so that a dead eNodeB
/// cannot crowd out idle UEs. They wait as long as the kernel tries.
const NEIGHBOUR_BYTES: usize = 32 << 20;
const NEIGHBOUR_TIME: Duration = Duration::from_secs(3);
/// What the bookkeeping of a packet costs.
const OVERHEAD: usize = 64;
const LONGEST_KEEP: Duration = Duration::from_secs(366 * 24 * 3600);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Cause {
    /// With the number that stands for the UE.
    Idle(u32),
    Neighbour,
}

/// A GTP-U message and its type of service.
type Held = (Box<[u8]>, u8);

struct Buffer {
    cause: Cause,
    deadline: Instant,
    packets: Vec<Held>,
    bytes: usize,
}

/// What counts against the limits.
#[derive(Default)]
struct Usage {
    packets: usize,
    idle_bytes: usize,
    neighbour_bytes: usize,
    packets_by_ue: HashMap<u32, usize>,
}

impl Usage {
    fn change(&mut self, cause: Cause, packets: isize, bytes: isize) {
        self.packets = self.packets.wrapping_add_signed(packets);
        let Cause::Idle(ue) = cause else {
            self.neighbour_bytes = self.neighbour_bytes.wrapping_add_signed(bytes);
            return;
        };
        self.idle_bytes = self.idle_bytes.wrapping_add_signed(bytes);
        let of_ue = self.packets_by_ue.entry(ue).or_default();
        *of_ue = of_ue.wrapping_add_signed(packets);
        if *of_ue == 0 {
            self.packets_by_ue.remove(&ue);
        }
    }

    fn admits(&self, cause: Cause, bytes: usize, limits: &BufferLimits) -> Result<(), DropReason> {
        let of_ue = |ue| self.packets_by_ue.get(&ue).copied().unwrap_or(0);
        match cause {
            Cause::Idle(ue) if of_ue(ue) >= limits.packets_per_ue => Err(DropReason::BufferFull),
            Cause::Idle(_) if self.idle_bytes + bytes > limits.total_bytes => {
                Err(DropReason::BufferMemoryFull)
            }
            Cause::Neighbour if self.neighbour_bytes + bytes > NEIGHBOUR_BYTES => {
                Err(DropReason::NoNeighbour)
            }
            _ => Ok(()),
        }
    }
}

#[derive(Default)]
pub struct Buffers {
    by_tunnel: HashMap<Teid, Buffer>,
    deadlines: BTreeSet<(Instant, Teid)>,
    awaiting_neighbours: HashSet<Teid>,
    usage: Usage,
}

impl Buffers {
    /// Says whether the tunnel's buffer or its cause is new, and whether the message was kept. A
    /// buffer is made even if it was not, so that the UE is paged all the same.
    pub fn push(
        &mut self,
        teid: Teid,
        cause: Cause,
        limits: &BufferLimits,
        message: &[u8],
        tos: u8,
    ) -> (bool, Result<(), DropReason>) {
        let is_new = self
            .by_tunnel
            .get(&teid)
            .is_none_or(|buffer| buffer.cause != cause);
        if is_new {
            let packets = self.take(teid);
            self.insert(teid, cause, limits, packets);
        }
        let bytes = message.len() + OVERHEAD;
        let kept = self.usage.admits(cause, bytes, limits);
        if let (Ok(()), Some(buffer)) = (kept, self.by_tunnel.get_mut(&teid)) {
            buffer.packets.push((message.into(), tos));
            buffer.bytes += bytes;
            self.usage.change(cause, 1, bytes as isize);
        }
        (is_new, kept)
    }

    /// A new cause starts its own time limit. False if the tunnel has no buffer.
    pub fn set_cause(&mut self, teid: Teid, cause: Cause, limits: &BufferLimits) -> bool {
        let old = self.by_tunnel.get(&teid).map(|buffer| buffer.cause);
        if old.is_some_and(|old| old != cause) {
            let packets = self.take(teid);
            self.insert(teid, cause, limits, packets);
        }
        old.is_some()
    }

    fn insert(&mut self, teid: Teid, cause: Cause, limits: &BufferLimits, packets: Vec<Held>) {
        let mut time = limits.time.min(LONGEST_KEEP);
        if cause == Cause::Neighbour {
            time = NEIGHBOUR_TIME;
            self.awaiting_neighbours.insert(teid);
        }
        let deadline = Instant::now() + time;
        let bytes = packets
            .iter()
            .map(|(message, _)| message.len() + OVERHEAD)
            .sum();
        self.usage
            .change(cause, packets.len() as isize, bytes as isize);
        self.deadlines.insert((deadline, teid));
        self.by_tunnel.insert(
            teid,
            Buffer {
                cause,
                deadline,
                packets,
                bytes,
            },
        );
    }

    /// Ends the tunnel's buffer, and returns its packets, oldest first.
    pub fn take(&mut self, teid: Teid) -> Vec<Held> {
        let Some(buffer) = self.by_tunnel.remove(&teid) else {
            return Vec::new();
        };
        self.deadlines.remove(&(buffer.deadline, teid));
        self.awaiting_neighbours.remove(&teid);
        self.usage.change(
            buffer.cause,
            -(buffer.packets.len() as isize),
            -(buffer.bytes as isize),
        );
        buffer.packets
    }

    pub fn keep(&mut self, teid: Teid, time: Duration) {
        if let Some(buffer) = self.by_tunnel.get_mut(&teid) {
            self.deadlines.remove(&(buffer.deadline, teid));
            buffer.deadline = Instant::now() + time.min(LONGEST_KEEP);
            self.deadlines.insert((buffer.deadline, teid));
        }
    }

    pub fn expired(&self, now: Instant) -> Vec<(Teid, Cause)> {
        let due = self
            .deadlines
            .iter()
            .take_while(|(deadline, _)| *deadline <= now);
        due.filter_map(|(_, teid)| Some((*teid, self.by_tunnel.get(teid)?.cause)))
            .collect()
    }

    pub fn awaiting_neighbours(&self) -> Vec<Teid> {
        self.awaiting_neighbours.iter().copied().collect()
    }

    pub fn has(&self, teid: Teid) -> bool {
        self.by_tunnel.contains_key(&teid)
    }

    pub fn packets(&self, teid: Teid) -> usize {
        self.by_tunnel
            .get(&teid)
            .map_or(0, |buffer| buffer.packets.len())
    }

    /// All packets, and the memory that they take.
    pub fn totals(&self) -> (u64, u64) {
        let usage = &self.usage;
        (
            usage.packets as u64,
            (usage.idle_bytes + usage.neighbour_bytes) as u64,
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMITS: BufferLimits = BufferLimits {
        packets_per_ue: 2,
        total_bytes: 3 * (OVERHEAD + 1),
        time: Duration::from_secs(30),
    };

    #[test]
    fn limits_hold_for_a_ue_and_for_all_and_are_given_back() {
        let mut buffers = Buffers::default();
        let mut push = |teid, cause| buffers.push(Teid(teid), cause, &LIMITS, &[teid as u8], 0);
        assert_eq!(push(1, Cause::Idle(7)), (true, Ok(())));
        assert_eq!(push(1, Cause::Idle(7)), (false, Ok(())));
        assert_eq!(push(2, Cause::Idle(7)), (true, Err(DropReason::BufferFull)));
        assert_eq!(push(3, Cause::Idle(8)), (true, Ok(())));
        assert_eq!(
            push(3, Cause::Idle(8)),
            (false, Err(DropReason::BufferMemoryFull))
        );
        assert_eq!(push(1, Cause::Neighbour), (true, Ok(())), "the UE is back");
        assert_eq!(push(2, Cause::Idle(7)), (false, Ok(())));

        assert_eq!(
            [1, 2, 3].map(|teid| buffers.take(Teid(teid)).len()),
            [3, 1, 1]
        );
        assert_eq!(buffers.totals(), (0, 0));
        assert!(buffers.deadlines.is_empty() && buffers.usage.packets_by_ue.is_empty());
    }

    #[test]
    fn a_buffer_expires_unless_it_is_kept() {
        let mut buffers = Buffers::default();
        for teid in [1, 2] {
            buffers
                .push(Teid(teid), Cause::Idle(teid), &LIMITS, b"x", 0)
                .1
                .unwrap();
        }
        buffers.keep(Teid(2), Duration::MAX);
        assert_eq!(
            buffers.expired(Instant::now() + LIMITS.time),
            [(Teid(1), Cause::Idle(1))]
        );
    }
}
