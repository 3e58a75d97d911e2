//! Every setting, once: each field is a flag of `sgw run` and a key of the config file.

use std::path::PathBuf;

use clap::{
    Arg, ArgAction,
    builder::{PossibleValuesParser, TypedValueParser},
};
use serde::Deserialize;
use sgw_datapath::{Enforcement, XdpMode};

use super::local_address::{LocalAddress, local_addresses};
use super::values::{
    Listen, Marking, Network, OwnAddress, Pgw, Ranged, Size, Span, Timeout, one_of_each_family,
    one_or_many,
};
use crate::daemon::{
    embedded::{BreakoutSection, PmipSection},
    logging::LogFormat,
    usage,
};

const SIGNALLING: &str = "Signalling";
const USER_PLANE: &str = "User plane";
const GUARDS: &str = "Limits and guards";
const PAIR: &str = "Standby";
const USAGE: &str = "Usage records";
const WATCHING: &str = "Logs and metrics";

/// What is `None` or empty was not given, and keeps its default.
#[derive(Debug, Clone, Default, clap::Args, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
#[command(about = None, long_about = None)]
pub(crate) struct Options {
    /// GTP-C address towards MMEs and SGSNs (S11, S4); once for each family
    #[arg(long, value_name = "IP|INTERFACE")]
    #[serde(deserialize_with = "local_addresses")]
    pub s11: Vec<LocalAddress>,
    /// GTP-C address towards PGWs (S5/S8); once for each family
    #[arg(long, value_name = "IP|INTERFACE")]
    #[serde(deserialize_with = "local_addresses")]
    pub s5c: Vec<LocalAddress>,
    /// GTP-U address towards eNodeBs (S1-U, S4-U, S12); once for each family
    #[arg(long, value_name = "IP|INTERFACE")]
    #[serde(deserialize_with = "local_addresses")]
    pub s1u: Vec<LocalAddress>,
    /// GTP-U address towards PGWs (S5/S8); once for each family
    #[arg(long, value_name = "IP|INTERFACE")]
    #[serde(deserialize_with = "local_addresses")]
    pub s5u: Vec<LocalAddress>,
    /// Give peers this address in place of --s11, behind one-to-one NAT; once for each family
    #[arg(long, value_name = "IP")]
    #[serde(deserialize_with = "one_of_each_family")]
    pub advertise_s11: Vec<OwnAddress>,
    /// Give peers this address in place of --s5c, behind one-to-one NAT; once for each family
    #[arg(long, value_name = "IP")]
    #[serde(deserialize_with = "one_of_each_family")]
    pub advertise_s5c: Vec<OwnAddress>,
    /// Give peers this address in place of --s1u, behind one-to-one NAT; once for each family
    #[arg(long, value_name = "IP")]
    #[serde(deserialize_with = "one_of_each_family")]
    pub advertise_s1u: Vec<OwnAddress>,
    /// Give peers this address in place of --s5u, behind one-to-one NAT; once for each family
    #[arg(long, value_name = "IP")]
    #[serde(deserialize_with = "one_of_each_family")]
    pub advertise_s5u: Vec<OwnAddress>,
    /// Relay in XDP to and from a PGW-U on this host, through a veth pair of the gateway's own
    #[arg(long, switch = ())]
    pub same_host_pgw: Option<bool>,
    /// Attach to this interface; may be repeated [default: found from --s1u and --s5u]
    #[arg(long, value_name = "NAME")]
    #[serde(alias = "interfaces", deserialize_with = "one_or_many")]
    pub interface: Vec<String>,
    /// Where XDP runs [default: auto]
    #[arg(long, value_name = "MODE")]
    pub xdp_mode: Option<XdpMode>,
    /// Bearers that the gateway has room for [default: 250000]
    #[arg(long, value_name = "N")]
    pub max_bearers: Option<Ranged<1, 16_000_000>>,
    /// Holds the sessions and the control socket [default: /var/lib/sgw]
    #[arg(long, value_name = "DIR")]
    pub state_dir: Option<PathBuf>,
    /// Stop forwarding on SIGTERM or Ctrl-C, instead of leaving the kernel to go on
    #[arg(long, switch = ())]
    pub detach_on_exit: Option<bool>,

    /// Log each GTP-C message; twice, also the datapath's decision on each packet
    #[arg(long, short, action = ArgAction::Count, help_heading = WATCHING)]
    pub verbose: u8,
    /// How log lines are written [default: text]
    #[arg(long, value_name = "FORMAT", help_heading = WATCHING)]
    pub log_format: Option<LogFormat>,
    /// Log lines a second, and a tenth as many warnings; 0 for no limit [default: 100]
    #[arg(long, value_name = "N", help_heading = WATCHING)]
    pub log_rate: Option<Ranged<0>>,
    /// Log a line for each procedure that succeeds [default: true]
    #[arg(long, switch = (), help_heading = WATCHING)]
    pub log_procedures: Option<bool>,
    /// Serve Prometheus metrics at /metrics, and a health check at /health [default: off]
    #[arg(long, value_name = "ADDR:PORT", help_heading = WATCHING)]
    pub metrics: Option<Listen>,

    /// How long to wait for a response before sending a request again [default: 2s]
    #[arg(long, value_name = "TIME", help_heading = SIGNALLING)]
    pub t3: Option<Timeout>,
    /// How often a request is sent again [default: 3]
    #[arg(long, value_name = "N", help_heading = SIGNALLING)]
    pub n3: Option<Ranged<0, 20>>,
    /// Time between GTP-C Echo Requests to a peer, or "off" [default: 60s]
    #[arg(long, value_name = "TIME", help_heading = SIGNALLING)]
    pub echo_interval: Option<Span>,
    /// Delete the sessions of a peer that is silent this long [default: off]
    #[arg(long, value_name = "TIME", help_heading = SIGNALLING)]
    pub path_failure_timeout: Option<Span>,
    /// How long the answer to a handover waits for the PGW's answer to a report [default: 2500ms]
    #[arg(long, value_name = "TIME", help_heading = SIGNALLING)]
    pub report_wait: Option<Span>,
    /// How long forwarding tunnels last if nobody deletes them [default: 30s]
    #[arg(long, value_name = "TIME", help_heading = SIGNALLING)]
    pub forwarding_timeout: Option<Timeout>,
    /// How long paging may take before downlink brings a new notification [default: 30s]
    #[arg(long, value_name = "TIME", help_heading = SIGNALLING)]
    pub paging_timeout: Option<Timeout>,
    /// Of a peer's two addresses, use the IPv6 one
    #[arg(long, switch = (), help_heading = SIGNALLING)]
    pub prefer_ipv6: Option<bool>,
    /// Send Load Control Information
    #[arg(long, switch = (), help_heading = SIGNALLING)]
    pub load_control: Option<bool>,
    /// Send Overload Control Information
    #[arg(long, switch = (), help_heading = SIGNALLING)]
    pub overload_control: Option<bool>,
    /// Throttle requests to a peer that sends Overload Control Information [default: true]
    #[arg(long, switch = (), help_heading = SIGNALLING)]
    pub throttle_on_overload: Option<bool>,
    /// The PGW for an APN, or for all others, if the MME names none; may be repeated
    #[arg(long, value_name = "[APN=]IP", help_heading = SIGNALLING)]
    #[serde(deserialize_with = "one_or_many")]
    pub pgw: Vec<Pgw>,

    /// End Markers for each path switch [default: 1]
    #[arg(long, value_name = "N", help_heading = USER_PLANE)]
    pub end_markers: Option<Ranged<0, 16>>,
    /// Wait for transmit queues before the End Marker of a bearer on several CPUs [default: from
    /// ring size and link speed]
    #[arg(long, value_name = "TIME", help_heading = USER_PLANE)]
    pub end_marker_drain: Option<Span>,
    /// Give IPv4 packets a UDP checksum even when they came without one
    #[arg(long, switch = (), help_heading = USER_PLANE)]
    pub udp_checksums: Option<bool>,
    /// Send GTP-U from port 2152, not from a port for each bearer [default: towards eNodeBs only]
    #[arg(long, switch = (), help_heading = USER_PLANE)]
    pub fixed_source_port: Option<bool>,
    /// Page an idle UE after an Error Indication for its released tunnel [default: true]
    #[arg(long, switch = (), help_heading = USER_PLANE)]
    pub page_on_late_error_indication: Option<bool>,
    /// Mark the bearers of a QCI with a DSCP; may be repeated [default: carried over]
    #[arg(long, value_name = "QCI=DSCP", help_heading = USER_PLANE)]
    #[serde(deserialize_with = "one_or_many")]
    pub dscp: Vec<Marking>,
    /// Hold bearers to their MBR, and PDN connections to their APN-AMBR [default: off]
    #[arg(long, value_name = "WHICH", help_heading = USER_PLANE)]
    pub enforce_bit_rates: Option<Enforcement>,
    /// Time between GTP-U Echo Requests to a peer, or "off" [default: 60s]
    #[arg(long, value_name = "TIME", help_heading = USER_PLANE)]
    pub gtpu_echo_interval: Option<Span>,
    /// Packets held for each idle UE [default: 256]
    #[arg(long, value_name = "N", help_heading = USER_PLANE)]
    pub buffer_packets: Option<Ranged<0>>,
    /// Memory for the packets of all idle UEs [default: 64MiB]
    #[arg(long, value_name = "SIZE", help_heading = USER_PLANE)]
    pub buffer_memory: Option<Size>,
    /// How long packets are held for an idle UE [default: 30s]
    #[arg(long, value_name = "TIME", help_heading = USER_PLANE)]
    pub buffer_time: Option<Timeout>,

    /// Take GTP-C of MMEs and SGSNs only from this network; may be repeated [default: any]
    #[arg(long, value_name = "NETWORK", help_heading = GUARDS)]
    #[serde(deserialize_with = "one_or_many")]
    pub allow_s11: Vec<Network>,
    /// Take GTP-C of PGWs only from this network; may be repeated [default: any]
    #[arg(long, value_name = "NETWORK", help_heading = GUARDS)]
    #[serde(deserialize_with = "one_or_many")]
    pub allow_s5c: Vec<Network>,
    /// Take access-side GTP-U only from this network; may be repeated [default: any]
    #[arg(long, value_name = "NETWORK", help_heading = GUARDS)]
    #[serde(deserialize_with = "one_or_many")]
    pub allow_s1u: Vec<Network>,
    /// Take core-side GTP-U only from this network; may be repeated [default: any]
    #[arg(long, value_name = "NETWORK", help_heading = GUARDS)]
    #[serde(deserialize_with = "one_or_many")]
    pub allow_s5u: Vec<Network>,
    /// PDN connections [default: as many as --max-bearers]
    #[arg(long, value_name = "N", help_heading = GUARDS)]
    pub max_sessions: Option<Ranged<1>>,
    /// MMEs, SGSNs and PGWs [default: 4096]
    #[arg(long, value_name = "N", help_heading = GUARDS)]
    pub max_peers: Option<Ranged<2, 65_000>>,
    /// Requests that await an answer [default: 65536]
    #[arg(long, value_name = "N", help_heading = GUARDS)]
    pub max_pending_transactions: Option<Ranged<4, 4_000_000>>,
    /// Answers kept for repeated requests [default: 500000]
    #[arg(long, value_name = "N", help_heading = GUARDS)]
    pub max_cached_responses: Option<Ranged<1>>,
    /// How long an answer is kept [default: 20s]
    #[arg(long, value_name = "TIME", help_heading = GUARDS)]
    pub cached_response_time: Option<Timeout>,
    /// Refuse ordinary attaches while requests wait longer than this to be read [default: 500ms]
    #[arg(long, value_name = "TIME", help_heading = GUARDS)]
    pub max_backlog: Option<Timeout>,
    /// GTP-U Error Indications sent a second [default: 100]
    #[arg(long, value_name = "N", help_heading = GUARDS)]
    pub error_indication_rate: Option<Ranged<0>>,

    /// Write a usage record for each bearer to files in this directory [default: off]
    #[arg(long, value_name = "DIR", help_heading = USAGE)]
    pub usage_dir: Option<PathBuf>,
    /// The form of those files [default: csv]
    #[arg(long, value_name = "FORMAT", help_heading = USAGE)]
    pub usage_format: Option<usage::Format>,
    /// Close a partial record when a bearer's has been open this long, or "off" [default: 15min]
    #[arg(long, value_name = "TIME", help_heading = USAGE)]
    pub usage_time_limit: Option<Span>,
    /// Close a partial record when a bearer's has this many bytes; 0 for no limit [default: 1GiB]
    #[arg(long, value_name = "SIZE", help_heading = USAGE)]
    pub usage_volume_limit: Option<Size>,
    /// Finish a file when it is this big [default: 16MiB]
    #[arg(long, value_name = "SIZE", help_heading = USAGE)]
    pub usage_file_size: Option<Size>,
    /// Finish a file when it is this old [default: 5min]
    #[arg(long, value_name = "TIME", help_heading = USAGE)]
    pub usage_file_age: Option<Timeout>,
    /// How often the standby gets the counters, which is what a failover can lose [default: 5s]
    #[arg(long, value_name = "TIME", help_heading = USAGE)]
    pub usage_checkpoint: Option<Timeout>,

    /// Be one of an active and a standby, which share this Valkey or Redis; rediss:// for TLS
    #[arg(long, value_name = "redis://HOST:PORT", help_heading = PAIR)]
    #[serde(deserialize_with = "one_or_many")]
    pub replicate: Vec<String>,
    /// The name that keeps this pair apart from others in the store [default: the S11 address]
    #[arg(long, value_name = "NAME", help_heading = PAIR)]
    pub replicate_name: Option<String>,
    /// Read the store's password from the first line of this file
    #[arg(long, value_name = "FILE", help_heading = PAIR)]
    pub replicate_password_file: Option<PathBuf>,
    /// Each --replicate is a Sentinel, and this is the name by which they know the store
    #[arg(long, value_name = "NAME", help_heading = PAIR)]
    pub replicate_sentinel: Option<String>,
    /// Trust the certificate authorities in this PEM file [default: the system's]
    #[arg(long, value_name = "FILE", help_heading = PAIR)]
    pub replicate_ca: Option<PathBuf>,
    /// Show the store the certificate in this PEM file, which also holds its key
    #[arg(long, value_name = "FILE", help_heading = PAIR)]
    pub replicate_cert: Option<PathBuf>,
    /// How long the active gateway may be silent before the standby takes over [default: 500ms]
    #[arg(long, value_name = "TIME", help_heading = PAIR)]
    pub replicate_lease: Option<Timeout>,
    /// The TCP port on which the other gateway reaches this one [default: 2124, or any if taken]
    #[arg(long, value_name = "PORT", help_heading = PAIR)]
    pub partner_port: Option<Ranged<1, 65_535>>,

    // These are sections of the file, and have no flags.
    #[arg(skip)]
    pub breakout: BreakoutSection,
    #[arg(skip)]
    pub pmip: Option<PmipSection>,
}

trait Switch {
    /// `--name` turns it on, and `--name=false` turns off what the file turned on.
    fn switch(self, _: ()) -> Self;
}

impl Switch for Arg {
    fn switch(self, _: ()) -> Self {
        let words = PossibleValuesParser::new(["true", "false"]);
        self.value_name("BOOL")
            .value_parser(words.map(|word| word.eq_ignore_ascii_case("true")))
            .ignore_case(true)
            .num_args(0..=1)
            .require_equals(true)
            .default_missing_value("true")
            .hide_possible_values(true)
    }
}
