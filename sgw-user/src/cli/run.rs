//! `sgw run`.

use anyhow::Result;

use crate::daemon;

pub(super) type Args = super::common::Settings;

pub(super) fn run(args: Args) -> Result<()> {
    daemon::run(args.source())
}
