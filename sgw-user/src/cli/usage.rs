//! `sgw usage`: sums the files of usage records, and what the running gateway has not written yet.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    fs::{self, File},
    io::{self, BufReader, ErrorKind, Write},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use anyhow::{Context, Result, bail};
use serde::Serialize;
use sgw_wire::gtpv2::Imsi;

use super::{
    common::View,
    output::{or_dash, print, print_json, table},
};
use crate::daemon::{
    admin::{Answer, NotRunning, Request},
    usage::{FINISHED, Format, Item, Note, OPEN, Summary},
};

/// A file's time may be this much behind the closing time of a record in it, if the clock was set.
const CLOCK_SKEW: Duration = Duration::from_hours(1);

#[derive(clap::Args)]
pub(super) struct Args {
    /// Only this subscriber
    #[arg(long)]
    imsi: Option<Imsi>,
    /// Only records closed from this time on: 2026-01-31, 2026-01-31T12:00:00Z, or 2h for 2 h ago
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    since: Option<SystemTime>,
    /// Sum the files in this directory alone, and ask no gateway
    #[arg(long, value_name = "DIR")]
    usage_dir: Option<PathBuf>,
    #[command(flatten)]
    view: View,
}

/// One subscriber's usage.
#[derive(Default, Serialize)]
struct Sum {
    imsi: Option<String>,
    /// How many closed records are in the sum, and how many open ones.
    records: u64,
    open_bearers: u64,
    uplink_bytes: u64,
    downlink_bytes: u64,
    uplink_packets: u64,
    downlink_packets: u64,
}

#[derive(Default)]
struct Sums {
    imsi: Option<String>,
    since: Option<SystemTime>,
    by_imsi: BTreeMap<Option<String>, Sum>,
    /// What the running gateway has said. It goes on closing and writing records meanwhile.
    node_id: String,
    last_closed: u64,
    written: u64,
    /// The sequence number of each open record that is counted, by its bearer's TEID.
    open: HashMap<u32, u32>,
}

pub(super) fn run(args: Args) -> Result<()> {
    let mut sums = Sums {
        imsi: args.imsi.map(|imsi| imsi.to_string()),
        since: args.since,
        ..Sums::default()
    };
    let (target, request) = (&args.view.target, Request::Usage(args.imsi));
    let dir = match args.usage_dir.ok_or_else(|| target.request(request)) {
        Ok(dir) => dir,
        Err(Ok(answer)) => sums.add_live(answer)?,
        Err(Err(error)) if error.is::<NotRunning>() => {
            let note = Note::read(&target.state_dir).ok_or(error)?;
            warn("no gateway is running, so this is the sum of the files alone");
            note.dir
        }
        Err(Err(error)) => return Err(error),
    };
    (sums.add_files(&dir)).with_context(|| format!("cannot read {}", dir.display()))?;
    let sums: Vec<_> = sums.by_imsi.into_values().collect();
    if args.view.json {
        return print_json(&sums);
    }
    let mut total = Sum {
        imsi: Some("total".into()),
        ..Sum::default()
    };
    sums.iter().for_each(|sum| total.add(sum));
    let rows = sums.iter().chain((sums.len() != 1).then_some(&total));
    let headings = [
        "IMSI",
        ">RECORDS",
        ">OPEN BEARERS",
        ">UPLINK BYTES",
        ">DOWNLINK BYTES",
        ">UPLINK PACKETS",
        ">DOWNLINK PACKETS",
    ];
    print(|out| Ok(table(out, headings, rows.map(Sum::row))?))
}

fn warn(text: &str) {
    let _ = writeln!(io::stderr(), "sgw: {text}");
}

impl Sum {
    fn add(&mut self, other: &Self) {
        for (sum, term) in [
            (&mut self.records, other.records),
            (&mut self.open_bearers, other.open_bearers),
            (&mut self.uplink_bytes, other.uplink_bytes),
            (&mut self.downlink_bytes, other.downlink_bytes),
            (&mut self.uplink_packets, other.uplink_packets),
            (&mut self.downlink_packets, other.downlink_packets),
        ] {
            *sum = sum.saturating_add(term);
        }
    }

    fn row(&self) -> [String; 7] {
        [
            or_dash(self.imsi.as_ref()),
            self.records.to_string(),
            self.open_bearers.to_string(),
            self.uplink_bytes.to_string(),
            self.downlink_bytes.to_string(),
            self.uplink_packets.to_string(),
            self.downlink_packets.to_string(),
        ]
    }
}

impl Sums {
    fn add(&mut self, record: Summary, is_open: bool) -> Result<()> {
        let closed = || match is_open {
            true => Ok(SystemTime::now()),
            false => record.closing_time(),
        };
        if self.imsi.is_some() && record.imsi != self.imsi {
            return Ok(());
        } else if let Some(since) = self.since
            && closed()? < since
        {
            return Ok(());
        }
        let sum = self
            .by_imsi
            .entry(record.imsi)
            .or_insert_with_key(|imsi| Sum {
                imsi: imsi.clone(),
                ..Sum::default()
            });
        sum.add(&Sum {
            imsi: None,
            records: (!is_open).into(),
            open_bearers: is_open.into(),
            uplink_bytes: record.uplink_bytes,
            downlink_bytes: record.downlink_bytes,
            uplink_packets: record.uplink_packets,
            downlink_packets: record.downlink_packets,
        });
        Ok(())
    }

    /// Whether one of the running gateway's records has been counted while it was open.
    fn was_open(&self, record: &Summary) -> bool {
        let counted = self.open.get(&record.sgw_teid);
        !(1..=self.last_closed).contains(&record.local_sequence_number)
            && counted.is_some_and(|&open| open <= record.sequence_number)
    }

    /// Returns the gateway's usage directory.
    fn add_live(&mut self, mut answer: Answer) -> Result<PathBuf> {
        let mut dir = PathBuf::new();
        loop {
            match answer.one()? {
                Item::Start {
                    directory,
                    node_id,
                    last_closed,
                } => (dir, self.node_id, self.last_closed) = (directory, node_id, last_closed),
                Item::Open(record) => {
                    self.open.insert(record.sgw_teid, record.sequence_number);
                    self.add(record, true)?;
                }
                Item::Unwritten(record) if self.was_open(&record) => {}
                Item::Unwritten(record) => self.add(record, false)?,
                Item::End { written } => {
                    self.written = written;
                    return Ok(dir);
                }
            }
        }
    }

    /// The open files come first, so that one which is finished meanwhile is found under one name
    /// or the other.
    fn add_files(&mut self, dir: &Path) -> Result<()> {
        let mut seen = HashSet::new();
        for prefix in [OPEN, FINISHED] {
            for entry in fs::read_dir(dir)? {
                let entry = entry?;
                let is_ours = entry.file_name().to_string_lossy().starts_with(prefix);
                let Some(format) = Format::of(&entry.path()).filter(|_| is_ours) else {
                    continue;
                };
                let file = match File::open(entry.path()) {
                    Err(error) if error.kind() == ErrorKind::NotFound => continue,
                    file => file?,
                };
                let metadata = file.metadata()?;
                let latest = metadata.modified()? + CLOCK_SKEW;
                if seen.insert(metadata.ino()) && self.since.is_none_or(|since| since <= latest) {
                    self.add_file(&entry.path(), format, file)?;
                }
            }
        }
        Ok(())
    }

    fn add_file(&mut self, path: &Path, format: Format, file: File) -> Result<()> {
        let mut damaged = 0;
        format.decode(BufReader::new(file), |record, _| {
            let added = record.and_then(|record| {
                let is_counted = record.node_id == self.node_id
                    && (record.local_sequence_number > self.written || self.was_open(&record));
                match is_counted {
                    true => Ok(()),
                    false => self.add(record, false),
                }
            });
            damaged += u64::from(added.is_err());
            Ok(())
        })?;
        if damaged > 0 {
            warn(&format!("{path:?} has {damaged} lines that are no record"));
        }
        Ok(())
    }
}

/// A date or a time in UTC or with an offset, seconds since 1970, or a length of time ago.
fn parse_time(text: &str) -> Result<SystemTime> {
    let at_offset = || {
        let (local, offset) = text.split_at_checked(text.len().checked_sub(6)?)?;
        let (hours, minutes) = offset.get(1..)?.split_once(':')?;
        let minutes = 60 * u64::from(hours.parse::<u8>().ok()?) + minutes.parse::<u64>().ok()?;
        let local = humantime::parse_rfc3339_weak(local).ok()?;
        match offset.get(..1)? {
            "+" => local.checked_sub(Duration::from_mins(minutes)),
            "-" => local.checked_add(Duration::from_mins(minutes)),
            _ => None,
        }
    };
    let in_utc = || {
        let mut rests = ["", ":00", "T00:00:00"].into_iter();
        rests.find_map(|rest| humantime::parse_rfc3339_weak(&format!("{text}{rest}")).ok())
    };
    let unix = || UNIX_EPOCH.checked_add(Duration::from_secs(text.parse().ok()?));
    let ago = || {
        let time = humantime::parse_duration(text.strip_suffix(" ago").unwrap_or(text)).ok()?;
        SystemTime::now().checked_sub(time)
    };
    match at_offset().or_else(in_utc).or_else(unix).or_else(ago) {
        Some(time) => Ok(time),
        None => bail!("write a time such as 2026-01-31, 2026-01-31T12:00:00Z, or 2h for 2 h ago"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn since_takes_dates_times_and_ages() {
        let midnight = UNIX_EPOCH + Duration::from_secs(1_769_817_600);
        for text in [
            "2026-01-31",
            "2026-01-31 00:00",
            "2026-01-31T00:00:00Z",
            "2026-01-31T00:00:00.000+00:00",
            "2026-01-31T05:30:00+05:30",
            "2026-01-30T23:00:00-01:00",
            "1769817600",
        ] {
            assert_eq!(parse_time(text).unwrap(), midnight, "{text}");
        }
        let age = parse_time("2h").unwrap().elapsed().unwrap();
        assert_eq!(age.as_secs() / 600, 12);
        for text in ["", "yesterday", "2026-13-01", "é2026é"] {
            assert!(parse_time(text).is_err(), "{text}");
        }
    }
}
