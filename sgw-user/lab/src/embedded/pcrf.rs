//! A PCRF that gives every Gateway Control Session the same rules.

use std::{
    collections::BTreeMap,
    io::{ErrorKind, Read, Write},
    net::{TcpListener, TcpStream},
    sync::{Arc, Mutex},
    thread,
    time::Duration,
};

use anyhow::{Context as _, Result};
use sgw_sim::messages;
use sgw_wire::{
    diameter,
    diameter::{
        Avp, Command, Header, Message, ResultCode,
        base::Node,
        gxx,
        gxx::{Decision, Definition, RequestType},
    },
};

use crate::{Faults, Lab, Net, Worker, faults::lock, wait_for};

const HOST: u8 = 201;
const REALM: &str = "lab.example";

struct Connection {
    stream: TcpStream,
    unread: Vec<u8>,
}

struct State {
    node: Node,
    listener: TcpListener,
    /// By the gateway's Origin-Host.
    peers: BTreeMap<String, TcpStream>,
    /// The gateway of each Session-Id.
    sessions: BTreeMap<String, String>,
    policy: Decision,
    received: Vec<Vec<u8>>,
    /// The hop-by-hop identifier of the PCRF's last request.
    id: u32,
    faults: Faults,
}

/// A PCRF with a Gxx interface. Dropping it closes its connections.
pub struct Pcrf {
    state: Arc<Mutex<State>>,
    _worker: Worker,
}

impl Pcrf {
    /// The config of a gateway that uses this PCRF. More keys of `[pmip.pcrf]` may follow.
    pub fn config(lab: &Lab, gateway: &str) -> String {
        let address = lab.network.address(Net::Core, HOST);
        format!(
            "[pmip.pcrf]\naddress = \"{address}\"\norigin-host = \"{gateway}.{REALM}\"\ntimeout = \"10s\"\n"
        )
    }

    /// A rule for the lab's flow to and from one port of the server.
    pub fn rule(name: &str, qci: u8, port: u16) -> Definition {
        messages::qos_rule(name, qci, port)
    }

    /// Adds a PCRF to the lab, which answers every new session with `policy`.
    pub fn start(lab: &mut Lab, policy: Decision) -> Result<Self> {
        let host = lab.network.add_host("PCRF", Net::Core, HOST)?;
        let listener = host
            .netns
            .run(|| Ok(TcpListener::bind((host.address, diameter::PORT))?))?;
        listener.set_nonblocking(true)?;
        let state = Arc::new(Mutex::new(State {
            node: Node {
                host: format!("pcrf.{REALM}"),
                realm: REALM.into(),
                address: host.address,
            },
            listener,
            peers: BTreeMap::new(),
            sessions: BTreeMap::new(),
            policy,
            received: Vec::new(),
            id: 0,
            faults: lab.faults.clone(),
        }));
        let (shared, mut connections) = (Arc::clone(&state), Vec::new());
        let worker = Worker::repeat(move || {
            let mut state = lock(&shared);
            connections.extend(state.accept());
            connections.retain_mut(|connection| state.read(connection));
            drop((state, &host));
            thread::sleep(Duration::from_millis(1));
        });
        Ok(Self {
            state,
            _worker: worker,
        })
    }

    /// How many Gateway Control Sessions are open.
    pub fn session_count(&self) -> usize {
        lock(&self.state).sessions.len()
    }

    /// What `pick` makes of each message so far.
    pub fn history<T>(&self, mut pick: impl FnMut(Message<'_>) -> Option<T>) -> Vec<T> {
        let state = lock(&self.state);
        state
            .received
            .iter()
            .filter_map(|bytes| pick(Message::parse(bytes).ok()?))
            .collect()
    }

    /// Sends a Re-Auth-Request for its first session, and returns the result of the answer.
    pub fn reauthorize(&self, decision: &Decision) -> Result<ResultCode> {
        let id = lock(&self.state).reauthorize(decision)?;
        let is_answer =
            |header: Header| header.command == Command::RE_AUTH && header.hop_by_hop == id;
        wait_for("the Re-Auth-Answer", || {
            Ok(self
                .history(|answer| answer.result().filter(|_| is_answer(answer.header)))
                .pop())
        })
    }
}

impl State {
    fn accept(&self) -> Option<Connection> {
        let (stream, _) = self.listener.accept().ok()?;
        stream
            .set_nodelay(true)
            .and_then(|()| stream.set_nonblocking(true))
            .ok()?;
        Some(Connection {
            stream,
            unread: Vec::new(),
        })
    }

    /// False once the connection has ended.
    fn read(&mut self, Connection { stream, unread }: &mut Connection) -> bool {
        let is_open = stream
            .read_to_end(unread)
            .is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
        while let Some(Ok(length)) = unread
            .first_chunk()
            .map(|&start| diameter::frame_length(start))
            && length <= unread.len()
        {
            let bytes: Vec<u8> = unread.drain(..length).collect();
            match Message::parse(&bytes) {
                // A gateway that has just been killed cannot be answered.
                Ok(message) if message.header.is_request => _ = self.answer(&message, stream),
                Ok(_) => {}
                Err(error) => self
                    .faults
                    .add(format!("the PCRF got a bad message: {error}")),
            }
            self.received.push(bytes);
        }
        is_open
    }

    fn answer(&mut self, request: &Message<'_>, stream: &mut TcpStream) -> Result<()> {
        let text = |avp| request.text(avp).unwrap_or_default().to_owned();
        let kind = request.number(Avp::CC_REQUEST_TYPE);
        let is_initial = kind == Some(RequestType::Initial as u32);
        if is_initial {
            self.sessions
                .insert(text(Avp::SESSION_ID), text(Avp::ORIGIN_HOST));
        } else if kind == Some(RequestType::Termination as u32) {
            self.sessions.remove(&text(Avp::SESSION_ID));
        }
        self.peers
            .insert(text(Avp::ORIGIN_HOST), stream.try_clone()?);
        let answer = self.node.answer(request, ResultCode::SUCCESS, |avps| {
            for avp in [
                Avp::AUTH_APPLICATION_ID,
                Avp::CC_REQUEST_TYPE,
                Avp::CC_REQUEST_NUMBER,
            ] {
                request
                    .bytes(avp)
                    .inspect(|repeated| _ = avps.bytes(avp, repeated));
            }
            if request.header.command == Command::CAPABILITIES_EXCHANGE {
                self.node.put_capabilities(avps);
            } else if is_initial {
                self.policy.encode(avps);
            }
        });
        Ok(stream.write_all(&answer)?)
    }

    fn reauthorize(&mut self, decision: &Decision) -> Result<u32> {
        const AUTHORIZE_ONLY: u32 = 0;
        let (session, gateway) = self
            .sessions
            .first_key_value()
            .context("the PCRF has no session")?;
        self.id += 1;
        let request = diameter::build(
            Header::request(Command::RE_AUTH, gxx::APPLICATION, self.id),
            |avps| {
                avps.bytes(Avp::SESSION_ID, session)
                    .number(Avp::AUTH_APPLICATION_ID, gxx::APPLICATION);
                self.node.put_origin(avps);
                avps.bytes(Avp::DESTINATION_REALM, REALM)
                    .bytes(Avp::DESTINATION_HOST, gateway)
                    .number(Avp::RE_AUTH_REQUEST_TYPE, AUTHORIZE_ONLY);
                decision.encode(avps);
            },
        );
        self.peers
            .get_mut(gateway)
            .context("the gateway is not connected")?
            .write_all(&request)?;
        Ok(self.id)
    }
}
