//! Waits for responses: matches them to their requests, sends again, and gives up (7.6).

use std::time::Duration;

use sgw_wire::gtpv2::Cause;

use super::{Incoming, Outgoing, OutgoingState, Path, Pending, PendingId};
use crate::{Controller, clock::Timer, procedure, procedure::Continuation, stored::Kind};

/// An anchor loses nothing, so it is asked once. This only guards against its never answering.
const EMBEDDED_TIMEOUT: Duration = Duration::from_secs(30);

impl Controller {
    pub(crate) fn response_timeout(&self, requests: &[Outgoing]) -> Duration {
        let anchored = |outgoing: &Outgoing| matches!(outgoing.to.path, Path::Embedded(..));
        let rounds = u32::from(self.config.n3) + 1;
        if requests.iter().all(anchored) {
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

    fn resume(&mut self, id: PendingId) -> Option<Box<Pending>> {
        let pending = self.transactions.remove(id)?;
        self.clock
            .reset(Timer::Pending(id), Some(pending.deadline()), None);
        if let Some(ue) = self.sessions.with_teid(pending.ue) {
            self.subject.note(ue, &mut self.effects);
        }
        Some(pending)
    }

    /// Ends a leg with its response, or with the reason that there is none.
    pub(crate) fn end_outgoing(
        &mut self,
        (id, place): (PendingId, usize),
        response: Result<&[u8], Cause>,
    ) {
        let Some(mut pending) = self.resume(id) else {
            return;
        };
        let outgoing = &mut pending.requests[place];
        match response {
            Ok(bytes) => {
                outgoing.state = OutgoingState::Answered;
                outgoing.bytes.clear();
                outgoing.bytes.extend_from_slice(bytes);
            }
            Err(cause) => outgoing.fail(cause),
        }
        if pending.requests.iter().any(Outgoing::is_open) {
            self.wait(id, pending, true);
        } else {
            self.finish(id, &pending);
        }
    }

    /// Ends a command for which the PGW has sent a request, and gives the MME's command.
    pub(crate) fn end_command(&mut self, id: PendingId) -> Option<Incoming> {
        Kind::Pending.erase(&mut self.effects.records, id.0);
        self.resume(id)?.incoming
    }

    fn finish(&mut self, id: PendingId, pending: &Pending) {
        Kind::Pending.erase(&mut self.effects.records, id.0);
        procedure::resume(self, pending);
    }

    pub(crate) fn pending_is_due(&mut self, id: PendingId) {
        let Some(mut pending) = self.resume(id) else {
            return;
        };
        let now = self.clock.now;
        if pending.answer_by.take_if(|time| *time <= now).is_some() {
            self.answer_early(&mut pending);
            self.wait(id, pending, true);
        } else if !procedure::still_matters(self, &pending) {
            Kind::Pending.erase(&mut self.effects.records, id.0);
        } else if pending.resent < self.config.n3 {
            for outgoing in pending
                .requests
                .iter()
                .filter(|outgoing| outgoing.is_open() && outgoing.to.path.address().is_some())
            {
                self.statistics.counters.retransmissions += 1;
                self.transmit(outgoing.to.path, &outgoing.bytes);
            }
            pending.resent += 1;
            pending.resend_at = now + self.response_timeout(&pending.requests);
            self.wait(id, pending, false);
        } else {
            for outgoing in pending
                .requests
                .iter_mut()
                .filter(|outgoing| outgoing.is_open())
            {
                self.statistics.counters.timeouts += 1;
                outgoing.fail(Cause::REMOTE_PEER_NOT_RESPONDING);
            }
            self.finish(id, &pending);
        }
    }

    /// Goes on with the legs that have ended. The others are still delivered, for their own sake.
    fn answer_early(&mut self, pending: &mut Pending) {
        for address in pending
            .requests
            .iter()
            .filter(|outgoing| outgoing.is_open())
            .filter_map(|outgoing| outgoing.to.path.address())
        {
            if let Some(peer) = self.peers.get_mut(address) {
                peer.lagging = true;
            }
        }
        procedure::resume(self, pending);
        (pending.incoming, pending.continuation) = (None, Continuation::Nothing);
    }
}
