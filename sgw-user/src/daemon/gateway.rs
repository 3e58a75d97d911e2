//! What the signalling thread owns, and the order in which it carries out the controller's effects.

use std::{mem, os::unix::net::UnixStream, time::Instant};

use anyhow::Result;
use sgw_control::{Controller, Effects};
use sgw_datapath::Datapath;
use tracing::{error, info};

use super::{
    admin,
    embedded::EmbeddedSockets,
    logging,
    replication::{Continuation, Intake, Replication},
    sockets::{Inbox, Sockets},
    store::{Store, StoreReport},
    trace::Tracer,
    usage::Usage,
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
    pub embedded: EmbeddedSockets,
    pub replication: Option<Replication>,
    pub usage: Option<Usage>,
    effects: Effects,
}

impl Gateway {
    pub fn new(
        controller: Controller,
        mut datapath: Datapath,
        store: Store,
        sockets: Sockets,
        mut embedded: EmbeddedSockets,
        replication: Option<Replication>,
    ) -> Self {
        embedded.set_active(
            replication
                .as_ref()
                .is_none_or(|it| it.intake() != Intake::Discard),
        );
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
            replication,
            usage: None,
            effects: Effects::default(),
        }
    }

    pub fn intake(&self) -> Intake {
        (self.replication.as_ref()).map_or(Intake::Serve, Replication::intake)
    }

    pub fn restart_counter(&self) -> u8 {
        match &self.replication {
            Some(replication) => replication.pair.restart_counter(),
            None => self.store.restart_counter(),
        }
    }

    pub fn receive(&mut self, now: Instant, inbox: &Inbox) {
        if let Some(standby) =
            (self.replication.as_mut()).filter(|it| it.intake() == Intake::Discard)
        {
            return inbox.iter().for_each(|datagram| standby.pass_on(datagram));
        }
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
        if self.replication.is_some() {
            return self.commit_replicated(None);
        }
        let mut effects = mem::take(&mut self.effects);
        self.controller.take_effects(&mut effects);
        if !effects.records.is_empty() {
            self.store.commit(effects.records.iter());
        }
        self.carry_out(&mut effects);
        self.effects = effects;
    }

    /// Commits, and runs `then` once the effects have taken place.
    pub fn commit_then(&mut self, then: Continuation) {
        if self.replication.is_some() {
            return self.commit_replicated(Some(then));
        }
        self.commit();
        then();
    }

    /// All of a commit that follows the storing of the records.
    pub fn carry_out(&mut self, effects: &mut Effects) {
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

    /// Does a slice of a snapshot or of the journal's compaction, if one is due. Every effect must
    /// be committed.
    pub fn compact_store(&mut self, now: Instant) {
        if !self.snapshot_for_store() {
            self.copy_to_journal(now);
        }
    }

    fn copy_to_journal(&mut self, now: Instant) {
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
        let timers = self.controller.deadline();
        let mut deadlines = [timers, self.store.deadline(now)];
        if let Some(replication) = &self.replication {
            deadlines[0] = timers.filter(|_| replication.intake() == Intake::Serve);
            if replication.has_slice_due() {
                deadlines[1] = Some(now);
            } else if replication.is_in_snapshot() {
                deadlines[1] = None;
            }
        }
        let usage = self.usage.as_ref().map(Usage::deadline);
        deadlines.into_iter().flatten().chain(usage).min()
    }

    pub fn stop(mut self, detach: bool) -> Result<()> {
        self.stop_usage(detach || self.detach_for.is_some());
        self.save_after_full_disk();
        if let Err(error) = self.store.close() {
            error!("the sessions may not survive this stop: {error}");
        }
        if !detach && self.detach_for.is_none() {
            match self.replication {
                Some(_) => info!("stopped; the kernel forwards for as long as the lease lasts"),
                None => info!("stopped; the kernel goes on forwarding until `sgw detach`"),
            }
            self.datapath.stop();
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
            self.copy_to_journal(self.store.deadline(now).unwrap_or(now));
        }
    }
}
