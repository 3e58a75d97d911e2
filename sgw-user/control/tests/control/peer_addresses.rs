//! Nodes that send from another address than the one in their F-TEID.

use crate::{peers::echo, prelude::*};

/// The source addresses of the nodes whose F-TEIDs have [`MME`], [`SGSN`] and [`PGW`].
const MME_SOURCE: IpAddr = host(110);
const SGSN_SOURCE: IpAddr = host(112);
const PGW_SOURCE: IpAddr = host(120);
const MODIFY: Type = Type::MODIFY_BEARER_REQUEST;

/// The addresses of one Create Session, and what each peer adds to its message.
#[derive(Clone, Copy)]
struct Attach {
    subscriber: u32,
    node: IpAddr,
    node_source: IpAddr,
    asked: IpAddr,
    pgw: IpAddr,
    pgw_source: IpAddr,
    node_counter: Option<u8>,
    pgw_counter: Option<u8>,
}

impl Attach {
    /// Both peers send from their other address, and the MME knows the PGW by that one.
    fn of(subscriber: u32) -> Self {
        Self {
            subscriber,
            node: MME,
            node_source: MME_SOURCE,
            asked: PGW_SOURCE,
            pgw: PGW,
            pgw_source: PGW_SOURCE,
            node_counter: Some(1),
            pgw_counter: Some(1),
        }
    }

    #[track_caller]
    fn run(self, rig: &mut Rig) -> Pdn {
        let mut pdn = Pdn::of(self.subscriber).another(5, self.pgw);
        let introduce = |out: &mut Builder<'_>, node, counter: Option<u8>| {
            out.put_some(0, counter.map(Recovery));
            out.raw(IeType::FQ_CSID, 0, &FqCsid::encode_one(node, 1));
        };
        let kind = Type::CREATE_SESSION_REQUEST;
        let request = rig.send(self.node_source, kind, Teid(0), |out| {
            let asked = pdn.another(5, self.asked);
            asked.create(out, |request| request.sender = pdn.sender(self.node));
            introduce(out, self.node, self.node_counter);
        });
        let relayed = rig.expect(self.asked, kind);
        pdn.s5 = relayed.get::<Fteid>(0).unwrap().teid;
        let header = Header::new(
            Type::CREATE_SESSION_RESPONSE,
            pdn.s5,
            relayed.header().sequence,
        );
        rig.deliver(&Packet::new(self.pgw_source, header, |out| {
            pdn.created(out);
            introduce(out, self.pgw, self.pgw_counter);
        }));
        let answer = rig.answer_to(&request);
        assert_eq!(answer.cause(), ACCEPTED);
        pdn.s11 = answer.get::<Fteid>(0).unwrap().teid;
        pdn
    }
}

fn from(source: IpAddr, packet: Packet) -> Packet {
    Packet {
        peer: (source, PORT).into(),
        ..packet
    }
}

/// Answers the gateway's Echo Request to `node`, and forgets all else that it has sent.
fn answer_echo(rig: &mut Rig, node: IpAddr, source: IpAddr, counter: u8) {
    rig.sent
        .retain(|sent| sent.header().kind == Type::ECHO_REQUEST);
    let request = rig.expect(node, Type::ECHO_REQUEST);
    rig.deliver(&from(
        source,
        request.response(|out| _ = out.put(0, Recovery(counter))),
    ));
}

fn survivors(rig: &mut Rig) -> Vec<Teid> {
    rig.wait(Duration::ZERO);
    rig.sessions().iter().map(|it| it.s11_teid).collect()
}

#[test]
fn a_restart_is_counted_once_and_spares_the_session_that_shows_it() {
    let [of_mme, of_sgsn, of_pgw] = [
        (MME, MME_SOURCE, 2, 1),
        (SGSN, SGSN_SOURCE, 2, 1),
        (MME, MME_SOURCE, 1, 2),
    ];
    for (node, node_source, node_counter, pgw_counter) in [of_mme, of_sgsn, of_pgw] {
        let mut rig = Rig::with(|config| config.echo_interval = Some(Duration::from_secs(1)));
        let attach = |subscriber| Attach {
            node,
            node_source,
            ..Attach::of(subscriber)
        };
        attach(1).run(&mut rig);
        rig.restart();
        let new = Attach {
            node_counter: Some(node_counter),
            pgw_counter: Some(pgw_counter),
            ..attach(2)
        };
        let new = new.run(&mut rig);
        rig.wait(Duration::from_secs(1));
        answer_echo(&mut rig, node, node, node_counter);
        answer_echo(&mut rig, PGW, PGW_SOURCE, pgw_counter);
        assert_eq!(survivors(&mut rig), [new.s11]);
        assert_eq!(rig.sgw.counters().peer_restarts, 1);
        let listed = rig.sgw.peers().into_iter();
        let listed: Vec<_> = listed
            .map(|it| (it.address, it.other_addresses, it.sessions))
            .collect();
        assert_eq!(
            listed,
            [(node, vec![node_source], 1), (PGW, vec![PGW_SOURCE], 1)]
        );
    }
}

#[test]
fn a_pgw_that_forwards_create_session_keeps_its_own_sessions() {
    let mut rig = Rig::new();
    let at_first = |subscriber| Attach {
        asked: PGW,
        pgw_source: PGW,
        ..Attach::of(subscriber)
    };
    at_first(1).run(&mut rig);
    let forwarded = Attach {
        pgw: PGW2,
        pgw_counter: Some(40),
        ..at_first(2)
    };
    let forwarded = forwarded.run(&mut rig);
    assert_eq!(survivors(&mut rig).len(), 2);

    // Nor does a refusal that it forwards, which has no F-TEID, show a restart.
    let mut pdn = Pdn::of(3);
    let (_, relayed) = rig.begin(&mut pdn, |out| Pdn::of(3).create(out, |_| ()));
    rig.reply(&relayed, |out| {
        _ = out.put(0, Cause::SERVICE_DENIED).put(0, Recovery(40))
    });
    answer_echo(&mut rig, PGW, PGW, 1);
    assert_eq!(survivors(&mut rig).len(), 2);

    // Its own restart costs the other PGW nothing.
    echo(&mut rig, PGW, 2);
    answer_echo(&mut rig, PGW2, PGW2, 40);
    assert_eq!(survivors(&mut rig), [forwarded.s11]);
    assert!(
        rig.sgw
            .peers()
            .iter()
            .all(|peer| peer.address == MME || peer.other_addresses.is_empty())
    );
}

#[test]
fn a_counter_from_another_address_counts_once_the_node_confirms_it() {
    for (node, source) in [(MME, MME_SOURCE), (PGW, PGW_SOURCE)] {
        for confirmed in [1, 2] {
            let mut rig = Rig::new();
            let old = Attach::of(1).run(&mut rig);
            echo(&mut rig, source, 2);
            let meanwhile = Attach {
                node_counter: None,
                pgw_counter: None,
                ..Attach::of(2)
            };
            let new = meanwhile.run(&mut rig);
            answer_echo(&mut rig, node, node, confirmed);
            let left = survivors(&mut rig);
            assert!(left.contains(&new.s11));
            assert_eq!(left.contains(&old.s11), confirmed == 1);
        }
    }
}

#[test]
fn a_response_counts_from_any_address_of_the_node_that_was_asked() {
    let mut rig = Rig::new();
    let asked_directly = Attach {
        asked: PGW,
        ..Attach::of(1)
    };
    let pdn = asked_directly.run(&mut rig);
    let request = rig.send(PGW_SOURCE, Type::UPDATE_BEARER_REQUEST, pdn.s5, |out| {
        messages::update_bearer(out, Ebi(5), 9)
    });
    let relayed = rig.expect(MME, Type::UPDATE_BEARER_REQUEST);
    let response = relayed.response(|out| messages::verdict(out, ACCEPTED, [Ebi(5)]));
    rig.deliver(&from(host(99), response.clone()));
    rig.assert_silent();
    rig.deliver(&from(MME_SOURCE, response));
    assert_eq!(rig.answer_to(&request).cause(), ACCEPTED);
}

#[test]
fn a_command_and_what_it_triggers_may_use_either_address() {
    let mut rig = Rig::new();
    let pdn = Attach::of(1).run(&mut rig);
    let update = |out: &mut Builder<'_>| messages::update_bearer(out, Ebi(5), 9);
    let command = rig.send(MME_SOURCE, Type::MODIFY_BEARER_COMMAND, pdn.s11, update);
    let sequence = rig
        .expect(PGW, Type::MODIFY_BEARER_COMMAND)
        .header()
        .sequence;
    let header = Header::new(Type::UPDATE_BEARER_REQUEST, pdn.s5, sequence);
    let request = Packet::new(PGW_SOURCE, header, update);
    rig.deliver(&request);
    let relayed = rig.expect(MME_SOURCE, Type::UPDATE_BEARER_REQUEST);
    assert_eq!(relayed.header().sequence, command.header().sequence);
    let response = relayed.response(|out| messages::verdict(out, ACCEPTED, [Ebi(5)]));
    rig.deliver(&from(MME, response));
    assert_eq!(rig.answer_to(&request).cause(), ACCEPTED);
    rig.wait(GIVING_UP);
    rig.assert_silent();
}

#[test]
fn a_bearer_request_is_piggybacked_for_an_mme_that_sends_from_another_address() {
    let (mut rig, mut pdn) = (Rig::new(), Pdn::of(1));
    let request = rig.send(MME_SOURCE, Type::CREATE_SESSION_REQUEST, Teid(0), |out| {
        pdn.create(out, |request| request.flags = Indication::of(&[Flag::PS]))
    });
    let relayed = rig.expect(PGW, Type::CREATE_SESSION_REQUEST);
    pdn.s5 = relayed.get::<Fteid>(0).unwrap().teid;
    let bearer = rig.propose(pdn, 6, 1);
    rig.deliver(
        &relayed
            .response(|out| pdn.created(out))
            .with_piggybacked(&bearer),
    );
    assert!(rig.answer_to(&request).piggybacked().is_some());
}

#[test]
fn a_set_is_deleted_from_any_address_of_its_node() {
    let stranger = host(99);
    for (source, node, instance, has_allow_list, left) in [
        (MME_SOURCE, MME, 0, false, 0),
        (PGW_SOURCE, PGW, 2, false, 0),
        (stranger, PGW, 2, false, 1),
        (stranger, PGW, 2, true, 0),
    ] {
        let mut rig = Rig::with(|config| {
            config
                .allow_s5c
                .extend(has_allow_list.then(|| "192.0.2.0/24".parse::<ipnet::IpNet>().unwrap()))
        });
        Attach::of(1).run(&mut rig);
        let answer = rig.ask(
            source,
            Type::DELETE_PDN_CONNECTION_SET_REQUEST,
            Teid(0),
            |out| {
                out.raw(IeType::FQ_CSID, instance, &FqCsid::encode_one(node, 1));
            },
        );
        assert_eq!(answer.cause(), ACCEPTED);
        assert_eq!(survivors(&mut rig).len(), left, "from {source}");
    }
}

#[test]
fn the_limit_on_peers_counts_nodes() {
    let mut rig = Rig::with(|config| config.limits.peers = 2);
    for subscriber in 1..=3 {
        Attach::of(subscriber).run(&mut rig);
    }
    let third = rig.compose(MME2, Type::CREATE_SESSION_REQUEST, Teid(0), |out| {
        Pdn::of(4).create(out, |request| request.sender = Pdn::of(4).sender(MME2))
    });
    assert_eq!(rig.refusal(&third).cause, Cause::NO_RESOURCES_AVAILABLE);
}

#[test]
fn each_of_a_ues_nodes_is_recognised_at_its_other_address() {
    let mut rig = Rig::new();
    let pdn = Attach::of(1).run(&mut rig);
    rig.ask(SGSN_SOURCE, MODIFY, pdn.s11, |out| {
        out.put(0, pdn.sender(SGSN)).set_flag(Flag::ISRAI);
    });
    rig.sent.clear();
    for (source, node) in [(MME_SOURCE, MME), (SGSN_SOURCE, SGSN)] {
        let answer = rig.ask(
            source,
            Type::RELEASE_ACCESS_BEARERS_REQUEST,
            pdn.s11,
            |_| (),
        );
        assert_eq!(answer.header().teid, pdn.sender(node).teid);
    }
    rig.ask(MME2, MODIFY, pdn.s11, |out| {
        out.put(0, pdn.sender(MME2)).set_flag(Flag::ISRAI);
    });
    let late = rig.ask(MME_SOURCE, MODIFY, pdn.s11, |_| ());
    let got = (late.cause(), late.header().teid);
    assert_eq!(got, (Cause::INVALID_PEER, pdn.sender(MME).teid));
}

#[test]
fn an_mme_cannot_restart_a_pgw_by_naming_its_address() {
    let mut rig = Rig::new();
    let pdn = Attach::of(1).run(&mut rig);
    rig.send(MME2, MODIFY, Teid(1), |out| {
        out.put(0, pdn.sender(PGW)).put(0, Recovery(2));
    });
    assert_eq!(survivors(&mut rig), [pdn.s11]);
}
