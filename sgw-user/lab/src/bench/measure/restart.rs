//! How long a gateway that was killed takes to serve its sessions again.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use super::statistics::rounded;
use crate::{
    TIMEOUT,
    bench::{
        load::{Direction, Frames},
        peers::{Job, Procedure},
        testbed::Testbed,
    },
};

/// How many of the sessions must make a handover afterwards, to show that they are there.
const SAMPLE: usize = 1000;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Restart {
    pub sessions: usize,
    /// From `kill -9` to the End Marker of the first handover that the new process makes.
    pub seconds: f64,
}

pub fn measure(testbed: &mut Testbed) -> Result<Restart> {
    testbed.set_traffic(Direction::Downlink, Frames::Small)?;
    let start = Instant::now();
    let gateway = testbed.runner.own()?;
    gateway.kill();
    gateway.spawn()?;
    testbed.await_gateway(Duration::from_millis(5), TIMEOUT)?;
    hand_over(testbed, 1)?;
    let seconds = rounded(start.elapsed().as_secs_f64());
    hand_over(testbed, SAMPLE)?;
    Ok(Restart {
        sessions: testbed.ues.len(),
        seconds,
    })
}

fn hand_over(testbed: &mut Testbed, count: usize) -> Result<()> {
    let job = Job::new(Procedure::Handover(testbed.generator.paths()));
    let outcome = testbed
        .peers
        .run(job, testbed.ues.iter().copied().take(count))?;
    ensure!(
        outcome.missing_markers == 0,
        "a handover after the restart got no End Marker"
    );
    Ok(())
}
