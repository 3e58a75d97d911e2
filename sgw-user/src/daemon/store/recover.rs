//! Reads the journal at start, and decides whether it can be trusted.

use std::{
    collections::HashSet,
    fs::{self, File},
    io::ErrorKind,
    path::Path,
};

use anyhow::{Context, Result, bail, ensure};
use memmap2::Mmap;
use sgw_control::{RECORD_VERSION, RestoreError, stored::UnreadableRecord};
use tracing::{error, warn};

use super::{
    JOURNAL, Store, UNREADABLE, counter, format,
    format::{FORMAT, Header},
    journal::{Journal, open_private},
};

/// What a start finds in the journal.
#[derive(Clone, Copy)]
pub(crate) struct Stored<'a> {
    pub restart_counter: u8,
    /// The format version of the records.
    pub version: u32,
    /// The last value of each key.
    pub records: &'a [(u64, &'a [u8])],
}

/// The state in memory, and the records that it had to do without.
type Restored<T> = Result<(T, Vec<UnreadableRecord>), RestoreError>;

/// Builds the state in memory.
pub(crate) trait Restore<T>: Fn(Stored<'_>) -> Restored<T> {}

impl<T, F: Fn(Stored<'_>) -> Restored<T>> Restore<T> for F {}

/// Tells one boot of this machine from all others.
pub(crate) fn this_boot() -> Result<u32> {
    let path = "/proc/sys/kernel/random/boot_id";
    let id = fs::read(path).with_context(|| format!("cannot read {path}; mount /proc"))?;
    Ok(crc32fast::hash(&id))
}

enum Verdict<T> {
    Trusted(Box<Store>, T),
    /// Why not, and the restart counter if that was legible.
    Untrusted(String, Option<u8>),
}

impl Store {
    /// Restores what is stored in `dir`. State that cannot be trusted is set aside, and the
    /// restart counter is raised. State that is sound but of no use to this start is an error.
    ///
    /// `last_counter` is asked if the directory holds no restart counter.
    pub fn open<T>(
        dir: &Path,
        boot: u32,
        last_counter: impl FnOnce() -> Option<u8>,
        restore: impl Restore<T>,
    ) -> Result<(Self, T)> {
        let path = dir.join(JOURNAL);
        let named = counter::read(dir)?;
        let (loss, old_counter) = match open_private(&path, false) {
            Ok(file) => match resume(dir, file, boot, &restore)? {
                Verdict::Trusted(store, state) => return Ok((*store, state)),
                Verdict::Untrusted(why, legible) => (Some(why), named.or(legible)),
            },
            Err(error) if error.kind() == ErrorKind::NotFound => {
                let why = "the journal is missing: it was deleted, or the disk was full";
                (named.map(|_| why.to_owned()), named)
            }
            Err(error) => bail!("cannot open {}: {error}", path.display()),
        };
        let old_counter = old_counter.or_else(last_counter);
        let restart_counter =
            old_counter.map_or_else(counter::from_clock, |old| old.wrapping_add(1));
        counter::write(dir, restart_counter)
            .with_context(|| format!("cannot store the restart counter in {}", dir.display()))?;
        let mut store = Self::without_journal(dir, Header::open(boot, restart_counter));
        store.serve_from = counter::next_tick();
        if let Some(why) = loss {
            store.report.lost_at_start = Some(set_aside(&path, &why, restart_counter)?);
        }
        store.start_empty();
        let (state, _) = restore(Stored {
            restart_counter,
            version: RECORD_VERSION,
            records: &[],
        })?;
        Ok((store, state))
    }
}

fn resume<T>(dir: &Path, file: File, boot: u32, restore: &impl Restore<T>) -> Result<Verdict<T>> {
    // SAFETY: the directory's lock keeps other gateways from changing the file.
    let bytes = unsafe { Mmap::map(&file) }.context("cannot read the journal")?;
    let Some(found) = Header::decode(&bytes) else {
        let why = "the journal's header is corrupt".to_owned();
        return Ok(Verdict::Untrusted(why, None));
    };
    check_version(dir, &found)?;
    let untrusted = |why| Ok(Verdict::Untrusted(why, Some(found.restart_counter)));
    if found.boot != boot && found.closed_at != bytes.len() as u64 {
        return untrusted("the machine went down under the gateway, as in a power loss".into());
    }
    let contents = match format::replay(&bytes) {
        Ok(contents) if contents.length as u64 >= found.whole_until => contents,
        Ok(_) => return untrusted("the journal is corrupt: its end was cut off".into()),
        Err(offset) => return untrusted(format!("the journal is corrupt at byte {offset}")),
    };
    let live_bytes = contents.records.iter().map(|(_, value)| value.len() as u64);
    let live_bytes = live_bytes.sum();
    let stored = Stored {
        restart_counter: found.restart_counter,
        version: found.record_version,
        records: &contents.records,
    };
    let (state, unreadable) = match restore(stored) {
        Ok(restored) => restored,
        Err(RestoreError::DoesNotFit(why)) => bail!(
            "the stored sessions do not fit these settings: {why}. Start with the old settings, \
             or delete {} to drop the sessions",
            dir.join(JOURNAL).display()
        ),
        Err(corrupt) => return untrusted(format!("the journal is corrupt: {corrupt}")),
    };
    if contents.length < bytes.len() {
        let bytes = bytes.len() - contents.length;
        warn!(bytes, "dropped the journal's torn last record");
    }
    let header = Header::open(boot, found.restart_counter);
    counter::write(dir, header.restart_counter)?;
    let mut store = Store::without_journal(dir, header);
    let journal = if found.record_version < RECORD_VERSION {
        store.begin_migration(stored)?
    } else {
        let mut journal = Journal::resume(file, header, contents.length as u64)?;
        if found.closed_at != 0 {
            journal.stamp(false).context("cannot write the journal")?;
        }
        journal
    };
    store.adopt(journal, live_bytes);
    store.report.unreadable_records = unreadable.len() as u64;
    if !unreadable.is_empty() {
        report_unreadable(dir, found, stored, &unreadable);
    }
    Ok(Verdict::Trusted(Box::new(store), state))
}

fn check_version(dir: &Path, found: &Header) -> Result<()> {
    ensure!(
        found.format == FORMAT && (1..=RECORD_VERSION).contains(&found.record_version),
        "{} has version {}.{}, and this sgw reads up to {FORMAT}.{RECORD_VERSION}. Run the sgw \
         that wrote it, or delete it to drop the sessions",
        dir.join(JOURNAL).display(),
        found.format,
        found.record_version
    );
    Ok(())
}

/// Logs the records that the start did without, and keeps them in a journal of their own.
fn report_unreadable(dir: &Path, found: Header, stored: Stored<'_>, lost: &[UnreadableRecord]) {
    const LOGGED: usize = 10;
    for record in lost.iter().take(LOGGED) {
        warn!("cannot read the stored {record}");
    }
    let keys: HashSet<u64> = lost.iter().map(|record| record.key).collect();
    let records = stored.records.iter().filter(|(key, _)| keys.contains(key));
    let mut frame = Vec::new();
    format::encode_frame(&mut frame, records.map(|&(key, value)| (key, Some(value))));
    let path = dir.join(UNREADABLE);
    let _ = fs::remove_file(&path);
    let copied = Journal::create(&path, found).and_then(|mut copy| copy.append(&frame));
    let copy = match copied {
        Ok(()) => format!("They are copied to {}", path.display()),
        Err(error) => format!("They cannot be copied to {}: {error}", path.display()),
    };
    error!(
        "{} of {} stored records are unreadable, and what they held is lost. {copy}. All other \
         sessions are kept, and so is the restart counter",
        lost.len(),
        stored.records.len()
    );
}

/// Moves the journal out of the way. Logs what was lost, and returns the same text.
fn set_aside(path: &Path, why: &str, restart_counter: u8) -> Result<String> {
    let aside = path.with_extension(format!("set-aside-{restart_counter}"));
    let moved = match fs::rename(path, &aside) {
        Ok(()) => format!("It is set aside as {}. ", aside.display()),
        Err(error) if error.kind() == ErrorKind::NotFound => String::new(),
        Err(error) => bail!("cannot set {} aside: {error}", path.display()),
    };
    let message = format!(
        "the stored state cannot be trusted: {why}. {moved}Its sessions are lost, and the restart \
         counter is raised to {restart_counter} to tell the peers"
    );
    error!("{message}");
    Ok(message)
}
