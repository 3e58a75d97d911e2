//! What a start puts in the kernel, and what it leaves when it fails.

use std::{
    io,
    os::fd::{AsRawFd, FromRawFd, OwnedFd},
};

use anyhow::{Result, ensure};
use sgw::{
    datapath::XdpMode,
    lab::{Gateway, Link, Netns, Offload, wait_until},
};
use sgw_tests::rig::{Commands, Path, Relay};

use crate::site::{self, SIGNALLING, Site, USER_PLANE};

in_both_modes!(
    another_xdp_program_is_never_displaced,
    another_gateways_programs_are_never_displaced,
    a_failed_start_leaves_nothing_and_says_what_to_change,
    detach_removes_everything,
);

/// The devices of a namespace, each with the id of its XDP program.
fn devices(netns: &Netns) -> Result<Vec<(String, String)>> {
    let listing = netns.command("ip").args(["-json", "link"]).output()?;
    let links: Vec<serde_json::Value> = serde_json::from_slice(&listing.stdout)?;
    let device = |link: &serde_json::Value| (link["ifname"].to_string(), link["xdp"].to_string());
    Ok(links.iter().map(device).collect())
}

/// A start must fail, with all of `words` in its message, and change no device.
fn expect_refusal(host: &Netns, args: &str, words: &[&str]) -> Result<()> {
    let before = devices(host)?;
    let mut gateway = Gateway::new(sgw_tests::sgw(), host, args)?;
    gateway.spawn()?;
    let status = gateway.wait_for_exit().map_err(|it| gateway.explain(it))?;
    let log = gateway.log();
    ensure!(status.code() == Some(1), "`{args}` gave {status}:\n{log}");
    for word in words {
        ensure!(log.contains(word), "`{args}` does not say {word}:\n{log}");
    }
    assert_eq!(devices(host)?, before, "after `{args}`");
    Ok(())
}

/// A `bpf` command that returns a descriptor. `attributes` are the start of a `bpf_attr`.
fn bpf(command: i32, attributes: &[u32]) -> io::Result<OwnedFd> {
    let (start, size) = (attributes.as_ptr(), size_of_val(attributes));
    // SAFETY: the kernel reads `size` bytes, and takes the rest of the attributes as zero.
    match unsafe { libc::syscall(libc::SYS_bpf, command, start, size) } {
        -1 => Err(io::Error::last_os_error()),
        // SAFETY: the descriptor is new, and ours alone.
        fd => Ok(unsafe { OwnedFd::from_raw_fd(fd as i32) }),
    }
}

/// Attaches a program that passes everything, for as long as the result lives.
fn attach_other_program(link: &Link, mode: XdpMode) -> Result<OwnedFd> {
    const PROG_LOAD: i32 = 5;
    const LINK_CREATE: i32 = 28;
    const TYPE_XDP: u32 = 6;
    const ATTACH_XDP: u32 = 37;
    const RETURN_PASS: &[u64] = &[0x2_0000_00b7, 0x95];
    let halves = |address: usize| [address as u32, (address as u64 >> 32) as u32];
    let (code, licence) = (RETURN_PASS.as_ptr().addr(), c"MIT".as_ptr().addr());
    let load = [[TYPE_XDP, 2], halves(code), halves(licence)];
    let program = bpf(PROG_LOAD, load.as_flattened())?;
    let flags = if mode == XdpMode::Generic { 2 } else { 4 };
    let attach = [program.as_raw_fd() as u32, link.index, ATTACH_XDP, flags];
    link.netns.run(|| Ok(bpf(LINK_CREATE, &attach)?))
}

fn another_xdp_program_is_never_displaced(theirs: XdpMode) -> Result<()> {
    let (host, access, core) = site::links()?;
    for taken in [&access.near, &core.near] {
        let _theirs = attach_other_program(taken, theirs)?;
        for ours in [XdpMode::Auto, XdpMode::Native, XdpMode::Generic] {
            let args = format!("{SIGNALLING} {USER_PLANE} --xdp-mode {ours} --max-bearers 1000");
            expect_refusal(&host, &args, &[&taken.name, "XDP program"])?;
        }
    }
    Ok(())
}

/// These programs are attached through netlink, so the kernel would let a start replace them.
fn another_gateways_programs_are_never_displaced(mode: XdpMode) -> Result<()> {
    let mut site = Site::new(mode)?;
    let (pgw, enb) = (site.core.v4(2)?, site.access.v4(2)?);
    let relay = Relay::warm(&site.gateway, &pgw, &enb)?;
    let (sent, remote) = (relay.packet(1, 100), relay.remote);
    site.gateway.kill();
    let args = site.gateway.args.join(" ");
    expect_refusal(&site.gateway.netns, &args, &["XDP program"])?;
    pgw.send(&sent)?;
    assert_eq!(enb.receive()?.payload[4..8], remote.0.to_be_bytes());
    Ok(())
}

fn a_failed_start_leaves_nothing_and_says_what_to_change(mode: XdpMode) -> Result<()> {
    let (host, _access, _core) = site::links()?;
    let refuses = |args: &str, words: &[&str]| {
        let args = format!("{SIGNALLING} --xdp-mode {mode} --max-bearers 1000 {args}");
        expect_refusal(&host, &args, words)
    };
    refuses("--s1u 10.1.0.1 --s5u 10.7.0.1", &["10.7.0.1"])?;
    let named = format!("{USER_PLANE} --interface access --interface core --interface");
    refuses(&format!("{named} nowhere"), &["nowhere"])?;
    for (address, port) in [([127, 0, 0, 1], 2123), ([10, 2, 0, 1], 2152)] {
        let taken = host.udp((address, port))?;
        let address = taken.local_addr()?.ip().to_string();
        refuses(USER_PLANE, &[&address, &port.to_string()])?;
    }
    Ok(())
}

#[test]
fn auto_is_native_only_where_redirects_arrive_and_says_which() -> Result<()> {
    for (gro, mode) in [(true, XdpMode::Native), (false, XdpMode::Generic)] {
        let (host, access, core) = site::links()?;
        access.far.set_offload(Offload::Gro, gro)?;
        let args = format!("{SIGNALLING} {USER_PLANE}");
        let gateway = site::start(&host, XdpMode::Auto, &args)?;
        let (attachment, log) = (gateway.attachment()?, gateway.log());
        assert_eq!(attachment.interfaces.len(), 2);
        for interface in &attachment.interfaces {
            assert_eq!(interface.mode, mode);
            let says =
                |line: &str| line.contains(&interface.name) && line.contains(&mode.to_string());
            assert!(log.lines().any(says), "{log}");
        }
        let explained = attachment.notes.iter().any(|note| note.contains("access"));
        assert_eq!(explained, !gro, "{attachment:?}");
        Relay::warm(&gateway, &core.v4(2)?, &access.v4(2)?)?.carry_sizes(Path::Xdp, &[64, 1400])?;
    }
    Ok(())
}

fn detach_removes_everything(mode: XdpMode) -> Result<()> {
    let (host, _access, _core) = site::links()?;
    let before = devices(&host)?;
    let mut gateway = site::start(&host, mode, &format!("{SIGNALLING} {USER_PLANE}"))?;
    gateway.kill();
    assert_ne!(devices(&host)?, before);
    gateway.output("detach")?;
    assert_eq!(devices(&host)?, before);
    Ok(())
}

#[test]
fn only_a_very_verbose_gateway_logs_each_packet() -> Result<()> {
    for (flag, logs) in [("-v", false), ("-vv", true)] {
        let (host, access, core) = site::links()?;
        let args = format!("{SIGNALLING} {USER_PLANE} {flag} --log-rate 0");
        let gateway = site::start(&host, XdpMode::Native, &args)?;
        let (pgw, enb) = (core.v4(2)?, access.v4(2)?);
        let relay = Relay::warm(&gateway, &pgw, &enb)?;
        let teid = format!("{:x}", relay.local.0);
        let lines = || gateway.log().matches(&teid).count();
        relay.carry_sizes(Path::Xdp, &[64; 50])?;
        let as_asked = wait_until("a line for each packet", || Ok((lines() >= 50) == logs));
        as_asked.map_err(|error| gateway.explain(error))?;
    }
    Ok(())
}
