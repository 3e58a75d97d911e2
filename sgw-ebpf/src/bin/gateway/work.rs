//! What the steps know of the packet in hand.
//!
//! For the shape [`Any`] this lives in a map. The verifier does not follow values through a map, so
//! it checks each step once, and not once for every way of getting there. For the other shapes the
//! compiler keeps it in registers.

use aya_ebpf::{macros::map, maps::PerCpuArray};
use sgw_common::{Action, CpuState, DropReason, Hop, Peer, Route, Slot};

use crate::{
    ip::Ip,
    maps,
    shape::{Any, Shape},
    verdict::{NotOurs, Step, Verdict},
};

#[map]
static SGW_WORK: PerCpuArray<Work<Any>> = PerCpuArray::with_max_entries(1, 0);

pub struct Work<S> {
    /// The IP header read last: the outer one, and after decapsulation the inner.
    pub ip: Ip<S>,
    /// The sides that the packet may be for.
    pub sides: u8,
    /// The frame is userspace's trigger for an End Marker, and no subscriber's packet.
    pub is_trigger: bool,
    /// The frame has been changed, so it cannot start again in a wider shape.
    pub is_rewritten: bool,
    /// The packet is over its bit rate, and is dropped without a try in a wider shape.
    pub is_policed: bool,
    /// For a trigger, the index of the pending marker.
    pub marker: u16,
    /// The tunnel, once it is known.
    pub teid: u32,
    pub route: Route,
    /// The length of the frame, or of its linear part if the packet ends there.
    pub frame_length: u32,
    pub payload: Payload,
    pub discard: Discard,
    /// For [`Any`], how the packet ends.
    pub verdict: Option<Verdict>,
    /// Map entries that were looked up. A map cannot hold pointers, so [`Any`] looks again.
    cpu: Option<&'static CpuState>,
    slot: Option<&'static Slot>,
    peer: Option<(&'static Peer, &'static Hop)>,
}

const _: () = assert!(size_of::<Work<Any>>() <= 256);

// SAFETY: each CPU has its own entry of the map.
unsafe impl Sync for Work<Any> {}

impl Work<Any> {
    #[inline(always)]
    pub fn in_map() -> Option<&'static mut Self> {
        // SAFETY: XDP programs do not interrupt each other on a CPU, and each calls this once.
        let work = unsafe { &mut *SGW_WORK.get_ptr_mut(0)? };
        (work.teid, work.is_trigger, work.discard.length) = (0, false, 0);
        Some(work)
    }
}

impl<S: Shape> Work<S> {
    #[inline(always)]
    pub fn new(cpu: &'static CpuState) -> Self {
        Self {
            cpu: Some(cpu),
            // SAFETY: the fields are integers and optional references.
            ..unsafe { core::mem::zeroed() }
        }
    }

    #[inline(always)]
    pub fn cpu(&self) -> Result<&'static CpuState, Verdict> {
        let cpu = if S::ANY {
            maps::counters(maps::cpu())
        } else {
            self.cpu
        };
        Ok(cpu.ok_or(NotOurs)?)
    }

    /// Whether `-vv` wants the verdict, which only the widest shape can log.
    #[inline(always)]
    pub fn is_logged(&self) -> bool {
        use crate::atomic::Word;
        (self.cpu()).is_ok_and(|cpu| cpu.rules.read() & CpuState::LOGS_PACKETS != 0)
    }

    /// The slot that `teid` has or would have.
    #[inline(always)]
    pub fn slot(&mut self) -> Result<&'static Slot, Verdict> {
        if S::ANY {
            return Ok(maps::slot(self.teid).ok_or(NotOurs)?);
        }
        if self.slot.is_none() {
            self.slot = maps::slot(self.teid);
        }
        Ok(self.slot.ok_or(NotOurs)?)
    }

    /// The route's peer, and its hop. A [`crate::shape::Plain`] packet has one only if the route
    /// forwards and does nothing else.
    #[inline(always)]
    pub fn peer(&mut self) -> Result<(&'static Peer, &'static Hop), Verdict> {
        let index = if S::PLAIN {
            self.route.plain_peer()
        } else {
            self.route.peer().into()
        };
        if S::ANY {
            return Ok(maps::peer(index).ok_or(DropReason::TooManyPeers)?);
        }
        if self.peer.is_none() {
            self.peer = maps::peer(index);
        }
        Ok(self.peer.ok_or(NotOurs)?)
    }

    #[inline(always)]
    pub fn action(&self) -> Action {
        if S::PLAIN {
            Action::Forward
        } else {
            self.route.action()
        }
    }

    /// Drops a packet from a sender that the allow-list of the tunnel's side does not have.
    #[inline(always)]
    pub fn check_side(&self) -> Step {
        match S::PLAIN || self.sides & self.route.side() != 0 {
            true => Ok(()),
            false => Err(DropReason::NotAllowed.into()),
        }
    }
}

/// The bytes that go on: everything behind the first 8 bytes of a GTP header, a user's packet, or
/// the data of a later fragment. Offsets count from the start of the frame.
#[derive(Default)]
pub struct Payload {
    pub start: u32,
    pub length: u32,
    /// What the counters add: the length of the user's packet.
    pub user_length: u32,
    /// For a first fragment, how many more bytes of payload the later ones have.
    pub rest: u32,
    /// For a fragment, the identification to leave with.
    pub id: u32,
    /// The flags and type of the GTP header to put before the payload, in network order.
    pub head: u16,
    /// The payload's checksum, or zero where it is not known. A known one is never zero.
    pub sum: u16,
    pub tos: u8,
    /// The sender left a checksum for hardware to finish.
    pub unfinished: bool,
    /// A fragment that does not complete its datagram, and so is not counted as a packet.
    pub is_partial: bool,
}

/// The bytes of the payload that do not go on: extension headers that a relay must leave out.
pub struct Discard {
    /// From the start of the payload.
    pub offset: u32,
    pub length: u32,
}
