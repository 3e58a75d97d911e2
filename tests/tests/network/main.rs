//! The user plane on networks that are nothing like two clean links, seen from outside.

/// Makes two tests of each function that takes an XDP mode.
macro_rules! in_both_modes {
    ($($case:ident),* $(,)?) => {
        mod native {
            $(#[test]
            fn $case() -> anyhow::Result<()> {
                super::$case(sgw::datapath::XdpMode::Native)
            })*
        }
        mod generic {
            $(#[test]
            fn $case() -> anyhow::Result<()> {
                super::$case(sgw::datapath::XdpMode::Generic)
            })*
        }
    };
}

mod addresses;
mod attach;
mod bearers;
mod bit_rates;
mod captures;
mod checksums;
mod differential;
mod doctor;
mod fragments;
mod guards;
mod headers;
mod management;
mod nat;
mod order;
mod reload;
mod same_host;
mod service;
mod site;
mod slow_path;
mod stopped;
mod topology;
