//! No peer keeps a session or bearer that the gateway has dropped, nor the reverse.

use crate::{prelude::*, scope::in_a_call};

fn begin(rig: &mut Rig, bearers: &[u8]) -> (Pdn, Packet, Packet) {
    let mut pdn = Pdn::of(1);
    let bearers = Vec::from_iter(bearers.iter().map(|&ebi| NewBearer::new(Ebi(ebi), 9)));
    let (request, relayed) = rig.begin(&mut pdn, |out| {
        Pdn::of(1).create_with(out, &bearers, |_| ())
    });
    (pdn, request, relayed)
}

#[test]
fn a_session_with_an_unusable_control_fteid_is_deleted_at_the_address_that_answered() {
    for address in ["0.0.0.0", "224.0.0.1", "2001:db8::1"] {
        let mut rig = Rig::new();
        let (pdn, request, relayed) = begin(&mut rig, &[5]);
        let control = Fteid::new(If::S5C_PGW, Teid(77), address.parse().unwrap());
        rig.reply(&relayed, |out| {
            let bearers = [(Ebi(5), pdn.pgw_user(5))];
            messages::session_created(out, control, Paa::ipv4(UE_ADDRESS), &bearers)
        });
        assert_eq!(
            rig.answer_to(&request).cause(),
            Cause::INVALID_REPLY_FROM_REMOTE_PEER
        );
        let deletion = rig.accept(PGW, Type::DELETE_SESSION_REQUEST);
        assert_eq!(
            (deletion.header().teid, deletion.get(0)),
            (Teid(77), Some(Ebi(5)))
        );
        rig.assert_empty();
    }
}

#[test]
fn a_bearer_with_an_unusable_user_fteid_is_deleted_at_the_pgw() {
    for (unusable, deletion, left) in [
        (5, Type::DELETE_SESSION_REQUEST, &[][..]),
        (6, Type::DELETE_BEARER_COMMAND, &[5]),
    ] {
        let mut rig = Rig::new();
        let (pdn, _, relayed) = begin(&mut rig, &[5, 6]);
        let mut bearers = [5, 6].map(|ebi| (Ebi(ebi), pdn.pgw_user(ebi)));
        bearers[unusable - 5].1.v4 = Some([0; 4].into());
        rig.reply(&relayed, |out| {
            messages::session_created(out, pdn.pgw_control(), Paa::ipv4(UE_ADDRESS), &bearers)
        });
        assert_eq!(
            rig.expect(PGW, deletion).header().teid,
            pdn.pgw_control().teid
        );
        assert_eq!(rig.ebis(), left);
    }
}

#[test]
fn a_late_create_session_response_does_not_end_the_session_that_replaced_it() {
    let mut rig = Rig::new();
    let (pdn, _, relayed) = begin(&mut rig, &[5]);
    rig.wait(GIVING_UP);
    rig.sent.clear();
    rig.attach(1);
    rig.reply(&relayed, |out| pdn.created(out));
    rig.assert_silent();
    assert_eq!(rig.ebis(), [5]);
}

#[test]
fn a_bearer_that_the_mme_creates_too_late_or_unusably_is_deleted_there() {
    for is_late in [true, false] {
        let mut rig = Rig::new();
        let pdn = rig.attach(1);
        let request = rig.propose(pdn, 6, 1);
        rig.deliver(&request);
        let relayed = rig.expect(MME, Type::CREATE_BEARER_REQUEST);
        let mut radio = pdn.radio(ENB, 6).1;
        if is_late {
            rig.wait(GIVING_UP);
            rig.sent.retain(|packet| packet.peer.ip() == PGW);
        } else {
            radio.v4 = Some([224, 0, 0, 1].into());
        }
        let response = relayed.response(|out| {
            let gateway = relayed.bearer(0).get(0).unwrap();
            messages::created_bearer(out.put(0, ACCEPTED), Ebi(6), radio, gateway)
        });
        rig.deliver(&response);
        rig.deliver(&response);
        assert!(!rig.answer_to(&request).cause().is_accepted());
        let deletion = rig.accept(MME, Type::DELETE_BEARER_REQUEST);
        assert_eq!((deletion.get(1), rig.ebis()), (Some(Ebi(6)), vec![5]));
        rig.assert_silent();
    }
}

#[test]
fn only_a_temporary_cause_keeps_what_the_pgw_deletes() {
    for (ebi, rest) in [(5, &[7][..]), (6, &[5, 7])] {
        for refusal in (64..=131).map(Cause) {
            let (mut rig, pdn, _) = in_a_call();
            let kind = Type::DELETE_BEARER_REQUEST;
            let request = rig.send(PGW, kind, pdn.s5, |out| {
                messages::delete_bearers(out, Ebi(5), &[Ebi(ebi)])
            });
            let relayed = rig.expect(MME, kind);
            rig.reply_to(pdn.s11, &relayed, cause(refusal));
            assert_eq!(rig.answer_to(&request).cause_ie(), remote(refusal));
            let is_temporary = [110, 120, 123].contains(&refusal.0);
            let left = if is_temporary { &[5, 6, 7] } else { rest };
            assert_eq!(rig.ebis(), left, "{refusal}");
        }
    }
}

#[test]
fn a_bearer_whose_ebi_goes_to_another_pgw_is_deleted_at_its_own() {
    let (mut rig, _, second) = in_a_call();
    rig.add_bearer(second, 6, 2);
    rig.expect(PGW, Type::DELETE_BEARER_COMMAND).bearer(6);
    assert_eq!(rig.ebis(), [5, 7, 6]);

    let (mut rig, first, _) = in_a_call();
    rig.connect(first.another(6, PGW2));
    rig.expect(PGW, Type::DELETE_BEARER_COMMAND).bearer(6);
}

#[test]
fn a_deletion_for_which_there_is_no_room_goes_out_later() {
    let mut rig = Rig::with(|config| config.limits.pending_transactions = 1);
    let (lost, other) = (rig.attach(1), rig.attach(2));
    rig.release(other);
    rig.packet_for(other, 5);
    rig.disown(lost, 5, PGW);
    rig.accept(MME, Type::DOWNLINK_DATA_NOTIFICATION);
    for (peer, kind) in [
        (MME, Type::DELETE_BEARER_REQUEST),
        (PGW, Type::DELETE_SESSION_REQUEST),
    ] {
        rig.wait(Duration::ZERO);
        assert_eq!(rig.accept(peer, kind).get(0), Some(Ebi(5)));
    }
}
