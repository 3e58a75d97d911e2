//! The store's thread on the standby: follows the stream, and decides when and how to take over.

use std::{
    sync::{Arc, atomic::Ordering::SeqCst},
    thread,
    time::{Duration, Instant},
};

use anyhow::Result;
use tracing::{error, info};

use super::{
    Settings,
    addresses::HIGHEST_PRIORITY,
    client::{ENTRIES_IN_A_READ, Heartbeat, SILENCE_SHOWS, Store, Term, View},
    entry::{Entry, Id, Progress},
    partner::Contact,
    worker::{Command, Notice, Promotion, Received, Worker},
};

const POLL: Duration = Duration::from_millis(50);
/// The store times a blocking read only roughly, so a lease that is about to end is polled.
const LAST_MOMENTS: Duration = Duration::from_millis(200);
const FAST_POLL: Duration = Duration::from_millis(10);
/// A pause after a short read, so that a busy stream is read in batches.
const READ_PAUSE: Duration = Duration::from_millis(2);
const CONTACT_REFRESH: Duration = Duration::from_secs(5);

/// What this gateway could do if the lease were free.
enum Claim {
    /// The stream provably has every acknowledged change.
    Proven,
    /// It has, unless the store shows within [`SILENCE_SHOWS`] that the holder was cut off.
    Likely,
    /// It may not, for this reason.
    Stale(&'static str),
}

impl Worker {
    /// Returns the new term when this gateway has become the active one.
    pub fn follow(&mut self, store: &mut Store) -> Result<Term> {
        let pair = Arc::clone(&self.pair);
        let (mut contact, mut contact_time) = (Contact::own(&pair), Instant::now());
        let (mut caught_up, mut vacant_since, mut is_current) = (Instant::now(), None, false);
        let mut heartbeat_time = pair.settings.store_timeout();
        loop {
            if contact_time.elapsed() > CONTACT_REFRESH {
                (contact, contact_time) = (Contact::own(&pair), Instant::now());
            }
            let lag = if is_current {
                Duration::ZERO
            } else {
                caught_up.elapsed()
            };
            let is_ready =
                pair.read(|state| state.grace_until.is_none() && state.mismatch.is_none());
            let heartbeat = Heartbeat {
                contact: contact.clone(),
                in_sync: is_ready
                    && pair.has_started.load(SeqCst)
                    && self.is_complete()
                    && lag < pair.settings.lease,
                lag,
                wants_switchover: pair.wants_switchover.load(SeqCst),
            };
            let view = store.beat(&heartbeat, heartbeat_time)?;
            self.found_store();
            self.observe(store, &view, &heartbeat);
            let mismatch = pair.read(|state| state.mismatch.is_some());
            // A gateway that cannot stand in must not be counted on.
            heartbeat_time = if mismatch {
                Duration::ZERO
            } else {
                pair.settings.store_timeout()
            };

            let is_successor = self.is_successor(&view);
            let promised_until = pair.read(|state| state.promised_until);
            let is_vacant = view.lease_left.is_none() && promised_until <= Instant::now();
            vacant_since = is_vacant.then(|| vacant_since.unwrap_or_else(Instant::now));
            let delay = match self.claim(store, &view) {
                Claim::Proven => Duration::ZERO,
                Claim::Likely => SILENCE_SHOWS,
                // A restart of the active gateway would keep the sessions, so it gets time.
                Claim::Stale(_) => pair.settings.lone_lease(),
            };
            let is_due = is_successor || vacant_since.is_some_and(|it| it.elapsed() >= delay);
            if is_due
                && is_current
                && !mismatch
                && let Some(term) = self.take_over(store)?
            {
                return Ok(term);
            }

            let is_urgent = view
                .lease_left
                .is_none_or(|left| left < LAST_MOMENTS.min(pair.settings.lease / 2));
            let until = Instant::now() + if is_urgent { FAST_POLL } else { POLL };
            while let Some(wait) = until.checked_duration_since(Instant::now()) {
                for command in self.commands.try_iter() {
                    if let Command::Packets(packets) = command {
                        store.leave_packets(&packets)?;
                    }
                }
                is_current = self.read(store, Some(wait).filter(|_| !is_urgent))?;
                if is_current {
                    caught_up = Instant::now();
                    thread::sleep(if is_urgent { wait } else { READ_PAUSE });
                }
            }
        }
    }

    /// Takes note of what the store says of the pair.
    fn observe(&mut self, store: &Store, view: &View, heartbeat: &Heartbeat) {
        let pair = &self.pair;
        let epoch = view.term.as_ref().map_or(0, |term| term.epoch);
        // The view was taken after the last read, so only another stream can be behind that.
        if self.server != store.server || epoch < self.progress.position.epoch {
            (self.server, self.progress) = (store.server.clone(), Progress::default());
        }
        pair.update(|state| {
            let Some(term) = &view.term else {
                state.in_sync = false;
                return;
            };
            state.lag = Some((heartbeat.lag, Instant::now()));
            state.in_sync = heartbeat.in_sync && term.standby == Some(pair.run);
            let mismatch = mismatch(&pair.settings, term);
            if let Some(why) = mismatch.as_ref().filter(|_| state.mismatch.is_none()) {
                error!("{why}");
            }
            state.mismatch = mismatch;
            let saved = &mut state.saved;
            if term.holder.node != pair.node {
                saved.partner = Some(term.holder.clone());
            }
            if term.epoch >= saved.epoch || view.lease_left.is_some() {
                (saved.epoch, saved.priority) = (saved.epoch.max(term.epoch), term.priority);
                saved.restart_counter = term.restart_counter;
                if term.successor.is_none() {
                    state.holder = term.holder.node;
                }
            }
            let base = self.progress.base;
            saved
                .stale_in
                .take_if(|&mut epoch| base.is_some_and(|base| base.epoch > epoch));
        });
    }

    /// Passes the next entries on, and says whether they were the last.
    fn read(&mut self, store: &mut Store, wait: Option<Duration>) -> Result<bool> {
        let entries = store.read(self.progress.position, wait)?;
        let is_current = entries.len() < ENTRIES_IN_A_READ;
        for (id, bytes) in entries {
            let follows = (self.progress).advance(id, Entry::decode(&bytes).as_ref(), bytes.len());
            let epoch = id.epoch;
            self.notify(Notice::Entry(Received {
                epoch,
                bytes,
                follows,
            }))?;
        }
        Ok(is_current)
    }

    /// Whether a snapshot and every entry since were read, and nothing is known to be missing.
    fn is_complete(&self) -> bool {
        let stale_in = self.pair.read(|state| state.saved.stale_in);
        self.progress
            .base
            .is_some_and(|base| Some(base.epoch) > stale_in)
    }

    fn is_successor(&self, view: &View) -> bool {
        (view.term.as_ref()).is_some_and(|term| term.successor == Some(self.pair.run))
    }

    fn claim(&self, store: &Store, view: &View) -> Claim {
        let Some(term) = &view.term else {
            return Claim::Stale("the store has lost the pair's keys");
        };
        let saved = self.pair.read(|state| state.saved.clone());
        if term.server != store.server || term.epoch < saved.epoch {
            Claim::Stale("the store has restarted since the active gateway last wrote to it")
        } else if saved.stale_in >= Some(term.epoch) {
            Claim::Stale("the active gateway went on serving without the store")
        } else if !self.is_complete() || self.progress.position.epoch != term.epoch {
            Claim::Stale("the store has no whole snapshot that this sgw can read")
        } else if term.successor.is_some() || term.standby == Some(self.pair.run) {
            Claim::Proven
        } else if view.fell_silent {
            Claim::Stale(
                "the active gateway had no standby, and may have gone on without the store",
            )
        } else {
            Claim::Likely
        }
    }

    /// `None` if the active gateway has shown itself meanwhile.
    fn take_over(&mut self, store: &mut Store) -> Result<Option<Term>> {
        let pair = Arc::clone(&self.pair);
        let (asked, view) = (Instant::now(), store.watch(true)?);
        while !self.read(store, None)? {}
        let planned = self.is_successor(&view);
        let may_begin = pair.update(|state| {
            let is_vacant = view.lease_left.is_none() && state.promised_until <= Instant::now();
            state.is_taking_over = (planned || is_vacant) && !state.is_leaving;
            state.is_taking_over
        });
        if !may_begin {
            return Ok(None);
        }
        let mut term = self.next_term(store, view.term.as_ref());
        term.priority = term.priority.saturating_add(1).min(HIGHEST_PRIORITY);
        let (loss, previous) = match self.claim(store, &view) {
            Claim::Stale(why) => (Some(why.to_owned()), Id::NONE),
            Claim::Proven | Claim::Likely => (None, self.progress.position),
        };
        term.restart_counter = term.restart_counter.wrapping_add(loss.is_some().into());
        let lease = pair.lease_time(false);
        let begun = self.begin_term(store, &term, lease, previous);
        pair.update(|state| {
            state.is_taking_over = false;
            if matches!(begun, Ok(true)) {
                state.set_role(true);
                state.extend_lease(asked, lease);
                (state.holder, state.grace_until) = (pair.node, None);
                state.takeovers += 1;
                let saved = &mut state.saved;
                (saved.epoch, saved.priority, saved.stale_in) = (term.epoch, term.priority, None);
                saved.restart_counter = term.restart_counter;
            }
        });
        if !begun? {
            return Ok(None);
        }
        let how = if planned {
            "a switchover"
        } else {
            "a failover"
        };
        info!(epoch = term.epoch, "this gateway takes over, in {how}");
        pair.wants_switchover.store(false, SeqCst);
        self.tenure += 1;
        let tenure = self.tenure;
        self.notify(Notice::Promote(Promotion {
            tenure,
            loss,
            planned,
        }))?;
        Ok(Some(term))
    }
}

/// Why a gateway of these settings cannot hold the pair's sessions.
pub(super) fn mismatch(settings: &Settings, term: &Term) -> Option<String> {
    let name = &settings.name;
    if term.addresses != settings.addresses {
        Some(format!(
            "the pair {name} has the addresses {:?}. Give both hosts the same addresses, or this \
             gateway another --replicate-name",
            term.addresses
        ))
    } else if term.max_bearers > settings.max_bearers {
        let theirs = term.max_bearers;
        Some(format!(
            "the pair {name} runs with --max-bearers {theirs}. Give this gateway as many or more"
        ))
    } else {
        None
    }
}
