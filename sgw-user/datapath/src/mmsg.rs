//! `recvmmsg` and `sendmmsg`: many datagrams in one system call.
//!
//! The GTP-C sockets, the slow path and the benchmark all use this wrapper. Unlike the one in `nix`,
//! it allocates nothing in a call, and gives each datagram its own type of service.

use std::{
    io::{self, ErrorKind},
    mem,
    net::{SocketAddr, SocketAddrV6},
    os::fd::{AsFd, AsRawFd},
    ptr,
    time::{Duration, SystemTime},
};

use libc::{c_int, cmsghdr, iovec, mmsghdr, sockaddr_in, sockaddr_in6, socklen_t, timeval};
use smallvec::SmallVec;

/// The most datagrams that one call receives or sends.
pub const BATCH: usize = 64;
/// Room for any datagram. The five extra cache lines spread the buffers over the cache's sets.
const STRIDE: usize = 65_536 + 320;

/// A received datagram.
#[derive(Debug, Clone, Copy)]
pub struct Datagram<'a> {
    /// The payload. A raw IPv4 socket includes the IP header.
    pub bytes: &'a [u8],
    /// The sender.
    pub from: SocketAddr,
    /// The type of service or traffic class with [`Ancillary::Tos`], and otherwise 0.
    pub tos: u8,
}

/// A datagram to send.
#[derive(Debug, Clone, Copy)]
pub struct Outgoing<'a> {
    /// The payload.
    pub bytes: &'a [u8],
    /// `None` on a socket that knows its destination, such as a bound packet socket.
    pub to: Option<SocketAddr>,
    /// The type of service or traffic class, if not the socket's own. It needs `to`.
    pub tos: Option<u8>,
}

/// The control message that an [`Inbox`] reads. The socket must have the matching option.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ancillary {
    /// No control message.
    None,
    /// Each datagram's type of service: `IP_RECVTOS` or `IPV6_RECVTCLASS`.
    Tos,
    /// The arrival time of a batch's first datagram: `SO_TIMESTAMP`.
    FirstArrival,
}

/// The buffers for a batch of received datagrams.
pub struct Inbox {
    slots: Box<Slots>,
    /// Only the pages that datagrams have reached take memory.
    bytes: Vec<u8>,
    ancillary: Ancillary,
    count: usize,
}

/// What `recvmmsg` reads and writes. The headers point into the other fields.
struct Slots {
    headers: [mmsghdr; BATCH],
    parts: [iovec; BATCH],
    names: [Name; BATCH],
    tos: [Control<c_int>; BATCH],
    arrival: Control<timeval>,
}

/// A control message with a value of type `T`.
#[repr(C)]
struct Control<T> {
    header: cmsghdr,
    value: T,
}

/// An IP socket address as the kernel has it.
#[repr(C)]
union Name {
    v4: sockaddr_in,
    v6: sockaddr_in6,
}

impl Inbox {
    /// An empty inbox.
    pub fn new(ancillary: Ancillary) -> Self {
        Self {
            // SAFETY: it holds only numbers and raw pointers, for which zero is valid.
            slots: Box::new(unsafe { mem::zeroed() }),
            bytes: vec![0; BATCH * STRIDE],
            ancillary,
            count: 0,
        }
    }

    /// Replaces the contents with what waits on the socket, and returns the count. Never blocks.
    pub fn receive(&mut self, socket: impl AsFd) -> io::Result<usize> {
        let (slots, bytes) = (&mut *self.slots, self.bytes.as_mut_ptr());
        for at in 0..BATCH {
            slots.parts[at] = iovec {
                iov_base: bytes.wrapping_add(at * STRIDE).cast(),
                iov_len: STRIDE,
            };
            let header = &mut slots.headers[at].msg_hdr;
            (header.msg_iov, header.msg_iovlen) = (&raw mut slots.parts[at], 1);
            header.msg_name = (&raw mut slots.names[at]).cast();
            header.msg_namelen = size_of::<Name>() as _;
            if self.ancillary == Ancillary::Tos {
                header.msg_control = (&raw mut slots.tos[at]).cast();
                header.msg_controllen = size_of::<Control<c_int>>() as _;
            }
        }
        if self.ancillary == Ancillary::FirstArrival {
            let header = &mut slots.headers[0].msg_hdr;
            header.msg_control = (&raw mut slots.arrival).cast();
            header.msg_controllen = size_of::<Control<timeval>>() as _;
        }
        let (fd, headers) = (socket.as_fd().as_raw_fd(), slots.headers.as_mut_ptr());
        let (flags, timeout) = (libc::MSG_DONTWAIT as _, ptr::null_mut());
        // SAFETY: each header points at buffers of `self`, with their true lengths.
        let count = unsafe { libc::recvmmsg(fd, headers, BATCH as _, flags, timeout) };
        self.count = usize::try_from(count).unwrap_or(0);
        match (count < 0).then(io::Error::last_os_error) {
            Some(error) if !is_transient(&error) => Err(error),
            _ => Ok(self.count),
        }
    }

    /// Whether the batch is full, so that more may wait on the socket.
    pub fn is_full(&self) -> bool {
        self.count == BATCH
    }

    /// When the first datagram arrived, with [`Ancillary::FirstArrival`].
    pub fn first_arrival(&self) -> Option<SystemTime> {
        let has_control = self.count > 0 && self.slots.headers[0].msg_hdr.msg_controllen > 0;
        let timeval { tv_sec, tv_usec } = self.slots.arrival.value;
        let time = || SystemTime::UNIX_EPOCH + Duration::new(tv_sec as u64, tv_usec as u32 * 1000);
        (has_control && self.ancillary == Ancillary::FirstArrival).then(time)
    }

    /// The datagrams of the last [`Inbox::receive`], in order.
    pub fn iter(&self) -> impl Iterator<Item = Datagram<'_>> {
        (0..self.count).filter_map(|at| {
            let (header, control) = (&self.slots.headers[at], &self.slots.tos[at]);
            // IPv4 gives one byte, and IPv6 an `int`.
            let tos = match control.header.cmsg_level {
                _ if header.msg_hdr.msg_controllen == 0 => 0,
                libc::IPPROTO_IP => control.value.to_ne_bytes()[0],
                _ => control.value as u8,
            };
            Some(Datagram {
                bytes: &self.bytes[at * STRIDE..][..header.msg_len as usize],
                from: self.slots.names[at].address()?,
                tos,
            })
        })
    }
}

fn is_transient(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted)
}

/// Sends the first [`BATCH`] datagrams in order, and returns how many left. An error is that of the
/// first datagram, and then none has left.
pub fn send<'a>(
    socket: impl AsFd,
    datagrams: impl IntoIterator<Item = Outgoing<'a>>,
) -> io::Result<usize> {
    send_after(socket, datagrams, || ())
}

/// [`send`], which runs `last_step` immediately before its system call.
pub(crate) fn send_after<'a>(
    socket: impl AsFd,
    datagrams: impl IntoIterator<Item = Outgoing<'a>>,
    last_step: impl FnOnce(),
) -> io::Result<usize> {
    type Batch<T> = SmallVec<[T; BATCH]>;
    let mut parts = Batch::new();
    for Outgoing { bytes, to, tos } in datagrams.into_iter().take(BATCH) {
        let data = iovec {
            iov_base: bytes.as_ptr().cast_mut().cast(),
            iov_len: bytes.len(),
        };
        let tos = to.zip(tos).map(|(to, tos)| Control::tos(to, tos));
        parts.push((data, to.map(Name::of), tos));
    }
    let mut headers = Batch::new();
    for (data, name, tos) in &mut parts {
        // SAFETY: it holds only numbers and raw pointers, for which zero is valid.
        let mut message: mmsghdr = unsafe { mem::zeroed() };
        let header = &mut message.msg_hdr;
        (header.msg_iov, header.msg_iovlen) = (data, 1);
        if let Some((name, length)) = name {
            (header.msg_name, header.msg_namelen) = (ptr::from_mut(name).cast(), *length);
        }
        if let Some(tos) = tos {
            header.msg_controllen = size_of_val(tos) as _;
            header.msg_control = ptr::from_mut(tos).cast();
        }
        headers.push(message);
    }
    let (fd, count) = (socket.as_fd().as_raw_fd(), headers.len() as _);
    last_step();
    // SAFETY: the headers point into `parts` and the caller's bytes, which outlive the call.
    let sent = unsafe { libc::sendmmsg(fd, headers.as_mut_ptr(), count, 0) };
    usize::try_from(sent).map_err(|_| io::Error::last_os_error())
}

impl Control<c_int> {
    fn tos(to: SocketAddr, tos: u8) -> Self {
        // SAFETY: it holds only numbers, for which zero is valid.
        let mut header: cmsghdr = unsafe { mem::zeroed() };
        (header.cmsg_level, header.cmsg_type) = match to {
            SocketAddr::V4(_) => (libc::IPPROTO_IP, libc::IP_TOS),
            SocketAddr::V6(_) => (libc::IPPROTO_IPV6, libc::IPV6_TCLASS),
        };
        header.cmsg_len = (size_of::<cmsghdr>() + size_of::<c_int>()) as _;
        let value = tos.into();
        Self { header, value }
    }
}

impl Name {
    /// The address, and its length.
    fn of(address: SocketAddr) -> (Self, socklen_t) {
        match address {
            SocketAddr::V4(address) => {
                let s_addr = u32::from_ne_bytes(address.ip().octets());
                let v4 = sockaddr_in {
                    sin_family: libc::AF_INET as _,
                    sin_port: address.port().to_be(),
                    sin_addr: libc::in_addr { s_addr },
                    sin_zero: [0; 8],
                };
                (Self { v4 }, size_of_val(&v4) as _)
            }
            SocketAddr::V6(address) => {
                let s6_addr = address.ip().octets();
                let v6 = sockaddr_in6 {
                    sin6_family: libc::AF_INET6 as _,
                    sin6_port: address.port().to_be(),
                    sin6_flowinfo: address.flowinfo(),
                    sin6_addr: libc::in6_addr { s6_addr },
                    sin6_scope_id: address.scope_id(),
                };
                (Self { v6 }, size_of_val(&v6) as _)
            }
        }
    }

    fn address(&self) -> Option<SocketAddr> {
        // SAFETY: this reads only the names of an inbox, which were zeroed in full. Both variants
        // hold only numbers, and start with the family.
        let (v4, v6) = unsafe { (&self.v4, &self.v6) };
        match c_int::from(v4.sin_family) {
            libc::AF_INET => {
                let octets = v4.sin_addr.s_addr.to_ne_bytes();
                Some((octets, u16::from_be(v4.sin_port)).into())
            }
            libc::AF_INET6 => {
                let (ip, port) = (v6.sin6_addr.s6_addr.into(), u16::from_be(v6.sin6_port));
                Some(SocketAddrV6::new(ip, port, v6.sin6_flowinfo, v6.sin6_scope_id).into())
            }
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::UdpSocket;

    use nix::sys::socket::{setsockopt, sockopt};
    use socket2::SockRef;

    use super::*;

    /// A sender, and a receiver with room for several batches.
    fn pair(address: &str) -> (UdpSocket, UdpSocket) {
        let [from, to] = [(); 2].map(|()| UdpSocket::bind((address, 0)).unwrap());
        SockRef::from(&to).set_recv_buffer_size(1 << 20).unwrap();
        (from, to)
    }

    #[test]
    fn each_datagram_keeps_its_bytes_sender_and_type_of_service() {
        for address in ["127.0.0.1", "::1"] {
            let (from, to) = pair(address);
            let (sender, receiver) = (from.local_addr().unwrap(), to.local_addr().unwrap());
            match receiver.is_ipv4() {
                true => SockRef::from(&to).set_recv_tos_v4(true).unwrap(),
                false => SockRef::from(&to).set_recv_tclass_v6(true).unwrap(),
            }
            let payloads: Vec<_> = (0..70).map(|n| vec![n; n.into()]).collect();
            let outgoing = payloads.iter().map(|bytes| Outgoing {
                bytes,
                to: Some(receiver),
                tos: Some(bytes.len() as u8 * 2),
            });
            assert_eq!(send(&from, outgoing.clone()).unwrap(), BATCH);
            assert_eq!(send(&from, outgoing.skip(BATCH)).unwrap(), 70 - BATCH);

            let (mut inbox, mut got) = (Inbox::new(Ancillary::Tos), Vec::new());
            while got.len() < payloads.len() {
                to.peek_from(&mut []).unwrap();
                inbox.receive(&to).unwrap();
                for Datagram { bytes, from, tos } in inbox.iter() {
                    assert_eq!((from, tos), (sender, bytes.len() as u8 * 2));
                    got.push(bytes.to_vec());
                }
            }
            assert_eq!(got, payloads);
            assert_eq!((inbox.receive(&to).unwrap(), inbox.iter().count()), (0, 0));
        }
    }

    #[test]
    fn the_longest_datagram_arrives_whole_and_a_longer_one_is_an_error() {
        let (from, to) = pair("127.0.0.1");
        setsockopt(&to, sockopt::ReceiveTimestamp, &true).unwrap();
        let (before, bytes) = (SystemTime::now(), vec![7; 65_508]);
        let [longest, too_long] = [&bytes[1..], &bytes].map(|bytes| Outgoing {
            bytes,
            to: to.local_addr().ok(),
            tos: None,
        });
        assert_eq!(send(&from, [longest, too_long]).unwrap(), 1);
        let error = send(&from, [too_long, longest]).unwrap_err();
        assert_eq!(error.raw_os_error(), Some(libc::EMSGSIZE));

        let mut inbox = Inbox::new(Ancillary::FirstArrival);
        to.peek_from(&mut []).unwrap();
        assert_eq!(inbox.receive(&to).unwrap(), 1);
        assert_eq!(inbox.iter().next().unwrap().bytes, longest.bytes);
        // The kernel's timestamp is cut to microseconds.
        assert!(inbox.first_arrival().unwrap() + Duration::from_micros(1) >= before);
    }
}
