//! Plays a scenario, and tells what happened.

mod capture;
mod ladder;
mod summary;

use std::{
    io::{self, Write},
    path::Path,
};

use anyhow::{Result, ensure};
use summary::Summary;

use crate::{Frame, Lab, Scenario, Setup, call_flow::Event, check_interrupt};

/// What one run of a scenario showed.
pub struct Outcome {
    /// Every Ethernet frame of the run.
    pub frames: Vec<Frame>,
    /// Why the run failed, if it did.
    pub verdict: Result<()>,
    events: Vec<Event>,
    summary: Summary,
}

impl Outcome {
    /// Plays the scenario in a new lab. An error means that the lab could not start; a failed run
    /// is in [`Outcome::verdict`].
    pub fn of(scenario: &Scenario, binary: &Path, setup: Setup) -> Result<Self> {
        let mut lab = Lab::prepare(binary, setup)?;
        let capture = lab.network.capture()?;
        lab.call_flow.open();
        let played = (scenario.play)(&mut lab);
        check_interrupt()?;
        let verdict = match played {
            Ok(()) => lab.check(),
            Err(error) if lab.sgw.pid().is_none() => return Err(error),
            Err(error) => {
                lab.traffic.give_up();
                Err(lab.sgw.explain(error))
            }
        };
        check_interrupt()?;
        let summary = Summary::of(&lab);
        let verdict = verdict.and_then(|()| {
            ensure!(
                summary.xdp_packets() > 0,
                "XDP carried no packet: {}",
                summary.slow_reasons()
            );
            Ok(())
        });
        let frames = capture.frames()?;
        let mut events = capture::events(&frames, lab.network.names(), scenario.describe);
        events.extend(lab.call_flow.close());
        events.sort_by_key(|(time, _)| *time);
        Ok(Self {
            frames,
            verdict,
            events,
            summary,
        })
    }

    /// The call flow as a ladder, then what became of the packets.
    pub fn write(&self, out: &mut impl Write) -> io::Result<()> {
        ladder::write(out, &self.events)?;
        write!(out, "\n{}", self.summary)
    }
}
