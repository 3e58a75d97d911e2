//! A gateway on the loopback device of a namespace, and the sockets of all its peers. Unlike the
//! lab's nodes, these answer nothing unless they are told to, so a procedure can be left pending.

use std::{
    collections::BTreeMap,
    fs,
    io::{Read, Write},
    net::{IpAddr, Ipv4Addr, Ipv6Addr, TcpListener, TcpStream, UdpSocket},
    path::Path,
};

use anyhow::{Context, Result, bail};
use sgw::{
    lab::{Gateway, Netns, Process, Received, messages, wait_for, wait_until},
    wire::{
        Teid,
        diameter::{self, ResultCode, base::Node},
        gtpv2::{InterfaceType as If, MessageType as Type, *},
        pmip::{self, Ipv4Reply, Lifetime, Options, Status, Vendor},
    },
};

const fn v4(host: u8) -> IpAddr {
    IpAddr::V4(Ipv4Addr::new(127, 0, 1, host))
}

const fn v6(host: u16) -> IpAddr {
    IpAddr::V6(Ipv6Addr::new(0xfd00, 0, 0, 0, 0, 0, 0, host))
}

pub const SGW: IpAddr = v4(1);
pub const SGW_V6: IpAddr = v6(1);
pub const MME: IpAddr = v4(10);
pub const MME2: IpAddr = v4(11);
pub const MME_V6: IpAddr = v6(0x10);
pub const SGSN: IpAddr = v4(12);
pub const PGW: IpAddr = v4(20);
pub const PGW2: IpAddr = v4(21);
pub const PGW3: IpAddr = v4(22);
pub const PGW_V6: IpAddr = v6(0x20);
pub const ENB: IpAddr = v4(30);
pub const ENB2: IpAddr = v4(31);
pub const ENB_V6: IpAddr = v6(0x30);
pub const LMA: IpAddr = v4(40);
pub const LMA_USER_PLANE: IpAddr = v4(41);
pub const PCRF: IpAddr = v4(50);
const GTP_C_PEERS: [IpAddr; 8] = [MME, MME2, MME_V6, SGSN, PGW, PGW2, PGW3, PGW_V6];

pub const ACCEPTED: Cause = Cause::REQUEST_ACCEPTED;
/// The restart counter of every peer that has not restarted.
pub const RECOVERY: Recovery = Recovery(1);
/// The EBI that the MME gives a bearer, by its QCI.
const fn ebi_of(qci: u8) -> Ebi {
    Ebi(7 + qci)
}

pub struct Peers {
    /// Its process is `running`, since a replay must set its environment.
    pub sgw: Gateway,
    running: Option<Process>,
    gtp_c: BTreeMap<IpAddr, UdpSocket>,
    lma: UdpSocket,
    pcrf: TcpListener,
    /// The gateway's connection to the PCRF, with the bytes that are yet to be read from it.
    diameter: Option<(TcpStream, Vec<u8>)>,
    sequence: u32,
}

impl Peers {
    pub fn new(binary: &Path) -> Result<Self> {
        sgw_tests::require_root();
        let netns = Netns::new()?;
        netns.ip("link set lo up")?;
        for address in [SGW_V6, MME_V6, PGW_V6, ENB_V6] {
            netns.ip(&format!("address add {address} dev lo nodad"))?;
        }
        netns.ip(&format!("address add {SGW}/32 dev lo"))?;
        let bind = |address, port| {
            let socket = netns.udp((address, port))?;
            socket.set_nonblocking(true)?;
            anyhow::Ok(socket)
        };
        let gtp_c = GTP_C_PEERS.map(|address| Ok((address, bind(address, PORT)?)));
        let pcrf = netns.run(|| Ok(TcpListener::bind((PCRF, diameter::PORT))?))?;
        pcrf.set_nonblocking(true)?;
        Ok(Self {
            sgw: Gateway::new(binary, &netns, "")?,
            running: None,
            gtp_c: gtp_c.into_iter().collect::<Result<_>>()?,
            lma: bind(LMA, pmip::PORT)?,
            pcrf,
            diameter: None,
            sequence: 0,
        })
    }

    /// Starts the gateway with these settings besides its addresses, and waits until it serves.
    pub fn start(&mut self, settings: &str, environment: &[(&str, String)]) -> Result<()> {
        let flags = ["s11", "s5c", "s1u", "s5u"];
        let addresses = flags.map(|flag| format!("{flag} = ['{SGW}', '{SGW_V6}']\n"));
        let (config, log) = (self.file("sgw.toml"), self.file("log"));
        fs::write(&config, addresses.concat() + settings)?;
        let mut command = self.sgw.command("run --max-bearers 1000");
        command
            .arg("--config")
            .arg(config)
            .envs(environment.iter().cloned());
        command.stderr(fs::File::create(log)?);
        let process = self.running.insert(Process::spawn(command)?);
        wait_until("the gateway to serve", || match process.try_wait()? {
            Some(status) => bail!("the gateway ended ({status}):\n{}", self.sgw.log()),
            None => Ok(self.sgw.log().contains("is ready")),
        })
    }

    /// The harness keeps a gateway's config and log beside its state directory.
    fn file(&self, name: &str) -> std::path::PathBuf {
        self.sgw.state_dir().with_file_name(name)
    }

    pub fn process(&mut self) -> Result<&mut Process> {
        self.running.as_mut().context("the gateway does not run")
    }

    /// `kill -9`.
    pub fn kill(&mut self) {
        let pid = self.running.as_ref().map(|process| process.id());
        (self.running, self.diameter) = (None, None);
        // libfaketime removes these only when its process exits in good order.
        for name in ["faketime_shm", "sem.faketime_sem"] {
            pid.map(|pid| fs::remove_file(format!("/dev/shm/{name}_{pid}")));
        }
    }

    /// Sends any bytes to the gateway's GTP-C port.
    pub fn send_bytes(&self, from: IpAddr, bytes: &[u8]) -> Result<()> {
        let gateway = if from.is_ipv4() { SGW } else { SGW_V6 };
        self.gtp_c[&from].send_to(bytes, (gateway, PORT))?;
        Ok(())
    }

    /// Sends a new request, and returns its bytes.
    pub fn send(
        &mut self,
        from: IpAddr,
        kind: Type,
        teid: Teid,
        fill: impl FnOnce(&mut Builder<'_>),
    ) -> Result<Vec<u8>> {
        self.sequence += 1;
        let flag = if kind.is_command() {
            Sequence::COMMAND
        } else {
            0
        };
        let request = build(
            Header::new(kind, teid, Sequence(flag | self.sequence)),
            fill,
        );
        self.send_bytes(from, &request).map(|()| request)
    }

    /// Sends a request that the gateway accepts without asking anybody.
    pub fn ask(
        &mut self,
        from: IpAddr,
        kind: Type,
        teid: Teid,
        fill: impl FnOnce(&mut Builder<'_>),
    ) -> Result<Received> {
        self.send(from, kind, teid, fill)?;
        let response = self.expect(from, kind.response().context("no request")?)?;
        match response.cause() {
            Some(_) => response.accepted(),
            None => Ok(response),
        }
    }

    fn receive(&self, at: IpAddr) -> Option<Received> {
        let mut buffer = [0; 4096];
        let (length, from) = self.gtp_c[&at].recv_from(&mut buffer).ok()?;
        let messages = Received::parse(from, &buffer[..length]);
        messages.expect("a well-formed message").into_iter().next()
    }

    /// The next message that has come for any peer.
    pub fn receive_any(&self) -> Option<(IpAddr, Received)> {
        let mut peers = GTP_C_PEERS.into_iter();
        peers.find_map(|at| Some((at, self.receive(at)?)))
    }

    /// Waits for a message of this kind. Those before it stay unanswered.
    pub fn expect(&self, at: IpAddr, kind: Type) -> Result<Received> {
        let next = || std::iter::from_fn(|| self.receive(at)).find(|it| it.kind() == kind);
        let message = wait_for(&format!("a {kind} at {at}"), || Ok(next()));
        message.map_err(|error| self.sgw.explain(error))
    }

    /// Waits for a request of this kind, and accepts it.
    pub fn accept_next(&self, at: IpAddr, kind: Type) -> Result<Received> {
        let request = self.expect(at, kind)?;
        self.accept(at, &request).map(|()| request)
    }

    /// Accepts any request of the gateway. The response follows from the request alone, so it is
    /// the same in every replay. A command is refused, since accepting it takes a new request.
    pub fn accept(&self, at: IpAddr, request: &Received) -> Result<()> {
        let ies = request.ies();
        let response = request.response(Teid(0), |out| match request.kind() {
            Type::ECHO_REQUEST => _ = out.put(0, RECOVERY),
            Type::CREATE_SESSION_REQUEST => {
                let Fteid { teid, .. } = ies.get(0).expect("a Sender F-TEID");
                let user = |ebi: Ebi| Fteid::new(If::S5U_PGW, Teid(teid.0 ^ u32::from(ebi.0)), at);
                let bearers: Vec<_> = request.bearers().map(|(ebi, _)| (ebi, user(ebi))).collect();
                let paa = addresses_for(teid.0, ies.get(0).unwrap_or(PdnType::IPV4));
                messages::session_created(out, Fteid::new(If::S5C_PGW, teid, at), paa, &bearers);
                out.put(0, RECOVERY);
                if ies.has(IeType::FQ_CSID, 0) {
                    out.raw(IeType::FQ_CSID, 0, &FqCsid::encode_one(at, 1));
                }
            }
            Type::CREATE_BEARER_REQUEST => {
                out.put(0, ACCEPTED);
                for (_, bearer) in request.bearers() {
                    let qos: BearerQos = bearer.get(0).expect("a QoS");
                    let (ebi, gateway) = (ebi_of(qos.qci), bearer.get(0).expect("an F-TEID"));
                    messages::created_bearer(out, ebi, enb(ENB, request.header.teid, ebi), gateway);
                }
            }
            Type::DELETE_BEARER_REQUEST => {
                let dedicated = ies.all(IeType::EBI, 1).filter_map(Ie::decode);
                messages::verdict(out, ACCEPTED, dedicated);
                out.put_some(0, ies.get::<Ebi>(0));
            }
            kind if kind.is_command() => {
                messages::verdict(out, Cause::NO_RESOURCES_AVAILABLE, request.ebis());
            }
            _ => messages::verdict(out, ACCEPTED, request.ebis()),
        });
        self.send_bytes(at, &response)
    }

    pub fn refuse(&self, at: IpAddr, request: &Received, cause: Cause) -> Result<()> {
        let fill = |out: &mut Builder<'_>| messages::verdict(out, cause, request.ebis());
        self.send_bytes(at, &request.response(Teid(0), fill))
    }

    /// The next message that has come for the LMA.
    pub fn lma_receive(&self) -> Option<Vec<u8>> {
        let mut buffer = [0; 2048];
        let length = self.lma.recv(&mut buffer).ok()?;
        Some(buffer[..length].to_vec())
    }

    pub fn lma_send(&self, header: pmip::Header, options: Options<'_>) -> Result<()> {
        let bytes = pmip::Message { header, options }.encode();
        self.lma.send_to(&bytes, (SGW, pmip::PORT))?;
        Ok(())
    }

    /// Answers a heartbeat, or accepts a binding for no longer than `longest`.
    pub fn lma_accept(&self, bytes: &[u8], longest: Lifetime) -> Result<()> {
        let pmip::Message { header, options } = pmip::Message::parse(bytes)?;
        match header {
            pmip::Header::HeartbeatRequest { sequence } => {
                let (unsolicited, restart_counter) = (false, Some(RECOVERY.0.into()));
                let header = pmip::Header::HeartbeatResponse {
                    sequence,
                    unsolicited,
                };
                self.lma_send(
                    header,
                    Options {
                        restart_counter,
                        ..Options::default()
                    },
                )
            }
            pmip::Header::Update { sequence, lifetime } => {
                let Paa { v4, v6, .. } =
                    addresses_for(options.gre_key.unwrap_or(0), PdnType::IPV4V6);
                let is_id = |(kind, _): &&_| *kind == Vendor::PDN_CONNECTION_ID;
                let reply = Options {
                    nai: options.nai,
                    gre_key: options.gre_key.map(|key| !key),
                    prefix: options.prefix.map(|_| v6),
                    ipv4_reply: options.ipv4_request.map(|_| Ipv4Reply {
                        status: 0,
                        address: v4,
                    }),
                    user_plane: Some(LMA_USER_PLANE),
                    vendor: options.vendor.iter().filter(is_id).cloned().collect(),
                    ..Options::default()
                };
                let (status, lifetime) = (Status::ACCEPTED, Lifetime(lifetime.0.min(longest.0)));
                self.lma_send(
                    pmip::Header::Acknowledgement {
                        status,
                        sequence,
                        lifetime,
                    },
                    reply,
                )
            }
            _ => Ok(()),
        }
    }

    /// The next request that has come for the PCRF. The gateway's answers are skipped.
    pub fn pcrf_receive(&mut self) -> Result<Option<Vec<u8>>> {
        if let Ok((stream, _)) = self.pcrf.accept() {
            stream.set_nonblocking(true)?;
            stream.set_nodelay(true)?;
            self.diameter = Some((stream, Vec::new()));
        }
        let Some((stream, unread)) = &mut self.diameter else {
            return Ok(None);
        };
        // It ends with `WouldBlock`, and keeps what it has read.
        let _ = stream.read_to_end(unread);
        while let Some(&start) = unread.first_chunk()
            && let length = diameter::frame_length(start)?
            && length <= unread.len()
        {
            let bytes: Vec<u8> = unread.drain(..length).collect();
            if diameter::Message::parse(&bytes)?.header.is_request {
                return Ok(Some(bytes));
            }
        }
        Ok(None)
    }

    pub fn pcrf_send(&mut self, bytes: &[u8]) -> Result<()> {
        let (stream, _) = self.diameter.as_mut().context("no Diameter connection")?;
        Ok(stream.write_all(bytes)?)
    }

    /// Answers a request with success, and with what `fill` adds.
    pub fn pcrf_accept(
        &mut self,
        bytes: &[u8],
        fill: impl FnOnce(&mut diameter::Builder),
    ) -> Result<()> {
        let request = diameter::Message::parse(bytes)?;
        let node = Node {
            host: "pcrf.example.org".into(),
            realm: "example.org".into(),
            address: PCRF,
        };
        self.pcrf_send(&node.answer(&request, ResultCode::SUCCESS, |avps| {
            if request.header.command == diameter::Command::CAPABILITIES_EXCHANGE {
                node.put_capabilities(avps);
            }
            fill(avps);
        }))
    }
}

impl Drop for Peers {
    fn drop(&mut self) {
        self.kill();
    }
}

/// An eNodeB's end of a bearer of the UE that has the TEID `ue` at its MME.
pub fn enb(address: IpAddr, ue: Teid, ebi: Ebi) -> Fteid {
    Fteid::new(If::S1U_ENODEB, Teid(ue.0 << 8 | u32::from(ebi.0)), address)
}

/// The UE's addresses in the session with this TEID or GRE key.
fn addresses_for(session: u32, pdn_type: PdnType) -> Paa {
    let mut paa = Paa::unassigned(pdn_type);
    if paa.has_v4() {
        paa.v4 = Ipv4Addr::from_bits(0x6440_0000 | session & 0x3f_ffff);
    }
    if paa.has_v6() {
        paa.v6 = Ipv6Addr::from_bits(0x2001_0db8 << 96 | u128::from(session) << 64 | 1);
    }
    paa
}
