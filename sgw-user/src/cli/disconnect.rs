//! `sgw disconnect`.

use anyhow::{Result, bail};
use sgw_control::{SessionReport, Subscriber};
use sgw_wire::gtpv2::Imsi;

use super::{
    common::{View, apn},
    output::{escaped, joined, print_json, print_line},
};
use crate::daemon::admin::{Request, Session};

#[derive(clap::Args)]
#[command(after_help = "\
The sessions end at once. The MME gets a Delete Bearer Request and the PGW a Delete Session Request, \
each until it answers. Nothing keeps the UE from attaching again.")]
pub(super) struct Args {
    /// The subscriber
    #[arg(long)]
    imsi: Imsi,
    /// Only the sessions to this APN
    #[arg(long, value_parser = apn)]
    apn: Option<String>,
    #[command(flatten)]
    view: View,
}

pub(super) fn run(Args { imsi, apn, view }: Args) -> Result<()> {
    let request = Request::Disconnect(imsi, apn.clone());
    let ended: Vec<SessionReport> = view.target.request(request)?.all()?;
    if ended.is_empty() {
        let others = Request::Sessions(Some(Subscriber::Imsi(imsi)));
        let others: Vec<Session> = view.target.request(others)?.all()?;
        let apns = escaped(joined(others.iter().map(|it| &it.report.apn)));
        match apn.filter(|_| !others.is_empty()) {
            Some(apn) => bail!("{imsi} has no session to the APN {apn}, but to {apns}"),
            None => bail!("{imsi} has no session on this gateway"),
        }
    }
    if view.json {
        return print_json(&ended);
    }
    ended.iter().try_for_each(|session| {
        let (apn, addresses) = (&session.apn, joined(&session.ue_addresses));
        print_line(escaped(format!(
            "disconnected {imsi} from {apn} ({addresses})"
        )))
    })
}
