//! `sgw switchover`.

use anyhow::Result;

use super::output::print_line;
use crate::daemon::admin::Request;

pub(super) type Args = super::common::Target;

pub(super) fn run(target: Args) -> Result<()> {
    print_line(target.request(Request::Switchover)?.one::<String>()?)
}
