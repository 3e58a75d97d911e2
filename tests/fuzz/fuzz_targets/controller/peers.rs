//! What peers, the datapath and an operator can do to a gateway.

use std::{
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use arbitrary::Arbitrary;
use sgw_control::{SessionReport, StaticTunnel, Subscriber, embedded::Output};
use sgw_sim::rig::{Packet, Rig, host};
use sgw_tunnel::{Action, Endpoint, Event, Side};
use sgw_wire::{
    Teid,
    gtpv2::{self, Ebi, Fteid, Header, Message, MessageType, Recovery, Sequence},
};

use crate::{
    damage::{Damage, MAX_DATAGRAM},
    embedded::EmbeddedInput,
    gateway::{S5C, S11, try_damaged_start},
    messages::{AccessRequest, Answer, CoreNode, Ebis, Flags, PgwRequest, pgw_address},
};

/// Each `u8` that names a session, a tunnel or a message is an index modulo their number.
#[derive(Debug, Arbitrary)]
pub enum Step {
    /// For one choice of session in four, the header has no TEID.
    Access(CoreNode, AccessRequest, u8, Ebis),
    /// From now on each request gets this answer at once, or waits for a later step.
    Prompt(Option<Answer>),
    Pgw(PgwRequest, u8, Ebis),
    Answer(u8, Answer),
    /// A PGW answers a command with the request that it triggers.
    Trigger(u8, PgwRequest, u8, Ebis),
    /// The next message is damaged.
    Damage(Damage),
    /// The next message is held, and the one after is piggybacked on it.
    Piggyback,
    /// A datagram comes again, perhaps with one octet changed.
    Repeat(u8, Option<(u8, u8)>),
    Echo {
        peer: u8,
        restart_counter: u8,
    },
    /// A packet for a tunnel that buffers, or an Error Indication for one that forwards.
    UserPlane(u8),
    /// The S1-U path to a tunnel's peer fails, or recovers.
    Path(u8, bool),
    /// A message of the LMA or the PCRF, perhaps with one octet changed.
    Embedded(EmbeddedInput, Option<(u8, u8)>),
    Wait(u8),
    Restart,
    /// A start from records in which one octet is replaced by any number of others.
    DamagedStart {
        record: u8,
        at: u8,
        octets: Vec<u8>,
    },
    Operate(Command),
}

#[derive(Debug, Arbitrary)]
pub enum Command {
    Drain(bool),
    Backlog(u8),
    Trace(u8),
    AddTunnel(Option<u16>),
    SwitchTunnel(u8),
    DeleteTunnel(u8),
}

/// A datagram, and the peer that sent it or got it.
type Sent = (IpAddr, Vec<u8>);

pub struct Peers {
    pub rig: Rig,
    /// All that the gateway has sent to the LMA and the PCRF.
    outputs: Vec<Output>,
    sequence: u32,
    /// The gateway's requests, answered or not, and the datagrams that it was given.
    asked: Vec<Sent>,
    given: Vec<Sent>,
    damage: Vec<Damage>,
    /// The message that waits for another to be piggybacked on it.
    held: Option<Vec<u8>>,
    prompt: Option<Answer>,
}

impl Peers {
    pub fn new(rig: Rig) -> Self {
        Self {
            rig,
            outputs: Vec::new(),
            sequence: 0,
            asked: Vec::new(),
            given: Vec::new(),
            damage: Vec::new(),
            held: None,
            prompt: None,
        }
    }

    pub fn play(&mut self, step: Step) {
        self.sequence += 1;
        match step {
            Step::Access(node, request, session, ebis) => {
                let session = self.session(session).filter(|_| session < 0xc0);
                let teid = session.map_or(Teid(0), |session| session.s11_teid);
                let command = u32::from(request.kind().is_command()) * Sequence::COMMAND;
                let header = Header::new(request.kind(), teid, Sequence(self.sequence | command));
                let bytes = gtpv2::build(header, |out| request.fill(out, node, ebis));
                self.send(node.address(), bytes);
            }
            Step::Pgw(request, session, ebis) => {
                self.pgw_asks(request, session, ebis, Sequence(self.sequence));
            }
            Step::Trigger(command, request, session, ebis) => {
                let header = pick(&self.asked, command).map(|(_, bytes)| Header::parse(bytes));
                if let Some(Ok((header, _))) = header {
                    self.pgw_asks(request, session, ebis, header.sequence);
                }
            }
            Step::Answer(request, answer) => _ = self.answer(request, answer),
            Step::Damage(damage) => self.damage.push(damage),
            Step::Prompt(answer) => self.prompt = answer,
            Step::Piggyback => self.held = Some(Vec::new()),
            Step::Repeat(datagram, change) => _ = self.repeat(datagram, change),
            Step::Echo {
                peer,
                restart_counter,
            } => {
                let header = Header::new(MessageType::ECHO_REQUEST, Teid(0), Sequence(0));
                let bytes = gtpv2::build(header, |out| _ = out.put(0, Recovery(restart_counter)));
                self.send(host([10, 11, 12, 20, 21][usize::from(peer % 5)]), bytes);
            }
            Step::UserPlane(tunnel) => _ = self.user_plane(tunnel),
            Step::Path(tunnel, has_failed) => _ = self.path(tunnel, has_failed),
            Step::Wait(time) => self.rig.wait(Duration::from_millis(u64::from(time).pow(2))),
            Step::Embedded(input, damage) => _ = self.embedded_input(input, damage),
            Step::DamagedStart { record, at, octets } => {
                try_damaged_start(&self.rig, record, at, &octets)
            }
            Step::Restart => self.rig.restart(),
            Step::Operate(command) => self.operate(command),
        }
        self.rig.settle();
        let mut next = self.asked.len();
        self.note_requests();
        while let Some(answer) = self.prompt.filter(|_| next < self.asked.len()) {
            self.answer_request(self.asked[next].clone(), 0, answer);
            self.note_requests();
            next += 1;
        }
    }

    /// Gives the fuzzer a head start: a connected UE with a dedicated bearer and two connections.
    pub fn attach(&mut self) {
        let (mme, flags) = (CoreNode(0), Flags(0));
        let connect = |who| AccessRequest::CreateSession { who, flags };
        let modify = AccessRequest::Modify { parts: 0, flags };
        let answer = Answer {
            cause: None,
            node: mme,
            ebis: Ebis(0b0010),
        };
        for step in [
            Step::Prompt(Some(answer)),
            Step::Access(mme, connect(0x40), 0, Ebis(0b0001)),
            Step::Pgw(PgwRequest::CreateBearer, 0, Ebis(0b0010)),
            Step::Access(mme, connect(0x0e), 0, Ebis(0b0100)),
            Step::Access(mme, modify, 0, Ebis(0b0111)),
        ] {
            self.play(step);
        }
    }

    fn session(&self, choice: u8) -> Option<SessionReport> {
        pick(&self.rig.sessions(), choice).cloned()
    }

    fn tunnel(&self, choice: u8) -> Teid {
        let teids: Vec<_> = self.rig.tunnels.keys().copied().collect();
        pick(&teids, choice).copied().unwrap_or_default()
    }

    fn pgw_asks(&mut self, request: PgwRequest, session: u8, ebis: Ebis, sequence: Sequence) {
        let (pgw, teid, default) = match self.session(session) {
            Some(it) => (it.pgw.map(|pgw| pgw.address), it.s5c_teid, it.default_ebi),
            None => (None, Teid(0), Ebi(5)),
        };
        let pgw = pgw.unwrap_or(pgw_address(session));
        self.send(pgw, request.build(pgw, (teid, sequence), default, ebis));
    }

    fn answer(&mut self, choice: u8, answer: Answer) -> Option<()> {
        self.answer_request(pick(&self.asked, choice)?.clone(), choice >> 4, answer)
    }

    fn answer_request(&mut self, (peer, bytes): Sent, session: u8, answer: Answer) -> Option<()> {
        let request = Message::parse(&bytes).ok()?;
        let known = self.session(session).map(|session| match is_pgw(peer) {
            true => session.s5c_teid,
            false => session.s11_teid,
        });
        let sender = request.get::<Fteid>(0).map(|sender| sender.teid);
        let (kind, teid) = (request.header.kind.response()?, sender.or(known));
        let header = Header::new(kind, teid.unwrap_or_default(), request.header.sequence);
        self.send(
            peer,
            gtpv2::build(header, |out| answer.fill(out, &request, peer)),
        );
        Some(())
    }

    fn repeat(&mut self, choice: u8, change: Option<(u8, u8)>) -> Option<()> {
        let (peer, mut bytes) = pick(&self.given, choice)?.clone();
        if let Some((at, octet)) = change {
            *bytes.get_mut(usize::from(at))? = octet;
        }
        self.send(peer, bytes);
        Some(())
    }

    fn user_plane(&mut self, choice: u8) -> Option<()> {
        let local = self.tunnel(choice);
        let event = match self.rig.tunnels.get(&local)?.action {
            Action::Forward { to, .. } => Event::ErrorIndication { local, remote: to },
            Action::Buffer { .. } | Action::Discard => Event::Buffered(local.into()),
            _ => Event::RouterSolicitation(local),
        };
        self.rig.event(event);
        Some(())
    }

    fn path(&mut self, choice: u8, has_failed: bool) -> Option<()> {
        let Action::Forward { to, .. } = self.rig.action(self.tunnel(choice))? else {
            return None;
        };
        self.rig.event(match has_failed {
            true => Event::PathFailed(to.address),
            false => Event::PathRecovered(to.address),
        });
        Some(())
    }

    fn embedded_input(&mut self, input: EmbeddedInput, damage: Option<(u8, u8)>) -> Option<()> {
        let pmip = |(to, bytes)| Output::Pmip { to, bytes };
        self.outputs.extend(self.rig.to_lma.drain(..).map(pmip));
        self.outputs.extend(self.rig.to_pcrf.drain(..));
        self.rig.input(input.input(&self.outputs, damage)?);
        Some(())
    }

    fn operate(&mut self, command: Command) {
        self.rig.trace(|| format!("{command:?}"));
        let (side, teid) = (Side::Access, Teid(self.sequence));
        let to = Endpoint {
            address: host(30),
            teid,
        };
        let chosen = match command {
            Command::Trace(it) | Command::SwitchTunnel(it) | Command::DeleteTunnel(it) => {
                self.tunnel(it)
            }
            _ => Teid(0),
        };
        let controller = &mut self.rig.sgw;
        match command {
            Command::Drain(draining) => controller.set_draining(draining),
            Command::Backlog(time) => {
                controller.set_backlog(Duration::from_millis(time.into()) * 4)
            }
            Command::Trace(_) => controller.set_traced(&[Subscriber::Teid(chosen)]),
            Command::AddTunnel(teid) => {
                let tunnel = StaticTunnel {
                    from: Side::Core,
                    to,
                    side,
                };
                _ = controller.add_tunnel(teid.map(|teid| Teid(teid.into())), tunnel);
            }
            Command::SwitchTunnel(_) => _ = controller.switch_tunnel(chosen, to),
            Command::DeleteTunnel(_) => _ = controller.delete_tunnel(chosen),
        }
    }

    fn send(&mut self, peer: IpAddr, bytes: Vec<u8>) {
        let mut bytes = (self.damage.drain(..)).fold(bytes, |bytes, damage| damage.apply(bytes));
        match self.held.take() {
            Some(held) if held.is_empty() => return self.held = Some(bytes),
            Some(mut held) if held.len() + bytes.len() <= MAX_DATAGRAM => {
                gtpv2::piggyback(&mut held, &bytes);
                bytes = held;
            }
            _ => {}
        }
        // The gateway has no IPv6 address to receive on.
        if peer.is_ipv4() {
            let local = if is_pgw(peer) { S5C } else { S11 };
            let from = SocketAddr::new(peer, gtpv2::PORT);
            let packet = Packet {
                local,
                peer: from,
                bytes,
            };
            self.rig.deliver(&packet);
            self.given.push((peer, packet.bytes));
        }
    }

    fn note_requests(&mut self) {
        for Packet { peer, bytes, .. } in self.rig.sent.drain(..) {
            let first = Message::parse(&bytes).ok();
            let second = first.and_then(|first| Message::parse(first.piggybacked()?).ok());
            let requests = first.into_iter().chain(second);
            for request in requests.filter(|it| it.header.kind.response().is_some()) {
                self.asked.push((peer.ip(), request.bytes().into()));
            }
        }
    }
}

fn is_pgw(peer: IpAddr) -> bool {
    ![10, 11, 12].map(host).contains(&peer)
}

/// Counts from the newest, by the low half of `choice`.
fn pick<T>(list: &[T], choice: u8) -> Option<&T> {
    list.iter()
        .rev()
        .nth(usize::from(choice & 15) % list.len().max(1))
}
