//! The interface between the controller and the embedded PGW or MAG, which take the place of a PGW
//! inside the process.
//!
//! They receive and send the same GTPv2-C messages as a PGW on S5, so every procedure works
//! unchanged. No message is lost or repeated between them and the controller, even across a
//! restart, because the records of both sides are stored in one batch.

use std::{collections::VecDeque, net::IpAddr, time::Instant};

use sgw_tunnel::Change;
use sgw_wire::{Teid, gtpv2::Header};

use crate::{Controller, Discard, Effects, LogLine, Records, embedded, transaction::Path};

/// What serves a connection in place of a GTP PGW: the embedded PGW, or the MAG.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum EmbeddedKind {
    Local,
    Pmip,
}

/// Where the uplink of a breakout or PMIP connection goes. All its bearers share this.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Uplink {
    /// Nowhere. Every connection starts in this state.
    Discard,
    Decapsulate {
        pdn: u32,
    },
    Gre {
        lma: IpAddr,
        key: u32,
    },
}

/// A message from the embedded PGW or MAG to the controller. It is queued until the call that
/// produced it has returned.
#[derive(Debug)]
pub(crate) enum InternalMessage {
    Datagram(Vec<u8>),
    Uplink(Teid, Uplink),
}

/// The output of the embedded PGW or MAG: messages to the controller, and effects.
pub struct Link<'a> {
    pub(crate) effects: &'a mut Effects,
    pub(crate) internal: &'a mut VecDeque<InternalMessage>,
    pub(crate) discarded: &'a mut [u64],
}

impl Link<'_> {
    /// A GTPv2-C datagram for the SGW, as a PGW would send it.
    pub fn send(&mut self, datagram: Vec<u8>) {
        self.internal.push_back(InternalMessage::Datagram(datagram));
    }

    /// `sgw` is the SGW's S5 control TEID of the connection. The controller stores this.
    pub fn set_uplink(&mut self, sgw: Teid, uplink: Uplink) {
        self.internal
            .push_back(InternalMessage::Uplink(sgw, uplink));
    }

    /// Changes the datapath. Only for classifiers and injected packets: the controller owns the
    /// tunnels.
    pub fn change(&mut self, change: Change) {
        self.effects.changes.push(change);
    }

    /// Passes something to the PMIP or Diameter sockets.
    pub fn output(&mut self, output: embedded::Output) {
        self.effects.anchor.push(output);
    }

    pub(crate) fn records(&mut self) -> &mut Records {
        &mut self.effects.records
    }

    /// Counts a message that was dropped.
    pub fn discard(&mut self, reason: Discard) {
        self.discarded[reason as usize] += 1;
    }

    /// Writes a log line.
    pub fn log(&mut self, line: LogLine) {
        self.effects.log.push(line);
    }
}

impl Controller {
    /// Calls the embedded PGW or MAG. Its messages are queued for
    /// [`Self::handle_internal_messages`], so that no procedure is re-entered.
    pub(crate) fn call_embedded<T>(
        &mut self,
        call: impl FnOnce(&mut embedded::Embedded, Instant, &mut Link<'_>) -> T,
    ) -> T {
        let mut link = Link {
            effects: &mut self.effects,
            internal: &mut self.internal,
            discarded: &mut self.statistics.discarded,
        };
        call(&mut self.embedded, self.clock.instant, &mut link)
    }

    pub(crate) fn handle_internal_messages(&mut self) {
        while let Some(internal) = self.internal.pop_front() {
            match internal {
                InternalMessage::Datagram(bytes) => {
                    let sgw = Header::parse(&bytes).map_or(Teid(0), |(header, _)| header.teid);
                    let anchor = self
                        .sessions
                        .with_teid(sgw)
                        .and_then(|ue| ue.pdn(sgw)?.anchor());
                    let kind = anchor.map_or(EmbeddedKind::Local, |(kind, _)| kind);
                    self.handle_datagram(Path::Embedded(kind, sgw), &bytes);
                }
                InternalMessage::Uplink(sgw, new) => {
                    let Some(id) = self.find(sgw) else { continue };
                    self.with_ue(id, |_, ue| {
                        if let Some((_, uplink)) =
                            ue.pdn_mut(sgw).and_then(|pdn| pdn.anchor.as_deref_mut())
                        {
                            *uplink = new;
                        }
                    });
                }
            }
        }
    }

    /// A Router Solicitation came up the tunnel `uplink`.
    pub(crate) fn solicited(&mut self, uplink: Teid) {
        let ue = self
            .find_tunnel(uplink)
            .and_then(|id| self.sessions.get(id));
        let pdn = ue.and_then(|ue| {
            ue.live_pdns()
                .find(|pdn| pdn.bearers.iter().any(|bearer| bearer.uplink == uplink))
        });
        if let Some(sgw) = pdn.filter(|pdn| pdn.anchor.is_some()).map(|pdn| pdn.teid) {
            self.call_embedded(|embedded, now, link| embedded.solicited(now, sgw, link));
        }
    }
}
