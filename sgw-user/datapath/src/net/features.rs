//! What each driver can do with XDP, from the `netdev` netlink family of Linux 6.3 and later.

use std::collections::HashMap;

use netlink_packet_core::NLM_F_DUMP;
use netlink_sys::protocols::NETLINK_GENERIC;

use super::netlink::{HEADER, Netlink, attribute, attributes};

const GENERIC_HEADER: usize = HEADER + 4;
const GENL_ID_CTRL: u16 = 0x10;
const CTRL_ATTR_FAMILY_ID: u16 = 1;
const CTRL_ATTR_MCAST_GROUPS: u16 = 7;
const NETDEV_A_DEV_IFINDEX: u16 = 1;
const NETDEV_A_DEV_XDP_FEATURES: u16 = 3;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Features(pub(super) u64);

impl Features {
    /// The driver runs programs, and lets them redirect.
    pub fn redirects(self) -> bool {
        self.0 & 0b11 == 0b11
    }

    /// The driver sends the frames that are redirected to the device. Many do so only while they have a program, and a veth
    /// only while its peer has one, or GRO.
    pub fn transmits(self) -> bool {
        self.0 & 1 << 2 != 0
    }

    pub fn receives_multi_buffer(self) -> bool {
        self.0 & 1 << 5 != 0
    }

    pub fn transmits_multi_buffer(self) -> bool {
        self.0 & 1 << 6 != 0
    }
}

/// The features of each device, by its ifindex. Empty on older kernels.
pub fn read() -> HashMap<u32, Features> {
    let mut all = HashMap::new();
    let Some(mut family) = Family::find() else {
        return all;
    };
    // NETDEV_CMD_DEV_GET, version 1.
    let _ = (family.netlink).exchange(family.id, NLM_F_DUMP, &[1, 1, 0, 0], |device| {
        let value = |kind| attribute(device.get(GENERIC_HEADER..)?, kind);
        let index = value(NETDEV_A_DEV_IFINDEX).and_then(<[u8]>::first_chunk);
        let features = value(NETDEV_A_DEV_XDP_FEATURES).and_then(<[u8]>::first_chunk);
        if let (Some(index), Some(features)) = (index, features) {
            all.insert(
                u32::from_ne_bytes(*index),
                Features(u64::from_ne_bytes(*features)),
            );
        }
    });
    all
}

/// The multicast group on which changes of the features are announced.
pub fn group() -> Option<u32> {
    Family::find()?.group
}

struct Family {
    netlink: Netlink,
    id: u16,
    group: Option<u32>,
}

impl Family {
    fn find() -> Option<Self> {
        // CTRL_CMD_GETFAMILY, version 1, with CTRL_ATTR_FAMILY_NAME.
        let (length, kind) = (11_u16.to_ne_bytes(), 2_u16.to_ne_bytes());
        let request = [&[3, 1, 0, 0], &length[..], &kind, b"netdev\0\0"].concat();
        let mut netlink = Netlink::open(NETLINK_GENERIC).ok()?;
        let mut answer = Vec::new();
        (netlink.exchange(GENL_ID_CTRL, 0, &request, |family| answer = family.to_vec())).ok()?;
        let answer = answer.get(GENERIC_HEADER..)?;
        let id = u16::from_ne_bytes(*attribute(answer, CTRL_ATTR_FAMILY_ID)?.first_chunk()?);
        // Each group has its name at 1 and its number at 2.
        let group = attributes(attribute(answer, CTRL_ATTR_MCAST_GROUPS).unwrap_or_default())
            .filter(|(_, group)| attribute(group, 1) == Some(b"mgmt\0"))
            .find_map(|(_, group)| attribute(group, 2)?.first_chunk().copied())
            .map(u32::from_ne_bytes);
        Some(Self { netlink, id, group })
    }
}
