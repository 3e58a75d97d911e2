//! A host on the data network, whose kernel answers pings, and which echoes TCP.

use std::{
    io,
    net::{IpAddr, Ipv6Addr, TcpListener, UdpSocket},
    thread,
};

use anyhow::Result;

use super::{ETHERNET_HEADER, POLL, raw_socket};
use crate::{DEFAULT_PORT, Family, Host, Lab, Net, SERVER, Tap, Traffic, Ue, Worker};

/// The server that UEs reach through local breakout.
pub struct Server {
    /// The server's place on the data segment.
    pub host: Host,
    /// The gateway's device on the data network, named `data`.
    pub gateway: Host,
    traffic: Traffic,
    /// Keeps the kernel from refusing the numbered packets, which the tap counts.
    _port: UdpSocket,
    _workers: [Worker; 2],
}

impl Server {
    /// The TCP port on which the server echoes.
    pub const ECHO_PORT: u16 = 7;
    /// A gateway's config with the local APN `local`. More keys of that APN may follow.
    pub const CONFIG: &str = "[breakout]\ninterface = \"data\"\n\
        [[breakout.apn]]\nname = \"local\"\n\
        ipv4-pool = \"10.45.0.0/24\"\nipv6-pool = \"2001:db8:45::/48\"\n\
        dns = [\"203.0.113.53\", \"fd00:3::53\"]\n";

    /// The server's address in this family.
    pub const fn address(family: Family) -> IpAddr {
        Net::Data.address(family, SERVER)
    }

    /// Adds the server, and plugs the first gateway into the data network as its default router.
    pub fn start(lab: &mut Lab) -> Result<Self> {
        let gateway = lab.network.join("SGW", &lab.access.netns, Net::Data, 1)?;
        let host = lab.network.add_host("Server", Net::Data, SERVER)?;
        for family in [Family::V4, Family::V6] {
            host.netns.ip(&format!(
                "route add default via {}",
                Net::Data.address(family, 1)
            ))?;
        }
        let (tap, traffic) = (Tap::on(&host.link)?, lab.traffic.clone());
        let counter = Worker::repeat(move || {
            if let Ok(Some(frame)) = tap.receive(POLL) {
                traffic.uplink_arrived(&frame.bytes[ETHERNET_HEADER..]);
            }
        });
        let listener = host
            .netns
            .run(|| Ok(TcpListener::bind((Ipv6Addr::UNSPECIFIED, Self::ECHO_PORT))?))?;
        listener.set_nonblocking(true)?;
        let echo = Worker::repeat(move || match listener.accept() {
            Ok((stream, _)) => {
                let _ = stream.set_nodelay(true);
                thread::spawn(move || io::copy(&mut &stream, &mut &stream));
            }
            Err(_) => thread::sleep(POLL),
        });
        let port = host.netns.udp((Ipv6Addr::UNSPECIFIED, DEFAULT_PORT))?;
        Ok(Self {
            host,
            gateway,
            traffic: lab.traffic.clone(),
            _port: port,
            _workers: [counter, echo],
        })
    }

    /// Sends the downlink of each of the UE's flows as plain IP.
    pub fn serve(&self, ue: &Ue) -> Result<()> {
        for (&ebi, bearer) in &ue.bearers {
            let paa = ue.pdn(ebi)?.paa;
            let (family, to) = if paa.has_v4() {
                (Family::V4, IpAddr::from(paa.v4))
            } else {
                (Family::V6, paa.v6.into())
            };
            let socket = raw_socket(
                &self.host.netns,
                Self::address(family),
                libc::IPPROTO_RAW as u8,
            )?;
            // A packet that cannot be sent shows as lost.
            let send = move |packet: &[u8]| _ = socket.send_to(packet, (to, 0));
            self.traffic.send_downlink_with(bearer.flow, Box::new(send));
        }
        Ok(())
    }
}
