use clap::{Args, Command, FromArgMatches};

use super::*;

const EXAMPLE: &str = include_str!("../../../../docs/sgw.toml");
const MANUAL: &str = include_str!("../../../../docs/configuration.md");
const CLEAN: &str = "# Passerelle de Genève\ns11 = \"10.0.0.1\"\nmax-bearers = 7\n";

fn settings(bytes: &[u8]) -> String {
    let options = ConfigFile::parse("f", bytes).unwrap().options;
    format!("{:?}", options.resolve().unwrap())
}

fn error_of(bytes: &[u8]) -> String {
    ConfigFile::parse("f", bytes).unwrap_err().to_string()
}

fn flags() -> Command {
    Options::augment_args(Command::new("run"))
}

/// The example's lines that start with `prefix` and a flag's name, without the prefix.
fn example_lines(prefix: &str) -> Vec<&'static str> {
    let flags = flags();
    let is_flag = |key| flags.get_arguments().any(|arg| arg.get_long() == Some(key));
    let above_the_tables = EXAMPLE
        .lines()
        .take_while(|line| !line.starts_with("## Local"));
    let lines = above_the_tables.filter_map(|line| line.strip_prefix(prefix));
    let is_setting = |line: &&'static str| line.split_once(" = ").is_some_and(|it| is_flag(it.0));
    lines.filter(is_setting).collect()
}

#[test]
fn the_example_shows_the_true_defaults() {
    let defaults = example_lines("#");
    assert!(defaults.len() > 25);
    assert_eq!(settings(defaults.join("\n").as_bytes()), settings(b""));
    assert_eq!(settings(EXAMPLE.as_bytes()), settings(b""));
}

#[test]
fn every_flag_is_a_key_of_the_example_and_in_the_manual() {
    let lines = [example_lines("#"), example_lines("# ")].concat();
    for arg in flags().get_arguments() {
        let name = arg.get_long().unwrap();
        let shown = |line: &&&str| line.starts_with(&format!("{name} = "));
        let line = lines.iter().find(shown).expect(name);
        ConfigFile::parse("f", line.as_bytes()).unwrap();
        assert!(MANUAL.contains(&format!("`{name}`")), "{name}");
    }
}

#[test]
fn the_example_is_valid_with_every_line_in_force() {
    let tables = EXAMPLE
        .lines()
        .skip_while(|line| !line.starts_with("## Local"));
    let tables = tables.filter_map(|line| line.strip_prefix("# ")).collect();
    let all = [example_lines("#"), example_lines("# "), tables].concat();
    assert!(settings(all.join("\n").as_bytes()).contains("10.45.0.0/16"));
}

#[test]
fn a_flag_and_its_key_mean_the_same() {
    let words = "run --s11 10.0.0.1 --s11 fd00::1 --interface a --max-bearers 9 --t3 1500ms \
                 --echo-interval off --buffer-memory 1MiB --dscp 1=46 --allow-s1u 10.1.2.3/16 \
                 --udp-checksums --log-procedures=false -vv";
    let file = r#"
        s11 = ["10.0.0.1", "fd00::1"]
        interfaces = "a"
        max_bearers = 9
        t3 = "1s 500ms"
        echo-interval = 0
        buffer-memory = 1_048_576
        dscp = "1=46"
        allow-s1u = ["10.1.0.0/16"]
        udp-checksums = true
        log-procedures = false
        verbose = 2"#;
    let matches = flags().get_matches_from(words.split_whitespace());
    let config = Options::from_arg_matches(&matches)
        .unwrap()
        .resolve()
        .unwrap();
    assert_eq!(format!("{config:?}"), settings(file.as_bytes()));
    assert!(config.datapath.log_packets && config.control.echo_interval.is_none());
    assert_eq!(config.control.limits.bearers, config.datapath.max_bearers);
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let marked = format!("\u{feff}{}", CLEAN.replace('\n', "\r\n"));
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let variants: [Vec<u8>; 8] = [
        marked.clone().into(),
        CLEAN.replace('\n', "\r").into(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(CLEAN, u16::to_le_bytes),
        utf16(CLEAN, u16::to_be_bytes),
        (marked.chars().flat_map(|c| u32::from(c).to_le_bytes())).collect(),
        encoding_rs::WINDOWS_1252.encode(CLEAN).0.into(),
    ];
    for variant in variants {
        assert_eq!(settings(&variant), settings(CLEAN.as_bytes()));
    }
}

#[test]
fn a_fault_gets_its_line_and_what_to_write() {
    let cases: [(&[u8], &str); 16] = [
        (b"max-bearer = 5", "did you mean `max-bearers`?"),
        (b"S1U = \"10.0.0.1\"", "did you mean `s1u`?"),
        (b"colour = 5", "`sgw run --help` lists"),
        (b"xdp-mode = \"nativ\"", "did you mean `native`?"),
        (b"xdp-mode = \"skb\"", "auto, native, generic"),
        (b"xdp-mode = native", "write \"native\""),
        (b"s11 = 10.0.0.1", "quotes: \"10.0.0.1\""),
        (b"s11 = \"10.0.0.1/24\"", "no port or prefix length"),
        (b"s11 = \"0.0.0.0\"", "cannot go into an F-TEID"),
        (
            b"s11 = [\"10.0.0.1\", \"10.0.0.2\"]",
            "one IPv4 and one IPv6",
        ),
        (b"max-bearers = 0", "from 1 to"),
        (b"t3 = 3", "write \"3s\""),
        (b"udp-checksums = \"yes\"", "true or false"),
        (b"n3 = 2", "remove one"),
        (b"state-dir = \"/gen\xe8ve\"", "save the file as UTF-8"),
        ("s11 = “10.0.0.1”".as_bytes(), "typographic quotes"),
    ];
    for (line, advice) in cases {
        let error = error_of(&[b"# A gateway\r\nn3 = 1\r\n", line].concat());
        assert!(
            error.starts_with("f, line 3: ") && error.contains(advice),
            "{error}"
        );
    }
}

fn resolved(toml: &str) -> Result<Config> {
    ConfigFile::parse("f", toml.as_bytes())?.options.resolve()
}

#[test]
fn an_advertised_address_stands_for_the_local_one_of_its_family() {
    let local = "s1u = ['10.0.0.1', 'fd00::1']\ns11 = '10.0.0.2'\n";
    let config = resolved(&format!("{local}advertise-s1u = '192.0.2.1'")).unwrap();
    let given: Vec<_> = config.control.advertised().s1u.iter().collect();
    assert_eq!(format!("{given:?}"), "[192.0.2.1, fd00::1]");
    assert_eq!(config.datapath.advertised_s1u, config.control.advertise.s1u);
    for (line, advice) in [
        ("advertise-s11 = '2001:db8::1'", "needs an --s11 address"),
        (
            "advertise-s1u = ['192.0.2.1', '192.0.2.2']",
            "of one family",
        ),
        ("advertise-s1u = '0.0.0.0'", "cannot go into an F-TEID"),
    ] {
        let error = resolved(&format!("{local}{line}")).unwrap_err().to_string();
        assert!(error.contains(advice), "{error}");
    }
}

#[test]
fn a_pgw_is_for_one_apn_or_for_all_others() {
    let local = "s5c = '10.0.0.1'\nallow-s5c = '10.0.0.0/24'\n";
    let config = resolved(&format!("{local}pgw = ['IMS = 10.0.0.2', '10.0.0.3']")).unwrap();
    let apns: Vec<_> = config
        .control
        .pgws
        .iter()
        .map(|it| it.apn.as_deref())
        .collect();
    assert_eq!(apns, [Some("ims"), None]);
    for (value, advice) in [
        (
            "['ims=10.0.0.2', 'IMS=10.0.0.3']",
            "two PGWs for the APN ims",
        ),
        ("['10.0.0.2', '*=10.0.0.3']", "two PGWs for all other APNs"),
        ("'a..b=10.0.0.2'", "is not an APN"),
        ("'ims'", "is not an IP address"),
        ("'fd00::2'", "needs an --s5c address"),
        ("'10.0.0.1'", "the gateway's own address"),
        ("'10.0.1.2'", "outside --allow-s5c"),
    ] {
        let error = resolved(&format!("{local}pgw = {value}"))
            .unwrap_err()
            .to_string();
        assert!(error.contains(advice), "{error}");
    }
}

#[test]
fn a_value_may_have_any_letter_case_and_a_number_may_have_quotes() {
    let strict = "xdp-mode = 'native'\nlog-format = 'json'\necho-interval = 'off'\nt3 = '500ms'
        verbose = 2\nmax-bearers = 9\nudp-checksums = true\nload-control = true
        log-procedures = false\nbuffer-memory = '1MiB'\nreplicate = 'redis://10.0.0.9'
        breakout = { uplink = 'kernel', apn = [{ name = 'a', ipv4-pool = '10.45.0.0/16' }] }
        [[pmip.rule]]\nname = 'r'\nflows = 'permit out udp from any to any'
        direction = 'uplink'\nqci = 1\npriority = 2\nmay-preempt = true";
    let loose = r#"xdp-mode = "Native"
        log-format = 'JSON'
        echo-interval = "OFF"
        t3 = "500MS"
        verbose = "2"
        max-bearers = "9"
        udp-checksums = True # a comment
        load-control = "TRUE"
        log-procedures = FALSE
        buffer-memory = "1mib"
        replicate = "Redis://10.0.0.9"
        breakout = { uplink = "Kernel", apn = [{ name = "A", ipv4-pool = "10.45.0.0/16" }] }
        [[pmip.rule]]
        name = "r"
        flows = "PERMIT OUT UDP FROM ANY TO ANY"
        direction = "Uplink"
        qci = "1"
        priority = "2"
        may-preempt = "true""#;
    assert_eq!(settings(loose.as_bytes()), settings(strict.as_bytes()));
    let kept = ConfigFile::parse(
        "f",
        b"xdp-mode = 'AUTO'\ninterface = 'Eth0'\nstate-dir = '12'",
    );
    assert_eq!(kept.unwrap().options.interface, ["Eth0"]);
    let quoted = ConfigFile::parse("f", b"n3 = '2'\nstate-dir = '12'\npmip.retries = '1'");
    let plain = "n3 = 2\nstate-dir = '12'\npmip.retries = 1".parse().ok();
    assert_eq!(Some(quoted.unwrap().as_read()), plain);
    let error = error_of(b"xdp-mode = 'Auto'\nverbose = '300'");
    assert!(
        error.contains("line 2") && error.ends_with("verbose = '300'"),
        "{error}"
    );
}

#[test]
fn an_interface_stands_for_its_addresses() {
    let config = resolved("s11 = 'lo'\ns1u = ['lo', '10.0.0.1']").unwrap();
    assert_eq!(config.control.s11.v4, Some([127, 0, 0, 1].into()));
    assert_eq!(config.datapath.s1u.v4, Some([10, 0, 0, 1].into()));
    for (toml, advice) in [
        ("s11 = 'no-such-link'", "nor an interface of this host"),
        ("s11 = ['lo', 'lo']", "two interfaces"),
        ("s11 = 'lo'\nreplicate = 'redis://10.0.0.9'", "write it out"),
    ] {
        let error = resolved(toml).unwrap_err().to_string();
        assert!(error.contains(advice), "{error}");
    }
}

/// Starts with the first file and these flags, and reloads each of the others.
fn reloads(words: &str, files: &[&str]) -> Result<(Config, Changes)> {
    let words = format!("run --s1u 10.0.0.1 --s5u 10.0.0.1 --s11 10.0.0.1 {words}");
    let source = Source {
        path: None,
        flags: flags().get_matches_from(words.split_whitespace()),
    };
    let file = |text: &str| ConfigFile::parse("f", text.as_bytes());
    let first = file(files[0])?;
    let mut config = source.with_flags(first.options.clone())?.resolve()?;
    let (mut in_force, mut changes) = (InForce::at_start(&first, &config), Changes::default());
    for text in &files[1..] {
        (in_force, config, changes) = in_force.after(&source, &file(text)?)?;
    }
    Ok((config, changes))
}

#[test]
fn a_reload_applies_what_it_can_and_names_the_rest_each_time() {
    let old = "t3 = '2s'\nn3 = 1\nmax-bearers = 5\nmax-peers = 9\ninterfaces = 'a'";
    let new = "t3 = '2000ms'\nmax-bearers = 6\nmax-peers = 8\nverbose = 1\nxdp-mode = 'auto'
               interface = 'a'\npmip.lifetime = '1min'
               breakout.apn = [{ name = 'a', ipv4-pool = '10.45.0.0/16' }]";
    let flags = "--s5c 10.0.0.1 --max-peers 7";
    let (config, changes) = reloads(flags, &[old, new]).unwrap();
    assert_eq!(changes.applied, ["n3", "verbose"]);
    assert_eq!(
        changes.needs_restart,
        ["breakout.apn", "max-bearers", "pmip.lifetime"]
    );
    assert_eq!(changes.overridden_by_flags, ["max-peers"]);
    let control = config.control;
    assert_eq!(
        (control.n3, control.limits.bearers, control.limits.peers),
        (3, 5, 7)
    );
    assert!(control.anchor.local.is_empty() && config.log.verbosity == 1);

    let (_, again) = reloads(flags, &[old, new, new]).unwrap();
    assert!(again.applied.is_empty() && again.needs_restart == changes.needs_restart);
    let (_, back) = reloads(flags, &[old, new, old]).unwrap();
    assert!(back.needs_restart.is_empty() && back.applied == changes.applied);
}

#[test]
fn a_reload_refuses_what_a_start_would_and_what_only_a_restart_makes_sound() {
    for (new, advice) in [
        ("", "give --s5c"),
        (
            "s5c = '10.0.0.1'\npgw = '10.0.0.1'",
            "the gateway's own address",
        ),
        ("s5c = 'fd00::1'\npgw = 'fd00::2'", "only with the new s5c"),
    ] {
        let error = reloads("", &["s5c = '10.0.0.1'", new]).unwrap_err();
        assert!(format!("{error:#}").contains(advice), "{error:#}");
    }
}

#[test]
fn the_manual_lists_what_a_reload_applies() {
    let section = MANUAL.split("\n## ").find(|it| it.starts_with("Reloading"));
    let section = section.expect("a section on reloading");
    for key in changes::RELOADABLE {
        assert!(section.contains(&format!("`{key}`")), "{key}");
    }
}
