//! The controller's output: records to store, changes to the datapath, and datagrams to send.

use std::{
    net::{IpAddr, SocketAddr},
    ops::Range,
};

use sgw_tunnel::Change;

use crate::{LogLine, embedded};

/// The outcome of a batch of inputs. Store the records first, all or none of them, then apply the
/// changes, then send.
#[derive(Debug, Default)]
pub struct Effects {
    pub records: Records,
    pub changes: Vec<Change>,
    pub datagrams: Datagrams,
    /// For the PMIP and Diameter sockets.
    pub anchor: Vec<embedded::Output>,
    pub log: Vec<LogLine>,
    /// The signalling of traced subscribers, in order.
    pub traced: Vec<TracedDatagram>,
    /// The tunnels of a traced subscriber may have changed: ask for them again.
    pub traced_tunnels_changed: bool,
}

impl Effects {
    /// Whether there is nothing to do.
    pub fn is_empty(&self) -> bool {
        self.records.is_empty()
            && self.changes.is_empty()
            && self.datagrams.is_empty()
            && self.anchor.is_empty()
            && self.log.is_empty()
            && self.traced.is_empty()
            && !self.traced_tunnels_changed
    }

    /// Empties it, and keeps its buffers for the next batch.
    pub fn clear(&mut self) {
        self.records.clear();
        self.changes.clear();
        self.datagrams.0.clear();
        self.anchor.clear();
        self.log.clear();
        self.traced.clear();
        self.traced_tunnels_changed = false;
    }
}

/// Byte strings with a label each, in one buffer.
#[derive(Debug)]
struct Arena<L> {
    bytes: Vec<u8>,
    items: Vec<(L, Range<usize>)>,
}

impl<L> Default for Arena<L> {
    fn default() -> Self {
        Self {
            bytes: Vec::new(),
            items: Vec::new(),
        }
    }
}

impl<L: Copy> Arena<L> {
    fn push(&mut self, label: L, write: impl FnOnce(&mut Vec<u8>)) {
        let start = self.bytes.len();
        write(&mut self.bytes);
        self.items.push((label, start..self.bytes.len()));
    }

    fn iter(&self) -> impl ExactSizeIterator<Item = (L, &[u8])> + Clone {
        self.items
            .iter()
            .map(|(label, range)| (*label, &self.bytes[range.clone()]))
    }

    fn clear(&mut self) {
        self.bytes.clear();
        self.items.clear();
    }
}

/// A GTP-C datagram, in either direction. Our own port is always 2123.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Datagram<'a> {
    pub local: IpAddr,
    pub peer: SocketAddr,
    pub bytes: &'a [u8],
}

/// The datagrams to send, in order.
#[derive(Debug, Default)]
pub struct Datagrams(Arena<(IpAddr, SocketAddr)>);

impl Datagrams {
    /// Each datagram, in the order of sending.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = Datagram<'_>> + Clone {
        self.0
            .iter()
            .map(|((local, peer), bytes)| Datagram { local, peer, bytes })
    }

    pub fn is_empty(&self) -> bool {
        self.0.items.is_empty()
    }

    pub(crate) fn push(&mut self, Datagram { local, peer, bytes }: Datagram<'_>) {
        self.0
            .push((local, peer), |out| out.extend_from_slice(bytes));
    }
}

/// Changes to the stored state, in order. The last value of a key counts.
#[derive(Debug, Default)]
pub struct Records(Arena<u64>);

impl Records {
    /// Each key with its new value, which is never empty, or with `None` if it is erased.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (u64, Option<&[u8]>)> + Clone {
        self.0
            .iter()
            .map(|(key, value)| (key, (!value.is_empty()).then_some(value)))
    }

    pub fn is_empty(&self) -> bool {
        self.0.items.is_empty()
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }

    pub(crate) fn put(&mut self, key: u64, write: impl FnOnce(&mut Vec<u8>)) {
        self.0.push(key, write);
    }

    pub(crate) fn erase(&mut self, key: u64) {
        self.0.push(key, |_| ());
    }
}

/// A copy of a datagram, for `sgw trace`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct TracedDatagram {
    /// Which of the traced subscribers it belongs to.
    pub subscriber: crate::Subscriber,
    pub sent: bool,
    pub local: IpAddr,
    pub peer: SocketAddr,
    pub bytes: Vec<u8>,
}
