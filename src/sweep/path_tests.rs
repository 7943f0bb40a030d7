//! Random faults in random routed networks, for Hedge and Open.

use std::fmt::Write;

use rand::prelude::*;

use super::*;
use crate::formats::{folder, ofctl};
use crate::model::{Endpoint, PortNo, Priority, RuleId};
use crate::plan::Method;
use crate::testing::simulation::{Quirks, Simulation, World};

/// Every switch has these two edge ports. Its port to switch N is `FIRST_LINK + N`.
const EDGES: [usize; 2] = [1, 2];
const FIRST_LINK: usize = 10;
const DESTINATIONS: usize = 3;

/// A connected graph, as each switch's neighbours. Mostly long and thin, so that paths are too.
fn random_graph(size: usize, random: &mut StdRng) -> Vec<BTreeSet<usize>> {
    let mut graph = vec![BTreeSet::new(); size];
    let mut links: Vec<_> = (1..size)
        .map(|at| (at, random.random_range(at.saturating_sub(2)..at)))
        .collect();
    links.extend(
        (0..size / 2).map(|_| (random.random_range(0..size), random.random_range(0..size))),
    );
    for (a, b) in links.into_iter().filter(|(a, b)| a != b) {
        graph[a].insert(b);
        graph[b].insert(a);
    }
    graph
}

/// A random spanning tree, as each switch's next hop towards the root.
fn random_tree(
    graph: &[BTreeSet<usize>],
    root: usize,
    random: &mut StdRng,
) -> BTreeMap<usize, usize> {
    let mut next = BTreeMap::from([(root, root)]);
    loop {
        let links = next
            .keys()
            .flat_map(|&to| graph[to].iter().map(move |&from| (from, to)));
        let Some((from, to)) = links
            .filter(|(from, _)| !next.contains_key(from))
            .choose(random)
        else {
            return next;
        };
        next.insert(from, to);
    }
}

/// Unicast trees, one of which rewrites, and a multicast tree. No two rules overlap but the default.
fn random_network(random: &mut StdRng) -> Network {
    let size = if random.random_ratio(1, 50) {
        18
    } else {
        random.random_range(3..7)
    };
    let graph = random_graph(size, random);
    let mut flows = vec!["priority=1,ip actions=drop\n".to_owned(); size];
    for net in 0..=DESTINATIONS {
        let tree = random_tree(&graph, random.random_range(0..size), random);
        for (&at, &next) in &tree {
            let children = tree
                .iter()
                .filter(|&(&child, &parent)| parent == at && child != at);
            let actions = match net {
                DESTINATIONS => children.fold("1".into(), |ports, (child, _)| {
                    format!("{ports},{}", FIRST_LINK + child)
                }),
                _ if next == at => "1".into(),
                0 if random.random_ratio(1, 3) => {
                    format!("mod_nw_src:10.9.9.{at},{}", FIRST_LINK + next)
                }
                _ => (FIRST_LINK + next).to_string(),
            };
            writeln!(
                flows[at],
                "priority=9,ip,nw_dst=10.0.{net}.0/24 actions={actions}"
            )
            .unwrap();
        }
    }
    let link =
        |a: usize, b: &usize| format!("['s{a}:{}', 's{b}:{}']", FIRST_LINK + b, FIRST_LINK + a);
    let links: Vec<String> = (0..size)
        .flat_map(|a| graph[a].range(a..).map(move |b| link(a, b)))
        .collect();
    let switch = |at: usize| {
        let ports: Vec<usize> = EDGES
            .into_iter()
            .chain(graph[at].iter().map(|other| FIRST_LINK + other))
            .collect();
        format!("{{name = 's{at}', dpid = {}, ports = {ports:?}}}", at + 1)
    };
    let switches: Vec<String> = (0..size).map(switch).collect();
    let mut files: Vec<_> = flows
        .into_iter()
        .enumerate()
        .map(|(at, flows)| (format!("s{at}.flows"), flows))
        .collect();
    files.push((
        "topology.toml".into(),
        format!(
            "links = [{}]\nswitch = [{}]",
            links.join(","),
            switches.join(",")
        ),
    ));
    folder::from_files(
        "net",
        &files
            .iter()
            .map(|(name, text)| (&name[..], &text[..]))
            .collect::<Vec<_>>(),
    )
    .unwrap()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    Missing,
    Drop,
    WrongPort,
    ExtraPort,
    Rewrite,
    LostBranch,
    DeadLink,
}

struct Planted {
    kind: Kind,
    dpid: Dpid,
    id: RuleId,
    /// The port that the fault adds, or whose link is dead.
    port: PortNo,
}

/// Each of these changes what leaves the switch, for every packet of the rule.
fn plant(world: &mut World, network: &Network, dpid: Dpid, random: &mut StdRng) -> Planted {
    use Kind::*;
    let switch = &network.switches[&dpid];
    let id = switch
        .rule_ids()
        .filter(|&id| switch.rule(id).key.priority > Priority(1))
        .choose(random)
        .unwrap();
    let rule = switch.rule(id);
    let actions = ofctl::Printer::of(switch).instructions(&rule.instructions);
    let is_output = |port: &PortNo| {
        actions
            .split(',')
            .any(|action| action == format!("output:{port}"))
    };
    let mut port = switch
        .ports
        .keys()
        .copied()
        .filter(|port| !is_output(port))
        .choose(random)
        .unwrap();
    let kind = *[
        Missing, Drop, WrongPort, ExtraPort, Rewrite, LostBranch, DeadLink,
    ]
    .choose(random)
    .unwrap();
    let wrong = match kind {
        Missing | Drop => "drop".into(),
        WrongPort => port.to_string(),
        ExtraPort => format!("{actions},{port}"),
        Rewrite => format!(
            "mod_nw_dst:10.0.{}.250,{actions}",
            random.random_range(0..=DESTINATIONS)
        ),
        LostBranch => actions
            .rsplit_once(',')
            .map_or("drop", |(rest, _)| rest)
            .into(),
        DeadLink => {
            let (near, far) = network.links_of(dpid).choose(random).unwrap();
            port = near;
            world.dead.extend([Endpoint { dpid, port }, far]);
            actions
        }
    };
    let instructions = ofctl::parse_actions(&wrong, &rule.key, &mut Default::default()).unwrap();
    world.datapaths.get_mut(&dpid).unwrap().edit()[id.index()].real =
        (kind != Missing).then(|| crate::model::Rule {
            instructions,
            ..rule.clone()
        });
    Planted {
        kind,
        dpid,
        id,
        port,
    }
}

/// Sweeps one network with up to three faults. Returns each fault that a probe could show, and
/// whether it was found. Fails if anything healthy is blamed, or any harm is done.
async fn case(method: Method, quirks: Quirks, seed: u64) -> Vec<(Kind, bool)> {
    let random = &mut StdRng::seed_from_u64(seed);
    let network = random_network(random);
    let (simulation, live) = Simulation::start(&network, quirks, seed);
    let count = random.random_range(0..=3);
    let faulty = network
        .switches
        .keys()
        .copied()
        .choose_multiple(random, count);
    let planted: Vec<Planted> = faulty
        .into_iter()
        .map(|dpid| plant(&mut simulation.world.lock(), &network, dpid, random))
        .collect();
    let mut options = Options {
        switches: Vec::new(),
        ..tests::options(seed)
    };
    options.plan.method = method;
    let sweep_result = sweep(
        &live,
        &options,
        &Progress::default(),
        std::future::pending(),
    )
    .await
    .unwrap();

    let world = simulation.world.lock();
    assert!(
        world.circulating.is_empty(),
        "seed {seed}: a probe still circulates"
    );
    let mut rules = world
        .datapaths
        .values()
        .flat_map(|datapath| &datapath.entries)
        .filter_map(|entry| entry.real.as_ref());
    assert!(
        rules.all(|rule| rule.cookie.run().is_none()),
        "seed {seed}: a rule was left behind"
    );
    assert!(
        sweep_result.catch_rules.on_a_switch <= 8,
        "seed {seed}: {} rules on a switch",
        sweep_result.catch_rules.on_a_switch
    );
    assert!(
        sweep_result
            .links
            .keys()
            .all(|end| world.dead.contains(end)),
        "seed {seed}: {:?}",
        sweep_result.links
    );
    let faults = sweep_result
        .switches
        .iter()
        .flat_map(|(&dpid, found)| found.faults.iter().map(move |fault| (dpid, fault.rule)));
    let blamed: BTreeSet<(Dpid, Option<RuleId>)> = faults.collect();
    let guilty = planted
        .iter()
        .filter(|fault| fault.kind != Kind::DeadLink)
        .map(|fault| (fault.dpid, Some(fault.id)))
        .collect();
    assert!(
        blamed.is_subset(&guilty),
        "seed {seed}: blamed {blamed:?}, planted {guilty:?}"
    );

    let outcome = |&Planted {
                       kind,
                       dpid,
                       id,
                       port,
                   }: &Planted| {
        if kind == Kind::DeadLink {
            return Some((
                kind,
                sweep_result.links.contains_key(&Endpoint { dpid, port }),
            ));
        }
        let is_found = blamed.contains(&(dpid, Some(id)));
        let switch = &network.switches[&dpid];
        let actions = ofctl::Printer::of(switch).instructions(&switch.rule(id).instructions);
        let leads_to = |end: &Endpoint| {
            end.dpid == dpid
                && (end.port == port || actions.contains(&format!("output:{}", end.port)))
        };
        // A switch sends no copy back by the port that the packet came in by.
        let is_muted = kind == Kind::ExtraPort
            && world.datapaths[&dpid].entries[id.index()].entered_by == BTreeSet::from([port]);
        // A frame that leaves by an edge port is counted, not seen.
        let is_unseen = kind == Kind::Rewrite && actions == "output:1";
        (is_found || !is_muted && !is_unseen && !world.dead.iter().any(leads_to))
            .then_some((kind, is_found))
    };
    planted.iter().filter_map(outcome).collect()
}

/// How many faults there were, and those that were missed, by kind and seed.
fn score(method: Method, quirks: Quirks, cases: u64) -> (usize, Vec<(Kind, u64)>) {
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    let share = |first: usize| -> Vec<(Kind, u64, bool)> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .start_paused(true)
            .build()
            .unwrap();
        let run = |seed| {
            runtime
                .block_on(case(method, quirks, seed))
                .into_iter()
                .map(move |(kind, found)| (kind, seed, found))
        };
        (first as u64..cases)
            .step_by(threads)
            .flat_map(run)
            .collect()
    };
    let faults: Vec<_> = std::thread::scope(|scope| {
        let workers: Vec<_> = (0..threads)
            .map(|first| scope.spawn(move || share(first)))
            .collect();
        workers
            .into_iter()
            .flat_map(|worker| worker.join().unwrap())
            .collect()
    });
    let missed: Vec<_> = faults
        .iter()
        .filter(|(.., found)| !found)
        .map(|&(kind, seed, _)| (kind, seed))
        .collect();
    println!(
        "{method:?}: missed {} of {}: {missed:?}",
        missed.len(),
        faults.len()
    );
    assert!(faults.len() as u64 > cases);
    (faults.len(), missed)
}

#[test]
fn hedge_misses_no_fault_and_blames_no_healthy_rule() {
    assert_eq!(score(Method::Hedge, Quirks::default(), 1000).1, []);
}

#[test]
fn open_misses_no_fault_on_an_idle_network() {
    for method in [Method::Open, Method::OpenSequential] {
        assert_eq!(score(method, Quirks::default(), 200).1, []);
    }
}

/// Real traffic hides from both what happens on edge ports. Open also depends on port counters for
/// an extra copy on a link, which Hedge catches.
#[test]
fn under_real_traffic_open_misses_only_extra_copies_that_hedge_finds() {
    let busy = |method| {
        score(
            method,
            Quirks {
                busy: true,
                ..Quirks::default()
            },
            300,
        )
    };
    let ((faults, by_hedge), (_, mut by_open)) = (busy(Method::Hedge), busy(Method::Open));
    assert!(by_hedge.len() * 4 < faults);
    by_open.retain(|miss| !by_hedge.contains(miss));
    assert!(
        by_open.len() * 50 < faults && by_open.iter().all(|&(kind, _)| kind == Kind::ExtraPort),
        "{by_open:?}"
    );
}
