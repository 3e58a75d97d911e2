//! The signalling thread's part: holds each batch until the store has it.

mod roles;

use std::{
    collections::VecDeque,
    mem,
    net::{IpAddr, SocketAddr},
    sync::{Arc, atomic::Ordering::SeqCst, mpsc},
    time::{Instant, SystemTime},
};

use hashbrown::HashSet;
use serde::{Deserialize, Serialize};
use sgw_control::{Controller, Datagram, Effects, Records, Start};
use sgw_datapath::HeldPackets;
use sgw_tunnel::{Change, Selector};
use sgw_wire::Teid;

use super::{
    entry::{BEGINS_SNAPSHOT, Batch, ENDS_SNAPSHOT},
    pair::{Pair, Saved},
    replica::Replica,
    worker::{Command, Notice},
};
use crate::daemon::{config::Config, gateway::Gateway};

/// With this many batches waiting for the store, no more input is read.
const MOST_HELD: usize = 256;
const SNAPSHOT_SLICE: usize = 256;
/// A slice of a snapshot is made only while fewer batches than this wait for the store.
const SNAPSHOT_WINDOW: u64 = 4;
/// GTP-C datagrams that the old active gateway passes on after one switchover.
const MOST_PASSED_ON: usize = 65_536;

/// What the signalling loop does with its inputs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::daemon) enum Intake {
    Serve,
    /// Leaves them in their queues.
    Wait,
    /// Reads them, and gives the controller none.
    Discard,
}

enum Mode {
    Active,
    /// Promoted at this time.
    AwaitingAddresses(Instant),
    /// In a switchover. The last batch was carried out at this time, and its End Markers leave.
    Draining(Instant),
    /// In a switchover, which the store's thread has been told to complete.
    Releasing,
    Standby(Box<Replica>),
}

/// What reached the old active gateway too late, and goes through the store to the new one.
#[derive(Serialize, Deserialize)]
enum Leftover {
    Held(HeldPackets),
    Signalling(IpAddr, SocketAddr, Vec<u8>),
}

/// What is to be done once a batch has been carried out.
pub(in crate::daemon) type Continuation = Box<dyn FnOnce() + Send>;

/// A batch that is carried out once the store has all batches up to `number`.
struct Held {
    number: u64,
    effects: Effects,
    then: Option<Continuation>,
}

pub(in crate::daemon) struct Replication {
    pub pair: Arc<Pair>,
    config: Arc<Config>,
    commands: mpsc::Sender<Command>,
    notices: tokio::sync::mpsc::Receiver<Notice>,
    mode: Mode,
    tenure: u64,
    /// The gateway started with state that it had never shared with the pair.
    has_own_state: bool,
    /// The number of the last batch.
    number: u64,
    held: VecDeque<Held>,
    spare: Vec<Effects>,
    /// Where the snapshot under way goes on.
    cursor: Option<u32>,
    /// The batch that ended the last snapshot.
    snapshot_end: u64,
    /// The classifiers in the maps. A standby has none.
    selectors: HashSet<Selector>,
    outbound: Vec<Leftover>,
    passed_on: usize,
    inbound: Vec<Leftover>,
    stopping_since: Option<Instant>,
}

impl Replication {
    pub(super) fn new(
        pair: Arc<Pair>,
        config: Arc<Config>,
        commands: mpsc::Sender<Command>,
        notices: tokio::sync::mpsc::Receiver<Notice>,
        saved: &Saved,
    ) -> Self {
        Self {
            pair,
            config,
            commands,
            notices,
            mode: match saved.is_active {
                true => Mode::Active,
                false => Mode::Standby(Box::default()),
            },
            tenure: 0,
            has_own_state: saved.epoch == 0,
            number: 0,
            held: VecDeque::new(),
            spare: Vec::new(),
            cursor: None,
            snapshot_end: 0,
            selectors: HashSet::new(),
            outbound: Vec::new(),
            passed_on: 0,
            inbound: Vec::new(),
            stopping_since: None,
        }
    }

    /// Gives the controllers of later roles the settings of a reload.
    pub fn reconfigure(&mut self, control: &sgw_control::Config) {
        Arc::make_mut(&mut self.config).control = control.clone();
    }

    /// Must see every change that goes to the maps.
    pub fn note(&mut self, change: &Change) {
        match change {
            Change::SetClassifier(selector, _) => drop(self.selectors.insert(*selector)),
            Change::RemoveClassifier(selector) => drop(self.selectors.remove(selector)),
            _ => {}
        }
    }

    /// Waits for the replication threads, or for ever without them.
    pub async fn next(replication: &mut Option<Self>) -> Option<Notice> {
        let Some(Self { notices, pair, .. }) = replication else {
            return std::future::pending().await;
        };
        tokio::select! {
            Some(notice) = notices.recv() => Some(notice),
            () = pair.wake.notified() => None,
        }
    }

    pub fn intake(&self) -> Intake {
        match self.mode {
            Mode::Standby(_) => Intake::Discard,
            Mode::Active if self.may_serve() && self.held.len() < MOST_HELD => Intake::Serve,
            _ => Intake::Wait,
        }
    }

    /// Whether an operator's change can be made now.
    pub fn is_serving(&self) -> bool {
        matches!(self.mode, Mode::Active | Mode::AwaitingAddresses(_)) && self.may_serve()
    }

    pub fn is_in_sync(&self) -> bool {
        self.pair.read(|state| state.in_sync)
    }

    /// Whether this is a standby whose controller holds what the store does, and nothing else.
    pub fn follows_whole_state(&self) -> bool {
        matches!(&self.mode, Mode::Standby(replica) if replica.is_complete)
    }

    fn may_serve(&self) -> bool {
        self.stopping_since.is_none() && self.pair.lease.is_valid()
    }

    /// Keeps a GTP-C datagram for the new active gateway, if this one has just handed over.
    pub fn pass_on(&mut self, Datagram { local, peer, bytes }: Datagram<'_>) {
        if self.pair.lease.is_valid() && self.passed_on < MOST_PASSED_ON {
            self.passed_on += 1;
            (self.outbound).push(Leftover::Signalling(local, peer, bytes.into()));
        }
    }

    pub fn is_in_snapshot(&self) -> bool {
        self.cursor.is_some()
    }

    /// Whether a slice of a snapshot can be made at once.
    pub fn has_slice_due(&self) -> bool {
        let stored = self.pair.stored.load(SeqCst);
        let is_wanted = self.pair.wants_snapshot.load(SeqCst) && stored >= self.snapshot_end;
        let has_room = self.cursor.is_none() || self.number < stored + SNAPSHOT_WINDOW;
        matches!(self.mode, Mode::Active | Mode::AwaitingAddresses(_))
            && (self.cursor.is_some() || is_wanted)
            && has_room
            && !self.pair.unreplicated.load(SeqCst)
    }

    fn append(&mut self, flags: u8, ended: &[Teid], records: &Records) {
        self.number += 1;
        if !self.pair.unreplicated.load(SeqCst) {
            let (tenure, number) = (self.tenure, self.number);
            let batch = Batch::encode(number, flags, ended, records.iter());
            let _ = self.commands.send(Command::Append {
                tenure,
                number,
                batch,
            });
        }
    }

    /// The next batch that may be carried out.
    fn take_stored(&mut self) -> Option<Held> {
        let pair = &self.pair;
        self.held.pop_front_if(|held| {
            let is_stored = held.number <= pair.stored.load(SeqCst);
            (is_stored || pair.unreplicated.load(SeqCst)) && pair.lease.is_valid()
        })
    }

    fn send_leftovers(&mut self, held: Vec<HeldPackets>) {
        self.outbound.extend(held.into_iter().map(Leftover::Held));
        for some in mem::take(&mut self.outbound).chunks(64) {
            if let Ok(bytes) = postcard::to_stdvec(some) {
                let _ = self.commands.send(Command::Packets(bytes));
            }
        }
    }
}

impl Gateway {
    /// Runs `work` with the replication, if there is one.
    fn replicating<T>(&mut self, work: impl FnOnce(&mut Self, &mut Replication) -> T) -> Option<T> {
        let mut replication = self.replication.take()?;
        let outcome = work(self, &mut replication);
        self.replication = Some(replication);
        Some(outcome)
    }

    /// [`Gateway::commit`] for a gateway of a pair. `then` runs once the effects have taken place.
    pub(in crate::daemon) fn commit_replicated(&mut self, then: Option<Continuation>) {
        self.replicating(|gateway, replication| gateway.replicate(replication, then));
    }

    fn replicate(&mut self, replication: &mut Replication, then: Option<Continuation>) {
        let mut effects = replication.spare.pop().unwrap_or_default();
        self.controller.take_effects(&mut effects);
        if matches!(replication.mode, Mode::Standby(_)) {
            self.apply_silently(replication, &mut effects.changes);
            return replication.spare.push(effects);
        }
        if !effects.records.is_empty() {
            self.store.commit(effects.records.iter());
            let ended = effects.changes.iter().filter_map(|change| match change {
                Change::EndPath(teid) => Some(*teid),
                _ => None,
            });
            replication.append(0, &ended.collect::<Vec<_>>(), &effects.records);
        }
        if effects.is_empty() && then.is_none() {
            replication.spare.push(effects);
        } else {
            // A repeated request is answered from the cache, and must not pass the first answer.
            let last = replication.held.back().map_or(0, |held| held.number);
            let number = if effects.records.is_empty() {
                last
            } else {
                replication.number
            };
            replication.held.push_back(Held {
                number,
                effects,
                then,
            });
        }
        while let Some(Held {
            number,
            mut effects,
            then,
        }) = replication.take_stored()
        {
            effects
                .changes
                .iter()
                .for_each(|change| replication.note(change));
            self.carry_out(&mut effects);
            replication.pair.applied.fetch_max(number, SeqCst);
            replication.spare.push(effects);
            then.into_iter().for_each(|then| then());
            if let Mode::Draining(since) = &mut replication.mode {
                *since = Instant::now();
            }
        }
    }

    /// Changes the maps, and sends nothing.
    fn apply_silently(&mut self, replication: &mut Replication, changes: &mut Vec<Change>) {
        changes.retain(|change| !matches!(change, Change::EndPath(_) | Change::Inject(..)));
        for change in changes.iter_mut() {
            replication.note(change);
            if let Change::Set(_, tunnel) = change {
                tunnel.ends_old_path = false;
            }
        }
        if !changes.is_empty() {
            self.datapath.apply(changes);
        }
    }

    /// Makes a slice of a snapshot if one is due, and says whether a snapshot is under way. The
    /// controller lists its records for one reader at a time, so the journal's copy waits then.
    pub(in crate::daemon) fn snapshot_for_store(&mut self) -> bool {
        let Some(replication) = &mut self.replication else {
            return false;
        };
        if replication.pair.unreplicated.load(SeqCst) {
            (replication.cursor, replication.snapshot_end) = (None, 0);
        }
        if replication.has_slice_due() && (replication.cursor.is_some() || !self.store.is_copying())
        {
            let mut effects = replication.spare.pop().unwrap_or_default();
            let from = replication.cursor;
            replication.cursor = self.controller.export(from.unwrap_or(0), SNAPSHOT_SLICE);
            self.controller.take_effects(&mut effects);
            let begins = if from.is_none() { BEGINS_SNAPSHOT } else { 0 };
            let ends = if replication.cursor.is_none() {
                ENDS_SNAPSHOT
            } else {
                0
            };
            replication.append(begins | ends, &[], &effects.records);
            replication.snapshot_end = replication.number;
            replication.spare.push(effects);
        }
        replication.cursor.is_some()
    }
}

fn start(restart_counter: u8) -> Start {
    Start {
        now: Instant::now(),
        wall: SystemTime::now(),
        restart_counter,
        seed: rand::random(),
    }
}

pub(super) fn new_controller(config: &Config, restart_counter: u8) -> Controller {
    Controller::new(config.control.clone(), start(restart_counter))
}
