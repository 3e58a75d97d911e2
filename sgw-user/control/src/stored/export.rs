//! Lists every record again, a slice at a time, so that the journal can be compacted.

use crate::Controller;

/// A cursor below these two is an index into the table of UEs.
///
/// This one stands for the embedded sessions, the clean-ups and the usage records, which keep
/// their own positions.
const QUEUES: u32 = RESPONSES - 1;
/// With this bit set, the other bits of a cursor name a batch of cached responses.
const RESPONSES: u32 = 1 << 31;

impl Controller {
    /// Lists about `count` records again, among the next effects, and returns the next cursor. A
    /// whole pass from cursor 0 lists every record that does not change meanwhile.
    pub fn export(&mut self, cursor: u32, count: usize) -> Option<u32> {
        let count = count.max(1);
        if cursor == 0 {
            self.begin_export();
        }
        if cursor < QUEUES {
            let (ues, next) = self.sessions.page(cursor, count);
            for (id, ue) in ues {
                self.effects.records.put_ue(ue);
                if let Some(account) = self.usage.account(id) {
                    self.effects.records.put_usage_account(ue.teid, account);
                }
            }
            if next.is_some() {
                return next;
            }
        }
        let records = &mut self.effects.records;
        if cursor < RESPONSES
            && (self.embedded.export(count, records)
                || self.cleanups.export(count, records)
                || self.usage.export(count, records))
        {
            return Some(QUEUES);
        }
        let from = cursor.checked_sub(RESPONSES);
        let next = self.answers.export(from, RESPONSES - 1, count, records);
        next.map(|next| RESPONSES | next)
    }

    /// Lists the kinds of record of which there are few.
    fn begin_export(&mut self) {
        self.embedded.begin_export();
        self.cleanups.begin_export();
        let records = &mut self.effects.records;
        self.usage.begin_export(records);
        self.node.store(records);
        self.peers.export(records);
        for (id, pending) in self.transactions.iter() {
            records.put_pending(id, pending);
        }
        for (&teid, tunnel) in &self.static_tunnels {
            records.put_static_tunnel(teid, tunnel);
        }
    }
}
