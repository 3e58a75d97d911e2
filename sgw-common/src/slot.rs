//! A tunnel's entry in the array that the low bits of its TEID index.

use core::sync::atomic::AtomicU64;

/// All that a packet touches of its tunnel: half a cache line.
#[repr(C)]
pub struct Slot {
    /// A [`Route`]. Only the signalling thread writes it.
    pub route: AtomicU64,
    /// A [`Tag`]. XDP and userspace both change it, with atomic instructions.
    pub tag: AtomicU64,
    /// The packets forwarded, on either path.
    pub packets: AtomicU64,
    /// The bytes of the users' packets.
    pub bytes: AtomicU64,
}

/// What a tunnel does with a packet.
#[repr(u8)]
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Action {
    /// The slot is free.
    None,
    /// Relay in GTP-U. The route's value is the peer's TEID.
    Forward,
    /// Punt, to be buffered. The route's value is a number for the UE.
    Buffer,
    /// Drop.
    Discard,
    /// Send on as plain IP. The route's value is a number for the PDN connection.
    Decapsulate,
    /// Send on in GRE. The route's value is the GRE key.
    Gre,
}

/// Everything that a path switch changes, in one word, so that a packet sees all of it or none.
///
/// From the lowest bit: a value of 32 bits, a peer of 16, the action in 3, then flags and a DSCP.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Route(pub u64);

impl Route {
    /// A flag: the tunnel's packets come from the core side.
    pub const FROM_CORE: u64 = 1 << 51;
    /// A flag: `sgw trace` wants a copy of each frame.
    pub const TRACED: u64 = 1 << 52;
    const MARKS_DSCP: u64 = 1 << 53;

    /// A route without flags.
    pub const fn new(action: Action, peer: u16, value: u32) -> Self {
        Self((action as u64) << 48 | (peer as u64) << 32 | value as u64)
    }

    /// The same route, marking its outer headers with this DSCP.
    pub const fn with_dscp(self, dscp: u8) -> Self {
        Self(self.0 | Self::MARKS_DSCP | (dscp as u64) << 58)
    }

    /// The same route, carrying each packet's DSCP over.
    pub const fn without_dscp(self) -> Self {
        Self(self.0 & !(Self::MARKS_DSCP | 63 << 58))
    }

    /// The same route, with a flag set or cleared.
    pub const fn with(self, flag: u64, on: bool) -> Self {
        Self(if on { self.0 | flag } else { self.0 & !flag })
    }

    /// Whether the flag is set.
    pub const fn has(self, flag: u64) -> bool {
        self.0 & flag != 0
    }

    /// The value, whose meaning depends on the [`Action`].
    pub const fn value(self) -> u32 {
        self.0 as u32
    }

    /// An index into the map of peers.
    pub const fn peer(self) -> u16 {
        (self.0 >> 32) as u16
    }

    /// What the tunnel does with a packet.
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

    /// The peer, if the route forwards with no DSCP or trace. Otherwise an index past the last peer.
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

    /// The side that the tunnel's packets come from, as a bit of [`crate::side`].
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

/// The whole TEID, and all that can take a packet off the straight run, to be compared at once.
///
/// From the lowest bit:
///
/// | Bits | Field |
/// |---|---|
/// | 32 | the TEID |
/// | 12 | the owner CPU plus one: the CPU of the latest packet, or 0 before the first |
/// | 3 | the [epoch](Tag::epoch) in which the owner last changed, or 0 if that was long ago |
/// | 1 | [`Tag::HELD`] |
/// | 16 | how many packets are on their way through the slow path |
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Tag(pub u64);

impl Tag {
    /// The fields of the owner CPU and the epoch. With all these bits set, several CPUs have the
    /// tunnel's packets and it is not known which was last.
    pub const MULTI_CPU: u64 = 0x7fff << 32;
    /// The field of the epoch.
    pub const MOVED: u64 = 7 << 44;
    /// The slow path has a buffer for the tunnel, and no later packet may pass that buffer.
    pub const HELD: u64 = 1 << 47;
    /// One packet in the field [`Tag::PUNTED`].
    pub const ONE_PUNTED: u64 = 1 << 48;
    /// The field that counts punted packets.
    pub const PUNTED: u64 = 0xffff << 48;
    /// A CPU's number must be below this.
    pub const MAX_CPUS: u32 = 0xffe;

    /// The [`Tag::owner`] of a tunnel whose packets are on this CPU alone.
    pub const fn owned_by(cpu: u32) -> u64 {
        (cpu as u64 + 1) << 32
    }

    /// The [`Tag::owner`] of a tunnel that moves to this CPU in this epoch.
    pub const fn moved_to(cpu: u32, epoch: u64) -> u64 {
        Self::owned_by(cpu) | epoch << 44
    }

    /// The time in three bits: from 1 to 7, and then 1 again. `shift` is
    /// [`crate::Meta::epoch_shift`].
    pub const fn epoch(nanoseconds: u64, shift: u64) -> u64 {
        (nanoseconds >> (shift & 63)) % 7 + 1
    }

    /// The TEID of the tunnel that has the slot.
    pub const fn teid(self) -> u32 {
        self.0 as u32
    }

    /// Zero before the first packet, then [`Tag::owned_by`], [`Tag::moved_to`] or
    /// [`Tag::MULTI_CPU`].
    pub const fn owner(self) -> u64 {
        self.0 & Self::MULTI_CPU
    }

    /// The CPU of the latest packet, if that is known.
    pub const fn last_cpu(self) -> Option<u32> {
        match self.0 >> 32 & 0xfff {
            0 | 0xfff => None,
            owner => Some(owner as u32 - 1),
        }
    }

    /// The owner CPU, unless the tag still records a move.
    pub const fn cpu(self) -> Option<u32> {
        match self.0 & Self::MOVED {
            0 => self.last_cpu(),
            _ => None,
        }
    }

    /// Whether a CPU other than the owner may have had a packet in this `epoch` or the one before.
    /// Since epochs wrap around, a very old move can look recent, but no recent one looks old.
    pub const fn is_multi_cpu(self, epoch: u64) -> bool {
        let moved = self.0 >> 44 & 7;
        self.owner() == Self::MULTI_CPU || (moved != 0 && (epoch + 7 - moved) % 7 < 2)
    }

    /// Whether [`Tag::HELD`] is set.
    pub const fn is_held(self) -> bool {
        self.0 & Self::HELD != 0
    }

    /// How many of the tunnel's packets are on their way through the slow path.
    pub const fn punted(self) -> u64 {
        self.0 >> 48
    }
}

/// The UDP port that a tunnel's packets and End Markers leave from. It is one of the dynamic
/// ports, and spreads bearers over a peer's receive queues.
pub const fn source_port(teid: u32) -> u16 {
    teid as u16 | 0xc000
}

#[cfg(test)]
mod tests {
    use super::Tag;

    #[test]
    fn a_move_is_recent_for_at_least_one_epoch_and_at_most_two() {
        let epoch = |time| Tag::epoch(time, 4);
        for moved in 0..256 {
            let tag = Tag(Tag::moved_to(5, epoch(moved)) | Tag::HELD | 0xffff_ffff);
            assert_eq!((tag.last_cpu(), tag.cpu()), (Some(5), None));
            assert!((0..=16).all(|age| tag.is_multi_cpu(epoch(moved + age))));
            assert!((32..=96).all(|age| !tag.is_multi_cpu(epoch(moved + age))));
            assert!(!Tag(Tag::owned_by(5)).is_multi_cpu(epoch(moved)));
            assert!(Tag(Tag::MULTI_CPU).is_multi_cpu(epoch(moved)));
        }
    }
}
