//! Where signalling and the user plane meet: families, QCIs, and Error Indications from peers.

use anyhow::Result;
use sgw::{
    datapath::XdpMode,
    lab::{Tap, wait_until},
    wire::{
        Teid, gtpu,
        gtpv2::{Cause, Fteid, InterfaceType, MessageType},
    },
};
use sgw_tests::{
    Tshark,
    rig::{Commands, Core, Datagram, Path, Relay, Session},
};

use crate::site::{self, Site, USER_PLANE};

in_both_modes!(
    signals_and_hands_over_in_either_family,
    takes_from_a_dual_stack_fteid_the_family_that_it_has,
    marks_dscp_by_qci_and_keeps_ecn,
    an_error_indication_from_an_enodeb_releases_and_pages,
    an_error_indication_from_a_pgw_deletes_the_bearer,
    an_error_indication_for_a_path_that_was_left_changes_nothing,
);

/// The core is on the gateway's own host.
pub fn local_core(site: &Site) -> Result<Core> {
    let node = |last| (&site.gateway.netns, [127, 0, 0, last].into());
    Core::new("127.0.0.1", node(2), node(3))
}

fn signals_and_hands_over_in_either_family(mode: XdpMode) -> Result<()> {
    let (host, access, core) = site::links()?;
    let control = USER_PLANE.replace("s1u", "s11").replace("s5u", "s5c");
    let gateway = site::start(&host, mode, &format!("{control} {USER_PLANE}"))?;
    let taps = [Tap::on(&access.far)?, Tap::on(&core.far)?];
    let ([enb4, enb6], [pgw4, pgw6]) = (access.both()?, core.both()?);
    for (source, target, pgw) in [(&enb4, &enb6, &pgw6), (&enb6, &enb4, &pgw4)] {
        let nodes = Core::beside(source, pgw)?;
        let (session, up, old) = nodes.attach(&gateway, 9, (source, pgw))?;
        let offered = |own: Fteid| own.addresses().map(|it| it.to_string()).collect::<Vec<_>>();
        assert_eq!(offered(session.uplink), ["10.1.0.1", "fd01::1"]);
        assert_eq!(offered(session.downlink), ["10.2.0.1", "fd02::1"]);
        for relay in [up, old] {
            relay.wait_for_path(Path::Xdp)?;
        }
        let packet = |number| old.packet(number, 200);
        let new = old.hand_over_by(packet, || session.switch(old, target))?;
        for relay in [Relay { from: target, ..up }, new] {
            relay.wait_for_path(Path::Xdp)?;
        }
    }
    assert_eq!(gateway.stats()?.xdp_end_markers, 2);

    let capture = Tshark::of(&[taps[0].drain()?, taps[1].drain()?].concat());
    capture.assert_well_formed();
    let mut senders = capture.fields("gtpv2.message_type in {32, 33}", &["ip.src", "ipv6.src"]);
    senders.dedup();
    let senders: Vec<_> = senders.iter().map(|row| row.concat()).collect();
    assert_eq!(senders, ["10.1.0.1", "fd01::1", "fd02::1", "10.2.0.1"]);
    Ok(())
}

fn takes_from_a_dual_stack_fteid_the_family_that_it_has(mode: XdpMode) -> Result<()> {
    let (host, access, core) = site::links()?;
    let args = format!("{} --s1u fd01::1 --s5u 10.2.0.1", site::SIGNALLING);
    let site = Site {
        gateway: site::start(&host, mode, &args)?,
        access,
        core,
    };
    let ([_, enb], [pgw, _]) = (site.access.both()?, site.core.both()?);
    let dual = |interface, net: u8| Fteid {
        interface,
        teid: Teid(net.into()),
        v4: Some([10, net, 0, 2].into()),
        v6: Some([0xfd00 + u16::from(net), 0, 0, 0, 0, 0, 0, 2].into()),
    };
    let nodes = local_core(&site)?;
    let session = nodes.create_session(9, dual(InterfaceType::S5U_PGW, 2))?;
    session.modify(dual(InterfaceType::S1U_ENODEB, 1))?;
    for (from, to, local, remote) in [
        (&enb, &pgw, session.uplink.teid, Teid(2)),
        (&pgw, &enb, session.downlink.teid, Teid(1)),
    ] {
        let gateway = &site.gateway;
        let relay = Relay {
            gateway,
            from,
            to,
            local,
            remote,
        };
        relay.wait_for_path(Path::Xdp)?;
    }
    Ok(())
}

fn marks_dscp_by_qci_and_keeps_ecn(mode: XdpMode) -> Result<()> {
    let flags = "--dscp 1=46 --dscp 8=0";
    let site = Site::with(mode, flags)?;
    let (nodes, enb, pgw) = (local_core(&site)?, site.access.v6(2)?, site.core.v4(2)?);
    const ARRIVING: u8 = 10 << 2 | 1;
    for (qci, leaving) in [(1, 46 << 2 | 1), (8, 1), (9, ARRIVING)] {
        let (_, up, down) = nodes.attach(&site.gateway, qci, (&enb, &pgw))?;
        for relay in [up, down] {
            relay.wait_for_path(Path::Xdp)?;
            let whole = Datagram {
                tos: ARRIVING,
                ..relay.packet(1, 200)
            };
            for (path, sent) in [(Path::Xdp, whole.clone()), (Path::Slow, whole.fragmented())] {
                let arrived = relay.carry(path, &[sent])?;
                assert_eq!(arrived[0].tos, leaving, "QCI {qci} on {path:?}");
            }
        }
    }
    Ok(())
}

/// The far end of `relay` says that it does not know the tunnel, and the gateway has read that.
fn disown(relay: Relay) -> Result<()> {
    let received = || Ok::<_, anyhow::Error>(relay.gateway.stats()?.error_indications_received);
    let (peer, before) = (relay.to, received()?);
    let complaint = gtpu::error_indication(relay.remote, peer.address, gtpu::PORT);
    peer.send(&peer.datagram(complaint))?;
    wait_until("the Error Indication", || Ok(received()? > before))
}

fn an_error_indication_from_an_enodeb_releases_and_pages(mode: XdpMode) -> Result<()> {
    let site = Site::new(mode)?;
    let (nodes, pgw) = (local_core(&site)?, site.core.v4(2)?);
    for enb in &site.access.both()? {
        let (session, _, old) = nodes.attach(&site.gateway, 9, (enb, &pgw))?;
        old.wait_for_path(Path::Xdp)?;
        disown(old)?;
        let page = nodes.mme.expect(MessageType::DOWNLINK_DATA_NOTIFICATION)?;
        assert_eq!(page.cause(), Some(Cause::ERROR_INDICATION_RECEIVED));
        let accept = Cause::REQUEST_ACCEPTED;
        let teid = session.control.teid;
        nodes.mme.respond(&page, teid, |it| _ = it.put(0, accept))?;

        let held = old.packet(1, 100);
        pgw.send(&held)?;
        wait_until("the packet to be held", || {
            Ok(site.gateway.stats()?.buffered_packets == 1)
        })?;
        let new = session.switch(old, enb)?;
        new.expect(&held)?;
        new.wait_for_recovery()?;
    }
    Ok(())
}

fn an_error_indication_from_a_pgw_deletes_the_bearer(mode: XdpMode) -> Result<()> {
    let site = Site::new(mode)?;
    let (nodes, enb, pgw) = (local_core(&site)?, site.access.v4(2)?, site.core.v4(2)?);
    let (session, up, _) = nodes.attach(&site.gateway, 9, (&enb, &pgw))?;
    let (_, other, _) = nodes.attach(&site.gateway, 9, (&enb, &pgw))?;
    up.wait_for_path(Path::Xdp)?;
    disown(up)?;
    let request = nodes.mme.expect(MessageType::DELETE_BEARER_REQUEST)?;
    assert_eq!(request.ies().get(0), Some(Session::BEARER));
    nodes.mme.respond(&request, session.control.teid, |it| {
        it.put(0, Cause::REQUEST_ACCEPTED).put(0, Session::BEARER);
    })?;
    wait_until("the tunnel to go", || {
        Ok(!site.gateway.sgw("tunnels")?.contains(&up.local.to_string()))
    })?;
    enb.send(&up.packet(1, 100))?;
    assert_eq!(enb.receive()?.payload[1], gtpu::kind::ERROR_INDICATION);
    other.wait_for_path(Path::Xdp)
}

fn an_error_indication_for_a_path_that_was_left_changes_nothing(mode: XdpMode) -> Result<()> {
    let site = Site::new(mode)?;
    let (nodes, pgw) = (local_core(&site)?, site.core.v4(2)?);
    let (first, second) = (site.access.v4(2)?, site.access.v4(3)?);
    let (session, _, mut down) = nodes.attach(&site.gateway, 9, (&first, &pgw))?;
    // A handover to the second eNodeB and back. The first then has the bearer under another TEID.
    let mut left = Vec::new();
    for to in [&second, &first] {
        let old = down;
        down = old.hand_over_by(|n| old.packet(n, 100), || session.switch(old, to))?;
        left.push(old);
    }
    // Nor may one eNodeB speak for another's tunnel.
    let impostor = Relay {
        to: &second,
        ..down
    };
    left.into_iter().chain([impostor]).try_for_each(disown)?;
    // The response to this request comes after anything that the Error Indications caused.
    nodes.mme.echo(session.control.address)?;
    down.wait_for_path(Path::Xdp)?;
    assert_eq!(nodes.mme.unexpected(), []);
    assert_eq!(site.gateway.stats()?.error_indications_sent, 0);
    Ok(())
}
