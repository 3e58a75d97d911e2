//! `sgw stats`.

use std::{
    collections::BTreeMap,
    io::{self, Write},
};

use anyhow::Result;
use serde::Serialize;
use serde_json::Value;
use sgw_datapath::{DropReason, SlowReason};

use super::output::{print, print_json, table};
use crate::daemon::admin::{Request, Stats};

pub(super) type Args = super::common::View;

pub(super) fn run(args: Args) -> Result<()> {
    let stats: Stats = args.target.request(Request::Stats)?.one()?;
    if args.json {
        return print_json(&stats);
    }
    print(|out| {
        let (datapath, control) = (&stats.datapath, &stats.control);
        numbers(out, "USER PLANE", datapath)?;
        let drops = DropReason::ALL.iter().map(|it| (it.name(), it.help()));
        reasons(out, "DROPPED", &datapath.drops, drops)?;
        let slow = SlowReason::ALL.iter().map(|it| (it.name(), it.help()));
        reasons(out, "LEFT TO THE SLOW PATH", &datapath.passed_up, slow)?;
        numbers(out, "SIGNALLING", control)?;
        numbers(out, "MESSAGES RECEIVED", &control.received)?;
        numbers(out, "MESSAGES SENT", &control.sent)?;
        numbers(out, "REQUESTS REFUSED", &control.rejected)?;
        numbers(out, "MESSAGES DISCARDED", &control.discarded)?;
        numbers(out, "STORED STATE", &stats.store)
    })
}

/// The plain numbers of a group, under their names in JSON.
fn numbers(out: &mut dyn Write, title: &str, group: &impl Serialize) -> Result<()> {
    let Value::Object(mut fields) = serde_json::to_value(group)? else {
        return Ok(());
    };
    fields.retain(|_, value| value.is_number() || value.is_boolean());
    if !fields.is_empty() {
        let row = |(name, value): (String, Value)| [name, value.to_string()];
        table(out, [title, ">"], fields.into_iter().map(row))?;
        writeln!(out)?;
    }
    Ok(())
}

/// The reasons that have occurred, with what each means.
fn reasons<'a>(
    out: &mut dyn Write,
    title: &str,
    counts: &BTreeMap<String, u64>,
    help: impl Iterator<Item = (&'a str, &'a str)>,
) -> io::Result<()> {
    let help: BTreeMap<_, _> = help.collect();
    let row = |(name, count): (&String, &u64)| {
        let help = help.get(name.as_str()).copied().unwrap_or_default();
        [name.clone(), count.to_string(), help.trim().to_owned()]
    };
    let occurred = counts.iter().filter(|(_, count)| **count > 0);
    let total = counts.values().sum::<u64>().to_string();
    let total = ["total".into(), total, String::new()];
    table(out, [title, ">", ""], occurred.map(row).chain([total]))?;
    writeln!(out)
}
