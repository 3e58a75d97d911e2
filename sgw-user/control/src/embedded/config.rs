//! The settings of the embedded PGW (local breakout) and of the MAG (PMIP).

use std::{
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use ipnet::{Ipv4Net, Ipv6Net};
use sgw_wire::{diameter::gxx::Rule, gtpv2::Ambr};

/// The local APNs, and the PMIP settings.
#[derive(Debug, Clone, Default)]
pub struct Config {
    pub local: Vec<LocalApn>,
    pub pmip: Pmip,
}

/// An APN for which the gateway is its own PGW.
#[derive(Debug, Clone)]
pub struct LocalApn {
    pub name: String,
    pub ipv4_pool: Option<Ipv4Net>,
    /// A /64 or larger. Each UE gets a /64 of it.
    pub ipv6_pool: Option<Ipv6Net>,
    pub dns: Vec<IpAddr>,
    pub mtu: u16,
    /// The highest APN-AMBR that is granted. Zero in a direction is no cap.
    pub max_ambr: Ambr,
    /// Static QoS rules, which give each connection its dedicated bearers.
    pub rules: Vec<ConfiguredRule>,
}

/// The settings of the MAG.
#[derive(Debug, Clone)]
pub struct Pmip {
    pub enabled: bool,
    /// The operator configured PMIP explicitly, so the start fails if its sockets cannot be opened.
    pub required: bool,
    /// The binding lifetime that we request. A binding is renewed after half of what the LMA
    /// grants.
    pub lifetime: Duration,
    /// The timeout for the first Proxy Binding Acknowledgement. It doubles with each
    /// retransmission.
    pub timeout: Duration,
    /// How many times a Proxy Binding Update is retransmitted.
    pub retries: u8,
    pub heartbeat_interval: Option<Duration>,
    pub pcrf: Option<Pcrf>,
    /// Static QoS rules, used when no PCRF is configured, and as its fallback.
    pub rules: Vec<ConfiguredRule>,
}

impl Default for Pmip {
    fn default() -> Self {
        Self {
            enabled: true,
            required: false,
            lifetime: Duration::from_secs(3600),
            timeout: Duration::from_secs(1),
            retries: 2,
            heartbeat_interval: Some(Duration::from_secs(60)),
            pcrf: None,
            rules: Vec::new(),
        }
    }
}

/// The settings of the Gxx connection to a PCRF.
#[derive(Debug, Clone)]
pub struct Pcrf {
    pub address: SocketAddr,
    pub origin_host: String,
    pub origin_realm: String,
    pub destination_realm: String,
    /// How long to wait for an answer.
    pub timeout: Duration,
    /// How long the connection may be idle before a Device-Watchdog-Request (Tw of RFC 3539).
    pub watchdog_interval: Duration,
    /// While the PCRF is down, use the static rules instead of refusing new sessions.
    pub fall_back: bool,
}

/// A static QoS rule from the config file.
#[derive(Debug, Clone)]
pub struct ConfiguredRule {
    /// `None` for every APN.
    pub apn: Option<String>,
    pub rule: Rule,
}
