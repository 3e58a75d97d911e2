//! What an operator sees and orders.

use sgw_control::{StaticTunnel, TunnelError, TunnelRole};

use crate::prelude::*;

#[test]
fn a_subscriber_is_found_by_imsi_and_by_any_teid() {
    let mut rig = Rig::new();
    let (pdn, _) = (rig.attach(1), rig.attach(2));
    let (session, bearer) = (rig.session(pdn), rig.bearer(pdn, 5));
    assert_eq!(
        (session.apn.as_str(), &session.ue_addresses[..]),
        ("internet", &[IpAddr::V4(UE_ADDRESS)][..])
    );
    for subscriber in [pdn.s5, bearer.s1u_teid, bearer.s5u_teid]
        .map(Subscriber::Teid)
        .into_iter()
        .chain([Subscriber::Imsi(imsi(1))])
    {
        assert_eq!(
            rig.sgw.sessions_of(subscriber),
            std::slice::from_ref(&session)
        );
        assert_eq!(
            rig.sgw.tunnels_of(subscriber),
            [bearer.s1u_teid, bearer.s5u_teid]
        );
    }
    assert_eq!(
        rig.sgw
            .tunnel_owner(bearer.s5u_teid)
            .map(|owner| (owner.role, owner.imsi)),
        Some((TunnelRole::Downlink, session.imsi))
    );
    assert_eq!(
        rig.sgw
            .sessions_of(Subscriber::Teid(Teid(bearer.s1u_teid.0 ^ 1 << 31))),
        []
    );
}

#[test]
fn pages_of_sessions_add_up_to_all() {
    let mut rig = Rig::new();
    (1..=25).for_each(|subscriber| _ = rig.attach(subscriber));
    let (mut all, mut cursor) = (Vec::new(), Some(0));
    while let Some(at) = cursor {
        let (page, next) = rig.sgw.sessions(at, 4);
        assert!(page.len() <= 4);
        all.extend(page);
        cursor = next;
    }
    assert_eq!((all.len(), all), (25, rig.sessions()));
}

#[test]
fn a_trace_has_one_subscribers_signalling_and_the_log_one_line_a_procedure() {
    let mut rig = Rig::new();
    rig.sgw.set_traced(&[Subscriber::Imsi(imsi(1))]);
    let (pdn, other) = (rig.attach(1), rig.attach(2));
    rig.detach(other);
    rig.detach(pdn);
    let traced: Vec<(bool, u8)> = rig
        .traced
        .iter()
        .map(|datagram| (datagram.sent, datagram.bytes[1]))
        .collect();
    assert_eq!(
        traced,
        [32, 32, 33, 33, 34, 35, 36, 36, 37, 37]
            .into_iter()
            .zip([false, true].repeat(5))
            .map(|(kind, sent)| (sent, kind))
            .collect::<Vec<_>>()
    );
    let lines = rig
        .log
        .iter()
        .filter(|line| line.imsi == Some(imsi(1)))
        .map(|line| line.what);
    assert!(
        lines.eq(["Create Session", "Modify Bearer", "Delete Session"]),
        "{:?}",
        rig.log
    );
}

#[test]
fn a_static_tunnel_is_stored_and_its_switch_ends_the_old_path() {
    let mut rig = Rig::new();
    let tunnel = StaticTunnel {
        from: Side::Core,
        to: at(ENB, 1),
        side: Side::Access,
    };
    assert_eq!(rig.sgw.add_tunnel(Some(Teid(1)), tunnel), Ok(Teid(1)));
    assert_eq!(
        rig.sgw.add_tunnel(Some(Teid(1 << 20 | 1)), tunnel),
        Err(TunnelError::Taken(Teid(1 << 20 | 1)))
    );
    let pdn = rig.attach(1);
    rig.restart();
    assert_eq!(rig.sgw.switch_tunnel(Teid(1), at(ENB2, 2)), Ok(()));
    rig.settle();
    assert_eq!(
        (rig.action(Teid(1)), &rig.markers[..]),
        (to_access(at(ENB2, 2)), &[at(ENB, 1)][..])
    );

    let bearer = rig.bearer(pdn, 5).s5u_teid;
    assert_eq!(
        rig.sgw.delete_tunnel(bearer),
        Err(TunnelError::Unknown(bearer))
    );
    assert_eq!(rig.sgw.delete_tunnel(Teid(1)), Ok(()));
    rig.detach(pdn);
    rig.assert_empty();
}
