//! A UE with a real IP stack: a namespace whose only link is one bearer.

use std::{
    io::{Read, Write},
    net::{IpAddr, Ipv4Addr, Shutdown, TcpStream, UdpSocket},
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context as _, Result, bail, ensure};
use etherparse::{IcmpEchoHeader, Icmpv4Header, Icmpv4Type};
use rand::{Rng, SeedableRng, rngs::StdRng};
use sgw_wire::gtpv2::Ebi;

use super::{ETHERNET_HEADER, POLL, Server, lma::ether_type, raw_payload, raw_socket};
use crate::{Lab, Netns, Tap, Ue, Veth, Worker, check_interrupt, wait_until};

const REPLY_TIMEOUT: Duration = Duration::from_secs(20);

/// A UE with the kernel's IP stack.
pub struct Device {
    /// The UE's namespace.
    pub netns: Netns,
    _modem: Worker,
}

impl Device {
    /// Takes its IPv4 address from the PDN connection, and its prefix from the network's Router
    /// Advertisement. Its link is named `radio`.
    pub fn start(lab: &Lab, ue: &Ue, ebi: Ebi, mtu: u32) -> Result<Self> {
        let (netns, modem, paa, flow) =
            (Netns::new()?, Netns::new()?, ue.pdn(ebi)?.paa, ue.flow(ebi));
        let without_ipv6 = "net/ipv6/conf/default/disable_ipv6";
        modem.sysctl(without_ipv6, "1")?;
        netns.sysctl(without_ipv6, "1")?;
        // GRO would hand the modem packets over the MTU.
        let (link, port) = Veth {
            mtu,
            gro: false,
            ..Veth::default()
        }
        .connect((&netns, "radio"), (&modem, "modem"))?;
        link.set("arp off")?;
        let (tap, mac) = (Arc::new(Tap::on(&port)?), link.mac()?);
        let (downlink, modem_mac) = (Arc::clone(&tap), port.mac()?);
        let deliver = move |packet: &[u8]| {
            _ = downlink.send(&[&mac[..], &modem_mac, &ether_type(packet), packet].concat())
        };
        lab.traffic.receive_other_with(flow, Box::new(deliver));

        let (traffic, mut held) = (lab.traffic.clone(), None);
        let worker = Worker::repeat(move || {
            let _keep = &modem;
            held = held.take().or_else(|| tap.receive(POLL).ok().flatten());
            // While the UE is between cells, the packet waits.
            if held
                .take_if(|frame| traffic.send_uplink(flow, &frame.bytes[ETHERNET_HEADER..]))
                .is_none()
            {
                std::thread::sleep(Duration::from_millis(1));
            }
        });
        if paa.has_v4() {
            link.add_address(format!("{}/32", paa.v4))?;
            netns.ip("route add default dev radio")?;
        }
        if paa.has_v6() {
            netns.sysctl("net/ipv6/conf/radio/router_solicitations", "-1")?;
            netns.sysctl("net/ipv6/conf/radio/disable_ipv6", "0")?;
            wait_until(
                "the UE to take a prefix from a Router Advertisement",
                || {
                    let address = netns.ip("address show dev radio scope global -tentative")?;
                    Ok(address.contains("inet6"))
                },
            )?;
        }
        Ok(Self {
            netns,
            _modem: worker,
        })
    }

    /// Pings an IPv4 address.
    pub fn pinger(&self, to: IpAddr) -> Result<Pinger> {
        let socket = raw_socket(
            &self.netns,
            Ipv4Addr::UNSPECIFIED.into(),
            libc::IPPROTO_ICMP as u8,
        )?;
        Ok(Pinger {
            socket,
            to,
            sent: 0,
        })
    }

    /// Connects to the server's echo port.
    pub fn transfer(&self, server: IpAddr) -> Result<Transfer> {
        let connect = || {
            Ok(TcpStream::connect_timeout(
                &(server, Server::ECHO_PORT).into(),
                REPLY_TIMEOUT,
            )?)
        };
        let stream = self
            .netns
            .run(connect)
            .context("the UE cannot connect to the server")?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(REPLY_TIMEOUT))?;
        Ok(Transfer {
            stream,
            random: StdRng::seed_from_u64(1),
            unconfirmed: Vec::new(),
            matched: 0,
        })
    }
}

/// Pings from a UE, one request at a time.
pub struct Pinger {
    socket: UdpSocket,
    to: IpAddr,
    /// How many requests were sent.
    pub sent: u16,
}

impl Pinger {
    fn message(&self, kind: fn(IcmpEchoHeader) -> Icmpv4Type) -> Vec<u8> {
        let (echo, data) = (
            IcmpEchoHeader {
                id: 1,
                seq: self.sent,
            },
            [self.sent as u8; 56],
        );
        [
            &Icmpv4Header::with_checksum(kind(echo), &data).to_bytes()[..],
            &data,
        ]
        .concat()
    }

    /// Sends the next Echo Request.
    pub fn send(&mut self) -> Result<()> {
        self.sent += 1;
        self.socket
            .send_to(&self.message(Icmpv4Type::EchoRequest), (self.to, 0))?;
        Ok(())
    }

    /// Waits for the reply to the last request. It is not sent again.
    pub fn expect_reply(&self) -> Result<()> {
        let (start, mut buffer) = (Instant::now(), [0; 2048]);
        while start.elapsed() < REPLY_TIMEOUT {
            if let Ok(length) = self.socket.recv(&mut buffer)
                && raw_payload(self.to, &buffer[..length]) == self.message(Icmpv4Type::EchoReply)
            {
                return Ok(());
            }
            check_interrupt()?;
        }
        bail!("ping {} got no reply", self.sent)
    }
}

/// Random bytes that go to the server, and must come back the same.
pub struct Transfer {
    stream: TcpStream,
    random: StdRng,
    unconfirmed: Vec<u8>,
    /// How many bytes have come back unchanged.
    pub matched: usize,
}

impl Transfer {
    /// Sends this many more random bytes.
    pub fn send(&mut self, octets: usize) -> Result<()> {
        let mut bytes = vec![0; octets];
        self.random.fill_bytes(&mut bytes);
        self.unconfirmed.extend(&bytes);
        Ok(self.stream.write_all(&bytes)?)
    }

    /// Reads back all that has been sent.
    pub fn expect_echo(&mut self) -> Result<()> {
        let sent = std::mem::take(&mut self.unconfirmed);
        let mut echo = vec![0; sent.len()];
        self.stream
            .read_exact(&mut echo)
            .context("the TCP transfer stalled")?;
        ensure!(
            echo == sent,
            "the TCP transfer differs after {} bytes",
            self.matched
        );
        self.matched += sent.len();
        Ok(())
    }

    /// Ends the connection, and waits until the server has too.
    pub fn close(mut self) -> Result<()> {
        self.stream.shutdown(Shutdown::Write)?;
        ensure!(
            self.stream.read(&mut [0])? == 0,
            "the server echoed too much"
        );
        Ok(())
    }
}
