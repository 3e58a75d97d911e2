//! The `sgw` command: a file for each subcommand.

mod adopt;
mod bench;
mod bit_rates;
mod check_config;
mod common;
mod demo;
mod detach;
mod disconnect;
mod doctor;
mod drain;
mod generate;
mod narrow;
mod orphans;
mod output;
mod peers;
mod reload;
mod run;
mod sessions;
mod stats;
mod status;
mod switchover;
mod top;
mod trace;
mod tunnel;
mod tunnels;
mod usage;

use std::{
    io::{self, Write},
    process::ExitCode,
};

use clap::{Arg, CommandFactory, FromArgMatches, Parser, Subcommand};

/// An LTE Serving Gateway that forwards in XDP.
#[derive(Parser)]
#[command(name = "sgw", version, max_term_width = 100)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the gateway
    Run(run::Args),
    /// Show whether the gateway is serving, and how it is attached
    Status(status::Args),
    /// List sessions, or explain one subscriber's
    Sessions(sessions::Args),
    /// List user-plane tunnels, with next hop, path and counters
    Tunnels(tunnels::Args),
    /// List signalling and user-plane peers
    Peers(peers::Args),
    /// Show counters, with drops by reason
    Stats(stats::Args),
    /// Sum usage records and live counters, for each subscriber
    Usage(usage::Args),
    /// Watch rates, handovers, drops and the busiest bearers
    Top(top::Args),
    /// Capture one subscriber's signalling and user packets as pcapng
    Trace(trace::Args),
    /// Add, switch or delete a static tunnel
    Tunnel(tunnel::Args),
    /// End a subscriber's sessions, at the MME and the PGW too
    Disconnect(disconnect::Args),
    /// Apply the config file again, as SIGHUP does, and say what changed
    Reload(reload::Args),
    /// Refuse new sessions, while the present ones go on
    Drain(drain::Args),
    /// Swap the roles of the active gateway and its standby, losing no packet
    Switchover(switchover::Args),
    /// Stop forwarding: end the gateway and remove what it put in the kernel
    Detach(detach::Args),
    /// Check kernel, privileges, interfaces and routes, and say what to fix
    Doctor(doctor::Args),
    /// Check a config file, and print its settings
    CheckConfig(check_config::Args),
    /// Take the place of Open5GS's SGW-C and SGW-U on this host, or give it back
    Adopt(adopt::Args),
    /// Run a handover between simulated nodes in private namespaces, under traffic
    Demo(demo::Args),
    /// Measure forwarding and signalling, of this gateway or of another
    Bench(Box<bench::Args>),
    /// Write man pages and shell completions
    #[command(hide = true)]
    Generate(generate::Args),
}

pub fn main() -> ExitCode {
    let matches = in_any_case(Cli::command()).get_matches();
    let cli = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    let outcome = match cli.command {
        Command::Run(args) => run::run(args),
        Command::Status(args) => status::run(args),
        Command::Sessions(args) => sessions::run(args),
        Command::Tunnels(args) => tunnels::run(args),
        Command::Peers(args) => peers::run(args),
        Command::Stats(args) => stats::run(args),
        Command::Usage(args) => usage::run(args),
        Command::Top(args) => top::run(args),
        Command::Trace(args) => trace::run(args),
        Command::Tunnel(args) => tunnel::run(args),
        Command::Disconnect(args) => disconnect::run(args),
        Command::Reload(args) => reload::run(args),
        Command::Drain(args) => drain::run(args),
        Command::Switchover(args) => switchover::run(args),
        Command::Detach(args) => detach::run(args),
        Command::Doctor(args) => doctor::run(args),
        Command::CheckConfig(args) => check_config::run(args),
        Command::Adopt(args) => adopt::run(args),
        Command::Demo(args) => demo::run(args),
        Command::Bench(args) => bench::run(*args),
        Command::Generate(args) => generate::run(args),
    };
    match outcome {
        Err(error) if !reader_left(&error) => {
            let _ = writeln!(io::stderr(), "sgw: {error:#}");
            ExitCode::FAILURE
        }
        _ => ExitCode::SUCCESS,
    }
}

/// Lets each value that is one of a few words be written in any letter case.
fn in_any_case(command: clap::Command) -> clap::Command {
    let relax = |arg: Arg| match arg.get_action().takes_values() {
        true => arg.ignore_case(true),
        false => arg,
    };
    command.mut_args(relax).mut_subcommands(in_any_case)
}

/// Whether writing the output failed because of a `| head`, which is no fault. An error that was
/// given a context is about something else.
fn reader_left(error: &anyhow::Error) -> bool {
    let outermost = error.chain().next().and_then(|error| error.downcast_ref());
    outermost.is_some_and(|error: &io::Error| error.kind() == io::ErrorKind::BrokenPipe)
}
