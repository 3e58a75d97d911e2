//! Where tracepoint programs are forbidden, the gateway runs and says what it cannot do.

use std::{io, os::unix::process::CommandExt, process::Stdio};

use anyhow::Result;
use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W, sock_filter, sock_fprog};
use sgw::{
    datapath::XdpMode::Native,
    lab::{Process, wait_for},
};
use sgw_tests::rig::Commands;

use crate::site::{FLAGS, RING, Site, Ue};

/// Makes `bpf(BPF_RAW_TRACEPOINT_OPEN)` fail with `EPERM` in the calling process.
fn forbid_tracepoints() -> io::Result<()> {
    const RAW_TRACEPOINT_OPEN: u32 = 17;
    let op = |code: u32, jf, k| sock_filter {
        code: code as u16,
        jt: 0,
        jf,
        k,
    };
    // `struct seccomp_data` has the call's number at offset 0, and its first argument at 16.
    let mut filter = [
        op(BPF_LD | BPF_W | BPF_ABS, 0, 0),
        op(BPF_JMP | BPF_JEQ | BPF_K, 3, libc::SYS_bpf as u32),
        op(BPF_LD | BPF_W | BPF_ABS, 0, 16),
        op(BPF_JMP | BPF_JEQ | BPF_K, 1, RAW_TRACEPOINT_OPEN),
        op(BPF_RET, 0, libc::SECCOMP_RET_ERRNO | libc::EPERM as u32),
        op(BPF_RET, 0, libc::SECCOMP_RET_ALLOW),
    ];
    let program = sock_fprog {
        len: filter.len() as u16,
        filter: filter.as_mut_ptr(),
    };
    // SAFETY: the kernel copies the program, which is valid for the call.
    match unsafe { libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &program) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

#[test]
fn it_forwards_and_sends_markers_and_status_says_what_is_missing() -> Result<()> {
    let site = Site::stopped(Native, RING, "")?;
    let mut run = site.gateway.command(&format!("run {FLAGS}"));
    // SAFETY: the function makes one system call, and neither allocates nor locks.
    unsafe { run.pre_exec(forbid_tracepoints) };
    run.stdout(Stdio::null()).stderr(Stdio::null());
    let _process = Process::spawn(run)?;
    let notes = wait_for("the gateway", || Ok(site.gateway.attachment().ok()))?.notes;
    let explains = |note: &String| note.contains("allows no tracepoint program");
    assert!(notes.iter().any(explains), "{notes:?}");

    let mut ue = Ue::attach(&site.signalling, 0)?;
    for packets in [0, 200] {
        site.send(1, &ue, packets)?;
        let old = ue.switch()?;
        assert_eq!(site.drain_path(old)?, packets);
    }
    let stats = site.gateway.stats()?;
    assert_eq!((stats.xdp_packets, stats.xdp_end_markers), (200, 2));
    Ok(())
}
