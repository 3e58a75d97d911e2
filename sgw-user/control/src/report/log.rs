//! What a [`crate::LogLine`] says beyond its subscriber and its cause.

use std::{fmt, net::IpAddr};

use sgw_wire::{diameter::ResultCode, pmip};

use crate::{EmbeddedKind, Role, transaction::Path};

/// The node at which a procedure failed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Refuser {
    /// This SGW.
    Gateway,
    Peer(Role, IpAddr),
    /// The embedded PGW, or the MAG on behalf of an LMA or a PCRF.
    Embedded(EmbeddedKind),
}

impl Refuser {
    pub(crate) fn at(role: Role, path: Path) -> Self {
        match path {
            Path::Udp { peer, .. } => Self::Peer(role, peer.ip()),
            Path::Embedded(kind, _) => Self::Embedded(kind),
        }
    }
}

impl fmt::Display for Refuser {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Gateway => f.write_str("this SGW"),
            Self::Peer(Role::Mme, address) => write!(f, "MME {address}"),
            Self::Peer(Role::Sgsn, address) => write!(f, "SGSN {address}"),
            Self::Peer(Role::Pgw, address) => write!(f, "PGW {address}"),
            Self::Embedded(EmbeddedKind::Local) => f.write_str("embedded PGW"),
            Self::Embedded(EmbeddedKind::Pmip) => f.write_str("MAG"),
        }
    }
}

/// The cause of a refusal in another protocol than GTP.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Status {
    Pmip(pmip::Status),
    Diameter(ResultCode),
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Pmip(status) => status.fmt(f),
            Self::Diameter(code) => match code.name() {
                Some(name) => f.write_str(name),
                None => write!(f, "Result-Code {code}"),
            },
        }
    }
}

/// The eNodeBs of a handover. Either may also be an RNC or an SGSN.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Handover {
    /// `None` if the UE comes from another SGW, since no message names its old eNodeB then.
    pub from: Option<IpAddr>,
    pub to: IpAddr,
}
