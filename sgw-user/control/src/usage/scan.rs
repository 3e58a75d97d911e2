//! Passes over all UEs, a slice at a time: for the limits, for checkpoints, and for `sgw usage`.

use std::time::Instant;

use sgw_wire::gtpv2::Imsi;

use super::{BearerDetails, Cause, OpenRecord, Record, Volumes, changes::describe};
use crate::{
    Controller,
    session::{Name, table::UeId},
};

/// What a pass does besides closing the records that have reached a limit.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Pass {
    /// Nothing.
    Limits,
    /// Stores the counters that have changed, for a start or a standby that does not have them.
    Checkpoint,
    /// The same, and closes every record that has a packet.
    CloseAll,
}

impl Controller {
    /// Does a pass's work on about `count` UEs from `cursor`, and returns the next cursor. A bearer
    /// without an open record gets one, so make a whole pass before the first input.
    pub fn scan_usage(
        &mut self,
        now: Instant,
        pass: Pass,
        cursor: u32,
        count: usize,
    ) -> Option<u32> {
        self.config.usage?;
        self.clock.advance(now);
        let (ues, next) = self.sessions.page(cursor, count);
        let ids: Vec<_> = ues.map(|(id, _)| id).collect();
        ids.into_iter().for_each(|id| self.scan_ue(id, pass));
        next
    }

    fn scan_ue(&mut self, id: UeId, pass: Pass) {
        let Some(ue) = self.sessions.get(id) else {
            return;
        };
        let (teid, mut account, mut has_changed) = (ue.teid, self.usage.unpack(id), false);
        let mut due = Vec::new();
        for (pdn, bearer) in (ue.pdns.iter()).flat_map(|it| std::iter::repeat(it).zip(&it.bearers))
        {
            let records = &mut account.bearers;
            let Some(at) = records.iter().position(|it| it.uplink == bearer.uplink) else {
                let start = Volumes {
                    uplink: self.usage.read(bearer.uplink).unwrap_or_default(),
                    downlink: self.usage.read(bearer.downlink).unwrap_or_default(),
                };
                records.push(OpenRecord::first(bearer.uplink, self.clock.now, start));
                has_changed = true;
                continue;
            };
            let measured = self.usage.measured(&records[at], bearer.downlink);
            if pass != Pass::Limits && measured.volumes != records[at].volumes {
                (records[at], has_changed) = (measured, true);
            }
            let cause = self.closing_cause(&measured, pass);
            due.extend(cause.map(|cause| (at, BearerDetails::of(ue, pdn, bearer), cause)));
        }
        for (at, bearer, cause) in due.into_iter().filter(|it| it.1.is_established) {
            if let Some(next) =
                self.close_partial(&account.ue, &bearer, &account.bearers[at], cause)
            {
                (account.bearers[at], has_changed) = (next, true);
            }
        }
        if has_changed {
            self.put_account(id, teid, &account);
        }
    }

    fn closing_cause(&self, record: &OpenRecord, pass: Pass) -> Option<Cause> {
        let (config, volumes) = (self.config.usage?, record.volumes);
        let bytes = volumes.uplink.plus(volumes.downlink).bytes;
        if config.volume_limit.is_some_and(|limit| bytes >= limit) {
            Some(Cause::VolumeLimit)
        } else if (config.time_limit).is_some_and(|limit| record.opened + limit <= self.clock.now) {
            Some(Cause::TimeLimit)
        } else {
            (pass == Pass::CloseAll && volumes != Volumes::default())
                .then_some(Cause::ManagementIntervention)
        }
    }

    /// The open records of about `count` UEs from `cursor`, as if they were closed now, and the
    /// next cursor. With an `imsi`, they are all of that subscriber's.
    pub fn open_records(
        &self,
        imsi: Option<Imsi>,
        cursor: u32,
        count: usize,
    ) -> (Vec<Record>, Option<u32>) {
        let (ids, next): (Vec<_>, _) = match imsi {
            Some(imsi) => (self.sessions.named(Name::Imsi(imsi)).collect(), None),
            None => {
                let (ues, next) = self.sessions.page(cursor, count);
                (ues.map(|(id, _)| id).collect(), next)
            }
        };
        let mut records = Vec::new();
        for id in ids {
            let account = self.usage.unpack(id);
            for bearer in self.sessions.get(id).into_iter().flat_map(describe) {
                let open = account.bearers.iter().find(|it| it.uplink == bearer.uplink);
                let cause = Cause::ManagementIntervention;
                let closed = open.and_then(|it| self.closed_now(&account.ue, &bearer, it, cause));
                records.extend(closed.map(|closed| closed.to_record(0)));
            }
        }
        (records, next)
    }
}
