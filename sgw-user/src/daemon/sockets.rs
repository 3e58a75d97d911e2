//! The GTP-C sockets, read and written a batch at a time.

use std::{
    array,
    future::poll_fn,
    io::{self, ErrorKind},
    mem,
    net::{IpAddr, SocketAddr},
    os::fd::AsRawFd,
    ptr,
    task::Poll,
    time::{Duration, SystemTime},
};

use anyhow::{Result, anyhow};
use nix::sys::socket::{SockaddrLike, SockaddrStorage, setsockopt, sockopt};
use sgw_control::Datagram;
use sgw_wire::gtpv2::PORT;
use socket2::{Domain, Socket, Type};
use tokio::io::{Interest, unix::AsyncFd};
use tracing::warn;

use super::state_dir::{TAKEOVER_TIMEOUT, retry};

const BATCH: usize = 64;
/// Room for any datagram. The odd cache lines keep the buffers out of each other's cache sets.
const STRIDE: usize = 65_536 + 320;
/// Holds the burst of a whole network that attaches at once.
const SOCKET_BUFFER: usize = 32 << 20;

pub(super) struct Sockets {
    bound: Vec<(IpAddr, AsyncFd<Socket>)>,
    /// The socket that was read last. The others go first next time.
    turn: usize,
    pub send_errors: u64,
}

impl Sockets {
    /// Binds each address once. `flag` names the setting that it came from.
    pub fn bind(addresses: impl Iterator<Item = (&'static str, IpAddr)>) -> Result<Self> {
        let mut bound = Vec::new();
        for (flag, address) in addresses {
            if bound.iter().all(|(other, _)| *other != address) {
                let socket = open(address).map_err(|error| explain(flag, address, &error))?;
                // Only for reading: a socket watched for writing wakes its task after each send.
                // SAFETY: the socket owns its descriptor, and is only ever borrowed from here.
                let socket = unsafe { AsyncFd::register_with_interest(socket, Interest::READABLE) };
                bound.push((address, socket.map_err(io::Error::from)?));
            }
        }
        Ok(Self {
            bound,
            turn: 0,
            send_errors: 0,
        })
    }

    /// Fills `inbox` from one socket. Nothing is lost if this is cancelled.
    pub async fn receive(&mut self, inbox: &mut Inbox) {
        poll_fn(|context| {
            for _ in 0..self.bound.len() {
                self.turn = (self.turn + 1) % self.bound.len();
                let (local, socket) = &self.bound[self.turn];
                if let Poll::Ready(Ok(mut ready)) = socket.poll_read_ready(context) {
                    inbox.fill(*local, socket.get_ref());
                    // A short batch shows that the socket is empty, and saves the call that would.
                    if !inbox.is_full() {
                        ready.clear_ready();
                    }
                    return Poll::Ready(());
                }
            }
            Poll::Pending
        })
        .await;
    }

    /// Never waits. What cannot be sent is counted, and left to retransmission.
    pub fn send<'a>(&mut self, datagrams: impl Iterator<Item = Datagram<'a>>) {
        let mut batch = smallvec::SmallVec::<[Datagram<'a>; BATCH]>::new();
        for datagram in datagrams {
            let other_socket = batch.first().is_some_and(|it| it.local != datagram.local);
            if other_socket || batch.len() == BATCH {
                self.send_from_one_socket(&batch);
                batch.clear();
            }
            batch.push(datagram);
        }
        self.send_from_one_socket(&batch);
    }

    fn send_from_one_socket(&mut self, mut batch: &[Datagram<'_>]) {
        while let Some(first) = batch.first() {
            let socket = self.bound.iter().find(|(local, _)| *local == first.local);
            let sent = socket.ok_or(ErrorKind::AddrNotAvailable.into());
            let sent = sent.and_then(|(_, socket)| send_many(socket.get_ref(), batch));
            let done = sent.unwrap_or_else(|error| {
                self.send_errors += 1;
                warn!(peer = %first.peer, "cannot send GTP-C: {error}");
                1
            });
            batch = &batch[done..];
        }
    }
}

fn open(address: IpAddr) -> io::Result<Socket> {
    let address = SocketAddr::new(address, PORT);
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    socket.set_nonblocking(true)?;
    // Exceeding net.core.rmem_max needs CAP_NET_ADMIN, which a container may lack.
    setsockopt(&socket, sockopt::RcvBufForce, &SOCKET_BUFFER)
        .or_else(|_| socket.set_recv_buffer_size(SOCKET_BUFFER))?;
    setsockopt(&socket, sockopt::SndBufForce, &SOCKET_BUFFER)
        .or_else(|_| socket.set_send_buffer_size(SOCKET_BUFFER))?;
    setsockopt(&socket, sockopt::ReceiveTimestamp, &true)?;
    // A killed gateway may still hold the port, and a new IPv6 address is tentative at first.
    let is_transient = |error: &io::Error| match error.kind() {
        ErrorKind::AddrNotAvailable => address.is_ipv6(),
        kind => kind == ErrorKind::AddrInUse,
    };
    retry(TAKEOVER_TIMEOUT, is_transient, || {
        socket.bind(&address.into())
    })?;
    Ok(socket)
}

fn explain(flag: &str, address: IpAddr, error: &io::Error) -> anyhow::Error {
    match error.kind() {
        ErrorKind::AddrNotAvailable => anyhow!(
            "--{flag} {address} is not an address of this machine; add it with `ip address add`, \
             or give one that `ip address` shows"
        ),
        ErrorKind::AddrInUse => anyhow!(
            "--{flag} {address}: UDP port {PORT} is already in use; stop the program that \
             `ss -ulpn` shows there, or give another address"
        ),
        _ => anyhow!("--{flag} {address}: cannot open UDP port {PORT}: {error}"),
    }
}

fn message_header(name: *mut libc::c_void, length: u32, data: *mut libc::iovec) -> libc::mmsghdr {
    // SAFETY: it holds only numbers and raw pointers, for which zero is valid.
    let mut header: libc::mmsghdr = unsafe { mem::zeroed() };
    header.msg_hdr.msg_name = name;
    header.msg_hdr.msg_namelen = length;
    header.msg_hdr.msg_iov = data;
    header.msg_hdr.msg_iovlen = 1;
    header
}

/// How many of `batch` left, or why the first did not.
fn send_many(socket: &Socket, batch: &[Datagram<'_>]) -> io::Result<usize> {
    type Many<T> = smallvec::SmallVec<[T; BATCH]>;
    let part = |datagram: &Datagram<'_>| {
        let data = libc::iovec {
            iov_base: datagram.bytes.as_ptr().cast_mut().cast(),
            iov_len: datagram.bytes.len(),
        };
        (SockaddrStorage::from(datagram.peer), data)
    };
    let mut parts = Many::new();
    parts.extend(batch.iter().map(part));
    let mut headers = Many::new();
    for (peer, data) in &mut parts {
        let name = peer.as_ptr().cast_mut().cast();
        headers.push(message_header(name, peer.len(), data));
    }
    let count = headers.len() as u32;
    // SAFETY: the headers point into `parts` and `batch`, which outlive the call.
    let sent = unsafe { libc::sendmmsg(socket.as_raw_fd(), headers.as_mut_ptr(), count, 0) };
    usize::try_from(sent).map_err(|_| io::Error::last_os_error())
}

/// The control message of `SO_TIMESTAMP`.
#[repr(C)]
struct Timestamp {
    header: libc::cmsghdr,
    time: libc::timeval,
}

/// What `recvmmsg` reads and writes. The headers point into the other fields.
struct Slots {
    headers: [libc::mmsghdr; BATCH],
    data: [libc::iovec; BATCH],
    peers: [libc::sockaddr_in6; BATCH],
    /// When the first datagram arrived.
    arrival: Timestamp,
}

/// A batch of datagrams that came to one address.
pub(super) struct Inbox {
    slots: Box<Slots>,
    /// Only the pages that datagrams have reached take memory.
    bytes: Vec<u8>,
    local: IpAddr,
    count: usize,
}

impl Inbox {
    pub fn new() -> Self {
        Self {
            // SAFETY: it holds only numbers and raw pointers, for which zero is valid.
            slots: Box::new(unsafe { mem::zeroed() }),
            bytes: vec![0; BATCH * STRIDE],
            local: IpAddr::from([0; 4]),
            count: 0,
        }
    }

    fn fill(&mut self, local: IpAddr, socket: &Socket) {
        let slots = &mut *self.slots;
        let bytes = self.bytes.as_mut_ptr();
        slots.data = array::from_fn(|at| libc::iovec {
            iov_base: bytes.wrapping_add(at * STRIDE).cast(),
            iov_len: STRIDE,
        });
        let parts = slots.peers.iter_mut().zip(&mut slots.data);
        for (header, (peer, data)) in slots.headers.iter_mut().zip(parts) {
            let length = size_of_val(peer) as u32;
            *header = message_header(ptr::from_mut(peer).cast(), length, data);
        }
        slots.headers[0].msg_hdr.msg_control = (&raw mut slots.arrival).cast();
        slots.headers[0].msg_hdr.msg_controllen = size_of::<Timestamp>() as _;
        let (fd, headers) = (socket.as_raw_fd(), slots.headers.as_mut_ptr());
        // SAFETY: each header points at buffers of `self`, with their true lengths.
        let count = unsafe { libc::recvmmsg(fd, headers, BATCH as u32, 0, ptr::null_mut()) };
        self.count = usize::try_from(count).unwrap_or(0);
        self.local = local;
    }

    pub fn is_full(&self) -> bool {
        self.count == BATCH
    }

    /// How long the batch has waited, if more is waiting behind it.
    pub fn backlog(&self) -> Duration {
        if !self.is_full() {
            return Duration::ZERO;
        }
        let libc::timeval { tv_sec, tv_usec } = self.slots.arrival.time;
        let arrival = Duration::new(tv_sec as u64, tv_usec as u32 * 1000);
        let arrival = SystemTime::UNIX_EPOCH + arrival;
        arrival.elapsed().unwrap_or_default()
    }

    pub fn iter(&self) -> impl Iterator<Item = Datagram<'_>> {
        (0..self.count).filter_map(|at| {
            let header = &self.slots.headers[at];
            let name = ptr::from_ref(&self.slots.peers[at]).cast();
            // SAFETY: the kernel wrote an address of this length there.
            let peer =
                unsafe { SockaddrStorage::from_raw(name, Some(header.msg_hdr.msg_namelen)) }?;
            let peer = match peer.as_sockaddr_in() {
                Some(v4) => SocketAddr::from(*v4),
                None => SocketAddr::from(*peer.as_sockaddr_in6()?),
            };
            Some(Datagram {
                local: self.local,
                peer,
                bytes: &self.bytes[at * STRIDE..][..header.msg_len as usize],
            })
        })
    }
}
