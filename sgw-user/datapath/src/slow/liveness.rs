//! Keeps the slow path's thread running on a saturated machine, and tells XDP when it has died.

use std::{marker::PhantomData, sync::atomic::Ordering::SeqCst};

use nix::time::ClockId;
use sgw_common::Meta;

use crate::{
    maps::{monotonic_now, nanoseconds},
    priority,
};

/// The kernel's `struct robust_list_head`, followed by the list's one entry.
#[repr(C)]
struct RobustList {
    first: usize,
    futex_offset: isize,
    operation_pending: usize,
    next: usize,
}

/// Holds [`Meta::slow_path_thread`] as a robust futex (`set_robust_list(2)`).
///
/// The kernel marks the futex as soon as the thread exits, well before a killed process has
/// released its memory and closed its sockets. From then on no packet follows others to them.
pub struct DeathNotice<'a> {
    meta: &'a Meta,
    _list: Box<RobustList>,
    _this_thread_only: PhantomData<*const ()>,
}

impl<'a> DeathNotice<'a> {
    /// This replaces the C library's list, so the thread must use no robust `pthread_mutex_t`.
    pub fn arm(meta: &'a Meta) -> Self {
        let mut list = Box::new(RobustList {
            first: 0,
            futex_offset: 0,
            operation_pending: 0,
            next: 0,
        });
        let (head, entry) = (&raw const *list as usize, &raw const list.next as usize);
        (list.first, list.next) = (entry, head);
        list.futex_offset = (meta.slow_path_thread.as_ptr() as usize).wrapping_sub(entry) as isize;
        let thread = nix::unistd::gettid().as_raw();
        meta.slow_path_thread.store(thread as u64, SeqCst);
        set_robust_list(head);
        Self {
            meta,
            _list: list,
            _this_thread_only: PhantomData,
        }
    }
}

impl Drop for DeathNotice<'_> {
    fn drop(&mut self) {
        self.meta.slow_path_thread.store(Meta::THREAD_DIED, SeqCst);
        set_robust_list(0);
    }
}

/// If this fails, XDP still notices when [`Meta::alive_until`] has passed.
fn set_robust_list(head: usize) {
    // SAFETY: `head` is null or a `RobustList`, which is unregistered before it or its futex goes.
    unsafe { libc::syscall(libc::SYS_set_robust_list, head, 3 * size_of::<usize>()) };
}

/// Runs the calling thread at real-time priority while it needs little CPU. A flood on the slow
/// path must not starve XDP or signalling, so a busy thread gets only a lower nice value.
pub struct Load {
    /// The monotonic time and the thread's CPU time at the start of this window.
    window: (u64, u64),
    is_real_time: bool,
    /// The thread's CPU time when its queues were last empty, if they are not now.
    behind_since: Option<u64>,
}

impl Load {
    const WINDOW_NS: u64 = 20_000_000;
    const NICE_WHEN_BUSY: libc::c_int = -5;
    /// After this much work without emptying its queues, the slow path is overloaded.
    const OVERLOAD_NS: u64 = 20_000_000;

    pub fn start() -> Self {
        priority::set_real_time(priority::SLOW_PATH);
        Self {
            window: (monotonic_now(), cpu_time()),
            is_real_time: true,
            behind_since: None,
        }
    }

    /// Called after each batch. True if packets come faster than the thread can relay them.
    /// Time in which the thread did not run is no sign of that.
    pub fn is_overloaded(&mut self, now: u64, more_waits: bool) -> bool {
        let elapsed = now - self.window.0;
        if elapsed >= Self::WINDOW_NS {
            let cpu = cpu_time();
            let is_light = !more_waits && cpu - self.window.1 < elapsed / 2;
            match (self.is_real_time, is_light) {
                (false, true) => priority::set_real_time(priority::SLOW_PATH),
                (true, false) => priority::set_normal(Self::NICE_WHEN_BUSY),
                _ => {}
            }
            (self.window, self.is_real_time) = ((now, cpu), is_light);
        }
        if !more_waits {
            self.behind_since = None;
            return false;
        }
        let cpu = cpu_time();
        cpu - *self.behind_since.get_or_insert(cpu) >= Self::OVERLOAD_NS
    }
}

fn cpu_time() -> u64 {
    nanoseconds(ClockId::CLOCK_THREAD_CPUTIME_ID)
}
