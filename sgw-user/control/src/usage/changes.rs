//! Opens and closes records as a procedure changes a UE, by comparing the UE before and after.

use sgw_wire::Teid;
use smallvec::SmallVec;

use super::{
    Account, BearerDetails, Cause, ClosedRecord, EndedBearer, OpenRecord, UeDetails, Volumes,
    signalled::{Item, Which},
};
use crate::{
    Controller,
    session::{Ue, table::UeId},
};

/// A UE's bearers at one moment.
pub(crate) type Described = SmallVec<[BearerDetails; 2]>;

pub(super) fn describe(ue: &Ue) -> Described {
    let pdns = ue.pdns.iter();
    pdns.flat_map(|pdn| pdn.bearers.iter().map(|it| BearerDetails::of(ue, pdn, it)))
        .collect()
}

impl Controller {
    /// What [`Self::update_usage`] needs of a UE before it changes. `None` if there is no need to
    /// call that.
    pub(crate) fn describe_for_usage(&self, id: UeId, ue: &Ue) -> Option<Described> {
        // A UE from a run with usage records keeps its account, for the next such run.
        (self.config.usage.is_some() || self.usage.account(id).is_some()).then(|| describe(ue))
    }

    /// The TEIDs of the tunnels that `ue` has lost must have been released, and not reused.
    pub(crate) fn update_usage(&mut self, id: UeId, before: &Described, ue: &Ue) {
        let (old, after) = (self.usage.unpack(id), describe(ue));
        let mut new = Account {
            ue: old.ue.clone(),
            bearers: SmallVec::new(),
        };
        for bearer in &after {
            let known = old.bearers.iter().find(|it| it.uplink == bearer.uplink);
            let first = || OpenRecord::first(bearer.uplink, self.clock.now, Volumes::default());
            // The first pass opens the record of a bearer that is older than the accounting.
            let is_new = || before.iter().all(|it| it.uplink != bearer.uplink);
            (new.bearers).extend(known.copied().or_else(|| is_new().then(first)));
        }
        let cause = self.take_signalled(ue.teid, &after, &mut new);

        for open in &old.bearers {
            let Some(was) = before.iter().find(|it| it.uplink == open.uplink) else {
                continue;
            };
            let is = after.iter().find(|it| it.uplink == open.uplink);
            match is.zip(new.bearers.iter_mut().find(|it| it.uplink == open.uplink)) {
                None => self.end_bearer(&new.ue, was, open, cause),
                Some((is, next)) => {
                    if let Some(cause) = change((&old.ue, was, open), (&new.ue, is, next))
                        && let Some(opened) = self.close_partial(&old.ue, was, open, cause)
                    {
                        *next = OpenRecord {
                            charging_id: next.charging_id,
                            bit_rates: next.bit_rates,
                            ..opened
                        };
                    }
                }
            }
        }
        self.put_account(id, ue.teid, &new);
    }

    /// Puts the notes for this UE into its account, and returns the cause for bearers that end.
    fn take_signalled(&mut self, ue: Teid, bearers: &Described, account: &mut Account) -> Cause {
        let mut cause = Cause::AbnormalRelease;
        let records = &account.bearers;
        let uplinks: SmallVec<[Teid; 4]> = records.iter().map(|it| it.uplink).collect();
        let place = |which| {
            let uplink = match which {
                Which::Uplink(uplink) => uplink,
                Which::Ebi(ebi) => bearers.iter().find(|it| it.ebi == ebi)?.uplink,
            };
            uplinks.iter().position(|it| *it == uplink)
        };
        for (_, item) in self.usage.signalled.extract_if(.., |it| it.0 == ue) {
            match item {
                Item::Msisdn(msisdn) => account.ue.msisdn = Some(msisdn),
                Item::Network(network) => account.ue.network = Some(network),
                Item::Rat(rat) => account.ue.rat = Some(rat),
                Item::Location(location) => account.ue.location = location,
                Item::ChargingId(which, id) => {
                    if let Some(at) = place(which) {
                        account.bearers[at].charging_id = Some(id);
                    }
                }
                Item::Qos(which, qos) => {
                    if let Some(at) = place(which) {
                        let mbr = (qos.mbr_uplink, qos.mbr_downlink);
                        account.bearers[at].bit_rates = (mbr, (qos.gbr_uplink, qos.gbr_downlink));
                    }
                }
                Item::End(signalled) => cause = signalled,
            }
        }
        cause
    }

    /// Closes a record as it stands, and returns the next. `None` if it has to stay open.
    pub(super) fn close_partial(
        &mut self,
        ue: &UeDetails,
        bearer: &BearerDetails,
        open: &OpenRecord,
        cause: Cause,
    ) -> Option<OpenRecord> {
        let has_room = self.has_room_for_partial_records();
        let record = self
            .closed_now(ue, bearer, open, cause)
            .filter(|_| has_room)?;
        let next = record.counted.next(self.clock.now);
        self.queue_record(record);
        Some(next)
    }

    fn end_bearer(&mut self, ue: &UeDetails, was: &BearerDetails, open: &OpenRecord, cause: Cause) {
        let Some(record) = self.closed_now(ue, was, open, cause) else {
            return;
        };
        let holds_slots = [was.uplink, was.downlink].map(|teid| self.teids.hold(teid));
        let (usage, ended) = (
            &mut self.usage,
            EndedBearer {
                record,
                holds_slots,
            },
        );
        usage.last_ended += 1;
        (self.effects.records).put_ended_bearer(usage.last_ended, &ended);
        usage.ended.insert(usage.last_ended, ended);
    }

    /// What the record would be if it were closed now. `None` while usage records are off.
    pub(super) fn closed_now(
        &self,
        ue: &UeDetails,
        bearer: &BearerDetails,
        open: &OpenRecord,
        cause: Cause,
    ) -> Option<ClosedRecord> {
        Some(ClosedRecord {
            node_id: self.config.usage?.node_id,
            ue: ue.clone(),
            bearer: bearer.clone(),
            counted: self.usage.measured(open, bearer.downlink),
            closed: self.clock.now,
            cause,
        })
    }
}

type State<'a> = (&'a UeDetails, &'a BearerDetails, &'a OpenRecord);

/// The change between two states of a bearer that closes its record, if there is one.
fn change((old_ue, was, old): State<'_>, (new_ue, is, new): State<'_>) -> Option<Cause> {
    if !was.is_established {
        None
    } else if old_ue.rat.unwrap_or(was.rat) != new_ue.rat.unwrap_or(is.rat) {
        Some(Cause::RatChange)
    } else if old_ue.network.is_some() && old_ue.network != new_ue.network {
        Some(Cause::ServingNetworkChange)
    } else if (was.qci, was.arp, was.ambr, old.bit_rates)
        != (is.qci, is.arp, is.ambr, new.bit_rates)
    {
        Some(Cause::QosChange)
    } else {
        None
    }
}
