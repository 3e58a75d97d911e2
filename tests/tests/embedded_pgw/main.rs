//! Local breakout and the PMIP-based S5/S8: the real binary, its settings and its codecs.

mod breakout;
mod codecs;
mod config;
mod fragments;
mod pmip;
mod qos;
mod tshark;

use std::sync::mpsc;

use anyhow::Result;
use sgw::lab::{Lab, Outcome, Scenario, Setup, Ue, wait_until};
use sgw_tests::{Tshark, require_root, sgw};

/// Plays a scenario of `sgw demo` that must pass. Returns what it prints, and its capture.
fn play(name: &str, setup: Setup) -> Result<(String, Tshark)> {
    require_root();
    let scenario = Scenario::named(name).map_err(anyhow::Error::msg)?;
    let (outcome, mut text) = (Outcome::of(scenario, sgw(), setup)?, Vec::new());
    outcome.write(&mut text)?;
    let text = String::from_utf8(text)?;
    outcome
        .verdict
        .map_err(|error| error.context(text.clone()))?;
    let capture = Tshark::of(&outcome.frames);
    capture.assert_well_formed();
    Ok((text, capture))
}

/// Names the eNodeB for a connection with IPv6, and waits for the advertisement that follows.
fn activate(lab: &Lab, ue: &mut Ue) -> Result<()> {
    let (arrival, arrivals) = mpsc::channel();
    let note = move |_: &[u8]| _ = arrival.send(());
    lab.traffic
        .receive_other_with(ue.flow(Ue::FIRST), Box::new(note));
    ue.activate(Ue::FIRST, &[])?;
    wait_until("the Router Advertisement", || {
        Ok(arrivals.try_recv().is_ok())
    })
}

/// Checks what tshark reads in the first frame that matches.
#[track_caller]
fn assert_fields(capture: &Tshark, filter: &str, expected: &[(&str, &str)]) {
    let names: Vec<_> = expected.iter().map(|(name, _)| *name).collect();
    let rows = capture.fields(filter, &names);
    let row = rows
        .first()
        .unwrap_or_else(|| panic!("no frame matches {filter}"));
    let found: Vec<_> = names
        .into_iter()
        .zip(row.iter().map(String::as_str))
        .collect();
    assert_eq!(found, expected, "in {filter}");
}
