//! `sgw bench`, and through it the gateway under saturating load. Nothing here asserts a speed.

mod local;
mod order;
mod remote;

use std::{
    process::{Command, Output},
    sync::{Mutex, PoisonError},
};

use serde_json::Value;

/// `sgw bench WORDS`.
fn bench(words: &str) -> Command {
    let mut command = Command::new(sgw_tests::sgw());
    command.arg("bench").args(words.split_whitespace());
    command
}

/// Runs one benchmark at a time, as each takes the CPUs for itself.
fn run(command: &mut Command) -> Output {
    static CPUS: Mutex<()> = Mutex::new(());
    sgw_tests::require_root();
    let _mine = CPUS.lock().unwrap_or_else(PoisonError::into_inner);
    command.output().expect("cannot run sgw")
}

#[track_caller]
fn report(command: &mut Command) -> Value {
    let output = run(command.arg("--json"));
    let [printed, said] =
        [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
    assert!(output.status.success(), "{said}\n{printed}");
    serde_json::from_str(&printed).expect("sgw bench printed no JSON")
}

/// What a run that must fail says.
#[track_caller]
fn complaint(command: &mut Command) -> String {
    let output = run(command);
    assert!(!output.status.success(), "it succeeded");
    String::from_utf8_lossy(&output.stderr).into_owned()
}

fn rows(list: &Value) -> &[Value] {
    list.as_array().expect("a list")
}

/// Packets flowed, and each arrived on its own tunnel.
#[track_caller]
fn assert_all_arrived(row: &Value) {
    assert!(row["sent"].as_u64() > Some(0), "{row}");
    assert_eq!(
        (&row["lost"], &row["misdelivered"]),
        (&0.into(), &0.into()),
        "{row}"
    );
}

/// Packets in equal packets out plus drops, by the gateway's own counters.
#[track_caller]
fn assert_all_counted(case: &Value) {
    let row = &case["gateways"][0];
    assert_eq!(row["counted"], row["sent"], "{case}");
}
