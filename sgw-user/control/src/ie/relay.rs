//! Copies IEs from a received message into the one for the next hop, as the [`tables`] say.
//!
//! The table is that of the message being built. The procedure writes the IEs whose rule is
//! `Rewrite` or `Own`, except for the Indication flags and the gateway's FQ-CSID.
//!
//! [`tables`]: super::tables

use sgw_wire::gtpv2::{
    Builder, Ebi, Flag, FqCsid, Ie, IeType, Ies, Indication, RatType,
    instance::{MME_FQ_CSID, SGW_FQ_CSID},
};

use super::tables::{Rule, Table};
use crate::{Config, Role, session::Pdn};

/// Whom IEs are relayed to.
#[derive(Clone, Copy)]
pub struct Receiver<'a> {
    pub role: Role,
    /// Towards a PGW, the PDN connection. Without it, usage reports are left out.
    pub pdn: Option<&'a Pdn>,
}

impl<'a> Receiver<'a> {
    pub fn pgw(pdn: Option<&'a Pdn>) -> Self {
        Self {
            role: Role::Pgw,
            pdn,
        }
    }

    pub fn node(role: Role) -> Self {
        Self { role, pdn: None }
    }

    /// The IE as this receiver gets it under `rule`, if it does.
    pub fn gets<'i>(self, ie: Ie<'i>, rule: Rule) -> Option<Ie<'i>> {
        match rule {
            Rule::ForwardAs(instance) => Some(Ie { instance, ..ie }),
            Rule::ToItsConnection => {
                let ebi = usage_for_pgw(&ie)?;
                self.pdn?.bearer(ebi).map(|_| ie)
            }
            Rule::Store if ie.kind == IeType::FQ_CSID && self.role == Role::Sgsn => None,
            _ => self.takes(rule).then_some(ie),
        }
    }

    fn takes(self, rule: Rule) -> bool {
        match rule {
            Rule::Forward
            | Rule::ForwardAs(_)
            | Rule::Store
            | Rule::Report
            | Rule::ReportIfChanged(_)
            | Rule::ReportUnlessIsr => true,
            Rule::ForwardOnS11 => self.role == Role::Mme,
            Rule::ForwardOnS4 => self.role == Role::Sgsn,
            Rule::ToItsConnection | Rule::Rewrite | Rule::Own | Rule::Drop => false,
        }
    }

    /// The top-level IEs of `ies` that this receiver gets, without the Indication flags.
    pub fn ies<'i>(self, table: &Table, ies: Ies<'i>) -> impl Iterator<Item = Ie<'i>> + Clone {
        ies.iter()
            .filter_map(move |ie| self.gets(ie, table.rule(&ie)))
    }

    /// The Indication flags of `ies` that this receiver gets.
    pub fn flags(self, table: &Table, ies: Ies<'_>) -> Indication {
        let received = ies.get::<Indication>(0);
        let Some(received) = received.filter(|_| table.has(IeType::INDICATION, 0)) else {
            return Indication::default();
        };
        let passed = |&&(flag, rule): &&(Flag, Rule)| received.has(flag) && self.takes(rule);
        let passed = table.flags.iter().filter(passed);
        passed.fold(received.spare(), |set, &(flag, _)| set.with(flag, true))
    }

    /// Relays the top level of a message, with its Indication flags.
    pub fn relay(self, out: &mut Builder<'_>, table: &Table, ies: Ies<'_>) {
        out.copy(self.ies(table, ies));
        out.put_some(0, self.flags(table, ies).if_any());
    }

    /// Relays the inside of a Bearer Context, but for its EBI, cause and F-TEIDs.
    pub fn relay_bearer(self, out: &mut Builder<'_>, table: &Table, context: Ies<'_>) {
        let gets = |ie| self.gets(ie, table.bearer_rule(&ie));
        out.copy(context.iter().filter_map(gets));
    }
}

/// The bearer of a Secondary RAT Usage Data Report that is meant for the PGW (8.132).
fn usage_for_pgw(report: &Ie<'_>) -> Option<Ebi> {
    const IRPGW: u8 = 0x01;
    let &[flags, _secondary_rat, ebi] = report.value.first_chunk()?;
    (flags & IRPGW != 0).then_some(Ebi(ebi & 0x0f))
}

/// Relays the top level of an MME's or SGSN's message to the PGW of `pdn`.
pub fn to_pgw(out: &mut Builder<'_>, ies: Ies<'_>, pdn: Option<&Pdn>, config: &Config) {
    if let Some(table) = Table::of(out.kind()) {
        Receiver::pgw(pdn).relay(out, table, ies);
        if table.has(IeType::FQ_CSID, SGW_FQ_CSID) {
            put_own_set(out, ies, config);
        }
    }
}

/// Relays the top level of a PGW's message to an MME or SGSN.
pub fn to_node(out: &mut Builder<'_>, ies: Ies<'_>, to: Role) {
    if let Some(table) = Table::of(out.kind()) {
        Receiver::node(to).relay(out, table, ies);
    }
}

/// Relays the top level of a PGW's request. An MME gets our FQ-CSID along with the PGW's.
pub fn request_to_node(out: &mut Builder<'_>, ies: Ies<'_>, to: Role, config: &Config) {
    to_node(out, ies, to);
    if to == Role::Mme {
        put_own_set(out, ies, config);
    }
}

/// Relays the inside of a Bearer Context, but for its EBI, cause and F-TEIDs.
pub fn bearer(out: &mut Builder<'_>, context: Ies<'_>, to: Role) {
    if let Some(table) = Table::of(out.kind()) {
        Receiver::node(to).relay_bearer(out, table, context);
    }
}

/// The RAT type that a PGW is told. It hears of LTE-M and of satellites only if the MME's flags
/// say so (Table 7.2.1-1).
pub fn rat_for_pgw(ies: Ies<'_>) -> Option<RatType> {
    let rat = ies.get(0)?;
    let flags = ies.get::<Indication>(0).unwrap_or_default();
    Some(reported_rat(
        rat,
        flags.has(Flag::SRTPI),
        flags.has(Flag::LTEMPI),
    ))
}

/// The same for a message that has no place for those flags: the RAT type that the PGW of `pdn`
/// knows, if that stands for the received one.
pub fn rat_as_known(ies: Ies<'_>, pdn: &Pdn) -> Option<RatType> {
    let rat = ies.get(0)?;
    let choices = [(true, true), (true, false), (false, true)];
    let is_known = |(satellite, lte_m)| reported_rat(rat, satellite, lte_m) == pdn.rat;
    match choices.into_iter().any(is_known) {
        true => Some(pdn.rat),
        false => rat_for_pgw(ies),
    }
}

fn reported_rat(RatType(rat): RatType, satellite: bool, lte_m: bool) -> RatType {
    // From 11 on there are four orbits each of WB-E-UTRAN, NB-IoT and LTE-M (8.17).
    match (rat, satellite, lte_m) {
        (9, _, false) | (11..=14, false, _) | (19..=22, false, false) => RatType::EUTRAN,
        (15..=18, false, _) => RatType::NB_IOT,
        (19..=22, false, true) => RatType::LTE_M,
        (19..=22, true, false) => RatType(rat - 8),
        _ => RatType(rat),
    }
}

/// Adds our FQ-CSID if `ies` has the peer's, which shows that it uses them (TS 23.007 16). The
/// gateway fails only as a whole, so all of its connections are in one set.
pub fn put_own_set(out: &mut Builder<'_>, ies: Ies<'_>, config: &Config) {
    // The MME's and the PGW's have the same instance.
    if ies.has(IeType::FQ_CSID, MME_FQ_CSID)
        && let Some(own) = config.advertised().s5c.iter().next()
    {
        out.raw(IeType::FQ_CSID, SGW_FQ_CSID, &FqCsid::encode_one(own, 1));
    }
}

/// The IEs of `first` and `second`, the messages of the two nodes of a UE with ISR, as one list.
/// Where both have an IE, `second` wins, but the location is the more recent one (Table 7.2.9.1-1
/// note 4, Table 7.2.10.2-1 note 1), and the usage reports of both count.
pub fn merge_isr(first: Ies<'_>, second: Ies<'_>) -> Vec<u8> {
    let located_at = |ies: Ies<'_>| {
        ies.find(IeType::ULI, 0)?;
        let timestamp = ies.find(IeType::ULI_TIMESTAMP, 0);
        Some(timestamp.and_then(|ie| ie.value.first_chunk::<4>().copied()))
    };
    let first_is_newer = located_at(first) > located_at(second);
    let is_location = |ie: &Ie<'_>| matches!(ie.kind, IeType::ULI | IeType::ULI_TIMESTAMP);
    let from_first = first.iter().filter(|ie| match ie.kind {
        _ if is_location(ie) => first_is_newer,
        IeType::SECONDARY_RAT_USAGE_DATA_REPORT => true,
        _ => !second.has(ie.kind, ie.instance),
    });
    let from_second = second
        .iter()
        .filter(|ie| !(is_location(ie) && first_is_newer));
    let mut merged = Vec::new();
    from_second
        .chain(from_first)
        .for_each(|ie| ie.encode(&mut merged));
    merged
}
