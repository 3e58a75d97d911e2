//! The settings of `--replicate`.

use std::{
    fmt, fs,
    net::IpAddr,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use redis::{ConnectionAddr, ConnectionInfo, IntoConnectionInfo};

use crate::daemon::config::Options;

const DEFAULT_LEASE: Duration = Duration::from_millis(500);
const LEASES: std::ops::RangeInclusive<Duration> =
    Duration::from_millis(100)..=Duration::from_secs(60);

#[derive(Clone)]
pub(crate) struct Settings {
    /// The store, or with `sentinel` each of its Sentinels.
    pub(super) servers: Vec<ConnectionInfo>,
    /// The name by which the Sentinels know the store.
    pub(super) sentinel: Option<String>,
    /// Where [`Self::read_files`] finds the next three.
    files: [Option<PathBuf>; 3],
    pub(super) password: Option<String>,
    /// PEM: the authorities to trust, and our certificate with its key.
    pub(super) authorities: Option<Vec<u8>>,
    pub(super) certificate: Option<Vec<u8>>,
    pub(super) name: String,
    pub(super) lease: Duration,
    pub(super) partner_port: Option<u16>,
    /// The addresses that move with the role, sorted.
    pub(super) addresses: Vec<IpAddr>,
    pub(super) max_bearers: u32,
    pub(super) state_dir: PathBuf,
}

/// Leaves out the password and the key.
impl fmt::Debug for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { name, lease, .. } = self;
        write!(f, "pair {name} at {}, lease {lease:?}", self.store())
    }
}

impl Settings {
    /// `None` without `--replicate`.
    pub fn resolve(
        options: &Options,
        control: &sgw_control::Config,
        datapath: &sgw_datapath::Settings,
    ) -> Result<Option<Self>> {
        if options.replicate.is_empty() {
            let dependent = [
                ("replicate-sentinel", options.replicate_sentinel.is_some()),
                (
                    "replicate-password-file",
                    options.replicate_password_file.is_some(),
                ),
                ("replicate-ca", options.replicate_ca.is_some()),
                ("replicate-cert", options.replicate_cert.is_some()),
                ("replicate-name", options.replicate_name.is_some()),
            ];
            return match dependent.iter().find(|(_, given)| *given) {
                Some((flag, _)) => bail!("--{flag} needs --replicate redis://HOST:PORT"),
                None => Ok(None),
            };
        }
        let servers = options.replicate.iter().map(|url| server(url));
        let servers: Vec<_> = servers.collect::<Result<_>>()?;
        ensure!(
            servers.len() == 1 || options.replicate_sentinel.is_some(),
            "--replicate is given {} times, but a pair has one store. If these are Sentinels, \
             name the store with --replicate-sentinel",
            servers.len()
        );
        let has_tls = |it: &ConnectionInfo| matches!(it.addr(), ConnectionAddr::TcpTls { .. });
        ensure!(
            servers.iter().all(has_tls)
                || options.replicate_ca.is_none() && options.replicate_cert.is_none(),
            "--replicate-ca and --replicate-cert are for TLS; write the store as rediss://HOST:PORT"
        );
        let lease = options.replicate_lease.map_or(DEFAULT_LEASE, |time| time.0);
        ensure!(
            LEASES.contains(&lease),
            "--replicate-lease must be from 100ms to 60s"
        );
        let s11 = control.s11.iter().next().map(|address| address.to_string());
        let name = options.replicate_name.clone().or(s11);
        let name = name.unwrap_or_else(|| "sgw".into());
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "._:-".contains(c);
        ensure!(
            (1..=64).contains(&name.len()) && name.chars().all(is_plain),
            "--replicate-name {name:?} must be 1 to 64 letters, digits, or any of . _ : -"
        );
        let own = [control.s11, control.s5c, control.s1u, control.s5u];
        let mut addresses: Vec<_> = own.into_iter().flat_map(|own| own.iter()).collect();
        addresses.sort_unstable();
        addresses.dedup();
        Ok(Some(Self {
            servers,
            sentinel: options.replicate_sentinel.clone(),
            files: [
                &options.replicate_password_file,
                &options.replicate_ca,
                &options.replicate_cert,
            ]
            .map(Option::clone),
            password: None,
            authorities: None,
            certificate: None,
            name,
            lease,
            partner_port: options.partner_port.map(|port| port.0 as u16),
            addresses,
            max_bearers: control.limits.bearers,
            state_dir: datapath.state_dir.clone(),
        }))
    }

    /// A copy with the password and the certificates. `sgw check-config` does not need them.
    pub(super) fn read_files(&self) -> Result<Self> {
        let file =
            |flag, path: &Option<PathBuf>| path.as_deref().map(|it| read(flag, it)).transpose();
        let [password, authorities, certificate] = &self.files;
        let password = file("replicate-password-file", password)?;
        Ok(Self {
            password: password.map(first_line).transpose()?,
            authorities: file("replicate-ca", authorities)?,
            certificate: file("replicate-cert", certificate)?,
            ..self.clone()
        })
    }

    /// Where the store is, without credentials.
    pub(super) fn store(&self) -> String {
        let servers = self.servers.iter().map(|server| server.addr().to_string());
        let servers = servers.collect::<Vec<_>>().join(", ");
        match &self.sentinel {
            Some(name) => format!("{name} (Sentinels: {servers})"),
            None => servers,
        }
    }

    /// How often the lease is renewed, and the partner is greeted.
    pub(super) fn renewal(&self) -> Duration {
        (self.lease / 5).min(Duration::from_millis(100))
    }

    /// How long the store may take to answer before it counts as lost.
    pub(super) fn store_timeout(&self) -> Duration {
        (2 * self.lease).max(Duration::from_secs(1))
    }

    /// The lease of an active gateway that has no standby. XDP forwards this long without the
    /// process, which is time enough for a restart.
    pub(super) fn lone_lease(&self) -> Duration {
        (3 * self.lease).max(Duration::from_secs(5))
    }
}

/// The error does not repeat the URL, which may hold a password.
fn server(url: &str) -> Result<ConnectionInfo> {
    const FORM: &str = "--replicate takes redis://HOST:PORT, or rediss://HOST:PORT for TLS";
    let (scheme, rest) = url.split_once("://").context(FORM)?;
    let url = match &*scheme.to_ascii_lowercase() {
        "redis" | "valkey" => format!("redis://{rest}"),
        "rediss" | "valkeys" => format!("rediss://{rest}"),
        _ => bail!(FORM),
    };
    ensure!(!url.contains('#'), FORM);
    url.into_connection_info().context(FORM)
}

fn read(flag: &str, path: &Path) -> Result<Vec<u8>> {
    fs::read(path).with_context(|| format!("--{flag}: cannot read {}", path.display()))
}

fn first_line(file: Vec<u8>) -> Result<String> {
    let text = String::from_utf8(file).ok();
    let text = text.context("--replicate-password-file: the file is not UTF-8")?;
    let line = text.trim_start_matches('\u{feff}').lines().next();
    let line = line.filter(|line| !line.is_empty());
    let line = line.context("--replicate-password-file: the first line is empty")?;
    Ok(line.to_owned())
}
