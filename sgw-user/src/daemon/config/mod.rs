//! Settings: from flags and the config file to what the controller and the datapath are told.

mod addressing;
mod changes;
mod decode;
mod file;
mod lenient;
mod local_address;
mod options;
mod source;
#[cfg(test)]
mod tests;
pub(crate) mod values;

use std::{net::SocketAddr, path::PathBuf};

use anyhow::{Result, anyhow, ensure};
use ipnet::IpNet;
use sgw_tunnel::Addresses;

pub(crate) use self::{
    changes::{Changes, InForce},
    file::ConfigFile,
    options::Options,
    source::Source,
};
use self::{
    local_address::LocalAddress,
    values::{Network, OwnAddress, Span},
};
use super::{DEFAULT_STATE_DIR, logging::LogSettings, replication, usage};

/// The settings of one run, with the defaults filled in.
#[derive(Debug, Clone)]
pub(crate) struct Config {
    pub control: sgw_control::Config,
    pub datapath: sgw_datapath::Settings,
    pub log: LogSettings,
    pub metrics: Option<SocketAddr>,
    pub detach_on_exit: bool,
    pub replication: Option<replication::Settings>,
    pub usage: Option<usage::Settings>,
}

impl Options {
    fn addresses(&self) -> [(&'static str, &[LocalAddress]); 4] {
        [
            ("s11", &self.s11),
            ("s5c", &self.s5c),
            ("s1u", &self.s1u),
            ("s5u", &self.s5u),
        ]
    }

    /// The addresses that a gateway needs, and that are not given.
    pub fn missing(&self) -> Vec<&'static str> {
        let addresses = self.addresses().into_iter();
        let missing = addresses.filter(|(_, given)| given.is_empty());
        missing.map(|(name, _)| name).collect()
    }

    /// For each address that is given as an interface, a line that says what that stands for.
    pub fn named_interfaces(&self) -> Vec<String> {
        let describe = |(setting, given): (_, &[LocalAddress])| {
            let name = given.iter().find_map(LocalAddress::interface)?;
            let addresses: Vec<_> = local(given).iter().map(|it| it.to_string()).collect();
            Some(format!(
                "{setting} is {}, from the interface {name}",
                addresses.join(" and ")
            ))
        };
        self.addresses().into_iter().filter_map(describe).collect()
    }

    /// Checks the settings against each other. Addresses may still be [`Self::missing`].
    pub fn resolve(&self) -> Result<Config> {
        for (name, given) in self.addresses() {
            LocalAddress::resolve(given).map_err(|why| anyhow!("--{name}: {why}"))?;
            ensure!(
                self.replicate.is_empty() || given.iter().all(|it| it.interface().is_none()),
                "--{name}: with --replicate the address moves between two hosts, so write it out"
            );
        }
        let state_dir = self.state_dir.clone();
        let state_dir = state_dir.unwrap_or_else(|| PathBuf::from(DEFAULT_STATE_DIR));
        ensure!(
            !state_dir.as_os_str().is_empty(),
            "state-dir is empty; name a directory, or leave it out"
        );
        let mut log = LogSettings {
            verbosity: self.verbose,
            ..LogSettings::default()
        };
        set(&mut log.format, self.log_format);
        set(&mut log.rate, self.log_rate.map(|n| n.0));
        let (mut control, mut datapath) = (self.control(), self.datapath(state_dir));
        self.resolve_addressing(&mut control)?;
        (datapath.advertised_s1u, datapath.advertised_s5u) =
            (control.advertise.s1u, control.advertise.s5u);
        set(
            &mut datapath.same_host_s5u,
            control.same_host_pgw.map(|it| it.s5u),
        );
        self.breakout.apply(&mut control, &mut datapath)?;
        if let Some(section) = &self.pmip {
            control.anchor.pmip = section.resolve()?;
        }
        datapath.gre = control.anchor.pmip.enabled;
        datapath.usage = self.usage_dir.is_some();
        Ok(Config {
            usage: usage::Settings::resolve(self)?,
            replication: replication::Settings::resolve(self, &control, &datapath)?,
            control,
            datapath,
            log,
            metrics: self.metrics.map(|listen| listen.0),
            detach_on_exit: self.detach_on_exit.unwrap_or(false),
        })
    }

    fn control(&self) -> sgw_control::Config {
        let [s11, s5c, s1u, s5u] = self.addresses().map(|(_, given)| local(given));
        let mut to = sgw_control::Config::new(s11, s5c, s1u, s5u);
        set(&mut to.prefer_ipv6, self.prefer_ipv6);
        set(&mut to.t3, self.t3.map(|time| time.0));
        set(&mut to.n3, self.n3.map(|n| n.0 as u8));
        to.skip_lagging_pgws = (self.report_wait).is_some_and(|time| time.0 != to.report_wait);
        set(&mut to.report_wait, self.report_wait.map(|time| time.0));
        let echo_interval = self.echo_interval.map(Span::unless_off);
        set(&mut to.echo_interval, echo_interval);
        to.path_failure_timeout = self.path_failure_timeout.and_then(Span::unless_off);
        let forwarding_timeout = self.forwarding_timeout.map(|time| time.0);
        set(&mut to.forwarding_timeout, forwarding_timeout);
        set(&mut to.paging_timeout, self.paging_timeout.map(|t| t.0));
        set(&mut to.load_control, self.load_control);
        set(&mut to.overload_control, self.overload_control);
        set(&mut to.throttle_on_overload, self.throttle_on_overload);
        set(&mut to.log_procedures, self.log_procedures);
        to.allow_s11 = networks(&self.allow_s11);
        to.allow_s5c = networks(&self.allow_s5c);
        self.limit(&mut to.limits);
        to
    }

    fn limit(&self, to: &mut sgw_control::Limits) {
        set(&mut to.bearers, self.max_bearers.map(|n| n.0));
        to.sessions = self.max_sessions.map(|n| n.0);
        set(&mut to.peers, self.max_peers.map(|n| n.0 as usize));
        let pending = self.max_pending_transactions.map(|n| n.0 as usize);
        set(&mut to.pending_transactions, pending);
        let cached = self.max_cached_responses.map(|n| n.0 as usize);
        set(&mut to.cached_responses, cached);
        let cached_time = self.cached_response_time.map(|time| time.0);
        set(&mut to.cached_response_time, cached_time);
        set(&mut to.backlog, self.max_backlog.map(|time| time.0));
    }

    fn datapath(&self, state_dir: PathBuf) -> sgw_datapath::Settings {
        let mut to = sgw_datapath::Settings::new(state_dir, local(&self.s1u), local(&self.s5u));
        to.interfaces.clone_from(&self.interface);
        set(&mut to.xdp_mode, self.xdp_mode);
        set(&mut to.max_bearers, self.max_bearers.map(|n| n.0));
        set(&mut to.end_markers, self.end_markers.map(|n| n.0 as u8));
        set(&mut to.end_marker_drain, self.end_marker_drain.map(|t| t.0));
        to.derive_drain = self.end_marker_drain.is_none();
        set(&mut to.udp_checksums, self.udp_checksums);
        to.fixed_source_port = self.fixed_source_port;
        to.dscp_by_qci = self.dscp.iter().map(|by| (by.qci, by.dscp)).collect();
        set(&mut to.bit_rates, self.enforce_bit_rates);
        to.allow_access = networks(&self.allow_s1u);
        to.allow_core = networks(&self.allow_s5u);
        let packets = self.buffer_packets.map(|n| n.0 as usize);
        set(&mut to.buffers.packets_per_ue, packets);
        set(&mut to.buffers.total_bytes, self.buffer_memory.map(|n| n.0));
        set(&mut to.buffers.time, self.buffer_time.map(|time| time.0));
        let echo_interval = self.gtpu_echo_interval.map(Span::unless_off);
        set(&mut to.echo_interval, echo_interval);
        let rate = self.error_indication_rate.map(|n| n.0);
        set(&mut to.error_indication_rate, rate);
        set(
            &mut to.late_error_indications,
            self.page_on_late_error_indication,
        );
        to.log_packets = self.verbose >= 2;
        to
    }
}

fn set<T>(setting: &mut T, given: Option<T>) {
    if let Some(value) = given {
        *setting = value;
    }
}

/// [`Options::resolve`] reports a list that is faulty.
fn local(given: &[LocalAddress]) -> Addresses {
    LocalAddress::resolve(given).unwrap_or_default()
}

fn own(given: &[OwnAddress]) -> Addresses {
    given.iter().map(|address| address.0).collect()
}

fn networks(given: &[Network]) -> Vec<IpNet> {
    given.iter().map(|network| network.0).collect()
}
