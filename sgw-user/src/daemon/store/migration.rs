//! Converts a journal of an earlier record version.
//!
//! The converted copy replaces the journal only with the first commit, when the start has
//! succeeded. Until then the binary that wrote the journal can still run on it.

use std::{fs, io, path::PathBuf};

use anyhow::{Context, Result};
use sgw_control::{RECORD_VERSION, stored};
use tracing::info;

use super::{DRAFT, JOURNAL, Store, format, journal::Journal, recover::Stored};

const RECORDS_PER_FRAME: usize = 4096;

/// A converted copy that is yet to replace the journal. Dropping this deletes the copy.
pub(super) struct Migration {
    copy: PathBuf,
    from_version: u32,
}

impl Drop for Migration {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.copy);
    }
}

impl Store {
    /// Writes the converted copy, without the unreadable records, and returns it.
    pub(super) fn begin_migration(&mut self, old: Stored<'_>) -> Result<Journal> {
        let (copy, from_version) = (self.dir.join(DRAFT), old.version);
        let migration = Migration { copy, from_version };
        let migrate = |&(key, value): &(u64, &[u8])| {
            Some((key, stored::migrate(from_version, key, value).ok()?))
        };
        let mut write = || {
            let mut journal = Journal::create(&migration.copy, self.header)?;
            for chunk in old.records.chunks(RECORDS_PER_FRAME) {
                let records: Vec<_> = chunk.iter().filter_map(migrate).collect();
                let records = records.iter().map(|(key, value)| (*key, Some(&value[..])));
                format::encode_frame(&mut self.frame, records);
                journal.append(&self.frame)?;
            }
            io::Result::Ok(journal)
        };
        let journal = write().with_context(|| {
            format!(
                "cannot convert the stored state from version {from_version} into {}. The state \
                 is unchanged; make room on the disk",
                migration.copy.display()
            )
        })?;
        self.migration = Some(migration);
        Ok(journal)
    }

    /// Puts the converted copy in the journal's place, if there is one.
    pub(super) fn finish_migration(&mut self) -> io::Result<()> {
        if let Some(migration) = self.migration.take() {
            fs::rename(&migration.copy, self.dir.join(JOURNAL))?;
            let from = migration.from_version;
            info!("converted the stored state from version {from} to {RECORD_VERSION}");
        }
        Ok(())
    }
}
