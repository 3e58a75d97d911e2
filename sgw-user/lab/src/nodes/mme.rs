//! An MME or an S4-SGSN, and its context for one UE at one gateway.

use std::{collections::BTreeMap, net::IpAddr};

use anyhow::{Result, ensure};
use sgw_sim::{
    messages,
    messages::{endpoint, find_fteid},
};
use sgw_tunnel::Endpoint;
use sgw_wire::{
    Teid, gtpv2,
    gtpv2::{
        Builder, Cause, Ebi, Flag, Fteid, Ies, Indication, InterfaceType, MessageType, NodeType,
        RatType,
        instance::{
            BEARER_CONTEXTS, LINKED_EBI, create_bearer_request, create_bearer_response,
            delete_bearer_request::EPS_BEARER_IDS,
        },
    },
};

use super::{Peer, Pending, Received};
use crate::{Faults, Host};

/// An MME or an S4-SGSN. By itself it only answers Echo: a [`Ue`](super::Ue) drives it.
#[derive(Clone)]
pub struct Mme {
    /// The node's GTP-C endpoint.
    pub peer: Peer,
    /// MME or SGSN.
    pub kind: NodeType,
    /// The node's place on the access segment.
    pub host: Host,
}

impl Mme {
    /// Starts the node on `host`.
    pub fn new(name: &str, kind: NodeType, host: &Host, faults: &Faults) -> Result<Self> {
        let peer = Peer::on_host(name, host, faults, Box::new(|_, _| Ok(false)))?;
        Ok(Self {
            peer,
            kind,
            host: host.clone(),
        })
    }

    /// A context for a UE of which the gateway at this address knows nothing yet.
    pub fn context(&self, address: IpAddr) -> Context {
        Context {
            mme: self.clone(),
            teid: self.peer.new_teid(),
            sgw: Endpoint {
                address,
                teid: Teid(0),
            },
            uplinks: BTreeMap::new(),
        }
    }

    /// This node's copy of another's context, as in a handover that keeps the gateway.
    pub fn take_over(&self, context: &Context) -> Context {
        Context {
            mme: self.clone(),
            teid: self.peer.new_teid(),
            ..context.clone()
        }
    }

    /// The RAT Type that this kind of node reports.
    pub fn rat(&self) -> RatType {
        if self.kind == NodeType::SGSN {
            RatType::UTRAN
        } else {
            RatType::EUTRAN
        }
    }
}

/// One S11 or S4 tunnel.
#[derive(Clone)]
pub struct Context {
    /// The node that holds the context.
    pub mme: Mme,
    /// That node's control TEID for the UE.
    pub teid: Teid,
    /// The gateway's control endpoint. Its TEID is 0 until the gateway has given one.
    pub sgw: Endpoint,
    /// The gateway's access end of each bearer.
    pub uplinks: BTreeMap<Ebi, Endpoint>,
}

impl Context {
    /// The Sender F-TEID for Control Plane.
    pub fn sender(&self) -> Fteid {
        let sgsn = self.mme.kind == NodeType::SGSN;
        let interface = if sgsn {
            InterfaceType::S4C_SGSN
        } else {
            InterfaceType::S11_MME
        };
        Fteid::new(interface, self.teid, self.mme.peer.address())
    }

    /// Sends a request, and does not wait.
    pub fn begin(&self, kind: MessageType, fill: impl FnOnce(&mut Builder<'_>)) -> Result<Pending> {
        self.mme.peer.begin(self.sgw, kind, fill)
    }

    /// Sends a request, and waits for its response, whatever the cause.
    pub fn request(
        &self,
        kind: MessageType,
        fill: impl FnOnce(&mut Builder<'_>),
    ) -> Result<Received> {
        self.begin(kind, fill)?.wait()
    }

    /// Sends a request that must be accepted.
    pub fn require(
        &mut self,
        kind: MessageType,
        fill: impl FnOnce(&mut Builder<'_>),
    ) -> Result<Received> {
        self.learn(self.request(kind, fill)?)
    }

    /// Fails unless a response accepts, and notes the F-TEIDs of the gateway in it.
    pub fn learn(&mut self, response: Received) -> Result<Received> {
        let response = response.accepted()?;
        let (kind, teid) = (response.kind(), response.header.teid);
        ensure!(
            teid == self.teid,
            "{kind} has the TEID {teid}, not {}",
            self.teid
        );
        if let Some(control) = find_fteid(response.ies(), InterfaceType::S11_S4_SGW) {
            self.sgw = endpoint(control);
        }
        if kind != MessageType::CREATE_INDIRECT_DATA_FORWARDING_TUNNEL_RESPONSE {
            let ends = response
                .bearers()
                .filter_map(|(ebi, ies)| Some((ebi, uplink(ies)?)));
            self.uplinks
                .extend(ends.map(|(ebi, fteid)| (ebi, endpoint(fteid))));
        }
        Ok(response)
    }

    /// Waits for a request of the gateway's for this UE.
    pub fn expect(&self, kind: MessageType) -> Result<Received> {
        let wanted =
            |request: &Received| (request.kind(), request.header.teid) == (kind, self.teid);
        self.mme.peer.expect_that(&kind.to_string(), wanted)
    }

    /// Answers a request of the gateway's.
    pub fn respond(&self, request: &Received, fill: impl FnOnce(&mut Builder<'_>)) -> Result<()> {
        self.mme.peer.respond(request, self.sgw.teid, fill)
    }

    /// Answers any request with one cause, for the whole and for each bearer that it names.
    pub fn answer(&self, request: &Received, cause: Cause) -> Result<()> {
        self.respond(request, |response| match request.kind() {
            MessageType::DELETE_BEARER_REQUEST => {
                let dedicated = request.ies().all(gtpv2::IeType::EBI, EPS_BEARER_IDS);
                messages::verdict(response, cause, dedicated.filter_map(|ie| ie.decode()));
                response.put_some(LINKED_EBI, request.ies().get::<Ebi>(LINKED_EBI));
            }
            MessageType::CREATE_BEARER_REQUEST => {
                response.put(0, cause);
                for (ebi, ies) in request.bearers() {
                    response.bearer(BEARER_CONTEXTS, |context| {
                        context.put(0, ebi).put(0, cause).put_some(
                            create_bearer_response::S1U_SGW,
                            ies.get::<Fteid>(create_bearer_request::S1U_SGW),
                        );
                    });
                }
            }
            _ => messages::verdict(response, cause, request.ebis()),
        })
    }

    /// Tells the gateway that the UE did not answer.
    pub fn give_up_paging(&self) -> Result<()> {
        let kind = MessageType::DOWNLINK_DATA_NOTIFICATION_FAILURE_INDICATION;
        let header = self.mme.peer.header(kind, self.sgw.teid);
        let failure = gtpv2::build(header, |failure| {
            _ = failure.put(0, Cause::UE_NOT_RESPONDING)
        });
        self.mme.peer.send(self.sgw.address, &failure)
    }

    /// Deletes one PDN connection. The PGW hears of it only with OI among the flags.
    pub fn delete_session(&mut self, linked: Ebi, flags: &[Flag]) -> Result<Received> {
        self.require(MessageType::DELETE_SESSION_REQUEST, |request| {
            messages::delete_session(request, linked, Indication::of(flags));
        })
    }
}

/// The gateway's access end in a Bearer Context.
pub(super) fn uplink(context: Ies<'_>) -> Option<Fteid> {
    let interfaces = [
        InterfaceType::S1U_SGW,
        InterfaceType::S4U_SGW,
        InterfaceType::S12_SGW,
    ];
    interfaces
        .into_iter()
        .find_map(|interface| find_fteid(context, interface))
}
