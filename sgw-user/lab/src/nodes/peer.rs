//! A GTPv2-C endpoint: it answers Echo, repeats requests and answers, and queues the rest.

use std::{
    collections::VecDeque,
    net::{IpAddr, SocketAddr},
    sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, bail};
use sgw_tunnel::Endpoint;
use sgw_wire::{
    Teid, gtpv2,
    gtpv2::{Builder, Header, MessageType, NodeFeatures, Recovery, Sequence},
};

use super::{Misbehaviour, Received, transport::Transport};
use crate::{Faults, Host, Netns, TIMEOUT, Worker, check_interrupt, faults::lock};

/// How long a peer waits before it repeats a request.
const T3: Duration = Duration::from_secs(1);
/// The same where messages are lost on purpose. It is shorter than a slow answer takes.
const T3_WITH_LOSS: Duration = Duration::from_millis(200);
/// How soon a waiting thread notices that it should stop.
const POLL: Duration = Duration::from_millis(10);
/// The length of each list of messages. Older ones are forgotten.
const REMEMBERED: usize = 1024;

/// Sees each new message on the peer's thread, and returns whether it has dealt with it.
pub(super) type Handler = Box<dyn FnMut(&Peer, &Received) -> Result<bool> + Send>;

/// A GTPv2-C endpoint. Clones share it.
#[derive(Clone)]
pub struct Peer {
    shared: Arc<Shared>,
    /// `None` in the clone that the thread itself holds, or the thread would never end.
    worker: Option<Arc<Worker>>,
}

struct Shared {
    name: String,
    address: IpAddr,
    /// The address that the peer sends from.
    source: IpAddr,
    transport: Transport,
    state: Mutex<State>,
    arrival: Condvar,
}

#[derive(Default)]
struct State {
    /// The last number used, as a sequence number or a TEID.
    counter: u32,
    restarts: u8,
    inbox: VecDeque<Received>,
    /// Every message but Echo, with the answer that it got.
    history: VecDeque<(Received, Option<Vec<u8>>)>,
}

impl Peer {
    /// An endpoint that leaves every message but an Echo Request to [`Peer::expect`].
    pub fn new(name: &str, netns: &Netns, address: SocketAddr, faults: &Faults) -> Result<Self> {
        let transport = Transport::bind(netns, &[address], Misbehaviour::default())?;
        let handler = Box::new(|_: &Self, _: &Received| Ok(false));
        Ok(Self::start(
            name,
            [address.ip(); 2],
            transport,
            faults,
            handler,
        ))
    }

    /// An endpoint on the GTP-C port of each address of `host`.
    pub(super) fn on_host(
        name: &str,
        host: &Host,
        faults: &Faults,
        handler: Handler,
    ) -> Result<Self> {
        let addresses = [host.address].into_iter().chain(host.second_address);
        let own: Vec<_> = addresses.map(|own| (own, gtpv2::PORT).into()).collect();
        let transport = Transport::bind(&host.netns, &own, host.misbehaviour)?;
        let addresses = [host.address, host.second_address.unwrap_or(host.address)];
        Ok(Self::start(name, addresses, transport, faults, handler))
    }

    fn start(
        name: &str,
        [address, source]: [IpAddr; 2],
        transport: Transport,
        faults: &Faults,
        mut handler: Handler,
    ) -> Self {
        let shared = Arc::new(Shared {
            name: name.to_owned(),
            address,
            source,
            transport,
            state: Mutex::default(),
            arrival: Condvar::new(),
        });
        let peer = Self {
            shared: Arc::clone(&shared),
            worker: None,
        };
        let (faults, mut buffer) = (faults.clone(), vec![0; 1 << 16]);
        let worker = Worker::repeat(move || {
            if let Some((length, from)) = peer.shared.transport.receive(&mut buffer, POLL)
                && let Err(error) = peer.receive(from, &buffer[..length], &mut handler)
            {
                faults.add(format!(
                    "{} got a bad message from {from}: {error:#}",
                    peer.name()
                ));
            }
        });
        Self {
            shared,
            worker: Some(Arc::new(worker)),
        }
    }

    /// The node's name in faults and in the demo.
    pub fn name(&self) -> &str {
        &self.shared.name
    }

    /// The address in the peer's F-TEIDs.
    pub fn address(&self) -> IpAddr {
        self.shared.address
    }

    /// The address that the peer sends from: another one with [`Misbehaviour::two_addresses`].
    pub fn source(&self) -> IpAddr {
        self.shared.source
    }

    pub(super) fn misbehaviour(&self) -> Misbehaviour {
        self.shared.transport.misbehaviour
    }

    /// The node's restart counter.
    pub fn recovery(&self) -> Recovery {
        Recovery(self.state().restarts.wrapping_add(1))
    }

    /// Raises the restart counter. The gateway learns of it from the next message that has one.
    pub fn restart(&self) {
        let mut state = self.state();
        state.restarts = state.restarts.wrapping_add(1);
    }

    /// A TEID that no other node of the lab has.
    pub fn new_teid(&self) -> Teid {
        let host = match self.address() {
            IpAddr::V4(v4) => v4.octets()[3],
            IpAddr::V6(v6) => v6.octets()[15],
        };
        Teid(u32::from(host) << 24 | self.next_number())
    }

    /// The header of a new request or command.
    pub fn header(&self, kind: MessageType, teid: Teid) -> Header {
        let command = if kind.is_command() {
            Sequence::COMMAND
        } else {
            0
        };
        Header::new(kind, teid, Sequence(command | self.next_number()))
    }

    fn next_number(&self) -> u32 {
        let mut state = self.state();
        state.counter = (state.counter + 1) % Sequence::COMMAND;
        state.counter
    }

    /// Sends any bytes, once.
    pub fn send(&self, to: IpAddr, datagram: &[u8]) -> Result<()> {
        self.shared
            .transport
            .send((to, gtpv2::PORT).into(), datagram)
    }

    /// Sends a request, and waits for its response, whatever the cause.
    pub fn request(
        &self,
        to: Endpoint,
        kind: MessageType,
        fill: impl FnOnce(&mut Builder<'_>),
    ) -> Result<Received> {
        self.begin(to, kind, fill)?.wait()
    }

    /// Sends a request or a command, and does not wait.
    pub fn begin(
        &self,
        to: Endpoint,
        kind: MessageType,
        fill: impl FnOnce(&mut Builder<'_>),
    ) -> Result<Pending> {
        self.begin_raw(to.address, gtpv2::build(self.header(kind, to.teid), fill))
    }

    /// The same for bytes of which only the header need be right.
    pub fn begin_raw(&self, to: IpAddr, datagram: Vec<u8>) -> Result<Pending> {
        let pending = self.pending(to, datagram)?;
        let (to, sequence) = ((to, gtpv2::PORT).into(), pending.header.sequence);
        self.shared
            .transport
            .send_request(to, sequence, &pending.datagram)?;
        Ok(pending)
    }

    /// The same for a request that has left already, piggybacked on a response.
    pub fn pending(&self, to: IpAddr, datagram: Vec<u8>) -> Result<Pending> {
        let (header, _) = Header::parse(&datagram)?;
        Ok(Pending {
            peer: self.clone(),
            to,
            header,
            datagram,
        })
    }

    /// Sends an Echo Request, with the restart counter and the features of an MME.
    pub fn echo(&self, address: IpAddr) -> Result<Received> {
        let to = Endpoint {
            address,
            teid: Teid(0),
        };
        self.request(to, MessageType::ECHO_REQUEST, |message| {
            self.put_echo_ies(message)
        })
    }

    fn put_echo_ies(&self, message: &mut Builder<'_>) {
        message
            .put(0, self.recovery())
            .put(0, NodeFeatures(NodeFeatures::PRN));
    }

    /// Answers a request, or a command with its Failure Indication.
    pub fn respond(
        &self,
        request: &Received,
        teid: Teid,
        fill: impl FnOnce(&mut Builder<'_>),
    ) -> Result<()> {
        self.answer_with(request, request.response(teid, fill))
    }

    /// Answers with any datagram, and again whenever the request is repeated.
    pub fn answer_with(&self, request: &Received, datagram: Vec<u8>) -> Result<()> {
        let transport = &self.shared.transport;
        let is_echo = request.kind() == MessageType::ECHO_REQUEST;
        let mut delay = (!is_echo).then(|| transport.answer_delay()).flatten();
        // A scenario goes on only once its answer has left. The peer's own thread must not sleep.
        if let Some(delay) = delay.take_if(|_| self.worker.is_some()) {
            thread::sleep(delay);
        }
        let mut state = self.state();
        match delay {
            Some(delay) => transport.send_after(delay, request.from, datagram.clone()),
            None => transport.send(request.from, &datagram)?,
        }
        let mut history = state.history.iter_mut().rev();
        if let Some((_, answer)) = history.find(|(earlier, _)| request.repeats(earlier)) {
            *answer = Some(datagram);
        }
        Ok(())
    }

    /// Waits for the next message of this type that nothing has dealt with.
    pub fn expect(&self, kind: MessageType) -> Result<Received> {
        self.expect_that(&kind.to_string(), |message| message.kind() == kind)
    }

    /// The same for any condition. `what` completes "timed out waiting for".
    pub fn expect_that(&self, what: &str, wanted: impl Fn(&Received) -> bool) -> Result<Received> {
        match self.take(TIMEOUT, wanted)? {
            Some(message) => Ok(message),
            None => bail!("{} timed out waiting for {what}", self.name()),
        }
    }

    /// The same with a time limit that may pass.
    pub fn take(
        &self,
        limit: Duration,
        wanted: impl Fn(&Received) -> bool,
    ) -> Result<Option<Received>> {
        let (start, mut state) = (Instant::now(), self.state());
        loop {
            if let Some(at) = state.inbox.iter().position(&wanted) {
                return Ok(state.inbox.remove(at));
            } else if start.elapsed() >= limit {
                return Ok(None);
            }
            check_interrupt()?;
            let woken = self.shared.arrival.wait_timeout(state, POLL);
            state = woken.unwrap_or_else(PoisonError::into_inner).0;
        }
    }

    /// The latest messages of this type, dealt with or not, without retransmissions.
    pub fn history(&self, kind: MessageType) -> Vec<Received> {
        let state = self.state();
        let messages = state.history.iter().map(|(message, _)| message);
        messages
            .filter(|message| message.kind() == kind)
            .cloned()
            .collect()
    }

    /// The requests that nothing has taken.
    pub fn unexpected(&self) -> Vec<Received> {
        let state = self.state();
        state
            .inbox
            .iter()
            .filter(|message| !message.kind().is_response())
            .cloned()
            .collect()
    }

    fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.shared.state)
    }

    fn receive(&self, from: SocketAddr, datagram: &[u8], handler: &mut Handler) -> Result<()> {
        for message in Received::parse(from, datagram)? {
            if message.kind() == MessageType::ECHO_REQUEST {
                self.respond(&message, Teid(0), |response| self.put_echo_ies(response))?;
            } else if self.is_new(&message)? && !handler(self, &message)? {
                remember(&mut self.state().inbox, message);
                self.shared.arrival.notify_all();
            }
        }
        Ok(())
    }

    /// Answers a repeated request as before (7.6).
    fn is_new(&self, message: &Received) -> Result<bool> {
        let mut state = self.state();
        match state
            .history
            .iter()
            .rev()
            .find(|(earlier, _)| message.repeats(earlier))
        {
            Some((_, Some(answer))) if self.shared.transport.is_delayed(answer) => {}
            Some((_, Some(answer))) => self.shared.transport.send(message.from, answer)?,
            Some((_, None)) => return Ok(message.kind().is_response()),
            None => {
                remember(&mut state.history, (message.clone(), None));
                return Ok(true);
            }
        }
        Ok(false)
    }
}

fn remember<T>(list: &mut VecDeque<T>, item: T) {
    if list.len() == REMEMBERED {
        list.pop_front();
    }
    list.push_back(item);
}

/// A request that has been sent.
pub struct Pending {
    peer: Peer,
    to: IpAddr,
    /// The request's header.
    pub header: Header,
    /// The request's bytes.
    pub datagram: Vec<u8>,
}

impl Pending {
    /// Waits for the response, or for the request that a command triggers, and repeats the
    /// request meanwhile.
    pub fn wait(&self) -> Result<Received> {
        let Header { kind, sequence, .. } = self.header;
        let answers = |message: &Received| {
            (message.header.sequence, message.from.ip()) == (sequence, self.to)
                && (kind.response() == Some(message.kind()) || kind.is_command())
        };
        let t3 = match self.peer.misbehaviour().lost_messages {
            true => T3_WITH_LOSS,
            false => T3,
        };
        let start = Instant::now();
        while start.elapsed() < TIMEOUT {
            match self.peer.take(t3, answers)? {
                Some(answer) => return Ok(answer),
                None => self.repeat()?,
            }
        }
        bail!("{} got no answer to its {kind}", self.peer.name())
    }

    /// Sends the same bytes again.
    pub fn repeat(&self) -> Result<()> {
        self.peer.send(self.to, &self.datagram)
    }
}
