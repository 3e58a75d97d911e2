//! The gateway's limits, which requests go first when it is overloaded, and the Load and Overload
//! Control Information that it sends (clause 12).

use std::{net::IpAddr, time::Duration};

use sgw_wire::gtpv2::{
    Builder, Cause, EpcTimer, Flag, IeType, MessageType as Type,
    instance::{load_control, overload_control},
};

use crate::{Config, Controller, Role, clock::Time};

/// How long a peer is to heed one Overload Control Information.
const VALIDITY: Duration = Duration::from_secs(30);

/// Fewer late batches than this may come from one pause of the process, which is no overload.
const LATE_BATCHES: u32 = 4;

#[derive(Default)]
pub struct Load {
    /// How many batches in a row were read late, and until when the last of them counts.
    late: (u32, Time),
    load: Metric,
    reduction: Metric,
    /// Until then peers may still apply a reduction that we asked for, so they are told of its end.
    reduction_heeded_until: Time,
    sends_overload: bool,
}

/// A percentage, and the sequence number under which peers know it.
#[derive(Default)]
struct Metric {
    percent: u8,
    sequence: u32,
}

impl Metric {
    /// The sequence number is at least the time in seconds, so that it also grows across a restart.
    fn set(&mut self, percent: u8, renew: bool, now: Time) {
        if renew || percent != self.percent || self.sequence == 0 {
            let seconds = (now.0 / 1_000_000) as u32;
            *self = Self {
                percent,
                sequence: seconds.max(self.sequence.wrapping_add(1)),
            };
        }
    }

    fn write(&self, out: &mut Builder<'_>) {
        out.raw(IeType::SEQUENCE_NUMBER, 0, &self.sequence.to_be_bytes());
        out.raw(IeType::METRIC, 0, &[self.percent]);
    }
}

impl Load {
    pub fn note_batch(&mut self, late: bool, now: Time) {
        self.late = (
            if late {
                self.late.0.saturating_add(1)
            } else {
                0
            },
            now + Duration::from_secs(1),
        );
    }

    /// Adds our Load and Overload Control Information to a message that has a place for them.
    pub fn write(&self, out: &mut Builder<'_>, kind: Type, to: Role, config: &Config) {
        let (load, overload) = match kind {
            Type::DOWNLINK_DATA_NOTIFICATION
            | Type::RELEASE_ACCESS_BEARERS_RESPONSE
            | Type::MODIFY_ACCESS_BEARERS_RESPONSE => {
                (Some(load_control::SGW_ALONE), overload_control::SGW_ALONE)
            }
            // Sessions and bearers, both ways; then commands and their failures.
            Type(32..=37 | 95..=100) => (
                (to != Role::Pgw).then_some(load_control::SGW_NODE),
                overload_control::SGW,
            ),
            Type(64..=69) => (None, overload_control::SGW),
            _ => return,
        };
        if let Some(instance) = load.filter(|_| config.load_control) {
            out.group(IeType::LOAD_CONTROL_INFORMATION, instance, |ie| {
                self.load.write(ie)
            });
        }
        if config.overload_control && self.sends_overload {
            let validity = if self.reduction.percent == 0 {
                Duration::ZERO
            } else {
                VALIDITY
            };
            out.group(IeType::OVERLOAD_CONTROL_INFORMATION, overload, |ie| {
                self.reduction.write(ie);
                ie.put(0, EpcTimer::at_least(validity));
            });
            // A refusal has no F-TEID that the information could belong to (Table 7.2.2-1).
            let is_refusal = || !out.ies().get(0).is_some_and(Cause::is_accepted);
            if kind == Type::CREATE_SESSION_RESPONSE && is_refusal() {
                out.set_flag(Flag::AOSI);
            }
        }
    }
}

impl Controller {
    /// How full the fullest table is, in percent.
    fn fullness(&self) -> u8 {
        let limits = &self.config.limits;
        let share = |used: usize, limit: usize| (used * 100 / limit.max(1)).min(100) as u8;
        share(self.sessions.bearers, limits.bearers as usize)
            .max(share(
                self.sessions.pdns,
                limits.sessions.unwrap_or(u32::MAX) as usize,
            ))
            .max(share(
                self.transactions.weight(),
                limits.pending_transactions,
            ))
    }

    pub(crate) fn load_percent(&self) -> u8 {
        if self.node.draining {
            100
        } else {
            self.fullness()
        }
    }

    pub(crate) fn is_overloaded(&self) -> bool {
        self.room_to_attach().is_err()
    }

    pub(crate) fn measure_load(&mut self) {
        if !self.config.load_control && !self.config.overload_control {
            return;
        }
        let now = self.clock.now;
        let percent = self.load_percent();
        let reduction = if self.is_overloaded() {
            50
        } else {
            self.fullness().saturating_sub(90) * 5
        };
        let load = &mut self.load;
        // Small swings are not worth a new sequence number (12.2.5.1.2.1).
        if percent.abs_diff(load.load.percent) >= 2
            || matches!(percent, 0 | 100)
            || load.load.sequence == 0
        {
            load.load.set(percent, false, now);
        }
        let renew = reduction > 0 && now + VALIDITY / 2 > load.reduction_heeded_until;
        if renew || reduction != load.reduction.percent {
            load.reduction.set(reduction, renew, now);
            load.reduction_heeded_until = now + VALIDITY;
        }
        load.sends_overload = now < load.reduction_heeded_until;
    }

    /// Whether one more request of ours may await its answer.
    pub(crate) fn room_to_wait(&self) -> Result<(), Cause> {
        enough(self.transactions.weight() < self.config.limits.pending_transactions)
    }

    /// An ordinary attach leaves room and time for handovers and emergency sessions.
    pub(crate) fn room_to_attach(&self) -> Result<(), Cause> {
        let limits = &self.config.limits;
        if self.load.late.0 >= LATE_BATCHES && self.clock.now < self.load.late.1 {
            return Err(Cause::GTPC_ENTITY_CONGESTION);
        }
        enough(
            self.transactions.weight()
                < limits.pending_transactions - limits.pending_transactions / 4,
        )
    }

    /// Whether `new` bearers fit, once `replaced` are gone.
    pub(crate) fn room_for_bearers(&self, new: usize, replaced: usize) -> Result<(), Cause> {
        enough(
            self.sessions.bearers + new <= self.config.limits.bearers as usize + replaced
                && self.teids.free() >= 2 * new,
        )
    }

    pub(crate) fn room_for_session(&self, replaced: usize) -> Result<(), Cause> {
        enough(
            self.config
                .limits
                .sessions
                .is_none_or(|limit| self.sessions.pdns < limit as usize + replaced),
        )
    }

    /// Forwarding and static tunnels get the TEIDs that are left with `max-bearers` bearers.
    pub(crate) fn room_for_tunnels(&self, new: usize) -> Result<(), Cause> {
        let bearers_to_come =
            (self.config.limits.bearers as usize).saturating_sub(self.sessions.bearers);
        enough(new == 0 || self.teids.free() >= new + 2 * bearers_to_come)
    }

    pub(crate) fn room_for_peers(&mut self, addresses: &[IpAddr]) -> Result<(), Cause> {
        enough(self.peers.admit(addresses, &mut self.effects.records))
    }
}

pub fn enough(room: bool) -> Result<(), Cause> {
    room.then_some(()).ok_or(Cause::NO_RESOURCES_AVAILABLE)
}
