//! What a PGW sends.

use sgw_wire::gtpv2::{
    Builder, Cause, ChargingId, Ebi, Fteid, IeType, Paa,
    instance::{
        BEARER_CONTEXTS, LINKED_EBI, create_bearer_request, create_session_response as rsp,
        delete_bearer_request::EPS_BEARER_IDS,
    },
};

use super::{AMBR, qos, tft};

/// An accepting Create Session Response (table 7.2.2-1), with the PGW's end of each bearer.
pub fn session_created(
    message: &mut Builder<'_>,
    control: Fteid,
    paa: Paa,
    bearers: &[(Ebi, Fteid)],
) {
    session_answered(message, Cause::REQUEST_ACCEPTED, control, paa, bearers);
}

/// The same with any cause that accepts.
pub fn session_answered(
    message: &mut Builder<'_>,
    cause: Cause,
    control: Fteid,
    paa: Paa,
    bearers: &[(Ebi, Fteid)],
) {
    message
        .put(0, cause)
        .put(rsp::PGW_FTEID, control)
        .put(0, paa);
    message.raw(IeType::APN_RESTRICTION, 0, &[0]).put(0, AMBR);
    for &(ebi, user) in bearers {
        message.bearer(rsp::CREATED, |context| {
            context.put(0, ebi).put(0, Cause::REQUEST_ACCEPTED);
            context
                .put(rsp::S5U_PGW, user)
                .put(0, ChargingId(user.teid.0));
        });
    }
}

/// A Create Bearer Request (table 7.2.3-1) for the traffic of one port of the server.
pub fn create_bearer(message: &mut Builder<'_>, linked: Ebi, qci: u8, port: u16, user: Fteid) {
    proposed_bearer(message.put(LINKED_EBI, linked), qci, port, user);
}

/// One Bearer Context of such a request.
pub fn proposed_bearer(message: &mut Builder<'_>, qci: u8, port: u16, user: Fteid) {
    message.bearer(BEARER_CONTEXTS, |context| {
        context
            .put(0, Ebi(0))
            .raw(IeType::BEARER_TFT, 0, &tft(port))
            .put(create_bearer_request::S5U_PGW, user);
        context.put(0, qos(qci)).put(0, ChargingId(user.teid.0));
    });
}

/// An Update Bearer Request (table 7.2.15-1), or a Modify Bearer Command (table 7.2.14.1-1).
pub fn update_bearer(message: &mut Builder<'_>, ebi: Ebi, qci: u8) {
    message
        .bearer(BEARER_CONTEXTS, |context| {
            _ = context.put(0, ebi).put(0, qos(qci))
        })
        .put(0, AMBR);
}

/// A Delete Bearer Request (table 7.2.9.2-1). One for the default bearer takes the others with it.
pub fn delete_bearers(message: &mut Builder<'_>, default: Ebi, ebis: &[Ebi]) {
    if ebis.contains(&default) {
        message.put(LINKED_EBI, default);
    } else {
        ebis.iter()
            .for_each(|&ebi| _ = message.put(EPS_BEARER_IDS, ebi));
    }
}
