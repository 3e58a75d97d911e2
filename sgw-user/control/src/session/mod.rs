//! A UE, its PDN connections and their bearers, and the tunnels that they imply.

mod actions;
pub(crate) mod rates;
pub(crate) mod static_tunnel;
pub(crate) mod table;
pub(crate) mod teids;

use std::net::IpAddr;

use sgw_tunnel::{Action, Endpoint, Side, Tunnel};
use sgw_wire::{
    Teid,
    gtpv2::{Ambr, Arp, BearerQos, Ebi, Ie, Ies, Imsi, Mei, Paa, RatType},
};
use smallvec::SmallVec;

use crate::{EmbeddedKind, Role, Uplink, clock::Time, procedure::paging::Paging};

/// EBIs run from 1 to 15.
pub const MAX_BEARERS: usize = 15;

/// What tells one subscriber from another (7.2.1).
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Name {
    Imsi(Imsi),
    /// An emergency UE without an authenticated IMSI: the TAC and serial number.
    Equipment(Mei),
    /// A UE for which we only forward, known by its MME's TEID alone.
    Teid(Teid),
}

#[derive(Debug, Default)]
pub struct Ue {
    /// Ours, on S11 and S4.
    pub teid: Teid,
    pub name: Option<Name>,
    pub imsi: Option<Imsi>,
    pub mei: Option<Mei>,
    /// With ISR there are both.
    pub mme: Option<Node>,
    pub sgsn: Option<Node>,
    /// The SGSN, not the MME, was the last to serve the UE.
    pub on_sgsn: bool,
    /// The MME or SGSN that the UE has left, which may still release what it had set up.
    pub previous: Option<Endpoint>,
    pub pdns: SmallVec<[Pdn; 1]>,
    pub forwarding: Option<Box<Forwarding>>,
    /// A restart loses the buffers, and with them the reason to page.
    pub paging: Option<Box<Paging>>,
}

/// An MME or SGSN.
#[derive(Debug, Clone, Copy)]
pub struct Node {
    pub endpoint: Endpoint,
    /// How many peer failures had been seen when this node took the UE. Only later ones apply.
    pub since: u32,
}

#[derive(Debug)]
pub struct Pdn {
    /// Ours, on S5/S8.
    pub teid: Teid,
    pub pgw: Endpoint,
    /// As [`Node::since`].
    pub since: u32,
    /// Boxed like `released`, since most connections have none and every UE pays for the room.
    pub anchor: Option<Box<(EmbeddedKind, Uplink)>>,
    pub state: PdnState,
    pub default_ebi: Ebi,
    pub paa: Option<Paa>,
    /// The APN-AMBR. Zero in a direction is no limit, or an unknown one.
    pub ambr: Ambr,
    /// The RAT that was last reported to the PGW.
    pub rat: RatType,
    /// The PGW refused or missed a report, so the RAT is reported again even if it is unchanged.
    pub rat_unconfirmed: bool,
    pub emergency: bool,
    pub suspended: bool,
    pub released: Option<Box<Released>>,
    pub kept: Kept,
    pub bearers: SmallVec<[Bearer; 1]>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PdnState {
    /// The PGW has yet to answer Create Session.
    Creating,
    /// Taken over from another SGW, to which the PGW still sends.
    Adopted,
    /// A Modify Bearer is on its way, so downlink is held without paging.
    Attaching,
    Active,
    /// The PGW has yet to answer Delete Session. Until then packets are dropped without an Error
    /// Indication.
    Deleting,
}

/// In a detach with ISR, one node has sent Delete Session and the other has not yet.
#[derive(Debug, Clone, Copy)]
pub struct Released {
    pub by: Role,
    /// When the connection is deleted without the other node's request. Set only if the first
    /// node began the detach.
    pub until: Option<Time>,
}

#[derive(Debug, Clone)]
pub struct Bearer {
    /// [`Bearer::UNNAMED`] until the MME has answered Create Bearer.
    pub ebi: Ebi,
    pub qci: u8,
    pub arp: Arp,
    /// The MBR in kbit/s, of a GBR bearer alone. Zero is as in [`Pdn::ambr`].
    pub mbr: Ambr,
    /// Ours, on S1-U, S4-U and S12.
    pub uplink: Teid,
    /// Ours, on S5/S8-U.
    pub downlink: Teid,
    pub pgw: Option<Endpoint>,
    pub access: Access,
    /// The datapath holds downlink packets of this bearer.
    pub buffered: bool,
    /// The DSCP of the first of those packets.
    pub dscp: Option<u8>,
    /// The EBI under which a Modify Bearer has listed this bearer while it is still unnamed.
    pub listed_as: Option<Ebi>,
}

/// Where a bearer's downlink goes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Idle,
    /// The target of a handover did not take it, and the MME is about to delete it.
    Rejected,
    Via(AccessNode, Endpoint),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum AccessNode {
    Enodeb,
    Rnc,
    Sgsn,
    /// S11-U.
    Mme,
}

/// Indirect forwarding. It keeps the UE's context alive, even with no tunnel or PDN connection.
#[derive(Debug)]
pub struct Forwarding {
    pub asked_by: Endpoint,
    pub until: Time,
    pub tunnels: Vec<ForwardingTunnel>,
}

#[derive(Debug, Clone, Copy)]
pub struct ForwardingTunnel {
    pub ebi: Ebi,
    pub uplink: bool,
    pub teid: Teid,
    pub to: Endpoint,
}

/// IEs that a PDN connection keeps as they came: the APN, FQ-CSIDs, reports that the PGW has yet
/// to get, and reporting actions that the MME has yet to get.
#[derive(Debug, Default)]
pub struct Kept(pub Box<[u8]>);

impl Kept {
    /// Longer than any of those IEs, and a bound on what a peer can make us keep.
    const MAX_OCTETS: usize = 128;

    pub fn octets(&self) -> &[u8] {
        &self.0
    }

    pub fn ies(&self) -> Ies<'_> {
        Ies::parse(&self.0).unwrap_or_default()
    }

    /// Replaces the IE of the same type and instance.
    pub fn put(&mut self, new: Ie<'_>) {
        if new.value.len() <= Self::MAX_OCTETS {
            let other = |ie: &Ie<'_>| (ie.kind, ie.instance) != (new.kind, new.instance);
            self.0 = Self::encode(self.ies().iter().filter(other).chain([new]));
        }
    }

    pub fn retain(&mut self, keep: impl Fn(&Ie<'_>) -> bool + Clone) {
        self.0 = Self::encode(self.ies().iter().filter(keep));
    }

    fn encode<'a>(ies: impl Iterator<Item = Ie<'a>> + Clone) -> Box<[u8]> {
        let mut bytes = Vec::with_capacity(ies.clone().map(|ie| 4 + ie.value.len()).sum());
        ies.for_each(|ie| ie.encode(&mut bytes));
        bytes.into()
    }
}

impl AccessNode {
    /// The kind of node that controls this access.
    pub fn role(self) -> Role {
        match self {
            Self::Enodeb | Self::Mme => Role::Mme,
            Self::Rnc | Self::Sgsn => Role::Sgsn,
        }
    }
}

impl Access {
    pub fn endpoint(self) -> Option<Endpoint> {
        match self {
            Self::Via(_, endpoint) => Some(endpoint),
            Self::Idle | Self::Rejected => None,
        }
    }

    pub fn address(self) -> Option<IpAddr> {
        self.endpoint().map(|endpoint| endpoint.address)
    }

    pub fn node(self) -> Option<AccessNode> {
        match self {
            Self::Via(node, _) => Some(node),
            Self::Idle | Self::Rejected => None,
        }
    }
}

impl Bearer {
    pub const UNNAMED: Ebi = Ebi(0);

    pub fn set_qos(&mut self, qos: BearerQos) {
        (self.qci, self.arp, self.mbr) = (qos.qci, qos.arp, rates::mbr_of(qos));
    }

    pub fn set_access(&mut self, access: Access) {
        self.access = access;
        self.buffered &= access == Access::Idle;
    }
}

impl Pdn {
    /// Whether the connection is established and not being deleted.
    pub fn is_live(&self) -> bool {
        !matches!(self.state, PdnState::Creating | PdnState::Deleting)
    }

    /// What takes the PGW's place inside the process, and where it sends uplink.
    pub fn anchor(&self) -> Option<(EmbeddedKind, Uplink)> {
        self.anchor.as_deref().copied()
    }

    /// The PGW's address, unless the PGW is embedded.
    pub fn peer(&self) -> Option<IpAddr> {
        self.anchor.is_none().then_some(self.pgw.address)
    }

    /// Whether its packets are IP, not Non-IP or Ethernet.
    pub fn carries_ip(&self) -> bool {
        self.paa.is_none_or(|paa| paa.has_v4() || paa.has_v6())
    }

    pub fn bearer(&self, ebi: Ebi) -> Option<&Bearer> {
        self.bearers
            .iter()
            .find(|bearer| bearer.ebi == ebi && ebi != Bearer::UNNAMED)
    }

    pub fn bearer_mut(&mut self, ebi: Ebi) -> Option<&mut Bearer> {
        self.bearers
            .iter_mut()
            .find(|bearer| bearer.ebi == ebi && ebi != Bearer::UNNAMED)
    }

    fn uplink(&self, bearer: &Bearer) -> Action {
        match (self.state, self.anchor(), bearer.pgw) {
            (PdnState::Deleting, ..) | (_, Some((_, Uplink::Discard)), _) | (_, None, None) => {
                Action::Discard
            }
            (_, Some((_, Uplink::Decapsulate { pdn })), _) => Action::Decapsulate { pdn },
            (_, Some((_, Uplink::Gre { lma, key })), _) => Action::Gre { lma, key },
            (_, None, Some(to)) => Action::Forward {
                to,
                side: Side::Core,
            },
        }
    }

    fn downlink(&self, bearer: &Bearer, ue: Teid) -> Action {
        match bearer.access {
            _ if self.state == PdnState::Deleting => Action::Discard,
            // Suspension spares GBR bearers (7.4.1), but nothing pages for them.
            Access::Via(_, to) if !self.suspended || rates::is_gbr_qci(bearer.qci) => {
                Action::Forward {
                    to,
                    side: Side::Access,
                }
            }
            Access::Idle if !self.suspended => Action::Buffer { ue: ue.0 },
            _ => Action::Discard,
        }
    }
}

impl Ue {
    /// A context with nothing left in it is removed.
    pub fn exists(&self) -> bool {
        !self.pdns.is_empty() || self.forwarding.is_some()
    }

    pub fn serving(&self) -> Role {
        match (self.mme, self.sgsn) {
            (Some(_), Some(_)) if self.on_sgsn => Role::Sgsn,
            (None, Some(_)) => Role::Sgsn,
            _ => Role::Mme,
        }
    }

    pub fn node(&self, role: Role) -> Option<Endpoint> {
        if role == Role::Sgsn {
            self.sgsn
        } else {
            self.mme
        }
        .map(|node| node.endpoint)
    }

    pub fn node_mut(&mut self, role: Role) -> &mut Option<Node> {
        if role == Role::Sgsn {
            &mut self.sgsn
        } else {
            &mut self.mme
        }
    }

    /// The serving node first.
    pub fn nodes(&self) -> impl Iterator<Item = (Role, Endpoint)> + Clone + use<> {
        let both = [self.serving(), self.serving().other()];
        both.map(|role| Some((role, self.node(role)?)))
            .into_iter()
            .flatten()
    }

    pub fn has_isr(&self) -> bool {
        self.mme.is_some() && self.sgsn.is_some()
    }

    /// The connection with this S5/S8 TEID of ours, in whatever state.
    pub fn pdn(&self, teid: Teid) -> Option<&Pdn> {
        self.pdns.iter().find(|pdn| pdn.teid == teid)
    }

    pub fn pdn_mut(&mut self, teid: Teid) -> Option<&mut Pdn> {
        self.pdns.iter_mut().find(|pdn| pdn.teid == teid)
    }

    pub fn remove_pdn(&mut self, teid: Teid) {
        self.pdns.retain(|pdn| pdn.teid != teid);
    }

    pub fn live_pdns(&self) -> impl Iterator<Item = &Pdn> + Clone {
        self.pdns.iter().filter(|pdn| pdn.is_live())
    }

    pub fn live_pdns_mut(&mut self) -> impl Iterator<Item = &mut Pdn> {
        self.pdns.iter_mut().filter(|pdn| pdn.is_live())
    }

    /// The live connection that has this bearer.
    pub fn pdn_of(&self, ebi: Ebi) -> Option<&Pdn> {
        self.live_pdns().find(|pdn| pdn.bearer(ebi).is_some())
    }

    pub fn bearer(&self, ebi: Ebi) -> Option<&Bearer> {
        self.live_pdns().find_map(|pdn| pdn.bearer(ebi))
    }

    pub fn bearers(&self) -> impl Iterator<Item = &Bearer> + Clone {
        self.pdns.iter().flat_map(|pdn| &pdn.bearers)
    }

    pub fn bearers_mut(&mut self) -> impl Iterator<Item = &mut Bearer> {
        self.pdns.iter_mut().flat_map(|pdn| &mut pdn.bearers)
    }

    /// Whether no bearer has this EBI.
    pub fn is_free(&self, ebi: Ebi) -> bool {
        ebi != Bearer::UNNAMED && self.bearers().all(|bearer| bearer.ebi != ebi)
    }

    /// Whether any bearer has a tunnel towards the UE.
    pub fn is_connected(&self) -> bool {
        self.bearers().any(|bearer| bearer.access.node().is_some())
    }

    /// Makes idle the bearers that go to `peer` and are `lost`, which also gets the connection's TEID.
    pub fn release_access(&mut self, peer: IpAddr, lost: impl Fn(Teid, &Bearer) -> bool) {
        for pdn in &mut self.pdns {
            for bearer in &mut pdn.bearers {
                if bearer.access.address() == Some(peer) && lost(pdn.teid, bearer) {
                    bearer.set_access(Access::Idle);
                }
            }
        }
    }

    /// A default bearer takes its PDN connection with it.
    pub fn remove_bearers(&mut self, doomed: impl Fn(&Bearer) -> bool) {
        self.pdns.retain(|pdn| {
            pdn.bearers.retain(|bearer| !doomed(bearer));
            pdn.bearer(pdn.default_ebi).is_some()
        });
    }

    pub fn forwarding_tunnels(&self) -> &[ForwardingTunnel] {
        self.forwarding
            .as_ref()
            .map_or(&[], |forwarding| &forwarding.tunnels)
    }

    /// The earliest of the UE's timers: forwarding, paging and a detach with ISR.
    pub fn deadline(&self) -> Option<Time> {
        let forwarding = self.forwarding.as_ref().map(|forwarding| forwarding.until);
        let paging = self.paging.as_ref().map(|paging| paging.until);
        let releases = self
            .live_pdns()
            .filter_map(|pdn| pdn.released.as_ref()?.until);
        releases.chain(forwarding).chain(paging).min()
    }

    /// Every tunnel that the datapath must have for this UE.
    pub fn tunnels(&self) -> SmallVec<[(Teid, Tunnel); 8]> {
        let mut tunnels = SmallVec::<[_; 8]>::new();
        let mut add = |teid, from, action, qci, ends_old_path, limit| {
            let tunnel = Tunnel {
                from,
                action,
                reverse: None,
                qci,
                ends_old_path,
                limit,
            };
            tunnels.push((teid, tunnel));
        };
        for pdn in &self.pdns {
            for bearer in &pdn.bearers {
                let (uplink, downlink) = (pdn.uplink(bearer), pdn.downlink(bearer, self.teid));
                // An MME forwards nothing from S11-U, so it has no use for End Markers.
                let has_markers = matches!(downlink, Action::Forward { .. })
                    && bearer.access.node() != Some(AccessNode::Mme);
                let [up, down] = pdn.limits(bearer);
                add(bearer.uplink, Side::Access, uplink, bearer.qci, false, up);
                add(
                    bearer.downlink,
                    Side::Core,
                    downlink,
                    bearer.qci,
                    has_markers,
                    down,
                );
            }
        }
        for tunnel in self.forwarding_tunnels() {
            let action = Action::Forward {
                to: tunnel.to,
                side: Side::Access,
            };
            let qci = self.bearer(tunnel.ebi).map_or(0, |bearer| bearer.qci);
            // Its packets are policed in the bearer's own tunnel.
            add(tunnel.teid, Side::Access, action, qci, false, None);
        }
        // The bearers' tunnels come first, in pairs.
        let paired = tunnels.len() - self.forwarding_tunnels().len();
        for [uplink, downlink] in tunnels[..paired].as_chunks_mut().0 {
            (uplink.1.reverse, downlink.1.reverse) = (Some(downlink.0), Some(uplink.0));
        }
        tunnels
    }
}

impl Role {
    /// The other node of an ISR pair.
    pub(crate) fn other(self) -> Self {
        if self == Self::Mme {
            Self::Sgsn
        } else {
            Self::Mme
        }
    }
}
