//! A tunnel's entry in the array that the low bits of its TEID index.

use core::sync::atomic::AtomicU64;

/// All that a packet touches of its bearer: half a cache line.
#[repr(C)]
pub struct Slot {
    /// A [`Route`]. Only the signalling thread writes it.
    pub route: AtomicU64,
    /// A [`Tag`]. Everybody changes it atomically.
    pub tag: AtomicU64,
    pub packets: AtomicU64,
    pub bytes: AtomicU64,
}

/// What a tunnel does with a packet.
#[repr(u8)]
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Action {
    /// The slot is free.
    None,
    /// The route's value is the peer's TEID.
    Forward,
    /// The value stands for the UE.
    Buffer,
    Discard,
    /// The value stands for the PDN connection.
    Decapsulate,
    /// The value is the GRE key.
    Gre,
}

/// Everything that a path switch changes, in one word, so that a packet sees all of it or none.
///
/// From the lowest bit: a value of 32 bits, a peer of 16, the action in 3, then flags and a DSCP.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Route(pub u64);

impl Route {
    pub const FROM_CORE: u64 = 1 << 51;
    pub const TRACED: u64 = 1 << 52;
    const MARKS_DSCP: u64 = 1 << 53;

    pub const fn new(action: Action, peer: u16, value: u32) -> Self {
        Self((action as u64) << 48 | (peer as u64) << 32 | value as u64)
    }

    pub const fn with_dscp(self, dscp: u8) -> Self {
        Self(self.0 | Self::MARKS_DSCP | (dscp as u64) << 58)
    }

    pub const fn with(self, flag: u64, on: bool) -> Self {
        Self(if on { self.0 | flag } else { self.0 & !flag })
    }

    pub const fn has(self, flag: u64) -> bool {
        self.0 & flag != 0
    }

    pub const fn value(self) -> u32 {
        self.0 as u32
    }

    pub const fn peer(self) -> u16 {
        (self.0 >> 32) as u16
    }

    pub const fn action(self) -> Action {
        match self.0 >> 48 & 7 {
            1 => Action::Forward,
            2 => Action::Buffer,
            3 => Action::Discard,
            4 => Action::Decapsulate,
            5 => Action::Gre,
            _ => Action::None,
        }
    }

    /// The peer if it forwards and does nothing else, and otherwise an index past the last peer.
    pub const fn plain_peer(self) -> u32 {
        ((self.0 & !Self::FROM_CORE) >> 32) as u32 ^ (Action::Forward as u32) << 16
    }

    /// Whether [`Route::peer`] means anything.
    pub const fn has_peer(self) -> bool {
        matches!(self.action(), Action::Forward | Action::Gre)
    }

    /// The route without its flags: action, peer and value.
    pub const fn path(self) -> u64 {
        self.0 & (Self::FROM_CORE - 1)
    }

    /// The side that its packets come from, as a bit of [`crate::side`].
    pub const fn side(self) -> u8 {
        1 << (self.0 >> 51 & 1)
    }

    /// The outer type of service for a packet that came with `tos`. ECN is always carried over.
    pub const fn tos(self, tos: u8) -> u8 {
        if self.has(Self::MARKS_DSCP) {
            (self.0 >> 56) as u8 | tos & 3
        } else {
            tos
        }
    }
}

/// The whole TEID, and all that can take a packet off the common path, to be compared at once.
///
/// From the lowest bit: the TEID, the carrier in 15 bits, [`Tag::HELD`], and 16 bits that count
/// the packets on their way through the slow path.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Tag(pub u64);

impl Tag {
    /// The carrier of a tunnel that has had packets on more than one CPU. It stays so.
    pub const MULTI_CPU: u64 = 0x7fff << 32;
    /// The slow path holds packets, and no later one may pass them.
    pub const HELD: u64 = 1 << 47;
    pub const ONE_PUNTED: u64 = 1 << 48;
    pub const PUNTED: u64 = 0xffff << 48;

    /// The carrier of a tunnel whose packets all came on this CPU.
    pub const fn owned_by(cpu: u32) -> u64 {
        (cpu as u64 + 1) << 32
    }

    pub const fn teid(self) -> u32 {
        self.0 as u32
    }

    /// Zero before the first packet, then [`Tag::owned_by`] or [`Tag::MULTI_CPU`].
    pub const fn owner(self) -> u64 {
        self.0 & Self::MULTI_CPU
    }

    /// The one CPU that has carried the tunnel.
    pub const fn cpu(self) -> Option<u32> {
        match self.owner() {
            0 | Self::MULTI_CPU => None,
            owner => Some((owner >> 32) as u32 - 1),
        }
    }

    pub const fn is_held(self) -> bool {
        self.0 & Self::HELD != 0
    }

    pub const fn punted(self) -> u64 {
        self.0 >> 48
    }
}

/// The UDP port that a tunnel's packets and End Markers leave from. It is one of the dynamic
/// ports, and spreads bearers over a peer's receive queues.
pub const fn source_port(teid: u32) -> u16 {
    teid as u16 | 0xc000
}
