//! Usage records (`--usage-dir`): the signalling thread's part, which paces the controller's.
//!
//! ```text
//! a bearer ends ── stored, tunnels removed ──► sgw-grace waits for its packets in flight
//! its record is closed ── stored ──► sgw-usage writes and syncs it ──► erased from the stored state
//! ```
//!
//! In a pair, "stored" means in the pair's store, and a record is written only by the gateway that
//! closed it. That one alone knows whether it has done so, and it does so in either role.

mod files;
mod format;
mod report;
mod settings;
#[cfg(test)]
mod tests;
mod writer;

use std::{
    collections::VecDeque,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering::SeqCst},
        mpsc,
    },
    thread,
    time::{Duration, Instant},
};

use anyhow::Result;
use sgw_control::{Controller, usage::Pass};
use sgw_datapath::{Meter, watchdog};

pub(super) use self::report::list;
use self::{files::Files, writer::Writer};
pub(crate) use self::{
    files::{FINISHED, Note, OPEN},
    format::{Format, Summary},
    report::{Item, Report},
    settings::Settings,
};
use super::{
    config::Config,
    gateway::Gateway,
    replication::{Intake, Replication},
};

/// A pass over the UEs takes this many entries of their table at a time, with this pause between.
const SLICE: usize = 512;
const SLICE_INTERVAL: Duration = Duration::from_millis(4);
/// How often a pass begins, unless the last is still under way.
const PASS_INTERVAL: Duration = Duration::from_secs(1);
/// How often the other two threads' progress is read while they have work.
const POLL: Duration = Duration::from_millis(5);
/// The writer has at most this many records that are not synced.
const WINDOW: usize = 16_384;
/// A standby that has been in sync this long has seen the records that are its own to write.
const PARTNER_TIME: Duration = Duration::from_secs(10);
/// How long a stop waits for the last records, and then for their file.
const STOP_TIMEOUT: Duration = Duration::from_secs(3);

/// Completes the controller's and the datapath's settings.
pub(super) fn prepare(config: &mut Config) {
    config.control.usage = (config.usage.as_ref()).map(|usage| sgw_control::usage::Config {
        node_id: files::node_id(&config.datapath.state_dir),
        time_limit: usage.time_limit,
        volume_limit: usage.volume_limit,
    });
}

/// The running numbers up to which the other threads have done their part, for one controller.
#[derive(Default)]
struct Marks {
    /// The ended bearers whose counters are final.
    settled: AtomicU64,
    /// The closed records that are stored.
    stored: AtomicU64,
}

pub(super) struct Usage {
    settings: Settings,
    pub control: sgw_control::usage::Config,
    writer: Writer,
    /// Takes the last ended bearer whose tunnels are removed.
    removed: mpsc::Sender<(Arc<Marks>, u64)>,
    /// For the thread that waits, which starts before the datapath.
    meter: Arc<OnceLock<Meter>>,
    marks: Arc<Marks>,
    /// The last ended bearer and closed record for which `marks` will be raised.
    announced: (u64, u64),
    /// The local sequence number of the last record that the writer has got.
    handed: u64,
    /// The same for the last that the controller has forgotten.
    forgotten: u64,
    /// The last number and the size of each batch that the writer has not synced, and when it got it.
    in_flight: VecDeque<(u64, usize, Instant)>,
    pass: Option<(Pass, u32)>,
    next_slice: Instant,
    next_pass: Instant,
    next_checkpoint: Instant,
    in_sync_since: Option<Instant>,
    due: Instant,
}

impl Usage {
    /// Fails if the directory is of no use. That must come before the datapath starts.
    pub fn open(config: &Config) -> Result<Option<Self>> {
        let Some((settings, control)) = config.usage.as_ref().zip(config.control.usage) else {
            return Ok(None);
        };
        let files = Files::open(settings, &config.datapath.state_dir, control.node_id)?;
        let ((removed, to_settle), now) = (mpsc::channel(), Instant::now());
        let meter = Arc::default();
        let shared = Arc::clone(&meter);
        watchdog::spawn("sgw-grace", move || settle(&shared, &to_settle))?;
        Ok(Some(Self {
            settings: settings.clone(),
            control,
            handed: files.written,
            writer: Writer::start(files)?,
            removed,
            meter,
            marks: Arc::default(),
            announced: (0, 0),
            forgotten: 0,
            in_flight: VecDeque::new(),
            pass: None,
            next_slice: now,
            next_pass: now,
            next_checkpoint: now,
            in_sync_since: None,
            due: now,
        }))
    }

    pub fn deadline(&self) -> Instant {
        self.due
    }

    /// Does a slice of the pass over the UEs, if one is due.
    fn scan(&mut self, controller: &mut Controller, now: Instant, has_standby: bool) {
        if self.pass.is_none() && now >= self.next_pass {
            let is_checkpoint = has_standby && now >= self.next_checkpoint;
            if is_checkpoint || !has_standby {
                self.next_checkpoint = now + self.settings.checkpoint;
            }
            self.next_pass = self.next_checkpoint.min(now + PASS_INTERVAL);
            let pass = match is_checkpoint {
                true => Pass::Checkpoint,
                false => Pass::Limits,
            };
            (self.pass, self.next_slice) = (Some((pass, 0)), now);
        }
        if let Some((pass, cursor)) = self.pass.filter(|_| now >= self.next_slice) {
            let next = controller.scan_usage(now, pass, cursor, SLICE);
            self.pass = next.map(|cursor| (pass, cursor));
            self.next_slice = now.max(self.next_slice + SLICE_INTERVAL);
        }
    }

    /// Gives the writer up to `most` of this gateway's records, up to the number `last`.
    fn hand_over(&mut self, controller: &Controller, last: u64, most: usize) -> usize {
        let records: Vec<_> =
            (controller.closed_records(self.handed + 1..=last).take(most)).collect();
        let count = records.len();
        if let Some(last) = records.last() {
            self.handed = last.local_sequence_number;
            (self.in_flight).push_back((self.handed, count, Instant::now()));
            self.writer.write(records);
        }
        count
    }

    /// The number of the last record that is on the disk.
    fn synced(&mut self) -> u64 {
        let synced = self.writer.outcome().synced;
        while self.in_flight.pop_front_if(|it| it.0 <= synced).is_some() {}
        synced
    }

    /// Moves ended bearers and closed records on by a step. True if more can be done at once.
    fn advance(&mut self, controller: &mut Controller) -> bool {
        let settled = self.marks.settled.load(SeqCst);
        controller.close_ended_bearers(settled, SLICE);
        let synced = self.synced();
        controller.forget_records(self.forgotten + 1..=synced);
        self.forgotten = synced;
        let has_room = self.in_flight.iter().map(|it| it.1).sum::<usize>() < WINDOW;
        let stored = self.marks.stored.load(SeqCst);
        let is_full = has_room && self.hand_over(controller, stored, SLICE) == SLICE;
        is_full || (controller.usage_progress().first_ended).is_some_and(|first| first <= settled)
    }

    /// Whether a record of this gateway's is not on the disk and forgotten yet.
    fn is_busy(&self, controller: &Controller) -> bool {
        let progress = controller.usage_progress();
        progress.first_ended.is_some()
            || progress.last_closed > self.marks.stored.load(SeqCst)
            || !self.in_flight.is_empty()
    }

    fn forget_partners_records(
        &mut self,
        controller: &mut Controller,
        now: Instant,
        in_sync: bool,
    ) {
        let since = self.in_sync_since.take().unwrap_or(now);
        if in_sync && now >= since + PARTNER_TIME {
            controller.forget_partners_records();
        } else if in_sync {
            self.in_sync_since = Some(since);
        }
    }
}

/// The thread that waits until the counters of removed tunnels are final.
fn settle(meter: &OnceLock<Meter>, removed: &mpsc::Receiver<(Arc<Marks>, u64)>) {
    while let Some(first) = watchdog::recv(removed) {
        let (marks, last_ended) = removed.try_iter().last().unwrap_or(first);
        meter.wait().wait_for_packets_in_flight();
        marks.settled.fetch_max(last_ended, SeqCst);
    }
}

impl Gateway {
    /// Opens a record for each restored bearer that has none.
    pub(super) fn start_usage(&mut self, usage: Option<Usage>) {
        self.usage = usage;
        self.begin_usage();
        self.scan_all_usage(Pass::Limits, Self::commit);
    }

    /// Joins a new controller, whose state is stored, to the counters and the files.
    pub(super) fn begin_usage(&mut self) {
        let meter = self.datapath.meter();
        let Some(usage) = &mut self.usage else {
            return;
        };
        let _ = usage.meter.set(meter.clone());
        (self.controller).set_meter(Box::new(move |teid| meter.read(teid)));
        self.controller.number_records_after(usage.handed);
        (usage.marks, usage.announced, usage.forgotten) = (Arc::default(), (0, 0), 0);
        (usage.pass, usage.in_sync_since, usage.due) = (None, None, Instant::now());
    }

    /// Makes a whole pass over the UEs at once. `commit` stores each slice.
    pub(super) fn scan_all_usage(&mut self, pass: Pass, mut commit: impl FnMut(&mut Self)) {
        let mut cursor = self.usage.as_ref().map(|_| 0);
        while let Some(from) = cursor {
            cursor = (self.controller).scan_usage(Instant::now(), pass, from, 8 * SLICE);
            commit(self);
            watchdog::beat();
        }
    }

    /// Does what is due for usage records. It comes after a commit, and commits what it changes.
    pub(super) fn tend_usage(&mut self, now: Instant) {
        let intake = self.intake();
        let (Some(usage), controller) = (&mut self.usage, &mut self.controller) else {
            return;
        };
        if now >= usage.due {
            usage.due = now + PASS_INTERVAL / 10;
            let pair = self.replication.as_ref();
            if intake == Intake::Serve {
                if usage.pass.is_none() && now >= usage.next_pass {
                    let in_sync = pair.is_none_or(Replication::is_in_sync);
                    usage.forget_partners_records(controller, now, in_sync);
                }
                usage.scan(controller, now, pair.is_some());
                let next_scan = usage.pass.map_or(usage.next_pass, |_| usage.next_slice);
                usage.due = match usage.advance(controller) {
                    true => now,
                    false if usage.is_busy(controller) => next_scan.min(now + POLL),
                    false => next_scan,
                };
                self.commit();
            } else if pair.is_some_and(Replication::follows_whole_state) {
                usage.hand_over(controller, u64::MAX, usize::MAX);
                usage.synced();
            }
        }
        if intake == Intake::Serve {
            self.announce_usage(now);
        }
    }

    /// Has the marks raised once the bearers that have ended and the records that were closed so far
    /// are stored, and the maps changed.
    fn announce_usage(&mut self, now: Instant) {
        let progress = self.controller.usage_progress();
        let latest = (progress.last_ended, progress.last_closed);
        let Some(usage) = self.usage.as_mut().filter(|it| it.announced != latest) else {
            return;
        };
        let removed = (usage.announced.0 != latest.0).then(|| usage.removed.clone());
        (usage.announced, usage.due) = (latest, usage.due.min(now + POLL));
        let marks = Arc::clone(&usage.marks);
        self.commit_then(Box::new(move || {
            marks.stored.fetch_max(latest.1, SeqCst);
            if let Some(removed) = removed {
                let _ = removed.send((marks, latest.0));
            }
        }));
    }

    /// Stores the counters, writes the waiting records and finishes the file. If forwarding ends
    /// too, the open records are closed first.
    pub(super) fn stop_usage(&mut self, forwarding_ends: bool) {
        if self.intake() != Intake::Discard {
            let pass = match forwarding_ends {
                true => Pass::CloseAll,
                false => Pass::Checkpoint,
            };
            self.scan_all_usage(pass, |gateway| {
                gateway.commit();
                // The queue of closed records has a limit.
                if gateway.controller.usage_progress().waiting > WINDOW as u64 {
                    gateway.flush_usage();
                }
            });
            self.flush_usage();
        }
        if let Some(mut usage) = self.usage.take() {
            if (self.replication.as_ref()).is_some_and(Replication::follows_whole_state) {
                usage.hand_over(&self.controller, u64::MAX, usize::MAX);
            }
            usage.writer.stop(Instant::now() + STOP_TIMEOUT);
        }
    }

    /// Waits until every record is on the disk, unless the disk or the pair's store fails.
    fn flush_usage(&mut self) {
        let deadline = Instant::now() + STOP_TIMEOUT;
        while let Some(usage) = &mut self.usage {
            let (has_more, now) = (usage.advance(&mut self.controller), Instant::now());
            let goes_on = (has_more || usage.is_busy(&self.controller))
                && usage.alarm().is_none()
                && now < deadline;
            self.commit();
            self.announce_usage(now);
            if !goes_on {
                return;
            } else if !has_more {
                thread::sleep(Duration::from_millis(1));
            }
        }
    }
}
