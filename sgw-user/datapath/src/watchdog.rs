//! Heartbeats of the threads that must make progress, for `/health` and systemd's watchdog.
//!
//! A watched thread calls [`beat`] at least once every [`BEAT_INTERVAL`], also while it has nothing
//! to do. So one that hangs, deadlocks or gets no CPU is soon listed by [`stalled`].

use std::{
    cell::RefCell,
    io,
    sync::{
        Arc, LazyLock, PoisonError, RwLock,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
        mpsc::{Receiver, RecvTimeoutError},
    },
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

/// The longest that a watched thread may sleep.
pub const BEAT_INTERVAL: Duration = Duration::from_secs(1);
/// A thread without a heartbeat for this long is stalled.
pub const STALL_TIME: Duration = Duration::from_secs(5);

struct Heartbeat {
    name: String,
    /// The time of the last beat, from [`now_in_millis`].
    last: AtomicU64,
    must_panic: AtomicBool,
}

/// Readers share the lock, so that one which is stalled does not block the others.
static WATCHED: RwLock<Vec<Arc<Heartbeat>>> = RwLock::new(Vec::new());

thread_local! {
    static OWN: RefCell<Option<Arc<Heartbeat>>> = const { RefCell::new(None) };
}

fn now_in_millis() -> u64 {
    static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);
    EPOCH.elapsed().as_millis() as u64
}

/// Keeps a thread watched until it is dropped.
pub struct Watched(Arc<Heartbeat>);

impl Watched {
    /// Starts to watch the calling thread.
    pub fn this_thread(name: &str) -> Self {
        Self::register(name).bind_to_this_thread()
    }

    fn register(name: &str) -> Self {
        let heartbeat = Arc::new(Heartbeat {
            name: name.to_owned(),
            last: now_in_millis().into(),
            must_panic: false.into(),
        });
        let mut watched = WATCHED.write().unwrap_or_else(PoisonError::into_inner);
        watched.push(Arc::clone(&heartbeat));
        Self(heartbeat)
    }

    fn bind_to_this_thread(self) -> Self {
        OWN.set(Some(Arc::clone(&self.0)));
        self
    }
}

impl Drop for Watched {
    fn drop(&mut self) {
        let mut watched = WATCHED.write().unwrap_or_else(PoisonError::into_inner);
        watched.retain(|other| !Arc::ptr_eq(other, &self.0));
    }
}

/// Starts a thread that is watched until `work` returns.
pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<JoinHandle<()>> {
    let watched = Watched::register(name);
    thread::Builder::new().name(name.to_owned()).spawn(move || {
        let _watched = watched.bind_to_this_thread();
        work();
    })
}

/// Notes that the calling thread makes progress. On a thread that is not watched it does nothing.
pub fn beat() {
    OWN.with_borrow(|own| {
        if let Some(own) = own {
            own.last.store(now_in_millis(), Relaxed);
            assert!(!own.must_panic.load(Relaxed), "injected fault");
        }
    });
}

/// Waits for the next message, and beats meanwhile. Returns `None` once all senders are gone.
pub fn recv<T>(channel: &Receiver<T>) -> Option<T> {
    loop {
        beat();
        match channel.recv_timeout(BEAT_INTERVAL) {
            Ok(message) => return Some(message),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return None,
        }
    }
}

/// The names of the threads that have had no heartbeat for [`STALL_TIME`].
pub fn stalled() -> Vec<String> {
    let oldest_allowed = now_in_millis().saturating_sub(STALL_TIME.as_millis() as u64);
    let watched = WATCHED.read().unwrap_or_else(PoisonError::into_inner);
    let late = watched
        .iter()
        .filter(|it| it.last.load(Relaxed) < oldest_allowed);
    late.map(|heartbeat| heartbeat.name.clone()).collect()
}

/// Makes the named thread panic at its next heartbeat, to test what a panic does to the process.
/// Returns false if no such thread is watched.
pub fn inject_panic(name: &str) -> bool {
    let watched = WATCHED.read().unwrap_or_else(PoisonError::into_inner);
    let named = watched.iter().find(|heartbeat| heartbeat.name == name);
    named
        .inspect(|it| it.must_panic.store(true, Relaxed))
        .is_some()
}
