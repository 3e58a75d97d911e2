//! The stored state: a journal of keyed records, which outlives the process but not the page cache.
//!
//! A batch of records costs one `write` and no `fsync`. The journal is compacted, or rebuilt after
//! a full disk, by having its owner list the state again, a slice at a time, into a second file
//! that gets every new batch too. docs/operations.md says why this is not an embedded database.

mod counter;
pub(super) mod format;
mod journal;
mod migration;
mod recover;
#[cfg(test)]
mod tests;

use std::{
    fs::{self, File},
    io::{self, ErrorKind},
    mem,
    path::{Path, PathBuf},
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

pub(crate) use recover::{Stored, this_boot};
use serde::{Deserialize, Serialize};
use tracing::{error, info, warn};

use self::{
    format::{Header, Record},
    journal::Journal,
    migration::Migration,
};

const JOURNAL: &str = "journal";
const DRAFT: &str = "journal.new";
const UNREADABLE: &str = "journal.unreadable";
/// The journal is compacted when it has grown to this many times its live records.
const GROWTH: u64 = 3;
const SMALLEST_TO_COMPACT: u64 = 8 << 20;
const RETRY: Duration = Duration::from_secs(1);
const RENAME_POLL: Duration = Duration::from_millis(2);

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct StoreReport {
    /// Whether every acknowledged change would survive a crash.
    pub healthy: bool,
    pub bytes: u64,
    pub compactions: u64,
    pub write_errors: u64,
    /// Why this start could not use the state that it found.
    pub lost_at_start: Option<String>,
    /// How many records this start could not decode, and did without.
    #[serde(default)]
    pub unreadable_records: u64,
}

pub(crate) struct Store {
    dir: PathBuf,
    header: Header,
    /// `None` while the disk takes no writes. No journal is on the disk then either.
    journal: Option<Journal>,
    draft: Option<Draft>,
    migration: Option<Migration>,
    /// A standby keeps no journal: the state is in the store of its pair.
    is_paused: bool,
    compact_at: u64,
    /// No draft is begun before this.
    retry_at: Instant,
    /// Peers must not be told the restart counter before this.
    pub serve_from: Instant,
    frame: Vec<u8>,
    report: StoreReport,
}

/// The file that a compaction writes, and that then replaces the journal.
struct Draft {
    journal: Journal,
    stage: Stage,
}

enum Stage {
    Copying {
        cursor: u32,
    },
    /// On a thread, because some file systems write a file out before it replaces another.
    Renaming(JoinHandle<io::Result<()>>),
}

impl Store {
    fn without_journal(dir: &Path, header: Header) -> Self {
        let _ = fs::remove_file(dir.join(DRAFT));
        Self {
            dir: dir.to_owned(),
            header,
            journal: None,
            draft: None,
            migration: None,
            is_paused: false,
            compact_at: 0,
            retry_at: Instant::now(),
            serve_from: Instant::now(),
            frame: Vec::new(),
            report: StoreReport::default(),
        }
    }

    fn start_empty(&mut self) {
        match Journal::create(&self.dir.join(JOURNAL), self.header) {
            Ok(journal) => self.adopt(journal, 0),
            Err(error) => self.lose_journal(&error),
        }
    }

    fn adopt(&mut self, journal: Journal, live_bytes: u64) {
        self.compact_at = SMALLEST_TO_COMPACT.max(GROWTH * live_bytes);
        if let Some(old) = self.journal.replace(journal) {
            // Closing it frees its pages, which takes long for a big file.
            let _ = thread::Builder::new().spawn(move || drop(old));
        }
    }

    /// The store of a gateway that starts as a standby.
    pub fn paused(dir: &Path, restart_counter: u8) -> anyhow::Result<Self> {
        let mut store = Self::without_journal(dir, Header::open(this_boot()?, restart_counter));
        store.pause(false);
        Ok(store)
    }

    /// Deletes the journal, which the partner's changes are about to outdate, or with `set_aside`
    /// renames it.
    pub fn pause(&mut self, set_aside: bool) {
        self.end_draft(None);
        let path = self.dir.join(JOURNAL);
        let aside = path.with_extension(format!("set-aside-{}", self.restart_counter()));
        if set_aside && fs::rename(&path, &aside).is_ok() {
            warn!(
                "the pair's sessions replace this gateway's own, which are now in {}",
                aside.display()
            );
        }
        let _ = fs::remove_file(&path);
        (self.journal, self.migration, self.is_paused) = (None, None, true);
        self.report.lost_at_start = None;
    }

    /// Begins to write the whole state, for a gateway that has become active. `loss` says why the
    /// restart counter was raised.
    pub fn resume(&mut self, restart_counter: u8, loss: Option<String>) {
        self.header.restart_counter = restart_counter;
        if let Err(error) = counter::write(&self.dir, restart_counter) {
            warn!(
                "cannot store the restart counter in {}: {error}",
                self.dir.display()
            );
        }
        (self.is_paused, self.retry_at) = (false, Instant::now());
        self.report.lost_at_start = loss;
    }

    /// Whether [`Self::wants_copy`] is part of the way through the state.
    pub fn is_copying(&self) -> bool {
        (self.draft.as_ref()).is_some_and(|draft| matches!(draft.stage, Stage::Copying { .. }))
    }

    pub fn restart_counter(&self) -> u8 {
        self.header.restart_counter
    }

    pub fn report(&self) -> StoreReport {
        StoreReport {
            healthy: self.journal.is_some() || self.is_paused,
            bytes: self.journal.as_ref().map_or(0, Journal::length),
            ..self.report.clone()
        }
    }

    /// Stores all of `records` or none. If the disk refuses them, the next start will know that
    /// the state is not to be trusted, unless it could be rebuilt by then.
    pub fn commit<'a>(&mut self, records: impl Iterator<Item = Record<'a>>) {
        format::encode_frame(&mut self.frame, records);
        let append = |journal: &mut Journal| journal.append(&self.frame);
        let mut stored = self.journal.as_mut().map_or(Ok(()), append);
        if let Some(draft) = &mut self.draft {
            let drafted = append(&mut draft.journal);
            if let Err(error) = drafted.as_ref().and(stored.as_ref()) {
                if self.end_draft(Some(error)) {
                    stored = drafted;
                } else if let (Err(_), Some(journal)) = (&stored, &mut self.journal) {
                    // Deleting the draft may have freed the space that the journal lacked.
                    stored = journal.append(&self.frame);
                }
            }
        }
        if let Err(error) = stored.and_then(|()| self.finish_migration()) {
            self.lose_journal(&error);
        }
    }

    /// When [`Self::wants_copy`] is next due.
    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        match (&self.draft, &self.journal) {
            (Some(draft), _) => match draft.stage {
                Stage::Copying { .. } => Some(now),
                Stage::Renaming(_) => Some(now + RENAME_POLL),
            },
            (None, _) if self.is_paused => None,
            (None, Some(journal)) if journal.length() < self.compact_at => None,
            (None, _) => Some(self.retry_at),
        }
    }

    /// The cursor from which the next slice of the whole state is to be given to [`Self::copy`].
    pub fn wants_copy(&mut self, now: Instant) -> Option<u32> {
        if self.draft.is_none() && self.deadline(now)? <= now {
            self.begin_draft();
        }
        match &self.draft.as_ref()?.stage {
            Stage::Copying { cursor } => return Some(*cursor),
            Stage::Renaming(rename) if rename.is_finished() => self.end_draft(None),
            Stage::Renaming(_) => false,
        };
        None
    }

    /// Takes the slice that was asked for. `next` is the following cursor, or `None` at the end.
    pub fn copy<'a>(&mut self, records: impl Iterator<Item = Record<'a>>, next: Option<u32>) {
        let Some(draft) = &mut self.draft else { return };
        format::encode_frame(&mut self.frame, records);
        let stage = draft.journal.append(&self.frame).and_then(|()| match next {
            Some(cursor) => Ok(Stage::Copying { cursor }),
            None => {
                let (from, to) = (self.dir.join(DRAFT), self.dir.join(JOURNAL));
                let rename = thread::Builder::new().spawn(|| fs::rename(from, to));
                rename.map(Stage::Renaming)
            }
        });
        match stage {
            Ok(stage) => draft.stage = stage,
            Err(error) => drop(self.end_draft(Some(&error))),
        }
    }

    /// Puts the journal on the disk, so that it can be trusted after a reboot too.
    pub fn close(mut self) -> io::Result<()> {
        if self.is_paused {
            return Ok(());
        }
        self.end_draft(None);
        self.journal.ok_or(ErrorKind::StorageFull)?.stamp(true)?;
        File::open(self.dir)?.sync_all()
    }

    fn begin_draft(&mut self) {
        match Journal::create(&self.dir.join(DRAFT), self.header) {
            Ok(journal) => {
                let stage = Stage::Copying { cursor: 0 };
                self.draft = Some(Draft { journal, stage });
            }
            Err(error) => self.discard_draft(Some(&error)),
        }
    }

    /// Makes a complete draft the journal, and returns true. An incomplete draft is deleted.
    fn end_draft(&mut self, error: Option<&io::Error>) -> bool {
        let Some(Draft { journal, stage }) = mem::take(&mut self.draft) else {
            return false;
        };
        let Stage::Renaming(rename) = stage else {
            self.discard_draft(error);
            return false;
        };
        if let Err(error) = rename.join().expect("a rename does not panic") {
            self.discard_draft(Some(&error));
            return false;
        }
        if self.journal.is_none() {
            info!("the state is stored again: sessions will survive a restart");
        }
        self.report.compactions += 1;
        let live_bytes = journal.length();
        self.adopt(journal, live_bytes);
        true
    }

    fn discard_draft(&mut self, error: Option<&io::Error>) {
        let _ = fs::remove_file(self.dir.join(DRAFT));
        self.retry_at = Instant::now() + RETRY;
        self.report.write_errors += u64::from(error.is_some());
        if let (Some(error), Some(_)) = (error, &self.journal) {
            warn!("cannot compact {}: {error}", self.dir.display());
        }
    }

    /// A journal that lacks an acknowledged change must not be found by the next start.
    fn lose_journal(&mut self, error: &io::Error) {
        let path = self.dir.join(JOURNAL);
        error!(
            "cannot write {}: {error}. Forwarding and signalling go on, but a restart would lose \
             the sessions until there is room on the disk",
            path.display()
        );
        match fs::remove_file(&path) {
            Err(error) if error.kind() != ErrorKind::NotFound => error!(
                "cannot delete {}, which is out of date: {error}. Delete it before the next start",
                path.display()
            ),
            _ => {}
        }
        (self.journal, self.migration) = (None, None);
        self.retry_at = Instant::now();
        self.report.write_errors += 1;
    }
}
