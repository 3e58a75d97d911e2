//! Output that fits a terminal of 100 columns.

use std::io::{self, Write};

use super::output::{ROWS_TO_MEASURE, escaped, field};

const COLUMNS: usize = 100;
const GAP: usize = 2;
/// What [`field`] leaves for the value.
const VALUE: usize = COLUMNS - 17;

/// How a table gives way when its rows are too wide.
pub(super) struct Layout<const N: usize> {
    /// A heading that starts with `>` has its column aligned to the right.
    pub headings: [&'static str; N],
    /// The columns that are left out, in this order, until the rest fits.
    pub optional: &'static [usize],
    /// The column that is then cut short.
    pub elastic: usize,
}

impl<const N: usize> Layout<N> {
    /// Prints the rows as they come. If a later row needs other widths, a new table begins.
    pub fn print(
        &self,
        out: &mut dyn Write,
        rows: impl IntoIterator<Item = [String; N]>,
    ) -> io::Result<()> {
        let heading = self
            .headings
            .map(|it| it.trim_start_matches('>').to_owned());
        let mut rows = rows.into_iter().map(|row| row.map(escaped)).fuse();
        let first: Vec<_> = rows.by_ref().take(ROWS_TO_MEASURE).collect();
        let widen = |needed: [usize; N], row: &[String; N]| {
            std::array::from_fn(|at| needed[at].max(row[at].chars().count()))
        };
        let mut needed = first.iter().fold(widen([0; N], &heading), widen);
        let mut widths = self.fit(needed);
        self.line(out, &heading, widths)?;
        for row in first.into_iter().chain(rows) {
            needed = widen(needed, &row);
            let before = std::mem::replace(&mut widths, self.fit(needed));
            if before.map(|width| width == 0) != widths.map(|width| width == 0) {
                writeln!(out)?;
                self.line(out, &heading, widths)?;
            }
            self.line(out, &row, widths)?;
        }
        Ok(())
    }

    /// The width of each column, or zero for one that is left out.
    fn fit(&self, mut widths: [usize; N]) -> [usize; N] {
        let excess = |widths: &[usize; N]| {
            let shown = widths.iter().filter(|&&width| width > 0);
            (shown.map(|width| width + GAP).sum::<usize>()).saturating_sub(COLUMNS + GAP)
        };
        for &column in self.optional {
            if excess(&widths) > 0 {
                widths[column] = 0;
            }
        }
        widths[self.elastic] = widths[self.elastic].saturating_sub(excess(&widths));
        widths
    }

    fn line(&self, out: &mut dyn Write, row: &[String; N], widths: [usize; N]) -> io::Result<()> {
        let mut line = String::new();
        for (at, width) in widths.into_iter().enumerate().filter(|it| it.1 > 0) {
            let cell = shortened(&row[at], width);
            line += &match self.headings[at].starts_with('>') {
                true => format!("{cell:>width$}{:GAP$}", ""),
                false => format!("{cell:width$}{:GAP$}", ""),
            };
        }
        writeln!(out, "{}", line.trim_end())
    }
}

/// Text that is too long ends in `+`.
pub(super) fn shortened(text: &str, width: usize) -> String {
    match text.chars().count() > width {
        true => text.chars().take(width - 1).chain(['+']).collect(),
        false => text.into(),
    }
}

/// Exact below ten million, and from there on with an SI prefix: at most seven characters.
pub(super) fn count(number: u64) -> String {
    let (mut scaled, mut prefixes, mut prefix) = (number, ["k", "M", "G", "T", "P"].iter(), "");
    while number >= 10_000_000
        && scaled >= 10_000
        && let Some(next) = prefixes.next()
    {
        (scaled, prefix) = (scaled / 1000, next);
    }
    format!("{scaled}{prefix}")
}

/// [`field`], with a long value continued on further lines, after a clause if it has one.
pub(super) fn wrapped(out: &mut dyn Write, mut name: &str, value: String) -> io::Result<()> {
    let value = escaped(value);
    let mut rest = value.as_str();
    while rest.len() > VALUE {
        let most = rest.floor_char_boundary(VALUE);
        let clauses = [": ", "; ", ", "].map(|end| Some(rest[..most].rfind(end)? + 1));
        let end = clauses.into_iter().flatten().max();
        let (line, more) = rest.split_at(end.or(rest[..most].rfind(' ')).unwrap_or(most));
        field(out, name, line)?;
        (name, rest) = ("", more.trim_start());
    }
    field(out, name, rest)
}

#[cfg(test)]
mod tests {
    use super::*;

    const LAYOUT: Layout<3> = Layout {
        headings: ["A", "B", ">C"],
        optional: &[1],
        elastic: 0,
    };

    fn printed(rows: impl IntoIterator<Item = [usize; 3]>) -> Vec<String> {
        let mut out = Vec::new();
        let rows = rows.into_iter().map(|row| row.map(|it| "x".repeat(it)));
        LAYOUT.print(&mut out, rows).unwrap();
        String::from_utf8(out)
            .unwrap()
            .lines()
            .map(String::from)
            .collect()
    }

    #[test]
    fn a_table_drops_columns_and_then_cuts_one_short() {
        assert_eq!(printed([[2, 1, 3]]), ["A   B    C", "xx  x  xxx"]);
        assert!(printed([[40, 46, 10]])[0].contains('B'));
        assert!(!printed([[40, 47, 10]])[0].contains('B'));
        let cut = format!("{}+  {}", "x".repeat(87), "x".repeat(10));
        assert_eq!(printed([[120, 47, 10]])[1], cut);
    }

    #[test]
    fn a_wide_row_that_comes_late_begins_a_new_table() {
        let lines = printed([[2, 2, 2]; ROWS_TO_MEASURE].into_iter().chain([[2, 99, 2]]));
        assert_eq!(
            lines[ROWS_TO_MEASURE..],
            ["xx  xx  xx", "", "A    C", "xx  xx"]
        );
    }

    #[test]
    fn a_long_value_breaks_after_a_clause_or_a_word_or_anywhere() {
        let lengths = |value: String| {
            let mut out = Vec::new();
            wrapped(&mut out, "note", value).unwrap();
            let text = String::from_utf8(out).unwrap();
            text.lines().map(str::len).collect::<Vec<_>>()
        };
        let word = "x".repeat(30);
        assert_eq!(lengths(format!("{word}: {word} {word}")), [48, 78]);
        assert_eq!(lengths(format!("{word} {word} {word}")), [78, 47]);
        assert_eq!(lengths(word.repeat(3)), [100, 24]);
    }

    #[test]
    fn a_count_is_short() {
        let counts = [9_999_999, 10_000_000, 9_999_999_999, u64::MAX].map(count);
        assert_eq!(counts, ["9999999", "10M", "9999M", "18446P"]);
    }
}
