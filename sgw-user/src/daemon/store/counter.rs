//! The restart counter. Besides the journal's header, the name of an empty file holds it, which
//! neither damage to the contents of files nor a full disk can touch.

use std::{
    fs::{self, File},
    io,
    path::{Path, PathBuf},
    time::{Duration, Instant, SystemTime},
};

use super::journal::open_private;

const PREFIX: &str = "restart-counter-";

fn path(dir: &Path, counter: u8) -> PathBuf {
    dir.join(format!("{PREFIX}{counter}"))
}

pub(super) fn read(dir: &Path) -> io::Result<Option<u8>> {
    let mut names = fs::read_dir(dir)?.flatten().map(|entry| entry.file_name());
    Ok(names.find_map(|name| name.to_str()?.strip_prefix(PREFIX)?.parse().ok()))
}

/// The counter is synced to the disk when this returns.
pub(super) fn write(dir: &Path, counter: u8) -> io::Result<()> {
    match read(dir)? {
        Some(old) if old == counter => return Ok(()),
        Some(old) => fs::rename(path(dir, old), path(dir, counter))?,
        None => drop(open_private(&path(dir, counter), true)?),
    }
    File::open(dir)?.sync_all()
}

/// A counter for a gateway that knows of no earlier one. It rises by one each second, so it is
/// ahead of one that was chosen this way in the last two minutes.
pub(super) fn from_clock() -> u8 {
    (since_epoch().as_secs() % 250) as u8 + 1
}

/// When [`from_clock`] next changes. A gateway with a new counter does not serve before that, so
/// its counter never gets ahead of the clock's, however quickly it is restarted.
pub(super) fn next_tick() -> Instant {
    let into_second = Duration::from_nanos(since_epoch().subsec_nanos().into());
    Instant::now() + Duration::from_secs(1) - into_second
}

fn since_epoch() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}
