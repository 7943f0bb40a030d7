//! Seeded networks and tables.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::net::Ipv4Addr;
use std::path::Path;

use rand::prelude::*;
use tempfile::TempDir;

fn prefix(address: u32, length: u32) -> String {
    format!(
        "{}/{length}",
        Ipv4Addr::from_bits(address & !u32::MAX.checked_shr(length).unwrap_or(0))
    )
}

#[derive(Default)]
struct Folder {
    links: String,
    switches: String,
    flows: Vec<(String, String)>,
}

impl Folder {
    fn switch(&mut self, name: String, ports: usize, flows: String) {
        let dpid = self.flows.len() + 1;
        let ports = Vec::from_iter(1..=ports);
        writeln!(
            self.switches,
            "{{name = '{name}', dpid = {dpid}, ports = {ports:?}}},"
        )
        .unwrap();
        self.flows.push((name, flows));
    }

    fn link(&mut self, a: String, b: String) {
        writeln!(self.links, "['{a}', '{b}'],").unwrap();
    }

    fn save(self) -> TempDir {
        let folder = tempfile::tempdir().unwrap();
        let topology = format!(
            "links = [\n{}]\nswitch = [\n{}]\n",
            self.links, self.switches
        );
        std::fs::write(folder.path().join("topology.toml"), topology).unwrap();
        for (name, flows) in self.flows {
            std::fs::write(folder.path().join(name + ".flows"), flows).unwrap();
        }
        folder
    }
}

/// A prefix in a fat tree, and where its traffic goes.
struct Route {
    length: u32,
    prefix: String,
    pod: usize,
    /// The edge switch within that pod.
    edge: usize,
    /// The port of that switch, counted from 0.
    host: usize,
    /// Chooses among the links upwards.
    hash: usize,
}

/// Routes to random /24 prefixes. One in twenty is instead a /28 inside the one before.
fn routes(k: usize, count: usize, random: &mut StdRng) -> Vec<Route> {
    let mut prefixes = BTreeSet::new();
    let mut address = 0;
    while prefixes.len() < count {
        if address != 0 && random.random_ratio(1, 20) {
            prefixes.insert((28, address));
        } else {
            address = random.random_range(16 << 16..32 << 16) << 8;
            prefixes.insert((24, address));
        }
    }
    let half = k / 2;
    let mut routes = Vec::new();
    for (length, address) in prefixes {
        routes.push(Route {
            length,
            prefix: prefix(address, length),
            pod: random.random_range(0..k),
            edge: random.random_range(0..half),
            host: random.random_range(0..half),
            hash: random.random_range(0..half),
        });
    }
    routes
}

/// One switch's flows. `port_of` gives each route's output port, counted from 0.
fn routing_table(routes: &[Route], port_of: impl Fn(&Route) -> usize) -> String {
    let mut flows = String::new();
    for route in routes {
        let Route { length, prefix, .. } = route;
        let port = 1 + port_of(route);
        writeln!(
            flows,
            "priority={length},ip,nw_dst={prefix} actions=output:{port}"
        )
        .unwrap();
    }
    flows + "priority=0 actions=drop\n"
}

/// A fat tree of `5k²/4` switches, each with this many rules: routes to the same prefixes, and a
/// drop. Traffic is spread so that every route carries some.
pub fn fat_tree(k: usize, rules: usize, seed: u64) -> TempDir {
    let half = k / 2;
    let routes = routes(k, rules - 1, &mut StdRng::seed_from_u64(seed));
    let mut folder = Folder::default();
    for pod in 0..k {
        for place in 0..half {
            let edge = routing_table(&routes, |route| {
                if route.pod == pod && route.edge == place {
                    route.host
                } else {
                    half + (route.hash + place) % half
                }
            });
            let aggregation = routing_table(&routes, |route| {
                if route.pod == pod {
                    route.edge
                } else {
                    half + (route.hash + pod) % half
                }
            });
            folder.switch(format!("e{pod}_{place}"), k, edge);
            folder.switch(format!("a{pod}_{place}"), k, aggregation);
            for up in 0..half {
                folder.link(
                    format!("e{pod}_{place}:{}", half + up + 1),
                    format!("a{pod}_{up}:{}", place + 1),
                );
                folder.link(
                    format!("a{pod}_{place}:{}", half + up + 1),
                    format!("c{}:{}", place * half + up, pod + 1),
                );
            }
        }
    }
    for core in 0..half * half {
        folder.switch(
            format!("c{core}"),
            k,
            routing_table(&routes, |route| route.pod),
        );
    }
    folder.save()
}

/// Two rails of switches with a rung at each step. Even prefixes run down each rail, and odd ones
/// up.
pub fn ladder(steps: usize, rules: usize) -> TempDir {
    let mut folder = Folder::default();
    for (rail, step) in ["a", "b"]
        .into_iter()
        .flat_map(|rail| (1..=steps).map(move |step| (rail, step)))
    {
        let routes = (0..rules)
            .map(|net| format!("ip,nw_dst=10.{net}.0.0/16 actions=output:{}\n", 2 - net % 2));
        folder.switch(format!("{rail}{step}"), 3, routes.collect());
        if step < steps {
            folder.link(format!("{rail}{step}:2"), format!("{rail}{}:1", step + 1));
        }
        if rail == "a" {
            folder.link(format!("a{step}:3"), format!("b{step}:3"));
        }
    }
    folder.save()
}

/// One route down a line of switches. Port 3 of the last but one leads back to the first, and no
/// rule uses it.
pub fn line(hops: usize) -> TempDir {
    let mut folder = Folder::default();
    for step in 1..=hops {
        folder.switch(
            format!("s{step}"),
            3,
            "ip,nw_dst=10.0.0.0/16 actions=output:2\n".into(),
        );
    }
    for step in 1..hops {
        folder.link(format!("s{step}:2"), format!("s{}:1", step + 1));
    }
    folder.link(format!("s{}:3", hops - 1), "s1:3".into());
    folder.save()
}

fn action(random: &mut StdRng) -> &'static str {
    ["drop", "output:1", "output:2", "output:3"]
        .choose(random)
        .unwrap()
}

/// An access list in the manner of ClassBench: pairs of prefixes from a few blocks, well-known
/// ports and port ranges, narrow rules first, and a default.
pub fn access_list(rules: usize, seed: u64) -> String {
    let random = &mut StdRng::seed_from_u64(seed);
    let blocks: Vec<u32> = (0..64)
        .map(|_| random.random_range(1 << 8..224 << 8) << 16)
        .collect();
    let mut matches = BTreeSet::new();
    while matches.len() < rules - 1 {
        let lengths = [0; 2].map(|_| {
            *[16, 22, 23, 24, 24, 28, 30, 32, 32, 32, 32, 32]
                .choose(random)
                .unwrap()
        });
        let [from, to] = lengths.map(|length| {
            prefix(
                blocks.choose(random).unwrap() | random.random_range(0..1 << 13),
                length,
            )
        });
        let protocol = ["tcp", "tcp", "udp", "ip"].choose(random).unwrap();
        let ports = [
            "",
            ",tp_dst=22",
            ",tp_dst=53",
            ",tp_dst=80",
            ",tp_dst=443",
            ",tp_dst=0x400/0xfc00",
            ",tp_dst=0x8000/0x8000",
        ];
        let mut port = *ports.choose(random).unwrap();
        if *protocol == "ip" {
            port = "";
        }
        let from = if random.random_ratio(1, 50) {
            String::new()
        } else {
            format!(",nw_src={from}")
        };
        let narrowness = lengths[1]
            + if from.is_empty() { 0 } else { lengths[0] }
            + 8 * u32::from(!port.is_empty());
        matches.insert((narrowness, format!("{protocol}{from},nw_dst={to}{port}")));
    }
    let all = ["ip".to_owned()]
        .into_iter()
        .chain(matches.into_iter().map(|(_, text)| text));
    let mut lines: Vec<String> = all
        .zip(1..)
        .map(|(text, priority)| format!("priority={priority},{text} actions={}\n", action(random)))
        .collect();
    lines.reverse();
    lines.concat()
}

/// Rules that fix a random quarter of the bits of both addresses.
pub fn random_masks(rules: usize, seed: u64) -> String {
    let random = &mut StdRng::seed_from_u64(seed);
    let mut flows = String::new();
    for priority in (1..=rules).rev() {
        let [from, to] = [0; 2].map(|_| {
            let mask = random.random::<u32>() & random.random::<u32>();
            format!(
                "{}/{}",
                Ipv4Addr::from_bits(random.random::<u32>() & mask),
                Ipv4Addr::from_bits(mask)
            )
        });
        let action = action(random);
        writeln!(
            flows,
            "priority={priority},ip,nw_src={from},nw_dst={to} actions={action}"
        )
        .unwrap();
    }
    flows
}

/// Writes a policy of up to 100 rules for the /24s of 10.TENANT.0.0/16, and returns those that it
/// has.
pub fn policy(file: &Path, tenant: u8, actions: &str, random: &mut StdRng) -> BTreeSet<u8> {
    let nets: BTreeSet<u8> = (0..100).map(|_| random.random()).collect();
    let rules = nets
        .iter()
        .map(|net| format!("ip,nw_dst=10.{tenant}.{net}.0/24 actions={actions}\n"));
    std::fs::write(file, rules.collect::<String>()).unwrap();
    nets
}
