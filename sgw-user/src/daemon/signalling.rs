//! The signalling loop, and the ways into it from other threads.

use std::{
    pin::pin,
    sync::{self, Arc},
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use sgw_control::embedded;
use sgw_datapath::Inspector;
use sgw_tunnel::Event;
use tokio::{
    signal::unix::{Signal, SignalKind, signal},
    sync::mpsc,
    task::yield_now,
    time::sleep,
};
use tracing::warn;

use super::{config::Config, gateway::Gateway, sockets::Inbox};

const QUEUED_ORDERS: usize = 256;
const EVENT_BATCH: usize = 64;
/// How many events may wait before those that a peer can cause at will are dropped.
const QUEUED_PEER_EVENTS: usize = 16_384;
/// Signalling that takes longer than this to get to an order is stuck.
const ORDER_PATIENCE: Duration = Duration::from_secs(10);

type Order = Box<dyn FnOnce(&mut Gateway) + Send>;

/// How the control socket and the metrics reach the gateway.
#[derive(Clone)]
pub(super) struct Handle {
    orders: mpsc::Sender<Order>,
    pub inspector: Inspector,
    pub config: Arc<Config>,
    pub started: Instant,
}

impl Handle {
    pub fn new(orders: mpsc::Sender<Order>, inspector: Inspector, config: Arc<Config>) -> Self {
        Self {
            orders,
            inspector,
            config,
            started: Instant::now(),
        }
    }

    /// Runs `order` between two batches of signalling, so it must be short. Its effects have taken
    /// place when this returns.
    pub fn ask<T: Send + 'static>(
        &self,
        order: impl FnOnce(&mut Gateway) -> T + Send + 'static,
    ) -> Result<T> {
        let (answer, answered) = sync::mpsc::sync_channel(1);
        let _ = self.orders.try_send(Box::new(move |gateway| {
            let value = order(gateway);
            gateway.commit();
            let _ = answer.send(value);
        }));
        let value = answered.recv_timeout(ORDER_PATIENCE).ok();
        value.context("the gateway is stopping, or its signalling is stuck")
    }
}

/// What wakes the signalling thread, besides GTP-C and the clock.
pub(super) struct Inputs {
    orders: mpsc::Receiver<Order>,
    events: mpsc::Receiver<Event>,
    /// The way in for the PMIP and Diameter sockets, and its other end.
    pub for_embedded: mpsc::Sender<embedded::Input>,
    from_links: mpsc::Receiver<embedded::Input>,
    terminate: Signal,
    interrupt: Signal,
}

impl Inputs {
    /// Also gives the ways in for orders, and for the datapath's events.
    pub fn new(config: &Config) -> Result<(Self, mpsc::Sender<Order>, impl Fn(Event) + use<>)> {
        let (order, orders) = mpsc::channel(QUEUED_ORDERS);
        // Every tunnel may ask for paging at once, and none of that may be lost.
        let tunnels = sgw_tunnel::slots(config.datapath.max_bearers) as usize;
        let (queue, events) = mpsc::channel(tunnels + QUEUED_PEER_EVENTS);
        let on_event = move |event| {
            let waiting = queue.max_capacity() - queue.capacity();
            if matches!(event, Event::Buffered(_)) || waiting < QUEUED_PEER_EVENTS {
                let _ = queue.try_send(event);
            } else {
                warn!(?event, "dropped an event: signalling is behind");
            }
        };
        let (for_embedded, from_links) = mpsc::channel(4 * EVENT_BATCH);
        let inputs = Self {
            orders,
            events,
            for_embedded,
            from_links,
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
        };
        Ok((inputs, order, on_event))
    }

    /// Returns when the gateway is to stop. A turn takes one batch from one source, chosen at
    /// random among those that are ready, and then does a slice of what is due.
    pub async fn serve(&mut self, gateway: &mut Gateway) {
        let mut inbox = Inbox::new();
        let mut events = Vec::with_capacity(EVENT_BATCH);
        let mut news = Vec::new();
        let mut timer = pin!(sleep(Duration::ZERO));
        let mut timer_set_for = None;
        let mut work_is_due = true;
        while gateway.detach_for.is_none() {
            let mut more_is_waiting = false;
            tokio::select! {
                () = gateway.sockets.receive(&mut inbox) => {
                    gateway.receive(Instant::now(), &inbox);
                    more_is_waiting = inbox.is_full();
                }
                1.. = self.events.recv_many(&mut events, EVENT_BATCH) => {
                    let now = Instant::now();
                    events.drain(..).for_each(|event| gateway.controller.event(now, event));
                }
                1.. = self.from_links.recv_many(&mut news, EVENT_BATCH) => {
                    let now = Instant::now();
                    for input in news.drain(..) {
                        gateway.controller.with_embedded(now, |to, link| to.input(now, &input, link));
                    }
                }
                Some(order) = self.orders.recv() => order(gateway),
                () = &mut timer, if timer_set_for.is_some() => timer_set_for = None,
                () = async {}, if work_is_due => {}
                _ = self.terminate.recv() => return,
                _ = self.interrupt.recv() => return,
            }
            let now = Instant::now();
            if gateway.controller.deadline().is_some_and(|due| due <= now) {
                gateway.controller.tick(now);
            }
            gateway.commit();
            gateway.tend_store(now);

            let deadline = gateway.deadline(now);
            work_is_due = deadline.is_some_and(|due| due <= now);
            // Moving a timer costs more than one that rings early.
            let sooner = |due: &Instant| timer_set_for.is_none_or(|set| *due < set);
            if let Some(due) = deadline.filter(|due| !work_is_due && sooner(due)) {
                timer.as_mut().reset(due.into());
                timer_set_for = Some(due);
            }
            if work_is_due || more_is_waiting {
                // The runtime looks at the other sockets only while this task waits.
                yield_now().await;
            }
        }
    }
}
