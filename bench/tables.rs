//! Planning and checking, with no network.

use std::path::{Path, PathBuf};
use std::process::Command;

use ofprobe::internals::Loaded;
use rand::prelude::*;
use serde_json::Value;
use tempfile::TempDir;

use crate::measure::Target::{AtLeast, AtMost};
use crate::measure::{Cost, cost, data, json, median, ofprobe, race, ratio, run, seconds};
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
    let (plan, flows) = (
        json(ofprobe(&["plan"]).arg(file)),
        boxes::parse(&std::fs::read_to_string(file).unwrap()),
    );
    let probes = plan["probes"].as_array().unwrap();
    assert!(
        plan["summary"]["verified"].as_u64().unwrap() as usize > flows.len() * 9 / 10,
        "{}",
        plan["summary"]
    );
    for probe in probes.iter().step_by(probes.len().div_ceil(2000)) {
        let frame = const_hex::decode(probe["frame"].as_str().unwrap()).unwrap();
        let taker = flows
            .iter()
            .find(|flow| frame[12..14] == [8, 0] && flow.matches.holds(boxes::point(&frame)));
        assert_eq!(
            taker.map(|flow| flow.priority),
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
        let [ours, theirs] = race([&mut || run(&mut on("plan", &file)), &mut || {
            parse_flows(&file)
        }]);
        let (name, probes) = (
            file.file_stem().unwrap().display(),
            assert_probes_meet_their_rules(&file),
        );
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
    const PATIENCE: std::time::Duration = std::time::Duration::from_secs(10);
    let (folder, one_thread) = (
        tempfile::tempdir().unwrap(),
        rayon::ThreadPoolBuilder::new()
            .num_threads(1)
            .build()
            .unwrap(),
    );
    for (rules, target) in [(3_000, 1.0), (10_000, 20.0)] {
        let text = generate::access_list(rules, 1);
        let (file, flows) = (saved(&folder, "list.flows", &text), boxes::parse(&text));
        let (linear, done) = seconds(|| boxes::witnesses(&flows, PATIENCE).len());
        let (spared, witnesses) = seconds(|| boxes::witnesses(&flows[..rules - 1], PATIENCE));
        assert_eq!(witnesses.len(), rules - 1);
        let plan = |_| {
            let network = Loaded::from(&file);
            let (took, unprobed) = seconds(|| one_thread.install(|| network.plan()));
            assert_eq!(
                unprobed,
                witnesses.iter().filter(|point| point.is_none()).count()
            );
            took
        };
        let (ours, stopped) = (
            median((0..5).map(plan).collect()),
            if done < rules {
                ", stopped unfinished"
            } else {
                ""
            },
        );
        ratio(
            &format!("linear subtraction{stopped} / planning, {rules} rules, one thread"),
            linear,
            ours,
            "s",
            AtLeast(target),
        );
        println!(
            "  without the default rule, whose list of boxes explodes, it takes {spared:.4} s: {:.1} times",
            spared / ours
        );
    }
}

pub fn backbone() {
    let stand_in = generate::fat_tree(4, 192, 1);
    let folder = data("stanford").unwrap_or(stand_in.path().into());
    let files: Vec<PathBuf> = folder
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect();
    let mut parse = || {
        files
            .iter()
            .filter(|file| file.extension().is_some_and(|end| end == "flows"))
            .for_each(|file| parse_flows(file))
    };
    let [ours, theirs] = race([&mut || run(&mut on("check", &folder)), &mut parse]);
    let report = json(ofprobe(&["check", "--kind", "loop"]).arg(&folder));
    let rules = report["findings"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|found| found["related"].as_array().unwrap());
    let looping = rules
        .map(Value::to_string)
        .collect::<std::collections::BTreeSet<_>>()
        .len();
    assert_eq!(looping, if data("stanford").is_some() { 47 } else { 0 });
    ratio(
        "check of the backbone / parse-flows of its files",
        ours,
        theirs,
        "s",
        AtMost(3.0),
    );
}

/// `plan` and `check` of each folder with so many threads: the medians of three runs, which take turns.
fn costs(cases: &[(&Path, &str)]) -> Vec<[Cost; 2]> {
    let case = |&(folder, threads): &(&Path, &str)| {
        ["plan", "check"].map(|command| cost(on(command, folder).env("RAYON_NUM_THREADS", threads)))
    };
    let rounds = [(); 3].map(|()| Vec::from_iter(cases.iter().map(case)));
    let middle = |at: usize, command: usize| {
        let of = |part: fn(&Cost) -> f64| {
            median(
                rounds
                    .iter()
                    .map(|round| part(&round[at][command]))
                    .collect(),
            )
        };
        Cost {
            seconds: of(|cost| cost.seconds),
            megabytes: of(|cost| cost.megabytes),
        }
    };
    (0..cases.len())
        .map(|at| [middle(at, 0), middle(at, 1)])
        .collect()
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
        let (small, large, alone) = (costs[2][at], costs[4][at], costs[5][at]);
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
            alone.seconds,
            large.seconds,
            "s",
            AtLeast(1.6),
        );
    }
    let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join("cost.svg");
    std::fs::write(&path, plot::svg(&measured)).unwrap();
    println!("the plot is {}", path.display());
}

pub fn change() {
    let folder = generate::fat_tree(6, 10_000, 1);
    let flows = std::fs::read_to_string(folder.path().join("a0_0.flows")).unwrap();
    let mut network = Loaded::from(folder.path());
    let (afresh, (unprobed, errors)) = seconds(|| (network.plan(), network.check()));
    assert_eq!((unprobed, errors.len()), (0, 0));
    // Each change sends one more route to a port that is not there.
    let mut found = Vec::new();
    let mut one = |flow: &str| {
        let reading = network.read_with("a0_0", &flow.replace("output:", "output:9"));
        let (took, (probes, errors)) = seconds(|| network.change(reading));
        assert!(probes > 0 && errors.len() == 1);
        found.extend(errors);
        took
    };
    let again = median(flows.lines().step_by(479).map(&mut one).collect());
    let rules = |errors: &[ofprobe::Finding]| {
        std::collections::BTreeSet::from_iter(
            errors
                .iter()
                .map(|error| format!("{:?} {:?}", error.kind, error.rule)),
        )
    };
    assert_eq!(rules(&found), rules(&network.check()));
    ratio(
        "planning and checking afresh / after one changed rule",
        afresh,
        again,
        "s",
        AtLeast(1000.0),
    );
}

pub fn masks_and_policies() {
    let folder = tempfile::tempdir().unwrap();
    let file = saved(&folder, "masks.flows", &generate::random_masks(5_000, 1));
    let [plan, check] = race([&mut || run(&mut on("plan", &file)), &mut || {
        run(&mut on("check", &file))
    }]);
    println!(
        "5,000 rules with random masks: plan {plan:.3} s ({} probes), check {check:.3} s",
        assert_probes_meet_their_rules(&file)
    );

    let (random, mut parts, mut expected) = (&mut StdRng::seed_from_u64(1), Vec::new(), Vec::new());
    for tenant in 0..10 {
        let mut policy = |name, actions| {
            generate::policy(
                &folder.path().join(format!("{name}{tenant}")),
                tenant,
                actions,
                random,
            )
        };
        let [a, b, c, d, e] = [
            ("a", "output:1"),
            ("b", "output:2"),
            ("c", "output:3"),
            ("d", "output:4"),
            ("e", "output:5"),
        ]
        .map(|(name, actions)| policy(name, actions));
        parts.push(format!(
            "(a{tenant} + b{tenant} + c{tenant}) |> (d{tenant} + e{tenant})"
        ));
        for net in 0..=255 {
            let outputs = |group: &[(&std::collections::BTreeSet<u8>, u8)]| {
                Vec::from_iter(
                    group
                        .iter()
                        .filter(|(nets, _)| nets.contains(&net))
                        .map(|(_, port)| format!("output:{port}")),
                )
                .join(",")
            };
            let first =
                Some(outputs(&[(&a, 1), (&b, 2), (&c, 3)])).filter(|outputs| !outputs.is_empty());
            expected.push((
                u128::from(u32::from_be_bytes([10, tenant, net, 1])) << 32,
                first.unwrap_or_else(|| outputs(&[(&d, 4), (&e, 5)])),
            ));
        }
    }
    let [took] = race([&mut || {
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
    let (Cost { seconds, megabytes }, summary) = (
        cost(&on("plan", folder.path())),
        plan_summary(folder.path()),
    );
    assert!(
        summary["verified"] == 1125 * 900 && summary["unverified"] == 0,
        "{summary}"
    );
    println!(
        "plan of 1,125 switches with 1,012,500 rules: {seconds:.1} s, {megabytes:.0} MB, {} probes",
        summary["probes"]
    );
}
