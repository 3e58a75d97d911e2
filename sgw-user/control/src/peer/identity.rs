//! Which node a datagram comes from.
//!
//! A node is identified by the address in its F-TEID (TS 23.007 18), and may send from others
//! (4.2.2.1). The gateway learns them from each message that has both: an F-TEID of its sender, and
//! another source address. One address may stand for several nodes, as a load balancer's does, or
//! that of a PGW that forwards Create Session to others (7.2.1).

use std::net::IpAddr;

use sgw_wire::gtpv2::{
    Cause, Fteid, InterfaceType, Message, MessageType as Type,
    instance::{SENDER_FTEID, create_session_response::PGW_FTEID},
};

use super::Peers;
use crate::Records;

/// How many other addresses are remembered for one node. The oldest makes way for a new one.
const MAX_OTHER_ADDRESSES: usize = 8;

/// The F-TEID with which the sender of a message introduces itself, if it does.
pub fn own_fteid(message: &Message<'_>) -> Option<Fteid> {
    match message.header.kind {
        Type::CREATE_SESSION_REQUEST
        | Type::MODIFY_BEARER_REQUEST
        | Type::MODIFY_ACCESS_BEARERS_REQUEST
        | Type::CREATE_INDIRECT_DATA_FORWARDING_TUNNEL_REQUEST => {
            message.get(SENDER_FTEID).filter(|fteid: &Fteid| {
                matches!(
                    fteid.interface,
                    InterfaceType::S11_MME | InterfaceType::S4C_SGSN
                )
            })
        }
        Type::CREATE_SESSION_RESPONSE if message.get(0).is_some_and(Cause::is_accepted) => {
            message.get(PGW_FTEID).or(message.get(SENDER_FTEID))
        }
        _ => None,
    }
}

impl Peers {
    /// The nodes that have `address` besides the one in their F-TEID.
    pub fn nodes_behind(&self, address: IpAddr) -> &[IpAddr] {
        self.by_other_address
            .get(&address)
            .map_or(&[], |nodes| nodes)
    }

    /// Whether `address` belongs to other nodes, and is not a node itself.
    pub fn is_other_address(&self, address: IpAddr) -> bool {
        !self.nodes_behind(address).is_empty() && !self.get(address).is_some_and(|peer| peer.named)
    }

    /// Whether `address` is one that `node` is known to have.
    pub fn has_address(&self, node: IpAddr, address: IpAddr) -> bool {
        node == address || self.nodes_behind(address).contains(&node)
    }

    /// The node that has `address`. Unless there is exactly one, the address stands for itself.
    pub fn node_at(&self, address: IpAddr) -> IpAddr {
        match self.nodes_behind(address) {
            &[node] if self.is_other_address(address) => node,
            _ => address,
        }
    }

    /// `address`, then every other address of the nodes that have it. Some may come twice.
    pub fn all_addresses(&self, address: IpAddr) -> impl Iterator<Item = IpAddr> {
        let behind = std::iter::once(address).flat_map(|address| self.nodes_behind(address));
        let nodes = std::iter::once(address).chain(behind.copied());
        nodes.flat_map(|node| {
            let peer = std::iter::once(node).filter_map(|node| self.get(node));
            std::iter::once(node).chain(peer.flat_map(|peer| &peer.other_addresses).copied())
        })
    }

    /// Notes that `node` has the address `other` too.
    pub fn add_address(&mut self, node: IpAddr, other: IpAddr, records: &mut Records) {
        if self.has_address(node, other) {
            return;
        }
        // In a full table the node takes the place of an entry that turns out to be no node.
        let replaces =
            self.get(other).is_some_and(|peer| !peer.named) && self.nodes_behind(other).is_empty();
        if !replaces && self.table.len() >= self.limit && !self.table.contains_key(&node) {
            return;
        }
        let peer = self.table.entry(node).or_default();
        let is_full = peer.other_addresses.len() >= MAX_OTHER_ADDRESSES;
        let oldest = is_full.then(|| peer.other_addresses.remove(0));
        peer.other_addresses.push(other);
        peer.named = true;
        peer.store(node, records);
        oldest.inspect(|&oldest| self.unindex(node, oldest));
        self.index(node, other);
    }

    pub(super) fn index(&mut self, node: IpAddr, other: IpAddr) {
        self.by_other_address.entry(other).or_default().push(node);
    }

    pub(super) fn unindex(&mut self, node: IpAddr, other: IpAddr) {
        if let Some(nodes) = self.by_other_address.get_mut(&other) {
            nodes.retain(|known| *known != node);
            if nodes.is_empty() {
                self.by_other_address.remove(&other);
            }
        }
    }
}
