//! Scheduling priorities that keep the datapath's threads running while `ksoftirqd` saturates their
//! CPUs. They need CAP_SYS_NICE; without it, a thread keeps the priority that it has.

use libc::c_int;

/// Real-time priorities. A thread that sends End Markers preempts the slow path.
pub const SLOW_PATH: c_int = 1;
pub const END_MARKERS: c_int = 2;

/// Puts the calling thread in `SCHED_FIFO`, or failing that gives it the lowest nice value.
pub fn set_real_time(priority: c_int) {
    if !set_policy(libc::SCHED_FIFO, priority) {
        set_nice(-20);
    }
}

/// Puts the calling thread in `SCHED_OTHER`, with this nice value.
pub fn set_normal(nice: c_int) {
    set_policy(libc::SCHED_OTHER, 0);
    set_nice(nice);
}

fn set_policy(policy: c_int, priority: c_int) -> bool {
    // SAFETY: a `sched_param` of zeroes is valid, and the call only reads it.
    unsafe {
        let mut parameters: libc::sched_param = std::mem::zeroed();
        parameters.sched_priority = priority;
        libc::sched_setscheduler(0, policy | libc::SCHED_RESET_ON_FORK, &parameters) == 0
    }
}

fn set_nice(nice: c_int) {
    // SAFETY: the call takes no pointer. On Linux it changes the calling thread alone.
    unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, nice) };
}
