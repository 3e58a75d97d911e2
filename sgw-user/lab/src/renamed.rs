//! The names that the first release used, for tests written against it.

use std::time::Duration;

use crate::{
    Flow, Traffic,
    embedded::{Lma, LmaBehaviour},
};

#[doc(hidden)]
#[deprecated = "use `TIMEOUT`"]
pub const PATIENCE: Duration = crate::TIMEOUT;

#[doc(hidden)]
#[deprecated = "use `PdnRequest`"]
pub type Connect = crate::PdnRequest;

#[doc(hidden)]
#[deprecated = "use `RadioContext`"]
pub type Access = crate::RadioContext;

#[doc(hidden)]
#[deprecated = "use `GtpuSocket`"]
pub type Station = crate::GtpuSocket;

/// Now [`crate::embedded`].
#[doc(hidden)]
pub mod anchor {
    pub use crate::embedded::*;

    #[deprecated = "use `embedded::LmaBehaviour`"]
    pub type Manner = LmaBehaviour;
}

#[doc(hidden)]
impl Lma {
    #[deprecated = "use `set_behaviour`"]
    pub fn behave(&self, behaviour: LmaBehaviour) {
        self.set_behaviour(behaviour);
    }
}

#[doc(hidden)]
impl Traffic {
    #[deprecated = "use `burst_to_drop`"]
    pub fn burst_void(&self, flow: Flow, packets: u32) {
        self.burst_to_drop(flow, packets);
    }
}
