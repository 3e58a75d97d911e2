//! Applies the config file again, on SIGHUP or `sgw reload`.
//!
//! The file is read and checked on the thread that asks, so signalling goes on meanwhile. The
//! controller and the datapath then change between two batches.

use std::{
    collections::BTreeMap,
    fs, io,
    sync::{Arc, Mutex, PoisonError},
    thread,
    time::Instant,
};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use signal_hook::{consts::SIGHUP, iterator::Signals};
use tracing::{error, info, warn};

use super::{
    config::{Changes, Config, ConfigFile, InForce, Source},
    gateway::Gateway,
    logging::{Log, UNLIMITED},
    signalling::Handle,
};

/// UEs whose tunnels get their new DSCP between two batches of signalling.
const MARKING_SLICE: usize = 2048;

/// How the reloads of this process have gone.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Report {
    pub succeeded: u64,
    pub failed: u64,
    /// Why the last one failed, if it did.
    pub error: Option<String>,
    /// The keys that the file has changed, and that need a restart.
    pub needs_restart: Vec<String>,
}

pub(super) struct Reloader {
    source: Source,
    log: Arc<Log>,
    /// Locked for all of a reload, so that two cannot mix.
    state: Mutex<State>,
    report: Mutex<Report>,
}

struct State {
    in_force: InForce,
    /// The DSCPs that every tunnel is known to have. `None` after a reload that broke off.
    marked: Option<BTreeMap<u8, u8>>,
}

impl Reloader {
    pub fn new(source: Source, file: &ConfigFile, config: &Config, log: Arc<Log>) -> Self {
        let state = State {
            in_force: InForce::at_start(file, config),
            marked: Some(config.datapath.dscp_by_qci.clone()),
        };
        Self {
            source,
            log,
            state: state.into(),
            report: Mutex::default(),
        }
    }

    pub fn report(&self) -> Report {
        (self.report.lock().unwrap_or_else(PoisonError::into_inner)).clone()
    }

    /// Logs the outcome too. `cause` is what asked for it.
    pub fn reload(&self, handle: &Handle, cause: &str) -> Result<Changes> {
        let mut state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
        let outcome = self.apply(&mut state, handle);
        let mut report = self.report.lock().unwrap_or_else(PoisonError::into_inner);
        match &outcome {
            Ok(changes) => {
                (report.succeeded, report.error) = (report.succeeded + 1, None);
                report.needs_restart.clone_from(&changes.needs_restart);
                let mut lines = changes.lines().into_iter();
                info!(target: UNLIMITED, "{cause}: {}", lines.next().unwrap_or_default());
                lines.for_each(|line| warn!(target: UNLIMITED, "{cause}: {line}"));
            }
            Err(error) => {
                // A fault in the file comes with a second line, which quotes the file.
                let text = format!("{error:#}");
                let why = text.lines().next().unwrap_or_default();
                error!(target: UNLIMITED, "{cause}: {why}");
                (report.failed, report.error) = (report.failed + 1, Some(why.into()));
            }
        }
        outcome
    }

    fn apply(&self, state: &mut State, handle: &Handle) -> Result<Changes> {
        const UNCHANGED: &str = "the reload failed, and nothing has changed";
        let (in_force, config, changes) = self.read(&state.in_force).context(UNCHANGED)?;
        let (log, dscp) = (config.log, config.datapath.dscp_by_qci.clone());
        let marked = state.marked.take();
        let outcome = handle.call(move |gateway| gateway.reconfigure(&config))?;
        outcome.context(UNCHANGED)?;
        state.in_force = in_force;
        self.log.reconfigure(log)?;
        if marked.as_ref() != Some(&dscp) {
            mark_again(handle)?;
        }
        state.marked = Some(dscp);
        Ok(changes)
    }

    fn read(&self, in_force: &InForce) -> Result<(InForce, Config, Changes)> {
        let path = self.source.path.as_ref();
        let path = path.context("the gateway was started without --config, so it has no file")?;
        // A pipe has been read to its end, and opening it again may block.
        let is_file = fs::metadata(path).map_or(true, |it| it.is_file());
        ensure!(is_file, "{} is not a regular file", path.display());
        let outcome = in_force.after(&self.source, &self.source.file()?);
        outcome.with_context(|| path.display().to_string())
    }
}

impl Gateway {
    /// Only the datapath can fail, so it comes first.
    fn reconfigure(&mut self, config: &Config) -> Result<()> {
        self.datapath.reconfigure(&config.datapath)?;
        let mut control = config.control.clone();
        // The start has completed these settings, and no reload changes them.
        control.usage = self.usage.as_ref().map(|usage| usage.control);
        (self.controller).reconfigure(Instant::now(), control.clone());
        if let Some(replication) = &mut self.replication {
            replication.reconfigure(&control);
        }
        Ok(())
    }
}

fn mark_again(handle: &Handle) -> Result<()> {
    let mut next = Some(0);
    while let Some(cursor) = next {
        next = handle.call(move |gateway| {
            let (qcis, next) = gateway.controller.tunnel_qcis(cursor, MARKING_SLICE);
            gateway.datapath.mark_again(&qcis);
            next
        })?;
    }
    Ok(())
}

impl Changes {
    /// What was applied, and then a line for each kind of change that was not.
    pub fn lines(&self) -> Vec<String> {
        let mut lines = vec![match &self.applied[..] {
            [] => "reloaded; no setting in force has changed".into(),
            keys => format!("reloaded; applied {}", keys.join(", ")),
        }];
        for (keys, why) in [
            (&self.needs_restart, "not applied until a restart"),
            (
                &self.overridden_by_flags,
                "not applied, since a flag of `sgw run` wins",
            ),
        ] {
            lines.extend((!keys.is_empty()).then(|| format!("{why}: {}", keys.join(", "))));
        }
        lines
    }
}

/// SIGHUP, which no longer ends the process once this exists. One that comes during the start is
/// served when the gateway is ready.
pub(super) struct Hangups(Signals);

impl Hangups {
    pub fn catch() -> io::Result<Self> {
        Signals::new([SIGHUP]).map(Self)
    }

    /// The thread has no heartbeat: it may wait for a file system, and holds up no other.
    pub fn serve(mut self, handle: Handle) -> io::Result<()> {
        let serve = move || {
            for _ in self.0.forever() {
                let _ = handle.reloader.reload(&handle, "SIGHUP");
            }
        };
        let thread = thread::Builder::new().name("sgw-reload".into());
        thread.spawn(serve).map(drop)
    }
}
