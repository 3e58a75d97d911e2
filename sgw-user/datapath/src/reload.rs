//! New settings for a running datapath. No program is replaced, so no driver resets its link.

use std::{
    io::ErrorKind,
    sync::{Arc, atomic::Ordering::SeqCst},
};

use anyhow::{Context, Result};
use ipnet::IpNet;
use sgw_wire::Teid;

use crate::{Breakout, Datapath, Settings, identity::Record, net::Netlink};

impl Datapath {
    /// Takes on those of `wanted` that can change: the allow-lists, `dscp_by_qci`, `buffers`,
    /// `end_markers`, the settings of Error Indications, `log_packets`, and the pools if the start
    /// had any. After a failure the settings are as they were.
    ///
    /// A tunnel keeps its DSCP until it changes, or until [`Self::mark_again`].
    pub fn reconfigure(&mut self, wanted: &Settings) -> Result<()> {
        let shared = Arc::clone(&self.threads.shared);
        let old = shared.current.load_full();
        let new = Settings {
            allow_access: wanted.allow_access.clone(),
            allow_core: wanted.allow_core.clone(),
            dscp_by_qci: wanted.dscp_by_qci.clone(),
            buffers: wanted.buffers,
            end_markers: wanted.end_markers,
            error_indication_rate: wanted.error_indication_rate,
            late_error_indications: wanted.late_error_indications,
            log_packets: wanted.log_packets,
            breakout: old.breakout.clone().map(|local| Breakout {
                pools: pools(wanted).to_vec(),
                ..local
            }),
            ..Settings::clone(&old)
        };
        let mut routes = Routes {
            netlink: Netlink::route()?,
            device: self.breakout_device,
            added: Vec::new(),
        };
        let outcome = (routes.add(pools(&new), pools(&old)))
            .and_then(|()| self.admission.apply(&shared.maps, &new));
        if outcome.is_err() {
            let _ = self.admission.apply(&shared.maps, &old);
            routes.delete(&routes.added.clone(), &[]);
            return outcome;
        }
        routes.delete(pools(&old), pools(&new));
        // The next start removes the routes of the pools that this file has and its settings lack.
        let record = Record::new(&new, shared.maps.meta().identity.get().instance);
        if pools(&old) != pools(&new)
            && let Err(error) = record.write(&new.state_dir)
        {
            tracing::warn!("cannot note the pools in the state directory: {error:#}");
        }
        shared.current.store(Arc::new(new));
        Ok(())
    }

    /// Gives each of these tunnels the DSCP that its QCI has now. Its path stays.
    pub fn mark_again(&mut self, qcis: &[(Teid, u8)]) {
        let shared = &self.threads.shared;
        let settings = shared.current.load();
        for &(teid, qci) in qcis {
            if let Some((slot, route)) = shared.maps.tunnel(teid) {
                let (route, dscp) = (route.without_dscp(), settings.dscp_by_qci.get(&qci));
                let route = dscp.map_or(route, |dscp| route.with_dscp(*dscp));
                slot.route.store(route.0, SeqCst);
            }
        }
    }
}

fn pools(settings: &Settings) -> &[IpNet] {
    (settings.breakout.as_ref()).map_or(&[], |local| &local.pools)
}

/// The routes of the breakout pools.
struct Routes {
    netlink: Netlink,
    device: u32,
    added: Vec<IpNet>,
}

impl Routes {
    fn add(&mut self, pools: &[IpNet], but: &[IpNet]) -> Result<()> {
        for &pool in pools.iter().filter(|pool| !but.contains(pool)) {
            let outcome = self.netlink.add_route(pool, self.device);
            let is_taken =
                (outcome.as_ref()).is_err_and(|it| it.kind() == ErrorKind::AlreadyExists);
            let advice = if is_taken {
                "; choose one that has no route"
            } else {
                ""
            };
            outcome
                .with_context(|| format!("cannot route the pool {pool} to the gateway{advice}"))?;
            self.added.push(pool);
        }
        Ok(())
    }

    fn delete(&mut self, pools: &[IpNet], but: &[IpNet]) {
        for &pool in pools.iter().filter(|pool| !but.contains(pool)) {
            // It fails if somebody else has removed the route.
            let _ = self.netlink.delete_route(pool, self.device);
        }
    }
}
