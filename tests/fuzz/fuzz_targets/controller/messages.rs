//! The messages of MMEs, SGSNs and PGWs, well formed but with no regard for the gateway's state.

use std::net::{IpAddr, Ipv4Addr};

use arbitrary::Arbitrary;
use sgw_sim::{
    messages::{self, CreateSession, ModifyBearer, NewBearer, find_fteid},
    rig::host,
};
use sgw_wire::{
    Teid,
    gtpv2::{InterfaceType as If, MessageType as Kind, *},
};

/// One of two MMEs and an SGSN.
#[derive(Debug, Clone, Copy, Arbitrary)]
pub struct CoreNode(pub u8);

impl CoreNode {
    pub fn address(self) -> IpAddr {
        host(10 + self.0 % 3)
    }

    fn is_sgsn(self) -> bool {
        self.0 % 3 == 2
    }

    fn control(self) -> Fteid {
        let interface = [If::S11_MME, If::S4C_SGSN][usize::from(self.is_sgsn())];
        Fteid::new(interface, Teid(1 + u32::from(self.0 >> 6)), self.address())
    }

    fn rat(self) -> RatType {
        [RatType::EUTRAN, RatType::UTRAN][usize::from(self.is_sgsn())]
    }

    /// A downlink F-TEID at one of its two cells.
    fn access(self, ebi: Ebi) -> Fteid {
        let cell = self.0 >> 5 & 1;
        let of_sgsn = [If::S4U_SGSN, If::S12_RNC][usize::from(cell)];
        let interface = [If::S1U_ENODEB, of_sgsn][usize::from(self.is_sgsn())];
        Fteid::new(interface, Teid(ebi.0.into()), host(30 + cell))
    }
}

pub fn pgw_address(choice: u8) -> IpAddr {
    host(20 + choice % 2)
}

fn pgw_user(ebi: Ebi) -> Fteid {
    Fteid::new(If::S5U_PGW, Teid(0x500 + u32::from(ebi.0)), host(22))
}

/// A set of the EBIs 5 to 8.
#[derive(Debug, Clone, Copy, Arbitrary)]
pub struct Ebis(pub u8);

impl Ebis {
    fn list(self) -> Vec<Ebi> {
        let set = (0..4).filter(|bit| self.0 >> bit & 1 != 0);
        set.map(|bit| Ebi(5 + bit)).collect()
    }

    fn first(self) -> Ebi {
        self.list().first().copied().unwrap_or(Ebi(5))
    }

    /// A second set, which is mostly empty.
    fn others(self) -> Vec<Ebi> {
        Self(if self.0 >> 7 == 1 {
            self.0 >> 3 & 14
        } else {
            0
        })
        .list()
    }
}

/// A set of the flags that steer procedures.
#[derive(Debug, Clone, Copy, Arbitrary)]
pub struct Flags(pub u8);

impl Flags {
    fn indication(self) -> Indication {
        use Flag as F;
        let flags = [
            F::OI,
            F::HI,
            F::PS,
            F::ISRAI,
            F::SI,
            F::DTF,
            F::UIMSI,
            F::PT,
        ];
        let add = |all: Indication, (bit, flag)| all.with(flag, self.0 >> bit & 1 != 0);
        flags
            .into_iter()
            .enumerate()
            .fold(Indication::default(), add)
    }
}

#[derive(Debug, Clone, Copy, Arbitrary)]
pub enum AccessRequest {
    CreateSession {
        who: u8,
        flags: Flags,
    },
    Modify {
        parts: u8,
        flags: Flags,
    },
    DeleteSession(Flags),
    ReleaseAccessBearers,
    CreateForwarding {
        alone: bool,
    },
    DeleteForwarding,
    ModifyBearerCommand,
    DeleteBearerCommand,
    BearerResourceCommand,
    /// Any type, with the IEs that the notifications have.
    Other(u8),
}

impl AccessRequest {
    pub fn kind(self) -> Kind {
        match self {
            Self::CreateSession { .. } => Kind::CREATE_SESSION_REQUEST,
            Self::Modify { parts: 0xc0.., .. } => Kind::MODIFY_ACCESS_BEARERS_REQUEST,
            Self::Modify { .. } => Kind::MODIFY_BEARER_REQUEST,
            Self::DeleteSession(_) => Kind::DELETE_SESSION_REQUEST,
            Self::ReleaseAccessBearers => Kind::RELEASE_ACCESS_BEARERS_REQUEST,
            Self::CreateForwarding { .. } => Kind::CREATE_INDIRECT_DATA_FORWARDING_TUNNEL_REQUEST,
            Self::DeleteForwarding => Kind::DELETE_INDIRECT_DATA_FORWARDING_TUNNEL_REQUEST,
            Self::ModifyBearerCommand => Kind::MODIFY_BEARER_COMMAND,
            Self::DeleteBearerCommand => Kind::DELETE_BEARER_COMMAND,
            Self::BearerResourceCommand => Kind::BEARER_RESOURCE_COMMAND,
            Self::Other(kind) => Kind(kind),
        }
    }

    pub fn fill(self, out: &mut Builder<'_>, node: CoreNode, ebis: Ebis) {
        let ebi = ebis.first();
        match self {
            Self::CreateSession { who, flags } => create_session(out, node, ebis, who, flags),
            Self::Modify { parts, flags } => {
                let moved = ebis.list().into_iter().map(|ebi| (ebi, node.access(ebi)));
                let request = ModifyBearer {
                    sender: (parts & 1 != 0).then(|| node.control()),
                    rat: (parts & 2 != 0).then(|| node.rat()),
                    cell: (parts & 4 != 0).then_some(parts.into()),
                    flags: flags.indication(),
                    bearers: &moved.collect::<Vec<_>>(),
                    removed: &ebis.others(),
                };
                messages::modify_bearer(out, &request);
            }
            Self::DeleteSession(flags) => messages::delete_session(out, ebi, flags.indication()),
            Self::CreateForwarding { alone } => {
                out.put_some(0, alone.then(|| node.control()));
                let ways = [If::ENODEB_DL_FORWARDING, If::ENODEB_UL_FORWARDING];
                let to = |ebi| {
                    ways.map(|interface| Fteid {
                        interface,
                        ..node.access(ebi)
                    })
                };
                let bearers = ebis.list().into_iter().map(|ebi| (ebi, to(ebi).to_vec()));
                messages::create_forwarding(out, &bearers.collect::<Vec<_>>());
            }
            Self::ModifyBearerCommand => messages::update_bearer(out, ebi, 8),
            Self::DeleteBearerCommand => messages::bearer_list(out, 0, &ebis.list()),
            Self::BearerResourceCommand => {
                out.put(0, ebi).raw(IeType::PTI, 0, &[1]);
                out.raw(IeType::TAD, 0, &messages::tft(5060));
            }
            Self::ReleaseAccessBearers | Self::DeleteForwarding => {}
            Self::Other(_) => {
                out.put(0, messages::imsi(0)).put(0, ebi).put(0, node.rat());
                out.put(0, Cause::UE_NOT_RESPONDING);
                put_set(out, 0, node.address());
            }
        }
    }
}

fn create_session(out: &mut Builder<'_>, node: CoreNode, ebis: Ebis, who: u8, flags: Flags) {
    let (relocation, connected) = (who & 0x10 != 0, who & 0x20 != 0);
    let bearer = |ebi| NewBearer {
        pgw: relocation.then(|| pgw_user(ebi)),
        access: connected.then(|| node.access(ebi)),
        ..NewBearer::new(ebi, ebi.0)
    };
    let bearers: Vec<_> = ebis.list().into_iter().map(bearer).collect();
    let (imsi, pgw) = (messages::imsi((who & 1).into()), pgw_address(who >> 1));
    let mut request = CreateSession::attach(imsi, node.control(), pgw, &bearers);
    let removed = ebis.others();
    (request.rat, request.flags, request.removed) = (node.rat(), flags.indication(), &removed);
    request.pgw.teid = Teid(relocation.into());
    request.apn = ["internet", "sos", "local", "ims"][usize::from(who >> 2 & 3)];
    request.imsi = request.imsi.filter(|_| who < 0xe0);
    messages::create_session(out, &request);
    if who & 0x40 != 0 {
        put_set(out, 0, node.address());
    }
}

/// The FQ-CSID of a node's only set of connections.
fn put_set(out: &mut Builder<'_>, instance: u8, node: IpAddr) {
    out.raw(IeType::FQ_CSID, instance, &FqCsid::encode_one(node, 1));
}

#[derive(Debug, Clone, Copy, Arbitrary)]
pub enum PgwRequest {
    CreateBearer,
    UpdateBearer,
    DeleteBearer,
    DeleteSet,
}

impl PgwRequest {
    pub fn build(self, pgw: IpAddr, to: (Teid, Sequence), default: Ebi, ebis: Ebis) -> Vec<u8> {
        let header = |kind| Header::new(kind, to.0, to.1);
        match self {
            Self::CreateBearer => build(header(Kind::CREATE_BEARER_REQUEST), |out| {
                for ebi in ebis.list() {
                    messages::create_bearer(out, default, 1, 5060, pgw_user(ebi));
                }
            }),
            Self::UpdateBearer => build(header(Kind::UPDATE_BEARER_REQUEST), |out| {
                messages::update_bearer(out, ebis.first(), 7);
            }),
            Self::DeleteBearer => build(header(Kind::DELETE_BEARER_REQUEST), |out| {
                messages::delete_bearers(out, default, &ebis.list());
            }),
            Self::DeleteSet => {
                let header = Header::new(Kind::DELETE_PDN_CONNECTION_SET_REQUEST, Teid(0), to.1);
                build(header, |out| put_set(out, 2, pgw))
            }
        }
    }
}

/// How a peer answers a request of the gateway's.
#[derive(Debug, Clone, Copy, Arbitrary)]
pub struct Answer {
    pub cause: Option<u8>,
    pub node: CoreNode,
    /// For the bearers that are being created.
    pub ebis: Ebis,
}

impl Answer {
    pub fn fill(self, out: &mut Builder<'_>, request: &Message<'_>, from: IpAddr) {
        let cause = self.cause.map_or(Cause::REQUEST_ACCEPTED, Cause);
        let named = request.bearers(0).filter_map(|bearer| bearer.get::<Ebi>(0));
        match request.header.kind {
            Kind::CREATE_SESSION_REQUEST => {
                let bearers: Vec<_> = named.map(|ebi| (ebi, pgw_user(ebi))).collect();
                let control = Fteid::new(If::S5C_PGW, Teid(1), from);
                let paa = Paa::ipv4(Ipv4Addr::new(10, 45, 0, 2));
                messages::session_answered(out, cause, control, paa, &bearers);
                put_set(out, 0, from);
            }
            Kind::CREATE_BEARER_REQUEST => {
                out.put(0, cause);
                let ours = request.bearers(0).filter_map(|bearer| {
                    find_fteid(bearer, If::S1U_SGW).or(find_fteid(bearer, If::S4U_SGW))
                });
                for (gateway, ebi) in ours.zip(self.ebis.list()) {
                    messages::created_bearer(out, ebi, self.node.access(ebi), gateway);
                }
            }
            _ => {
                let listed = request.all(IeType::EBI, 1).filter_map(Ie::decode);
                messages::verdict(out, cause, named.chain(listed));
                out.put_some(0, request.get::<Ebi>(0));
            }
        }
    }
}
