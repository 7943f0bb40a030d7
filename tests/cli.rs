//! The commands that need no network.

use std::collections::BTreeSet;
use std::io::Write;
use std::process::{Command, Output, Stdio};

use serde_json::Value;
use tempfile::TempDir;

fn ofprobe(arguments: &[&str]) -> Output {
    Command::new(env!("CARGO_BIN_EXE_ofprobe"))
        .args(arguments)
        .output()
        .unwrap()
}

fn json(arguments: &[&str]) -> Value {
    let output = ofprobe(arguments);
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    serde_json::from_slice(&output.stdout).unwrap()
}

#[track_caller]
fn assert_fails(arguments: &[&str], message: &str) {
    let output = ofprobe(arguments);
    let error = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.code() == Some(2) && output.stdout.is_empty() && error.contains(message),
        "{error}"
    );
}

/// Returns the path of a file in a temporary folder, as an argument for a command.
fn path_in(folder: &TempDir, name: &str) -> String {
    folder.path().join(name).display().to_string()
}

fn plan_of_s1(seed: &str) -> Value {
    json(&[
        "plan",
        "topologies/triangle",
        "--json",
        "--switch",
        "s1",
        "--seed",
        seed,
    ])
}

#[test]
fn a_plan_has_the_documented_fields_and_depends_on_the_seed_alone() {
    let plan = plan_of_s1("1");
    assert_eq!(plan, plan_of_s1("1"));
    assert_ne!(plan["probes"], plan_of_s1("2")["probes"]);
    assert_eq!(plan["summary"]["rules"], 7);
    assert_eq!(plan["summary"]["unverified"], 0);
    assert_eq!(plan["summary"]["catch_rules"], 2);
    let probe = &plan["probes"][0];
    assert!(
        probe["switch"] == "s1"
            && probe["in_port"].is_u64()
            && const_hex::decode(probe["frame"].as_str().unwrap()).is_ok()
    );
    let mut fields: Vec<&String> = probe["rules"][0].as_object().unwrap().keys().collect();
    fields.sort();
    assert_eq!(
        fields,
        ["actions", "cookie", "match", "priority", "switch", "table"]
    );
}

#[test]
fn mistakes_give_status_2_and_their_cause() {
    let closed = std::net::TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap();
    assert_fails(
        &["sweep", "--ryu", &format!("http://user:secret@{closed}")],
        &format!("cannot reach Ryu at http://{closed}: Connection refused"),
    );
    assert_fails(
        &["sweep", "--ryu", "ftp://127.0.0.1"],
        "Ryu is named by the URL of its REST API",
    );
    assert_fails(
        &["sweep", "topologies/triangle"],
        "this needs a live network",
    );
    assert_fails(
        &["sweep", "topologies/triangle", "--lease", "10ms"],
        "the lease must be from 1s",
    );
    assert_fails(
        &["plan", "topologies/triangle", "--dscp", "0"],
        "DSCP 0 cannot be a marker",
    );
    assert_fails(&["plan", "topologies"], "it has no topology.toml");
}

#[test]
fn a_lab_never_takes_or_deletes_a_directory_that_holds_other_files() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().to_str().unwrap();
    let file = dir.path().join("notes.txt");
    std::fs::write(&file, "mine").unwrap();
    assert_fails(
        &["lab", "up", "topologies/triangle", "--dir", path],
        "a lab needs an empty directory",
    );
    assert!(ofprobe(&["lab", "down", "--dir", path]).status.success() && file.exists());
}

/// Runs ofprobe with `input` on its standard input.
fn piped(arguments: &[&str], input: &[u8]) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_ofprobe"));
    let mut child = command
        .args(arguments)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    child.stdin.take().unwrap().write_all(input).unwrap();
    child.wait_with_output().unwrap()
}

fn plan_of_input(input: &[u8]) -> String {
    let output = piped(&["plan", "-", "--json", "--seed", "1"], input);
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn the_same_tables_give_the_same_plan_however_they_were_saved() {
    let plain = "priority=9,tcp,in_port=1,tp_dst=80 actions=output:2\npriority=1 actions=drop\n";
    let dump = "me@host:~$ sudo ovs-ofctl --names dump-flows s1\r\n\
        NXST_FLOW reply (xid=0x4):\r\n \
        cookie=0x0, duration=1s, table=0, n_packets=0, n_bytes=0, \
        \x1b[1mpriority=\x1b[m1 actions=drop\r\n\r\n \
        cookie=0x0, table=0, priority=9,tcp,in_port=\"s1-eth1\",tp_dst=80 \
        actions=output:\"s1-eth2\"\r\nme@host:~$ ";
    let utf16: Vec<u8> = format!("\u{feff}{}", plain.to_uppercase())
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();

    assert!(plan_of_input(plain.as_bytes()).contains("\"verified\": 2"));
    assert_eq!(
        plan_of_input(dump.as_bytes()),
        plan_of_input(plain.as_bytes())
    );
    assert_eq!(plan_of_input(&utf16), plan_of_input(plain.as_bytes()));

    let error = piped(
        &["plan", "-"],
        b"ip actions=drop\n  ip,nw_dst=10.0.0/8 actions=drop",
    )
    .stderr;
    assert!(
        String::from_utf8(error)
            .unwrap()
            .starts_with("error: stdin:2:13: nw_dst: `10.0.0/8` is not an address")
    );
}

#[test]
fn the_capture_file_holds_the_planned_frames() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("probes.pcap");
    let plan = json(&[
        "plan",
        "topologies/pipeline",
        "--json",
        "--pcap",
        path.to_str().unwrap(),
    ]);
    let mut reader = pcap_file::pcap::PcapReader::new(std::fs::File::open(path).unwrap()).unwrap();
    for probe in plan["probes"].as_array().unwrap() {
        assert_eq!(
            probe["frame"],
            const_hex::encode(reader.next_packet().unwrap().unwrap().data())
        );
    }
    assert!(reader.next_packet().is_none() && plan["summary"]["probes"].as_u64() > Some(30));
}

#[test]
fn diff_shows_rules_and_the_traffic_whose_fate_changed() {
    let flows = std::fs::read_to_string("topologies/triangle/s1.flows").unwrap();
    let changed = flows
        .replace(
            "10.0.3.0/24 actions=output:3",
            "10.0.3.0/24 actions=output:2",
        )
        .replace("set_field:10.0.2.80->ip_dst", "mod_nw_dst:10.0.2.80");
    let output = piped(
        &["diff", "topologies/triangle", "-", "--switch", "s1"],
        changed.as_bytes(),
    );
    let expected = "\
~ s1: table=0,priority=100,ip,nw_dst=10.0.3.0/24 actions=output:2  (was output:3)

detour at s1: ip,nw_dst=10.0.3.0/24
   = except: tcp,nw_dst=10.0.3.0/24,tp_dst=23
   = before: out of port 3 to s3:2
   = after:  out of port 2 to s2:2

0 rules added, 0 removed, 1 changed; 0 groups changed; 1 kind of traffic treated differently
";
    assert_eq!(
        (
            output.status.code(),
            String::from_utf8_lossy(&output.stdout)
        ),
        (Some(1), expected.into())
    );
}

/// Adds a rule for 10.1.2.171 to a switch of the fat tree, and returns the heading that `diff`
/// gives to the affected traffic.
fn effect_of_new_rule(switch: &str, actions: &str) -> String {
    let old_flows = std::fs::read_to_string(format!("topologies/fat-tree/{switch}.flows")).unwrap();
    let flows = format!("priority=32,ip,nw_dst=10.1.2.171 actions={actions}\n{old_flows}");
    let output = piped(
        &["diff", "topologies/fat-tree", "-", "--switch", switch],
        flows.as_bytes(),
    );
    let text = String::from_utf8(output.stdout).unwrap();
    text.lines().nth(2).unwrap().to_owned()
}

/// No host has 10.1.2.171, so its packets are dropped whichever way they go.
#[test]
fn traffic_that_is_dropped_anyway_has_a_detour_only_if_it_gets_as_far() {
    assert_eq!(
        effect_of_new_rule("agg11", "output:1"),
        "drop at agg11: ip,nw_dst=10.1.2.171"
    );
    assert_eq!(
        effect_of_new_rule("edge11", "output:4"),
        "detour at edge11: ip,nw_dst=10.1.2.171"
    );
}

#[test]
fn a_snapshot_replaces_another_only_when_told_to_and_keeps_other_files() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().to_str().unwrap();
    assert_eq!(
        json(&["snapshot", "topologies/pipeline", path, "--json"])["summary"]["groups"],
        4
    );
    assert_eq!(
        ofprobe(&["diff", "topologies/pipeline", path]).stdout,
        b"no differences\n"
    );
    std::fs::write(dir.path().join("notes.txt"), "mine").unwrap();
    assert_fails(
        &["snapshot", "topologies/triangle", path],
        "the folder is not empty",
    );
    json(&["snapshot", "topologies/triangle", path, "--json", "--force"]);
    assert_eq!(
        ofprobe(&["diff", "topologies/triangle", path]).stdout,
        b"no differences\n"
    );
    assert!(dir.path().join("notes.txt").exists());
}

#[test]
fn a_switch_that_cannot_be_reached_gives_its_cause() {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let target = format!("tcp:{}", listener.local_addr().unwrap());
    let old_switch = std::thread::spawn(move || {
        let mut stream = listener.accept().unwrap().0;
        let hello_with_only_12 = [3, 0, 0, 16, 0, 0, 0, 1, 0, 1, 0, 8, 0, 0, 0, 1 << 3];
        stream.write_all(&hello_with_only_12).unwrap();
        std::io::copy(&mut stream, &mut std::io::sink()).unwrap();
    });
    assert_fails(
        &["sweep", "--connect", &target],
        "it speaks OpenFlow 1.2, and ofprobe needs 1.0, 1.3, 1.4 or 1.5",
    );
    old_switch.join().unwrap();
    assert_fails(
        &["sweep", "--connect", "unix:absent.sock"],
        "cannot reach the switch at unix:absent.sock: No such file",
    );
    assert_fails(
        &["sweep", "--connect", "ssl:127.0.0.1:1"],
        "needs --private-key, --certificate and --ca-cert",
    );
    assert_fails(&["sweep", "--listen", "6653"], "is not an address");
    assert_fails(&["sweep"], "name one network");
    assert_fails(
        &["check", "topologies/triangle", "--expect", "3"],
        "counts the switches of --ryu or --listen",
    );
    assert_fails(&["verify", "topologies/triangle"], "the suite's file last");
}

/// Returns the rules that a plan of the fat tree covers, and its number of probes.
fn coverage(method: &str) -> (BTreeSet<String>, usize) {
    let plan = json(&["plan", "topologies/fat-tree", "--json", "--method", method]);
    let probes = plan["probes"].as_array().unwrap();
    let rules = probes
        .iter()
        .flat_map(|probe| probe["rules"].as_array().unwrap());
    (rules.map(Value::to_string).collect(), probes.len())
}

#[test]
fn a_path_plan_covers_the_same_rules_with_fewer_probes() {
    let (all_rules, _) = coverage("rule");
    for method in ["hedge", "open"] {
        let (rules, probes) = coverage(method);
        assert_eq!(rules, all_rules, "{method}");
        assert!(
            probes * 2 < rules.len(),
            "{probes} probes cover {} rules",
            rules.len()
        );
    }
}

#[test]
fn a_trace_on_files_predicts() {
    let trace = json(&[
        "trace",
        "topologies/triangle",
        "--json",
        "--from",
        "s1:1",
        "--packet",
        "tcp,nw_dst=10.0.0.80,tp_dst=80",
    ]);
    assert_eq!(
        trace["expected"][0]["outputs"],
        serde_json::json!([{"port": 2, "to": "s2:2", "rewrite": ["nw_dst=10.0.2.80"]}])
    );
    assert!(
        trace["result"] == "by the tables, it gets to s2:1"
            && trace["observed"] == serde_json::json!([])
    );
    assert_fails(
        &[
            "trace",
            "topologies/triangle",
            "--from",
            "s1:7",
            "--packet",
            "ip",
        ],
        "port 7",
    );
    assert_fails(
        &[
            "trace",
            "topologies/triangle",
            "--from",
            "s1:1",
            "--packet",
            "ip,nw_dts=1.2.3.4",
        ],
        "nw_dts",
    );
}

#[test]
fn the_example_suites_hold() {
    for name in ["triangle", "fat-tree"] {
        let summary = &json(&[
            "verify",
            &format!("topologies/{name}"),
            &format!("probes/{name}.toml"),
            "--json",
        ])["summary"];
        assert!(
            summary["passed"] == summary["flows"] && summary["flows"] != 0,
            "{summary}"
        );
    }
}

#[test]
fn a_suite_is_checked_for_every_packet() {
    let folder = tempfile::tempdir().unwrap();
    let suite = path_in(&folder, "suite.toml");
    let junit = path_in(&folder, "results.xml");
    let verify = [
        "verify",
        "topologies/triangle",
        &suite,
        "--json",
        "--junit",
        &junit,
    ];
    // In each case, a part of the flow breaks the assertion. The failure must show a packet of it.
    for (from, packet, assertion, in_packet) in [
        (
            "s1:1",
            "ip,nw_dst=10.0.3.0/24",
            "reaches = 's3:1'",
            "tp_dst=23",
        ),
        (
            "s3:1",
            "ip,nw_dst=10.0.2.0/24",
            "avoids = 's1'",
            "udp_dst=5060",
        ),
        (
            "s3:1",
            "ip,nw_dst=10.0.2.0/24",
            "path = ['s3', 's2']",
            "udp_dst=5060",
        ),
        (
            "s3:1",
            "udp,nw_dst=10.0.2.0/24",
            "passes = 's1'",
            "nw_dst=10.0.2.",
        ),
        ("s1", "ip,nw_dst=10.0.0.0/24", "dropped = true", "tp_dst=80"),
        (
            "s1",
            "ip,nw_dst=224.0.0.0/4",
            "isolated_from = 's3'",
            "nw_dst=239.1.1.1",
        ),
    ] {
        std::fs::write(
            &suite,
            format!(
                "[[flow]]\nname = '<a> & b'\n\
                 from = '{from}'\npacket = '{packet}'\n{assertion}"
            ),
        )
        .unwrap();
        let output = ofprobe(&verify);
        let flow = &serde_json::from_slice::<Value>(&output.stdout).unwrap()["flows"][0];
        assert!(
            output.status.code() == Some(1) && flow["packet"].as_str().unwrap().contains(in_packet),
            "{assertion}: {flow}"
        );
        let xml = std::fs::read_to_string(&junit).unwrap();
        assert!(
            xml.contains("<failure") && xml.contains("name=\"&lt;a&gt; &amp; b\""),
            "{xml}"
        );
    }
    std::fs::write(
        &suite,
        "[[flow]]\nfrom = 's1'\npacket = 'ip'\nreaches = 's9'",
    )
    .unwrap();
    assert_fails(&verify, "suite.toml:4:11");
}

/// Runs `check`. Returns its exit status, and each finding as its kind and its rule's priority.
fn check(arguments: &[&str]) -> (i32, Vec<String>) {
    let output = ofprobe(&[&["check", "--json"], arguments].concat());
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    let mut findings = Vec::new();
    for finding in report["findings"].as_array().unwrap() {
        let kind = finding["kind"].as_str().unwrap();
        findings.push(format!("{kind} {}", finding["rule"]["priority"]));
    }
    (output.status.code().unwrap(), findings)
}

#[test]
fn findings_are_chosen_by_kind_and_by_baseline() {
    let folder = tempfile::tempdir().unwrap();
    let flows = path_in(&folder, "s.flows");
    let baseline = path_in(&folder, "known.json");
    let table = "priority=9,tcp actions=1\n\
                 priority=8,tcp,tp_dst=22 actions=drop\n\
                 priority=1,ip actions=2\n";
    std::fs::write(&flows, table).unwrap();
    assert_eq!(check(&[&flows]), (1, vec!["shadowing 8".into()]));
    assert_eq!(
        check(&[&flows, "--all"]).1,
        ["shadowing 8", "generalization 1"]
    );
    assert_eq!(
        check(&[&flows, "--kind", "generalization,loop"]),
        (0, vec!["generalization 1".into()])
    );
    assert_eq!(check(&[&flows, "--ignore-kind", "shadowing"]), (0, vec![]));

    std::fs::write(&baseline, ofprobe(&["check", "--json", &flows]).stdout).unwrap();
    assert_eq!(check(&[&flows, "--baseline", &baseline]), (0, vec![]));
    std::fs::write(
        &flows,
        format!("{table}priority=7,tcp,tp_dst=23 actions=drop"),
    )
    .unwrap();
    assert_eq!(
        check(&[&flows, "--baseline", &baseline]),
        (1, vec!["shadowing 7".into()])
    );
    assert_fails(&["check", &flows, "--baseline", &flows], "not JSON");
    assert_fails(&["check", &flows, "--kind", "shadow"], "shadowing");
}

/// Works like [`check`], for proposed changes to the fat tree.
fn check_changes(changes: &str) -> (i32, Vec<String>) {
    let folder = tempfile::tempdir().unwrap();
    let path = path_in(&folder, "changes");
    std::fs::write(&path, changes).unwrap();
    check(&["topologies/fat-tree", "--with", &path])
}

#[test]
fn proposed_changes_give_only_the_findings_that_they_add() {
    assert_eq!(
        check_changes("[edge11]\nadd priority=40,tcp,nw_dst=10.1.1.1 actions=drop"),
        (0, vec![])
    );
    assert_eq!(
        check_changes("[edge11]\npriority=30,tcp,nw_dst=10.1.1.1 actions=drop"),
        (1, vec!["shadowing 30".into()])
    );
    assert_eq!(
        check_changes("[edge11]\nmodify ip,nw_dst=10.1.1.1 actions=7"),
        (1, vec!["black-hole 32".into()])
    );
    assert_eq!(
        check_changes("[edge11]\ndelete_strict ip,nw_dst=10.1.1.0/24"),
        (0, vec![])
    );
    // The two switches above edge11 can no longer send down through it, and lose half of the
    // traffic that came up from it.
    assert_eq!(
        check_changes("[edge11]\ndelete ip,nw_dst=10.0.0.0/8"),
        (
            1,
            Vec::from(
                ["black-hole 24", "black-hole 24", "partial 8", "partial 8"].map(String::from)
            )
        )
    );
}

#[test]
fn a_mistake_in_proposed_changes_gives_its_line() {
    let folder = tempfile::tempdir().unwrap();
    let path = path_in(&folder, "changes");
    std::fs::write(&path, "[edge11]\n\nip,nw_dts=1.2.3.4 actions=1").unwrap();
    assert_fails(
        &["check", "topologies/fat-tree", "--with", &path],
        "changes:3: ",
    );
}

/// Returns the paths that `reach` finds from s3:1 to s2 in the triangle.
fn paths_to_s2(more_arguments: &[&str]) -> Value {
    let mut arguments = vec!["reach", "topologies/triangle", "--json"];
    arguments.extend(["--from", "s3:1", "--to", "s2"]);
    arguments.extend(more_arguments);
    json(&arguments)["paths"].take()
}

#[test]
fn reach_gives_traffic_and_paths() {
    let calls = "udp,nw_dst=10.0.2.0/24,tp_dst=5060";
    let all = paths_to_s2(&[]);
    let by_s1 = paths_to_s2(&["--via", "s1"]);
    assert_eq!(
        by_s1[0]["hops"],
        serde_json::json!(["s3:1", "s1:3", "s2:2"])
    );
    assert_eq!(
        by_s1[0]["traffic"],
        serde_json::json!([{"match": calls, "except": []}])
    );
    assert_eq!(
        all[1]["traffic"],
        serde_json::json!([{"match": "ip,nw_dst=10.0.2.0/24", "except": [calls]}])
    );
    assert_eq!(
        paths_to_s2(&["--via", "s1", "--packet", "tcp"]),
        serde_json::json!([])
    );
}

#[test]
fn a_mistake_in_a_composition_gives_its_column() {
    assert_fails(&["compose", "a >> (b + c"], "column 12: expected `)`");
    assert_fails(&["compose", "a > b"], "column 3: expected `>>`");
    assert_fails(&["compose", &"(".repeat(50_000)], "too many");
    assert_fails(
        &["compose", "topologies/pipeline/s1.flows"],
        "cannot compose",
    );
}
