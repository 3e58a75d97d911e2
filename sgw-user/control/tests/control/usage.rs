//! Usage records: what opens and closes one, and what it holds. The test plays the datapath's
//! counters and the daemon.

use std::{
    collections::BTreeMap,
    mem,
    sync::{Arc, Mutex},
};

use sgw_control::usage::{self, Cause as Closing, Pass, Record};
use sgw_tunnel::Volume;

use crate::prelude::*;

pub const CONFIG: usage::Config = usage::Config {
    node_id: 1,
    time_limit: Some(Duration::from_secs(60)),
    volume_limit: Some(1_000_000),
};

struct Metered {
    rig: Rig,
    counters: Arc<Mutex<BTreeMap<Teid, Volume>>>,
}

impl Metered {
    fn new() -> Self {
        Self::of(Rig::with(|config| config.usage = Some(CONFIG)))
    }

    fn of(rig: Rig) -> Self {
        let counters = Arc::default();
        let mut metered = Self { rig, counters };
        metered.restart();
        metered
    }

    fn restart(&mut self) {
        self.rig.restart();
        let counters = Arc::clone(&self.counters);
        let meter = move |teid| counters.lock().unwrap().get(&teid).copied();
        self.rig.sgw.set_meter(Box::new(meter));
        self.scan(Pass::Limits);
    }

    fn scan(&mut self, pass: Pass) {
        let now = self.rig.now;
        assert_eq!(self.rig.sgw.scan_usage(now, pass, 0, usize::MAX), None);
        self.rig.settle();
    }

    fn count(&self, teid: Teid, bytes: u64) {
        let mut counters = self.counters.lock().unwrap();
        let volume = counters.entry(teid).or_default();
        *volume = volume.plus(Volume { packets: 1, bytes });
    }

    /// One packet in each direction, of which the downlink one is twice as long.
    fn forward(&self, pdn: Pdn, ebi: u8, bytes: u64) {
        let bearer = self.rig.bearer(pdn, ebi);
        self.count(bearer.s1u_teid, bytes);
        self.count(bearer.s5u_teid, 2 * bytes);
    }

    /// Takes the records that are due, with a crash after each step.
    fn records(&mut self) -> Vec<Record> {
        self.restart();
        self.rig.sgw.close_ended_bearers(u64::MAX, usize::MAX);
        self.rig.settle();
        self.restart();
        let records = self.rig.sgw.closed_records(0..=u64::MAX).collect();
        self.rig.sgw.forget_records(0..=u64::MAX);
        self.rig.settle();
        records
    }

    /// Each due record's EBI, sequence number, cause and uplink bytes.
    fn briefly(&mut self) -> Vec<(u8, u32, Closing, u64)> {
        let brief = |it: Record| {
            (
                it.ebi,
                it.sequence_number,
                it.closing_cause,
                it.uplink_bytes,
            )
        };
        self.records().into_iter().map(brief).collect()
    }

    /// A Modify Bearer Request that the PGW hears of.
    fn report(&mut self, pdn: Pdn, fill: impl FnOnce(&mut Builder<'_>)) {
        let request = (self.rig).send(MME, Type::MODIFY_BEARER_REQUEST, pdn.s11, fill);
        self.rig.accept(PGW, Type::MODIFY_BEARER_REQUEST);
        assert_eq!(self.rig.answer_to(&request).cause(), ACCEPTED);
    }

    fn update(&mut self, pdn: Pdn, ebi: u8, qos: BearerQos, ambr: Ambr, answer: Cause) {
        let request = self
            .rig
            .send(PGW, Type::UPDATE_BEARER_REQUEST, pdn.s5, |out| {
                out.put(0, ambr)
                    .bearer(0, |out| _ = out.put(0, Ebi(ebi)).put(0, qos));
            });
        let relayed = self.rig.expect(MME, Type::UPDATE_BEARER_REQUEST);
        (self.rig).reply(&relayed, |out| messages::verdict(out, answer, [Ebi(ebi)]));
        assert_eq!(self.rig.answer_to(&request).cause(), answer);
    }
}

#[test]
fn a_bearers_last_record_has_its_details_and_the_packets_that_were_in_flight() {
    let mut site = Metered::new();
    let unused = site.rig.sgw.resources();
    let pdn = site.rig.attach(1);
    let bearer = site.rig.bearer(pdn, 5);
    site.forward(pdn, 5, 100);
    site.rig.switch(pdn, ENB2, &[5]);
    site.rig.release(pdn);
    site.rig.wait(Duration::from_millis(1500));
    assert_eq!(site.records(), []);
    let request = site
        .rig
        .send(MME, Type::DELETE_SESSION_REQUEST, pdn.s11, |out| {
            messages::delete_session(out, Ebi(5), Indication::of(&[Flag::OI]));
            messages::location(out, RatType::EUTRAN, 9);
        });
    site.rig.accept(PGW, Type::DELETE_SESSION_REQUEST);
    site.rig.answer_to(&request);
    site.count(bearer.s1u_teid, 11);

    let expected = Record {
        node_id: "sgw-00000001".into(),
        local_sequence_number: 1,
        imsi: Some("001010000000001".into()),
        msisdn: Some("15555550100".into()),
        mei: Some("0010100000000101".into()),
        apn: "internet".into(),
        pdn_type: "ipv4".into(),
        ue_address: Some(UE_ADDRESS.into()),
        ue_ipv6_prefix: None,
        ebi: 5,
        qci: 9,
        arp_priority: 9,
        charging_id: Some(pdn.pgw_user(5).teid.0),
        sgw_teid: bearer.s1u_teid.0,
        serving_node: Some(MME),
        serving_node_type: Some("mme".into()),
        serving_network: Some("001-01".into()),
        pgw: Some(PGW),
        location: Some("tai=001-01-1 ecgi=001-01-9".into()),
        rat: "eutran".into(),
        opening_time: "2027-01-15T08:00:00.000Z".into(),
        closing_time: "2027-01-15T08:00:01.500Z".into(),
        duration: 1.5,
        sequence_number: 1,
        closing_cause: Closing::NormalRelease,
        uplink_bytes: 111,
        downlink_bytes: 200,
        uplink_packets: 2,
        downlink_packets: 1,
    };
    assert_eq!(site.records(), [expected]);
    assert_eq!(site.records(), []);
    site.rig.wait(Duration::from_secs(60));
    assert_eq!(site.rig.sgw.resources(), unused);
    // Of the kinds of record for usage, only the latest local sequence number is left.
    let left = site.rig.store.range(0x10 << 56..0x14 << 56);
    assert_eq!(left.map(|it| it.0 >> 56).collect::<Vec<_>>(), [0x13]);
}

#[test]
fn limits_close_partial_records_with_the_volumes_since_the_last() {
    let mut site = Metered::new();
    let pdn = site.rig.attach(1);
    site.forward(pdn, 5, 333_333);
    site.rig.wait(Duration::from_secs(30));
    assert_eq!(site.briefly(), []);
    site.forward(pdn, 5, 1);
    assert_eq!(site.briefly(), [(5, 1, Closing::VolumeLimit, 333_334)]);
    site.forward(pdn, 5, 7);
    site.rig.wait(Duration::from_secs(59));
    assert_eq!(site.briefly(), []);
    site.rig.wait(Duration::from_secs(1));
    assert_eq!(site.briefly(), [(5, 2, Closing::TimeLimit, 7)]);
    site.scan(Pass::CloseAll);
    site.forward(pdn, 5, 8);
    site.scan(Pass::CloseAll);
    site.rig.detach(pdn);
    let last = [
        (5, 3, Closing::ManagementIntervention, 8),
        (5, 4, Closing::NormalRelease, 0),
    ];
    assert_eq!(site.briefly(), last);
}

#[test]
fn a_change_of_rat_network_or_qos_closes_a_record_that_has_the_old_value() {
    let mut site = Metered::new();
    let pdn = site.rig.attach(1);
    site.rig.add_bearer(pdn, 6, 1);
    site.forward(pdn, 5, 10);
    site.forward(pdn, 6, 20);
    site.report(pdn, |out| messages::location(out, RatType::EUTRAN, 2));
    assert_eq!(site.briefly(), []);

    site.report(pdn, |out| _ = out.put(0, RatType::UTRAN));
    let records = site.records();
    let brief = |it: &Record| (it.ebi, it.closing_cause, it.uplink_bytes);
    let expected = [(5, Closing::RatChange, 10), (6, Closing::RatChange, 20)];
    assert_eq!(records.iter().map(brief).collect::<Vec<_>>(), expected);
    assert_eq!((&*records[1].rat, records[1].qci), ("eutran", 1));
    assert_eq!(records[1].charging_id, Some(pdn.pgw_user(6).teid.0));

    site.report(pdn, |out| _ = out.put(0, Plmn([0x62, 0xf2, 0x10])));
    let record = site.records().remove(0);
    assert_eq!(brief(&record), (5, Closing::ServingNetworkChange, 0));
    let network = record.serving_network.unwrap();
    assert_eq!((&*record.rat, &*network), ("utran", "001-01"));

    let (same, ambr) = (messages::qos(1), messages::AMBR);
    let faster = BearerQos {
        gbr_uplink: same.gbr_uplink + 1,
        ..same
    };
    site.forward(pdn, 6, 30);
    site.update(pdn, 6, same, ambr, ACCEPTED);
    site.update(pdn, 6, faster, ambr, Cause::TEMPORARILY_REJECTED);
    assert_eq!(site.briefly(), []);
    site.update(pdn, 6, faster, ambr, ACCEPTED);
    assert_eq!(site.briefly(), [(6, 3, Closing::QosChange, 30)]);
    site.update(pdn, 5, messages::qos(8), ambr, ACCEPTED);
    let record = site.records().remove(0);
    assert_eq!(
        (brief(&record), record.qci),
        ((5, Closing::QosChange, 0), 9)
    );
}

#[test]
fn a_new_apn_ambr_closes_the_records_of_its_connection() {
    let mut site = Metered::new();
    let pdn = site.rig.attach(1);
    site.rig.connect(pdn.another(6, PGW2));
    let ambr = Ambr {
        uplink: 1,
        ..messages::AMBR
    };
    site.update(pdn, 5, messages::qos(9), ambr, ACCEPTED);
    assert_eq!(site.briefly(), [(5, 1, Closing::QosChange, 0)]);
}

#[test]
fn the_closing_cause_says_how_the_bearer_ended() {
    let mut site = Metered::new();
    let pdn = site.rig.attach(1);
    site.rig.add_bearer(pdn, 6, 1);
    let request = site
        .rig
        .send(PGW, Type::DELETE_BEARER_REQUEST, pdn.s5, |out| {
            messages::delete_bearers(out, Ebi(5), &[Ebi(6)])
        });
    let relayed = site.rig.expect(MME, Type::DELETE_BEARER_REQUEST);
    (site.rig).reply(&relayed, |out| messages::verdict(out, ACCEPTED, [Ebi(6)]));
    site.rig.answer_to(&request);
    assert_eq!(site.briefly(), [(6, 1, Closing::NormalRelease, 0)]);

    site.forward(pdn, 5, 10);
    let again = site.rig.attach(1);
    assert_eq!(site.briefly(), [(5, 1, Closing::AbnormalRelease, 10)]);
    let request = site.rig.delete(MME, again, &[]);
    site.rig.answer_to(&request);
    assert_eq!(site.briefly(), [(5, 1, Closing::SgwChange, 0)]);

    let mut refused = Pdn::of(2);
    let (request, relayed) = (site.rig).begin(&mut refused, |out| Pdn::of(2).create(out, |_| ()));
    (site.rig).reply(&relayed, cause(Cause::MISSING_OR_UNKNOWN_APN));
    site.rig.answer_to(&request);
    assert_eq!(site.briefly(), []);
}

#[test]
fn a_session_from_before_usage_records_is_counted_from_the_start_that_turns_them_on() {
    let mut site = Metered::of(Rig::new());
    let pdn = site.rig.attach(1);
    site.forward(pdn, 5, 5000);
    site.rig.config.usage = Some(CONFIG);
    site.restart();
    site.forward(pdn, 5, 40);
    site.rig.detach(pdn);
    let [record] = &site.records()[..] else {
        panic!("not one record");
    };
    assert_eq!((record.uplink_bytes, record.downlink_bytes), (40, 80));
    assert_eq!((&record.msisdn, record.charging_id), (&None, None));
    assert_eq!((&*record.apn, &*record.rat), ("internet", "eutran"));
}

#[test]
fn maps_without_the_counters_get_those_of_the_last_checkpoint() {
    let mut site = Metered::new();
    let (stays, ends) = (site.rig.attach(1), site.rig.attach(2));
    let teids = [stays, ends].map(|pdn| site.rig.bearer(pdn, 5).s1u_teid);
    site.forward(stays, 5, 10);
    site.scan(Pass::Checkpoint);
    site.forward(stays, 5, 1);
    site.forward(ends, 5, 20);
    site.rig.detach(ends);

    let mut other = site.rig.restore(&site.rig.store).unwrap();
    let changes: Vec<_> = other.initial_changes().collect();
    for (teid, bytes) in teids.into_iter().zip([10, 20]) {
        let count = Change::AddVolume(teid, Volume { packets: 1, bytes });
        assert!(changes.contains(&count), "{changes:?}");
    }
    assert!(changes.contains(&Change::Remove(teids[1])));
}

#[test]
fn an_export_lists_the_state_of_every_step() {
    let mut site = Metered::new();
    let pdns = [1, 2, 3, 4].map(|subscriber| site.rig.attach(subscriber));
    site.rig.wait(Duration::from_secs(60));
    site.scan(Pass::Limits);
    pdns[..3].iter().for_each(|pdn| site.rig.detach(*pdn));
    let stored = mem::take(&mut site.rig.store);
    let mut cursor = Some(0);
    while let Some(from) = cursor {
        cursor = site.rig.sgw.export(from, 2);
        site.rig.settle();
    }
    let usage = 0x10 << 56..0x14 << 56;
    assert_eq!(stored.range(usage.clone()).count(), 1 + 3 + 4 + 1);
    assert!(stored.range(usage.clone()).eq(site.rig.store.range(usage)));
}

#[test]
fn a_partners_records_are_left_to_the_partner() {
    let mut site = Metered::new();
    let pdns = [1, 2].map(|subscriber| site.rig.attach(subscriber));
    site.rig.detach(pdns[0]);
    site.rig.sgw.close_ended_bearers(u64::MAX, usize::MAX);
    site.rig.detach(pdns[1]);
    site.rig.config.usage = Some(usage::Config {
        node_id: 2,
        ..CONFIG
    });
    let written = site.records();
    let brief = |it: &Record| (it.node_id.clone(), it.local_sequence_number);
    let written: Vec<_> = written.iter().map(brief).collect();
    assert_eq!(written, [("sgw-00000002".into(), 2)]);
    assert_eq!(site.rig.sgw.forget_partners_records(), 1);
}
