//! `sgw status`.

use std::{
    io::{self, Write},
    time::Duration,
};

use anyhow::Result;

use super::output::{field, joined, print, print_json};
use crate::daemon::{
    admin::{Request, Status},
    replication::Report,
};

pub(super) type Args = super::common::View;

pub(super) fn run(args: Args) -> Result<()> {
    let status: Status = match args.target.request(Request::Status) {
        Err(error) if error.is::<crate::daemon::admin::NotRunning>() => {
            return Err(super::orphans::explain(error, &args.target.state_dir));
        }
        answer => answer?.one()?,
    };
    if args.json {
        return print_json(&status);
    }
    print(|out| Ok(describe(out, &status)?))
}

fn describe_pair(out: &mut dyn Write, now: &Report) -> io::Result<()> {
    let details = &now.replication;
    field(out, "role", now.role.name())?;
    let sync = if details.in_sync { ", in sync" } else { "" };
    let partner = now.partner.as_deref().unwrap_or("none");
    field(out, "partner", format!("{partner}{sync}"))?;
    let lag = now.lag_seconds.map(|lag| format!("{:.0} ms", lag * 1e3));
    field(out, "lag", lag.as_deref().unwrap_or("-"))?;
    let (name, store, epoch) = (&details.name, &details.store, details.epoch);
    field(out, "pair", format!("{name} at {store}, epoch {epoch}"))?;
    let mut alarms = details.alarms.iter();
    alarms.try_for_each(|alarm| field(out, "ALARM", alarm))
}

fn describe(out: &mut dyn Write, now: &Status) -> io::Result<()> {
    let uptime = humantime::format_duration(Duration::from_secs(now.uptime_seconds));
    field(out, "state", &now.state)?;
    now.pair.iter().try_for_each(|it| describe_pair(out, it))?;
    let process = format!("sgw {}, pid {}, up {uptime}", now.version, now.pid);
    field(out, "process", process)?;
    field(out, "restart counter", now.restart_counter)?;
    for (name, local, advertised) in [
        ("S11", &now.s11, &now.advertise_s11),
        ("S5/S8-C", &now.s5c, &now.advertise_s5c),
        ("S1-U", &now.s1u, &now.advertise_s1u),
        ("S5/S8-U", &now.s5u, &now.advertise_s5u),
    ] {
        let mut addresses = joined(local);
        if !advertised.is_empty() {
            addresses += &format!(", advertised as {}", joined(advertised));
        }
        field(out, name, addresses)?;
    }
    for interface in &now.datapath.interfaces {
        let how = format!("{}: XDP in {} mode", interface.name, interface.mode);
        field(out, "interface", how)?;
    }
    for reason in &now.datapath.slow_path {
        field(out, "slow path", reason)?;
    }
    field(out, "UEs", now.ues)?;
    field(out, "sessions", now.sessions)?;
    let bearers = format!("{} of {}", now.bearers, now.max_bearers);
    field(out, "bearers", bearers)?;
    field(out, "tunnels", now.tunnels)?;
    for it in &now.pools {
        let unit = if it.pool.addr().is_ipv4() {
            "addresses"
        } else {
            "prefixes"
        };
        let (used, size, percent) = (it.used, it.size, it.used * 100 / it.size.max(1));
        let usage = format!("{used} of {size} {unit} in use ({percent}%)");
        field(out, "pool", format!("{} of {}: {usage}", it.pool, it.apn))?;
    }
    if let Some(error) = &now.reloads.error {
        field(out, "config", error)?;
    }
    if let keys @ [_, ..] = &now.reloads.needs_restart[..] {
        field(out, "needs a restart", keys.join(", "))?;
    }
    let stored = match now.store.healthy {
        true if now.pair.is_some() && now.store.bytes == 0 => "in the pair's store".into(),
        true => format!("{} bytes", now.store.bytes),
        false => "NOT WRITTEN (is the disk full?): a restart would lose the sessions".into(),
    };
    field(out, "stored state", stored)?;
    if now.store.unreadable_records > 0 {
        let lost = now.store.unreadable_records;
        field(
            out,
            "note",
            format!("this start could not read {lost} stored records; see the log"),
        )?;
    }
    if let Some(usage) = &now.usage {
        let (written, waiting) = (usage.written_records, usage.waiting_records);
        let dir = usage.directory.display();
        field(
            out,
            "usage records",
            format!("{written} written to {dir}, {waiting} waiting"),
        )?;
        if let Some(alarm) = &usage.alarm {
            field(
                out,
                "ALARM",
                format!("usage records are not written: {alarm}"),
            )?;
        }
        if usage.lost_records > 0 {
            let lost = usage.lost_records;
            field(
                out,
                "note",
                format!("{lost} usage records had no room to wait, and are lost"),
            )?;
        }
    }
    for thread in &now.stalled_threads {
        field(out, "STALLED", format!("thread {thread} makes no progress"))?;
    }
    let mut notes = now.store.lost_at_start.iter().chain(&now.datapath.notes);
    notes.try_for_each(|note| field(out, "note", note))
}
