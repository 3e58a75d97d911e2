//! What takes the place of a GTP PGW inside the process: the embedded PGW of local breakout, and
//! the MAG of a PMIP-based S5/S8. [`Link`] is their interface to the controller.

pub(crate) mod bearers;
mod config;
pub(crate) mod link;
pub(crate) mod local;
pub(crate) mod mag;
pub(crate) mod pgw;
mod pool;
pub(crate) mod rules;
mod table;

use std::{
    net::{IpAddr, SocketAddr},
    time::Instant,
};

pub use config::{Config, ConfiguredRule, LocalApn, Pcrf, Pmip};
pub use rules::check_rules;
use sgw_wire::{
    Teid,
    gtpv2::{Cause, Flag, Fteid, Message},
};

use self::{local::Breakout, mag::Mag, pgw::ReceivedRequest, table::Time};
use crate::{EmbeddedKind, Link, Records, Start, clock::Clock};

/// An event on the PMIP or Diameter sockets.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Input {
    /// A Mobility Header. Over IPv6 there is no port.
    Pmip { from: SocketAddr, bytes: Vec<u8> },
    /// The TCP connection to the PCRF is established, from this local address.
    PcrfConnected(IpAddr),
    /// One whole message from the PCRF.
    Diameter(Vec<u8>),
    /// The connection is gone, or could not be made.
    PcrfClosed,
}

/// Something for the PMIP or Diameter sockets to do.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Output {
    Pmip {
        to: SocketAddr,
        bytes: Vec<u8>,
    },
    Diameter(Vec<u8>),
    /// Close the connection once all is written, and connect anew.
    ClosePcrf,
}

/// The embedded PGW and the MAG, with their sessions.
pub struct Embedded {
    clock: Clock,
    pub(crate) local: Breakout,
    pub(crate) mag: Mag,
    /// The next session to export, of the embedded PGW and of the MAG.
    unexported: [Option<Teid>; 2],
}

impl Embedded {
    /// Handles an event of the PMIP or Diameter sockets.
    pub fn input(&mut self, now: Instant, input: &Input, link: &mut Link<'_>) {
        let now = self.time(now);
        self.mag.input(now, input, link);
    }

    pub(crate) fn new(config: &crate::Config, start: &Start) -> Self {
        let clock = Clock::new(start);
        let mag = Mag::new(config, start, clock.now);
        Self {
            clock,
            local: Breakout::new(config),
            mag,
            unexported: [None; 2],
        }
    }

    fn time(&mut self, now: Instant) -> Time {
        self.clock.advance(now);
        self.clock.now
    }

    /// The SGW's S5 control TEID of each session.
    pub(crate) fn teids(&self) -> impl Iterator<Item = Teid> {
        self.local.teids().chain(self.mag.teids())
    }

    /// Called once all records are restored. Lists the classifiers for the datapath.
    pub(crate) fn restored(&mut self, link: &mut Link<'_>) {
        self.local.restored(link);
        self.mag.restored(link);
    }

    /// Has [`Self::export`] start from the first record.
    pub(crate) fn begin_export(&mut self) {
        self.unexported = [Some(Teid(0)); 2];
    }

    /// Stores about `count` more records again. False once all are done.
    pub(crate) fn export(&mut self, count: usize, records: &mut Records) -> bool {
        let [local, mag] = &mut self.unexported;
        *local = local.and_then(|from| self.local.export(from, count, records));
        *mag = mag.and_then(|from| self.mag.export(from, count, records));
        local.is_some() || mag.is_some()
    }

    /// Which of the two serves this Create Session Request. `None` means an external PGW, over GTP.
    pub(crate) fn claim(&self, request: &Message<'_>) -> Result<Option<EmbeddedKind>, Cause> {
        if self.local.serves(request) {
            Ok(Some(EmbeddedKind::Local))
        } else if !request.indication().has(Flag::PT) {
            Ok(None)
        } else if self.mag.is_enabled() {
            Ok(Some(EmbeddedKind::Pmip))
        } else {
            Err(Cause::PROTOCOL_TYPE_NOT_SUPPORTED)
        }
    }

    /// The first message of a new connection: the Create Session Request that a PGW would get,
    /// with the MME's F-TEID for the PGW (instance 1) left in.
    pub(crate) fn create(
        &mut self,
        now: Instant,
        kind: EmbeddedKind,
        request: &Message<'_>,
        link: &mut Link<'_>,
    ) {
        let now = self.time(now);
        let Some(Fteid { teid: sgw, .. }) = request.get(0) else {
            return;
        };
        let outcome = match kind {
            EmbeddedKind::Local => self.local.create(now, sgw, request, link),
            EmbeddedKind::Pmip => self.mag.create(now, sgw, request, link),
        };
        if let Err(cause) = outcome {
            ReceivedRequest::new(sgw, request).answer(link, cause);
        }
    }

    /// Takes over a connection from another SGW, given the MME's own Create Session Request. A
    /// Modify Bearer Request with the downlink TEIDs follows, now or later, to the TEID returned.
    pub(crate) fn adopt(
        &mut self,
        now: Instant,
        kind: EmbeddedKind,
        request: &Message<'_>,
        sgw: Teid,
        link: &mut Link<'_>,
    ) -> Result<Teid, Cause> {
        let now = self.time(now);
        match kind {
            // A breakout connection cannot move: the UE's address is routed to the gateway that
            // assigned it.
            EmbeddedKind::Local => Err(Cause::RELOCATION_FAILURE),
            EmbeddedKind::Pmip => self
                .mag
                .adopt(now, sgw, request, link)
                .map_err(|refusal| refusal.cause),
        }
    }

    /// Any later request, command or response, for the connection whose SGW-side TEID is `sgw`.
    pub(crate) fn receive(
        &mut self,
        now: Instant,
        sgw: Teid,
        message: &Message<'_>,
        link: &mut Link<'_>,
    ) {
        let now = self.time(now);
        if self.local.holds(sgw) {
            self.local.receive(now, sgw, message, link);
        } else {
            self.mag.receive(now, sgw, message, link);
        }
    }

    /// The controller has removed the connection. It calls this once for each connection, whatever
    /// the reason, and after any Delete Session Request. If no such request came, the LMA must not
    /// be told.
    pub(crate) fn release(&mut self, now: Instant, sgw: Teid, link: &mut Link<'_>) {
        let now = self.time(now);
        self.local.release(sgw, link);
        self.mag.release(now, sgw, link);
    }

    /// The UE sent a Router Solicitation.
    pub(crate) fn solicited(&mut self, _now: Instant, sgw: Teid, link: &mut Link<'_>) {
        self.local.advertise(sgw, link);
        self.mag.advertise(sgw, link);
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        let deadlines = [self.local.deadline(), self.mag.deadline()];
        Some(
            self.clock
                .instant_of(deadlines.into_iter().flatten().min()?),
        )
    }

    pub(crate) fn tick(&mut self, now: Instant, link: &mut Link<'_>) {
        let now = self.time(now);
        self.local.tick(now, link);
        self.mag.tick(now, link);
    }
}
