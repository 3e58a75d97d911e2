//! The dashboard's queries and the alert rules, in a real Prometheus that scrapes a pair under
//! traffic. The pair has every feature that brings metrics of its own.

use std::{
    collections::BTreeSet,
    fs::{self, File},
    io::{Read, Write},
    net::TcpStream,
};

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use sgw::{
    lab::{Netns, Process, Setup, TIMEOUT, wait_until},
    wire::gtpv2::{Cause, MessageType},
};
use tempfile::TempDir;

use crate::Site;

const DASHBOARD: &str = include_str!("../../../docs/dashboard.json");
const RULES: &str = include_str!("../../../docs/alerts.yml");
const LISTEN: &str = "127.0.0.1:9090";
const METRICS_PORT: u16 = 9464;

struct Prometheus {
    netns: Netns,
    _process: Process,
    dir: TempDir,
}

impl Prometheus {
    fn start(netns: &Netns, targets: &[String]) -> Result<Self> {
        let dir = TempDir::new()?;
        let config = format!(
            "global: {{scrape_interval: 1s, evaluation_interval: 1s}}\nrule_files: [alerts.yml]\n\
             scrape_configs: [{{job_name: sgw, static_configs: [{{targets: {targets:?}}}]}}]"
        );
        fs::write(dir.path().join("prometheus.yml"), config)?;
        fs::write(dir.path().join("alerts.yml"), RULES)?;
        let mut command = netns.command(sgw_tests::promtool().with_file_name("prometheus"));
        command
            .current_dir(dir.path())
            .args(["--config.file=prometheus.yml", "--storage.tsdb.path=data"])
            .args(["--web.listen-address", LISTEN])
            .stderr(File::create(dir.path().join("log"))?);
        let process = Process::spawn(command);
        Ok(Self {
            netns: netns.clone(),
            _process: process.context("no prometheus beside promtool: run `cargo xtask test`")?,
            dir,
        })
    }

    /// The `data` of an answer of the HTTP API.
    fn get(&self, path: &str) -> Result<Value> {
        let mut stream = self.netns.run(|| Ok(TcpStream::connect(LISTEN)?))?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        write!(stream, "GET /api/v1/{path} HTTP/1.0\r\n\r\n")?;
        let mut response = String::new();
        stream.read_to_string(&mut response)?;
        let (_, body) = response.split_once("\r\n\r\n").context("no response")?;
        let mut answer: Value = serde_json::from_str(body)?;
        ensure!(
            answer["status"] == "success" && answer["warnings"].is_null(),
            "{answer}"
        );
        Ok(answer["data"].take())
    }

    /// The value of each series. Grafana's variables get what it would give them.
    fn query(&self, query: &str) -> Result<Vec<f64>> {
        let query = (query.replace("$__rate_interval", "1m"))
            .replace("$job", "sgw")
            .replace("$instance", ".+");
        let encoded: String = query.bytes().map(|byte| format!("%{byte:02x}")).collect();
        let data = self.get(&format!("query?query={encoded}")).context(query)?;
        let value =
            |series: &Value| Ok(series["value"][1].as_str().context("no value")?.parse()?);
        items(&data["result"]).map(value).collect()
    }

    fn wait_for(&self, query: &str) -> Result<()> {
        let has_result = || Ok(self.query(query).is_ok_and(|values| !values.is_empty()));
        let log = || fs::read_to_string(self.dir.path().join("log")).unwrap_or_default();
        wait_until(query, has_result).with_context(log)
    }
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn metrics_in(text: &str) -> BTreeSet<&str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    words.filter(|word| word.starts_with("sgw_")).collect()
}

#[test]
fn every_query_of_the_dashboard_has_data_and_the_rules_see_real_faults() -> Result<()> {
    let mut site =
        Site::prepare(Setup::default().flags(&format!("--metrics 0.0.0.0:{METRICS_PORT}")))?;
    let mut targets = Vec::new();
    for machine in &site.pair.machines {
        let usage = machine.sgw.state_dir().with_file_name("usage");
        machine.sgw.configure(&format!(
            "usage-dir = {usage:?}\nbuffer-packets = 1\n\
             breakout.apn = [{{ name = 'local', ipv4-pool = '10.45.0.0/24' }}]"
        ))?;
        targets.push(format!("{}:{METRICS_PORT}", machine.data.address));
    }
    site.pair.start()?;
    let prometheus = Prometheus::start(&site.pair.store_host.netns, &targets)?;
    let (mut ue, mut idle) = (site.lab.attach()?, site.lab.attach()?);
    ue.start_traffic();
    idle.release()?;
    prometheus.wait_for("count(up == 1) == 2")?;

    let dashboard: Value = serde_json::from_str(DASHBOARD)?;
    let targets = items(&dashboard["panels"]).flat_map(|panel| items(&panel["targets"]));
    let mut without_data: Vec<_> = targets.filter_map(|it| it["expr"].as_str()).collect();
    assert!(without_data.len() > 50);
    let (lab, mut turn) = (&site.lab, 0);
    let all_have_data = wait_until("data for every query", || {
        // A handover, a refused request, and packets that are buffered or dropped.
        turn += 1;
        ue.x2([&lab.enb1, &lab.enb2][turn % 2])?;
        lab.traffic.flow()?;
        let refused = ue
            .context
            .request(MessageType::DELETE_BEARER_COMMAND, |_| ())?;
        assert_ne!(refused.cause(), Some(Cause::REQUEST_ACCEPTED));
        lab.traffic.burst_to_drop(idle.flow(sgw::lab::Ue::FIRST), 3);
        for query in std::mem::take(&mut without_data) {
            let values = prometheus.query(query)?;
            ensure!(
                values.iter().all(|it| it.is_finite()),
                "{query}: {values:?}"
            );
            without_data.extend(values.is_empty().then_some(query));
        }
        Ok(without_data.is_empty())
    });
    all_have_data.with_context(|| format!("no data for {without_data:#?}"))?;
    prometheus.wait_for("sum(rate(sgw_forwarded_packets_total{path='xdp'}[1m])) > 0")?;
    prometheus.wait_for("sum(rate(sgw_handovers_total[1m])) > 0")?;

    // This covers the variables' queries, and the rules, which are silent while all is well.
    let known = prometheus.get("label/__name__/values")?;
    for metric in metrics_in(DASHBOARD).union(&metrics_in(RULES)) {
        assert!(items(&known).any(|it| it == metric), "no metric {metric}");
    }
    let rules = prometheus.get("rules")?;
    for rule in items(&rules["groups"][0]["rules"]) {
        assert_eq!(rule["health"], "ok", "{rule}");
    }
    let has_alert = |name| format!("ALERTS{{alertname='{name}'}}");
    prometheus.wait_for("absent(ALERTS{severity='critical'})")?;
    assert_eq!(prometheus.query(&has_alert("SgwReloadFailed"))?, [0.0; 0]);

    site.machine(0).sgw.configure("no-such-key = 1")?;
    site.machine(0).sgw.output("reload").unwrap_err();
    site.pair.machines[1].sgw.stop()?;
    let alerts = [
        "SgwReloadFailed",
        "SgwDown",
        "SgwStandbyNotInSync",
        "SgwPairAlarm",
    ];
    alerts
        .iter()
        .try_for_each(|name| prometheus.wait_for(&has_alert(name)))
}
