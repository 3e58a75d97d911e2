//! Carries the slow path's packets across a planned restart.
//!
//! A stop writes the buffers of idle UEs to a file, and has XDP park in a ring what it would pass
//! up. The next start gives both to its slow path, ahead of all that arrives at its sockets.

use std::{
    fs::{self, File},
    io::{self, Write},
    net::{IpAddr, SocketAddr},
    os::unix::fs::OpenOptionsExt,
    sync::atomic::Ordering::SeqCst,
    time::{Duration, SystemTime},
};

use anyhow::Result;
use aya::maps::{Map, MapData, RingBuf};
use etherparse::{
    IpNumber, NetSlice, SlicedPacket, UdpSlice, checksum::Sum16BitWords, defrag::IpDefragPool,
};
use sgw_common::{Deadlines, DropReason};
use sgw_wire::{Teid, gtpu};

use crate::{
    HeldPackets, Shared,
    identity::Running,
    lock,
    maps::{Mapped, monotonic_now},
    marker, observe,
    slow::Command,
};

const FILE: &str = "held-packets";
/// XDP parks packets for this long after a stop. Older ones would be of no use.
const PARKING_TIME: Duration = Duration::from_secs(30);

/// The first step of a stop, while the slow path still reads its sockets.
pub fn begin_parking(deadlines: &Deadlines) {
    let until = monotonic_now() + PARKING_TIME.as_nanos() as u64;
    deadlines.parks_until.store(until, SeqCst);
}

/// The last step of a stop.
pub fn save_buffers(shared: &Shared) {
    let buffers = lock(&shared.slow.buffers).take_all();
    if buffers.is_empty() {
        return;
    }
    let (path, mut options) = (shared.settings.state_dir.join(FILE), File::options());
    options.write(true).create(true).truncate(true).mode(0o600);
    let bytes = postcard::to_stdvec(&(SystemTime::now(), &buffers)).map_err(io::Error::other);
    if let Err(error) = bytes.and_then(|bytes| options.open(&path)?.write_all(&bytes)) {
        tracing::warn!(
            "the packets held for idle UEs are lost: {}: {error}",
            path.display()
        );
    }
}

/// Queues for the slow path what the last process has left. Its thread must not have started.
pub fn resume(shared: &Shared, previous: Option<&Running>) {
    let path = shared.settings.state_dir.join(FILE);
    let file = fs::read(&path).unwrap_or_default();
    let _ = fs::remove_file(&path);
    if let Ok((saved, buffers)) = postcard::from_bytes::<(SystemTime, Vec<HeldPackets>)>(&file) {
        for mut buffer in buffers {
            let age = saved.elapsed().unwrap_or_default();
            buffer.time_left = buffer.time_left.saturating_sub(age);
            match buffer.time_left.is_zero() {
                true => (shared.maps)
                    .count_drops(DropReason::BufferExpired, buffer.packets.len() as u64),
                false => shared.slow.post([Command::Relay(buffer)]),
            }
        }
    }
    // Programs of an earlier version have parked nothing.
    let _ = previous.map(|previous| unpark(shared, previous));
}

fn unpark(shared: &Shared, previous: &Running) -> Result<()> {
    let deadlines: Mapped<Deadlines> = Mapped::new(&previous.map("SGW_DEADLINES")?)?;
    if deadlines[0].parks_until.swap(0, SeqCst) == 0 {
        return Ok(());
    }
    marker::wait_for_grace_period(Duration::ZERO);
    let ring =
        |name| -> Result<RingBuf<MapData>> { Ok(Map::RingBuf(previous.map(name)?).try_into()?) };
    let is_recent = |time| monotonic_now().saturating_sub(time) < PARKING_TIME.as_nanos() as u64;
    let (mut frames, mut fragments) = (ring("SGW_TRACE")?, IpDefragPool::new());
    while let Some(record) = frames.next() {
        let parked = observe::split(&record).filter(|(it, _)| it.outbound == Deadlines::PARKED);
        let parked = parked.filter(|(header, _)| is_recent(header.time));
        shared
            .slow
            .post(parked.and_then(|(_, frame)| datagram(frame, &mut fragments)));
    }
    let mut downlink = ring("SGW_DOWNLINK")?;
    while let Some(record) = downlink.next() {
        let copied = observe::split(&record).filter(|(header, _)| is_recent(header.time));
        let inject =
            copied.map(|(header, packet)| Command::Inject(Teid(header.teid), packet.into()));
        shared.slow.post(inject);
    }
    Ok(())
}

/// Does the kernel's work on a frame. `None` also for a fragment that does not complete a datagram.
pub fn datagram(frame: &[u8], fragments: &mut IpDefragPool) -> Option<Command> {
    let packet = SlicedPacket::from_ethernet(frame).ok()?;
    let (from, own, tos, payload): (IpAddr, IpAddr, _, _) = match packet.net.as_ref()? {
        NetSlice::Ipv4(ip) => {
            let (header, payload) = (ip.header(), ip.payload());
            let (from, own) = (header.source_addr(), header.destination_addr());
            (from.into(), own.into(), header.slice()[1], payload)
        }
        NetSlice::Ipv6(ip) => {
            let (header, payload) = (ip.header(), ip.payload());
            let (from, own) = (header.source_addr(), header.destination_addr());
            (from.into(), own.into(), header.traffic_class(), payload)
        }
        _ => return None,
    };
    let whole;
    let bytes = if payload.fragmented {
        whole = fragments.process_sliced_packet(&packet, (), ()).ok()??;
        &whole.payload[..]
    } else {
        payload.payload
    };
    let udp = UdpSlice::from_slice(bytes).ok()?;
    let is_gtp = payload.ip_number == IpNumber::UDP && udp.destination_port() == gtpu::PORT;
    (is_gtp && has_sound_checksum(from, own, &udp)).then(|| Command::Receive {
        own,
        from: SocketAddr::new(from, udp.source_port()),
        tos,
        bytes: udp.payload().into(),
    })
}

/// A sender on this host may have left the checksum at the sum of the pseudo-header.
fn has_sound_checksum(from: IpAddr, own: IpAddr, udp: &UdpSlice<'_>) -> bool {
    let add = |mut sum: Sum16BitWords, address| match address {
        IpAddr::V4(v4) => sum.add_4bytes(v4.octets()),
        IpAddr::V6(v6) => sum.add_16bytes(v6.octets()),
    };
    let pseudo_header = add(add(Sum16BitWords::new(), from), own)
        .add_2bytes([0, IpNumber::UDP.0])
        .add_2bytes(udp.length().to_be_bytes());
    let unfinished = u16::from_be(!pseudo_header.ones_complement());
    [0, unfinished].contains(&udp.checksum())
        || pseudo_header.add_slice(udp.slice()).ones_complement() == 0
}
