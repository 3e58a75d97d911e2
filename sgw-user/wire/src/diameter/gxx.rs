//! What a PCRF decides over Gxx (TS 29.212 5a): QoS rules, and the QoS of the PDN connection.

use serde::{Deserialize, Serialize};

use super::{Avp, Avps, Builder};
use crate::{
    gtpv2::{Ambr, Arp, BearerQos},
    ip::{Direction, PacketFilter, tft},
};

/// The Application-Id of Gxx.
pub const APPLICATION: u32 = 16_777_266;

/// The values of CC-Request-Type.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RequestType {
    /// Opens a gateway control session.
    Initial = 1,
    /// Reports events, or asks for resources.
    Update = 2,
    /// Ends the session.
    Termination = 3,
}

/// The values of Event-Trigger that we report (5.3.7).
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Event {
    /// The UE uses another radio access technology.
    RatChange = 2,
    /// The UE is in another serving network.
    PlmnChange = 4,
    /// The UE is in another cell or area.
    UserLocationChange = 13,
    /// The UE is in another time zone.
    TimeZoneChange = 25,
    /// A new APN-AMBR could not be applied.
    ApnAmbrModificationFailure = 29,
    /// The default bearer's subscribed QoS has changed.
    DefaultBearerQosChange = 20,
    /// The default bearer's new QoS could not be applied.
    DefaultBearerQosModificationFailure = 34,
    /// The subscribed APN-AMBR has changed.
    QosChange = 1,
}

/// The values of Rule-Failure-Code that we report (5.3.38).
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Failure {
    /// The gateway has no room for the rule.
    ResourcesLimitation = 5,
    /// The rule has no packet filter.
    MissingFlowInformation = 9,
    /// The rule's bearer could not be set up or changed.
    ResourceAllocationFailure = 10,
    /// The rule's QoS is missing or cannot be used.
    UnsuccessfulQosValidation = 11,
    /// A packet filter of the rule cannot be used.
    IncorrectFlowInformation = 12,
}

/// The name of a QoS rule: any octets.
pub type RuleName = Vec<u8>;

/// Which packets get which QoS.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rule {
    /// QoS-Rule-Name.
    pub name: RuleName,
    /// The rule with the lowest precedence is tried first.
    pub precedence: u32,
    /// QoS-Information.
    pub qos: BearerQos,
    /// The packet filters of its Flow-Information.
    pub filters: Vec<PacketFilter>,
}

/// One rule of a QoS-Rule-Install. What it leaves out stays as it was in a rule of that name.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Definition {
    /// QoS-Rule-Name.
    pub name: RuleName,
    /// Precedence.
    pub precedence: Option<u32>,
    /// QoS-Information.
    pub qos: Option<BearerQos>,
    /// The packet filters of its Flow-Information.
    pub filters: Vec<PacketFilter>,
    /// Why the rule cannot be used, if it cannot.
    pub fault: Option<Failure>,
}

impl From<Rule> for Definition {
    fn from(rule: Rule) -> Self {
        Self {
            name: rule.name,
            precedence: Some(rule.precedence),
            qos: Some(rule.qos),
            filters: rule.filters,
            fault: None,
        }
    }
}

/// What a Credit-Control-Answer or a Re-Auth-Request orders.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Decision {
    /// The rules of QoS-Rule-Remove.
    pub remove: Vec<RuleName>,
    /// The rules of QoS-Rule-Install.
    pub install: Vec<Definition>,
    /// Default-EPS-Bearer-QoS.
    pub default_bearer: Option<BearerQos>,
    /// The APN-AMBR.
    pub ambr: Option<Ambr>,
    /// The Event-Triggers, which replace the earlier ones unless there are none.
    pub events: Vec<u32>,
    /// The session is to end.
    pub release: bool,
}

impl Decision {
    /// Reads the decision from the AVPs of a message.
    pub fn parse(avps: Avps<'_>) -> Self {
        let removals = avps.groups(Avp::QOS_RULE_REMOVE);
        let installs = avps.groups(Avp::QOS_RULE_INSTALL);
        Self {
            remove: removals
                .flat_map(|group| group.all(Avp::QOS_RULE_NAME))
                .map(Vec::from)
                .collect(),
            install: installs
                .flat_map(|group| group.groups(Avp::QOS_RULE_DEFINITION))
                .filter_map(parse_definition)
                .collect(),
            default_bearer: avps.group(Avp::DEFAULT_EPS_BEARER_QOS).and_then(parse_qos),
            ambr: avps.groups(Avp::QOS_INFORMATION).find_map(parse_ambr),
            events: avps.numbers(Avp::EVENT_TRIGGER).collect(),
            release: avps.bytes(Avp::SESSION_RELEASE_CAUSE).is_some(),
        }
    }

    /// Writes the decision as a PCRF does.
    pub fn encode(&self, avps: &mut Builder) {
        if self.release {
            avps.number(Avp::SESSION_RELEASE_CAUSE, 0);
        }
        for &event in &self.events {
            avps.number(Avp::EVENT_TRIGGER, event);
        }
        for name in &self.remove {
            avps.group(Avp::QOS_RULE_REMOVE, |group| {
                _ = group.bytes(Avp::QOS_RULE_NAME, name)
            });
        }
        for rule in &self.install {
            avps.group(Avp::QOS_RULE_INSTALL, |install| {
                install.group(Avp::QOS_RULE_DEFINITION, |group| {
                    put_definition(group, rule)
                });
            });
        }
        if let Some(ambr) = self.ambr {
            avps.group(Avp::QOS_INFORMATION, |group| {
                put_rate(group, Avp::APN_AGGREGATE_MAX_BITRATE_UL, ambr.uplink.into());
                put_rate(
                    group,
                    Avp::APN_AGGREGATE_MAX_BITRATE_DL,
                    ambr.downlink.into(),
                );
            });
        }
        if let Some(qos) = self.default_bearer {
            avps.group(Avp::DEFAULT_EPS_BEARER_QOS, |group| {
                put_arp(
                    group.number(Avp::QOS_CLASS_IDENTIFIER, qos.qci.into()),
                    qos.arp,
                );
            });
        }
    }
}

/// Tells the PCRF that a rule is no longer in force.
pub fn put_report(avps: &mut Builder, name: &[u8], failure: Failure) {
    const INACTIVE: u32 = 1;
    avps.group(Avp::QOS_RULE_REPORT, |report| {
        report
            .bytes(Avp::QOS_RULE_NAME, name)
            .number(Avp::PCC_RULE_STATUS, INACTIVE)
            .number(Avp::RULE_FAILURE_CODE, failure as u32);
    });
}

fn parse_definition(avps: Avps<'_>) -> Option<Definition> {
    let mut rule = Definition {
        name: avps.bytes(Avp::QOS_RULE_NAME)?.into(),
        precedence: avps.number(Avp::PRECEDENCE),
        ..Definition::default()
    };
    if let Some(qos) = avps.group(Avp::QOS_INFORMATION) {
        rule.qos = parse_qos(qos);
        rule.fault = rule
            .qos
            .is_none()
            .then_some(Failure::UnsuccessfulQosValidation);
    }
    for flow in avps.groups(Avp::FLOW_INFORMATION) {
        match parse_flow(flow) {
            Some(filters) if rule.filters.len() + filters.len() <= tft::MAX_FILTERS => {
                rule.filters.extend(filters);
            }
            Some(_) => rule.fault = Some(Failure::ResourcesLimitation),
            None => rule.fault = Some(Failure::IncorrectFlowInformation),
        }
    }
    Some(rule)
}

fn parse_flow(flow: Avps<'_>) -> Option<Vec<PacketFilter>> {
    let mut filters = PacketFilter::parse_rule(flow.text(Avp::FLOW_DESCRIPTION)?).ok()?;
    let direction = flow.number(Avp::FLOW_DIRECTION);
    let tos = flow
        .bytes(Avp::TOS_TRAFFIC_CLASS)
        .and_then(<[u8]>::first_chunk);
    for filter in &mut filters {
        // UNSPECIFIED is declared as bidirectional (5.3.65).
        let named = direction.map(|number| Direction::from_number(number).unwrap_or_default());
        filter.direction = named.unwrap_or(filter.direction);
        filter.tos = tos.map(|&[value, mask]| (value, mask));
    }
    Some(filters)
}

fn parse_qos(avps: Avps<'_>) -> Option<BearerQos> {
    let rate = |avp| u64::from(avps.number(avp).unwrap_or(0).div_ceil(1000));
    let arp = avps.group(Avp::ALLOCATION_RETENTION_PRIORITY)?;
    let priority = arp
        .number(Avp::PRIORITY_LEVEL)
        .filter(|level| (1..=15).contains(level))?;
    // Zero is "enabled". By default a bearer may be pre-empted, and may not pre-empt (5.3.46).
    let may_preempt = arp.number(Avp::PRE_EMPTION_CAPABILITY) == Some(0);
    let may_be_preempted = arp.number(Avp::PRE_EMPTION_VULNERABILITY) != Some(1);
    Some(BearerQos {
        arp: Arp::new(priority as u8, may_preempt, may_be_preempted),
        qci: avps.number(Avp::QOS_CLASS_IDENTIFIER)?.try_into().ok()?,
        mbr_uplink: rate(Avp::MAX_REQUESTED_BANDWIDTH_UL),
        mbr_downlink: rate(Avp::MAX_REQUESTED_BANDWIDTH_DL),
        gbr_uplink: rate(Avp::GUARANTEED_BITRATE_UL),
        gbr_downlink: rate(Avp::GUARANTEED_BITRATE_DL),
    })
}

fn parse_ambr(avps: Avps<'_>) -> Option<Ambr> {
    Some(Ambr {
        uplink: avps
            .number(Avp::APN_AGGREGATE_MAX_BITRATE_UL)?
            .div_ceil(1000),
        downlink: avps
            .number(Avp::APN_AGGREGATE_MAX_BITRATE_DL)?
            .div_ceil(1000),
    })
}

fn put_definition(avps: &mut Builder, rule: &Definition) {
    avps.bytes(Avp::QOS_RULE_NAME, &rule.name);
    for filter in &rule.filters {
        avps.group(Avp::FLOW_INFORMATION, |flow| {
            flow.bytes(Avp::FLOW_DESCRIPTION, filter.to_string());
            if let Some((value, mask)) = filter.tos {
                flow.bytes(Avp::TOS_TRAFFIC_CLASS, [value, mask]);
            }
            flow.number(Avp::FLOW_DIRECTION, filter.direction as u32);
        });
    }
    if let Some(qos) = rule.qos {
        avps.group(Avp::QOS_INFORMATION, |group| {
            group.number(Avp::QOS_CLASS_IDENTIFIER, qos.qci.into());
            put_rate(group, Avp::MAX_REQUESTED_BANDWIDTH_UL, qos.mbr_uplink);
            put_rate(group, Avp::MAX_REQUESTED_BANDWIDTH_DL, qos.mbr_downlink);
            put_rate(group, Avp::GUARANTEED_BITRATE_UL, qos.gbr_uplink);
            put_rate(group, Avp::GUARANTEED_BITRATE_DL, qos.gbr_downlink);
            put_arp(group, qos.arp);
        });
    }
    if let Some(precedence) = rule.precedence {
        avps.number(Avp::PRECEDENCE, precedence);
    }
}

/// GTP counts kbit/s, and Diameter bit/s.
fn put_rate(avps: &mut Builder, avp: Avp, kbps: u64) {
    avps.number(
        avp,
        kbps.saturating_mul(1000).try_into().unwrap_or(u32::MAX),
    );
}

fn put_arp(avps: &mut Builder, arp: Arp) {
    avps.group(Avp::ALLOCATION_RETENTION_PRIORITY, |group| {
        group
            .number(Avp::PRIORITY_LEVEL, arp.priority().into())
            .number(Avp::PRE_EMPTION_CAPABILITY, (arp.0 >> 6 & 1).into())
            .number(Avp::PRE_EMPTION_VULNERABILITY, (arp.0 & 1).into());
    });
}
