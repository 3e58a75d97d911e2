//! The running gateway: joins the controller and the datapath to sockets, clock and stored state.

pub(crate) mod admin;
pub(crate) mod config;
mod embedded;
mod gateway;
mod logging;
mod metrics;
pub mod parsers;
pub(crate) mod reload;
pub(crate) mod replication;
mod signalling;
mod sockets;
mod state_dir;
mod store;
mod supervision;
mod trace;
pub(crate) mod usage;

use std::{
    io,
    sync::Arc,
    time::{Instant, SystemTime},
};

use anyhow::Result;
use nix::sys::signal::{SigHandler, Signal, signal};
use sd_notify::NotifyState;
use sgw_control::{Controller, Start};
use sgw_datapath::{Attachment, Datapath};
use tokio::time::sleep_until;
use tracing::{info, warn};

pub(crate) use self::state_dir::{DEFAULT_STATE_DIR, StateDir};
use self::{
    config::{Config, Source},
    embedded::EmbeddedSockets,
    gateway::Gateway,
    logging::Log,
    reload::{Hangups, Reloader},
    signalling::{Handle, Inputs},
    sockets::Sockets,
    store::Store,
    supervision::notify,
};

/// Serves until a signal or `sgw detach` ends it.
pub(crate) fn run(source: Source) -> Result<()> {
    let hangups = Hangups::catch()?;
    let file = source.file()?;
    let options = source.with_flags(file.options.clone())?;
    options.require_addresses()?;
    let mut config = options.resolve()?;
    if config.replication.is_some() {
        replication::prepare(&mut config.datapath)?;
    }
    usage::prepare(&mut config);
    let log = Log::start(config.log)?;
    supervision::exit_on_panic(Arc::clone(&log));
    // A write beyond RLIMIT_FSIZE then fails as on a full disk, and does not end the process.
    // SAFETY: no handler is installed.
    unsafe { signal(Signal::SIGXFSZ, SigHandler::SigIgn) }?;
    (options.named_interfaces().iter()).for_each(|line| info!("{line}"));
    let reloader = Reloader::new(source, &file, &config, Arc::clone(&log));
    let outcome = runtime()?.block_on(serve(Arc::new(config), &log, reloader, hangups));
    log.flush();
    outcome
}

async fn serve(
    config: Arc<Config>,
    log: &Arc<Log>,
    reloader: Reloader,
    hangups: Hangups,
) -> Result<()> {
    // Whatever can fail comes before the datapath, so that a failed start attaches nothing.
    let (mut inputs, commands, events) = Inputs::new(&config)?;
    let dir = StateDir::create(&config.datapath.state_dir)?;
    dir.lock()?;
    let s11 = config.control.s11.iter().map(|address| ("s11", address));
    let s5c = config.control.s5c.iter().map(|address| ("s5c", address));
    let settings = config.datapath.clone();
    let sockets = Sockets::bind(s11.chain(s5c), &settings)?;
    let embedded = EmbeddedSockets::open(&config.control, &settings, &inputs.embedded_sender)?;
    let metrics = config.metrics.map(metrics::Server::bind).transpose()?;
    let admin = admin::Server::bind(&dir)?;
    let usage = usage::Usage::open(&config)?;
    let (store, mut controller, mut replication) = match &config.replication {
        Some(pair) => replication::start(&config, pair, || restore(&config))
            .map(|(store, controller, replication)| (store, controller, Some(replication)))?,
        None => restore(&config).map(|(store, controller)| (store, controller, None))?,
    };
    let note = |change: &_| replication.iter_mut().for_each(|it| it.note(change));
    let datapath = Datapath::start(
        settings,
        events,
        &mut controller.initial_changes().inspect(note),
    )?;
    for (address, socket) in sockets.all().chain(embedded.all()) {
        if let Err(error) = datapath.follow_vrf(address, &socket) {
            warn!("{error:#}");
        }
    }
    datapath.set_restart_counter(store.restart_counter());
    sleep_until(store.serve_from.into()).await;

    let mut handle = Handle::new(commands, datapath.inspector(), config.clone(), reloader);
    handle.pair = replication.as_ref().map(|it| Arc::clone(&it.pair));
    log_attachment(&handle.inspector.attachment());
    let mut gateway = Gateway::new(controller, datapath, store, sockets, embedded, replication);
    if let Some(metrics) = metrics {
        metrics.start(handle.clone())?;
    }
    hangups.serve(handle.clone())?;
    admin.start(handle)?;
    supervision::start_watchdog(Arc::clone(log))?;
    // Nothing fails from here on. The first commit makes a converted journal final.
    gateway.commit();
    gateway.start_usage(usage);
    info!(
        sessions = gateway.controller.counters().sessions,
        restart_counter = gateway.restart_counter(),
        "sgw {} is ready",
        env!("CARGO_PKG_VERSION")
    );
    log.flush();
    notify(NotifyState::Ready);

    inputs.serve(&mut gateway).await;
    notify(NotifyState::Stopping);
    drop(admin);
    gateway.stop(config.detach_on_exit)
}

fn restore(config: &Config) -> Result<(Store, Controller)> {
    let restore = |stored: store::Stored<'_>| {
        let start = Start {
            now: Instant::now(),
            wall: SystemTime::now(),
            restart_counter: stored.restart_counter,
            seed: rand::random(),
        };
        let records = stored.records.iter().copied();
        Controller::restore_from(stored.version, config.control.clone(), start, records)
    };
    let last_counter = || Datapath::last_restart_counter(&config.datapath);
    Store::open(
        &config.datapath.state_dir,
        store::this_boot()?,
        last_counter,
        restore,
    )
}

fn log_attachment(attachment: &Attachment) {
    if attachment.took_over {
        info!("took over the running datapath");
    }
    for interface in &attachment.interfaces {
        info!("{}: XDP in {} mode", interface.name, interface.mode);
    }
    for note in &attachment.notes {
        info!("{note}");
    }
    for reason in &attachment.slow_path {
        warn!("slow path: {reason}");
    }
}

fn runtime() -> io::Result<tokio::runtime::Runtime> {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    builder.enable_all().build()
}
