//! Usage records: an SGW-CDR (TS 32.251) for each bearer.
//!
//! A tunnel's counters only grow. A bearer's open record holds their readings at its opening, so
//! its volumes are a difference, and a packet that one record misses is in the next.
//!
//! ```text
//! open ── a limit or a change ─────────────────────► closed ── written by the caller ──► forgotten
//!   └──── the bearer ends ──► ended ── counters final ──┘
//! ```
//!
//! Each step is stored in one batch with the step before it, so a crash neither loses nor repeats a
//! record. The caller paces the steps, by the methods of [`Controller`] in this module.

mod changes;
mod queue;
mod record;
mod scan;
mod signalled;

use std::{collections::BTreeMap, time::Duration};

use sgw_tunnel::{Action, Change, Side, Tunnel, Volume};
use sgw_wire::{
    Teid,
    gtpv2::{Msisdn, Plmn, RatType},
};
use smallvec::SmallVec;

pub(crate) use self::record::{BearerDetails, ClosedRecord};
pub use self::{
    queue::Progress,
    record::{Cause, Record, node_name},
    scan::Pass,
};
use crate::{
    Controller,
    clock::Time,
    session::table::{Sessions, UeId},
    stored::{Kind, PackedAccount},
};

/// The settings of usage records.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Config {
    /// Names this gateway in the records that it closes. The two of a pair have different ones.
    pub node_id: u32,
    /// A record is closed once it has been open this long.
    pub time_limit: Option<Duration>,
    /// A record is closed once it has this many bytes, in both directions together.
    pub volume_limit: Option<u64>,
}

/// Reads a tunnel's counters, if the datapath has them.
pub type Meter = Box<dyn Fn(Teid) -> Option<Volume> + Send>;

#[derive(Default)]
pub(crate) struct Accounting {
    meter: Option<Meter>,
    /// By the index of the UE.
    accounts: Vec<Option<PackedAccount>>,
    /// What the messages of the present input have said, with our S11 TEID of the UE.
    signalled: Vec<(Teid, signalled::Item)>,
    pub ended: BTreeMap<u64, EndedBearer>,
    last_ended: u64,
    /// By the local sequence number.
    pub closed: BTreeMap<u64, ClosedRecord>,
    pub last_closed: u64,
    lost: u64,
    /// The last keys of `ended` and of `closed` that an export has listed.
    exported: [u64; 2],
}

/// The open records of one UE.
#[derive(Default)]
pub(crate) struct Account {
    pub ue: UeDetails,
    pub bearers: SmallVec<[OpenRecord; 2]>,
}

/// What is kept of a UE for its records alone.
#[derive(Clone, Default)]
pub(crate) struct UeDetails {
    pub msisdn: Option<Msisdn>,
    pub network: Option<Plmn>,
    pub rat: Option<RatType>,
    /// The value of a ULI, or nothing.
    pub location: SmallVec<[u8; 16]>,
}

#[derive(Clone, Copy)]
pub(crate) struct OpenRecord {
    /// Our uplink TEID, which names the bearer.
    pub uplink: Teid,
    pub charging_id: Option<u32>,
    /// The MBR and the GBR, each for uplink and downlink.
    pub bit_rates: ((u64, u64), (u64, u64)),
    /// Counts the bearer's records from 1.
    pub sequence: u32,
    pub opened: Time,
    /// The counters at the opening.
    pub start: Volumes,
    /// What the counters had beyond `start` at the last checkpoint.
    pub volumes: Volumes,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Volumes {
    pub uplink: Volume,
    pub downlink: Volume,
}

/// A bearer whose tunnels are removed, and may still have packets in flight.
pub(crate) struct EndedBearer {
    pub record: ClosedRecord,
    /// For uplink and downlink: the tunnel's slot is kept from reuse, since it has the counters.
    pub holds_slots: [bool; 2],
}

impl Volumes {
    fn combine(self, other: Self, each: fn(Volume, Volume) -> Volume) -> Self {
        Self {
            uplink: each(self.uplink, other.uplink),
            downlink: each(self.downlink, other.downlink),
        }
    }
}

impl OpenRecord {
    fn first(uplink: Teid, opened: Time, start: Volumes) -> Self {
        Self {
            uplink,
            charging_id: None,
            bit_rates: Default::default(),
            sequence: 1,
            opened,
            start,
            volumes: Volumes::default(),
        }
    }

    /// The counters at the last checkpoint.
    fn end(&self) -> Volumes {
        self.start.combine(self.volumes, Volume::plus)
    }

    /// The record that follows this one.
    fn next(&self, opened: Time) -> Self {
        Self {
            sequence: self.sequence.saturating_add(1),
            opened,
            start: self.end(),
            volumes: Volumes::default(),
            ..*self
        }
    }
}

impl Accounting {
    pub fn account(&self, id: UeId) -> Option<&PackedAccount> {
        self.accounts.get(id.0 as usize)?.as_ref()
    }

    fn unpack(&self, id: UeId) -> Account {
        (self.account(id).map(PackedAccount::unpack)).unwrap_or_default()
    }

    fn place(&mut self, id: UeId) -> &mut Option<PackedAccount> {
        let index = id.0 as usize;
        if index >= self.accounts.len() {
            self.accounts.resize_with(index + 1, || None);
        }
        &mut self.accounts[index]
    }

    fn read(&self, teid: Teid) -> Option<Volume> {
        self.meter.as_ref()?(teid)
    }

    /// The record with its volumes as they are now.
    fn measured(&self, record: &OpenRecord, downlink: Teid) -> OpenRecord {
        let end = record.end();
        let now = Volumes {
            uplink: self.read(record.uplink).unwrap_or(end.uplink),
            downlink: self.read(downlink).unwrap_or(end.downlink),
        };
        OpenRecord {
            volumes: now.combine(record.start, Volume::since),
            ..*record
        }
    }

    /// The stored readings of the counters, for maps that do not have them. An ended bearer's
    /// tunnels are made and removed, which leaves their counters.
    pub fn initial_changes(&self, sessions: &Sessions) -> impl Iterator<Item = Change> {
        let open = sessions.ues.iter().take(self.accounts.len());
        let open = open.flat_map(|(index, ue)| {
            let records = self.unpack(UeId(index as u32)).bearers.into_iter();
            let tunnels = records.filter_map(|record| {
                let bearer = ue.bearers().find(|it| it.uplink == record.uplink)?;
                let Volumes { uplink, downlink } = record.end();
                Some([(bearer.uplink, uplink), (bearer.downlink, downlink)])
            });
            let used = tunnels.flatten().filter(|it| it.1 != Volume::default());
            used.map(|(teid, volume)| Change::AddVolume(teid, volume))
        });
        let ended = self.ended.values().flat_map(EndedBearer::tunnels);
        open.chain(ended.flat_map(|(teid, volume)| {
            let tunnel = Tunnel {
                from: Side::Access,
                action: Action::Discard,
                qci: 0,
                ends_old_path: false,
                limit: None,
                reverse: None,
            };
            let count = Change::AddVolume(teid, volume);
            [Change::Set(teid, tunnel), count, Change::Remove(teid)]
        }))
    }
}

impl EndedBearer {
    /// The tunnels whose slots it holds, each with its counters at the last checkpoint.
    fn tunnels(&self) -> impl Iterator<Item = (Teid, Volume)> + use<> {
        let (bearer, end) = (&self.record.bearer, self.record.counted.end());
        let both = [(bearer.uplink, end.uplink), (bearer.downlink, end.downlink)];
        (both.into_iter().zip(self.holds_slots)).filter_map(|(it, holds)| holds.then_some(it))
    }
}

impl Controller {
    /// Says where the tunnels' counters are read. Until then they stand at their last checkpoint.
    pub fn set_meter(&mut self, meter: Meter) {
        self.usage.meter = Some(meter);
    }

    /// Completes a restore, once the UEs are indexed. `accounts` are by our S11 TEID.
    pub(crate) fn restore_usage(&mut self, accounts: Vec<(Teid, PackedAccount)>) {
        for (teid, account) in accounts {
            let id = self.sessions.by_teid.get(&teid).copied();
            match id.filter(|&id| self.sessions.get(id).is_some_and(|ue| ue.teid == teid)) {
                Some(id) => *self.usage.place(id) = Some(account),
                None => Kind::UsageAccount.erase(&mut self.effects.records, teid.0.into()),
            }
        }
        let usage = &mut self.usage;
        for ended in usage.ended.values_mut() {
            let bearer = &ended.record.bearer;
            let teids = [bearer.uplink, bearer.downlink];
            ended.holds_slots = teids.map(|teid| self.teids.claim(teid, None));
        }
        usage.last_ended = usage.ended.keys().next_back().copied().unwrap_or(0);
        let last = usage.closed.keys().next_back().copied().unwrap_or(0);
        usage.last_closed = usage.last_closed.max(last);
    }

    /// Keeps and stores a UE's account, unless it is unchanged.
    fn put_account(&mut self, id: UeId, ue: Teid, account: &Account) {
        let packed = (!account.bearers.is_empty()).then(|| PackedAccount::of(account));
        if self.usage.account(id) != packed.as_ref() {
            match &packed {
                Some(packed) => self.effects.records.put_usage_account(ue, packed),
                None => Kind::UsageAccount.erase(&mut self.effects.records, ue.0.into()),
            }
            *self.usage.place(id) = packed;
        }
    }
}
