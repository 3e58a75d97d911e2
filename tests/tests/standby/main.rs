//! An active and a standby gateway, with a real Redis and a real keepalived.
//!
//! `SGW_LEASE` replaces the lease, which is long here so that a busy machine causes no failover.

mod failover;
mod monitoring;
mod partitions;
mod planned;
mod stores;
mod usage;

use std::env;

use anyhow::{Context, Result};
use serde_json::Value;
use sgw::{
    lab::{Lab, Machine, Pair, Setup, Ue},
    wire::gtpv2::Recovery,
};

/// A lab whose gateway is a pair.
struct Site {
    pair: Pair,
    lab: Lab,
}

impl Site {
    fn prepare(setup: Setup) -> Result<Self> {
        sgw_tests::require_root();
        let lease = env::var("SGW_LEASE").unwrap_or_else(|_| "1500ms".into());
        let setup = setup.flags(&format!("--replicate-lease {lease} --max-bearers 20000"));
        let mut lab = Lab::prepare(sgw_tests::sgw(), setup)?;
        lab.traffic.allow_repeated_end_markers();
        let pair = Pair::prepare(&mut lab)?;
        Ok(Self { pair, lab })
    }

    /// Machine 0 is active, and one UE is attached.
    fn start(setup: Setup) -> Result<(Self, Ue)> {
        let mut site = Self::prepare(setup)?;
        site.pair.start()?;
        let ue = site.lab.attach()?;
        Ok((site, ue))
    }

    fn machine(&self, index: usize) -> &Machine {
        &self.pair.machines[index]
    }

    fn wait_for_role(&self, index: usize, role: &str) -> Result<()> {
        let what = format!("gateway {index} to be {role}");
        (self.pair).wait_until(&what, || self.machine(index).status()["role"] == role)
    }

    fn wait_until_serves(&self, index: usize) -> Result<()> {
        let what = format!("gateway {index} to serve");
        self.pair.wait_until(&what, || self.machine(index).serves())
    }

    fn wait_for_alarm(&self, index: usize, words: &str) -> Result<()> {
        let alarms = || self.machine(index).status()["replication"]["alarms"].to_string();
        let what = format!("gateway {index} to raise the alarm {words:?}");
        self.pair.wait_until(&what, || alarms().contains(words))
    }

    /// As an MME sees it.
    fn restart_counter(&self) -> Result<u8> {
        let answer = self.lab.mme.peer.echo(self.lab.access.address)?;
        let recovery: Recovery = answer.ies().get(0).context("Echo has no Recovery")?;
        Ok(recovery.0)
    }

    /// All that a gateway says of its sessions, in the order of their IMSIs.
    fn sessions(&self, index: usize) -> Result<Vec<Value>> {
        let mut sessions = self.machine(index).sgw.list("sessions")?;
        for tunnel in sessions
            .iter_mut()
            .flat_map(|it| it["tunnels"].as_array_mut())
            .flatten()
        {
            // Each host counts for itself, and has its own next hops.
            *tunnel = ["teid", "action", "remote_teid"]
                .map(|it| tunnel[it].clone())
                .into();
        }
        sessions.sort_by_key(|session| session["imsi"].to_string());
        Ok(sessions)
    }

    /// The UE has traffic before and after a handover, and loses none.
    fn expect_service(&self, ue: &mut Ue) -> Result<()> {
        let lab = &self.lab;
        let target = match ue.access.radio.name == lab.enb1.name {
            true => &lab.enb2,
            false => &lab.enb1,
        };
        // The PGW may have missed the move of the addresses, and learns of it from ARP.
        lab.settle()?;
        ue.start_traffic();
        let served = (lab.traffic.flow())
            .and_then(|()| ue.x2(target))
            .and_then(|()| lab.traffic.flow())
            .and_then(|()| lab.check());
        served.map_err(|error| self.pair.explain(error))
    }
}
