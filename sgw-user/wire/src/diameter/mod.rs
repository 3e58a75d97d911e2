//! Diameter (RFC 6733) and its Gxx application (TS 29.212).
//!
//! [`Message::parse`] checks every length once, inside the grouped AVPs that we know too.

mod avp;
pub mod base;
mod dictionary;
pub mod gxx;
mod message;

pub use avp::{Avps, Builder};
pub use dictionary::{Avp, Command, ResultCode};
pub use message::{Error, Header, Message, build, frame_length};

/// The registered TCP port.
pub const PORT: u16 = 3868;
/// 3GPP's enterprise number.
pub const VENDOR_3GPP: u32 = 10415;
