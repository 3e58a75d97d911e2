//! Ports that their bond or bridge does not receive on: a bond's backup, or a port that the
//! spanning tree blocks. A switch floods frames to them too, and the kernel drops those copies.

use aya_ebpf::{macros::map, maps::Array};
use sgw_common::{Hop, feature};

use crate::{frame::Frame, maps};

#[map]
static SGW_STANDBY: Array<u32> = Array::with_max_entries(Hop::STANDBY_SLOTS, 0);

/// Whether the frame arrived on such a port.
#[inline(always)]
pub fn received(frame: Frame) -> bool {
    maps::enabled(feature::MEMBER_PORTS)
        && SGW_STANDBY
            .get(frame.ingress_ifindex() % Hop::STANDBY_SLOTS)
            .is_some_and(|ifindex| *ifindex == frame.ingress_ifindex())
}
