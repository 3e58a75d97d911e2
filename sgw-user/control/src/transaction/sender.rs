//! Which of a UE's peers a request comes from.

use sgw_wire::{
    Teid,
    gtpv2::{Fteid, Header, IeType, Ies, InterfaceType, NodeType, RatType},
};

use super::Origin;
use crate::{Role, session::Ue};

/// The TEID in a request's own Sender F-TEID, or zero.
pub fn sender_teid(role: Role, ies: Ies<'_>) -> Teid {
    let is_control = |fteid: &Fteid| fteid.interface != InterfaceType::S4U_SGSN;
    let sender = ies
        .get(0)
        .filter(|fteid| role != Role::Pgw && is_control(fteid));
    sender.map_or(Teid(0), |sender| sender.teid)
}

/// Works out which of the UE's peers sent a request, and so the TEID for its answer.
pub fn identify(origin: &mut Origin, ue: &Ue, header: Header, ies: Ies<'_>) {
    if origin.role == Role::Pgw {
        origin.teid = ue.pdn(header.teid).map_or(Teid(0), |pdn| pdn.pgw.teid);
        return;
    }
    if origin.teid != Teid(0) {
        return;
    }
    let source = origin.path.address();
    let at_source = |role| {
        ue.node(role)
            .is_some_and(|node| Some(node.address) == source)
    };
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
}

/// Whether the sender is the node that the UE has left.
pub fn is_from_previous(origin: &Origin, ue: &Ue) -> bool {
    let source = origin.path.address();
    ue.previous.is_some_and(|node| Some(node.address) == source)
        && ue.nodes().all(|(_, node)| Some(node.address) != source)
}

/// The kind of node that a message says it is from.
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
