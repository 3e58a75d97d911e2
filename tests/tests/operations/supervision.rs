//! Faults injected into single threads of the real binary: a panic must end the process, and a
//! stall must show in `/health` and stop the pings to systemd's watchdog.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io::{self, Read, Write},
    os::{
        linux::net::SocketAddrExt,
        unix::net::{SocketAddr, UnixDatagram, UnixStream},
    },
    process::{self, Stdio},
    time::Duration,
};

use nix::{
    errno::Errno,
    sys::wait::{WaitPidFlag, waitpid},
    unistd::Pid,
};
use sgw::lab::{Process, wait_for};

use super::{
    metrics::{ADDRESS, get},
    *,
};

/// The threads that have no heartbeat, by the start of their names. A reader that blocks the log
/// must not stop the gateway; the others serve one client each, or wait for SIGHUP.
const UNWATCHED: [&str; 4] = ["sgw-log", "sgw-client", "sgw-reload", "tokio"];

/// The threads of a process that must make progress, by the names that the gateway gives them.
fn watched_threads(pid: u32) -> Result<BTreeMap<String, Pid>> {
    let mut threads = BTreeMap::new();
    for task in fs::read_dir(format!("/proc/{pid}/task"))?.flatten() {
        let id: u32 = task.file_name().to_string_lossy().parse()?;
        let name = match fs::read_to_string(task.path().join("comm")) {
            Ok(_) if id == pid => "sgw-signalling".to_owned(),
            Ok(name) => name.trim().to_owned(),
            // It has ended meanwhile.
            Err(_) => continue,
        };
        if !UNWATCHED.iter().any(|start| name.starts_with(start)) {
            threads.insert(name, Pid::from_raw(id as i32));
        }
    }
    Ok(threads)
}

/// Asks on the control socket for a thread to panic. The process may end before it answers.
fn inject_panic(lab: &Lab, thread: &str) -> Result<()> {
    let mut socket = UnixStream::connect(lab.sgw.state_dir().join("control.sock"))?;
    let request = serde_json::json!({ "inject_panic": { "thread": thread } });
    writeln!(socket, "{request}")?;
    let mut answer = String::new();
    let _ = socket.read_to_string(&mut answer);
    ensure!(!answer.contains("false"), "{thread} has no heartbeat");
    Ok(())
}

/// Stops one thread until this is dropped, as a deadlock or a starved CPU would.
struct Frozen(Pid);

impl Frozen {
    fn new(thread: Pid) -> Result<Self> {
        let frozen = Self(thread);
        frozen
            .ptrace(libc::PTRACE_SEIZE)
            .context("cannot ptrace the gateway")?;
        frozen.ptrace(libc::PTRACE_INTERRUPT)?;
        waitpid(thread, Some(WaitPidFlag::__WALL))?;
        Ok(frozen)
    }

    fn ptrace(&self, request: libc::c_uint) -> nix::Result<()> {
        // SAFETY: none of our requests reads or writes memory.
        Errno::result(unsafe { libc::ptrace(request, self.0.as_raw(), 0_usize, 0_usize) }).map(drop)
    }
}

impl Drop for Frozen {
    fn drop(&mut self) {
        let _ = self.ptrace(libc::PTRACE_DETACH);
    }
}

/// Plays systemd: starts a gateway with a watchdog, and receives its notifications.
struct ServiceManager {
    socket: UnixDatagram,
    gateway: Process,
}

impl ServiceManager {
    /// The socket is in the abstract namespace, which belongs to the gateway's network namespace.
    fn start(lab: &Lab, log: impl Into<Stdio>) -> Result<Self> {
        let name = format!("sgw-test-{}", process::id());
        let address = SocketAddr::from_abstract_name(&name)?;
        let socket = lab
            .sgw
            .netns
            .run(|| Ok(UnixDatagram::bind_addr(&address)?))?;
        socket.set_nonblocking(true)?;
        let mut command = starts::run(lab, &format!("--max-bearers 100 --metrics {ADDRESS}"));
        command.env("NOTIFY_SOCKET", format!("@{name}"));
        command.env("WATCHDOG_USEC", "1000000").stderr(log);
        let gateway = Process::spawn(command)?;
        let manager = Self { socket, gateway };
        wait_until("READY=1", || Ok(manager.received().contains("READY=1\n")))?;
        Ok(manager)
    }

    /// The notifications since the last call.
    fn received(&self) -> String {
        let (mut text, mut buffer) = (String::new(), [0; 256]);
        while let Ok(length) = self.socket.recv(&mut buffer) {
            text += &String::from_utf8_lossy(&buffer[..length]);
        }
        text
    }

    fn wait_for_ping(&self) -> Result<()> {
        self.received();
        wait_until("a ping", || Ok(self.received().contains("WATCHDOG=1\n")))
    }

    /// Waits until there has been no ping for twice the watchdog's timeout.
    fn wait_for_silence(&self) -> Result<()> {
        wait_until("the pings to stop", || {
            self.received();
            std::thread::sleep(Duration::from_secs(2));
            Ok(self.received().is_empty())
        })
    }
}

#[test]
fn a_panic_on_any_thread_ends_the_process_and_loses_no_packet() -> Result<()> {
    let mut lab = started(&format!("--metrics {ADDRESS} --log-format json"))?;
    let (mut ue, counter) = (busy_ue(&mut lab)?, restart_counter(&lab)?);
    let threads = watched_threads(lab.sgw.pid().context("no gateway")?)?;
    assert!(threads.len() >= 9, "{threads:?}");
    // Which CPUs get an End Marker thread depends on where the traffic runs.
    const ON_A_CPU: &str = "sgw-marker-";
    let fixed = threads.keys().filter(|name| !name.starts_with(ON_A_CPU));
    for start in fixed.map(String::as_str).chain([ON_A_CPU, "sgw-client"]) {
        let thread = wait_for("the thread to start", || {
            for target in [&lab.enb2, &lab.enb1] {
                ue.x2(target)?;
                lab.traffic.flow()?;
            }
            let now = watched_threads(lab.sgw.pid().context("no gateway")?)?;
            let mut names = now.into_keys().chain(["sgw-client".into()]);
            Ok(names.find(|name| name.starts_with(start)))
        })?;
        inject_panic(&lab, &thread)?;
        assert_eq!(lab.sgw.wait_for_exit()?.code(), Some(101), "{thread}");

        let log = lab.sgw.log();
        let last: Value = serde_json::from_str(log.lines().last().context("no log")?)?;
        let message = last["message"].as_str().context("no message")?;
        let name = thread.replace("sgw-signalling", "main");
        assert_has(
            message,
            &[&format!("thread {name} panicked: injected fault")],
        );
        lab.traffic.flow()?;
        lab.sgw.start()?;
    }
    assert_eq!(restart_counter(&lab)?, counter);
    lab.check()
}

#[test]
fn a_panic_ends_the_process_even_if_nobody_reads_the_log() -> Result<()> {
    let mut lab = prepared("-v --log-rate 0")?;
    let (_unread, log) = io::pipe()?;
    let mut manager = ServiceManager::start(&lab, log)?;
    // The lines of these Echo Requests fill the pipe several times.
    (0..2000).try_for_each(|_| restart_counter(&lab).map(drop))?;
    manager.wait_for_ping()?;
    lab.attach()?;
    inject_panic(&lab, "sgw-slow")?;
    let status = wait_for("the gateway to end", || Ok(manager.gateway.try_wait()?))?;
    assert!(!status.success());
    Ok(())
}

#[test]
fn a_stalled_thread_fails_the_health_check_and_stops_the_watchdog_pings() -> Result<()> {
    let mut lab = prepared("")?;
    let log = tempfile::NamedTempFile::new()?;
    let manager = ServiceManager::start(&lab, File::create(&log)?)?;
    busy_ue(&mut lab)?.stop_traffic()?;
    let health = |path| {
        // A full socket would block the sender.
        manager.received();
        get(&lab, path)
    };
    let recover = |frozen: Vec<Frozen>| {
        drop(frozen);
        wait_until("health", || Ok(health("/health")?.0 == 200))?;
        manager.wait_for_ping()
    };
    let mut threads = watched_threads(manager.gateway.id())?;
    manager.wait_for_ping()?;

    let frozen = Frozen::new(threads["sgw-slow"])?;
    let failure = (503, "stalled: sgw-slow\n".to_owned());
    wait_until("health to fail", || Ok(health("/health")? == failure))?;
    assert_eq!(health("/ready")?.0, 503);
    assert_has(&health("/metrics")?.1, &["sgw_stalled_threads 1\n"]);
    assert_has(&lab.sgw.output("status")?, &["STALLED", "sgw-slow"]);
    manager.wait_for_silence()?;
    assert_has(
        &fs::read_to_string(&log)?,
        &["sgw-slow has made no progress"],
    );
    recover(vec![frozen])?;

    // This thread answers `/health`, so only the watchdog can tell.
    let metrics = threads.remove("sgw-metrics").context("no metrics thread")?;
    let frozen = Frozen::new(metrics)?;
    manager.wait_for_silence()?;
    recover(vec![frozen])?;

    // Every other thread of the process is watched too. One of them may be stopped while it holds
    // the allocator's lock, so they are stopped only while the gateway has nothing to do.
    let frozen = threads.values().map(|&thread| Frozen::new(thread));
    let frozen = frozen.collect::<Result<Vec<_>>>()?;
    wait_until("health to name every thread", || {
        let (_, body) = health("/health")?;
        Ok(threads.keys().all(|name| body.contains(name)))
    })?;
    recover(frozen)
}

#[test]
fn the_unit_has_a_watchdog_and_restarts_the_gateway() {
    let unit = include_str!("../../../xtask/debian/sgw.service");
    assert_has(
        unit,
        &[
            "\nType=notify\n",
            "\nWatchdogSec=",
            "\nRestart=on-failure\n",
        ],
    );
}
