//! Attaches and handovers with no traffic: their rate, their delay and the memory that they take.

use std::time::Duration;

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use super::{
    forwarding::Rounds,
    statistics::{Latency, MedianRange},
};
use crate::bench::{
    cpus::{Affinity, Cpus},
    load::{Direction, Frames},
    peers::{Job, Outcome, Procedure},
    process::Memory,
    testbed::Testbed,
};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Signalling {
    pub gateway: String,
    pub sessions: u32,
    /// On the way to this many sessions. An attach is Create Session and Modify Bearer.
    pub attaches_per_second: f64,
    /// A handover counts once both its response and its End Marker have come.
    pub handovers_per_second: Option<MedianRange>,
    /// From the request, with one handover at a time.
    pub reply: Option<Latency>,
    pub end_marker: Option<Latency>,
    pub memory: Option<Memory>,
    /// All of `memory`, over the sessions.
    pub bytes_per_session: Option<u64>,
}

/// Gives the gateway one CPU, and its peers the others.
fn separate(testbed: &Testbed, cpus: &Cpus) -> Result<[Affinity; 2]> {
    let here = Affinity::of_this_thread(cpus.for_control())?;
    Ok([here, testbed.pin_to(cpus.for_traffic(1))])
}

/// Attaches UEs up to `sessions`, or until the time is up.
pub fn attach(
    testbed: &mut Testbed,
    cpus: &Cpus,
    sessions: u32,
    limit: Option<Duration>,
) -> Result<Signalling> {
    let _separate = separate(testbed, cpus)?;
    let outcome = testbed.attach(sessions, limit)?;
    let (sessions, memory) = (testbed.ues.len() as u32, testbed.runner.memory());
    Ok(Signalling {
        gateway: testbed.name.clone(),
        sessions,
        attaches_per_second: outcome.per_second().round(),
        handovers_per_second: None,
        reply: None,
        end_marker: None,
        memory,
        bytes_per_session: memory.and_then(|memory| memory.total().checked_div(sessions.into())),
    })
}

/// Adds the figures of handovers, from rounds in which the gateways take turns. A gateway that
/// makes none gets an error in their place.
pub fn hand_over(
    testbeds: &mut [Testbed],
    results: &mut [Signalling],
    rounds: Rounds,
    cpus: &Cpus,
) -> Vec<Result<()>> {
    let ready = |testbed: &mut Testbed| {
        testbed
            .set_traffic(Direction::Downlink, Frames::Small)
            .map(|()| Vec::new())
    };
    let mut rates: Vec<Result<Vec<f64>>> = testbeds.iter_mut().map(ready).collect();
    for _ in 0..rounds.count {
        for (testbed, so_far) in testbeds.iter_mut().zip(&mut rates) {
            if let Ok(samples) = so_far {
                match round(testbed, cpus, None, rounds.duration) {
                    Ok(outcome) => samples.push(outcome.per_second().round()),
                    Err(error) => *so_far = Err(error),
                }
            }
        }
    }
    let finish =
        |((testbed, result), rates): ((&mut Testbed, &mut Signalling), Result<Vec<f64>>)| {
            result.handovers_per_second = Some(MedianRange::of(rates?));
            let singly = round(testbed, cpus, Some(1), rounds.duration * 2)?;
            result.reply = Latency::of(singly.replies);
            result.end_marker = Latency::of(singly.markers);
            Ok(())
        };
    testbeds
        .iter_mut()
        .zip(results)
        .zip(rates)
        .map(finish)
        .collect()
}

fn round(
    testbed: &mut Testbed,
    cpus: &Cpus,
    window: Option<usize>,
    duration: Duration,
) -> Result<Outcome> {
    let _separate = separate(testbed, cpus)?;
    let mut job = Job::new(Procedure::Handover(testbed.generator.paths()));
    job.window = window.unwrap_or(job.window);
    job.time_limit = Some(duration);
    let (earlier, later) = testbed
        .ues
        .split_at(rand::random_range(0..testbed.ues.len()));
    let outcome = testbed
        .peers
        .run(job, later.iter().chain(earlier).copied().cycle())?;
    let missing = outcome.missing_markers;
    ensure!(missing == 0, "{missing} handovers got no End Marker");
    Ok(outcome)
}
