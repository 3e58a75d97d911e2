//! Handovers under load: whether a packet is lost, or follows the End Marker of its path.

use std::{net::UdpSocket, time::Duration};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use sgw_wire::gtpu;

use super::statistics::{Latency, rounded};
use crate::bench::{
    cpus::{Affinity, Cpus},
    load::Tally,
    path::Path,
    peers::{Job, Outcome, Procedure, Session, enb_fteid},
    testbed::Testbed,
};

/// So few bearers that each always has packets in flight. All of them make handovers at once.
pub const BEARERS: u32 = 16;
const RESOLVING: Duration = Duration::from_millis(200);
const DRAIN_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Debug, Clone, Copy)]
pub struct Handovers {
    pub count: u32,
    pub time_limit: Option<Duration>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Order {
    pub gateway: String,
    #[serde(default)]
    pub path: Path,
    /// The benchmark sent the End Markers, to show what comes of a careless one.
    pub naive_markers: bool,
    /// Kernel threads polled the gateway's port, in place of softirqs.
    #[serde(default)]
    pub threaded_napi: bool,
    pub bearers: usize,
    /// How many CPUs carried each bearer, or sent its packets to a remote gateway.
    pub cores: usize,
    pub mpps: f64,
    pub handovers: u64,
    pub handovers_per_second: f64,
    pub reply: Option<Latency>,
    pub end_marker: Option<Latency>,
    pub missing_markers: u64,
    /// For this gateway, the packets that its statistics show as forwarded or dropped.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub counted: Option<u64>,
    #[serde(flatten)]
    pub packets: Tally,
}

impl Order {
    pub fn is_faultless(&self) -> bool {
        let Tally {
            lost,
            misdelivered,
            late,
            ..
        } = self.packets;
        lost + misdelivered + late + self.missing_markers == 0
    }

    fn new(testbed: &Testbed, cores: usize, rate: f64, outcome: Outcome, packets: Tally) -> Self {
        Self {
            gateway: testbed.name.clone(),
            path: testbed.path,
            naive_markers: false,
            threaded_napi: false,
            bearers: testbed.ues.len().min(BEARERS as usize),
            cores,
            mpps: rounded(rate / 1e6),
            handovers: outcome.completed,
            handovers_per_second: outcome.per_second().round(),
            missing_markers: outcome.missing_markers,
            reply: Latency::of(outcome.replies),
            end_marker: Latency::of(outcome.markers),
            counted: None,
            packets,
        }
    }
}

impl Handovers {
    fn job<'a>(self, procedure: Procedure<'a>) -> Job<'a> {
        Job {
            time_limit: self.time_limit,
            ..Job::new(procedure)
        }
    }

    fn of(self, ues: &[u32]) -> impl Iterator<Item = u32> {
        let ues = ues.iter().copied().take(BEARERS as usize);
        ues.cycle().take(self.count as usize)
    }
}

/// With `cores` CPUs saturated, and the controller on all CPUs but the first of those.
///
/// With `naive`, the gateway must be set to send no End Markers. Each is then sent from a socket
/// beside it, as soon as the response shows that the path was switched.
pub fn saturated(
    testbed: &mut Testbed,
    cpus: &Cpus,
    cores: usize,
    handovers: Handovers,
    naive: bool,
) -> Result<Order> {
    testbed.set_handover_traffic(BEARERS as usize)?;
    let socket = naive.then(|| marker_socket(testbed)).transpose()?;
    let nodes = testbed.peers.nodes.clone();
    let send_marker = |ue, session: &Session| {
        let old = enb_fteid(&nodes, ue, session.generation.wrapping_sub(1));
        if let Some(socket) = &socket {
            // An End Marker that cannot be sent counts as missing.
            let _ = socket.send_to(&gtpu::end_marker(old.teid), (old.address(), gtpu::PORT));
        }
    };
    let mut job = handovers.job(Procedure::Handover(testbed.generator.paths()));
    job.on_reply = Some(&send_marker);

    let _there = testbed.pin_to(cpus.for_control());
    let _here = Affinity::of_this_thread(cpus.for_control())?;
    // Packets for an eNodeB that is not resolved yet would take the slow path, and the loop would
    // then go on on the controller's CPU.
    testbed
        .peers
        .run(job, testbed.ues.iter().copied().take(BEARERS as usize))?;
    testbed.peers.idle(RESOLVING)?;
    let before = testbed.counted()?;
    let run = testbed.generator.saturate(cpus.for_traffic(cores))?;
    let (rate, outcome) = run.rate_during(|| testbed.peers.run(job, handovers.of(&testbed.ues)));
    let (outcome, packets) = (outcome?, run.finish(DRAIN_TIMEOUT));
    Ok(Order {
        naive_markers: naive,
        counted: (testbed.counted()?.zip(before)).map(|(now, before)| now.saturating_sub(before)),
        ..Order::new(testbed, cores, rate, outcome, packets)
    })
}

/// With `rate` packets a second from `senders`, for a remote gateway.
pub fn at_rate(
    testbed: &mut Testbed,
    senders: &[usize],
    rate: f64,
    handovers: Handovers,
) -> Result<Order> {
    testbed.set_handover_traffic(BEARERS as usize)?;
    let job = handovers.job(Procedure::Handover(testbed.generator.paths()));
    let work = || testbed.peers.run(job, handovers.of(&testbed.ues));
    let offered = testbed.generator.offer(senders, rate, work)?;
    let packets = offered.run.finish(DRAIN_TIMEOUT);
    Ok(Order::new(
        testbed,
        senders.len(),
        offered.rate,
        offered.result,
        packets,
    ))
}

fn marker_socket(testbed: &mut Testbed) -> Result<UdpSocket> {
    let s1u = testbed.peers.user_plane[0].context("no UE is attached")?;
    testbed.runner.own()?.netns.udp((s1u, 0))
}
