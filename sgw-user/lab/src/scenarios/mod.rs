//! The scenarios of `sgw demo`. Each reads like its call flow, and checks what the gateway does.

mod attach;
mod hrpd;
mod idle;
mod inter_rat;
mod s1;
pub mod steps;
mod x2;

use anyhow::Result;
use etherparse::SlicedPacket;

use crate::Lab;

/// Names a packet for the ladder, if it is signalling of some other protocol than GTP.
pub type Describe = fn(&SlicedPacket<'_>) -> Option<String>;

/// A call flow of `sgw demo`.
#[derive(Debug)]
pub struct Scenario {
    /// The scenario's name on the command line.
    pub name: &'static str,
    /// One line for `--list`.
    pub summary: &'static str,
    /// Plays the call flow, in a lab whose gateway has not been started.
    pub play: fn(&mut Lab) -> Result<()>,
    pub(crate) describe: Describe,
}

const SCENARIOS: &[Scenario] = &[
    Scenario::gtp(
        "attach",
        attach::play,
        "Attach, with downlink held until the eNodeB is known",
    ),
    Scenario::gtp(
        "x2",
        x2::plain,
        "X2 handover of a UE with three bearers, under traffic",
    ),
    Scenario::gtp(
        "x2-rejected-bearer",
        x2::rejected_bearer,
        "X2 handovers whose target admits only some bearers",
    ),
    Scenario::gtp(
        "x2-relocation",
        x2::relocation,
        "X2 handover to a second gateway",
    ),
    Scenario::gtp(
        "s1",
        s1::direct,
        "S1 handover to a new MME, with direct forwarding",
    ),
    Scenario::gtp(
        "s1-indirect",
        s1::indirect,
        "S1 handover with forwarding through the gateway",
    ),
    Scenario::gtp(
        "s1-relocation",
        s1::relocation,
        "S1 handover to a second gateway, forwarding through both",
    ),
    Scenario::gtp(
        "s1-cancel",
        s1::cancel,
        "S1 handover to a second gateway, prepared and cancelled",
    ),
    Scenario::gtp(
        "s1-daps",
        s1::daps,
        "S1 handover with both radio links up at once (DAPS)",
    ),
    Scenario::gtp(
        "bearer-during-handover",
        s1::bearer_during_handover,
        "Bearer procedures that meet a handover, and their retries",
    ),
    Scenario::gtp(
        "inter-rat",
        inter_rat::play,
        "Handovers to and from UTRAN over S4 and S12, and ISR",
    ),
    Scenario::gtp(
        "idle",
        idle::play,
        "Idle mode: buffering, paging, and a drain in order",
    ),
    Scenario::gtp(
        "hrpd",
        hrpd::play,
        "Handover from cdma2000 HRPD, with a piggybacked bearer",
    ),
];

impl Scenario {
    const fn gtp(
        name: &'static str,
        play: fn(&mut Lab) -> Result<()>,
        summary: &'static str,
    ) -> Self {
        Self {
            name,
            summary,
            play,
            describe: |_| None,
        }
    }

    /// Every scenario, in the order of `--list`.
    pub fn all() -> impl Iterator<Item = &'static Self> {
        SCENARIOS.iter().chain(super::embedded::SCENARIOS)
    }

    /// The scenario with this name. The error lists them all.
    pub fn named(name: &str) -> Result<&'static Self, String> {
        Self::all()
            .find(|scenario| scenario.name == name)
            .ok_or_else(|| {
                let names: Vec<_> = Self::all().map(|scenario| scenario.name).collect();
                format!("the scenarios are {}", names.join(", "))
            })
    }
}
