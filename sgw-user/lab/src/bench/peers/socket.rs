//! A UDP socket that moves datagrams in batches.

use std::{
    io::{IoSlice, IoSliceMut},
    net::{SocketAddr, UdpSocket},
    ops::Range,
    os::fd::{AsFd, AsRawFd, BorrowedFd},
};

use anyhow::{Context, Result};
use nix::{
    errno::Errno,
    sys::socket::{MsgFlags, MultiHeaders, SockaddrStorage, recvmmsg, sendmmsg},
};

const BATCH: usize = 64;
const DATAGRAM: usize = 2048;

pub struct Socket {
    socket: UdpSocket,
    queued: Vec<u8>,
    parts: Vec<Range<usize>>,
    destinations: Vec<Option<SockaddrStorage>>,
    headers: MultiHeaders<SockaddrStorage>,
}

/// The datagrams of one read.
pub struct Inbox {
    buffers: Vec<[u8; DATAGRAM]>,
    headers: MultiHeaders<SockaddrStorage>,
    received: Vec<(usize, Option<SockaddrStorage>)>,
}

impl Socket {
    pub fn new(socket: UdpSocket) -> Self {
        Self {
            socket,
            queued: Vec::new(),
            parts: Vec::new(),
            destinations: Vec::new(),
            headers: MultiHeaders::preallocate(BATCH, None),
        }
    }

    /// Queues the datagram that `write` appends.
    pub fn queue(&mut self, to: SocketAddr, write: impl FnOnce(&mut Vec<u8>)) {
        let start = self.queued.len();
        write(&mut self.queued);
        self.parts.push(start..self.queued.len());
        self.destinations.push(Some(to.into()));
    }

    pub fn flush(&mut self) -> Result<()> {
        let slice = |part: Range<usize>| [IoSlice::new(&self.queued[part])];
        let slices: Vec<_> = self.parts.drain(..).map(slice).collect();
        let mut sent = 0;
        while sent < slices.len() {
            let (socket, to) = (self.socket.as_raw_fd(), &self.destinations[sent..]);
            let flags = MsgFlags::empty();
            match sendmmsg(socket, &mut self.headers, &slices[sent..], to, [], flags) {
                Ok(results) => sent += results.count(),
                Err(Errno::EINTR) => {}
                Err(error) => return Err(error).context("cannot send to the gateway"),
            }
        }
        self.queued.clear();
        self.destinations.clear();
        Ok(())
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl Default for Inbox {
    fn default() -> Self {
        Self {
            buffers: vec![[0; DATAGRAM]; BATCH],
            headers: MultiHeaders::preallocate(BATCH, None),
            received: Vec::new(),
        }
    }
}

impl Inbox {
    /// Reads what is waiting, up to one batch.
    pub fn read(
        &mut self,
        from: &Socket,
    ) -> Result<impl Iterator<Item = (&[u8], SocketAddr)> + use<'_>> {
        self.received.clear();
        let buffers = self.buffers.iter_mut();
        let mut slices: Vec<_> = buffers.map(|buffer| [IoSliceMut::new(buffer)]).collect();
        let (socket, flags) = (from.socket.as_raw_fd(), MsgFlags::MSG_DONTWAIT);
        match recvmmsg(socket, &mut self.headers, &mut slices, flags, None) {
            Ok(read) => self
                .received
                .extend(read.map(|one| (one.bytes, one.address))),
            Err(Errno::EAGAIN | Errno::EINTR) => {}
            Err(error) => return Err(error).context("cannot read from the gateway"),
        }
        let datagrams = self.buffers.iter().zip(&self.received);
        Ok(datagrams.filter_map(|(buffer, (length, sender))| {
            let sender = sender.as_ref()?;
            let v4 = sender.as_sockaddr_in().map(|&v4| v4.into());
            let sender = v4.or(sender.as_sockaddr_in6().map(|&v6| v6.into()))?;
            Some((&buffer[..*length], sender))
        }))
    }
}
