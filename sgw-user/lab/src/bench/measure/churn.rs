//! UEs that come, move and go for a long time: whether memory grows, or anything is left.

use std::{
    fs,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use crate::bench::{
    load::{Direction, Frames},
    peers::{Job, Procedure},
    process::Memory,
    progress::Progress,
    testbed::Testbed,
};

/// How many UEs are attached at any time.
pub const POPULATION: u32 = 10_000;
/// How many are replaced at a time.
const BATCH: u32 = 100;
const SAMPLES: u32 = 10;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Churn {
    pub population: u32,
    pub samples: Vec<Sample>,
    /// After the last UE has detached.
    pub sessions_left: usize,
    pub tunnels_left: usize,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Sample {
    pub seconds: u64,
    /// So far. Each is a detach, the attach of a new subscriber, and a handover.
    pub cycles: u64,
    #[serde(flatten)]
    pub memory: Memory,
    pub stored_bytes: u64,
}

/// Replaces up to `rate` UEs a second.
pub fn measure(
    testbed: &mut Testbed,
    duration: Duration,
    rate: u32,
    progress: &Progress,
) -> Result<Churn> {
    testbed.attach(POPULATION, None)?;
    testbed.set_traffic(Direction::Downlink, Frames::Small)?;
    let (start, mut cycles, mut samples) = (Instant::now(), 0, Vec::new());
    for sample in 1..=SAMPLES {
        progress.step(format_args!("churn: {cycles} UEs replaced"));
        let end = duration * sample / SAMPLES;
        while start.elapsed() < end {
            replace(testbed, (cycles % u64::from(POPULATION)) as u32)?;
            cycles += u64::from(BATCH);
            let due = Duration::from_secs_f64(cycles as f64 / f64::from(rate));
            testbed
                .peers
                .idle(due.min(duration).saturating_sub(start.elapsed()))?;
        }
        let files = fs::read_dir(testbed.runner.own()?.state_dir())?.flatten();
        samples.push(Sample {
            seconds: start.elapsed().as_secs(),
            cycles,
            memory: testbed
                .runner
                .memory()
                .context("cannot read the gateway's memory")?,
            stored_bytes: files
                .flat_map(|file| file.metadata())
                .map(|file| file.len())
                .sum(),
        });
    }
    testbed.detach_all()?;
    let gateway = testbed.runner.own()?;
    let count = |what| {
        let listed = gateway.json(what)?.as_array().map(Vec::len);
        listed.with_context(|| format!("`sgw {what}` printed no list"))
    };
    Ok(Churn {
        population: POPULATION,
        samples,
        sessions_left: count("sessions")?,
        tunnels_left: count("tunnels")?,
    })
}

fn replace(testbed: &mut Testbed, first: u32) -> Result<()> {
    let handover = Procedure::Handover(testbed.generator.paths());
    for procedure in [Procedure::Detach, Procedure::Attach, handover] {
        let outcome = testbed
            .peers
            .run(Job::new(procedure), first..first + BATCH)?;
        ensure!(outcome.missing_markers == 0, "a handover got no End Marker");
    }
    Ok(())
}
