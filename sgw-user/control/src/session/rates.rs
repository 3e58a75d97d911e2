//! Which bit rate limits each bearer: a GBR bearer has its MBR, and the other bearers of a PDN
//! connection share the APN-AMBR (TS 23.401 4.7.3).

use sgw_tunnel::Limit;
use sgw_wire::{
    Teid,
    gtpv2::{Ambr, BearerQos},
};

use super::{Bearer, Pdn};
use crate::EmbeddedKind;

/// Whether the QCI has a guaranteed bit rate (TS 23.203 table 6.1.7).
pub fn is_gbr_qci(qci: u8) -> bool {
    matches!(qci, 1..=4 | 65..=67 | 71..=76 | 82..=85)
}

/// The MBR of a GBR bearer, and zero for any other. An operator's own QCI is known by its
/// guaranteed rate.
pub fn mbr_of(qos: BearerQos) -> Ambr {
    let is_gbr = is_gbr_qci(qos.qci) || (qos.qci >= 128 && qos.gbr_uplink + qos.gbr_downlink > 0);
    let rate = |kbps: u64| u32::try_from(kbps * u64::from(is_gbr)).unwrap_or(u32::MAX);
    Ambr {
        uplink: rate(qos.mbr_uplink),
        downlink: rate(qos.mbr_downlink),
    }
}

/// The lower of the two in each direction, where zero is no limit.
pub fn capped(ambr: Ambr, cap: Ambr) -> Ambr {
    let lower = |a: u32, b: u32| if a == 0 || b == 0 { a.max(b) } else { a.min(b) };
    Ambr {
        uplink: lower(ambr.uplink, cap.uplink),
        downlink: lower(ambr.downlink, cap.downlink),
    }
}

impl Pdn {
    pub fn is_breakout(&self) -> bool {
        matches!(self.anchor(), Some((EmbeddedKind::Local, _)))
    }

    /// The limits of a bearer's uplink and downlink tunnels.
    pub fn limits(&self, bearer: &Bearer) -> [Option<Limit>; 2] {
        [
            self.limit(bearer, |rates| rates.uplink, |bearer| bearer.uplink),
            self.limit(bearer, |rates| rates.downlink, |bearer| bearer.downlink),
        ]
    }

    /// The first of the bearers that share the APN-AMBR has the bucket for all of them.
    #[inline]
    fn limit(
        &self,
        bearer: &Bearer,
        direction: impl Fn(Ambr) -> u32,
        tunnel: impl Fn(&Bearer) -> Teid,
    ) -> Option<Limit> {
        let shares = |bearer: &&Bearer| self.is_under_ambr(bearer, direction(bearer.mbr));
        let (kbps, holder) = match shares(&bearer) {
            true => (direction(self.ambr), self.bearers.iter().find(shares)?),
            false => (direction(bearer.mbr), bearer),
        };
        (kbps != 0).then(|| Limit {
            kbps,
            bucket: tunnel(holder),
            is_breakout: self.is_breakout(),
        })
    }

    /// Whether the APN-AMBR limits a bearer that has this MBR in one direction.
    ///
    /// With breakout no PGW stands behind the gateway, so a QCI alone frees no bearer of it.
    fn is_under_ambr(&self, bearer: &Bearer, mbr: u32) -> bool {
        let is_default = bearer.ebi == self.default_ebi;
        match self.is_breakout() {
            true => mbr == 0 || is_default,
            false => mbr == 0 && (is_default || !is_gbr_qci(bearer.qci)),
        }
    }
}
