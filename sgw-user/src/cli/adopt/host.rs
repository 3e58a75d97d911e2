//! What a host has before `sgw adopt open5gs --apply`, and the steps from there and back.

use std::{
    env, fs,
    io::ErrorKind,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use super::steps::{Service, Step};

pub(super) const CONFIG: &str = "/etc/sgw/sgw.toml";
/// The config file that the host had, while the adoption lasts.
const EARLIER_CONFIG: &str = "/etc/sgw/sgw.toml.before-adopt";
/// Where `--undo` leaves a config file that was edited after `--apply`.
const EDITED_CONFIG: &str = "/etc/sgw/sgw.toml.before-undo";
const RECORD: &str = "/etc/sgw/adopted.json";

const SGW: &str = "sgw";
const OPEN5GS: [&str; 2] = ["open5gs-sgwcd", "open5gs-sgwud"];

/// The package's unit, for a host without the package.
const UNIT: &str = include_str!("../../../../xtask/debian/sgw.service");
const UNIT_DIRECTORIES: [&str; 4] = [
    "/etc/systemd/system",
    "/usr/local/lib/systemd/system",
    "/usr/lib/systemd/system",
    "/lib/systemd/system",
];
const PACKAGED_BINARY: &str = "/usr/bin/sgw";
const COPIED_BINARY: &str = "/usr/local/lib/sgw/sgw";

/// All that `--undo` needs. It is written before anything is changed.
#[derive(Serialize, Deserialize)]
pub(super) struct Record {
    services: Services,
    had_config: bool,
    /// The files and directories that the host did not have, innermost first.
    created: Vec<PathBuf>,
    /// The CRC-32 of the config file that `--apply` wrote.
    config_checksum: u32,
    state_dir: PathBuf,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Services {
    sgw: Service,
    open5gs: Vec<Service>,
}

impl Services {
    pub fn query() -> Result<Self> {
        Ok(Self {
            sgw: Service::query(SGW)?,
            open5gs: (OPEN5GS.into_iter().map(Service::query)).collect::<Result<_>>()?,
        })
    }

    /// As Open5GS's packages leave them.
    pub fn usual() -> Self {
        let service = |name: &str, runs| Service {
            name: name.to_owned(),
            enabled: runs,
            active: runs,
        };
        Self {
            sgw: service(SGW, false),
            open5gs: OPEN5GS.map(|name| service(name, true)).into(),
        }
    }

    /// Whether systemd runs either of Open5GS's gateway daemons, or will.
    pub fn has_open5gs(&self) -> bool {
        self.open5gs.iter().any(|it| it.active || it.enabled)
    }
}

impl Record {
    pub fn read() -> Result<Option<Self>> {
        let bytes = match fs::read(RECORD) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            bytes => bytes.with_context(|| format!("cannot read {RECORD}"))?,
        };
        serde_json::from_slice(&bytes).with_context(|| format!("{RECORD} is damaged"))
    }

    /// The steps that restore what the host had. They also serve after only some of [`apply`]'s.
    pub fn undo(&self, now: &Services) -> Vec<Step> {
        let (before, mut steps) = (&self.services, Vec::new());
        if now.sgw.active {
            steps.push(Step::systemctl(&["stop", SGW]));
        }
        if now.sgw.enabled && !before.sgw.enabled {
            steps.push(Step::systemctl(&["disable", SGW]));
        }
        steps.push(Step::Detach(self.state_dir.clone()));
        if !self.had_config || exists(EARLIER_CONFIG) {
            match fs::read(CONFIG).map(|bytes| crc32fast::hash(&bytes)) {
                Ok(checksum) if checksum != self.config_checksum => {
                    steps.push(Step::Rename(CONFIG.into(), EDITED_CONFIG.into()));
                }
                _ if self.had_config => {}
                _ => steps.push(Step::Remove(CONFIG.into())),
            }
            steps.extend(
                (self.had_config).then(|| Step::Rename(EARLIER_CONFIG.into(), CONFIG.into())),
            );
        }
        let (directory, others): (Vec<_>, Vec<_>) =
            (self.created.iter().cloned()).partition(|path| Path::new(RECORD).starts_with(path));
        let has_unit = others.contains(&own_unit());
        steps.extend(others.into_iter().map(Step::Remove));
        steps.extend(has_unit.then(|| Step::systemctl(&["daemon-reload"])));
        for service in before.open5gs.iter().filter(|it| it.enabled) {
            steps.push(Step::systemctl(&["enable", &service.name]));
        }
        // An SGW-C looks for its SGW-U when it starts.
        let all = before.open5gs.iter().rev().chain([&before.sgw]);
        for service in all.filter(|it| it.active) {
            steps.push(Step::systemctl(&["start", &service.name]));
        }
        steps.push(Step::Remove(RECORD.into()));
        steps.extend(directory.into_iter().map(Step::Remove));
        steps
    }
}

/// The steps that give the gateway `config`, and put it in the place of Open5GS's. After an earlier
/// adoption, the record stays that of the host before the first.
pub(super) fn apply(config: &str, state_dir: &Path, now: &Services) -> Result<Vec<Step>> {
    let mut record = match Record::read()? {
        Some(record) => record,
        None => first_record(state_dir, now)?,
    };
    (record.config_checksum, record.state_dir) =
        (crc32fast::hash(config.as_bytes()), state_dir.into());
    let mut steps = Vec::new();
    if record.had_config && !exists(EARLIER_CONFIG) {
        steps.push(Step::Rename(CONFIG.into(), EARLIER_CONFIG.into()));
    }
    let mode = fs::metadata(CONFIG).map_or(0o644, |it| it.permissions().mode() & 0o777);
    steps.push(Step::write(CONFIG, config, mode));
    if !(UNIT_DIRECTORIES.iter()).any(|it| exists(Path::new(it).join("sgw.service"))) {
        steps.extend(install_unit(&mut record.created)?);
    }
    steps.insert(
        0,
        Step::write(RECORD, serde_json::to_vec_pretty(&record)?, 0o644),
    );
    for service in &now.open5gs {
        steps.extend((service.enabled).then(|| Step::systemctl(&["disable", &service.name])));
        steps.extend((service.active).then(|| Step::systemctl(&["stop", &service.name])));
    }
    steps.push(Step::systemctl(&["enable", SGW]));
    let verb = if now.sgw.active { "restart" } else { "start" };
    steps.push(Step::systemctl(&[verb, SGW]));
    Ok(steps)
}

fn first_record(state_dir: &Path, now: &Services) -> Result<Record> {
    ensure!(
        !exists(EARLIER_CONFIG),
        "{EARLIER_CONFIG} is in the way; move it, or put it back as {CONFIG}"
    );
    // Once Open5GS's gateway serves again, our stored sessions mean nothing.
    let mut created = vec![state_dir.join("journal")];
    created.extend(Path::new(CONFIG).parent().map(Path::to_owned));
    created.retain(|path| !exists(path));
    Ok(Record {
        services: now.clone(),
        had_config: exists(CONFIG),
        created,
        config_checksum: 0,
        state_dir: state_dir.into(),
    })
}

/// The unit hides home directories and `/tmp`, so a binary outside `/usr` is copied there.
fn install_unit(created: &mut Vec<PathBuf>) -> Result<Vec<Step>> {
    let (mut binary, mut steps) = (env::current_exe()?, Vec::new());
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "/._-".contains(c);
    if !binary.starts_with("/usr") || !binary.to_string_lossy().chars().all(is_plain) {
        steps.push(Step::write(COPIED_BINARY, fs::read(&binary)?, 0o755));
        binary = COPIED_BINARY.into();
        let paths = binary.ancestors().filter(|path| !exists(path));
        created.extend(paths.map(Path::to_owned));
    }
    let unit = UNIT.replace(PACKAGED_BINARY, &binary.to_string_lossy());
    steps.push(Step::write(own_unit(), unit, 0o644));
    steps.push(Step::systemctl(&["daemon-reload"]));
    created.push(own_unit());
    Ok(steps)
}

fn own_unit() -> PathBuf {
    Path::new(UNIT_DIRECTORIES[0]).join("sgw.service")
}

/// True for a dangling symbolic link too.
fn exists(path: impl AsRef<Path>) -> bool {
    path.as_ref().symlink_metadata().is_ok()
}
