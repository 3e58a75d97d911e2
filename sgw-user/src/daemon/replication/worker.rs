//! The thread that talks to the store. It alone changes the role.

use std::{
    sync::{Arc, atomic::Ordering::SeqCst, mpsc},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use tracing::{error, info, warn};

use super::{
    client::{Store, Term},
    entry::{Entry, Id, Progress},
    pair::Pair,
    partner::Contact,
};

const RECONNECT: Duration = Duration::from_millis(100);

/// What the signalling thread asks for. `tenure` counts this process's turns as the active
/// gateway, so that what is left over from one turn is not taken for part of the next.
pub(super) enum Command {
    Append {
        tenure: u64,
        number: u64,
        batch: Vec<u8>,
    },
    /// Every batch is stored and carried out: give the role to the standby.
    Release { tenure: u64 },
    /// Packets for the other gateway.
    Packets(Vec<u8>),
}

/// What the signalling thread is told, in order.
pub(in crate::daemon) enum Notice {
    Entry(Received),
    Promote(Promotion),
    /// `planned` says that the maps are up to date, and still forward.
    Demote {
        planned: bool,
    },
    ReleaseFailed,
    Packets(Vec<u8>),
}

pub(in crate::daemon) struct Received {
    pub(super) epoch: u64,
    pub(super) bytes: Vec<u8>,
    /// No entry is missing between the last one and this.
    pub(super) follows: bool,
}

pub(in crate::daemon) struct Promotion {
    pub(super) tenure: u64,
    /// Why the sessions cannot be kept. The restart counter is raised then.
    pub(super) loss: Option<String>,
    /// The old active gateway still forwards.
    pub(super) planned: bool,
}

pub(super) struct Worker {
    pub pair: Arc<Pair>,
    pub commands: mpsc::Receiver<Command>,
    pub notices: tokio::sync::mpsc::Sender<Notice>,
    pub tenure: u64,
    /// The last batch that was taken from `commands`.
    pub taken: u64,
    pub progress: Progress,
    /// The server whose stream `progress` is about.
    pub server: String,
    /// Since when the store has left it open whether this gateway is still the active one.
    pub in_doubt_since: Option<Instant>,
}

impl Worker {
    pub fn run(mut self) {
        loop {
            let began = Instant::now();
            let mut connection = None;
            let Err(error) = Store::connect(&self.pair.settings)
                .and_then(|store| self.work(connection.insert(store)));
            if self.notices.is_closed() {
                return;
            }
            let is_active = self.pair.read(|state| state.saved.is_active);
            if let Some(store) = connection.filter(|_| is_active) {
                store.abandon();
            }
            self.lose_store(&error, began);
            if self.pair.read(|state| state.is_deposed) {
                self.step_down("the partner has a later epoch");
            }
            // The next connection begins with a snapshot, which covers these batches.
            for command in self.commands.try_iter() {
                if let Command::Append { number, .. } = command {
                    self.taken = number;
                }
            }
            let _ = self.notify(Notice::ReleaseFailed);
            thread::sleep(RECONNECT);
        }
    }

    fn work(&mut self, store: &mut Store) -> Result<std::convert::Infallible> {
        let is_active = self.pair.read(|state| state.saved.is_active);
        let mut term = if is_active { self.resume(store)? } else { None };
        loop {
            if let Some(term) = term {
                self.lead(store, term)?;
            }
            term = Some(self.follow(store)?);
        }
    }

    fn lose_store(&self, error: &anyhow::Error, began: Instant) {
        let (pair, fault) = (&self.pair, describe(error));
        pair.update(|state| {
            // A gateway that was frozen asks the store once before it trusts itself again.
            if state.is_lone() && began >= state.lease_until {
                state.extend_lease(Instant::now(), pair.settings.lone_lease());
            }
            state.in_sync = false;
            if state.store_fault.replace(fault.clone()).is_none() {
                let outlook = match state.saved.is_active {
                    true => "Changes are not replicated until it is back",
                    false => "This standby cannot take over until it is back",
                };
                error!(
                    "lost the store {}: {fault}. {outlook}",
                    pair.settings.store()
                );
            }
        });
    }

    pub fn found_store(&self) {
        if self.pair.update(|state| state.store_fault.take()).is_some() {
            info!("the store {} is back", self.pair.settings.store());
        }
    }

    /// Ends a turn as the active gateway, without a switchover.
    pub fn step_down(&mut self, why: &str) {
        let has_served = self.pair.update(|state| {
            state.set_role(false);
            state.promised_until = Instant::now() + self.pair.settings.lease;
            state.saved.epoch > 0
        });
        match has_served {
            true => warn!("this gateway is now the standby: {why}"),
            false => info!("this gateway is the standby: {why}"),
        }
        (self.progress, self.in_doubt_since) = (Progress::default(), None);
        self.pair.wants_switchover.store(false, SeqCst);
        let _ = self.notify(Notice::Demote { planned: false });
    }

    /// Waits while the signalling thread is behind, and fails once it has ended.
    pub fn notify(&self, notice: Notice) -> Result<()> {
        let sent = self.notices.blocking_send(notice);
        ensure!(sent.is_ok(), "the gateway is stopping");
        Ok(())
    }

    /// A term of this gateway, behind both the store's and every one that it knows of.
    pub fn next_term(&self, store: &Store, last: Option<&Term>) -> Term {
        let saved = self.pair.read(|state| state.saved.clone());
        Term {
            epoch: saved.epoch.max(last.map_or(0, |last| last.epoch)) + 1,
            holder: Contact::own(&self.pair),
            server: store.server.clone(),
            restart_counter: saved.restart_counter,
            priority: saved.priority,
            standby: None,
            successor: None,
            addresses: self.pair.settings.addresses.clone(),
            max_bearers: self.pair.settings.max_bearers,
        }
    }

    /// Writes a new term. With `previous` as [`Id::NONE`], readers wait for a snapshot.
    pub fn begin_term(
        &mut self,
        store: &mut Store,
        term: &Term,
        lease: Duration,
        previous: Id,
    ) -> Result<bool> {
        let first = Entry::header(previous, 0);
        if !store.commit(lease, Some(term), Some(&first))? {
            return Ok(false);
        }
        let entry = Entry::decode(&first);
        (self.progress).advance(Id::first(term.epoch), entry.as_ref(), first.len());
        self.server.clone_from(&store.server);
        Ok(true)
    }
}

/// One printable line. The client library's errors repeat their causes, so those are left out.
pub(super) fn describe(error: &anyhow::Error) -> String {
    let timed_out = error
        .downcast_ref()
        .is_some_and(redis::RedisError::is_timeout);
    match timed_out {
        true => "no answer in time".into(),
        false => error.to_string().replace(char::is_control, " "),
    }
}
