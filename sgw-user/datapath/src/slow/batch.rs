//! Many datagrams to a system call, each with its own address and type of service.

use std::{io, mem, net::SocketAddr, os::fd::AsRawFd, ptr};

use libc::{c_int, cmsghdr, iovec, mmsghdr};
use socket2::{SockAddr, SockAddrStorage, Socket};

pub const SIZE: usize = 64;
/// No datagram is longer. Pages that none reaches take no memory.
const ROOM: usize = 1 << 16;

/// The one control message that is sent or received: a type of service or traffic class.
#[repr(C)]
struct Tos {
    header: cmsghdr,
    value: c_int,
}

pub struct Datagram<'a> {
    pub bytes: &'a [u8],
    pub from: SocketAddr,
    pub tos: u8,
}

pub struct Inbox(Vec<u8>);

impl Inbox {
    pub fn new() -> Self {
        Self(vec![0; SIZE * ROOM])
    }

    /// Gives `each` what has come, without waiting, and says how many that was.
    pub fn receive(&mut self, socket: &Socket, mut each: impl FnMut(Datagram<'_>)) -> usize {
        let mut names: [_; SIZE] = std::array::from_fn(|_| SockAddrStorage::zeroed());
        // SAFETY: all three are plain C structures, valid when zero.
        let (mut headers, mut parts, mut controls): ([mmsghdr; SIZE], [iovec; SIZE], [Tos; SIZE]) =
            unsafe { mem::zeroed() };
        for (i, room) in self.0.chunks_mut(ROOM).enumerate() {
            (parts[i].iov_base, parts[i].iov_len) = (room.as_mut_ptr().cast(), ROOM);
            let header = &mut headers[i].msg_hdr;
            (header.msg_name, header.msg_namelen) =
                ((&raw mut names[i]).cast(), names[i].size_of());
            (header.msg_iov, header.msg_iovlen) = (&raw mut parts[i], 1);
            header.msg_control = (&raw mut controls[i]).cast();
            header.msg_controllen = size_of::<Tos>() as _;
        }
        let (fd, first) = (socket.as_raw_fd(), headers.as_mut_ptr());
        // SAFETY: every pointer in the headers is to memory of the given size that outlives the call.
        let count = unsafe { libc::recvmmsg(fd, first, SIZE as _, 0, ptr::null_mut()) };
        let count = usize::try_from(count).unwrap_or(0);
        for (i, name) in names.into_iter().enumerate().take(count) {
            // SAFETY: the kernel has written an address of this length.
            let from = unsafe { SockAddr::new(name, headers[i].msg_hdr.msg_namelen) };
            if let Some(from) = from.as_socket() {
                let bytes = &self.0[i * ROOM..][..headers[i].msg_len as usize];
                // IPv4 gives a byte and IPv6 an `int`. BPF objects here are little-endian too.
                each(Datagram {
                    bytes,
                    from,
                    tos: controls[i].value as u8,
                });
            }
        }
        count
    }
}

/// Sends at most [`SIZE`] datagrams in order, and says how many. An error is the first one's.
/// One with no address goes to what the socket is bound to.
pub fn send<'a>(
    socket: &Socket,
    datagrams: impl Iterator<Item = (&'a [u8], Option<&'a SockAddr>, u8)>,
) -> io::Result<usize> {
    // SAFETY: as in `Inbox::receive`.
    let (mut headers, mut parts, mut controls): ([mmsghdr; SIZE], [iovec; SIZE], [Tos; SIZE]) =
        unsafe { mem::zeroed() };
    let mut count = 0;
    for (i, (bytes, to, tos)) in datagrams.take(SIZE).enumerate() {
        count += 1;
        (parts[i].iov_base, parts[i].iov_len) = (bytes.as_ptr().cast_mut().cast(), bytes.len());
        let header = &mut headers[i].msg_hdr;
        (header.msg_iov, header.msg_iovlen) = (&raw mut parts[i], 1);
        let Some(to) = to else {
            continue;
        };
        (header.msg_name, header.msg_namelen) = (to.as_ptr().cast_mut().cast(), to.len());
        let control = &mut controls[i];
        (control.header.cmsg_level, control.header.cmsg_type) = match to.is_ipv4() {
            true => (libc::IPPROTO_IP, libc::IP_TOS),
            false => (libc::IPPROTO_IPV6, libc::IPV6_TCLASS),
        };
        control.header.cmsg_len = (size_of::<cmsghdr>() + size_of::<c_int>()) as _;
        control.value = tos.into();
        (header.msg_control, header.msg_controllen) =
            (ptr::from_mut(control).cast(), size_of::<Tos>() as _);
    }
    // SAFETY: every pointer in the headers is to memory of the given size, which is only read.
    let sent = unsafe { libc::sendmmsg(socket.as_raw_fd(), headers.as_mut_ptr(), count, 0) };
    usize::try_from(sent).map_err(|_| io::Error::last_os_error())
}
