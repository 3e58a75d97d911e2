//! The real binary as an operator meets it: its commands, its starts and stops, its stored state.

mod alerts;
mod commands;
mod metrics;
mod reload;
mod restarts;
mod starts;
mod storage;
mod subscribers;
mod supervision;
mod trace;

use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use sgw::{
    lab::{Lab, Setup, Ue, wait_until},
    wire::gtpv2::Recovery,
};

/// A lab whose gateway is yet to be started.
fn prepared(flags: &str) -> Result<Lab> {
    sgw_tests::require_root();
    // Small maps load quickly.
    let config = "max-bearers = 1000";
    Lab::prepare(
        sgw_tests::sgw(),
        Setup::default().flags(flags).config(config),
    )
}

fn started(flags: &str) -> Result<Lab> {
    let mut lab = prepared(flags)?;
    lab.sgw.start()?;
    Ok(lab)
}

/// A UE with traffic that needs no process: XDP knows the way to the PGW and to both eNodeBs.
fn busy_ue(lab: &mut Lab) -> Result<Ue> {
    let mut ue = lab.attach()?;
    ue.start_traffic();
    for target in [&lab.enb2, &lab.enb1] {
        ue.x2(target)?;
        lab.traffic.flow()?;
    }
    wait_until("the slow path to fall idle", || {
        let before = lab.sgw.counter("/datapath/slow_packets")?;
        lab.traffic.flow()?;
        Ok(lab.sgw.counter("/datapath/slow_packets")? == before)
    })?;
    Ok(ue)
}

fn imsi(ue: &Ue) -> String {
    ue.imsi.expect("the lab's UEs have one").to_string()
}

fn list(lab: &Lab, words: &str) -> Result<Vec<Value>> {
    Ok(serde_json::from_value(lab.sgw.json(words)?)?)
}

/// As the MME sees it.
fn restart_counter(lab: &Lab) -> Result<u8> {
    let echo = lab.mme.peer.echo(lab.access.address)?;
    let Recovery(counter) = echo.ies().get(0).context("the Echo has no Recovery")?;
    Ok(counter)
}

/// Whether any device of the gateway's namespace has an XDP program.
fn has_xdp(lab: &Lab) -> Result<bool> {
    Ok(lab.sgw.netns.ip("link show")?.contains("xdp"))
}

/// What a command says as it fails.
fn refusal(mut command: Command) -> Result<String> {
    let output = command.output()?;
    let said = String::from_utf8(output.stderr)?;
    let code = output.status.code();
    ensure!(
        matches!(code, Some(1 | 2)),
        "it ended with {code:?}: {said}"
    );
    Ok(said)
}

#[track_caller]
fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "{part:?} is not in:\n{text}");
    }
}
