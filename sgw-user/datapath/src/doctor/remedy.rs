//! The fixes that `sgw doctor --fix` may apply: those that concern this machine alone, and change
//! neither what it accepts nor where it sends it. An MTU, an address or a route is never one.

use std::{fmt, fs};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use crate::net::{
    Netlink, Network,
    ethtool::{self, Offload},
    interrupts, namespace,
};

pub const JIT_SYSCTL: &str = "/proc/sys/net/core/bpf_jit_enable";

/// A change of one setting. Remedies sort into an order that works, and display as a command.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Remedy {
    setting: Setting,
    device: String,
    /// The inode of the network namespace in which the device has that name.
    namespace: u64,
    command: String,
}

/// In the order in which they are changed: a new channel count makes new interrupts, and some
/// drivers set the receive hash up again with it.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Setting {
    Jit,
    OffloadsOff(Vec<Offload>),
    /// GRO on the peer of a veth.
    PeerGro,
    Channels(u32),
    HashPorts {
        v6: bool,
    },
    /// Gives the queues' interrupts to the CPUs in turn; if a port is named, only to the CPUs
    /// below its channel count.
    Interrupts(Option<String>),
}

impl Setting {
    /// The CPU that this gives each interrupt of `device`.
    pub fn affinities(&self, device: &str) -> Vec<(u32, u32)> {
        let mut cpus = interrupts::online_cpus();
        if let Self::Interrupts(Some(egress)) = self
            && let Some(channels) = ethtool::channels(egress)
        {
            cpus.retain(|cpu| *cpu < channels.count);
        }
        let numbers = interrupts::of_device(device)
            .into_iter()
            .map(|it| it.number);
        numbers.zip(cpus.into_iter().cycle()).collect()
    }
}

impl Remedy {
    pub(super) fn new(device: &str, setting: Setting, command: String) -> Self {
        Self {
            setting,
            device: device.to_owned(),
            namespace: namespace::own_inode(),
            command,
        }
    }

    /// Whether most drivers reset the link for this change.
    pub fn resets_link(&self) -> bool {
        matches!(self.setting, Setting::OffloadsOff(_) | Setting::Channels(_))
    }

    /// Makes the change. It lasts until the next boot.
    pub fn apply(&self) -> Result<()> {
        ensure!(
            self.namespace == namespace::own_inode(),
            "the gateway runs in another network namespace: run this command there"
        );
        let device = &self.device;
        match &self.setting {
            Setting::Jit => fs::write(JIT_SYSCTL, "1")?,
            Setting::OffloadsOff(offloads) => ethtool::set_offloads(device, offloads, false)?,
            Setting::PeerGro => {
                let network = Network::read(&mut Netlink::route()?)?;
                let veth = network.named(device).context("the veth has gone")?;
                let done = namespace::with_veth_peer(&network, veth, |peer| {
                    // The kernel notes that a veth takes redirected frames only when GRO changes
                    // while both ends are up.
                    ethtool::set_offloads(&peer.name, &[Offload::Gro], false)?;
                    ethtool::set_offloads(&peer.name, &[Offload::Gro], true)
                });
                done.context("the peer's namespace is out of reach")??;
            }
            Setting::Channels(count) => ethtool::set_channels(device, *count)?,
            Setting::HashPorts { v6 } => ethtool::hash_udp_ports(device, *v6)?,
            Setting::Interrupts(_) => {
                for (interrupt, cpu) in self.setting.affinities(device) {
                    interrupts::pin(interrupt, cpu)?;
                }
            }
        }
        Ok(())
    }
}

impl fmt::Display for Remedy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.command)
    }
}
