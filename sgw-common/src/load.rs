//! The maps of the benchmark's load generator, and the layout of its frames.
//!
//! A frame is the outer headers of a [`Framing`], then the user's packet: IPv4, UDP, a stamp and
//! padding. Words that go into frames are kept in network order.

use crate::Volatile;

/// How many frame sizes can be in one loop.
pub const SIZES: usize = 3;
/// Enough to cover every header of a frame, and its stamp.
pub const TEMPLATE_WORDS: usize = 16;

/// The stamp's fields, as offsets in the user's packet.
pub mod stamp {
    /// [`MAGIC`], which tells our frames from all others.
    pub const MARK: usize = 28;
    /// Which template the frame takes.
    pub const SIZE: usize = 30;
    /// The key that the frame must come back with.
    pub const EXPECTED: usize = 32;
    /// Two words that cancel the keys out of a UDP checksum.
    pub const BALANCE: usize = 36;
    /// Where the stamp ends.
    pub const END: usize = 44;

    /// The value at [`MARK`].
    pub const MAGIC: u16 = u16::from_ne_bytes(*b"sg");
}

/// What is around the user's packet on one link.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Framing {
    /// GTP-U over IPv4.
    Gtp4,
    /// GTP-U over IPv6.
    Gtp6,
    /// Keyed GRE over IPv4.
    Gre4,
    /// Ethernet alone, as towards the data network.
    Plain,
    /// `Gtp4` with a sequence number.
    Sequence4,
    /// `Gtp4` with the PDCP PDU Number extension header.
    Pdcp4,
    /// `Gtp4` with both of those, and a UDP checksum.
    Site4,
    /// `Gtp4` behind a VLAN tag.
    TaggedGtp4,
    /// `Site4` behind a VLAN tag.
    TaggedSite4,
}

impl Framing {
    /// The length of the outer headers.
    #[inline(always)]
    pub const fn size(self) -> usize {
        self.key_offset() + 4 + self.options()
    }

    /// Where a tunnel's TEID or GRE key is.
    #[inline(always)]
    pub const fn key_offset(self) -> usize {
        match self {
            Self::Gtp4 | Self::Sequence4 | Self::Pdcp4 | Self::Site4 => 14 + 20 + 8 + 4,
            Self::TaggedGtp4 | Self::TaggedSite4 => 18 + 20 + 8 + 4,
            Self::Gtp6 => 14 + 40 + 8 + 4,
            Self::Gre4 => 14 + 20 + 4,
            Self::Plain => 14 - 4,
        }
    }

    /// The length of GTP-U's optional fields and extension headers.
    #[inline(always)]
    pub const fn options(self) -> usize {
        match self {
            Self::Sequence4 => 4,
            Self::Pdcp4 | Self::Site4 | Self::TaggedSite4 => 8,
            _ => 0,
        }
    }

    /// Whether the tunnel's packets have a UDP checksum.
    #[inline(always)]
    pub const fn has_checksum(self) -> bool {
        matches!(self, Self::Gtp6 | Self::Site4 | Self::TaggedSite4)
    }
}

/// The framing in which frames go to the gateway, and that in which they come back.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Route {
    /// Towards the gateway.
    pub out: Framing,
    /// From the gateway.
    pub back: Framing,
}

impl Route {
    /// Gives `put` the offset and value of each word that differs from one bearer to the next.
    /// They are zero in the template, whose checksums stay valid.
    #[inline(always)]
    pub fn address(self, target: Target, mut put: impl FnMut(usize, u32)) {
        let user = self.out.size();
        put(user + stamp::EXPECTED, target.expected);
        if self.out == Framing::Plain {
            put(user + 16, target.key);
            put(user + 4, balancing_id(target.key));
        } else {
            put(self.out.key_offset(), target.key);
        }
        if self.back == Framing::Plain {
            put(user + 12, target.expected);
            put(user + 4, balancing_id(target.expected));
        }
        if self.out.has_checksum() {
            put(user + stamp::BALANCE, !target.key);
            put(user + stamp::BALANCE + 4, !target.expected);
        }
    }
}

/// An IPv4 header's second word, whose identification cancels `address` out of the checksum.
#[inline(always)]
fn balancing_id(address: u32) -> u32 {
    let sum = (address >> 16) + (address & 0xffff);
    let [a, b] = (!((sum + (sum >> 16)) as u16)).to_ne_bytes();
    u32::from_ne_bytes([a, b, 0, 0])
}

/// One bearer in one direction. Each key is a TEID, a GRE key or the UE's address.
#[derive(Debug, Clone, Copy, Default)]
#[repr(C, align(8))]
pub struct Target {
    /// What the gateway knows the bearer by.
    pub key: u32,
    /// What it must send the packet on with.
    pub expected: u32,
}

/// An eNodeB's TEID names the bearer, and counts its path switches modulo 256.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct EnbTeid(pub u32);

impl EnbTeid {
    /// How many bearers the TEIDs can tell apart.
    pub const MAX_BEARERS: u32 = (1 << 24) - 1;

    /// The TEID of a bearer's path after `generation` switches.
    pub const fn new(bearer: u32, generation: u8) -> Self {
        Self((generation as u32) << 24 | (bearer + 1))
    }

    /// The bearer's number.
    #[inline(always)]
    pub const fn bearer(self) -> u32 {
        (self.0 & Self::MAX_BEARERS).wrapping_sub(1)
    }

    /// How often the bearer was switched, modulo 256.
    #[inline(always)]
    pub const fn generation(self) -> u8 {
        (self.0 >> 24) as u8
    }

    /// Which of the two eNodeBs owns it: they take turns.
    #[inline(always)]
    pub const fn enb(self) -> usize {
        (self.generation() & 1) as usize
    }
}

/// What the eNodeBs know of one bearer's End Markers.
#[repr(C)]
pub struct Path {
    /// When the last one arrived, in nanoseconds of `CLOCK_MONOTONIC`.
    pub marked_at: Volatile<u64>,
    /// The oldest generation that has not had its marker.
    pub open: Volatile<u8>,
}

impl Path {
    /// Whether the End Marker of this generation's path has arrived.
    #[inline(always)]
    pub fn has_ended(&self, generation: u8) -> bool {
        generation.wrapping_sub(self.open.get()) >= 128
    }
}

/// One CPU's share of the loop.
#[repr(C, align(64))]
pub struct Lane {
    /// Frames that came back on the right tunnel, and on a wrong one.
    pub received: Volatile<u64>,
    /// Frames that came back on a wrong tunnel.
    pub misdelivered: Volatile<u64>,
    /// Frames that went out again. That stops at `limit`.
    pub sent: Volatile<u64>,
    /// The value of `sent` at which the lane stops.
    pub limit: Volatile<u64>,
    /// The lane walks the targets from `first` to `end`, again and again.
    pub cursor: Volatile<u32>,
    /// The index of the lane's first target.
    pub first: Volatile<u32>,
    /// One more than the index of the lane's last target.
    pub end: Volatile<u32>,
    /// Where frames go out: 0 on the access side, 1 on the core side.
    pub port: Volatile<u32>,
    /// Frames that came after their path's End Marker.
    pub late: Volatile<u64>,
    /// How many more frames of each size the loop needs. It gets them by sending frames twice.
    pub wanted: [Volatile<u32>; SIZES],
    /// The last word of each eNodeB's address.
    pub enbs: [Volatile<u32>; 2],
    /// The first words of a frame of each size.
    pub templates: [[Volatile<u64>; TEMPLATE_WORDS]; SIZES],
    /// The length of each template's frame.
    pub lengths: [Volatile<u32>; SIZES],
    /// How many fragments went out. After an odd number, a last fragment is due.
    pub fragments: Volatile<u32>,
}
