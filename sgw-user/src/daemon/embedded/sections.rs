//! The `[pmip]` section of the config file, with its PCRF.

use std::{
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use anyhow::{Result, anyhow, ensure};
use serde::Deserialize;
use sgw_control::embedded::{Pcrf, Pmip};
use sgw_wire::{diameter, pmip::Lifetime};

use super::{
    breakout::is_domain_name,
    rules::{self, RuleSection},
};
use crate::daemon::config::values::{Ranged, Span, Timeout};

/// This and the wait for the LMA together stay within an MME's usual timeout.
const PCRF_TIMEOUT: Duration = Duration::from_secs(2);
const WATCHDOG_INTERVAL: Duration = Duration::from_secs(30);

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, rename_all = "kebab-case", deny_unknown_fields)]
pub(crate) struct PmipSection {
    enabled: Option<bool>,
    lifetime: Option<Timeout>,
    timeout: Option<Timeout>,
    retries: Option<Ranged<0, 10>>,
    heartbeat_interval: Option<Span>,
    pcrf: Option<PcrfSection>,
    rule: Vec<RuleSection>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct PcrfSection {
    address: PcrfAddress,
    origin_host: Identity,
    origin_realm: Option<Identity>,
    destination_realm: Option<Identity>,
    timeout: Option<Timeout>,
    watchdog_interval: Option<Timeout>,
    #[serde(default)]
    fallback: Fallback,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Fallback {
    #[default]
    Refuse,
    Rules,
}

#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(try_from = "String")]
struct PcrfAddress(SocketAddr);

impl TryFrom<String> for PcrfAddress {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let with_port = |_| {
            text.parse::<IpAddr>()
                .map(|address| (address, diameter::PORT).into())
        };
        text.parse().or_else(with_port).map(Self).map_err(|_| {
            format!("{text:?} is not an IP address; write one such as 192.0.2.9, or with a port [2001:db8::9]:3868")
        })
    }
}

/// A DiameterIdentity.
#[derive(Debug, Clone, Deserialize)]
#[serde(try_from = "String")]
struct Identity(String);

impl TryFrom<String> for Identity {
    type Error = String;

    fn try_from(name: String) -> Result<Self, String> {
        if name.len() <= 253 && is_domain_name(&name) {
            return Ok(Self(name));
        }
        Err(format!(
            "{name:?} is not a domain name; write one such as \"sgw.example.org\""
        ))
    }
}

impl PmipSection {
    pub fn resolve(&self) -> Result<Pmip> {
        let defaults = Pmip::default();
        let lifetime = self.lifetime.map_or(defaults.lifetime, |time| time.0);
        ensure!(
            (Lifetime(1).duration()..=Lifetime(u16::MAX).duration()).contains(&lifetime),
            "pmip.lifetime does not fit a Proxy Binding Update; write one from \"4s\" to \"72h\""
        );
        let enabled = self.enabled.unwrap_or(true);
        Ok(Pmip {
            enabled,
            required: enabled,
            lifetime,
            timeout: self.timeout.map_or(defaults.timeout, |time| time.0),
            retries: self.retries.map_or(defaults.retries, |count| count.0 as u8),
            heartbeat_interval: self
                .heartbeat_interval
                .map_or(defaults.heartbeat_interval, Span::unless_off),
            pcrf: self.pcrf.as_ref().map(PcrfSection::resolve).transpose()?,
            rules: rules::resolve("pmip.rule", &self.rule)?,
        })
    }
}

impl PcrfSection {
    fn resolve(&self) -> Result<Pcrf> {
        let host = &self.origin_host.0;
        let realm = self.origin_realm.as_ref().map(|realm| realm.0.as_str());
        let realm = realm.or(host.split_once('.').map(|(_, domain)| domain));
        let realm = realm.ok_or_else(|| {
            anyhow!("pmip.pcrf: origin-host {host:?} has no domain; give an origin-realm")
        })?;
        Ok(Pcrf {
            address: self.address.0,
            origin_host: host.clone(),
            origin_realm: realm.into(),
            destination_realm: self
                .destination_realm
                .as_ref()
                .map_or(realm, |realm| &realm.0)
                .into(),
            timeout: self.timeout.map_or(PCRF_TIMEOUT, |time| time.0),
            watchdog_interval: self
                .watchdog_interval
                .map_or(WATCHDOG_INTERVAL, |time| time.0),
            fall_back: self.fallback == Fallback::Rules,
        })
    }
}
