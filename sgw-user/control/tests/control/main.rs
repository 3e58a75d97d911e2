//! The controller and its codec in virtual time: no socket, no clock and no root.

mod addressing;
mod attach;
mod bearers;
mod ciot;
mod codec;
mod disconnect;
mod errors;
mod flows;
mod forwarding;
mod handover;
mod idle;
mod ie_tables;
mod isr;
mod limits;
mod log_lines;
mod memory;
mod model;
mod operator;
mod orphans;
mod overload;
mod paging;
mod peer_addresses;
mod peers;
mod rates;
mod reconfigure;
mod relocation;
mod reports;
mod restart;
mod rig;
mod scope;
mod stored;
mod usage;

/// What every test needs.
mod prelude {
    pub use std::{net::IpAddr, time::Duration};

    pub use sgw_control::{SessionState, Subscriber};
    pub use sgw_sim::{
        messages,
        messages::{CreateSession, ModifyBearer, NewBearer, fteid, imsi},
    };
    pub use sgw_tunnel::{Action, Change, Endpoint, Event, Side};
    pub use sgw_wire::{
        Teid,
        gtpv2::{InterfaceType as If, MessageType as Type, *},
    };

    pub use crate::{flows::*, rig::*};
}
