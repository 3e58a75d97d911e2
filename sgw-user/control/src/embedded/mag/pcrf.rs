//! The Diameter connection to the PCRF: capabilities exchange, watchdog and disconnection
//! (RFC 6733 5, RFC 3539 3.4), and which session each Gxx message is for.

use std::{collections::VecDeque, net::Ipv4Addr};

use sgw_wire::{
    diameter,
    diameter::{Avp, Avps, Command, Message, ResultCode, base, base::Node, gxx},
};

use super::{Mag, gxx::Gxx, session::Session};
use crate::{
    Discard, Link, LogLine, embedded,
    embedded::{
        Input, Output,
        pgw::warning,
        table::{Entry, Time},
    },
};

/// How many termination requests are queued while the PCRF is down. The oldest are dropped first.
const MAX_UNSENT: usize = 4096;

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    /// The first attempt to connect is under way, so new sessions wait.
    Starting,
    Down,
    /// The Capabilities-Exchange-Request is sent, and its answer is due by this time.
    Exchanging(Time),
    /// The watchdog timer expires at `due`. `tested` means that a Device-Watchdog-Request is
    /// unanswered.
    Open {
        due: Time,
        tested: bool,
    },
}

pub(super) struct Pcrf {
    pub config: embedded::Pcrf,
    pub node: Node,
    state: State,
    /// The Hop-by-Hop Identifier of the last request.
    id: u32,
    unsent: VecDeque<Vec<u8>>,
}

impl Pcrf {
    pub fn new(config: embedded::Pcrf, now: Time) -> Self {
        let node = Node {
            host: config.origin_host.clone(),
            realm: config.origin_realm.clone(),
            address: Ipv4Addr::UNSPECIFIED.into(),
        };
        // So that identifiers do not repeat after a restart (RFC 6733 3).
        let id = (((now.0 / 1_000_000) << 20) | (now.0 % 1_000_000)) as u32;
        Self {
            config,
            node,
            state: State::Starting,
            id,
            unsent: VecDeque::new(),
        }
    }

    pub fn is_open(&self) -> bool {
        matches!(self.state, State::Open { .. })
    }

    pub fn is_down(&self) -> bool {
        self.state == State::Down
    }

    pub fn next_id(&mut self) -> u32 {
        self.id = self.id.wrapping_add(1);
        self.id
    }

    /// Sends a request that needs no answer, now or when the connection is back.
    pub fn send_eventually(&mut self, request: Vec<u8>, link: &mut Link<'_>) {
        if self.is_open() {
            return link.output(Output::Diameter(request));
        }
        if self.unsent.len() == MAX_UNSENT {
            self.unsent.pop_front();
        }
        self.unsent.push_back(request);
    }

    pub fn deadline(&self) -> Option<Time> {
        match self.state {
            State::Starting | State::Down => None,
            State::Exchanging(due) | State::Open { due, .. } => Some(due),
        }
    }

    /// Runs the timers. True if the connection is given up.
    pub fn times_out(&mut self, now: Time, link: &mut Link<'_>) -> bool {
        match self.state {
            _ if self.deadline().is_none_or(|due| due > now) => return false,
            State::Open { tested: false, .. } => {
                let id = self.next_id();
                link.output(Output::Diameter(self.node.request(
                    Command::DEVICE_WATCHDOG,
                    id,
                    |_| (),
                )));
                self.state = State::Open {
                    due: now + self.config.watchdog_interval,
                    tested: true,
                };
            }
            State::Open { .. } => self.close("PCRF does not answer the watchdog", link),
            _ => self.close("PCRF does not answer the capabilities exchange", link),
        }
        self.is_down()
    }

    fn close(&mut self, why: &'static str, link: &mut Link<'_>) {
        link.log(warning(why, Some(self.config.address.ip())));
        link.output(Output::ClosePcrf);
        self.state = State::Down;
    }

    fn answer(&self, request: &Message<'_>, result: ResultCode, link: &mut Link<'_>) {
        link.output(Output::Diameter(self.node.answer(request, result, |_| ())));
    }

    /// Handles the base protocol's messages, and returns a Gxx message to the caller.
    fn input<'a>(
        &mut self,
        now: Time,
        input: &'a Input,
        link: &mut Link<'_>,
    ) -> Result<Option<Message<'a>>, Discard> {
        match input {
            Input::Diameter(bytes) => return self.receive(now, bytes, link),
            &Input::PcrfConnected(address) => {
                self.node.address = address;
                let (id, node) = (self.next_id(), &self.node);
                let request = node.request(Command::CAPABILITIES_EXCHANGE, id, |avps| {
                    node.put_capabilities(avps)
                });
                link.output(Output::Diameter(request));
                self.state = State::Exchanging(now + self.config.timeout);
            }
            _ => self.state = State::Down,
        }
        Ok(None)
    }

    fn receive<'a>(
        &mut self,
        now: Time,
        bytes: &'a [u8],
        link: &mut Link<'_>,
    ) -> Result<Option<Message<'a>>, Discard> {
        let message = Message::parse(bytes).map_err(|error| {
            if let diameter::Error::Avp(header) = error
                && header.is_request
                && self.is_open()
            {
                self.answer(
                    &Message {
                        header,
                        avps: Avps::default(),
                    },
                    ResultCode::INVALID_AVP_LENGTH,
                    link,
                );
            }
            Discard::Malformed
        })?;
        let alive = State::Open {
            due: now + self.config.watchdog_interval,
            tested: false,
        };
        let header = message.header;
        match (self.state, header.command, header.is_request) {
            (State::Exchanging(_), Command::CAPABILITIES_EXCHANGE, false) => {
                self.exchanged(&message, alive, link);
                return Ok(None);
            }
            (State::Open { .. }, ..) => self.state = alive,
            _ => return Err(Discard::UnexpectedResponse),
        }
        match (header.command, header.is_request) {
            (Command::CREDIT_CONTROL, false) => return Ok(Some(message)),
            (Command::RE_AUTH, true) if header.application == gxx::APPLICATION => {
                return Ok(Some(message));
            }
            (Command::RE_AUTH, true) => {
                self.answer(&message, ResultCode::APPLICATION_UNSUPPORTED, link)
            }
            (Command::DEVICE_WATCHDOG, true) => self.answer(&message, ResultCode::SUCCESS, link),
            (Command::DEVICE_WATCHDOG, false) => {}
            (Command::DISCONNECT_PEER, true) => {
                self.answer(&message, ResultCode::SUCCESS, link);
                self.close("PCRF asked to disconnect", link);
            }
            (_, true) => self.answer(&message, ResultCode::COMMAND_UNSUPPORTED, link),
            (_, false) => return Err(Discard::UnexpectedResponse),
        }
        Ok(None)
    }

    fn exchanged(&mut self, answer: &Message<'_>, open: State, link: &mut Link<'_>) {
        if !answer.result().is_some_and(ResultCode::is_success) {
            self.close(
                "PCRF refused the capabilities exchange; does it know our origin_host?",
                link,
            );
        } else if !base::offers_gxx(answer) {
            self.close("PCRF does not offer Gxx", link);
        } else {
            self.state = open;
            link.log(LogLine {
                warning: false,
                ..warning("PCRF connected", Some(self.config.address.ip()))
            });
            self.unsent
                .drain(..)
                .for_each(|request| link.output(Output::Diameter(request)));
        }
    }
}

impl Mag {
    pub(super) fn receive_from_pcrf(
        &mut self,
        now: Time,
        input: &Input,
        link: &mut Link<'_>,
    ) -> Result<(), Discard> {
        let pcrf = self.shared.pcrf.as_mut().ok_or(Discard::PeerNotAllowed)?;
        let before = (pcrf.is_open(), pcrf.is_down());
        let Some(message) = pcrf.input(now, input, link)? else {
            if before != (pcrf.is_open(), pcrf.is_down()) {
                self.pcrf_changed(now, link);
            }
            return Ok(());
        };
        let id = message.bytes(Avp::SESSION_ID).unwrap_or_default();
        let session = Gxx::owner(id).and_then(|sgw| self.sessions.get(sgw));
        let sgw = session
            .filter(|session| session.gxx.as_ref().is_some_and(|gxx| gxx.is(id)))
            .map(Entry::sgw);
        if message.header.is_request {
            pcrf.answer(
                &message,
                sgw.map_or(ResultCode::UNKNOWN_SESSION_ID, |_| ResultCode::SUCCESS),
                link,
            );
        }
        // The answer to a termination request matches no session, and is ignored.
        sgw.inspect(|&sgw| {
            _ = self.step(now, sgw, link, |session, cx| {
                session.receive_gxx(&message, cx)
            })
        });
        Ok(())
    }

    /// The connection has opened or closed, so requests sent on the previous one will get no
    /// answer.
    pub(super) fn pcrf_changed(&mut self, now: Time, link: &mut Link<'_>) {
        let has_request =
            |session: &&Session| session.gxx.as_ref().is_some_and(Gxx::has_something_to_ask);
        for sgw in self
            .sessions
            .iter()
            .filter(has_request)
            .map(Entry::sgw)
            .collect::<Vec<_>>()
        {
            self.step(now, sgw, link, |session, _| {
                session.gxx.iter_mut().for_each(Gxx::forget_transmission)
            });
        }
    }
}
