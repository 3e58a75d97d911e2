//! What a config file changes for a running gateway, key by key.
//!
//! The settings in force are kept as a TOML table. A reload replaces the keys that can change, so
//! each of the others keeps its value from the start, and is named for as long as the file differs.

use std::collections::BTreeSet;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use toml::{Table, Value};

use super::{Config, ConfigFile, Options, Source, local};

/// The keys that a reload applies. Any other needs a restart.
pub(super) const RELOADABLE: &[&str] = &[
    "verbose",
    "log-format",
    "log-rate",
    "log-procedures",
    "t3",
    "n3",
    "echo-interval",
    "path-failure-timeout",
    "report-wait",
    "forwarding-timeout",
    "paging-timeout",
    "load-control",
    "overload-control",
    "throttle-on-overload",
    "pgw",
    "end-markers",
    "page-on-late-error-indication",
    "dscp",
    "buffer-packets",
    "buffer-memory",
    "buffer-time",
    "allow-s11",
    "allow-s5c",
    "allow-s1u",
    "allow-s5u",
    "max-sessions",
    "max-peers",
    "max-pending-transactions",
    "max-cached-responses",
    "cached-response-time",
    "max-backlog",
    "error-indication-rate",
    "breakout.apn",
    "breakout.rule",
    "pmip.rule",
];

/// The keys whose values in the file are not those that were in force.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Changes {
    pub applied: Vec<String>,
    pub needs_restart: Vec<String>,
    /// Those that have no effect, because a flag of `sgw run` wins.
    pub overridden_by_flags: Vec<String>,
}

pub(crate) struct InForce {
    table: Table,
    /// The XDP programs have the code for breakout only if the start had an APN for it.
    has_breakout: bool,
}

impl InForce {
    pub fn at_start(file: &ConfigFile, config: &Config) -> Self {
        Self {
            table: comparable(file),
            has_breakout: config.datapath.breakout.is_some(),
        }
    }

    /// What is in force once `file` is applied. Fails for a file that a start would refuse.
    pub fn after(&self, source: &Source, file: &ConfigFile) -> Result<(Self, Config, Changes)> {
        let whole = source.with_flags(file.options.clone())?;
        whole.require_addresses()?;
        whole.resolve()?;

        let (old, new) = (&self.table, comparable(file));
        let mut differing: BTreeSet<String> = keys(old).chain(keys(&new)).collect();
        differing.retain(|key| get(old, key) != get(&new, key));
        let (reloadable, fixed): (Vec<_>, Vec<_>) = differing.into_iter().partition(|key| {
            RELOADABLE.contains(&key.as_str())
                && (self.has_breakout || !key.starts_with("breakout."))
        });
        let table = (reloadable.iter()).fold(old.clone(), |table, key| with(table, key, &new));
        let resolve = |table: Table| source.with_flags(Options::deserialize(table)?)?.resolve();
        let config = resolve(table.clone()).with_context(|| {
            format!(
                "this needs a restart, since it holds only with the new {}",
                fixed.join(", ")
            )
        })?;

        // A default that is written out, or "2s" in place of "2000ms", is no change.
        let settings = format!("{config:?}");
        let matters = |key: &String, other: &Table| {
            let other = resolve(with(table.clone(), key, other));
            // The pair's settings do not print, since they hold a password.
            key.starts_with("replicate")
                || key == "partner-port"
                || !other.is_ok_and(|other| format!("{other:?}") == settings)
        };
        let mut changes = Changes::default();
        for (keys, other, list) in [
            (reloadable, old, &mut changes.applied),
            (fixed, &new, &mut changes.needs_restart),
        ] {
            for key in keys {
                if source.has_flag(&key) {
                    changes.overridden_by_flags.push(key);
                } else if matters(&key, other) {
                    list.push(key);
                }
            }
        }
        let has_breakout = self.has_breakout;
        Ok((
            Self {
                table,
                has_breakout,
            },
            config,
            changes,
        ))
    }
}

/// The file's table, with addresses in place of interfaces' names, and one name for each key.
fn comparable(file: &ConfigFile) -> Table {
    let mut table = file.table.clone();
    for (key, given) in file.options.addresses() {
        if let Some(value) = table.get_mut(key) {
            *value = Value::Array(
                local(given)
                    .iter()
                    .map(|it| it.to_string().into())
                    .collect(),
            );
        }
    }
    if let Some(value) = table.remove("interfaces") {
        table.insert("interface".into(), value);
    }
    table
}

/// The keys, with those of a section as `section.key`.
fn keys(table: &Table) -> impl Iterator<Item = String> {
    table.iter().flat_map(|(key, value)| match value {
        Value::Table(section) => section.keys().map(|it| format!("{key}.{it}")).collect(),
        _ => vec![key.clone()],
    })
}

fn get<'a>(table: &'a Table, key: &str) -> Option<&'a Value> {
    match key.split_once('.') {
        Some((section, key)) => table.get(section)?.get(key),
        None => table.get(key),
    }
}

/// `table`, with `key` as `other` has it.
fn with(mut table: Table, key: &str, other: &Table) -> Table {
    let (place, name) = match key.split_once('.') {
        Some((section, name)) => {
            let section = table.entry(section).or_insert(Table::new().into());
            (section.as_table_mut(), name)
        }
        None => (Some(&mut table), key),
    };
    if let Some(place) = place {
        place.remove(name);
        place.extend(get(other, key).map(|value| (name.to_owned(), value.clone())));
    }
    table
}
