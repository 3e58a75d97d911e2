//! The habits of Open5GS 2.8, played by peers of our own on its default loopback addresses, and
//! the command that replaces its gateway.

mod adopt;
mod epc;
mod open5gs;
