//! Active and standby (`--replicate`). `docs/standby.md` has the rules and every partition.
//!
//! ```text
//! signalling thread ── batches ──► store's thread ──► Valkey or Redis ──► the standby's store thread
//!  (`gateway`)   ◄── how far stored ── (`active`)      lease, stream       (`standby`) ──► `replica`
//!                                          └────── direct link (`partner`) ──────┘
//! ```
//!
//! The active gateway serves while it has a lease, from the store or from the standby's promise.
//! It carries a batch out once the store has it, or once the standby knows that it is stale.

mod active;
mod addresses;
mod client;
mod entry;
mod gateway;
mod interfaces;
mod pair;
mod partner;
mod replica;
mod report;
mod settings;
mod standby;
mod worker;

use std::{
    sync::{Arc, mpsc},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, bail};
use sgw_control::Controller;
use sgw_datapath::watchdog;

pub(super) use self::{
    gateway::{Continuation, Intake, Replication},
    pair::Pair,
};
use self::{pair::Saved, partner::Node, worker::Worker};
pub(crate) use self::{
    report::{Report, Role},
    settings::Settings,
};
use super::{config::Config, store::Store};

/// Entries that may wait for the signalling thread.
const QUEUED_NOTICES: usize = 64;

/// Completes the datapath's settings for a gateway whose addresses come and go.
pub(super) fn prepare(datapath: &mut sgw_datapath::Settings) -> Result<()> {
    datapath.lease = Some(Arc::default());
    interfaces::name_interfaces(datapath)
}

/// Joins the pair, and returns the state that the datapath starts with. `restore` opens the journal.
pub(super) fn start(
    config: &Arc<Config>,
    settings: &Settings,
    restore: impl FnOnce() -> Result<(Store, Controller)>,
) -> Result<(Store, Controller, Replication)> {
    let settings = &settings.read_files()?;
    check_store(settings)?;
    let listener = partner::listen(settings.partner_port)?;
    let mut saved = Saved::read(&settings.state_dir).unwrap_or_else(|| Saved {
        node: Node(rand::random()),
        priority: addresses::LOWEST_PRIORITY,
        ..Saved::default()
    });
    // A gateway that has never joined offers its own state, in case the store has none.
    let own = (saved.is_active || saved.epoch == 0)
        .then(restore)
        .transpose()?;
    let own = own
        .filter(|(store, _)| saved.epoch == 0 || store.restart_counter() == saved.restart_counter);
    saved.is_active = own.is_some();
    saved.has_standby &= saved.is_active;
    let (store, controller) = match own {
        Some(own) => own,
        None => (
            Store::paused(&settings.state_dir, saved.restart_counter)?,
            gateway::new_controller(config, saved.restart_counter),
        ),
    };
    saved.restart_counter = store.restart_counter();

    let (port, lease) = (listener.local_addr()?.port(), config.datapath.lease.clone());
    let pair = Pair::new(
        settings.clone(),
        saved.clone(),
        port,
        lease.unwrap_or_default(),
    );
    pair.save(&saved);
    let pair = Arc::new(pair);
    let (command, commands) = mpsc::channel();
    let (notice, notices) = tokio::sync::mpsc::channel(QUEUED_NOTICES);
    let worker = Worker {
        pair: Arc::clone(&pair),
        commands,
        notices: notice,
        tenure: 0,
        taken: 0,
        progress: Default::default(),
        server: String::new(),
        in_doubt_since: None,
    };
    // These two wait for the network, so the watchdog does not expect progress of them.
    let named = |name: &str| thread::Builder::new().name(name.into());
    named("sgw-store").spawn(|| worker.run())?;
    let (listening, supervised) = (Arc::clone(&pair), Arc::clone(&pair));
    named("sgw-partner").spawn(move || partner::accept(listening, &listener))?;
    watchdog::spawn("sgw-pair", move || addresses::supervise(&supervised))?;

    // The running XDP programs go on forwarding until their successors have a lease too.
    let deadline = Instant::now() + 3 * settings.store_timeout();
    while pair.read(|it| it.saved.is_active && !it.has_lease()) && Instant::now() < deadline {
        thread::sleep(Duration::from_millis(2));
    }
    let replication = Replication::new(pair, Arc::clone(config), command, notices, &saved);
    Ok((store, controller, replication))
}

/// Refuses a start that could never join. A store that is only down is no reason.
fn check_store(settings: &Settings) -> Result<()> {
    match client::Store::connect(settings).and_then(|mut store| store.look()) {
        Ok(view) => {
            // The active gateway may change its own settings, if its sessions fit the new ones.
            let own = Saved::read(&settings.state_dir).filter(|saved| saved.is_active);
            let term = view
                .term
                .filter(|term| own.is_none_or(|own| own.node != term.holder.node));
            match term.and_then(|term| standby::mismatch(settings, &term)) {
                Some(why) => bail!(why),
                None => Ok(()),
            }
        }
        Err(error) if client::is_refusal(&error) => bail!(
            "cannot use the store {}: {}. Check --replicate-password-file, --replicate-ca and \
             --replicate-cert",
            settings.store(),
            worker::describe(&error)
        ),
        Err(_) => Ok(()),
    }
}
