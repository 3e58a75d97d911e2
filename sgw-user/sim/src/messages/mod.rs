//! The IEs of the GTPv2-C messages that an MME, an SGSN and a PGW send (TS 29.274 7.2).
//!
//! Each function fills a [`Builder`], so the caller owns the header and the buffer, and can add
//! IEs of its own.

mod mme;
mod pgw;
mod tft;

pub use mme::*;
pub use pgw::*;
use sgw_tunnel::Endpoint;
#[cfg(doc)]
use sgw_wire::gtpv2::Builder;
use sgw_wire::gtpv2::{Ambr, Arp, BearerQos, Fteid, Ies, Imsi, InterfaceType};
pub use tft::{qos_rule, remote_port, tft};

/// MCC 001 and MNC 01, which are for tests.
pub const PLMN: [u8; 3] = [0x00, 0xf1, 0x10];
/// The APN-AMBR of every subscriber, in kbit/s.
pub const AMBR: Ambr = Ambr {
    uplink: 100_000,
    downlink: 300_000,
};

/// The IMSI of a subscriber of [`PLMN`].
pub fn imsi(subscriber: u64) -> Imsi {
    let digits = format!("00101{:010}", subscriber % 10_000_000_000);
    digits.parse().expect("15 digits are an IMSI")
}

/// The QoS of a QCI from 1 to 9. Its ARP priority is the QCI too, so voice ranks highest.
pub fn qos(qci: u8) -> BearerQos {
    let rate = if qci <= 4 { 128 } else { 0 };
    BearerQos {
        mbr_uplink: rate,
        mbr_downlink: rate,
        gbr_uplink: rate,
        gbr_downlink: rate,
        ..BearerQos::non_gbr(qci, Arp::new(qci, false, true))
    }
}

/// The F-TEID of this interface type, whatever its instance.
pub fn find_fteid(ies: Ies<'_>, interface: InterfaceType) -> Option<Fteid> {
    let mut fteids = ies.iter().filter_map(|ie| ie.decode::<Fteid>());
    fteids.find(|fteid| fteid.interface == interface)
}

/// The F-TEID of a tunnel endpoint.
pub fn fteid(interface: InterfaceType, end: Endpoint) -> Fteid {
    Fteid::new(interface, end.teid, end.address)
}

/// The tunnel endpoint that an F-TEID names.
pub fn endpoint(fteid: Fteid) -> Endpoint {
    Endpoint {
        address: fteid.address(),
        teid: fteid.teid,
    }
}
