//! The processes of a gateway under test, and the memory that they hold.

use std::{
    collections::BTreeMap,
    fs,
    io::{Read, Seek},
    str::FromStr,
};

use anyhow::{Context, Result, bail};
use nix::{
    sys::signal::{Signal, killpg},
    unistd::{Pid, getpgid},
};
use serde::{Deserialize, Serialize};

use super::topology::{Net, Topology};
use crate::{Gateway, Process};

/// Another gateway, and the shell command that runs it.
#[derive(Debug, Clone)]
pub struct OtherGateway {
    /// The gateway's name in the results.
    pub name: String,
    command: String,
}

impl FromStr for OtherGateway {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.split_once('=') {
            Some((name, command)) if !name.is_empty() && !command.is_empty() => Ok(Self {
                name: name.to_owned(),
                command: command.to_owned(),
            }),
            _ => Err("expected NAME=COMMAND"),
        }
    }
}

/// A compared gateway's command and all that it has started.
pub struct ProcessGroup {
    shell: Process,
    log: fs::File,
}

impl ProcessGroup {
    /// `flags` are those that `sgw run` gets for the same row.
    pub fn start(
        other: &OtherGateway,
        topology: &Topology,
        bearers: u32,
        flags: &str,
    ) -> Result<Self> {
        let log = tempfile::tempfile().context("cannot make a temporary file")?;
        let mut command = topology.inside.command("sh");
        command.args(["-c", &other.command]);
        command.stdout(log.try_clone()?).stderr(log.try_clone()?);
        for (name, net) in [
            ("S11", Net::Control),
            ("S1U", Net::Access),
            ("S5U", Net::Core),
        ] {
            command.env(format!("BENCH_{name}"), net.gateway(false).to_string());
        }
        command.env("BENCH_BEARERS", bearers.to_string());
        command.env("BENCH_FLAGS", flags);
        let shell = Process::spawn(command)?;
        Ok(Self { shell, log })
    }

    fn id(&self) -> Pid {
        Pid::from_raw(self.shell.id() as i32)
    }

    fn members(&self) -> Vec<u32> {
        let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
        let pids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        pids.filter(|&pid| getpgid(Some(Pid::from_raw(pid as i32))) == Ok(self.id()))
            .collect()
    }

    fn check(&mut self) -> Result<()> {
        let Some(status) = self.shell.try_wait()? else {
            return Ok(());
        };
        let mut log = Vec::new();
        self.log.rewind()?;
        self.log.read_to_end(&mut log)?;
        let log = String::from_utf8_lossy(&log);
        let last = log.lines().last().unwrap_or("nothing").escape_debug();
        bail!("its command ended ({status}) after printing: {last}")
    }
}

impl Drop for ProcessGroup {
    fn drop(&mut self) {
        let _ = killpg(self.id(), Signal::SIGKILL);
    }
}

/// What runs the gateway.
pub enum Runner {
    Own(Gateway),
    OtherGateway(ProcessGroup),
    /// A gateway on another machine, which the benchmark did not start.
    Remote,
}

impl Runner {
    /// Fails if the gateway has ended.
    pub fn check(&mut self) -> Result<()> {
        match self {
            Self::Own(gateway) => match gateway.exited()? {
                Some(status) => bail!("the gateway ended ({status})"),
                None => Ok(()),
            },
            Self::OtherGateway(group) => group.check(),
            Self::Remote => Ok(()),
        }
    }

    pub fn own(&mut self) -> Result<&mut Gateway> {
        match self {
            Self::Own(gateway) => Ok(gateway),
            _ => bail!("this can be measured for sgw alone"),
        }
    }

    pub fn pids(&self) -> Vec<u32> {
        match self {
            Self::Own(gateway) => gateway.pid().into_iter().collect(),
            Self::OtherGateway(group) => group.members(),
            Self::Remote => Vec::new(),
        }
    }

    pub fn memory(&self) -> Option<Memory> {
        let (mut process_bytes, mut maps) = (0, BTreeMap::new());
        for pid in self.pids() {
            let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
            let kinds = ["RssAnon:", "RssShmem:"].iter();
            process_bytes += kinds.filter_map(|kind| field(&status, kind)).sum::<u64>() << 10;
            let descriptors = fs::read_dir(format!("/proc/{pid}/fdinfo")).ok()?.flatten();
            let infos = descriptors.flat_map(|entry| fs::read_to_string(entry.path()));
            maps.extend(
                infos.filter_map(|info| field(&info, "map_id:").zip(field(&info, "memlock:"))),
            );
        }
        (process_bytes > 0).then(|| Memory {
            process_bytes,
            map_bytes: maps.values().sum(),
        })
    }
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Memory {
    /// Resident memory that no file backs.
    pub process_bytes: u64,
    /// The BPF maps that the processes have open.
    pub map_bytes: u64,
}

impl Memory {
    pub fn total(self) -> u64 {
        self.process_bytes + self.map_bytes
    }
}

/// The number after `name` in a file of `/proc`.
fn field(text: &str, name: &str) -> Option<u64> {
    let rest = text.lines().find_map(|line| line.strip_prefix(name))?;
    rest.split_whitespace().next()?.parse().ok()
}
