//! Which IEs cross the gateway: all but those that belong to one interface.

use sgw_wire::gtpv2::{
    Builder, Flag, FqCsid, Ie, IeType, Ies, Indication, RatType,
    instance::{
        MME_FQ_CSID, SGW_FQ_CSID, create_session_response::CHARGING_GATEWAY, load_control,
        overload_control,
    },
};

use crate::Config;

/// The flags that an MME or SGSN means for us alone.
const FLAGS_OF_S11: [Flag; 13] = [
    Flag::OI,
    Flag::SI,
    Flag::PT,
    Flag::DTF,
    Flag::ISRAI,
    Flag::ISRAU,
    Flag::CFSI,
    Flag::PBIC,
    Flag::CLII,
    Flag::CPRAI,
    Flag::S11TF,
    Flag::LTEMPI,
    Flag::SRTPI,
];
/// The same of a PGW.
const FLAGS_OF_S5: [Flag; 2] = [Flag::PPSI, Flag::PPON];

/// Whether each hop writes its own, in either direction.
fn is_of_one_hop(ie: &Ie<'_>) -> bool {
    match ie.kind {
        IeType::CAUSE
        | IeType::RECOVERY
        | IeType::FTEID
        | IeType::BEARER_CONTEXT
        | IeType::INDICATION
        | IeType::LDN
        | IeType::NODE_FEATURES => true,
        IeType::FQ_CSID => ie.instance == SGW_FQ_CSID,
        IeType::OVERLOAD_CONTROL_INFORMATION => ie.instance == overload_control::SGW,
        IeType::LOAD_CONTROL_INFORMATION => ie.instance == load_control::SGW_NODE,
        _ => false,
    }
}

pub fn is_for_pgw(ie: &Ie<'_>) -> bool {
    match ie.kind {
        IeType::DELAY_VALUE | IeType::NODE_TYPE | IeType::PSCELL_ID => false,
        IeType::ULI => ie.instance == 0,
        // IRPGW, 8.132.
        IeType::SECONDARY_RAT_USAGE_DATA_REPORT => {
            ie.value.first().is_some_and(|flags| flags & 1 != 0)
        }
        _ => !is_of_one_hop(ie),
    }
}

fn is_for_node(ie: &Ie<'_>) -> bool {
    match ie.kind {
        IeType::MSISDN | IeType::CHARGING_ID => false,
        IeType::FQDN | IeType::IP_ADDRESS => ie.instance != CHARGING_GATEWAY,
        _ => !is_of_one_hop(ie),
    }
}

pub fn flags_for_pgw(ies: Ies<'_>) -> Indication {
    ies.get::<Indication>(0)
        .unwrap_or_default()
        .without(&FLAGS_OF_S11)
}

/// A PGW hears of LTE-M and of satellites only if the MME says so (Table 7.2.1-1).
pub fn rat_for_pgw(ies: Ies<'_>) -> Option<RatType> {
    let RatType(rat) = ies.get(0)?;
    let flags = ies.get::<Indication>(0).unwrap_or_default();
    // Four orbits each of WB-E-UTRAN, NB-IoT and LTE-M (8.17).
    Some(
        match (rat, flags.has(Flag::SRTPI), flags.has(Flag::LTEMPI)) {
            (9, _, false) | (11..=14, false, _) | (19..=22, false, false) => RatType::EUTRAN,
            (15..=18, false, _) => RatType::NB_IOT,
            (19..=22, false, true) => RatType::LTE_M,
            (19..=22, true, false) => RatType(rat - 8),
            _ => RatType(rat),
        },
    )
}

/// Relays the top level of an MME's or SGSN's message, but for the types in `except`.
pub fn to_pgw(out: &mut Builder<'_>, ies: Ies<'_>, except: &[IeType], config: &Config) {
    out.copy(
        ies.iter()
            .filter(|ie| is_for_pgw(ie) && !except.contains(&ie.kind)),
    );
    if !except.contains(&IeType::INDICATION) {
        out.put_some(0, flags_for_pgw(ies).if_any());
    }
    put_own_set(out, ies, config);
}

/// Relays the top level of a PGW's message, but for the types in `except`.
pub fn to_node(out: &mut Builder<'_>, ies: Ies<'_>, except: &[IeType]) {
    out.copy(
        ies.iter()
            .filter(|ie| is_for_node(ie) && !except.contains(&ie.kind)),
    );
    out.put_some(
        0,
        ies.get::<Indication>(0)
            .and_then(|flags| flags.without(&FLAGS_OF_S5).if_any()),
    );
}

/// Relays the inside of a Bearer Context, but for its EBI, cause and F-TEIDs.
pub fn bearer(out: &mut Builder<'_>, context: Ies<'_>) {
    out.copy(
        context
            .iter()
            .filter(|ie| !is_of_one_hop(ie) && ie.kind != IeType::EBI),
    );
}

/// Adds our FQ-CSID where `ies` shows that the peer uses them (TS 23.007 16). We fail only as a
/// whole, so all connections are in one set.
pub fn put_own_set(out: &mut Builder<'_>, ies: Ies<'_>, config: &Config) {
    if let Some(own) = config
        .s5c
        .iter()
        .next()
        .filter(|_| ies.has(IeType::FQ_CSID, MME_FQ_CSID))
    {
        out.raw(IeType::FQ_CSID, SGW_FQ_CSID, &FqCsid::encode_one(own, 1));
    }
}
