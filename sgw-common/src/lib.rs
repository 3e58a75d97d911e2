//! The types on both sides of the BPF maps.
//!
//! Integers that are copied to or from packets are in network order, and say so. Any change to a
//! type in a map that outlives the process raises [`LAYOUT`].

#![no_std]
#![warn(missing_docs)]

mod address;
mod cell;
mod classifier;
mod config;
mod copy;
mod counters;
mod deadlines;
mod deprecated;
mod fragment;
mod layout;
pub mod load;
mod meta;
mod peer;
mod policer;
mod reason;
mod slot;
mod tx;
mod udp;

pub use address::{Address, fold};
pub use cell::Volatile;
pub use classifier::{Classifier, Filter, Filters, Flow, Selector};
pub use config::{CACHED_FLOWS, Config, feature, side};
pub use copy::Copied;
pub use counters::{Counters, CpuState};
pub use deadlines::Deadlines;
#[allow(deprecated, reason = "a released name")]
pub use deprecated::Owed;
pub use fragment::OpenDatagrams;
pub use meta::{Identity, LAYOUT, MarkerState, Meta, PendingMarker};
pub use peer::{Hop, Peer};
pub use policer::{Bucket, Policer, Rate};
pub use reason::{DropReason, SlowReason};
pub use slot::{Action, Route, Slot, Tag, source_port};
pub use tx::{TxEntry, TxKind, TxLog};
pub use udp::{SenderPort, UdpPorts};
