//! Reads the rings in which the BPF programs report single packets: traced frames, the log of
//! XDP's decisions, and relayed End Markers that a driver refused.

use std::{
    os::fd::AsFd,
    sync::Arc,
    time::{Duration, SystemTime},
};

use anyhow::Result;
use aya::maps::{MapData, RingBuf};
use aya_log::EbpfLogger;
use sgw_common::Copied;
use sgw_wire::Teid;

use crate::{Shared, TracedFrame, maps::monotonic_now, marker::Markers, object::Object};

pub struct Observer {
    shared: Arc<Shared>,
    frames: RingBuf<MapData>,
    log: EbpfLogger<Decisions>,
    refused: RingBuf<MapData>,
    resend: Box<dyn Fn(u64) + Send>,
}

impl Observer {
    pub fn new(shared: Arc<Shared>, object: &mut Object, markers: &Markers) -> Result<Self> {
        Ok(Self {
            shared,
            frames: object.take("SGW_TRACE")?,
            log: EbpfLogger::init_with_logger(&mut object.0, Decisions)?,
            refused: object.take("SGW_REFUSED")?,
            resend: Box::new(markers.resender()),
        })
    }

    pub fn run(mut self) {
        let long = Duration::from_secs(3600);
        while self.shared.wait(
            [self.frames.as_fd(), self.log.as_fd(), self.refused.as_fd()],
            long,
        ) {
            while let Some(record) = self.refused.next() {
                if let Some(bytes) = record.first_chunk() {
                    (self.resend)(u64::from_ne_bytes(*bytes));
                }
            }
            self.log.flush();
            for _ in 0..1024 {
                let Some(record) = self.frames.next() else {
                    break;
                };
                if let (Some((header, bytes)), Some(sink)) =
                    (split(&record), self.shared.traced.get())
                {
                    let age = Duration::from_nanos(monotonic_now().saturating_sub(header.time));
                    let frame = TracedFrame {
                        time: SystemTime::now() - age,
                        outbound: header.outbound != 0,
                        bytes: bytes.to_vec(),
                        original_length: bytes.len() as u32,
                    };
                    sink(Teid(header.teid), frame);
                }
            }
        }
    }
}

/// A record of one of the rings, as its header and the packet's bytes.
pub fn split(record: &[u8]) -> Option<(Copied, &[u8])> {
    let (header, bytes) = record.split_at_checked(size_of::<Copied>())?;
    // SAFETY: there are enough bytes, and any are a `Copied`.
    Some((
        unsafe { header.as_ptr().cast::<Copied>().read_unaligned() },
        bytes,
    ))
}

struct Decisions;

impl log::Log for Decisions {
    fn enabled(&self, _: &log::Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &log::Record<'_>) {
        tracing::debug!("xdp: {}", record.args().to_string().trim_end());
    }

    fn flush(&self) {}
}
