//! The slow path's sockets.

use std::{
    io::{self, ErrorKind},
    net::{IpAddr, SocketAddr},
    os::fd::{AsFd, AsRawFd, BorrowedFd},
    ptr,
    sync::Mutex,
};

use anyhow::{Context, Result, anyhow};
use libc::c_int;
use nix::ifaddrs::getifaddrs;
use sgw_tunnel::Side;
use sgw_wire::gtpu;
use socket2::{Domain, SockFilter, Socket, Type};

use crate::{
    Settings,
    breakout::Device,
    lock,
    mmsg::{self, Outgoing},
    net::{Link, Network, Vrf, Vrfs},
};

/// Enough for the packets of some tens of milliseconds at the slow path's full rate.
const BUFFER: c_int = 32 << 20;
const UDP_NO_CHECK6_RX: c_int = 102;

/// The sockets on one of our addresses.
pub struct AddressSockets {
    pub address: IpAddr,
    pub udp: Socket,
    /// A raw socket that sends UDP from any port, so that a bearer has the same source port as
    /// in XDP.
    pub any_port: Option<Socket>,
    pub gre: Option<Socket>,
}

pub struct Sockets {
    own: Vec<AddressSockets>,
    /// The VRFs of these sockets, and of the daemon's.
    pub vrfs: Mutex<Vrfs>,
    /// Sends frames into the breakout device, with the MAC addresses for them.
    pub breakout: Option<(Socket, [[u8; 6]; 2])>,
    /// Receives what XDP punts on the veth pair for PGWs on this host.
    pub same_host: Option<Socket>,
    /// In the fuzz target, packets go here instead of to the kernel.
    collected: Option<Mutex<Vec<Sent>>>,
}

/// A packet that the fuzz target's slow path would have sent.
#[derive(Debug)]
pub struct Sent {
    /// The socket that it was for.
    pub protocol: Protocol,
    /// `None` for a frame into the breakout device.
    pub to: Option<SocketAddr>,
    /// What the socket was given.
    pub bytes: Vec<u8>,
}

/// The kind of a socket, and so the header that its packets start with.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Protocol {
    /// A UDP socket, which takes GTP-U.
    Udp,
    /// A raw socket, which takes a UDP header and GTP-U.
    RawUdp,
    /// A raw socket, which takes GRE.
    Gre,
    /// The packet socket of the breakout device.
    Ethernet,
}

impl Sockets {
    pub fn bind(settings: &Settings, network: &Network) -> Result<Self> {
        let mut vrfs = Vrfs::default();
        let own = settings.addresses().into_iter().map(|address| {
            let vrf = network.vrf_with(address, &settings.interfaces)?.flatten();
            let udp = udp(settings, address, vrf).map_err(|error| refused(address, &error))?;
            // Without CAP_NET_RAW the slow path sends from port 2152, and has no GRE.
            let any_port = (settings.fixed_source_port != Some(true))
                .then(|| any_port(settings, address, vrf).ok());
            let has_gre = settings.gre && settings.is_own(Side::Core, address);
            let gre =
                has_gre.then(|| open(settings, address, vrf, Type::RAW, libc::IPPROTO_GRE, 0).ok());
            let (any_port, gre) = (any_port.flatten(), gre.flatten());
            for socket in [&udp].into_iter().chain(&any_port).chain(&gre) {
                vrfs.add(address, socket)?;
            }
            Ok(AddressSockets {
                address,
                udp,
                any_port,
                gre,
            })
        });
        let own = own.collect::<Result<_>>()?;
        Ok(Self {
            own,
            vrfs: Mutex::new(vrfs),
            breakout: None,
            same_host: None,
            collected: None,
        })
    }

    /// Every kind of socket, but as unconnected Unix sockets that reach nothing.
    pub fn collecting(settings: &Settings) -> io::Result<Self> {
        let socket = || Socket::new(Domain::UNIX, Type::DGRAM, None);
        let own = settings.addresses().into_iter().map(|address| {
            Ok(AddressSockets {
                address,
                udp: socket()?,
                any_port: Some(socket()?),
                gre: Some(socket()?),
            })
        });
        Ok(Self {
            own: own.collect::<io::Result<_>>()?,
            vrfs: Mutex::default(),
            breakout: Some((socket()?, [[2; 6]; 2])),
            same_host: None,
            collected: Some(Mutex::default()),
        })
    }

    /// What was sent on [`Sockets::collecting`] sockets since the last call.
    pub fn take_collected(&self) -> Vec<Sent> {
        let collected = self.collected.as_ref();
        collected.map_or(Vec::new(), |collected| lock(collected).split_off(0))
    }

    /// [`mmsg::send`] on one of these sockets.
    pub fn send<'a>(
        &self,
        socket: &Socket,
        datagrams: impl Iterator<Item = Outgoing<'a>> + Clone,
        mut before_each_attempt: impl FnMut(),
    ) -> io::Result<usize> {
        let Some(collected) = &self.collected else {
            let send = || mmsg::send_after(socket, datagrams.clone(), &mut before_each_attempt);
            return past_icmp_errors(send);
        };
        before_each_attempt();
        let kinds = self.own.iter().flat_map(|own| {
            [
                (Some(&own.udp), Protocol::Udp),
                (own.any_port.as_ref(), Protocol::RawUdp),
                (own.gre.as_ref(), Protocol::Gre),
            ]
        });
        let mut kinds = kinds.filter(|(own, _)| own.is_some_and(|own| ptr::eq(own, socket)));
        let protocol = kinds.next().map_or(Protocol::Ethernet, |(_, kind)| kind);
        let sent = |Outgoing { bytes, to, .. }| Sent {
            protocol,
            to,
            bytes: bytes.to_vec(),
        };
        let sent: Vec<_> = datagrams.map(sent).collect();
        let count = sent.len();
        lock(collected).extend(sent);
        Ok(count)
    }

    pub fn open_breakout(&mut self, device: &Device) -> Result<()> {
        let socket = packet_socket(&device.pool_side, 0, "local breakout")?;
        self.breakout = Some((socket, [device.kernel_side.mac, device.pool_side.mac]));
        Ok(())
    }

    /// Adds the sockets that send from our addresses for PGWs on this host, and the one that
    /// receives for those on `xdp_side`.
    pub fn open_same_host(&mut self, settings: &Settings, xdp_side: &Link) -> Result<()> {
        for address in settings.same_host_s5u.iter() {
            let udp = udp(settings, address, None);
            self.own.push(AddressSockets {
                address,
                udp: udp.with_context(|| format!("cannot bind {address} for --same-host-pgw"))?,
                any_port: None,
                gre: None,
            });
        }
        let every_frame = libc::ETH_P_ALL as u16;
        self.same_host = Some(packet_socket(xdp_side, every_frame, "--same-host-pgw")?);
        Ok(())
    }

    pub fn all(&self) -> &[AddressSockets] {
        &self.own
    }

    pub fn position(&self, address: IpAddr) -> Option<usize> {
        self.own.iter().position(|own| own.address == address)
    }

    /// The sockets that receive.
    pub fn descriptors(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.receivers().map(AsFd::as_fd)
    }

    /// Sends a message of our own at once. Errors are ignored: an Echo Request is repeated, and a
    /// peer repeats the packet that called for a response.
    pub fn send_signalling(&self, from: IpAddr, to: SocketAddr, message: &[u8]) {
        if let Some(own) = self.position(from) {
            let datagram = Outgoing {
                bytes: message,
                to: Some(to),
                tos: None,
            };
            let _ = self.send(&self.own[own].udp, [datagram].into_iter(), || ());
        }
    }

    /// Empties some of each socket's queue of ICMP errors, which `poll` reports until it is empty.
    pub fn discard_errors(&self) {
        let flags = libc::MSG_ERRQUEUE | libc::MSG_DONTWAIT;
        for socket in self.senders() {
            (0..256).all(|_| (socket.recv_with_flags(&mut [], flags)).is_ok());
        }
    }

    /// Whether anything that was sent is still in a qdisc, or in a ring that the NIC has not
    /// reported as done.
    pub fn have_unsent_bytes(&self) -> bool {
        self.senders().any(|socket| {
            let mut bytes: c_int = 0;
            // SAFETY: `SIOCOUTQ`, which has the number of `TIOCOUTQ`, writes one `int`.
            unsafe { libc::ioctl(socket.as_raw_fd(), libc::TIOCOUTQ, &mut bytes) };
            bytes > 0
        })
    }

    /// How many datagrams the kernel has dropped on their way to us. It wraps around.
    pub fn overflows(&self) -> u32 {
        let drops = self.receivers().map(|socket| {
            let mut info = [0_u32; libc::SK_MEMINFO_DROPS as usize + 1];
            let (fd, mut size) = (socket.as_raw_fd(), size_of_val(&info) as libc::socklen_t);
            // SAFETY: the kernel writes at most `size` bytes. On failure the count reads as zero.
            unsafe {
                libc::getsockopt(
                    fd,
                    libc::SOL_SOCKET,
                    libc::SO_MEMINFO,
                    info.as_mut_ptr().cast(),
                    &mut size,
                )
            };
            info[libc::SK_MEMINFO_DROPS as usize]
        });
        drops.fold(0, u32::wrapping_add)
    }

    fn senders(&self) -> impl Iterator<Item = &Socket> {
        let raw_udp = self.own.iter().filter_map(|own| own.any_port.as_ref());
        self.receivers().chain(raw_udp)
    }

    fn receivers(&self) -> impl Iterator<Item = &Socket> {
        self.own
            .iter()
            .flat_map(|own| [Some(&own.udp), own.gre.as_ref()])
            .flatten()
            .chain(&self.same_host)
    }
}

/// A socket on `device` that receives the frames of `ether_type`, or none for 0.
fn packet_socket(device: &Link, ether_type: u16, purpose: &str) -> Result<Socket> {
    let ours = getifaddrs()?.filter(|entry| entry.interface_name == device.name);
    let mut addresses = ours.filter_map(|entry| entry.address?.as_link_addr().copied());
    let address = (addresses.next()).with_context(|| format!("{} has gone", device.name))?;
    let protocol = c_int::from(ether_type.to_be()).into();
    let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), Some(protocol));
    let socket = socket.with_context(|| format!("{purpose} needs CAP_NET_RAW"))?;
    nix::sys::socket::bind(socket.as_raw_fd(), &address)?;
    enlarge(&socket);
    Ok(socket)
}

fn udp(settings: &Settings, address: IpAddr, vrf: Vrf) -> io::Result<Socket> {
    let socket = open(
        settings,
        address,
        vrf,
        Type::DGRAM,
        libc::IPPROTO_UDP,
        gtpu::PORT,
    )?;
    if address.is_ipv6() {
        // A tunnel may do without the checksum (RFC 6935), and XDP takes such packets too.
        set(&socket, libc::IPPROTO_UDP, UDP_NO_CHECK6_RX, 1)?;
    }
    Ok(socket)
}

fn any_port(settings: &Settings, address: IpAddr, vrf: Vrf) -> io::Result<Socket> {
    let socket = open(settings, address, vrf, Type::RAW, libc::IPPROTO_UDP, 0)?;
    let take_nothing = SockFilter::new((libc::BPF_RET | libc::BPF_K) as u16, 0, 0, 0);
    socket.attach_filter(&[take_nothing])?;
    Ok(socket)
}

fn open(
    settings: &Settings,
    address: IpAddr,
    vrf: Vrf,
    kind: Type,
    protocol: c_int,
    port: u16,
) -> io::Result<Socket> {
    let address = SocketAddr::new(address, port);
    let protocol = Some(socket2::Protocol::from(protocol));
    let socket = Socket::new(Domain::for_address(address), kind.nonblocking(), protocol)?;
    if address.is_ipv4() {
        socket.set_recv_tos_v4(true)?;
        // Without this, a send that a full qdisc drops seems to succeed.
        set(&socket, libc::IPPROTO_IP, libc::IP_RECVERR, 1)?;
        // As in XDP, Don't Fragment stays clear.
        set(
            &socket,
            libc::IPPROTO_IP,
            libc::IP_MTU_DISCOVER,
            libc::IP_PMTUDISC_DONT,
        )?;
    } else {
        socket.set_recv_tclass_v6(true)?;
        set(&socket, libc::IPPROTO_IPV6, libc::IPV6_RECVERR, 1)?;
        set(&socket, libc::IPPROTO_IPV6, libc::IPV6_AUTOFLOWLABEL, 0)?;
    }
    enlarge(&socket);
    if vrf.is_some() {
        socket.bind_device_by_index_v4(vrf)?;
    }
    settings.allow_moving(&socket, address.ip())?;
    socket.bind(&address.into())?;
    Ok(socket)
}

/// With `IP_RECVERR`, an ICMP error about an earlier packet fails the socket's next call, once.
/// So a call that fails is made again, unless the queue is full.
pub fn past_icmp_errors<T>(mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    for _ in 0..3 {
        match call() {
            Err(error) if !matches!(error.raw_os_error(), Some(libc::ENOBUFS | libc::EAGAIN)) => {}
            result => return result,
        }
    }
    call()
}

/// Enlarges the socket's buffers: beyond `rmem_max` and `wmem_max` with CAP_NET_ADMIN, and
/// otherwise up to them.
fn enlarge(socket: &Socket) {
    for (forced, plain) in [
        (libc::SO_RCVBUFFORCE, libc::SO_RCVBUF),
        (libc::SO_SNDBUFFORCE, libc::SO_SNDBUF),
    ] {
        let _ = set(socket, libc::SOL_SOCKET, forced, BUFFER)
            .or_else(|_| set(socket, libc::SOL_SOCKET, plain, BUFFER));
    }
}

fn set(socket: &Socket, level: c_int, name: c_int, value: c_int) -> io::Result<()> {
    let (fd, size) = (socket.as_raw_fd(), size_of::<c_int>() as libc::socklen_t);
    // SAFETY: every option set here takes an `int`.
    match unsafe { libc::setsockopt(fd, level, name, (&raw const value).cast(), size) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

fn refused(address: IpAddr, error: &io::Error) -> anyhow::Error {
    let remedy = match error.kind() {
        ErrorKind::AddrInUse => {
            "stop the gateway that has it, or give --s1u and --s5u other addresses"
        }
        _ => "--s1u and --s5u must be addresses of this machine; `ip address` lists them",
    };
    anyhow!(
        "cannot bind {} for GTP-U ({error}): {remedy}",
        SocketAddr::new(address, gtpu::PORT)
    )
}
