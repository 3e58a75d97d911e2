//! What must keep working from one release to the next: stored state, the takeover of a running
//! gateway, and the names that scripts and Prometheus read.

mod damage;
mod fixture;
mod journal;
mod live;
mod markers;
mod peers;
mod recorder;
mod replay;
mod usage;

use std::{
    env,
    path::{Path, PathBuf},
};

use serde_json::Value;
use sgw_tests::extends;

/// A build of the last release.
fn released_binary() -> PathBuf {
    let path = env::var_os("SGW_RELEASED_BIN").expect(
        "this test needs a build of the last release: run `cargo xtask test`, which makes one, or \
         set SGW_RELEASED_BIN",
    );
    let path = Path::new(&path).canonicalize();
    path.expect("SGW_RELEASED_BIN names no file")
}

/// Fails unless the two lists have the same items in any order, apart from further fields in `new`.
#[track_caller]
fn assert_same_items(what: &str, new: &[Value], old: &[Value]) {
    let is_kept = |old: &&Value| new.iter().any(|new| extends(new, old));
    let is_known = |new: &&Value| old.iter().any(|old| extends(new, old));
    let text = |item: &Value| format!("\n  {item}");
    let lost: String = old.iter().filter(|old| !is_kept(old)).map(text).collect();
    let extra: String = new.iter().filter(|new| !is_known(new)).map(text).collect();
    assert!(
        lost.is_empty() && new.len() == old.len(),
        "the {what} differ.\nOnly in the release:{lost}\nOnly now:{extra}"
    );
}
