//! Random faults in random routed networks, for Hedge and Open.

use std::collections::{BTreeMap, BTreeSet};

use rand::prelude::*;

use super::{options, sweep_to_the_end};
use crate::formats::{folder, ofctl};
use crate::model::{Action, Dpid, Endpoint, Network, PortNo, Priority, Rule, RuleId};
use crate::plan::Method;
use crate::sweep::SweepResult;
use crate::testing::simulation::{Quirks, Simulation, World};

/// Every switch has these two edge ports. Its port to switch N is `FIRST_LINK + N`.
const EDGE_PORTS: [usize; 2] = [1, 2];
const FIRST_LINK: usize = 10;
/// The subnets 10.0.N.0/24 below this number are unicast, and the one with this number is
/// multicast.
const MULTICAST_SUBNET: usize = 3;

/// Each switch's neighbours.
type Graph = Vec<BTreeSet<usize>>;

/// A connected graph. Most are long and thin, so that their paths are long too.
fn random_graph(size: usize, random: &mut StdRng) -> Graph {
    let mut links = Vec::new();
    for switch in 1..size {
        links.push((
            switch,
            random.random_range(switch.saturating_sub(2)..switch),
        ));
    }
    for _ in 0..size / 2 {
        links.push((random.random_range(0..size), random.random_range(0..size)));
    }
    let mut graph = vec![BTreeSet::new(); size];
    for (a, b) in links.into_iter().filter(|(a, b)| a != b) {
        graph[a].insert(b);
        graph[b].insert(a);
    }
    graph
}

/// A random spanning tree, as each switch's next hop towards the root.
fn random_tree(graph: &Graph, root: usize, random: &mut StdRng) -> BTreeMap<usize, usize> {
    let mut next_hops = BTreeMap::from([(root, root)]);
    loop {
        let links = next_hops
            .keys()
            .flat_map(|&to| graph[to].iter().map(move |&from| (from, to)));
        match links
            .filter(|(from, _)| !next_hops.contains_key(from))
            .choose(random)
        {
            Some((from, to)) => next_hops.insert(from, to),
            None => return next_hops,
        };
    }
}

/// What a switch does with a subnet's traffic. Some hops towards subnet 0 also rewrite it.
fn route(
    subnet: usize,
    tree: &BTreeMap<usize, usize>,
    switch: usize,
    random: &mut StdRng,
) -> String {
    let next_hop = tree[&switch];
    if subnet == MULTICAST_SUBNET {
        let mut outputs = String::from("1");
        for (&child, &parent) in tree {
            if parent == switch && child != switch {
                outputs += &format!(",{}", FIRST_LINK + child);
            }
        }
        outputs
    } else if next_hop == switch {
        "1".into()
    } else if subnet == 0 && random.random_ratio(1, 3) {
        format!("mod_nw_src:10.9.9.{switch},{}", FIRST_LINK + next_hop)
    } else {
        (FIRST_LINK + next_hop).to_string()
    }
}

fn topology_file(graph: &Graph) -> String {
    let mut links = Vec::new();
    let mut switches = Vec::new();
    for (a, neighbours) in graph.iter().enumerate() {
        for b in neighbours.range(a..) {
            links.push(format!(
                "['s{a}:{}', 's{b}:{}']",
                FIRST_LINK + b,
                FIRST_LINK + a
            ));
        }
        let mut ports = EDGE_PORTS.to_vec();
        ports.extend(neighbours.iter().map(|b| FIRST_LINK + b));
        switches.push(format!(
            "{{name = 's{a}', dpid = {}, ports = {ports:?}}}",
            a + 1
        ));
    }
    format!(
        "links = [{}]\nswitch = [{}]",
        links.join(","),
        switches.join(",")
    )
}

/// A tree of routes for each subnet. No two rules overlap, except with the default rule.
fn random_network(random: &mut StdRng) -> Network {
    let size = if random.random_ratio(1, 50) {
        18
    } else {
        random.random_range(3..7)
    };
    let graph = random_graph(size, random);
    let mut tables = vec!["priority=1,ip actions=drop\n".to_owned(); size];
    for subnet in 0..=MULTICAST_SUBNET {
        let tree = random_tree(&graph, random.random_range(0..size), random);
        for (switch, table) in tables.iter_mut().enumerate() {
            let actions = route(subnet, &tree, switch, random);
            *table += &format!("priority=9,ip,nw_dst=10.0.{subnet}.0/24 actions={actions}\n");
        }
    }
    let names: Vec<String> = (0..size).map(|switch| format!("s{switch}.flows")).collect();
    let topology = topology_file(&graph);
    let mut files = vec![("topology.toml", topology.as_str())];
    files.extend(
        names
            .iter()
            .zip(&tables)
            .map(|(name, table)| (name.as_str(), table.as_str())),
    );
    folder::from_files("net", &files).unwrap()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum FaultKind {
    Missing,
    Drop,
    WrongPort,
    ExtraPort,
    Rewrite,
    LostBranch,
    DeadLink,
}

struct Planted {
    kind: FaultKind,
    dpid: Dpid,
    id: RuleId,
    /// The port that the fault adds, or whose link is dead.
    port: PortNo,
}

fn outputs_to(rule: &Rule, port: PortNo) -> bool {
    rule.instructions.apply.contains(&Action::Output(port))
}

/// Plants a fault that changes what leaves the switch, for every packet of one rule.
fn plant(world: &mut World, network: &Network, dpid: Dpid, random: &mut StdRng) -> Planted {
    use FaultKind::*;
    let switch = &network.switches[&dpid];
    let routes = switch
        .rule_ids()
        .filter(|&id| switch.rule(id).key.priority > Priority(1));
    let id = routes.choose(random).unwrap();
    let rule = switch.rule(id);
    let actions = ofctl::Printer::of(switch).instructions(&rule.instructions);
    let unused_ports = switch
        .ports
        .keys()
        .copied()
        .filter(|&port| !outputs_to(rule, port));
    let mut port = unused_ports.choose(random).unwrap();
    let kind = *[
        Missing, Drop, WrongPort, ExtraPort, Rewrite, LostBranch, DeadLink,
    ]
    .choose(random)
    .unwrap();
    let real_actions = match kind {
        Missing | Drop => "drop".into(),
        WrongPort => port.to_string(),
        ExtraPort => format!("{actions},{port}"),
        Rewrite => format!(
            "mod_nw_dst:10.0.{}.250,{actions}",
            random.random_range(0..=MULTICAST_SUBNET)
        ),
        LostBranch => actions
            .rsplit_once(',')
            .map_or("drop", |(rest, _)| rest)
            .into(),
        DeadLink => {
            let (near, far) = network.links_of(dpid).choose(random).unwrap();
            port = near;
            world.dead_links.extend([Endpoint { dpid, port }, far]);
            actions
        }
    };
    let instructions =
        ofctl::parse_actions(&real_actions, &rule.key, &mut Default::default()).unwrap();
    let real = (kind != Missing).then(|| Rule {
        instructions,
        ..rule.clone()
    });
    world.datapath(dpid).rules_mut()[id.index()].real = real;
    Planted {
        kind,
        dpid,
        id,
        port,
    }
}

/// Why a fault was missed, as far as the network itself explains it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Miss {
    /// The rule outputs to a dead link, which is reported instead.
    AtDeadLink,
    /// The rule rewrites a frame that leaves by an edge port, where frames are only counted.
    RewriteAtEdge,
    /// The rule sends an extra copy to the one port by which its probes entered.
    CopyToIngress,
    Other(FaultKind),
}

impl Planted {
    fn is_found(&self, result: &SweepResult) -> bool {
        if self.kind == FaultKind::DeadLink {
            return result.faulty_links.contains_key(&Endpoint {
                dpid: self.dpid,
                port: self.port,
            });
        }
        let faults = &result.switches[&self.dpid].faults();
        faults.iter().any(|fault| fault.rule == Some(self.id))
    }

    fn explain_miss(&self, network: &Network, world: &World) -> Miss {
        let rule = network.switches[&self.dpid].rule(self.id);
        let mut dead_ports = world.dead_links.iter().filter(|end| end.dpid == self.dpid);
        let entered_by = &world.datapaths[&self.dpid].rules()[self.id.index()].entered_by;
        match self.kind {
            FaultKind::DeadLink => Miss::Other(self.kind),
            _ if dead_ports.any(|end| end.port == self.port || outputs_to(rule, end.port)) => {
                Miss::AtDeadLink
            }
            FaultKind::Rewrite if rule.instructions.apply == [Action::Output(PortNo(1))] => {
                Miss::RewriteAtEdge
            }
            FaultKind::ExtraPort if *entered_by == BTreeSet::from([self.port]) => {
                Miss::CopyToIngress
            }
            kind => Miss::Other(kind),
        }
    }
}

fn assert_no_harm(world: &World, result: &SweepResult, seed: u64) {
    assert!(
        world.looping.is_empty(),
        "seed {seed}: a probe still circulates"
    );
    let rules = world
        .datapaths
        .values()
        .flat_map(|datapath| datapath.rules());
    for rule in rules.filter_map(|rule| rule.real.as_ref()) {
        assert!(
            rule.cookie.run().is_none(),
            "seed {seed}: a rule was left behind"
        );
    }
    let most = result.catch_rules.on_a_switch;
    assert!(most <= 8, "seed {seed}: {most} catch rules on a switch");
}

fn assert_nothing_healthy_is_blamed(
    world: &World,
    result: &SweepResult,
    planted: &[Planted],
    seed: u64,
) {
    for end in result.faulty_links.keys() {
        assert!(
            world.dead_links.contains(end),
            "seed {seed}: blamed the link at {end:?}"
        );
    }
    for (&dpid, diagnosis) in &result.switches {
        for fault in diagnosis.faults() {
            let is_planted = planted.iter().any(|planted| {
                planted.kind != FaultKind::DeadLink
                    && planted.dpid == dpid
                    && fault.rule == Some(planted.id)
            });
            assert!(is_planted, "seed {seed}: blamed {:?} of {dpid}", fault.rule);
        }
    }
}

/// Sweeps one network with up to three faults. Returns for each fault how it was missed, if it was.
async fn sweep_case(method: Method, quirks: Quirks, seed: u64) -> Vec<Option<Miss>> {
    let random = &mut StdRng::seed_from_u64(seed);
    let network = random_network(random);
    let (simulation, live) = Simulation::start(&network, quirks, seed);
    let count = random.random_range(0..=3);
    let mut planted = Vec::new();
    for dpid in network
        .switches
        .keys()
        .copied()
        .choose_multiple(random, count)
    {
        planted.push(plant(&mut simulation.world.lock(), &network, dpid, random));
    }
    let mut options = options(seed);
    options.plan.method = method;
    let result = sweep_to_the_end(&live, &options).await;

    let world = simulation.world.lock();
    assert_no_harm(&world, &result, seed);
    assert_nothing_healthy_is_blamed(&world, &result, &planted, seed);
    let misses = planted
        .iter()
        .map(|fault| (!fault.is_found(&result)).then(|| fault.explain_miss(&network, &world)));
    misses.collect()
}

/// Runs the cases, and lists every fault that was missed by its explanation and its seed.
fn list_misses(method: Method, quirks: Quirks, cases: u64) -> String {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .start_paused(true)
        .build()
        .unwrap();
    let mut faults = 0;
    let mut seeds_by_miss: BTreeMap<Miss, Vec<u64>> = BTreeMap::new();
    for seed in 0..cases {
        let misses = runtime.block_on(sweep_case(method, quirks, seed));
        faults += misses.len();
        for miss in misses.into_iter().flatten() {
            seeds_by_miss.entry(miss).or_default().push(seed);
        }
    }
    let missed: usize = seeds_by_miss.values().map(Vec::len).sum();
    let mut list = format!("missed {missed} of {faults} faults\n");
    for (miss, seeds) in seeds_by_miss {
        list += &format!("{} {miss:?}: {seeds:?}\n", seeds.len());
    }
    list
}

/// Compares the misses with `tests/golden/misses-NAME.txt`. `OFPROBE_UPDATE_GOLDEN=1` rewrites that
/// file.
fn assert_misses(name: &str, method: Method, quirks: Quirks, cases: u64) {
    let misses = list_misses(method, quirks, cases);
    let path = format!("tests/golden/misses-{name}.txt");
    if std::env::var_os("OFPROBE_UPDATE_GOLDEN").is_some() {
        std::fs::write(&path, &misses).unwrap();
    }
    assert_eq!(misses, std::fs::read_to_string(path).unwrap());
}

fn real_traffic() -> Quirks {
    Quirks {
        real_traffic: true,
        ..Quirks::default()
    }
}

#[test]
#[ignore = "takes long"]
fn slow_hedge_on_an_idle_network() {
    assert_misses("hedge-idle", Method::Hedge, Quirks::default(), 1000);
}

#[test]
fn open_on_an_idle_network() {
    assert_misses("open-idle", Method::Open, Quirks::default(), 200);
}

#[test]
#[ignore = "takes long"]
fn slow_open_sequential_on_an_idle_network() {
    assert_misses(
        "open-sequential-idle",
        Method::OpenSequential,
        Quirks::default(),
        200,
    );
}

/// Real traffic hides what happens on edge ports.
#[test]
fn hedge_under_real_traffic() {
    assert_misses("hedge-busy", Method::Hedge, real_traffic(), 300);
}

/// Open also depends on port counters to notice an extra copy on a link, which Hedge catches.
#[test]
#[ignore = "takes long"]
fn slow_open_under_real_traffic() {
    assert_misses("open-busy", Method::Open, real_traffic(), 300);
}
