//! The API, the configuration and the database. None of this needs a lab.

use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::time::SystemTime;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use super::harness::{Service, http};
use super::openapi::DESCRIPTION;
use crate::harness::{eventually, ofprobe, signal, stdout, text};

/// Nothing listens on port 1.
const UNREACHABLE: &str = "ryu = 'http://user:secret@127.0.0.1:1'\nwatch = false\n";

#[test]
fn mistakes_in_the_configuration_are_named_with_their_place() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("c.toml");
    let other_server = TcpListener::bind("127.0.0.1:0").unwrap();
    let busy = other_server.local_addr().unwrap();
    std::fs::write(
        dir.path().join("text.db"),
        "This is no database, and is long enough to show it.".repeat(9),
    )
    .unwrap();
    for (lines, message) in [
        ("databse = 'x'", "c.toml:3:1: unknown field `databse`"),
        (
            "[[schedule]]\nevry = '5m'",
            "c.toml:4:1: unknown field `evry`",
        ),
        (
            "[[schedule]]\nevery = '5 parsecs'",
            "c.toml:4:9: `every` takes a duration such as \"5m\", not \"5 parsecs\"",
        ),
        ("[[schedule]]\nevery = 5", "it needs quotes and a unit"),
        ("[[schedule]]\nevery = '0s'", "more than zero"),
        (
            "[[schedule]]\ncron = '61 * * * *'",
            "c.toml:4:8: `cron` takes a pattern",
        ),
        ("[[schedule]]\ncron = '0 0 30 2 *'", "this time never comes"),
        ("[[schedule]]\nmethod = 'hedge'", "either `every` or `cron`"),
        (
            "[[schedule]]\nevery = '1m'\nsuite = 'none.toml'",
            "none.toml: No such file",
        ),
        ("connect = 'tcp:127.0.0.1:1'", "name one network"),
        (
            "webhook = 'ftp://127.0.0.1'",
            "`webhook` takes an http:// or https:// URL",
        ),
        ("dscp = [0]", "DSCP 0 cannot be a marker"),
        (
            "listen = '0.0.0.0:0'",
            "will not listen on 0.0.0.0:0 without a token",
        ),
        (
            &format!("listen = '{busy}'"),
            &format!("cannot listen on {busy}: Address already in use"),
        ),
        (
            "listen = '127.0.0.1:0'\ndatabase = 'text.db'",
            "text.db: cannot open the database: file is not a database",
        ),
    ] {
        std::fs::write(&path, format!("{UNREACHABLE}{lines}")).unwrap();
        let output = ofprobe()
            .args(["serve", "--config"])
            .arg(&path)
            .env_remove("OFPROBE_TOKEN")
            .output()
            .unwrap();
        assert!(
            output.status.code() == Some(2) && text(&output.stderr).contains(message),
            "{}",
            text(&output.stderr)
        );
    }
    stdout(ofprobe().args(["serve", "--check", "--config", "probes/ofprobe.toml"]));
}

#[test]
fn bad_requests_get_their_cause() {
    let service = Service::start(UNREACHABLE);
    let large = json!({"switches": vec!["s1"; 14_000]}).to_string();
    for (method, path, body, status, message) in [
        ("POST", "sweeps", &*large, 413, "the limit is 65536 bytes"),
        (
            "POST",
            "sweeps",
            r#"{"swtches": []}"#,
            400,
            "unknown field `swtches`",
        ),
        (
            "POST",
            "sweeps",
            r#"{"method": "magic"}"#,
            400,
            "unknown variant `magic`",
        ),
        ("POST", "sweeps", "[]", 400, "a JSON object"),
        ("POST", "traces", "", 400, "missing field `from`"),
        (
            "POST",
            "traces",
            r#"{"from": "s1:1", "packet": "nw_dst=x"}"#,
            400,
            "nw_dst",
        ),
        ("GET", "sweeps?limit=0", "", 400, "from 1 to 1000"),
        (
            "GET",
            "findings?state=lost",
            "",
            400,
            "unknown variant `lost`",
        ),
        ("GET", "sweeps/abc", "", 404, "there is no sweep abc"),
        (
            "DELETE",
            "findings/1",
            "",
            404,
            "there is no open finding 1",
        ),
        (
            "GET",
            "switches/s9/rules",
            "",
            404,
            "there is no switch \"s9\"",
        ),
    ] {
        let (got, answer) = service.call(method, path, body);
        assert!(
            got == status && answer["error"].as_str().unwrap().contains(message),
            "{got} {answer}"
        );
    }
    assert_eq!(service.get("openapi.json"), *DESCRIPTION);
    assert!(service.list("sweeps").is_empty());
}

/// Asks for a sweep with these headers, and returns the status of the answer.
fn post_sweep(service: &Service, headers: &[&str]) -> u16 {
    let (status, _) = http(&service.address, "POST /api/v1/sweeps", headers, "{}");
    status
}

#[test]
fn another_sites_page_can_start_nothing() {
    let service = Service::start(UNREACHABLE);

    assert_eq!(post_sweep(&service, &["Origin: http://site.example"]), 403);
    assert_eq!(post_sweep(&service, &["Origin: null"]), 403);
    assert_eq!(post_sweep(&service, &["Sec-Fetch-Site: same-site"]), 403);
    assert_eq!(
        post_sweep(
            &service,
            &[
                "Host: site.example",
                "Origin: http://site.example",
                "Sec-Fetch-Site: same-origin"
            ]
        ),
        403
    );
    assert_eq!(post_sweep(&service, &["Content-Type: text/plain"]), 415);
    assert!(service.list("sweeps").is_empty());
    assert_eq!(
        post_sweep(&service, &[&format!("Origin: http://{}", service.address)]),
        202
    );
}

#[test]
fn with_a_token_every_described_route_but_health_needs_it() {
    let mut command = ofprobe();
    command.env("OFPROBE_TOKEN", "sesame");
    let service = Service::start_in(Arc::new(tempfile::tempdir().unwrap()), UNREACHABLE, command);
    for (route, methods) in DESCRIPTION["paths"].as_object().unwrap() {
        for method in methods.as_object().unwrap().keys() {
            let request = format!(
                "{} {}",
                method.to_uppercase(),
                route.replace("{id}", "9").replace("{name}", "s")
            );
            let expected = if route == "/healthz" { 200 } else { 401 };
            for wrong_headers in [&[][..], &["Authorization: Bearer sesam"]] {
                let (status, _) = http(&service.address, &request, wrong_headers, "");
                assert_eq!(status, expected, "{request}");
            }
            let headers = ["Authorization: Bearer sesame", "Host: ofprobe.example"];
            let (status, answer) = http(&service.address, &request, &headers, "");
            assert!(
                ![401, 403, 405].contains(&status) && !answer.contains("lists the routes"),
                "{request}: {answer}"
            );
        }
    }
}

#[test]
fn the_queue_is_bounded_and_a_restart_fails_what_was_in_it() {
    // A controller that accepts connections and never answers keeps the first job running.
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let config = format!(
        "ryu = 'http://{}'\nwatch = false",
        silent.local_addr().unwrap()
    );
    let service = Service::start(&config);
    let accepted = (0..100)
        .take_while(|_| service.call("POST", "sweeps", "").0 == 202)
        .count();
    assert!((32..40).contains(&accepted), "{accepted}");
    assert!(service.list("sweeps?state=running").len() <= 1);
    let second = ofprobe()
        .args(["serve", "--config"])
        .arg(service.dir.path().join("ofprobe.toml"))
        .output()
        .unwrap();
    assert!(text(&second.stderr).contains("another ofprobe is using it"));

    let service = service.restart(&config);
    let mut ids = Vec::new();
    let mut page = service.get("sweeps?limit=7&state=failed");
    loop {
        ids.extend(
            page["sweeps"]
                .as_array()
                .unwrap()
                .iter()
                .map(|sweep| sweep["id"].as_u64().unwrap() as usize),
        );
        let Some(next) = page["next"].as_u64() else {
            break;
        };
        page = service.get(&format!("sweeps?limit=7&state=failed&before={next}"));
    }
    assert_eq!(ids, Vec::from_iter((1..=accepted).rev()));
}

#[test]
fn a_copy_of_the_database_file_has_the_history_after_sigterm() {
    let mut service = Service::start(UNREACHABLE);
    // An open connection, such as a browser's, keeps the database open until the process ends.
    let _idle_client = TcpStream::connect(&service.address).unwrap();
    service.run("sweeps", "");
    signal(&service.child, Signal::SIGTERM);
    assert!(service.child.wait().unwrap().success());

    let copy = tempfile::tempdir().unwrap();
    let database = service.dir.path().join("ofprobe.db");
    std::fs::copy(database, copy.path().join("ofprobe.db")).unwrap();
    let restored = Service::start_in(Arc::new(copy), UNREACHABLE, ofprobe());
    assert_eq!(restored.list("sweeps").len(), 1);
}

fn parse_time(value: &Value) -> SystemTime {
    humantime::parse_rfc3339(value.as_str().unwrap()).unwrap()
}

#[test]
fn a_controller_that_is_down_gives_failed_sweeps_retries_and_no_secret() {
    let service = Service::start(&format!("{UNREACHABLE}[[schedule]]\nevery = '1h'"));
    eventually("two retries", || {
        service.list("sweeps?state=failed").len() >= 3
    });
    let failed = service.list("sweeps?state=failed");
    assert!(
        failed[0]["error"]
            .as_str()
            .unwrap()
            .contains("cannot reach Ryu at http://127.0.0.1:1")
    );

    let pause = parse_time(&failed[0]["queued_at"])
        .duration_since(parse_time(&failed[1]["finished_at"]))
        .unwrap();
    assert!(
        pause.as_millis() >= 1999,
        "the second pause is twice the first"
    );
    assert_eq!(service.metric("ofprobe_last_sweep_failed"), 1.0);
    assert!(!service.log().contains("secret"));

    let config = format!("{}retention = '1ms'", UNREACHABLE.replace("false", "true"));
    let service = service.restart(&config);
    service.call("POST", "sweeps", "");
    eventually("old sweeps to be deleted", || {
        service.list("sweeps").len() == 1
    });

    let (_, metrics) = http(&service.address, "GET /metrics", &[], "");
    let alerts = std::fs::read_to_string("probes/alerts.yml").unwrap();
    let used = alerts
        .split(|letter: char| !letter.is_ascii_lowercase() && letter != '_')
        .filter(|word| word.starts_with("ofprobe_"));
    let used: Vec<&str> = used.collect();
    assert!(
        used.len() > 5
            && used
                .iter()
                .all(|name| metrics.contains(&format!("\n{name}"))),
        "{used:?} {metrics}"
    );
}
