//! Other network namespaces: finding them, and looking at the peer of a veth in one.

use std::{
    collections::HashSet,
    fs::{self, File},
    io,
    os::{fd::AsRawFd, unix::fs::MetadataExt},
    thread,
};

use nix::sched::{CloneFlags, setns};

use super::{
    Link, Netlink, Network,
    netlink::{HEADER, attribute},
};

const RTM_GETNSID: u16 = 90;
const NETNSA_NSID: u16 = 1;
const NETNSA_FD: u16 = 3;

/// The inode of this thread's network namespace.
pub fn own_inode() -> u64 {
    fs::metadata("/proc/thread-self/ns/net").map_or(0, |file| file.ino())
}

/// Every other namespace that has a name or a process, with its inode.
pub fn others() -> impl Iterator<Item = (u64, File)> {
    let entries = |directory| {
        let entries = fs::read_dir(directory).into_iter().flatten().flatten();
        entries.map(|entry| entry.path())
    };
    let of_processes = entries("/proc").map(|process| process.join("ns/net"));
    let mut seen = HashSet::from([own_inode()]);
    let paths = entries("/run/netns").chain(of_processes);
    paths.filter_map(move |path| {
        let inode = fs::metadata(&path).ok()?.ino();
        Some((inode, seen.insert(inode).then(|| File::open(path))?.ok()?))
    })
}

/// Runs `work` on a thread in `namespace`.
pub fn run_in<T: Send>(namespace: &File, work: impl FnOnce() -> T + Send) -> io::Result<T> {
    let there = || setns(namespace, CloneFlags::CLONE_NEWNET).map(|()| work());
    let outcome = thread::scope(|scope| scope.spawn(there).join());
    Ok(outcome.map_err(|_| io::Error::other("a thread panicked"))??)
}

/// Runs `work` on the peer of `veth`, in the peer's namespace. `None` if that is out of reach, as
/// the host's is from a container.
pub fn with_veth_peer<T: Send>(
    network: &Network,
    veth: &Link,
    work: impl FnOnce(&Link) -> T + Send,
) -> Option<T> {
    let Some((id, index)) = veth.lower_elsewhere else {
        return network.lower(veth).map(work);
    };
    let mut netlink = Netlink::route().ok()?;
    let (_, namespace) = others().find(|(_, file)| id_of(&mut netlink, file) == Some(id))?;
    let there = || {
        let network = Network::read(&mut Netlink::route().ok()?).ok()?;
        network.links.get(&index).map(work)
    };
    run_in(&namespace, there).ok()?
}

/// The id that our namespace has for `namespace`.
fn id_of(netlink: &mut Netlink, namespace: &File) -> Option<i32> {
    let (length, kind) = (8_u16.to_ne_bytes(), NETNSA_FD.to_ne_bytes());
    let fd = namespace.as_raw_fd().to_ne_bytes();
    let (request, mut id) = ([&[0; 4][..], &length, &kind, &fd].concat(), None);
    let asked = netlink.exchange(RTM_GETNSID, 0, &request, |answer| {
        let value = attribute(answer.get(HEADER + 4..).unwrap_or_default(), NETNSA_NSID);
        id = value.and_then(<[u8]>::first_chunk).copied();
    });
    asked.ok().and(id).map(i32::from_ne_bytes)
}
