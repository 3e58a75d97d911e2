//! What `sgw status`, the metrics and `sgw usage` learn of usage records from a running gateway.

use std::{path::PathBuf, time::Duration};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use sgw_wire::gtpv2::Imsi;

use super::{SLICE, Summary, Usage};
use crate::daemon::{gateway::Gateway, signalling::Handle};

/// A disk that takes longer than this for a record raises the alarm.
const SLOW_DISK: Duration = Duration::from_secs(10);

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Report {
    pub directory: PathBuf,
    /// Why records are not written now.
    pub alarm: Option<String>,
    /// These counts are since the process started.
    pub written_records: u64,
    pub lost_records: u64,
    pub write_errors: u64,
    /// The closed records that are in the stored state.
    pub waiting_records: u64,
}

/// An item of the answer to `sgw usage`. They come in this order.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Item {
    /// A record with a higher local sequence number may be one that is listed as open.
    Start {
        directory: PathBuf,
        node_id: String,
        last_closed: u64,
    },
    Open(Summary),
    /// The record of a bearer that has ended, or a closed one that may not be in the files.
    Unwritten(Summary),
    /// The gateway's records in the files that have a higher number are listed above, or newer.
    End {
        written: u64,
    },
}

impl Usage {
    pub(super) fn alarm(&self) -> Option<String> {
        let outcome = self.writer.outcome();
        let oldest = self.in_flight.iter().find(|it| it.0 > outcome.synced);
        let hangs = oldest.is_some_and(|it| it.2.elapsed() > SLOW_DISK);
        let slow = || format!("{} takes no writes", self.settings.dir.display());
        outcome.error.clone().or(hangs.then(slow))
    }
}

impl Gateway {
    pub(in crate::daemon) fn usage_report(&self) -> Option<Report> {
        let (usage, progress) = (self.usage.as_ref()?, self.controller.usage_progress());
        let (alarm, outcome) = (usage.alarm(), usage.writer.outcome());
        Some(Report {
            directory: usage.settings.dir.clone(),
            alarm,
            written_records: outcome.records,
            lost_records: progress.lost,
            write_errors: outcome.errors,
            waiting_records: progress.waiting,
        })
    }
}

/// Lists all usage that is not in the files, of one subscriber or of all.
pub(in crate::daemon) fn list(
    handle: &Handle,
    imsi: Option<Imsi>,
    mut reply: impl FnMut(Item) -> Result<()>,
) -> Result<()> {
    let settings = handle
        .config
        .usage
        .as_ref()
        .zip(handle.config.control.usage);
    let (settings, control) =
        settings.context("this gateway makes no usage records: it runs without --usage-dir")?;
    reply(Item::Start {
        directory: settings.dir.clone(),
        node_id: sgw_control::usage::node_name(control.node_id),
        last_closed: handle.call(|gateway| gateway.controller.usage_progress().last_closed)?,
    })?;
    let mut cursor = Some(0);
    while let Some(from) = cursor {
        let open;
        (open, cursor) = handle.call(move |it| it.controller.open_records(imsi, from, SLICE))?;
        (open.into_iter()).try_for_each(|record| reply(Item::Open(record.into())))?;
    }
    let (unwritten, written) = handle.call(move |gateway| {
        let usage = gateway.usage.as_ref();
        let written = usage.map_or(0, |usage| usage.writer.outcome().synced);
        (gateway.controller.unwritten_records(imsi, written), written)
    })?;
    (unwritten.into_iter()).try_for_each(|record| reply(Item::Unwritten(record.into())))?;
    reply(Item::End { written })
}
