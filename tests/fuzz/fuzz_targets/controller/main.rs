//! The controller, driven by peers that follow the procedures, overlap them and damage their
//! messages, with restarts in between. The rig checks the invariants.
//!
//! With `SGW_RIG_TRACE` set, it prints each message.
#![no_main]

mod damage;
mod embedded;
mod gateway;
mod messages;
mod peers;

use arbitrary::{Arbitrary, Unstructured};

use gateway::Settings;
use peers::{Peers, Step};

const MAX_STEPS: usize = 100;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut input = Unstructured::new(bytes);
    let Ok((settings, attached)) = <(Settings, bool)>::arbitrary(&mut input) else {
        return;
    };
    let mut peers = Peers::new(gateway::start(settings));
    if attached {
        peers.attach();
    }
    for _ in 0..MAX_STEPS {
        match (input.is_empty(), Step::arbitrary(&mut input)) {
            (false, Ok(step)) => peers.play(step),
            _ => break,
        }
    }
    gateway::wind_down(&mut peers.rig);
});
