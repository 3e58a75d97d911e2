//! The controller's settings, and the circumstances of a start.

use std::{
    net::IpAddr,
    time::{Duration, Instant, SystemTime},
};

use ipnet::IpNet;
use sgw_tunnel::Addresses;
use sgw_wire::gtpv2::Apn;

use crate::{embedded, usage};

/// The controller's settings.
#[derive(Debug, Clone)]
pub struct Config {
    /// Serves S11 and S4.
    pub s11: Addresses,
    pub s5c: Addresses,
    pub s1u: Addresses,
    pub s5u: Addresses,
    /// The addresses that peers are given in place of those above, behind one-to-one NAT.
    pub advertise: OwnAddresses,
    /// `None` if PGWs on the gateway's own host are given `s5u` like any other.
    pub same_host_pgw: Option<crate::SameHostPgw>,
    /// The PGWs for a Create Session Request that names none.
    pub pgws: Vec<PgwChoice>,
    /// Of a peer's two addresses, use the IPv6 one.
    pub prefer_ipv6: bool,
    /// How long to wait for a response before sending the request again.
    pub t3: Duration,
    /// How often a request is sent again.
    pub n3: u8,
    /// How long a Modify Bearer Response waits for the PGW's response to a report, such as a new
    /// location. The path switch itself never waits.
    pub report_wait: Duration,
    /// Do not wait at all for a PGW that has let `report_wait` pass, until it answers again.
    pub skip_lagging_pgws: bool,
    /// How often each peer that has sessions gets an Echo Request; `None` for never.
    pub echo_interval: Option<Duration>,
    /// Delete the sessions of a peer that has been silent this long; `None` keeps them.
    pub path_failure_timeout: Option<Duration>,
    /// How long forwarding tunnels last if nobody deletes them.
    pub forwarding_timeout: Duration,
    /// How long paging may take before further downlink brings a new notification.
    pub paging_timeout: Duration,
    /// The networks of MMEs and SGSNs, and of PGWs. An empty list allows all.
    pub allow_s11: Vec<IpNet>,
    pub allow_s5c: Vec<IpNet>,
    pub limits: Limits,
    /// Send Load Control Information (TS 29.274 12.2).
    pub load_control: bool,
    /// Send Overload Control Information (12.3).
    pub overload_control: bool,
    /// Throttle requests to a peer that sends Overload Control Information.
    pub throttle_on_overload: bool,
    /// List a [`crate::LogLine`] for each procedure. Failures and peers' events are always listed.
    pub log_procedures: bool,
    pub anchor: embedded::Config,
    /// `None` makes no usage records.
    pub usage: Option<usage::Config>,
}

impl Config {
    /// The default settings for a gateway with these addresses.
    pub fn new(s11: Addresses, s5c: Addresses, s1u: Addresses, s5u: Addresses) -> Self {
        Self {
            s11,
            s5c,
            s1u,
            s5u,
            advertise: OwnAddresses::default(),
            same_host_pgw: None,
            pgws: Vec::new(),
            prefer_ipv6: false,
            t3: Duration::from_secs(2),
            n3: 3,
            // One retransmission fits in, and an MME keeps trying for longer.
            report_wait: Duration::from_millis(2500),
            skip_lagging_pgws: false,
            echo_interval: Some(Duration::from_secs(60)),
            path_failure_timeout: None,
            forwarding_timeout: Duration::from_secs(30),
            paging_timeout: Duration::from_secs(30),
            allow_s11: Vec::new(),
            allow_s5c: Vec::new(),
            limits: Limits::default(),
            load_control: false,
            overload_control: false,
            throttle_on_overload: true,
            log_procedures: true,
            anchor: embedded::Config::default(),
            usage: None,
        }
    }

    /// The addresses that peers are given: in each family the advertised one, or else the local one.
    pub fn advertised(&self) -> OwnAddresses {
        OwnAddresses {
            s11: self.advertise.s11.or(self.s11),
            s5c: self.advertise.s5c.or(self.s5c),
            s1u: self.advertise.s1u.or(self.s1u),
            s5u: self.advertise.s5u.or(self.s5u),
        }
    }

    /// The configured PGW that fits an APN best.
    pub(crate) fn pgw_for(&self, apn: Apn<'_>) -> Option<IpAddr> {
        let ranked = |choice: &PgwChoice| Some((choice.rank(apn)?, choice.address));
        let best = self.pgws.iter().filter_map(ranked).min_by_key(|it| it.0);
        best.map(|(_, address)| address)
    }
}

/// Addresses of the gateway on each of its interfaces.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct OwnAddresses {
    /// On S11 and S4.
    pub s11: Addresses,
    /// On the control plane of S5/S8.
    pub s5c: Addresses,
    /// On S1-U, S4-U, S11-U and S12.
    pub s1u: Addresses,
    /// On the user plane of S5/S8.
    pub s5u: Addresses,
}

/// The PGW to use for an APN when the MME names none.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PgwChoice {
    /// With dots, and with or without an Operator Identifier. `None` is for all other APNs.
    pub apn: Option<String>,
    /// The PGW's S5/S8 address for the control plane.
    pub address: IpAddr,
}

impl PgwChoice {
    /// How well this fits `apn`, if it does. The lowest is the best.
    fn rank(&self, apn: Apn<'_>) -> Option<u8> {
        let Some(name) = &self.apn else {
            return Some(3);
        };
        let own = Apn::encode_name(name);
        if own.eq_ignore_ascii_case(apn.0) {
            Some(0)
        } else if apn.is(name) {
            Some(1)
        } else {
            // Only the setting has an Operator Identifier.
            (apn.0.len() < own.len() && apn.same_network(Apn(&own))).then_some(2)
        }
    }
}

/// Bounds on what peers can make the controller hold.
#[derive(Debug, Clone, Copy)]
pub struct Limits {
    pub bearers: u32,
    /// PDN connections; `None` leaves it to `bearers`.
    pub sessions: Option<u32>,
    /// Requests of ours that await an answer. Ordinary attaches may use three quarters of them.
    pub pending_transactions: usize,
    /// The size of the response cache, which answers retransmitted requests. The oldest go first.
    pub cached_responses: usize,
    /// How long an answer is kept.
    pub cached_response_time: Duration,
    /// MMEs, SGSNs and PGWs.
    pub peers: usize,
    /// Ordinary attaches are refused while datagrams keep waiting longer than this to be read.
    pub backlog: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            bearers: 250_000,
            sessions: None,
            pending_transactions: 65_536,
            cached_responses: 500_000,
            cached_response_time: Duration::from_secs(20),
            peers: 4096,
            backlog: Duration::from_millis(500),
        }
    }
}

/// The circumstances of one start.
#[derive(Debug, Clone, Copy)]
pub struct Start {
    pub now: Instant,
    /// The time of day at `now`, by which stored deadlines are read.
    pub wall: SystemTime,
    pub restart_counter: u8,
    /// From the operating system, so that TEIDs are not predictable.
    pub seed: [u8; 32],
}
