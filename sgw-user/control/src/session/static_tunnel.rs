//! Tunnels that an operator sets up by hand.

use std::net::IpAddr;

use sgw_tunnel::{Action, Change, Endpoint, Side, Tunnel};
use sgw_wire::Teid;

use crate::{Controller, StaticTunnel, ie::fteid::is_reachable, stored::Kind};

/// Why a static tunnel cannot be added, switched or deleted.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum TunnelError {
    #[error("TEID {0} is in use, or shares its slot with one that is; choose another")]
    Taken(Teid),
    #[error("there is no static tunnel {0}")]
    Unknown(Teid),
    #[error("TEID 0 is reserved; choose another")]
    Zero,
    #[error("no tunnel is free; raise --max-bearers")]
    Full,
    #[error("{0} is not an address that this gateway can send to; check --s1u and --s5u")]
    Unreachable(IpAddr),
}

impl StaticTunnel {
    pub(crate) fn tunnel(self) -> Tunnel {
        let action = Action::Forward {
            to: self.to,
            side: self.side,
        };
        Tunnel {
            from: self.from,
            reverse: None,
            action,
            qci: 0,
            ends_old_path: true,
            limit: None,
        }
    }
}

impl Controller {
    /// Adds a static tunnel and returns its TEID. Without a `teid`, one is chosen.
    pub fn add_tunnel(
        &mut self,
        teid: Option<Teid>,
        tunnel: StaticTunnel,
    ) -> Result<Teid, TunnelError> {
        self.check_tunnel(tunnel)?;
        self.room_for_tunnels(1).map_err(|_| TunnelError::Full)?;
        let teid = match teid {
            Some(Teid(0)) => return Err(TunnelError::Zero),
            Some(teid) if self.teids.claim(teid, None) => teid,
            Some(teid) => return Err(TunnelError::Taken(teid)),
            None => self
                .teids
                .allocate(None, tunnel.from, &mut self.rng)
                .ok_or(TunnelError::Full)?,
        };
        self.set_tunnel(teid, tunnel);
        Ok(teid)
    }

    /// Points a static tunnel at another endpoint. The old one gets End Markers.
    pub fn switch_tunnel(&mut self, teid: Teid, to: Endpoint) -> Result<(), TunnelError> {
        let old = *self
            .static_tunnels
            .get(&teid)
            .ok_or(TunnelError::Unknown(teid))?;
        let new = StaticTunnel { to, ..old };
        self.check_tunnel(new)?;
        self.statistics.counters.path_switches += u64::from(new != old);
        self.set_tunnel(teid, new);
        Ok(())
    }

    /// Removes a static tunnel.
    pub fn delete_tunnel(&mut self, teid: Teid) -> Result<(), TunnelError> {
        self.static_tunnels
            .remove(&teid)
            .ok_or(TunnelError::Unknown(teid))?;
        self.teids.release(teid);
        Kind::StaticTunnel.erase(&mut self.effects.records, teid.0.into());
        self.effects.changes.push(Change::Remove(teid));
        Ok(())
    }

    fn check_tunnel(&self, StaticTunnel { to, side, .. }: StaticTunnel) -> Result<(), TunnelError> {
        let own = if side == Side::Core {
            self.config.s5u
        } else {
            self.config.s1u
        };
        is_reachable(to.address, own)
            .then_some(())
            .ok_or(TunnelError::Unreachable(to.address))
    }

    fn set_tunnel(&mut self, teid: Teid, tunnel: StaticTunnel) {
        self.static_tunnels.insert(teid, tunnel);
        self.effects.records.put_static_tunnel(teid, &tunnel);
        self.effects
            .changes
            .push(Change::Set(teid, tunnel.tunnel()));
    }
}
