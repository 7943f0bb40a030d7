//! Tunnels are not modelled, so no command may claim to know what a tunnel would decide.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};

/// Three switches in a line. Port 2 leads on to the next, and port 9 to a host.
const TOPOLOGY: &str = "
links = [['s1:2', 's2:1'], ['s2:2', 's3:1']]
switch = [
    {name = 's1', dpid = 1, ports = [9]},
    {name = 's2', dpid = 2, ports = [9]},
    {name = 's3', dpid = 3, ports = [9]},
]";
const SUITE: &str = "flow = [{from = 's1:9', packet = 'ip', isolated_from = ['s2:9', 's3:9']}]";

const SETS_ID: &str = "in_port=9,ip actions=set_tunnel:5,output:2";
const FORWARDS: &str = "in_port=1,ip actions=output:2";
const DELIVERS_BY_ID: &str = "in_port=1,tun_id=5 actions=output:9";
const DROPS: &str = "actions=drop";

/// Runs a command in a folder that holds the network, and returns its JSON.
fn run(flows: [&str; 3], arguments: &str) -> Value {
    let folder = tempfile::tempdir().unwrap();
    let network = folder.path().join("net");
    fs::create_dir(&network).unwrap();
    fs::write(folder.path().join("suite.toml"), SUITE).unwrap();
    fs::write(network.join("topology.toml"), TOPOLOGY).unwrap();
    for (name, flows) in ["s1.flows", "s2.flows", "s3.flows"].into_iter().zip(flows) {
        fs::write(network.join(name), flows).unwrap();
    }
    let output = Command::new(env!("CARGO_BIN_EXE_ofprobe"))
        .current_dir(folder.path())
        .args(arguments.split(' '))
        .arg("--json")
        .output()
        .unwrap();
    let errors = String::from_utf8_lossy(&output.stderr);
    serde_json::from_slice(&output.stdout).expect(&errors)
}

fn isolation_status(flows: [&str; 3]) -> Value {
    run(flows, "verify net suite.toml")["flows"][0]["status"].take()
}

#[test]
fn a_flow_that_depends_on_a_tunnel_is_undecided() {
    let copies_to_id = "ip actions=move:NXM_OF_IP_DST[]->NXM_NX_TUN_ID[0..31],output:2";
    let sets_destination = "ip actions=set_field:192.0.2.1->tun_dst,output:2";
    let copies_from_id = "actions=move:NXM_NX_TUN_ID[0..31]->NXM_NX_REG0[],goto_table:1\n\
                          table=1,reg0=5 actions=output:9";
    for flows in [
        [SETS_ID, DELIVERS_BY_ID, DROPS],
        [SETS_ID, FORWARDS, DELIVERS_BY_ID],
        [SETS_ID, copies_from_id, DROPS],
        [copies_to_id, DELIVERS_BY_ID, DROPS],
        [sets_destination, DROPS, DROPS],
    ] {
        assert_eq!(isolation_status(flows), "undecided", "{flows:?}");
    }
}

#[test]
fn a_flow_is_decided_if_no_tunnel_could_change_it() {
    assert_eq!(isolation_status([SETS_ID, FORWARDS, DROPS]), "passed");
    assert_eq!(
        isolation_status([SETS_ID, "ip actions=output:9", DROPS]),
        "failed"
    );
    assert_eq!(
        isolation_status(["ip actions=output:2", DELIVERS_BY_ID, DROPS]),
        "passed"
    );
}

#[test]
fn reach_trace_and_check_stop_at_a_tunnel() {
    let flows = [SETS_ID, DELIVERS_BY_ID, DROPS];

    let reach = run(flows, "reach net --from s1:9 --to s2:9");
    assert_eq!(reach["paths"][0]["hops"], json!(["s1:9", "s2:1"]));
    assert!(
        reach["paths"][0]["unknown"]
            .as_str()
            .unwrap()
            .contains("tunnel")
    );

    let trace = run(flows, "trace net --from s1:9 --packet ip");
    assert_eq!(
        trace["result"],
        "by the tables, it meets something that cannot be followed"
    );

    // The table miss on s2 is no black hole, and the rule for the tunnel is not unreached.
    let check = run(flows, "check net");
    assert_eq!(check["findings"], json!([]));
    assert!(check["notes"].to_string().contains("tunnel"));
}
