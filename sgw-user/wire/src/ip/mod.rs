//! What the embedded PGW or MAG tells a UE about IP: packet filters, configuration options and its prefix.

mod filter;
pub mod ndp;
pub mod pco;
pub mod tft;

pub use filter::{Direction, FilterError, PacketFilter};
