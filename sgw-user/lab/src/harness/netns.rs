//! Anonymous network namespaces, and the processes that run in them.
//!
//! A namespace has no name and no mount: it lives as long as a descriptor, socket or process holds
//! it. Our children die with us, so even `kill -9` leaves nothing in the kernel.

use std::{
    ffi::OsStr,
    fs::{self, File},
    io::{self, Write},
    net::{SocketAddr, UdpSocket},
    ops::{Deref, DerefMut},
    os::{
        fd::{AsFd, AsRawFd, BorrowedFd},
        unix::process::CommandExt,
    },
    panic::resume_unwind,
    process::{self, Child, Command, Stdio},
    sync::{Arc, LazyLock, mpsc},
    thread,
};

use anyhow::{Context, Result, anyhow, ensure};
use nix::{
    mount::{MsFlags, mount},
    sched::{CloneFlags, setns, unshare},
    sys::{
        prctl,
        signal::{Signal, kill},
        socket::{setsockopt, sockopt},
    },
    unistd::{Pid, geteuid, getpid, getppid},
};

/// Enough that a socket loses nothing while its reader waits for a CPU.
const SOCKET_BUFFER: usize = 32 << 20;

/// Fails unless we are root, and then says what to run.
pub fn require_root() -> Result<()> {
    let command = std::env::args_os().map(|word| word.to_string_lossy().into_owned());
    ensure!(
        geteuid().is_root(),
        "making network namespaces and loading XDP programs needs root; run: sudo {}",
        command.collect::<Vec<_>>().join(" ")
    );
    Ok(())
}

/// A network namespace. Clones share it, and it goes with the last one.
#[derive(Debug, Clone)]
pub struct Netns(Arc<File>);

impl Netns {
    /// A new namespace. Loopback is up, and IPv6 addresses are usable as soon as they are added.
    pub fn new() -> Result<Self> {
        let netns = on_own_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET).context(
                "cannot make a network namespace: run as root, and in a container with --privileged",
            )?;
            Self::current()
        })?;
        for key in ["accept_dad", "router_solicitations"] {
            // A kernel without IPv6 has no such keys, and can still run everything on IPv4.
            let _ = netns.sysctl(&format!("net/ipv6/conf/default/{key}"), "0");
        }
        netns.ip("link set lo up")?;
        Ok(netns)
    }

    /// The namespace that this thread runs in.
    pub fn current() -> Result<Self> {
        let file = File::open("/proc/thread-self/ns/net").context("cannot open the namespace")?;
        Ok(Self(Arc::new(file)))
    }

    /// Runs `work` on a thread inside. Sockets that it opens and threads that it starts stay there.
    pub fn run<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        on_own_thread(|| {
            setns(self, CloneFlags::CLONE_NEWNET).context("cannot enter a namespace")?;
            work()
        })
    }

    /// A command that runs inside, sees the namespace's `/sys`, and dies with the thread that
    /// starts it. [`Process::spawn`] lets it live as long as this process.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let (netns, parent) = (self.clone(), getpid());
        let enter = move || {
            prctl::set_pdeathsig(Signal::SIGKILL)?;
            if getppid() != parent {
                return Err(io::ErrorKind::Interrupted.into());
            }
            setns(&netns, CloneFlags::CLONE_NEWNET)?;
            // Some containers allow no mounts. The command then sees the machine's `/sys`.
            let _ = mount_own_sysfs();
            Ok(())
        };
        let mut command = Command::new(program);
        // SAFETY: `enter` makes system calls only, and neither allocates nor locks.
        unsafe { command.pre_exec(enter) };
        command.stdin(Stdio::null()).process_group(0);
        command
    }

    /// Runs `work` as [`Self::run`] does, with the namespace's `/sys`, or not at all.
    pub(crate) fn run_with_sysfs(&self, work: impl FnOnce() -> Result<()> + Send) -> Result<()> {
        self.run(|| {
            mount_own_sysfs().context("cannot mount /sys")?;
            work()
        })
    }

    /// Runs iproute2 commands, one a line and without the word `ip`. Returns what they print.
    pub fn ip(&self, lines: &str) -> Result<String> {
        let mut command = self.command("ip");
        let path = std::env::var("PATH").unwrap_or_default();
        command.env("PATH", format!("{path}:/usr/sbin:/sbin:/usr/bin:/bin"));
        command.args(["-batch", "-"]).stdin(Stdio::piped());
        let child = command
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn();
        let mut child = child.map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => anyhow!("`ip` is missing: install the package iproute2"),
            _ => anyhow!(error).context("cannot run `ip`"),
        })?;
        let mut input = child.stdin.take().context("`ip` has no input")?;
        let output = thread::scope(|scope| {
            // If `ip` stops reading, its exit status says why.
            scope.spawn(move || writeln!(input, "{lines}"));
            child.wait_with_output()
        })?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(
            output.status.success(),
            "`ip {lines}` failed: {}",
            complaint.trim()
        );
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    }

    /// Sets a key such as `net/ipv4/ip_forward`. Only those under `net/` belong to a namespace.
    pub fn sysctl(&self, key: &str, value: &str) -> Result<()> {
        ensure!(key.starts_with("net/"), "{key} is not a key under net/");
        self.run(|| Ok(fs::write(format!("/proc/sys/{key}"), value)?))
            .with_context(|| format!("cannot set {key}"))
    }

    /// A UDP socket inside, with big buffers.
    pub fn udp(&self, address: impl Into<SocketAddr>) -> Result<UdpSocket> {
        let address = address.into();
        let socket = self.run(|| Ok(UdpSocket::bind(address)?));
        let socket = socket.with_context(|| format!("cannot bind {address}"))?;
        setsockopt(&socket, sockopt::RcvBufForce, &SOCKET_BUFFER)?;
        setsockopt(&socket, sockopt::SndBufForce, &SOCKET_BUFFER)?;
        Ok(socket)
    }

    /// What to write after `netns` in an `ip` command.
    pub fn path(&self) -> String {
        format!("/proc/{}/fd/{}", process::id(), self.0.as_raw_fd())
    }
}

impl AsFd for Netns {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

fn on_own_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| scope.spawn(work).join()).unwrap_or_else(|panic| resume_unwind(panic))
}

/// `/sys` shows the devices of the namespace that mounted it.
fn mount_own_sysfs() -> nix::Result<()> {
    const NONE: Option<&str> = None;
    unshare(CloneFlags::CLONE_NEWNS)?;
    mount(NONE, "/", NONE, MsFlags::MS_SLAVE | MsFlags::MS_REC, NONE)?;
    mount(Some("sysfs"), "/sys", Some("sysfs"), MsFlags::empty(), NONE)
}

/// A child that is killed on drop.
#[derive(Debug)]
pub struct Process(Child);

impl Process {
    /// Starts the command. The child dies with this process at the latest.
    pub fn spawn(command: Command) -> Result<Self> {
        type Order = (Command, mpsc::Sender<io::Result<Child>>);
        // The kernel ties a child's death signal to the thread that forked it, so one thread that
        // never ends does all the forking.
        static PARENT: LazyLock<mpsc::Sender<Order>> = LazyLock::new(|| {
            let (sender, orders) = mpsc::channel::<Order>();
            thread::spawn(|| {
                for (mut command, reply) in orders {
                    let _ = reply.send(command.spawn());
                }
            });
            sender
        });
        let failure = format!("cannot run {}", command.get_program().display());
        let (reply, child) = mpsc::channel();
        PARENT
            .send((command, reply))
            .ok()
            .context(failure.clone())?;
        child.recv()?.map(Self).context(failure)
    }

    /// Sends the child a signal.
    pub fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill(Pid::from_raw(self.id().try_into()?), signal)?)
    }
}

impl Deref for Process {
    type Target = Child;

    fn deref(&self) -> &Child {
        &self.0
    }
}

impl DerefMut for Process {
    fn deref_mut(&mut self) -> &mut Child {
        &mut self.0
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
