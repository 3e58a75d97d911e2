//! The alert rules that the manual ships. `standby/monitoring.rs` runs them in a real Prometheus.

use std::{fs, path::Path};

use super::*;

#[test]
fn every_rule_fires_on_its_fault_only_and_is_in_the_manual() -> Result<()> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let (rules, tests) = ("docs/alerts.yml", "tests/tests/operations/alerts.test.yml");
    for words in [["check", "rules", rules], ["test", "rules", tests]] {
        let mut promtool = Command::new(sgw_tests::promtool());
        let verdict = promtool.args(words).current_dir(&root).output();
        let verdict =
            verdict.context("promtool is missing: run `cargo xtask test`, or set PROMTOOL")?;
        let said = [verdict.stdout, verdict.stderr].concat();
        assert!(
            verdict.status.success(),
            "{}",
            String::from_utf8_lossy(&said)
        );
    }
    let read = |path| fs::read_to_string(root.join(path));
    let (rules, tests, manual) = (read(rules)?, read(tests)?, read("docs/monitoring.md")?);
    let names = rules
        .lines()
        .filter_map(|it| it.trim().strip_prefix("- alert: "));
    assert!(names.clone().count() > 20);
    for name in names {
        assert_has(&tests, &[&format!("- alertname: {name}\n")]);
        assert_has(&manual, &[&format!("| `{name}` |")]);
    }
    Ok(())
}
