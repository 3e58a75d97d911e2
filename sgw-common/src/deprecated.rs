//! Names that version 0.1.0 had.

use crate::{Meta, PendingMarker, Tag};

/// The old name of [`PendingMarker`].
#[deprecated = "use `PendingMarker`"]
pub type Owed = PendingMarker;

impl Meta {
    /// The old name of [`Meta::PUNT_TIMERS`].
    #[deprecated = "use `PUNT_TIMERS`"]
    pub const DETOURS: usize = Self::PUNT_TIMERS;
    /// The old name of [`Meta::PENDING_MARKERS`].
    #[deprecated = "use `PENDING_MARKERS`"]
    pub const OWED: usize = Self::PENDING_MARKERS;
}

impl Tag {
    /// The old name of [`Tag::MULTI_CPU`].
    #[deprecated = "use `MULTI_CPU`"]
    pub const SPREAD: u64 = Self::MULTI_CPU;
    /// The old name of [`Tag::ONE_PUNTED`].
    #[deprecated = "use `ONE_PUNTED`"]
    pub const ONE_DETOURED: u64 = Self::ONE_PUNTED;
    /// The old name of [`Tag::PUNTED`].
    #[deprecated = "use `PUNTED`"]
    pub const DETOURED: u64 = Self::PUNTED;

    /// The old name of [`Tag::owned_by`].
    #[deprecated = "use `owned_by`"]
    pub const fn carried_by(cpu: u32) -> u64 {
        Self::owned_by(cpu)
    }

    /// The old name of [`Tag::owner`].
    #[deprecated = "use `owner`"]
    pub const fn carrier(self) -> u64 {
        self.owner()
    }

    /// The old name of [`Tag::punted`].
    #[deprecated = "use `punted`"]
    pub const fn detoured(self) -> u64 {
        self.punted()
    }
}
