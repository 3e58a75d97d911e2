//! How long a gateway that was killed takes to serve its sessions again.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use super::statistics::rounded;
use crate::{
    PATIENCE,
    bench::{
        bed::Bed,
        load::{Direction, Frames},
        peers::{Job, Procedure},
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

pub fn measure(bed: &mut Bed) -> Result<Restart> {
    bed.aim(Direction::Downlink, Frames::Small)?;
    let start = Instant::now();
    let gateway = bed.runner.own()?;
    gateway.kill();
    gateway.spawn()?;
    bed.await_gateway(Duration::from_millis(5), PATIENCE)?;
    hand_over(bed, 1)?;
    let seconds = rounded(start.elapsed().as_secs_f64());
    hand_over(bed, SAMPLE)?;
    Ok(Restart {
        sessions: bed.ues.len(),
        seconds,
    })
}

fn hand_over(bed: &mut Bed, count: usize) -> Result<()> {
    let job = Job::new(Procedure::Handover(bed.generator.paths()));
    let outcome = bed.peers.run(job, bed.ues.iter().copied().take(count))?;
    ensure!(
        outcome.missing_markers == 0,
        "a handover after the restart got no End Marker"
    );
    Ok(())
}
