//! What `sgw check-config` says of the `[breakout]` and `[pmip]` sections.

use std::{fs, process::Command};

use sgw_tests::sgw;
use tempfile::NamedTempFile;

const ADDRESSES: &str =
    "s11 = \"192.0.2.1\"\ns5c = \"192.0.2.1\"\ns1u = \"192.0.2.1\"\ns5u = \"192.0.2.1\"\n";

fn check(sections: &str) -> Result<(), String> {
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, format!("{ADDRESSES}{sections}")).unwrap();
    let output = Command::new(sgw())
        .arg("check-config")
        .arg(file.path())
        .output()
        .unwrap();
    output
        .status
        .success()
        .then_some(())
        .ok_or(String::from_utf8(output.stderr).unwrap())
}

#[test]
fn the_examples_in_the_manual_are_valid() {
    for page in [
        include_str!("../../../docs/bit-rates.md"),
        include_str!("../../../docs/breakout.md"),
        include_str!("../../../docs/pmip.md"),
    ] {
        let examples: Vec<_> = page
            .split("```toml\n")
            .skip(1)
            .filter_map(|rest| rest.split("```").next())
            .collect();
        assert!(!examples.is_empty());
        examples
            .into_iter()
            .for_each(|example| assert_eq!(check(example), Ok(())));
    }
}

#[test]
fn a_mistake_is_named() {
    let apn = |name: &str, rest: &str| format!("[[breakout.apn]]\nname = \"{name}\"\n{rest}\n");
    let pool = |name, pool: &str| apn(name, &format!("ipv4-pool = \"{pool}\""));
    let rule = |name, flow: &str| {
        format!("[[pmip.rule]]\nname = \"{name}\"\nqci = 1\npriority = 2\nflows = \"{flow}\"\n")
    };
    let wide = "permit out udp from any 1,2,3,4 to any 1,2,3,4";
    let cases = [
        (apn("local", ""), "has no addresses"),
        (pool("lo cal", "10.0.0.0/8"), "is not an APN"),
        (pool("a", "2001:db8::/32"), "not a unicast IPv4 network"),
        (
            apn("a", "ipv6-pool = \"2001:db8::/96\""),
            "each UE gets a /64",
        ),
        (apn("a", "ipv4-pol = \"10.0.0.0/8\""), "ipv4-pool"),
        (pool("a", "192.0.2.0/24"), "the gateway's own address"),
        (
            pool("a", "10.0.0.0/8") + &pool("b", "10.1.0.0/16"),
            "overlaps",
        ),
        (
            pool("a", "10.0.0.0/16") + &pool("A", "10.1.0.0/16"),
            "twice",
        ),
        ("[pmip]\nlifetime = \"1s\"".into(), "pmip.lifetime"),
        (
            "[pmip.pcrf]\naddress = \"pcrf\"\norigin-host = \"a.b\"".into(),
            "not an IP address",
        ),
        (
            "[pmip.pcrf]\naddress = \"192.0.2.9\"\norigin-host = \"a\"".into(),
            "give an origin-realm",
        ),
        (
            rule("voice", "permit out udp form any to any"),
            "expected from, found \"form\"",
        ),
        (rule("wide", wide), "\"wide\" does not fit"),
        (
            pool("a", "10.0.0.0/8") + &rule("wide", wide).replace("pmip", "breakout"),
            "breakout.rule \"wide\" does not fit",
        ),
        (
            pool("a", "10.0.0.0/8")
                + &rule("voice", "permit out udp from any to any").replace("pmip", "breakout")
                + "apn = \"b\"",
            "is for no local APN",
        ),
        (
            pool("a", "10.0.0.0/8") + "ambr-uplink-kbps = 0",
            "ambr-uplink-kbps",
        ),
    ];
    for (sections, expected) in cases {
        let complaint = check(&sections).expect_err(&sections);
        assert!(complaint.contains(expected), "{complaint}");
    }
}
