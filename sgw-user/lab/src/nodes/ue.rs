//! A subscriber, and the procedures that its MME runs for it while it stays in one cell.

use std::{collections::BTreeMap, net::IpAddr};

use anyhow::{Context as _, Result};
use sgw_sim::{
    messages,
    messages::{CreateSession, ModifyBearer, NewBearer, endpoint, find_fteid},
};
use sgw_wire::{
    Teid,
    gtpv2::{
        BearerQos, Builder, Cause, Ebi, Flag, Fteid, IeType, Ies, Imsi, Indication, InterfaceType,
        MessageType, Paa, PdnType,
        instance::{BEARER_CONTEXTS, LINKED_EBI, create_session_response::PGW_FTEID},
    },
};

use super::{Context, Received, mme::uplink};
use crate::{CallFlow, DEFAULT_PORT, Flow, Radio, RadioContext, Traffic};

/// A PDN connection to ask for.
#[derive(Debug, Clone)]
pub struct PdnRequest {
    /// The APN.
    pub apn: String,
    /// The PGW's control address.
    pub pgw: IpAddr,
    /// The PDN type, and a static address if any.
    pub paa: Paa,
    /// The QCI of the default bearer.
    pub qci: u8,
    /// The Indication flags. HI goes into Modify Bearer as well. PT makes `pgw` an LMA.
    pub flags: Indication,
}

impl PdnRequest {
    /// An IPv4 connection with QCI 9.
    pub fn new(apn: &str, pgw: IpAddr) -> Self {
        let paa = Paa::unassigned(PdnType::IPV4);
        Self {
            apn: apn.to_owned(),
            pgw,
            paa,
            qci: 9,
            flags: Indication::default(),
        }
    }

    /// Sets the Indication flags.
    pub fn flags(self, flags: &[Flag]) -> Self {
        Self {
            flags: Indication::of(flags),
            ..self
        }
    }

    /// Asks for this PDN type, with no static address.
    pub fn pdn_type(self, pdn_type: PdnType) -> Self {
        Self {
            paa: Paa::unassigned(pdn_type),
            ..self
        }
    }
}

/// A PDN connection of a UE.
#[derive(Debug, Clone)]
pub struct Pdn {
    /// The default bearer.
    pub default: Ebi,
    /// The APN.
    pub apn: String,
    /// The UE's addresses.
    pub paa: Paa,
    /// The PGW's control end, or the LMA and its GRE key.
    pub pgw: Fteid,
    /// Whether S5 is PMIP-based.
    pub pmip: bool,
}

/// An EPS bearer of a UE.
#[derive(Debug, Clone, Copy)]
pub struct Bearer {
    /// The default bearer of its PDN connection.
    pub linked: Ebi,
    /// The numbered traffic on the bearer.
    pub flow: Flow,
    /// The bearer's QoS.
    pub qos: BearerQos,
    /// The PGW's end.
    pub pgw: Option<Fteid>,
}

/// A subscriber. Its methods run the MME's side of each procedure.
pub struct Ue {
    /// `None` for an emergency call without a SIM.
    pub imsi: Option<Imsi>,
    /// The UE's context at the MME and the gateway that serve it now.
    pub context: Context,
    /// The UE's context at the radio node that serves it now.
    pub access: RadioContext,
    /// The UE's PDN connections.
    pub pdns: Vec<Pdn>,
    /// The bearers of all its connections.
    pub bearers: BTreeMap<Ebi, Bearer>,
    pub(super) call_flow: CallFlow,
}

impl Ue {
    /// The EBI of the first bearer.
    pub const FIRST: Ebi = Ebi(5);

    pub(crate) fn new(
        imsi: Option<Imsi>,
        context: Context,
        radio: &Radio,
        call_flow: &CallFlow,
    ) -> Self {
        let (access, call_flow) = (radio.context(), call_flow.clone());
        Self {
            imsi,
            context,
            access,
            pdns: Vec::new(),
            bearers: BTreeMap::new(),
            call_flow,
        }
    }

    pub(super) fn traffic(&self) -> &Traffic {
        &self.access.radio.traffic
    }

    /// The PDN connection that a bearer belongs to.
    pub fn pdn(&self, ebi: Ebi) -> Result<&Pdn> {
        let linked = self.bearers.get(&ebi).map(|bearer| bearer.linked);
        let pdn = self.pdns.iter().find(|pdn| Some(pdn.default) == linked);
        pdn.with_context(|| format!("the UE has no bearer {ebi}"))
    }

    /// Panics unless the UE has this bearer.
    pub fn flow(&self, ebi: Ebi) -> Flow {
        self.bearers[&ebi].flow
    }

    /// Lets numbered packets run on every bearer, in each direction that has a path.
    pub fn start_traffic(&self) {
        self.bearers
            .values()
            .for_each(|bearer| self.traffic().start(bearer.flow));
    }

    /// Stops the numbered packets, and waits for the last.
    pub fn stop_traffic(&self) -> Result<()> {
        self.bearers
            .values()
            .try_for_each(|bearer| self.traffic().stop(bearer.flow))
    }

    /// The EBIs below 5 come last: only a UE with 15 bearers uses them.
    fn free_ebi(&self) -> Result<Ebi> {
        let mut ebis = (5..=15).chain(1..5).map(Ebi);
        ebis.find(|ebi| !self.bearers.contains_key(ebi))
            .context("the UE has 15 bearers")
    }

    /// Attaches, or adds a PDN connection. Returns its default bearer.
    pub fn connect(&mut self, connect: &PdnRequest) -> Result<Ebi> {
        let (ebi, _) = self.create_session(connect, |_| {})?;
        self.activate(
            ebi,
            connect.flags.has(Flag::HI).then_some(Flag::HI).as_slice(),
        )?;
        Ok(ebi)
    }

    /// The first half of [`Ue::connect`]. `more` adds IEs to the request.
    pub fn create_session(
        &mut self,
        connect: &PdnRequest,
        more: impl FnOnce(&mut Builder<'_>),
    ) -> Result<(Ebi, Received)> {
        let response = self.begin_session(connect, more)?.wait()?;
        Ok((self.session_created(connect, &response)?, response))
    }

    /// Sends a Create Session Request, and does not wait.
    pub fn begin_session(
        &self,
        connect: &PdnRequest,
        more: impl FnOnce(&mut Builder<'_>),
    ) -> Result<super::Pending> {
        let pmip = connect.flags.has(Flag::PT);
        let interface = if pmip {
            InterfaceType::PMIP_PGW
        } else {
            InterfaceType::S5C_PGW
        };
        let session = CreateSession {
            imsi: self.imsi,
            apn: &connect.apn,
            rat: self.context.mme.rat(),
            sender: self.context.sender(),
            pgw: Fteid::new(interface, Teid(0), connect.pgw),
            paa: connect.paa,
            flags: connect.flags,
            bearers: &[NewBearer::new(self.free_ebi()?, connect.qci)],
            removed: &[],
        };
        self.context
            .begin(MessageType::CREATE_SESSION_REQUEST, |request| {
                messages::create_session(request, &session);
                more(request.put(0, self.context.mme.peer.recovery()));
            })
    }

    /// Takes the response to [`Ue::begin_session`], which must accept.
    pub fn session_created(&mut self, connect: &PdnRequest, response: &Received) -> Result<Ebi> {
        let response = self.context.learn(response.clone())?;
        let (ebi, ies) = response
            .bearers()
            .next()
            .context("the response has no bearer")?;
        let (paa, pmip) = (
            response.ies().get(0).unwrap_or(connect.paa),
            connect.flags.has(Flag::PT),
        );
        let unnamed = Fteid::new(InterfaceType::PMIP_PGW, Teid(0), connect.pgw);
        let pgw = response.ies().get(PGW_FTEID).or(pmip.then_some(unnamed));
        let pgw = pgw.context("the response has no F-TEID of the PGW")?;
        self.pdns.push(Pdn {
            default: ebi,
            apn: connect.apn.clone(),
            paa,
            pgw,
            pmip,
        });
        let qos = ies.get(0).unwrap_or(messages::qos(connect.qci));
        self.admit(
            ebi,
            ebi,
            self.traffic().flow_of(paa, DEFAULT_PORT),
            qos,
            ies,
        );
        Ok(ebi)
    }

    fn admit(&mut self, ebi: Ebi, linked: Ebi, flow: Flow, qos: BearerQos, ies: Ies<'_>) -> Fteid {
        let pgw = find_fteid(ies, InterfaceType::S5U_PGW);
        self.bearers.insert(
            ebi,
            Bearer {
                linked,
                flow,
                qos,
                pgw,
            },
        );
        let downlink = self
            .access
            .admit(ebi, flow, self.context.uplinks.get(&ebi).copied());
        messages::fteid(self.access.radio.kind.interface(), downlink)
    }

    /// The second half of [`Ue::connect`]: names the radio node for one PDN connection.
    pub fn activate(&mut self, linked: Ebi, flags: &[Flag]) -> Result<Received> {
        let mut bearers = self.access.fteids();
        bearers.retain(|(ebi, _)| self.bearers[ebi].linked == linked);
        let modify = ModifyBearer {
            bearers: &bearers,
            flags: Indication::of(flags),
            ..Default::default()
        };
        self.access.arrive();
        let kind = MessageType::MODIFY_BEARER_REQUEST;
        self.context
            .require(kind, |request| messages::modify_bearer(request, &modify))
    }

    /// Accepts a Create Bearer Request, and returns the new bearers.
    pub fn accept_bearers(&mut self, request: &Received) -> Result<Vec<Ebi>> {
        let (ebis, response) = self.set_up_bearers(request)?;
        self.context
            .mme
            .peer
            .answer_with(request, response)
            .map(|()| ebis)
    }

    /// The same, but returns the response instead of sending it.
    pub fn set_up_bearers(&mut self, request: &Received) -> Result<(Vec<Ebi>, Vec<u8>)> {
        let linked = request
            .ies()
            .get(LINKED_EBI)
            .context("Create Bearer Request has no Linked EBI")?;
        let mut created = Vec::new();
        for (_, ies) in request.bearers() {
            let (ebi, gateway) = (
                self.free_ebi()?,
                uplink(ies).context("a new bearer has no F-TEID")?,
            );
            let tft = ies
                .find(IeType::BEARER_TFT, 0)
                .context("a new bearer has no TFT")?;
            let port = messages::remote_port(tft.value).unwrap_or(DEFAULT_PORT - u16::from(ebi.0));
            let flow = self.traffic().flow_of(self.pdn(linked)?.paa, port);
            self.context.uplinks.insert(ebi, endpoint(gateway));
            let qos = ies.get(0).context("a new bearer has no QoS")?;
            created.push((ebi, self.admit(ebi, linked, flow, qos, ies), gateway));
        }
        self.access.arrive();
        let response = request.response(self.context.sgw.teid, |response| {
            response.put(0, Cause::REQUEST_ACCEPTED);
            for &(ebi, access, gateway) in &created {
                messages::created_bearer(response, ebi, access, gateway);
            }
        });
        Ok((created.into_iter().map(|(ebi, ..)| ebi).collect(), response))
    }

    /// Accepts a Delete Bearer Request.
    pub fn accept_deletion(&mut self, request: &Received) -> Result<()> {
        for ebi in request.ies().iter().filter_map(|ie| ie.decode()) {
            self.forget(ebi)?;
        }
        self.context.answer(request, Cause::REQUEST_ACCEPTED)
    }

    /// Asks the PGW to delete a dedicated bearer, and accepts when it does.
    pub fn delete_bearer(&mut self, ebi: Ebi) -> Result<()> {
        let kind = MessageType::DELETE_BEARER_COMMAND;
        let request = self.context.request(kind, |command| {
            messages::bearer_list(command, BEARER_CONTEXTS, &[ebi])
        })?;
        anyhow::ensure!(
            request.kind() == MessageType::DELETE_BEARER_REQUEST,
            "{kind} brought {request:?}"
        );
        self.accept_deletion(&request)
    }

    /// Ends a bearer's traffic and drops it, and with a default bearer its PDN connection.
    fn forget(&mut self, ebi: Ebi) -> Result<()> {
        let gone = self
            .bearers
            .extract_if(.., |&own, bearer| own == ebi || bearer.linked == ebi);
        for (ebi, bearer) in gone.collect::<Vec<_>>() {
            self.traffic().stop(bearer.flow)?;
            self.access.split_off(ebi).leave();
            self.context.uplinks.remove(&ebi);
        }
        self.pdns.retain(|pdn| pdn.default != ebi);
        Ok(())
    }

    /// Ends one PDN connection, after its last packet has arrived.
    pub fn disconnect(&mut self, linked: Ebi) -> Result<()> {
        self.forget(linked)?;
        self.context.delete_session(linked, &[Flag::OI])?;
        if self.pdns.is_empty() {
            self.context.sgw.teid = Teid(0);
        }
        Ok(())
    }

    /// Ends every PDN connection.
    pub fn detach(&mut self) -> Result<()> {
        self.stop_traffic()?;
        while let Some(pdn) = self.pdns.last() {
            self.disconnect(pdn.default)?;
        }
        Ok(())
    }

    /// Goes idle. Its traffic stops first, since a real UE is released only when it has none.
    pub fn release(&mut self) -> Result<()> {
        self.stop_traffic()?;
        self.access.leave();
        self.context
            .require(MessageType::RELEASE_ACCESS_BEARERS_REQUEST, |_| {})
            .map(drop)
    }

    /// Comes back from idle, at any radio node.
    pub fn service_request(&mut self, radio: &Radio) -> Result<Received> {
        self.call_flow
            .arrow(&radio.name, self.context.mme.peer.name(), "Service Request");
        self.access = self.admit_at(radio, &self.context);
        self.access.arrive();
        self.modify_bearers(MessageType::MODIFY_BEARER_REQUEST, ModifyBearer::default())
    }

    /// Sets every bearer up at a radio node, with its uplink to the gateway of `context`.
    pub fn admit_at(&self, radio: &Radio, context: &Context) -> RadioContext {
        let mut access = radio.context();
        for (&ebi, bearer) in &self.bearers {
            access.admit(ebi, bearer.flow, context.uplinks.get(&ebi).copied());
        }
        access
    }

    /// Names the serving radio node for the bearers that it has. The others are to be removed.
    pub fn modify_bearers(
        &mut self,
        kind: MessageType,
        rest: ModifyBearer<'_>,
    ) -> Result<Received> {
        let (bearers, ebis) = (self.access.fteids(), self.bearers.keys().copied());
        let is_admitted = |ebi| self.access.downlink(ebi).is_some();
        let mut removed: Vec<_> = ebis.filter(|&ebi| !is_admitted(ebi)).collect();
        if self.context.mme.peer.misbehaviour().bearers_left_out {
            // A connection of which the request named no bearer would stay where it is.
            removed.retain(|ebi| !is_admitted(self.bearers[ebi].linked));
        }
        let modify = ModifyBearer {
            bearers: &bearers,
            removed: &removed,
            ..rest
        };
        self.context
            .require(kind, |request| messages::modify_bearer(request, &modify))
    }
}
