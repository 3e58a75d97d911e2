//! `sgw detach`.

use std::io::{ErrorKind, Write};

use anyhow::{Context, Result};

use super::output::print;
use crate::daemon::{
    StateDir,
    admin::{NotRunning, Request},
};

pub(super) type Args = super::common::Target;

pub(super) fn run(target: Args) -> Result<()> {
    let path = &target.state_dir;
    let removed: Vec<String> = match (StateDir::open(path), target.request(Request::Detach)) {
        (Err(error), _) if error.kind() == ErrorKind::NotFound => Vec::new(),
        (dir, Err(error)) if error.is::<NotRunning>() => {
            // The lock keeps a gateway from starting meanwhile.
            let dir = dir?;
            dir.lock()?;
            sgw_datapath::detach(path)?
        }
        (dir, answer) => {
            let removed = answer?.all()?;
            let ended = dir?.lock();
            ended.context("the gateway has detached, but one is still running")?;
            removed
        }
    };
    print(|out| {
        for thing in &removed {
            writeln!(out, "removed {thing}")?;
        }
        if removed.is_empty() {
            let path = path.display();
            writeln!(out, "no XDP program is attached for {path}")?;
        }
        Ok(())
    })
}
