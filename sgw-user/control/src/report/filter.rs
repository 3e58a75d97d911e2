//! Finds PDN connections by what an operator knows of them.

use std::net::IpAddr;

use ipnet::{IpNet, Ipv6Net};
use serde::{Deserialize, Serialize};
use sgw_wire::gtpv2::Apn;

use super::inspect::session_report;
use crate::{Controller, SessionReport, Subscriber, session::Pdn};

/// A connection matches if it meets every condition that is given.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SessionFilter {
    pub subscriber: Option<Subscriber>,
    /// Holds the UE's IPv4 address, or overlaps its /64.
    pub ue_address: Option<IpNet>,
    /// In any case, with or without an Operator Identifier.
    pub apn: Option<String>,
    /// Holds the eNodeB, RNC or SGSN of some bearer.
    pub enodeb: Option<IpNet>,
}

impl SessionFilter {
    fn matches(&self, pdn: &Pdn) -> bool {
        let is_at = |wanted: IpNet| {
            let mut addresses = pdn.bearers.iter().filter_map(|it| it.access.address());
            addresses.any(|address| wanted.contains(&address))
        };
        let has_address = |wanted: IpNet| {
            pdn.paa.is_some_and(|paa| match wanted {
                IpNet::V4(_) => paa.has_v4() && wanted.contains(&IpAddr::V4(paa.v4)),
                IpNet::V6(wanted) => {
                    let prefix = Ipv6Net::new_assert(paa.v6, 64);
                    paa.has_v6() && (wanted.contains(&prefix) || prefix.contains(&wanted))
                }
            })
        };
        self.ue_address.is_none_or(has_address)
            && self.enodeb.is_none_or(is_at)
            && self.apn.as_ref().is_none_or(|apn| pdn.is_to(apn))
    }
}

impl Pdn {
    /// Whether this is a connection to the APN with this dotted name.
    pub(crate) fn is_to(&self, name: &str) -> bool {
        let own = self.kept.ies().get::<Apn>(0);
        own.is_some_and(|own| own.same_network(Apn(&Apn::encode_name(name))))
    }
}

impl Controller {
    /// The matching sessions of up to `count` UEs from `cursor`, which starts at 0, and the next
    /// cursor.
    pub fn find_sessions(
        &self,
        filter: &SessionFilter,
        cursor: u32,
        count: usize,
    ) -> (Vec<SessionReport>, Option<u32>) {
        let (ues, next) = match filter.subscriber {
            Some(subscriber) => (self.contexts_of(subscriber), None),
            None => {
                let (ues, next) = self.sessions.page(cursor, count);
                (ues.map(|(_, ue)| ue).collect(), next)
            }
        };
        let mut found = Vec::new();
        for ue in ues {
            let pdns = ue.pdns.iter().filter(|pdn| filter.matches(pdn));
            found.extend(pdns.map(|pdn| session_report(ue, pdn)));
        }
        (found, next)
    }
}
