//! XDP and the slow path treat random packets alike, the valid and the broken.
//!
//! Each message is sent whole, in fragments in order, and in fragments that begin with the last.
//! XDP has to leave those unread.

use std::{collections::BTreeMap, env};

use anyhow::{Context, Result};
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use sgw::{
    datapath::XdpMode,
    wire::{
        Teid,
        gtpu::{self, kind},
    },
};
use sgw_tests::rig::{Checksum, Commands, Datagram, Relay, Tag};

use crate::{management::replies_so_far, site::Site};

in_both_modes!(
    xdp_and_the_slow_path_agree,
    they_agree_with_a_sites_settings
);

const BATCHES: usize = 5;
const BATCH: usize = 100;

fn bytes(random: &mut StdRng, longest: usize) -> Vec<u8> {
    (0..random.random_range(0..=longest))
        .map(|_| random.random())
        .collect()
}

/// A type that a relay accepts. Few are of those that it leaves out, since XDP removes only
/// neighbouring ones.
fn extension_type(random: &mut StdRng) -> u8 {
    match random.random_range(0..8) {
        0 => random.random_range(0x41..=0x7f),
        1..4 => random.random_range(1..=0x40),
        _ => random.random_range(0x80..=0xc0),
    }
}

fn valid_message(random: &mut StdRng, teid: Teid) -> Vec<u8> {
    let headers = *[0, 0, 0, 1, 1, 2, 4, 12].choose(random).unwrap_or(&0);
    let chain: Vec<_> = (0..headers)
        .map(|_| (extension_type(random), bytes(random, 12)))
        .collect();
    let chain: Vec<_> = chain
        .iter()
        .map(|(kind, content)| (*kind, &content[..]))
        .collect();
    let (kind, longest) = match random.random_range(0..10) {
        0 => (kind::END_MARKER, 0),
        1 => (kind::G_PDU, 1100),
        _ => (kind::G_PDU, 60),
    };
    let sequence = random.random::<bool>().then(|| random.random());
    gtpu::build(kind, teid, sequence, &chain, &bytes(random, longest))
}

fn damage(random: &mut StdRng, message: &mut Vec<u8>) {
    let in_header = random.random_range(0..message.len().min(24));
    match random.random_range(0..6) {
        0 => message.truncate(random.random_range(1..message.len())),
        1 => message.extend(bytes(random, 20)),
        2 => message[3] = message[3].wrapping_add_signed(random.random_range(-12..12)),
        3 => message[0] ^= 1 << random.random_range(0..8),
        4 => message[in_header] ^= 1 << random.random_range(0..8),
        _ => message[in_header] = *[0, 1, 0xc1, 0xff].choose(random).unwrap_or(&0),
    }
}

fn random_datagram(random: &mut StdRng, relay: Relay) -> Datagram {
    let mut message = valid_message(random, relay.local);
    if random.random() {
        damage(random, &mut message);
    }
    let unchecked = relay.from.address.is_ipv4() && random.random();
    Datagram {
        source: (relay.from.address, random.random_range(1..=u16::MAX)).into(),
        tos: random.random(),
        options: *[0, 0, 0, 0, 8, 24].choose(random).unwrap_or(&0),
        checksum: if unchecked {
            Checksum::Absent
        } else {
            Checksum::Valid
        },
        padding: random.random_range(0..8_usize).saturating_sub(4) * 3,
        // The kernel takes a frame with the VLAN identifier 0 as an untagged one.
        tags: vec![Tag::Customer(0); random.random_range(0..2)],
        ..relay.from.datagram(message)
    }
}

/// All that can be seen of what became of one datagram.
#[derive(Debug, PartialEq, Eq)]
struct Fate {
    /// With the traffic class.
    relayed: Vec<(u8, Vec<u8>)>,
    replies: Vec<Vec<u8>>,
}

fn fate(relay: Relay, sent: &Datagram) -> Result<Fate> {
    relay.from.send(sent)?;
    // An Echo and a fragmented packet queue behind anything that is still on its way.
    let replies = replies_so_far(relay.from)?
        .into_iter()
        .map(|it| it.payload)
        .collect();
    let last = relay.packet(u32::MAX, 64).fragmented();
    relay.from.send(&last)?;
    let mut relayed = Vec::new();
    loop {
        let arrived = relay.to.receive()?;
        if relay.check(&last, &arrived).is_ok() {
            return Ok(Fate { relayed, replies });
        }
        // The message is compared later. This checks the headers around it.
        relay.check(&arrived, &arrived)?;
        relayed.push((arrived.tos, arrived.payload));
    }
}

/// The fate of each datagram, and the growth of the counters that both paths share.
fn run(relay: Relay, batch: &[Datagram]) -> Result<(Vec<Fate>, BTreeMap<String, u64>)> {
    let totals = || -> Result<_> {
        // The slow path counts a packet after it has left.
        replies_so_far(relay.from)?;
        replies_so_far(relay.from)?;
        let stats = relay.gateway.stats()?;
        let mut totals = stats.drops;
        totals.insert("packets".into(), stats.xdp_packets + stats.slow_packets);
        totals.insert("bytes".into(), stats.xdp_bytes + stats.slow_bytes);
        Ok(totals)
    };
    let before = totals()?;
    let fates = batch
        .iter()
        .map(|sent| fate(relay, sent).with_context(|| format!("{sent:?}")));
    let fates = fates.collect::<Result<_>>()?;
    let growth = totals()?
        .into_iter()
        .map(|(name, now)| (now - before[&name], name));
    Ok((fates, growth.map(|(count, name)| (name, count)).collect()))
}

fn xdp_and_the_slow_path_agree(mode: XdpMode) -> Result<()> {
    compare(mode, "")
}

fn they_agree_with_a_sites_settings(mode: XdpMode) -> Result<()> {
    compare(
        mode,
        "--udp-checksums --allow-s5u 10.2.0.0/24 --allow-s5u fd02::/64",
    )
}

fn compare(mode: XdpMode, flags: &str) -> Result<()> {
    let seed = env::var("SGW_SEED").map_or(Ok(29_281), |seed| seed.parse())?;
    println!("SGW_SEED={seed}");
    let mut random = StdRng::seed_from_u64(seed);
    let site = Site::with(mode, &format!("--error-indication-rate 100000 {flags}"))?;
    site.for_each_family(|relay| {
        for _ in 0..BATCHES {
            let whole: Vec<_> = (0..BATCH)
                .map(|_| random_datagram(&mut random, relay))
                .collect();
            let split: Vec<_> = whole.iter().cloned().map(Datagram::fragmented).collect();
            let in_order = |sent: &Datagram| Datagram {
                last_first: false,
                ..sent.clone()
            };
            let in_order: Vec<_> = split.iter().map(in_order).collect();
            let slow = run(relay, &split)?;
            for batch in [whole, in_order] {
                let fast = run(relay, &batch)?;
                for (sent, (fast, slow)) in batch.iter().zip(fast.0.iter().zip(&slow.0)) {
                    assert_eq!(fast, slow, "for {sent:?}");
                }
                assert_eq!(fast.1, slow.1);
            }
        }
        Ok(())
    })?;
    let stats = site.gateway.stats()?;
    assert!(
        stats.xdp_packets as usize > 3 * BATCHES * BATCH / 2,
        "XDP saw too little: {stats:?}"
    );
    Ok(())
}
