//! `ofprobe demo --serve`.

use std::io::{BufRead, BufReader};
use std::path::Path;

use nix::sys::signal::Signal;

use super::harness::http;
use crate::harness::{eventually, ofprobe, signal, stdout};

/// Skips lines until one has `marker`, and returns the rest of that line.
fn text_after(lines: &mut impl Iterator<Item = String>, marker: &str) -> String {
    let rest = lines.find_map(|line| Some(line.split_once(marker)?.1.to_owned()));
    rest.unwrap()
}

fn await_open_errors(address: &str, count: usize) {
    let line = format!("ofprobe_open_findings{{severity=\"error\"}} {count}\n");
    eventually(&line, || {
        let (_, metrics) = http(address, "GET /metrics", &[], "");
        metrics.contains(&line)
    });
}

#[test]
#[ignore = "needs Open vSwitch and Ryu"]
fn slow_the_demo_can_be_served_and_mended() {
    let mut demo = ofprobe()
        .args(["demo", "--serve", "--listen", "127.0.0.1:0"])
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(demo.stdout.take().unwrap())
        .lines()
        .map(Result::unwrap);
    let address = text_after(&mut lines, "The service is at http://");
    let mend = text_after(&mut lines, "run: ofprobe ");
    await_open_errors(&address, 3);
    stdout(ofprobe().args(mend.split(' ')));
    await_open_errors(&address, 0);
    signal(&demo, Signal::SIGINT);
    assert!(demo.wait().unwrap().success() && !Path::new(mend.split(' ').nth(2).unwrap()).exists());
}
