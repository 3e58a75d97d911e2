//! The packets that are held, within their limits.

use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

use hashbrown::{HashMap, HashSet};
use serde::{Deserialize, Serialize};
use sgw_common::DropReason;
use sgw_wire::{Teid, gtpu};

use crate::BufferLimits;

/// Packets for next hops that are being resolved have room of their own, so that a dead eNodeB
/// cannot crowd out idle UEs. They wait as long as the kernel tries ARP.
const NEIGHBOUR_BYTES: usize = 32 << 20;
const NEIGHBOUR_TIME: Duration = Duration::from_secs(3);
/// The bytes of bookkeeping that each packet is charged besides its length.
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

/// One tunnel's buffer, on its way to the next process or to the partner.
#[derive(Debug, Serialize, Deserialize)]
pub struct HeldPackets {
    pub(crate) teid: Teid,
    pub(crate) time_left: Duration,
    pub(crate) suggested: Option<usize>,
    pub(crate) packets: Vec<Held>,
}

struct Buffer {
    cause: Cause,
    deadline: Instant,
    packets: Vec<Held>,
    bytes: usize,
    /// The MME's limit on the UE's packets, in extended buffering.
    suggested: Option<usize>,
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

    fn of_ue(&self, ue: u32) -> usize {
        self.packets_by_ue.get(&ue).copied().unwrap_or(0)
    }

    fn admits(
        &self,
        buffer: &Buffer,
        bytes: usize,
        limits: &BufferLimits,
    ) -> Result<(), DropReason> {
        let most = buffer.suggested.unwrap_or(limits.packets_per_ue);
        match buffer.cause {
            Cause::Idle(ue) if self.of_ue(ue) >= most => Err(DropReason::BufferFull),
            // A UE gets more than the usual number only while half of the memory is free.
            Cause::Idle(ue)
                if self.of_ue(ue) >= limits.packets_per_ue
                    && self.idle_bytes + bytes > limits.total_bytes / 2 =>
            {
                Err(DropReason::BufferMemoryFull)
            }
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
        let Some(buffer) = self.by_tunnel.get_mut(&teid) else {
            return (is_new, Err(DropReason::BufferFull));
        };
        let kept = self.usage.admits(buffer, bytes, limits);
        if kept.is_ok() {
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
                suggested: None,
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

    /// Ends every buffer.
    pub fn take_all(&mut self) -> Vec<HeldPackets> {
        let now = Instant::now();
        let held = |(teid, buffer): (Teid, Buffer)| HeldPackets {
            teid,
            time_left: buffer.deadline.saturating_duration_since(now),
            suggested: buffer.suggested,
            packets: buffer.packets,
        };
        std::mem::take(self)
            .by_tunnel
            .into_iter()
            .map(held)
            .collect()
    }

    pub fn keep(&mut self, teid: Teid, time: Duration) {
        if let Some(buffer) = self.by_tunnel.get_mut(&teid) {
            self.deadlines.remove(&(buffer.deadline, teid));
            buffer.deadline = Instant::now() + time.min(LONGEST_KEEP);
            self.deadlines.insert((buffer.deadline, teid));
        }
    }

    /// Sets how many packets the tunnel's UE may have held, and drops the tunnel's newest packets
    /// beyond that. Returns how many were dropped.
    pub fn limit(&mut self, teid: Teid, packets: usize) -> usize {
        let Some(buffer) = self.by_tunnel.get_mut(&teid) else {
            return 0;
        };
        let Cause::Idle(ue) = buffer.cause else {
            return 0;
        };
        buffer.suggested = Some(packets);
        let excess = (self.usage.of_ue(ue).saturating_sub(packets)).min(buffer.packets.len());
        let dropped = buffer.packets.drain(buffer.packets.len() - excess..);
        let bytes: usize = dropped.map(|(message, _)| message.len() + OVERHEAD).sum();
        buffer.bytes -= bytes;
        self.usage
            .change(buffer.cause, -(excess as isize), -(bytes as isize));
        excess
    }

    /// The DSCP of the user's packet that has waited longest, if that is an IP packet.
    pub fn first_dscp(&self, teid: Teid) -> Option<u8> {
        let (message, _) = self.by_tunnel.get(&teid)?.packets.first()?;
        match *gtpu::Packet::parse(message).ok()?.payload() {
            [0x45..=0x4f, type_of_service, ..] => Some(type_of_service >> 2),
            [high @ 0x60..=0x6f, low, ..] => Some((high & 0x0f) << 2 | low >> 6),
            _ => None,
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
    fn a_suggested_count_replaces_the_limit_for_a_ue_but_leaves_memory_for_others() {
        let limits = BufferLimits {
            total_bytes: 10 * (OVERHEAD + 1),
            ..LIMITS
        };
        let mut buffers = Buffers::default();
        let fill = |buffers: &mut Buffers, teid, ue| {
            let mut results = (0..20).map(|n| {
                buffers
                    .push(Teid(teid), Cause::Idle(ue), &limits, &[n], 0)
                    .1
            });
            results.find_map(Result::err)
        };
        assert_eq!(fill(&mut buffers, 1, 7), Some(DropReason::BufferFull));
        assert_eq!(buffers.limit(Teid(1), 1), 1);
        assert_eq!(fill(&mut buffers, 1, 7), Some(DropReason::BufferFull));
        assert_eq!(buffers.packets(Teid(1)), 1);

        assert_eq!(buffers.limit(Teid(1), 1000), 0);
        assert_eq!(fill(&mut buffers, 1, 7), Some(DropReason::BufferMemoryFull));
        assert_eq!(fill(&mut buffers, 2, 8), Some(DropReason::BufferFull));
        assert_eq!([1, 2].map(|teid| buffers.take(Teid(teid)).len()), [5, 2]);
        assert_eq!(buffers.totals(), (0, 0));
    }

    #[test]
    fn the_dscp_is_that_of_the_first_users_packet() {
        let cases = [
            ([0x45, 0xb9], Some(46)),
            ([0x6b, 0x90], Some(46)),
            ([0x11, 0xb8], None),
        ];
        for (first, dscp) in cases {
            let mut buffers = Buffers::default();
            let limits = BufferLimits::default();
            for payload in [first, [0x45, 0]] {
                let message = gtpu::g_pdu(Teid(1), &payload);
                let (_, kept) = buffers.push(Teid(1), Cause::Idle(1), &limits, &message, 0x20);
                assert_eq!(kept, Ok(()));
            }
            assert_eq!(buffers.first_dscp(Teid(1)), dscp);
        }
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
