//! `sgw reload`.

use anyhow::Result;

use super::output::{print_json, print_line};
use crate::daemon::{admin::Request, config::Changes};

pub(super) type Args = super::common::View;

pub(super) fn run(args: Args) -> Result<()> {
    let changes: Changes = args.target.request(Request::Reload)?.one()?;
    if args.json {
        return print_json(&changes);
    }
    changes.lines().into_iter().try_for_each(print_line)
}
