//! Which of a UE's peers a request comes from.

use std::net::IpAddr;

use sgw_wire::{
    Teid,
    gtpv2::{Fteid, Header, IeType, Ies, InterfaceType, NodeType, RatType, instance::SENDER_FTEID},
};

use super::Origin;
use crate::{Role, peer::Peers, session::Ue};

impl Origin {
    /// The F-TEID address of the sender as far as it is known, and otherwise the source address.
    pub fn sender(&self) -> Option<IpAddr> {
        self.node.or(self.path.address())
    }
}

/// The TEID in an MME's or SGSN's Sender F-TEID, or zero.
pub fn sender_teid(role: Role, ies: Ies<'_>) -> Teid {
    // A Bearer Resource Command has a user-plane F-TEID at this instance.
    let is_control = |fteid: &Fteid| fteid.interface != InterfaceType::S4U_SGSN;
    let sender = ies
        .get(SENDER_FTEID)
        .filter(|fteid| role != Role::Pgw && is_control(fteid));
    sender.map_or(Teid(0), |sender| sender.teid)
}

/// Works out which of the UE's peers sent a request: its address, its role, and the TEID for the
/// answer.
pub fn identify(origin: &mut Origin, peers: &Peers, ue: &Ue, header: Header, ies: Ies<'_>) {
    if origin.role == Role::Pgw {
        let pdn = ue.pdn(header.teid);
        origin.teid = pdn.map_or(Teid(0), |pdn| pdn.pgw.teid);
        origin.node = pdn.and_then(|pdn| pdn.peer());
        return;
    }
    let Some(source) = origin.path.address() else {
        return;
    };
    // The nodes that the source address stands for: the one that has it in its F-TEID, if any.
    let forwarder = ue.forwarding.as_ref().map(|forwarding| forwarding.asked_by);
    let known = ue.nodes().map(|(_, node)| node);
    let known = known.chain(ue.previous).chain(forwarder);
    let is_exact = known.clone().any(|node| node.address == source);
    let is_source = |node| node == source || !is_exact && peers.has_address(node, source);
    let mut addresses = known.map(|node| node.address);
    origin.node = origin.node.or_else(|| addresses.find(|&a| is_source(a)));
    if origin.teid != Teid(0) {
        return;
    }
    let at_source = |role| ue.node(role).is_some_and(|node| is_source(node.address));
    origin.role = match (at_source(Role::Mme), at_source(Role::Sgsn)) {
        (true, false) => Role::Mme,
        (false, true) => Role::Sgsn,
        _ => stated_role(ies)
            .filter(|_| ue.has_isr())
            .unwrap_or(ue.serving()),
    };
    let node = if is_from_previous(origin, ue) {
        ue.previous
    } else {
        ue.node(origin.role)
    };
    origin.teid = node.map_or(Teid(0), |node| node.teid);
    // A sender that knows the TEID, and is not known as another node, counts as the UE's own node.
    let is_node = || peers.get(source).is_some_and(|peer| peer.named);
    if at_source(origin.role) || origin.node.is_none() && !is_node() {
        origin.node = node.map(|node| node.address);
    }
}

/// Whether the sender is the node that the UE has left.
pub fn is_from_previous(origin: &Origin, ue: &Ue) -> bool {
    let sender = origin.sender();
    ue.previous.is_some_and(|node| Some(node.address) == sender)
        && ue.nodes().all(|(_, node)| Some(node.address) != sender)
}

/// The kind of node that a message says it is from. The Sender F-TEID counts first, then the
/// Originating Node, then the RAT type.
pub fn stated_role(ies: Ies<'_>) -> Option<Role> {
    ies.iter()
        .filter(|ie| ie.instance == 0)
        .filter_map(|ie| match ie.kind {
            IeType::FTEID => Some((0, ie.decode::<Fteid>()?.interface != InterfaceType::S11_MME)),
            IeType::NODE_TYPE => Some((1, ie.decode::<NodeType>()? == NodeType::SGSN)),
            IeType::RAT_TYPE => Some((2, matches!(ie.decode()?, RatType::UTRAN | RatType::GERAN))),
            _ => None,
        })
        .min()
        .map(|(_rank, sgsn)| if sgsn { Role::Sgsn } else { Role::Mme })
}
