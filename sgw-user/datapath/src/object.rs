//! Loads the BPF object, with its maps sized and its features chosen by the settings.

use std::net::IpAddr;

use anyhow::{Context, Result, bail, ensure};
use aya::{
    Ebpf, EbpfLoader, VerifierLogLevel,
    maps::{Map, MapData, lpm_trie::Key},
    programs::{ProgramFd, Xdp},
};
use ipnet::IpNet;
use sgw_common::{Address, CACHED_FLOWS, Config, Tag, feature};
use sgw_tunnel::Addresses;

use crate::{
    Enforcement, Settings, btf,
    maps::{Maps, Plain},
};

const OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/gateway.o"));

/// Stands for an IPv4 address that the gateway does not have: 240.0.0.0, which is reserved.
const NO_ADDRESS: u32 = u32::from_ne_bytes([240, 0, 0, 0]);

pub struct Object(pub Ebpf);

impl Object {
    /// `kernel_index` is the breakout device's ifindex. `has_members` says that some port is a
    /// member of a bond or bridge.
    pub fn load(settings: &Settings, kernel_index: u32, has_members: bool) -> Result<Self> {
        let config = Plain(config(settings, kernel_index, has_members));
        let cpus = aya::util::nr_cpus().map_err(|(_, error)| error)? as u32;
        ensure!(cpus <= Tag::MAX_CPUS, "{cpus} CPUs are too many");
        let ifindex_offset = btf::kernel_offset("net_device", "ifindex").unwrap_or(0);
        let classifies = settings.gre || settings.breakout.is_some();
        let classifiers = if classifies {
            settings.max_bearers.max(1024)
        } else {
            1
        };
        let object = EbpfLoader::new()
            // The programs have no CO-RE relocations, and parsing all kernel types takes long.
            .btf(None)
            // After a refusal aya loads the program again for the log. A log of every instruction
            // would take minutes, and this level still has the cause.
            .verifier_log_level(VerifierLogLevel::STATS)
            .override_global("SGW_CONFIG", &config, true)
            .override_global("SGW_IFINDEX_OFFSET", &ifindex_offset, true)
            .map_max_entries("SGW_TUNNELS", sgw_tunnel::slots(settings.max_bearers))
            .map_max_entries("SGW_COUNTERS", cpus + Maps::EXTRA_ROWS as u32)
            .map_max_entries("SGW_POLICERS", settings.policers())
            .map_max_entries("SGW_SCRATCH", cpus)
            // A dual-stack connection has two selectors.
            .map_max_entries("SGW_CLASSIFIERS", classifiers.saturating_mul(2))
            .map_max_entries(
                "SGW_FLOWS",
                settings.breakout.as_ref().map_or(1, |_| CACHED_FLOWS),
            )
            .map_max_entries("SGW_SELECTORS", if classifies { CACHED_FLOWS } else { 1 })
            .map_max_entries("SGW_FILTERS", classifiers)
            .map_max_entries("SGW_DOWNLINK", if classifies { 8 << 20 } else { 1 })
            .load(OBJECT);
        Ok(Self(object.context(
            "cannot create the BPF maps. This needs root (or CAP_BPF, CAP_PERFMON and \
             CAP_NET_ADMIN), Linux 6.1 or later, and memory for --max-bearers",
        )?))
    }

    pub fn take<M>(&mut self, name: &str) -> Result<M>
    where
        M: TryFrom<Map, Error = aya::maps::MapError>,
    {
        let map = self
            .0
            .take_map(name)
            .with_context(|| format!("no map {name}"))?;
        Ok(map.try_into()?)
    }

    pub fn maps(&mut self) -> Result<Maps> {
        Maps::open(|name| self.array(name))
    }

    pub fn array(&mut self, name: &str) -> Result<MapData> {
        match self.0.take_map(name) {
            Some(Map::Array(map)) => Ok(map),
            _ => bail!("no array {name}"),
        }
    }

    /// Has the verifier check a program. This comes before any map is taken and closed.
    pub fn program(&mut self, name: &str) -> Result<ProgramFd> {
        let program = self
            .0
            .program_mut(name)
            .with_context(|| format!("no program {name}"))?;
        let program: &mut Xdp = program.try_into()?;
        program.load().with_context(|| {
            format!("the kernel refused the XDP program {name}; it needs Linux 6.1 or later")
        })?;
        Ok(program.fd()?.try_clone()?)
    }
}

/// Both families share a trie, with IPv4 mapped into IPv6.
pub fn trie_key(network: IpNet) -> Key<[u8; 16]> {
    let (address, skipped) = match network.network() {
        IpAddr::V4(v4) => (v4.to_ipv6_mapped(), 96),
        IpAddr::V6(v6) => (v6, 0),
    };
    Key::new(skipped + u32::from(network.prefix_len()), address.octets())
}

fn config(settings: &Settings, kernel_index: u32, has_members: bool) -> Config {
    let breakout = settings.breakout.as_ref();
    let has_lists = settings.has_allow_lists();
    let (access, core) = (settings.s1u.v4, settings.s5u.v4);
    let asks_for_more = has_lists
        || has_members
        || settings.log_packets
        || settings.udp_checksums
        || !settings.dscp_by_qci.is_empty();
    let plain_path = match settings.bit_rates {
        Enforcement::All => feature::METERED_PATH,
        _ if settings.usage => feature::METERED_PATH,
        _ => feature::COMMON_PATH,
    };
    let features = [
        (plain_path, access.or(core).is_some() && !asks_for_more),
        (feature::BIT_RATES, settings.bit_rates != Enforcement::Off),
        (feature::USAGE, settings.usage),
        (feature::UDP_CHECKSUMS, settings.udp_checksums),
        (feature::MEMBER_PORTS, has_members),
        (feature::GRE, settings.gre),
        (feature::BREAKOUT, breakout.is_some()),
        (
            feature::ROUTING,
            breakout.is_some_and(|local| !local.through_kernel),
        ),
        (
            feature::SAME_HOST_PGW,
            settings.same_host_s5u != Addresses::default(),
        ),
    ];
    let v4 = [access.or(core), core.or(access)];
    Config {
        features: features
            .iter()
            .filter(|(_, on)| *on)
            .map(|(bit, _)| bit)
            .sum(),
        slot_mask: sgw_tunnel::slots(settings.max_bearers) - 1,
        v4: v4.map(|v4| v4.map_or(NO_ADDRESS, |v4| u32::from_ne_bytes(v4.octets()))),
        own: both_families(&[settings.s1u, settings.s5u]),
        protected: both_families(breakout.map_or(&[], |local| &local.protected)),
        same_host: both_families(&[settings.same_host_s5u]),
        unknown_teid_rate: settings.error_indication_rate,
        kernel_index,
    }
}

fn both_families<const N: usize>(each: &[Addresses]) -> [Address; N] {
    let mut all = each
        .iter()
        .flat_map(|own| [own.v4.map(IpAddr::V4), own.v6.map(IpAddr::V6)]);
    std::array::from_fn(|_| all.next().flatten().map_or(Address::NONE, Address::from))
}
