//! The records of the gateway itself, of its peers, of clean-ups and of static tunnels.

use super::*;
use crate::{
    node, peer,
    procedure::{cleanup, restoration},
};

structs! {
    struct NodeState for node::NodeState {
        s11: Addresses,
        s5c: Addresses,
        s1u: Addresses,
        s5u: Addresses,
        sequence: u32,
        draining: bool,
        generation: u32,
        sweeps: Vec<Sweep>,
        #[since(2)] same_host_s5u: Option<Addresses>,
    }

    struct Addresses for sgw_tunnel::Addresses {
        v4: Option<[u8; 4]>,
        v6: Option<[u8; 16]>,
    }

    struct Sweep for restoration::Sweep {
        peer: IpAddr,
        loss: Loss,
        generation: u32,
    } unstored { cursor, told }

    struct Peer for peer::Peer {
        restart_counter: Option<u8>,
        restarts: u32,
        echo_counter: EchoCounter,
        features: Option<u8>,
        heard: bool,
        notification_delay: (u64, u32),
        #[since(2)] named: bool,
        #[since(2)] other_addresses: Vec<IpAddr>,
    } unstored { throttling, overload, unconfirmed, silent_since, asked, lagging, sessions, record, messages }

    struct Cleanup for cleanup::Cleanup {
        role: Role,
        to: Endpoint,
        own: u32,
        ebi: u8,
    }

    struct StaticTunnel for crate::StaticTunnel {
        from: Side,
        to: Endpoint,
        side: Side,
    }
}

enums! {
    enum Loss for restoration::Loss {
        0 => Restart,
        1 => Silence,
        2 => Sets(fq_csids: Bytes),
    }

    enum EchoCounter for peer::EchoCounter {
        0 => Unknown,
        1 => SameAsOurs,
        2 => ItsOwn,
    }

    enum Side for sgw_tunnel::Side {
        0 => Access,
        1 => Core,
    }
}
