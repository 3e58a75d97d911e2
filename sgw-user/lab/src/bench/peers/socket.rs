//! A UDP socket that sends its datagrams in batches.

use std::{
    io::ErrorKind,
    net::{SocketAddr, UdpSocket},
    ops::Range,
    os::fd::{AsFd, BorrowedFd},
};

use anyhow::{Context, Result};
use sgw_datapath::mmsg::{self, Outgoing};

pub struct Socket {
    socket: UdpSocket,
    /// The queued datagrams, back to back.
    bytes: Vec<u8>,
    queue: Vec<(SocketAddr, Range<usize>)>,
}

impl Socket {
    pub fn new(socket: UdpSocket) -> Self {
        Self {
            socket,
            bytes: Vec::new(),
            queue: Vec::new(),
        }
    }

    /// Queues the datagram that `write` appends.
    pub fn queue(&mut self, to: SocketAddr, write: impl FnOnce(&mut Vec<u8>)) {
        let start = self.bytes.len();
        write(&mut self.bytes);
        self.queue.push((to, start..self.bytes.len()));
    }

    pub fn flush(&mut self) -> Result<()> {
        let mut unsent = &self.queue[..];
        while !unsent.is_empty() {
            let outgoing = unsent.iter().map(|(to, range)| Outgoing {
                bytes: &self.bytes[range.clone()],
                to: Some(*to),
                tos: None,
            });
            match mmsg::send(&self.socket, outgoing) {
                Ok(sent) => unsent = &unsent[sent..],
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error).context("cannot send to the gateway"),
            }
        }
        self.bytes.clear();
        self.queue.clear();
        Ok(())
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
