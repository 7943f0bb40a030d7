//! Input past a limit is refused with a message that names the limit, and input that is built to be
//! hard does not hang.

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
    file.write_all(text.as_bytes()).unwrap();
    file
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
    assert_refused(
        ofprobe(&["check"], file(&nested)),
        ":1:23: unknown action `write_actions`",
    );
    assert_refused(
        ofprobe(
            &["check"],
            file(&format!("{{\"1\": {}", "[".repeat(100_000))),
        ),
        "not a reply of Ryu",
    );
    assert_refused(
        ofprobe(&["compose"], "(".repeat(100_000)),
        "the expression, column 257: too many files and brackets",
    );
    assert_refused(
        ofprobe(&["lab", "up"], "http://ada:s3cret@127.0.0.1"),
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
fn resubmits_that_multiply_leave_their_rules_unverified() {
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
    assert_eq!(plan["summary"]["unverified"], 40);
    assert_eq!(plan["unverified"][0]["reason"], "too-complex");
}

const HOLES: u32 = 10;
const PIGEONS: u32 = HOLES + 1;

/// Returns the bit of an IPv6 address that says that this pigeon is in this hole.
fn pigeon_bit(pigeon: u32, hole: u32) -> u128 {
    1 << (HOLES * pigeon + hole)
}

/// Returns matches, each a value and a mask, for every address in which two pigeons share a hole or
/// a pigeon has no hole. There are more pigeons than holes, so together they cover all addresses,
/// but only an exhaustive search can show that.
fn pigeonhole_matches() -> Vec<(u128, u128)> {
    let mut matches = Vec::new();
    for hole in 0..HOLES {
        for pigeon in 0..PIGEONS {
            for other in 0..pigeon {
                let both = pigeon_bit(pigeon, hole) | pigeon_bit(other, hole);
                matches.push((both, both));
            }
        }
    }
    for pigeon in 0..PIGEONS {
        let all_holes = (0..HOLES).map(|hole| pigeon_bit(pigeon, hole)).sum();
        matches.push((0, all_holes));
    }
    matches
}

#[test]
fn a_table_that_makes_subtraction_explode_leaves_a_rule_unverified() {
    let mut flows = String::new();
    for ((value, mask), priority) in pigeonhole_matches().into_iter().zip((2..1000).rev()) {
        let value = Ipv6Addr::from_bits(value);
        let mask = Ipv6Addr::from_bits(mask);
        flows += &format!("priority={priority},ipv6,ipv6_dst={value}/{mask} actions=drop\n");
    }
    flows += "priority=1,ipv6 actions=drop\n";

    let output = ofprobe(&["plan", "--json", "--seed", "1"], file(&flows));
    let plan: Value = serde_json::from_slice(&output.stdout).unwrap();
    let last = plan["unverified"].as_array().unwrap().last().unwrap();
    assert_eq!(last["rule"]["priority"], 1);
    assert_eq!(last["reason"], "too-complex");
}
