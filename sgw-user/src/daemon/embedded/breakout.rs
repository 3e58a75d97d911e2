//! The `[breakout]` section of the config file.

use std::net::IpAddr;

use anyhow::{Result, bail, ensure};
use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use serde::Deserialize;
use sgw_control::embedded::{ConfiguredRule, LocalApn};
use sgw_datapath::Breakout;
use sgw_wire::gtpv2::{Ambr, Apn};

use super::rules::{self, RuleSection};
use crate::daemon::config::values::{Network, Ranged, one_or_many};

/// Leaves room for GTP-U over IPv6, with extension headers, on a link of 1500 bytes.
const DEFAULT_MTU: u16 = 1400;
const MAX_DNS_SERVERS: usize = 8;

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, rename_all = "kebab-case", deny_unknown_fields)]
pub(crate) struct BreakoutSection {
    #[serde(deserialize_with = "one_or_many")]
    interface: Vec<String>,
    uplink: Uplink,
    apn: Vec<ApnSection>,
    rule: Vec<RuleSection>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Uplink {
    #[default]
    Xdp,
    Kernel,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct ApnSection {
    name: ApnName,
    ipv4_pool: Option<Ipv4Pool>,
    ipv6_pool: Option<Ipv6Pool>,
    #[serde(default, deserialize_with = "one_or_many")]
    dns: Vec<IpAddr>,
    mtu: Option<Ranged<1280, 9000>>,
    ambr_uplink_kbps: Option<Ranged<1>>,
    ambr_downlink_kbps: Option<Ranged<1>>,
}

/// The Network Identifier of an APN (TS 23.003 9.1).
#[derive(Debug, Clone, Deserialize)]
#[serde(try_from = "String")]
pub(super) struct ApnName(pub String);

impl TryFrom<String> for ApnName {
    type Error = String;

    fn try_from(name: String) -> Result<Self, String> {
        if name.len() < Apn::MAX_OCTETS && is_domain_name(&name) {
            return Ok(Self(name.to_ascii_lowercase()));
        }
        Err(format!(
            "{name:?} is not an APN; use letters, digits, hyphens and dots, as in \"internet\""
        ))
    }
}

pub(super) fn is_domain_name(name: &str) -> bool {
    let is_allowed = |c: u8| c.is_ascii_alphanumeric() || c == b'-' || c == b'_';
    name.split('.')
        .all(|label| (1..64).contains(&label.len()) && label.bytes().all(is_allowed))
}

#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(try_from = "Network")]
struct Ipv4Pool(Ipv4Net);

impl TryFrom<Network> for Ipv4Pool {
    type Error = String;

    fn try_from(Network(network): Network) -> Result<Self, String> {
        match network {
            IpNet::V4(pool)
                if pool.prefix_len() >= 8
                    && matches!(pool.addr().octets()[0], 1..=126 | 128..=223) =>
            {
                Ok(Self(pool))
            }
            _ => Err(format!(
                "{network} is not a unicast IPv4 network of at most a /8; write one such as 10.45.0.0/16"
            )),
        }
    }
}

#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(try_from = "Network")]
struct Ipv6Pool(Ipv6Net);

impl TryFrom<Network> for Ipv6Pool {
    type Error = String;

    fn try_from(Network(network): Network) -> Result<Self, String> {
        match network {
            IpNet::V6(pool)
                if (16..=64).contains(&pool.prefix_len())
                    && (1..0xfe).contains(&pool.addr().octets()[0]) =>
            {
                Ok(Self(pool))
            }
            _ => Err(format!(
                "{network} is not a routable IPv6 network from /16 to /64; each UE gets a /64, so write one such as 2001:db8:45::/48"
            )),
        }
    }
}

impl BreakoutSection {
    pub fn apply(
        &self,
        control: &mut sgw_control::Config,
        datapath: &mut sgw_datapath::Settings,
    ) -> Result<()> {
        let own = [control.s11, control.s5c, control.s1u, control.s5u];
        let mut pools: Vec<IpNet> = Vec::new();
        let rules = self.rules()?;
        for section in &self.apn {
            let (apn, name) = (section.resolve(&rules)?, &section.name.0);
            let apns = &mut control.anchor.local;
            ensure!(
                apns.iter().all(|other| other.name != *name),
                "breakout.apn {name:?} is there twice; remove one"
            );
            for pool in apn
                .ipv4_pool
                .map(IpNet::V4)
                .into_iter()
                .chain(apn.ipv6_pool.map(IpNet::V6))
            {
                if let Some(other) = pools
                    .iter()
                    .find(|other| other.contains(&pool) || pool.contains(*other))
                {
                    bail!(
                        "breakout.apn {name:?}: the pool {pool} overlaps {other}; give each APN a pool of its own"
                    );
                }
                if let Some(address) = own
                    .iter()
                    .flat_map(|own| own.iter())
                    .find(|own| pool.contains(own))
                {
                    bail!(
                        "breakout.apn {name:?}: the pool {pool} holds the gateway's own address {address}; choose another"
                    );
                }
                pools.push(pool);
            }
            apns.push(apn);
        }
        datapath.breakout = (!pools.is_empty()).then(|| Breakout {
            pools,
            interfaces: self.interface.clone(),
            through_kernel: self.uplink == Uplink::Kernel,
            protected: vec![control.s11, control.s5c],
        });
        Ok(())
    }

    fn rules(&self) -> Result<Vec<ConfiguredRule>> {
        let rules = rules::resolve("breakout.rule", &self.rule)?;
        for rule in &rules {
            ensure!(
                self.apn.iter().any(|apn| apn.has_rule(rule)),
                "breakout.rule {:?} is for no local APN; give it the name of a [[breakout.apn]]",
                String::from_utf8_lossy(&rule.rule.name)
            );
        }
        Ok(rules)
    }
}

impl ApnSection {
    fn has_rule(&self, rule: &ConfiguredRule) -> bool {
        rule.apn.as_ref().is_none_or(|apn| *apn == self.name.0)
    }

    fn resolve(&self, rules: &[ConfiguredRule]) -> Result<LocalApn> {
        let name = self.name.0.clone();
        ensure!(
            self.ipv4_pool.is_some() || self.ipv6_pool.is_some(),
            "breakout.apn {name:?} has no addresses; give it an ipv4-pool, an ipv6-pool or both"
        );
        ensure!(
            self.dns.len() <= MAX_DNS_SERVERS,
            "breakout.apn {name:?}: give at most {MAX_DNS_SERVERS} DNS servers"
        );
        Ok(LocalApn {
            name,
            ipv4_pool: self.ipv4_pool.map(|pool| pool.0),
            ipv6_pool: self.ipv6_pool.map(|pool| pool.0),
            dns: self.dns.clone(),
            mtu: self.mtu.map_or(DEFAULT_MTU, |mtu| mtu.0 as u16),
            max_ambr: Ambr {
                uplink: self.ambr_uplink_kbps.map_or(0, |kbps| kbps.0),
                downlink: self.ambr_downlink_kbps.map_or(0, |kbps| kbps.0),
            },
            rules: rules
                .iter()
                .filter(|it| self.has_rule(it))
                .cloned()
                .collect(),
        })
    }
}
