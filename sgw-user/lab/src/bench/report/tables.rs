//! The results as text.

use std::fmt::{self, Display, Formatter};

use super::Report;
use crate::bench::{
    load::{Direction, Frames},
    measure::{
        forwarding::{Forwarding, GatewayRate},
        statistics::{Latency, MedianRange, Volume},
        throughput::Limit,
    },
};

const MIB: f64 = (1 << 20) as f64;

macro_rules! row {
    ($($cell:expr),* $(,)?) => { vec![$($cell.to_string()),*] };
}

impl Display for Report {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Self {
            version,
            kernel,
            cpu,
            cores,
            links,
            ..
        } = self;
        let build = if self.debug_build {
            " (a debug build)"
        } else {
            ""
        };
        write!(
            f,
            "sgw {version}{build}, Linux {kernel}, {cpu}, cores: {cores}, links: {links}"
        )?;
        if let Some(mode) = &self.xdp_mode {
            write!(f, ", XDP mode: {mode}")?;
        }
        writeln!(f)?;
        self.write_forwarding(f)?;
        self.write_throughput(f)?;
        self.write_signalling(f)?;
        self.write_order(f)?;
        if let Some(restart) = &self.restart {
            let (sessions, seconds) = (grouped(restart.sessions as f64), restart.seconds);
            writeln!(
                f,
                "\nAfter kill -9 with {sessions} sessions, the next handover is done in {seconds:.2} s."
            )?;
        }
        self.write_churn(f)?;
        if !self.notes.is_empty() {
            writeln!(f, "\n{}", self.notes.join("\n"))?;
        }
        Ok(())
    }
}

impl Report {
    fn write_forwarding(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let title = format!(
            "Forwarding, with the generator on the same cores: median (range) of {} rounds of {} s.\n\
             `bare` and `kernel` are the Mpps of a bare XDP redirect and of kernel IP forwarding.\n\
             `of plain` is the share of this gateway's plain relay in the same rounds.\n\
             Shares of line rate are computed from Mpps.",
            self.rounds, self.round_seconds
        );
        let mut cases: Vec<_> = self.forwarding.iter().collect();
        cases.sort_by_key(|result| {
            (
                result.case.path as u8,
                result.case.cores,
                result.case.frames as u8,
            )
        });
        let rows = cases.into_iter().flat_map(|result| {
            let row = move |gateway| forwarding_row(result, gateway);
            result.gateways.iter().map(row)
        });
        let heads = "gateway|path|way|frames|bearers|cores|Mpps|share of bare|of plain|bare|kernel|Gbit/s|ns|10/25/100 GbE %|lost";
        table(f, &title, heads, 4, rows)
    }

    fn write_throughput(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let title = format!(
            "The highest rate without loss, in trials of {} s.",
            self.round_seconds
        );
        let rows = self.throughput.iter().map(|result| {
            let limit = match result.limit {
                Limit::Gateway => "the gateway",
                Limit::Generator => "the generator: the gateway may do more",
                Limit::MaxRate => "--max-mpps: the gateway may do more",
            };
            let mut row = row![
                way(result.direction),
                frames(result.frames, result.frame_bytes),
                limit
            ];
            row.extend([
                grouped(result.bearers as f64),
                format!("{:.3}", result.mpps),
            ]);
            row.extend(volume(result.volume));
            row
        });
        let heads = "way|frames|limit|bearers|Mpps|Gbit/s|ns|10/25/100 GbE %";
        table(f, &title, heads, 3, rows)
    }

    fn write_signalling(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let title = "Signalling with no traffic. A handover includes its End Marker.\n\
                     Delays are p50/p99 from the request, one handover at a time. Memory includes maps.";
        let rate = |MedianRange { median, min, max }| {
            format!("{} ({}-{})", grouped(median), grouped(min), grouped(max))
        };
        let rows = self.signalling.iter().map(|result| {
            row![
                result.gateway,
                grouped(result.sessions.into()),
                grouped(result.attaches_per_second),
                or_dash(result.handovers_per_second.map(rate)),
                latency(result.reply),
                latency(result.end_marker),
                or_dash(
                    result
                        .memory
                        .map(|memory| format!("{:.0}", memory.total() as f64 / MIB))
                ),
                or_dash(result.bytes_per_session.map(|bytes| grouped(bytes as f64))),
            ]
        });
        let heads =
            "gateway|sessions|attaches/s|handovers/s|reply ms|End Marker ms|MiB|bytes/session";
        table(f, title, heads, 1, rows)
    }

    fn write_order(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let title = "Handovers under load, of all bearers at once. Delays are p50/p99 from the request.\n\
                     `late` packets came after the End Marker of their path.";
        let rows = self.handovers_under_load.iter().map(|result| {
            let packets = result.packets;
            row![
                if result.naive_markers {
                    "naive markers"
                } else {
                    &result.gateway
                },
                match result.threaded_napi {
                    true => "threaded NAPI",
                    false => result.path.label(),
                },
                result.bearers,
                result.cores,
                format!("{:.2}", result.mpps),
                grouped(result.handovers as f64),
                grouped(result.handovers_per_second),
                latency(result.reply),
                latency(result.end_marker),
                result.missing_markers,
                grouped(packets.sent as f64),
                grouped((packets.lost + packets.misdelivered) as f64),
                grouped(packets.late as f64),
            ]
        });
        let heads = "gateway|path|bearers|cores|Mpps|handovers|a second|reply ms|End Marker ms|no marker|packets|lost|late";
        table(f, title, heads, 2, rows)
    }

    fn write_churn(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Some(churn) = &self.churn else {
            return Ok(());
        };
        let title = format!(
            "Churn among {} UEs. A cycle is a detach, the attach of a new subscriber and a handover.",
            grouped(churn.population.into())
        );
        let rows = churn.samples.iter().map(|sample| {
            let sizes = [
                sample.memory.process_bytes,
                sample.memory.map_bytes,
                sample.stored_bytes,
            ];
            let mut row = row![sample.seconds, grouped(sample.cycles as f64)];
            row.extend(sizes.map(|bytes| format!("{:.1}", bytes as f64 / MIB)));
            row
        });
        table(
            f,
            &title,
            "seconds|cycles|process MiB|maps MiB|stored MiB",
            0,
            rows,
        )?;
        let (sessions, tunnels) = (churn.sessions_left, churn.tunnels_left);
        writeln!(
            f,
            "Left after the last detach: {sessions} sessions, {tunnels} tunnels."
        )
    }
}

fn forwarding_row(result: &Forwarding, gateway: &GatewayRate) -> Vec<String> {
    let (case, rate) = (result.case, gateway.rate);
    let range = |MedianRange { median, min, max }| format!("{median:.2} ({min:.2}-{max:.2})");
    let mut row = row![
        gateway.gateway,
        case.path.label(),
        way(case.direction),
        frames(case.frames, result.frame_bytes),
        grouped(case.bearers.into()),
        case.cores,
        range(rate.mpps),
        range(rate.share_of_bare_redirect),
        or_dash(
            gateway
                .share_of_plain
                .map(|share| format!("{:.2}", share.median))
        ),
        format!("{:.2}", result.bare_redirect.mpps.median),
        or_dash(
            result
                .kernel_forwarding
                .map(|kernel| format!("{:.2}", kernel.mpps.median))
        ),
    ];
    row.extend(volume(gateway.volume));
    row.push(grouped((rate.lost + rate.misdelivered) as f64));
    row
}

fn volume(volume: Volume) -> [String; 3] {
    let shares = [
        volume.share_of_10gbe,
        volume.share_of_25gbe,
        volume.share_of_100gbe,
    ];
    [
        format!("{:.2}", volume.gbit_per_second),
        or_dash(volume.ns_per_packet.map(grouped)),
        shares
            .map(|share| format!("{:.0}", share * 100.0))
            .join("/"),
    ]
}

fn way(direction: Direction) -> &'static str {
    match direction {
        Direction::Uplink => "up",
        Direction::Downlink => "down",
    }
}

fn frames(frames: Frames, bytes: f64) -> String {
    match frames {
        Frames::Imix => "IMIX".to_owned(),
        _ => format!("{bytes:.0} B"),
    }
}

fn latency(latency: Option<Latency>) -> String {
    or_dash(latency.map(|delay| format!("{:.2}/{:.2}", delay.p50_ms, delay.p99_ms)))
}

fn or_dash(cell: Option<String>) -> String {
    cell.unwrap_or("-".to_owned())
}

/// A whole number, with commas between its thousands.
pub(super) fn grouped(number: f64) -> String {
    let digits = format!("{number:.0}");
    let groups = digits
        .as_bytes()
        .rchunks(3)
        .rev()
        .map(String::from_utf8_lossy);
    groups.collect::<Vec<_>>().join(",")
}

/// Nothing, if there are no rows. The first `words` columns are set to the left.
fn table(
    f: &mut Formatter<'_>,
    title: &str,
    heads: &str,
    words: usize,
    rows: impl Iterator<Item = Vec<String>>,
) -> fmt::Result {
    let mut lines = vec![heads.split('|').map(str::to_owned).collect::<Vec<_>>()];
    lines.extend(rows);
    if lines.len() == 1 {
        return Ok(());
    }
    writeln!(f, "\n{title}\n")?;
    let width = |column: usize| lines.iter().map(|line| line[column].chars().count()).max();
    for line in &lines {
        let cells = line.iter().enumerate().map(|(column, cell)| {
            let width = width(column).unwrap_or(0);
            match column < words {
                true => format!("{cell:width$}"),
                false => format!("{cell:>width$}"),
            }
        });
        writeln!(f, "{}", cells.collect::<Vec<_>>().join("  "))?;
    }
    Ok(())
}
