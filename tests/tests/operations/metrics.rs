//! The metrics and the health check.

use std::{
    io::{Read, Seek, Write},
    net::TcpStream,
};

use sgw::lab::TIMEOUT;

use super::*;

pub const ADDRESS: &str = "127.0.0.1:9090";

fn connect(lab: &Lab) -> Result<TcpStream> {
    let stream = lab.sgw.netns.run(|| Ok(TcpStream::connect(ADDRESS)?))?;
    stream.set_read_timeout(Some(TIMEOUT))?;
    Ok(stream)
}

/// The status code and the body.
fn exchange(lab: &Lab, request: &str) -> Result<(u16, String)> {
    let (mut stream, mut response) = (connect(lab)?, String::new());
    stream.write_all(request.as_bytes())?;
    stream.read_to_string(&mut response)?;
    let (head, body) = response.split_once("\r\n\r\n").context("no response")?;
    Ok((head[9..12].parse()?, body.into()))
}

pub fn get(lab: &Lab, path: &str) -> Result<(u16, String)> {
    exchange(lab, &format!("GET {path} HTTP/1.1\r\nHost: sgw\r\n\r\n"))
}

#[test]
fn the_metrics_pass_promtool_and_name_no_subscriber_or_peer() -> Result<()> {
    let mut lab = started(&format!("--metrics {ADDRESS}"))?;
    let ue = busy_ue(&mut lab)?;
    lab.check()?;
    let (status, page) = get(&lab, "/metrics")?;
    assert_eq!(status, 200);
    let packets = lab.sgw.counter("/datapath/xdp_packets")?;
    let forwarded = format!("sgw_forwarded_packets_total{{path=\"xdp\"}} {packets}\n");
    assert_has(
        &page,
        &["sgw_sessions 1\n", "sgw_handovers_total 2\n", &forwarded],
    );
    assert!(!page.contains(&imsi(&ue)) && !page.contains("10.1.0."));

    let mut file = tempfile::tempfile()?;
    file.write_all(page.as_bytes())?;
    file.rewind()?;
    let mut promtool = Command::new(sgw_tests::promtool());
    let verdict = promtool.args(["check", "metrics"]).stdin(file).output();
    let verdict =
        verdict.context("promtool is missing: run `cargo xtask test`, or set PROMTOOL")?;
    assert!(verdict.status.success(), "{verdict:?}");
    Ok(())
}

#[test]
fn health_outlasts_a_drain_and_clients_that_misbehave() -> Result<()> {
    let mut lab = started(&format!("--metrics {ADDRESS}"))?;
    let mut silent = (0..300)
        .map(|_| connect(&lab))
        .collect::<Result<Vec<_>>>()?;
    silent[299].write_all(b"GET /metr")?;
    assert_eq!(exchange(&lab, "\0\0\0\r\n\r\n")?.0, 400);
    assert_eq!(
        exchange(&lab, &format!("GET /{}", "a".repeat(8187)))?.0,
        400
    );
    assert_eq!(exchange(&lab, "POST /metrics HTTP/1.1\r\n\r\n")?.0, 405);
    assert_eq!(get(&lab, "/other")?.0, 404);
    assert_eq!(silent[0].read(&mut [0])?, 0, "the oldest client made room");
    lab.attach()?;

    assert_eq!(get(&lab, "/ready")?.0, 200);
    lab.sgw.output("drain")?;
    assert_eq!(get(&lab, "/ready")?, (503, "draining\n".into()));
    assert_eq!(get(&lab, "/health")?, (200, "ok\n".into()));
    Ok(())
}

#[test]
fn nothing_listens_unless_it_is_asked_to() -> Result<()> {
    let lab = started("")?;
    let table = lab
        .sgw
        .netns
        .run(|| Ok(std::fs::read_to_string("/proc/thread-self/net/tcp")?))?;
    assert_eq!(table.lines().count(), 1, "{table}");
    Ok(())
}
