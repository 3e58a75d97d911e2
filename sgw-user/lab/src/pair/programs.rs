//! A real Redis or Valkey, and a real keepalived.

use std::{
    env,
    fs::{self, File},
    io::{BufRead, BufReader, Write},
    net::{SocketAddr, TcpStream},
    path::{Path, PathBuf},
    process::Command,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use nix::{
    sys::signal::{Signal, killpg},
    unistd::Pid,
};
use tempfile::TempDir;

use crate::{Netns, Process, wait_until};

/// The configuration that the package ships.
const KEEPALIVED: &str = include_str!("../../../../docs/keepalived.conf");
/// `cargo xtask` unpacks the packages into a directory of this name in Cargo's target directory.
const UNPACKED: &str = "standby-tools";

const SERVERS: [&str; 2] = ["redis-server", "valkey-server"];

/// An installed program, or else one that `cargo xtask` has unpacked.
fn command(netns: &Netns, names: &[&str]) -> Result<Command> {
    let path = env::var_os("PATH").unwrap_or_default();
    let installed = env::split_paths(&path).chain(["/usr/sbin", "/usr/bin"].map(PathBuf::from));
    let find = |dir: PathBuf| {
        names
            .iter()
            .map(|name| dir.join(name))
            .find(|it| it.is_file())
    };
    if let Some(program) = installed.into_iter().find_map(find) {
        return Ok(netns.command(program));
    }
    let own = env::current_exe()?;
    let root = own
        .ancestors()
        .map(|dir| dir.join(UNPACKED))
        .find(|it| it.is_dir());
    let program = ["usr/bin", "usr/sbin"]
        .iter()
        .find_map(|dir| find(root.as_ref()?.join(dir)));
    let (root, program) = root.zip(program).with_context(|| {
        let name = names[0];
        format!("{name} is missing: install the package of that name, or run `cargo xtask setup --standby`")
    })?;
    let libraries =
        ["usr/lib", "lib"].map(|dir| root.join(format!("{dir}/{}-linux-gnu", env::consts::ARCH)));
    let mut command = netns.command(program);
    command.env("LD_LIBRARY_PATH", env::join_paths(libraries)?);
    Ok(command)
}

fn spawn(mut command: Command, dir: &Path) -> Result<Process> {
    let log = File::options()
        .create(true)
        .append(true)
        .open(dir.join("log"))?;
    command
        .current_dir(dir)
        .stdout(log.try_clone()?)
        .stderr(log);
    Process::spawn(command)
}

fn log(dir: &TempDir) -> String {
    fs::read_to_string(dir.path().join("log")).unwrap_or_default()
}

/// A server that keeps nothing on disk unless it is told to.
#[derive(Debug)]
pub struct Store {
    /// Where it takes plain TCP.
    pub address: SocketAddr,
    netns: Netns,
    is_sentinel: bool,
    process: Option<Process>,
    dir: TempDir,
}

impl Store {
    /// Starts it. `config` has more lines for its configuration, and may make it a Sentinel.
    pub fn start(netns: &Netns, address: SocketAddr, config: &str) -> Result<Self> {
        let dir = TempDir::with_prefix("sgw-store-")?;
        let (ip, port) = (address.ip(), address.port());
        let text = format!("bind {ip}\nport {port}\nprotected-mode no\nsave \"\"\n{config}\n");
        fs::write(dir.path().join("store.conf"), text)?;
        let mut store = Self {
            address,
            netns: netns.clone(),
            is_sentinel: config.contains("sentinel monitor"),
            process: None,
            dir,
        };
        store.restart()?;
        Ok(store)
    }

    /// Fails if there is no server to start.
    pub(crate) fn check_installed() -> Result<()> {
        command(&Netns::current()?, &SERVERS).map(drop)
    }

    /// `kill -9`, if it runs, and a new start.
    pub fn restart(&mut self) -> Result<()> {
        self.kill();
        let mut command = command(&self.netns, &SERVERS)?;
        command
            .arg("./store.conf")
            .args(self.is_sentinel.then_some("--sentinel"));
        let mut process = spawn(command, self.dir.path())?;
        wait_until("the store to answer", || {
            ensure!(
                process.try_wait()?.is_none(),
                "the store ended:\n{}",
                log(&self.dir)
            );
            Ok(self
                .ask("PING")
                .is_ok_and(|answer| !answer.contains("LOADING")))
        })?;
        self.process = Some(process);
        Ok(())
    }

    /// `kill -9`.
    pub fn kill(&mut self) {
        self.process = None;
    }

    /// The process, while it runs.
    pub fn process(&self) -> Result<&Process> {
        self.process.as_ref().context("the store is not running")
    }

    /// Sends one command, and returns the first line of the answer with its type's prefix.
    pub fn ask(&self, words: &str) -> Result<String> {
        let mut stream = self.netns.run(|| Ok(TcpStream::connect(self.address)?))?;
        stream.set_read_timeout(Some(Duration::from_secs(10)))?;
        write!(stream, "{words}\r\n")?;
        let mut line = String::new();
        BufReader::new(stream).read_line(&mut line)?;
        Ok(line.trim_end().to_owned())
    }
}

/// keepalived with the shipped configuration.
#[derive(Debug)]
pub(super) struct Keepalived {
    process: Process,
    dir: TempDir,
}

impl Keepalived {
    /// Each of `replacements` is a text of the configuration, and the lab's text in its place.
    pub fn start(netns: &Netns, replacements: &[(&str, String)]) -> Result<Self> {
        let dir = TempDir::with_prefix("sgw-vrrp-")?;
        let replace = |text: String, (old, new): &(&str, String)| text.replace(old, new);
        let file = |name: &str| dir.path().join(name);
        fs::write(
            file("keepalived.conf"),
            replacements.iter().fold(KEEPALIVED.into(), replace),
        )?;
        let mut command = command(netns, &["keepalived"])?;
        command.args([
            "--dont-fork",
            "--vrrp",
            "--dont-respawn",
            "--log-console",
            "--no-syslog",
        ]);
        command.arg("--use-file").arg(file("keepalived.conf"));
        command
            .arg("--pid")
            .arg(file("main.pid"))
            .arg("--vrrp_pid")
            .arg(file("vrrp.pid"));
        let process = spawn(command, dir.path())?;
        Ok(Self { process, dir })
    }

    pub fn log(&self) -> String {
        log(&self.dir)
    }
}

impl Drop for Keepalived {
    /// VRRP runs in a child, which shares the process group.
    fn drop(&mut self) {
        let _ = killpg(Pid::from_raw(self.process.id() as i32), Signal::SIGKILL);
    }
}
