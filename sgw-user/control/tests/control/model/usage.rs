//! Every bearer's usage records count from 1, and the last comes when the bearer is gone.

use std::collections::{BTreeMap, BTreeSet};

use sgw_control::usage::Cause as Closing;

use crate::prelude::*;

#[derive(Default)]
pub struct Collector {
    /// The bearers that are due a last record, by our uplink TEID, with their records so far.
    open: BTreeMap<u32, u32>,
    records: u64,
}

impl Collector {
    pub fn collect(&mut self, rig: &mut Rig) {
        if rig.config.usage.is_none() {
            return;
        }
        rig.sgw.close_ended_bearers(u64::MAX, usize::MAX);
        for record in rig.sgw.closed_records(0..=u64::MAX) {
            let count = self.open.entry(record.sgw_teid).or_default();
            (*count, self.records) = (*count + 1, self.records + 1);
            let numbers = (record.sequence_number, record.local_sequence_number);
            assert_eq!(numbers, (*count, self.records), "{record:?}");
            if let Closing::NormalRelease | Closing::AbnormalRelease | Closing::SgwChange =
                record.closing_cause
            {
                self.open.remove(&record.sgw_teid);
            }
        }
        rig.sgw.forget_records(0..=u64::MAX);
        rig.settle();

        let mut present = BTreeSet::new();
        for session in rig.sessions() {
            for bearer in &session.bearers {
                present.insert(bearer.s1u_teid.0);
                if session.state != SessionState::Creating && bearer.ebi != Ebi(0) {
                    self.open.entry(bearer.s1u_teid.0).or_default();
                }
            }
        }
        let unrecorded = self.open.keys().find(|teid| !present.contains(teid));
        assert_eq!(unrecorded, None, "a bearer is gone without its last record");
    }
}
