//! Logs, as text or JSON: rate-limited, and written by a thread so that a reader who does not keep
//! up cannot stall the gateway.

use std::{
    io::{self, IsTerminal, Write},
    sync::{
        Arc, Mutex, PoisonError,
        atomic::{AtomicU64, Ordering::Relaxed},
        mpsc::{self, Receiver, RecvTimeoutError, SyncSender},
    },
    time::{Duration, Instant},
};

use anyhow::Result;
use serde::Deserialize;
use sgw_control::{Datagram, LogLine};
use sgw_wire::gtpv2::Header;
use tracing::{Event, Level, Subscriber, debug, field::display, info, warn};
use tracing_subscriber::{Layer, filter::Targets, fmt, layer::Context, prelude::*};

const PROCEDURES: &str = "sgw::procedure";
const SUMMARY: &str = "sgw::log";
const QUEUED_LINES: usize = 16_384;
/// A burst may use up this much of the rate at once.
const BURST: Duration = Duration::from_secs(10);
const SUMMARY_INTERVAL: Duration = Duration::from_secs(1);

static SUPPRESSED: AtomicU64 = AtomicU64::new(0);

#[derive(Debug, Clone, Copy, clap::ValueEnum, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum LogFormat {
    Text,
    Json,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct LogSettings {
    pub verbosity: u8,
    pub format: LogFormat,
    /// Lines a second; 0 for no limit.
    pub rate: u32,
}

impl Default for LogSettings {
    fn default() -> Self {
        Self {
            verbosity: 0,
            format: LogFormat::Text,
            rate: 100,
        }
    }
}

/// Lines that were left out since the start.
pub(super) fn suppressed() -> u64 {
    SUPPRESSED.load(Relaxed)
}

pub(super) fn procedure(line: &LogLine) {
    let (imsi, teid) = (line.imsi.map(display), line.teid.map(display));
    let (peer, cause) = (line.peer.map(display), line.cause.map(display));
    if line.warning {
        warn!(target: PROCEDURES, imsi, teid, peer, cause, "{}", line.what);
    } else {
        info!(target: PROCEDURES, imsi, teid, peer, cause, "{}", line.what);
    }
}

pub(super) fn datagram(verb: &str, Datagram { peer, bytes, .. }: Datagram<'_>) {
    if !tracing::enabled!(Level::DEBUG) {
        return;
    }
    match Header::parse(bytes) {
        Ok((
            Header {
                kind,
                teid,
                sequence,
                ..
            },
            _,
        )) => {
            debug!(%peer, %teid, sequence = sequence.0, "{verb} {kind}");
        }
        Err(_) => debug!(%peer, length = bytes.len(), "{verb} no GTPv2-C message"),
    }
}

enum Output {
    Line(Vec<u8>),
    /// Dropped once everything before it is written.
    Mark(SyncSender<()>),
}

/// The way to the thread that writes standard error.
pub(super) struct Log(SyncSender<Output>);

impl Log {
    pub fn start(settings: LogSettings) -> Result<Arc<Self>> {
        let (queue, queued) = mpsc::sync_channel(QUEUED_LINES);
        let log = Arc::new(Self(queue));
        let level = match settings.verbosity {
            0 => Level::INFO,
            1 => Level::DEBUG,
            _ => Level::TRACE,
        };
        let libraries = [("aya", Level::WARN), ("netlink", Level::ERROR)];
        let lines = fmt::layer().with_writer(Arc::clone(&log));
        let colour = io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
        let lines = match settings.format {
            LogFormat::Text => lines.with_ansi(colour).with_target(false).boxed(),
            LogFormat::Json => lines.json().flatten_event(true).boxed(),
        };
        tracing_subscriber::registry()
            .with(lines)
            .with(RateLimit::new(settings.rate))
            .with(Targets::new().with_default(level).with_targets(libraries))
            .try_init()?;
        super::spawn("log", move || write_lines(&queued))?;
        Ok(log)
    }

    /// Waits until what was logged is written, unless that takes long.
    pub fn flush(&self) {
        let (mark, passed) = mpsc::sync_channel(0);
        if self.0.try_send(Output::Mark(mark)).is_ok() {
            let _ = passed.recv_timeout(Duration::from_secs(1));
        }
    }
}

impl Write for &Log {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if self.0.try_send(Output::Line(line.to_vec())).is_err() {
            SUPPRESSED.fetch_add(1, Relaxed);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn write_lines(queued: &Receiver<Output>) {
    let (mut told, mut told_at) = (0, Instant::now());
    loop {
        match queued.recv_timeout(SUMMARY_INTERVAL) {
            Ok(Output::Line(line)) => drop(io::stderr().write_all(&line)),
            Ok(Output::Mark(mark)) => drop(mark),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return,
        }
        let lines = suppressed() - told;
        if lines > 0 && told_at.elapsed() >= SUMMARY_INTERVAL {
            warn!(target: SUMMARY, lines, "log lines were suppressed; see --log-rate");
            (told, told_at) = (told + lines, Instant::now());
        }
    }
}

/// Each kind of line has an allowance of its own, so that a flood of one hides no other.
struct RateLimit {
    /// What an ordinary line costs.
    cost: Duration,
    /// For each kind, the time until which its allowance is spent.
    spent_until: Mutex<[Instant; 6]>,
}

impl RateLimit {
    fn new(rate: u32) -> Self {
        Self {
            cost: Duration::from_secs(1).checked_div(rate).unwrap_or_default(),
            spent_until: Mutex::new([Instant::now(); 6]),
        }
    }

    fn admits(&self, level: Level, target: &str, now: Instant) -> bool {
        let (kind, cost) = match (level, target) {
            (_, SUMMARY) => return true,
            (Level::ERROR, _) => (0, self.cost * 10),
            (Level::WARN, PROCEDURES) => (1, self.cost * 10),
            (Level::WARN, _) => (2, self.cost * 10),
            (Level::INFO, PROCEDURES) => (3, self.cost),
            (Level::INFO, _) => (4, self.cost),
            _ => (5, self.cost),
        };
        let mut all = (self.spent_until.lock()).unwrap_or_else(PoisonError::into_inner);
        let spent_until = all[kind].max(now) + cost;
        let admitted = spent_until <= now + BURST;
        if admitted {
            all[kind] = spent_until;
        }
        admitted
    }
}

impl<S: Subscriber> Layer<S> for RateLimit {
    fn event_enabled(&self, event: &Event<'_>, _: Context<'_, S>) -> bool {
        let about = event.metadata();
        let admitted = self.admits(*about.level(), about.target(), Instant::now());
        SUPPRESSED.fetch_add(u64::from(!admitted), Relaxed);
        admitted
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_gets_its_burst_then_its_rate_and_hides_nothing_else() {
        let limit = RateLimit::new(100);
        let start = Instant::now();
        let flood = |level, now| {
            let admitted = (0..5000).filter(|_| limit.admits(level, PROCEDURES, now));
            admitted.count()
        };
        assert_eq!(flood(Level::INFO, start), 1000);
        assert_eq!(flood(Level::INFO, start + Duration::from_secs(1)), 100);
        assert_eq!(flood(Level::WARN, start), 100);
        assert!(limit.admits(Level::WARN, "sgw::daemon", start));
    }
}
