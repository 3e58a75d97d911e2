//! State that a released binary stored, with what that binary then did when it started from it.
//!
//! `fixtures/vN/NAME.journal` is the journal, in record version N, and `NAME.json` the rest. These
//! files never change. A release that raises the version adds a folder: see `recorder`.

use std::{
    collections::BTreeSet,
    fs,
    net::IpAddr,
    path::{Path, PathBuf},
};

use anyhow::Result;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use sgw::control::stored::{self, Usage};

use crate::journal::Journal;

pub struct Fixture {
    pub name: String,
    pub journal: Vec<u8>,
    pub recording: Recording,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Recording {
    /// The gateway's config file, without its addresses.
    pub settings: String,
    /// In seconds since 1970. A replay sets the gateway's clock back to shortly after this.
    pub stopped_at: u64,
    /// Requests that were answered before the stop.
    pub answered: Vec<Exchange>,
    /// What the released binary did in a replay.
    pub outcome: Outcome,
}

/// A request and its response, in hexadecimal.
#[derive(Serialize, Deserialize)]
pub struct Exchange {
    pub peer: IpAddr,
    pub request: String,
    pub response: String,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Outcome {
    /// What the commands list before any peer has answered anything.
    pub restart_counter: u64,
    pub state: String,
    pub sessions: Vec<Value>,
    pub tunnels: Vec<Value>,
    pub peers: Vec<Value>,
    /// What the gateway sends while its peers accept every request.
    pub messages: BTreeSet<String>,
    /// The sessions once nothing is pending any more.
    pub final_sessions: Vec<Value>,
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

pub fn unhex(text: &str) -> Vec<u8> {
    let byte = |at| u8::from_str_radix(&text[at..at + 2], 16).unwrap();
    (0..text.len()).step_by(2).map(byte).collect()
}

fn sorted_entries(dir: &Path) -> Result<Vec<PathBuf>> {
    let mut paths: Vec<_> = fs::read_dir(dir)?.flatten().map(|it| it.path()).collect();
    paths.sort();
    Ok(paths)
}

impl Fixture {
    fn root() -> PathBuf {
        Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/upgrade/fixtures")
    }

    /// `name` is such as `v1/sessions`.
    pub fn read(name: &str) -> Result<Self> {
        let path = Self::root().join(name);
        Ok(Self {
            name: name.into(),
            journal: fs::read(path.with_extension("journal"))?,
            recording: serde_json::from_slice(&fs::read(path.with_extension("json"))?)?,
        })
    }

    /// The fixtures of each released version.
    pub fn by_version() -> Result<Vec<Vec<Self>>> {
        let read_version = |dir: PathBuf| {
            let paths = sorted_entries(&dir)?.into_iter();
            let journals = paths.filter(|path| path.extension() == Some("journal".as_ref()));
            let read = |path: PathBuf| {
                let name = path.strip_prefix(Self::root())?.with_extension("");
                Self::read(&name.to_string_lossy())
            };
            journals.map(read).collect()
        };
        sorted_entries(&Self::root())?
            .into_iter()
            .map(read_version)
            .collect()
    }

    /// Writes JSON with a line for each item of a list, which keeps the file short and its diff legible.
    pub fn write(&self, dir: &Path) -> Result<()> {
        fs::create_dir_all(dir)?;
        let path = dir.join(&self.name);
        fs::write(path.with_extension("journal"), &self.journal)?;
        let json = lines(&serde_json::to_value(&self.recording)?, "") + "\n";
        Ok(fs::write(path.with_extension("json"), json)?)
    }
}

fn lines(value: &Value, indent: &str) -> String {
    let inner = format!("{indent}  ");
    let block =
        |items: Vec<String>| format!("\n{inner}{}\n{indent}", items.join(&format!(",\n{inner}")));
    match value {
        Value::Object(fields) => {
            let field = |(name, value)| format!("{name:?}: {}", lines(value, &inner));
            format!("{{{}}}", block(fields.iter().map(field).collect()))
        }
        Value::Array(items) if !items.is_empty() => {
            format!("[{}]", block(items.iter().map(Value::to_string).collect()))
        }
        _ => value.to_string(),
    }
}

/// Fails unless the fixtures of one version use all of that version's format.
///
/// Some states last only for a moment, so a record that a later one replaced counts too. But every
/// kind of record, procedure and sweep must be in the state from which a replay starts.
pub fn assert_complete(fixtures: &[Fixture]) {
    const MUST_BE_LIVE: [&str; 4] = ["Record::", "Continuation::", "Loss::", "PdnState::"];
    let journals: Vec<_> = fixtures
        .iter()
        .map(|it| Journal::parse(&it.journal))
        .collect();
    let (mut written, mut live) = (Usage::new(), Usage::new());
    for journal in &journals {
        written.extend(
            journal
                .written()
                .flat_map(|(key, value)| journal.usage(*key, value)),
        );
        live.extend(journal.usage_after(journal.frames.len()));
    }
    let layout = stored::layout(journals[0].version);
    let items: Vec<_> = layout
        .lines()
        .filter_map(|it| it.split(' ').next())
        .collect();
    assert!(
        items.len() > 250,
        "the layout has only {} lines",
        items.len()
    );
    let is_covered = |item: &&str| match MUST_BE_LIVE.iter().any(|it| item.starts_with(it)) {
        true => live.contains(item),
        false => item.is_empty() || written.contains(item),
    };
    let missing: Vec<_> = items.into_iter().filter(|item| !is_covered(item)).collect();
    assert!(missing.is_empty(), "no fixture uses {missing:?}");
}

#[test]
fn the_fixtures_use_every_kind_variant_and_field_of_their_format() -> Result<()> {
    let versions = Fixture::by_version()?;
    assert!(!versions.is_empty());
    versions.iter().for_each(|version| assert_complete(version));
    Ok(())
}
