//! The subscriber that the current input concerns, for log lines and traces.

use std::net::IpAddr;

use sgw_wire::{Teid, gtpv2::Imsi};

use crate::{Datagram, Effects, LogLine, Subscriber, TracedDatagram, session::Ue};

#[derive(Default)]
pub struct Subject {
    pub traced: Vec<Subscriber>,
    imsi: Option<Imsi>,
    teid: Option<Teid>,
    /// Those of `traced` that the input has touched.
    touched: Vec<Subscriber>,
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
