//! What the MME and the PGW say: the least that TS 29.274 asks of each message.

use std::net::{IpAddr, Ipv4Addr};

use anyhow::{Context, Result, ensure};
use sgw_common::load::EnbTeid;
use sgw_wire::{
    Teid,
    gtpv2::{
        Ambr, Apn, Arp, BearerQos, Builder, Cause, CauseIe, ChargingId, Ebi, Flag, Fteid, Header,
        IeType, Ies, Imsi, Indication, InterfaceType, Message, MessageType, Paa, PdnType, RatType,
        Recovery, Sequence, Value,
    },
};

use super::{Nodes, Session};

const BEARER: Ebi = Ebi(5);
/// MCC 001 and MNC 01, the test network.
const PLMN: [u8; 3] = [0x00, 0xf1, 0x10];
/// A TAI and an ECGI in that network.
const ULI: [u8; 13] = [0x18, 0x00, 0xf1, 0x10, 0, 1, 0x00, 0xf1, 0x10, 0, 0, 1, 1];
const AMBR: Ambr = Ambr {
    uplink: 1_000_000,
    downlink: 1_000_000,
};
pub const UE_POOL: &str = "100.64.0.0/10";
/// The UEs' addresses count up from here.
const FIRST_UE: Ipv4Addr = Ipv4Addr::new(100, 64, 0, 1);

/// The IMSI of the `serial`th attach.
pub fn imsi(serial: u64) -> Result<Imsi> {
    let digits = format!("00101{:010}", serial % 10_000_000_000);
    digits.parse().map_err(anyhow::Error::msg)
}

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
            let enb = enb_fteid(nodes, ue, session.generation);
            message.bearer(0, |bearer| _ = bearer.put(0, BEARER).put(0, enb));
        }
        _ => _ = message.put(0, BEARER).put(0, Indication::of(&[Flag::OI])),
    }
}

fn create_session(message: &mut Builder<'_>, nodes: &Nodes, ue: u32, session: &Session) {
    let (anchor, flags) = match nodes.pmip {
        true => (InterfaceType::PMIP_PGW, Some(Indication::of(&[Flag::PT]))),
        false => (InterfaceType::S5C_PGW, None),
    };
    let qos = BearerQos::non_gbr(9, Arp::new(9, false, true));
    message
        .put_some(0, session.imsi)
        .raw(IeType::ULI, 0, &ULI)
        .raw(IeType::SERVING_NETWORK, 0, &PLMN)
        .put(0, RatType::EUTRAN)
        .put_some(0, flags)
        .put(
            0,
            Fteid::new(InterfaceType::S11_MME, control_teid(ue), nodes.mme),
        )
        .put(1, Fteid::new(anchor, Teid(0), nodes.pgw))
        .put(0, Apn(&nodes.apn))
        .raw(IeType::SELECTION_MODE, 0, &[0])
        .put(0, PdnType::IPV4)
        .put(0, Paa::unassigned(PdnType::IPV4))
        .raw(IeType::APN_RESTRICTION, 0, &[0])
        .put(0, AMBR)
        .bearer(0, |bearer| _ = bearer.put(0, BEARER).put(0, qos));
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
    let fteid: Option<Fteid> = message.bearers(0).find_map(|bearer| bearer.get(instance));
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
    let accepted = CauseIe::from(Cause::REQUEST_ACCEPTED);
    let mut message = Builder::new(out, header);
    message.put(0, accepted);
    match header.kind {
        MessageType::CREATE_SESSION_RESPONSE => {
            let user = Fteid::new(InterfaceType::S5U_PGW, pgw_teid(ue), nodes.pgw_user);
            message
                .put(
                    1,
                    Fteid::new(InterfaceType::S5C_PGW, control_teid(ue), nodes.pgw),
                )
                .put(0, Paa::ipv4(ue_address(ue)))
                .raw(IeType::APN_RESTRICTION, 0, &[0])
                .bearer(0, |bearer| {
                    bearer.put(0, BEARER).put(0, accepted);
                    bearer.put(2, user).put(0, ChargingId(ue + 1));
                });
        }
        MessageType::MODIFY_BEARER_RESPONSE => {
            message.bearer(0, |bearer| _ = bearer.put(0, BEARER).put(0, accepted));
        }
        _ => {}
    }
}

pub fn echo(out: &mut Vec<u8>, kind: MessageType, sequence: Sequence) {
    Builder::new(out, Header::new(kind, Teid(0), sequence)).put(0, Recovery(1));
}
