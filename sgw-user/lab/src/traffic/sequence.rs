//! The count of numbered packets, in one direction of one flow.

use std::{collections::BTreeSet, fmt, iter::Sum};

/// What became of the packets.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Tally {
    /// All packets sent, with those to be dropped.
    pub sent: u64,
    /// Packets that arrived, each counted once.
    pub delivered: u64,
    /// Further copies that arrived.
    pub duplicated: u64,
    /// Packets that arrived after one with a higher number.
    pub out_of_order: u64,
    /// Sent on a bearer whose packets the procedure has the gateway drop.
    pub to_drop: u64,
}

impl Tally {
    /// Packets that should have arrived and have not.
    pub fn lost(&self) -> u64 {
        self.sent - self.to_drop - self.delivered
    }

    /// Whether nothing was lost, duplicated or out of order.
    pub fn is_clean(&self) -> bool {
        self.lost() + self.duplicated + self.out_of_order == 0
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (sent, lost) = (self.sent - self.to_drop, self.lost());
        write!(
            f,
            "{sent} sent, {lost} lost, {} duplicated, {} out of order",
            self.duplicated, self.out_of_order
        )
    }
}

impl Sum for Tally {
    fn sum<I: Iterator<Item = Self>>(tallies: I) -> Self {
        tallies.fold(Self::default(), |a, b| Self {
            sent: a.sent + b.sent,
            delivered: a.delivered + b.delivered,
            duplicated: a.duplicated + b.duplicated,
            out_of_order: a.out_of_order + b.out_of_order,
            to_drop: a.to_drop + b.to_drop,
        })
    }
}

#[derive(Debug, Default)]
pub(super) struct Sequence {
    pub tally: Tally,
    /// The next number to send.
    pub next: u32,
    /// One past the highest number that has left the network, even if only into a node's queue.
    pub arrived: u32,
    /// One past the highest number delivered.
    pub reached: u32,
    /// The numbers below `reached` that have not come.
    missing: BTreeSet<u32>,
}

impl Sequence {
    pub fn take_number(&mut self) -> u32 {
        self.tally.sent += 1;
        self.next += 1;
        self.next - 1
    }

    pub fn in_flight(&self) -> u32 {
        self.next - self.arrived
    }

    /// Notes that a packet has left the network. `number` must be one that was sent.
    pub fn note_arrival(&mut self, number: u32) {
        self.arrived = self.arrived.max(number + 1);
    }

    pub fn deliver(&mut self, number: u32) {
        self.note_arrival(number);
        if number >= self.reached {
            self.missing.extend(self.reached..number);
            self.reached = number + 1;
        } else if self.missing.remove(&number) {
            self.tally.out_of_order += 1;
        } else {
            self.tally.duplicated += 1;
            return;
        }
        self.tally.delivered += 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tells_loss_repetition_and_disorder_apart() {
        let mut sequence = Sequence::default();
        (0..6).for_each(|number| assert_eq!(sequence.take_number(), number));
        [0, 2, 1, 2, 4]
            .into_iter()
            .for_each(|number| sequence.deliver(number));
        let Tally {
            delivered,
            duplicated,
            out_of_order,
            ..
        } = sequence.tally;
        assert_eq!((delivered, duplicated, out_of_order), (4, 1, 1));
        assert_eq!((sequence.tally.lost(), sequence.in_flight()), (2, 1));
    }
}
