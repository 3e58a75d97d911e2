//! Reads the config file, and says of any fault where it is and what to write instead.

use std::{fs::File, io::Read, mem, ops::Range, path::Path};

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, de::IntoDeserializer};
use toml::de::{DeTable, DeValue};

use super::{Options, decode::decode, lenient::mend};

const LARGEST: u64 = 16 << 20;
/// Each value that is mended has the file parsed again.
const MOST_MENDED: usize = 1000;
const NOT_UTF8: &str = "this is not UTF-8, but perhaps a legacy code page such as Windows-1252; \
                        save the file as UTF-8";

#[derive(Debug)]
pub(crate) struct ConfigFile {
    pub options: Options,
    /// The same settings, as plain TOML.
    pub table: toml::Table,
}

/// Says what to write instead, given a fault's message and its line.
type Advice = fn(&str, &str) -> String;

struct Fault {
    span: Option<Range<usize>>,
    message: String,
}

impl From<toml::de::Error> for Fault {
    fn from(error: toml::de::Error) -> Self {
        Self {
            span: error.span(),
            message: error.message().trim().to_owned(),
        }
    }
}

impl ConfigFile {
    pub fn read(path: &Path) -> Result<Self> {
        let name = path.display();
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(LARGEST).read_to_end(&mut bytes))
            .with_context(|| format!("cannot read {name}"))?;
        ensure!(
            bytes.len() < LARGEST as usize,
            "{name} is too big to be a config file"
        );
        Self::parse(&name.to_string(), &bytes)
    }

    pub fn parse(name: &str, bytes: &[u8]) -> Result<Self> {
        let written = decode(bytes);
        let (mut text, mut mended) = (written.clone(), 0);
        loop {
            let (fault, advise) = match Self::parse_strictly(&text) {
                Ok(file) => return Ok(file),
                Err(failure) => failure,
            };
            let Some(span) = fault.span else {
                bail!("{name}: {}", fault.message);
            };
            match mend(&text, span.clone(), &fault.message) {
                Some(better) if mended < MOST_MENDED => (text, mended) = (better, mended + 1),
                _ => {
                    let before = &text[..text.floor_char_boundary(span.start)];
                    let number = before.matches('\n').count() + 1;
                    let line = written.split('\n').nth(number - 1).unwrap_or_default();
                    let message = printable(&advise(&fault.message, line));
                    let line: String = printable(line).chars().take(120).collect();
                    bail!("{name}, line {number}: {message}\n  {number} | {line}");
                }
            }
        }
    }

    fn parse_strictly(text: &str) -> Result<Self, (Fault, Advice)> {
        let mut table = DeTable::parse(text).map_err(|e| (e.into(), advise_on_syntax as Advice))?;
        let file = normalize(table.get_mut()).and_then(|()| {
            Ok(Self {
                options: Options::deserialize(table.clone().into_deserializer())?,
                table: toml::Table::deserialize(table.into_deserializer())?,
            })
        });
        file.map_err(|fault| (fault, advise_on_setting as Advice))
    }
}

/// Lets `max_bearers` stand for `max-bearers`, and refuses text that did not survive decoding.
fn normalize(table: &mut DeTable<'_>) -> Result<(), Fault> {
    for (mut key, mut value) in mem::take(table) {
        let span = key.span();
        check_decoded(key.get_ref(), span.clone())?;
        normalize_value(value.span(), value.get_mut())?;
        let name = key.get_ref().replace('_', "-");
        *key.get_mut() = name.clone().into();
        if table.insert(key, value).is_some() {
            return Err(Fault {
                span: Some(span),
                message: format!("`{name}` is set twice; remove one"),
            });
        }
    }
    Ok(())
}

fn normalize_value(span: Range<usize>, value: &mut DeValue<'_>) -> Result<(), Fault> {
    match value {
        DeValue::String(text) => check_decoded(text, span),
        DeValue::Table(table) => normalize(table),
        DeValue::Array(items) => {
            let mut items = items.iter_mut();
            items.try_for_each(|item| normalize_value(item.span(), item.get_mut()))
        }
        _ => Ok(()),
    }
}

fn check_decoded(text: &str, span: Range<usize>) -> Result<(), Fault> {
    if text.contains('\u{fffd}') {
        return Err(Fault {
            span: Some(span),
            message: NOT_UTF8.into(),
        });
    }
    Ok(())
}

fn advise_on_syntax(message: &str, line: &str) -> String {
    let code = line.split('#').next().unwrap_or_default();
    let bare_value = code.split_once('=').map(|(_, value)| value.trim());
    let bare_value = bare_value.filter(|v| !v.is_empty() && !v.contains(['"', '\'', '[', '{']));
    match (code.chars().find(|c| !c.is_ascii()), bare_value) {
        (Some('\u{fffd}'), _) => NOT_UTF8.into(),
        (Some('“' | '”' | '„' | '‘' | '’'), _) => {
            "these are typographic quotes; write straight ones (\")".into()
        }
        (Some(odd), _) => format!(
            "{message}; the line has the character U+{:04X}, so type it again in plain ASCII",
            u32::from(odd)
        ),
        _ if code.starts_with("```") => "this is a Markdown fence; remove it".into(),
        _ if message.contains("duplicate") => format!("{message}; remove one, or make a [list]"),
        (None, Some(value)) if value.starts_with(|c: char| c.is_ascii_digit()) => format!(
            "{value} is not a plain number; leave out separators, or put text in quotes: \"{value}\""
        ),
        (None, Some(value)) => match &*value.to_lowercase() {
            "true" | "yes" | "on" | "false" | "no" => "write true or false".into(),
            _ => format!("text needs quotes; write \"{value}\""),
        },
        (None, None) => format!("{message}; a setting reads `key = \"value\"`"),
    }
}

/// Rewrites serde's "unknown field `a`, expected one of `b`, `c`" around the nearest name.
fn advise_on_setting(message: &str, _line: &str) -> String {
    let what = match message.split(" `").next() {
        Some("unknown field") => "key",
        Some("unknown variant") => "value",
        _ => return message.replace("expected a boolean", "expected true or false"),
    };
    let mut names = message.split('`').skip(1).step_by(2);
    let given = names.next().unwrap_or_default();
    let known: Vec<_> = names.collect();
    let advice = match nearest(given, &known) {
        Some(name) => format!("did you mean `{name}`?"),
        None if known.len() > 20 => "`sgw run --help` lists the settings".into(),
        None => format!("here it can be {}", known.join(", ")),
    };
    format!("unknown {what} `{given}`; {advice}")
}

fn nearest<'a>(given: &str, known: &[&'a str]) -> Option<&'a str> {
    let given = given.to_lowercase();
    let scored = known.iter().rev().map(|name| {
        let typo = strsim::normalized_damerau_levenshtein(&given, name);
        let part = name.contains(&given) || given.contains(name);
        (if part { 0.5 + typo / 2.0 } else { typo }, *name)
    });
    let (score, name) = scored.max_by(|a, b| a.0.total_cmp(&b.0))?;
    (score >= 0.6).then_some(name)
}

fn printable(text: &str) -> String {
    text.replace(char::is_control, " ")
}
