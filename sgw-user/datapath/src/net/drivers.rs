//! What each NIC driver needs for native XDP.
//!
//! The rows follow the source of Linux 6.12 with pages of 4 KiB: each driver's `ndo_bpf`,
//! `ndo_xdp_xmit` and `ndo_change_mtu`. `docs/drivers.md` shows them, and a test keeps it current.

use super::ethtool::Offload::{self, HardwareGro, Lro};

#[derive(Debug, PartialEq, Eq)]
pub struct Driver {
    /// As `ethtool -i` shows them.
    pub names: &'static [&'static str],
    pub xdp: Xdp,
    /// The largest MTU at which the driver takes a program without multi-buffer XDP.
    pub max_mtu: Option<u32>,
    /// The driver has multi-buffer XDP, and so no such limit, on kernels that report it.
    pub multi_buffer: bool,
    /// The MTU cannot rise while a program is attached.
    pub locks_mtu: bool,
    pub queues: Queues,
    /// The driver refuses a program while one of these is on.
    pub refused_offloads: &'static [Offload],
    pub link_reset: LinkReset,
    /// The tests run this driver. The other rows were only read.
    pub is_tested: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Xdp {
    None,
    /// It runs programs, but has no `ndo_xdp_xmit` to send a redirected frame with.
    ReceiveOnly,
    Full,
}

/// How the driver finds a transmit queue for a redirected frame.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Queues {
    /// Every CPU has one, or shares one.
    Any,
    /// By the CPU's number. A frame from a CPU that is not below the channel count is refused.
    ByCpu,
    /// XDP takes a second queue for each channel, so half of the channels must be unused.
    Spare,
}

/// When the driver stops and restarts the device, which interrupts all traffic on it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LinkReset {
    Never,
    /// At the first attach and at the detach, but not when one program replaces another.
    FirstAndLast,
    EveryProgram,
}

impl Driver {
    /// A driver that is not in the table. What it refuses, a start finds by trying.
    pub const UNKNOWN: Self = Self {
        names: &[],
        xdp: Xdp::Full,
        max_mtu: None,
        multi_buffer: false,
        locks_mtu: false,
        queues: Queues::Any,
        refused_offloads: &[Lro],
        link_reset: LinkReset::FirstAndLast,
        is_tested: false,
    };

    pub fn named(name: &str) -> &'static Self {
        let known = DRIVERS.iter().find(|driver| driver.names.contains(&name));
        known.unwrap_or(&Self::UNKNOWN)
    }

    pub fn is_known(&self) -> bool {
        !self.names.is_empty()
    }
}

/// What most rows have.
const USUAL: Driver = Driver {
    refused_offloads: &[],
    ..Driver::UNKNOWN
};

#[rustfmt::skip]
pub const DRIVERS: &[Driver] = &[
    Driver { names: &["veth"], link_reset: LinkReset::Never, is_tested: true, ..USUAL },
    Driver { names: &["tun"], link_reset: LinkReset::Never, is_tested: true, ..USUAL },
    Driver { names: &["virtio_net"], max_mtu: Some(3506), multi_buffer: true,
             link_reset: LinkReset::Never, is_tested: true, ..USUAL },
    Driver { names: &["igb"], max_mtu: Some(3046), locks_mtu: true, is_tested: true, ..USUAL },
    Driver { names: &["e1000e"], xdp: Xdp::None, is_tested: true, ..USUAL },
    Driver { names: &["igc"], max_mtu: Some(1500), link_reset: LinkReset::EveryProgram, ..USUAL },
    Driver { names: &["ixgbe"], max_mtu: Some(3050), refused_offloads: &[Lro], ..USUAL },
    Driver { names: &["i40e"], max_mtu: Some(3046), multi_buffer: true, queues: Queues::ByCpu,
             ..USUAL },
    Driver { names: &["ice"], max_mtu: Some(3046), multi_buffer: true, ..USUAL },
    Driver { names: &["mlx5_core"], max_mtu: Some(3498), multi_buffer: true, queues: Queues::ByCpu,
             refused_offloads: &[Lro, HardwareGro], ..USUAL },
    Driver { names: &["bnxt_en"], link_reset: LinkReset::EveryProgram, ..USUAL },
    Driver { names: &["st_gmac", "st_xgmac", "st_mac100"], max_mtu: Some(1500), ..USUAL },
    Driver { names: &["vmxnet3"], max_mtu: Some(3494), ..USUAL },
    Driver { names: &["ena"], max_mtu: Some(3498), queues: Queues::Spare, ..USUAL },
    Driver { names: &["gve"], max_mtu: Some(2032), queues: Queues::Spare, refused_offloads: &[Lro],
             link_reset: LinkReset::EveryProgram, ..USUAL },
    // It passes the program on to its VF, whose driver may reset.
    Driver { names: &["hv_netvsc"], max_mtu: Some(3506), refused_offloads: &[Lro], ..USUAL },
    Driver { names: &["mana"], max_mtu: Some(3506), link_reset: LinkReset::Never, ..USUAL },
    Driver { names: &["mlx4_en", "ixgbevf", "nfp", "nfp_netvf", "nicvf"], xdp: Xdp::ReceiveOnly,
             ..USUAL },
    Driver { names: &["e1000", "igbvf", "iavf", "fm10k"], xdp: Xdp::None, ..USUAL },
];

#[cfg(test)]
mod tests {
    use super::*;

    /// The driver's line in the manual.
    fn row(driver: &Driver) -> String {
        let names: Vec<_> = driver.names.iter().map(|it| format!("`{it}`")).collect();
        let names = names.join(", ");
        let source = if driver.is_tested { "run" } else { "read" };
        match driver.xdp {
            Xdp::None => return format!("| {names} | no | | | | | {source} |"),
            Xdp::ReceiveOnly => return format!("| {names} | cannot send | | | | | {source} |"),
            Xdp::Full => {}
        }
        let mtu = match (driver.max_mtu, driver.multi_buffer, driver.locks_mtu) {
            (None, ..) => "any".to_owned(),
            (Some(mtu), true, _) => format!("{mtu}, or any with multi-buffer"),
            (Some(mtu), _, true) => format!("{mtu}, set before the attach"),
            (Some(mtu), ..) => mtu.to_string(),
        };
        let channels = match driver.queues {
            Queues::Any => "any",
            Queues::ByCpu => "one for each CPU",
            Queues::Spare => "half the maximum",
        };
        let offloads = driver.refused_offloads.iter();
        let offloads: Vec<_> = offloads.map(|it| format!("`{}` ", it.flag())).collect();
        let reset = match driver.link_reset {
            LinkReset::Never => "never",
            LinkReset::FirstAndLast => "attach, detach",
            LinkReset::EveryProgram => "every start",
        };
        let offloads = offloads.concat();
        format!("| {names} | yes | {mtu} | {channels} | {offloads}| {reset} | {source} |")
    }

    #[test]
    fn the_manual_has_every_driver_as_the_table_does() {
        let manual = include_str!("../../../../docs/drivers.md");
        let rows: Vec<_> = DRIVERS.iter().map(row).collect();
        let rows = rows.join("\n");
        assert!(manual.contains(&rows), "the table should be:\n{rows}");
    }
}
