//! The controller: sessions, transactions and procedures, with no socket, clock or map.
//!
//! Give a [`Controller`] any number of inputs, then take their [`Effects`]. A datagram goes through
//! `transaction::receive` to a file in `procedure`, which edits a UE (`session`) and sends a
//! response or a request (`transaction::send`). Clause numbers are those of TS 29.274 unless
//! another specification is named.

#![forbid(unsafe_code)]

mod clock;
mod config;
mod effects;
pub mod embedded;
mod ie;
mod node;
mod peer;
mod procedure;
mod reconfigure;
mod report;
mod same_host;
mod session;
pub mod stored;
mod transaction;
pub mod usage;

use std::{
    collections::{BTreeMap, VecDeque},
    time::{Duration, Instant},
};

pub use config::{Config, Limits, OwnAddresses, PgwChoice, Start};
pub use effects::{Datagram, Datagrams, Effects, Records, TracedDatagram};
pub use embedded::link::{EmbeddedKind, Link, Uplink};
pub use ie::tables;
use rand::{Rng, SeedableRng, rngs::StdRng};
pub use report::*;
pub use same_host::SameHostPgw;
pub use session::static_tunnel::TunnelError;
use sgw_tunnel::Event;
use sgw_wire::{Teid, gtpv2::Header};
use smallvec::SmallVec;
pub use stored::RECORD_VERSION;

use self::{
    clock::Timer,
    procedure::{
        cleanup, delete_session, echo, error_indication, forwarding, late_response, paging,
        path_failure, restoration,
    },
    transaction::Path,
};

/// The released name of [`embedded`].
#[doc(hidden)]
pub mod anchor {
    pub use crate::embedded::*;

    #[deprecated = "use `embedded::Embedded`"]
    pub type Anchors = Embedded;
}

#[doc(hidden)]
#[deprecated = "use `EmbeddedKind`"]
pub type AnchorKind = EmbeddedKind;

/// How many timers one [`Controller::tick`] serves.
const TIMER_SLICE: usize = 256;

/// Why a controller cannot be rebuilt from its records.
#[derive(Debug, thiserror::Error)]
pub enum RestoreError {
    /// The state cannot be trusted.
    #[error("stored record {key:#x} is unreadable: {reason}")]
    Corrupt { key: u64, reason: String },
    /// The state is sound, but these settings cannot hold it. Refuse to start.
    #[error("{0}")]
    DoesNotFit(String),
}

/// The SGW's control plane, as a state machine that its caller drives.
pub struct Controller {
    config: Config,
    restart_counter: u8,
    rng: StdRng,
    clock: clock::Clock,
    node: node::NodeState,
    sessions: session::table::Sessions,
    static_tunnels: BTreeMap<Teid, StaticTunnel>,
    teids: session::teids::Teids,
    peers: peer::Peers,
    transactions: transaction::Transactions,
    answers: transaction::response_cache::ResponseCache,
    cleanups: cleanup::Cleanups,
    timed_out: late_response::TimedOut,
    failed_paths: path_failure::FailedPaths,
    embedded: embedded::Embedded,
    internal: VecDeque<embedded::link::InternalMessage>,
    load: peer::load::Load,
    statistics: report::inspect::Statistics,
    carry: transaction::send::Carry,
    subject: report::subject::Subject,
    usage: usage::Accounting,
    effects: Effects,
}

impl Controller {
    /// A controller with no sessions. [`Self::restore_from`] starts from stored records instead.
    pub fn new(config: Config, start: Start) -> Self {
        let mut rng = StdRng::from_seed(start.seed);
        let mut sgw = Self {
            restart_counter: start.restart_counter,
            clock: clock::Clock::new(&start),
            node: node::NodeState::new(&config, rng.next_u32()),
            rng,
            sessions: Default::default(),
            static_tunnels: BTreeMap::new(),
            teids: session::teids::Teids::new(sgw_tunnel::slots(config.limits.bearers)),
            peers: peer::Peers::new(config.limits.peers),
            transactions: Default::default(),
            answers: transaction::response_cache::ResponseCache::new(&config.limits),
            cleanups: Default::default(),
            timed_out: Default::default(),
            failed_paths: Default::default(),
            embedded: embedded::Embedded::new(&config, &start),
            internal: VecDeque::new(),
            load: Default::default(),
            statistics: Default::default(),
            carry: Default::default(),
            subject: Default::default(),
            usage: Default::default(),
            effects: Effects::default(),
            config,
        };
        sgw.node.store(&mut sgw.effects.records);
        echo::schedule(&mut sgw);
        sgw
    }

    /// A hint that these datagrams come next. It changes nothing but their speed.
    pub fn prefetch<'a>(&self, datagrams: impl Iterator<Item = Datagram<'a>>) {
        let headers = datagrams.filter_map(|datagram| Header::parse(datagram.bytes).ok());
        let teids: SmallVec<[Teid; 64]> = headers.map(|(header, _)| header.teid).collect();
        self.sessions.prefetch(&teids);
    }

    /// Handles a GTP-C datagram.
    pub fn receive(&mut self, now: Instant, datagram: Datagram<'_>) {
        self.clock.advance(now);
        let Datagram { local, peer, bytes } = datagram;
        self.step(Some(datagram), |sgw| {
            sgw.handle_datagram(Path::Udp { local, peer }, bytes)
        });
        (self.peers).count_message(peer.ip(), |count| count.received_messages += 1);
    }

    /// Handles an event of the datapath.
    pub fn event(&mut self, now: Instant, event: Event) {
        self.clock.advance(now);
        self.step(None, |sgw| match event {
            Event::Buffered(first) => paging::buffered(sgw, first.tunnel, first.dscp),
            Event::PathFailed(enodeb) => path_failure::failed(sgw, enodeb),
            Event::PathRecovered(enodeb) => path_failure::recovered(sgw, enodeb),
            Event::ErrorIndication { local, remote } => {
                error_indication::received(sgw, local, remote)
            }
            Event::LateErrorIndication { local, remote } => {
                error_indication::late(sgw, local, remote)
            }
            Event::RouterSolicitation(teid) => sgw.solicited(teid),
        });
    }

    /// When [`Self::tick`] is next due. During a mass clean-up that is at once.
    pub fn deadline(&self) -> Option<Instant> {
        let busy = !self.node.sweeps.is_empty()
            || cleanup::is_due(self)
            || self.failed_paths.is_searching();
        let times = [
            self.clock.next(),
            self.answers.deadline(),
            busy.then_some(self.clock.now),
        ];
        let own = times
            .into_iter()
            .flatten()
            .min()
            .map(|time| self.clock.instant_of(time));
        own.into_iter().chain(self.embedded.deadline()).min()
    }

    /// Handles a bounded number of the timers and clean-ups that are due.
    pub fn tick(&mut self, now: Instant) {
        self.clock.advance(now);
        for _ in 0..TIMER_SLICE {
            let Some(timer) = self.clock.pop_due() else {
                break;
            };
            self.step(None, |sgw| match timer {
                Timer::Pending(id) => sgw.pending_is_due(id),
                Timer::Echo => echo::supervise(sgw),
                Timer::Ue(id) => sgw.with_ue(id, |sgw, ue| {
                    delete_session::expire(sgw, ue);
                    forwarding::expire(sgw, ue);
                    paging::expire(sgw, ue);
                }),
            });
        }
        if self
            .embedded
            .deadline()
            .is_some_and(|deadline| deadline <= now)
        {
            self.with_embedded(now, |embedded, link| embedded.tick(now, link));
        }
        restoration::sweep_slice(self);
        path_failure::search_slice(self);
        cleanup::send_due(self);
        self.answers
            .expire(self.clock.now, &mut self.effects.records);
    }

    /// Replaces `effects` with those of the inputs since the last call.
    pub fn take_effects(&mut self, effects: &mut Effects) {
        self.answers.seal(&mut self.effects.records);
        for Datagram { peer, .. } in self.effects.datagrams.iter() {
            (self.peers).count_message(peer.ip(), |count| count.sent_messages += 1);
        }
        effects.clear();
        std::mem::swap(effects, &mut self.effects);
    }

    /// Passes a PMIP or Diameter input, or a timer, to the embedded PGWs.
    pub fn with_embedded(
        &mut self,
        now: Instant,
        input: impl FnOnce(&mut embedded::Embedded, &mut Link<'_>),
    ) {
        self.clock.advance(now);
        self.step(None, |sgw| {
            sgw.call_embedded(|embedded, _, link| input(embedded, link))
        });
    }

    #[doc(hidden)]
    #[deprecated = "use `with_embedded`"]
    pub fn with_anchors(
        &mut self,
        now: Instant,
        input: impl FnOnce(&mut embedded::Embedded, &mut Link<'_>),
    ) {
        self.with_embedded(now, input);
    }

    #[doc(hidden)]
    #[deprecated = "use `prefetch`"]
    pub fn expect<'a>(&self, datagrams: impl Iterator<Item = Datagram<'a>>) {
        self.prefetch(datagrams);
    }

    /// Begins a batch, and says how long its datagrams have waited to be read, for overload
    /// control.
    pub fn set_backlog(&mut self, backlog: Duration) {
        self.load
            .note_batch(backlog > self.config.limits.backlog, self.clock.now);
    }

    /// Starts or stops draining: new UEs are refused, except for emergency sessions. This is
    /// stored.
    pub fn set_draining(&mut self, draining: bool) {
        self.node.draining = draining;
        self.node.store(&mut self.effects.records);
    }

    /// Replaces the set of subscribers whose signalling is traced.
    pub fn set_traced(&mut self, subscribers: &[Subscriber]) {
        self.subject.traced = subscribers.to_vec();
    }

    /// Handles one input for one subscriber, then the messages that it draws from embedded PGWs.
    fn step(&mut self, received: Option<Datagram<'_>>, work: impl FnOnce(&mut Self)) {
        let first_sent = self.effects.datagrams.iter().len();
        work(self);
        self.handle_internal_messages();
        self.usage.end_input();
        self.subject.end(received, first_sent, &mut self.effects);
    }
}
