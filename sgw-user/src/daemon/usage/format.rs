//! Records as lines of CSV or JSON. A record never has a line break in it.

use std::{
    io::{self, BufRead},
    path::Path,
    time::SystemTime,
};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use sgw_control::usage::Record;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Format {
    Csv,
    Jsonl,
}

/// The fields of a record that are read back.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Summary {
    pub node_id: String,
    pub local_sequence_number: u64,
    pub imsi: Option<String>,
    pub sgw_teid: u32,
    pub sequence_number: u32,
    closing_time: String,
    pub uplink_bytes: u64,
    pub downlink_bytes: u64,
    pub uplink_packets: u64,
    pub downlink_packets: u64,
}

impl Summary {
    pub fn closing_time(&self) -> Result<SystemTime> {
        humantime::parse_rfc3339(&self.closing_time).context("a closing_time is not a time")
    }
}

impl From<Record> for Summary {
    fn from(record: Record) -> Self {
        Self {
            node_id: record.node_id,
            local_sequence_number: record.local_sequence_number,
            imsi: record.imsi,
            sgw_teid: record.sgw_teid,
            sequence_number: record.sequence_number,
            closing_time: record.closing_time,
            uplink_bytes: record.uplink_bytes,
            downlink_bytes: record.downlink_bytes,
            uplink_packets: record.uplink_packets,
            downlink_packets: record.downlink_packets,
        }
    }
}

impl Format {
    pub const ALL: [Self; 2] = [Self::Csv, Self::Jsonl];

    pub fn extension(self) -> &'static str {
        match self {
            Self::Csv => "csv",
            Self::Jsonl => "jsonl",
        }
    }

    pub fn of(path: &Path) -> Option<Self> {
        let extension = path.extension()?;
        Self::ALL.into_iter().find(|it| extension == it.extension())
    }

    /// Appends a record's line, and before the first of a file the names of the columns.
    pub fn encode(self, record: &Record, is_first: bool, out: &mut Vec<u8>) -> io::Result<()> {
        if self == Self::Jsonl {
            serde_json::to_writer(&mut *out, record)?;
            out.push(b'\n');
            return Ok(());
        }
        let mut builder = csv::WriterBuilder::new();
        builder.has_headers(is_first).buffer_capacity(512);
        let mut writer = builder.from_writer(out);
        match as_text(&record.apn) {
            Some(apn) => writer.serialize(Record {
                apn,
                ..record.clone()
            }),
            None => writer.serialize(record),
        }?;
        writer.flush()
    }

    /// Calls `each` for every whole line but the names of the columns, with the offset of its end.
    pub fn decode(
        self,
        mut file: impl BufRead,
        mut each: impl FnMut(Result<Summary>, u64) -> Result<()>,
    ) -> Result<()> {
        let (mut line, mut end) = (Vec::new(), 0);
        let mut builder = csv::ReaderBuilder::new();
        builder.has_headers(false).flexible(true);
        let mut reader = builder.from_reader(io::Cursor::new(Vec::new()));
        let (mut names, mut fields) = (None, csv::ByteRecord::new());
        loop {
            line.clear();
            end += file.read_until(b'\n', &mut line)? as u64;
            // The last line may be on its way, or torn by a crash.
            if line.last() != Some(&b'\n') {
                return Ok(());
            }
            if self == Self::Jsonl {
                each(serde_json::from_slice(&line).map_err(Into::into), end)?;
                continue;
            }
            // A line at a time, so that a damaged one cannot run into the next.
            std::mem::swap(reader.get_mut().get_mut(), &mut line);
            reader.seek_raw(io::SeekFrom::Start(0), csv::Position::new())?;
            reader.read_byte_record(&mut fields)?;
            match &names {
                Some(names) => each(fields.deserialize(Some(names)).map_err(Into::into), end)?,
                None => names = Some(fields.clone()),
            }
        }
    }
}

/// The APN in a form that no spreadsheet takes for a formula, unless it has that form already. It is
/// the only text that a peer chooses freely, and comes with all but printable ASCII escaped.
fn as_text(apn: &str) -> Option<String> {
    let may_be_formula = apn.starts_with(|first: char| !first.is_ascii_alphanumeric());
    // In some locales a semicolon begins the next cell, even inside quotes.
    (may_be_formula || apn.contains(';')).then(|| {
        let prefix = if may_be_formula { "'" } else { "" };
        format!("{prefix}{}", apn.replace(';', "\\x3b"))
    })
}
