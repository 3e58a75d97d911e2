//! Rebuilds a controller from its records.

use std::mem;

use sgw_tunnel::Change;
use sgw_wire::Teid;

use super::{
    DecodeError, Kind, PackedAccount, RECORD_VERSION,
    codec::Holds,
    migration,
    record::{self, Record},
};
use crate::{
    Config, Controller, RestoreError, Start,
    node::{NodeState, SEQUENCE_BLOCK},
    procedure::Continuation,
    session::{
        Ue,
        table::{Footprint, UeId},
    },
    transaction::{Path, Pending, PendingId},
};

/// A record that a restore had to do without.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct UnreadableRecord {
    pub key: u64,
    pub error: DecodeError,
}

impl std::fmt::Display for UnreadableRecord {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { key, error } = self;
        match Kind::of(*key) {
            Some(kind) => write!(f, "{kind:?} record {:#x}: {error}", record::number(*key)),
            None => write!(f, "record {key:#x}: {error}"),
        }
    }
}

impl Controller {
    /// [`Self::restore_from`] for records of the current version.
    pub fn restore<V: AsRef<[u8]>>(
        config: Config,
        start: Start,
        records: impl IntoIterator<Item = (u64, V)>,
    ) -> Result<Self, RestoreError> {
        Self::restore_from(RECORD_VERSION, config, start, records).map(|(sgw, _)| sgw)
    }

    /// Starts from the last value of each key, in any order, written in format `version`.
    ///
    /// A record that cannot be decoded costs only what depends on it, and is returned. If that is
    /// most of the records, the whole state is [`RestoreError::Corrupt`]: a raised restart counter
    /// then tells the peers sooner than their failing requests would.
    pub fn restore_from<V: AsRef<[u8]>>(
        version: u32,
        config: Config,
        start: Start,
        records: impl IntoIterator<Item = (u64, V)>,
    ) -> Result<(Self, Vec<UnreadableRecord>), RestoreError> {
        let mut sgw = Self::new(config, start);
        let (mut node, mut responses, mut cleanups) = (None, Vec::new(), Vec::new());
        let mut accounts = Vec::new();
        let (mut total, mut unreadable) = (0, Vec::new());
        for (key, value) in records {
            total += 1;
            let number = record::number(key);
            match migration::read(version, key, value.as_ref()) {
                Ok(Record::Node(stored)) => node = Some(stored.load()),
                Ok(Record::Peer(peer)) => sgw.peers.restore(number, peer.load()),
                Ok(Record::Ue(ue)) => _ = sgw.sessions.ues.insert(ue.load()),
                Ok(Record::Pending(it)) => sgw.restore_pending(PendingId(number), it.load()),
                Ok(Record::Responses(batch)) => responses.push((number as u32, batch.0)),
                Ok(Record::StaticTunnel(tunnel)) => {
                    let teid = Teid(number as u32);
                    sgw.static_tunnels.insert(teid, tunnel.load());
                }
                Ok(Record::Cleanup(cleanup)) => cleanups.push((number, cleanup.load())),
                Ok(Record::UsageAccount(it)) => {
                    accounts.push((Teid(number as u32), PackedAccount::of(&it.load())));
                }
                Ok(Record::EndedBearer(it)) => _ = sgw.usage.ended.insert(number, it.load()),
                Ok(Record::ClosedUsage(it)) => _ = sgw.usage.closed.insert(number, it.load()),
                Ok(Record::UsageSequence(last)) => sgw.usage.last_closed = last,
                Ok(Record::BreakoutSession(it)) => sgw.embedded.local.restore(it.load()),
                Ok(Record::MagSession(it)) => sgw.embedded.mag.restore(it.load()),
                Ok(Record::Lmas(counters)) => sgw.embedded.mag.restore_lmas(counters.load()),
                Err(error) => {
                    sgw.effects.records.erase(key);
                    unreadable.push(UnreadableRecord { key, error });
                }
            }
        }
        if unreadable.len() > 1 && 2 * unreadable.len() > total {
            let UnreadableRecord { key, error } = &unreadable[0];
            let others = unreadable.len() - 1;
            let reason = format!("{error}; so are {others} more of the {total} records");
            return Err(RestoreError::Corrupt { key: *key, reason });
        }
        let records = &mut sgw.effects.records;
        sgw.answers.restore(responses, sgw.clock.now, records);
        sgw.cleanups.restore(cleanups);
        sgw.index_sessions()?;
        sgw.restore_usage(accounts);
        sgw.restore_node(node)?;
        if !unreadable.is_empty() {
            sgw.repair();
        }
        sgw.with_embedded(start.now, |embedded, link| embedded.restored(link));
        Ok((sgw, unreadable))
    }

    fn restore_node(&mut self, stored: Option<NodeState>) -> Result<(), RestoreError> {
        match stored {
            Some(mut stored) => {
                self.check_addresses(&stored)?;
                self.node.sequence = stored.sequence.wrapping_add(SEQUENCE_BLOCK);
                self.node.draining = stored.draining;
                self.node.generation = stored.generation;
                self.node.sweeps = mem::take(&mut stored.sweeps);
            }
            None => self.node.generation = self.latest_generation(),
        }
        self.node.store(&mut self.effects.records);
        Ok(())
    }

    fn check_addresses(&self, stored: &NodeState) -> Result<(), RestoreError> {
        for ((_, was), (name, is)) in stored.addresses().into_iter().zip(self.node.addresses()) {
            let gone = was
                .iter()
                .find(|&address| is.towards(address) != Some(address));
            if let Some(address) = gone.filter(|_| !self.sessions.ues.is_empty()) {
                return Err(RestoreError::DoesNotFit(format!(
                    "peers know the stored sessions by the address {address}, which --{name} and --advertise-{name} no longer give them"
                )));
            }
        }
        let is = self.node.same_host_s5u.unwrap_or_default();
        let mut was = stored.same_host_s5u.unwrap_or_default().iter();
        match was.find(|&address| is.towards(address) != Some(address)) {
            Some(address) if !self.sessions.ues.is_empty() => {
                return Err(RestoreError::DoesNotFit(format!(
                    "a PGW on this host may know the stored sessions by the address {address}, which needs --same-host-pgw and the same --s5u as before"
                )));
            }
            _ => {}
        }
        Ok(())
    }

    /// The procedure's requests go out again at once, as their responses may have come while the
    /// gateway was down. If it is so old that its peers have forgotten it, it fails at once instead.
    fn restore_pending(&mut self, id: PendingId, mut pending: Box<Pending>) {
        let now = self.clock.now;
        pending.resend_at = now;
        // Behind NAT, the local addresses may have changed while the advertised ones have not.
        let asked = pending
            .requests
            .iter_mut()
            .map(|it| (it.to.role, &mut it.to.path));
        let origin = pending
            .incoming
            .iter_mut()
            .map(|it| (it.origin.role, &mut it.origin.path));
        for (role, path) in asked.chain(origin) {
            if let Path::Udp { local, .. } = path {
                *local = self.config.control(role).towards(*local).unwrap_or(*local);
            }
        }
        if matches!(pending.continuation, Continuation::Cleanup) {
            // It is still needed however late, and its failure would mark the peer as silent.
            self.cleanups.count_open();
        } else if pending.started + self.config.limits.cached_response_time < now {
            pending.resent = u8::MAX;
        }
        let origin = pending.incoming.as_ref().map(|incoming| incoming.origin);
        if let Some(fingerprint) = origin.and_then(|origin| origin.fingerprint) {
            self.answers.begin(fingerprint);
        }
        self.wait(id, pending, false);
    }

    /// Derives TEID allocations, indexes, counts and timers from the restored UEs.
    fn index_sessions(&mut self) -> Result<(), RestoreError> {
        let mut fits = self
            .static_tunnels
            .keys()
            .all(|&teid| self.teids.claim(teid, None));
        self.sessions.by_teid.reserve(2 * self.sessions.ues.len());
        let latest = self.clock.now + self.config.forwarding_timeout;
        for index in 0..self.sessions.ues.len() {
            let (id, ue): (_, &mut Ue) = (UeId(index as u32), &mut self.sessions.ues[index]);
            if let Some(forwarding) = &mut ue.forwarding {
                forwarding.until = forwarding.until.min(latest);
            }
            for pdn in ue.pdns.iter_mut().filter(|pdn| pdn.is_breakout()) {
                pdn.ambr = self.embedded.local.capped(pdn.teid, pdn.ambr);
            }
            fits &= ue
                .tunnels()
                .iter()
                .all(|&(teid, _)| self.teids.claim(teid, Some(id)));
            for teid in ue.pdns.iter().map(|pdn| pdn.teid).chain([ue.teid]) {
                if self.sessions.by_teid.insert(teid, id).is_some() {
                    return Err(RestoreError::Corrupt {
                        key: Kind::Ue.key(ue.teid.0.into()),
                        reason: format!("another UE has its TEID {teid} too"),
                    });
                }
            }
            let footprint = Footprint::of(ue);
            self.account(id, &Footprint::default(), &footprint);
        }
        let (bearers, limit) = (self.sessions.bearers, self.config.limits.bearers);
        if !fits || bearers > limit as usize {
            return Err(RestoreError::DoesNotFit(format!(
                "the {bearers} stored bearers and their tunnels need more than --max-bearers {limit}"
            )));
        }
        Ok(())
    }

    /// Every tunnel and classifier, for the datapath's start. Call it once, before any input.
    pub fn initial_changes(&mut self) -> impl Iterator<Item = Change> + '_ {
        let sessions = self.sessions.ues.iter().flat_map(|(_, ue)| ue.tunnels());
        let static_tunnels = self
            .static_tunnels
            .iter()
            .map(|(&teid, tunnel)| (teid, tunnel.tunnel()));
        let tunnels = sessions
            .chain(static_tunnels)
            .map(|(teid, tunnel)| Change::Set(teid, tunnel));
        let volumes = self.usage.initial_changes(&self.sessions);
        tunnels.chain(volumes).chain(self.effects.changes.drain(..))
    }
}
