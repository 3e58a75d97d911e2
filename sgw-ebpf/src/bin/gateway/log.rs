//! The line that `-vv` logs for each packet.

use sgw_common::{DropReason, SlowReason};

use crate::{frame::Frame, shape::Any, verdict::Verdict, work::Work};

/// Stands in for the crate `core` in aya-log's macros, which pass a record's size through
/// `black_box`. The sizes here are constants. Hidden, they cost the verifier of Linux 7.3 twenty
/// passes over the whole program.
mod core {
    pub use ::core::{num, str};

    pub mod hint {
        pub use ::core::convert::identity as black_box;
    }
}

/// Names padded with spaces to one width, since the verifier must know how much is copied.
macro_rules! names {
    ($kind:ident) => {{
        let mut names = [[b' '; 24]; 32];
        let mut i = 0;
        while i < $kind::ALL.len() {
            let name = $kind::ALL[i].name().as_bytes();
            names[i].split_at_mut(name.len()).0.copy_from_slice(name);
            i += 1;
        }
        names
    }};
}

static NAMES: [[[u8; 24]; 32]; 2] = [names!(DropReason), names!(SlowReason)];

#[inline(never)]
pub fn log(frame: Frame, work: &Work<Any>, verdict: Verdict) {
    use aya_log_ebpf::debug;
    let (ctx, teid) = (&frame.context(), work.teid);
    let name = &NAMES[usize::from(verdict.is_slow())][verdict.reason() & 31];
    // SAFETY: the names are ASCII.
    let name = unsafe { core::str::from_utf8_unchecked(name) };
    if verdict == Verdict::REDIRECTED {
        debug!(
            ctx,
            "teid 0x{:x}: forwarded to 0x{:x}",
            teid,
            work.route.value()
        );
    } else if verdict.is_slow() {
        debug!(ctx, "teid 0x{:x}: to the slow path: {}", teid, name);
    } else {
        debug!(ctx, "teid 0x{:x}: dropped: {}", teid, name);
    }
}
