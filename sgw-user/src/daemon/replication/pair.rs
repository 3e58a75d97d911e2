//! What the replication threads and the signalling thread share: the role, and the right to serve.

use std::{
    fs::{self, File},
    io::{self, Write},
    os::unix::fs::OpenOptionsExt,
    path::Path,
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};
use sgw_datapath::Lease;
use tokio::sync::Notify;
use tracing::warn;

use super::{
    Settings,
    partner::{Contact, Node, Run},
};

const FILE: &str = "pair.json";

/// The part of the state that outlives the process.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Saved {
    pub node: Node,
    /// The latest epoch that this gateway knows of. 0 until it has joined a pair.
    pub epoch: u64,
    /// That epoch is this gateway's. To serve, it needs the lease too.
    pub is_active: bool,
    /// Another gateway may take over, so only the store or that gateway can extend the lease.
    pub has_standby: bool,
    /// In this epoch the partner acknowledged changes that the store never got.
    pub stale_in: Option<u64>,
    pub restart_counter: u8,
    /// What the active gateway adds to keepalived's priority.
    pub priority: u8,
    pub partner: Option<Contact>,
}

impl Saved {
    pub fn read(state_dir: &Path) -> Option<Self> {
        serde_json::from_slice(&fs::read(state_dir.join(FILE)).ok()?).ok()
    }

    fn write(&self, state_dir: &Path) -> io::Result<()> {
        let (draft, mut options) = (state_dir.join("pair.new"), File::options());
        options.write(true).create(true).truncate(true).mode(0o600);
        options
            .open(&draft)?
            .write_all(&serde_json::to_vec(self)?)?;
        fs::rename(draft, state_dir.join(FILE))
    }
}

pub(super) struct State {
    pub saved: Saved,
    pub role_since: Instant,
    /// Why the store cannot be used.
    pub store_fault: Option<String>,
    /// Why this gateway cannot stand in for its partner.
    pub mismatch: Option<String>,
    /// The standby has every change, and the active gateway counts on it.
    pub in_sync: bool,
    /// How far the standby is behind, and when that was last known.
    pub lag: Option<(Duration, Instant)>,
    /// When the partner last answered on the direct link.
    pub partner_heard: Option<Instant>,
    /// The partner's process that is known to have ended.
    pub ended: Option<Run>,
    pub has_addresses: bool,
    pub takeovers: u64,

    // Of an active gateway.
    pub lease_until: Instant,
    /// The maps are ready for traffic.
    pub forwards: bool,
    /// The partner has a later epoch. The store's thread is yet to step down.
    pub is_deposed: bool,
    /// A thread makes no progress, so the lease is left to run out.
    pub is_stalled: bool,
    /// The standby knows that it is stale.
    pub partner_knows: bool,

    // Of a standby.
    /// The gateway that was last known to be active.
    pub holder: Node,
    /// The partner may count on this gateway not to take over before then.
    pub promised_until: Instant,
    pub is_taking_over: bool,
    /// The process is stopping, and will not take over any more.
    pub is_leaving: bool,
    /// After a switchover, it forwards what still reaches it until then.
    pub grace_until: Option<Instant>,
}

impl State {
    pub fn has_lease(&self) -> bool {
        self.saved.is_active && !self.is_deposed && Instant::now() < self.lease_until
    }

    /// Takes a lease that was asked for at `asked`. A tenth is left for the clocks' differences.
    pub fn extend_lease(&mut self, asked: Instant, lease: Duration) {
        self.lease_until = self.lease_until.max(asked + lease - lease / 10);
    }

    /// Whether no other gateway can take over without this one's knowledge.
    pub fn is_lone(&self) -> bool {
        self.saved.is_active && self.saved.epoch > 0 && !self.saved.has_standby
    }

    pub fn set_role(&mut self, is_active: bool) {
        let now = Instant::now();
        (self.saved.is_active, self.saved.has_standby) = (is_active, false);
        (self.role_since, self.lease_until) = (now, now);
        (self.forwards, self.is_deposed, self.partner_knows) = (false, false, false);
        (self.in_sync, self.lag, self.is_taking_over) = (false, None, false);
    }
}

pub(crate) struct Pair {
    pub(super) settings: Settings,
    pub(super) node: Node,
    pub(super) run: Run,
    /// The port on which the partner reaches this gateway.
    pub(super) port: u16,
    pub(super) lease: Arc<Lease>,
    state: Mutex<State>,
    /// Wakes the signalling thread.
    pub(super) wake: Notify,
    /// The store has every batch up to this number.
    pub(super) stored: AtomicU64,
    /// Every batch up to this number is in the maps.
    pub(super) applied: AtomicU64,
    /// How many milliseconds an End Marker may take to leave once its switch is made.
    pub(super) marker_millis: AtomicU64,
    /// The store is lost, and batches may be acknowledged without it.
    pub(super) unreplicated: AtomicBool,
    /// The datapath has started, and the signalling thread takes notices.
    pub(super) has_started: AtomicBool,
    pub(super) wants_snapshot: AtomicBool,
    pub(super) wants_switchover: AtomicBool,
}

impl Pair {
    pub(super) fn new(settings: Settings, saved: Saved, port: u16, lease: Arc<Lease>) -> Self {
        let now = Instant::now();
        let state = State {
            role_since: now,
            store_fault: None,
            mismatch: None,
            in_sync: false,
            lag: None,
            partner_heard: None,
            ended: None,
            has_addresses: false,
            takeovers: 0,
            lease_until: now,
            forwards: saved.is_active,
            is_deposed: false,
            is_stalled: false,
            partner_knows: false,
            holder: Node::default(),
            // The process before this one may have made a promise.
            promised_until: now + settings.lease,
            is_taking_over: false,
            is_leaving: false,
            grace_until: None,
            saved,
        };
        Self {
            node: state.saved.node,
            run: Run(rand::random()),
            port,
            lease,
            state: Mutex::new(state),
            wake: Notify::new(),
            stored: 0.into(),
            applied: 0.into(),
            marker_millis: 0.into(),
            unreplicated: false.into(),
            has_started: false.into(),
            wants_snapshot: false.into(),
            wants_switchover: false.into(),
            settings,
        }
    }

    pub(super) fn read<T>(&self, look: impl FnOnce(&State) -> T) -> T {
        look(&self.lock())
    }

    /// Changes the state, and then makes the file, XDP's lease and the signalling thread follow.
    pub(super) fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.lock();
        let before = state.saved.clone();
        let outcome = change(&mut state);
        let serves = state.saved.is_active && !state.is_deposed;
        let until = Some(state.lease_until).filter(|_| serves && state.forwards);
        self.lease.set(until.or(state.grace_until));
        if state.saved != before {
            self.save(&state.saved);
        }
        let is_covered = state.is_lone() || state.partner_knows;
        let unreplicated = serves && state.store_fault.is_some() && is_covered;
        if self.unreplicated.swap(unreplicated, SeqCst) != unreplicated {
            self.wake.notify_one();
        }
        outcome
    }

    pub(super) fn save(&self, saved: &Saved) {
        if let Err(error) = saved.write(&self.settings.state_dir) {
            // A file that is out of date must not be found by the next start.
            let _ = fs::remove_file(self.settings.state_dir.join(FILE));
            warn!("cannot write {FILE} in the state directory: {error}");
        }
    }

    /// The length of the next lease.
    pub(super) fn lease_time(&self, has_standby: bool) -> Duration {
        match has_standby {
            true => self.settings.lease,
            false => self.settings.lone_lease(),
        }
    }

    pub(super) fn hears_partner(&self, state: &State) -> bool {
        (state.partner_heard).is_some_and(|heard| heard.elapsed() < self.settings.lease)
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
