//! The subscriber that the current input concerns, for log lines and traces.

use std::net::IpAddr;

use sgw_wire::{
    Teid,
    gtpv2::{Cause, CauseIe, Imsi},
};
use smallvec::SmallVec;

use crate::{
    Datagram, Effects, Handover, LogLine, Refuser, Subscriber, TracedDatagram, session::Ue,
    transaction::Reply,
};

#[derive(Default)]
pub struct Subject {
    pub traced: Vec<Subscriber>,
    imsi: Option<Imsi>,
    teid: Option<Teid>,
    /// Those of `traced` that the input has touched.
    touched: Vec<Subscriber>,
    /// The responses from which the next answer is made.
    replies: SmallVec<[(Cause, Refuser); 2]>,
    /// The handover that the next answer concludes.
    pub handover: Option<Handover>,
}

impl Subject {
    pub fn note(&mut self, ue: &Ue, effects: &mut Effects) {
        self.note_imsi(ue.imsi);
        self.teid = Some(ue.teid);
        self.touch(|subscriber| matches!(subscriber, Subscriber::Teid(teid) if has_teid(ue, teid)));
        effects.traced_tunnels_changed |= !self.touched.is_empty();
    }

    pub fn note_imsi(&mut self, imsi: Option<Imsi>) {
        self.imsi = imsi;
        self.touch(|subscriber| Some(subscriber) == imsi.map(Subscriber::Imsi));
    }

    pub fn note_replies(&mut self, replies: &[Reply<'_>]) {
        let sender = |reply: &Reply<'_>| Refuser::at(reply.from.role, reply.from.path);
        let replies = replies.iter().map(|it| (it.cause.cause, sender(it)));
        self.replies = replies.collect();
    }

    /// The node that a rejection of ours stems from.
    pub fn refuser(&self, cause: CauseIe) -> Refuser {
        let is_of_peer = cause.remote
            || matches!(
                cause.cause,
                Cause::REMOTE_PEER_NOT_RESPONDING | Cause::INVALID_REPLY_FROM_REMOTE_PEER
            );
        // No reply has this cause if a peer has accepted the request and refused its bearer.
        let reply = self.replies.iter().min_by_key(|it| it.0 != cause.cause);
        (reply.filter(|_| is_of_peer)).map_or(Refuser::Gateway, |reply| reply.1)
    }

    fn touch(&mut self, is_it: impl Fn(Subscriber) -> bool) {
        for &subscriber in &self.traced {
            if is_it(subscriber) && !self.touched.contains(&subscriber) {
                self.touched.push(subscriber);
            }
        }
    }

    pub fn line(&self, what: &'static str, peer: Option<IpAddr>) -> LogLine {
        LogLine {
            what,
            warning: false,
            peer,
            imsi: self.imsi,
            teid: self.teid,
            cause: None,
            refuser: None,
            status: None,
            handover: None,
        }
    }

    /// Ends the handling of one input, and copies its datagrams to the traces: the `received` one,
    /// and those sent from index `first_sent` on.
    pub fn end(
        &mut self,
        received: Option<Datagram<'_>>,
        first_sent: usize,
        effects: &mut Effects,
    ) {
        (self.imsi, self.teid) = (None, None);
        self.replies.clear();
        for subscriber in self.touched.drain(..) {
            let sent = effects
                .datagrams
                .iter()
                .skip(first_sent)
                .map(|datagram| (true, datagram));
            let all = received
                .map(|datagram| (false, datagram))
                .into_iter()
                .chain(sent);
            effects
                .traced
                .extend(
                    all.map(|(sent, Datagram { local, peer, bytes })| TracedDatagram {
                        subscriber,
                        sent,
                        local,
                        peer,
                        bytes: bytes.to_vec(),
                    }),
                );
        }
    }
}

/// Whether this is one of our TEIDs for the UE, on either plane.
pub fn has_teid(ue: &Ue, teid: Teid) -> bool {
    ue.teid == teid || ue.pdn(teid).is_some() || ue.tunnels().iter().any(|tunnel| tunnel.0 == teid)
}
