//! Input past a limit is refused with that limit, and input built to be hard does not hang.

use std::io::{BufRead, BufReader, Write};
use std::net::{Ipv6Addr, TcpListener};
use std::path::Path;
use std::process::{Command, Output};

use serde_json::Value;

fn ofprobe(arguments: &[&str], path: impl AsRef<Path>) -> Output {
    Command::new(env!("CARGO_BIN_EXE_ofprobe"))
        .args(arguments)
        .arg(path.as_ref())
        .output()
        .unwrap()
}

fn file(text: &str) -> tempfile::NamedTempFile {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(text.as_bytes()).map(|()| file).unwrap()
}

#[track_caller]
fn assert_refused(output: Output, words: &str) {
    let error = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.code() == Some(2) && error.contains(words) && error.len() < 1000,
        "{:.1000}",
        error
    );
}

#[test]
fn files_past_a_limit_are_refused() {
    let sparse = file("");
    sparse.as_file().set_len(1 << 40).unwrap();
    assert_refused(
        ofprobe(&["check"], sparse),
        "larger than the limit of 256 MiB",
    );
    assert_refused(
        ofprobe(&["check"], "/dev/zero"),
        "larger than the limit of 256 MiB",
    );
    assert_refused(
        ofprobe(&["check"], file(&"actions=\n".repeat(2_000_001))),
        "limit of 2000000 rules",
    );
    assert_refused(
        ofprobe(
            &["check"],
            file(&format!("actions={}", "1,".repeat(600_000))),
        ),
        "1:1: the line is longer",
    );
    let nested = format!(
        "actions={}1{}",
        "write_actions(".repeat(30_000),
        ")".repeat(30_000)
    );
    assert_refused(ofprobe(&["check"], file(&nested)), ":1:");
    assert_refused(
        ofprobe(
            &["check"],
            file(&format!("{{\"1\": {}", "[".repeat(100_000))),
        ),
        "not a reply of Ryu",
    );
    assert_refused(ofprobe(&["compose"], "(".repeat(100_000)), "");
    assert_refused(
        ofprobe(&["check"], "http://ada:s3cret@127.0.0.1"),
        "a URL is not a path",
    );
}

#[test]
fn a_reply_without_end_is_refused() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        let (mut stream, _) = listener.accept().unwrap();
        BufReader::new(&stream)
            .lines()
            .find(|line| line.as_ref().unwrap().is_empty());
        stream
            .write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 999999999999\r\n\r\n")
            .unwrap();
        while stream.write_all(&[b' '; 1 << 16]).is_ok() {}
    });
    assert_refused(
        ofprobe(&["sweep", "--ryu"], url),
        "sent a reply of over 256 MiB",
    );
}

#[test]
fn resubmits_that_multiply_are_given_up() {
    let flows: String = (0..40)
        .map(|table| {
            format!(
                "table={table},actions=resubmit(,{0}),resubmit(,{0})\n",
                table + 1
            )
        })
        .collect();
    let plan: Value =
        serde_json::from_slice(&ofprobe(&["plan", "--json"], file(&flows)).stdout).unwrap();
    assert_eq!(
        (
            &plan["summary"]["unverified"],
            &plan["unverified"][0]["reason"]
        ),
        (&40.into(), &"too-complex".into())
    );
}

/// A bit says that a pigeon is in a hole. The rules take each address in which two share a hole or one has
/// none. With eleven pigeons and ten holes that is every address, which only trying them all can show.
#[test]
fn a_table_that_makes_subtraction_explode_leaves_a_rule_unverified() {
    let bit = |pigeon: u32, hole: u32| 1u128 << (10 * pigeon + hole);
    let pairs = (0..10).flat_map(|hole| {
        (0..11).flat_map(move |a| (0..a).map(move |b| bit(a, hole) | bit(b, hole)))
    });
    let homeless = (0..11).map(|pigeon| [0, (0..10).map(|hole| bit(pigeon, hole)).sum()]);
    let rule = |(matches, priority): ([u128; 2], u16)| {
        let [value, mask] = matches.map(Ipv6Addr::from_bits);
        format!("priority={priority},ipv6,ipv6_dst={value}/{mask} actions=drop\n")
    };
    let rules = pairs
        .map(|both| [both, both])
        .chain(homeless)
        .zip((2..1000).rev())
        .map(rule);
    let flows = rules.collect::<String>() + "priority=1,ipv6 actions=drop\n";
    let plan: Value =
        serde_json::from_slice(&ofprobe(&["plan", "--json", "--seed", "1"], file(&flows)).stdout)
            .unwrap();
    let last = plan["unverified"].as_array().unwrap().last().unwrap();
    assert_eq!(
        (&last["rule"]["priority"], &last["reason"]),
        (&1.into(), &"too-complex".into())
    );
}
