//! Answers that go on until the client leaves: `sgw top` and `sgw trace`.

use std::{
    cmp::Reverse,
    collections::BinaryHeap,
    io::Write,
    os::{fd::AsFd, unix::net::UnixStream},
    sync::atomic::Ordering::Relaxed,
    time::{Duration, Instant},
};

use anyhow::Result;
use hashbrown::HashMap;
use nix::{
    errno::Errno,
    poll::{PollFd, PollFlags, PollTimeout, poll},
};
use serde::{Deserialize, Serialize};
use sgw_control::Subscriber;
use sgw_wire::Teid;

use super::{Stats, TraceItem, Tunnel, server::Reply};
use crate::daemon::{signalling::Handle, trace::Watch};

const MOST_TUNNELS: usize = 1000;
const TRACE_POLL: Duration = Duration::from_millis(50);

/// What happened in one interval.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Activity {
    pub seconds: f64,
    pub before: Stats,
    pub after: Stats,
    /// The busiest tunnels, with the packets and bytes of this interval only.
    pub busiest: Vec<Tunnel>,
}

/// The packets and bytes of each tunnel that has carried any.
type Carried = HashMap<Teid, (u64, u64)>;

fn carried(handle: &Handle) -> Carried {
    let used = handle.inspector.counters().filter(|tunnel| tunnel.1 > 0);
    used.map(|(teid, packets, bytes)| (teid, (packets, bytes)))
        .collect()
}

pub(super) fn top(handle: &Handle, every: Duration, most: usize, to: &mut Reply<'_>) -> Result<()> {
    let (mut since, mut before, mut old) = (Instant::now(), Stats::of(handle)?, carried(handle));
    while !leaves_within(to.client(), every)? {
        let (now, after, new) = (Instant::now(), Stats::of(handle)?, carried(handle));
        let activity = Activity {
            seconds: (now - since).as_secs_f64(),
            before,
            after,
            busiest: busiest(handle, &old, &new, most.min(MOST_TUNNELS))?,
        };
        to.item(&activity)?;
        to.out.flush()?;
        (since, before, old) = (now, activity.after, new);
    }
    Ok(())
}

fn busiest(handle: &Handle, old: &Carried, new: &Carried, most: usize) -> Result<Vec<Tunnel>> {
    let mut leaders = BinaryHeap::new();
    for (teid, (packets, bytes)) in new {
        let (old_packets, old_bytes) = old.get(teid).copied().unwrap_or_default();
        if *packets > old_packets {
            let bytes = bytes.saturating_sub(old_bytes);
            leaders.push(Reverse((bytes, packets - old_packets, *teid)));
        }
        if leaders.len() > most {
            leaders.pop();
        }
    }
    let report = |Reverse((bytes, packets, teid))| {
        let mut report = handle.inspector.tunnel(teid)?;
        (report.packets, report.bytes) = (packets, bytes);
        Some(report)
    };
    let leaders = leaders.into_sorted_vec().into_iter();
    Tunnel::of(handle, leaders.filter_map(report).collect())
}

pub(super) fn trace(handle: &Handle, subscriber: Subscriber, to: &mut Reply<'_>) -> Result<()> {
    let (watch, tunnels) = handle.call(move |gateway| {
        let watch = gateway.tracer.watch(subscriber);
        gateway.update_trace();
        (watch, gateway.controller.tunnels_of(subscriber).len())
    })?;
    let outcome = to.item(&tunnels).and_then(|()| relay(watch, to));
    handle.call(|gateway| gateway.update_trace())?;
    outcome
}

fn relay(watch: Watch, to: &mut Reply<'_>) -> Result<()> {
    let client = to.client();
    let mut send = |item: Option<TraceItem>| match item {
        Some(item) => anyhow::Ok(to.out.write_all(&postcard::to_stdvec_cobs(&item)?)?),
        None => Ok(to.out.flush()?),
    };
    let mut ending = false;
    loop {
        send(None)?;
        let until = Instant::now() + TRACE_POLL;
        while let Some(left) = until.checked_duration_since(Instant::now())
            && let Ok(packet) = watch.packets.recv_timeout(left)
        {
            send(Some(TraceItem::Packet(packet)))?;
        }
        if ending {
            let unsent = watch.packets.try_iter().count() as u64;
            let missed = watch.missed.load(Relaxed) + unsent;
            return send(Some(TraceItem::End { missed }));
        }
        // After the client has closed its end, one more round collects the packets in flight.
        ending = leaves_within(client, Duration::ZERO)?;
    }
}

/// Waits for the client to close the socket, or its writing half.
fn leaves_within(client: &UnixStream, time: Duration) -> Result<bool> {
    let mut watched = [PollFd::new(client.as_fd(), PollFlags::POLLIN)];
    match poll(
        &mut watched,
        PollTimeout::try_from(time).unwrap_or(PollTimeout::MAX),
    ) {
        Err(Errno::EINTR) => Ok(false),
        ready => Ok(ready? > 0),
    }
}
