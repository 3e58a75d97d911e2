//! A store and a standby for a gateway under test.

use std::net::{Ipv4Addr, SocketAddr};

use anyhow::Result;

use super::testbed::Testbed;
use crate::{Gateway, Netns, Store, Veth, wait_until};

/// The names in the results of a gateway without and with replication.
pub const NAMES: [&str; 2] = ["alone", "with standby"];

/// Both run in a namespace at the far end of one veth pair, on whichever CPUs are free.
pub struct Standby {
    _gateway: Gateway,
    _store: Store,
}

impl Standby {
    /// Restarts the testbed's gateway as the active one of a pair.
    pub fn start(testbed: &mut Testbed) -> Result<Self> {
        let (active, netns) = (testbed.runner.own()?, Netns::new()?);
        let veth = Veth {
            gro: false,
            tx_offloads: true,
            ..Veth::default()
        };
        let (near, far) = veth.connect((&active.netns, "store"), (&netns, "store"))?;
        near.add_address("198.18.9.1/24")?;
        far.add_address("198.18.9.2/24")?;
        let address = SocketAddr::new(Ipv4Addr::new(198, 18, 9, 2).into(), 6379);
        let store = Store::start(&netns, address, "")?;
        // The generator saturates the CPUs, and that must not cause a failover.
        let flags = format!("--replicate redis://{address} --replicate-lease 5s");
        active.stop()?;
        active.args.extend(flags.split(' ').map(String::from));
        active.start()?;

        let args = format!("{} --interface lo", active.args.join(" "));
        let mut standby = Gateway::new(&active.binary, &netns, &args)?;
        standby.spawn()?;
        wait_until("the standby to be in sync", || {
            Ok(active.json("status")?["replication"]["in_sync"] == true)
        })
        .map_err(|error| standby.explain(error))?;
        Ok(Self {
            _gateway: standby,
            _store: store,
        })
    }
}
