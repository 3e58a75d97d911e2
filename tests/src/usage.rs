//! Reads usage records as a collector would, with no code of the gateway's.

use std::{fs, path::Path};

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use sgw::lab::{Lab, wait_for};
use tempfile::TempDir;

/// The names of the volumes in a record.
pub const VOLUMES: [&str; 4] = [
    "uplink_packets",
    "downlink_packets",
    "uplink_bytes",
    "downlink_bytes",
];

/// A directory for a gateway's records in JSON.
pub struct UsageDir(TempDir);

impl UsageDir {
    pub fn new() -> Result<Self> {
        Ok(Self(TempDir::with_prefix("sgw-usage-")?))
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }

    /// The flags of `sgw run` that name it.
    pub fn flags(&self) -> String {
        format!("--usage-dir {} --usage-format jsonl", self.path().display())
    }

    /// The whole lines of every file, in the order of their local sequence numbers. No file may be
    /// renamed meanwhile.
    pub fn records(&self) -> Result<Vec<Value>> {
        let mut records = Vec::new();
        for entry in fs::read_dir(self.path())? {
            let text = fs::read_to_string(entry?.path())?;
            for line in text.split_inclusive('\n').filter(|it| it.ends_with('\n')) {
                records.push(serde_json::from_str::<Value>(line).context(line.to_owned())?);
            }
        }
        records.sort_by_key(|record| number(record, "local_sequence_number"));
        Ok(records)
    }

    /// Waits until `bearers` have their last record, and returns all records. Fails if one is
    /// missing or repeated.
    pub fn of_ended(&self, bearers: usize) -> Result<Vec<Value>> {
        let records = wait_for(&format!("the last records of {bearers} bearers"), || {
            let records = self.records().unwrap_or_default();
            let ended = records.iter().filter(|record| ends_bearer(record)).count();
            Ok((ended >= bearers).then_some(records))
        })?;
        check_numbers(&records)?;
        Ok(records)
    }
}

pub fn number(record: &Value, name: &str) -> u64 {
    (record[name].as_u64()).unwrap_or_else(|| panic!("no {name} in {record}"))
}

fn ends_bearer(record: &Value) -> bool {
    let causes = ["normal_release", "abnormal_release", "sgw_change"];
    causes.iter().any(|cause| record["closing_cause"] == *cause)
}

/// Both the gateway's and each bearer's sequence numbers must count from 1, with no gap or repetition.
pub fn check_numbers(records: &[Value]) -> Result<()> {
    let mut last = std::collections::HashMap::new();
    for (expected, record) in (1..).zip(records) {
        let of_bearer = last.entry(number(record, "sgw_teid")).or_insert(0);
        *of_bearer += 1;
        ensure!(
            number(record, "local_sequence_number") == expected
                && number(record, "sequence_number") == *of_bearer,
            "record {expected} should be its bearer's number {of_bearer}: {record}"
        );
    }
    Ok(())
}

/// The sum of each of the [`VOLUMES`].
pub fn volumes(records: &[Value]) -> [u64; 4] {
    VOLUMES.map(|name| records.iter().map(|record| number(record, name)).sum())
}

/// The uplink and the downlink packets of some records.
pub fn packets(records: &[Value]) -> [u64; 2] {
    let [uplink, downlink, ..] = volumes(records);
    [uplink, downlink]
}

/// The same as the lab's far ends have counted them.
pub fn delivered(lab: &Lab) -> [u64; 2] {
    let [downlink, uplink] = lab.traffic.tallies();
    [uplink.delivered, downlink.delivered]
}
