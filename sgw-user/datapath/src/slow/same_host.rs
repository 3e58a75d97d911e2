//! What XDP punts of the packets from a PGW on this host. The kernel does not have the address that
//! they are for, so they come by a packet socket.

use std::io::Read;

use etherparse::defrag::IpDefragPool;

use super::{Command, SlowPath};
use crate::{mmsg::BATCH, restart};

/// The longest IPv6 packet, in a frame.
const LONGEST_FRAME: usize = 14 + 40 + 65_535;

impl SlowPath {
    /// Handles a batch of frames, and returns their count.
    pub(super) fn receive_from_same_host(&mut self) -> usize {
        let shared = std::sync::Arc::clone(&self.shared);
        let Some(mut socket) = shared.sockets.same_host.as_ref() else {
            return 0;
        };
        self.frame.resize(LONGEST_FRAME, 0);
        // The pair's MTU calls for no fragments, so none is kept beyond the batch.
        let mut fragments = IpDefragPool::new();
        for count in 0..BATCH {
            let Ok(length) = socket.read(&mut self.frame) else {
                return count;
            };
            // The kernel also sends ICMP there, and IPv6's multicast.
            if let Some(command) = restart::datagram(&self.frame[..length], &mut fragments)
                && matches!(command, Command::Receive { own, .. } if shared.settings.is_same_host(own))
            {
                self.handle(command);
            }
        }
        BATCH
    }
}
