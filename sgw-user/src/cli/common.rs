//! What several commands share.

use std::{net::Shutdown, path::PathBuf, thread};

use anyhow::Result;
use clap::{ArgMatches, FromArgMatches};
use sgw_control::Subscriber;
use sgw_wire::{
    Teid,
    gtpv2::{Apn, Imsi},
};
use signal_hook::{
    consts::{SIGINT, SIGTERM},
    iterator::Signals,
    low_level::emulate_default_handler,
};

use crate::daemon::{
    DEFAULT_STATE_DIR, admin,
    admin::{Answer, Request},
    config::{Options, Source},
};

// Which running gateway is meant.
#[derive(clap::Args)]
pub(super) struct Target {
    /// The gateway's state directory
    #[arg(long, value_name = "DIR", default_value = DEFAULT_STATE_DIR, global = true)]
    pub state_dir: PathBuf,
}

impl Target {
    pub fn request(&self, request: Request) -> Result<Answer> {
        admin::request(&self.state_dir, request)
    }
}

// The flags of a command that shows something of a running gateway.
#[derive(clap::Args)]
pub(super) struct View {
    #[command(flatten)]
    pub target: Target,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(clap::Args)]
#[group(multiple = false)]
pub(super) struct Who {
    /// Only this subscriber
    #[arg(long)]
    imsi: Option<Imsi>,
    /// Only the owner of this TEID of ours, in decimal or as 0x…
    #[arg(long)]
    teid: Option<Teid>,
}

impl Who {
    pub fn subscriber(&self) -> Option<Subscriber> {
        let by_imsi = self.imsi.map(Subscriber::Imsi);
        by_imsi.or(self.teid.map(Subscriber::Teid))
    }
}

/// Reads the value of `--apn`.
pub(super) fn apn(text: &str) -> Result<String, String> {
    let has_labels = text.split('.').all(|label| (1..64).contains(&label.len()));
    match has_labels && text.len() < Apn::MAX_OCTETS {
        true => Ok(text.into()),
        false => Err("write an APN such as internet".into()),
    }
}

// The flags of a command that prints a long list.
#[derive(clap::Args)]
pub(super) struct Listing {
    #[command(flatten)]
    pub who: Who,
    /// Stop after this many
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
    #[command(flatten)]
    pub view: View,
}

impl Listing {
    pub fn limit(&self) -> usize {
        self.limit.unwrap_or(usize::MAX)
    }
}

#[derive(clap::Args)]
struct SettingFlags {
    /// Read settings from this TOML file, under the names of the flags. Flags win
    #[arg(long, short, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    options: Options,
}

/// The flags of `sgw run`, kept as they were given so that they can be laid over a file.
pub(super) struct Settings(ArgMatches);

impl Settings {
    pub fn options(&self) -> Result<Options> {
        let source = self.source();
        source.with_flags(source.file()?.options)
    }

    pub fn source(&self) -> Source {
        Source {
            path: self.0.get_one("config").cloned(),
            flags: self.0.clone(),
        }
    }
}

impl FromArgMatches for Settings {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        Ok(Self(matches.clone()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        self.0 = matches.clone();
        Ok(())
    }
}

impl clap::Args for Settings {
    fn augment_args(command: clap::Command) -> clap::Command {
        SettingFlags::augment_args(command)
    }

    fn augment_args_for_update(command: clap::Command) -> clap::Command {
        SettingFlags::augment_args_for_update(command)
    }
}

/// Makes Ctrl-C ask the gateway to end its answer. A second Ctrl-C ends the command at once.
pub(super) fn end_on_signal(answer: &Answer) -> Result<()> {
    let (socket, mut signals) = (answer.socket()?, Signals::new([SIGINT, SIGTERM])?);
    thread::spawn(move || {
        let mut signals = signals.forever();
        signals.next();
        let _ = socket.shutdown(Shutdown::Write);
        signals.next().map(emulate_default_handler)
    });
    Ok(())
}
