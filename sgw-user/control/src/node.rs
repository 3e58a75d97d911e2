//! The state of the gateway as a whole.

use sgw_tunnel::Addresses;

use crate::{Config, OwnAddresses, Records, procedure::restoration::Sweep};

/// The sequence number is stored once for this many requests. A restart skips as many numbers.
pub const SEQUENCE_BLOCK: u32 = 4096;

#[derive(Debug)]
pub struct NodeState {
    /// Our addresses, as peers have been given them in F-TEIDs.
    pub s11: Addresses,
    pub s5c: Addresses,
    pub s1u: Addresses,
    pub s5u: Addresses,
    pub same_host_s5u: Option<Addresses>,
    /// The sequence number of our last request.
    pub sequence: u32,
    pub draining: bool,
    /// How many sweeps have begun. A sweep spares the sessions that were set up after it began.
    pub generation: u32,
    pub sweeps: Vec<Sweep>,
}

impl NodeState {
    pub fn new(config: &Config, sequence: u32) -> Self {
        let OwnAddresses { s11, s5c, s1u, s5u } = config.advertised();
        Self {
            s11,
            s5c,
            s1u,
            s5u,
            same_host_s5u: config.same_host_pgw.map(|same_host| same_host.s5u),
            sequence,
            draining: false,
            generation: 0,
            sweeps: Vec::new(),
        }
    }

    /// Each interface's addresses, with the name that its settings have.
    pub fn addresses(&self) -> [(&'static str, Addresses); 4] {
        [
            ("s11", self.s11),
            ("s5c", self.s5c),
            ("s1u", self.s1u),
            ("s5u", self.s5u),
        ]
    }

    pub fn store(&self, records: &mut Records) {
        records.put_node(self);
    }

    pub fn take_sequence(&mut self, records: &mut Records) -> u32 {
        self.sequence = self.sequence.wrapping_add(1);
        if self.sequence.is_multiple_of(SEQUENCE_BLOCK) {
            self.store(records);
        }
        self.sequence
    }
}
