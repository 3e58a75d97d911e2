//! The signalling loop, and the channels through which other threads reach it.

use std::{
    pin::pin,
    sync::{self, Arc},
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use sgw_control::{Controller, embedded};
use sgw_datapath::{
    Inspector,
    watchdog::{self, BEAT_INTERVAL, Watched},
};
use sgw_tunnel::Event;
use tokio::{
    signal::unix::{Signal, SignalKind, signal},
    sync::mpsc,
    task::yield_now,
    time::sleep,
};
use tracing::warn;

use super::{
    config::Config,
    gateway::Gateway,
    reload::Reloader,
    replication::{Intake, Pair, Replication},
    sockets::Inbox,
};

/// The name by which `/health` and the log know the main thread, which runs this loop.
const THREAD: &str = "sgw-signalling";
const QUEUED_COMMANDS: usize = 256;
const EVENT_BATCH: usize = 64;
/// With this many datapath events queued, further Error Indications and Router Solicitations are
/// dropped, since a peer can cause any number of them.
const QUEUED_PEER_EVENTS: usize = 16_384;
/// Signalling that takes longer than this to get to a command is stuck.
const COMMAND_TIMEOUT: Duration = Duration::from_secs(10);

/// Work that another thread has the signalling thread do.
type Command = Box<dyn FnOnce(&mut Gateway) + Send>;

/// The access that the control socket and the metrics server have to the gateway.
#[derive(Clone)]
pub(super) struct Handle {
    commands: mpsc::Sender<Command>,
    pub inspector: Inspector,
    /// As it was at the start. A reload does not change it.
    pub config: Arc<Config>,
    pub reloader: Arc<Reloader>,
    pub started: Instant,
    pub pair: Option<Arc<Pair>>,
}

impl Handle {
    pub fn new(
        commands: mpsc::Sender<Command>,
        inspector: Inspector,
        config: Arc<Config>,
        reloader: Reloader,
    ) -> Self {
        Self {
            commands,
            inspector,
            config,
            reloader: Arc::new(reloader),
            started: Instant::now(),
            pair: None,
        }
    }

    /// Runs `command` between two batches of signalling, so it must be short. It must change nothing
    /// that is stored.
    pub fn call<T: Send + 'static>(
        &self,
        command: impl FnOnce(&mut Gateway) -> T + Send + 'static,
    ) -> Result<T> {
        let (answer, answered) = sync::mpsc::sync_channel(1);
        let _ = self.commands.try_send(Box::new(move |gateway| {
            let value = command(gateway);
            gateway.commit();
            let _ = answer.send(value);
        }));
        let value = answered.recv_timeout(COMMAND_TIMEOUT).ok();
        value.context("the gateway is stopping, or its signalling is stuck")
    }

    /// [`Self::call`] for a command that changes what is stored, which only an active gateway may.
    /// Its effects have taken place when this returns.
    pub fn change<T: Send + 'static>(
        &self,
        command: impl FnOnce(&mut Controller) -> T + Send + 'static,
    ) -> Result<T> {
        let (answer, answered) = sync::mpsc::sync_channel(1);
        let _ = self.commands.try_send(Box::new(move |gateway| {
            if !gateway
                .replication
                .as_ref()
                .is_none_or(Replication::is_serving)
            {
                let _ = answer.send(None);
                return;
            }
            let value = command(&mut gateway.controller);
            gateway.commit_then(Box::new(move || drop(answer.send(Some(value)))));
        }));
        let value = answered.recv_timeout(COMMAND_TIMEOUT).ok();
        value
            .context("the gateway is stopping, has lost its role, or its signalling is stuck")?
            .context(
                "this gateway is not the active one of its pair; `sgw status` names its partner",
            )
    }
}

/// What wakes the signalling thread, besides GTP-C and the clock.
pub(super) struct Inputs {
    commands: mpsc::Receiver<Command>,
    events: mpsc::Receiver<Event>,
    /// Both ends of the channel from the PMIP and Diameter sockets.
    pub embedded_sender: mpsc::Sender<embedded::Input>,
    embedded_inputs: mpsc::Receiver<embedded::Input>,
    terminate: Signal,
    interrupt: Signal,
}

impl Inputs {
    /// Also returns the sender for commands, and the callback for the datapath's events.
    pub fn new(config: &Config) -> Result<(Self, mpsc::Sender<Command>, impl Fn(Event) + use<>)> {
        let (command, commands) = mpsc::channel(QUEUED_COMMANDS);
        // Every tunnel may call for paging at once, and none of that may be lost.
        let tunnels = sgw_tunnel::slots(config.datapath.max_bearers) as usize;
        let (queue, events) = mpsc::channel(tunnels + QUEUED_PEER_EVENTS);
        let on_event = move |event| {
            let waiting = queue.max_capacity() - queue.capacity();
            let may_be_dropped = matches!(
                event,
                Event::ErrorIndication { .. }
                    | Event::LateErrorIndication { .. }
                    | Event::RouterSolicitation(_)
            );
            if !may_be_dropped || waiting < QUEUED_PEER_EVENTS {
                let _ = queue.try_send(event);
            } else {
                warn!(?event, "dropped an event: signalling is behind");
            }
        };
        let (embedded_sender, embedded_inputs) = mpsc::channel(4 * EVENT_BATCH);
        let inputs = Self {
            commands,
            events,
            embedded_sender,
            embedded_inputs,
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
        };
        Ok((inputs, command, on_event))
    }

    /// Returns when the gateway is to stop. An iteration takes one batch from one source, chosen at
    /// random among those that are ready, and then does a slice of what is due.
    pub async fn serve(&mut self, gateway: &mut Gateway) {
        let mut inbox = Inbox::new();
        let mut events = Vec::with_capacity(EVENT_BATCH);
        let mut embedded_inputs = Vec::new();
        let mut timer = pin!(sleep(Duration::ZERO));
        let mut timer_set_for = None;
        let mut work_is_due = true;
        let (_watched, mut next_beat) = (Watched::this_thread(THREAD), Instant::now());
        let mut is_stopping = false;
        while !((is_stopping || gateway.detach_for.is_some()) && gateway.may_stop()) {
            let mut more_is_waiting = false;
            let intake = gateway.intake();
            let (reads, serves) = (intake != Intake::Wait, intake == Intake::Serve);
            tokio::select! {
                () = gateway.sockets.receive(&mut inbox), if reads => {
                    gateway.receive(Instant::now(), &inbox);
                    more_is_waiting = inbox.is_full();
                }
                1.. = self.events.recv_many(&mut events, EVENT_BATCH), if reads => {
                    let now = Instant::now();
                    for event in events.drain(..).filter(|_| serves) {
                        gateway.controller.event(now, event);
                    }
                }
                1.. = self.embedded_inputs.recv_many(&mut embedded_inputs, EVENT_BATCH), if reads => {
                    let now = Instant::now();
                    for input in embedded_inputs.drain(..).filter(|_| serves) {
                        gateway.controller.with_embedded(now, |to, link| to.input(now, &input, link));
                    }
                }
                notice = Replication::next(&mut gateway.replication) => gateway.heed(notice),
                Some(command) = self.commands.recv() => command(gateway),
                () = &mut timer, if timer_set_for.is_some() => timer_set_for = None,
                () = async {}, if work_is_due => {}
                _ = self.terminate.recv() => is_stopping = true,
                _ = self.interrupt.recv() => is_stopping = true,
            }
            let now = Instant::now();
            let is_due = gateway.controller.deadline().is_some_and(|due| due <= now);
            if is_due && gateway.intake() == Intake::Serve {
                gateway.controller.tick(now);
            }
            gateway.commit();
            gateway.tend_usage(now);
            gateway.compact_store(now);
            if now >= next_beat {
                watchdog::beat();
                next_beat = now + BEAT_INTERVAL;
            }

            let due = gateway
                .deadline(now)
                .map_or(next_beat, |due| due.min(next_beat));
            work_is_due = due <= now;
            // Moving the timer to a later time costs more than letting it fire early.
            if !work_is_due && timer_set_for.is_none_or(|set| due < set) {
                timer.as_mut().reset(due.into());
                timer_set_for = Some(due);
            }
            if work_is_due || more_is_waiting {
                // Tokio polls the other sockets only while this task waits.
                yield_now().await;
            }
        }
    }
}
