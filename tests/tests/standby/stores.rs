//! The ways to reach a store, pairs that share one, and the store's memory.

use std::{
    fs,
    io::{Read, Write},
    net::{SocketAddr, TcpStream},
    path::Path,
    process::Command,
};

use anyhow::{Context, Result, ensure};
use sgw::lab::{Gateway, Net, Netns, Setup, Store, wait_until};
use tempfile::TempDir;

use crate::Site;

fn use_store(gateway: &mut Gateway, words: &str) {
    let at = gateway
        .args
        .iter()
        .position(|word| word == "--replicate" || word == "--replicate-name");
    gateway
        .args
        .truncate(at.expect("the pair's gateways replicate"));
    gateway
        .args
        .extend(words.split_whitespace().map(String::from));
}

/// The gateway must refuse to start. Returns what it has printed.
fn refusal(gateway: &mut Gateway, words: &str) -> Result<String> {
    use_store(gateway, words);
    let before = gateway.log().len();
    gateway.spawn()?;
    ensure!(!gateway.wait_for_exit()?.success(), "{words} was accepted");
    Ok(gateway.log()[before..].to_owned())
}

/// Writes an authority, and a certificate of it with its key.
fn make_certificates(dir: &Path, address: std::net::IpAddr) -> Result<()> {
    let new = "req -x509 -days 2 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256";
    for words in [
        format!("{new} -subj /CN=authority -keyout ca.key -out ca.pem"),
        format!(
            "{new} -subj /CN=store -keyout own.key -out own.crt -CA ca.pem -CAkey ca.key \
             -addext subjectAltName=IP:{address} -addext basicConstraints=CA:FALSE"
        ),
    ] {
        let output = Command::new("openssl")
            .args(words.split_whitespace())
            .current_dir(dir)
            .output();
        let output = output.context("openssl is missing: run `cargo xtask test`")?;
        ensure!(
            output.status.success(),
            "{}",
            String::from_utf8_lossy(&output.stderr)
        );
    }
    let both = [
        fs::read(dir.join("own.crt"))?,
        fs::read(dir.join("own.key"))?,
    ];
    Ok(fs::write(dir.join("own.pem"), both.concat())?)
}

#[test]
fn tls_and_a_password_work_and_wrong_ones_are_refused() -> Result<()> {
    let (mut site, files) = (Site::prepare(Setup::default())?, TempDir::new()?);
    let (host, dir) = (site.pair.store_host.clone(), files.path().display());
    make_certificates(files.path(), host.address)?;
    fs::write(files.path().join("password"), "s3cr/t\n")?;
    fs::write(files.path().join("wrong"), "guess\n")?;
    let config = format!(
        "requirepass s3cr/t\ntls-port 6390\ntls-cert-file {dir}/own.crt\n\
         tls-key-file {dir}/own.key\ntls-ca-cert-file {dir}/ca.pem"
    );
    let _store = Store::start(&host.netns, (host.address, 6380).into(), &config)?;
    let url = format!("--replicate rediss://{}:6390", host.address);
    let tls = format!("{url} --replicate-ca {dir}/ca.pem --replicate-cert {dir}/own.pem");
    let right = format!("{tls} --replicate-password-file {dir}/password");
    for (words, advice) in [
        (tls.clone(), "--replicate-password-file"),
        (
            format!("{tls} --replicate-password-file {dir}/wrong"),
            "--replicate-password-file",
        ),
        (
            format!("{tls} --replicate-password-file {dir}/none"),
            "cannot read",
        ),
        (format!("{url} --replicate-ca {dir}/own.crt"), "certificate"),
        (
            "--replicate http://:guess@store".into(),
            "redis://HOST:PORT",
        ),
        (format!("{url} {url}"), "--replicate-sentinel"),
        ("--replicate-name x".into(), "needs --replicate"),
    ] {
        let complaint = refusal(&mut site.pair.machines[0].sgw, &words)?;
        assert!(
            complaint.contains(advice) && !complaint.contains("guess"),
            "{words}: {complaint}"
        );
    }
    for machine in &mut site.pair.machines {
        use_store(&mut machine.sgw, &right);
    }
    site.pair.start()?;
    let mut ue = site.lab.attach()?;
    site.pair.machines[0].sgw.kill();
    site.wait_until_serves(1)?;
    assert!(!site.machine(1).status().to_string().contains("s3cr"));
    site.expect_service(&mut ue)
}

#[test]
fn the_pair_follows_sentinel_to_a_new_master() -> Result<()> {
    let mut site = Site::prepare(Setup::default())?;
    let (netns, master) = (site.pair.store_host.netns.clone(), site.pair.store.address);
    let (ip, at) = (master.ip(), |port| SocketAddr::new(master.ip(), port));
    site.pair
        .store
        .ask("CONFIG SET repl-diskless-sync-delay 0")?;
    let _replica = Store::start(&netns, at(6380), &format!("replicaof {ip} 6379"))?;
    let store = &site.pair.store;
    wait_until("the replica", || Ok(store.ask("WAIT 1 100")? == ":1"))?;
    let config = format!(
        "sentinel monitor main {ip} 6379 1\nsentinel down-after-milliseconds main 3000\n\
         sentinel failover-timeout main 3000\nsentinel known-replica main {ip} 6380"
    );
    let _sentinel = Store::start(&netns, at(26379), &config)?;
    // Nothing listens at the first.
    let words = format!(
        "--replicate redis://{} --replicate redis://{} --replicate-sentinel main",
        at(26378),
        at(26379)
    );
    for machine in &mut site.pair.machines {
        use_store(&mut machine.sgw, &words);
    }
    site.pair.start()?;
    let (counter, mut ue) = (site.restart_counter()?, site.lab.attach()?);
    site.pair.store.kill();
    site.lab.attach()?;
    site.wait_for_alarm(0, "the store is lost")?;
    assert_eq!(site.pair.settle()?, 0);
    site.pair.machines[0].sgw.kill();
    site.wait_until_serves(1)?;
    assert_eq!(
        (site.sessions(1)?.len(), site.restart_counter()?),
        (2, counter)
    );
    site.expect_service(&mut ue)
}

#[test]
fn pairs_share_a_store_and_a_name_is_not_shared() -> Result<()> {
    let (mut site, mut ue) = Site::start(Setup::default().flags("--metrics 127.0.0.1:9090"))?;
    let host = site.lab.network.add_host("other", Net::Data, 210)?;
    let (own, url) = (
        host.address,
        format!("--replicate redis://{}", site.pair.store.address),
    );
    let args = format!("--s11 {own} --s5c {own} --s1u {own} --s5u {own} --max-bearers 9 {url}");
    let mut other = Gateway::new(sgw_tests::sgw(), &host.netns, &args)?;
    let taken = format!("{url} --replicate-name {}", site.lab.access.address);
    assert!(refusal(&mut other, &taken)?.contains("another --replicate-name"));
    use_store(&mut other, &url);
    other.start()?;
    let status = other.json("status")?;
    assert_eq!(
        (&status["role"], &status["sessions"]),
        (&"active".into(), &0.into())
    );
    assert_eq!(status["replication"]["name"], own.to_string());
    assert_eq!(site.pair.settle()?, 0);
    site.expect_service(&mut ue)?;

    for (index, role, ready) in [(0, "active", "200"), (1, "standby", "503")] {
        let gateway = &site.machine(index).sgw;
        let metrics = get(&gateway.netns, "/metrics")?;
        for line in [
            &format!("sgw_role{{role=\"{role}\"}} 1"),
            "sgw_replication_in_sync 1",
            "sgw_sessions 1",
        ] {
            assert!(metrics.lines().any(|it| it == line), "{line}: {metrics}");
        }
        assert!(get(&gateway.netns, "/ready")?.starts_with(&format!("HTTP/1.1 {ready}")));
        let text = gateway.output("status")?;
        let has = |name: &str, value: &str| {
            text.lines()
                .any(|it| it.starts_with(name) && it.contains(value))
        };
        assert!(
            has("role", role) && has("partner", "in sync") && has("lag", " ms"),
            "{text}"
        );
    }
    Ok(())
}

fn get(netns: &Netns, path: &str) -> Result<String> {
    let (mut stream, mut page) = (
        netns.run(|| Ok(TcpStream::connect("127.0.0.1:9090")?))?,
        String::new(),
    );
    write!(stream, "GET {path} HTTP/1.1\r\n\r\n")?;
    stream.read_to_string(&mut page)?;
    Ok(page)
}

#[test]
fn the_stream_is_trimmed_and_an_empty_directory_gets_everything() -> Result<()> {
    const MIB: u64 = 1 << 20;
    let (mut site, mut ue) =
        Site::start(Setup::default().flags("--cached-response-time 200ms --log-procedures=false"))?;
    site.pair.machines[1].sgw.kill();
    // Each change stores the whole UE, so a UE with many bearers fills the stream fast.
    for _ in 0..10 {
        ue.connect(&site.lab.pdn("internet"))?;
    }
    let usage = format!(
        "MEMORY USAGE sgw:{{{}}}:journal SAMPLES 0",
        site.lab.access.address
    );
    let size = || -> Result<u64> { Ok(site.pair.store.ask(&usage)?[1..].parse()?) };
    let mut largest = 0;
    while size()? >= largest {
        largest = size()?;
        assert!(
            largest < 16 * MIB,
            "the stream has grown to {largest} bytes"
        );
        for _ in 0..100 {
            ue.activate(sgw::lab::Ue::FIRST, &[])?;
        }
    }
    assert!(largest > 4 * MIB);
    let standby = &mut site.pair.machines[1].sgw;
    standby.output("detach")?;
    for entry in fs::read_dir(standby.state_dir())? {
        let path = entry?.path();
        if !path.ends_with("vrrp-priority") {
            fs::remove_file(path)?;
        }
    }
    standby.spawn()?;
    site.pair.settle()?;
    let sessions = site.sessions(0)?;
    site.pair.machines[0].sgw.kill();
    site.wait_until_serves(1)?;
    assert_eq!(site.sessions(1)?, sessions);
    site.expect_service(&mut ue)
}
