//! The slow path's use of [`crate::mmsg`].

use socket2::Socket;

pub use crate::mmsg::BATCH as SIZE;
use crate::mmsg::{self, Ancillary, Datagram};

pub struct Inbox(mmsg::Inbox);

impl Inbox {
    pub fn new() -> Self {
        Self(mmsg::Inbox::new(Ancillary::Tos))
    }

    /// Gives `each` what has come, without waiting, and says how many that was.
    pub fn receive(&mut self, socket: &Socket, each: impl FnMut(Datagram<'_>)) -> usize {
        let count = self.0.receive(socket).unwrap_or(0);
        self.0.iter().for_each(each);
        count
    }
}
