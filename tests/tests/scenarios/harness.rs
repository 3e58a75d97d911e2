//! The lab's own links, taps and traffic, which every other test trusts.

use anyhow::Result;
use sgw::{
    lab::{
        DEFAULT_PORT, Family, Faults, Flow, GtpuSocket, Net, Netns, Network, Radio, RadioContext,
        RadioKind, Tap, Traffic, Ue, Veth,
    },
    wire::gtpv2::Paa,
};
use sgw_tests::{Tshark, require_root};

#[test]
fn a_link_carries_finished_checksums_and_a_tap_keeps_vlan_tags() -> Result<()> {
    require_root();
    let (here, there) = (Netns::new()?, Netns::new()?);
    let (near, far) = Veth::default().connect((&here, "near"), (&there, "far"))?;
    near.add_address("10.0.0.1/24")?;
    far.add_address("10.0.0.2/24")?;
    let tap = Tap::on(&far)?;

    here.udp(([10, 0, 0, 1], 9))?
        .send_to(b"hello", "10.0.0.2:9")?;
    let plain = tap.expect("the datagram", |f| f.bytes.ends_with(b"hello").then_some(f))?;
    assert_eq!(plain.bytes[..12], [far.mac()?, near.mac()?].concat());

    let tagged = [&plain.bytes[..12], &[0x81, 0, 0, 7], &plain.bytes[12..]].concat();
    Tap::on(&near)?.send(&tagged)?;
    let seen = tap.expect("the tagged copy", |f| (f.bytes == tagged).then_some(f))?;

    let capture = Tshark::of(&[plain, seen]);
    capture.assert_well_formed();
    assert_eq!(capture.count("udp.checksum.status == 1"), 2);
    Ok(())
}

#[test]
fn a_command_sees_only_the_devices_of_its_namespace() -> Result<()> {
    require_root();
    let netns = Netns::new()?;
    Veth::default().connect((&netns, "one"), (&netns, "other"))?;
    let listing = netns.command("ls").arg("/sys/class/net").output()?;
    let listing = String::from_utf8(listing.stdout)?;
    assert!(listing.contains("one\nother\n"), "{listing}");
    Ok(())
}

/// A server that tunnels one flow straight to two eNodeBs, with no gateway between.
struct Bare {
    network: Network,
    traffic: Traffic,
    server: GtpuSocket,
    flow: Flow,
    source: RadioContext,
    target: RadioContext,
}

impl Bare {
    fn start() -> Result<Self> {
        require_root();
        let (mut network, traffic) = (
            Network::new(Family::V4, Family::V4)?,
            Traffic::new(Faults::default()),
        );
        let host = network.add_host("server", Net::Access, 1)?;
        let server = traffic.station("server", &host.netns, host.address)?;
        let flow = traffic.flow_of(Paa::ipv4([100, 64, 0, 1].into()), DEFAULT_PORT);
        let uplink = traffic.open_uplink(server, flow);
        let mut enb = |number| -> Result<RadioContext> {
            let host = network.add_host("eNB", Net::Access, number)?;
            let mut access = Radio::new("eNB", RadioKind::Enb, &host, &traffic)?.context();
            access.admit(Ue::FIRST, flow, Some(uplink));
            Ok(access)
        };
        let (source, target) = (enb(2)?, enb(3)?);
        let bare = Self {
            network,
            traffic,
            server,
            flow,
            source,
            target,
        };
        bare.source.arrive();
        bare.switch_to(&bare.source);
        Ok(bare)
    }

    fn switch_to(&self, access: &RadioContext) {
        let downlink = access.downlink(Ue::FIRST).unwrap();
        self.traffic
            .switch_downlink(self.flow, self.server, downlink);
    }

    /// Hands over under traffic, up to the End Markers.
    fn hand_over(&self) -> Result<()> {
        self.traffic.start(self.flow);
        self.traffic.flow()?;
        let tunnels = self.target.accept_forwarding();
        self.source.hand_over(&tunnels);
        self.target.arrive();
        self.traffic.flow()?;
        self.source.expect_end_markers();
        self.target.expect_forwarded_end_markers(&tunnels);
        self.switch_to(&self.target);
        assert_eq!(self.traffic.end_markers()?, 2);
        self.traffic.flow()?;
        self.traffic.stop_all()
    }
}

#[test]
fn the_enodebs_keep_the_order_and_the_capture_has_each_frame_once() -> Result<()> {
    let bare = Bare::start()?;
    let capture = bare.network.capture()?;
    bare.hand_over()?;
    let [down, up] = bare.traffic.tallies();
    assert!(down.is_clean() && up.is_clean(), "{down:?} {up:?}");

    let capture = Tshark::of(&capture.frames()?);
    capture.assert_well_formed();
    assert_eq!(
        capture.count("ip.src == 10.1.0.1 && gtp.message == 255") as u64,
        down.sent
    );
    assert_eq!(
        capture.count("arp.opcode == 1"),
        capture.count("arp.opcode == 2")
    );
    Ok(())
}

#[test]
fn a_packet_behind_its_end_marker_is_a_fault() -> Result<()> {
    let bare = Bare::start()?;
    bare.hand_over()?;
    bare.traffic.close_downlink(bare.flow);
    bare.switch_to(&bare.source);
    bare.traffic.start(bare.flow);
    let fault = bare.traffic.flow().unwrap_err().to_string();
    assert!(fault.contains("behind the End Marker"), "{fault}");
    Ok(())
}
