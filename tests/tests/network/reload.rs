//! A reload changes what XDP and the slow path do, and replaces no program.

use anyhow::Result;
use sgw::{
    datapath::XdpMode,
    lab::{Gateway, wait_until},
    wire::{Teid, gtpu},
};
use sgw_tests::rig::{Commands, Datagram, Path, Relay};

use crate::{
    bearers::local_core,
    site::{self, SIGNALLING, Site, USER_PLANE},
};

in_both_modes!(
    allow_lists_come_change_and_go_on_both_paths,
    bearers_that_exist_get_their_new_dscp,
);

fn start(mode: XdpMode, toml: &str) -> Result<Site> {
    let (host, access, core) = site::links()?;
    let args = format!("{SIGNALLING} {USER_PLANE} --xdp-mode {mode} --max-bearers 1000");
    let mut gateway = Gateway::new(sgw_tests::sgw(), &host, &args)?;
    gateway.configure(toml)?;
    gateway.start()?;
    Ok(Site {
        gateway,
        access,
        core,
    })
}

fn reload(site: &Site, toml: &str) -> Result<()> {
    let programs = || site.gateway.netns.ip("link show access");
    let before = programs()?;
    site.gateway.configure(toml)?;
    let said = site.gateway.sgw("reload")?;
    assert!(said.contains("applied") && !said.contains("not"), "{said}");
    assert_eq!(programs()?, before);
    Ok(())
}

fn allow_lists_come_change_and_go_on_both_paths(mode: XdpMode) -> Result<()> {
    for at_start in ["", "allow-s1u = ['10.1.0.0/24', 'fd01::/64']"] {
        let site = start(mode, at_start)?;
        let (gateway, pgw) = (&site.gateway, site.core.v4(2)?);
        let enbs = [site.access.v4(2)?, site.access.v4(8)?, site.access.v6(2)?];
        let relays = enbs.iter().map(|enb| Relay::warm(gateway, enb, &pgw));
        let relays = relays.collect::<Result<Vec<_>>>()?;
        for (toml, allowed) in [
            ("allow-s1u = '10.1.0.0/29'", [true, false, false]),
            ("allow-s1u = ['10.1.0.8', 'fd01::/64']", [false, true, true]),
            ("allow-s5u = '192.0.2.0/24'", [true; 3]),
            ("", [true; 3]),
        ] {
            reload(&site, toml)?;
            for (relay, is_allowed) in relays.iter().zip(allowed) {
                let whole = relay.packet(1, 100);
                for (path, packet) in [(Path::Xdp, whole.clone()), (Path::Slow, whole.fragmented())]
                {
                    if is_allowed {
                        relay.carry(path, &[packet])?;
                    } else {
                        let before = gateway.stats()?;
                        relay.from.send(&packet)?;
                        gateway.expect_drops(&before, "not_allowed", 1)?;
                    }
                }
            }
        }
    }
    Ok(())
}

fn bearers_that_exist_get_their_new_dscp(mode: XdpMode) -> Result<()> {
    let site = start(mode, "")?;
    let (nodes, enb, pgw) = (local_core(&site)?, site.access.v4(2)?, site.core.v4(2)?);
    let (_, up, down) = nodes.attach(&site.gateway, 1, (&enb, &pgw))?;
    [up, down]
        .iter()
        .try_for_each(|it| it.wait_for_path(Path::Xdp))?;
    for (toml, dscp) in [
        ("dscp = '1=46'", 46),
        ("dscp = '1=17'", 17),
        ("dscp = '2=46'", 10),
    ] {
        reload(&site, toml)?;
        for relay in [up, down] {
            let whole = Datagram {
                tos: 10 << 2,
                ..relay.packet(1, 200)
            };
            for (path, sent) in [(Path::Xdp, whole.clone()), (Path::Slow, whole.fragmented())] {
                assert_eq!(
                    relay.carry(path, &[sent])?[0].tos,
                    dscp << 2,
                    "{toml} on {path:?}"
                );
            }
        }
    }
    assert_eq!(site.gateway.stats()?.xdp_end_markers, 0);
    Ok(())
}

#[test]
fn the_log_of_packets_and_error_indications_turn_on_and_off() -> Result<()> {
    let site = start(XdpMode::Native, "error-indication-rate = 0")?;
    let (gateway, pgw, enb) = (&site.gateway, site.core.v4(2)?, site.access.v4(2)?);
    let relay = Relay::warm(gateway, &pgw, &enb)?;
    let (stray, before) = (
        pgw.datagram(gtpu::g_pdu(Teid(7), b"stray")),
        gateway.stats()?,
    );
    pgw.send(&stray)?;
    gateway.expect_drops(&before, "unknown_teid", 1)?;
    assert_eq!(gateway.stats()?.error_indications_sent, 0);

    let lines = || gateway.log().matches(": forwarded").count();
    for (toml, logged) in [("verbose = 2", 5), ("verbose = 1", 5), ("verbose = 2", 10)] {
        reload(&site, toml)?;
        relay.carry_sizes(Path::Xdp, &[64; 5])?;
        wait_until("a line for each packet", || Ok(lines() >= logged))?;
    }
    reload(&site, "")?;
    assert_eq!(lines(), 10);
    wait_until("an Error Indication", || {
        pgw.send(&stray)?;
        Ok(gateway.stats()?.error_indications_sent > 0)
    })
}
