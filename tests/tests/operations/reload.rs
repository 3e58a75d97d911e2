//! SIGHUP and `sgw reload`. The user plane's settings are in `network/reload.rs`.

use nix::sys::signal::Signal;
use sgw::{
    lab::{embedded::Server, steps::flow_in_xdp},
    wire::gtpv2::{Cause, MessageType},
};

use super::*;

fn write(lab: &Lab, toml: &str) -> Result<()> {
    lab.sgw.configure(&format!("max-bearers = 1000\n{toml}"))
}

fn reload(lab: &Lab, toml: &str) -> Result<String> {
    write(lab, toml)?;
    lab.sgw.output("reload")
}

fn wait_for_line(lab: &Lab, words: &str) -> Result<()> {
    wait_until(words, || Ok(lab.sgw.log().contains(words))).map_err(|it| lab.sgw.explain(it))
}

fn attach_cause(lab: &mut Lab) -> Result<Option<Cause>> {
    let pending = lab.ue().begin_session(&lab.pdn("internet"), |_| {})?;
    Ok(pending.wait()?.cause())
}

#[test]
fn sighup_applies_the_log_settings_and_the_limits() -> Result<()> {
    let mut lab = started("")?;
    let mut ue = lab.attach()?;
    write(&lab, "verbose = 1\nmax-sessions = 1\nudp-checksums = true")?;
    lab.sgw.signal(Signal::SIGHUP)?;
    wait_for_line(&lab, "SIGHUP: reloaded; applied max-sessions, verbose")?;
    wait_for_line(&lab, "not applied until a restart: udp-checksums")?;
    assert_has(
        &lab.sgw.output("status")?,
        &["needs a restart  udp-checksums"],
    );
    assert!(!lab.sgw.log().contains("DEBUG received"));
    assert_eq!(attach_cause(&mut lab)?, Some(Cause::NO_RESOURCES_AVAILABLE));
    wait_for_line(&lab, "DEBUG received Create Session Request")?;

    let said = reload(&lab, "log-format = 'json'")?;
    assert_eq!(
        said,
        "reloaded; applied log-format, max-sessions, verbose\n"
    );
    assert!(!lab.sgw.output("status")?.contains("needs a restart"));
    lab.attach()?;
    ue.x2(&lab.enb2)?;
    wait_for_line(&lab, r#""message":"Modify Bearer for a handover""#)?;
    assert!(!lab.sgw.log().contains("received Modify Bearer Request"));
    Ok(())
}

#[test]
fn a_faulty_file_changes_nothing_and_says_why() -> Result<()> {
    let mut lab = started(&format!("--metrics {}", metrics::ADDRESS))?;
    for (fault, why) in [
        ("max-peer = 5", "line 3: unknown key `max-peer`"),
        ("dscp = '1=64'", "line 3: \"1=64\" is not QCI=DSCP"),
        ("pgw = '10.2.0.1'", "the gateway's own address"),
    ] {
        write(&lab, &format!("allow-s11 = '192.0.2.0/24'\n{fault}"))?;
        let said = refusal(lab.sgw.command("reload"))?;
        assert_has(&said, &["nothing has changed", "sgw.toml", why]);
        assert_has(&lab.sgw.output("status")?, &[why]);
        lab.attach()?;
    }
    std::fs::remove_file(lab.sgw.state_dir().with_file_name("sgw.toml"))?;
    lab.sgw.signal(Signal::SIGHUP)?;
    wait_for_line(
        &lab,
        "SIGHUP: the reload failed, and nothing has changed: cannot read",
    )?;
    let page = |lab: &Lab| Ok::<_, anyhow::Error>(metrics::get(lab, "/metrics")?.1);
    let failed = "sgw_config_reloads_total{result=\"failed\"} 4\n";
    assert_has(
        &page(&lab)?,
        &[failed, "sgw_config_last_reload_successful 0\n"],
    );
    assert_has(&reload(&lab, "")?, &["no setting in force has changed"]);
    assert_has(&page(&lab)?, &["sgw_config_last_reload_successful 1\n"]);
    Ok(())
}

#[test]
fn a_gateway_without_a_file_says_so_and_goes_on() -> Result<()> {
    let mut lab = sgw_tests::lab(Setup::default().flags("--max-bearers 1000"))?;
    lab.sgw.signal(Signal::SIGHUP)?;
    wait_for_line(&lab, "started without --config")?;
    assert_has(&refusal(lab.sgw.command("reload"))?, &["without --config"]);
    lab.attach().map(drop)
}

#[test]
fn signalling_follows_new_allow_lists_and_pgws() -> Result<()> {
    let mut lab = started("")?;
    reload(&lab, "allow-s11 = '192.0.2.0/24'")?;
    let pending = lab.ue().begin_session(&lab.pdn("internet"), |_| {})?;
    wait_until("the request to be discarded", || {
        Ok(lab.sgw.counter("/control/discarded/peer_not_allowed")? > 0)
    })?;
    reload(&lab, "allow-s11 = '10.1.0.0/24'")?;
    assert_eq!(pending.wait()?.cause(), Some(Cause::REQUEST_ACCEPTED));

    let second = lab.add_pgw("PGW2")?;
    reload(&lab, &format!("pgw = 'ims={}'", second.host.address))?;
    let mut request = lab.pdn("ims");
    request.pgw = [0, 0, 0, 0].into();
    lab.ue().connect(&request)?;
    assert_eq!(second.session_count(), 1);
    Ok(())
}

#[test]
fn breakout_apns_come_and_go_beside_one_that_has_traffic() -> Result<()> {
    let mut lab = prepared("")?;
    let server = Server::start(&mut lab)?;
    write(&lab, Server::CONFIG)?;
    lab.sgw.start()?;
    let connect = |lab: &mut Lab, apn| {
        let mut ue = lab.ue();
        ue.connect(&lab.pdn(apn))?;
        server.serve(&ue)?;
        ue.start_traffic();
        flow_in_xdp(lab).map(|()| ue)
    };
    let _staying = connect(&mut lab, "local")?;
    let with_pool = |pool: &str| {
        format!(
            "{}[[breakout.apn]]\nname = 'iot'\nipv4-pool = '{pool}'",
            Server::CONFIG
        )
    };
    let has_route = |lab: &Lab| anyhow::Ok(lab.sgw.netns.ip("route")?.contains("10.46.0.0/29"));

    write(&lab, &with_pool("203.0.113.0/24"))?;
    let said = refusal(lab.sgw.command("reload"))?;
    assert_has(
        &said,
        &["nothing has changed", "choose one that has no route"],
    );
    assert!(!lab.sgw.output("status")?.contains("of iot"));

    assert_has(
        &reload(&lab, &with_pool("10.46.0.0/29"))?,
        &["applied breakout.apn"],
    );
    let mut leaving = connect(&mut lab, "iot")?;
    assert!(has_route(&lab)?);
    let pools = [
        "10.45.0.0/24 of local: 1 of 254 addresses in use (0%)",
        "2001:db8:45::/48 of local: 0 of 65536 prefixes",
        "10.46.0.0/29 of iot: 1 of 6 addresses in use (16%)",
    ];
    assert_has(&lab.sgw.output("status")?, &pools);

    leaving.stop_traffic()?;
    reload(&lab, Server::CONFIG)?;
    let request = leaving.context.expect(MessageType::DELETE_BEARER_REQUEST)?;
    assert_eq!(request.cause(), Some(Cause::REACTIVATION_REQUESTED));
    leaving.accept_deletion(&request)?;
    wait_until("the session to go", || {
        Ok(list(&lab, "sessions")?.len() == 1)
    })?;
    assert!(!has_route(&lab)?);
    lab.traffic.flow()?;
    lab.check()
}

#[test]
fn addresses_may_be_the_names_of_interfaces() -> Result<()> {
    let mut lab = prepared("")?;
    lab.sgw.args = [
        "--s11",
        "10.1.0.1",
        "--s5u",
        "core",
        "--xdp-mode",
        "GENERIC",
    ]
    .map(String::from)
    .into();
    write(&lab, "s1u = 'access'\ns5c = 'core'")?;
    lab.sgw.start()?;
    assert_has(
        &lab.sgw.log(),
        &["s1u is 10.1.0.1, from the interface access"],
    );
    busy_ue(&mut lab)?;
    assert_has(
        &lab.sgw.output("reload")?,
        &["no setting in force has changed"],
    );

    let host = &lab.sgw.netns;
    host.sysctl("net/ipv6/conf/access/disable_ipv6", "0")?;
    host.ip("address add 2001:db8::1/64 dev access nodad")?;
    assert_has(&lab.sgw.output("reload")?, &["until a restart: s1u"]);
    let mut check = lab.sgw.netns.command(sgw_tests::sgw());
    let file = lab.sgw.state_dir().with_file_name("sgw.toml");
    let printed = check
        .args(["check-config", "--config"])
        .arg(file)
        .output()?
        .stdout;
    assert_has(
        &String::from_utf8(printed)?,
        &["# s1u is 10.1.0.1 and 2001:db8::1"],
    );
    lab.check()
}
