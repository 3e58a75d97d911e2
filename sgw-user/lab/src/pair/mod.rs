//! An active and a standby gateway, with their store and a keepalived each, in place of a
//! [`Lab`]'s one gateway.

mod demo;
mod programs;

use std::{
    fs,
    net::{IpAddr, SocketAddr},
};

use anyhow::{Result, anyhow};
pub use demo::Failover;
use programs::Keepalived;
pub use programs::Store;
use serde_json::Value;

use crate::{Gateway, Host, Lab, Net, wait_for, wait_until};

/// The host numbers of the two gateways' own addresses, and of the store.
const HOSTS: [u8; 2] = [201, 202];
const STORE: u8 = 203;
const STORE_PORT: u16 = 6379;

/// One of the pair's two machines.
#[derive(Debug)]
pub struct Machine {
    /// Its gateway.
    pub sgw: Gateway,
    /// Its place on the access segment.
    pub access: Host,
    /// Its place on the core segment.
    pub core: Host,
    /// Its place on the segment of the store.
    pub data: Host,
    keepalived: Keepalived,
}

impl Machine {
    /// Unplugs these links from their switches, or plugs them in again. They keep their carrier.
    pub fn plug(&self, nets: &[Net], is_plugged: bool) -> Result<()> {
        nets.iter().try_for_each(|&net| {
            let host = [&self.access, &self.core, &self.data][net as usize];
            match is_plugged {
                true => host.port.set(&format!("master {}", host.link.name)),
                false => host.port.set("nomaster"),
            }
        })
    }

    /// Unplugs every link, as nearly at once as can be. To its peers the machine has died.
    pub fn cut_off(&self) -> Result<()> {
        let ports = [&self.data, &self.access, &self.core].map(|host| &host.port);
        let lines = ports.map(|port| format!("link set dev {} nomaster", port.name));
        ports[0].netns.ip(&lines.join("\n")).map(drop)
    }

    /// What `sgw status --json` prints, or `null` while the gateway does not answer.
    pub fn status(&self) -> Value {
        self.sgw.json("status").unwrap_or_default()
    }

    /// Whether it is the active gateway, and keepalived has given it the addresses.
    pub fn serves(&self) -> bool {
        let status = self.status();
        status["role"] == "active" && status["replication"]["has_addresses"] == true
    }
}

/// Two machines and their store. Dropping it ends their processes.
#[derive(Debug)]
pub struct Pair {
    /// The first is the one that [`Pair::start`] makes active.
    pub machines: [Machine; 2],
    /// The store, which runs from the beginning.
    pub store: Store,
    /// The store's place on its segment.
    pub store_host: Host,
}

impl Pair {
    /// Every link of a machine.
    pub const ALL_LINKS: [Net; 3] = [Net::Access, Net::Core, Net::Data];

    /// Builds the pair in a lab whose gateway has not been started, and starts no gateway.
    pub fn prepare(lab: &mut Lab) -> Result<Self> {
        let addresses = [&lab.access, &lab.core].map(|host| host.address);
        for host in [&lab.access, &lab.core] {
            let name = &host.link.name;
            host.netns.ip(&format!("address flush dev {name}"))?;
        }
        let store_host = lab.network.add_host("store", Net::Data, STORE)?;
        let address = SocketAddr::new(store_host.address, STORE_PORT);
        let store = Store::start(&store_host.netns, address, "")?;
        let [first, second] = HOSTS.map(|number| machine(lab, number, addresses, address));
        Ok(Self {
            machines: [first?, second?],
            store,
            store_host,
        })
    }

    /// Starts both gateways, and waits until the first serves and the second is in sync.
    pub fn start(&mut self) -> Result<()> {
        self.machines[0].sgw.spawn()?;
        self.wait_until("the first gateway to serve", || self.machines[0].serves())?;
        self.machines[1].sgw.spawn()?;
        self.settle().map(drop)
    }

    /// Waits until one gateway serves and the other is in sync, and returns which one serves.
    pub fn settle(&self) -> Result<usize> {
        let active = wait_for("one active gateway and a standby in sync", || {
            let statuses = self.machines.each_ref().map(Machine::status);
            let is = |index: usize, role: &str| {
                let (status, details) = (&statuses[index], &statuses[index]["replication"]);
                status["role"] == role
                    && details["in_sync"] == true
                    && details["partner_reachable"] == true
                    && details["has_addresses"] == (role == "active")
            };
            Ok((0..2).find(|&index| is(index, "active") && is(1 - index, "standby")))
        });
        active.map_err(|error| self.explain(error))
    }

    /// [`wait_until`], with the logs in the error.
    pub fn wait_until(&self, what: &str, mut holds: impl FnMut() -> bool) -> Result<()> {
        wait_until(what, || Ok(holds())).map_err(|error| self.explain(error))
    }

    /// Lets the two machines reach each other's own addresses, or not. VRRP is not affected.
    pub fn link_partners(&self, is_linked: bool) -> Result<()> {
        let verb = if is_linked { "delete" } else { "add" };
        for (index, machine) in self.machines.iter().enumerate() {
            let other = &self.machines[1 - index];
            let data_v6 = Net::Data.address(crate::Family::V6, HOSTS[1 - index]);
            for address in [
                other.access.address,
                other.core.address,
                other.data.address,
                data_v6,
            ] {
                machine
                    .sgw
                    .netns
                    .ip(&format!("route {verb} blackhole {address}"))?;
            }
        }
        Ok(())
    }

    /// Adds the ends of all logs to an error.
    pub fn explain(&self, error: anyhow::Error) -> anyhow::Error {
        let mut text = format!("{error:#}");
        for (index, machine) in self.machines.iter().enumerate() {
            let vrrp = machine.keepalived.log();
            let vrrp: Vec<_> = vrrp.lines().collect();
            let vrrp = vrrp[vrrp.len().saturating_sub(10)..].join("\n");
            let log = machine.sgw.log_tail();
            text += &format!(
                "\nThe log of gateway {index} ends:\n{log}\nThat of its keepalived:\n{vrrp}"
            );
        }
        anyhow!(text)
    }
}

fn machine(lab: &mut Lab, number: u8, shared: [IpAddr; 2], store: SocketAddr) -> Result<Machine> {
    let access = lab.network.add_host("SGW", Net::Access, number)?;
    let netns = access.netns.clone();
    let core = lab.network.join("SGW", &netns, Net::Core, number)?;
    let data = lab.network.join("SGW", &netns, Net::Data, number)?;
    let args = format!("{} --replicate redis://{store}", lab.sgw.args.join(" "));
    let sgw = Gateway::new(&lab.sgw.binary, &netns, &args)?;
    fs::create_dir(sgw.state_dir())?;
    let with_prefix =
        |address: IpAddr| format!("{address}/{}", if address.is_ipv4() { 24 } else { 64 });
    let replacements = [
        ("eth1", access.link.name.clone()),
        ("eth2", core.link.name.clone()),
        ("10.1.0.1/24", with_prefix(shared[0])),
        ("10.2.0.1/24", with_prefix(shared[1])),
        ("/var/lib/sgw", sgw.state_dir().display().to_string()),
    ];
    Ok(Machine {
        keepalived: Keepalived::start(&netns, &replacements)?,
        sgw,
        access,
        core,
        data,
    })
}
