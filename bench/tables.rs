//! Planning and checking, with no network.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::Command;

use ofprobe::internals::Loaded;
use rand::prelude::*;
use serde_json::Value;
use tempfile::TempDir;

use crate::measure::Target::{AtLeast, AtMost};
use crate::measure::{Cost, cost, data, json, median, median_times, ofprobe, ratio, run, seconds};
use crate::{boxes, generate, plot};

fn saved(folder: &TempDir, name: &str, text: &str) -> PathBuf {
    let path = folder.path().join(name);
    std::fs::write(&path, text).map(|()| path).unwrap()
}

fn on(command: &str, path: &Path) -> Command {
    let mut command = ofprobe(&[command, "--json"]);
    command.arg(path);
    command
}

fn parse_flows(file: &Path) {
    run(Command::new("ovs-ofctl").arg("parse-flows").arg(file));
}

/// Plans a table, and tries a sample of the probes against every rule. Returns how many there are.
fn assert_probes_meet_their_rules(file: &Path) -> usize {
    let plan = json(ofprobe(&["plan"]).arg(file));
    let flows = boxes::parse(&std::fs::read_to_string(file).unwrap());
    let probes = plan["probes"].as_array().unwrap();
    assert!(
        plan["summary"]["verified"].as_u64().unwrap() as usize > flows.len() * 9 / 10,
        "{}",
        plan["summary"]
    );
    for probe in probes.iter().step_by(probes.len().div_ceil(2000)) {
        let frame = const_hex::decode(probe["frame"].as_str().unwrap()).unwrap();
        let winner = flows
            .iter()
            .find(|flow| frame[12..14] == [8, 0] && flow.matches.holds(boxes::point(&frame)));
        assert_eq!(
            winner.map(|flow| flow.priority),
            probe["rules"][0]["priority"].as_u64(),
            "{probe}"
        );
    }
    probes.len()
}

/// The summary that ends a plan's JSON, read without keeping the gigabytes before it.
fn plan_summary(path: &Path) -> Value {
    let mut plan = on("plan", path)
        .stdout(std::process::Stdio::piped())
        .spawn()
        .unwrap();
    let end = Command::new("tail")
        .args(["-c", "1000"])
        .stdin(plan.stdout.take().unwrap())
        .output()
        .unwrap();
    assert!(plan.wait().unwrap().success());
    let end = String::from_utf8(end.stdout).unwrap();
    serde_json::from_str::<Value>(&format!("{{{}", &end[end.rfind("\"summary\"").unwrap()..]))
        .unwrap()["summary"]
        .take()
}

pub fn classbench() {
    let folder = tempfile::tempdir().unwrap();
    let sets = ["acl1", "ipc1", "fw1"]
        .into_iter()
        .filter_map(|set| data(&format!("classbench/{set}_10k.flows")));
    for file in sets.chain([saved(
        &folder,
        "generated_10k.flows",
        &generate::access_list(10_000, 1),
    )]) {
        let [ours, theirs] = median_times([&mut || run(&mut on("plan", &file)), &mut || {
            parse_flows(&file)
        }]);
        let name = file.file_stem().unwrap().display();
        let probes = assert_probes_meet_their_rules(&file);
        let megabytes = cost(&on("plan", &file)).megabytes;
        ratio(
            &format!("plan of {name} ({probes} probes, {megabytes:.0} MB) / parse-flows"),
            ours,
            theirs,
            "s",
            AtMost(2.0),
        );
    }
}

pub fn subtraction() {
    const TIMEOUT: std::time::Duration = std::time::Duration::from_secs(10);
    let folder = tempfile::tempdir().unwrap();
    let one_thread = rayon::ThreadPoolBuilder::new()
        .num_threads(1)
        .build()
        .unwrap();
    for (rules, target) in [(3_000, 1.0), (10_000, 20.0)] {
        let text = generate::access_list(rules, 1);
        let file = saved(&folder, "list.flows", &text);
        let flows = boxes::parse(&text);
        let (linear, done) = seconds(|| boxes::witnesses(&flows, TIMEOUT).len());
        let (without_default, witnesses) =
            seconds(|| boxes::witnesses(&flows[..rules - 1], TIMEOUT));
        assert_eq!(witnesses.len(), rules - 1);
        let mut times = Vec::new();
        for _ in 0..5 {
            let network = Loaded::from(&file);
            let (took, unprobed) = seconds(|| one_thread.install(|| network.plan()));
            assert_eq!(
                unprobed,
                witnesses.iter().filter(|point| point.is_none()).count()
            );
            times.push(took);
        }
        let ours = median(times);
        let stopped = if done < rules {
            ", stopped unfinished"
        } else {
            ""
        };
        ratio(
            &format!("linear subtraction{stopped} / planning, {rules} rules, one thread"),
            linear,
            ours,
            "s",
            AtLeast(target),
        );
        println!(
            "  without the default rule, whose list of boxes explodes, \
             it takes {without_default:.4} s: {:.1} times",
            without_default / ours
        );
    }
}

pub fn backbone() {
    let stand_in = generate::fat_tree(4, 192, 1);
    let folder = data("stanford").unwrap_or(stand_in.path().into());
    let entries = folder.read_dir().unwrap();
    let mut files: Vec<PathBuf> = entries.map(|entry| entry.unwrap().path()).collect();
    files.retain(|file| {
        file.extension()
            .is_some_and(|extension| extension == "flows")
    });
    let [ours, theirs] = median_times([&mut || run(&mut on("check", &folder)), &mut || {
        for file in &files {
            parse_flows(file);
        }
    }]);
    let report = json(ofprobe(&["check", "--kind", "loop"]).arg(&folder));
    let rules = report["findings"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|found| found["related"].as_array().unwrap());
    let looping = rules.map(Value::to_string).collect::<BTreeSet<_>>().len();
    assert_eq!(looping, if data("stanford").is_some() { 47 } else { 0 });
    ratio(
        "check of the backbone / parse-flows of its files",
        ours,
        theirs,
        "s",
        AtMost(3.0),
    );
}

/// The costs of `plan` and `check` for each folder, with the given number of threads. Each is the
/// median of three runs, and the cases take turns.
fn costs(cases: &[(&Path, &str)]) -> Vec<[Cost; 2]> {
    let mut runs = vec![[Vec::new(), Vec::new()]; cases.len()];
    for _ in 0..3 {
        for (&(folder, threads), of_case) in cases.iter().zip(&mut runs) {
            for (command, of_command) in ["plan", "check"].into_iter().zip(of_case) {
                of_command.push(cost(on(command, folder).env("RAYON_NUM_THREADS", threads)));
            }
        }
    }
    runs.into_iter()
        .map(|of_case| of_case.map(median_cost))
        .collect()
}

fn median_cost(runs: Vec<Cost>) -> Cost {
    Cost {
        seconds: median(runs.iter().map(|run| run.seconds).collect()),
        megabytes: median(runs.iter().map(|run| run.megabytes).collect()),
    }
}

pub fn scale() {
    const SIZES: [usize; 5] = [100, 300, 1_000, 3_000, 10_000];
    let folders = SIZES.map(|rules| {
        let folder = generate::fat_tree(6, rules, 1);
        // One rule that a wider one hides, which is all that is wrong.
        let file = folder.path().join("c0.flows");
        let flows = std::fs::read_to_string(&file).unwrap();
        let hidden = flows
            .lines()
            .next()
            .unwrap()
            .split_once(" actions")
            .unwrap()
            .0
            .replace("priority=24,ip", "priority=9,tcp");
        std::fs::write(
            &file,
            flows.replace(
                "priority=0 ",
                &format!("{hidden} actions=drop\npriority=0 "),
            ),
        )
        .unwrap();
        let check = json(ofprobe(&["check"]).arg(folder.path()));
        assert!(
            check["summary"]["errors"] == 1
                && check["findings"][0]["kind"] == "shadowing"
                && check["complete"] == true
        );
        assert_eq!(plan_summary(folder.path())["verified"], 45 * rules);
        folder
    });
    let cases = folders
        .iter()
        .map(|folder| (folder.path(), "2"))
        .chain([(folders[4].path(), "1")]);
    let costs = costs(&Vec::from_iter(cases));
    let measured: Vec<_> = SIZES
        .iter()
        .map(|rules| 45 * rules)
        .zip(costs.iter().copied())
        .collect();
    for (rules, [plan, check]) in &measured {
        println!(
            "{rules} rules: plan {:.3} s, {:.0} MB; check {:.3} s, {:.0} MB",
            plan.seconds, plan.megabytes, check.seconds, check.megabytes
        );
    }
    for (at, name) in ["plan", "check"].into_iter().enumerate() {
        let small = costs[2][at];
        let large = costs[4][at];
        let on_one_thread = costs[5][at];
        ratio(
            &format!("{name}, time of 10,000 / 1,000"),
            large.seconds,
            small.seconds,
            "s",
            AtMost(13.0),
        );
        ratio(
            &format!("{name}, memory of 10,000 / 1,000"),
            large.megabytes,
            small.megabytes,
            "MB",
            AtMost(11.0),
        );
        ratio(
            &format!("{name}, memory / 1 GiB"),
            large.megabytes,
            1024.0,
            "MB",
            AtMost(1.0),
        );
        ratio(
            &format!("{name}, one thread / two"),
            on_one_thread.seconds,
            large.seconds,
            "s",
            AtLeast(1.6),
        );
    }
    let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join("cost.svg");
    std::fs::write(&path, plot::svg(&measured)).unwrap();
    println!("the plot is {}", path.display());
}

fn kinds_and_rules(findings: &[ofprobe::Finding]) -> BTreeSet<String> {
    findings
        .iter()
        .map(|finding| format!("{:?} {:?}", finding.kind, finding.rule))
        .collect()
}

pub fn change() {
    let folder = generate::fat_tree(6, 10_000, 1);
    let flows = std::fs::read_to_string(folder.path().join("a0_0.flows")).unwrap();
    let mut network = Loaded::from(folder.path());
    let (afresh, (unprobed, errors)) = seconds(|| (network.plan(), network.check()));
    assert_eq!((unprobed, errors.len()), (0, 0));
    // Each change sends one more route to a port that is not there.
    let mut found = Vec::new();
    let mut times = Vec::new();
    for flow in flows.lines().step_by(479) {
        let reading = network.read_with("a0_0", &flow.replace("output:", "output:9"));
        let (took, (probes, errors)) = seconds(|| network.change(reading));
        assert!(probes > 0 && errors.len() == 1);
        found.extend(errors);
        times.push(took);
    }
    let again = median(times);
    assert_eq!(kinds_and_rules(&found), kinds_and_rules(&network.check()));
    ratio(
        "planning and checking afresh / after one changed rule",
        afresh,
        again,
        "s",
        AtLeast(1000.0),
    );
}

/// The outputs of those policies that have a rule for this subnet, given each policy's subnets by
/// its output port.
fn outputs_for(net: u8, policies: &[(u8, BTreeSet<u8>)]) -> String {
    let matching = policies.iter().filter(|(_, nets)| nets.contains(&net));
    let outputs: Vec<String> = matching.map(|(port, _)| format!("output:{port}")).collect();
    outputs.join(",")
}

pub fn masks_and_policies() {
    let folder = tempfile::tempdir().unwrap();
    let file = saved(&folder, "masks.flows", &generate::random_masks(5_000, 1));
    let [plan, check] = median_times([&mut || run(&mut on("plan", &file)), &mut || {
        run(&mut on("check", &file))
    }]);
    println!(
        "5,000 rules with random masks: plan {plan:.3} s ({} probes), check {check:.3} s",
        assert_probes_meet_their_rules(&file)
    );

    let random = &mut StdRng::seed_from_u64(1);
    let mut parts = Vec::new();
    let mut expected = Vec::new();
    for tenant in 0..10 {
        let mut policies = Vec::new();
        for (name, port) in ["a", "b", "c", "d", "e"].into_iter().zip(1..) {
            let file = folder.path().join(format!("{name}{tenant}"));
            policies.push((
                port,
                generate::policy(&file, tenant, &format!("output:{port}"), random),
            ));
        }
        parts.push(format!(
            "(a{tenant} + b{tenant} + c{tenant}) |> (d{tenant} + e{tenant})"
        ));
        let (preferred, fallback) = policies.split_at(3);
        for net in 0..=255 {
            let mut outputs = outputs_for(net, preferred);
            if outputs.is_empty() {
                outputs = outputs_for(net, fallback);
            }
            let destination = u32::from_be_bytes([10, tenant, net, 1]);
            expected.push((u128::from(destination) << 32, outputs));
        }
    }
    let [took] = median_times([&mut || {
        run(ofprobe(&["compose", &parts.join(" |> "), "-o", "all"]).current_dir(folder.path()))
    }]);
    let composed = boxes::parse(&std::fs::read_to_string(folder.path().join("all")).unwrap());
    for (point, outputs) in expected {
        assert_eq!(
            composed
                .iter()
                .find(|flow| flow.matches.holds(point))
                .map_or("", |flow| &flow.actions),
            outputs
        );
    }
    println!(
        "50 policies of up to 100 rules, composed into {} rules: {took:.3} s",
        composed.len()
    );
}

pub fn million() {
    let folder = generate::fat_tree(30, 900, 1);
    let Cost { seconds, megabytes } = cost(&on("plan", folder.path()));
    let summary = plan_summary(folder.path());
    assert!(
        summary["verified"] == 1125 * 900 && summary["unverified"] == 0,
        "{summary}"
    );
    println!(
        "plan of 1,125 switches with 1,012,500 rules: {seconds:.1} s, {megabytes:.0} MB, {} probes",
        summary["probes"]
    );
}
