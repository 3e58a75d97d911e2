//! The kernel's notifications of changes.

use std::{
    collections::HashSet,
    io,
    net::IpAddr,
    os::fd::{AsFd, BorrowedFd},
};

use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_sys::{
    Socket,
    protocols::{NETLINK_GENERIC, NETLINK_ROUTE, NETLINK_XFRM},
};

use super::{features, netlink, route::neighbour_address, xfrm};

const RTNLGRP_NEXTHOP: u32 = 32;
const ROUTE_GROUPS: [u32; 9] = [
    libc::RTNLGRP_LINK,
    libc::RTNLGRP_NEIGH,
    libc::RTNLGRP_IPV4_IFADDR,
    libc::RTNLGRP_IPV4_ROUTE,
    libc::RTNLGRP_IPV4_RULE,
    libc::RTNLGRP_IPV6_IFADDR,
    libc::RTNLGRP_IPV6_ROUTE,
    libc::RTNLGRP_IPV6_RULE,
    RTNLGRP_NEXTHOP,
];

/// What may have changed.
#[derive(Default)]
pub struct NetlinkEvents {
    pub everything: bool,
    pub neighbours: HashSet<IpAddr>,
}

/// The first socket is rtnetlink's.
pub struct Watch(Vec<Socket>);

impl Watch {
    pub fn open() -> io::Result<Self> {
        let mut sockets = vec![subscribe(NETLINK_ROUTE, &ROUTE_GROUPS)?];
        // Not every kernel has the xfrm and netdev families.
        sockets.extend(subscribe(NETLINK_XFRM, &[xfrm::POLICY_GROUP]));
        sockets.extend(features::group().and_then(|id| subscribe(NETLINK_GENERIC, &[id]).ok()));
        Ok(Self(sockets))
    }

    pub fn descriptors(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.0.iter().map(AsFd::as_fd)
    }

    /// Reads the notifications that are queued, without waiting.
    pub fn events(&self) -> NetlinkEvents {
        let (mut events, mut buffer) = (NetlinkEvents::default(), Vec::with_capacity(1 << 16));
        for (i, socket) in self.0.iter().enumerate() {
            for _ in 0..4096 {
                buffer.clear();
                match socket.recv(&mut buffer, libc::MSG_DONTWAIT) {
                    Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                    Ok(_) if i == 0 => events.add(&buffer),
                    // An error means that notifications were lost.
                    _ => events.everything = true,
                }
            }
        }
        events
    }
}

impl NetlinkEvents {
    fn add(&mut self, datagram: &[u8]) {
        for (_, message) in netlink::messages(datagram) {
            let neighbour = match netlink::decode(message) {
                Some(Message::NewNeighbour(entry) | Message::DelNeighbour(entry)) => {
                    neighbour_address(&entry)
                }
                _ => None,
            };
            self.everything |= neighbour.is_none();
            self.neighbours.extend(neighbour);
        }
    }
}

fn subscribe(protocol: isize, groups: &[u32]) -> io::Result<Socket> {
    let mut socket = Socket::new(protocol)?;
    socket.bind_auto()?;
    for group in groups {
        socket.add_membership(*group)?;
    }
    Ok(socket)
}
