//! Reads peers' F-TEIDs and writes ours.

use std::net::IpAddr;

use ipnet::IpNet;
use sgw_tunnel::{Addresses, Endpoint};
use sgw_wire::{
    Teid,
    gtpv2::{Builder, Cause, CauseIe, Fteid, IeType, Ies, InterfaceType, instance::SENDER_FTEID},
};

use crate::{
    Config, Role,
    session::{Access, AccessNode, Bearer, Pdn},
    transaction::Request,
};

/// At which instance one message has the F-TEID for each kind of access.
pub type Instances = &'static [(u8, AccessNode)];

/// An F-TEID of ours.
pub fn own(interface: InterfaceType, teid: Teid, Addresses { v4, v6 }: Addresses) -> Fteid {
    Fteid {
        interface,
        teid,
        v4,
        v6,
    }
}

/// The rejection for an F-TEID that cannot be used.
pub fn incorrect(instance: u8) -> CauseIe {
    CauseIe::offending(Cause::MANDATORY_IE_INCORRECT, IeType::FTEID, instance)
}

/// Whether we can send to `peer` from one of `own`.
pub fn is_reachable(peer: IpAddr, own: Addresses) -> bool {
    !is_reserved(peer) && !peer.is_multicast() && own.towards(peer).is_some()
}

/// 0.0.0.0/8, 240.0.0.0/4 and ::, which no node has.
pub fn is_reserved(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(v4) => matches!(v4.octets()[0], 0 | 240..),
        IpAddr::V6(v6) => v6.is_unspecified(),
    }
}

impl Config {
    /// Our local GTP-C addresses towards peers in this role.
    pub(crate) fn control(&self, role: Role) -> Addresses {
        if role == Role::Pgw {
            self.s5c
        } else {
            self.s11
        }
    }

    pub(crate) fn allow_list(&self, role: Role) -> &[IpNet] {
        if role == Role::Pgw {
            &self.allow_s5c
        } else {
            &self.allow_s11
        }
    }

    /// Whether the allow-list for this role has the address, or is empty.
    pub(crate) fn allows(&self, role: Role, peer: IpAddr) -> bool {
        let networks = self.allow_list(role);
        networks.is_empty() || networks.iter().any(|network| network.contains(&peer))
    }

    /// A tunnel to an address that we advertise, as in indirect forwarding through this gateway
    /// twice, stays inside it. The NAT may not send such packets back.
    fn local_user_address(&self, address: IpAddr) -> IpAddr {
        let sides = [
            (self.advertise.s1u, self.s1u),
            (self.advertise.s5u, self.s5u),
        ];
        let side = sides
            .into_iter()
            .find(|(advertised, _)| advertised.towards(address) == Some(address));
        side.and_then(|(_, local)| local.towards(address))
            .unwrap_or(address)
    }

    /// The address of a user-plane F-TEID that we send to from `own`.
    pub(crate) fn user_endpoint(&self, fteid: Fteid, own: Addresses) -> Option<Endpoint> {
        let usable = fteid
            .addresses()
            .filter(|&address| is_reachable(address, own));
        let address = usable.min_by_key(|address| address.is_ipv6() != self.prefer_ipv6)?;
        Some(Endpoint {
            address: self.local_user_address(address),
            teid: fteid.teid,
        })
    }

    /// The same for the control plane, where the address that the peer sends from comes first.
    pub(crate) fn control_endpoint(
        &self,
        fteid: Fteid,
        role: Role,
        source: Option<IpAddr>,
    ) -> Option<Endpoint> {
        let own = self.control(role);
        let usable = fteid
            .addresses()
            .filter(|&address| is_reachable(address, own) && self.allows(role, address));
        let address = usable.min_by_key(|&address| {
            (
                Some(address) != source,
                address.is_ipv6() != self.prefer_ipv6,
            )
        })?;
        Some(Endpoint {
            address,
            teid: fteid.teid,
        })
    }

    /// The Sender F-TEID of an MME or SGSN, if there is one.
    pub(crate) fn sender(&self, request: &Request<'_>) -> Result<Option<Endpoint>, CauseIe> {
        let endpoint = |fteid: Fteid| {
            let is_node = matches!(
                fteid.interface,
                InterfaceType::S11_MME | InterfaceType::S4C_SGSN
            );
            let endpoint = self.control_endpoint(fteid, Role::Mme, request.origin.path.address());
            endpoint.filter(|_| is_node).ok_or(incorrect(SENDER_FTEID))
        };
        request.checked(SENDER_FTEID)?.map(endpoint).transpose()
    }

    /// Where a Bearer Context wants its downlink.
    pub(crate) fn access(&self, context: Ies<'_>, instances: Instances) -> Result<Access, CauseIe> {
        for &(instance, node) in instances {
            let Some(fteid) = context
                .checked::<Fteid>(instance)
                .map_err(CauseIe::in_bearer)?
            else {
                continue;
            };
            // The reserved address marks a connection that the target did not take (7.2.7).
            if fteid.addresses().all(is_reserved) {
                return Ok(Access::Rejected);
            }
            let endpoint = self.user_endpoint(fteid, self.s1u);
            return Ok(Access::Via(
                node,
                endpoint.ok_or(incorrect(instance).in_bearer())?,
            ));
        }
        Ok(Access::Idle)
    }

    /// Our uplink F-TEID, as a node in `role` needs it. An SGSN that has not yet chosen between
    /// S4-U and a direct tunnel gets both.
    pub(crate) fn put_uplink(
        &self,
        context: &mut Builder<'_>,
        (teid, access): (Teid, Access),
        instances: Instances,
        role: Role,
        s11u: bool,
    ) {
        for &(instance, node) in instances {
            let wanted = match access.node().filter(|used| used.role() == role) {
                Some(used) => used == node,
                None => {
                    node.role() == role && (node == AccessNode::Mme) == (s11u && role == Role::Mme)
                }
            };
            let interface = match node {
                AccessNode::Enodeb => InterfaceType::S1U_SGW,
                AccessNode::Rnc => InterfaceType::S12_SGW,
                AccessNode::Sgsn => InterfaceType::S4U_SGW,
                AccessNode::Mme => InterfaceType::S11U_SGW,
            };
            context.put_some(
                instance,
                wanted.then(|| own(interface, teid, self.advertised().s1u)),
            );
        }
    }

    pub(crate) fn downlink_fteid(&self, bearer: &Bearer) -> Fteid {
        self.downlink_fteid_for(bearer, bearer.pgw.map(|pgw| pgw.address))
    }

    /// Our S5-U F-TEID, as the PGW at `pgw` needs it.
    pub(crate) fn downlink_fteid_for(&self, bearer: &Bearer, pgw: Option<IpAddr>) -> Fteid {
        own(InterfaceType::S5U_SGW, bearer.downlink, self.s5u_for(pgw))
    }

    pub(crate) fn s11_fteid(&self, teid: Teid) -> Fteid {
        own(InterfaceType::S11_S4_SGW, teid, self.advertised().s11)
    }

    /// Our Sender F-TEID, in the family in which we reach the PGW (4.2.2.1).
    pub(crate) fn s5_fteid(&self, pdn: &Pdn) -> Fteid {
        let s5c = self.advertised().s5c;
        let towards = pdn.peer().and_then(|pgw| s5c.towards(pgw));
        own(
            InterfaceType::S5C_SGW,
            pdn.teid,
            towards.map_or(s5c, |own| [own].into_iter().collect()),
        )
    }

    /// The PGW's user-plane F-TEID in a Bearer Context, for which the table has `instance`.
    pub(crate) fn pgw_user_endpoint(
        &self,
        context: Ies<'_>,
        instance: u8,
    ) -> Result<Endpoint, CauseIe> {
        let (instance, fteid) = match pgw_user_fteid(context) {
            Some(found) => found,
            None => (
                instance,
                context.conditional(instance).map_err(CauseIe::in_bearer)?,
            ),
        };
        self.user_endpoint(fteid, self.s5u)
            .ok_or(incorrect(instance).in_bearer())
    }
}

/// The PGW's user-plane F-TEID in a Bearer Context, with its instance. It is found by its interface
/// type, as Open5GS puts it at another instance than the table has.
pub fn pgw_user_fteid(context: Ies<'_>) -> Option<(u8, Fteid)> {
    let mut fteids = context
        .iter()
        .filter_map(|ie| Some((ie.instance, ie.decode::<Fteid>()?)));
    fteids.find(|(_, fteid)| fteid.interface == InterfaceType::S5U_PGW)
}
