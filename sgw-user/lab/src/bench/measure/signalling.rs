//! Attaches and handovers with no traffic: their rate, their delay and the memory that they take.

use std::time::Duration;

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use super::{
    forwarding::Rounds,
    statistics::{Latency, Spread},
};
use crate::bench::{
    bed::Bed,
    cpus::{Confinement, Cpus},
    load::{Direction, Frames},
    peers::{Job, Outcome, Procedure},
    process::Memory,
};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Signalling {
    pub gateway: String,
    pub sessions: u32,
    /// On the way to this many sessions. An attach is Create Session and Modify Bearer.
    pub attaches_per_second: f64,
    /// A handover counts once both its response and its End Marker have come.
    pub handovers_per_second: Option<Spread>,
    /// From the request, with one handover at a time.
    pub reply: Option<Latency>,
    pub end_marker: Option<Latency>,
    pub memory: Option<Memory>,
    /// All of `memory`, over the sessions.
    pub bytes_per_session: Option<u64>,
}

/// Gives the gateway one CPU, and its peers the others.
fn separate(bed: &Bed, cpus: &Cpus) -> Result<[Confinement; 2]> {
    let here = Confinement::of_this_thread(cpus.for_control())?;
    Ok([here, bed.confine(cpus.for_traffic(1))])
}

/// Attaches UEs up to `sessions`, or until the time is up.
pub fn attach(
    bed: &mut Bed,
    cpus: &Cpus,
    sessions: u32,
    limit: Option<Duration>,
) -> Result<Signalling> {
    let _separate = separate(bed, cpus)?;
    let outcome = bed.attach(sessions, limit)?;
    let (sessions, memory) = (bed.ues.len() as u32, bed.runner.memory());
    Ok(Signalling {
        gateway: bed.name.clone(),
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
    beds: &mut [Bed],
    results: &mut [Signalling],
    rounds: Rounds,
    cpus: &Cpus,
) -> Vec<Result<()>> {
    let ready = |bed: &mut Bed| {
        bed.aim(Direction::Downlink, Frames::Small)
            .map(|()| Vec::new())
    };
    let mut rates: Vec<Result<Vec<f64>>> = beds.iter_mut().map(ready).collect();
    for _ in 0..rounds.count {
        for (bed, so_far) in beds.iter_mut().zip(&mut rates) {
            if let Ok(samples) = so_far {
                match round(bed, cpus, None, rounds.duration) {
                    Ok(outcome) => samples.push(outcome.per_second().round()),
                    Err(error) => *so_far = Err(error),
                }
            }
        }
    }
    let finish = |((bed, result), rates): ((&mut Bed, &mut Signalling), Result<Vec<f64>>)| {
        result.handovers_per_second = Some(Spread::of(rates?));
        let singly = round(bed, cpus, Some(1), rounds.duration * 2)?;
        result.reply = Latency::of(singly.replies);
        result.end_marker = Latency::of(singly.markers);
        Ok(())
    };
    beds.iter_mut()
        .zip(results)
        .zip(rates)
        .map(finish)
        .collect()
}

fn round(bed: &mut Bed, cpus: &Cpus, window: Option<usize>, duration: Duration) -> Result<Outcome> {
    let _separate = separate(bed, cpus)?;
    let mut job = Job::new(Procedure::Handover(bed.generator.paths()));
    job.window = window.unwrap_or(job.window);
    job.time_limit = Some(duration);
    let (earlier, later) = bed.ues.split_at(rand::random_range(0..bed.ues.len()));
    let outcome = bed
        .peers
        .run(job, later.iter().chain(earlier).copied().cycle())?;
    let missing = outcome.missing_markers;
    ensure!(missing == 0, "{missing} handovers got no End Marker");
    Ok(outcome)
}
