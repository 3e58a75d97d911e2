//! The results of a run: as JSON, as tables and as a chart.

mod chart;
mod tables;

use std::fs;

use anyhow::{Result, ensure};
use nix::sys::utsname::uname;
use serde::{Deserialize, Serialize};

use super::{
    cpus::Cpus,
    measure::{
        churn::Churn,
        forwarding::{Forwarding, Rounds},
        order::Order,
        restart::Restart,
        signalling::Signalling,
        throughput::Throughput,
    },
    testbed::OWN_NAME,
};

/// The results of a run. The field names are those of `--json`.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Report {
    /// The version of `sgw`.
    pub version: String,
    /// Whether the binary was built without optimisation.
    pub debug_build: bool,
    /// The kernel's release.
    pub kernel: String,
    /// The CPU's model.
    pub cpu: String,
    /// How many CPUs the benchmark could use.
    pub cores: usize,
    /// The kind of links that the traffic crossed.
    pub links: String,
    /// The gateway's XDP mode, unless the gateway is remote.
    pub xdp_mode: Option<String>,
    /// How often each measurement was repeated.
    pub rounds: u32,
    /// The length of one round.
    pub round_seconds: f64,
    /// Packet rates in a closed loop.
    pub forwarding: Vec<Forwarding>,
    /// The highest rates without loss, for a remote gateway.
    pub throughput: Vec<Throughput>,
    /// Attaches and handovers without traffic.
    pub signalling: Vec<Signalling>,
    /// Loss and End Marker order in handovers under load.
    pub handovers_under_load: Vec<Order>,
    /// The time to recover from `kill -9`.
    pub restart: Option<Restart>,
    /// Memory over a long run.
    pub churn: Option<Churn>,
    /// What was left out or went wrong, in words.
    pub notes: Vec<String>,
}

impl Report {
    pub(super) fn new(cpus: &Cpus, links: &str, rounds: Rounds) -> Result<Self> {
        let system = uname()?;
        let cpuinfo = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
        let model = cpuinfo.lines().find(|line| line.starts_with("model name"));
        let model = model.and_then(|line| Some(line.split_once(':')?.1.trim().into()));
        Ok(Self {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            debug_build: cfg!(debug_assertions),
            kernel: system.release().to_string_lossy().into_owned(),
            cpu: model.unwrap_or(system.machine().to_string_lossy().into_owned()),
            cores: cpus.all().len(),
            links: links.to_owned(),
            rounds: rounds.count,
            round_seconds: rounds.duration.as_secs_f64(),
            ..Self::default()
        })
    }

    pub(super) fn note(&mut self, note: String) {
        if !self.notes.contains(&note) {
            self.notes.push(note);
        }
    }

    /// Fails if this gateway lost, reordered or leaked something. Being slow is no failure.
    pub fn check(&self) -> Result<()> {
        let rates = self.forwarding.iter().flat_map(|case| &case.gateways);
        let mut rates = rates.filter(|result| result.gateway == OWN_NAME);
        ensure!(
            rates.all(|result| result.rate.lost + result.rate.misdelivered == 0),
            "packets were lost, or came on a wrong tunnel"
        );
        let orders = self.handovers_under_load.iter();
        let mut orders = orders.filter(|order| order.gateway == OWN_NAME && !order.naive_markers);
        ensure!(
            orders.all(Order::is_faultless),
            "a handover lost packets or its End Marker, or packets followed the marker"
        );
        let mut churns = self.churn.iter();
        ensure!(
            churns.all(|churn| churn.sessions_left + churn.tunnels_left == 0),
            "sessions or tunnels were left after the last detach"
        );
        Ok(())
    }
}
