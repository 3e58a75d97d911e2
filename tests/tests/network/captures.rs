//! Replays the user packets of capture files: one of our own, and those in `SGW_CAPTURES`.

use std::{
    env, fs,
    path::{self, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result};
use sgw::{
    datapath::XdpMode,
    lab::Frame,
    wire::{Teid, gtpu},
};
use sgw_tests::{
    Tshark,
    rig::{Commands, Datagram, Path, Relay, user_packet},
};

use crate::{management::replies_so_far, site::Site};

in_both_modes!(user_packets_replay_unchanged);

fn capture_files() -> Result<Vec<PathBuf>> {
    let Some(folder) = env::var_os("SGW_CAPTURES") else {
        return Ok(Vec::new());
    };
    let mut files = Vec::new();
    for entry in fs::read_dir(&folder)? {
        let file = entry?.path();
        if file
            .extension()
            .is_some_and(|it| it == "pcap" || it == "pcapng")
        {
            files.push(file);
        }
    }
    assert!(!files.is_empty(), "{} has no pcap file", folder.display());
    Ok(files)
}

/// The GTPv1 messages in a capture, which tshark finds and reassembles.
fn messages(file: &path::Path) -> Result<Vec<Vec<u8>>> {
    let capture = Tshark::empty();
    fs::copy(file, capture.path())?;
    let bytes = |row: &Vec<String>| {
        // The outermost UDP payload comes first.
        let hex = row[0].split(',').next().unwrap_or_default();
        (0..hex.len())
            .step_by(2)
            .map(|at| Ok(u8::from_str_radix(&hex[at..at + 2], 16)?))
            .collect()
    };
    capture
        .fields("gtp && !icmp", &["udp.payload"])
        .iter()
        .map(bytes)
        .collect()
}

/// A capture with a whole G-PDU and a fragmented one.
fn own_capture() -> Result<Tshark> {
    let (from, to) = ("192.0.2.1:2152".parse()?, "192.0.2.2:2152".parse()?);
    let whole = Datagram::new(from, to, gtpu::g_pdu(Teid(1), &user_packet(1, 300)));
    let frames = [whole.frames(1), whole.fragmented().frames(2)].concat();
    let frame = |bytes| Frame {
        time: Duration::ZERO,
        link: 0,
        bytes,
    };
    Ok(Tshark::of(
        &frames.into_iter().map(frame).collect::<Vec<_>>(),
    ))
}

/// Returns whether it was a user packet. The gateway must only survive the others.
fn replay(relay: Relay, mut message: Vec<u8>) -> Result<bool> {
    if message.get(1) != Some(&gtpu::kind::G_PDU) {
        relay.from.send(&Datagram {
            mtu: 1500,
            ..relay.from.datagram(message)
        })?;
        return replies_so_far(relay.from).map(|_| false);
    }
    gtpu::set_teid(&mut message, relay.local);
    let outer = if relay.from.address.is_ipv4() && relay.to.address.is_ipv4() {
        28
    } else {
        48
    };
    let fits = outer + message.len() <= 1500;
    let datagram = Datagram {
        mtu: 1500,
        ..relay.from.datagram(message)
    };
    relay.wait_for_path(Path::Xdp)?;
    // The path of a datagram in fragments depends on the families, which other tests cover.
    match fits {
        true => relay.carry(Path::Xdp, &[datagram]).map(drop)?,
        false => relay.deliver(&datagram).map(drop)?,
    }
    Ok(true)
}

fn user_packets_replay_unchanged(mode: XdpMode) -> Result<()> {
    let mut captures = vec![(PathBuf::from("our own"), messages(own_capture()?.path())?)];
    assert_eq!(captures[0].1.len(), 2);
    for file in capture_files()? {
        captures.push((file.clone(), messages(&file)?));
    }
    let site = Site::new(mode)?;
    let mut replayed = 0;
    site.for_each_family(|relay| {
        for (file, messages) in &captures {
            for message in messages {
                let user = replay(relay, message.clone());
                replayed += u64::from(user.with_context(|| format!("in {}", file.display()))?);
            }
        }
        Ok(())
    })?;
    println!(
        "{} user packets, each between four pairs of families",
        replayed / 4
    );
    assert!(site.gateway.stats()?.xdp_packets >= replayed);
    Ok(())
}
