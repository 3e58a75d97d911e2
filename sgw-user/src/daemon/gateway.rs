//! What the signalling thread owns, and the order in which it carries out the controller's effects.

use std::{os::unix::net::UnixStream, time::Instant};

use anyhow::Result;
use sgw_control::{Controller, Effects};
use sgw_datapath::Datapath;
use tracing::{error, info};

use super::{
    admin,
    embedded::EmbeddedSockets,
    logging,
    sockets::{Inbox, Sockets},
    store::{Store, StoreReport},
    trace::Tracer,
};

/// UEs that are copied to a compacted journal between two batches of signalling.
const COPY_SLICE: usize = 256;

pub(super) struct Gateway {
    pub controller: Controller,
    pub datapath: Datapath,
    pub store: Store,
    pub sockets: Sockets,
    pub tracer: Tracer,
    /// An `sgw detach` that waits for its answer. It ends the gateway.
    pub detach_for: Option<UnixStream>,
    embedded: EmbeddedSockets,
    effects: Effects,
}

impl Gateway {
    pub fn new(
        controller: Controller,
        mut datapath: Datapath,
        store: Store,
        sockets: Sockets,
        embedded: EmbeddedSockets,
    ) -> Self {
        let tracer = Tracer::default();
        let frames = tracer.clone();
        datapath.on_traced(move |teid, frame| frames.user_packet(teid, &frame));
        Self {
            controller,
            datapath,
            store,
            sockets,
            tracer,
            detach_for: None,
            embedded,
            effects: Effects::default(),
        }
    }

    pub fn receive(&mut self, now: Instant, inbox: &Inbox) {
        self.controller.set_backlog(inbox.backlog());
        self.controller.prefetch(inbox.iter());
        for datagram in inbox.iter() {
            logging::datagram("received", datagram);
            self.controller.receive(now, datagram);
        }
    }

    /// Carries out the effects of the inputs so far. Nothing is acknowledged before it is stored
    /// and in force, so a crash at any point loses only what a peer will send again.
    pub fn commit(&mut self) {
        let effects = &mut self.effects;
        self.controller.take_effects(effects);
        if !effects.records.is_empty() {
            self.store.commit(effects.records.iter());
        }
        // First, so that a trace shows a request ahead of the End Marker that it brings.
        for datagram in &effects.traced {
            self.tracer.signalling(datagram);
        }
        if !effects.changes.is_empty() {
            self.datapath.apply(&mut effects.changes);
        }
        if effects.traced_tunnels_changed {
            self.tracer.follow(&self.controller, &mut self.datapath);
        }
        self.sockets.send(effects.datagrams.iter());
        for datagram in effects.datagrams.iter() {
            logging::datagram("sent", datagram);
        }
        effects
            .anchor
            .drain(..)
            .for_each(|output| self.embedded.send(output));
        effects.log.iter().for_each(logging::procedure);
    }

    /// Does a slice of the store's compaction, if one is due. Every effect must be committed.
    pub fn compact_store(&mut self, now: Instant) {
        if let Some(cursor) = self.store.wants_copy(now) {
            let next = self.controller.export(cursor, COPY_SLICE);
            self.controller.take_effects(&mut self.effects);
            self.store.copy(self.effects.records.iter(), next);
        }
    }

    pub fn update_trace(&mut self) {
        self.tracer.update(&mut self.controller, &mut self.datapath);
    }

    /// When something is next due without any input.
    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        let deadlines = [self.controller.deadline(), self.store.deadline(now)];
        deadlines.into_iter().flatten().min()
    }

    pub fn stop(mut self, detach: bool) -> Result<()> {
        self.save_after_full_disk();
        if let Err(error) = self.store.close() {
            error!("the sessions may not survive this stop: {error}");
        }
        if !detach && self.detach_for.is_none() {
            info!("stopped; the kernel goes on forwarding until `sgw detach`");
            return Ok(());
        }
        let attachment = self.datapath.inspector().attachment();
        let outcome = self.datapath.detach();
        if let Some(client) = self.detach_for {
            admin::answer_detach(client, &attachment, &outcome);
        }
        outcome.inspect(|()| info!("detached and stopped"))
    }

    /// If the disk was full, tries once more to write the whole state, ahead of the retry timer.
    fn save_after_full_disk(&mut self) {
        let errors = self.store.report().write_errors;
        let goes_on = |report: StoreReport| !report.healthy && report.write_errors == errors;
        while goes_on(self.store.report()) {
            let now = Instant::now();
            self.compact_store(self.store.deadline(now).unwrap_or(now));
        }
    }
}
