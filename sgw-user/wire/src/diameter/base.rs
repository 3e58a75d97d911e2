//! The messages of the base protocol (RFC 6733 5), the same for either end of Gxx.

use std::net::IpAddr;

use super::{Avp, Builder, Command, Header, Message, ResultCode, VENDOR_3GPP, build, gxx};

/// What a relay agent advertises in place of applications.
const RELAY: u32 = u32::MAX;

/// A Diameter node, as it names itself.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Node {
    /// Origin-Host.
    pub host: String,
    /// Origin-Realm.
    pub realm: String,
    /// Host-IP-Address.
    pub address: IpAddr,
}

impl Node {
    /// Writes Origin-Host and Origin-Realm.
    pub fn put_origin(&self, avps: &mut Builder) {
        avps.bytes(Avp::ORIGIN_HOST, &self.host)
            .bytes(Avp::ORIGIN_REALM, &self.realm);
    }

    /// The rest of a Capabilities-Exchange-Request or its answer.
    pub fn put_capabilities(&self, avps: &mut Builder) {
        avps.address(Avp::HOST_IP_ADDRESS, self.address)
            .number(Avp::VENDOR_ID, 0)
            .bytes(Avp::PRODUCT_NAME, "sgw")
            .number(Avp::SUPPORTED_VENDOR_ID, VENDOR_3GPP)
            .group(Avp::VENDOR_SPECIFIC_APPLICATION_ID, |application| {
                application
                    .number(Avp::VENDOR_ID, VENDOR_3GPP)
                    .number(Avp::AUTH_APPLICATION_ID, gxx::APPLICATION);
            });
    }

    /// A request of the base protocol.
    pub fn request(&self, command: Command, id: u32, fill: impl FnOnce(&mut Builder)) -> Vec<u8> {
        build(Header::request(command, 0, id), |avps| {
            self.put_origin(avps);
            fill(avps);
        })
    }

    /// An answer, with what it has to repeat of the request (6.2).
    pub fn answer(
        &self,
        request: &Message<'_>,
        result: ResultCode,
        fill: impl FnOnce(&mut Builder),
    ) -> Vec<u8> {
        build(request.header.answer(result), |avps| {
            if let Some(session) = request.bytes(Avp::SESSION_ID) {
                avps.bytes(Avp::SESSION_ID, session);
            }
            avps.number(Avp::RESULT_CODE, result.0);
            self.put_origin(avps);
            fill(avps);
            for proxy in request.all(Avp::PROXY_INFO) {
                avps.bytes(Avp::PROXY_INFO, proxy);
            }
        })
    }
}

/// Whether the sender of these capabilities serves Gxx, or relays everything.
pub fn offers_gxx(capabilities: &Message<'_>) -> bool {
    let specific = capabilities.groups(Avp::VENDOR_SPECIFIC_APPLICATION_ID);
    specific
        .chain([capabilities.avps])
        .flat_map(|avps| avps.numbers(Avp::AUTH_APPLICATION_ID))
        .any(|application| matches!(application, gxx::APPLICATION | RELAY))
}
