//! The QoS rules of a PDN connection. Those with the same QCI and ARP share a bearer.

use sgw_tunnel::Classifier;
use sgw_wire::{
    diameter::gxx::{Definition, Failure, Rule, RuleName},
    gtpv2::{Apn, Arp, BearerQos},
    ip::{Direction, tft},
};

use super::ConfiguredRule;
use crate::session::rates::is_gbr_qci;

const MAX_RULES: usize = 32;
const MAX_NAME_OCTETS: usize = 255;

/// What binds a rule to a bearer (TS 23.203 6.1.1.4).
pub(super) type Class = (u8, Arp);

pub(super) fn class(qos: BearerQos) -> Class {
    (qos.qci, qos.arp)
}

pub(crate) struct Held {
    pub rule: Rule,
    /// The MME has accepted a bearer with the rule as it is now.
    pub confirmed: bool,
}

/// In order of precedence.
#[derive(Default)]
pub(crate) struct Rules(pub Vec<Held>);

impl Rules {
    /// The configured rules for one APN, and the first that does not fit.
    pub fn configured(rules: &[ConfiguredRule], apn: Apn<'_>) -> (Self, Option<RuleName>) {
        let (mut installed, mut refused) = (Self::default(), None);
        for ConfiguredRule { rule, .. } in rules
            .iter()
            .filter(|rule| rule.apn.as_ref().is_none_or(|name| apn.is(name)))
        {
            if installed.install(rule.clone().into()).is_err() {
                refused.get_or_insert(rule.name.clone());
            }
        }
        (installed, refused)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Rule> + Clone {
        self.0.iter().map(|held| &held.rule)
    }

    pub fn of(&self, wanted: Class) -> impl Iterator<Item = &Rule> + Clone {
        self.iter().filter(move |rule| class(rule.qos) == wanted)
    }

    /// Adds or changes a rule. After a failure there is none of that name.
    pub fn install(&mut self, definition: Definition) -> Result<(), Failure> {
        let old = self.remove(&definition.name);
        definition.fault.map_or(Ok(()), Err)?;
        let filters = Some(definition.filters).filter(|filters| !filters.is_empty());
        let was = old.as_ref().map(|old| &old.rule);
        let rule = Rule {
            name: definition.name,
            precedence: definition
                .precedence
                .or(was.map(|was| was.precedence))
                .unwrap_or(u32::MAX),
            qos: definition
                .qos
                .or(was.map(|was| was.qos))
                .ok_or(Failure::UnsuccessfulQosValidation)?,
            filters: filters
                .or(was.map(|was| was.filters.clone()))
                .ok_or(Failure::MissingFlowInformation)?,
        };
        if !self.has_room_for(&rule) {
            return Err(Failure::ResourcesLimitation);
        }
        let confirmed = old.is_some_and(|old| old.confirmed && old.rule == rule);
        let place = self
            .0
            .partition_point(|held| held.rule.precedence <= rule.precedence);
        self.0.insert(place, Held { rule, confirmed });
        Ok(())
    }

    /// Whether the classifier and the bearer's TFT have room for the rule's filters.
    fn has_room_for(&self, new: &Rule) -> bool {
        let all = self.iter().chain([new]).flat_map(|rule| &rule.filters);
        let downlink = all
            .filter(|filter| filter.direction != Direction::Uplink)
            .count();
        let of_bearer = self
            .of(class(new.qos))
            .chain([new])
            .flat_map(|rule| &rule.filters);
        let entries: Vec<_> = of_bearer
            .map(|&filter| tft::Entry {
                precedence: 0,
                filter,
            })
            .collect();
        self.0.len() < MAX_RULES
            && new.name.len() <= MAX_NAME_OCTETS
            && downlink <= Classifier::MAX_FILTERS
            && entries.len() <= tft::MAX_FILTERS
            && tft::encode(&entries).len() <= tft::MAX_OCTETS
    }

    fn remove(&mut self, name: &[u8]) -> Option<Held> {
        let index = self.0.iter().position(|held| held.rule.name == name)?;
        Some(self.0.remove(index))
    }

    pub fn uninstall(&mut self, name: &[u8]) {
        self.remove(name);
    }

    pub fn confirm(&mut self, confirmed: Class) {
        let held = self
            .0
            .iter_mut()
            .filter(|held| class(held.rule.qos) == confirmed);
        held.for_each(|held| held.confirmed = true);
    }

    /// Removes the rules of one QCI and ARP, and returns their names. With `only_new`, keeps those
    /// that the MME has confirmed.
    pub fn drop_class(&mut self, dropped: Class, only_new: bool) -> Vec<RuleName> {
        let is_dropped =
            |held: &mut Held| class(held.rule.qos) == dropped && !(only_new && held.confirmed);
        self.0
            .extract_if(.., is_dropped)
            .map(|held| held.rule.name)
            .collect()
    }

    /// A GBR bearer has the sum of its rules' rates, and any other has none.
    pub fn qos(&self, (qci, arp): Class) -> BearerQos {
        // An operator's own QCI is known by its guaranteed rate.
        let is_gbr = is_gbr_qci(qci)
            || (qci >= 128
                && self
                    .of((qci, arp))
                    .any(|rule| rule.qos.gbr_uplink + rule.qos.gbr_downlink > 0));
        let sum = |rate: fn(&BearerQos) -> u64| -> u64 {
            self.of((qci, arp))
                .filter(|_| is_gbr)
                .map(|rule| rate(&rule.qos))
                .sum()
        };
        BearerQos {
            arp,
            qci,
            mbr_uplink: sum(|qos| qos.mbr_uplink.max(qos.gbr_uplink)),
            mbr_downlink: sum(|qos| qos.mbr_downlink.max(qos.gbr_downlink)),
            gbr_uplink: sum(|qos| qos.gbr_uplink),
            gbr_downlink: sum(|qos| qos.gbr_downlink),
        }
    }
}

/// Names a configured rule for which some PDN connection would have no room.
pub fn check_rules(rules: &[ConfiguredRule]) -> Result<(), RuleName> {
    let apns = rules.iter().map(|rule| {
        rule.apn
            .as_deref()
            .map(Apn::encode_name)
            .unwrap_or_default()
    });
    let mut refused = apns.filter_map(|apn| Rules::configured(rules, Apn(&apn)).1);
    refused.next().map_or(Ok(()), Err)
}
