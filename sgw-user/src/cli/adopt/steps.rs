//! The changes that `sgw adopt` makes to a host, one by one.

use std::{
    fmt,
    fs::{self, File},
    io::{self, ErrorKind, Write},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::{Command, Output},
};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use crate::cli::{common::Target, detach};

pub(super) enum Step {
    Write {
        path: PathBuf,
        bytes: Vec<u8>,
        mode: u32,
    },
    /// Does nothing if there is no such file.
    Rename(PathBuf, PathBuf),
    /// Does nothing if there is no such file, or if it is a directory with files in it.
    Remove(PathBuf),
    Systemctl(Vec<String>),
    /// `sgw detach` with this state directory.
    Detach(PathBuf),
}

impl Step {
    pub fn write(path: impl Into<PathBuf>, bytes: impl Into<Vec<u8>>, mode: u32) -> Self {
        let (path, bytes) = (path.into(), bytes.into());
        Self::Write { path, bytes, mode }
    }

    pub fn systemctl(words: &[&str]) -> Self {
        Self::Systemctl(words.iter().map(|word| (*word).to_owned()).collect())
    }

    pub fn run(&self) -> Result<()> {
        let harmless = |outcome: io::Result<()>| match outcome.as_ref().map_err(io::Error::kind) {
            Err(ErrorKind::NotFound | ErrorKind::DirectoryNotEmpty) => Ok(()),
            _ => Ok(outcome?),
        };
        let outcome = match self {
            Self::Write { path, bytes, mode } => replace(path, bytes, *mode),
            Self::Rename(from, to) => harmless(fs::rename(from, to)),
            Self::Remove(path) if path.is_dir() => harmless(fs::remove_dir(path)),
            Self::Remove(path) => harmless(fs::remove_file(path)),
            Self::Systemctl(words) => systemctl(words).and_then(|output| {
                ensure!(output.status.success(), "{}", text(&output.stderr));
                Ok(())
            }),
            Self::Detach(state_dir) => detach::run(Target {
                state_dir: state_dir.clone(),
            }),
        };
        outcome.with_context(|| format!("`{self}` failed"))
    }
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Write { path, .. } => write!(f, "write {}", path.display()),
            Self::Rename(from, to) => write!(f, "mv {} {}", from.display(), to.display()),
            Self::Remove(path) => write!(f, "remove {}", path.display()),
            Self::Systemctl(words) => write!(f, "systemctl {}", words.join(" ")),
            Self::Detach(dir) => write!(f, "sgw detach --state-dir {}", dir.display()),
        }
    }
}

/// After a crash the file is the old one or the whole new one.
fn replace(path: &Path, bytes: &[u8], mode: u32) -> Result<()> {
    let directory = path.parent().context("it has no directory")?;
    fs::create_dir_all(directory)?;
    let draft = path.with_added_extension("new");
    let written = File::create(&draft).and_then(|mut file| {
        file.set_permissions(fs::Permissions::from_mode(mode))?;
        file.write_all(bytes)?;
        file.sync_all()?;
        fs::rename(&draft, path)
    });
    written.inspect_err(|_| drop(fs::remove_file(&draft)))?;
    Ok(File::open(directory)?.sync_all()?)
}

/// A systemd unit's state.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Service {
    pub name: String,
    pub enabled: bool,
    pub active: bool,
}

impl Service {
    /// A unit that does not exist is neither enabled nor active.
    pub fn query(name: &str) -> Result<Self> {
        let active = systemctl(&["is-active", name])?;
        ensure!(
            active.status.success() || !active.stdout.is_empty() || active.stderr.is_empty(),
            "{}",
            text(&active.stderr)
        );
        Ok(Self {
            name: name.to_owned(),
            enabled: systemctl(&["is-enabled", name])?.status.success(),
            // A unit that is about to be restarted would take the ports back.
            active: active.status.success() || text(&active.stdout) == "activating",
        })
    }
}

fn systemctl(words: &[impl AsRef<std::ffi::OsStr>]) -> Result<Output> {
    let output = Command::new("systemctl").args(words).output();
    output.context("cannot run systemctl")
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).trim().to_owned()
}
