//! The address pools as an operator sees and changes them.

use ipnet::IpNet;

use super::{Breakout, LocalApn, Network};
use crate::PoolReport;

impl Breakout {
    pub fn pool_reports(&self) -> Vec<PoolReport> {
        let mut reports = Vec::new();
        for Network { config, v4, v6, .. } in &self.networks {
            let v4 = config.ipv4_pool.map(IpNet::V4).zip(v4.as_ref());
            let v6 = config.ipv6_pool.map(IpNet::V6).zip(v6.as_ref());
            for (pool, numbers) in v4.into_iter().chain(v6) {
                let (apn, (used, size)) = (config.name.clone(), numbers.usage());
                reports.push(PoolReport {
                    apn,
                    pool,
                    used,
                    size,
                });
            }
        }
        reports
    }

    /// Replaces the APNs. Sessions are treated as at a start with these APNs.
    pub fn reconfigure(&mut self, apns: &[LocalApn]) {
        let pools = |apn: &LocalApn| (apn.name.clone(), apn.ipv4_pool, apn.ipv6_pool);
        let old = self.networks.iter().map(|network| pools(&network.config));
        if old.eq(apns.iter().map(pools)) {
            let pairs = self.networks.iter_mut().zip(apns);
            return pairs.for_each(|(network, apn)| network.config = apn.clone());
        }
        self.networks = apns.iter().map(Network::new).collect();
        for teid in self.teids().collect::<Vec<_>>() {
            if let Some(session) = self.sessions.take(teid) {
                self.restore(session);
            }
        }
    }
}
