//! Keeps the gateway from running half dead: a panic on any thread ends the process, and a stalled
//! thread stops the pings to systemd's watchdog. XDP forwards until the next start either way.

use std::{
    backtrace::{Backtrace, BacktraceStatus},
    env, io,
    os::{
        linux::net::SocketAddrExt,
        unix::{
            ffi::OsStrExt,
            net::{SocketAddr, UnixDatagram},
        },
    },
    panic, process,
    sync::Arc,
    thread,
};

use nix::unistd::alarm;
use sd_notify::NotifyState;
use sgw_datapath::watchdog::{self, BEAT_INTERVAL, STALL_TIME};
use tracing::{error, field, info, warn};

use super::logging::{Log, UNLIMITED};

/// The status with which Rust programs end after a panic.
const PANIC_STATUS: i32 = 101;
/// SIGALRM ends a process that cannot log its panic within this time.
const PANIC_SECONDS: u32 = 3;

/// From now on a panic on any thread or in any task is logged, and ends the process.
pub(super) fn exit_on_panic(log: Arc<Log>) {
    panic::set_hook(Box::new(move |panic| {
        // The thread may hold a lock that logging needs, and standard error may be a full pipe.
        alarm::set(PANIC_SECONDS);
        let (thread, backtrace) = (thread::current(), Backtrace::capture());
        let has_backtrace = backtrace.status() == BacktraceStatus::Captured;
        let name = thread.name().unwrap_or("unnamed");
        let message = panic.payload_as_str().unwrap_or("no message");
        error!(
            target: UNLIMITED,
            location = panic.location().map(field::display),
            backtrace = has_backtrace.then(|| field::display(&backtrace)),
            "thread {name} panicked: {message}. The gateway exits, and XDP goes on forwarding"
        );
        if !log.flush() {
            eprintln!("thread {name} {panic}");
        }
        process::exit(PANIC_STATUS);
    }));
}

/// Starts the thread that logs stalls, and pings systemd's watchdog while there is none.
pub(super) fn start_watchdog(log: Arc<Log>) -> io::Result<()> {
    let timeout = sd_notify::watchdog_enabled().filter(|timeout| !timeout.is_zero());
    let interval = timeout.map_or(BEAT_INTERVAL, |timeout| BEAT_INTERVAL.min(timeout / 2));
    let supervise = move || {
        let mut known = Vec::new();
        loop {
            thread::sleep(interval);
            watchdog::beat();
            let stalled = watchdog::stalled();
            for name in stalled.iter().filter(|name| !known.contains(*name)) {
                error!(target: UNLIMITED, "thread {name} has made no progress for {STALL_TIME:?}");
            }
            for name in known.iter().filter(|name| !stalled.contains(name)) {
                info!("thread {name} runs again");
            }
            if stalled.is_empty() && timeout.is_some() {
                notify(NotifyState::Watchdog);
            }
            known = stalled;
            log.report_suppressed();
        }
    };
    watchdog::spawn("sgw-watchdog", supervise).map(drop)
}

/// Tells systemd how the service is doing, if systemd started it.
pub(super) fn notify(state: NotifyState<'_>) {
    let socket = env::var_os("NOTIFY_SOCKET").unwrap_or_default();
    let sent = match socket.as_bytes() {
        [b'@', name @ ..] => notify_abstract_socket(name, &state),
        _ => sd_notify::notify(&[state]),
    };
    if let Err(error) = sent {
        warn!("cannot notify the service manager: {error}");
    }
}

/// sd_notify(3) allows a socket in the abstract namespace, which the `sd-notify` crate cannot reach.
fn notify_abstract_socket(name: &[u8], state: &NotifyState<'_>) -> io::Result<()> {
    let (address, line) = (SocketAddr::from_abstract_name(name)?, format!("{state}\n"));
    let socket = UnixDatagram::unbound()?;
    socket.send_to_addr(line.as_bytes(), &address).map(drop)
}
