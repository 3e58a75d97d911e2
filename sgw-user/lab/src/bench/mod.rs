//! The benchmark. It sets bearers up through GTPv2-C, makes load, and counts what arrives.
//!
//! `local` and `remote` choose the measurements of `measure`. Each works on a `testbed`: one
//! gateway, with `peers` for its signalling and `load` for its packets.

mod baseline;
mod cpus;
mod crowd;
mod load;
mod local;
mod measure;
mod napi;
mod path;
mod peers;
mod process;
mod progress;
mod remote;
mod replication;
mod report;
mod route;
mod testbed;
mod topology;

use std::time::Duration;

pub(crate) use crowd::Crowd;
pub use local::Local;
use measure::{forwarding::Rounds, order::Handovers};
pub use process::OtherGateway;
pub use remote::Remote;
pub use report::Report;
pub use testbed::{APN, OWN_NAME};

/// A group of measurements.
#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Part {
    /// Small frames on one core, at each number of bearers
    Relay,
    /// IMIX and 1500-byte frames
    Sizes,
    /// Small frames on all cores, and on two that have exchanged their bearers
    Cores,
    /// All headers and settings at once, with UDP checksums; with `order`, also that check
    Site,
    /// A sequence number, the PDCP extension header and a VLAN tag, each alone
    Headers,
    /// Allow-lists, DSCP marking and an IPsec policy for other peers, each alone
    Settings,
    /// Usage records and bit rates both on; if it is named, also a session's memory with them
    Metering,
    /// 1500-byte packets in two outer fragments; with `order`, also that check
    Fragments,
    /// The largest number of bearers, with Zipf's distribution
    Zipf,
    /// One packet in a hundred on the slow path
    Mixed,
    /// GTP-U over IPv6
    Ipv6,
    /// GTP-U to and from plain IP
    Breakout,
    /// GTP-U to and from GRE
    Gre,
    /// The relay in userspace
    SlowPath,
    /// Attaches and handovers a second, their delay, and memory
    Signalling,
    /// Handovers under load: packets lost, and packets after their End Marker
    Order,
    /// With `order`, that check on two cores with threaded NAPI
    ThreadedNapi,
    /// The time from `kill -9` to the next handover
    Restart,
    /// Forwarding and handovers with a standby and without. It needs redis-server
    Replication,
}

/// What to measure, and for how long. A field that is empty or `None` takes the run's default.
#[derive(Debug, Default, PartialEq)]
pub struct Plan {
    /// The groups of measurements to make. Empty means all.
    pub only: Vec<Part>,
    /// The numbers of bearers to measure at.
    pub bearers: Vec<u32>,
    /// How often each measurement is repeated.
    pub rounds: Option<u32>,
    /// The length of one round.
    pub duration: Option<Duration>,
    /// How many handovers to make under load.
    pub handovers: Option<u32>,
}

impl Plan {
    fn has(&self, part: Part) -> bool {
        self.only.is_empty() || self.only.contains(&part)
    }

    fn steps(&self, default: &[u32]) -> Vec<u32> {
        let mut steps = match self.bearers.is_empty() {
            true => default.to_vec(),
            false => self.bearers.clone(),
        };
        steps.sort_unstable();
        steps.dedup();
        steps
    }

    fn rounds(&self, default: Rounds) -> Rounds {
        Rounds {
            count: self.rounds.unwrap_or(default.count),
            duration: self.duration.unwrap_or(default.duration),
        }
    }

    fn handovers(&self) -> Handovers {
        Handovers {
            count: self.handovers.unwrap_or(10_000),
            time_limit: self.handovers.is_none().then_some(Duration::from_secs(2)),
        }
    }
}
