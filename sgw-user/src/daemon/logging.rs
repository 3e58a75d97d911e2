//! Logs, as text or JSON: rate-limited, and written by a thread so that a reader who does not keep
//! up cannot stall the gateway.

use std::{
    io::{self, IsTerminal, Write},
    sync::{
        Arc, Mutex, OnceLock, PoisonError,
        atomic::{AtomicU64, Ordering::Relaxed},
        mpsc::{self, Receiver, SyncSender},
    },
    time::{Duration, Instant},
};

use anyhow::Result;
use serde::Deserialize;
use sgw_control::{Datagram, LogLine};
use sgw_wire::gtpv2::{Cause, Header};
use tracing::{Event, Level, Subscriber, debug, field::display, info, warn};
use tracing_appender::non_blocking::{ErrorCounter, NonBlocking, NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::{
    Layer, Registry, filter::Targets, fmt, layer::Context, prelude::*, reload,
};

const PROCEDURES: &str = "sgw::procedure";
/// The target of lines that the rate limit lets through always.
pub(super) const UNLIMITED: &str = "sgw::log";
const QUEUED_LINES: usize = 16_384;
/// The size of each token bucket, as the time that it takes to fill.
const BURST: Duration = Duration::from_secs(10);
const REPORT_INTERVAL: Duration = Duration::from_secs(1);
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);

static RATE_LIMITED: AtomicU64 = AtomicU64::new(0);
static QUEUE_OVERFLOWS: OnceLock<ErrorCounter> = OnceLock::new();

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
    let overflows = QUEUE_OVERFLOWS.get().map_or(0, ErrorCounter::dropped_lines);
    RATE_LIMITED.load(Relaxed) + overflows as u64
}

pub(super) fn procedure(line: &LogLine) {
    let (imsi, teid) = (line.imsi.map(display), line.teid.map(display));
    let (peer, cause) = (line.peer.map(display), line.cause.map(display));
    let is_silent = line.cause == Some(Cause::REMOTE_PEER_NOT_RESPONDING);
    let refused_by = line.refuser.filter(|_| !is_silent).map(display);
    let no_answer_from = line.refuser.filter(|_| is_silent).map(display);
    let status = line.status.map(display);
    let old_enodeb = line.handover.and_then(|it| it.from).map(display);
    let new_enodeb = line.handover.map(|it| display(it.to));
    let (what, why) = (line.what, line.handover.map_or("", |_| " for a handover"));
    macro_rules! log {
        ($level:ident) => {
            $level!(
                target: PROCEDURES,
                imsi, teid, peer, old_enodeb, new_enodeb, cause, status, refused_by, no_answer_from,
                "{what}{why}"
            )
        };
    }
    if line.warning { log!(warn) } else { log!(info) }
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

/// Standard error, as the log's thread writes it. An empty line is not written: it is the mark
/// that [`Log::flush`] waits for.
struct Stderr(SyncSender<()>);

impl Write for Stderr {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        io::stderr().write(bytes)
    }

    fn write_all(&mut self, line: &[u8]) -> io::Result<()> {
        if line.is_empty() {
            let _ = self.0.try_send(());
        }
        io::stderr().write_all(line)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The queue to the thread that writes standard error.
pub(super) struct Log {
    queue: NonBlocking,
    reconfigure: Box<dyn Fn(LogSettings) -> Result<(), reload::Error> + Send + Sync>,
    marks: Mutex<Receiver<()>>,
    /// How many suppressed lines the log has mentioned, and when it last did.
    reported: Mutex<(u64, Instant)>,
    /// The panic hook keeps the log for good, so this is never dropped.
    _thread: WorkerGuard,
}

impl Log {
    pub fn start(settings: LogSettings) -> Result<Arc<Self>> {
        let (mark, marks) = mpsc::sync_channel(1);
        let (queue, thread) = NonBlockingBuilder::default()
            .buffered_lines_limit(QUEUED_LINES)
            .thread_name("sgw-log")
            .finish(Stderr(mark));
        QUEUE_OVERFLOWS.get_or_init(|| queue.error_counter());
        let (lines, format) = reload::Layer::new(lines(settings, &queue));
        let (levels, level) = reload::Layer::new(levels(settings));
        let (limit, rate) = reload::Layer::new(RateLimit::new(settings.rate));
        let layers = tracing_subscriber::registry().with(lines).with(limit);
        layers.with(levels).try_init()?;
        let writer = queue.clone();
        let reconfigure = Box::new(move |settings| {
            format.reload(self::lines(settings, &writer))?;
            rate.modify(|limit| limit.cost = RateLimit::new(settings.rate).cost)?;
            level.reload(self::levels(settings))
        });
        Ok(Arc::new(Self {
            queue,
            reconfigure,
            marks: Mutex::new(marks),
            reported: Mutex::new((0, Instant::now())),
            _thread: thread,
        }))
    }

    pub fn reconfigure(&self, settings: LogSettings) -> Result<()> {
        Ok((self.reconfigure)(settings)?)
    }

    /// Waits until what was logged is written. Returns false if that takes too long.
    pub fn flush(&self) -> bool {
        let marks = self.marks.lock().unwrap_or_else(PoisonError::into_inner);
        // The mark of an earlier call that gave up.
        let _ = marks.try_recv();
        self.queue.clone().write(&[]).is_ok() && marks.recv_timeout(FLUSH_TIMEOUT).is_ok()
    }

    /// Logs how many lines were suppressed since the last such report, at most once a second.
    pub fn report_suppressed(&self) {
        let mut reported = self.reported.lock().unwrap_or_else(PoisonError::into_inner);
        let lines = suppressed() - reported.0;
        if lines > 0 && reported.1.elapsed() >= REPORT_INTERVAL {
            warn!(target: UNLIMITED, lines, "log lines were suppressed; see --log-rate");
            *reported = (reported.0 + lines, Instant::now());
        }
    }
}

fn lines(settings: LogSettings, queue: &NonBlocking) -> Box<dyn Layer<Registry> + Send + Sync> {
    let lines = fmt::layer().with_writer(queue.clone());
    let colour = io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    match settings.format {
        LogFormat::Text => lines.with_ansi(colour).with_target(false).boxed(),
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
    }
}

fn levels(settings: LogSettings) -> Targets {
    let level = match settings.verbosity {
        0 => Level::INFO,
        1 => Level::DEBUG,
        _ => Level::TRACE,
    };
    let libraries = [("aya", Level::WARN), ("netlink", Level::ERROR)];
    Targets::new().with_default(level).with_targets(libraries)
}

/// A token bucket for each kind of line, so that a flood of one kind hides no other.
struct RateLimit {
    /// The time in which a bucket earns an ordinary line. A warning or an error costs ten times that.
    cost: Duration,
    /// For each kind, the time at which its bucket is full again.
    full_at: Mutex<[Instant; 6]>,
}

impl RateLimit {
    fn new(rate: u32) -> Self {
        Self {
            cost: Duration::from_secs(1).checked_div(rate).unwrap_or_default(),
            full_at: Mutex::new([Instant::now(); 6]),
        }
    }

    fn admits(&self, level: Level, target: &str, now: Instant) -> bool {
        let (kind, cost) = match (level, target) {
            (_, UNLIMITED) => return true,
            (Level::ERROR, _) => (0, self.cost * 10),
            (Level::WARN, PROCEDURES) => (1, self.cost * 10),
            (Level::WARN, _) => (2, self.cost * 10),
            (Level::INFO, PROCEDURES) => (3, self.cost),
            (Level::INFO, _) => (4, self.cost),
            _ => (5, self.cost),
        };
        let mut all = (self.full_at.lock()).unwrap_or_else(PoisonError::into_inner);
        let full_at = all[kind].max(now) + cost;
        let admitted = full_at <= now + BURST;
        if admitted {
            all[kind] = full_at;
        }
        admitted
    }
}

impl<S: Subscriber> Layer<S> for RateLimit {
    fn event_enabled(&self, event: &Event<'_>, _: Context<'_, S>) -> bool {
        let about = event.metadata();
        let admitted = self.admits(*about.level(), about.target(), Instant::now());
        RATE_LIMITED.fetch_add(u64::from(!admitted), Relaxed);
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
