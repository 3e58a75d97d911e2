//! A PGW that accepts everything, and is the network's end of the numbered traffic.

use std::{
    collections::BTreeMap,
    net::{Ipv4Addr, Ipv6Addr},
    sync::{Arc, Mutex},
};

use anyhow::{Context, Result};
use sgw_sim::{
    messages,
    messages::{endpoint, find_fteid, fteid},
};
use sgw_tunnel::Endpoint;
use sgw_wire::{
    Teid, gtpv2,
    gtpv2::{
        BearerQos, Builder, Cause, Ebi, Flag, Fteid, Header, IeType, Ies, InterfaceType,
        MessageType, Paa,
        instance::{LINKED_EBI, SENDER_FTEID},
    },
};

use super::{Pdn, Peer, Pending, Received};
use crate::{DEFAULT_PORT, Faults, Flow, GtpuSocket, Host, Traffic, faults::lock};

const ACCEPTED: Cause = Cause::REQUEST_ACCEPTED;

/// A PGW. Clones share it.
#[derive(Clone)]
pub struct Pgw {
    /// The PGW's GTP-C endpoint.
    pub peer: Peer,
    /// The PGW's place on the core segment.
    pub host: Host,
    state: Arc<Mutex<State>>,
}

struct State {
    traffic: Traffic,
    station: GtpuSocket,
    sessions: BTreeMap<Teid, Session>,
    /// The flows of bearers that have been asked for, by our TEID.
    proposed: BTreeMap<Teid, Flow>,
    manual: bool,
    piggyback: Option<u8>,
}

struct Session {
    sgw: Endpoint,
    paa: Paa,
    default: Ebi,
    /// The UE is still on another access, where its downlink goes (TS 23.402 8.2.1.1).
    elsewhere: bool,
    /// The flow of each bearer, and the gateway's end of it.
    bearers: BTreeMap<Ebi, (Flow, Endpoint)>,
    last_port: u16,
}

impl Pgw {
    /// Starts a PGW on `host`.
    pub fn new(name: &str, host: &Host, traffic: &Traffic, faults: &Faults) -> Result<Self> {
        let state = Arc::new(Mutex::new(State {
            traffic: traffic.clone(),
            station: traffic.station(name, &host.netns, host.address)?,
            sessions: BTreeMap::new(),
            proposed: BTreeMap::new(),
            manual: false,
            piggyback: None,
        }));
        let shared = Arc::clone(&state);
        let handler = Box::new(move |peer: &Peer, message: &Received| {
            let mut state = lock(&shared);
            if message.kind().is_response() {
                return state.handle_response(message).map(|()| false);
            } else if state.manual {
                return Ok(false);
            }
            state.answer(peer, message).map(|()| true)
        });
        let peer = Peer::on_host(name, host, faults, handler)?;
        Ok(Self {
            peer,
            host: host.clone(),
            state,
        })
    }

    /// While this is on, requests wait for `peer.expect`, and get no answer by themselves.
    pub fn set_manual(&self, manual: bool) {
        lock(&self.state).manual = manual;
    }

    /// Answers a request as the PGW would if it were not manual.
    pub fn answer(&self, request: &Received) -> Result<()> {
        lock(&self.state).answer(&self.peer, request)
    }

    /// Answers a request with a cause alone, and changes nothing.
    pub fn refuse(&self, request: &Received, cause: Cause) -> Result<()> {
        let sender = request
            .ies()
            .get::<Fteid>(SENDER_FTEID)
            .map(|sender| sender.teid);
        let known = lock(&self.state)
            .sessions
            .get(&request.header.teid)
            .map(|s| s.sgw.teid);
        let teid = sender.or(known).unwrap_or_default();
        self.peer
            .respond(request, teid, |response| _ = response.put(0, cause))
    }

    /// Puts a Create Bearer Request for this QCI behind the next Create Session Response.
    pub fn piggyback_bearer(&self, qci: u8) {
        lock(&self.state).piggyback = Some(qci);
    }

    /// How many PDN connections the PGW has.
    pub fn session_count(&self) -> usize {
        lock(&self.state).sessions.len()
    }

    /// The gateway's control end of a PDN connection.
    pub fn gateway(&self, pdn: &Pdn) -> Result<Endpoint> {
        Ok(lock(&self.state).session(pdn.pgw.teid)?.sgw)
    }

    /// The gateway's S5 end of each bearer of a PDN connection.
    pub fn downlinks(&self, pdn: &Pdn) -> Result<BTreeMap<Ebi, Endpoint>> {
        let mut state = lock(&self.state);
        let bearers = state.session(pdn.pgw.teid)?.bearers.iter();
        Ok(bearers
            .map(|(&ebi, &(_, downlink))| (ebi, downlink))
            .collect())
    }

    /// Sends any request for a PDN connection.
    pub fn begin(
        &self,
        pdn: &Pdn,
        kind: MessageType,
        fill: impl FnOnce(&mut Builder<'_>),
    ) -> Result<Pending> {
        self.peer.begin(self.gateway(pdn)?, kind, fill)
    }

    /// Sends Create Bearer Request for a new dedicated bearer.
    pub fn create_bearer(&self, pdn: &Pdn, qci: u8) -> Result<Pending> {
        let fill = lock(&self.state).propose(pdn.pgw.teid, qci)?;
        self.begin(pdn, MessageType::CREATE_BEARER_REQUEST, fill)
    }

    /// Sends Update Bearer Request with a new QCI.
    pub fn update_bearer(&self, pdn: &Pdn, ebi: Ebi, qci: u8) -> Result<Pending> {
        let kind = MessageType::UPDATE_BEARER_REQUEST;
        self.begin(pdn, kind, |request| {
            messages::update_bearer(request, ebi, qci)
        })
    }

    /// Sends Delete Bearer Request.
    pub fn delete_bearer(&self, pdn: &Pdn, ebi: Ebi) -> Result<Pending> {
        let kind = MessageType::DELETE_BEARER_REQUEST;
        self.begin(pdn, kind, |request| {
            messages::delete_bearers(request, pdn.default, &[ebi])
        })
    }
}

impl State {
    fn session(&mut self, teid: Teid) -> Result<&mut Session> {
        self.sessions
            .get_mut(&teid)
            .with_context(|| format!("the PGW has no session {teid}"))
    }

    fn answer(&mut self, peer: &Peer, request: &Received) -> Result<()> {
        let teid = request.header.teid;
        let accept =
            |response: &mut Builder<'_>| messages::verdict(response, ACCEPTED, request.ebis());
        let answer = match request.kind() {
            MessageType::CREATE_SESSION_REQUEST => self.create_session(peer, request)?,
            kind if kind.response().is_none() => return Ok(()),
            MessageType::DELETE_PDN_CONNECTION_SET_REQUEST => request.response(Teid(0), accept),
            _ if !self.sessions.contains_key(&teid) => request.response(Teid(0), |response| {
                _ = response.put(0, Cause::CONTEXT_NOT_FOUND)
            }),
            MessageType::MODIFY_BEARER_REQUEST if peer.misbehaviour().bearers_left_out => request
                .response(self.modify_bearer(request)?, |response| {
                    messages::verdict(response, ACCEPTED, [])
                }),
            MessageType::MODIFY_BEARER_REQUEST => {
                request.response(self.modify_bearer(request)?, accept)
            }
            MessageType::DELETE_SESSION_REQUEST => {
                let Session { sgw, default, .. } = *self.session(teid)?;
                self.remove(teid, default)?;
                request.response(sgw.teid, accept)
            }
            kind if kind.is_command() => self.triggered_request(request)?,
            _ => request.response(self.session(teid)?.sgw.teid, accept),
        };
        peer.answer_with(request, answer)
    }

    fn create_session(&mut self, peer: &Peer, request: &Received) -> Result<Vec<u8>> {
        let sender = find_fteid(request.ies(), InterfaceType::S5C_SGW);
        let (teid, sgw) = (
            peer.new_teid(),
            endpoint(sender.context("no Sender F-TEID")?),
        );
        let paa = allocate(request.ies().get(0).context("no PAA")?, teid);
        let default = *request.ebis().first().context("no Bearer Context")?;
        let (mut bearers, mut uplinks) = (BTreeMap::new(), Vec::new());
        for ((ebi, ies), port) in request.bearers().zip(DEFAULT_PORT..) {
            let flow = self.traffic.flow_of(paa, port);
            bearers.insert(ebi, (flow, downlink(ies).context("no S5/S8-U SGW F-TEID")?));
            uplinks.push((ebi, self.open_uplink(flow)));
        }
        let elsewhere = request.message().indication().has(Flag::HI);
        let last_port = DEFAULT_PORT + uplinks.len() as u16 - 1;
        self.sessions.insert(
            teid,
            Session {
                sgw,
                paa,
                default,
                elsewhere,
                bearers,
                last_port,
            },
        );
        self.update_downlink(teid)?;
        let control = Fteid::new(InterfaceType::S5C_PGW, teid, peer.address());
        let mut response = request.response(sgw.teid, |response| {
            messages::session_created(response, control, paa, &uplinks);
            response.put(0, peer.recovery());
        });
        if let Some(qci) = self.piggyback.take() {
            let header = peer.header(MessageType::CREATE_BEARER_REQUEST, sgw.teid);
            gtpv2::piggyback(
                &mut response,
                &gtpv2::build(header, self.propose(teid, qci)?),
            );
        }
        Ok(response)
    }

    /// Returns the TEID to answer to.
    fn modify_bearer(&mut self, request: &Received) -> Result<Teid> {
        let session = self.session(request.header.teid)?;
        if let Some(sender) = find_fteid(request.ies(), InterfaceType::S5C_SGW) {
            session.sgw = endpoint(sender);
        }
        for (ebi, ies) in request.bearers() {
            let (_, end) = session.bearers.get_mut(&ebi).context("an unknown EBI")?;
            *end = downlink(ies).unwrap_or(*end);
        }
        session.elsewhere &= !request.message().indication().has(Flag::HI);
        let sgw = session.sgw;
        self.update_downlink(request.header.teid).map(|()| sgw.teid)
    }

    /// The request that a command triggers.
    fn triggered_request(&mut self, command: &Received) -> Result<Vec<u8>> {
        let Session { sgw, default, .. } = *self.session(command.header.teid)?;
        let header = |kind| Header::new(kind, sgw.teid, command.header.sequence);
        Ok(match command.kind() {
            MessageType::DELETE_BEARER_COMMAND => {
                gtpv2::build(header(MessageType::DELETE_BEARER_REQUEST), |request| {
                    messages::delete_bearers(request, default, &command.ebis());
                })
            }
            MessageType::MODIFY_BEARER_COMMAND => {
                let (ebi, ies) = command.bearers().next().context("no Bearer Context")?;
                let qos: BearerQos = ies.get(0).context("no Bearer QoS")?;
                gtpv2::build(header(MessageType::UPDATE_BEARER_REQUEST), |request| {
                    messages::update_bearer(request, ebi, qos.qci);
                })
            }
            _ => {
                let fill = self.propose(command.header.teid, 1)?;
                gtpv2::build(header(MessageType::CREATE_BEARER_REQUEST), |request| {
                    fill(request.copy(command.ies().find(IeType::PTI, 0)));
                })
            }
        })
    }

    /// Reserves a bearer, and returns what fills its Create Bearer Request.
    fn propose(&mut self, teid: Teid, qci: u8) -> Result<impl FnOnce(&mut Builder<'_>) + use<>> {
        let session = self.session(teid)?;
        session.last_port += 1;
        let Session {
            paa,
            default,
            last_port,
            ..
        } = *session;
        let flow = self.traffic.flow_of(paa, last_port);
        let user = self.open_uplink(flow);
        self.proposed.insert(user.teid, flow);
        Ok(move |request: &mut Builder<'_>| {
            messages::create_bearer(request, default, qci, last_port, user)
        })
    }

    /// Acts on the response to a request of ours.
    fn handle_response(&mut self, response: &Received) -> Result<()> {
        let (teid, accepts) = (response.header.teid, |ies: Ies<'_>| {
            ies.get(0).is_some_and(Cause::is_accepted)
        });
        if !accepts(response.ies()) || !self.sessions.contains_key(&teid) {
            return Ok(());
        }
        let bearers = response.bearers().filter(|(_, ies)| accepts(*ies));
        match response.kind() {
            MessageType::CREATE_BEARER_RESPONSE => {
                for (ebi, ies) in bearers {
                    let own =
                        find_fteid(ies, InterfaceType::S5U_PGW).context("no S5/S8-U PGW F-TEID")?;
                    let end = downlink(ies).context("no S5/S8-U SGW F-TEID")?;
                    if let Some(flow) = self.proposed.remove(&own.teid) {
                        self.session(teid)?.bearers.insert(ebi, (flow, end));
                    }
                }
                self.update_downlink(teid)
            }
            MessageType::DELETE_BEARER_RESPONSE => {
                let mut ebis = bearers
                    .map(|(ebi, _)| ebi)
                    .chain(response.ies().get(LINKED_EBI));
                ebis.try_for_each(|ebi| self.remove(teid, ebi))
            }
            _ => Ok(()),
        }
    }

    /// Removes a bearer, and with the default one the session.
    fn remove(&mut self, teid: Teid, ebi: Ebi) -> Result<()> {
        let session = self.session(teid)?;
        let all = ebi == session.default;
        let gone: Vec<_> = session
            .bearers
            .extract_if(.., |&other, _| all || other == ebi)
            .collect();
        gone.into_iter()
            .for_each(|(_, (flow, _))| self.traffic.close_downlink(flow));
        if all {
            self.sessions.remove(&teid);
        }
        Ok(())
    }

    /// Sends the session's downlink where the gateway last asked for it.
    fn update_downlink(&mut self, teid: Teid) -> Result<()> {
        let (traffic, station) = (self.traffic.clone(), self.station);
        let session = self.session(teid)?;
        for &(flow, end) in session.bearers.values().filter(|_| !session.elsewhere) {
            traffic.switch_downlink(flow, station, end);
        }
        Ok(())
    }

    fn open_uplink(&self, flow: Flow) -> Fteid {
        fteid(
            InterfaceType::S5U_PGW,
            self.traffic.open_uplink(self.station, flow),
        )
    }
}

fn downlink(context: Ies<'_>) -> Option<Endpoint> {
    find_fteid(context, InterfaceType::S5U_SGW).map(endpoint)
}

/// Addresses in 100.64.0.0/10 and 2001:db8::/32 that no other session of the lab has.
fn allocate(asked: Paa, teid: Teid) -> Paa {
    let (pgw, number) = (teid.0 >> 24 & 0x0f, teid.0 & 0x3_ffff);
    let (mut paa, index) = (asked, pgw << 18 | number);
    if paa.has_v4() && paa.v4.is_unspecified() {
        paa.v4 = Ipv4Addr::from_bits(Ipv4Addr::new(100, 64, 0, 0).to_bits() | index);
    }
    if paa.has_v6() && paa.v6.is_unspecified() {
        paa.v6 = Ipv6Addr::from_bits(0x2001_0db8 << 96 | u128::from(index) << 64 | 1);
    }
    paa
}
