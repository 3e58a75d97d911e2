//! The GTPv2-C requests that the controller sends the MAG in a PGW's place, and their responses.

use sgw_wire::{
    gtpv2::{
        Ambr, Builder, Cause, CauseIe, ChargingId, Flag, Fteid, IeType, InterfaceType, Message,
        MessageType, Paa, PdnType, Value,
        instance::{BEARER_CONTEXTS, create_session_response as rsp},
    },
    pmip::{Handoff, Options, Vendor},
};

use super::{
    Context,
    session::{Phase, Session},
};
use crate::embedded::{
    pgw,
    pgw::ReceivedRequest,
    table::{AT_ONCE, Entry},
};

/// The IEs of a Create Session Request that are copied into the first Proxy Binding Update.
const TO_LMA: [(IeType, Vendor); 6] = [
    (IeType::PCO, Vendor::PCO),
    (IeType::SELECTION_MODE, Vendor::SELECTION_MODE),
    (
        IeType::CHARGING_CHARACTERISTICS,
        Vendor::CHARGING_CHARACTERISTICS,
    ),
    (IeType::MSISDN, Vendor::MSISDN),
    (IeType::APN_RESTRICTION, Vendor::MAXIMUM_APN_RESTRICTION),
    (
        IeType::SIGNALLING_PRIORITY_INDICATION,
        Vendor::SIGNALLING_PRIORITY_INDICATION,
    ),
];
/// The longest such IE that is copied, so that all of them together fit in one update.
const MAX_RELAYED_OCTETS: usize = 251;
/// How many requests of one connection may wait.
const MAX_ASKED: usize = 8;

impl Session {
    /// A new PDN connection, or one that comes from a non-3GPP access.
    pub fn attach(&mut self, request: &Message<'_>, cx: &mut Context<'_, '_>) {
        self.asked.push(ReceivedRequest::new(self.sgw(), request));
        let relayed = TO_LMA.into_iter().filter_map(|(kind, vendor)| {
            let most = if kind == IeType::PCO {
                MAX_RELAYED_OCTETS
            } else {
                16
            };
            let ie = request
                .find(kind, 0)
                .filter(|ie| (1..=most).contains(&ie.value.len()))?;
            Some((vendor, ie.value.to_vec()))
        });
        self.binding.first_options = relayed.collect();
        let flags = request.indication();
        if let Some(imsi) = self.connection.imsi.filter(|_| flags.has(Flag::UIMSI)) {
            let mut digits = Vec::new();
            imsi.encode(&mut digits);
            self.binding
                .first_options
                .push((Vendor::UNAUTHENTICATED_IMSI, digits));
        }
        if flags.has(Flag::HI) {
            // The other access keeps the traffic until the UE has arrived.
            self.binding.defer(Handoff::BETWEEN_INTERFACES);
        } else {
            if self.ue.paa.pdn_type == PdnType::IPV4V6 && !flags.has(Flag::DAF) {
                self.ue.paa = Paa::ipv4(self.ue.paa.v4);
                self.binding.acceptance = Cause::NEW_PDN_TYPE_SINGLE_ADDRESS;
            }
            self.binding.register(Handoff::NEW_INTERFACE);
        }
        self.open_policy(cx);
    }

    /// A PDN connection that comes from another SGW. Its uplink flows at once.
    pub fn relocate(&mut self, request: &Message<'_>, uplink_key: u32, cx: &mut Context<'_, '_>) {
        self.phase = Phase::Live;
        let fteids = request
            .bearers(BEARER_CONTEXTS)
            .flat_map(|bearer| bearer.iter());
        let user_plane = fteids
            .filter_map(|ie| ie.decode::<Fteid>())
            .find(|fteid| fteid.interface == InterfaceType::PMIP_PGW);
        self.binding.user_plane = user_plane.and_then(|fteid| cx.shared.choose(fteid));
        self.set_uplink_key(uplink_key, cx);
        self.binding.defer(Handoff::BETWEEN_MAGS);
        self.open_policy(cx);
    }

    pub fn receive(&mut self, message: &Message<'_>, cx: &mut Context<'_, '_>) {
        let asked = ReceivedRequest::new(self.sgw(), message);
        match message.header.kind {
            kind if kind.is_response() => self.bind_bearers(cx, |it| it.answered(message)),
            MessageType::DELETE_SESSION_REQUEST => {
                self.refuse_asked(Cause::CONTEXT_NOT_FOUND.into(), None, cx);
                self.phase = Phase::Closing;
                self.asked.push(asked);
                self.close_policy(cx);
                self.binding.deregister();
            }
            MessageType::MODIFY_BEARER_REQUEST => {
                self.bearers.learn_downlinks(message);
                self.note_changes(message);
                self.advertise_at.get_or_insert(AT_ONCE);
                self.binding.arrive(message.indication().has(Flag::HI));
                if self.asked.len() < MAX_ASKED {
                    self.asked.push(asked);
                } else {
                    asked.answer(cx.link, Cause::NO_RESOURCES_AVAILABLE);
                }
            }
            MessageType::MODIFY_BEARER_COMMAND => {
                self.bind_bearers(cx, |it| it.modify_subscription(message, Ambr::default()))
            }
            MessageType::DELETE_BEARER_COMMAND => {
                self.bind_bearers(cx, |it| it.delete_commanded(message))
            }
            _ => {
                self.note_changes(message);
                pgw::answer_other(cx.link, self.sgw(), message);
            }
        }
    }

    /// Accepts the waiting requests, unless the LMA has yet to answer.
    pub fn answer_asked(&mut self, cx: &mut Context<'_, '_>) {
        if !self.binding.is_updating() {
            self.accept_asked(&Options::default(), cx);
        }
    }

    /// `granted` is what the LMA has just acknowledged, if anything.
    pub fn accept_asked(&mut self, granted: &Options<'_>, cx: &mut Context<'_, '_>) {
        for asked in std::mem::take(&mut self.asked) {
            let accepted = Cause::REQUEST_ACCEPTED.into();
            match asked.kind {
                MessageType::CREATE_SESSION_REQUEST => self.accept_creation(&asked, granted, cx),
                // After a handover from another access, the MME has yet to learn the uplink key.
                MessageType::MODIFY_BEARER_REQUEST if granted.gre_key.is_some() => {
                    let fill = |response: &mut Builder<'_>| {
                        put_options(
                            response.put(rsp::PGW_FTEID, self.binding.fteid(self.binding.lma)),
                            granted,
                        );
                    };
                    asked.answer_with(cx.link, accepted, fill, |_| ());
                }
                _ => asked.answer(cx.link, accepted),
            }
        }
    }

    fn accept_creation(
        &mut self,
        asked: &ReceivedRequest,
        granted: &Options<'_>,
        cx: &mut Context<'_, '_>,
    ) {
        self.phase = Phase::Live;
        let (qos, ambr) = self.bearers.authorize_default();
        let restriction = granted
            .vendor(Vendor::APN_RESTRICTION)
            .and_then(|value| value.first());
        let fill = |response: &mut Builder<'_>| {
            response
                .put(rsp::PGW_FTEID, self.binding.fteid(self.binding.lma))
                .put(0, self.ue.paa);
            response.raw(IeType::APN_RESTRICTION, 0, &[*restriction.unwrap_or(&0)]);
            put_options(response.put_some(0, ambr), granted);
        };
        let charging = granted
            .vendor(Vendor::CHARGING_ID)
            .and_then(ChargingId::decode);
        let user_plane = self
            .binding
            .user_plane
            .map(|address| self.binding.fteid(address));
        asked.answer_with(cx.link, self.binding.acceptance.into(), fill, |bearer| {
            bearer
                .put_some(rsp::S5U_PGW, user_plane)
                .put_some(0, qos)
                .put_some(0, charging);
        });
    }

    /// Refuses the waiting requests. A connection that was still to be created ends with that.
    pub fn refuse_asked(&mut self, cause: CauseIe, back_off: Option<u8>, cx: &mut Context<'_, '_>) {
        for asked in std::mem::take(&mut self.asked) {
            let fill = |response: &mut Builder<'_>| {
                back_off.inspect(|&timer| _ = response.raw(IeType::EPC_TIMER, 0, &[timer]));
            };
            asked.answer_with(cx.link, cause, fill, |_| ());
        }
        if self.phase == Phase::Creating {
            self.phase = Phase::Closing;
            self.binding.deregister();
        }
    }
}

fn put_options(response: &mut Builder<'_>, granted: &Options<'_>) {
    granted
        .vendor(Vendor::PCO)
        .inspect(|pco| _ = response.raw(IeType::PCO, 0, pco));
}
