//! The settings for advertised addresses, for a PGW on this host, and for the choice of a PGW.

use anyhow::{Result, anyhow, ensure};
use sgw_control::{Config, OwnAddresses, SameHostPgw};
use sgw_tunnel::Addresses;

use super::{
    Options, own,
    values::{self, OwnAddress, Pgw},
};

impl Options {
    /// Adds them to `control`, which has its local addresses and allow-lists already.
    pub(super) fn resolve_addressing(&self, control: &mut Config) -> Result<()> {
        control.advertise = OwnAddresses {
            s11: advertised("s11", &self.advertise_s11, control.s11)?,
            s5c: advertised("s5c", &self.advertise_s5c, control.s5c)?,
            s1u: advertised("s1u", &self.advertise_s1u, control.s1u)?,
            s5u: advertised("s5u", &self.advertise_s5u, control.s5u)?,
        };
        if self.same_host_pgw == Some(true) {
            ensure!(
                self.replicate.is_empty(),
                "--same-host-pgw does not go with --replicate: the other gateway of the pair could \
                 not reach this host's PGW"
            );
            control.same_host_pgw = Some(SameHostPgw {
                s5u: sgw_datapath::same_host_s5u(control.s5u),
                is_on_this_host: sgw_datapath::is_on_this_host,
            });
        }
        for Pgw(choice) in &self.pgw {
            let (address, apn) = (choice.address, choice.apn.as_deref());
            ensure!(
                control.pgws.iter().all(|other| other.apn != choice.apn),
                "--pgw: there are two PGWs for {}; remove one",
                apn.map_or("all other APNs".into(), |apn| format!("the APN {apn}"))
            );
            ensure!(
                has_family(control.s5c, address),
                "--pgw: {address} needs an --s5c address of its family"
            );
            let mut own = control.s5c.iter().chain(control.advertise.s5c.iter());
            ensure!(
                own.all(|own| own != address),
                "--pgw: {address} is the gateway's own address; give the PGW's"
            );
            let allowed = &control.allow_s5c;
            ensure!(
                allowed.is_empty() || allowed.iter().any(|net| net.contains(&address)),
                "--pgw: {address} is outside --allow-s5c"
            );
            control.pgws.push(choice.clone());
        }
        Ok(())
    }
}

/// The addresses of `--advertise-NAME`. Each stands for the `local` one of its family.
fn advertised(name: &str, given: &[OwnAddress], local: Addresses) -> Result<Addresses> {
    values::check_families(given).map_err(|why| anyhow!("--advertise-{name}: {why}"))?;
    for &OwnAddress(address) in given {
        ensure!(
            has_family(local, address),
            "--advertise-{name}: {address} needs an --{name} address of its family to stand for"
        );
    }
    Ok(own(given))
}

/// Local addresses that are not given at all are reported as missing, and not here.
fn has_family(local: Addresses, address: std::net::IpAddr) -> bool {
    local == Addresses::default() || local.towards(address).is_some()
}
