//! The state directory, and the lock that keeps a second gateway out of it.

use std::{
    fs::{DirBuilder, File, TryLockError},
    io,
    os::{fd::AsRawFd, unix::fs::DirBuilderExt},
    path::{Path, PathBuf},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail};

pub(crate) const DEFAULT_STATE_DIR: &str = "/var/lib/sgw";

/// How long a gateway that was just killed may take to release its lock and ports.
pub(super) const TAKEOVER_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a gateway that is stopping may take to sync its journal.
const STOP_TIMEOUT: Duration = Duration::from_secs(60);

pub(crate) struct StateDir {
    path: PathBuf,
    handle: File,
}

impl StateDir {
    pub fn open(path: &Path) -> io::Result<Self> {
        Ok(Self {
            path: path.to_owned(),
            handle: File::open(path)?,
        })
    }

    pub(super) fn create(path: &Path) -> Result<Self> {
        let created = DirBuilder::new().recursive(true).mode(0o700).create(path);
        created.and_then(|()| Self::open(path)).with_context(|| {
            let path = path.display();
            format!("cannot use {path} as the state directory; run as root, or set --state-dir")
        })
    }

    /// The lock lasts until this is dropped, or the process ends. A gateway that holds it and has
    /// no control socket is stopping, and is waited for.
    pub fn lock(&self) -> Result<()> {
        let (path, start) = (self.path.display(), Instant::now());
        let is_transient = |error: &_| {
            let leaving = start.elapsed() < TAKEOVER_TIMEOUT || !self.socket().exists();
            matches!(error, TryLockError::WouldBlock) && leaving
        };
        match retry(STOP_TIMEOUT, is_transient, || self.handle.try_lock()) {
            Err(TryLockError::WouldBlock) => bail!(
                "another gateway is already running with the state directory {path}; stop it \
                 first, or set another --state-dir"
            ),
            other => other.with_context(|| format!("cannot lock {path}")),
        }
    }

    /// The control socket, by a name that fits a socket address however long the directory's is.
    pub(super) fn socket(&self) -> PathBuf {
        format!("/proc/self/fd/{}/control.sock", self.handle.as_raw_fd()).into()
    }
}

/// Tries again for as long as the error is transient, but no longer than `timeout`.
pub(super) fn retry<T, E>(
    timeout: Duration,
    is_transient: impl Fn(&E) -> bool,
    mut attempt: impl FnMut() -> Result<T, E>,
) -> Result<T, E> {
    let start = Instant::now();
    loop {
        match attempt() {
            Err(error) if is_transient(&error) && start.elapsed() < timeout => {
                thread::sleep(Duration::from_millis(2));
            }
            outcome => return outcome,
        }
    }
}
