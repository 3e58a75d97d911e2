//! Attaches the tracepoint programs that notice when a driver refuses a redirected frame, and
//! reads the counters of what did leave.
//!
//! Unlike the XDP programs, the tracepoint programs end with the process.

use std::{
    sync::atomic::Ordering::SeqCst,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow};
use aya::programs::{RawTracePoint, raw_trace_point::RawTracePointLink};
use sgw_common::CpuState;

use crate::{XdpMode, object::Object};

/// Each program with its tracepoint, in the order in which they must be attached.
const NATIVE: &[(&str, &str)] = &[
    ("sgw_xmit", "xdp_devmap_xmit"),
    ("sgw_redirect_err", "xdp_redirect_err"),
];
const GENERIC: &[(&str, &str)] = &[
    ("sgw_redirected", "xdp_redirect"),
    ("sgw_redirect_err", "xdp_redirect_err"),
    ("sgw_freed", "kfree_skb"),
];

/// The attached tracepoint programs.
pub struct Tracepoints {
    links: Vec<RawTracePointLink>,
    mode: Option<XdpMode>,
    error: Option<anyhow::Error>,
}

impl Tracepoints {
    /// Has the verifier check the programs. This comes before any map is taken and closed.
    pub fn load(object: &mut Object) -> Self {
        let loaded = (NATIVE.iter().chain(GENERIC)).try_for_each(|(name, _)| {
            let program = program(object, name)?;
            match program.fd() {
                Ok(_) => Ok(()),
                Err(_) => Ok(program.load()?),
            }
        });
        Self {
            links: Vec::new(),
            mode: None,
            error: loaded
                .inspect_err(|error| tracing::debug!("{error:#}"))
                .err(),
        }
    }

    /// Attaches the programs for this mode, in place of those for another.
    pub fn attach(&mut self, object: &mut Object, mode: XdpMode) {
        if self.error.is_some() || self.mode.replace(mode) == Some(mode) {
            return;
        }
        self.links.clear();
        let programs = match mode {
            XdpMode::Generic => GENERIC,
            _ => NATIVE,
        };
        let links = programs.iter().map(|(name, tracepoint)| {
            let program = program(object, name)?;
            let link = program.attach(tracepoint).context(*tracepoint)?;
            Ok(program.take_link(link)?)
        });
        match links.collect() {
            Ok(links) => self.links = links,
            Err(error) => self.error = Some(error),
        }
    }

    /// Fails with what the operator should know if the programs are not attached.
    pub fn check(&self) -> Result<()> {
        self.error.as_ref().map_or(Ok(()), |error| {
            Err(anyhow!(
                "frames that a driver refuses count as forwarded, and refused End Markers are not \
                 sent again, since the kernel allows no tracepoint program ({}). That needs \
                 CAP_PERFMON, CONFIG_BPF_EVENTS, and no lockdown=confidentiality",
                error.root_cause()
            ))
        })
    }
}

fn program<'a>(object: &'a mut Object, name: &str) -> Result<&'a mut RawTracePoint> {
    let program = object.0.program_mut(name);
    let program = program.with_context(|| format!("no program {name}"))?;
    Ok(program.try_into()?)
}

/// The packets, bytes and End Markers of these rows that drivers took.
///
/// XDP counts a frame before the driver has it. With `tracepoints`, this waits for the result of
/// the frames that it has read, so that the totals may be too low for a moment but not too high.
pub fn transmitted(rows: &[CpuState], tracepoints: bool) -> [u64; 3] {
    const LONGEST_POLL: Duration = Duration::from_millis(2);
    let read = |row: &CpuState| {
        let redirected = [&row.packets, &row.bytes, &row.end_markers].map(|it| it.load(SeqCst));
        (redirected, row.tx.head.load(SeqCst))
    };
    let snapshots: Vec<_> = rows.iter().map(read).collect();
    let (deadline, mut totals) = (Instant::now() + LONGEST_POLL, [0; 3]);
    for (row, (redirected, head)) in rows.iter().zip(snapshots) {
        while tracepoints && row.tx.settled.load(SeqCst) < head && Instant::now() < deadline {
            std::hint::spin_loop();
        }
        for (i, total) in totals.iter_mut().enumerate() {
            *total += redirected[i].saturating_sub(row.tx.refused[i].load(SeqCst));
        }
    }
    totals
}
