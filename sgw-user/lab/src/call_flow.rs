//! The headings of the demo's ladder diagram, and its messages that no capture shows.

use std::{
    sync::{Arc, Mutex},
    time::{Duration, SystemTime},
};

use crate::faults::lock;

/// One line of a ladder.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Line {
    Heading(String),
    /// A heading whose part is left out.
    Fold(String),
    Arrow {
        from: String,
        to: String,
        stroke: Stroke,
        text: String,
    },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Stroke {
    Signalling,
    UserPlane,
    /// RRC, X2AP, S1AP and S10, of which the lab plays only the effect.
    OffWire,
}

/// A line and its time since the Unix epoch, which is the clock of captures.
pub(super) type Event = (Duration, Line);

/// The lines that a scenario adds to the ladder. It keeps none until it is opened. Clones share it.
#[derive(Debug, Clone, Default)]
pub struct CallFlow(Arc<Mutex<Option<Vec<Event>>>>);

impl CallFlow {
    pub(super) fn open(&self) {
        *lock(&self.0) = Some(Vec::new());
    }

    pub(super) fn close(&self) -> Vec<Event> {
        lock(&self.0).take().unwrap_or_default()
    }

    /// Starts a new part of the call flow.
    pub fn heading(&self, text: &str) {
        self.add(Line::Heading(text.into()));
    }

    /// Starts a part that is too long to draw. The ladder has nothing of it but this text.
    pub fn fold(&self, text: &str) {
        self.add(Line::Fold(text.into()));
    }

    /// A message between two nodes that the gateway never sees. Nothing is drawn from a node to
    /// itself.
    pub fn arrow(&self, from: &str, to: &str, text: &str) {
        if from == to {
            return;
        }
        let (from, to, text) = (from.into(), to.into(), text.into());
        self.add(Line::Arrow {
            from,
            to,
            stroke: Stroke::OffWire,
            text,
        });
    }

    fn add(&self, line: Line) {
        if let Some(events) = &mut *lock(&self.0) {
            events.push((SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(), line));
        }
    }
}
