//! The IE tables of TS 29.274: every row as `sgw_control::tables` has it, and then the rows and
//! notes whose effect shows only in a later message.

mod notes;

use sgw_control::tables::{self, Row, Rule, Table};

use crate::prelude::*;

/// A value that no builder writes. As an EBI it is 5, and as a usage report it has IRPGW and EBI 5.
const MARK: [u8; 7] = [5, 0, 5, 0xa5, 0x5a, 0xa5, 0x5a];
/// The same for a grouped IE: one IE of a spare type.
const GROUPED_MARK: [u8; 6] = [240, 0, 2, 0, 0xa5, 0x5a];

fn mark(kind: IeType, instance: u8) -> Ie<'static> {
    let value: &[u8] = match kind.is_grouped() {
        true => &GROUPED_MARK,
        false => &MARK,
    };
    Ie {
        kind,
        instance,
        value,
    }
}

/// The same message, with what `top` adds to it and what `bearer` adds to each Bearer Context.
fn extended(
    packet: Packet,
    top: impl FnOnce(&mut Builder<'_>),
    bearer: impl Fn(&mut Builder<'_>),
) -> Packet {
    let bytes = build(packet.header(), |out| {
        for ie in packet.message().iter() {
            match ie.kind {
                IeType::BEARER_CONTEXT => {
                    out.bearer(ie.instance, |out| bearer(out.copy(ie.group().iter())))
                }
                _ => out.copy([ie]),
            };
        }
        top(out);
    });
    Packet { bytes, ..packet }
}

/// A Create Session Request of `node` for bearer 5, as in an attach or else an X2 relocation.
fn create(out: &mut Builder<'_>, pdn: Pdn, node: IpAddr, relocation: bool) {
    let bearers = [NewBearer {
        pgw: relocation.then(|| pdn.pgw_user(5)),
        ..NewBearer::new(Ebi(5), 9)
    }];
    pdn.create_with(out, &bearers, |request| {
        request.sender = pdn.sender(node);
        if relocation {
            (request.pgw, request.flags) = (pdn.pgw_control(), Indication::of(&[Flag::OI]));
        }
    });
}

/// A UE of `node` with the default bearer 5.
fn attach_at(rig: &mut Rig, node: IpAddr) -> Pdn {
    let mut pdn = Pdn::of(1);
    let request = rig.send(node, Type::CREATE_SESSION_REQUEST, Teid(0), |out| {
        create(out, pdn, node, false)
    });
    let relayed = rig.expect(PGW, Type::CREATE_SESSION_REQUEST);
    rig.reply(&relayed, |out| pdn.created(out));
    pdn.s5 = relayed.get::<Fteid>(0).unwrap().teid;
    pdn.s11 = rig.answer_to(&request).get::<Fteid>(0).unwrap().teid;
    pdn
}

fn write_request(out: &mut Builder<'_>, pdn: Pdn, node: IpAddr, relocation: bool) {
    match out.kind() {
        Type::CREATE_SESSION_REQUEST => create(out, pdn, node, relocation),
        Type::MODIFY_BEARER_REQUEST => {
            let bearers = [pdn.radio(if node == MME { ENB } else { SGSN }, 5)];
            messages::modify_bearer(out, &modify(&bearers));
            out.raw(IeType::UE_TIME_ZONE, 0, &[0, 0]);
        }
        Type::DELETE_SESSION_REQUEST => {
            messages::delete_session(out, Ebi(5), Indication::of(&[Flag::OI]))
        }
        Type::CREATE_BEARER_REQUEST => {
            messages::create_bearer(out, Ebi(5), 1, 5060, pdn.pgw_user(6))
        }
        Type::UPDATE_BEARER_REQUEST | Type::MODIFY_BEARER_COMMAND => {
            messages::update_bearer(out, Ebi(5), 9)
        }
        Type::DELETE_BEARER_REQUEST => _ = out.put(1, Ebi(5)),
        Type::DELETE_BEARER_COMMAND => messages::bearer_list(out, 0, &[Ebi(5)]),
        Type::BEARER_RESOURCE_COMMAND => {
            out.put(0, Ebi(5)).raw(IeType::PTI, 0, &[1]);
            out.raw(IeType::TAD, 0, &messages::tft(80));
        }
        Type::CHANGE_NOTIFICATION_REQUEST => _ = out.put(0, RatType::EUTRAN),
        Type::SUSPEND_NOTIFICATION | Type::RESUME_NOTIFICATION => _ = out.put(0, imsi(1)),
        _ => {}
    }
}

fn response_to(request: &Packet, pdn: Pdn) -> Packet {
    request.response(|out| match request.header().kind {
        Type::CREATE_SESSION_REQUEST => pdn.created(out),
        Type::CREATE_BEARER_REQUEST => messages::verdict(out, Cause::SERVICE_DENIED, [Ebi(0)]),
        kind if kind.is_command() => messages::verdict(out, Cause::SERVICE_DENIED, []),
        _ => messages::verdict(out, ACCEPTED, [Ebi(5)]),
    })
}

/// Runs the procedure of `table` between `node` and a PGW. `edit` changes the message that the
/// table is of, and the result is what the gateway makes of that.
fn relayed(table: &Table, node: IpAddr, edit: impl FnOnce(Packet) -> Packet) -> Packet {
    let (is_response, relocation) = (table.received.is_response(), table.received != table.sent);
    let first = match is_response {
        true => Type(table.sent.0 - 1),
        false => table.received,
    };
    let mut rig = Rig::new();
    let pdn = match first {
        Type::CREATE_SESSION_REQUEST => Pdn::of(1),
        _ => attach_at(&mut rig, node),
    };
    let (from, teid) = match first.0 {
        95..=99 => (PGW, pdn.s5),
        _ => (node, pdn.s11),
    };
    let request = rig.compose(from, first, teid, |out| {
        write_request(out, pdn, node, relocation)
    });
    let next = |rig: &mut Rig, packet: Packet| {
        rig.deliver(&packet);
        rig.sent.pop_front().expect("a relayed message")
    };
    let result = if is_response {
        let passed = next(&mut rig, request);
        next(&mut rig, edit(response_to(&passed, pdn)))
    } else {
        next(&mut rig, edit(request))
    };
    assert_eq!(result.header().kind, table.sent, "{result:?}");
    result
}

/// The instance at which `receiver` must get an IE under this rule, if it must get it.
fn expected(rule: Rule, kind: IeType, instance: u8, receiver: IpAddr) -> Option<u8> {
    match rule {
        Rule::ForwardAs(other) => Some(other),
        Rule::ForwardOnS11 => (receiver == MME).then_some(instance),
        Rule::ForwardOnS4 => (receiver == SGSN).then_some(instance),
        Rule::Store if kind == IeType::FQ_CSID => (receiver != SGSN).then_some(instance),
        Rule::Drop | Rule::Own | Rule::Rewrite => None,
        _ => Some(instance),
    }
}

/// Whether a mark can stand in this row without changing the course of the procedure.
fn takes_mark(row: &&Row) -> bool {
    row.rule != Rule::Rewrite && !matches!(row.kind, IeType::FTEID | IeType::BEARER_CONTEXT)
}

fn instance_of_mark(ies: Ies<'_>, kind: IeType) -> Option<u8> {
    let is_mark = |ie: &Ie<'_>| (ie.kind, ie.value) == (kind, mark(kind, 0).value);
    let mut found = ies.iter().filter(is_mark).map(|ie| ie.instance);
    let first = found.next();
    assert_eq!(found.next(), None, "{kind} is there twice");
    first
}

fn each_table(check: impl Fn(&Table, IpAddr)) {
    for table in tables::ALL {
        [MME, SGSN].into_iter().for_each(|node| check(table, node));
    }
}

#[test]
fn every_row_is_relayed_as_its_rule_says() {
    each_table(|table, node| {
        for row in table.rows.iter().filter(takes_mark) {
            let add = |out: &mut Builder<'_>| _ = out.copy([mark(row.kind, row.instance)]);
            let got = relayed(table, node, |packet| extended(packet, add, |_| ()));
            assert_eq!(
                instance_of_mark(got.message().ies, row.kind),
                expected(row.rule, row.kind, row.instance, got.peer.ip()),
                "Table {}, {}, in {got:?}",
                table.number,
                row.name
            );
        }
    });
}

#[test]
fn every_row_of_a_bearer_context_is_relayed_as_its_rule_says() {
    each_table(|table, node| {
        for row in table.bearer_rows.iter().filter(takes_mark) {
            let add = |out: &mut Builder<'_>| _ = out.copy([mark(row.kind, row.instance)]);
            let got = relayed(table, node, |packet| extended(packet, |_| (), add));
            let context = got.message().bearers(0).next().expect("a Bearer Context");
            assert_eq!(
                instance_of_mark(context, row.kind),
                expected(row.rule, row.kind, row.instance, got.peer.ip()),
                "Table {}, {}, in {got:?}",
                table.number,
                row.name
            );
        }
    });
}

#[test]
fn every_flag_is_relayed_as_its_rule_says() {
    // These choose the procedure.
    let is_free = |(flag, _): &&(Flag, Rule)| ![Flag::OI, Flag::SI, Flag::PT].contains(flag);
    // SGWCI belongs to the messages between MMEs, and so to none of these tables.
    let foreign = Indication::decode(&[0x01]).unwrap();
    each_table(|table, node| {
        for &(flag, rule) in table.flags.iter().filter(is_free) {
            let got = relayed(table, node, |packet| {
                let flags = packet.message().indication().union(foreign);
                let bytes = build(packet.header(), |out| {
                    let others = packet.message().iter();
                    out.copy(others.filter(|ie| ie.kind != IeType::INDICATION));
                    out.put(0, flags.with(flag, true));
                });
                Packet { bytes, ..packet }
            });
            let passes = expected(rule, IeType::INDICATION, 0, got.peer.ip()).is_some();
            assert_eq!(
                got.message().indication(),
                Indication::default().with(flag, passes),
                "Table {}, {flag:?}, in {got:?}",
                table.number
            );
        }
    });
}

#[test]
fn an_ie_without_a_row_is_relayed_unless_its_type_is_known_there() {
    let spare = IeType(241);
    each_table(|table, node| {
        let known = table.rows[0].kind;
        let marks = [(IeType::PRIVATE_EXTENSION, 3), (spare, 0), (known, 9)];
        let add = |out: &mut Builder<'_>| _ = out.copy(marks.map(|(kind, at)| mark(kind, at)));
        let got = relayed(table, node, |packet| extended(packet, add, |_| ()));
        assert_eq!(
            marks.map(|(kind, _)| instance_of_mark(got.message().ies, kind)),
            [Some(3), (table.received == table.sent).then_some(0), None],
            "Table {}",
            table.number
        );
    });
}

#[test]
fn only_a_report_makes_a_modify_bearer_go_on_to_the_pgw() {
    for row in tables::MODIFY_BEARER_REQUEST.rows.iter().filter(takes_mark) {
        let mut rig = Rig::new();
        let pdn = rig.attach(1);
        rig.send(MME, Type::MODIFY_BEARER_REQUEST, pdn.s11, |out| {
            out.copy([mark(row.kind, row.instance)]);
        });
        let is_report = matches!(
            row.rule,
            Rule::Report | Rule::ReportIfChanged(_) | Rule::ReportUnlessIsr | Rule::ToItsConnection
        );
        let is_sent = |packet: &Packet| packet.header().kind == Type::MODIFY_BEARER_REQUEST;
        assert_eq!(rig.sent.iter().any(is_sent), is_report, "{}", row.name);
    }
}
