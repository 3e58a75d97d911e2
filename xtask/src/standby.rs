//! Debian's keepalived and Redis, for `sgw demo failover`, the benchmark and the tests.

use anyhow::Result;

use crate::{apt, shell};

const PACKAGES: [&str; 2] = ["keepalived", "redis-server"];

/// The packages are only unpacked, because installing them would start their services. The lab
/// looks for this directory above its own executable.
pub fn provide() -> Result<()> {
    let root = shell::target_dir()?.join("standby-tools");
    let is_installed = |program: &&str| shell::which(program).is_some();
    if root.is_dir() || PACKAGES.iter().all(is_installed) {
        return Ok(());
    }
    apt::prepare_to_unpack(&PACKAGES, &root)?;
    // This one has the server's executable, to which `redis-server` is only a link.
    let packages = [&PACKAGES[..], &["redis-tools"]].concat();
    apt::unpack(
        &apt::Lists::default().with_missing_dependencies(&packages)?,
        &root,
    )
}
