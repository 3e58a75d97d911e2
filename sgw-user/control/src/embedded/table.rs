//! The anchors' sessions, each with a stored record and at most one deadline.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Serialize, de::DeserializeOwned};
use sgw_wire::Teid;

use crate::Link;
pub(super) use crate::clock::Time;

/// How many sessions one tick serves, so that signalling never waits long.
pub(super) const SLICE: usize = 64;

/// A deadline that is always due.
pub(super) const AT_ONCE: Time = Time(0);

/// The kinds of stored record. The kind is the upper half of the key, and a TEID the lower.
pub(super) mod record {
    pub const LOCAL: u64 = 1 << 32;
    pub const PMIP: u64 = 2 << 32;
    pub const LMAS: u64 = 3 << 32;
}

pub(super) fn store(link: &mut Link<'_>, key: u64, value: &impl Serialize) {
    // Writing plain data to memory cannot fail.
    if let Ok(bytes) = postcard::to_stdvec(value) {
        link.store(key, &bytes);
    }
}

pub(super) fn load<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, String> {
    postcard::from_bytes(bytes).map_err(|error| error.to_string())
}

pub(super) trait Entry: Serialize {
    const RECORD: u64;

    /// The SGW's S5 control TEID for the PDN connection.
    fn sgw(&self) -> Teid;
    fn deadline(&self) -> Option<Time>;
}

/// To change a session, [`take`](Self::take) it out, then [`put`](Self::put) it back or
/// [`erase`](Self::erase) it. So its record and its deadline are never stale.
pub(super) struct Table<T> {
    sessions: BTreeMap<Teid, Box<T>>,
    deadlines: BTreeSet<(Time, Teid)>,
}

impl<T: Entry> Table<T> {
    pub fn new() -> Self {
        Self {
            sessions: BTreeMap::new(),
            deadlines: BTreeSet::new(),
        }
    }

    pub fn get(&self, sgw: Teid) -> Option<&T> {
        self.sessions.get(&sgw).map(|session| &**session)
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.sessions.values().map(|session| &**session)
    }

    pub fn take(&mut self, sgw: Teid) -> Option<Box<T>> {
        let session = self.sessions.remove(&sgw)?;
        if let Some(deadline) = session.deadline() {
            self.deadlines.remove(&(deadline, sgw));
        }
        Some(session)
    }

    pub fn put(&mut self, session: Box<T>, link: &mut Link<'_>) {
        store(link, Self::key(session.sgw()), &session);
        self.put_unchanged(session);
    }

    /// For a session whose record is stored already.
    pub fn put_unchanged(&mut self, session: Box<T>) {
        let sgw = session.sgw();
        self.deadlines
            .extend(session.deadline().map(|deadline| (deadline, sgw)));
        self.sessions.insert(sgw, session);
    }

    pub fn erase(&mut self, session: &T, link: &mut Link<'_>) {
        link.erase(Self::key(session.sgw()));
    }

    /// Stores up to `count` sessions again from `from` on, and gives the next.
    pub fn export(&self, from: Teid, count: usize, link: &mut Link<'_>) -> Option<Teid> {
        let mut sessions = self.sessions.range(from..);
        for (&sgw, session) in sessions.by_ref().take(count) {
            store(link, Self::key(sgw), session);
        }
        sessions.next().map(|(&sgw, _)| sgw)
    }

    pub fn deadline(&self) -> Option<Time> {
        self.deadlines.first().map(|&(deadline, _)| deadline)
    }

    /// A slice of the sessions whose deadline has come.
    pub fn due(&self, now: Time) -> Vec<Teid> {
        let due = self
            .deadlines
            .iter()
            .take_while(|(deadline, _)| *deadline <= now);
        due.take(SLICE).map(|&(_, sgw)| sgw).collect()
    }

    fn key(sgw: Teid) -> u64 {
        T::RECORD | u64::from(sgw.0)
    }
}
