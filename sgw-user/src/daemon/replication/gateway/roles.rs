//! Promotion, demotion and the steps of a switchover, on the signalling thread.

use std::{
    mem,
    sync::{Arc, atomic::Ordering::SeqCst},
    thread,
    time::{Duration, Instant},
};

use sgw_control::{Controller, Datagram, Effects, RECORD_VERSION, usage::Pass};
use tracing::{error, info, warn};

use super::{Intake, Leftover, Mode, Replication, new_controller, start};
use crate::daemon::{
    gateway::Gateway,
    replication::{
        addresses,
        replica::Replica,
        worker::{Command, Notice, Promotion},
    },
};

/// A new active gateway waits this long at most for its addresses, before it sends requests.
const ADDRESS_WAIT: Duration = Duration::from_secs(1);
/// An End Marker normally leaves within the ports' drain time and this.
const MARKER_MARGIN: Duration = Duration::from_millis(50);
/// A switchover waits this much longer for markers that a driver refuses or fragments hold up.
const MARKER_WAIT: Duration = Duration::from_secs(1);
/// How long a stop waits for the store, and for a switchover.
const STOP_TIMEOUT: Duration = Duration::from_secs(8);

impl Gateway {
    /// Acts on a notice, and on what time and the other threads have brought.
    pub(in crate::daemon) fn heed(&mut self, notice: Option<Notice>) {
        self.replicating(|gateway, replication| {
            replication.pair.has_started.store(true, SeqCst);
            match (notice, &mut replication.mode) {
                (Some(Notice::Entry(entry)), Mode::Standby(replica)) => {
                    replica.apply(&mut gateway.controller, &entry);
                }
                (Some(Notice::Promote(promotion)), _) => gateway.promote(replication, promotion),
                (Some(Notice::Demote { planned }), _) => gateway.demote(replication, planned),
                (Some(Notice::ReleaseFailed), Mode::Releasing) => abandon_switchover(replication),
                (Some(Notice::Packets(bytes)), _) => {
                    let leftovers: Vec<_> = postcard::from_bytes(&bytes).unwrap_or_default();
                    replication.inbound.extend(leftovers);
                }
                _ => {}
            }
            gateway.advance(replication);
        });
    }

    fn advance(&mut self, replication: &mut Replication) {
        let pair = Arc::clone(&replication.pair);
        let marker_time = MARKER_MARGIN + self.datapath.drain_time();
        (pair.marker_millis).store(marker_time.as_millis() as u64, SeqCst);
        match replication.mode {
            Mode::AwaitingAddresses(since) => {
                if since.elapsed() > ADDRESS_WAIT || pair.read(|state| state.has_addresses) {
                    replication.mode = Mode::Active;
                }
            }
            Mode::Active if pair.wants_switchover.load(SeqCst) => {
                match pair.read(|it| it.in_sync) {
                    true => {
                        self.scan_all_usage(Pass::Checkpoint, |it| it.replicate(replication, None));
                        replication.mode = Mode::Draining(Instant::now());
                    }
                    false => pair.wants_switchover.store(false, SeqCst),
                }
            }
            Mode::Draining(_) if !pair.read(|state| state.in_sync) => {
                abandon_switchover(replication)
            }
            Mode::Draining(since) => {
                let waited = since.elapsed();
                if replication.held.is_empty()
                    && waited >= marker_time
                    && (waited >= marker_time + MARKER_WAIT || !self.datapath.has_pending_markers())
                {
                    replication.send_leftovers(self.datapath.take_held_packets());
                    let tenure = replication.tenure;
                    let _ = replication.commands.send(Command::Release { tenure });
                    replication.mode = Mode::Releasing;
                }
            }
            Mode::Standby(_) => replication.send_leftovers(self.datapath.take_held_packets()),
            Mode::Active | Mode::Releasing => {}
        }
        let serves = replication.intake() == Intake::Serve;
        for leftover in mem::take(&mut replication.inbound) {
            match leftover {
                Leftover::Held(packets) => self.datapath.relay_held_packets(packets),
                Leftover::Signalling(local, peer, bytes) if serves => {
                    let bytes = &bytes;
                    (self.controller).receive(Instant::now(), Datagram { local, peer, bytes });
                }
                waiting => replication.inbound.push(waiting),
            }
        }
    }

    fn promote(&mut self, replication: &mut Replication, promotion: Promotion) {
        let (pair, config) = (
            Arc::clone(&replication.pair),
            Arc::clone(&replication.config),
        );
        let Mode::Standby(replica) = &mut replication.mode else {
            return;
        };
        let (began, mut loss) = (Instant::now(), promotion.loss);
        if loss.is_some() {
            replica.clear(&mut self.controller);
        }
        let mut markers = replica.pending_markers(&self.controller);
        self.replicate(replication, None);
        self.datapath.apply(&mut markers);
        if self.usage.is_some() {
            // The restored controller adds the counts that the partner has stored.
            self.datapath.reset_counters();
        }
        // After a failover packets cannot flow soon enough. In a switchover the partner forwards
        // them until this gateway can do all that it does.
        pair.update(|state| state.forwards = !promotion.planned);

        let Mode::Standby(mut replica) = mem::replace(&mut replication.mode, Mode::Active) else {
            return;
        };
        let (start, records) = (start(pair.restart_counter()), replica.records());
        let restored =
            Controller::restore_from(RECORD_VERSION, config.control.clone(), start, records);
        let controller = restored
            .map(|(controller, _)| controller)
            .unwrap_or_else(|error| {
                loss = Some(error.to_string());
                replica.clear(&mut self.controller);
                let mut effects = Effects::default();
                self.controller.take_effects(&mut effects);
                self.apply_silently(replication, &mut effects.changes);
                pair.update(|it| {
                    it.saved.restart_counter = it.saved.restart_counter.wrapping_add(1)
                });
                new_controller(&config, pair.restart_counter())
            });
        let follower = mem::replace(&mut self.controller, controller);
        let mut changes = self.controller.initial_changes().collect();
        self.apply_silently(replication, &mut changes);
        pair.update(|state| state.forwards = true);
        // Freeing them takes about as long as the restore.
        let _ = thread::Builder::new().spawn(|| drop((follower, replica)));

        let restart_counter = pair.restart_counter();
        let loss = loss.map(|why| {
            format!(
                "the replicated state cannot be trusted: {why}. Its sessions are lost, and the \
                 restart counter is raised to {restart_counter} to tell the peers"
            )
        });
        loss.iter().for_each(|loss| error!("{loss}"));
        self.store.resume(restart_counter, loss);
        self.datapath.set_restart_counter(restart_counter);
        self.embedded.set_active(true);
        self.update_trace();
        self.begin_usage();
        (replication.tenure, replication.snapshot_end) = (promotion.tenure, 0);
        replication.mode = Mode::AwaitingAddresses(began);
        let sessions = self.controller.counters().sessions;
        info!(
            sessions,
            restart_counter,
            "active after {:.0?}",
            began.elapsed()
        );
    }

    fn demote(&mut self, replication: &mut Replication, planned: bool) {
        // No peer hears of the batches that were held, but the maps must match the controller.
        self.replicate(replication, None);
        for mut held in mem::take(&mut replication.held) {
            self.apply_silently(replication, &mut held.effects.changes);
        }
        let has_sessions = self.controller.counters().sessions > 0;
        let never_led = replication.pair.stored.load(SeqCst) == 0;
        self.store
            .pause(mem::take(&mut replication.has_own_state) && never_led && has_sessions);
        self.embedded.set_active(false);
        let mut follower = new_controller(&replication.config, self.store.restart_counter());
        let replica = Replica::of(&mut self.controller, &mut follower, planned);
        self.controller = follower;
        replication.mode = Mode::Standby(Box::new(replica));
        (replication.cursor, replication.passed_on) = (None, 0);
        replication.inbound.clear();
    }

    /// Begins to stop, and says whether the signalling loop may end. With a standby in sync, that
    /// is after a switchover.
    pub(in crate::daemon) fn may_stop(&mut self) -> bool {
        let Some(replication) = &mut self.replication else {
            return true;
        };
        let pair = &replication.pair;
        let is_standby = matches!(replication.mode, Mode::Standby(_));
        let since = *replication.stopping_since.get_or_insert_with(|| {
            let hands_over = !is_standby && pair.read(|state| state.in_sync);
            pair.wants_switchover.store(hands_over, SeqCst);
            Instant::now()
        });
        let is_busy = match replication.mode {
            Mode::Standby(_) => {
                // The active gateway gets a few greetings' time to learn that it is alone.
                pair.update(|state| state.is_leaving = true);
                pair.lease.is_valid() || since.elapsed() < 3 * pair.settings.renewal()
            }
            Mode::Draining(_) | Mode::Releasing => true,
            _ => {
                pair.wants_switchover.load(SeqCst)
                    || !replication.held.is_empty() && pair.lease.is_valid()
            }
        };
        if is_busy && since.elapsed() < STOP_TIMEOUT {
            return false;
        }
        if is_standby {
            addresses::withdraw(pair);
        }
        true
    }
}

fn abandon_switchover(replication: &mut Replication) {
    warn!("the switchover is abandoned: the standby is no longer in sync");
    replication.pair.wants_switchover.store(false, SeqCst);
    replication.mode = Mode::Active;
}
