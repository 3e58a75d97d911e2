//! The stored format: what the controller's records look like, in every version.
//!
//! The format has types of its own (`types`), so a change to an in-memory type cannot change the
//! bytes: at worst it stops this module from compiling. The types are defined once for all
//! versions, and an item that not every version has is marked `#[since(N)]` or `#[until(N)]`.
//!
//! To store a new field:
//!
//! 1. If the current version is released, raise [`RECORD_VERSION`] and add a step in `migration`.
//! 2. Add `#[since(N)] name: Type,` to the stored type. Older records get the type's default.
//! 3. Write the new version's golden files, and review their diff:
//!    `SGW_UPDATE_GOLDEN=1 cargo test --workspace --test control stored`.

mod codec;
mod define;
mod export;
mod follow;
mod layout;
mod migration;
mod record;
mod repair;
mod restore;
mod types;

pub(crate) use self::record::{Kind, PackedAccount};
pub use self::{
    codec::DecodeError,
    layout::{Usage, layout, usage},
    migration::migrate,
    restore::UnreadableRecord,
};

/// The format version of the records that the controller writes. Store it beside them.
pub const RECORD_VERSION: u32 = 2;
