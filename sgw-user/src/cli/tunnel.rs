//! `sgw tunnel`: static tunnels, for testbeds with no MME.

use std::net::IpAddr;

use anyhow::Result;
use sgw_control::StaticTunnel;
use sgw_tunnel::{Endpoint, Side};
use sgw_wire::Teid;

use super::{common::Target, output::print_line};
use crate::daemon::admin::Request;

#[derive(clap::Args)]
#[command(after_help = "\
A tunnel carries one direction. TEIDs are decimal, or hexadecimal after 0x.

Examples:
  sgw tunnel add --teid 100 --peer 10.0.1.2 --peer-teid 1
  sgw tunnel add --teid 200 --peer 10.0.2.2 --peer-teid 2 --direction uplink
  sgw tunnel switch --teid 100 --peer 10.0.1.3 --peer-teid 3
  sgw tunnel delete --teid 100")]
pub(super) struct Args {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Relay what arrives with a TEID of ours to a peer, and print that TEID
    Add {
        /// The TEID that packets arrive with [default: a free one]
        #[arg(long)]
        teid: Option<Teid>,
        #[command(flatten)]
        to: Peer,
        /// Which way packets go
        #[arg(long, default_value = "downlink")]
        direction: Direction,
    },
    /// Move a tunnel to another peer, and send an End Marker to the old one
    Switch {
        /// The TEID that packets arrive with
        #[arg(long)]
        teid: Teid,
        #[command(flatten)]
        to: Peer,
    },
    /// Remove a tunnel
    Delete {
        /// The TEID that packets arrive with
        #[arg(long)]
        teid: Teid,
    },
}

#[derive(clap::Args)]
struct Peer {
    /// The address that packets are sent to
    #[arg(long, value_name = "IP")]
    peer: IpAddr,
    /// The TEID that they are sent with
    #[arg(long, value_name = "TEID")]
    peer_teid: Teid,
}

impl From<Peer> for Endpoint {
    fn from(to: Peer) -> Self {
        Self {
            address: to.peer.to_canonical(),
            teid: to.peer_teid,
        }
    }
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Direction {
    /// In on the --s5u address, out from --s1u
    Downlink,
    /// In on the --s1u address, out from --s5u
    Uplink,
    /// In and out on the --s1u address
    Forwarding,
}

pub(super) fn run(Args { action, target }: Args) -> Result<()> {
    match action {
        Action::Add {
            teid,
            to,
            direction,
        } => {
            let (from, side) = match direction {
                Direction::Downlink => (Side::Core, Side::Access),
                Direction::Uplink => (Side::Access, Side::Core),
                Direction::Forwarding => (Side::Access, Side::Access),
            };
            let to = to.into();
            let request = Request::AddTunnel(teid, StaticTunnel { from, to, side });
            print_line(target.request(request)?.one::<Teid>()?)
        }
        Action::Switch { teid, to } => target
            .request(Request::SwitchTunnel(teid, to.into()))?
            .one(),
        Action::Delete { teid } => target.request(Request::DeleteTunnel(teid))?.one(),
    }
}
