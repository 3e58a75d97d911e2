//! What a local APN gives a new connection: addresses, QoS rules and DNS servers.

use std::net::{Ipv4Addr, Ipv6Addr};

use sgw_wire::{
    gtpv2::{Ambr, Builder, Cause, CauseIe, IeType, Message, Paa, PdnType},
    ip::pco,
};

use super::{Policy, UE_INTERFACE};
use crate::embedded::{
    LocalApn,
    bearers::Bearers,
    pgw::{self, Connection},
    pool::Pool,
    rules::Rules,
};

/// A local APN, with its addresses.
pub(super) struct Network {
    pub config: LocalApn,
    pub v4: Option<Pool>,
    pub v6: Option<Pool>,
}

impl Network {
    pub fn new(config: &LocalApn) -> Self {
        Self {
            v4: config.ipv4_pool.map(Pool::ipv4),
            v6: config.ipv6_pool.map(Pool::ipv6),
            config: config.clone(),
        }
    }

    /// The pool of each family that `paa` has, with the number of its address there.
    pub fn pools(&mut self, paa: Paa) -> [(Option<&mut Pool>, u64); 2] {
        [
            (
                self.v4.as_mut().filter(|_| paa.has_v4()),
                paa.v4.to_bits().into(),
            ),
            (
                self.v6.as_mut().filter(|_| paa.has_v6()),
                (paa.v6.to_bits() >> 64) as u64,
            ),
        ]
    }

    /// Chooses the PDN type as in TS 23.401 5.3.1.1. A static address is granted if it is free.
    pub fn assign(&mut self, wanted: Paa, dual: bool) -> Result<(Paa, Cause), Cause> {
        let [v4, v6] = self.pools(wanted);
        let offered = pgw::pdn_type(v4.0.is_some(), v6.0.is_some());
        let offered = offered.ok_or(Cause::PREFERRED_PDN_TYPE_NOT_SUPPORTED)?;
        let take = |(pool, fixed): (Option<&mut Pool>, u64)| {
            let pool = pool?;
            if fixed != 0 && pool.claim(fixed) {
                Some(fixed)
            } else {
                pool.allocate()
            }
        };
        let v4 = take(v4);
        let v6 = if dual || v4.is_none() { take(v6) } else { None };
        let pdn_type = pgw::pdn_type(v4.is_some(), v6.is_some());
        let paa = Paa {
            pdn_type: pdn_type.ok_or(Cause::ALL_DYNAMIC_ADDRESSES_ARE_OCCUPIED)?,
            v4: Ipv4Addr::from_bits(v4.unwrap_or(0) as u32),
            v6: Ipv6Addr::from_bits(v6.map_or(0, |prefix| u128::from(prefix) << 64 | UE_INTERFACE)),
        };
        let cause = if paa.pdn_type == wanted.pdn_type {
            Cause::REQUEST_ACCEPTED
        } else if offered == PdnType::IPV4V6 && !dual {
            Cause::NEW_PDN_TYPE_SINGLE_ADDRESS
        } else {
            Cause::NEW_PDN_TYPE_NETWORK_PREFERENCE
        };
        Ok((paa, cause))
    }

    /// The policy of a new connection that is granted `ambr`.
    pub fn policy(
        &self,
        request: &Message<'_>,
        connection: &Connection,
        ambr: Ambr,
    ) -> Result<Option<Box<Policy>>, CauseIe> {
        if self.config.rules.is_empty() {
            return Ok(None);
        }
        let (rules, _) = Rules::configured(&self.config.rules, request.mandatory(0)?);
        let bearers = Bearers {
            ambr,
            ..Bearers::new(request, connection.default_ebi)?
        };
        Ok(Some(Box::new(Policy { rules, bearers })))
    }

    /// Answers the UE's Protocol Configuration Options, in a PCO or ePCO as they came.
    pub fn put_options(&self, request: &Message<'_>, response: &mut Builder<'_>) {
        for kind in [IeType::PCO, IeType::EPCO] {
            let asked = request.find(kind, 0);
            let answer =
                asked.and_then(|ie| pco::answer(ie.value, &self.config.dns, self.config.mtu));
            answer.inspect(|answer| _ = response.raw(kind, 0, answer));
        }
    }
}
