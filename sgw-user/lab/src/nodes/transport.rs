//! The UDP sockets of a GTP-C peer, which delay, lose and reorder as its [`Misbehaviour`] says.

use std::{
    collections::HashSet,
    net::{IpAddr, SocketAddr, UdpSocket},
    os::fd::AsFd,
    sync::Mutex,
    time::{Duration, Instant},
};

use anyhow::Result;
use nix::poll::{PollFd, PollFlags, ppoll};
use sgw_wire::gtpv2::{Header, Message, MessageType, Sequence};

use super::Misbehaviour;
use crate::{Netns, faults::lock};

const ANSWER_DELAYS: [Duration; 2] = [Duration::from_millis(300), Duration::from_millis(100)];
const LOSE_ONE_IN: u32 = 3;
/// A copy that is older is not sent. A gateway remembers its answers only for some seconds, and
/// would rightly take a later copy for a new request.
const OLDEST_COPY: Duration = Duration::from_secs(2);

pub(super) struct Transport {
    pub misbehaviour: Misbehaviour,
    /// The first has the address of the peer's F-TEIDs. The last has its second address, if any.
    sockets: Vec<UdpSocket>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The gateways that have sent to the second address, and so know whose it is.
    know_second_address: HashSet<IpAddr>,
    answers: usize,
    /// The answers that are not due yet.
    delayed: Vec<Datagram>,
    /// The last request, to be sent again behind the next message.
    copy: Option<Datagram>,
    /// The sequence numbers of the requests that this peer repeats until they are answered.
    repeated: HashSet<Sequence>,
    /// The type and sequence number of each message that could have been lost. Only the first
    /// transmission ever is.
    seen: HashSet<(IpAddr, MessageType, Sequence)>,
    losable: u32,
}

struct Datagram {
    time: Instant,
    to: SocketAddr,
    bytes: Vec<u8>,
}

impl Transport {
    pub fn bind(netns: &Netns, own: &[SocketAddr], misbehaviour: Misbehaviour) -> Result<Self> {
        let sockets = own.iter().map(|&address| netns.udp(address));
        Ok(Self {
            misbehaviour,
            sockets: sockets.collect::<Result<_>>()?,
            state: Mutex::default(),
        })
    }

    /// Sends at once.
    pub fn send(&self, to: SocketAddr, bytes: &[u8]) -> Result<()> {
        self.socket_for(to, bytes).send_to(bytes, to)?;
        let copy = lock(&self.state).copy.take_if(|copy| copy.bytes != bytes);
        if let Some(copy) = copy.filter(|copy| copy.time.elapsed() < OLDEST_COPY) {
            self.socket_for(copy.to, &copy.bytes)
                .send_to(&copy.bytes, copy.to)?;
        }
        Ok(())
    }

    /// Everything leaves from the second address, except responses to a gateway that has never seen
    /// that address: it could not tell them from forgeries.
    fn socket_for(&self, to: SocketAddr, bytes: &[u8]) -> &UdpSocket {
        let is_response = Header::parse(bytes).is_ok_and(|(header, _)| header.kind.is_response());
        match is_response && !lock(&self.state).know_second_address.contains(&to.ip()) {
            true => &self.sockets[0],
            false => &self.sockets[self.sockets.len() - 1],
        }
    }

    /// Sends a request that the peer will repeat until it is answered.
    pub fn send_request(&self, to: SocketAddr, sequence: Sequence, bytes: &[u8]) -> Result<()> {
        if self.misbehaviour.lost_messages {
            lock(&self.state).repeated.insert(sequence);
        }
        self.send(to, bytes)?;
        if self.misbehaviour.reordered_messages {
            let (time, bytes) = (Instant::now(), bytes.to_vec());
            lock(&self.state).copy = Some(Datagram { time, to, bytes });
        }
        Ok(())
    }

    /// How long the peer takes over its next answer.
    pub fn answer_delay(&self) -> Option<Duration> {
        let mut state = lock(&self.state);
        let delay = ANSWER_DELAYS[state.answers % ANSWER_DELAYS.len()];
        state.answers += 1;
        self.misbehaviour.slow_answers.then_some(delay)
    }

    /// Has [`Transport::receive`] send a datagram once `delay` has passed.
    pub fn send_after(&self, delay: Duration, to: SocketAddr, bytes: Vec<u8>) {
        let time = Instant::now() + delay;
        lock(&self.state).delayed.push(Datagram { time, to, bytes });
    }

    /// Whether these bytes still wait to be sent.
    pub fn is_delayed(&self, bytes: &[u8]) -> bool {
        let state = lock(&self.state);
        state.delayed.iter().any(|answer| answer.bytes == bytes)
    }

    /// Sends the delayed answers that are due, and waits up to `limit` for a datagram.
    pub fn receive(&self, buffer: &mut [u8], limit: Duration) -> Option<(usize, SocketAddr)> {
        let (now, mut state) = (Instant::now(), lock(&self.state));
        let due: Vec<_> = state.delayed.extract_if(.., |it| it.time <= now).collect();
        drop(state);
        for Datagram { to, bytes, .. } in due {
            // An answer that cannot be sent is one more lost message.
            let _ = self.send(to, &bytes);
        }
        let sockets = self.sockets.iter();
        let mut polled: Vec<_> = sockets
            .map(|socket| PollFd::new(socket.as_fd(), PollFlags::POLLIN))
            .collect();
        ppoll(&mut polled, Some(limit.into()), None).ok()?;
        let ready = polled.iter().position(|fd| fd.any() == Some(true))?;
        let (length, from) = self.sockets[ready].recv_from(buffer).ok()?;
        if ready > 0 {
            lock(&self.state).know_second_address.insert(from.ip());
        }
        (!self.loses(from.ip(), &buffer[..length])).then_some((length, from))
    }

    fn loses(&self, from: IpAddr, datagram: &[u8]) -> bool {
        let message = Message::parse(datagram).ok();
        let Some(message) = message.filter(|_| self.misbehaviour.lost_messages) else {
            return false;
        };
        let (kind, sequence) = (message.header.kind, message.header.sequence);
        let mut state = lock(&self.state);
        let comes_again = match kind.is_response() {
            true => state.repeated.contains(&sequence),
            false => kind.response().is_some(),
        };
        // Echo is the lab's own means of waiting, and piggybacked messages are repeated apart.
        let is_spared = kind <= MessageType::ECHO_RESPONSE || message.piggybacked().is_some();
        if !comes_again || is_spared || !state.seen.insert((from, kind, sequence)) {
            return false;
        }
        state.losable += 1;
        state.losable.is_multiple_of(LOSE_ONE_IN)
    }
}
