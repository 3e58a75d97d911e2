//! The gateway with no more privilege than the package's systemd unit leaves it.

use std::{
    fs::{self, Permissions},
    os::unix::fs::PermissionsExt,
};

use anyhow::{Context, Result};
use sgw::{datapath::XdpMode, lab::Gateway};
use sgw_tests::rig::{Commands, Path, Relay};

use crate::site::{self, SIGNALLING, USER_PLANE};

in_both_modes!(the_units_capabilities_suffice_to_start_take_over_and_detach);

const UNIT: &str = include_str!("../../../xtask/debian/sgw.service");

/// A script that runs the gateway with the unit's capabilities alone.
fn confined_sgw() -> Result<String> {
    let mut settings = UNIT.lines();
    let set = settings.find_map(|line| line.strip_prefix("CapabilityBoundingSet="));
    let set = set.context("the unit does not limit its capabilities")?;
    let set = set.replace("CAP_", "+").replace(' ', ",").to_lowercase();
    let sgw = sgw_tests::sgw().display();
    Ok(format!(
        "#!/bin/sh\nexec setpriv --no-new-privs --inh-caps=-all --bounding-set=-all,{set} '{sgw}' \"$@\"\n"
    ))
}

fn the_units_capabilities_suffice_to_start_take_over_and_detach(mode: XdpMode) -> Result<()> {
    let dir = tempfile::tempdir()?;
    let script = dir.path().join("sgw");
    fs::write(&script, confined_sgw()?)?;
    fs::set_permissions(&script, Permissions::from_mode(0o755))?;
    let (host, access, core) = site::links()?;
    let args = format!("{SIGNALLING} {USER_PLANE} --xdp-mode {mode} --max-bearers 1000");
    let mut gateway = Gateway::new(&script, &host, &args)?;
    let (pgw, source, target) = (core.v4(2)?, access.v4(2)?, access.v6(3)?);
    let mut settings = UNIT.lines();
    let reload = settings.find_map(|line| line.strip_prefix("ExecReload=/usr/bin/sgw "));
    let reload = reload.context("the unit cannot reload")?;
    for starts in 1..=2 {
        gateway.configure("")?;
        gateway.restart()?;
        assert_eq!(gateway.attachment()?.took_over, starts == 2);
        let old = Relay::warm(&gateway, &pgw, &source)?;
        let new = old.hand_over(&target, |number| old.packet(number, 100))?;
        new.carry(Path::Slow, &[new.packet(1, 200).fragmented()])?;
        assert_eq!(gateway.stats()?.xdp_end_markers, starts);
        gateway.configure("allow-s5u = '10.2.0.0/24'")?;
        assert!(gateway.output(reload)?.contains("applied allow-s5u"));
    }
    gateway.kill();
    gateway.output("detach")?;
    assert!(!host.ip("link show")?.contains("xdp"));
    Ok(())
}
