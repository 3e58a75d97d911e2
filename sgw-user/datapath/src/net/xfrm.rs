//! IPsec policies. XDP runs before the kernel applies them, so it leaves to the kernel every
//! packet that a policy may cover.

use std::{io, net::IpAddr};

use ipnet::IpNet;
use netlink_packet_core::NLM_F_DUMP;
use netlink_sys::protocols::NETLINK_XFRM;
use sgw_wire::gtpu;

use super::netlink::{HEADER, Netlink, attribute};

pub const POLICY_GROUP: u32 = 4;
const XFRM_MSG_GETPOLICY: u16 = 0x15;
const XFRM_MSG_GETDEFAULT: u16 = 0x28;
const XFRM_POLICY_OUT: u8 = 1;
const XFRM_POLICY_BLOCK: u8 = 1;
const XFRMA_TMPL: u16 = 5;
const XFRMA_IF_ID: u16 = 31;

/// A policy that encrypts or blocks what may be user traffic.
#[derive(Debug, Clone, Copy)]
pub struct Policy {
    pub outbound: bool,
    pub from: IpNet,
    pub to: IpNet,
}

impl Policy {
    fn for_everything(outbound: bool) -> [Self; 2] {
        let everyone = [IpNet::V4(Default::default()), IpNet::V6(Default::default())];
        everyone.map(|all| Self {
            outbound,
            from: all,
            to: all,
        })
    }
}

/// A kernel that lacks this netlink family has no policies.
pub fn read() -> io::Result<Vec<Policy>> {
    let mut policies = Vec::new();
    let Ok(mut netlink) = Netlink::open(NETLINK_XFRM) else {
        return Ok(policies);
    };
    let dumped = netlink.exchange(XFRM_MSG_GETPOLICY, NLM_F_DUMP, &[], |message| {
        policies.extend(parse(&message[HEADER..]).into_iter().flatten());
    });
    // A process that may not read the policies may not attach XDP either.
    if let Err(error) = dumped
        && error.kind() != io::ErrorKind::PermissionDenied
    {
        return Err(error);
    }
    // The answer has the default policies for in, forward and out. Kernels before 5.15 have none.
    let _ = netlink.exchange(XFRM_MSG_GETDEFAULT, 0, &[0; 4], |message| {
        for (at, outbound) in [(0, false), (2, true)] {
            if message.get(HEADER + at) == Some(&XFRM_POLICY_BLOCK) {
                policies.extend(Policy::for_everything(outbound));
            }
        }
    });
    Ok(policies)
}

/// Reads a `struct xfrm_userpolicy_info` and its attributes.
fn parse(message: &[u8]) -> Option<Vec<Policy>> {
    let (info, attributes) = message.split_first_chunk::<168>()?;
    let word = |at: usize| [info[at], info[at + 1]];
    let (port, port_mask) = (u16::from_be_bytes(word(32)), u16::from_be_bytes(word(34)));
    let (protocol, direction, action) = (i32::from(info[44]), info[160], info[161]);
    let may_be_ours = match protocol {
        0 | libc::IPPROTO_UDP => (port ^ gtpu::PORT) & port_mask == 0,
        other => other == libc::IPPROTO_GRE,
    };
    let acts = action == XFRM_POLICY_BLOCK || attribute(attributes, XFRMA_TMPL).is_some();
    // A policy of an xfrm device acts only on what is routed to that device.
    let of_device = attribute(attributes, XFRMA_IF_ID).is_some();
    if direction > XFRM_POLICY_OUT || !may_be_ours || !acts || of_device {
        return None;
    }
    let network = |at: usize, length| {
        let address = match i32::from(u16::from_ne_bytes(word(40))) {
            libc::AF_INET => IpAddr::from(*info[at..].first_chunk::<4>()?),
            _ => IpAddr::from(*info[at..].first_chunk::<16>()?),
        };
        IpNet::new(address, length).ok()
    };
    let outbound = direction == XFRM_POLICY_OUT;
    Some(match (network(16, info[43]), network(0, info[42])) {
        (Some(from), Some(to)) => vec![Policy { outbound, from, to }],
        _ => Policy::for_everything(outbound).into(),
    })
}
