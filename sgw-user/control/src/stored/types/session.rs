//! The record of a UE, with its PDN connections and their bearers.

use super::*;
use crate::session;

structs! {
    struct Ue for session::Ue {
        teid: u32,
        name: Option<Name>,
        imsi: Option<[u8; 8]>,
        mei: Option<[u8; 8]>,
        mme: Option<Node>,
        sgsn: Option<Node>,
        on_sgsn: bool,
        previous: Option<Endpoint>,
        pdns: Vec<Pdn>,
        forwarding: Option<Forwarding>,
    } unstored { paging }

    struct Node for session::Node {
        endpoint: Endpoint,
        since: u32,
    }

    struct Pdn for session::Pdn {
        teid: u32,
        pgw: Endpoint,
        since: u32,
        anchor: Option<(EmbeddedKind, Uplink)>,
        state: PdnState,
        default_ebi: u8,
        paa: Option<Paa>,
        rat: u8,
        emergency: bool,
        suspended: bool,
        released: Option<Released>,
        kept: Bytes,
        bearers: Vec<Bearer>,
        #[since(2)] ambr: (u32, u32),
    } unstored { rat_unconfirmed }

    struct Released for session::Released {
        by: Role,
        until: Option<u64>,
    }

    struct Bearer for session::Bearer {
        ebi: u8,
        qci: u8,
        arp: u8,
        uplink: u32,
        downlink: u32,
        pgw: Option<Endpoint>,
        access: Access,
        #[since(2)] mbr: (u32, u32),
    } unstored { buffered, dscp, listed_as }

    struct Forwarding for session::Forwarding {
        asked_by: Endpoint,
        until: u64,
        tunnels: Vec<ForwardingTunnel>,
    }

    struct ForwardingTunnel for session::ForwardingTunnel {
        ebi: u8,
        uplink: bool,
        teid: u32,
        to: Endpoint,
    }
}

enums! {
    enum Name for session::Name {
        0 => Imsi(imsi: [u8; 8]),
        1 => Equipment(mei: [u8; 8]),
        2 => Teid(teid: u32),
    }

    enum PdnState for session::PdnState {
        0 => Creating,
        1 => Adopted,
        2 => Attaching,
        3 => Active,
        4 => Deleting,
    }

    enum Access for session::Access {
        0 => Idle,
        1 => Rejected,
        2 => Via(node: AccessNode, endpoint: Endpoint),
    }

    enum AccessNode for session::AccessNode {
        0 => Enodeb,
        1 => Rnc,
        2 => Sgsn,
        3 => Mme,
    }

    enum EmbeddedKind for crate::EmbeddedKind {
        0 => Local,
        1 => Pmip,
    }

    enum Uplink for crate::Uplink {
        0 => Discard,
        1 => Decapsulate { pdn: u32 },
        2 => Gre { lma: IpAddr, key: u32 },
    }
}

/// The IEs are stored as TS 29.274 encodes them.
impl Holds<session::Kept> for Bytes {
    fn write(kept: &session::Kept, out: &mut Vec<u8>) {
        write_bytes(kept.octets(), out);
    }

    fn load(self) -> session::Kept {
        session::Kept(self.0.into())
    }
}
