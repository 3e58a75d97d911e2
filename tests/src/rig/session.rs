//! Bearers that are set up over GTPv2-C, between user-plane peers of the test's choice.

use std::net::IpAddr;

use anyhow::{Context, Result};
use sgw::{
    lab::{
        Faults, Netns, Peer as Node,
        messages::{self, CreateSession, ModifyBearer, NewBearer, endpoint, find_fteid},
    },
    tunnel::Endpoint,
    wire::{
        Teid,
        gtpv2::{Ebi, Fteid, InterfaceType, MessageType, PORT, Paa},
    },
};

use super::{Commands, Peer, Relay, relay::new_teid};

/// The control plane of an MME and of a PGW.
pub struct Core {
    pub mme: Node,
    pub pgw: Node,
    s11: IpAddr,
}

impl Core {
    /// Each node is at an address that its namespace has.
    pub fn new(s11: &str, mme: (&Netns, IpAddr), pgw: (&Netns, IpAddr)) -> Result<Self> {
        let node = |name, (netns, address): (&Netns, IpAddr)| {
            Node::new(name, netns, (address, PORT).into(), &Faults::default())
        };
        Ok(Self {
            mme: node("MME", mme)?,
            pgw: node("PGW", pgw)?,
            s11: s11.parse()?,
        })
    }

    /// Each node is at the address of a user-plane peer, and the MME's S11 peer is the access
    /// peer's gateway address.
    pub fn beside(access: &Peer, core: &Peer) -> Result<Self> {
        let [mme, pgw] = [access, core].map(|peer| (&peer.link.netns, peer.address));
        Self::new(&access.gateway.to_string(), mme, pgw)
    }

    /// Attaches a new UE with one bearer, and returns it with its uplink and its downlink.
    pub fn attach<'a>(
        &'a self,
        gateway: &'a dyn Commands,
        qci: u8,
        (enb, pgw): (&'a Peer, &'a Peer),
    ) -> Result<(Session<'a>, Relay<'a>, Relay<'a>)> {
        let far = Fteid::new(InterfaceType::S5U_PGW, new_teid(), pgw.address);
        let session = self.create_session(qci, far)?;
        let relay = |from, to, local: Fteid, remote| Relay {
            gateway,
            from,
            to,
            local: local.teid,
            remote,
        };
        let up = relay(enb, pgw, session.uplink, far.teid);
        let down = session.switch(relay(pgw, enb, session.downlink, Teid(0)), enb)?;
        Ok((session, up, down))
    }

    /// Create Session, in which the PGW names `far` as its end of the bearer.
    pub fn create_session(&self, qci: u8, far: Fteid) -> Result<Session<'_>> {
        let own = |node: &Node, interface| Fteid::new(interface, node.new_teid(), node.address());
        let (sender, bearers) = (
            own(&self.mme, InterfaceType::S11_MME),
            [NewBearer::new(Session::BEARER, qci)],
        );
        let imsi = messages::imsi(sender.teid.0.into());
        let attach = CreateSession::attach(imsi, sender, self.pgw.address(), &bearers);
        let kind = MessageType::CREATE_SESSION_REQUEST;
        let first = Endpoint {
            address: self.s11,
            teid: Teid(0),
        };
        let asked = self
            .mme
            .begin(first, kind, |it| messages::create_session(it, &attach))?;

        let request = self.pgw.expect(kind)?;
        let s5c: Fteid = request.ies().get(0).context("no S5 F-TEID")?;
        let (control, paa) = (
            own(&self.pgw, InterfaceType::S5C_PGW),
            Paa::ipv4([10, 45, 0, 2].into()),
        );
        self.pgw.respond(&request, s5c.teid, |it| {
            messages::session_created(it, control, paa, &[(Session::BEARER, far)])
        })?;

        let response = asked.wait()?.accepted()?;
        let s11: Fteid = response.ies().get(0).context("no S11 F-TEID")?;
        let user = |message: &sgw::lab::Received, interface| {
            let mut bearers = message.bearers();
            let found = bearers.find_map(|(_, ies)| find_fteid(ies, interface));
            found.with_context(|| format!("{message:?} has no {interface}"))
        };
        Ok(Session {
            mme: &self.mme,
            control: Endpoint {
                address: self.s11,
                ..endpoint(s11)
            },
            s5c: endpoint(s5c),
            uplink: user(&response, InterfaceType::S1U_SGW)?,
            downlink: user(&request, InterfaceType::S5U_SGW)?,
        })
    }
}

/// A UE with one bearer, and the gateway's ends of it.
pub struct Session<'a> {
    mme: &'a Node,
    pub control: Endpoint,
    pub s5c: Endpoint,
    pub uplink: Fteid,
    pub downlink: Fteid,
}

impl Session<'_> {
    pub const BEARER: Ebi = Ebi(5);

    /// Sends Modify Bearer Request with this eNodeB F-TEID.
    pub fn modify(&self, enb: Fteid) -> Result<()> {
        let modify = ModifyBearer {
            bearers: &[(Self::BEARER, enb)],
            ..ModifyBearer::default()
        };
        let kind = MessageType::MODIFY_BEARER_REQUEST;
        let response = self.mme.request(self.control, kind, |it| {
            messages::modify_bearer(it, &modify)
        })?;
        response.accepted().map(drop)
    }

    /// Moves the downlink to a new TEID at `to`.
    pub fn switch<'a>(&self, down: Relay<'a>, to: &'a Peer) -> Result<Relay<'a>> {
        let remote = new_teid();
        self.modify(Fteid::new(InterfaceType::S1U_ENODEB, remote, to.address))?;
        Ok(Relay { to, remote, ..down })
    }
}
