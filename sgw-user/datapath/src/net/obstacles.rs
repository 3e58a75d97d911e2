//! What keeps a port from running native XDP, and what to do about each cause.

use super::{
    Channels, Features, Kind, Link, Network,
    drivers::{Queues, Xdp},
    ethtool::{self, Offload},
    namespace,
};

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Obstacle {
    /// The veth's peer has neither GRO nor an XDP program. With its name, if that can be read.
    VethPeer(Option<String>),
    Offloads(Vec<Offload>),
    /// More than half of the channels are in use.
    Channels(Channels),
    /// With the driver's limit.
    Mtu(u32),
    NoXdp,
    NoTransmit,
}

impl Link {
    /// Whether the port is known to drop what native XDP redirects to it, or to run no program
    /// that redirects, as it is set up now.
    pub fn refuses_redirects(&self) -> bool {
        match self.features {
            Some(features) if self.kind == Kind::Veth => !features.transmits(),
            Some(features) if !features.redirects() => true,
            Some(features) if features.transmits() => false,
            // Many drivers report that they transmit only once they have a program.
            Some(_) => self.has_native_program() || self.driver.xdp == Xdp::ReceiveOnly,
            None => self.driver.xdp != Xdp::Full,
        }
    }

    pub fn has_native_program(&self) -> bool {
        matches!(self.program, Some((crate::XdpMode::Native, _)))
    }

    /// The largest MTU at which the driver takes our program on this kernel, if there is a limit.
    pub fn native_mtu_limit(&self) -> Option<u32> {
        // A driver that a setting keeps from XDP reports no features at all.
        let may_have_it = |it: Features| it.receives_multi_buffer() || !it.redirects();
        let has_multi_buffer = self.driver.multi_buffer && self.features.is_some_and(may_have_it);
        self.driver.max_mtu.filter(|_| !has_multi_buffer)
    }
}

impl Obstacle {
    /// All that is known to stand in the port's way. A start may still find more by trying.
    pub fn find(network: &Network, port: &Link) -> Vec<Self> {
        if port.kind == Kind::Veth {
            return Self::of_veth(network, port).into_iter().collect();
        }
        let offloads = ethtool::active_offloads(&port.name, port.driver.refused_offloads);
        Self::of_nic(port, offloads, ethtool::channels(&port.name))
    }

    /// Kernels before 6.3 do not say whether a veth transmits, so the peer is looked at.
    fn of_veth(network: &Network, veth: &Link) -> Option<Self> {
        if veth.features.is_some_and(Features::transmits) {
            return None;
        }
        let peer = namespace::with_veth_peer(network, veth, |peer| {
            let has_gro = !ethtool::active_offloads(&peer.name, &[Offload::Gro]).is_empty();
            (peer.name.clone(), has_gro || peer.has_native_program())
        });
        let is_refusing = veth.features.is_some() || matches!(peer, Some((_, false)));
        is_refusing.then(|| Self::VethPeer(peer.map(|(name, _)| name)))
    }

    /// `offloads` are those that the driver refuses and that are on.
    pub fn of_nic(port: &Link, offloads: Vec<Offload>, channels: Option<Channels>) -> Vec<Self> {
        let refuses = port.refuses_redirects();
        match port.driver.xdp {
            Xdp::None if refuses => return vec![Self::NoXdp],
            Xdp::ReceiveOnly if refuses => return vec![Self::NoTransmit],
            _ if port.has_native_program() && refuses => return vec![Self::NoTransmit],
            _ if port.has_native_program() => return Vec::new(),
            _ => {}
        }
        let lacks_spares =
            |it: &Channels| port.driver.queues == Queues::Spare && 2 * it.count > it.max;
        let mut found = Vec::new();
        found.extend((!offloads.is_empty()).then_some(Self::Offloads(offloads)));
        found.extend(channels.filter(lacks_spares).map(Self::Channels));
        // No setting explains the refusal, or none can end it.
        if (refuses && found.is_empty())
            || channels.filter(lacks_spares).is_some_and(|it| it.max < 2)
        {
            return vec![Self::NoXdp];
        }
        let limit = port.native_mtu_limit().filter(|limit| port.mtu > *limit);
        found.extend(limit.map(Self::Mtu));
        found
    }

    /// Whether an attach would succeed all the same, and the redirected frames be lost.
    pub fn loses_frames(&self) -> bool {
        matches!(self, Self::VethPeer(_) | Self::NoTransmit)
    }

    pub fn cause(&self, port: &Link) -> String {
        let name = &port.name;
        match self {
            Self::VethPeer(_) => {
                format!("the peer of the veth {name} drops what native XDP redirects to it")
            }
            Self::Offloads(offloads) => {
                let flags: Vec<_> = offloads.iter().map(|offload| offload.flag()).collect();
                let flags = flags.join(" and ");
                format!("the driver of {name} refuses native XDP with {flags} on")
            }
            Self::Channels(Channels { count, max, .. }) => format!(
                "{name} uses {count} of its {max} channels, and native XDP needs half of them free"
            ),
            Self::Mtu(limit) => format!(
                "the MTU of {name} is {}, and its driver takes native XDP only up to {limit}",
                port.mtu
            ),
            Self::NoXdp => format!("the driver of {name} has no native XDP redirect"),
            Self::NoTransmit => {
                format!("the driver of {name} cannot send what native XDP redirects to it")
            }
        }
    }

    pub fn advice(&self, port: &Link) -> String {
        let name = &port.name;
        match self {
            Self::VethPeer(Some(peer)) if port.lower.is_some() => {
                format!("ethtool -K {peer} gro on")
            }
            Self::VethPeer(peer) => format!(
                "ethtool -K {} gro on, in the peer's namespace",
                peer.as_deref().unwrap_or("PEER")
            ),
            Self::Offloads(offloads) => ethtool::offloads_command(name, offloads, false),
            Self::Channels(channels) => channels.command(name, channels.max / 2),
            Self::Mtu(limit) => {
                format!("ip link set {name} mtu {limit}, and the same on its peers")
            }
            Self::NoXdp | Self::NoTransmit => {
                "for full speed, use a NIC and kernel that have native XDP redirect".to_owned()
            }
        }
    }

    /// The cause and the advice in one sentence.
    pub fn describe(&self, port: &Link) -> String {
        format!("{} ({})", self.cause(port), self.advice(port))
    }
}

#[cfg(test)]
mod tests {
    use super::{
        Obstacle::{Mtu, NoTransmit, NoXdp, Offloads},
        *,
    };
    use crate::{XdpMode, net::drivers::Driver};

    /// The bits of `NETDEV_A_DEV_XDP_FEATURES`: none, redirect, and that with multi-buffer.
    const NOTHING: Option<u64> = Some(0);
    const REDIRECT: Option<u64> = Some(0b11);
    const MULTI_BUFFER: Option<u64> = Some(0b110_0111);
    const OLD_KERNEL: Option<u64> = None;

    fn port(driver: &str, mtu: u32, features: Option<u64>) -> Link {
        let mut link = Link::from(netlink_packet_route::link::LinkMessage::default());
        (link.name, link.kind, link.mtu) = ("eth0".into(), Kind::Port, mtu);
        (link.driver, link.features) = (Driver::named(driver), features.map(Features));
        link
    }

    fn obstacles(port: &Link) -> Vec<Obstacle> {
        Obstacle::of_nic(port, Vec::new(), None)
    }

    #[test]
    fn each_driver_has_its_mtu_limit() {
        for (driver, mtu, features, limit) in [
            ("igc", 1500, REDIRECT, None),
            ("igc", 1501, REDIRECT, Some(1500)),
            ("st_gmac", 1600, OLD_KERNEL, Some(1500)),
            ("igb", 3046, REDIRECT, None),
            ("igb", 9000, REDIRECT, Some(3046)),
            ("i40e", 9000, OLD_KERNEL, Some(3046)),
            ("i40e", 9000, MULTI_BUFFER, None),
            ("virtio_net", 9000, REDIRECT, Some(3506)),
            ("brand_new", 9000, REDIRECT, None),
        ] {
            let expected = Vec::from_iter(limit.map(Mtu));
            assert_eq!(
                obstacles(&port(driver, mtu, features)),
                expected,
                "{driver}"
            );
        }
    }

    #[test]
    fn a_setting_that_hides_the_features_is_named_instead_of_the_nic() {
        let channels = |count| Channels {
            count,
            max: 8,
            are_combined: true,
        };
        let ena = port("ena", 9001, NOTHING);
        let found = Obstacle::of_nic(&ena, Vec::new(), Some(channels(8)));
        assert_eq!(found, [Obstacle::Channels(channels(8)), Mtu(3498)]);
        assert_eq!(found[0].advice(&ena), "ethtool -L eth0 combined 4");
        let ena = port("ena", 1500, REDIRECT);
        assert_eq!(Obstacle::of_nic(&ena, Vec::new(), Some(channels(4))), []);

        let mlx5 = port("mlx5_core", 9000, NOTHING);
        let found = Obstacle::of_nic(&mlx5, vec![Offload::Lro], Some(channels(8)));
        assert_eq!(found, [Offloads(vec![Offload::Lro])]);
        assert_eq!(found[0].advice(&mlx5), "ethtool -K eth0 lro off");
        assert_eq!(obstacles(&port("brand_new", 1500, NOTHING)), [NoXdp]);
    }

    #[test]
    fn a_driver_that_cannot_transmit_is_known_on_every_kernel() {
        for driver in ["mlx4_en", "ixgbevf", "nfp"] {
            for features in [OLD_KERNEL, Some(1), REDIRECT] {
                assert_eq!(obstacles(&port(driver, 1500, features)), [NoTransmit]);
            }
        }
        // Any other shows it once it has a program.
        let mut unknown = port("brand_new", 1500, REDIRECT);
        assert_eq!(obstacles(&unknown), []);
        unknown.program = Some((XdpMode::Native, 1));
        assert_eq!(obstacles(&unknown), [NoTransmit]);
    }
}
