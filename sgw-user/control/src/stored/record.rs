//! The kinds of record: their keys, and the stored type of each.

use std::net::IpAddr;

use sgw_wire::Teid;

use super::{
    RECORD_VERSION,
    codec::{DecodeError, Format, Holds, Reader, ResponseBatch, write_list},
    layout::{Layout, Usage},
    types,
};
use crate::{
    Records, StaticTunnel, embedded,
    node::NodeState,
    peer::Peer,
    procedure::cleanup::Cleanup,
    session::Ue,
    transaction::{Pending, PendingId},
    usage,
};

/// The bits of a key that tell the records of one kind apart. The bits above them are the kind.
fn number_mask(key: u64) -> u64 {
    const EMBEDDED: u64 = 0x80;
    let bits = if key >> 56 == EMBEDDED { 32 } else { 56 };
    (1 << bits) - 1
}

/// A record's number within its kind.
pub(super) fn number(key: u64) -> u64 {
    key & number_mask(key)
}

macro_rules! kinds {
    ($($(#[doc = $doc:literal])* $(#[since($since:literal)])? $key:literal => $kind:ident($type:ty),)*) => {
        /// What a record holds. The value is the key of record number 0.
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        #[repr(u64)]
        pub(crate) enum Kind {
            $($(#[doc = $doc])* $kind = $key,)*
        }

        impl Kind {
            pub(super) fn of(key: u64) -> Option<Self> {
                match key & !number_mask(key) {
                    $($key => Some(Self::$kind),)*
                    _ => None,
                }
            }
        }

        /// A decoded record.
        #[allow(clippy::large_enum_variant, reason = "records are decoded one at a time")]
        pub(super) enum Record {
            $($kind($type),)*
        }

        impl Record {
            fn decode(kind: Kind, reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
                match kind {$(
                    $(Kind::$kind if reader.version < $since => Err(DecodeError::UnknownKind),)?
                    Kind::$kind => {
                        reader.note(concat!("Record::", stringify!($kind)));
                        Format::decode(reader).map(Self::$kind)
                    }
                )*}
            }

            pub fn encode(&self, out: &mut Vec<u8>) {
                match self {
                    $(Self::$kind(value) => value.encode(out),)*
                }
            }
        }

        pub(super) fn describe(layout: &mut Layout) {
            let mut lines = Vec::new();
            $(if layout.is_within(&[$($since)?], &[]) {
                let (key, content) = (Kind::$kind as u64, <$type>::describe(layout));
                lines.push(format!("Record::{} = {key:#018x}, {content}", stringify!($kind)));
            })*
            layout.define("Record", lines);
        }
    };
}

kinds! {
    /// The gateway as a whole. There is one.
    0x0100_0000_0000_0000 => Node(types::NodeState),
    /// An MME, SGSN or PGW with its address, by a running number.
    0x0200_0000_0000_0000 => Peer((types::IpAddr, types::Peer)),
    /// By our S11 TEID.
    0x0300_0000_0000_0000 => Ue(types::Ue),
    /// A procedure that waits for responses, by a running number.
    0x0400_0000_0000_0000 => Pending(types::Pending),
    /// A batch of cached responses, by a running number.
    0x0500_0000_0000_0000 => Responses(ResponseBatch),
    /// By its TEID.
    0x0600_0000_0000_0000 => StaticTunnel(types::StaticTunnel),
    /// A clean-up request that is yet to be sent, by a running number.
    #[since(2)] 0x0700_0000_0000_0000 => Cleanup(types::Cleanup),
    /// The open usage records of a UE's bearers, by our S11 TEID.
    #[since(2)] 0x1000_0000_0000_0000 => UsageAccount(types::UsageAccount),
    /// A bearer whose last usage record waits for its final counters, by a running number.
    #[since(2)] 0x1100_0000_0000_0000 => EndedBearer(types::EndedBearer),
    /// A closed usage record that is yet to be written, by its local sequence number.
    #[since(2)] 0x1200_0000_0000_0000 => ClosedUsage(types::ClosedRecord),
    /// The latest local sequence number of a usage record. There is one.
    #[since(2)] 0x1300_0000_0000_0000 => UsageSequence(u64),
    /// A session of the embedded PGW, by the SGW's S5 control TEID.
    0x8000_0001_0000_0000 => BreakoutSession(types::BreakoutSession),
    /// A session of the MAG, by the SGW's S5 control TEID.
    0x8000_0002_0000_0000 => MagSession(types::MagSession),
    /// The restart counter of each LMA. There is one.
    0x8000_0003_0000_0000 => Lmas(Vec<(types::IpAddr, u32)>),
}

/// Decodes a whole record of format `version`, without migrating it.
pub(super) fn decode<'a>(
    version: u32,
    key: u64,
    bytes: &'a [u8],
    usage: Option<&'a mut Usage>,
) -> Result<Record, DecodeError> {
    if !(1..=RECORD_VERSION).contains(&version) {
        return Err(DecodeError::Invalid("version"));
    }
    let kind = Kind::of(key).ok_or(DecodeError::UnknownKind)?;
    let mut reader = Reader {
        bytes,
        version,
        usage,
    };
    let record = Record::decode(kind, &mut reader)?;
    match reader.bytes.len() {
        0 => Ok(record),
        left => Err(DecodeError::TrailingBytes(left)),
    }
}

impl Kind {
    pub(super) fn key(self, number: u64) -> u64 {
        self as u64 | number
    }

    pub fn erase(self, records: &mut Records, number: u64) {
        records.erase(self.key(number));
    }

    fn put<T: Holds<M>, M>(self, records: &mut Records, number: u64, value: &M) {
        records.put(self.key(number), |out| T::write(value, out));
    }
}

/// A UE's [`usage::Account`] in its stored form, which takes a fraction of the memory.
#[derive(PartialEq, Eq)]
pub(crate) struct PackedAccount(Box<[u8]>);

impl PackedAccount {
    pub fn of(account: &usage::Account) -> Self {
        let mut bytes = Vec::with_capacity(256);
        types::UsageAccount::write(account, &mut bytes);
        Self(bytes.as_slice().into())
    }

    pub fn unpack(&self) -> usage::Account {
        let mut reader = Reader {
            bytes: &self.0,
            version: RECORD_VERSION,
            usage: None,
        };
        let account = types::UsageAccount::decode(&mut reader);
        account.expect("this process has encoded it").load()
    }
}

/// A method for each [`Kind`], which stores a record from memory.
impl Records {
    pub(crate) fn put_node(&mut self, node: &NodeState) {
        Kind::Node.put::<types::NodeState, _>(self, 0, node);
    }

    pub(crate) fn put_peer(&mut self, number: u64, address: IpAddr, peer: &Peer) {
        self.put(Kind::Peer.key(number), |out| {
            types::IpAddr::write(&address, out);
            types::Peer::write(peer, out);
        });
    }

    pub(crate) fn put_ue(&mut self, ue: &Ue) {
        Kind::Ue.put::<types::Ue, _>(self, ue.teid.0.into(), ue);
    }

    pub(crate) fn put_pending(&mut self, id: PendingId, pending: &Pending) {
        Kind::Pending.put::<types::Pending, _>(self, id.0, pending);
    }

    pub(crate) fn put_responses(&mut self, number: u32, batch: &[u8]) {
        let key = Kind::Responses.key(number.into());
        self.put(key, |out| out.extend_from_slice(batch));
    }

    pub(crate) fn put_static_tunnel(&mut self, teid: Teid, tunnel: &StaticTunnel) {
        Kind::StaticTunnel.put::<types::StaticTunnel, _>(self, teid.0.into(), tunnel);
    }

    pub(crate) fn put_cleanup(&mut self, number: u64, cleanup: &Cleanup) {
        Kind::Cleanup.put::<types::Cleanup, _>(self, number, cleanup);
    }

    pub(crate) fn put_usage_account(&mut self, ue: Teid, account: &PackedAccount) {
        let key = Kind::UsageAccount.key(ue.0.into());
        self.put(key, |out| out.extend_from_slice(&account.0));
    }

    pub(crate) fn put_ended_bearer(&mut self, number: u64, ended: &usage::EndedBearer) {
        Kind::EndedBearer.put::<types::EndedBearer, _>(self, number, ended);
    }

    pub(crate) fn put_closed_record(&mut self, number: u64, record: &usage::ClosedRecord) {
        Kind::ClosedUsage.put::<types::ClosedRecord, _>(self, number, record);
    }

    pub(crate) fn put_last_record(&mut self, number: u64) {
        Kind::UsageSequence.put::<u64, _>(self, 0, &number);
    }

    pub(crate) fn put_breakout_session(&mut self, session: &embedded::local::Session) {
        let number = session.connection.sgw.0.into();
        Kind::BreakoutSession.put::<types::BreakoutSession, _>(self, number, session);
    }

    pub(crate) fn put_mag_session(&mut self, session: &embedded::mag::session::Session) {
        let number = session.connection.sgw.0.into();
        Kind::MagSession.put::<types::MagSession, _>(self, number, session);
    }

    pub(crate) fn put_lmas(&mut self, restart_counters: &[(IpAddr, u32)]) {
        self.put(Kind::Lmas.key(0), |out| {
            write_list::<_, (types::IpAddr, u32)>(restart_counters, out);
        });
    }
}
