//! A frame that the driver refuses is a drop with a reason, and is not counted as forwarded.

use std::{
    io::{self, Write},
    net::{Ipv4Addr, TcpStream},
};

use anyhow::Result;
use nix::sys::socket::{setsockopt, sockopt};
use sgw::{
    datapath::XdpMode::{Generic, Native},
    lab::{Netns, TIMEOUT, Veth, wait_for},
    wire::gtpu::{self, PORT},
};
use sgw_tests::rig::{Commands, user_packet};

use crate::{
    nic::{Nic, on_cpu},
    site::{Left, RING, SIZE, Site, Ue},
};

const METRICS: &str = "127.0.0.1:9090";

fn metrics(site: &Site) -> Result<String> {
    let mut stream = (site.gateway.netns).run(|| Ok(TcpStream::connect(METRICS)?))?;
    stream.set_read_timeout(Some(TIMEOUT))?;
    stream.write_all(b"GET /metrics HTTP/1.1\r\nHost: sgw\r\nConnection: close\r\n\r\n")?;
    Ok(io::read_to_string(stream)?)
}

/// The packets and bytes that the gateway has counted for a UE's downlink.
fn counted(site: &Site, ue: &Ue) -> [u64; 2] {
    let tunnels = site.gateway.list("tunnels").unwrap();
    let teid = serde_json::json!(ue.session.downlink.teid);
    let tunnel = tunnels.iter().find(|it| it["teid"] == teid).unwrap();
    ["packets", "bytes"].map(|key| tunnel[key].as_u64().unwrap())
}

#[test]
fn of_300_frames_each_has_left_or_is_a_drop() -> Result<()> {
    for mode in [Native, Generic] {
        let site = Site::new(mode, RING, &format!("--metrics {METRICS}"))?;
        let ue = Ue::attach(&site.signalling, 0)?;
        let before = site.gateway.stats()?;
        site.send(0, &ue, 300)?;
        let (stats, left) = (site.gateway.stats()?, site.drain()?.len() as u64);
        assert_eq!(left, RING as u64);
        let bytes = left * SIZE as u64;
        assert_eq!((stats.xdp_packets, stats.xdp_bytes), (left, bytes));
        assert_eq!(stats.drops["tx_ring_full"], 300 - left);
        (site.gateway).expect_drops(&before, "tx_ring_full", 300 - left)?;
        assert_eq!(counted(&site, &ue), [left, bytes]);
        assert!(site.gateway.sgw("stats")?.contains("tx_ring_full"));
        let page = metrics(&site)?;
        for line in [
            "sgw_dropped_packets_total{reason=\"tx_ring_full\"} 44",
            "sgw_forwarded_packets_total{path=\"xdp\"} 256",
            "sgw_end_marker_retries_total 0",
            "sgw_end_markers_abandoned_total 0",
        ] {
            assert!(page.lines().any(|it| it == line), "no {line} in {page}");
        }
    }
    Ok(())
}

/// A veth delivers the segments of one send in one NAPI poll. The poll's frames alternate
/// unevenly between two ports, of which one has a small ring.
#[test]
fn refused_frames_are_told_from_the_others_of_their_poll() -> Result<()> {
    const SMALL_RING: usize = 20;
    let mut site = Site::stopped(
        Native,
        SMALL_RING,
        "--interface access --interface wide --interface wire",
    )?;
    let host = site.gateway.netns.clone();
    let wide = Nic::new(&host, "wide", "10.3.0.1/24", RING)?;
    let (near, far) = Veth::default().connect((&host, "wire"), (&Netns::new()?, "eth0"))?;
    near.add_address("10.4.0.1/24")?;
    far.add_address("10.4.0.2/24")?;
    let mac = near.mac()?.map(|byte| format!("{byte:02x}")).join(":");
    far.netns.ip(&format!(
        "route add default via 10.4.0.1\nneighbour add 10.4.0.1 dev eth0 lladdr {mac}"
    ))?;
    host.ip("neighbour add 10.3.0.2 dev wide lladdr 02:00:00:00:00:02")?;
    site.gateway.start()?;
    let mut ues = [0, 1, 2, 3].map(|number| Ue::attach(&site.signalling, number).unwrap());
    ues[3].switch_to(Ipv4Addr::new(10, 3, 0, 2))?;
    wait_for("the marker of that switch", || Ok(site.drain()?.pop()))?;

    let socket = far.netns.udp(([10, 4, 0, 2], PORT))?;
    setsockopt(&socket, sockopt::UdpGsoSegment, &(8 + SIZE as i32))?;
    let (mut sent, mut left) = (0, [0; 4]);
    for frames in 1..=64 {
        let message = |number: usize| {
            let ue = &ues[[0, 3, 1, 2, 2, 3, 0][(number + frames) % 7]];
            gtpu::g_pdu(ue.session.downlink.teid, &user_packet(0, SIZE))
        };
        let segments: Vec<_> = (0..frames).flat_map(message).collect();
        on_cpu(0, || Ok(socket.send_to(&segments, ("10.2.0.1", PORT))?))?;
        sent += frames as u64;
        wait_for("every frame to be counted", || {
            let stats = site.gateway.stats()?;
            Ok((stats.xdp_packets + stats.drops["tx_ring_full"] == sent).then_some(()))
        })?;
        for frame in [site.access.drain()?, wide.drain()?].concat() {
            let is_of = |ue: &Ue| Left::of(&frame) == Some(Left::Packet(ue.path));
            ues.iter().position(is_of).inspect(|ue| left[*ue] += 1);
        }
    }
    assert!(left.iter().sum::<u64>() < sent - 100, "{left:?} of {sent}");
    let expected = left.map(|packets| [packets, packets * SIZE as u64]);
    assert_eq!(ues.each_ref().map(|ue| counted(&site, ue)), expected);
    assert_eq!(site.gateway.stats()?.xdp_packets, left.iter().sum::<u64>());
    Ok(())
}

/// Two gateways share the machine's tracepoints, and their ports have the same indexes.
#[test]
fn another_programs_refusals_are_not_ours() -> Result<()> {
    let sites = [Site::new(Native, RING, "")?, Site::new(Native, RING, "")?];
    let ues = [0, 1].map(|at| Ue::attach(&sites[at].signalling, 0).unwrap());
    for _ in 0..10 {
        sites[0].send(0, &ues[0], 10)?;
        sites[1].send(0, &ues[1], 100)?;
    }
    let counted = sites.each_ref().map(|site| {
        let stats = site.gateway.stats().unwrap();
        (stats.xdp_packets, stats.drops.values().sum::<u64>())
    });
    assert_eq!(counted, [(100, 0), (256, 744)]);
    Ok(())
}
