//! The thread that writes the files, so that a slow or full disk holds up no signalling.

use std::{
    io,
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        mpsc::{self, Receiver, RecvTimeoutError},
    },
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use anyhow::Result;
use sgw_control::usage::Record;
use tracing::{error, info};

use super::files::Files;

/// How often the open file is synced and its age is checked.
const SYNC_INTERVAL: Duration = Duration::from_millis(100);
const RETRY: Duration = Duration::from_millis(500);

#[derive(Debug, Clone, Default)]
pub(super) struct Outcome {
    /// The local sequence number of the last record that is on the disk.
    pub synced: u64,
    /// How many records this process has written.
    pub records: u64,
    pub errors: u64,
    /// Why the last attempt failed, if it did.
    pub error: Option<String>,
}

pub(super) struct Writer {
    records: mpsc::Sender<Vec<Record>>,
    outcome: Arc<Mutex<Outcome>>,
    thread: JoinHandle<()>,
}

impl Writer {
    /// The thread has no heartbeat: a disk that hangs is an alarm, and no reason for a restart.
    pub fn start(files: Files) -> io::Result<Self> {
        let outcome = Arc::new(Mutex::new(Outcome {
            synced: files.synced,
            ..Outcome::default()
        }));
        let ((records, received), shared) = (mpsc::channel(), Arc::clone(&outcome));
        let thread = thread::Builder::new().name("sgw-usage".into());
        let thread = thread.spawn(move || run(files, &received, &shared))?;
        Ok(Self {
            records,
            outcome,
            thread,
        })
    }

    /// The records must be in the order of their local sequence numbers.
    pub fn write(&self, records: Vec<Record>) {
        let _ = self.records.send(records);
    }

    pub fn outcome(&self) -> MutexGuard<'_, Outcome> {
        lock(&self.outcome)
    }

    /// Has the open file finished, and waits for that until `deadline` at most.
    pub fn stop(self, deadline: Instant) {
        drop(self.records);
        while !self.thread.is_finished() && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(1));
        }
    }
}

fn run(mut files: Files, received: &Receiver<Vec<Record>>, outcome: &Mutex<Outcome>) {
    let (mut waiting, mut next_sync) = (Vec::new(), Instant::now());
    loop {
        let wait = next_sync.saturating_duration_since(Instant::now());
        let first = received.recv_timeout(wait);
        let is_last = first == Err(RecvTimeoutError::Disconnected);
        waiting.extend(first.into_iter().chain(received.try_iter()).flatten());
        let mut written = 0;
        let mut result = append(&mut files, &waiting, &mut written);
        waiting.drain(..written);
        let syncs = is_last || Instant::now() >= next_sync;
        if syncs {
            next_sync = Instant::now() + SYNC_INTERVAL;
            result = result
                .and(files.sync())
                .and_then(|()| files.rotate(is_last));
        }

        let error = result.err().map(|error| format!("{error:#}"));
        let has_failed = error.is_some();
        let mut outcome = lock(outcome);
        (outcome.synced, outcome.records) = (files.synced, outcome.records + written as u64);
        outcome.errors += u64::from(has_failed);
        match (&outcome.error, &error) {
            (None, Some(error)) => error!(
                "{error}. Forwarding and counting go on, and the usage records wait in the stored \
                 state"
            ),
            (Some(_), None) => info!("usage records are written again"),
            _ => {}
        }
        outcome.error = error;
        drop(outcome);
        if is_last {
            return;
        } else if has_failed {
            thread::sleep(RETRY);
        }
    }
}

fn append(files: &mut Files, records: &[Record], written: &mut usize) -> Result<()> {
    while *written < records.len() {
        *written += files.append(&records[*written..])?;
    }
    Ok(())
}

fn lock(outcome: &Mutex<Outcome>) -> MutexGuard<'_, Outcome> {
    outcome.lock().unwrap_or_else(PoisonError::into_inner)
}
