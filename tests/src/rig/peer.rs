//! A GTP-U node on one of the gateway's links, which sends and sees whole frames.

use std::{
    net::{IpAddr, UdpSocket},
    sync::{
        Mutex,
        atomic::{AtomicU16, Ordering},
    },
    time::Duration,
};

use anyhow::{Context, Result};
use sgw::{
    lab::{Frame, Link, TIMEOUT, Tap},
    tunnel::Side,
    wire::{
        gtpu::{PORT, kind},
        gtpv2,
    },
};

use super::{Datagram, Tag, datagram::Reassembly};

/// A GTP-U peer. The kernel of its namespace answers ARP and Neighbour Solicitations for it.
#[derive(Debug)]
pub struct Peer {
    pub link: Link,
    pub side: Side,
    pub address: IpAddr,
    /// Its own MAC address, or its router's.
    pub mac: [u8; 6],
    pub gateway: IpAddr,
    pub gateway_mac: [u8; 6],
    pub tags: Vec<Tag>,
    /// Between the bursts of its [`super::Stream`]s.
    pub pause: Duration,
    /// Bound to port 2152, to keep the kernel from answering with Port Unreachable.
    pub socket: UdpSocket,
    tap: Tap,
    seen: Mutex<(Reassembly, Vec<Frame>)>,
}

impl Peer {
    /// Gives `link` the address, which has a prefix length, and faces the gateway's own.
    pub fn new(link: &Link, address: &str, side: Side, gateway: (&str, [u8; 6])) -> Result<Self> {
        link.add_address(address)?;
        let address: IpAddr = address
            .split_once('/')
            .context("no prefix length")?
            .0
            .parse()?;
        Ok(Self {
            link: link.clone(),
            side,
            address,
            mac: link.mac()?,
            gateway: gateway.0.parse()?,
            gateway_mac: gateway.1,
            tags: Vec::new(),
            pause: Duration::from_micros(500),
            socket: link.netns.udp((address, PORT))?,
            tap: Tap::on(link)?,
            seen: Mutex::default(),
        })
    }

    /// The same node, as another link of the same namespace leads to it.
    pub fn also_on(&self, link: &Link) -> Result<Self> {
        Ok(Self {
            link: link.clone(),
            tags: self.tags.clone(),
            socket: self.socket.try_clone()?,
            tap: Tap::on(link)?,
            seen: Mutex::default(),
            ..*self
        })
    }

    /// An ordinary datagram to the gateway.
    pub fn datagram(&self, message: Vec<u8>) -> Datagram {
        Datagram {
            source_mac: self.mac,
            destination_mac: self.gateway_mac,
            tags: self.tags.clone(),
            ..Datagram::new(
                (self.address, PORT).into(),
                (self.gateway, PORT).into(),
                message,
            )
        }
    }

    pub fn send(&self, datagram: &Datagram) -> Result<()> {
        static ID: AtomicU16 = AtomicU16::new(0);
        let mut frames = datagram.frames(ID.fetch_add(1, Ordering::Relaxed));
        frames.rotate_right(datagram.last_first.into());
        frames.iter().try_for_each(|frame| self.tap.send(frame))
    }

    /// The next datagram to this peer's address, of any kind, unless the link goes quiet first.
    pub fn poll_any(&self, quiet: Duration) -> Result<Option<Datagram>> {
        let (reassembly, frames) = &mut *self.seen.lock().expect("a reader panicked");
        while let Some(frame) = self.tap.receive(quiet)? {
            let whole = reassembly.push(&frame.bytes);
            let whole = whole.with_context(|| format!("in the frame {:02x?}", frame.bytes))?;
            frames.push(frame);
            if let Some(datagram) = whole.filter(|whole| self.is_for_us(whole)) {
                return Ok(Some(datagram));
            }
        }
        Ok(None)
    }

    /// A node of [`super::Core`] may share the address.
    fn is_for_us(&self, datagram: &Datagram) -> bool {
        let to = datagram.destination;
        to.ip() == self.address && to.port() != gtpv2::PORT
    }

    /// The same as [`Peer::poll_any`], but for Echo Requests, which the gateway may send at any
    /// time.
    pub fn poll(&self, quiet: Duration) -> Result<Option<Datagram>> {
        loop {
            match self.poll_any(quiet)? {
                Some(echo) if echo.payload.get(1) == Some(&kind::ECHO_REQUEST) => {}
                other => return Ok(other),
            }
        }
    }

    pub fn receive(&self) -> Result<Datagram> {
        self.poll(TIMEOUT)?
            .with_context(|| format!("nothing reached {}", self.address))
    }

    /// What has arrived and was not read yet.
    pub fn unread(&self) -> Result<Vec<Datagram>> {
        std::iter::from_fn(|| self.poll(Duration::ZERO).transpose()).collect()
    }

    /// Every frame read so far, for tshark.
    pub fn frames(&self) -> Vec<Frame> {
        self.seen.lock().expect("a reader panicked").1.clone()
    }
}
