//! The records, and the way back from them. A key is a [`Kind`] in its top octet, and a number.

use serde::{Deserialize, Serialize, de::DeserializeOwned};
use sgw_tunnel::{Addresses, Change};
use sgw_wire::Teid;

use crate::{
    Config, Controller, Records, RestoreError, Start,
    embedded::link::EMBEDDED_KEYS,
    procedure::restoration::Sweep,
    session::{
        Ue,
        table::{Footprint, UeId},
    },
    transaction::{Pending, PendingId},
};

const NUMBER: u64 = (1 << 56) - 1;
/// Sequence numbers are stored once for this many, and a restart skips what is left of them.
const SEQUENCE_BLOCK: u32 = 4096;

#[derive(Debug, Clone, Copy)]
pub enum Kind {
    Node = 1,
    Peer = 2,
    Ue = 3,
    Pending = 4,
    Answers = 5,
    StaticTunnel = 6,
}

impl Kind {
    const ALL: [Self; 6] = [
        Self::Node,
        Self::Peer,
        Self::Ue,
        Self::Pending,
        Self::Answers,
        Self::StaticTunnel,
    ];

    fn key(self, number: u64) -> u64 {
        (self as u64) << 56 | number
    }

    pub fn put(self, records: &mut Records, number: u64, value: &impl Serialize) {
        records.put(self.key(number), |out| {
            postcard::to_io(value, out).expect("writing to a vector cannot fail");
        });
    }

    pub fn put_bytes(self, records: &mut Records, number: u64, value: &[u8]) {
        records.put(self.key(number), |out| out.extend_from_slice(value));
    }

    pub fn erase(self, records: &mut Records, number: u64) {
        records.erase(self.key(number));
    }
}

/// Has serde copy a `Vec<u8>` whole, not an octet at a time.
pub mod octets {
    use serde::{Deserialize, Deserializer, Serializer};

    pub fn serialize<S: Serializer>(octets: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(octets)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<u8>, D::Error> {
        <&[u8]>::deserialize(deserializer).map(Vec::from)
    }
}

/// What is stored of the gateway as a whole.
#[derive(Debug, Serialize, Deserialize)]
pub struct NodeRecord {
    /// S11, S5/S8-C, S1-U and S5/S8-U, as peers have been given them.
    addresses: [Addresses; 4],
    sequence: u32,
    pub draining: bool,
    /// Counts the clean-ups that have begun.
    pub generation: u32,
    pub sweeps: Vec<Sweep>,
}

impl NodeRecord {
    pub fn new(config: &Config, sequence: u32) -> Self {
        let addresses = [config.s11, config.s5c, config.s1u, config.s5u];
        Self {
            addresses,
            sequence,
            draining: false,
            generation: 0,
            sweeps: Vec::new(),
        }
    }

    pub fn store(&self, records: &mut Records) {
        Kind::Node.put(records, 0, self);
    }

    pub fn take_sequence(&mut self, records: &mut Records) -> u32 {
        self.sequence = self.sequence.wrapping_add(1);
        if self.sequence.is_multiple_of(SEQUENCE_BLOCK) {
            self.store(records);
        }
        self.sequence
    }
}

fn decode<T: DeserializeOwned>(key: u64, value: &[u8]) -> Result<T, RestoreError> {
    postcard::from_bytes(value).map_err(|error| corrupt(key, error))
}

fn corrupt(key: u64, reason: impl ToString) -> RestoreError {
    RestoreError::Corrupt {
        key,
        reason: reason.to_string(),
    }
}

impl Controller {
    /// Starts from the last value of each key, in any order.
    pub fn restore<V: AsRef<[u8]>>(
        config: Config,
        start: Start,
        records: impl IntoIterator<Item = (u64, V)>,
    ) -> Result<Self, RestoreError> {
        let mut sgw = Self::new(config, start);
        let mut answers = Vec::new();
        let mut node = None;
        for (key, value) in records {
            let (number, value) = (key & NUMBER, value.as_ref());
            match Kind::ALL.into_iter().find(|kind| kind.key(number) == key) {
                Some(Kind::Node) => node = Some(decode(key, value)?),
                Some(Kind::Peer) => sgw.peers.restore(number, decode(key, value)?),
                Some(Kind::Ue) => _ = sgw.sessions.ues.insert(decode(key, value)?),
                Some(Kind::Pending) => sgw.restore_pending(PendingId(number), decode(key, value)?),
                Some(Kind::Answers) => answers.push((number as u32, value.into())),
                Some(Kind::StaticTunnel) => {
                    _ = sgw
                        .static_tunnels
                        .insert(Teid(number as u32), decode(key, value)?)
                }
                None if key & !NUMBER == EMBEDDED_KEYS => sgw
                    .embedded
                    .restore(number, value)
                    .map_err(|reason| corrupt(key, reason))?,
                None => return Err(corrupt(key, "it is of no known kind")),
            }
        }
        sgw.answers
            .restore(answers, sgw.clock.now, &mut sgw.effects.records);
        sgw.index_sessions()?;
        node.map_or(Ok(()), |node| sgw.restore_node(node))?;
        sgw.with_embedded(start.now, |embedded, link| {
            embedded.restored(start.now, link)
        });
        Ok(sgw)
    }

    fn restore_node(&mut self, stored: NodeRecord) -> Result<(), RestoreError> {
        let flags = ["--s11", "--s5c", "--s1u", "--s5u"];
        for ((was, is), flag) in stored
            .addresses
            .into_iter()
            .zip(self.node.addresses)
            .zip(flags)
        {
            let gone = was
                .iter()
                .find(|&address| is.towards(address) != Some(address));
            if let Some(address) = gone.filter(|_| !self.sessions.ues.is_empty()) {
                return Err(RestoreError::DoesNotFit(format!(
                    "peers know the stored sessions by the address {address}, which {flag} no longer has"
                )));
            }
        }
        let sequence = stored.sequence.wrapping_add(SEQUENCE_BLOCK);
        self.node = NodeRecord {
            addresses: self.node.addresses,
            sequence,
            ..stored
        };
        self.node.store(&mut self.effects.records);
        Ok(())
    }

    /// Its requests go out again at once, as their answers may have come while nobody listened.
    /// If it is so old that its peers have forgotten it, it fails at once instead.
    fn restore_pending(&mut self, id: PendingId, mut pending: Box<Pending>) {
        let now = self.clock.now;
        pending.resend_at = now;
        if pending.started + self.config.limits.cached_response_time < now {
            pending.resent = u8::MAX;
        }
        if let Some(fingerprint) = pending
            .incoming
            .as_ref()
            .and_then(|incoming| incoming.origin.fingerprint)
        {
            self.answers.begin(fingerprint);
        }
        self.wait(id, pending, false);
    }

    fn index_sessions(&mut self) -> Result<(), RestoreError> {
        let mut fits = self
            .static_tunnels
            .keys()
            .all(|&teid| self.teids.claim(teid, None));
        self.sessions.by_teid.reserve(2 * self.sessions.ues.len());
        let latest = self.clock.now + self.config.forwarding_timeout;
        for place in 0..self.sessions.ues.len() {
            let (id, ue): (_, &mut Ue) = (UeId(place as u32), &mut self.sessions.ues[place]);
            if let Some(forwarding) = &mut ue.forwarding {
                forwarding.until = forwarding.until.min(latest);
            }
            fits &= ue
                .tunnels()
                .iter()
                .all(|&(teid, _)| self.teids.claim(teid, Some(id)));
            for teid in ue.pdns.iter().map(|pdn| pdn.teid).chain([ue.teid]) {
                if self.sessions.by_teid.insert(teid, id).is_some() {
                    return Err(corrupt(
                        Kind::Ue.key(ue.teid.0.into()),
                        "its TEID is another's too",
                    ));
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
        let by_hand = self
            .static_tunnels
            .iter()
            .map(|(&teid, tunnel)| (teid, tunnel.tunnel()));
        let tunnels = sessions
            .chain(by_hand)
            .map(|(teid, tunnel)| Change::Set(teid, tunnel));
        tunnels.chain(self.effects.changes.drain(..))
    }

    /// Lists about `count` records again, among the next effects, and gives the next cursor. A
    /// whole pass from cursor 0 lists every record that does not change meanwhile.
    pub fn export(&mut self, cursor: u32, count: usize) -> Option<u32> {
        /// In a cursor, says that the UEs are done and the rest of it is a batch of answers.
        const ANSWERS: u32 = 1 << 31;
        /// The cursor between the two, while the anchors list theirs.
        const EMBEDDED: u32 = ANSWERS - 1;
        if cursor == 0 {
            self.export_node();
        }
        if cursor < EMBEDDED {
            let records = &mut self.effects.records;
            let (ues, next) = self.sessions.page(cursor, count);
            ues.for_each(|(_, ue)| Kind::Ue.put(records, ue.teid.0.into(), ue));
            if next.is_some() {
                return next;
            }
        }
        if cursor < ANSWERS
            && self.call_embedded(|embedded, _, link| embedded.export(count.max(1), link))
        {
            return Some(EMBEDDED);
        }
        let next = self.answers.export(
            cursor.checked_sub(ANSWERS),
            ANSWERS - 1,
            count.max(1),
            &mut self.effects.records,
        );
        next.map(|next| ANSWERS | next)
    }

    fn export_node(&mut self) {
        self.embedded.begin_export();
        let records = &mut self.effects.records;
        self.node.store(records);
        self.peers.export(records);
        for (id, pending) in self.transactions.iter() {
            Kind::Pending.put(records, id.0, pending);
        }
        for (teid, tunnel) in &self.static_tunnels {
            Kind::StaticTunnel.put(records, teid.0.into(), tunnel);
        }
    }
}
