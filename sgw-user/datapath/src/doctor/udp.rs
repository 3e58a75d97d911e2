//! Whether the UDP ports that the gateway binds are free, and who has those that are not.

use std::{
    fs,
    io::{self, ErrorKind},
    net::{IpAddr, SocketAddr},
};

use socket2::{Domain, Socket, Type};

use super::Findings;
use crate::{Finding, net::join_vrf};

const SUBJECT: &str = "UDP ports";

/// Tries to bind each of `addresses` as the gateway would. An unspecified address stands for any:
/// the gateway's are not known, so a port in use is only a warning. `gateway` is the process id of
/// the gateway that is being checked, if it runs; zero if that is in another PID namespace.
pub fn diagnose_udp_ports(
    addresses: &[SocketAddr],
    interfaces: &[String],
    gateway: Option<u32>,
) -> Vec<Finding> {
    let mut findings = Findings::default();
    for &address in addresses {
        let (ip, port) = (address.ip(), address.port());
        let outcome = match ip.is_unspecified() {
            // Binding the wildcard could take a datagram from its rightful receiver.
            true if socket_inodes(address).is_empty() => continue,
            true => Err(ErrorKind::AddrInUse.into()),
            false => bind(address, interfaces),
        };
        match outcome {
            Ok(()) => findings.ok(SUBJECT, format!("{address} is free")),
            Err(error) if error.kind() == ErrorKind::AddrInUse => {
                let holder = holder(address);
                let pid = holder.as_ref().map(|(pid, _)| *pid);
                let who = holder.map_or("another program".to_owned(), |(pid, name)| {
                    format!("{} (process {pid})", name.trim_end().escape_debug())
                });
                let fix = "Stop that program, or give the gateway another address";
                if gateway.is_some_and(|own| own == 0 || pid.is_none_or(|pid| pid == own)) {
                    findings.ok(SUBJECT, format!("The running gateway has {address}"));
                } else if ip.is_unspecified() {
                    let text = format!("Port {port} is in use on some address, by {who}");
                    findings.warn(SUBJECT, text, fix);
                } else {
                    findings.error(SUBJECT, format!("{address} is in use, by {who}"), fix);
                }
            }
            Err(error) => {
                let fix =
                    format!("Give the gateway addresses that `ip address` shows, or add {ip}");
                findings.error(SUBJECT, format!("Cannot bind {address}: {error}"), fix);
            }
        }
    }
    findings.0
}

fn bind(address: SocketAddr, interfaces: &[String]) -> io::Result<()> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    join_vrf(&socket, address.ip(), interfaces)?;
    socket.bind(&address.into())
}

/// The inodes of the UDP sockets that stand in the way of `address`.
fn socket_inodes(address: SocketAddr) -> Vec<String> {
    let tables = ["udp", "udp6"].map(|name| {
        fs::read_to_string(format!("/proc/thread-self/net/{name}")).unwrap_or_default()
    });
    let inode = |line: &str| {
        let fields: Vec<_> = line.split_whitespace().collect();
        let (ip, port) = fields.get(1)?.split_once(':')?;
        let (ip, wanted) = (parse_address(ip)?, address.ip());
        let is_in_the_way = u16::from_str_radix(port, 16) == Ok(address.port())
            && (ip == wanted || ip.is_unspecified() || wanted.is_unspecified());
        is_in_the_way.then_some(fields.get(9)?.to_string())
    };
    let lines = tables.iter().flat_map(|table| table.lines());
    lines.filter_map(inode).collect()
}

/// `/proc/net/udp` prints an address as 32-bit words in the CPU's byte order.
fn parse_address(hex: &str) -> Option<IpAddr> {
    let word = |at| u32::from_str_radix(hex.get(at..at + 8)?, 16).ok();
    let words: Option<Vec<_>> = (0..hex.len()).step_by(8).map(word).collect();
    let bytes: Vec<_> = words?.into_iter().flat_map(u32::to_ne_bytes).collect();
    let v4 = <[u8; 4]>::try_from(&bytes[..]).map(IpAddr::from);
    let address = v4.or(<[u8; 16]>::try_from(bytes).map(IpAddr::from));
    Some(address.ok()?.to_canonical())
}

/// The id and name of a process that has such a socket open.
fn holder(address: SocketAddr) -> Option<(u32, String)> {
    let inodes = socket_inodes(address).into_iter();
    let targets: Vec<_> = inodes.map(|inode| format!("socket:[{inode}]")).collect();
    fs::read_dir("/proc").ok()?.flatten().find_map(|process| {
        let pid = process.file_name().to_str()?.parse().ok()?;
        let files = fs::read_dir(process.path().join("fd")).ok()?.flatten();
        let mut links = files.flat_map(|file| fs::read_link(file.path()));
        links.find(|link| {
            targets
                .iter()
                .any(|target| link.as_os_str() == target.as_str())
        })?;
        Some((pid, fs::read_to_string(process.path().join("comm")).ok()?))
    })
}
