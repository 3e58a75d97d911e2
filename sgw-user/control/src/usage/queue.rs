//! Ended bearers and closed records, on their way to the files.

use std::ops::RangeInclusive;

use sgw_wire::gtpv2::Imsi;

use super::{Accounting, ClosedRecord, Record, Volumes};
use crate::{Controller, Records, stored::Kind};

/// With this many closed records unwritten, no partial record is closed. That loses no volume.
const MOST_PARTIAL: usize = 65_536;

/// How far the records have come.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Progress {
    /// The running number of the latest bearer that has ended.
    pub last_ended: u64,
    /// That of the oldest one whose record is not closed yet.
    pub first_ended: Option<u64>,
    /// The local sequence number of the latest closed record.
    pub last_closed: u64,
    /// How many closed records are not forgotten yet.
    pub waiting: u64,
    /// How many records were dropped because too many were waiting.
    pub lost: u64,
}

impl Controller {
    pub fn usage_progress(&self) -> Progress {
        Progress {
            last_ended: self.usage.last_ended,
            first_ended: self.usage.ended.keys().next().copied(),
            last_closed: self.usage.last_closed,
            waiting: self.usage.closed.len() as u64,
            lost: self.usage.lost,
        }
    }

    /// Closes the records of at most `count` ended bearers. The counters of those up to the running
    /// number `last` must be final.
    pub fn close_ended_bearers(&mut self, last: u64, count: usize) {
        let Some(config) = self.config.usage else {
            return;
        };
        for _ in 0..count {
            let Some(first) = self
                .usage
                .ended
                .first_entry()
                .filter(|it| *it.key() <= last)
            else {
                return;
            };
            let (number, ended) = first.remove_entry();
            Kind::EndedBearer.erase(&mut self.effects.records, number);
            (ended.tunnels()).for_each(|(teid, _)| self.teids.release(teid));
            let mut record = ended.record;
            record.counted = self.usage.measured(&record.counted, record.bearer.downlink);
            record.node_id = config.node_id;
            if !record.bearer.is_established && record.counted.volumes == Volumes::default() {
                continue;
            }
            // There is room for every bearer's last record beside the partial ones.
            if self.usage.closed.len() < MOST_PARTIAL + self.config.limits.bearers as usize {
                self.queue_record(record);
            } else {
                self.usage.lost += 1;
            }
        }
    }

    pub(super) fn has_room_for_partial_records(&self) -> bool {
        self.usage.closed.len() < MOST_PARTIAL
    }

    pub(super) fn queue_record(&mut self, record: ClosedRecord) {
        let (usage, records) = (&mut self.usage, &mut self.effects.records);
        usage.last_closed += 1;
        records.put_closed_record(usage.last_closed, &record);
        records.put_last_record(usage.last_closed);
        usage.closed.insert(usage.last_closed, record);
    }

    /// Has the next local sequence numbers follow `last`, if they would not anyway.
    pub fn number_records_after(&mut self, last: u64) {
        if last > self.usage.last_closed {
            self.usage.last_closed = last;
            self.effects.records.put_last_record(last);
        }
    }

    /// The waiting records with these numbers that this gateway has closed, in order. The others
    /// are its partner's to write.
    pub fn closed_records(&self, numbers: RangeInclusive<u64>) -> impl Iterator<Item = Record> {
        let own = self.config.usage.map(|config| config.node_id);
        let waiting = (!numbers.is_empty()).then(|| self.usage.closed.range(numbers));
        (waiting.into_iter().flatten())
            .filter(move |(_, record)| Some(record.node_id) == own)
            .map(|(&number, record)| record.to_record(number))
    }

    /// The records of the ended bearers as they stand, and this gateway's closed ones after the
    /// number `written`.
    pub fn unwritten_records(&self, imsi: Option<Imsi>, written: u64) -> Vec<Record> {
        let is_wanted = |it: &ClosedRecord| imsi.is_none() || it.bearer.imsi == imsi;
        let ended = self.usage.ended.values().map(|ended| &ended.record);
        let ended = ended.filter(|it| is_wanted(it)).map(|record| {
            let counted = self.usage.measured(&record.counted, record.bearer.downlink);
            let record = record.clone();
            ClosedRecord { counted, ..record }.to_record(0)
        });
        let own = self.config.usage.map(|config| config.node_id);
        let closed = self.usage.closed.range(written.saturating_add(1)..);
        let closed = closed.filter(|(_, it)| is_wanted(it) && Some(it.node_id) == own);
        (ended.chain(closed.map(|(&number, it)| it.to_record(number)))).collect()
    }

    /// Drops this gateway's waiting records with these numbers, which are in the files.
    pub fn forget_records(&mut self, numbers: RangeInclusive<u64>) {
        self.forget_where(numbers, true);
    }

    /// Drops the waiting records that another gateway has closed, and says how many there were.
    pub fn forget_partners_records(&mut self) -> usize {
        self.forget_where(0..=u64::MAX, false)
    }

    fn forget_where(&mut self, numbers: RangeInclusive<u64>, is_own: bool) -> usize {
        let Some(config) = self.config.usage.filter(|_| !numbers.is_empty()) else {
            return 0;
        };
        let goes = |_: &u64, it: &mut ClosedRecord| (it.node_id == config.node_id) == is_own;
        let mut count = 0;
        for (number, _) in self.usage.closed.extract_if(numbers, goes) {
            Kind::ClosedUsage.erase(&mut self.effects.records, number);
            count += 1;
        }
        count
    }
}

impl Accounting {
    pub fn begin_export(&mut self, records: &mut Records) {
        self.exported = [0; 2];
        if self.last_closed > 0 {
            records.put_last_record(self.last_closed);
        }
    }

    /// Lists up to `count` more of each queue's records again. True if more may follow.
    pub fn export(&mut self, count: usize, records: &mut Records) -> bool {
        let ([ended, closed], mut listed) = (&mut self.exported, [0; 2]);
        for (&number, it) in self.ended.range(*ended + 1..).take(count) {
            records.put_ended_bearer(number, it);
            (*ended, listed[0]) = (number, listed[0] + 1);
        }
        for (&number, it) in self.closed.range(*closed + 1..).take(count) {
            records.put_closed_record(number, it);
            (*closed, listed[1]) = (number, listed[1] + 1);
        }
        listed.contains(&count)
    }
}
