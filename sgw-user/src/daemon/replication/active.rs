//! The store's thread on the active gateway: appends batches, and renews the lease.

use std::{
    sync::{Arc, atomic::Ordering::SeqCst},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use tracing::{info, warn};

use super::{
    addresses::LOWEST_PRIORITY,
    client::{Heartbeat, Store, Term},
    entry::{Entry, Id},
    worker::{Command, Notice, Worker},
};

/// Batches that wait share one entry, up to about this size.
const LARGEST_ENTRY: usize = 256 << 10;
/// A new gateway leaves an empty store this long to an active one that is about to reconnect.
const SEED_DELAY: Duration = Duration::from_millis(300);
/// The old active gateway forwards for at most this long after a switchover.
const GRACE: Duration = Duration::from_secs(5);
const RENEWALS_BETWEEN_REPLICA_CHECKS: u32 = 50;

/// What the loop keeps between renewals.
struct Leader {
    term: Term,
    renewals: u32,
    /// The restart counter was raised, so the next entry does not follow from the last.
    has_lost_sessions: bool,
    /// Sentinel could promote a replica of this server.
    has_replicas: bool,
    /// The End Markers up to this batch have left, and the stream says so up to `announced`.
    settled: u64,
    announced: u64,
    /// The last batch that was in the maps at that time.
    sample: (Instant, u64),
}

impl Worker {
    /// After a start or a lost connection, begins a new epoch if the role is still this gateway's.
    /// A snapshot follows, since the stream may lack changes that were acknowledged.
    pub fn resume(&mut self, store: &mut Store) -> Result<Option<Term>> {
        let pair = Arc::clone(&self.pair);
        loop {
            let (asked, last) = (Instant::now(), store.watch(false)?.term);
            let (saved, is_deposed) = pair.read(|it| (it.saved.clone(), it.is_deposed));
            let is_ours = |term: &Term| {
                saved.epoch > 0 && term.holder.node == pair.node && term.successor.is_none()
            };
            let is_later = |term: &Term| term.epoch > saved.epoch && !is_ours(term);
            if is_deposed || last.as_ref().is_some_and(is_later) {
                self.step_down("the pair has a later epoch");
                return Ok(None);
            }
            // A store that has restarted may have forgotten a takeover. Then the standby must say.
            let is_confirmed = last
                .as_ref()
                .is_some_and(|it| is_ours(it) && it.server == store.server)
                || pair.read(|state| state.has_lease() || state.is_lone());
            let doubt = self.in_doubt_since.get_or_insert(asked).elapsed();
            if !is_confirmed && saved.epoch > 0 && doubt > 2 * pair.settings.store_timeout() {
                self.step_down("neither the store nor the partner knows who was active last");
                return Ok(None);
            }
            if !is_confirmed && (saved.epoch > 0 || doubt < SEED_DELAY) {
                thread::sleep(pair.settings.renewal());
                continue;
            }
            let term = self.next_term(store, last.as_ref());
            let lease = pair.lease_time(saved.has_standby);
            if self.begin_term(store, &term, lease, Id::NONE)? {
                self.in_doubt_since = None;
                pair.update(|state| {
                    (state.saved.epoch, state.partner_knows) = (term.epoch, false);
                    state.extend_lease(asked, lease);
                    if state.store_fault.take().is_some() {
                        info!("the store {} is back", pair.settings.store());
                    }
                });
                // No standby trusts the stream before the snapshot, so it need not have these.
                pair.stored.fetch_max(self.taken, SeqCst);
                return Ok(Some(term));
            }
        }
    }

    /// Returns when this gateway has become the standby.
    pub fn lead(&mut self, store: &mut Store, term: Term) -> Result<()> {
        let pair = Arc::clone(&self.pair);
        let (watched, epoch) = (Arc::clone(&pair), term.epoch);
        store.count_silence(move || {
            watched.read(|it| it.saved.is_active && it.saved.epoch == epoch)
        })?;
        let mut leader = Leader {
            term,
            renewals: 0,
            has_lost_sessions: false,
            has_replicas: false,
            settled: 0,
            announced: 0,
            sample: (Instant::now(), 0),
        };
        let mut next_renewal = Instant::now();
        loop {
            if Instant::now() >= next_renewal {
                next_renewal = Instant::now() + pair.settings.renewal();
                if !self.renew(store, &mut leader)? {
                    self.step_down("the pair has a later epoch");
                    return Ok(());
                }
                let marker_time = Duration::from_millis(pair.marker_millis.load(SeqCst));
                leader.settle(pair.applied.load(SeqCst), marker_time);
                if leader.settled > leader.announced {
                    self.append(store, &mut leader, Vec::new())?;
                }
            }
            (pair.wants_snapshot).store(self.progress.needs_snapshot(), SeqCst);
            let wait = next_renewal.saturating_duration_since(Instant::now());
            let mut command = self.commands.recv_timeout(wait).ok();
            let (mut batches, mut size, mut last, mut release) = (Vec::new(), 0, None, false);
            while let Some(next) = command.take() {
                match next {
                    Command::Append {
                        tenure,
                        number,
                        batch,
                    } if tenure == self.tenure => {
                        (size, last) = (size + batch.len(), Some(number));
                        batches.push(batch);
                        self.taken = number;
                    }
                    Command::Release { tenure } => release = tenure == self.tenure,
                    Command::Packets(packets) => store.leave_packets(&packets)?,
                    Command::Append { .. } => {}
                }
                if size < LARGEST_ENTRY {
                    command = self.commands.try_recv().ok();
                }
            }
            if let Some(last) = last {
                self.append(store, &mut leader, batches)?;
                (pair.wants_snapshot).store(self.progress.needs_snapshot(), SeqCst);
                pair.stored.store(last, SeqCst);
                pair.wake.notify_one();
            }
            if release && self.release(store, &mut leader)? {
                return Ok(());
            }
        }
    }

    fn append(
        &mut self,
        store: &mut Store,
        leader: &mut Leader,
        batches: Vec<Vec<u8>>,
    ) -> Result<()> {
        // The term must show a raised restart counter before the stream shows the sessions gone.
        if self.pair.read(|it| it.saved.restart_counter) != leader.term.restart_counter {
            ensure!(self.renew(store, leader)?, "the pair has a later epoch");
        }
        let (previous, base) = (self.progress.position, self.progress.base);
        let follows = !std::mem::take(&mut leader.has_lost_sessions);
        let mut bytes = Entry::header(if follows { previous } else { Id::NONE }, leader.settled);
        bytes.reserve(batches.iter().map(Vec::len).sum());
        batches
            .iter()
            .for_each(|batch| bytes.extend_from_slice(batch));
        store.append(previous.next(), &bytes)?;
        leader.announced = leader.settled;
        (self.progress).advance(previous.next(), Entry::decode(&bytes).as_ref(), bytes.len());
        match self.progress.base {
            Some(new) if base != Some(new) => store.trim(new),
            _ => Ok(()),
        }
    }

    /// Renews the lease, and keeps the term's standby up to date. False if the role is lost.
    fn renew(&mut self, store: &mut Store, leader: &mut Leader) -> Result<bool> {
        let (pair, asked) = (&self.pair, Instant::now());
        let view = store.watch(false)?;
        let found = view.term.context("the store has lost the pair's keys")?;
        let (is_deposed, is_stalled) = pair.read(|state| (state.is_deposed, state.is_stalled));
        if is_deposed || found.epoch > leader.term.epoch {
            return Ok(false);
        }
        ensure!(
            found.holder.run == pair.run,
            "the store has gone back to an earlier epoch"
        );
        if is_stalled {
            return Ok(true);
        }
        let (term, hears_partner) = self.choose_standby(&leader.term, view.standby);
        let lease = pair.lease_time(term.standby.is_some());
        if !store.commit(lease, Some(&term).filter(|&term| *term != found), None)? {
            return Ok(true);
        }
        if pair.settings.sentinel.is_some()
            && leader
                .renewals
                .is_multiple_of(RENEWALS_BETWEEN_REPLICA_CHECKS)
        {
            leader.has_replicas |= store.has_replicas()?;
        }
        leader.renewals = leader.renewals.wrapping_add(1);
        // The standby may be with a replica that Sentinel has promoted, where this lease is void.
        let needs_replica =
            leader.has_replicas && !hears_partner && pair.read(|state| state.saved.has_standby);
        if !needs_replica || store.is_replicated(pair.settings.renewal())? {
            pair.update(|state| {
                state.saved.has_standby &= term.standby.is_some();
                state.extend_lease(asked, lease);
            });
        }
        match (leader.term.standby, term.standby) {
            (Some(_), None) => {
                warn!("the standby has gone: this host's loss would end the service")
            }
            (old, Some(new)) if old != Some(new) => info!("a standby has joined"),
            _ => {}
        }
        leader.has_lost_sessions |= term.restart_counter != leader.term.restart_counter;
        leader.term = term;
        if view.has_packets {
            self.fetch_packets(store)?;
        }
        Ok(true)
    }

    /// The term as it should be now, and whether the partner answers on the direct link.
    fn choose_standby(&self, term: &Term, heartbeat: Option<Heartbeat>) -> (Term, bool) {
        let (pair, mut term) = (&self.pair, term.clone());
        pair.update(|state| {
            let is_alive =
                |it: &Heartbeat| ![state.ended, Some(pair.run)].contains(&Some(it.contact.run));
            let (heartbeat, hears_partner) =
                (heartbeat.filter(is_alive), pair.hears_partner(state));
            state.in_sync = heartbeat.as_ref().is_some_and(|it| it.in_sync);
            if let Some(heartbeat) = heartbeat {
                // A lone gateway's long lease must be given up before the store shortens it.
                let short = Instant::now() + pair.settings.lease - pair.settings.lease / 10;
                state.lease_until = state.lease_until.min(short);
                state.lag = Some((heartbeat.lag, Instant::now()));
                if heartbeat.in_sync {
                    state.saved.priority = LOWEST_PRIORITY;
                    (pair.wants_switchover).fetch_or(heartbeat.wants_switchover, SeqCst);
                }
                term.standby = Some(heartbeat.contact.run);
                (state.saved.has_standby, state.saved.partner) = (true, Some(heartbeat.contact));
            } else if !hears_partner || !state.saved.has_standby {
                term.standby = None;
            } else if term.standby.is_none() {
                term.standby = state.saved.partner.as_ref().map(|partner| partner.run);
            }
            (term.priority, term.restart_counter) =
                (state.saved.priority, state.saved.restart_counter);
            (term, hears_partner)
        })
    }

    pub fn fetch_packets(&self, store: &mut Store) -> Result<()> {
        let mut lists = store.take_packets()?.into_iter();
        lists.try_for_each(|packets| self.notify(Notice::Packets(packets)))
    }

    /// Hands the role to the standby. False if there is none that has every change.
    fn release(&mut self, store: &mut Store, leader: &mut Leader) -> Result<bool> {
        let pair = Arc::clone(&self.pair);
        leader.settled = pair.applied.load(SeqCst);
        self.append(store, leader, Vec::new())?;
        let view = store.watch(false)?;
        let standby = view
            .standby
            .filter(|it| it.in_sync && Some(it.contact.run) == leader.term.standby);
        let (Some(standby), Some(mut term)) = (standby, view.term.filter(|it| *it == leader.term))
        else {
            return self.notify(Notice::ReleaseFailed).map(|()| false);
        };
        term.successor = Some(standby.contact.run);
        // Whether or not the store's answer arrives, the standby may be active from here on.
        pair.update(|state| {
            state.set_role(false);
            state.grace_until = Some(Instant::now() + GRACE);
            state.holder = standby.contact.node;
        });
        pair.wants_switchover.store(false, SeqCst);
        let released = store.commit(pair.settings.store_timeout(), Some(&term), None);
        info!("handed the role to {}", standby.contact.describe());
        self.notify(Notice::Demote { planned: true })?;
        released.map(|_| true)
    }
}

impl Leader {
    fn settle(&mut self, applied: u64, marker_time: Duration) {
        if self.sample.0.elapsed() >= marker_time {
            (self.settled, self.sample) = (self.sample.1, (Instant::now(), applied));
        }
    }
}
