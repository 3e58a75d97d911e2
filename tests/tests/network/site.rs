//! The network that most tests start from: a dual-stack gateway between two links.

use anyhow::Result;
use sgw::{
    datapath::XdpMode,
    lab::{Gateway, Link, Netns, Veth},
    tunnel::Side,
};
use sgw_tests::rig::{Commands, Peer, Relay};

pub const SIGNALLING: &str = "--s11 127.0.0.1 --s5c 127.0.0.1";
pub const USER_PLANE: &str = "--s1u 10.1.0.1 --s1u fd01::1 --s5u 10.2.0.1 --s5u fd02::1";

/// A link of the gateway's, with the networks `10.N.0.0/24` and `fd0N::/64`. The gateway is host 1.
pub struct Segment {
    /// The gateway's end.
    pub near: Link,
    pub far: Link,
    side: Side,
    network: u8,
}

impl Segment {
    /// The gateway's end has no addresses yet.
    pub fn bare(host: &Netns, name: &str, side: Side, network: u8, veth: Veth) -> Result<Self> {
        let (near, far) = veth.connect((host, name), (&Netns::new()?, "eth0"))?;
        Ok(Self {
            near,
            far,
            side,
            network,
        })
    }

    pub fn new(host: &Netns, name: &str, side: Side, network: u8, veth: Veth) -> Result<Self> {
        let segment = Self::bare(host, name, side, network, veth)?;
        segment.add_addresses()?;
        Ok(segment)
    }

    /// Moves the gateway's end to a device stacked on the link, such as a VLAN.
    pub fn stack(&mut self, upper: &str) -> Result<()> {
        self.near = Link::open(&self.near.netns, upper)?;
        self.near.set_up(true)?;
        self.near.wait_until_running()?;
        self.add_addresses()
    }

    fn add_addresses(&self) -> Result<()> {
        self.near
            .add_address(format!("10.{}.0.1/24", self.network))?;
        self.near.add_address(format!("fd0{}::1/64", self.network))
    }

    pub fn v4(&self, host: u8) -> Result<Peer> {
        let net = format!("10.{}.0.", self.network);
        self.peer(&format!("{net}{host}/24"), &format!("{net}1"))
    }

    pub fn v6(&self, host: u8) -> Result<Peer> {
        let net = format!("fd0{}::", self.network);
        self.peer(&format!("{net}{host}/64"), &format!("{net}1"))
    }

    /// Host 2 in each family.
    pub fn both(&self) -> Result<[Peer; 2]> {
        Ok([self.v4(2)?, self.v6(2)?])
    }

    /// A peer with any address, which knows the gateway as `gateway`.
    pub fn peer(&self, address: &str, gateway: &str) -> Result<Peer> {
        Peer::new(&self.far, address, self.side, (gateway, self.near.mac()?))
    }
}

pub struct Site {
    pub gateway: Gateway,
    pub access: Segment,
    pub core: Segment,
}

impl Site {
    pub fn new(mode: XdpMode) -> Result<Self> {
        Self::with(mode, "")
    }

    /// With more flags for `sgw run`.
    pub fn with(mode: XdpMode, flags: &str) -> Result<Self> {
        Self::on(mode, Veth::default(), flags)
    }

    /// On links of this MTU.
    pub fn with_mtu(mode: XdpMode, mtu: u32) -> Result<Self> {
        Self::on(
            mode,
            Veth {
                mtu,
                ..Veth::default()
            },
            "",
        )
    }

    pub fn on(mode: XdpMode, veth: Veth, flags: &str) -> Result<Self> {
        let (host, access, core) = links_of(veth)?;
        let gateway = start(&host, mode, &format!("{SIGNALLING} {USER_PLANE} {flags}"))?;
        Ok(Self {
            gateway,
            access,
            core,
        })
    }

    /// Runs `case` on a warm downlink tunnel for each pair of families.
    pub fn for_each_family(&self, mut case: impl FnMut(Relay) -> Result<()>) -> Result<()> {
        let (pgws, enbs) = (self.core.both()?, self.access.both()?);
        for pgw in &pgws {
            for enb in &enbs {
                enb.unread()?;
                case(Relay::warm(&self.gateway, pgw, enb)?)?;
            }
        }
        Ok(())
    }
}

/// A namespace for a gateway, which forwards nothing by itself.
pub fn host() -> Result<Netns> {
    sgw_tests::require_root();
    let host = Netns::new()?;
    host.sysctl("net/ipv4/ip_forward", "0")?;
    Ok(host)
}

/// A host with an access and a core link, and no gateway yet.
pub fn links() -> Result<(Netns, Segment, Segment)> {
    links_of(Veth::default())
}

fn links_of(veth: Veth) -> Result<(Netns, Segment, Segment)> {
    let host = host()?;
    let access = Segment::new(&host, "access", Side::Access, 1, veth)?;
    let core = Segment::new(&host, "core", Side::Core, 2, veth)?;
    Ok((host, access, core))
}

/// Starts a gateway, and checks that each of its interfaces got `mode`.
pub fn start(host: &Netns, mode: XdpMode, args: &str) -> Result<Gateway> {
    let args = format!("{args} --xdp-mode {mode} --max-bearers 1000");
    let mut gateway = Gateway::new(sgw_tests::sgw(), host, &args)?;
    gateway.start()?;
    gateway.expect_mode(mode)?;
    Ok(gateway)
}
