//! The direct link between the two gateways.
//!
//! The store alone cannot tell an active gateway that has died from one that has only lost the
//! store. So each gateway also greets the other, over TCP and at each of its addresses. A standby
//! answers with the promise not to take over for one lease, which is as good as the store's lease.

use std::{
    io::{self, BufRead, BufReader, ErrorKind, Read, Write},
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, TcpStream},
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use socket2::{Domain, SockRef, Socket, Type};
use tracing::warn;

use super::{
    addresses,
    pair::{Pair, State},
};

const DEFAULT_PORT: u16 = 2124;
const MOST_ADDRESSES: usize = 8;
const MOST_CONNECTIONS: usize = 64;
const LONGEST_GREETING: u64 = 512;
const RECONNECT: Duration = Duration::from_millis(100);

/// A random number for a state directory. Only the store's clients learn it, so a greeting that
/// names it is taken to come from the partner.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Node(pub u64);

/// A random number for a process.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Run(pub u64);

/// How to reach a gateway.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Contact {
    pub node: Node,
    pub run: Run,
    pub host: String,
    pub addresses: Vec<SocketAddr>,
}

impl Contact {
    pub fn own(pair: &Pair) -> Self {
        let is_of_a_link = |it: &IpAddr| matches!(it, IpAddr::V6(it) if it.is_unicast_link_local());
        let mut own = addresses::of_this_host(false);
        own.retain(|it| !it.is_loopback() && !is_of_a_link(it));
        own.retain(|it| !pair.settings.addresses.contains(it));
        own.truncate(MOST_ADDRESSES);
        let host = nix::sys::utsname::uname().map(|it| it.nodename().display().to_string());
        Self {
            node: pair.node,
            run: pair.run,
            host: host.unwrap_or_default(),
            addresses: own.into_iter().map(|it| (it, pair.port).into()).collect(),
        }
    }

    /// The host's name and first address.
    pub fn describe(&self) -> String {
        let host = self.host.escape_debug();
        match self.addresses.first() {
            Some(address) => format!("{host} ({})", address.ip()),
            None => host.to_string(),
        }
    }
}

/// A line of JSON. The answer to one is another.
#[derive(Debug, Serialize, Deserialize)]
struct Greeting {
    to: Node,
    from: Node,
    run: Run,
    epoch: u64,
    is_active: bool,
    /// The active gateway has lost the store, and is about to acknowledge changes without it.
    is_unreplicated: bool,
    /// The standby is stopping.
    is_leaving: bool,
    /// In an answer: the sender will not take over for this long.
    promise: Option<Duration>,
}

impl Greeting {
    fn new(pair: &Pair, state: &State, to: Node) -> Self {
        let is_active = state.saved.is_active && state.saved.epoch > 0;
        Self {
            to,
            from: pair.node,
            run: pair.run,
            epoch: state.saved.epoch,
            is_active: is_active && !state.is_deposed && !state.is_stalled,
            is_unreplicated: state.store_fault.is_some(),
            is_leaving: state.is_leaving && !state.saved.is_active && !state.is_taking_over,
            promise: None,
        }
    }

    /// Takes note of a greeting or an answer, and says whether that made a promise.
    fn heed(&self, pair: &Pair, state: &mut State) -> bool {
        let (now, epoch) = (Instant::now(), state.saved.epoch);
        state.partner_heard = Some(now);
        if self.is_leaving {
            partner_ended(state, self.run);
        }
        if !self.is_active {
            return false;
        }
        if state.saved.is_active {
            state.is_deposed |= self.epoch > epoch;
            return false;
        }
        if state.is_taking_over || (self.epoch < epoch && self.from != state.holder) {
            return false;
        }
        (state.holder, state.saved.epoch) = (self.from, epoch.max(self.epoch));
        state.promised_until = now + pair.settings.lease;
        if self.is_unreplicated {
            state.saved.stale_in = state.saved.stale_in.max(Some(self.epoch));
            state.in_sync = false;
        }
        true
    }

    fn write(&self, mut stream: &TcpStream) -> io::Result<()> {
        stream.write_all((serde_json::to_string(self)? + "\n").as_bytes())
    }

    /// Fails with `UnexpectedEof` if the other end has closed the connection.
    fn read(pair: &Pair, stream: &mut BufReader<&TcpStream>) -> io::Result<Self> {
        let mut line = String::new();
        if stream.take(LONGEST_GREETING).read_line(&mut line)? == 0 {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        let greeting = serde_json::from_str(&line).ok();
        let greeting = greeting.filter(|it: &Self| it.to == pair.node && it.run != pair.run);
        greeting.ok_or(ErrorKind::InvalidData.into())
    }
}

/// Listens on every address. Without `port` it takes the default one, or else any.
pub(super) fn listen(port: Option<u16>) -> Result<TcpListener> {
    let on = |address: SocketAddr| -> io::Result<TcpListener> {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        if address.is_ipv6() {
            socket.set_only_v6(false)?;
        }
        socket.set_reuse_address(true)?;
        socket.bind(&address.into())?;
        socket.listen(16).map(|()| socket.into())
    };
    let at = |port| {
        on((Ipv6Addr::UNSPECIFIED, port).into())
            .or_else(|_| on((Ipv4Addr::UNSPECIFIED, port).into()))
    };
    match port {
        Some(port) => at(port).with_context(|| format!("--partner-port {port}: cannot listen")),
        None => Ok(at(DEFAULT_PORT).or_else(|error| {
            warn!("cannot listen on TCP port {DEFAULT_PORT} ({error}); taking a free port");
            at(0)
        })?),
    }
}

pub(super) fn accept(pair: Arc<Pair>, listener: &TcpListener) {
    let pair = Arc::new(pair);
    for stream in listener.incoming() {
        let Ok(stream) = stream else {
            thread::sleep(RECONNECT);
            continue;
        };
        if Arc::strong_count(&pair) > MOST_CONNECTIONS {
            reset(&stream);
            continue;
        }
        let pair = Arc::clone(&pair);
        let _ = thread::Builder::new()
            .name("sgw-partner".into())
            .spawn(move || {
                let _ = answer(&pair, &stream);
                reset(&stream);
            });
    }
}

/// Has the connection end with a reset. An orderly close is left to mean that the process ended.
fn reset(stream: &TcpStream) {
    let _ = SockRef::from(stream).set_linger(Some(Duration::ZERO));
}

fn answer(pair: &Pair, stream: &TcpStream) -> io::Result<()> {
    configure(stream, pair.settings.store_timeout())?;
    let mut reader = BufReader::new(stream);
    loop {
        let greeting = Greeting::read(pair, &mut reader)?;
        let answer = pair.update(|state| Greeting {
            promise: greeting.heed(pair, state).then_some(pair.settings.lease),
            ..Greeting::new(pair, state, greeting.from)
        });
        answer.write(stream)?;
    }
}

/// Starts a thread for each of the partner's addresses. They end when `is_wanted` no longer holds.
pub(super) fn greet(
    pair: &Arc<Pair>,
    partner: &Contact,
    is_wanted: impl Fn() -> bool + Clone + Send + 'static,
) {
    for &address in partner.addresses.iter().take(MOST_ADDRESSES) {
        let (pair, node, is_wanted) = (Arc::clone(pair), partner.node, is_wanted.clone());
        let _ = thread::Builder::new()
            .name("sgw-partner".into())
            .spawn(move || {
                while is_wanted() {
                    let mut run = None;
                    let outcome = greet_at(&pair, node, address, &is_wanted, &mut run);
                    if let (Err(error), Some(run)) = (outcome, run)
                        && error.kind() == ErrorKind::UnexpectedEof
                    {
                        pair.update(|state| partner_ended(state, run));
                    }
                    thread::sleep(RECONNECT);
                }
            });
    }
}

/// `run` is set to the process that answers.
fn greet_at(
    pair: &Pair,
    to: Node,
    address: SocketAddr,
    is_wanted: impl Fn() -> bool,
    run: &mut Option<Run>,
) -> io::Result<()> {
    let stream = TcpStream::connect_timeout(&address, pair.settings.lease)?;
    let mut reader = BufReader::new(&stream);
    while is_wanted() {
        configure(&stream, pair.settings.lease)?;
        let asked = Instant::now();
        let greeting = pair.read(|state| Greeting::new(pair, state, to));
        greeting.write(&stream)?;
        let answer = Greeting::read(pair, &mut reader)?;
        *run = Some(answer.run);
        pair.update(|state| {
            answer.heed(pair, state);
            if let Some(promise) = answer.promise
                && state.saved.is_active
                && state.saved.epoch == greeting.epoch
            {
                state.extend_lease(asked, promise.min(pair.settings.lease));
                state.partner_knows |= greeting.is_unreplicated && state.store_fault.is_some();
            }
        });
        // Waiting in a read shows at once if the partner's process ends.
        stream.set_read_timeout(Some(pair.settings.renewal()))?;
        match Greeting::read(pair, &mut reader) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            other => return other.map(drop),
        }
    }
    Ok(())
}

/// A standby that ends while the lease lasts has not taken over, and never will.
fn partner_ended(state: &mut State, run: Run) {
    (state.ended, state.partner_heard) = (Some(run), None);
    let is_partner = state.saved.partner.as_ref().is_some_and(|it| it.run == run);
    if state.has_lease() && (is_partner || state.store_fault.is_some()) {
        (state.saved.has_standby, state.in_sync) = (false, false);
    }
}

fn configure(stream: &TcpStream, timeout: Duration) -> io::Result<()> {
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(timeout))?;
    stream.set_write_timeout(Some(timeout))
}
