//! The shapes of packet that the one path is compiled for.
//!
//! Every step is written once, generic over a [`Shape`]. For [`Any`] it handles every packet, and
//! is a function of its own. For the other shapes the compiler joins the steps into one straight
//! run, without the branches behind [`rare`]. A packet that fails such a run for any reason
//! is still unchanged, and starts again in a wider shape. So only [`Any`] punts, and it
//! makes every drop but the policer's.

use crate::{frame::Frame, verdict::Step, work::Work};

pub trait Shape: Sized {
    const PLAIN: bool = false;
    const IPV6: bool = false;
    const FRAGMENT: bool = false;
    const ANY: bool = false;
    const METERS: bool = true;
}

/// An untagged G-PDU over IPv4 with no options at any layer, which leaves in the same shape, under
/// settings that ask for nothing more.
pub struct Plain;
/// The same packet where its bit rate is enforced, or its usage recorded.
pub struct Metered;
/// A packet with at most one VLAN tag and no IP options, in a frame of one buffer. `FRAGMENT` says
/// whether it is an outer fragment of GTP-U.
pub struct Usual<const IPV6: bool, const FRAGMENT: bool>;
/// Every frame. Its headers are read from a copy, since they may lie in any buffer.
pub struct Any;

impl Shape for Plain {
    const PLAIN: bool = true;
    const METERS: bool = false;
}

impl Shape for Metered {
    const PLAIN: bool = true;
}

impl<const IPV6: bool, const FRAGMENT: bool> Shape for Usual<IPV6, FRAGMENT> {
    const IPV6: bool = IPV6;
    const FRAGMENT: bool = FRAGMENT;
}

impl Shape for Any {
    const ANY: bool = true;
}

/// Marks a branch that only [`Any`] takes. For the other shapes the step fails here.
macro_rules! rare {
    () => {
        core::hint::cold_path();
        if !S::ANY {
            return Err($crate::verdict::Verdict::NOT_OURS);
        }
    };
}
pub(crate) use rare;

/// The same for a branch that all shapes but [`Plain`] take.
macro_rules! not_plain {
    () => {
        core::hint::cold_path();
        if S::PLAIN {
            return Err($crate::verdict::Verdict::NOT_OURS);
        }
    };
}
pub(crate) use not_plain;

/// Runs a step: in line, or for [`Any`] as a call.
macro_rules! step {
    ($step:expr, $frame:expr, $work:expr) => {
        match S::ANY {
            true => $crate::shape::call($step, $frame, $work),
            false => $step($frame, $work),
        }
    };
}
pub(crate) use step;

#[inline(never)]
pub fn call<S>(
    step: impl Fn(Frame, &mut Work<S>) -> Step,
    frame: Frame,
    work: &mut Work<S>,
) -> Step {
    step(frame, work)
}
