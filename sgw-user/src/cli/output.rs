//! Tables and JSON on standard output. Long lists are printed as they come.

use std::{
    fmt::Display,
    io::{self, BufWriter, StdoutLock, Write},
};

use anyhow::Result;
use serde::Serialize;

use crate::daemon::admin::Answer;

/// Rows that are read before the columns are sized. Later rows may widen them.
pub(super) const ROWS_TO_MEASURE: usize = 1000;

/// Runs `write` on buffered standard output.
pub(super) fn print(
    write: impl FnOnce(&mut BufWriter<StdoutLock<'_>>) -> Result<()>,
) -> Result<()> {
    let mut out = BufWriter::with_capacity(1 << 16, io::stdout().lock());
    write(&mut out)?;
    Ok(out.flush()?)
}

pub(super) fn print_line(line: impl Display) -> Result<()> {
    Ok(writeln!(io::stdout(), "{line}")?)
}

pub(super) fn print_json(value: &impl Serialize) -> Result<()> {
    print_line(serde_json::to_string_pretty(value)?)
}

/// Prints the items of an answer as one array, with a line for each.
pub(super) fn print_json_array(mut answer: Answer, limit: usize) -> Result<()> {
    print(|out| {
        let mut count = 0;
        while count < limit
            && let Some(item) = answer.next_json()?
        {
            out.write_all(if count == 0 { b"[\n" } else { b",\n" })?;
            out.write_all(item)?;
            count += 1;
        }
        Ok(writeln!(out, "{}]", if count == 0 { "[" } else { "\n" })?)
    })
}

/// A heading that starts with `>` has its column aligned to the right.
pub(super) fn table<const N: usize>(
    out: &mut dyn Write,
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> io::Result<()> {
    let heading = headings.map(|heading| heading.trim_start_matches('>').to_owned());
    let rows = std::iter::once(heading).chain(rows);
    let mut rows = rows.map(|row| row.map(escaped)).fuse();
    let first: Vec<_> = rows.by_ref().take(ROWS_TO_MEASURE).collect();
    let mut widths = [0; N];
    let widen = |widths: &mut [usize; N], row: &[String; N]| {
        for (width, cell) in widths.iter_mut().zip(row) {
            *width = cell.len().max(*width);
        }
    };
    first.iter().for_each(|row| widen(&mut widths, row));
    let mut line = Vec::new();
    for row in first.into_iter().chain(rows) {
        widen(&mut widths, &row);
        line.clear();
        for ((cell, width), heading) in row.iter().zip(widths).zip(headings) {
            let end = line.len() + width;
            if heading.starts_with('>') {
                line.resize(end - cell.len(), b' ');
            }
            line.extend(cell.bytes());
            line.resize(end + 2, b' ');
        }
        out.write_all(line.trim_ascii_end())?;
        out.write_all(b"\n")?;
    }
    Ok(())
}

/// Prints a table with a row for each item of an answer.
pub(super) fn print_table<T: serde::de::DeserializeOwned, const N: usize>(
    mut answer: Answer,
    limit: usize,
    headings: [&str; N],
    row: impl Fn(&T) -> [String; N],
) -> Result<()> {
    let mut outcome = Ok(());
    let items = std::iter::from_fn(|| answer.next().map_err(|error| outcome = Err(error)).ok()?);
    let rows = items.take(limit).map(|item| row(&item));
    print(|out| Ok(table(out, headings, rows)?))?;
    outcome
}

/// A line of a list of names and values.
pub(super) fn field(out: &mut dyn Write, name: &str, value: impl Display) -> io::Result<()> {
    writeln!(out, "{name:<16} {}", escaped(value.to_string()))
}

/// Escapes control characters, so that a peer's text cannot steer the terminal or add lines.
pub(super) fn escaped(text: String) -> String {
    if !text.contains(char::is_control) {
        return text;
    }
    let escape = |c: char| match c.is_control() {
        true => c.escape_default().to_string(),
        false => c.to_string(),
    };
    text.chars().map(escape).collect()
}

pub(super) fn or_dash(value: Option<impl Display>) -> String {
    value.map_or_else(|| "-".into(), |value| value.to_string())
}

pub(super) fn joined(values: impl IntoIterator<Item = impl Display>) -> String {
    let texts: Vec<_> = values.into_iter().map(|it| it.to_string()).collect();
    or_dash((!texts.is_empty()).then(|| texts.join(",")))
}

/// The name that a variant has in JSON.
pub(super) fn word(variant: impl Serialize) -> String {
    match serde_json::to_value(variant) {
        Ok(serde_json::Value::String(name)) => name,
        _ => "-".into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_is_aligned_and_shows_control_characters_as_text() {
        let rows = [["a\x1b[2J\n", "7"], ["ims", "1234"]];
        let mut out = Vec::new();
        table(
            &mut out,
            ["APN", ">N"],
            rows.map(|row| row.map(String::from)),
        )
        .unwrap();
        let expected = "APN              N\na\\u{1b}[2J\\n     7\nims           1234\n";
        assert_eq!(String::from_utf8(out).unwrap(), expected);
    }
}
