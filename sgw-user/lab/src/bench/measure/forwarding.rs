//! The packet rate of a closed loop, beside its baselines.

use std::{fmt, thread, time::Duration};

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::statistics::{MedianRange, Volume, rounded};
use crate::{
    bench::{
        baseline::Baseline,
        cpus::{Affinity, Cpus},
        load::{Direction, Frames, Generator, Tally},
        path::Path,
        testbed::{OWN_NAME, Testbed},
    },
    check_interrupt,
};

/// How long after a round a frame may still arrive before it counts as lost.
const DRAIN_TIMEOUT: Duration = Duration::from_millis(500);
/// How long traffic runs between the move of its bearers and the first round.
const AFTER_MOVE: Duration = Duration::from_millis(250);

#[derive(Debug, Clone, Copy)]
pub struct Rounds {
    pub count: u32,
    pub duration: Duration,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Case {
    pub path: Path,
    pub direction: Direction,
    pub frames: Frames,
    pub bearers: u32,
    pub cores: usize,
}

impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            path,
            direction,
            frames,
            bearers,
            cores,
        } = self;
        let path = path.label();
        let text =
            format!("{path} {direction:?}, {frames:?} frames, bearers: {bearers}, cores: {cores}");
        f.write_str(&text.to_lowercase())
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Forwarding {
    #[serde(flatten)]
    pub case: Case,
    pub frame_bytes: f64,
    pub bare_redirect: Rate,
    /// On one core only: the kernel moves frames between the queues of a veth.
    pub kernel_forwarding: Option<Rate>,
    pub gateways: Vec<GatewayRate>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct GatewayRate {
    pub gateway: String,
    #[serde(flatten)]
    pub rate: Rate,
    #[serde(flatten)]
    pub volume: Volume,
    /// For this gateway, the packets that its statistics show as forwarded or dropped.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub counted: Option<u64>,
    /// For this gateway, each round's rate over that of its plain relay in the same round. With
    /// several cores, both rates are first divided by their bare redirect's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub share_of_plain: Option<MedianRange>,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Rate {
    pub mpps: MedianRange,
    /// Each round's rate over that of the bare redirect in the same round.
    pub share_of_bare_redirect: MedianRange,
    pub sent: u64,
    pub lost: u64,
    pub misdelivered: u64,
}

pub struct Baselines {
    bare: Baseline,
    kernel: Baseline,
    /// This gateway with default settings, for every other path to be compared with.
    pub plain: Option<Testbed>,
}

impl Baselines {
    pub fn new(cpus: &Cpus, bearers: u32) -> Result<Self> {
        Ok(Self {
            bare: Baseline::bare_redirect(cpus, bearers)?,
            kernel: Baseline::kernel_forwarding(cpus, bearers)?,
            plain: None,
        })
    }
}

/// Gives the baselines and the gateways a turn in every round, so that drift hits them all alike.
pub fn measure(
    case: Case,
    rounds: Rounds,
    cpus: &Cpus,
    Baselines {
        bare,
        kernel,
        plain,
    }: &mut Baselines,
    testbeds: &mut [Testbed],
) -> Result<Forwarding> {
    let Case {
        direction, frames, ..
    } = case;
    for baseline in [&mut *bare, kernel] {
        baseline.set_traffic(direction, frames, case.path, case.bearers)?;
    }
    for testbed in &mut *testbeds {
        testbed.path = case.path;
        testbed.set_traffic(direction, frames)?;
    }
    let mut plain = plain.as_mut().filter(|_| case.path != Path::Relay);
    if let Some(plain) = &mut plain {
        plain.set_plain_traffic(direction, case.path)?;
    }
    let traffic = cpus.for_traffic(case.cores);
    let _there: Vec<_> = testbeds
        .iter()
        .map(|testbed| testbed.pin_to(traffic))
        .collect();
    let _here = Affinity::of_this_thread(cpus.for_control())?;

    if case.path == Path::Moved {
        let exchanged: Vec<_> = traffic.iter().rev().copied().collect();
        for testbed in &*testbeds {
            Series::default().extend(&testbed.generator, &exchanged, rounds.duration)?;
            Series::default().extend(&testbed.generator, traffic, AFTER_MOVE)?;
        }
    }
    let has_kernel = case.cores == 1 && case.path.has_kernel_baseline();
    let [mut of_bare, mut of_kernel, mut of_plain, mut of_one_core] = <[Series; 4]>::default();
    let mut of_beds = vec![Series::default(); testbeds.len()];
    let counted_before = counted(testbeds)?;
    for _ in 0..rounds.count {
        if has_kernel {
            of_kernel.extend(&kernel.generator, traffic, rounds.duration)?;
        }
        of_bare.extend(&bare.generator, traffic, rounds.duration)?;
        if let Some(plain) = &mut plain {
            if case.cores > 1 {
                of_one_core.extend(&bare.generator, cpus.for_traffic(1), rounds.duration)?;
            }
            of_plain.extend(&plain.generator, cpus.for_traffic(1), rounds.duration)?;
            plain.peers.idle(Duration::ZERO)?;
        }
        for (testbed, series) in testbeds.iter_mut().zip(&mut of_beds) {
            if testbed.name == OWN_NAME || !series.has_stalled() {
                series.extend(&testbed.generator, traffic, rounds.duration)?;
            }
            testbed.peers.idle(Duration::ZERO)?;
        }
    }
    // What the plain relay would do if it scaled over the cores as the bare redirect does.
    for (round, one_core) in of_one_core.mpps.iter().enumerate() {
        of_plain.mpps[round] *= of_bare.mpps[round] / one_core;
    }

    let frame_bytes = testbeds[0].generator.flow()?.format.mean_frame_bytes();
    let counted_after = counted(testbeds)?;
    let result = |(at, (testbed, series)): (usize, (&Testbed, &Series))| {
        let counted = counted_after[at].zip(counted_before[at]);
        let rate = series.beside(&of_bare);
        GatewayRate {
            gateway: testbed.name.clone(),
            volume: Volume::of(rate.mpps.median, frame_bytes),
            rate,
            counted: counted.map(|(after, before)| after.saturating_sub(before)),
            share_of_plain: (testbed.name == OWN_NAME && plain.is_some())
                .then(|| series.share_of(&of_plain)),
        }
    };
    Ok(Forwarding {
        case,
        frame_bytes: rounded(frame_bytes),
        bare_redirect: of_bare.beside(&of_bare),
        kernel_forwarding: has_kernel.then(|| of_kernel.beside(&of_bare)),
        gateways: testbeds
            .iter()
            .zip(&of_beds)
            .enumerate()
            .map(result)
            .collect(),
    })
}

fn counted(testbeds: &[Testbed]) -> Result<Vec<Option<u64>>> {
    testbeds.iter().map(Testbed::counted).collect()
}

/// The rounds of one gateway or baseline.
#[derive(Clone, Default)]
struct Series {
    mpps: Vec<f64>,
    tally: Tally,
}

impl Series {
    fn extend(&mut self, generator: &Generator, cpus: &[usize], duration: Duration) -> Result<()> {
        check_interrupt()?;
        let run = generator.saturate(cpus)?;
        // Warm up: the previous round filled the caches with another gateway's data.
        thread::sleep(duration / 4);
        let (rate, ()) = run.rate_during(|| thread::sleep(duration));
        self.mpps.push(rate / 1e6);
        self.tally.add(run.finish(DRAIN_TIMEOUT));
        Ok(())
    }

    /// Whether the loop lost all its frames in its only round so far. More would only take time.
    fn has_stalled(&self) -> bool {
        self.mpps == [0.0] && self.tally.lost > 0
    }

    fn share_of(&self, other: &Self) -> MedianRange {
        let pairs = self.mpps.iter().zip(&other.mpps);
        MedianRange::of(pairs.map(|(own, other)| own / other))
    }

    fn beside(&self, bare: &Self) -> Rate {
        Rate {
            mpps: MedianRange::of(self.mpps.iter().copied()),
            share_of_bare_redirect: self.share_of(bare),
            sent: self.tally.sent,
            lost: self.tally.lost,
            misdelivered: self.tally.misdelivered,
        }
    }
}
