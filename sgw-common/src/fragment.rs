//! The fragmented datagrams that XDP has begun to relay, for which an End Marker must wait.

use core::sync::atomic::AtomicU64;

use crate::Route;

/// How many datagrams are open on the paths with one [`OpenDatagrams::index`]: their first fragment
/// has left, and some other has not.
///
/// A datagram is counted in the epoch of its first fragment, and for that epoch and the next. So a
/// lost fragment is forgotten by itself. Each of the two words has an epoch above a count of 16 bits.
#[repr(C)]
pub struct OpenDatagrams([AtomicU64; 2]);

impl OpenDatagrams {
    /// The size of the table.
    pub const COUNT: u32 = 1 << 14;
    /// An epoch lasts two to the power of this many nanoseconds of the coarse clock: 134 ms.
    pub const EPOCH_SHIFT: u32 = 27;
    /// The most datagrams of one epoch, so that no path can fill the table of datagrams.
    const LIMIT: u64 = 256;

    /// The entry for a route's path.
    #[inline(always)]
    pub const fn index(route: Route) -> u32 {
        (route.path().wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - Self::COUNT.ilog2())) as u32
    }

    /// The word that counts the datagrams of this epoch.
    #[inline(always)]
    pub const fn of_epoch(&self, epoch: u64) -> &AtomicU64 {
        &self.0[epoch as usize & 1]
    }

    /// Whether a datagram of the epoch `opened` is still counted in the epoch `now`.
    #[inline(always)]
    pub const fn is_recent(opened: u64, now: u64) -> bool {
        now < opened + 2
    }

    /// The word for no datagram in this epoch.
    #[inline(always)]
    pub const fn none(epoch: u64) -> u64 {
        epoch << 16
    }

    /// Whether the word is that of this epoch.
    #[inline(always)]
    pub const fn counts(word: u64, epoch: u64) -> bool {
        word >> 16 == epoch
    }

    /// Whether the word counts a datagram of this epoch.
    #[inline(always)]
    pub const fn is_open(word: u64, epoch: u64) -> bool {
        Self::counts(word, epoch) && word != Self::none(epoch)
    }

    /// Whether the word may count one more datagram of this epoch.
    #[inline(always)]
    pub const fn has_room(word: u64, epoch: u64) -> bool {
        word.wrapping_sub(Self::none(epoch)) < Self::LIMIT
    }
}
