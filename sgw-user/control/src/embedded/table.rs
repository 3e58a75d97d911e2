//! The sessions of the embedded PGW or of the MAG, each with a stored record and at most one deadline.

use std::collections::{BTreeMap, BTreeSet};

use sgw_wire::Teid;

pub(super) use crate::clock::Time;
use crate::{Link, Records, stored::Kind};

/// How many sessions one tick serves, so that signalling never waits long.
pub(super) const SLICE: usize = 64;

/// A deadline that is always due.
pub(super) const AT_ONCE: Time = Time(0);

pub(super) trait Entry {
    const KIND: Kind;

    fn store(&self, records: &mut Records);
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
        session.store(link.records());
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
        T::KIND.erase(link.records(), session.sgw().0.into());
    }

    /// Stores up to `count` sessions again from `from` on, and gives the next.
    pub fn export(&self, from: Teid, count: usize, records: &mut Records) -> Option<Teid> {
        let mut sessions = self.sessions.range(from..);
        for (_, session) in sessions.by_ref().take(count) {
            session.store(records);
        }
        sessions.next().map(|(&sgw, _)| sgw)
    }

    pub fn deadline(&self) -> Option<Time> {
        self.deadlines.first().map(|&(deadline, _)| deadline)
    }

    /// Up to [`SLICE`] sessions whose deadline has passed.
    pub fn due(&self, now: Time) -> Vec<Teid> {
        let due = self
            .deadlines
            .iter()
            .take_while(|(deadline, _)| *deadline <= now);
        due.take(SLICE).map(|&(_, sgw)| sgw).collect()
    }
}
