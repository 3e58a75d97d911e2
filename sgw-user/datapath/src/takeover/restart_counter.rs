//! A copy of the GTP-C restart counter in the maps. It outlives the state directory, so a gateway
//! that starts with an empty one can count on from it, and its peers see a restart.

use std::sync::atomic::Ordering::SeqCst;

use super::old_maps::OldMaps;
use crate::{
    Datapath, Settings,
    identity::Owner,
    net::{Netlink, Network},
};

impl Datapath {
    /// Keeps the restart counter for [`Self::last_restart_counter`].
    pub fn set_restart_counter(&self, counter: u8) {
        let meta = self.threads.shared.maps.meta();
        meta.restart_counter.store(u64::from(counter) + 1, SeqCst);
    }

    /// The restart counter that this gateway's running programs hold, if there are any. Whatever
    /// keeps them from being read is left for [`Self::start`] to report.
    pub fn last_restart_counter(settings: &Settings) -> Option<u8> {
        let network = Network::read(&mut Netlink::route().ok()?).ok()?;
        let owner = Owner::new(settings);
        network.links.values().find_map(|link| {
            let maps = OldMaps::open(&owner.program_on(link).ok()??).ok()?;
            let stored = maps.meta()?.restart_counter.load(SeqCst);
            stored.checked_sub(1)?.try_into().ok()
        })
    }
}
