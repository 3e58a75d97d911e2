//! The metrics, in Prometheus's text format. Every label value comes from a list of our own,
//! or from the settings.

use std::{collections::BTreeMap, fmt};

use prometheus_client::{
    collector::Collector,
    encoding::{DescriptorEncoder, MetricEncoder, NoLabelSet, prometheus_text},
    metrics::MetricType,
    registry::Registry,
};
use sgw_control::PoolReport;
use sgw_datapath::XdpMode;

use crate::daemon::{
    admin::{ControlStats, Stats, Status},
    replication::{Report, Role},
};

pub(super) fn render(status: &Status, stats: &Stats) -> String {
    let mut page = Page::default();
    gateway(&mut page, status, stats);
    status.pair.iter().for_each(|it| pair(&mut page, it));
    status.usage.iter().for_each(|it| usage(&mut page, it));
    settings(&mut page, status);
    user_plane(&mut page, &stats.datapath);
    sessions(&mut page, &stats.control);
    signalling(&mut page, &stats.control);
    let (mut registry, mut text) = (Registry::with_prefix("sgw"), String::new());
    registry.register_collector(Box::new(page));
    prometheus_text::encode(&mut text, &registry).expect("writing to a string cannot fail");
    text
}

fn gateway(page: &mut Page, status: &Status, stats: &Stats) {
    let (interfaces, store) = (&status.datapath.interfaces, &stats.store);
    let in_mode = |mode| interfaces.iter().filter(|it| it.mode == mode).count() as u64;
    page.metric("build_info", "The running version.")
        .with("version", &status.version, 1);
    page.metric("uptime_seconds", "Time since this process became ready.")
        .is(status.uptime_seconds);
    page.metric("gtpc_recovery", "Our restart counter.")
        .is(status.restart_counter);
    page.metric("max_bearers", "Bearers that there is room for.")
        .is(status.max_bearers);
    page.metric("interfaces", "Interfaces with our XDP program.")
        .with("mode", "native", in_mode(XdpMode::Native))
        .with("mode", "generic", in_mode(XdpMode::Generic));
    page.metric("store_healthy", "Whether sessions would survive a crash.")
        .is(store.healthy);
    page.metric("store_bytes", "Size of the journal.")
        .is(store.bytes);
    page.metric("store_compactions_total", "Rewrites of the journal.")
        .is(store.compactions);
    page.metric("store_write_errors_total", "Writes that the disk refused.")
        .is(store.write_errors);
    page.metric(
        "store_unreadable_records_total",
        "Stored records that this start could not decode.",
    )
    .is(store.unreadable_records);
    page.metric("stalled_threads", "Threads that make no progress.")
        .is(status.stalled_threads.len() as u64);
    page.metric("suppressed_log_lines_total", "Log lines left out.")
        .is(stats.suppressed_log_lines);
}

fn settings(page: &mut Page, Status { reloads, pools, .. }: &Status) {
    page.metric("config_reloads_total", "Reloads of the config file.")
        .with("result", "succeeded", reloads.succeeded)
        .with("result", "failed", reloads.failed);
    page.metric(
        "config_last_reload_successful",
        "0 if the last reload failed.",
    )
    .is(reloads.error.is_none());
    page.metric(
        "config_restart_needed",
        "Changed settings that wait for a restart.",
    )
    .is(reloads.needs_restart.len() as u64);
    if !pools.is_empty() {
        let by_pool = |value: fn(&PoolReport) -> u64| {
            pools
                .iter()
                .map(|it| (it.pool.to_string(), value(it)))
                .collect()
        };
        page.metric(
            "pool_used",
            "Addresses or /64s of a breakout pool that UEs have.",
        )
        .by("pool", &by_pool(|it| it.used));
        page.metric("pool_size", "Addresses or /64s that a breakout pool holds.")
            .by("pool", &by_pool(|it| it.size));
    }
}

fn pair(page: &mut Page, now: &Report) {
    let roles = Role::ALL.map(|role| (role.name().to_owned(), u64::from(role == now.role)));
    page.metric("role", "1 for this gateway's role in its pair.")
        .by("role", &roles.into());
    let details = &now.replication;
    page.metric("replication_partner_up", "Whether the partner answers.")
        .is(details.partner_reachable);
    page.metric("replication_store_up", "Whether the store answers.")
        .is(details.store_reachable);
    page.metric(
        "replication_in_sync",
        "Whether a failover would keep every session.",
    )
    .is(details.in_sync);
    let lag = (now.lag_seconds.unwrap_or(0.0) * 1e3) as u64;
    page.metric(
        "replication_lag_milliseconds",
        "For how long the standby has been behind.",
    )
    .is(lag);
    page.metric("replication_alarms", "Alarms that sgw status shows.")
        .is(details.alarms.len() as u64);
    page.metric("replication_epoch", "The latest epoch of the lease.")
        .is(details.epoch);
    page.metric("replication_takeovers_total", "Promotions of this process.")
        .is(details.takeovers);
}

fn usage(page: &mut Page, now: &crate::daemon::usage::Report) {
    page.metric("usage_healthy", "Whether usage records reach their files.")
        .is(now.alarm.is_none());
    page.metric("usage_records_total", "Usage records written.")
        .is(now.written_records);
    page.metric("usage_waiting_records", "Usage records not yet written.")
        .is(now.waiting_records);
    page.metric(
        "usage_lost_records_total",
        "Usage records that had no room to wait.",
    )
    .is(now.lost_records);
    page.metric(
        "usage_write_errors_total",
        "Failed writes of usage records.",
    )
    .is(now.write_errors);
}

fn user_plane(page: &mut Page, now: &sgw_datapath::Stats) {
    page.metric("forwarded_packets_total", "G-PDUs forwarded.")
        .with("path", "xdp", now.xdp_packets)
        .with("path", "slow", now.slow_packets);
    page.metric("forwarded_bytes_total", "Payload of the G-PDUs forwarded.")
        .with("path", "xdp", now.xdp_bytes)
        .with("path", "slow", now.slow_bytes);
    page.metric("end_markers_total", "End Markers of our own.")
        .with("path", "xdp", now.xdp_end_markers)
        .with("path", "slow", now.slow_end_markers);
    page.metric(
        "end_marker_retries_total",
        "Times that a driver refused an End Marker, which was kept for another attempt.",
    )
    .is(now.end_marker_retries);
    page.metric(
        "end_markers_abandoned_total",
        "End Markers, ours or relayed, that were given up.",
    )
    .is(now.end_markers_abandoned);
    page.metric("dropped_packets_total", "User-plane packets dropped.")
        .by("reason", &now.drops);
    page.metric(
        "passed_up_packets_total",
        "Packets that XDP left to the slow path.",
    )
    .by("reason", &now.passed_up);
    page.metric("error_indications_total", "GTP-U Error Indications.")
        .with("direction", "sent", now.error_indications_sent)
        .with("direction", "received", now.error_indications_received);
    page.metric("buffered_packets", "Packets held now.")
        .is(now.buffered_packets);
    page.metric("buffered_bytes", "Size of the packets held now.")
        .is(now.buffered_bytes);
}

fn sessions(page: &mut Page, now: &ControlStats) {
    page.metric("ues", "UEs with a session.").is(now.ues);
    page.metric("sessions", "PDN connections.").is(now.sessions);
    page.metric("bearers", "EPS bearers.").is(now.bearers);
    page.metric("tunnels", "User-plane TEIDs of all kinds.")
        .is(now.tunnels);
    page.metric("forwarding_tunnels", "Indirect forwarding tunnels.")
        .is(now.forwarding_tunnels);
    page.metric("static_tunnels", "Tunnels set up by hand.")
        .is(now.static_tunnels);
    page.metric("draining", "Whether the gateway is being drained.")
        .is(now.draining);
    page.metric("overloaded", "Whether it is too busy for new attaches.")
        .is(now.overloaded);
    page.metric("load_percent", "The load that peers would be told.")
        .is(now.load_percent);
    page.metric(
        "handovers_total",
        "Requests that moved a bearer to another path.",
    )
    .is(now.handovers);
    page.metric(
        "path_switches_total",
        "Downlink tunnels moved to another path.",
    )
    .is(now.path_switches);
}

fn signalling(page: &mut Page, now: &ControlStats) {
    page.metric("gtpc_peers", "MMEs, SGSNs and PGWs.")
        .is(now.peers);
    page.metric(
        "gtpc_pending_transactions",
        "Requests that await an answer.",
    )
    .is(now.pending_transactions);
    page.metric(
        "gtpc_cached_responses",
        "Answers kept for repeated requests.",
    )
    .is(now.cached_responses);
    page.metric("gtpc_received_total", "Messages received.")
        .by("type", &now.received);
    page.metric("gtpc_sent_total", "Messages sent.")
        .by("type", &now.sent);
    page.metric("gtpc_rejected_total", "Requests refused.")
        .by("cause", &now.rejected);
    page.metric("gtpc_discarded_total", "Datagrams dropped in silence.")
        .by("reason", &now.discarded);
    page.metric("gtpc_retransmissions_total", "Requests that we sent again.")
        .is(now.retransmissions);
    page.metric("gtpc_repeated_requests_total", "Requests that came again.")
        .is(now.repeated_requests);
    page.metric("gtpc_timeouts_total", "Requests that were never answered.")
        .is(now.timeouts);
    page.metric(
        "gtpc_send_errors_total",
        "Datagrams that could not be sent.",
    )
    .is(now.send_errors);
    page.metric(
        "gtpc_throttled_requests_total",
        "Requests that were not sent to an overloaded peer.",
    )
    .is(now.throttled_requests);
    page.metric("gtpc_peer_restarts_total", "Restarts of peers.")
        .is(now.peer_restarts);
    page.metric(
        "gtpc_path_failures_total",
        "Peers that stopped answering Echo.",
    )
    .is(now.path_failures);
}

/// The values of one snapshot. They are counted elsewhere, in BPF maps and in the controller.
#[derive(Debug, Default)]
struct Page(Vec<Metric>);

#[derive(Debug)]
struct Metric {
    name: &'static str,
    help: &'static str,
    /// Each value, with its label's name and value if it has one.
    samples: Vec<(Option<(&'static str, String)>, u64)>,
}

impl Page {
    /// Adds a counter if the name ends in `_total`, and otherwise a gauge.
    fn metric(&mut self, name: &'static str, help: &'static str) -> &mut Metric {
        let samples = Vec::new();
        self.0.push_mut(Metric {
            name,
            help,
            samples,
        })
    }
}

impl Metric {
    /// Gives the metric its one value.
    fn is(&mut self, value: impl Into<u64>) {
        self.samples.push((None, value.into()));
    }

    /// Adds the value for `label="text"`.
    fn with(&mut self, label: &'static str, text: &str, value: u64) -> &mut Self {
        self.samples.push((Some((label, text.into())), value));
        self
    }

    /// Adds a value for each entry of a map, with its key as `label`.
    fn by(&mut self, label: &'static str, values: &BTreeMap<String, u64>) {
        for (text, value) in values {
            self.with(label, text, *value);
        }
    }
}

impl Collector for Page {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        for metric in &self.0 {
            let (name, kind) = match metric.name.strip_suffix("_total") {
                Some(name) => (name, MetricType::Counter),
                None => (metric.name, MetricType::Gauge),
            };
            let encode = |encoder: &mut MetricEncoder<'_>, value: &u64| match kind {
                MetricType::Counter => encoder.encode_counter::<NoLabelSet, _, u64>(value, None),
                _ => encoder.encode_gauge(value),
            };
            let mut family = encoder.encode_descriptor(name, metric.help, None, kind)?;
            for (label, value) in &metric.samples {
                match label {
                    Some(label) => encode(
                        &mut family.encode_family(&std::slice::from_ref(label))?,
                        value,
                    )?,
                    None => encode(&mut family, value)?,
                }
            }
        }
        Ok(())
    }
}
