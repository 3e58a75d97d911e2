//! What the gateway does with information elements: which it passes on, and its F-TEIDs.

pub mod fteid;
pub mod relay;
