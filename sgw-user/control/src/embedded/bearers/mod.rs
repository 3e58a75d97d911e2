//! The bearers of a PMIP or breakout connection as the MME knows them, their packet filters, and
//! the downlink classifier built from those filters.

pub(crate) mod procedures;

use sgw_tunnel::{Classifier, Filter};
use sgw_wire::{
    Teid,
    gtpv2::{
        Ambr, BearerQos, Cause, CauseIe, Ebi, IeType, Ies, Message, Paa, Sequence,
        instance::create_session_request::{TO_BE_CREATED, TO_BE_REMOVED},
    },
    ip::{Direction, PacketFilter, tft},
};

pub(super) use self::procedures::BearerBinding;
use self::procedures::Procedure;
use super::rules::{Class, Rules, class};
use crate::embedded::{pgw, table::Time};

/// A filter of a bearer's TFT.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Flow {
    /// Its rule's precedence, which has more bits than the TFT's.
    pub rank: u32,
    pub entry: tft::Entry,
}

#[derive(Clone)]
pub(crate) struct Bearer {
    pub ebi: Ebi,
    pub downlink: Option<Teid>,
    pub qos: BearerQos,
    pub flows: Vec<Flow>,
    /// The bearer was relocated from another SGW and no rule of ours is bound to it, so it is left
    /// unchanged.
    pub inherited: bool,
}

impl Bearer {
    fn from_context(context: Ies<'_>) -> Result<Self, CauseIe> {
        let entries = context
            .find(IeType::BEARER_TFT, 0)
            .and_then(|ie| tft::parse(ie.value));
        let flow = |entry: tft::Entry| Flow {
            rank: entry.precedence.into(),
            entry,
        };
        Ok(Self {
            ebi: context.mandatory(0)?,
            downlink: pgw::downlink_teid(context),
            qos: context.mandatory(0)?,
            flows: entries.into_iter().flatten().map(flow).collect(),
            inherited: true,
        })
    }

    fn tft(&self) -> Vec<u8> {
        tft::encode(&self.flows.iter().map(|flow| flow.entry).collect::<Vec<_>>())
    }

    fn has_filters_of(&self, other: &Self) -> bool {
        let holds = |of: &Self, all: &Self| {
            all.flows
                .iter()
                .all(|flow| of.flows.iter().any(|own| own.entry == flow.entry))
        };
        holds(self, other) && holds(other, self)
    }
}

pub(crate) struct Bearers {
    pub default: Bearer,
    pub dedicated: Vec<Bearer>,
    pub ambr: Ambr,
    /// The default bearer's QoS and the APN-AMBR that the PCRF has authorized and the MME has yet
    /// to be sent.
    pub wanted_qos: Option<BearerQos>,
    pub wanted_ambr: Option<Ambr>,
    /// Our requests that are yet to be answered.
    pub procedures: Vec<(Sequence, Procedure)>,
    /// When to retry a request that the MME refused temporarily, and how many retries there were.
    pub retry_at: Option<Time>,
    pub retries: u8,
}

impl Bearers {
    pub fn new(request: &Message<'_>, default_ebi: Ebi) -> Result<Self, CauseIe> {
        let bearers: Result<Vec<_>, _> = request
            .bearers(TO_BE_CREATED)
            .map(Bearer::from_context)
            .collect();
        let mut dedicated = bearers.map_err(CauseIe::in_bearer)?;
        let default = dedicated
            .iter()
            .position(|bearer| bearer.ebi == default_ebi);
        let default = default.ok_or(CauseIe::offending(
            Cause::MANDATORY_IE_INCORRECT,
            IeType::EBI,
            0,
        ))?;
        Ok(Self {
            default: dedicated.remove(default),
            dedicated,
            ambr: request.get(0).unwrap_or_default(),
            wanted_qos: None,
            wanted_ambr: None,
            procedures: Vec::new(),
            retry_at: None,
            retries: 0,
        })
    }

    pub fn have_filters(&self) -> bool {
        self.dedicated.iter().all(|bearer| !bearer.flows.is_empty())
    }

    pub fn downlinks(&self) -> impl Iterator<Item = Teid> {
        [&self.default]
            .into_iter()
            .chain(&self.dedicated)
            .filter_map(|bearer| bearer.downlink)
    }

    pub fn learn_downlinks(&mut self, request: &Message<'_>) {
        for bearer in [&mut self.default].into_iter().chain(&mut self.dedicated) {
            let mut contexts = request
                .bearers(TO_BE_CREATED)
                .chain(request.bearers(TO_BE_REMOVED));
            let context = contexts.find(|context| context.get(0) == Some(bearer.ebi));
            bearer.downlink = context.and_then(pgw::downlink_teid).or(bearer.downlink);
        }
    }

    /// Applies what the PCRF authorized for the default bearer and the APN, and returns the values
    /// that changed, for the Create Session Response.
    pub fn authorize_default(&mut self) -> (Option<BearerQos>, Option<Ambr>) {
        let qos = self
            .wanted_qos
            .take()
            .filter(|&qos| qos != self.default.qos);
        let ambr = self.wanted_ambr.take().filter(|&ambr| ambr != self.ambr);
        self.default.qos = qos.unwrap_or(self.default.qos);
        self.ambr = ambr.unwrap_or(self.ambr);
        (qos, ambr)
    }

    pub fn classifier(&self, pdn: u32, rules: &Rules) -> Option<Classifier> {
        let default = self.default.downlink?;
        let mut ranked: Vec<(u32, PacketFilter, Teid)> = Vec::new();
        for bearer in &self.dedicated {
            let flows = bearer.flows.iter();
            ranked.extend(
                flows.filter_map(|flow| Some((flow.rank, flow.entry.filter, bearer.downlink?))),
            );
        }
        // A default bearer's rule needs a filter only if it takes precedence over a dedicated
        // bearer's rule.
        let last = ranked.iter().map(|&(rank, ..)| rank).max();
        for rule in rules
            .of(class(self.default.qos))
            .filter(|rule| Some(rule.precedence) < last)
        {
            ranked.extend(
                rule.filters
                    .iter()
                    .map(|&filter| (rule.precedence, filter, default)),
            );
        }
        ranked.sort_by_key(|&(rank, ..)| rank);
        let downlink = ranked
            .into_iter()
            .filter(|(_, filter, _)| filter.direction != Direction::Uplink);
        let filters = downlink
            .take(Classifier::MAX_FILTERS)
            .map(|(_, filter, teid)| {
                let PacketFilter {
                    remote,
                    protocol,
                    remote_ports,
                    local_ports,
                    tos,
                    ..
                } = filter;
                (
                    Filter {
                        remote,
                        protocol,
                        remote_ports,
                        local_ports,
                        tos,
                    },
                    teid,
                )
            });
        Some(Classifier {
            pdn,
            filters: filters.collect(),
            default,
        })
    }

    /// The TFT filters for the rules of one QCI and ARP. A filter that the UE already has keeps its
    /// precedence, and a new one gets the nearest free precedence.
    fn flows_for(&self, wanted: Class, old: &[Flow], rules: &Rules, paa: Paa) -> Vec<Flow> {
        let mut flows: Vec<Flow> = Vec::new();
        for rule in rules.of(wanted) {
            for &filter in rule.filters.iter().filter(|filter| suits(filter, paa)) {
                if flows.iter().any(|flow| flow.entry.filter == filter) {
                    continue;
                }
                let rank = rule.precedence;
                let is_same = |flow: &&Flow| {
                    flow.entry.filter == filter
                        && (flow.rank == rank || flow.rank == u32::from(flow.entry.precedence))
                };
                let existing = self.dedicated.iter().flat_map(|bearer| &bearer.flows);
                let kept = old.iter().find(is_same).map(|flow| flow.entry.precedence);
                let precedence =
                    kept.unwrap_or_else(|| free_precedence(rank, existing.chain(&flows)));
                flows.push(Flow {
                    rank,
                    entry: tft::Entry { precedence, filter },
                });
            }
        }
        flows
    }
}

/// A UE may refuse a filter for a family that it does not have.
fn suits(filter: &PacketFilter, paa: Paa) -> bool {
    filter.remote.is_none_or(|remote| {
        if remote.addr().is_ipv4() {
            paa.has_v4()
        } else {
            paa.has_v6()
        }
    })
}

/// An unused 8-bit TFT precedence that keeps the order of the rules' precedences, if one is free.
fn free_precedence<'a>(rank: u32, others: impl Iterator<Item = &'a Flow> + Clone) -> u8 {
    let precedence = |flow: &Flow| flow.entry.precedence;
    let after = others
        .clone()
        .filter(|flow| flow.rank <= rank)
        .map(precedence)
        .max();
    let before = others
        .clone()
        .filter(|flow| flow.rank > rank)
        .map(precedence)
        .min();
    let natural = if rank < 224 { rank } else { 217 + rank.ilog2() } as u8;
    let is_free = |&candidate: &u8| others.clone().all(|flow| precedence(flow) != candidate);
    let disorder =
        |candidate: u8| after > Some(candidate) || before.is_some_and(|before| before < candidate);
    let free = (0..=u8::MAX).filter(is_free);
    free.min_by_key(|&candidate| (disorder(candidate), candidate.abs_diff(natural)))
        .unwrap_or(u8::MAX)
}
