//! The promise on ports with finite transmit rings: no End Marker is lost or overtakes a packet,
//! and no frame is lost uncounted.
//!
//! A tap device with two queues stands in for the NIC. Its `txqueuelen` is the ring, and the test
//! drains it when it likes.

mod kills;
mod markers;
mod nic;
mod overload;
mod refusals;
mod site;
mod slow_path;
mod without_tracing;

/// How often to repeat a case: `full` times if `SGW_FULL_COUNTS` is set.
fn repeats(usual: usize, full: usize) -> usize {
    std::env::var_os("SGW_FULL_COUNTS").map_or(usual, |_| full)
}
