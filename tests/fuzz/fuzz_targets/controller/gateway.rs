//! The settings of the fuzzed gateway, and the checks that only the fuzzer makes.

use std::{net::IpAddr, time::Duration};

use arbitrary::Arbitrary;
use sgw_control::Config;
use sgw_sim::rig::{Rig, host};

use crate::embedded;

pub const S11: IpAddr = host(1);
pub const S5C: IpAddr = host(2);
const USER_PLANE: IpAddr = host(3);

/// Each bit picks one setting.
#[derive(Debug, Clone, Copy, Arbitrary)]
pub struct Settings(u8);

impl Settings {
    fn config(self) -> Config {
        let set = |bit: u8| self.0 >> bit & 1 != 0;
        let [s11, s5c, user] = [S11, S5C, USER_PLANE].map(|own| [own].into_iter().collect());
        let mut config = Config::new(s11, s5c, user, user);
        config.limits.bearers = if set(0) { 3 } else { 64 };
        config.limits.pending_transactions = if set(1) { 4 } else { 256 };
        config.limits.cached_responses = if set(2) { 2 } else { 256 };
        config.limits.peers = if set(3) { 3 } else { 64 };
        (config.load_control, config.overload_control) = (set(4), set(4));
        config.path_failure_timeout = Some(Duration::from_secs(30));
        config.anchor = embedded::config(set(5), set(6));
        config.usage = set(7).then_some(sgw_control::usage::Config {
            node_id: 1,
            time_limit: None,
            volume_limit: None,
        });
        config
    }
}

pub fn start(settings: Settings) -> Rig {
    let mut rig = Rig::start(settings.config());
    rig.checks_invariants = true;
    rig
}

/// A start from a copy of the records in which one has changed. It may fail, but not panic.
pub fn try_damaged_start(rig: &Rig, record: u8, at: u8, octets: &[u8]) {
    let mut records = rig.store.clone();
    let record = usize::from(record) % records.len();
    let value = records.values_mut().nth(record).expect("it is in range");
    let at = usize::from(at) % value.len();
    value.splice(at..=at, octets.iter().copied());
    if let Ok(mut controller) = rig.restore(&records) {
        controller.initial_changes().for_each(drop);
        controller.tick(rig.now);
        controller.sessions(0, 1000);
    }
}

/// Every peer falls silent, so in the end nothing may be left.
pub fn wind_down(rig: &mut Rig) {
    for _ in 0..30 {
        rig.wait(Duration::from_secs(120));
        let left = rig.sgw.counters();
        if left.ues + left.pending_transactions == 0 {
            break;
        }
    }
    let left = rig.sgw.counters();
    assert_eq!(rig.sessions(), []);
    assert_eq!((left.ues, left.sessions, left.bearers), (0, 0, 0));
    assert_eq!((left.forwarding_tunnels, left.pending_transactions), (0, 0));
    assert_eq!(rig.tunnels.len() as u64, left.static_tunnels);
    assert!(rig.classifiers.is_empty());
    rig.restart();
    assert_eq!(rig.sessions(), [], "a deleted session is still stored");
}
