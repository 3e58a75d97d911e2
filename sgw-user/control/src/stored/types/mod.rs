//! The stored types. `define` explains the notation.
//!
//! A TEID is stored as a `u32`, a time as a `u64` of microseconds since 1970, and an IE of one
//! octet as a `u8`; `values` has these conversions.

mod embedded;
mod node;
mod session;
mod transaction;
mod usage;
mod values;

pub(super) use self::{embedded::*, node::*, session::*, transaction::*, usage::*, values::*};
use super::{
    codec::{Bytes, DecodeError, Format, Holds, Reader, write_bytes, write_list},
    define::{conversions, enums, structs},
    layout::Layout,
};
