//! An LTE Serving Gateway that forwards in XDP.
//!
//! The product is the `sgw` command. This crate holds that command and the daemon, which joins
//! `sgw-control` to `sgw-datapath`. The modules that are public here serve the binary, the
//! workspace's tests and its fuzz targets; they are not an interface for other programs.

#[doc(hidden)]
pub mod cli;
#[doc(hidden)]
pub mod daemon;

// The paths under which programs written against the first release find the other crates.
#[doc(hidden)]
pub use {
    sgw_control as control, sgw_datapath as datapath, sgw_lab as lab, sgw_tunnel as tunnel,
    sgw_wire as wire,
};

// `redis` leaves the choice of rustls's cryptography to its user, who makes it with a feature.
use rustls as _;
