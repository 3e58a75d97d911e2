//! The AVPs of a Credit-Control-Request (TS 29.212 5a.6.2).

use sgw_tunnel::Addresses;
use sgw_wire::{
    diameter,
    diameter::{
        Avp, Builder, Command, Header, VENDOR_3GPP, gxx,
        gxx::{Decision, RequestType},
    },
    gtpv2::{Apn, RatType},
};

use super::{Gxx, PendingReport};
use crate::embedded::mag::{pcrf::Pcrf, session::Session};

const END_USER_IMSI: u32 = 1;
const IMEISV: u32 = 0;
const NETWORK_REQUEST_SUPPORTED: u32 = 1;
const IP_CAN_3GPP_EPS: u32 = 5;
/// The Rel9 bit of feature list 1 in Supported-Features.
const RELEASE_9: u32 = 1;

/// Gives the request's identifier, and its bytes.
pub(super) fn build(
    gxx: &Gxx,
    kind: RequestType,
    pcrf: &mut Pcrf,
    fill: impl FnOnce(&mut Builder),
) -> (u32, Vec<u8>) {
    let id = pcrf.next_id();
    let bytes = diameter::build(
        Header::request(Command::CREDIT_CONTROL, gxx::APPLICATION, id),
        |avps| {
            avps.bytes(Avp::SESSION_ID, &gxx.id)
                .number(Avp::AUTH_APPLICATION_ID, gxx::APPLICATION);
            pcrf.node.put_origin(avps);
            avps.bytes(Avp::DESTINATION_REALM, &pcrf.config.destination_realm)
                .number(Avp::CC_REQUEST_TYPE, kind as u32)
                .number(Avp::CC_REQUEST_NUMBER, gxx.number);
            gxx.host
                .iter()
                .for_each(|host| _ = avps.bytes(Avp::DESTINATION_HOST, host));
            fill(avps);
        },
    );
    (id, bytes)
}

impl Session {
    /// Adds the AVPs that only an initial request has.
    pub(super) fn describe(&self, own: Addresses, avps: &mut Builder) {
        avps.group(Avp::SUPPORTED_FEATURES, |features| {
            features
                .number(Avp::VENDOR_ID, VENDOR_3GPP)
                .number(Avp::FEATURE_LIST_ID, 1)
                .number(Avp::FEATURE_LIST, RELEASE_9);
        });
        if let Some(imsi) = self.connection.imsi {
            avps.group(Avp::SUBSCRIPTION_ID, |id| {
                id.number(Avp::SUBSCRIPTION_ID_TYPE, END_USER_IMSI)
                    .bytes(Avp::SUBSCRIPTION_ID_DATA, imsi.to_string());
            });
        }
        if let Some(mei) = self.ue.mei {
            avps.group(Avp::USER_EQUIPMENT_INFO, |info| {
                info.number(Avp::USER_EQUIPMENT_INFO_TYPE, IMEISV)
                    .bytes(Avp::USER_EQUIPMENT_INFO_VALUE, mei.to_string());
            });
        }
        let paa = self.ue.paa;
        if !paa.v4.is_unspecified() {
            avps.bytes(Avp::FRAMED_IP_ADDRESS, paa.v4.octets());
        }
        if !paa.v6.is_unspecified() {
            avps.bytes(
                Avp::FRAMED_IPV6_PREFIX,
                [&[0, 64], &paa.v6.octets()[..8]].concat(),
            );
        }
        // The PCRF knows an APN by its Network Identifier.
        let apn = Apn(&self.ue.apn).to_string();
        let network = apn
            .rsplitn(4, '.')
            .nth(3)
            .filter(|network| Apn(&self.ue.apn).is(network));
        avps.number(Avp::NETWORK_REQUEST_SUPPORT, NETWORK_REQUEST_SUPPORTED)
            .number(Avp::IP_CAN_TYPE, IP_CAN_3GPP_EPS)
            .bytes(Avp::CALLED_STATION_ID, network.unwrap_or(&apn));
        own.iter()
            .for_each(|address| _ = avps.address(Avp::AN_GW_ADDRESS, address));
        self.put_circumstances(avps);
    }

    /// Adds the AVPs of an update request: its events and failed rules.
    pub(super) fn tell(&self, report: &PendingReport, avps: &mut Builder) {
        report
            .events
            .iter()
            .for_each(|&event| _ = avps.number(Avp::EVENT_TRIGGER, event as u32));
        if !report.events.is_empty() {
            self.put_circumstances(avps);
        }
        report
            .failed_rules
            .iter()
            .for_each(|(name, failure)| gxx::put_report(avps, name, *failure));
    }

    /// Adds the AVPs that an event can change, such as the RAT and the location.
    fn put_circumstances(&self, avps: &mut Builder) {
        let ue = &self.ue;
        avps.number(Avp::RAT_TYPE, rat_type(ue.rat));
        ue.plmn()
            .inspect(|plmn| _ = avps.bytes(Avp::SGSN_MCC_MNC, plmn));
        location(&ue.location)
            .inspect(|location| _ = avps.bytes(Avp::USER_LOCATION_INFO, location));
        ue.time_zone
            .get(..2)
            .inspect(|zone| _ = avps.bytes(Avp::MS_TIME_ZONE, zone));
        let ambr = Some(self.bearers.ambr).filter(|ambr| ambr.uplink != 0 || ambr.downlink != 0);
        Decision {
            default_bearer: Some(self.bearers.default.qos),
            ambr,
            ..Decision::default()
        }
        .encode(avps);
    }
}

/// The RAT-Type AVP's value for a GTPv2 RAT type (TS 29.212 5.3.31).
fn rat_type(rat: RatType) -> u32 {
    match rat.0 {
        1 => 1000,
        2 => 1001,
        4 => 1002,
        5 => 1003,
        8 => 1005,
        9 => 1007,
        _ => 1004,
    }
}

/// Converts a GTPv2 ULI, which has a flag for each identity in it, to 3GPP-User-Location-Info,
/// which has one type for each combination (TS 29.061 16.4.7.2).
fn location(uli: &[u8]) -> Option<Vec<u8>> {
    let (&flags, mut rest) = uli.split_first()?;
    let mut part = |bit: u8, octets: usize| {
        (flags >> bit & 1 != 0)
            .then(|| rest.split_off(..octets))
            .flatten()
    };
    let (kind, first, second): (u8, &[u8], &[u8]) =
        match (part(0, 7), part(1, 7), part(2, 7), part(3, 5), part(4, 7)) {
            (.., Some(tai), Some(ecgi)) => (130, tai, ecgi),
            (.., Some(ecgi)) => (129, ecgi, &[]),
            (.., Some(tai), _) => (128, tai, &[]),
            (Some(cgi), ..) => (0, cgi, &[]),
            (_, Some(sai), ..) => (1, sai, &[]),
            (_, _, rai, ..) => (2, rai?, &[]),
        };
    Some([&[kind], first, second].concat())
}
