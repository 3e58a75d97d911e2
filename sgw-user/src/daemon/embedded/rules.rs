//! Static QoS rules in the config file: `[[pmip.rule]]` and `[[breakout.rule]]`.

use anyhow::{Result, anyhow, ensure};
use serde::Deserialize;
use sgw_control::embedded::{ConfiguredRule, check_rules};
use sgw_wire::{
    diameter::gxx::Rule,
    gtpv2::{Arp, BearerQos},
    ip::{Direction, PacketFilter},
};

use super::breakout::ApnName;
use crate::daemon::config::values::{Ranged, one_or_many};

#[derive(Debug, Clone, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub(super) struct RuleSection {
    name: String,
    apn: Option<ApnName>,
    precedence: Option<Ranged<0>>,
    #[serde(deserialize_with = "one_or_many")]
    flows: Vec<Flow>,
    #[serde(default)]
    direction: Direction,
    qci: Ranged<1, 254>,
    priority: Ranged<1, 15>,
    may_preempt: Option<bool>,
    may_be_preempted: Option<bool>,
    gbr_uplink_kbps: Option<Ranged<0>>,
    gbr_downlink_kbps: Option<Ranged<0>>,
    mbr_uplink_kbps: Option<Ranged<0>>,
    mbr_downlink_kbps: Option<Ranged<0>>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(try_from = "String")]
struct Flow(Vec<PacketFilter>);

impl TryFrom<String> for Flow {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        PacketFilter::parse_rule(&text.to_ascii_lowercase())
            .map(Self)
            .map_err(|error| {
                format!(
                    "{error}; write a flow such as \"permit out udp from 192.0.2.0/24 5060 to any\""
                )
            })
    }
}

/// `key` is where the config file has the rules.
pub(super) fn resolve(key: &str, sections: &[RuleSection]) -> Result<Vec<ConfiguredRule>> {
    let mut rules: Vec<ConfiguredRule> = Vec::new();
    for (place, section) in (1..).zip(sections) {
        let name = &section.name;
        let is_new = rules.iter().all(|other| other.rule.name != name.as_bytes());
        ensure!(
            is_new,
            "{key} {name:?} is there twice; give each rule a name of its own"
        );
        ensure!(
            !section.flows.is_empty(),
            "{key} {name:?} has no flows; give it one, or remove it"
        );
        rules.push(section.resolve(place));
    }
    check_rules(&rules).map_err(|name| {
        anyhow!(
            "{key} {:?} does not fit: a PDN connection holds 32 rules with 16 downlink filters, \
             and one bearer 15 filters in 255 octets; merge or remove some flows",
            String::from_utf8_lossy(&name)
        )
    })?;
    Ok(rules)
}

impl RuleSection {
    /// A rule without a precedence takes its position in the file as one.
    fn resolve(&self, place: u32) -> ConfiguredRule {
        let rate = |kbps: Option<Ranged<0>>| kbps.map_or(0, |kbps| kbps.0.into());
        let (may_preempt, may_be_preempted) = (self.may_preempt, self.may_be_preempted);
        let qos = BearerQos {
            arp: Arp::new(
                self.priority.0 as u8,
                may_preempt.unwrap_or(false),
                may_be_preempted.unwrap_or(true),
            ),
            qci: self.qci.0 as u8,
            mbr_uplink: rate(self.mbr_uplink_kbps),
            mbr_downlink: rate(self.mbr_downlink_kbps),
            gbr_uplink: rate(self.gbr_uplink_kbps),
            gbr_downlink: rate(self.gbr_downlink_kbps),
        };
        let filters = self.flows.iter().flat_map(|flow| &flow.0);
        let rule = Rule {
            name: self.name.clone().into(),
            precedence: self.precedence.map_or(place, |precedence| precedence.0),
            qos,
            filters: filters
                .map(|&filter| PacketFilter {
                    direction: self.direction,
                    ..filter
                })
                .collect(),
        };
        ConfiguredRule {
            apn: self.apn.clone().map(|name| name.0),
            rule,
        }
    }
}
