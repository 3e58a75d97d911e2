//! An MME and a PGW on one thread, made to keep a gateway's controller busy.
//!
//! Each UE has one session with one bearer, and is known by its number.

mod lma;
mod messages;
mod mme;
mod pgw;
mod socket;

use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr},
    os::fd::AsFd,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail};
use hashbrown::HashMap;
pub use messages::{UE_POOL, enb_fteid, pgw_teid};
pub use mme::{Job, Outcome, Procedure};
use nix::{
    errno::Errno,
    poll::{PollFd, PollFlags, ppoll},
};
use sgw_datapath::mmsg::{Ancillary, Datagram, Inbox};
use sgw_wire::{
    Teid, gtpu, gtpv2,
    gtpv2::{Imsi, Message, MessageType, Sequence},
    pmip,
};
use socket::Socket;

use crate::{Netns, check_interrupt};

/// The addresses of the nodes around a gateway.
#[derive(Debug, Clone)]
pub struct Nodes {
    /// The gateway's S11 address.
    pub s11: IpAddr,
    pub mme: IpAddr,
    pub pgw: IpAddr,
    pub pgw_user: IpAddr,
    /// A handover goes from one to the other. They may be the same.
    pub enbs: [IpAddr; 2],
    pub apn: String,
    /// The PGW is an LMA.
    pub pmip: bool,
}

/// What the peers know of one UE.
#[derive(Debug, Clone, Copy, Default)]
pub struct Session {
    /// `None` for a UE that is not attached.
    imsi: Option<Imsi>,
    s11: Teid,
    s5: Teid,
    /// The gateway's user-plane TEIDs. In PMIP the downlink one is its GRE key.
    pub uplink: Teid,
    pub downlink: Teid,
    pub address: Option<Ipv4Addr>,
    /// How many handovers the UE has made, modulo 256.
    pub generation: u8,
    busy: bool,
}

pub struct Peers {
    pub nodes: Nodes,
    pub sessions: Vec<Session>,
    /// The gateway's S1-U and S5-U addresses, once it has named them.
    pub user_plane: [Option<IpAddr>; 2],
    /// The MME's socket comes first.
    sockets: Vec<(Protocol, Socket)>,
    inbox: Option<Inbox>,
    attaching: HashMap<Imsi, u32>,
    attaches: u64,
    sequence: u32,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Protocol {
    Control,
    User,
    Pmip,
}

impl Peers {
    pub fn new(netns: &Netns, nodes: Nodes) -> Result<Self> {
        let control = [nodes.mme, nodes.pgw].map(|own| (Protocol::Control, own, gtpv2::PORT));
        let user = [nodes.enbs[0], nodes.enbs[1], nodes.pgw_user];
        let user = user.map(|own| (Protocol::User, own, gtpu::PORT));
        let pmip = nodes
            .pmip
            .then_some((Protocol::Pmip, nodes.pgw, pmip::PORT));
        let (mut bound, mut sockets) = (Vec::new(), Vec::new());
        for (protocol, own, port) in control.into_iter().chain(user).chain(pmip) {
            if !bound.contains(&(own, port)) {
                sockets.push((protocol, Socket::new(netns.udp((own, port))?)));
                bound.push((own, port));
            }
        }
        Ok(Self {
            nodes,
            sessions: Vec::new(),
            user_plane: [None; 2],
            sockets,
            inbox: None,
            attaching: HashMap::new(),
            attaches: 0,
            // A gateway would take the requests of a second run for repeats of the first's.
            sequence: rand::random(),
        })
    }

    /// The UEs that have a session.
    pub fn attached(&self) -> Vec<u32> {
        let ues = (0..).zip(&self.sessions);
        ues.filter_map(|(ue, session)| session.imsi.and(Some(ue)))
            .collect()
    }

    /// Asks for an Echo every `interval` until one comes. `check` can end the wait.
    pub fn await_gateway(
        &mut self,
        interval: Duration,
        timeout: Duration,
        mut check: impl FnMut() -> Result<()>,
    ) -> Result<()> {
        let (start, mut answered) = (Instant::now(), false);
        while !answered {
            check_interrupt()?;
            check()?;
            if start.elapsed() > timeout {
                bail!("no gateway answers GTP-C Echo at {}", self.nodes.s11);
            }
            let (sequence, gateway) = (self.next_sequence(), self.gateway());
            let request = |out: &mut _| messages::echo(out, MessageType::ECHO_REQUEST, sequence);
            self.sockets[0].1.queue(gateway, request);
            self.exchange(interval, |_, response| {
                answered |= response.header.kind == MessageType::ECHO_RESPONSE;
                Ok(())
            })?;
        }
        Ok(())
    }

    /// Answers the gateway's Echo Requests for a while, so that it keeps the sessions.
    pub fn idle(&mut self, duration: Duration) -> Result<()> {
        let end = Instant::now() + duration;
        loop {
            check_interrupt()?;
            let left = end.saturating_duration_since(Instant::now());
            self.exchange(left.min(Duration::from_millis(100)), |_, _| Ok(()))?;
            if left.is_zero() {
                return self.flush();
            }
        }
    }

    fn gateway(&self) -> SocketAddr {
        (self.nodes.s11, gtpv2::PORT).into()
    }

    fn next_sequence(&mut self) -> Sequence {
        self.sequence = self.sequence.wrapping_add(1);
        Sequence(self.sequence % Sequence::COMMAND)
    }

    fn flush(&mut self) -> Result<()> {
        self.sockets
            .iter_mut()
            .try_for_each(|(_, socket)| socket.flush())
    }

    /// Sends what is queued, and handles what comes within `timeout`.
    fn exchange(
        &mut self,
        timeout: Duration,
        mut on_response: impl FnMut(&mut Self, &Message<'_>) -> Result<()>,
    ) -> Result<()> {
        self.flush()?;
        let mut inbox = self
            .inbox
            .take()
            .unwrap_or_else(|| Inbox::new(Ancillary::None));
        for index in self.readable(timeout)? {
            let protocol = self.sockets[index].0;
            inbox
                .receive(&self.sockets[index].1)
                .context("cannot read from the gateway")?;
            for Datagram {
                bytes: datagram,
                from: sender,
                ..
            } in inbox.iter()
            {
                match protocol {
                    Protocol::User => self.answer_user_echo(index, datagram, sender),
                    Protocol::Pmip => self.answer_as_lma(index, datagram, sender),
                    Protocol::Control => match Message::parse(datagram) {
                        Ok(message) if message.header.kind.is_response() => {
                            on_response(self, &message)?
                        }
                        Ok(request) => self.answer(index, &request, sender)?,
                        // If it was the gateway's, a request times out and says so.
                        Err(_) => {}
                    },
                }
            }
        }
        self.inbox = Some(inbox);
        Ok(())
    }

    fn readable(&self, timeout: Duration) -> Result<Vec<usize>> {
        let sockets = self.sockets.iter().map(|(_, socket)| socket.as_fd());
        let mut polled: Vec<_> = sockets
            .map(|fd| PollFd::new(fd, PollFlags::POLLIN))
            .collect();
        match ppoll(&mut polled, Some(timeout.into()), None) {
            Ok(_) | Err(Errno::EINTR) => {}
            Err(error) => return Err(error.into()),
        }
        Ok((0..polled.len())
            .filter(|&index| polled[index].any() == Some(true))
            .collect())
    }
}
