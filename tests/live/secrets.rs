//! Ryu behind HTTPS with authentication.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use crate::harness::{Lab, TRIANGLE, ofprobe, stdout, text};

/// One way of giving credentials, and what a sweep must then do.
struct Case<'a> {
    in_url: &'a str,
    variables: &'a [(&'a str, &'a str)],
    status: i32,
    shows: &'a str,
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn slow_ryu_is_reached_over_https_with_either_credential_and_none_is_shown() {
    let lab = Lab::up(TRIANGLE, &[]);
    lab.fault(&["remove", "s1", "ip,nw_dst=10.0.2.0/24"]);
    let [certificate, key, page] =
        ["certificate.pem", "key.pem", "page.html"].map(|name| lab.dir.join(name));
    let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN=ryu \
                   -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=critical,CA:false";
    stdout(
        Command::new("openssl")
            .args(request.split_whitespace())
            .arg("-out")
            .arg(&certificate)
            .arg("-keyout")
            .arg(&key),
    );
    let mut proxy = Command::new("python3");
    // The second is `ada:s3cret`.
    proxy
        .args(["tests/live/proxy.py", &lab.url])
        .args([&certificate, &key])
        .args(["Bearer s3cret", "Basic YWRhOnMzY3JldA=="]);
    let mut proxy = proxy
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let port = BufReader::new(proxy.stdout.take().unwrap())
        .lines()
        .next()
        .unwrap()
        .unwrap();
    let token = ("OFPROBE_RYU_TOKEN", "s3cret");
    let cases = [
        Case {
            in_url: "",
            variables: &[("SSL_CERT_FILE", "/dev/null"), token],
            status: 2,
            shows: "invalid peer certificate",
        },
        Case {
            in_url: "ada:s3cret2@",
            variables: &[],
            status: 2,
            shows: "401 Unauthorized; check OFPROBE_RYU_USER or OFPROBE_RYU_TOKEN",
        },
        Case {
            in_url: "ada:s3cret@",
            variables: &[],
            status: 1,
            shows: "missing-rule",
        },
        Case {
            in_url: "",
            variables: &[("OFPROBE_RYU_USER", "ada:s3cret")],
            status: 1,
            shows: "missing-rule",
        },
        Case {
            in_url: "",
            variables: &[token],
            status: 1,
            shows: "missing-rule",
        },
    ];
    let mut outcomes = Vec::new();
    for case in &cases {
        let url = format!("https://{}127.0.0.1:{port}/ryu", case.in_url);
        let output = ofprobe()
            .args(["sweep", "--ryu", &url, "--html"])
            .arg(&page)
            .env("SSL_CERT_FILE", &certificate)
            .env("OFPROBE_LOG", "trace")
            .envs(case.variables.iter().copied())
            .output()
            .unwrap();
        let saved = std::fs::read(&page).unwrap_or_default();
        outcomes.push((
            output.status.code(),
            text(&[output.stdout, output.stderr, saved].concat()),
        ));
    }
    proxy.kill().and_then(|()| proxy.wait()).unwrap();
    for (case, (status, shown)) in cases.iter().zip(outcomes) {
        assert!(
            status == Some(case.status) && shown.contains(case.shows),
            "{shown}"
        );
        assert!(
            !shown.contains("s3cret") && !shown.contains("YWRh"),
            "{shown}"
        );
    }
}
