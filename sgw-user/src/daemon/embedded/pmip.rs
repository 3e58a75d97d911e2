//! Carries Mobility Headers: in UDP over IPv4 (RFC 5844 4), and bare over IPv6.

use std::{
    io,
    net::{IpAddr, SocketAddr},
    sync::Arc,
};

use sgw_control::embedded::Input;
use sgw_datapath::Settings;
use sgw_wire::pmip;
use socket2::{Domain, SockRef, Type};
use tokio::{net::UdpSocket, sync::mpsc::Sender};

/// The longest Mobility Header.
const MAX_OCTETS: usize = 2048;
/// Room for the acknowledgements of a burst of attaches.
const RECEIVE_BUFFER: usize = 4 << 20;

pub(super) struct Socket {
    address: IpAddr,
    /// Over IPv6 this is a raw socket, which takes the same system calls.
    socket: Arc<UdpSocket>,
}

impl Socket {
    pub fn open(address: IpAddr, settings: &Settings, inbox: Sender<Input>) -> io::Result<Self> {
        let socket = pmip_socket(address, settings)?;
        socket.set_nonblocking(true)?;
        let socket = Arc::new(UdpSocket::from_std(socket)?);
        SockRef::from(&socket).set_recv_buffer_size(RECEIVE_BUFFER)?;
        tokio::spawn(read(Arc::clone(&socket), inbox));
        Ok(Self { address, socket })
    }

    pub fn with_address(&self) -> (IpAddr, SockRef<'_>) {
        (self.address, SockRef::from(&self.socket))
    }

    pub fn reaches(&self, peer: IpAddr) -> bool {
        self.address.is_ipv4() == peer.is_ipv4()
    }

    pub fn send(&self, mut to: SocketAddr, bytes: &[u8]) -> io::Result<()> {
        // A raw socket reads the port as the IP protocol number.
        if to.is_ipv6() {
            to.set_port(0);
        }
        SockRef::from(&self.socket)
            .send_to(bytes, &to.into())
            .map(drop)
    }
}

fn pmip_socket(address: IpAddr, settings: &Settings) -> io::Result<std::net::UdpSocket> {
    let (socket, port) = if address.is_ipv4() {
        (
            socket2::Socket::new(Domain::IPV4, Type::DGRAM, None)?,
            pmip::PORT,
        )
    } else {
        let protocol = i32::from(pmip::PROTOCOL).into();
        (
            socket2::Socket::new(Domain::IPV6, Type::RAW, Some(protocol))?,
            0,
        )
    };
    sgw_datapath::join_vrf(&socket, address, &settings.interfaces)?;
    settings.allow_moving(&socket, address)?;
    socket.bind(&SocketAddr::new(address, port).into())?;
    Ok(socket.into())
}

async fn read(socket: Arc<UdpSocket>, inbox: Sender<Input>) {
    let mut buffer = [0; MAX_OCTETS];
    loop {
        // An error here is about one packet, such as one with a wrong checksum.
        let Ok((length, from)) = socket.recv_from(&mut buffer).await else {
            continue;
        };
        if inbox
            .send(Input::Pmip {
                from,
                bytes: buffer[..length].into(),
            })
            .await
            .is_err()
        {
            return;
        }
    }
}
