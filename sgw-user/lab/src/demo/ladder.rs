//! Draws a call flow: a column for each node, and a line for each message with its name beside it.

use std::{
    collections::BTreeSet,
    io::{self, Write},
};

use crate::call_flow::{Event, Line, Stroke};

/// From the UE's side to the network's. Other nodes come last.
const ORDER: [&str; 6] = ["UE", "eNB", "RNC", "SGSN", "MME", "SGW"];
/// The distance between two columns, and the room before the first.
const STEP: usize = 7;
const MARGIN: usize = 4;
const LEGEND: &str =
    "───► signalling   ═══► user plane, as a tunnel starts and ends   ···► off the wire";

pub(super) fn write(out: &mut impl Write, events: &[Event]) -> io::Result<()> {
    let columns = columns(events);
    let mut drawing = false;
    for (line, count) in merge(events) {
        match line {
            Line::Heading(text) => {
                let names: String = columns
                    .iter()
                    .map(|name| format!("{name:^STEP$}"))
                    .collect();
                writeln!(out, "\n{text}\n {}", names.trim_end())?;
                drawing = true;
            }
            Line::Arrow {
                from,
                to,
                stroke,
                text,
            } if drawing => {
                let place = |node| columns.iter().position(|name| *name == node).unwrap_or(0);
                let rung = rung(columns.len(), place(from), place(to), *stroke);
                let times = if count > 1 {
                    format!(" ×{count}")
                } else {
                    String::new()
                };
                writeln!(out, "{:MARGIN$}{rung}  {text}{times}", "")?;
            }
            Line::Fold(text) => {
                writeln!(out, "\n{text}")?;
                drawing = false;
            }
            Line::Arrow { .. } => {}
        }
    }
    writeln!(out, "\n{LEGEND}")
}

fn columns(events: &[Event]) -> Vec<&str> {
    let names = events.iter().flat_map(|(_, line)| match line {
        Line::Arrow { from, to, .. } => vec![from.as_str(), to],
        Line::Heading(_) | Line::Fold(_) => Vec::new(),
    });
    let mut columns = Vec::from_iter(BTreeSet::from_iter(names));
    columns.sort_by_key(|name| {
        ORDER
            .iter()
            .position(|kind| name.starts_with(kind))
            .unwrap_or(ORDER.len())
    });
    columns
}

/// Shows a user-plane line once in each part, with the number of its tunnels.
fn merge(events: &[Event]) -> Vec<(&Line, usize)> {
    let mut lines: Vec<(&Line, usize)> = Vec::new();
    for (_, line) in events {
        let mut part = lines
            .iter_mut()
            .rev()
            .take_while(|(line, _)| matches!(line, Line::Arrow { .. }));
        let mergeable = matches!(
            line,
            Line::Arrow {
                stroke: Stroke::UserPlane,
                ..
            }
        );
        match part.find(|(earlier, _)| mergeable && *earlier == line) {
            Some((_, count)) => *count += 1,
            None => lines.push((line, 1)),
        }
    }
    lines
}

fn rung(columns: usize, from: usize, to: usize, stroke: Stroke) -> String {
    let (shaft, rightwards, leftwards) = match stroke {
        Stroke::Signalling => ('─', '├', '┤'),
        Stroke::UserPlane => ('═', '╞', '╡'),
        Stroke::OffWire => ('·', '│', '│'),
    };
    let (from, to) = (from * STEP, to * STEP);
    let cell = |at: usize| match at {
        _ if at == from && from < to => rightwards,
        _ if at == from && from > to => leftwards,
        _ if from < to && at + 1 == to => '►',
        _ if from > to && at == to + 1 => '◄',
        _ if from.min(to) < at && at < from.max(to) => shaft,
        _ if at.is_multiple_of(STEP) => '│',
        _ => ' ',
    };
    (0..=(columns - 1) * STEP).map(cell).collect()
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn orders_columns_and_merges_the_tunnels_of_one_path() {
        let arrow = |from: &str, to: &str, stroke, text: &str| {
            let (from, to, text) = (from.into(), to.into(), text.into());
            Line::Arrow {
                from,
                to,
                stroke,
                text,
            }
        };
        let marker = arrow("SGW", "eNB1", Stroke::UserPlane, "End Marker");
        let request = arrow("MME", "SGW", Stroke::Signalling, "Modify Bearer Request");
        let lines = [
            Line::Heading("Switch".into()),
            request,
            marker.clone(),
            marker,
        ];
        let mut out = Vec::new();
        write(&mut out, &lines.map(|line| (Duration::ZERO, line))).unwrap();
        let expected = [
            "",
            "Switch",
            "  eNB1    MME    SGW",
            "    │      ├─────►│  Modify Bearer Request",
            "    │◄════════════╡  End Marker ×2",
            "",
            LEGEND,
        ];
        assert_eq!(
            String::from_utf8(out).unwrap().lines().collect::<Vec<_>>(),
            expected
        );
    }
}
