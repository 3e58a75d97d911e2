//! Runs one procedure for many UEs, several at a time, and times each.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use hashbrown::HashMap;
use nix::time::{ClockId, clock_gettime};
use sgw_common::load::Path;
use sgw_wire::gtpv2::{
    Fteid, Header, Message, MessageType, Paa, Sequence, instance::create_session_response::S1U_SGW,
};

use super::{Peers, Session, messages};
use crate::check_interrupt;

const T3: Duration = Duration::from_secs(2);
const N3: u32 = 5;
/// An End Marker that has not come this long after its request is missing.
const MARKER_TIMEOUT: Duration = Duration::from_secs(5);
/// End Markers show in a map, which wakes nobody.
const MARKER_POLL: Duration = Duration::from_micros(50);
const IDLE_POLL: Duration = Duration::from_millis(100);

type OnReply<'a> = &'a dyn Fn(u32, &Session);

#[derive(Clone, Copy)]
pub enum Procedure<'a> {
    /// Create Session, then Modify Bearer.
    Attach,
    /// Modify Bearer to the other eNodeB. It is over once the End Marker shows in these paths too.
    Handover(&'a [Path]),
    Detach,
}

#[derive(Clone, Copy)]
pub struct Job<'a> {
    pub procedure: Procedure<'a>,
    /// How many are under way at once.
    pub window: usize,
    /// None starts after this long.
    pub time_limit: Option<Duration>,
    /// Called with the UE and its state as soon as its request has been accepted.
    pub on_reply: Option<OnReply<'a>>,
}

impl<'a> Job<'a> {
    /// Enough under way that a gateway never waits, and few enough for a default socket buffer.
    const FULL_WINDOW: usize = 128;

    pub fn new(procedure: Procedure<'a>) -> Self {
        Self {
            procedure,
            window: Self::FULL_WINDOW,
            time_limit: None,
            on_reply: None,
        }
    }
}

#[derive(Debug, Default)]
pub struct Outcome {
    pub completed: u64,
    pub elapsed: Duration,
    /// For each handover, the time from its request to the response, and to the End Marker.
    pub replies: Vec<Duration>,
    pub markers: Vec<Duration>,
    pub missing_markers: u64,
}

impl Outcome {
    pub fn per_second(&self) -> f64 {
        self.completed as f64 / self.elapsed.as_secs_f64()
    }
}

/// A request that is under way.
#[derive(Clone, Copy)]
struct PendingRequest {
    ue: u32,
    kind: MessageType,
    /// On the clock of [`Path::marked_at`].
    sent: Duration,
    repeats: u32,
}

struct Mme<'a> {
    job: Job<'a>,
    unanswered: HashMap<Sequence, PendingRequest>,
    awaiting_marker: Vec<PendingRequest>,
    outcome: Outcome,
    refusal: Option<anyhow::Error>,
}

impl Peers {
    /// Takes the UEs through the procedure in turn.
    ///
    /// A missing End Marker, a refusal or Ctrl-C ends it early, but only after what is under way,
    /// so that every session stays known. Nothing but silence ends a detach.
    pub fn run(&mut self, job: Job<'_>, ues: impl IntoIterator<Item = u32>) -> Result<Outcome> {
        let mut mme = Mme {
            job,
            unanswered: HashMap::new(),
            awaiting_marker: Vec::new(),
            outcome: Outcome::default(),
            refusal: None,
        };
        let mut ues = ues.into_iter().peekable();
        let start = Instant::now();
        let mut checked = start;
        loop {
            let open =
                mme.may_go_on() && job.time_limit.is_none_or(|limit| start.elapsed() < limit);
            while open
                && mme.under_way() < job.window
                && let Some(ue) = ues.next_if(|&ue| !self.session(ue).busy)
            {
                mme.begin(self, ue)?;
            }
            if mme.under_way() == 0 {
                mme.outcome.elapsed = start.elapsed();
                return mme.refusal.map_or(Ok(mme.outcome), Err);
            }
            let timeout = if mme.awaiting_marker.is_empty() {
                IDLE_POLL
            } else {
                MARKER_POLL
            };
            self.exchange(timeout, |peers, response| mme.take(peers, response))?;
            mme.collect_markers(self)?;
            if checked.elapsed() > IDLE_POLL {
                mme.repeat(self)?;
                checked = Instant::now();
            }
        }
    }

    fn session(&mut self, ue: u32) -> &mut Session {
        let ue = ue as usize;
        if self.sessions.len() <= ue {
            self.sessions.resize(ue + 1, Session::default());
        }
        &mut self.sessions[ue]
    }

    fn send(&mut self, request: PendingRequest, sequence: Sequence) {
        let (gateway, session) = (self.gateway(), &self.sessions[request.ue as usize]);
        let header = Header::new(request.kind, session.s11, sequence);
        let write = |out: &mut _| messages::request(out, header, &self.nodes, request.ue, session);
        self.sockets[0].1.queue(gateway, write);
    }

    fn note_session(&mut self, ue: u32, response: &Message<'_>) -> Result<()> {
        let (teid, address) = messages::user_plane(response, S1U_SGW, self.nodes.enbs[0])?;
        self.user_plane[0] = Some(address);
        let session = self.session(ue);
        session.s11 = messages::needed::<Fteid>(response.ies, response.header.kind)?.teid;
        session.uplink = teid;
        session.address = response.get(0).map(|paa: Paa| paa.v4);
        if let Some(imsi) = session.imsi {
            self.attaching.remove(&imsi);
        }
        Ok(())
    }
}

impl Mme<'_> {
    fn under_way(&self) -> usize {
        self.unanswered.len() + self.awaiting_marker.len()
    }

    fn may_go_on(&mut self) -> bool {
        if matches!(self.job.procedure, Procedure::Detach) {
            return true;
        }
        self.refusal = self.refusal.take().or(check_interrupt().err());
        self.refusal.is_none() && self.outcome.missing_markers == 0
    }

    fn begin(&mut self, peers: &mut Peers, ue: u32) -> Result<()> {
        let kind = match self.job.procedure {
            Procedure::Attach => {
                peers.attaches += 1;
                let imsi = messages::imsi(peers.attaches);
                peers.attaching.insert(imsi, ue);
                *peers.session(ue) = Session {
                    imsi: Some(imsi),
                    ..Session::default()
                };
                MessageType::CREATE_SESSION_REQUEST
            }
            Procedure::Handover(paths) => {
                let session = peers.session(ue);
                paths[ue as usize].open.set(session.generation);
                session.generation = session.generation.wrapping_add(1);
                MessageType::MODIFY_BEARER_REQUEST
            }
            Procedure::Detach => MessageType::DELETE_SESSION_REQUEST,
        };
        peers.session(ue).busy = true;
        self.request(peers, ue, kind)
    }

    fn request(&mut self, peers: &mut Peers, ue: u32, kind: MessageType) -> Result<()> {
        let request = PendingRequest {
            ue,
            kind,
            sent: now()?,
            repeats: 0,
        };
        let sequence = peers.next_sequence();
        peers.send(request, sequence);
        self.unanswered.insert(sequence, request);
        Ok(())
    }

    fn take(&mut self, peers: &mut Peers, response: &Message<'_>) -> Result<()> {
        let Some(request) = self.unanswered.remove(&response.header.sequence) else {
            return Ok(());
        };
        if let Err(refusal) = messages::check_cause(response) {
            self.refusal.get_or_insert(refusal);
            let session = peers.session(request.ue);
            session.busy = false;
            match self.job.procedure {
                Procedure::Handover(_) => session.generation = session.generation.wrapping_sub(1),
                _ if request.kind == MessageType::MODIFY_BEARER_REQUEST => {}
                _ => session.imsi = None,
            }
            return Ok(());
        }
        if let Some(on_reply) = self.job.on_reply {
            on_reply(request.ue, peers.session(request.ue));
        }
        match self.job.procedure {
            Procedure::Attach if request.kind == MessageType::CREATE_SESSION_REQUEST => {
                peers.note_session(request.ue, response)?;
                return self.request(peers, request.ue, MessageType::MODIFY_BEARER_REQUEST);
            }
            Procedure::Handover(_) => {
                self.outcome.replies.push(now()? - request.sent);
                self.awaiting_marker.push(request);
                return Ok(());
            }
            Procedure::Attach => peers.session(request.ue).busy = false,
            Procedure::Detach => *peers.session(request.ue) = Session::default(),
        }
        self.outcome.completed += 1;
        Ok(())
    }

    fn collect_markers(&mut self, peers: &mut Peers) -> Result<()> {
        let Procedure::Handover(paths) = self.job.procedure else {
            return Ok(());
        };
        let (now, outcome) = (now()?, &mut self.outcome);
        self.awaiting_marker.retain(|request| {
            let (path, session) = (&paths[request.ue as usize], peers.session(request.ue));
            if path.open.get() == session.generation {
                let marked = Duration::from_nanos(path.marked_at.get());
                outcome.markers.push(marked.saturating_sub(request.sent));
                outcome.completed += 1;
            } else if now - request.sent > MARKER_TIMEOUT {
                outcome.missing_markers += 1;
            } else {
                return true;
            }
            session.busy = false;
            false
        });
        Ok(())
    }

    fn repeat(&mut self, peers: &mut Peers) -> Result<()> {
        let now = now()?;
        for (&sequence, request) in &mut self.unanswered {
            if now - request.sent > T3 * (request.repeats + 1) {
                ensure!(
                    request.repeats < N3,
                    "the gateway does not answer a {}",
                    request.kind
                );
                request.repeats += 1;
                peers.send(*request, sequence);
            }
        }
        Ok(())
    }
}

fn now() -> Result<Duration> {
    Ok(clock_gettime(ClockId::CLOCK_MONOTONIC)?.into())
}
