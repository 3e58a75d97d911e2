//! A PDN connection's Gateway Control Session with the PCRF (TS 29.212 4a.5).

mod request;

use std::net::IpAddr;

use sgw_wire::{
    Teid, diameter,
    diameter::{
        Avp, ResultCode,
        gxx::{Decision, Event, Failure, RequestType, RuleName},
    },
    gtpv2,
    gtpv2::{Apn, Cause, IeType},
};

use super::{
    Context,
    session::{Phase, Session, short_value},
};
use crate::embedded::{
    Output,
    rules::Rules,
    table::{Entry, Time},
};

/// Bounds on what a PCRF can make us keep.
const MAX_REPORTS: usize = 64;
const MAX_NAME_OCTETS: usize = 255;

/// The events and failed rules that are yet to be reported to the PCRF.
#[derive(Default)]
pub(crate) struct PendingReport {
    pub events: Vec<Event>,
    pub failed_rules: Vec<(RuleName, Failure)>,
}

impl PendingReport {
    fn is_empty(&self) -> bool {
        self.events.is_empty() && self.failed_rules.is_empty()
    }
}

/// A Credit-Control-Request that is yet to be answered. Number 0 is the initial one.
pub(crate) struct Request {
    pub report: PendingReport,
    pub deadline: Time,
    /// Its Hop-by-Hop Identifier, once it has been sent on the current connection.
    pub sent_as: Option<u32>,
}

pub(crate) struct Gxx {
    pub id: String,
    /// The PCRF that has the session, for a relay agent to find it by.
    pub host: Option<String>,
    /// The CC-Request-Number of the last request.
    pub number: u32,
    pub request: Option<Request>,
    pub report: PendingReport,
    /// One bit for each Event-Trigger that the PCRF has set.
    pub triggers: u64,
}

impl Gxx {
    /// A Session-Id of ours ends in the SGW's TEID.
    pub fn owner(id: &[u8]) -> Option<Teid> {
        str::from_utf8(id).ok()?.rsplit(';').next()?.parse().ok()
    }

    pub fn is(&self, id: &[u8]) -> bool {
        self.id.as_bytes() == id
    }

    pub fn is_opening(&self) -> bool {
        self.number == 0 && self.request.is_some()
    }

    pub fn has_something_to_ask(&self) -> bool {
        self.request.is_some() || !self.report.is_empty()
    }

    pub fn forget_transmission(&mut self) {
        self.request
            .iter_mut()
            .for_each(|request| request.sent_as = None);
    }

    pub fn deadline(&self) -> Option<Time> {
        self.request.as_ref().map(|request| request.deadline)
    }
}

impl Session {
    /// Asks the PCRF for rules, or takes the configured ones if there is none.
    pub fn open_policy(&mut self, cx: &mut Context<'_, '_>) {
        let Some(pcrf) = &cx.shared.pcrf else {
            return self.use_configured_rules(cx);
        };
        let deadline = cx.now + pcrf.config.timeout;
        self.gxx = Some(Gxx {
            id: format!(
                "{};{};{}",
                pcrf.node.host,
                cx.now.0 / 1_000_000,
                self.sgw().0
            ),
            host: None,
            number: 0,
            request: Some(Request {
                report: PendingReport::default(),
                deadline,
                sent_as: None,
            }),
            report: PendingReport::default(),
            triggers: 0,
        });
    }

    pub fn close_policy(&mut self, cx: &mut Context<'_, '_>) {
        let (Some(mut gxx), Some(pcrf)) = (self.gxx.take(), &mut cx.shared.pcrf) else {
            return;
        };
        if gxx.number == 0
            && gxx
                .request
                .as_ref()
                .is_some_and(|request| request.sent_as.is_none())
        {
            return;
        }
        gxx.number = gxx.number.wrapping_add(1);
        let request = request::build(&gxx, RequestType::Termination, pcrf, |avps| {
            const LOGOUT: u32 = 1;
            avps.number(Avp::TERMINATION_CAUSE, LOGOUT);
        });
        pcrf.send_eventually(request.1, cx.link);
    }

    fn use_configured_rules(&mut self, cx: &Context<'_, '_>) {
        self.rules = Rules::configured(&cx.shared.config.rules, Apn(&self.ue.apn)).0;
    }

    /// Gives up a request that cannot be answered in time.
    pub fn expire_policy_request(&mut self, cx: &mut Context<'_, '_>) {
        let Some(gxx) = &mut self.gxx else { return };
        let is_late = gxx.deadline().is_some_and(|deadline| deadline <= cx.now);
        let is_down = cx.shared.pcrf.as_ref().is_none_or(|pcrf| pcrf.is_down());
        if gxx.is_opening() && (is_late || is_down) {
            // The PCRF may still act on the initial request, so terminate the session there.
            self.close_policy(cx);
            self.do_without_pcrf(cx);
        } else if is_late {
            gxx.request = None;
            self.connection
                .warn(cx.link, "PCRF did not answer an update", pcrf_address(cx));
        }
    }

    fn do_without_pcrf(&mut self, cx: &mut Context<'_, '_>) {
        let what = if cx
            .shared
            .pcrf
            .as_ref()
            .is_none_or(|pcrf| pcrf.config.fall_back)
        {
            self.use_configured_rules(cx);
            "PCRF is unreachable; the configured rules serve"
        } else if self.phase == Phase::Creating {
            self.refuse_asked(Cause::REMOTE_PEER_NOT_RESPONDING.into(), None, cx);
            "PCRF is unreachable; session refused"
        } else {
            "PCRF is unreachable; a relocated session keeps its bearers"
        };
        self.connection.warn(cx.link, what, pcrf_address(cx));
    }

    /// Sends the request that was waiting for the connection, or an update if there is something to
    /// report.
    pub fn send_policy_request(&mut self, cx: &mut Context<'_, '_>) {
        let pcrf = cx.shared.pcrf.as_mut().filter(|pcrf| pcrf.is_open());
        let (Some(pcrf), Some(gxx)) = (pcrf, self.gxx.as_mut()) else {
            return;
        };
        if gxx.request.is_none() && !gxx.report.is_empty() {
            gxx.number = gxx.number.saturating_add(1);
            let (report, deadline) = (
                std::mem::take(&mut gxx.report),
                cx.now + pcrf.config.timeout,
            );
            gxx.request = Some(Request {
                report,
                deadline,
                sent_as: None,
            });
        }
        let Some(gxx) = &self.gxx else { return };
        let Some(unsent) = gxx
            .request
            .as_ref()
            .filter(|request| request.sent_as.is_none())
        else {
            return;
        };
        let own = cx.shared.own;
        let (id, bytes) = match gxx.number {
            0 => request::build(gxx, RequestType::Initial, pcrf, |avps| {
                self.describe(own, avps)
            }),
            _ => request::build(gxx, RequestType::Update, pcrf, |avps| {
                self.tell(&unsent.report, avps)
            }),
        };
        cx.link.output(Output::Diameter(bytes));
        self.gxx
            .iter_mut()
            .flat_map(|gxx| &mut gxx.request)
            .for_each(|request| request.sent_as = Some(id));
    }

    /// A Re-Auth-Request, or a Credit-Control-Answer.
    pub fn receive_gxx(&mut self, message: &diameter::Message<'_>, cx: &mut Context<'_, '_>) {
        let Some(gxx) = &mut self.gxx else { return };
        if message.header.is_request {
            return self.apply_decision(Decision::parse(message.avps), cx);
        }
        let was_opening = gxx.is_opening();
        if gxx
            .request
            .take_if(|request| request.sent_as == Some(message.header.hop_by_hop))
            .is_none()
        {
            return;
        }
        let result = message.result().unwrap_or(ResultCode::UNABLE_TO_DELIVER);
        if result.is_success() {
            let host = message
                .text(Avp::ORIGIN_HOST)
                .filter(|host| host.len() <= MAX_NAME_OCTETS);
            gxx.host = host.map(str::to_owned);
            // After a handover from another access the PCRF may know the address, and we do not.
            let address = message
                .bytes(Avp::FRAMED_IP_ADDRESS)
                .and_then(|bytes| <[u8; 4]>::try_from(bytes).ok());
            if let Some(address) = address
                .filter(|_| was_opening && self.ue.paa.has_v4() && self.ue.paa.v4.is_unspecified())
            {
                self.ue.paa.v4 = address.into();
            }
            return self.apply_decision(Decision::parse(message.avps), cx);
        }
        if was_opening || result == ResultCode::UNKNOWN_SESSION_ID {
            self.gxx = None;
        }
        if was_opening && result.is_protocol_error() {
            return self.do_without_pcrf(cx);
        }
        let status = crate::Status::Diameter(result);
        (self.connection).refused(cx.link, "PCRF refused a request", pcrf_address(cx), status);
        if was_opening && self.phase == Phase::Creating {
            let cause = match result {
                ResultCode::USER_UNKNOWN => Cause::USER_AUTHENTICATION_FAILED,
                ResultCode::AUTHORIZATION_REJECTED => Cause::APN_ACCESS_DENIED,
                _ => Cause::REQUEST_REJECTED,
            };
            self.refuse_asked(cause.into(), None, cx);
        }
    }

    fn apply_decision(&mut self, decision: Decision, cx: &mut Context<'_, '_>) {
        if decision.release {
            self.close_policy(cx);
            self.refuse_asked(Cause::SERVICE_DENIED.into(), None, cx);
            self.binding.deregister();
            return self.evict(None);
        }
        decision
            .remove
            .iter()
            .for_each(|name| self.rules.uninstall(name));
        for definition in decision.install {
            let name = definition.name.clone();
            if let Err(failure) = self.rules.install(definition) {
                self.connection.warn(
                    cx.link,
                    "a QoS rule of the PCRF cannot be used",
                    pcrf_address(cx),
                );
                self.report_rule(&name, failure);
            }
        }
        self.bearers.wanted_qos = decision.default_bearer.or(self.bearers.wanted_qos);
        self.bearers.wanted_ambr = decision.ambr.or(self.bearers.wanted_ambr);
        if let Some(gxx) = self.gxx.as_mut().filter(|_| !decision.events.is_empty()) {
            let bits = decision
                .events
                .iter()
                .filter_map(|&event| 1_u64.checked_shl(event));
            gxx.triggers = bits.fold(0, |all, bit| all | bit);
        }
    }

    pub fn report_rule(&mut self, name: &[u8], failure: Failure) {
        let has_room = |gxx: &&mut Gxx| {
            gxx.report.failed_rules.len() < MAX_REPORTS && name.len() <= MAX_NAME_OCTETS
        };
        if let Some(gxx) = self.gxx.as_mut().filter(has_room) {
            gxx.report.failed_rules.push((name.into(), failure));
        }
    }

    pub fn report_event(&mut self, event: Event) {
        if let Some(gxx) = self
            .gxx
            .as_mut()
            .filter(|gxx| !gxx.report.events.contains(&event))
        {
            gxx.report.events.push(event);
        }
    }

    /// Stores the UE's location and RAT, and reports the changes that the PCRF has set
    /// Event-Triggers for.
    pub fn note_changes(&mut self, message: &gtpv2::Message<'_>) {
        let ue = &mut self.ue;
        let update = |kept: &mut Vec<u8>, kind| {
            let value = short_value(message, kind);
            !value.is_empty() && std::mem::replace(kept, value) != *kept
        };
        let rat = message.get(0).unwrap_or(ue.rat);
        let changes = [
            (Event::RatChange, std::mem::replace(&mut ue.rat, rat) != rat),
            (
                Event::PlmnChange,
                update(&mut ue.serving_network, IeType::SERVING_NETWORK),
            ),
            (
                Event::UserLocationChange,
                update(&mut ue.location, IeType::ULI),
            ),
            (
                Event::TimeZoneChange,
                update(&mut ue.time_zone, IeType::UE_TIME_ZONE),
            ),
        ];
        let triggers = self.gxx.as_ref().map_or(0, |gxx| gxx.triggers);
        for (event, changed) in changes {
            if changed && triggers >> event as u32 & 1 != 0 {
                self.report_event(event);
            }
        }
    }
}

fn pcrf_address(cx: &Context<'_, '_>) -> Option<IpAddr> {
    cx.shared.pcrf.as_ref().map(|pcrf| pcrf.config.address.ip())
}
