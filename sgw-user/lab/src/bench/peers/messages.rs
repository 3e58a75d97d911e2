//! The benchmark's TEIDs and addresses, and the messages of its MME and PGW that carry them.

use std::net::{IpAddr, Ipv4Addr};

use anyhow::{Context, Result, ensure};
use sgw_common::load::EnbTeid;
pub use sgw_sim::messages::imsi;
use sgw_sim::messages::{self, CreateSession, ModifyBearer, NewBearer};
use sgw_wire::{
    Teid,
    gtpv2::{
        Builder, Cause, CauseIe, Ebi, Flag, Fteid, Header, Ies, Indication, InterfaceType, Message,
        MessageType, Paa, Recovery, Sequence, Value, instance::BEARER_CONTEXTS,
    },
};

use super::{Nodes, Session};

/// Every UE has this one bearer.
const BEARER: Ebi = Ebi(5);
pub const UE_POOL: &str = "100.64.0.0/10";
/// The UEs' addresses count up from here.
const FIRST_UE: Ipv4Addr = Ipv4Addr::new(100, 64, 0, 1);

/// The MME's and the PGW's control TEID for a UE.
fn control_teid(ue: u32) -> Teid {
    Teid(ue + 1)
}

/// The UE that a control TEID of ours stands for.
pub fn ue_of(teid: Teid) -> usize {
    teid.0.wrapping_sub(1) as usize
}

/// The PGW's user-plane TEID for a UE, or the LMA's GRE key.
pub fn pgw_teid(ue: u32) -> Teid {
    Teid(0x8000_0000 | (ue + 1))
}

pub fn ue_address(ue: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(FIRST_UE.to_bits() + ue)
}

pub fn enb_fteid(nodes: &Nodes, ue: u32, generation: u8) -> Fteid {
    let teid = EnbTeid::new(ue, generation);
    Fteid::new(
        InterfaceType::S1U_ENODEB,
        Teid(teid.0),
        nodes.enbs[teid.enb()],
    )
}

/// Writes the MME's request of this kind for a UE.
pub fn request(out: &mut Vec<u8>, header: Header, nodes: &Nodes, ue: u32, session: &Session) {
    let mut message = Builder::new(out, header);
    match header.kind {
        MessageType::CREATE_SESSION_REQUEST => create_session(&mut message, nodes, ue, session),
        MessageType::MODIFY_BEARER_REQUEST => {
            let request = ModifyBearer {
                bearers: &[(BEARER, enb_fteid(nodes, ue, session.generation))],
                ..ModifyBearer::default()
            };
            messages::modify_bearer(&mut message, &request);
        }
        _ => messages::delete_session(&mut message, BEARER, Indication::of(&[Flag::OI])),
    }
}

fn create_session(message: &mut Builder<'_>, nodes: &Nodes, ue: u32, session: &Session) {
    let Some(imsi) = session.imsi else {
        return;
    };
    let sender = Fteid::new(InterfaceType::S11_MME, control_teid(ue), nodes.mme);
    let bearers = [NewBearer::new(BEARER, 9)];
    let mut request = CreateSession::attach(imsi, sender, nodes.pgw, &bearers);
    request.apn = &nodes.apn;
    if nodes.pmip {
        request.pgw.interface = InterfaceType::PMIP_PGW;
        request.flags = Indication::of(&[Flag::PT]);
    }
    messages::create_session(message, &request);
}

/// Fails unless the gateway accepted the request.
pub fn check_cause(response: &Message<'_>) -> Result<()> {
    let kind = response.header.kind;
    let CauseIe { cause, .. } = needed(response.ies, kind)?;
    ensure!(
        cause == Cause::REQUEST_ACCEPTED,
        "the gateway's {kind} says: {cause}"
    );
    Ok(())
}

pub fn needed<'a, T: Value<'a>>(ies: Ies<'a>, kind: MessageType) -> Result<T> {
    let value = ies.get(0);
    value.with_context(|| format!("the gateway's {kind} has no {}", T::TYPE))
}

/// The gateway's end of the bearer, in the family of `peer`.
pub fn user_plane(message: &Message<'_>, instance: u8, peer: IpAddr) -> Result<(Teid, IpAddr)> {
    let kind = message.header.kind;
    let fteid: Option<Fteid> = message
        .bearers(BEARER_CONTEXTS)
        .find_map(|bearer| bearer.get(instance));
    let fteid = fteid.with_context(|| format!("the gateway's {kind} has no bearer F-TEID"))?;
    let address = fteid
        .addresses()
        .find(|own| own.is_ipv4() == peer.is_ipv4());
    let address = address.with_context(|| {
        let own = fteid.address();
        format!("the gateway's user plane is at {own}, which {peer} cannot reach")
    })?;
    Ok((fteid.teid, address))
}

/// The PGW accepts a request of this kind.
pub fn acceptance(out: &mut Vec<u8>, header: Header, nodes: &Nodes, ue: u32) {
    let (mut message, accepted) = (Builder::new(out, header), Cause::REQUEST_ACCEPTED);
    match header.kind {
        MessageType::CREATE_SESSION_RESPONSE => {
            let control = Fteid::new(InterfaceType::S5C_PGW, control_teid(ue), nodes.pgw);
            let user = Fteid::new(InterfaceType::S5U_PGW, pgw_teid(ue), nodes.pgw_user);
            let paa = Paa::ipv4(ue_address(ue));
            messages::session_created(&mut message, control, paa, &[(BEARER, user)]);
        }
        MessageType::MODIFY_BEARER_RESPONSE => messages::verdict(&mut message, accepted, [BEARER]),
        _ => messages::verdict(&mut message, accepted, []),
    }
}

pub fn echo(out: &mut Vec<u8>, kind: MessageType, sequence: Sequence) {
    Builder::new(out, Header::new(kind, Teid(0), sequence)).put(0, Recovery(1));
}
