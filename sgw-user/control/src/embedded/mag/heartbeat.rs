//! Supervises the LMAs that hold bindings of ours (RFC 5847).

use std::{
    collections::BTreeMap,
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use sgw_wire::{
    pmip,
    pmip::{Header, Options},
};

use super::send;
use crate::{
    Discard, Link, LogLine, Records,
    embedded::{pgw::warning, table::Time},
    stored::Kind,
};

/// MISSING_HEARTBEATS_ALLOWED of RFC 5847.
const MISSES_ALLOWED: u32 = 3;

#[derive(Default)]
struct Lma {
    bindings: u32,
    restart_counter: Option<u32>,
    /// The sequence number of the last Heartbeat request.
    sequence: u32,
    unanswered: u32,
    /// When to send the next request.
    due: Time,
    /// The LMA has answered a Heartbeat with a Binding Error: it does not support the message.
    unsupported: bool,
}

pub(super) struct Lmas {
    lmas: BTreeMap<IpAddr, Lma>,
    interval: Option<Duration>,
    own_restart_counter: u32,
}

impl Lmas {
    pub fn new(interval: Option<Duration>, restart_counter: u8) -> Self {
        Self {
            lmas: BTreeMap::new(),
            interval,
            own_restart_counter: restart_counter.into(),
        }
    }

    pub fn knows(&self, lma: IpAddr) -> bool {
        self.lmas.contains_key(&lma)
    }

    /// Counts a binding. The first brings a heartbeat at once, to learn the restart counter.
    pub fn add(&mut self, lma: IpAddr) {
        self.lmas.entry(lma).or_default().bindings += 1;
    }

    pub fn remove(&mut self, address: IpAddr, link: &mut Link<'_>) {
        let Some(lma) = self.lmas.get_mut(&address) else {
            return;
        };
        lma.bindings = lma.bindings.saturating_sub(1);
        if lma.bindings == 0 {
            self.lmas.remove(&address);
            self.store(link.records());
        }
    }

    pub fn answer(&self, to: SocketAddr, sequence: u32, link: &mut Link<'_>) {
        let options = Options {
            restart_counter: Some(self.own_restart_counter),
            ..Options::default()
        };
        send(
            link,
            to,
            Header::HeartbeatResponse {
                sequence,
                unsolicited: false,
            },
            options,
        );
    }

    /// Handles a Heartbeat response, and says whether the LMA has restarted. `sequence` is `None`
    /// for an unsolicited response.
    pub fn has_restarted(
        &mut self,
        address: IpAddr,
        sequence: Option<u32>,
        restart_counter: Option<u32>,
        link: &mut Link<'_>,
    ) -> Result<bool, Discard> {
        let lma = self
            .lmas
            .get_mut(&address)
            .ok_or(Discard::UnexpectedResponse)?;
        if sequence.is_some_and(|sequence| lma.sequence.wrapping_sub(sequence) >= lma.unanswered) {
            return Err(Discard::UnexpectedResponse);
        }
        if std::mem::take(&mut lma.unanswered) > MISSES_ALLOWED {
            link.log(LogLine {
                warning: false,
                ..warning("LMA answers heartbeats again", Some(address))
            });
        }
        let Some(counter) = restart_counter.filter(|&new| Some(new) != lma.restart_counter) else {
            return Ok(false);
        };
        let known = lma.restart_counter.replace(counter);
        self.store(link.records());
        Ok(known.is_some())
    }

    /// Handles a Binding Error. In answer to a Heartbeat, it means that no more may be sent (RFC
    /// 5847 3).
    pub fn lacks_heartbeat(&mut self, address: IpAddr) {
        if let Some(lma) = self.lmas.get_mut(&address) {
            lma.unsupported |= lma.unanswered > 0;
        }
    }

    pub fn export(&self, records: &mut Records) {
        if !self.lmas.is_empty() {
            self.store(records);
        }
    }

    /// The restart counters are stored, so that an LMA's restart during ours is noticed.
    fn store(&self, records: &mut Records) {
        let known = |(&address, lma): (&IpAddr, &Lma)| Some((address, lma.restart_counter?));
        let counters: Vec<_> = self.lmas.iter().filter_map(known).collect();
        if counters.is_empty() {
            Kind::Lmas.erase(records, 0);
        } else {
            records.put_lmas(&counters);
        }
    }

    pub fn restore(&mut self, counters: Vec<(IpAddr, u32)>) {
        for (address, counter) in counters {
            self.lmas.entry(address).or_default().restart_counter = Some(counter);
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.interval?;
        self.lmas
            .values()
            .filter(|lma| !lma.unsupported)
            .map(|lma| lma.due)
            .min()
    }

    /// A silent LMA is only reported. Its bindings end when they cannot be renewed.
    pub fn tick(&mut self, now: Time, link: &mut Link<'_>) {
        let Some(interval) = self.interval else {
            return;
        };
        let due = self
            .lmas
            .iter_mut()
            .filter(|(_, lma)| !lma.unsupported && lma.due <= now);
        for (&address, lma) in due {
            if lma.unanswered == MISSES_ALLOWED {
                link.log(warning("LMA does not answer heartbeats", Some(address)));
            }
            lma.unanswered = lma.unanswered.saturating_add(1);
            lma.sequence = lma.sequence.wrapping_add(1);
            lma.due = now + interval;
            let request = Header::HeartbeatRequest {
                sequence: lma.sequence,
            };
            send(
                link,
                (address, pmip::PORT).into(),
                request,
                Options::default(),
            );
        }
    }
}
