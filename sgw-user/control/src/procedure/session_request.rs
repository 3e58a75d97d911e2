//! Reads a Create Session Request (7.2.1), and turns it into a PDN connection.

use std::net::{IpAddr, Ipv4Addr};

use sgw_tunnel::Endpoint;
use sgw_wire::{
    Teid,
    gtpv2::{
        Apn, BearerQos, Cause, CauseIe, Ebi, Flag, Fteid, IeType, Ies, Imsi, InterfaceType, Mei,
        Paa, RatType,
        instance::{
            LINKED_EBI, SENDER_FTEID, create_session_request as req, create_session_response as rsp,
        },
    },
};
use smallvec::SmallVec;

use super::{EbiSet, Outcome, path_failure, require};
use crate::{
    Config, Controller, EmbeddedKind, Role, Uplink,
    ie::{fteid, relay, tables::CREATE_SESSION_REQUEST},
    peer::overload::Priority,
    session::{Access, AccessNode::*, Kept, Name, Pdn, PdnState, Ue},
    transaction::Request,
};

const MANDATORY: [IeType; 4] = [
    IeType::FTEID,
    IeType::RAT_TYPE,
    IeType::APN,
    IeType::BEARER_CONTEXT,
];
const PEERS: fteid::Instances = &[
    (req::S1U_ENODEB, Enodeb),
    (req::S4U_SGSN, Sgsn),
    (req::S12_RNC, Rnc),
    (req::S11U_MME, Mme),
];
/// Ours, in the response.
pub const OURS: fteid::Instances = &[
    (rsp::S1U_SGW, Enodeb),
    (rsp::S4U_SGW, Sgsn),
    (rsp::S12_SGW, Rnc),
    (rsp::S11U_SGW, Mme),
];

pub struct SessionRequest {
    pub sender: Endpoint,
    pub pgw: Endpoint,
    pub anchor: Option<EmbeddedKind>,
    /// The connection exists, and comes from another SGW.
    pub relocation: bool,
    pub emergency: bool,
    pub ebis: EbiSet,
    default_ebi: Ebi,
    rat: RatType,
    bearers: SmallVec<[Wanted; 2]>,
}

/// What a request frees by colliding with it.
pub struct Replaced {
    pub pdns: usize,
    pub bearers: usize,
}

struct Wanted {
    ebi: Ebi,
    qos: Option<BearerQos>,
    access: Access,
    pgw: Option<Endpoint>,
}

/// The IMSI, unless it is missing or unauthenticated and there is an ME Identity.
pub fn name(request: &Request<'_>) -> Outcome<Option<Name>> {
    let imsi = request.checked::<Imsi>(0)?.map(Name::Imsi);
    let equipment = request
        .get::<Mei>(0)
        .map(|mei| Name::Equipment(mei.equipment()));
    Ok(if request.indication().has(Flag::UIMSI) {
        equipment.or(imsi)
    } else {
        imsi.or(equipment)
    })
}

impl SessionRequest {
    pub fn read(sgw: &Controller, request: &Request<'_>) -> Outcome<Self> {
        require(request.ies, &MANDATORY)?;
        let sender = sgw
            .config
            .sender(request)?
            .ok_or(fteid::incorrect(SENDER_FTEID))?;
        let rat = request.mandatory::<RatType>(0)?;
        let apn = request.mandatory::<Apn>(0)?;
        let anchor = sgw.embedded.claim(request)?;
        let pgw = pgw(&sgw.config, request, apn, anchor)?;
        let flags = request.indication();
        let relocation = request
            .bearers(req::TO_BE_CREATED)
            .any(|context| fteid::pgw_user_fteid(context).is_some())
            || pgw.teid != Teid(0) && (flags.has(Flag::OI) || flags.has(Flag::PT));

        let mut ebis = EbiSet::default();
        let mut bearers = SmallVec::<[Wanted; 2]>::new();
        for context in request.bearers(req::TO_BE_CREATED) {
            let ebi = ebis.add(context.mandatory(0))?;
            bearers.push(Wanted::read(
                &sgw.config,
                ebi,
                context,
                relocation && anchor.is_none(),
            )?);
        }
        for context in request.bearers(req::TO_BE_REMOVED).filter(|_| relocation) {
            let ebi = ebis.add(context.conditional(0))?;
            bearers.push(Wanted {
                ebi,
                qos: None,
                access: Access::Rejected,
                pgw: None,
            });
        }
        let accesses = bearers.iter().map(|wanted| wanted.access);
        path_failure::check(sgw, Some(sender), accesses)?;
        let default_ebi = request.get(LINKED_EBI).unwrap_or(bearers[0].ebi);
        if !ebis.has(default_ebi) {
            return Err(CauseIe::offending(
                Cause::MANDATORY_IE_INCORRECT,
                IeType::EBI,
                LINKED_EBI,
            ));
        }
        Ok(Self {
            sender,
            pgw,
            anchor,
            relocation,
            emergency: is_emergency(request, apn),
            ebis,
            default_ebi,
            rat: relay::rat_for_pgw(request.ies).unwrap_or(rat),
            bearers,
        })
    }

    pub fn collides(&self, pdn: &Pdn) -> bool {
        pdn.bearers.iter().any(|bearer| self.ebis.has(bearer.ebi))
    }

    /// Whether there is room. Handovers and emergencies may use what attaches must leave.
    pub fn admit(
        &self,
        sgw: &mut Controller,
        request: &Request<'_>,
        replaced: Replaced,
    ) -> Outcome {
        let urgent = self.emergency || self.relocation || request.indication().has(Flag::HI);
        if urgent {
            sgw.room_to_wait()
        } else {
            sgw.room_to_attach()
        }?;
        sgw.room_for_session(replaced.pdns)?;
        sgw.room_for_bearers(self.bearers.len(), replaced.bearers)?;
        // An MME that gives its identifier has overload control, and has throttled already (12.3.6).
        if sgw.may_throttle()
            && !urgent
            && self.anchor.is_none()
            && !request.has(IeType::IP_ADDRESS, req::NODE_IDENTIFIER)
        {
            let priority = Priority::of_request(request.ies, None, self.emergency);
            sgw.throttle(self.pgw.address, request.get(0), priority)?;
        }
        let peers = [self.sender.address, self.pgw.address];
        Ok(sgw.room_for_peers(&peers[..if self.anchor.is_some() { 1 } else { 2 }])?)
    }

    /// The new connection, which the caller adds to `ue`.
    pub fn pdn(&self, sgw: &mut Controller, request: &Request<'_>, ue: &Ue) -> Pdn {
        let mut kept = Kept::default();
        request.find(IeType::APN, 0).inspect(|&apn| kept.put(apn));
        let bearers = self.bearers.iter().map(|wanted| {
            let mut bearer = sgw.new_bearer(ue.teid, wanted.ebi);
            wanted.qos.inspect(|&qos| bearer.set_qos(qos));
            (bearer.access, bearer.pgw) = (wanted.access, wanted.pgw);
            bearer
        });
        let mut pdn = Pdn {
            bearers: bearers.collect(),
            teid: sgw.new_pdn_teid(ue.teid),
            pgw: Endpoint {
                teid: if self.relocation {
                    self.pgw.teid
                } else {
                    Teid(0)
                },
                ..self.pgw
            },
            since: sgw.node.generation,
            anchor: self.anchor.map(|kind| Box::new((kind, Uplink::Discard))),
            state: if self.relocation {
                PdnState::Adopted
            } else {
                PdnState::Creating
            },
            default_ebi: self.default_ebi,
            paa: request.get(0).or(request.get(0).map(Paa::unassigned)),
            ambr: request.get(0).unwrap_or_default(),
            rat: self.rat,
            emergency: self.emergency,
            rat_unconfirmed: false,
            suspended: false,
            released: None,
            kept,
        };
        pdn.keep_from_node(&CREATE_SESSION_REQUEST, request.ies, request.origin.role);
        pdn.keep_support(request.ies);
        pdn
    }
}

impl Wanted {
    fn read(config: &Config, ebi: Ebi, context: Ies<'_>, has_pgw: bool) -> Outcome<Self> {
        Ok(Self {
            ebi,
            qos: Some(context.mandatory(0).map_err(CauseIe::in_bearer)?),
            access: config.access(context, PEERS)?,
            pgw: has_pgw
                .then(|| config.pgw_user_endpoint(context, req::S5U_PGW))
                .transpose()?,
        })
    }
}

fn is_emergency(request: &Request<'_>, apn: Apn<'_>) -> bool {
    let flags = request.indication();
    let anonymous = request.header.teid == Teid(0) && !request.has(IeType::IMSI, 0);
    anonymous
        || flags.has(Flag::UIMSI)
        || flags.has(Flag::EMCI)
        || apn.is("sos")
        || apn.is("emergency")
}

fn pgw(
    config: &Config,
    request: &Request<'_>,
    apn: Apn<'_>,
    anchor: Option<EmbeddedKind>,
) -> Outcome<Endpoint> {
    if anchor.is_some() {
        let nowhere = Endpoint {
            address: IpAddr::V4(Ipv4Addr::UNSPECIFIED),
            teid: Teid(0),
        };
        return Ok(request
            .get::<Fteid>(req::PGW_FTEID)
            .map_or(nowhere, |pgw| Endpoint {
                address: pgw.address(),
                teid: pgw.teid,
            }));
    }
    if request.indication().has(Flag::PT) {
        return Err(Cause::PROTOCOL_TYPE_NOT_SUPPORTED.into());
    }
    // Magma's MME leaves the choice of the PGW to the SGW. A relocation must name the one in use.
    let is_blank = |pgw: Fteid| pgw.addresses().all(|address| address.is_unspecified());
    let mut contexts = request.bearers(req::TO_BE_CREATED);
    let is_ours_to_choose = !config.pgws.is_empty()
        && request.checked(req::PGW_FTEID)?.is_none_or(is_blank)
        && contexts.all(|context| fteid::pgw_user_fteid(context).is_none());
    let named = match is_ours_to_choose {
        true => {
            let address = config.pgw_for(apn).ok_or(Cause::MISSING_OR_UNKNOWN_APN)?;
            Fteid::new(InterfaceType::S5C_PGW, Teid(0), address)
        }
        false => request.conditional(req::PGW_FTEID)?,
    };
    config
        .control_endpoint(named, Role::Pgw, None)
        .ok_or(fteid::incorrect(req::PGW_FTEID))
}
