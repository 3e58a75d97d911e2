//! What the gateway does with information elements: which it passes on or stores, and its F-TEIDs.

pub mod fteid;
pub mod kept;
pub mod relay;
pub mod tables;
