//! Waits for responses: matches them to their requests, sends again, and gives up (7.6).
//!
//! A PDN connection has one report on its way to the PGW at a time, so that a retransmission
//! cannot overwrite a newer location or RAT. Later reports are open, but wait for their turn.

use std::time::Duration;

use sgw_wire::{Teid, gtpv2::Cause};
use smallvec::SmallVec;

use super::{Incoming, Outgoing, OutgoingState, Path, Pending, PendingId};
use crate::{Controller, clock::Timer, procedure, stored::Kind};

/// An embedded PGW loses nothing, so it is asked once. This guards against its never answering.
const EMBEDDED_TIMEOUT: Duration = Duration::from_secs(30);
/// How many reports of one connection may be open. Beyond that the oldest unsent one is dropped.
const MAX_REPORTS: usize = 16;

impl Controller {
    pub(crate) fn response_timeout(&self, requests: &[Outgoing]) -> Duration {
        let is_embedded = |outgoing: &Outgoing| matches!(outgoing.to.path, Path::Embedded(..));
        let rounds = u32::from(self.config.n3) + 1;
        if !requests.is_empty() && requests.iter().all(is_embedded) {
            EMBEDDED_TIMEOUT / rounds
        } else {
            self.config.t3
        }
    }

    /// Puts a procedure among those that wait, and stores it if it has `changed`.
    pub(crate) fn wait(&mut self, id: PendingId, pending: Box<Pending>, changed: bool) {
        if changed {
            self.effects.records.put_pending(id, &pending);
        }
        self.clock
            .reset(Timer::Pending(id), None, Some(pending.deadline()));
        self.transactions.insert(id, pending);
    }

    /// Takes a procedure out of those that wait. Its record stays.
    fn take_pending(&mut self, id: PendingId) -> Option<Box<Pending>> {
        let pending = self.transactions.remove(id)?;
        self.clock
            .reset(Timer::Pending(id), Some(pending.deadline()), None);
        if let Some(ue) = self.sessions.with_teid(pending.ue) {
            self.subject.note(ue, &mut self.effects);
        }
        Some(pending)
    }

    /// Ends a request of ours with its response, or with the reason that there is none.
    pub(crate) fn end_outgoing(
        &mut self,
        (id, index): (PendingId, usize),
        response: Result<&[u8], Cause>,
    ) {
        let Some(mut pending) = self.take_pending(id) else {
            return;
        };
        let (ue, outgoing) = (pending.ue, &mut pending.requests[index]);
        let reported = outgoing.reports_on();
        match response {
            Ok(bytes) => {
                outgoing.state = OutgoingState::Answered;
                outgoing.bytes.clear();
                outgoing.bytes.extend_from_slice(bytes);
            }
            Err(cause) => outgoing.fail(cause),
        }
        self.wait_or_finish(id, pending);
        if let Some(pdn) = reported {
            self.send_next_report(id, ue, pdn);
        }
    }

    /// Ends a procedure without its continuation, and returns the request that it has yet to answer.
    pub(crate) fn cancel(&mut self, id: PendingId) -> Option<Incoming> {
        Kind::Pending.erase(&mut self.effects.records, id.0);
        self.take_pending(id)?.incoming
    }

    fn wait_or_finish(&mut self, id: PendingId, pending: Box<Pending>) {
        if pending.requests.iter().any(Outgoing::is_open) {
            self.wait(id, pending, true);
        } else {
            Kind::Pending.erase(&mut self.effects.records, id.0);
            procedure::resume(self, &pending);
        }
    }

    pub(crate) fn pending_is_due(&mut self, id: PendingId) {
        let Some(mut pending) = self.take_pending(id) else {
            return;
        };
        let (now, ue) = (self.clock.now, pending.ue);
        if pending.answer_by.take_if(|time| *time <= now).is_some() {
            self.answer_early(&mut pending);
            return self.wait_or_finish(id, pending);
        } else if !procedure::still_matters(self, &pending) {
            return Kind::Pending.erase(&mut self.effects.records, id.0);
        }
        pending.resend_at = now + self.response_timeout(&pending.requests);
        let gives_up = pending.resent >= self.config.n3;
        pending.resent = pending.resent.saturating_add(1);
        let mut reported = SmallVec::<[Teid; 2]>::new();
        for outgoing in &mut pending.requests {
            if !outgoing.is_open() || self.transactions.is_queued(id, ue, outgoing) {
                continue;
            } else if gives_up {
                self.statistics.counters.timeouts += 1;
                reported.extend(outgoing.reports_on());
                outgoing.fail(Cause::REMOTE_PEER_NOT_RESPONDING);
            } else if outgoing.to.path.address().is_some() {
                self.statistics.counters.retransmissions += 1;
                self.transmit(outgoing.to.path, &outgoing.bytes);
            }
        }
        if !gives_up {
            return self.wait(id, pending, false);
        }
        self.wait_or_finish(id, pending);
        for pdn in reported {
            self.send_next_report(id, ue, pdn);
        }
    }

    /// Answers the peer from the requests that have ended. The others go on without it.
    fn answer_early(&mut self, pending: &mut Pending) {
        let open = pending
            .requests
            .iter()
            .filter(|outgoing| outgoing.is_open());
        for address in open.filter_map(|outgoing| outgoing.to.path.address()) {
            if let Some(peer) = self.peers.get_mut(address) {
                peer.lagging = true;
            }
        }
        procedure::resume(self, pending);
        pending.incoming = None;
        pending.requests.retain(|outgoing| outgoing.is_open());
    }

    /// Sends the report that has waited for that of the procedure `ended`, if there is one.
    fn send_next_report(&mut self, ended: PendingId, ue: Teid, pdn: Teid) {
        let next = self.transactions.first_report(ue, pdn);
        let Some((id, index)) = next.filter(|&(id, _)| id > ended) else {
            return;
        };
        let connection = self.sessions.with_teid(ue).and_then(|ue| ue.pdn(pdn));
        if !connection.is_some_and(|pdn| pdn.is_live()) {
            // After a relocation, the report would overwrite those of the new SGW.
            return self.end_outgoing((id, index), Err(Cause::CONTEXT_NOT_FOUND));
        }
        let Some(mut pending) = self.take_pending(id) else {
            return;
        };
        let outgoing = &pending.requests[index];
        self.transmit(outgoing.to.path, &outgoing.bytes);
        (pending.resent, pending.resend_at) = (0, self.clock.now + self.config.t3);
        self.wait(id, pending, false);
    }

    /// Makes room for a further report of this connection.
    pub(super) fn limit_reports(&mut self, ue: Teid, pdn: Teid) {
        let mut reports: SmallVec<[_; MAX_REPORTS]> = self.transactions.reports(ue, pdn).collect();
        reports.sort_unstable();
        let oldest_unsent = reports.get(1).filter(|_| reports.len() >= MAX_REPORTS);
        let Some((&(id, index), mut pending)) =
            oldest_unsent.and_then(|report| Some((report, self.take_pending(report.0)?)))
        else {
            return;
        };
        self.statistics.counters.timeouts += 1;
        pending.requests[index].fail(Cause::REMOTE_PEER_NOT_RESPONDING);
        // The caller is editing the UE, so the continuation is left to the timer.
        if !pending.requests.iter().any(Outgoing::is_open) {
            (pending.resent, pending.resend_at) = (u8::MAX, self.clock.now);
        }
        self.wait(id, pending, true);
    }
}
