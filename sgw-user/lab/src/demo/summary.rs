//! What became of the packets, as the nodes and the gateways counted them.

use std::fmt;

use anyhow::Result;

use crate::{Gateway, Lab, Tally};

pub(super) struct Summary {
    /// Downlink, then uplink.
    tallies: [Tally; 2],
    /// Without those that no longer answer.
    gateways: Vec<Carried>,
}

/// One gateway's counters.
struct Carried {
    name: String,
    mode: String,
    xdp_packets: u64,
    slow_packets: u64,
    xdp_end_markers: u64,
    slow_reasons: String,
}

impl Carried {
    fn by(index: usize, gateway: &Gateway) -> Result<Self> {
        let (stats, status) = (gateway.json("stats")?, gateway.json("status")?);
        let number = |name: &str| stats["datapath"][name].as_u64().unwrap_or(0);
        Ok(Self {
            name: Lab::gateway_name(index),
            mode: status["datapath"]["interfaces"][0]["mode"]
                .as_str()
                .unwrap_or("unknown")
                .into(),
            xdp_packets: number("xdp_packets"),
            slow_packets: number("slow_packets"),
            xdp_end_markers: number("xdp_end_markers"),
            slow_reasons: stats["datapath"]["passed_up"].to_string(),
        })
    }
}

impl Summary {
    pub fn of(lab: &Lab) -> Self {
        let gateways = lab
            .gateways()
            .enumerate()
            .flat_map(|(index, gateway)| Carried::by(index, gateway));
        Self {
            tallies: lab.traffic.tallies(),
            gateways: gateways.collect(),
        }
    }

    pub fn xdp_packets(&self) -> u64 {
        self.gateways
            .iter()
            .map(|gateway| gateway.xdp_packets)
            .sum()
    }

    pub fn slow_reasons(&self) -> &str {
        self.gateways
            .first()
            .map_or("the gateway does not answer", |gateway| {
                &gateway.slow_reasons
            })
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "{:<16}{:>8}{:>10}{:>8}",
            "Packets", "total", "downlink", "uplink"
        )?;
        let mut row = |name: &str, count: fn(&Tally) -> u64| {
            let [down, up] = self.tallies.each_ref().map(count);
            writeln!(f, "  {name:<14}{:>8}{down:>10}{up:>8}", down + up)
        };
        row("sent", |tally| tally.sent - tally.to_drop)?;
        row("delivered", |tally| tally.delivered)?;
        row("lost", Tally::lost)?;
        row("duplicated", |tally| tally.duplicated)?;
        row("out of order", |tally| tally.out_of_order)?;
        writeln!(f)?;
        if let to_drop @ 1.. = self.tallies[0].to_drop {
            writeln!(f, "The procedure dropped {to_drop} more, as it must.")?;
        }
        self.gateways
            .iter()
            .try_for_each(|gateway| writeln!(f, "{gateway}"))
    }
}

impl fmt::Display for Carried {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            name,
            mode,
            xdp_packets,
            slow_packets,
            ..
        } = self;
        write!(
            f,
            "XDP carried {xdp_packets} packets at {name} in {mode} mode"
        )?;
        match self.xdp_end_markers {
            0 => {}
            1 => write!(f, ", and built 1 End Marker")?,
            markers => write!(f, ", and built {markers} End Markers")?,
        }
        write!(f, ". The slow path carried {slow_packets}.")
    }
}
