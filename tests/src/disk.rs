//! A disk that a test can fill.

use std::{
    fs::{self, File},
    os::{fd::AsRawFd, unix::fs::symlink},
    path::Path,
    process, thread,
};

use anyhow::Result;
use nix::{
    mount::{MsFlags, mount},
    sched::{CloneFlags, unshare},
};

/// Puts a small disk at `path`. It is mounted nowhere, and lasts as long as the file.
pub fn small_disk(path: &Path) -> Result<File> {
    let make = || {
        const NONE: Option<&str> = None;
        unshare(CloneFlags::CLONE_NEWNS)?;
        mount(NONE, "/", NONE, MsFlags::MS_PRIVATE | MsFlags::MS_REC, NONE)?;
        mount(
            Some("tmpfs"),
            path,
            Some("tmpfs"),
            MsFlags::empty(),
            Some("size=256k"),
        )?;
        anyhow::Ok(File::open(path)?)
    };
    fs::create_dir(path)?;
    let root = thread::scope(|scope| scope.spawn(make).join().expect("mounting panicked"))?;
    fs::remove_dir(path)?;
    symlink(
        format!("/proc/{}/fd/{}", process::id(), root.as_raw_fd()),
        path,
    )?;
    Ok(root)
}
