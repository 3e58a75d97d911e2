//! The GTP-C sockets, read and written a batch at a time.

use std::{
    future::poll_fn,
    io::{self, ErrorKind},
    net::{IpAddr, SocketAddr},
    task::Poll,
    time::Duration,
};

use anyhow::{Result, anyhow};
use nix::sys::socket::{setsockopt, sockopt};
use sgw_control::Datagram;
use sgw_datapath::{
    Settings,
    mmsg::{self, Ancillary, BATCH, Outgoing},
};
use sgw_wire::gtpv2::PORT;
use socket2::{Domain, SockRef, Socket, Type};
use tokio::io::{Interest, unix::AsyncFd};
use tracing::warn;

use super::state_dir::{TAKEOVER_TIMEOUT, retry};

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
    pub fn bind(
        addresses: impl Iterator<Item = (&'static str, IpAddr)>,
        settings: &Settings,
    ) -> Result<Self> {
        let mut bound = Vec::new();
        for (flag, address) in addresses {
            if bound.iter().all(|(other, _)| *other != address) {
                let socket =
                    open(address, settings).map_err(|error| explain(flag, address, &error))?;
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

    /// Each socket, with its address.
    pub fn all(&self) -> impl Iterator<Item = (IpAddr, SockRef<'_>)> {
        (self.bound.iter()).map(|(address, socket)| (*address, socket.get_ref().into()))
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
            let outgoing = batch.iter().map(|datagram| Outgoing {
                bytes: datagram.bytes,
                to: Some(datagram.peer),
                tos: None,
            });
            let sent = sent.and_then(|(_, socket)| mmsg::send(socket.get_ref(), outgoing));
            let done = sent.unwrap_or_else(|error| {
                self.send_errors += 1;
                warn!(peer = %first.peer, "cannot send GTP-C: {error}");
                1
            });
            batch = &batch[done..];
        }
    }
}

fn open(address: IpAddr, settings: &Settings) -> io::Result<Socket> {
    let address = SocketAddr::new(address, PORT);
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    socket.set_nonblocking(true)?;
    settings.allow_moving(&socket, address.ip())?;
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
        sgw_datapath::join_vrf(&socket, address.ip(), &settings.interfaces)?;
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

/// A batch of datagrams that came to one address.
pub(super) struct Inbox {
    batch: mmsg::Inbox,
    local: IpAddr,
}

impl Inbox {
    pub fn new() -> Self {
        Self {
            batch: mmsg::Inbox::new(Ancillary::FirstArrival),
            local: IpAddr::from([0; 4]),
        }
    }

    fn fill(&mut self, local: IpAddr, socket: &Socket) {
        // An error leaves the batch empty, and a UDP socket stays usable after any.
        let _ = self.batch.receive(socket);
        self.local = local;
    }

    pub fn is_full(&self) -> bool {
        self.batch.is_full()
    }

    /// How long the batch has waited, if more is waiting behind it.
    pub fn backlog(&self) -> Duration {
        let arrival = self.batch.first_arrival().filter(|_| self.is_full());
        let waited = arrival.and_then(|arrival| arrival.elapsed().ok());
        waited.unwrap_or_default()
    }

    pub fn iter(&self) -> impl Iterator<Item = Datagram<'_>> {
        self.batch.iter().map(|datagram| Datagram {
            local: self.local,
            peer: datagram.from,
            bytes: datagram.bytes,
        })
    }
}
