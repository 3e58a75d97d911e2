//! The controller's time and its timers. The caller supplies the time with each input.

use std::{
    collections::BTreeSet,
    ops::Add,
    time::{Duration, Instant, UNIX_EPOCH},
};

use crate::{Start, session::table::UeId, transaction::PendingId};

/// Microseconds since 1970. It is monotonic within a run, and means the same to the next run.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(pub u64);

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        let micros = u64::try_from(duration.as_micros()).unwrap_or(u64::MAX);
        Self(self.0.saturating_add(micros))
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Timer {
    Pending(PendingId),
    Ue(UeId),
    Echo,
}

pub struct Clock {
    start: (Instant, Time),
    pub instant: Instant,
    pub now: Time,
    timers: BTreeSet<(Time, Timer)>,
}

impl Clock {
    pub fn new(start: &Start) -> Self {
        let now = Time(0) + start.wall.duration_since(UNIX_EPOCH).unwrap_or_default();
        Self {
            start: (start.now, now),
            instant: start.now,
            now,
            timers: BTreeSet::new(),
        }
    }

    pub fn advance(&mut self, now: Instant) {
        if now > self.instant {
            self.instant = now;
            self.now = self.start.1 + now.duration_since(self.start.0);
        }
    }

    pub fn instant_of(&self, time: Time) -> Instant {
        self.start.0 + Duration::from_micros(time.0.saturating_sub(self.start.1.0))
    }

    /// Moves, starts or stops a timer.
    pub fn reset(&mut self, timer: Timer, from: Option<Time>, to: Option<Time>) {
        if from != to {
            from.map(|from| self.timers.remove(&(from, timer)));
            self.timers.extend(to.map(|to| (to, timer)));
        }
    }

    pub fn stop_echo(&mut self) {
        self.timers.retain(|&(_, timer)| timer != Timer::Echo);
    }

    pub fn next(&self) -> Option<Time> {
        self.timers.first().map(|&(time, _)| time)
    }

    pub fn pop_due(&mut self) -> Option<Timer> {
        self.next().filter(|&time| time <= self.now)?;
        self.timers.pop_first().map(|(_, timer)| timer)
    }

    pub fn running(&self) -> usize {
        self.timers.len()
    }
}
