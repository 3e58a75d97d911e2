//! The highest rate at which a remote gateway loses nothing (RFC 2544, 26.1).

use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::statistics::{Volume, rounded};
use crate::bench::{
    load::{Direction, Frames},
    testbed::Testbed,
};

/// How long frames may take to arrive after a trial.
const DRAIN_TIMEOUT: Duration = Duration::from_millis(200);
const MOST_TRIALS: usize = 10;
/// The search ends once the rate is known to this share of it.
const RESOLUTION: f64 = 0.02;
/// A generator that sends less than this share of what it was asked to is at its limit.
const KEEPING_UP: f64 = 0.95;

#[derive(Debug, Clone, Copy)]
pub struct Search<'a> {
    pub senders: &'a [usize],
    pub trial: Duration,
    pub max_mpps: f64,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Throughput {
    pub direction: Direction,
    pub frames: Frames,
    pub frame_bytes: f64,
    pub bearers: usize,
    /// Zero if every trial lost frames.
    pub mpps: f64,
    pub limit: Limit,
    #[serde(flatten)]
    pub volume: Volume,
    pub trials: Vec<Trial>,
}

/// What kept the rate from being higher.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Limit {
    /// Frames were lost at a higher one.
    Gateway,
    /// The generator, or its link, could send no faster.
    Generator,
    /// It is the most that was allowed.
    MaxRate,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Trial {
    pub mpps: f64,
    pub sent: u64,
    /// With those that came on a wrong tunnel.
    pub lost: u64,
}

pub fn measure(
    testbed: &mut Testbed,
    direction: Direction,
    frames: Frames,
    search: Search<'_>,
) -> Result<Throughput> {
    testbed.set_traffic(direction, frames)?;
    let mut trial = |mpps: f64, duration| {
        let work = || testbed.peers.idle(duration);
        let offered = testbed.generator.offer(search.senders, mpps * 1e6, work)?;
        let tally = offered.run.finish(DRAIN_TIMEOUT);
        Ok(Trial {
            mpps: offered.rate / 1e6,
            sent: tally.sent,
            lost: tally.lost + tally.misdelivered,
        })
    };
    // A trickle first, by which the gateway and any switch learn where the receivers are.
    trial(search.max_mpps.min(0.001), DRAIN_TIMEOUT / 2)?;
    let (mpps, limit, mut trials) = bisect(search.max_mpps, |mpps| trial(mpps, search.trial))?;
    trials
        .iter_mut()
        .for_each(|trial| trial.mpps = rounded(trial.mpps));
    let frame_bytes = testbed.generator.flow()?.format.mean_frame_bytes();
    Ok(Throughput {
        direction,
        frames,
        frame_bytes: rounded(frame_bytes),
        bearers: testbed.ues.len(),
        mpps: rounded(mpps),
        limit,
        volume: Volume::of(mpps, frame_bytes),
        trials,
    })
}

fn bisect(
    most: f64,
    mut trial: impl FnMut(f64) -> Result<Trial>,
) -> Result<(f64, Limit, Vec<Trial>)> {
    let first = trial(most)?;
    let mut trials = vec![first];
    if first.lost == 0 {
        let kept_up = first.mpps >= most * KEEPING_UP;
        let limit = if kept_up {
            Limit::MaxRate
        } else {
            Limit::Generator
        };
        return Ok((first.mpps, limit, trials));
    }
    let (mut low, mut high, mut best) = (0.0, first.mpps, 0.0);
    while trials.len() < MOST_TRIALS && high - low > high * RESOLUTION {
        let middle = (low + high) / 2.0;
        let result = trial(middle)?;
        match result.lost {
            0 => (low, best) = (middle, result.mpps.max(best)),
            _ => high = middle,
        }
        trials.push(result);
    }
    Ok((best, Limit::Gateway, trials))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn search(most: f64, generator: f64, gateway: f64) -> (f64, Limit) {
        let trial = |asked: f64| {
            let mpps = asked.min(generator);
            let lost = (mpps > gateway).into();
            Ok(Trial {
                mpps,
                sent: 1,
                lost,
            })
        };
        let (mpps, limit, _) = bisect(most, trial).unwrap();
        (mpps, limit)
    }

    #[test]
    fn finds_the_rate_where_loss_begins() {
        let (mpps, limit) = search(100.0, 2.0, 0.3);
        assert!((0.3 * (1.0 - RESOLUTION)..=0.3).contains(&mpps), "{mpps}");
        assert_eq!(limit, Limit::Gateway);
        assert_eq!(search(100.0, 2.0, 0.0), (0.0, Limit::Gateway));
    }

    #[test]
    fn says_when_the_gateway_was_not_the_limit() {
        assert_eq!(search(100.0, 2.0, 3.0), (2.0, Limit::Generator));
        assert_eq!(search(1.0, 2.0, 3.0), (1.0, Limit::MaxRate));
    }
}
