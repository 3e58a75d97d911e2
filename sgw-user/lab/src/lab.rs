//! A ready-made core around a real `sgw run`.

use std::{
    net::IpAddr,
    path::{Path, PathBuf},
};

use anyhow::{Result, anyhow, ensure};
use sgw_sim::messages;
use sgw_wire::gtpv2::{Ebi, MessageType, NodeType};

use crate::{
    CallFlow, Family, Faults, Gateway, Host, Misbehaviour, Mme, Net, Network, PdnRequest, Pgw,
    Radio, RadioKind, Traffic, Ue,
};

/// The host numbers of the first node of each kind. Those from 200 are free for other nodes.
const FIRST_GATEWAY: u8 = 1;
const FIRST_MME: u8 = 11;
const FIRST_PGW: u8 = 51;
const FIRST_RADIO: u8 = 101;

/// How a [`Lab`] differs from the default: IPv4, and gateways with no more than their addresses.
#[derive(Debug, Clone, Default)]
pub struct Setup {
    flags: String,
    config: Option<String>,
    access: Family,
    core: Family,
    misbehaviour: Misbehaviour,
}

impl Setup {
    /// Adds flags to `sgw run`.
    pub fn flags(mut self, words: &str) -> Self {
        self.flags = format!("{} {words}", self.flags);
        self
    }

    /// The text of a config file.
    pub fn config(self, toml: &str) -> Self {
        Self {
            config: Some(toml.to_owned()),
            ..self
        }
    }

    /// Runs XDP in the driver.
    pub fn native(self) -> Self {
        self.flags("--xdp-mode native")
    }

    /// Runs XDP in the kernel's stack.
    pub fn generic(self) -> Self {
        self.flags("--xdp-mode generic")
    }

    /// Carries signalling and tunnels over IPv6 on both sides.
    pub fn ipv6(self) -> Self {
        self.families(Family::V6, Family::V6)
    }

    /// Makes the MMEs, SGSNs and PGWs misbehave in every way that they can.
    pub fn ill_behaved(self) -> Self {
        self.misbehaviour(Misbehaviour::ALL)
    }

    /// Makes the MMEs, SGSNs and PGWs misbehave in these ways.
    pub fn misbehaviour(self, misbehaviour: Misbehaviour) -> Self {
        Self {
            misbehaviour,
            ..self
        }
    }

    /// The transport of each side, for signalling and user packets alike.
    pub fn families(self, access: Family, core: Family) -> Self {
        Self {
            access,
            core,
            ..self
        }
    }
}

/// A gateway with an MME, a PGW and two eNodeBs. Dropping it removes everything.
pub struct Lab {
    /// The first gateway.
    pub sgw: Gateway,
    /// The gateways that [`Lab::add_gateway`] started.
    pub other_gateways: Vec<Gateway>,
    /// The first gateway's device on the access segment, with its S11 and S1-U address.
    pub access: Host,
    /// The first gateway's device on the core segment, with its S5 address.
    pub core: Host,
    /// The first MME.
    pub mme: Mme,
    /// The first PGW.
    pub pgw: Pgw,
    /// The eNodeB at which UEs attach.
    pub enb1: Radio,
    /// The eNodeB that they are handed over to.
    pub enb2: Radio,
    /// The user plane of all simulated nodes.
    pub traffic: Traffic,
    /// What the nodes have found wrong.
    pub faults: Faults,
    pub(crate) call_flow: CallFlow,
    /// The segments that join the nodes.
    pub network: Network,
    binary: PathBuf,
    setup: Setup,
    /// How many nodes have been added to the first ones.
    added: u8,
    subscribers: u64,
}

impl Lab {
    /// Builds the lab, and waits until the gateway serves.
    pub fn start(binary: &Path, setup: Setup) -> Result<Self> {
        let mut lab = Self::prepare(binary, setup)?;
        lab.sgw.start()?;
        Ok(lab)
    }

    /// Builds the lab, and leaves the gateway to be started.
    pub fn prepare(binary: &Path, setup: Setup) -> Result<Self> {
        let mut network = Network::new(setup.access, setup.core)?;
        let faults = Faults::default();
        let traffic = Traffic::new(faults.clone());
        let (sgw, access, core) = gateway(&mut network, "SGW", FIRST_GATEWAY, binary, &setup)?;
        let host = network.add_peer_host("MME", Net::Access, FIRST_MME, setup.misbehaviour)?;
        let mme = Mme::new("MME", NodeType::MME, &host, &faults)?;
        let host = network.add_peer_host("PGW", Net::Core, FIRST_PGW, setup.misbehaviour)?;
        let pgw = Pgw::new("PGW", &host, &traffic, &faults)?;
        let mut enb = |name, number| {
            let host = network.add_host(name, Net::Access, number)?;
            Radio::new(name, RadioKind::Enb, &host, &traffic)
        };
        let (enb1, enb2) = (enb("eNB1", FIRST_RADIO)?, enb("eNB2", FIRST_RADIO + 1)?);
        Ok(Self {
            sgw,
            other_gateways: Vec::new(),
            access,
            core,
            mme,
            pgw,
            enb1,
            enb2,
            traffic,
            faults,
            call_flow: CallFlow::default(),
            network,
            binary: binary.to_owned(),
            setup,
            added: 0,
            subscribers: 0,
        })
    }

    /// Starts one more gateway of the same [`Setup`], and returns its S11 address.
    pub fn add_gateway(&mut self) -> Result<IpAddr> {
        self.add_gateway_with(self.setup.clone())
    }

    /// The same with other flags or another config.
    pub fn add_gateway_with(&mut self, setup: Setup) -> Result<IpAddr> {
        let index = self.gateways().count();
        let (name, number) = (
            Self::gateway_name(index),
            FIRST_GATEWAY + u8::try_from(index)?,
        );
        let (mut sgw, access, _) = gateway(&mut self.network, &name, number, &self.binary, &setup)?;
        sgw.start()?;
        self.other_gateways.push(sgw);
        Ok(access.address)
    }

    /// The settings that the lab was built with.
    pub fn setup(&self) -> &Setup {
        &self.setup
    }

    /// Every gateway, the first one first.
    pub fn gateways(&self) -> impl Iterator<Item = &Gateway> {
        [&self.sgw].into_iter().chain(&self.other_gateways)
    }

    /// The name of one of [`Lab::gateways`].
    pub(super) fn gateway_name(index: usize) -> String {
        match index {
            0 => "SGW".into(),
            _ => format!("SGW{}", index + 1),
        }
    }

    /// Adds an MME on a host of its own.
    pub fn add_mme(&mut self, name: &str) -> Result<Mme> {
        let host = self.add_peer_host(name, Net::Access, FIRST_MME)?;
        Mme::new(name, NodeType::MME, &host, &self.faults)
    }

    /// An S4-SGSN: its control plane, and its user plane on the same address.
    pub fn add_sgsn(&mut self) -> Result<(Mme, Radio)> {
        let host = self.add_peer_host("SGSN", Net::Access, FIRST_MME)?;
        let sgsn = Mme::new("SGSN", NodeType::SGSN, &host, &self.faults)?;
        Ok((
            sgsn,
            Radio::new("SGSN", RadioKind::Sgsn, &host, &self.traffic)?,
        ))
    }

    /// Adds an eNodeB or an RNC on a host of its own.
    pub fn add_radio(&mut self, name: &str, kind: RadioKind) -> Result<Radio> {
        self.added += 1;
        let number = FIRST_RADIO + 1 + self.added;
        let host = self.network.add_host(name, Net::Access, number)?;
        Radio::new(name, kind, &host, &self.traffic)
    }

    /// Adds a PGW on a host of its own.
    pub fn add_pgw(&mut self, name: &str) -> Result<Pgw> {
        let host = self.add_peer_host(name, Net::Core, FIRST_PGW)?;
        Pgw::new(name, &host, &self.traffic, &self.faults)
    }

    fn add_peer_host(&mut self, name: &str, net: Net, after: u8) -> Result<Host> {
        self.added += 1;
        let (number, misbehaviour) = (after + self.added, self.setup.misbehaviour);
        self.network.add_peer_host(name, net, number, misbehaviour)
    }

    /// A new subscriber at the MME and the first eNodeB, of whom the gateway knows nothing yet.
    pub fn ue(&mut self) -> Ue {
        self.subscribers += 1;
        let (imsi, context) = (
            messages::imsi(self.subscribers),
            self.mme.context(self.access.address),
        );
        Ue::new(Some(imsi), context, &self.enb1, &self.call_flow)
    }

    /// An IPv4 PDN connection to the PGW.
    pub fn pdn(&self, apn: &str) -> PdnRequest {
        PdnRequest::new(apn, self.pgw.peer.source())
    }

    /// A new subscriber with one bearer. Its traffic waits for [`Ue::start_traffic`].
    pub fn attach(&mut self) -> Result<Ue> {
        let mut ue = self.ue();
        ue.connect(&self.pdn("internet"))?;
        Ok(ue)
    }

    /// Has the PGW add a dedicated bearer to the PDN connection of the default bearer `linked`.
    pub fn add_bearer(&self, ue: &mut Ue, linked: Ebi, qci: u8) -> Result<Ebi> {
        let asked = self.pgw.create_bearer(ue.pdn(linked)?, qci)?;
        let request = ue.context.expect(MessageType::CREATE_BEARER_REQUEST)?;
        let ebis = ue.accept_bearers(&request)?;
        asked.wait()?.accepted()?;
        Ok(ebis[0])
    }

    /// When this returns, the MME and the PGW have read all that the first gateway had sent them:
    /// its Echo Responses take the same ways.
    pub fn settle(&self) -> Result<()> {
        self.mme.peer.echo(self.access.address)?;
        self.pgw.peer.echo(self.core.address).map(drop)
    }

    /// Stops the traffic, and fails unless every packet and End Marker came, once and in order,
    /// and no node has found a fault.
    pub fn check(&self) -> Result<()> {
        let settled = self
            .traffic
            .stop_all()
            .and_then(|()| self.traffic.end_markers());
        let [down, up] = self.traffic.tallies();
        let verdict = settled.and_then(|_| self.faults.check()).and_then(|()| {
            ensure!(
                down.is_clean() && up.is_clean(),
                "packets came twice or out of order"
            );
            Ok(())
        });
        verdict.map_err(|error| {
            self.sgw.explain(anyhow!(
                "{error:#}
Downlink: {down}
Uplink: {up}"
            ))
        })
    }
}

fn gateway(
    network: &mut Network,
    name: &str,
    number: u8,
    binary: &Path,
    setup: &Setup,
) -> Result<(Gateway, Host, Host)> {
    let access = network.add_host(name, Net::Access, number)?;
    let core = network.join(name, &access.netns, Net::Core, number)?;
    let (near, far, flags) = (access.address, core.address, &setup.flags);
    let args = format!("--s11 {near} --s1u {near} --s5c {far} --s5u {far} {flags}");
    let gateway = Gateway::new(binary, &access.netns, &args)?;
    if let Some(toml) = &setup.config {
        gateway.configure(toml)?;
    }
    Ok((gateway, access, core))
}
