//! What a Modify (Access) Bearer(s) Request does to the bearers: those that it lists, and those
//! that it leaves out (14.3).

use sgw_wire::{
    Teid,
    gtpv2::{
        Ebi, Flag, IeType,
        instance::{modify_access_bearers_request as access_req, modify_bearer_request as req},
    },
};
use smallvec::SmallVec;

use super::is_access_only;
use crate::{
    Config, Handover,
    ie::fteid::Instances,
    procedure::{EbiSet, Outcome},
    session::{Access, AccessNode::*, Bearer, Pdn, PdnState, Ue},
    transaction::Request,
};

/// What a request did to one bearer. The response is made from these, because a later procedure
/// may delete the bearer before the PGW has answered.
#[derive(Debug)]
pub struct Move {
    pub pdn: Teid,
    pub ebi: Ebi,
    /// Zero if the bearer is one of several that are being created, and so not yet identified.
    pub uplink: Teid,
    pub from: Access,
    pub to: Access,
}

impl Move {
    /// The two ends, if the bearer went from one tunnel towards the radio to another.
    pub(super) fn handover(&self) -> Option<Handover> {
        let radio = |access: Access| access.address().filter(|_| access.node() != Some(Mme));
        let (from, to) = (Some(radio(self.from)?), radio(self.to)?);
        (self.from != self.to).then_some(Handover { from, to })
    }
}

pub type Moves = SmallVec<[Move; 4]>;

/// The Bearer Contexts of a request.
pub struct Modifications(SmallVec<[Modification; 4]>);

struct Modification {
    ebi: Ebi,
    to: Access,
    /// The uplink TEID of the bearer, unless the EBI is unknown.
    bearer: Option<Teid>,
    is_ambiguous: bool,
}

/// The instances of the peer's F-TEIDs. S11-U comes last.
fn instances(request: &Request<'_>) -> Instances {
    if is_access_only(request) {
        &[
            (access_req::S1U_ENODEB, Enodeb),
            (access_req::S11U_MME, Mme),
        ]
    } else {
        &[
            (req::S1U_ENODEB, Enodeb),
            (req::S12_RNC, Rnc),
            (req::S4U_SGSN, Sgsn),
            (req::S11U_MME, Mme),
        ]
    }
}

impl Modifications {
    pub fn read(config: &Config, request: &Request<'_>, ue: &Ue) -> Outcome<Self> {
        let (mut ebis, mut modifications) = (EbiSet::default(), Self(SmallVec::new()));
        let all = instances(request);
        let (s11u, over_nas) = (&all[all.len() - 1..], request.indication().has(Flag::S11TF));
        for context in request.bearers(req::TO_BE_MODIFIED) {
            let ebi = ebis.add(context.conditional(0))?;
            let prefers_s11u = over_nas && context.has(IeType::FTEID, s11u[0].0);
            let to = config.access(context, if prefers_s11u { s11u } else { all })?;
            modifications.add(ue, ebi, to);
        }
        for context in request.bearers(req::TO_BE_REMOVED) {
            modifications.add(ue, ebis.add(context.conditional(0))?, Access::Rejected);
        }
        Ok(modifications)
    }

    /// An unknown EBI belongs to a bearer that is being created, if there is one: the request has
    /// overtaken the Create Bearer Response (14.3.2).
    fn add(&mut self, ue: &Ue, ebi: Ebi, to: Access) {
        let named = ue.bearer(ebi);
        let unnamed = || {
            let bearers = ue.live_pdns().flat_map(|pdn| &pdn.bearers);
            bearers.filter(|bearer| bearer.ebi == Bearer::UNNAMED)
        };
        let is_unclaimed =
            |bearer: &&Bearer| bearer.listed_as.is_none() && self.of(bearer).is_none();
        let bearer = named
            .or_else(|| unnamed().find(|bearer| bearer.listed_as == Some(ebi)))
            .or_else(|| unnamed().find(is_unclaimed));
        self.0.push(Modification {
            ebi,
            to,
            bearer: bearer.map(|bearer| bearer.uplink),
            is_ambiguous: named.is_none() && unnamed().count() > 1,
        });
    }

    fn of(&self, bearer: &Bearer) -> Option<&Modification> {
        (self.0.iter()).find(|modification| modification.bearer == Some(bearer.uplink))
    }

    /// Where the request wants downlink to go.
    pub fn targets(&self) -> impl Iterator<Item = Access> {
        self.0.iter().map(|modification| modification.to)
    }

    /// A request concerns the connections of the bearers that it lists, or all if it lists none.
    pub fn concern(&self, pdn: &Pdn) -> bool {
        self.0.is_empty() || pdn.bearers.iter().any(|bearer| self.of(bearer).is_some())
    }

    /// Switches a connection's bearers. The request also ends a suspension, and an attach.
    pub fn apply(&self, pdn: &mut Pdn, moves: &mut Moves) {
        let default = (pdn.bearer(pdn.default_ebi))
            .and_then(|default| Some((default.access, self.of(default)?.to)));
        for bearer in &mut pdn.bearers {
            if let Some(listed) = self.of(bearer) {
                moves.push(Move {
                    pdn: pdn.teid,
                    ebi: listed.ebi,
                    uplink: if listed.is_ambiguous {
                        Teid(0)
                    } else {
                        bearer.uplink
                    },
                    from: bearer.access,
                    to: listed.to,
                });
                bearer.listed_as = (bearer.ebi == Bearer::UNNAMED).then_some(listed.ebi);
                bearer.set_access(listed.to);
            } else if default.is_some_and(|(from, to)| is_left_behind(bearer, from, to)) {
                bearer.set_access(Access::Rejected);
            }
        }
        pdn.suspended = false;
        if pdn.state == PdnState::Attaching {
            pdn.state = PdnState::Active;
        }
    }
}

/// Whether a dedicated bearer that the request leaves out counts as "to be removed" (14.3.1), when
/// its default bearer goes `from` one access `to` another.
///
/// An MME also leaves out a bearer that it is creating or has just created (14.3.2). The latter
/// is already at the eNodeB that the default bearer joins or stays at.
fn is_left_behind(bearer: &Bearer, from: Access, to: Access) -> bool {
    let is_handover = from.endpoint().is_some() && from != to;
    let is_there = to.address().is_some() && bearer.access.address() == to.address();
    bearer.ebi != Bearer::UNNAMED && (is_handover || !is_there)
}
