//! New settings for a running controller.

use std::time::Instant;

use sgw_wire::Teid;

use crate::{Config, Controller, procedure::echo};

impl Controller {
    /// Takes on new settings, and stores nothing. The gateway's addresses and its room for bearers
    /// must be as before, and of the PMIP settings only the rules count.
    ///
    /// A limit that is lower than what is in use refuses more, and ends nothing. A breakout session
    /// whose APN or address is no longer configured is deleted, as after a restart.
    pub fn reconfigure(&mut self, now: Instant, config: Config) {
        self.clock.advance(now);
        self.peers.limit = config.limits.peers;
        self.answers.set_limits(&config.limits);
        self.embedded.local.reconfigure(&config.anchor.local);
        self.embedded.mag.reconfigure(&config);
        let old = std::mem::replace(&mut self.config, config);
        if old.echo_interval != self.config.echo_interval {
            self.clock.stop_echo();
            echo::schedule(self);
        }
    }

    /// The QCI of each tunnel of up to `count` UEs from `cursor`, which starts at 0, and the next
    /// cursor.
    pub fn tunnel_qcis(&self, cursor: u32, count: usize) -> (Vec<(Teid, u8)>, Option<u32>) {
        let (ues, next) = self.sessions.page(cursor, count);
        let tunnels = ues.flat_map(|(_, ue)| ue.tunnels());
        (tunnels.map(|(teid, it)| (teid, it.qci)).collect(), next)
    }
}
