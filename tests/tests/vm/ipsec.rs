//! An eNodeB behind a security gateway, with real ESP between that and us.

use anyhow::Result;
use sgw::{datapath::XdpMode, tunnel::Side};
use sgw_tests::rig::{Commands, Datagram, Path, Relay};

use crate::{
    guest::{Guest, PLAIN},
    image::Kernel,
};

const ARGS: &str = "--s11 127.0.0.1 --s5c 127.0.0.1 --s1u 10.1.0.1 --s5u 10.2.0.1";
const KEYS: &str = "enc cbc(aes) 0x000102030405060708090a0b0c0d0e0f \
                    auth hmac(sha256) 0x101112131415161718191a1b1c1d1e1f";

/// The `ip` commands for one end of the tunnel: its security associations, and the policies that
/// require them in the directions given.
fn tunnel_end(downlink: &str, uplink: &str) -> String {
    let (down, up) = (
        "src 10.1.0.1 dst 10.1.0.2 proto esp",
        "src 10.1.0.2 dst 10.1.0.1 proto esp",
    );
    format!(
        "xfrm state add {down} spi 0x1001 mode tunnel {KEYS}
         xfrm state add {up} spi 0x1002 mode tunnel {KEYS}
         xfrm policy add src 10.1.0.1 dst 10.9.0.0/24 dir {downlink} tmpl {down} mode tunnel
         xfrm policy add src 10.9.0.0/24 dst 10.1.0.1 dir {uplink} tmpl {up} mode tunnel"
    )
}

/// The security gateway is a namespace in the guest. It forwards only what came in ESP, so what
/// reaches the eNodeB was encrypted.
#[test]
fn relays_through_esp_on_the_slow_path() -> Result<()> {
    let guest = Guest::boot(Kernel::Linux6_1, &[PLAIN; 2])?;
    guest.ip("netns add secgw
              link set eth0 netns secgw
              link add access up type veth peer name inside netns secgw
              address add 10.1.0.1/24 dev access
              address add 10.2.0.1/24 dev eth1
              route add 10.9.0.0/24 via 10.1.0.2")?;
    guest.ip(&tunnel_end("out", "in"))?;
    guest.run(&format!(
        "echo 'link set inside up
               link set eth0 up
               address add 10.1.0.2/24 dev inside
               address add 10.9.0.1/24 dev eth0
               {}' | /sbin/ip -netns secgw -batch - &&
         /sbin/ip netns exec secgw /bin/sysctl -w net.ipv4.ip_forward=1",
        tunnel_end("fwd", "out")
    ))?;
    guest.start(XdpMode::Auto, ARGS)?;
    let source = guest.peer(0, Side::Access, "10.9.0.2/24", "10.1.0.1")?;
    let target = guest.peer(0, Side::Access, "10.9.0.3/24", "10.1.0.1")?;
    let pgw = guest.peer(1, Side::Core, "10.2.0.2/24", "10.2.0.1")?;

    let (up, down) = (
        Relay::cold(&guest, &source, &pgw)?,
        Relay::cold(&guest, &pgw, &source)?,
    );
    for relay in [up, down] {
        // The second fits the link only without ESP, and the third not at all.
        let sent = [64, 1460, 1500].map(|size| Datagram {
            mtu: 1500,
            ..relay.packet(1, size)
        });
        relay.carry(Path::Slow, &sent)?;
    }
    down.hand_over(&target, |number| down.packet(number, 200))?;
    assert_eq!(guest.stats()?.xdp_packets, 0);
    let reasons = guest.attachment()?.slow_path;
    assert!(reasons.iter().any(|it| it.contains("IPsec")), "{reasons:?}");
    Ok(())
}
