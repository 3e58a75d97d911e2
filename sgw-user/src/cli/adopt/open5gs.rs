//! Works out the gateway's settings from Open5GS's files.

use std::{
    net::{IpAddr, ToSocketAddrs},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use nix::{ifaddrs::getifaddrs, net::if_::InterfaceFlags};
use sgw_tunnel::Addresses;
use sgw_wire::{gtpu, gtpv2};
use toml::{Table, Value};

use super::yaml::Node;

/// Where the packages and `ninja install` put the files.
const DIRECTORIES: [&str; 2] = ["/etc/open5gs", "/usr/local/etc/open5gs"];
/// The values of `source_interface` (TS 29.244 8.2.2).
const ACCESS: &str = "0";
const CORE: &str = "1";

/// The keys of the gateway's config file that follow from Open5GS's.
pub(super) const KEYS: [&str; 10] = [
    "s11",
    "s5c",
    "s1u",
    "s5u",
    "advertise-s11",
    "advertise-s5c",
    "advertise-s1u",
    "advertise-s5u",
    "same-host-pgw",
    "prefer-ipv6",
];

#[derive(clap::Args)]
pub(super) struct Source {
    /// The directory of sgwc.yaml and sgwu.yaml [default: /etc/open5gs, or /usr/local/etc/open5gs]
    #[arg(long, value_name = "DIR")]
    dir: Option<PathBuf>,
    /// Take this GTP-C address in place of sgwc.yaml's; once for each family
    #[arg(long, value_name = "IP")]
    gtpc: Vec<IpAddr>,
    /// Take this GTP-U address in place of sgwu.yaml's; once for each family
    #[arg(long, value_name = "IP")]
    gtpu: Vec<IpAddr>,
}

pub(super) struct Translation {
    pub directory: PathBuf,
    pub settings: Table,
    /// What the operator should know.
    pub notes: Vec<String>,
    /// An address in the settings that this host does not have.
    pub foreign: Option<IpAddr>,
}

/// An entry of `gtpc.server` or `gtpu.server`.
struct Server {
    local: Vec<IpAddr>,
    advertised: Vec<IpAddr>,
    source_interface: Option<String>,
}

impl Source {
    pub fn translate(&self) -> Result<Translation> {
        let mut usual = DIRECTORIES.iter().map(PathBuf::from);
        let found = (self.dir.clone()).or_else(|| usual.find(|it| it.join("sgwc.yaml").exists()));
        let directory = found.with_context(|| {
            let usual = DIRECTORIES.join(" or ");
            format!("there is no sgwc.yaml in {usual}; name its directory with --dir")
        })?;
        let (sgwc, sgwu) = (
            File::read(&directory, "sgwc")?,
            File::read(&directory, "sgwu")?,
        );
        let control = sgwc.servers("gtpc", gtpv2::PORT, &self.gtpc)?;
        let user = sgwu.servers("gtpu", gtpu::PORT, &self.gtpu)?;
        // The other nodes' files are only hints, and need not be on this host.
        let hint = |node, paths| {
            let file = File::read(&directory, node).ok()?;
            Some(file.hosts(paths)).filter(|hosts| !hosts.is_empty())
        };

        let (s5c, _) = choose(control.iter());
        let named = hint("mme", ["mme.gtpc.client.sgwc", "sgwc.gtpc"]);
        let listed = control.iter().flat_map(|server| &server.local);
        let named = listed.filter(|address| named.iter().flatten().any(|it| it == *address));
        let s11 = first_of_each_family(named.copied()).or(s5c);
        let [(s1u, advertised_s1u), (s5u, advertised_s5u)] = [ACCESS, CORE].map(|side| {
            let rank = |server: &&Server| match server.source_interface.as_deref() {
                Some(its) if its == side => 0,
                None => 1,
                Some(_) => 2,
            };
            let best = user.iter().map(|server| rank(&server)).min();
            choose(user.iter().filter(|server| Some(rank(server)) == best))
        });

        let mut settings = Table::new();
        let addresses = [s11, s5c, s1u, s5u];
        let advertised = [advertised_s1u, advertised_s5u];
        let values = addresses
            .into_iter()
            .chain([Addresses::default(); 2])
            .chain(advertised);
        for (key, addresses) in KEYS.into_iter().zip(values) {
            let texts: Vec<_> = addresses.iter().map(|it| it.to_string()).collect();
            match &texts[..] {
                [] => None,
                [one] => settings.insert(key.into(), one.as_str().into()),
                _ => settings.insert(key.into(), texts.into()),
            };
        }
        // The setting does no harm to PGWs elsewhere, so it is left out only if the files say so.
        let upfs = hint("upf", ["upf.gtpu.server", "upf.gtpu"]);
        if upfs.is_none_or(|upfs| upfs.into_iter().any(is_local)) {
            settings.insert("same-host-pgw".into(), Value::Boolean(true));
        }
        let is_dual_stack = addresses.iter().any(|it| it.iter().count() == 2);
        if is_dual_stack && !sgwc.is_set("prefer_ipv4") {
            settings.insert("prefer-ipv6".into(), Value::Boolean(true));
        }

        let used: Vec<_> = addresses.iter().flat_map(|it| it.iter()).collect();
        let foreign = used.iter().copied().find(|address| !is_local(*address));
        let mut notes = Vec::from_iter(foreign.map(|it| format!("This host does not have {it}.")));
        let listed = control.iter().chain(&user).flat_map(|server| &server.local);
        notes.extend(listed.filter(|it| !used.contains(it)).map(|address| {
            format!("{address} is left out: an interface has one address in each family.")
        }));
        if s1u.iter().all(|address| address.is_loopback()) {
            notes.push(
                "S1-U is on loopback, where only an eNodeB on this host reaches it, by the slow \
                 path. For others, give the address of their link with --gtpu."
                    .into(),
            );
        }
        let sgwus = sgwc.hosts(["sgwc.pfcp.client.sgwu", "sgwu.pfcp"]);
        notes.extend(sgwus.into_iter().filter(|it| !is_local(*it)).map(|address| {
            format!("The SGW-U at {address} will be unused: this gateway relays on its own host.")
        }));
        Ok(Translation {
            directory,
            settings,
            notes,
            foreign,
        })
    }
}

/// Like Open5GS, takes the first address of each family. Returns those, and what is advertised in
/// their place.
fn choose<'a>(servers: impl Iterator<Item = &'a Server>) -> (Addresses, Addresses) {
    let (mut local, mut advertised) = (Addresses::default(), Addresses::default());
    for server in servers {
        let new = server
            .local
            .iter()
            .filter(|it| local.towards(**it).is_none());
        let new = first_of_each_family(new.copied());
        let all = first_of_each_family(server.advertised.iter().copied());
        let differing = new
            .iter()
            .filter_map(|own| all.towards(own).filter(|it| *it != own));
        (local, advertised) = (local.or(new), advertised.or(differing.collect()));
    }
    (local, advertised)
}

fn first_of_each_family(addresses: impl DoubleEndedIterator<Item = IpAddr>) -> Addresses {
    addresses.rev().collect()
}

fn is_local(address: IpAddr) -> bool {
    address.is_loopback() || address.is_unspecified() || sgw_datapath::is_on_this_host(address)
}

/// The config file of one of Open5GS's daemons.
struct File {
    node: &'static str,
    root: Node,
}

impl File {
    fn read(directory: &Path, node: &'static str) -> Result<Self> {
        let root = Node::read(&directory.join(format!("{node}.yaml")))?;
        Ok(Self { node, root })
    }

    /// Whether a switch under `global.parameter` is on. Before 2.7 there was no `global`.
    fn is_set(&self, key: &str) -> bool {
        let paths = ["global.parameter", "parameter"].map(|path| format!("{path}.{key}"));
        let mut values = paths.iter().flat_map(|path| self.root.texts(path));
        values.any(|value| ["true", "yes", "1"].contains(&&*value.to_lowercase()))
    }

    /// The addresses that can be found for some entries. `paths` has their place since Open5GS 2.7,
    /// and the one before.
    fn hosts(&self, paths: [&str; 2]) -> Vec<IpAddr> {
        let entries = paths.map(|path| self.root.find(path)).concat();
        let addresses = entries.into_iter().flat_map(|entry| self.addresses(entry));
        addresses.flatten().collect()
    }

    /// The servers of `gtpc` or `gtpu`, unless the flag of that name has `given` addresses.
    fn servers(&self, section: &str, port: u16, given: &[IpAddr]) -> Result<Vec<Server>> {
        let path = format!("{}.{section}", self.node);
        let mut entries = self.root.find(&format!("{path}.server"));
        if entries.is_empty() {
            // Before 2.7 the entries lay directly in the section.
            entries = self.root.find(&path);
        }
        let read = |entry: &Node| {
            let mut ports = entry.texts("port").into_iter();
            if let Some(other) = ports.find(|it| it.parse() != Ok(port)) {
                bail!("the port is {other:?}, and sgw serves only the standard one, {port}");
            }
            let advertised = self.resolve(entry, entry.texts("advertise"))?;
            let mut local = match given {
                [] => self.addresses(entry)?,
                _ => given.to_vec(),
            };
            for address in local.iter_mut().filter(|it| it.is_unspecified()) {
                *address = in_place_of_wildcard(*address, &advertised)?.with_context(|| {
                    format!("{address} cannot go into an F-TEID; give the address with --{section}")
                })?;
            }
            Ok(Server {
                local,
                advertised,
                source_interface: entry.texts("source_interface").pop().map(str::to_owned),
            })
        };
        let place = format!("{}.yaml, {path}", self.node);
        let servers: Result<Vec<_>> = entries.into_iter().map(read).collect();
        let mut servers = servers.context(place.clone())?;
        servers.retain(|server| !server.local.is_empty());
        ensure!(!servers.is_empty(), "{place}.server names no address");
        Ok(servers)
    }

    /// Those of an entry's `address` and `dev`. Older versions call the first `addr` or `name`.
    fn addresses(&self, entry: &Node) -> Result<Vec<IpAddr>> {
        let hosts = ["address", "addr", "name"].map(|key| entry.texts(key));
        let mut addresses = self.resolve(entry, hosts.concat())?;
        for device in entry.texts("dev") {
            let mut found = interface_addresses(Some(device))?;
            found.retain(|address| self.allows(*address));
            ensure!(
                !found.is_empty(),
                "this host has no interface {device:?} with an address"
            );
            addresses.extend(found);
        }
        Ok(addresses)
    }

    /// Looks addresses and host names up, in the entry's `family`.
    fn resolve(&self, entry: &Node, hosts: Vec<&str>) -> Result<Vec<IpAddr>> {
        let mut addresses = Vec::new();
        for host in hosts {
            let found = (host, 0).to_socket_addrs();
            let found = found.with_context(|| format!("cannot resolve {host:?}"))?;
            addresses.extend(found.map(|address| address.ip()));
        }
        let family = entry.texts("family").pop().and_then(|it| it.parse().ok());
        addresses.retain(|address| match family {
            _ if !self.allows(*address) => false,
            Some(libc::AF_INET) => address.is_ipv4(),
            Some(libc::AF_INET6) => address.is_ipv6(),
            _ => true,
        });
        Ok(addresses)
    }

    fn allows(&self, address: IpAddr) -> bool {
        !self.is_set(if address.is_ipv4() {
            "no_ipv4"
        } else {
            "no_ipv6"
        })
    }
}

/// The advertised address if it is this host's, or else the host's only address in that family.
fn in_place_of_wildcard(wildcard: IpAddr, advertised: &[IpAddr]) -> Result<Option<IpAddr>> {
    let mut own = interface_addresses(None)?;
    own.retain(|address| address.is_ipv4() == wildcard.is_ipv4());
    let named = own.iter().find(|address| advertised.contains(address));
    Ok(named.or(own.first().filter(|_| own.len() == 1)).copied())
}

/// The addresses of one interface or of all. Like Open5GS, this leaves out loopback, point-to-point
/// devices and link-local IPv6.
fn interface_addresses(device: Option<&str>) -> Result<Vec<IpAddr>> {
    let left_out = InterfaceFlags::IFF_LOOPBACK | InterfaceFlags::IFF_POINTOPOINT;
    let entries = getifaddrs()?.filter(|entry| {
        !entry.flags.intersects(left_out) && device.is_none_or(|name| name == entry.interface_name)
    });
    let addresses = entries.filter_map(|entry| {
        let address = entry.address?;
        let v6 = address.as_sockaddr_in6().map(|v6| v6.ip());
        let v6 = v6.filter(|v6| !v6.is_unicast_link_local()).map(IpAddr::V6);
        address.as_sockaddr_in().map(|v4| v4.ip().into()).or(v6)
    });
    Ok(addresses.collect())
}
