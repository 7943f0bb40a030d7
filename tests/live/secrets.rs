//! Ryu behind HTTPS with authentication.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use crate::harness::{Lab, TRIANGLE, ofprobe, stdout, text};

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn ryu_is_reached_over_https_with_either_credential_and_none_is_shown() {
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
    let sweep = |credentials: &str, variables: &[(&str, &str)]| {
        let mut command = ofprobe();
        command
            .args([
                "sweep",
                "--ryu",
                &format!("https://{credentials}127.0.0.1:{port}/ryu"),
                "--html",
            ])
            .arg(&page);
        let output = command
            .env("SSL_CERT_FILE", &certificate)
            .env("OFPROBE_LOG", "trace")
            .envs(variables.iter().copied())
            .output()
            .unwrap();
        (
            output.status.code(),
            text(
                &[
                    output.stdout,
                    output.stderr,
                    std::fs::read(&page).unwrap_or_default(),
                ]
                .concat(),
            ),
        )
    };
    let outcomes = [
        (
            sweep(
                "",
                &[
                    ("SSL_CERT_FILE", "/dev/null"),
                    ("OFPROBE_RYU_TOKEN", "s3cret"),
                ],
            ),
            2,
            "invalid peer certificate",
        ),
        (
            sweep("ada:s3cret2@", &[]),
            2,
            "401 Unauthorized; check OFPROBE_RYU_USER or OFPROBE_RYU_TOKEN",
        ),
        (sweep("ada:s3cret@", &[]), 1, "missing-rule"),
        (
            sweep("", &[("OFPROBE_RYU_USER", "ada:s3cret")]),
            1,
            "missing-rule",
        ),
        (
            sweep("", &[("OFPROBE_RYU_TOKEN", "s3cret")]),
            1,
            "missing-rule",
        ),
    ];
    proxy.kill().and_then(|()| proxy.wait()).unwrap();
    for ((status, shown), expected, words) in outcomes {
        assert!(status == Some(expected) && shown.contains(words), "{shown}");
        assert!(
            !shown.contains("s3cret") && !shown.contains("YWRh"),
            "{shown}"
        );
    }
}
