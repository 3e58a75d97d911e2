//! GTPv2-C (TS 29.274): a checked view of a message, and a builder. Names are 3GPP's own.
//!
//! [`Message::parse`] checks every length once. After that IEs are looked up by type and instance,
//! and relayed as the bytes that they came in.

mod builder;
mod cause;
pub(super) mod codes;
mod identity;
mod ie;
mod indication;
pub mod instance;
mod location;
mod message;
mod values;

pub use builder::{Builder, build, piggyback};
pub use cause::{Cause, CauseIe};
pub use codes::{IeType, InterfaceType, MessageType};
pub use identity::{Apn, Digits, FqCsid, Imsi, Mei, Msisdn};
pub use ie::{Ie, Ies, Value};
pub use indication::{Flag, Indication};
pub use location::{Plmn, Uli};
pub use message::{Error, Header, Message, Sequence};
pub use values::{
    Ambr, Arp, BearerQos, ChargingId, Ebi, EpcTimer, Fteid, NodeFeatures, NodeType, Paa, PdnType,
    RatType, Recovery,
};

/// The registered UDP port.
pub const PORT: u16 = 2123;
