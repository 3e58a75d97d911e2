//! The headline results as a bar chart in SVG.

use std::fmt::{self, Write};

use super::{Report, tables::grouped};
use crate::bench::{
    load::{Direction, Frames},
    measure::statistics::MedianRange,
    path::Path,
    testbed::OWN_NAME,
};

const WIDTH: u32 = 760;
/// Where the bars begin, and how long the longest can be.
const LEFT: f64 = 270.0;
const LONGEST: f64 = 400.0;
const LINE: u32 = 20;
const OWN_COLOUR: &str = "#1565c0";
const OTHER_COLOUR: &str = "#9aa5b1";

/// Bars that share a label.
struct Group<'a> {
    label: String,
    bars: Vec<(&'a str, MedianRange)>,
}

impl Report {
    /// Each bar is a median, and the line at its end the range of the rounds.
    pub fn chart(&self) -> Result<String, fmt::Error> {
        let mut canvas = Canvas::default();
        let title =
            "Downlink relay of 110-byte frames on one core, as a share of a bare XDP redirect";
        canvas.panel(title, &self.shares(), 1.0, |share| format!("{share:.2}"))?;
        let title = "Handovers a second on one core, End Markers included";
        canvas.panel(title, &self.handovers(), 0.0, grouped)?;
        let Self {
            cpu,
            kernel,
            links,
            rounds,
            ..
        } = self;
        canvas.y += LINE + LINE / 2;
        let method =
            format!("{cpu}, Linux {kernel}, links: {links}. Median and range of {rounds} rounds.");
        canvas.text(16.0, r##"fill="#52606d""##, &method)?;
        let (height, body) = (canvas.y + LINE / 2, canvas.body);
        Ok(format!(
            r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height}" width="{WIDTH}" font-family="sans-serif" font-size="13">
<rect width="100%" height="100%" fill="#fff"/>
{body}</svg>
"##
        ))
    }

    fn shares(&self) -> Vec<Group<'_>> {
        let mut results: Vec<_> = self.forwarding.iter().collect();
        results.sort_by_key(|result| result.case.path as u8);
        let mut groups = Vec::new();
        for result in results {
            let case = result.case;
            if (case.direction, case.frames, case.cores) != (Direction::Downlink, Frames::Small, 1)
            {
                continue;
            }
            let label = match case.path {
                Path::Relay => counted(case.bearers, "bearer"),
                Path::Site | Path::SiteUntagged => case.path.label().to_owned(),
                _ => continue,
            };
            let gateways = result
                .gateways
                .iter()
                .map(|one| (one.gateway.as_str(), one.rate));
            let kernel = result
                .kernel_forwarding
                .map(|rate| ("kernel forwarding", rate));
            let bars = gateways.chain(kernel);
            groups.push(Group {
                label,
                bars: bars
                    .map(|(name, rate)| (name, rate.share_of_bare_redirect))
                    .collect(),
            });
        }
        groups
    }

    fn handovers(&self) -> Vec<Group<'_>> {
        let steps = self.signalling.chunk_by(|a, b| a.sessions == b.sessions);
        let groups = steps.map(|results| Group {
            label: counted(results[0].sessions, "session"),
            bars: results
                .iter()
                .filter_map(|one| Some((one.gateway.as_str(), one.handovers_per_second?)))
                .collect(),
        });
        groups.collect()
    }
}

fn counted(count: u32, noun: &str) -> String {
    let plural = if count == 1 { "" } else { "s" };
    format!("{} {noun}{plural}", grouped(count.into()))
}

#[derive(Default)]
struct Canvas {
    body: String,
    /// The baseline of the last line.
    y: u32,
}

impl Canvas {
    /// The scale runs to `least`, or further if a bar does.
    fn panel(
        &mut self,
        title: &str,
        groups: &[Group<'_>],
        least: f64,
        figure: fn(f64) -> String,
    ) -> fmt::Result {
        let bars = groups.iter().flat_map(|group| &group.bars);
        let Some(most) = bars.map(|(_, range)| range.max).reduce(f64::max) else {
            return Ok(());
        };
        let scale = LONGEST / most.max(least).max(f64::MIN_POSITIVE);
        self.y += LINE + LINE / 2;
        self.text(16.0, r#"font-weight="bold""#, title)?;
        for group in groups {
            self.y += LINE / 2;
            for (index, &(name, range)) in group.bars.iter().enumerate() {
                self.y += LINE;
                if index == 0 {
                    self.text(16.0, "", &group.label)?;
                }
                self.bar(name, range, scale)?;
                self.text(LEFT + range.max * scale + 6.0, "", &figure(range.median))?;
            }
        }
        Ok(())
    }

    fn bar(&mut self, name: &str, range: MedianRange, scale: f64) -> fmt::Result {
        self.text(LEFT - 8.0, r#"text-anchor="end""#, name)?;
        let colour = if name == OWN_NAME {
            OWN_COLOUR
        } else {
            OTHER_COLOUR
        };
        let (top, middle, width) = (self.y - 13, self.y - 5, range.median * scale);
        let [from, to] = [range.min, range.max].map(|end| LEFT + end * scale);
        writeln!(
            self.body,
            r##"<rect x="{LEFT}" y="{top}" width="{width:.1}" height="16" fill="{colour}"/><path d="M{from:.1} {middle}H{to:.1}" stroke="#1f2933"/>"##
        )
    }

    fn text(&mut self, x: f64, style: &str, text: &str) -> fmt::Result {
        let text = text
            .replace('&', "&amp;")
            .replace('<', "&lt;")
            .replace('>', "&gt;");
        writeln!(
            self.body,
            r#"<text x="{x:.1}" y="{}" {style}>{text}</text>"#,
            self.y
        )
    }
}
