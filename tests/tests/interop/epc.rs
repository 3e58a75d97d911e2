//! An MME, an SMF, a UPF and two eNodeBs whose messages have the IEs that Open5GS's have.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket};

use anyhow::{Context, Result, ensure};
use sgw::{
    lab::{
        Faults, Gateway, Netns, Peer, Pending, Received, TIMEOUT,
        messages::{self, CreateSession, NewBearer, endpoint, find_fteid},
    },
    tunnel::Endpoint,
    wire::{
        Teid, gtpu,
        gtpv2::{InterfaceType as If, MessageType as Kind, *},
    },
};
use sgw_tests::{require_root, sgw};

const MME: IpAddr = loopback(2);
const SGW_C: IpAddr = loopback(3);
const SMF: IpAddr = loopback(4);
const UPF: IpAddr = loopback(7);
/// The eNodeBs of Open5GS's tests share their addresses with the MME and with the gateway.
const ENBS: [IpAddr; 2] = [MME, SGW_C];
/// The control TEID that the MME and the SMF each give the UE.
pub const CONTROL: Teid = Teid(1);
pub const DEFAULT: Ebi = Ebi(5);
pub const VOICE: Ebi = Ebi(6);

const fn loopback(host: u8) -> IpAddr {
    IpAddr::V4(Ipv4Addr::new(127, 0, 0, host))
}

/// One end of the user plane.
pub struct Node(UdpSocket);

impl Node {
    pub fn send(&self, to: IpAddr, message: &[u8]) -> Result<()> {
        self.0.send_to(message, (to, gtpu::PORT))?;
        Ok(())
    }

    /// The next message that is not an Echo Request.
    pub fn next(&self) -> Result<Vec<u8>> {
        let mut buffer = [0; 2048];
        loop {
            let length = self.0.recv(&mut buffer).context("no GTP-U message came")?;
            if gtpu::Packet::parse(&buffer[..length])?.kind() != gtpu::kind::ECHO_REQUEST {
                return Ok(buffer[..length].to_vec());
            }
        }
    }

    /// Sends a packet into the gateway's tunnel, which `to` must then get with `teid`.
    pub fn reaches(&self, tunnel: Endpoint, to: &Node, teid: Teid) -> Result<()> {
        self.send(tunnel.address, &gtpu::g_pdu(tunnel.teid, b"ping"))?;
        let got = to.next()?;
        ensure!(got == gtpu::g_pdu(teid, b"ping"), "got {got:02x?}");
        Ok(())
    }
}

pub struct Epc {
    pub sgw: Gateway,
    pub mme: Peer,
    pub smf: Peer,
    pub upf: Node,
    pub enbs: [Node; 2],
}

/// The gateway's ends of one PDN connection.
pub struct Session {
    pub s11: Endpoint,
    pub s5c: Endpoint,
    pub uplink: Endpoint,
    pub downlink: Endpoint,
}

impl Epc {
    pub fn start() -> Result<Self> {
        Self::start_with("")
    }

    /// Starts the gateway with these extra flags.
    pub fn start_with(more: &str) -> Result<Self> {
        require_root();
        let (netns, faults) = (Netns::new()?, Faults::default());
        let flags = "--s11 127.0.0.3 --s5c 127.0.0.3 --s1u 127.0.0.6 --s5u 127.0.0.6";
        let mut sgw = Gateway::new(sgw(), &netns, &format!("{flags} --max-bearers 64 {more}"))?;
        sgw.start()?;
        let node = |address| {
            let socket = netns.udp((address, gtpu::PORT))?;
            socket.set_read_timeout(Some(TIMEOUT))?;
            anyhow::Ok(Node(socket))
        };
        Ok(Self {
            sgw,
            mme: Peer::new("MME", &netns, (MME, PORT).into(), &faults)?,
            smf: Peer::new("SMF", &netns, (SMF, PORT).into(), &faults)?,
            upf: node(UPF)?,
            enbs: [node(ENBS[0])?, node(ENBS[1])?],
        })
    }

    /// Create Session and Modify Bearer, at the first eNodeB.
    pub fn attach(&self) -> Result<Session> {
        let session = self.create_session()?;
        self.modify(&session, 0, &[DEFAULT])?;
        Ok(session)
    }

    pub fn create_session(&self) -> Result<Session> {
        let asked = self.begin_session(&[NewBearer::new(DEFAULT, 9)], |_| ())?;
        let request = self.smf.expect(Kind::CREATE_SESSION_REQUEST)?;
        self.smf.respond(&request, CONTROL, |out| {
            let (control, user) = (Fteid::new(If::S5C_PGW, CONTROL, SMF), upf(DEFAULT));
            let paa = Paa::ipv4(Ipv4Addr::new(10, 45, 0, 2));
            messages::session_created(out, control, paa, &[(DEFAULT, user)]);
        })?;
        let response = asked.wait()?.accepted()?;

        // Open5GS's MME fails the attach without any of these.
        let bearer = first_bearer(&response)?;
        at(response.ies(), 1, If::S5C_PGW)?;
        at(bearer, 2, If::S5U_PGW)?;
        ensure!(response.ies().has(IeType::PAA, 0), "no PAA");
        Session::of(&request, &response, 2)
    }

    /// X2 handover from another gateway, to the second eNodeB.
    pub fn relocate(&self) -> Result<Session> {
        let bearer = NewBearer {
            access: Some(enb(If::S1U_ENODEB, 1, DEFAULT)),
            ..NewBearer::new(DEFAULT, 9)
        };
        let asked = self.begin_session(&[], |out| {
            out.put(0, Indication::of(&[Flag::OI]))
                .bearer(0, |context| {
                    context.put(0, DEFAULT).put_some(0, bearer.access);
                    // The specification has the PGW's F-TEID at instance 3.
                    context.put(2, upf(DEFAULT)).put(0, bearer.qos);
                });
        })?;
        let request = self.smf.expect(Kind::MODIFY_BEARER_REQUEST)?;
        self.smf.respond(&request, CONTROL, |out| {
            // Open5GS's SMF gives the bearers no Cause of their own.
            messages::bearer_list(out.put(0, Cause::REQUEST_ACCEPTED), 0, &[DEFAULT]);
        })?;
        Session::of(&request, &asked.wait()?.accepted()?, 1)
    }

    /// With no `bearers`, this is a relocation, and `more` adds them.
    fn begin_session(
        &self,
        bearers: &[NewBearer],
        more: impl FnOnce(&mut Builder<'_>),
    ) -> Result<Pending> {
        let sender = Fteid::new(If::S11_MME, CONTROL, MME);
        let mut request = CreateSession::attach(messages::imsi(1), sender, SMF, bearers);
        request.pgw.teid = if bearers.is_empty() { CONTROL } else { Teid(0) };
        let to = Endpoint {
            address: SGW_C,
            teid: Teid(0),
        };
        self.mme.begin(to, Kind::CREATE_SESSION_REQUEST, |out| {
            messages::create_session(out, &request);
            more(out);
        })
    }

    /// The first eNodeB says that it does not know the default bearer.
    pub fn complain(&self, session: &Session) -> Result<()> {
        let teid = enb(If::S1U_ENODEB, 0, DEFAULT).teid;
        let complaint = gtpu::error_indication(teid, ENBS[0], gtpu::PORT);
        self.enbs[0].send(session.uplink.address, &complaint)
    }

    pub fn release(&self, session: &Session) -> Result<()> {
        let kind = Kind::RELEASE_ACCESS_BEARERS_REQUEST;
        let response = self
            .mme
            .request(session.s11, kind, |out| _ = out.put(0, NodeType::MME))?;
        response.accepted().map(drop)
    }

    /// Moves bearers to an eNodeB.
    pub fn modify(&self, session: &Session, to: usize, ebis: &[Ebi]) -> Result<()> {
        let asked = self.begin_modify(session, to, ebis, None)?;
        asked.wait()?.accepted().map(drop)
    }

    /// With a `cell`, the SMF is to hear of it. Open5GS names one in every Service Request.
    pub fn begin_modify(
        &self,
        session: &Session,
        to: usize,
        ebis: &[Ebi],
        cell: Option<u16>,
    ) -> Result<Pending> {
        let moved = ebis.iter().map(|&ebi| (ebi, enb(If::S1U_ENODEB, to, ebi)));
        let bearers = &moved.collect::<Vec<_>>();
        let request = messages::ModifyBearer {
            bearers,
            cell,
            ..Default::default()
        };
        self.mme
            .begin(session.s11, Kind::MODIFY_BEARER_REQUEST, |out| {
                messages::modify_bearer(out, &request)
            })
    }

    /// The SMF asks for a voice bearer, with no Charging ID. Gives its request, and the MME's copy.
    pub fn offer_voice(&self, session: &Session) -> Result<(Pending, Received)> {
        let asked = self
            .smf
            .begin(session.s5c, Kind::CREATE_BEARER_REQUEST, |out| {
                out.put(0, DEFAULT).bearer(0, |context| {
                    context
                        .put(0, Ebi(0))
                        .raw(IeType::BEARER_TFT, 0, &messages::tft(5060));
                    context.put(1, upf(VOICE)).put(0, messages::qos(1));
                });
            })?;
        Ok((asked, self.mme.expect(Kind::CREATE_BEARER_REQUEST)?))
    }

    /// Accepts the voice bearer at the first eNodeB, and returns the gateway's uplink end.
    pub fn accept_voice(&self, session: &Session, request: &Received) -> Result<Endpoint> {
        let uplink = at(first_bearer(request)?, 0, If::S1U_SGW)?;
        let (access, gateway) = (
            enb(If::S1U_ENODEB, 0, VOICE),
            messages::fteid(If::S1U_SGW, uplink),
        );
        self.mme.respond(request, session.s11.teid, |out| {
            messages::created_bearer(out.put(0, Cause::REQUEST_ACCEPTED), VOICE, access, gateway);
        })?;
        Ok(uplink)
    }
}

impl Session {
    /// Reads the gateway's F-TEIDs from its request to the SMF and its response to the MME.
    fn of(request: &Received, response: &Received, instance: u8) -> Result<Self> {
        Ok(Self {
            s11: at(response.ies(), 0, If::S11_S4_SGW)?,
            s5c: at(request.ies(), 0, If::S5C_SGW)?,
            uplink: at(first_bearer(response)?, 0, If::S1U_SGW)?,
            downlink: at(first_bearer(request)?, instance, If::S5U_SGW)?,
        })
    }
}

/// An eNodeB's F-TEID. It always has an IPv6 address too, which nothing can reach.
pub fn enb(interface: If, index: usize, ebi: Ebi) -> Fteid {
    let teid = Teid(u32::from_be_bytes([0, interface.0, index as u8, ebi.0]));
    Fteid {
        v6: Some(Ipv6Addr::new(0xfd00, 0, 0, 0, 0, 0, 0, 2 + index as u16)),
        ..Fteid::new(interface, teid, ENBS[index])
    }
}

pub fn upf(ebi: Ebi) -> Fteid {
    Fteid::new(If::S5U_PGW, Teid(0x700 + u32::from(ebi.0)), UPF)
}

pub fn first_bearer(message: &Received) -> Result<Ies<'_>> {
    let bearer = message.ies().bearers(0).next();
    bearer.with_context(|| format!("{} has no Bearer Context", message.kind()))
}

/// The F-TEID at the one instance where Open5GS looks for it.
pub fn at(ies: Ies<'_>, instance: u8, interface: If) -> Result<Endpoint> {
    let found = ies
        .get::<Fteid>(instance)
        .filter(|it| it.interface == interface);
    let elsewhere = find_fteid(ies, interface);
    let problem = || format!("no {interface} F-TEID at instance {instance}, but {elsewhere:?}");
    found.map(endpoint).with_context(problem)
}
