//! `sgw bench`.

use std::{
    fs,
    io::{self, Write},
    net::IpAddr,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use clap::value_parser;
use sgw_datapath::XdpMode;
use sgw_lab::{
    self,
    bench::{APN, Local, OWN_NAME, OtherGateway, Part, Plan, Remote, Report},
};

const ANOTHER: &str = "A gateway that is already running";
const MOST_BEARERS: i64 = 4_000_000;

#[derive(clap::Args)]
pub(super) struct Args {
    /// Print JSON in place of tables
    #[arg(long)]
    json: bool,
    /// Measure only these
    #[arg(long, value_name = "PART", value_delimiter = ',')]
    only: Vec<Part>,
    /// The numbers of bearers [default: 1,1000,100000,1000000; with --s11, 1000]
    #[arg(long, value_name = "N", value_delimiter = ',', value_parser = value_parser!(u32).range(1..=MOST_BEARERS))]
    bearers: Vec<u32>,
    /// Rounds of each measurement [default: 7; with --s11, 3]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=1000))]
    rounds: Option<u32>,
    /// The length of a round or a trial [default: 25ms; with --s11, 500ms]
    #[arg(long, value_name = "TIME", value_parser = duration)]
    duration: Option<Duration>,
    /// Handovers under load [default: 10000, or as many as fit in 2 s]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=10_000_000))]
    handovers: Option<u32>,
    /// Where the gateway runs XDP
    #[arg(long, value_name = "MODE", default_value_t = XdpMode::Auto, conflicts_with = "s11")]
    xdp_mode: XdpMode,
    /// Also check handovers whose End Markers come from a plain socket, to see late packets
    #[arg(long, conflicts_with = "s11")]
    naive_markers: bool,
    /// Measure another gateway beside this one, on links of the same kind
    ///
    /// The shell command runs in a private namespace that has the interfaces `access` and `core`.
    /// It must stay in the foreground and serve on the addresses $BENCH_S11 (also for S5-C),
    /// $BENCH_S1U and $BENCH_S5U, with room for $BENCH_BEARERS bearers. $BENCH_FLAGS has the
    /// row's settings, as flags of `sgw run`.
    #[arg(long, value_name = "NAME=COMMAND", conflicts_with = "s11")]
    compare: Vec<OtherGateway>,
    /// Do nothing but attach, hand over and detach for this long, and watch the memory
    #[arg(long, value_name = "TIME", value_parser = duration)]
    #[arg(conflicts_with_all = ["s11", "only", "bearers", "compare", "naive_markers"])]
    churn: Option<Duration>,
    /// UEs to replace each second
    #[arg(long, value_name = "N", default_value_t = 2000, requires = "churn", value_parser = value_parser!(u32).range(1..))]
    churn_rate: u32,
    /// Measure nothing, and show the results that --json wrote to this file
    #[arg(long, value_name = "FILE", conflicts_with_all = ["s11", "only", "bearers", "compare", "churn"])]
    show: Option<PathBuf>,
    /// Also draw the main results into this SVG file
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,

    /// Play MME, PGW and eNodeBs against the gateway that has this S11 address
    #[arg(long, value_name = "IP", help_heading = ANOTHER, requires_all = ["access_interface", "core_interface"])]
    s11: Option<IpAddr>,
    /// This host's interface towards its S1-U address
    #[arg(long, value_name = "NAME", help_heading = ANOTHER, requires = "s11")]
    access_interface: Option<String>,
    /// This host's interface towards its S5-U address
    #[arg(long, value_name = "NAME", help_heading = ANOTHER, requires = "s11")]
    core_interface: Option<String>,
    /// An eNodeB's address, once or twice [default: those of the access interface]
    #[arg(long, value_name = "IP", help_heading = ANOTHER, requires = "s11")]
    enb: Vec<IpAddr>,
    /// The PGW's user-plane address [default: that of the core interface]
    #[arg(long, value_name = "IP", help_heading = ANOTHER, requires = "s11")]
    pgw_user: Option<IpAddr>,
    /// The PGW's signalling address [default: its user-plane address]
    #[arg(long, value_name = "IP", help_heading = ANOTHER, requires = "s11")]
    pgw: Option<IpAddr>,
    /// The sessions' APN
    #[arg(long, value_name = "NAME", help_heading = ANOTHER, default_value = APN, requires = "s11")]
    apn: String,
    /// Never send more than this many million packets a second
    #[arg(long, value_name = "RATE", help_heading = ANOTHER, default_value_t = 150.0, requires = "s11", value_parser = mpps)]
    max_mpps: f64,
}

pub(super) fn run(args: Args) -> Result<()> {
    let (json, chart) = (args.json, args.chart.clone());
    let report = match &args.show {
        Some(file) => read(file).with_context(|| format!("cannot read {}", file.display()))?,
        None => measure(args)?,
    };
    match json {
        true => writeln!(io::stdout(), "{}", serde_json::to_string_pretty(&report)?)?,
        false => write!(io::stdout(), "{report}")?,
    }
    if let Some(file) = chart {
        let written = fs::write(&file, report.chart()?);
        written.with_context(|| format!("cannot write {}", file.display()))?;
    }
    report.check()
}

fn measure(args: Args) -> Result<Report> {
    ensure!(args.enb.len() <= 2, "--enb may be given twice at most");
    ensure!(
        args.compare.iter().all(|other| other.name != OWN_NAME),
        "--compare needs another name than {OWN_NAME}"
    );
    sgw_lab::require_root()?;
    sgw_lab::stop_on_signals()?;
    let plan = Plan {
        only: args.only,
        bearers: args.bearers,
        rounds: args.rounds,
        duration: args.duration,
        handovers: args.handovers,
    };
    if let (Some(s11), Some(access_interface), Some(core_interface)) =
        (args.s11, args.access_interface, args.core_interface)
    {
        let remote = Remote {
            s11,
            access_interface,
            core_interface,
            enbs: args.enb,
            pgw: args.pgw,
            pgw_user: args.pgw_user,
            apn: args.apn,
            max_mpps: args.max_mpps,
        };
        return remote.run(&plan);
    }
    let local = Local {
        xdp_mode: args.xdp_mode,
        others: args.compare,
        naive_markers: args.naive_markers,
    };
    match args.churn {
        Some(duration) => local.churn(duration, args.churn_rate),
        None => local.run(&plan),
    }
}

fn read(file: &Path) -> Result<Report> {
    serde_json::from_slice(&fs::read(file)?).context("it is not the output of `sgw bench --json`")
}

fn duration(text: &str) -> Result<Duration> {
    let duration = humantime::parse_duration(text)?;
    let sensible = Duration::from_millis(1)..=Duration::from_secs(7 * 24 * 3600);
    ensure!(
        sensible.contains(&duration),
        "expected a time from 1ms to 7days"
    );
    Ok(duration)
}

fn mpps(text: &str) -> Result<f64> {
    let rate = text.parse()?;
    ensure!(
        (0.001..=1000.0).contains(&rate),
        "expected a rate from 0.001 to 1000"
    );
    Ok(rate)
}
