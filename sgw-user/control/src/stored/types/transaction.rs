//! The record of a procedure that waits for responses. Messages are stored as they are on the wire.

use super::*;
use crate::{
    procedure::{self, modify_bearer},
    transaction::{self, response_cache},
};

structs! {
    struct Pending for transaction::Pending {
        ue: u32,
        incoming: Option<Incoming>,
        requests: Vec<Outgoing>,
        continuation: Continuation,
        started: u64,
        answer_by: Option<u64>,
    } unstored { resend_at, resent }

    struct Incoming for transaction::Incoming {
        origin: Origin,
        bytes: Bytes,
    }

    struct Origin for transaction::Origin {
        path: Path,
        role: Role,
        teid: u32,
        fingerprint: Option<Fingerprint>,
        takes_piggyback: bool,
    } unstored { node }

    /// How a fingerprint is computed belongs to the format too.
    struct Fingerprint for response_cache::Fingerprint {
        key: u64,
        digest: u32,
    }

    struct Outgoing for transaction::Outgoing {
        to: Target,
        kind: u8,
        sequence: u32,
        bytes: Bytes,
        state: OutgoingState,
    }

    struct Target for transaction::Target {
        path: Path,
        role: Role,
        teid: u32,
        pdn: u32,
    }

    struct Move for modify_bearer::Move {
        pdn: u32,
        ebi: u8,
        uplink: u32,
        from: Access,
        to: Access,
    }
}

enums! {
    enum Path for transaction::Path {
        0 => Udp { local: IpAddr, peer: SocketAddr },
        1 => Embedded(kind: EmbeddedKind, teid: u32),
    }

    enum OutgoingState for transaction::OutgoingState {
        0 => Open,
        1 => Answered,
        2 => Failed(cause: u8),
    }

    enum Continuation for procedure::Continuation {
        0 => Nothing,
        1 => Echo,
        2 => Cleanup,
        3 => Page { round: u64 },
        4 => CreateSession,
        5 => Relocation,
        6 => ModifyBearer { moves: Vec<Move> },
        7 => DeleteSession,
        8 => CreateBearer { reserved: Vec<u32> },
        9 => UpdateBearer,
        10 => DeleteBearer { doomed: Vec<u32> },
        11 => Command,
        12 => Notification,
        #[since(2)] 13 => AwaitUe,
        #[since(2)] 14 => UpdateSet,
        #[since(2)] 15 => IsrDeactivation { linked: Vec<u8> },
    }
}
