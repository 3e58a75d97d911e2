//! The S5-U F-TEID for a PGW-U on the gateway's own host, which has an address of its own.

use std::net::IpAddr;

use sgw_tunnel::Addresses;
use sgw_wire::{
    Teid,
    gtpv2::{
        MessageType,
        instance::{SENDER_FTEID, modify_bearer_request as req},
    },
};

use crate::{Config, Controller, procedure::mobility, session::Pdn};

/// How PGWs on the gateway's own host are served.
#[derive(Debug, Clone, Copy)]
pub struct SameHostPgw {
    /// Our S5-U addresses for them, which no other host can reach.
    pub s5u: Addresses,
    /// Whether an address is this host's.
    pub is_on_this_host: fn(IpAddr) -> bool,
}

impl Config {
    /// Our addresses in an S5-U F-TEID for the PGW at `pgw`.
    pub(crate) fn s5u_for(&self, pgw: Option<IpAddr>) -> Addresses {
        match self.same_host_pgw {
            Some(same_host) if pgw.is_some_and(same_host.is_on_this_host) => same_host.s5u,
            _ => self.advertised().s5u,
        }
    }
}

/// A Create Session Request has our F-TEID before the PGW-U is known, so its address was chosen for
/// the PGW-C at `asked`. If only one of the two is on this host, this gives the PGW the right
/// F-TEID, as after a relocation.
pub fn correct_fteids(sgw: &mut Controller, ue: Teid, pdn: &Pdn, asked: Option<IpAddr>) {
    if sgw.config.same_host_pgw.is_none() || pdn.anchor.is_some() {
        return;
    }
    let given = sgw.config.s5u_for(asked);
    let mut user_planes = pdn.bearers.iter().filter_map(|bearer| bearer.pgw);
    if user_planes.all(|pgw| sgw.config.s5u_for(Some(pgw.address)) == given) {
        return;
    }
    let (to, kind) = (sgw.to_pgw(pdn), MessageType::MODIFY_BEARER_REQUEST);
    let outgoing = sgw.build_request(to, kind, None, |out, config| {
        out.put(0, pdn.rat).put(SENDER_FTEID, config.s5_fteid(pdn));
        mobility::put_sets(out, pdn, config);
        for bearer in &pdn.bearers {
            out.bearer(req::TO_BE_MODIFIED, |out| {
                out.put(0, bearer.ebi)
                    .put(req::S5U_SGW, config.downlink_fteid(bearer));
            });
        }
    });
    sgw.tell(ue, outgoing);
}
