//! The PGW's side of GTPv2-C on S5, shared by the embedded PGW and the MAG.

use std::{net::IpAddr, time::Duration};

use sgw_wire::{
    Teid,
    gtpv2::{
        Ambr, BearerQos, Builder, Cause, CauseIe, Ebi, Fteid, Header, IeType, Ies, Imsi,
        InterfaceType, Message, MessageType, Paa, PdnType, Sequence, build,
        instance::{BEARER_CONTEXTS, LINKED_EBI, modify_bearer_request::TO_BE_REMOVED},
    },
};

use crate::{Link, LogLine};

/// How often a UE's router is advertised again (TS 29.061 11.2.1.3.4).
pub(super) const ADVERTISEMENT_INTERVAL: Duration = Duration::from_secs(21_600);

/// The interval at which Delete Bearer is repeated for a connection that still exists.
pub(super) const DELETION_RETRY: Duration = Duration::from_secs(30);

/// The PGW's end of one PDN connection's control tunnel.
pub(crate) struct Connection {
    /// The SGW's S5 control TEID.
    pub sgw: Teid,
    pub imsi: Option<Imsi>,
    pub default_ebi: Ebi,
    /// The sequence number of our last request.
    pub sequence: u32,
}

impl Connection {
    pub fn new(sgw: Teid, request: &Message<'_>) -> Result<Self, CauseIe> {
        let first = || request.bearers(BEARER_CONTEXTS).next()?.get(0);
        let missing = CauseIe::offending(
            Cause::MANDATORY_IE_MISSING,
            IeType::BEARER_CONTEXT,
            BEARER_CONTEXTS,
        );
        let default_ebi = request.get(LINKED_EBI).or_else(first).ok_or(missing)?;
        Ok(Self {
            sgw,
            imsi: request.get(0),
            default_ebi,
            sequence: 0,
        })
    }

    /// Sends a request to the SGW. A request that a command triggered has that command's sequence
    /// number.
    pub fn request(
        &mut self,
        link: &mut Link<'_>,
        kind: MessageType,
        command: Option<Sequence>,
        fill: impl FnOnce(&mut Builder<'_>),
    ) -> Sequence {
        self.sequence = (self.sequence + 1) % Sequence::COMMAND;
        let sequence = command.unwrap_or(Sequence(self.sequence));
        link.send(build(Header::new(kind, self.sgw, sequence), fill));
        sequence
    }

    /// Asks for the whole PDN connection to be deleted.
    pub fn delete(&mut self, link: &mut Link<'_>, cause: Option<Cause>) {
        let default_ebi = self.default_ebi;
        self.request(link, MessageType::DELETE_BEARER_REQUEST, None, |request| {
            request.put(LINKED_EBI, default_ebi).put_some(0, cause);
        });
    }

    /// Asks for a new APN-AMBR, and new QoS for the default bearer.
    pub fn update_default_bearer(
        &mut self,
        link: &mut Link<'_>,
        command: Option<Sequence>,
        qos: Option<BearerQos>,
        ambr: Ambr,
    ) -> Sequence {
        let ebi = self.default_ebi;
        self.request(
            link,
            MessageType::UPDATE_BEARER_REQUEST,
            command,
            |request| {
                request
                    .bearer(BEARER_CONTEXTS, |bearer| {
                        _ = bearer.put(0, ebi).put_some(0, qos)
                    })
                    .put(0, ambr);
            },
        )
    }

    /// Logs that an LMA or a PCRF has refused a request.
    pub fn refused(
        &self,
        link: &mut Link<'_>,
        what: &'static str,
        peer: Option<IpAddr>,
        status: crate::Status,
    ) {
        link.log(LogLine {
            imsi: self.imsi,
            status: Some(status),
            ..warning(what, peer)
        });
    }

    pub fn warn(&self, link: &mut Link<'_>, what: &'static str, peer: Option<IpAddr>) {
        link.log(LogLine {
            imsi: self.imsi,
            ..warning(what, peer)
        });
    }
}

pub(super) fn warning(what: &'static str, peer: Option<IpAddr>) -> LogLine {
    LogLine {
        what,
        warning: true,
        peer,
        imsi: None,
        teid: None,
        cause: None,
        refuser: None,
        status: None,
        handover: None,
    }
}

/// A request or command of the SGW's that is yet to be answered.
pub(crate) struct ReceivedRequest {
    pub sgw: Teid,
    pub kind: MessageType,
    pub sequence: Sequence,
    /// The instance and EBI of each of its Bearer Contexts.
    pub bearers: Vec<(u8, Ebi)>,
}

impl ReceivedRequest {
    pub fn new(sgw: Teid, request: &Message<'_>) -> Self {
        let listed = |instance| {
            request
                .bearers(instance)
                .filter_map(move |bearer| Some((instance, bearer.get(0)?)))
        };
        Self {
            sgw,
            kind: request.header.kind,
            sequence: request.header.sequence,
            bearers: listed(BEARER_CONTEXTS)
                .chain(listed(TO_BE_REMOVED))
                .collect(),
        }
    }

    /// Answers with this cause for the message and for each of its bearers.
    pub fn answer(&self, link: &mut Link<'_>, cause: impl Into<CauseIe>) {
        self.answer_with(link, cause.into(), |_| (), |_| ());
    }

    pub fn answer_with(
        &self,
        link: &mut Link<'_>,
        cause: CauseIe,
        fill: impl FnOnce(&mut Builder<'_>),
        fill_bearer: impl Fn(&mut Builder<'_>),
    ) {
        let Some(kind) = self.kind.response() else {
            return;
        };
        let accepted = cause.cause.is_accepted();
        let of_bearers = if accepted {
            Cause::REQUEST_ACCEPTED
        } else {
            cause.cause
        };
        let lists_bearers = accepted || self.kind == MessageType::DELETE_BEARER_COMMAND;
        link.send(build(
            Header::new(kind, self.sgw, self.sequence),
            |response| {
                fill(response.put(0, cause));
                for &(instance, ebi) in self.bearers.iter().filter(|_| lists_bearers) {
                    response.bearer(instance, |bearer| {
                        fill_bearer(bearer.put(0, ebi).put(0, of_bearers))
                    });
                }
            },
        ));
    }
}

/// Answers a message that changes no state here: accepts a request, and refuses a command.
pub(super) fn answer_other(link: &mut Link<'_>, sgw: Teid, message: &Message<'_>) {
    let asked = ReceivedRequest::new(sgw, message);
    let refusal = Cause::SERVICE_NOT_SUPPORTED.into();
    match message.header.kind {
        MessageType::BEARER_RESOURCE_COMMAND => {
            let repeated = [IeType::EBI, IeType::PTI].map(|kind| message.find(kind, 0));
            let fill = |failure: &mut Builder<'_>| _ = failure.copy(repeated.into_iter().flatten());
            asked.answer_with(link, refusal, fill, |_| ());
        }
        kind if kind.is_command() => asked.answer(link, refusal),
        _ => asked.answer(link, Cause::REQUEST_ACCEPTED),
    }
}

/// The SGW's downlink TEID in a Bearer Context, whose instance depends on the message.
pub(super) fn downlink_teid(bearer: Ies<'_>) -> Option<Teid> {
    let mut fteids = bearer.iter().filter_map(|ie| ie.decode::<Fteid>());
    fteids
        .find(|fteid| fteid.interface == InterfaceType::S5U_SGW)
        .map(|fteid| fteid.teid)
}

/// The PDN type that a Create Session Request asks for, with any static addresses.
pub(super) fn requested_paa(request: &Message<'_>) -> Paa {
    request
        .get(0)
        .unwrap_or_else(|| Paa::unassigned(request.get(0).unwrap_or(PdnType::IPV4)))
}

/// The PDN type that has these families.
pub(super) fn pdn_type(v4: bool, v6: bool) -> Option<PdnType> {
    match (v4, v6) {
        (true, true) => Some(PdnType::IPV4V6),
        (true, false) => Some(PdnType::IPV4),
        (false, true) => Some(PdnType::IPV6),
        (false, false) => None,
    }
}
