//! eNodeBs, RNCs and the SGSN's user plane: what a handover does to their tunnels.

use std::collections::{BTreeMap, VecDeque};

use anyhow::Result;
use sgw_sim::messages::fteid;
use sgw_tunnel::Endpoint;
use sgw_wire::gtpv2::{Ebi, Fteid, InterfaceType};

use super::{
    Flow, GtpuSocket, Traffic,
    user_plane::{RadioBearer, RadioBearerState, Role, Route, UserPlane},
};
use crate::Host;

/// Which interface a node has towards the gateway.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RadioKind {
    /// S1-U.
    Enb,
    /// S12: UTRAN with a direct tunnel.
    Rnc,
    /// S4-U: UTRAN or GERAN behind an SGSN.
    Sgsn,
}

impl RadioKind {
    /// The interface type of the node's end of a bearer.
    pub fn interface(self) -> InterfaceType {
        match self {
            Self::Enb => InterfaceType::S1U_ENODEB,
            Self::Rnc => InterfaceType::S12_RNC,
            Self::Sgsn => InterfaceType::S4U_SGSN,
        }
    }

    /// The same for a tunnel that brings it forwarded downlink.
    pub fn forwarding_interface(self) -> InterfaceType {
        match self {
            Self::Enb => InterfaceType::ENODEB_DL_FORWARDING,
            Self::Rnc => InterfaceType::RNC_FORWARDING,
            Self::Sgsn => InterfaceType::SGSN_FORWARDING,
        }
    }
}

/// A node at the access end of bearers.
#[derive(Clone)]
pub struct Radio {
    /// The node's name in faults and in the demo.
    pub name: String,
    /// The node's interface towards the gateway.
    pub kind: RadioKind,
    /// The node's place on the access segment.
    pub host: Host,
    /// The node's GTP-U socket.
    pub station: GtpuSocket,
    /// The user plane that the node is part of.
    pub traffic: Traffic,
}

impl Radio {
    /// Starts the node's user plane on `host`.
    pub fn new(name: &str, kind: RadioKind, host: &Host, traffic: &Traffic) -> Result<Self> {
        let station = traffic.station(name, &host.netns, host.address)?;
        Ok(Self {
            name: name.to_owned(),
            kind,
            host: host.clone(),
            station,
            traffic: traffic.clone(),
        })
    }

    /// A context for a UE that has no bearers here yet.
    pub fn context(&self) -> RadioContext {
        RadioContext {
            radio: self.clone(),
            bearers: BTreeMap::new(),
        }
    }
}

/// Forwarding tunnels, for each bearer.
pub type Forwarding = BTreeMap<Ebi, Endpoint>;

/// A UE's context in a radio node.
#[derive(Clone)]
pub struct RadioContext {
    /// The node that holds the context.
    pub radio: Radio,
    bearers: BTreeMap<Ebi, (RadioBearer, Endpoint)>,
}

impl RadioContext {
    /// Sets a bearer up with a new downlink TEID. Its downlink is held until the UE arrives.
    pub fn admit(&mut self, ebi: Ebi, flow: Flow, uplink: Option<Endpoint>) -> Endpoint {
        let (station, mut plane) = (self.radio.station, self.radio.traffic.plane());
        let bearer = RadioBearer(plane.bearers.len());
        plane.bearers.push(RadioBearerState {
            flow,
            station,
            uplink,
            has_ue: false,
            forward_to: None,
            awaits_marker: false,
            skip_below: 0,
            forwarded: VecDeque::new(),
            fresh: VecDeque::new(),
        });
        let downlink = plane.open(station, Role::Downlink(bearer));
        self.bearers.insert(ebi, (bearer, downlink));
        downlink
    }

    /// The node's end of a bearer, if it admitted that bearer.
    pub fn downlink(&self, ebi: Ebi) -> Option<Endpoint> {
        self.bearers.get(&ebi).map(|(_, downlink)| *downlink)
    }

    /// The node's end of every bearer.
    pub fn fteids(&self) -> Vec<(Ebi, Fteid)> {
        let interface = self.radio.kind.interface();
        self.bearers
            .iter()
            .map(|(&ebi, &(_, end))| (ebi, fteid(interface, end)))
            .collect()
    }

    /// Forgets a bearer, and returns a context with that one alone.
    pub fn split_off(&mut self, ebi: Ebi) -> Self {
        let bearers = self.bearers.remove_entry(&ebi).into_iter().collect();
        Self {
            radio: self.radio.clone(),
            bearers,
        }
    }

    /// The UE is here: it gets what was held, and its uplink goes this way.
    pub fn arrive(&self) {
        self.each(|plane, _, bearer, _| {
            let RadioBearerState {
                flow,
                station,
                uplink,
                ..
            } = plane.bearers[bearer.0];
            plane.bearers[bearer.0].has_ue = true;
            plane.flows[flow.0].routes = Vec::from_iter(uplink.map(|to| Route { station, to }));
            plane.transmit(bearer);
        });
    }

    /// The UE is gone.
    pub fn leave(&self) {
        self.each(|plane, _, bearer, _| leave(plane, bearer));
    }

    /// Gives the node the gateway's new ends of the bearers.
    pub fn redirect_uplink(&self, uplinks: &BTreeMap<Ebi, Endpoint>) {
        self.each(|plane, ebi, bearer, _| {
            let state = &mut plane.bearers[bearer.0];
            let (station, old) = (state.station, state.uplink);
            state.uplink = uplinks.get(&ebi).copied();
            for route in &mut plane.flows[state.flow.0].routes {
                if Some(*route) == old.map(|to| Route { station, to }) {
                    route.to = state.uplink.unwrap_or(route.to);
                }
            }
        });
    }

    /// As a target: opens tunnels for forwarded downlink, and holds fresh downlink until they end.
    pub fn accept_forwarding(&self) -> Forwarding {
        self.each(|plane, _, bearer, _| {
            plane.bearers[bearer.0].awaits_marker = true;
            plane.open(self.radio.station, Role::ForwardedDownlink(bearer))
        })
    }

    /// As a target: opens tunnels for uplink that the source forwards.
    pub fn accept_uplink_forwarding(&self) -> Forwarding {
        self.each(|plane, _, bearer, _| {
            plane.open(self.radio.station, Role::ForwardedUplink(bearer))
        })
    }

    /// As a source: sends the UE away, and forwards its downlink from now on.
    pub fn hand_over(&self, tunnels: &Forwarding) {
        self.each(|plane, ebi, bearer, _| {
            plane.bearers[bearer.0].forward_to = tunnels.get(&ebi).copied();
            leave(plane, bearer);
        });
    }

    /// As a source: forwards copies of the downlink, and goes on serving the UE. An empty `tunnels`
    /// stops that.
    pub fn forward_copies(&self, tunnels: &Forwarding) {
        self.each(|plane, ebi, bearer, _| {
            plane.bearers[bearer.0].forward_to = tunnels.get(&ebi).copied()
        });
    }

    /// As a source: passes on to the target the uplink that it had not yet sent to the gateway.
    pub fn forward_uplink(&self, tunnels: &Forwarding) {
        self.each(|plane, ebi, bearer, _| {
            let RadioBearerState { flow, station, .. } = plane.bearers[bearer.0];
            let route = tunnels.get(&ebi).map(|&to| Route { station, to });
            plane.flows[flow.0].routes = Vec::from_iter(route);
        });
    }

    /// As a DAPS target: takes a share of the uplink while the UE is still at the source too.
    pub fn share_uplink(&self) {
        self.each(|plane, _, bearer, _| {
            let RadioBearerState {
                flow,
                station,
                uplink,
                ..
            } = plane.bearers[bearer.0];
            plane.flows[flow.0]
                .routes
                .extend(uplink.map(|to| Route { station, to }));
        });
    }

    /// As a DAPS target: will not send what the UE has by now, as SN Status Transfer tells it.
    pub fn skip_delivered(&self) {
        self.each(|plane, _, bearer, _| {
            let state = &mut plane.bearers[bearer.0];
            state.skip_below = plane.flows[state.flow.0].down.reached;
        });
    }

    /// From now on each downlink tunnel here expects exactly one End Marker.
    pub fn expect_end_markers(&self) {
        self.each(|plane, _, _, downlink| expect_end(plane, downlink));
    }

    /// The same for the tunnels of [`RadioContext::accept_forwarding`].
    pub fn expect_forwarded_end_markers(&self, tunnels: &Forwarding) {
        let mut plane = self.radio.traffic.plane();
        tunnels
            .values()
            .for_each(|tunnel| expect_end(&mut plane, *tunnel));
    }

    /// Waits until nothing that the UE sent is still on its way.
    pub fn wait_for_uplink(&self) -> Result<()> {
        let sent = self.each(|plane, _, bearer, _| {
            let flow = plane.bearers[bearer.0].flow;
            (flow, plane.flows[flow.0].up.next)
        });
        self.radio.traffic.wait("uplink", |plane| {
            sent.values()
                .all(|(flow, next)| plane.flows[flow.0].up.arrived >= *next)
        })
    }

    /// Does one thing to every bearer, between two packets.
    fn each<T>(
        &self,
        act: impl Fn(&mut UserPlane, Ebi, RadioBearer, Endpoint) -> T,
    ) -> BTreeMap<Ebi, T> {
        let mut plane = self.radio.traffic.plane();
        let bearers = self.bearers.iter();
        bearers
            .map(|(&ebi, &(bearer, downlink))| (ebi, act(&mut plane, ebi, bearer, downlink)))
            .collect()
    }
}

fn leave(plane: &mut UserPlane, bearer: RadioBearer) {
    let state = &mut plane.bearers[bearer.0];
    state.has_ue = false;
    plane.flows[state.flow.0].routes.clear();
}

fn expect_end(plane: &mut UserPlane, tunnel: Endpoint) {
    plane
        .tunnel_ends
        .entry(tunnel.teid)
        .and_modify(|tunnel_end| tunnel_end.end_due = true);
}
