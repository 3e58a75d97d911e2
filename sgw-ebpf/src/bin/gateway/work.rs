//! What the general path knows of the packet in hand.
//!
//! It lives in a map and not on the stack. The verifier does not follow values through a map, so
//! it checks each step once, and not once for every way of getting there.

use aya_ebpf::{macros::map, maps::PerCpuArray};
use sgw_common::{Address, Hop, Route};

#[map]
static SGW_WORK: PerCpuArray<Work> = PerCpuArray::with_max_entries(1, 0);

pub struct Work {
    /// The IP header read last: the outer one, and after decapsulation the inner.
    pub ip: Ip,
    /// The sides that the packet may be for.
    pub sides: u8,
    /// The frame is userspace's trigger for an End Marker, and no subscriber's packet.
    pub is_trigger: bool,
    /// For a trigger, the index of the pending marker.
    pub marker: u16,
    /// The tunnel, once it is known.
    pub teid: u32,
    /// The UDP source port of a GTP-U packet, in network order.
    pub source_port: u16,
    pub route: Route,
    pub payload: Payload,
    pub discard: Discard,
    pub hop: Hop,
    pub chunk: Chunk,
}

impl Work {
    #[inline(always)]
    pub fn get() -> Option<&'static mut Self> {
        // SAFETY: XDP programs do not interrupt each other on a CPU, and each calls this once.
        SGW_WORK.get_ptr_mut(0).map(|work| unsafe { &mut *work })
    }
}

/// An IP header. Offsets count from the start of the frame.
pub struct Ip {
    pub source: Address,
    pub destination: Address,
    pub start: u32,
    /// Where the next header starts.
    pub next: u32,
    pub end: u32,
    pub protocol: u8,
    pub tos: u8,
    pub hop_limit: u8,
    pub v6: bool,
    pub is_fragment: bool,
    /// A fragment that does not start with the next header.
    pub is_later_fragment: bool,
    pub checksum_ok: bool,
}

impl Ip {
    #[inline(always)]
    pub fn is_multicast(&self) -> bool {
        if self.v6 {
            self.destination.high as u8 == 0xff
        } else {
            self.destination.v4() as u8 >= 224
        }
    }
}

/// The bytes that go on: everything behind the first 8 bytes of a GTP header, or a user's packet.
pub struct Payload {
    pub start: u32,
    pub length: u32,
    /// What the counters add: the length of the user's packet.
    pub user_length: u32,
    /// The length of the whole frame, all buffers included.
    pub frame_length: u32,
    /// The flags and type of the GTP header to put before the payload, in network order.
    pub head: u16,
    /// The payload's checksum, or zero where it is not known. A known one is never zero.
    pub sum: u16,
    pub tos: u8,
    /// The sender left a checksum for hardware to finish.
    pub unfinished: bool,
}

/// The bytes of the payload that do not go on: extension headers that a relay must leave out.
pub struct Discard {
    /// From the start of the payload.
    pub offset: u32,
    pub length: u32,
}

/// Room to read a piece of the frame into, with a word to spare for padding.
#[repr(C, align(8))]
pub struct Chunk {
    pub bytes: [u8; Self::SIZE],
    spare: [u8; 8],
}

impl Chunk {
    pub const SIZE: usize = 512;
}
