//! The gateway at one moment. The commands and the metrics show the same snapshots.

use std::{collections::BTreeMap, net::IpAddr, process};

use anyhow::Result;
use serde::{Deserialize, Serialize};
use sgw_control::{Counters, PoolReport};
use sgw_datapath::Attachment;

use crate::daemon::{
    logging, reload,
    replication::{self, Role},
    signalling::Handle,
    store::StoreReport,
    usage,
};

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Status {
    pub version: String,
    pub pid: u32,
    pub uptime_seconds: u64,
    /// `ready`, `draining` or `overloaded`, or the role of a gateway that is not the active one.
    pub state: String,
    pub restart_counter: u8,
    pub s11: Vec<IpAddr>,
    pub s5c: Vec<IpAddr>,
    pub s1u: Vec<IpAddr>,
    pub s5u: Vec<IpAddr>,
    /// The addresses that peers are given in place of those above. Empty without NAT.
    #[serde(default)]
    pub advertise_s11: Vec<IpAddr>,
    #[serde(default)]
    pub advertise_s5c: Vec<IpAddr>,
    #[serde(default)]
    pub advertise_s1u: Vec<IpAddr>,
    #[serde(default)]
    pub advertise_s5u: Vec<IpAddr>,
    pub ues: u64,
    pub sessions: u64,
    pub bearers: u64,
    pub max_bearers: u32,
    pub tunnels: u64,
    /// The address pools of local breakout.
    #[serde(default)]
    pub pools: Vec<PoolReport>,
    #[serde(default)]
    pub reloads: reload::Report,
    pub datapath: Attachment,
    pub store: StoreReport,
    /// The threads that make no progress. `/health` fails while there are any.
    #[serde(default)]
    pub stalled_threads: Vec<String>,
    /// Only with `--usage-dir`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub usage: Option<usage::Report>,
    /// Only with `--replicate`.
    #[serde(flatten)]
    pub pair: Option<replication::Report>,
}

impl Status {
    pub(in crate::daemon) fn of(handle: &Handle) -> Result<Self> {
        let (counters, restart_counter, store, pools, usage) = handle.call(|gateway| {
            let (counters, store) = (gateway.controller.counters(), &gateway.store);
            (
                counters,
                gateway.restart_counter(),
                store.report(),
                gateway.controller.pools(),
                gateway.usage_report(),
            )
        })?;
        let config = &handle.config.control;
        let state = match counters {
            Counters { draining: true, .. } => "draining",
            Counters {
                overloaded: true, ..
            } => "overloaded",
            _ => "ready",
        };
        let pair = handle.pair.as_ref().map(|pair| pair.report());
        let role = pair.as_ref().map(|pair| pair.role);
        let state = role
            .filter(|role| *role != Role::Active)
            .map_or(state, Role::name);
        Ok(Self {
            pair,
            usage,
            version: env!("CARGO_PKG_VERSION").into(),
            pid: process::id(),
            uptime_seconds: handle.started.elapsed().as_secs(),
            state: state.into(),
            restart_counter,
            s11: config.s11.iter().collect(),
            s5c: config.s5c.iter().collect(),
            s1u: config.s1u.iter().collect(),
            s5u: config.s5u.iter().collect(),
            advertise_s11: config.advertise.s11.iter().collect(),
            advertise_s5c: config.advertise.s5c.iter().collect(),
            advertise_s1u: config.advertise.s1u.iter().collect(),
            advertise_s5u: config.advertise.s5u.iter().collect(),
            ues: counters.ues,
            sessions: counters.sessions,
            bearers: counters.bearers,
            max_bearers: config.limits.bearers,
            tunnels: handle.inspector.tunnel_count(),
            pools,
            reloads: handle.reloader.report(),
            datapath: handle.inspector.attachment(),
            store,
            stalled_threads: sgw_datapath::watchdog::stalled(),
        })
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Stats {
    pub datapath: sgw_datapath::Stats,
    pub control: ControlStats,
    pub store: StoreReport,
    pub suppressed_log_lines: u64,
}

/// Gauges, and counts since this process started.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct ControlStats {
    pub ues: u64,
    pub sessions: u64,
    pub bearers: u64,
    pub tunnels: u64,
    pub forwarding_tunnels: u64,
    pub static_tunnels: u64,
    pub peers: u64,
    pub pending_transactions: u64,
    pub cached_responses: u64,
    pub draining: bool,
    pub overloaded: bool,
    pub load_percent: u8,
    pub handovers: u64,
    pub path_switches: u64,
    pub retransmissions: u64,
    pub repeated_requests: u64,
    pub timeouts: u64,
    #[serde(default)]
    pub throttled_requests: u64,
    pub peer_restarts: u64,
    pub path_failures: u64,
    pub error_indications: u64,
    pub send_errors: u64,
    /// By message type.
    pub received: BTreeMap<String, u64>,
    pub sent: BTreeMap<String, u64>,
    /// By cause.
    pub rejected: BTreeMap<String, u64>,
    /// By reason.
    pub discarded: BTreeMap<String, u64>,
}

impl Stats {
    pub(in crate::daemon) fn of(handle: &Handle) -> Result<Self> {
        let (now, send_errors, store) = handle.call(|gateway| {
            let (counters, store) = (gateway.controller.counters(), gateway.store.report());
            (counters, gateway.sockets.send_errors, store)
        })?;
        let control = ControlStats {
            ues: now.ues,
            sessions: now.sessions,
            bearers: now.bearers,
            tunnels: handle.inspector.tunnel_count(),
            forwarding_tunnels: now.forwarding_tunnels,
            static_tunnels: now.static_tunnels,
            peers: now.peers,
            pending_transactions: now.pending_transactions,
            cached_responses: now.cached_responses,
            draining: now.draining,
            overloaded: now.overloaded,
            load_percent: now.load,
            handovers: now.handovers,
            path_switches: now.path_switches,
            retransmissions: now.retransmissions,
            repeated_requests: now.repeated_requests,
            timeouts: now.timeouts,
            throttled_requests: now.throttled_requests,
            peer_restarts: now.peer_restarts,
            path_failures: now.path_failures,
            error_indications: now.error_indications,
            send_errors,
            received: by_name(&now.received, |kind| kind.name()),
            sent: by_name(&now.sent, |kind| kind.name()),
            rejected: by_name(&now.rejected, |cause| cause.name()),
            discarded: by_name(&now.discarded, |reason| Some(reason.name())),
        };
        Ok(Self {
            datapath: handle.inspector.stats(),
            control,
            store,
            suppressed_log_lines: logging::suppressed(),
        })
    }
}

/// Turns "Echo Request" into `echo_request`. Unknown values are all counted as `other`, so that
/// a peer cannot add metric labels.
fn by_name<K: Copy>(
    counts: &[(K, u64)],
    name: fn(K) -> Option<&'static str>,
) -> BTreeMap<String, u64> {
    let mut named = BTreeMap::new();
    for &(key, count) in counts {
        let words = name(key)
            .unwrap_or("other")
            .split(|c: char| !c.is_ascii_alphanumeric());
        let words: Vec<_> = words.filter(|word| !word.is_empty()).collect();
        *named.entry(words.join("_").to_lowercase()).or_default() += count;
    }
    named
}
