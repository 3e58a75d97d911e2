//! The virtual-time rig of `sgw-sim`, and the addresses of the peers that these tests play.

use std::ops::{Deref, DerefMut};

use sgw_control::Config;
pub use sgw_sim::rig::{Packet, RESTART_COUNTER, SGW, SGW_S1U, SGW_S5U, config, host};

use crate::prelude::*;

pub const MME: IpAddr = host(10);
pub const MME2: IpAddr = host(11);
pub const SGSN: IpAddr = host(12);
pub const PGW: IpAddr = host(20);
pub const PGW2: IpAddr = host(21);
pub const ENB: IpAddr = host(30);
pub const ENB2: IpAddr = host(31);
pub const T3: Duration = Duration::from_secs(2);
/// How long the gateway waits for a response in all: T3 times one more than N3.
pub const GIVING_UP: Duration = Duration::from_secs(8);

pub fn at(address: IpAddr, teid: u32) -> Endpoint {
    Endpoint {
        address,
        teid: Teid(teid),
    }
}

/// A type of this crate, so that the test files can add their call flows as methods.
pub struct Rig(pub sgw_sim::rig::Rig);

impl Rig {
    pub fn new() -> Self {
        Self::with(|_| ())
    }

    pub fn with(configure: impl FnOnce(&mut Config)) -> Self {
        let mut config = config();
        configure(&mut config);
        Self(sgw_sim::rig::Rig::start(config))
    }

    // Through `DerefMut`, the arguments of these two could not borrow the rig.

    pub fn wait(&mut self, duration: Duration) {
        self.0.wait(duration);
    }

    pub fn event(&mut self, event: Event) {
        self.0.event(event);
    }
}

impl Deref for Rig {
    type Target = sgw_sim::rig::Rig;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl DerefMut for Rig {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.0
    }
}
