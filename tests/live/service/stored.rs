//! The files that users of each release have stored can still be read in full. A folder of
//! `tests/stored/` is never edited.

use std::fs::read_to_string;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde_json::{Map, Value};

use super::harness::{Service, network_setting};
use crate::harness::{Lab, ofprobe, stdout};

fn releases() -> Vec<PathBuf> {
    let folders = Vec::from_iter(
        std::fs::read_dir("tests/stored")
            .unwrap()
            .map(|entry| entry.unwrap().path()),
    );
    assert!(!folders.is_empty());
    folders
}

/// Returns whether `now` has all that `then` had. A later release may add fields.
fn keeps(now: &Value, then: &Value) -> bool {
    match (now, then) {
        (Value::Object(now), Value::Object(then)) => then
            .iter()
            .all(|(name, then)| now.get(name).is_some_and(|now| keeps(now, then))),
        (Value::Array(now), Value::Array(then)) => {
            now.len() == then.len() && now.iter().zip(then).all(|(now, then)| keeps(now, then))
        }
        _ => now == then,
    }
}

fn run_in(folder: &Path, arguments: &str) -> String {
    stdout(ofprobe().args(arguments.split(' ')).current_dir(folder))
}

#[test]
fn stored_files_are_read() {
    for release in releases() {
        run_in(&release, "serve --config ofprobe.toml --check");
        assert!(run_in(&release, "verify network suite.toml").contains("5 passed"));
        let check = run_in(
            &release,
            "check network --with changes --apps applications.toml --baseline baseline.json",
        );
        assert!(
            check.contains("23 rules on 3 switches: 0 errors") && check.contains("1 known"),
            "{check}"
        );
    }
}

#[test]
#[ignore = "needs Open vSwitch"]
fn a_stored_history_gives_the_same_answers_and_its_open_finding_lives_on() {
    for release in releases() {
        let lab = Lab::direct(release.join("network").to_str().unwrap());
        let dir = tempfile::tempdir().unwrap();
        let dump = read_to_string(release.join("history.sql")).unwrap();
        rusqlite::Connection::open(dir.path().join("ofprobe.db"))
            .unwrap()
            .execute_batch(&dump)
            .unwrap();
        let config = format!(
            "{}watch = false\nretention = '100years'",
            network_setting(&lab)
        );
        let service = Service::start_in(Arc::new(dir), &config, ofprobe());
        let answers: Map<String, Value> =
            serde_json::from_str(&read_to_string(release.join("answers.json")).unwrap()).unwrap();
        for (path, then) in &answers {
            let now = service.get(path);
            assert!(keeps(&now, then), "{path}: {now:#}");
        }
        service.run("sweeps", "");
        assert_eq!(
            service.list("findings?state=resolved")[0]["id"],
            answers["findings"]["findings"][0]["id"]
        );
    }
}
