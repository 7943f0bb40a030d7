//! The API, the configuration and the database. None of this needs a lab.

use std::net::TcpListener;
use std::sync::{Arc, LazyLock};

use serde_json::{Value, json};

use super::harness::{Service, http};
use crate::harness::{eventually, ofprobe, stdout, text};

/// Nothing listens on port 1.
const UNREACHABLE: &str = "ryu = 'http://user:secret@127.0.0.1:1'\nwatch = false\n";

static DESCRIPTION: LazyLock<Value> = LazyLock::new(|| {
    serde_json::from_str(include_str!("../../../src/service/openapi.json")).unwrap()
});

fn resolved(node: &Value) -> &Value {
    node["$ref"]
        .as_str()
        .map_or(node, |target| DESCRIPTION.pointer(&target[1..]).unwrap())
}

/// For the keywords that the description uses.
fn conforms(schema: &Value, value: &Value) -> bool {
    let schema = resolved(schema);
    let list = |keyword: &str| match &schema[keyword] {
        Value::Null => Vec::new(),
        given => given
            .as_array()
            .cloned()
            .unwrap_or_else(|| vec![given.clone()]),
    };
    let any = |keyword, fits: &dyn Fn(&Value) -> bool| {
        list(keyword).is_empty() || list(keyword).iter().any(fits)
    };
    let kind = match value {
        Value::Null => "null",
        Value::Bool(_) => "boolean",
        Value::Number(_) => "integer",
        Value::String(_) => "string",
        Value::Array(_) => "array",
        Value::Object(_) => "object",
    };
    any("type", &|name| name == kind)
        && any("enum", &|allowed| allowed == value)
        && any("anyOf", &|part| conforms(part, value))
        && list("allOf").iter().all(|part| conforms(part, value))
        && list("required")
            .iter()
            .all(|name| value.get(name.as_str().unwrap()).is_some())
        && list("items").iter().all(|of| {
            value
                .as_array()
                .into_iter()
                .flatten()
                .all(|item| conforms(of, item))
        })
        && value
            .as_object()
            .into_iter()
            .flatten()
            .all(|(name, field)| {
                schema["properties"]
                    .get(name)
                    .is_none_or(|of| conforms(of, field))
            })
}

pub fn assert_conforms(schema: &str, value: &Value) {
    assert!(
        conforms(
            &json!({"$ref": format!("#/components/schemas/{schema}")}),
            value
        ),
        "not a {schema}: {value}"
    );
}

pub fn assert_described(method: &str, path: &str, status: u16, answer: &Value) {
    let parts: Vec<&str> = path.split('?').next().unwrap().split('/').collect();
    let fits = |route: &str| {
        route.split('/').count() == parts.len()
            && route
                .split('/')
                .zip(&parts)
                .all(|(a, b)| a == *b || a.starts_with('{'))
    };
    let (_, route) = DESCRIPTION["paths"]
        .as_object()
        .unwrap()
        .iter()
        .find(|(route, _)| fits(route))
        .expect(path);
    let outcome = if status < 400 {
        status.to_string()
    } else {
        "default".into()
    };
    let response = resolved(
        route[method.to_lowercase()]["responses"]
            .get(outcome)
            .expect(path),
    );
    let schema = response.pointer("/content/application~1json/schema");
    assert!(
        schema.map_or(answer.is_null(), |schema| conforms(schema, answer)),
        "{method} {path}: {answer}"
    );
}

#[test]
fn mistakes_in_the_configuration_are_named_with_their_place() {
    let (dir, taken) = (
        tempfile::tempdir().unwrap(),
        TcpListener::bind("127.0.0.1:0").unwrap(),
    );
    let (path, busy) = (dir.path().join("c.toml"), taken.local_addr().unwrap());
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

#[test]
fn another_sites_page_can_start_nothing() {
    let service = Service::start(UNREACHABLE);
    let post = |headers: &[&str]| http(&service.address, "POST /api/v1/sweeps", headers, "{}").0;
    assert_eq!(post(&["Origin: http://site.example"]), 403);
    assert_eq!(post(&["Origin: null"]), 403);
    assert_eq!(post(&["Sec-Fetch-Site: same-site"]), 403);
    assert_eq!(
        post(&[
            "Host: site.example",
            "Origin: http://site.example",
            "Sec-Fetch-Site: same-origin"
        ]),
        403
    );
    assert_eq!(post(&["Content-Type: text/plain"]), 415);
    assert!(service.list("sweeps").is_empty());
    assert_eq!(post(&[&format!("Origin: http://{}", service.address)]), 202);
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
            let call = |headers: &[&str]| http(&service.address, &request, headers, "");
            let refused = if route == "/healthz" { 200 } else { 401 };
            assert_eq!(
                [call(&[]).0, call(&["Authorization: Bearer sesam"]).0],
                [refused; 2],
                "{request}"
            );
            let (status, answer) = call(&["Authorization: Bearer sesame", "Host: ofprobe.example"]);
            assert!(
                ![401, 403, 405].contains(&status) && !answer.contains("lists the routes"),
                "{request}: {answer}"
            );
        }
    }
}

#[test]
fn the_queue_is_bounded_and_a_restart_fails_what_was_in_it() {
    // A controller that takes calls and never answers keeps the first job running.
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
    let (mut ids, mut page) = (Vec::new(), service.get("sweeps?limit=7&state=failed"));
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
    let time = |sweep: &Value, name: &str| {
        humantime::parse_rfc3339(sweep[name].as_str().unwrap()).unwrap()
    };
    let pause = time(&failed[0], "queued_at")
        .duration_since(time(&failed[1], "finished_at"))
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
