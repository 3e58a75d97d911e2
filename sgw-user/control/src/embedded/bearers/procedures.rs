//! The Create, Update and Delete Bearer procedures of the MAG and the embedded PGW. They run one at
//! a time, until the bearers match the QoS rules.

use std::time::Duration;

use sgw_wire::{
    diameter::gxx::{Event, RuleName},
    gtpv2::{
        Ambr, BearerQos, Cause, ChargingId, Ebi, IeType, Message, MessageType, Paa, Sequence,
        instance::{BEARER_CONTEXTS, LINKED_EBI, delete_bearer_request::EPS_BEARER_IDS},
    },
};

use super::{Bearer, Bearers};
use crate::{
    Link,
    embedded::{
        pgw,
        pgw::{Connection, ReceivedRequest},
        rules::{Rules, class},
        table::Time,
    },
    session::rates,
};

/// The number of retries, and their interval, for a request that the MME refuses during a handover.
const MAX_RETRIES: u8 = 10;
const RETRY_AFTER: Duration = Duration::from_secs(1);

pub(crate) enum Procedure {
    Create(Bearer),
    /// The bearer as it is to become.
    Update(Bearer),
    Delete(Vec<Ebi>),
    UpdateDefault {
        qos: BearerQos,
        ambr: Ambr,
        commanded: bool,
    },
}

impl Bearers {
    /// The next procedure that brings the bearers closer to the rules. Changes that need no
    /// signalling are applied at once.
    fn next_procedure(&mut self, rules: &mut Rules, paa: Paa) -> Option<Procedure> {
        self.wanted_qos
            .take_if(|qos| class(*qos) == class(self.default.qos));
        self.wanted_ambr.take_if(|ambr| *ambr == self.ambr);
        if self.wanted_qos.is_some() || self.wanted_ambr.is_some() {
            let qos = self.wanted_qos.unwrap_or(self.default.qos);
            let ambr = self.wanted_ambr.unwrap_or(self.ambr);
            return Some(Procedure::UpdateDefault {
                qos,
                ambr,
                commanded: false,
            });
        }
        let mut served = vec![class(self.default.qos)];
        for index in 0..self.dedicated.len() {
            let bearer = &self.dedicated[index];
            let own = class(bearer.qos);
            let flows = self.flows_for(own, &bearer.flows, rules, paa);
            if flows.is_empty() || served.contains(&own) {
                if bearer.inherited {
                    continue;
                }
                return Some(Procedure::Delete(vec![bearer.ebi]));
            }
            served.push(own);
            let target = Bearer {
                qos: rules.qos(own),
                flows,
                inherited: false,
                ..*bearer
            };
            // Where the MME did not pass the TFT on, the UE is taken to have the right one.
            let is_unknown = bearer.inherited && bearer.flows.is_empty();
            if target.qos != bearer.qos || !(is_unknown || bearer.has_filters_of(&target)) {
                return Some(Procedure::Update(target));
            }
            self.dedicated[index] = target;
            rules.confirm(own);
        }
        let unserved = rules
            .iter()
            .map(|rule| class(rule.qos))
            .filter(|own| !served.contains(own));
        let mut bearers = unserved.map(|own| Bearer {
            ebi: Ebi(0),
            downlink: None,
            qos: rules.qos(own),
            flows: self.flows_for(own, &[], rules, paa),
            inherited: false,
        });
        bearers
            .find(|bearer| !bearer.flows.is_empty())
            .map(Procedure::Create)
    }

    fn replace(&mut self, target: Bearer) {
        if let Some(bearer) = self
            .dedicated
            .iter_mut()
            .find(|bearer| bearer.ebi == target.ebi)
        {
            *bearer = Bearer {
                downlink: bearer.downlink,
                ..target
            };
        }
    }
}

/// The bearer binding function (TS 23.203 6.1.1.4), for one step of one PDN connection.
pub(crate) struct BearerBinding<'a, 'l> {
    pub now: Time,
    pub link: &'a mut Link<'l>,
    pub connection: &'a mut Connection,
    pub bearers: &'a mut Bearers,
    pub rules: &'a mut Rules,
    /// What a PCRF is to hear of the step: events, and the rules that no bearer can carry.
    pub events: Vec<Event>,
    pub failed_rules: Vec<RuleName>,
}

impl BearerBinding<'_, '_> {
    /// Starts the next procedure that is due, if the MME `can_answer`.
    pub fn advance(&mut self, paa: Paa, can_answer: bool) {
        let bearers = &mut *self.bearers;
        bearers.retry_at.take_if(|at| *at <= self.now);
        if bearers.retry_at.is_some() || !bearers.procedures.is_empty() {
            return;
        }
        let procedure = bearers.next_procedure(self.rules, paa);
        if let Some(procedure) = procedure.filter(|_| can_answer) {
            self.start(procedure, None);
        }
    }

    fn start(&mut self, procedure: Procedure, command: Option<Sequence>) {
        let (connection, link) = (&mut *self.connection, &mut *self.link);
        let (default_ebi, ambr) = (connection.default_ebi, self.bearers.ambr);
        // The default bearer of a breakout connection has the TEID itself.
        let charging_id = ChargingId(connection.sgw.0.wrapping_add(connection.sequence + 1));
        let sequence = match &procedure {
            Procedure::Create(new) => connection.request(
                link,
                MessageType::CREATE_BEARER_REQUEST,
                command,
                |request| {
                    request
                        .put(LINKED_EBI, default_ebi)
                        .bearer(BEARER_CONTEXTS, |bearer| {
                            bearer
                                .put(0, new.ebi)
                                .raw(IeType::BEARER_TFT, 0, &new.tft())
                                .put(0, new.qos)
                                .put(0, charging_id);
                        });
                },
            ),
            Procedure::Update(target) => {
                let old = self
                    .bearers
                    .dedicated
                    .iter()
                    .find(|old| old.ebi == target.ebi);
                connection.request(
                    link,
                    MessageType::UPDATE_BEARER_REQUEST,
                    command,
                    |request| {
                        request.put(0, ambr).bearer(BEARER_CONTEXTS, |bearer| {
                            bearer.put(0, target.ebi);
                            if !old.is_some_and(|old| old.has_filters_of(target)) {
                                bearer.raw(IeType::BEARER_TFT, 0, &target.tft());
                            }
                            bearer.put_some(
                                0,
                                Some(target.qos)
                                    .filter(|&qos| old.is_none_or(|old| old.qos != qos)),
                            );
                        });
                    },
                )
            }
            Procedure::Delete(ebis) => {
                // The packets of the deleted bearers use the default bearer from now on.
                for bearer in self
                    .bearers
                    .dedicated
                    .iter_mut()
                    .filter(|bearer| ebis.contains(&bearer.ebi))
                {
                    bearer.flows.clear();
                    bearer.inherited = false;
                }
                connection.request(
                    link,
                    MessageType::DELETE_BEARER_REQUEST,
                    command,
                    |request| {
                        ebis.iter()
                            .for_each(|&ebi| _ = request.put(EPS_BEARER_IDS, ebi));
                    },
                )
            }
            &Procedure::UpdateDefault { qos, ambr, .. } => {
                let changed = Some(qos).filter(|&qos| qos != self.bearers.default.qos);
                connection.update_default_bearer(link, command, changed, ambr)
            }
        };
        self.bearers.procedures.push((sequence, procedure));
    }

    pub fn answered(&mut self, response: &Message<'_>) {
        let bearers = &mut *self.bearers;
        let is_answered = |(sequence, _): &mut (Sequence, _)| *sequence == response.header.sequence;
        let Some((_, procedure)) = bearers.procedures.extract_if(.., is_answered).next() else {
            return;
        };
        let context = response.bearers(BEARER_CONTEXTS).next().unwrap_or_default();
        let mut causes = [response.get::<Cause>(0), context.get(0)]
            .into_iter()
            .flatten();
        let refusal = causes.find(|cause| !cause.is_accepted());
        if refusal == Some(Cause::TEMPORARILY_REJECTED) && bearers.retries < MAX_RETRIES {
            bearers.retries += 1;
            bearers.retry_at = Some(self.now + RETRY_AFTER);
            return;
        }
        bearers.retries = 0;
        match procedure {
            Procedure::Create(new) => {
                match (refusal, context.get(0), pgw::downlink_teid(context)) {
                    (None, Some(ebi), downlink @ Some(_)) => {
                        // The MME reuses the ID of a bearer that it no longer has.
                        bearers.dedicated.retain(|old| old.ebi != ebi);
                        bearers.dedicated.push(Bearer {
                            ebi,
                            downlink,
                            ..new
                        });
                    }
                    _ => _ = self.give_up_rules(new.qos, false),
                }
            }
            // If the update added no rule, it only removed filters, and that takes effect even if
            // the UE refuses.
            Procedure::Update(target) => {
                if refusal.is_none() || !self.give_up_rules(target.qos, true) {
                    self.bearers.replace(target);
                }
            }
            Procedure::Delete(ebis) => bearers
                .dedicated
                .retain(|bearer| !ebis.contains(&bearer.ebi)),
            Procedure::UpdateDefault {
                qos,
                ambr,
                commanded,
            } => {
                self.default_answered(qos, ambr, commanded, refusal.is_none());
            }
        }
    }

    fn default_answered(&mut self, qos: BearerQos, ambr: Ambr, commanded: bool, accepted: bool) {
        let bearers = &mut *self.bearers;
        let changed = [qos != bearers.default.qos, ambr != bearers.ambr];
        bearers.wanted_qos.take_if(|wanted| *wanted == qos);
        bearers.wanted_ambr.take_if(|wanted| *wanted == ambr);
        if accepted {
            (bearers.default.qos, bearers.ambr) = (qos, ambr);
        }
        let events = match (commanded, accepted) {
            (true, true) => [Event::DefaultBearerQosChange, Event::QosChange],
            (false, false) => [
                Event::DefaultBearerQosModificationFailure,
                Event::ApnAmbrModificationFailure,
            ],
            _ => return,
        };
        let events = events.into_iter().zip(changed);
        self.events
            .extend(events.filter_map(|(event, changed)| changed.then_some(event)));
    }

    /// Drops the rules that a bearer cannot carry. False if there were none.
    fn give_up_rules(&mut self, qos: BearerQos, only_new: bool) -> bool {
        let names = self.rules.drop_class(class(qos), only_new);
        let has_dropped = !names.is_empty();
        self.failed_rules.extend(names);
        has_dropped
    }

    /// Modify Bearer Command: the subscribed QoS has changed. `cap` bounds the APN-AMBR.
    pub fn modify_subscription(&mut self, command: &Message<'_>, cap: Ambr) {
        let qos = command
            .bearers(BEARER_CONTEXTS)
            .find_map(|bearer| bearer.get(0));
        let procedure = Procedure::UpdateDefault {
            qos: qos.unwrap_or(self.bearers.default.qos),
            ambr: rates::capped(command.get(0).unwrap_or(self.bearers.ambr), cap),
            commanded: true,
        };
        self.start(procedure, Some(command.header.sequence));
    }

    /// Delete Bearer Command: the radio has lost dedicated bearers.
    pub fn delete_commanded(&mut self, command: &Message<'_>) {
        let is_listed = |bearer: &&Bearer| {
            command
                .bearers(BEARER_CONTEXTS)
                .any(|context| context.get(0) == Some(bearer.ebi))
        };
        let lost: Vec<_> = self
            .bearers
            .dedicated
            .iter()
            .filter(is_listed)
            .map(|bearer| (bearer.ebi, bearer.qos))
            .collect();
        if lost.is_empty() {
            return ReceivedRequest::new(self.connection.sgw, command)
                .answer(self.link, Cause::CONTEXT_NOT_FOUND);
        }
        lost.iter()
            .for_each(|&(_, qos)| _ = self.give_up_rules(qos, false));
        let ebis = lost.into_iter().map(|(ebi, _)| ebi).collect();
        self.start(Procedure::Delete(ebis), Some(command.header.sequence));
    }
}
