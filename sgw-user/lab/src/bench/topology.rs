//! Two private namespaces and the veth links between them: one for what is measured, and one for
//! everything around it.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::Result;

use super::cpus::Cpus;
use crate::{Link, Netns, Veth};

/// The networks, each on a link of its own. The first two are numbered as the generator's ports.
#[derive(Debug, Clone, Copy)]
pub enum Net {
    Access,
    Core,
    Control,
}

impl Net {
    /// The name of the link's end in the gateway's namespace.
    pub fn interface(self) -> &'static str {
        ["access", "core", "control"][self as usize]
    }

    /// The gateway's address.
    pub fn gateway(self, ipv6: bool) -> IpAddr {
        self.host(1, ipv6)
    }

    /// The addresses of the two nodes across the link.
    pub fn peers(self, ipv6: bool) -> [IpAddr; 2] {
        [self.host(2, ipv6), self.host(3, ipv6)]
    }

    fn host(self, host: u8, ipv6: bool) -> IpAddr {
        match ipv6 {
            true => Ipv6Addr::new(0xfd00, self as u16, 0, 0, 0, 0, 0, host.into()).into(),
            false => Ipv4Addr::new(198, 18, self as u8, host).into(),
        }
    }
}

pub struct Topology {
    pub inside: Netns,
    /// The ends of the access and the core link.
    pub inner: [Link; 2],
    pub outer: [Link; 2],
}

impl Topology {
    pub fn new(cpus: &Cpus) -> Result<Self> {
        let (inside, outside) = (Netns::new()?, Netns::new()?);
        let connect = |net: Net, veth: Veth| {
            let name = net.interface();
            let (inner, outer) = veth.connect((&inside, name), (&outside, name))?;
            let lines = |addresses: &[IpAddr]| {
                let line = |address: &IpAddr| match address {
                    IpAddr::V4(v4) => format!("address add {v4}/24 dev {name}\n"),
                    IpAddr::V6(v6) => format!("address add {v6}/64 dev {name} nodad\n"),
                };
                addresses.iter().map(line).collect::<String>()
            };
            inside.ip(&lines(&[net.gateway(false), net.gateway(true)]))?;
            outside.ip(&lines([net.peers(false), net.peers(true)].as_flattened()))?;
            anyhow::Ok((inner, outer))
        };
        let user_plane = Veth {
            queues: cpus.queues(),
            ..Veth::default()
        };
        let signalling = Veth {
            gro: false,
            tx_offloads: true,
            ..Veth::default()
        };
        let (access, core) = (
            connect(Net::Access, user_plane)?,
            connect(Net::Core, user_plane)?,
        );
        for link in [&access.0, &access.1, &core.0, &core.1] {
            // Where this is refused, a loop may change its CPU, which costs only speed.
            let _ = link.give_each_cpu_its_queue(cpus.queues());
        }
        connect(Net::Control, signalling)?;
        Ok(Self {
            inner: [access.0, core.0],
            outer: [access.1, core.1],
            inside,
        })
    }

    pub fn enable_forwarding(&self) -> Result<()> {
        self.inside.sysctl("net/ipv4/ip_forward", "1")?;
        self.inside.sysctl("net/ipv6/conf/all/forwarding", "1")
    }
}
