//! The gateway on Debian's kernels under QEMU: real drivers, older verifiers, and the devices
//! that not every build machine has. `cargo xtask test --vm` fetches what this needs and runs it.

mod drivers;
mod guest;
mod image;
mod ipsec;
mod stacked;
mod virtio;
mod vrf;
