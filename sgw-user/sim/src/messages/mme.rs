//! What an MME or an SGSN sends.

use std::net::IpAddr;

use sgw_wire::{
    Teid,
    gtpv2::{
        Apn, BearerQos, Builder, Cause, Ebi, Fteid, IeType, Imsi, Indication, InterfaceType, Paa,
        PdnType, RatType,
        instance::{
            BEARER_CONTEXTS, LINKED_EBI, SENDER_FTEID, create_bearer_response as created,
            create_forwarding_request as forward, create_session_request as create,
            modify_bearer_request as modify,
        },
    },
};

use super::{AMBR, PLMN, qos};

/// The IMEISV 0010100000000101, and the MSISDN 15555550100.
const MEI: [u8; 8] = [0x00, 0x01, 0x01, 0x00, 0x00, 0x00, 0x10, 0x10];
const MSISDN: [u8; 6] = [0x51, 0x55, 0x55, 0x05, 0x01, 0xf0];

/// A Create Session Request.
#[derive(Debug, Clone, Copy)]
pub struct CreateSession<'a> {
    /// An emergency session may have none.
    pub imsi: Option<Imsi>,
    /// The APN, with dots.
    pub apn: &'a str,
    /// The RAT Type.
    pub rat: RatType,
    /// The Sender F-TEID for Control Plane.
    pub sender: Fteid,
    /// The PGW's control F-TEID. Its TEID is zero, except in a relocation.
    pub pgw: Fteid,
    /// The PDN type, and the UE's address if it has one.
    pub paa: Paa,
    /// The Indication flags.
    pub flags: Indication,
    /// The default bearer comes first.
    pub bearers: &'a [NewBearer],
    /// The Bearer Contexts to be removed.
    pub removed: &'a [Ebi],
}

impl<'a> CreateSession<'a> {
    /// An initial attach over E-UTRAN, for IPv4.
    pub fn attach(imsi: Imsi, sender: Fteid, pgw: IpAddr, bearers: &'a [NewBearer]) -> Self {
        Self {
            imsi: Some(imsi),
            apn: "internet",
            rat: RatType::EUTRAN,
            sender,
            pgw: Fteid::new(InterfaceType::S5C_PGW, Teid(0), pgw),
            paa: Paa::unassigned(PdnType::IPV4),
            flags: Indication::default(),
            bearers,
            removed: &[],
        }
    }
}

/// A bearer to be created. Only a relocation gives its F-TEIDs.
#[derive(Debug, Clone, Copy)]
pub struct NewBearer {
    /// The EPS Bearer ID.
    pub ebi: Ebi,
    /// The Bearer Level QoS.
    pub qos: BearerQos,
    /// The F-TEID of the eNodeB, RNC or SGSN.
    pub access: Option<Fteid>,
    /// The PGW's S5/S8-U F-TEID.
    pub pgw: Option<Fteid>,
}

impl NewBearer {
    /// A bearer with the QoS of this QCI, and no F-TEID.
    pub fn new(ebi: Ebi, qci: u8) -> Self {
        Self {
            ebi,
            qos: qos(qci),
            access: None,
            pgw: None,
        }
    }
}

/// Table 7.2.1-1.
pub fn create_session(message: &mut Builder<'_>, request: &CreateSession<'_>) {
    message
        .put_some(0, request.imsi)
        .raw(IeType::MSISDN, 0, &MSISDN)
        .raw(IeType::MEI, 0, &MEI);
    location(message, request.rat, 1);
    message
        .raw(IeType::SERVING_NETWORK, 0, &PLMN)
        .put(0, request.rat)
        .put_some(0, request.flags.if_any())
        .put(SENDER_FTEID, request.sender)
        .put(create::PGW_FTEID, request.pgw)
        .put(0, Apn(&Apn::encode_name(request.apn)))
        .raw(IeType::SELECTION_MODE, 0, &[0])
        .put(0, request.paa.pdn_type)
        .put(0, request.paa)
        .raw(IeType::APN_RESTRICTION, 0, &[0])
        .put(0, AMBR);
    if request.pgw.teid != Teid(0) || request.bearers.len() > 1 {
        message.put_some(LINKED_EBI, request.bearers.first().map(|bearer| bearer.ebi));
    }
    for bearer in request.bearers {
        message.bearer(create::TO_BE_CREATED, |context| {
            context.put(0, bearer.ebi);
            put_access(
                context,
                bearer.access,
                [create::S1U_ENODEB, create::S12_RNC, create::S4U_SGSN],
            );
            context
                .put_some(create::S5U_PGW, bearer.pgw)
                .put(0, bearer.qos);
        });
    }
    bearer_list(message, create::TO_BE_REMOVED, request.removed);
    message.raw(IeType::UE_TIME_ZONE, 0, &[0, 0]);
}

/// A Modify Bearer Request, or a Modify Access Bearers Request.
#[derive(Debug, Clone, Copy, Default)]
pub struct ModifyBearer<'a> {
    /// A new MME or SGSN names itself.
    pub sender: Option<Fteid>,
    /// The RAT Type, if it is to be reported.
    pub rat: Option<RatType>,
    /// The cell to report, which the PGW must then hear of.
    pub cell: Option<u16>,
    /// The Indication flags.
    pub flags: Indication,
    /// The Bearer Contexts to be modified, each with its new access F-TEID.
    pub bearers: &'a [(Ebi, Fteid)],
    /// The Bearer Contexts to be removed.
    pub removed: &'a [Ebi],
}

/// Tables 7.2.7-1 and 7.2.24-1.
pub fn modify_bearer(message: &mut Builder<'_>, request: &ModifyBearer<'_>) {
    if let Some(cell) = request.cell {
        location(message, request.rat.unwrap_or(RatType::EUTRAN), cell);
    }
    message
        .put_some(0, request.rat)
        .put_some(0, request.flags.if_any())
        .put_some(SENDER_FTEID, request.sender);
    for &(ebi, access) in request.bearers {
        message.bearer(modify::TO_BE_MODIFIED, |context| {
            put_access(
                context.put(0, ebi),
                Some(access),
                [modify::S1U_ENODEB, modify::S12_RNC, modify::S4U_SGSN],
            )
        });
    }
    bearer_list(message, modify::TO_BE_REMOVED, request.removed);
}

/// Table 7.2.9.1-1. The PGW hears of it only with OI among the flags.
pub fn delete_session(message: &mut Builder<'_>, linked: Ebi, flags: Indication) {
    message.put(LINKED_EBI, linked).put_some(0, flags.if_any());
}

/// Table 7.2.18-1. Each bearer has one or two F-TEIDs to forward to.
pub fn create_forwarding(message: &mut Builder<'_>, bearers: &[(Ebi, Vec<Fteid>)]) {
    for (ebi, targets) in bearers {
        message.bearer(BEARER_CONTEXTS, |context| {
            context.put(0, *ebi);
            for &target in targets {
                let instance = match target.interface {
                    InterfaceType::SGW_DL_FORWARDING => forward::SGW_DL,
                    InterfaceType::SGSN_FORWARDING => forward::SGSN_DL,
                    InterfaceType::RNC_FORWARDING => forward::RNC_DL,
                    InterfaceType::ENODEB_UL_FORWARDING => forward::ENODEB_UL,
                    InterfaceType::SGW_UL_FORWARDING => forward::SGW_UL,
                    _ => forward::ENODEB_DL,
                };
                context.put(instance, target);
            }
        });
    }
}

/// An accepted Bearer Context of a Create Bearer Response (table 7.2.4-2).
pub fn created_bearer(message: &mut Builder<'_>, ebi: Ebi, access: Fteid, gateway: Fteid) {
    message.bearer(BEARER_CONTEXTS, |context| {
        context.put(0, ebi).put(0, Cause::REQUEST_ACCEPTED);
        put_access(
            context,
            Some(access),
            [created::S1U_ENODEB, created::S12_RNC, created::S4U_SGSN],
        );
        put_access(
            context,
            Some(gateway),
            [created::S1U_SGW, created::S12_SGW, created::S4U_SGW],
        );
    });
}

/// Bearer Contexts that hold an EBI alone.
pub fn bearer_list(message: &mut Builder<'_>, instance: u8, ebis: &[Ebi]) {
    for &ebi in ebis {
        message.bearer(instance, |context| _ = context.put(0, ebi));
    }
}

/// The cause of a response, and a Bearer Context with the same cause for each bearer.
pub fn verdict(message: &mut Builder<'_>, cause: Cause, ebis: impl IntoIterator<Item = Ebi>) {
    message.put(0, cause);
    for ebi in ebis {
        message.bearer(BEARER_CONTEXTS, |context| {
            _ = context.put(0, ebi).put(0, cause)
        });
    }
}

/// User Location Information (8.21): TAI and ECGI in E-UTRAN, and otherwise the SAI.
pub fn location(message: &mut Builder<'_>, rat: RatType, cell: u16) {
    let ([a, b, c], [high, low]) = (PLMN, cell.to_be_bytes());
    if rat == RatType::EUTRAN {
        message.raw(
            IeType::ULI,
            0,
            &[0x18, a, b, c, 0, 1, a, b, c, 0, 0, high, low],
        );
    } else {
        message.raw(IeType::ULI, 0, &[0x02, a, b, c, 0, 1, high, low]);
    }
}

/// Each message has instances of its own for S1-U, S12 and S4-U.
fn put_access(context: &mut Builder<'_>, fteid: Option<Fteid>, [s1u, s12, s4u]: [u8; 3]) {
    let instance = match fteid.map(|fteid| fteid.interface) {
        Some(InterfaceType::S12_RNC | InterfaceType::S12_SGW) => s12,
        Some(InterfaceType::S4U_SGSN | InterfaceType::S4U_SGW) => s4u,
        _ => s1u,
    };
    context.put_some(instance, fteid);
}
