//! `sgw adopt open5gs`, on a host that has a mount and a network namespace of its own.

use std::{
    collections::BTreeMap,
    fs::{self, Permissions},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::Stdio,
};

use anyhow::{Context, Result, ensure};
use nix::{
    mount::{MsFlags, mount},
    sched::{CloneFlags, unshare},
};
use sgw::lab::{Link, Netns, Veth, wait_until};

const SGW: &str = "/var/lib/test/sgw";
const CONFIG: &str = "/etc/sgw/sgw.toml";
const SGWC: &str = "sgwc:\n  gtpc:\n    server:\n      - address: 127.0.0.3\n";
const SGWU: &str = "sgwu:\n  gtpu:\n    server:\n      - address: 10.1.0.1\n";

/// Stands in for systemd. A unit's state is a file in `/etc/units`, and nothing is started.
const SYSTEMCTL: &str = r#"#!/bin/sh
cd /etc/units || exit 1
[ -e "/var/lib/test/refuse-$1-$2" ] && echo "Job for $2 failed" >&2 && exit 1
case $1 in
is-active | is-enabled) [ -e "$2.${1#is-}" ] ;;
start | restart) : >"$2.active" ;;
enable) : >"$2.enabled" ;;
stop) rm "$2.active" ;;
disable) rm "$2.enabled" ;;
esac
"#;

struct Host {
    netns: Netns,
    _enb: Link,
}

/// Runs `case` on a thread that sees empty directories wherever the command reads or writes.
fn on_a_host(case: impl FnOnce(&Host) -> Result<()> + Send) -> Result<()> {
    const NONE: Option<&str> = None;
    sgw_tests::require_root();
    let (binary, netns) = (fs::read(sgw_tests::sgw())?, Netns::new()?);
    let (access, _enb) = Veth::default().connect((&netns, "access"), (&Netns::new()?, "eth0"))?;
    access.add_address("10.1.0.1/24")?;
    access.add_address("fd01::1/64")?;
    let host = Host { netns, _enb };
    host.netns.run(|| {
        unshare(CloneFlags::CLONE_NEWNS)?;
        mount(NONE, "/", NONE, MsFlags::MS_PRIVATE | MsFlags::MS_REC, NONE)?;
        let hidden = "/etc /var/lib /usr/local/etc /usr/local/lib /usr/lib/systemd /lib/systemd";
        for path in hidden.split(' ').filter(|path| Path::new(path).exists()) {
            mount(Some("tmpfs"), path, Some("tmpfs"), MsFlags::empty(), NONE)?;
        }
        for (path, bytes) in [
            (SGW, &binary[..]),
            ("/var/lib/test/systemctl", SYSTEMCTL.as_bytes()),
        ] {
            write(path, bytes)?;
            fs::set_permissions(path, Permissions::from_mode(0o755))?;
        }
        fs::create_dir_all("/etc/systemd/system")?;
        write("/etc/nsswitch.conf", "hosts: files\n")?;
        write("/etc/hosts", "10.1.0.1 sgw.epc\n198.51.100.6 public.epc\n")?;
        write("/etc/open5gs/sgwc.yaml", SGWC)?;
        write("/etc/open5gs/sgwu.yaml", SGWU)?;
        for state in [
            "sgwcd.enabled",
            "sgwcd.active",
            "sgwud.enabled",
            "sgwud.active",
        ] {
            write(&format!("/etc/units/open5gs-{state}"), "")?;
        }
        // Another test's child may hold the new files open until it has called `exec`.
        wait_until("the binary to be closed", || {
            Ok(host.sgw("--version").is_ok())
        })?;
        case(&host)
    })
}

impl Host {
    /// What the command prints, or an error with its message.
    fn sgw(&self, words: &str) -> Result<String> {
        let mut command = self.netns.command(SGW);
        command.env("PATH", "/var/lib/test:/usr/bin:/bin");
        let output = command.args(words.split_whitespace()).output()?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "{complaint}");
        Ok(String::from_utf8(output.stdout)?)
    }

    fn complaint(&self, words: &str) -> String {
        self.sgw(words).expect_err(words).to_string()
    }

    /// The settings for these files, on one line and without quotes.
    fn settings(&self, sgwc: &str, sgwu: &str) -> Result<String> {
        write("/etc/open5gs/sgwc.yaml", sgwc)?;
        write("/etc/open5gs/sgwu.yaml", sgwu)?;
        let printed = self.sgw("adopt open5gs")?;
        write("/var/lib/test/printed.toml", &printed)?;
        self.sgw("check-config /var/lib/test/printed.toml")?;
        let lines = printed
            .lines()
            .filter(|it| !it.is_empty() && !it.starts_with('#'));
        let lines: Vec<_> = lines.map(|line| line.replace([' ', '"'], "")).collect();
        Ok(lines.join(" "))
    }
}

fn write(path: &str, bytes: impl AsRef<[u8]>) -> Result<()> {
    fs::create_dir_all(Path::new(path).parent().context("no directory")?)?;
    Ok(fs::write(path, bytes)?)
}

/// Every file and directory that the command could change, with its mode and a file's content.
fn files() -> Result<BTreeMap<PathBuf, (u32, String)>> {
    let (mut found, mut left) = (BTreeMap::new(), vec![PathBuf::from("/etc")]);
    left.extend(Some("/usr/local/lib".into()).filter(|it: &PathBuf| it.exists()));
    while let Some(path) = left.pop() {
        left.extend(
            fs::read_dir(&path)
                .into_iter()
                .flatten()
                .flatten()
                .map(|it| it.path()),
        );
        let mode = path.metadata()?.permissions().mode();
        found.insert(
            path.clone(),
            (mode, fs::read_to_string(path).unwrap_or_default()),
        );
    }
    Ok(found)
}

fn units() -> Result<String> {
    let paths = files()?
        .into_keys()
        .filter(|it| it.parent() == Some("/etc/units".as_ref()));
    let names = paths.filter_map(|path| Some(path.file_name()?.to_str()?.to_owned()));
    Ok(names.collect::<Vec<_>>().join(" "))
}

#[test]
fn the_files_are_read_as_people_write_them() -> Result<()> {
    on_a_host(|host| {
        let gtpu = |server: &str| format!("sgwu:\n  gtpu:\n    server:{server}\n");
        let plain = "s1u=10.1.0.1 s5u=10.1.0.1 same-host-pgw=true";
        let both = "s1u=[10.1.0.1,fd01::1] s5u=[10.1.0.1,fd01::1] same-host-pgw=true \
                    prefer-ipv6=true";
        for (sgwu, expected) in [
            (SGWU.to_owned(), plain),
            (format!("\u{feff}---\n{SGWU}").replace('\n', "\r\n"), plain),
            (
                gtpu("\n      address: '10.1.0.1'  # no list\n      port: 2152"),
                plain,
            ),
            (gtpu("\n    - address: sgw.epc"), plain),
            (
                gtpu("\n    - address: 0.0.0.0\n      advertise: sgw.epc"),
                plain,
            ),
            (
                format!("x: &own 10.1.0.1\nx: 2\n{}", gtpu(" [{address: *own}]")),
                plain,
            ),
            (
                "sgwu:\n    gtpu:\n      - addr: 10.1.0.1\n".to_owned(),
                plain,
            ),
            (
                gtpu("\n    - dev: access") + "global: {parameter: {no_ipv6: true}}",
                plain,
            ),
            (gtpu("\n    - dev: access"), both),
            (
                gtpu("\n    - address: fd01::1\n    - address: 10.1.0.1"),
                both,
            ),
            (
                gtpu("\n    - address:\n      - 10.1.0.1\n      - 127.0.0.6\n      - fd01::1"),
                both,
            ),
            (
                gtpu("\n    - address: 10.1.0.1\n      advertise: [public.epc]"),
                "s1u=10.1.0.1 s5u=10.1.0.1 advertise-s1u=198.51.100.6 \
                 advertise-s5u=198.51.100.6 same-host-pgw=true",
            ),
            (
                gtpu(
                    " [{address: 127.0.0.6, source_interface: 1}, {address: 10.1.0.1, source_interface: 0}]",
                ),
                "s1u=10.1.0.1 s5u=127.0.0.6 same-host-pgw=true",
            ),
        ] {
            let expected = format!("s11=127.0.0.3 s5c=127.0.0.3 {expected}");
            assert_eq!(host.settings(SGWC, &sgwu)?, expected, "{sgwu}");
        }
        write(
            "/etc/open5gs/mme.yaml",
            "mme: {gtpc: {client: {sgwc: [{address: sgw.epc}]}}}",
        )?;
        write(
            "/etc/open5gs/upf.yaml",
            "upf: {gtpu: {server: [{address: 10.1.0.7}]}}",
        )?;
        assert_eq!(
            host.settings(&format!("{SGWC}      - address: 10.1.0.1\n"), SGWU)?,
            "s11=10.1.0.1 s5c=127.0.0.3 s1u=10.1.0.1 s5u=10.1.0.1"
        );
        Ok(())
    })
}

#[test]
fn a_file_that_cannot_be_adopted_changes_nothing_and_says_why() -> Result<()> {
    on_a_host(|host| {
        for (server, why) in [
            ("{address: 10.1.0.1, port: 2153}", "only the standard one"),
            (
                "{address: nowhere.invalid}",
                "cannot resolve \"nowhere.invalid\"",
            ),
            ("{dev: eth9}", "no interface \"eth9\""),
            ("{address: 10.1.0.9}", "does not have 10.1.0.9"),
            ("{}", "sgwu.gtpu.server names no address"),
            ("{address: [", "sgwu.yaml is not valid YAML: line"),
        ] {
            write(
                "/etc/open5gs/sgwu.yaml",
                format!("sgwu:\n gtpu:\n  server:\n  - {server}\n"),
            )?;
            let before = files()?;
            let complaint = host.complaint("adopt open5gs --apply");
            assert!(complaint.contains(why), "{server}: {complaint}");
            assert_eq!(files()?, before);
        }
        assert!(
            host.complaint("adopt open5gs --undo")
                .contains("nothing to undo")
        );
        fs::remove_dir_all("/etc/open5gs")?;
        assert!(host.complaint("adopt open5gs").contains("--dir"));
        Ok(())
    })
}

#[test]
fn apply_installs_a_service_that_runs_and_undo_leaves_no_trace() -> Result<()> {
    on_a_host(|host| {
        let before = files()?;
        assert!(
            host.sgw("adopt open5gs")?
                .contains("systemctl disable open5gs-sgwud")
        );
        assert_eq!(files()?, before);
        for _ in 0..2 {
            host.sgw("adopt open5gs --apply")?;
            assert_eq!(units()?, "sgw.active sgw.enabled");
        }
        let unit = fs::read_to_string("/etc/systemd/system/sgw.service")?;
        let start = unit
            .lines()
            .find_map(|line| line.strip_prefix("ExecStart="));
        let words: Vec<_> = start.context("no ExecStart")?.split(' ').collect();
        let mut command = host.netns.command(words[0]);
        let mut gateway = command.args(&words[1..]).stderr(Stdio::null()).spawn()?;
        wait_until("the service to answer", || Ok(host.sgw("status").is_ok()))?;
        let status = host.sgw("status")?;
        assert!(
            status.contains("access: XDP") && status.contains("sgw-pgw"),
            "{status}"
        );

        host.sgw("adopt open5gs --undo")?;
        assert!(gateway.wait()?.success());
        assert_eq!(files()?, before);
        assert!(!Path::new("/var/lib/sgw/journal").exists());
        let links = host.netns.ip("link show")?;
        assert!(!links.contains("xdp") && !links.contains("sgw-"), "{links}");
        Ok(())
    })
}

#[test]
fn the_hosts_own_settings_are_kept_and_come_back() -> Result<()> {
    on_a_host(|host| {
        write("/etc/systemd/system/sgw.service", "the package's")?;
        write(CONFIG, "# Mine\ns11 = '10.9.9.9'\nmax_bearers = 77\n")?;
        fs::set_permissions(CONFIG, Permissions::from_mode(0o600))?;
        fs::remove_file("/etc/units/open5gs-sgwcd.enabled")?;
        let before = files()?;
        host.sgw("adopt open5gs --apply")?;
        let (mode, config) = files()?[Path::new(CONFIG)].clone();
        assert!(config.contains("max-bearers = 77") && !config.contains("10.9.9.9"));
        assert_eq!(mode & 0o777, 0o600);

        write(CONFIG, "edited")?;
        host.sgw("adopt open5gs --undo")?;
        let edited = "/etc/sgw/sgw.toml.before-undo";
        assert_eq!(fs::read_to_string(edited)?, "edited");
        fs::remove_file(edited)?;
        assert_eq!(files()?, before);
        Ok(())
    })
}

#[test]
fn a_step_that_fails_brings_open5gs_back() -> Result<()> {
    on_a_host(|host| {
        write("/etc/systemd/system/sgw.service", "the package's")?;
        let before = files()?;
        for step in [
            "disable-open5gs-sgwcd",
            "stop-open5gs-sgwud",
            "enable-sgw",
            "start-sgw",
        ] {
            let refusal = format!("/var/lib/test/refuse-{step}");
            write(&refusal, "")?;
            let complaint = host.complaint("adopt open5gs --apply");
            assert!(
                complaint.contains("Job for") && complaint.contains("as it was"),
                "{complaint}"
            );
            assert_eq!(files()?, before, "{step}");
            fs::remove_file(refusal)?;
        }
        Ok(())
    })
}
