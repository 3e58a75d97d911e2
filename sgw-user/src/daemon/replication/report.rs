//! What `sgw status`, the metrics and `sgw switchover` see of the pair.

use std::{
    sync::atomic::Ordering::SeqCst,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, bail};
use serde::{Deserialize, Serialize};

use super::pair::{Pair, State};

/// A gateway counts as joining until it is in sync, but for no longer than this.
const JOINING: Duration = Duration::from_secs(3);
const SWITCHOVER_TIMEOUT: Duration = Duration::from_secs(15);
/// How long a switchover waits for a standby that is catching up.
const SYNC_TIMEOUT: Duration = Duration::from_secs(3);
const POLL: Duration = Duration::from_millis(10);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Role {
    Active,
    Standby,
    /// It is finding its role, or loading the state.
    Joining,
    /// It was active, and its lease has run out.
    Suspended,
}

impl Role {
    pub const ALL: [Self; 4] = [Self::Active, Self::Standby, Self::Joining, Self::Suspended];

    pub fn name(self) -> &'static str {
        match self {
            Self::Active => "active",
            Self::Standby => "standby",
            Self::Joining => "joining",
            Self::Suspended => "suspended",
        }
    }

    fn of(state: &State) -> Self {
        match state.saved.is_active {
            true if state.has_lease() && state.forwards => Self::Active,
            true if state.saved.epoch == 0 || state.has_lease() => Self::Joining,
            true => Self::Suspended,
            false if state.in_sync || state.role_since.elapsed() > JOINING => Self::Standby,
            false => Self::Joining,
        }
    }
}

/// These are fields of the status itself.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Report {
    pub role: Role,
    /// The other gateway's host, while it shows signs of life.
    pub partner: Option<String>,
    /// For how long the standby has been behind the stream.
    pub lag_seconds: Option<f64>,
    pub replication: Details,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Details {
    pub name: String,
    pub store: String,
    pub store_reachable: bool,
    pub partner_reachable: bool,
    /// A failover now would keep every session.
    pub in_sync: bool,
    pub has_addresses: bool,
    pub epoch: u64,
    pub takeovers: u64,
    pub alarms: Vec<String>,
}

impl Pair {
    pub fn report(&self) -> Report {
        self.read(|state| {
            // Reports of the lag come with every renewal. Once they stop, the lag grows.
            let unreported = |since: Instant| since.elapsed().saturating_sub(self.settings.lease);
            let lag = state.lag.map(|(lag, since)| lag + unreported(since));
            let is_reported = state.lag.is_some_and(|(_, it)| unreported(it).is_zero());
            let hears_partner = self.hears_partner(state);
            let has_partner = hears_partner || is_reported;
            let partner = state.saved.partner.as_ref().filter(|_| has_partner);
            Report {
                role: Role::of(state),
                partner: partner.map(|partner| partner.describe()),
                lag_seconds: lag
                    .filter(|_| has_partner || !state.saved.is_active)
                    .map(|it| it.as_secs_f64()),
                replication: Details {
                    name: self.settings.name.clone(),
                    store: self.settings.store(),
                    store_reachable: state.store_fault.is_none(),
                    partner_reachable: hears_partner,
                    in_sync: state.in_sync,
                    has_addresses: state.has_addresses,
                    epoch: state.saved.epoch,
                    takeovers: state.takeovers,
                    alarms: alarms(state, hears_partner),
                },
            }
        })
    }

    pub(in crate::daemon) fn restart_counter(&self) -> u8 {
        self.read(|state| state.saved.restart_counter)
    }

    /// Moves the role to the other gateway, or to this one if it is the standby. Returns a line
    /// that says so when the addresses have moved too.
    pub fn switch_over(&self) -> Result<String> {
        let wait_until = |timeout, holds: &dyn Fn(&State) -> bool| {
            let start = Instant::now();
            while !self.read(holds) && start.elapsed() < timeout {
                thread::sleep(POLL);
            }
            self.read(holds)
        };
        if !wait_until(SYNC_TIMEOUT, &|state| state.in_sync) {
            let alarms = self.report().replication.alarms.join("; ");
            bail!(
                "a switchover needs a standby that is in sync, and nothing has changed: {alarms}"
            );
        }
        let (was_active, epoch) = self.read(|state| (state.saved.is_active, state.saved.epoch));
        self.wants_switchover.store(true, SeqCst);
        let has_moved = |it: &State| it.saved.is_active != was_active && it.saved.epoch > epoch;
        if !wait_until(SWITCHOVER_TIMEOUT - SYNC_TIMEOUT, &has_moved) {
            self.wants_switchover.store(false, SeqCst);
            bail!("the role has not moved; `sgw status` on both hosts shows how they stand");
        }
        // The pair is in sync again once the old active gateway has stopped forwarding.
        let is_whole = wait_until(SWITCHOVER_TIMEOUT / 2, &|state| state.in_sync);
        let report = self.report();
        let partner = report.partner.unwrap_or_else(|| "the partner".into());
        let mut line = match was_active {
            true => format!("{partner} is now active, and this gateway is its standby"),
            false => format!("this gateway is now active, and {partner} is its standby"),
        };
        if !is_whole {
            line += ", but not in sync yet";
        }
        if report.replication.has_addresses == was_active {
            line += ". The addresses have not moved: is keepalived running?";
        }
        Ok(line)
    }
}

fn alarms(state: &State, hears_partner: bool) -> Vec<String> {
    let (role, saved) = (Role::of(state), &state.saved);
    let is_settled = state.role_since.elapsed() > JOINING;
    let store = state.store_fault.as_ref();
    let store = store.map(|fault| format!("the store is lost: {fault}"));
    let conditions = [
        (
            role == Role::Suspended,
            "the lease has run out, so nothing is answered or forwarded",
        ),
        (
            role == Role::Active && !saved.has_standby,
            "there is no standby",
        ),
        (
            saved.stale_in.is_some(),
            "this standby is stale: the active gateway has served without the store",
        ),
        (
            !state.in_sync && (saved.has_standby || !saved.is_active),
            "the standby is not in sync",
        ),
        (
            state.in_sync && !hears_partner && is_settled,
            "the partner does not answer on its TCP port, so losing the store would stop the service",
        ),
        (
            role == Role::Active && !state.has_addresses && is_settled,
            "this host lacks the gateway's addresses: is keepalived running?",
        ),
    ];
    let raised = conditions.into_iter().filter(|(holds, _)| *holds);
    let others = raised.map(|(_, text)| text.to_owned());
    store
        .into_iter()
        .chain(state.mismatch.clone())
        .chain(others)
        .collect()
}
