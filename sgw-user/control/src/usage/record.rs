//! What a record holds, while it is stored and as it is written.

use std::{
    net::{IpAddr, Ipv6Addr},
    time::{Duration, UNIX_EPOCH},
};

use serde::{Deserialize, Serialize};
use sgw_wire::{
    Teid,
    gtpv2::{Ambr, Apn, Arp, Ebi, Imsi, Mei, Paa, RatType, Uli},
};
use smallvec::SmallVec;

use super::{OpenRecord, UeDetails};
use crate::{
    EmbeddedKind, Role, Uplink,
    clock::Time,
    report::inspect::{pdn_type_name, rat_name},
    session::{Bearer, Pdn, PdnState, Ue},
};

/// Why a record was closed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    /// A Delete Session or Delete Bearer procedure.
    NormalRelease,
    /// Anything else that ends a bearer: a peer's restart, a collision, a failed procedure.
    AbnormalRelease,
    /// The session was deleted without a word to the PGW, as after a relocation.
    SgwChange,
    /// An operator's command.
    ManagementIntervention,
    TimeLimit,
    VolumeLimit,
    RatChange,
    QosChange,
    ServingNetworkChange,
}

/// A usage record. `docs/usage.md` describes the fields, which are in the order of a file's columns.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Record {
    pub node_id: String,
    /// 0 in a record that is not closed yet.
    pub local_sequence_number: u64,
    pub imsi: Option<String>,
    pub msisdn: Option<String>,
    pub mei: Option<String>,
    pub apn: String,
    pub pdn_type: String,
    /// The IPv4 address, or else the IPv6 one.
    pub ue_address: Option<IpAddr>,
    pub ue_ipv6_prefix: Option<String>,
    pub ebi: u8,
    pub qci: u8,
    pub arp_priority: u8,
    pub charging_id: Option<u32>,
    pub sgw_teid: u32,
    pub serving_node: Option<IpAddr>,
    pub serving_node_type: Option<String>,
    pub serving_network: Option<String>,
    pub pgw: Option<IpAddr>,
    pub location: Option<String>,
    pub rat: String,
    pub opening_time: String,
    pub closing_time: String,
    /// In seconds.
    pub duration: f64,
    pub sequence_number: u32,
    pub closing_cause: Cause,
    pub uplink_bytes: u64,
    pub downlink_bytes: u64,
    pub uplink_packets: u64,
    pub downlink_packets: u64,
}

/// What a record takes from the UE's context, which may be gone by the time that it is written.
#[derive(Clone)]
pub(crate) struct BearerDetails {
    pub imsi: Option<Imsi>,
    pub mei: Option<Mei>,
    /// As on the wire.
    pub apn: SmallVec<[u8; 32]>,
    pub paa: Option<Paa>,
    pub ebi: Ebi,
    pub qci: u8,
    pub arp: Arp,
    pub ambr: Ambr,
    /// Stands in where [`UeDetails`] has none.
    pub rat: RatType,
    pub node: Option<(Role, IpAddr)>,
    pub pgw: Option<IpAddr>,
    pub uplink: Teid,
    pub downlink: Teid,
    /// Both the PGW and the MME have accepted the bearer.
    pub is_established: bool,
}

#[derive(Clone)]
pub(crate) struct ClosedRecord {
    pub node_id: u32,
    pub ue: UeDetails,
    pub bearer: BearerDetails,
    pub counted: OpenRecord,
    pub closed: Time,
    pub cause: Cause,
}

impl BearerDetails {
    pub fn of(ue: &Ue, pdn: &Pdn, bearer: &Bearer) -> Self {
        let apn = pdn.kept.ies().get::<Apn>(0).map_or(&[][..], |apn| apn.0);
        let pgw = match pdn.anchor() {
            Some((EmbeddedKind::Local, _)) => None,
            Some((_, Uplink::Gre { lma, .. })) if pdn.pgw.address.is_unspecified() => Some(lma),
            _ => Some(pdn.pgw.address).filter(|address| !address.is_unspecified()),
        };
        Self {
            imsi: ue.imsi,
            mei: ue.mei,
            apn: SmallVec::from_slice(apn),
            paa: pdn.paa,
            ebi: bearer.ebi,
            qci: bearer.qci,
            arp: bearer.arp,
            ambr: pdn.ambr,
            rat: pdn.rat,
            node: ue.nodes().next().map(|(role, node)| (role, node.address)),
            pgw,
            uplink: bearer.uplink,
            downlink: bearer.downlink,
            is_established: pdn.state != PdnState::Creating && bearer.ebi != Bearer::UNNAMED,
        }
    }
}

impl ClosedRecord {
    pub fn to_record(&self, local_sequence_number: u64) -> Record {
        let (ue, bearer, counted) = (&self.ue, &self.bearer, &self.counted);
        let v4 = bearer.paa.map(|it| it.v4).filter(|it| !it.is_unspecified());
        let v6 = bearer.paa.map(|it| it.v6).filter(|it| !it.is_unspecified());
        let prefix = |address: Ipv6Addr| Ipv6Addr::from_bits(address.to_bits() >> 64 << 64);
        let node_type = |role| if role == Role::Sgsn { "sgsn" } else { "mme" };
        let (opened, closed) = (counted.opened.0 / 1000, self.closed.0 / 1000);
        Record {
            node_id: node_name(self.node_id),
            local_sequence_number,
            imsi: bearer.imsi.map(|imsi| imsi.to_string()),
            msisdn: ue.msisdn.map(|msisdn| msisdn.to_string()),
            mei: bearer.mei.map(|mei| mei.to_string()),
            apn: Apn(&bearer.apn).to_string(),
            pdn_type: pdn_type_name(bearer.paa.map(|paa| paa.pdn_type)).into(),
            ue_address: v4.map(IpAddr::V4).or(v6.map(IpAddr::V6)),
            ue_ipv6_prefix: v6.map(|address| format!("{}/64", prefix(address))),
            ebi: bearer.ebi.0,
            qci: bearer.qci,
            arp_priority: bearer.arp.priority(),
            charging_id: counted.charging_id,
            sgw_teid: bearer.uplink.0,
            serving_node: bearer.node.map(|(_, address)| address),
            serving_node_type: bearer.node.map(|(role, _)| node_type(role).into()),
            serving_network: ue.network.map(|network| network.to_string()),
            pgw: bearer.pgw,
            location: (!ue.location.is_empty()).then(|| Uli(&ue.location).to_string()),
            rat: rat_name(ue.rat.unwrap_or(bearer.rat)).into(),
            opening_time: rfc3339(opened),
            closing_time: rfc3339(closed),
            duration: closed.saturating_sub(opened) as f64 / 1e3,
            sequence_number: counted.sequence,
            closing_cause: self.cause,
            uplink_bytes: counted.volumes.uplink.bytes,
            downlink_bytes: counted.volumes.downlink.bytes,
            uplink_packets: counted.volumes.uplink.packets,
            downlink_packets: counted.volumes.downlink.packets,
        }
    }
}

/// A record's `node_id`. The prefix keeps a spreadsheet from reading a number into it.
pub fn node_name(id: u32) -> String {
    format!("sgw-{id:08x}")
}

/// In UTC, to the millisecond.
fn rfc3339(milliseconds: u64) -> String {
    const END_OF_9999: u64 = 253_402_300_799_999;
    let time = UNIX_EPOCH + Duration::from_millis(milliseconds.min(END_OF_9999));
    humantime::format_rfc3339_millis(time).to_string()
}
