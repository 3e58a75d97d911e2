//! A real `sgw run` in a namespace.

use std::{
    ffi::OsString,
    fs::{self, File},
    net::{IpAddr, SocketAddr},
    path::{Path, PathBuf},
    process::{Command, ExitStatus},
    thread,
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::Signal;
use serde_json::Value;
use tempfile::TempDir;

use super::{Netns, Process, wait_for, wait_until};

/// A GTPv2-C Echo Request with a restart counter of 0.
const ECHO_REQUEST: [u8; 13] = [0x40, 1, 0, 9, 0, 0, 1, 0, 3, 0, 1, 0, 0];
const GTP_C_PORT: u16 = 2123;
const LOG_LINES_SHOWN: usize = 40;

/// A gateway with a state directory of its own. Dropping it kills the process and removes the
/// directory; its programs go with the namespace.
#[derive(Debug)]
pub struct Gateway {
    /// The `sgw` that the next start runs.
    pub binary: PathBuf,
    /// The namespace that the gateway runs in.
    pub netns: Netns,
    /// What follows `sgw run`, but for `--state-dir` and `--config`. A change counts from the next
    /// start.
    pub args: Vec<String>,
    process: Option<Process>,
    dir: TempDir,
}

impl Gateway {
    /// Prepares a gateway without starting it. `args` are split at white space.
    pub fn new(binary: &Path, netns: &Netns, args: &str) -> Result<Self> {
        let dir = TempDir::with_prefix("sgw-lab-").context("cannot make a temporary directory")?;
        Ok(Self {
            binary: binary.to_owned(),
            netns: netns.clone(),
            args: args.split_whitespace().map(str::to_owned).collect(),
            process: None,
            dir,
        })
    }

    /// The gateway's `--state-dir`.
    pub fn state_dir(&self) -> PathBuf {
        self.dir.path().join("state")
    }

    /// The text of the config file for the next start.
    pub fn configure(&self, toml: &str) -> Result<()> {
        Ok(fs::write(self.config_file(), toml)?)
    }

    fn config_file(&self) -> PathBuf {
        self.dir.path().join("sgw.toml")
    }

    fn log_file(&self) -> PathBuf {
        self.dir.path().join("log")
    }

    /// Starts the gateway, and waits until it answers GTP-C Echo on its first `--s11` address.
    pub fn start(&mut self) -> Result<()> {
        self.spawn()?;
        self.wait_until_ready()
    }

    /// Starts the gateway without waiting.
    pub fn spawn(&mut self) -> Result<()> {
        ensure!(self.process.is_none(), "the gateway is running already");
        let log = File::options()
            .create(true)
            .append(true)
            .open(self.log_file())?;
        let mut command = self.command("run");
        command
            .args(&self.args)
            .stdout(log.try_clone()?)
            .stderr(log);
        if self.config_file().exists() {
            command.arg("--config").arg(self.config_file());
        }
        self.process = Some(Process::spawn(command)?);
        Ok(())
    }

    /// Waits for an Echo Response. The request comes from the gateway's own address, so that no
    /// capture shows it.
    pub fn wait_until_ready(&mut self) -> Result<()> {
        let s11 = self.args.iter().skip_while(|arg| *arg != "--s11").nth(1);
        let s11: IpAddr = s11.context("the arguments lack --s11")?.parse()?;
        let probe = self.netns.udp((s11, 0))?;
        probe.set_read_timeout(Some(Duration::from_millis(5)))?;
        wait_until("the gateway to answer Echo", || {
            if let Some(status) = self.exited()? {
                bail!("the gateway ended ({status})");
            }
            probe.send_to(&ECHO_REQUEST, SocketAddr::new(s11, GTP_C_PORT))?;
            Ok(probe.recv(&mut [0; 256]).is_ok())
        })
        .map_err(|error| self.explain(error))
    }

    /// The exit status, if the process has ended since the last call.
    pub fn exited(&mut self) -> Result<Option<ExitStatus>> {
        let process = self
            .process
            .as_mut()
            .context("the gateway is not running")?;
        let status = process.try_wait()?;
        self.process.take_if(|_| status.is_some());
        Ok(status)
    }

    /// Waits until the process has ended.
    pub fn wait_for_exit(&mut self) -> Result<ExitStatus> {
        wait_for("the gateway to end", || self.exited())
    }

    /// The process id, while the gateway runs.
    pub fn pid(&self) -> Option<u32> {
        self.process.as_ref().map(|process| process.id())
    }

    /// Sends the process a signal.
    pub fn signal(&self, signal: Signal) -> Result<()> {
        self.process
            .as_ref()
            .context("the gateway is not running")?
            .signal(signal)
    }

    /// `kill -9`. The process is gone when this returns.
    pub fn kill(&mut self) {
        self.process = None;
    }

    /// SIGTERM, and waits for the end.
    pub fn stop(&mut self) -> Result<ExitStatus> {
        self.signal(Signal::SIGTERM)?;
        self.wait_for_exit()
    }

    /// `kill -9`, then a start with the same state directory.
    pub fn restart(&mut self) -> Result<()> {
        self.kill();
        self.start()
    }

    /// `sgw WORDS --state-dir DIR`, inside the namespace.
    pub fn command(&self, words: &str) -> Command {
        let mut command = self.netns.command(&self.binary);
        command.args(words.split_whitespace());
        command.args([OsString::from("--state-dir"), self.state_dir().into()]);
        command
    }

    /// What a command prints. If the command fails, the error has its message.
    pub fn output(&self, words: &str) -> Result<String> {
        let output = self.command(words).output()?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(
            output.status.success(),
            "`sgw {words}` failed: {}",
            complaint.trim()
        );
        Ok(String::from_utf8(output.stdout)?)
    }

    /// What `sgw WORDS --json` prints.
    pub fn json(&self, words: &str) -> Result<Value> {
        let text = self.output(&format!("{words} --json"))?;
        serde_json::from_str(&text).with_context(|| format!("`sgw {words}` printed {text:?}"))
    }

    /// One number of `sgw stats --json`, by a pointer such as `/datapath/xdp_packets`.
    pub fn counter(&self, pointer: &str) -> Result<u64> {
        let stats = self.json("stats")?;
        let number = stats.pointer(pointer).and_then(Value::as_u64);
        number.with_context(|| format!("there is no counter {pointer} in {stats}"))
    }

    /// The items of a command that lists, such as `tunnels` or `sessions`.
    pub fn list(&self, words: &str) -> Result<Vec<Value>> {
        Ok(serde_json::from_value(self.json(words)?)?)
    }

    /// The user packets that the gateway has dropped, for whatever reason.
    pub fn drops(&self) -> Result<u64> {
        let stats = self.json("stats")?;
        let reasons = stats["datapath"]["drops"].as_object();
        let reasons = reasons.with_context(|| format!("there are no drops in {stats}"))?;
        Ok(reasons.values().filter_map(Value::as_u64).sum())
    }

    /// Everything that the gateway has printed, over all starts.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.log_file()).unwrap_or_default()).into_owned()
    }

    /// The last lines of [`Gateway::log`].
    pub fn log_tail(&self) -> String {
        let log = self.log();
        let lines: Vec<_> = log.lines().collect();
        lines[lines.len().saturating_sub(LOG_LINES_SHOWN)..].join("\n")
    }

    /// Adds the end of the log to an error.
    pub fn explain(&self, error: anyhow::Error) -> anyhow::Error {
        anyhow::anyhow!("{error:#}\nThe gateway's log ends:\n{}", self.log_tail())
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("The gateway's log ends:\n{}", self.log_tail());
        }
    }
}
