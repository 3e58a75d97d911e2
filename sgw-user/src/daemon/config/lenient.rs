//! Values that are written another way than TOML or their setting wants, and can mean one thing
//! only: `"Native"`, `True`, `"true"` and `"2"`.

use std::ops::Range;

use serde::Deserialize;
use toml::{Table, Value};

use super::{ConfigFile, Options};

impl ConfigFile {
    /// The table, with the quotes taken off each value that was read as a number.
    pub fn as_read(&self) -> Table {
        let (mut table, options) = (self.table.clone(), format!("{:?}", self.options));
        // A name may be all digits too, so each is tried on its own. From the last, so that the
        // places of the others stay.
        for place in (0..quoted_numbers(&mut table).len()).rev() {
            let mut trial = table.clone();
            let (value, number) = quoted_numbers(&mut trial).swap_remove(place);
            *value = number.into();
            if Options::deserialize(trial.clone()).is_ok_and(|it| format!("{it:?}") == options) {
                table = trial;
            }
        }
        table
    }
}

fn quoted_numbers(table: &mut Table) -> Vec<(&mut Value, u32)> {
    let (mut found, mut rest) = (Vec::new(), Vec::from_iter(table.iter_mut().map(|it| it.1)));
    while let Some(value) = rest.pop() {
        match value.as_str().and_then(|text| text.trim().parse().ok()) {
            Some(number) => found.push((value, number)),
            None => match value {
                Value::Table(table) => rest.extend(table.iter_mut().map(|it| it.1)),
                Value::Array(items) => rest.extend(items),
                _ => {}
            },
        }
    }
    found
}

/// The text with the value at `span` written the strict way, if that is all that `message` faults.
pub(super) fn mend(text: &str, span: Range<usize>, message: &str) -> Option<String> {
    let written = text.get(span.clone())?;
    let unquote = |quote| written.strip_prefix(quote)?.strip_suffix(quote);
    let quoted = unquote('"').or_else(|| unquote('\''));
    let word = quoted.unwrap_or(written).trim().to_ascii_lowercase();
    let is_boolean = matches!(&*word, "true" | "false");
    let is_value = || text[..span.start].trim_end().ends_with('=');
    let mended = match quoted {
        None if is_boolean && is_value() => word,
        None => return None,
        Some(_) if word.contains(['"', '\'', '\\', '\n']) => return None,
        Some(_) if message.starts_with("unknown variant") => format!("\"{word}\""),
        Some(_) if !message.starts_with("invalid type: string") => return None,
        Some(_) if is_boolean && message.ends_with("expected a boolean") => word,
        Some(_) => word.parse::<u32>().ok()?.to_string(),
    };
    (mended != written).then(|| [&text[..span.start], &mended, &text[span.end..]].concat())
}
