//! Differential tests, with Open vSwitch as the oracle for the parser, the codec, `forward` and
//! `plan`.

mod generator;
mod pipelines;
mod sweeps;
mod syntax;
mod versions;

use std::process::Stdio;

use tempfile::TempDir;

use crate::formats::folder;
use crate::lab::ovs::Ovs;
use crate::lab::process;
use crate::model::{Dpid, Network, Switch};

const DPID: Dpid = Dpid(1);

/// One bridge, `s`, with ports 1 to 4 and no controller.
struct Bridge {
    ovs: Ovs,
    dir: TempDir,
}

fn network(tables: &str) -> Network {
    let files = [
        (
            "topology.toml",
            "switch = [{name = 's', dpid = 1, ports = [1, 2, 3, 4]}]",
        ),
        ("s.flows", tables),
    ];
    folder::from_files("net", &files).unwrap_or_else(|error| panic!("{error}\n{tables}"))
}

fn switch(tables: &str) -> Switch {
    network(tables).switches.remove(&DPID).unwrap()
}

impl Bridge {
    async fn start() -> Bridge {
        Bridge::of(&network("")).await
    }

    /// Starts the bridges of a network that has `s` among them.
    async fn of(network: &Network) -> Bridge {
        let dir = tempfile::tempdir().unwrap();
        let ovs = Ovs::start(&crate::lab::create(dir.path()).unwrap(), network, &[]).await;
        let bridge = Bridge {
            ovs: ovs.unwrap(),
            dir,
        };
        bridge.ovs.build(network, false).await.unwrap();
        bridge
    }

    fn run(&self, tool: &str, arguments: &[&str]) -> String {
        let output = self
            .ovs
            .command(tool)
            .unwrap()
            .into_std()
            .args(arguments)
            .stdin(Stdio::null())
            .output()
            .unwrap();
        assert!(
            output.status.success(),
            "{tool} {arguments:?}: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        String::from_utf8(output.stdout).unwrap()
    }

    /// Has ovs-ofctl itself read the text, so that ofprobe's parser has no part in it.
    fn load(&self, tables: &str) {
        let (groups, flows): (Vec<&str>, Vec<&str>) = tables
            .lines()
            .partition(|line| line.starts_with("group_id"));
        for verb in ["del-flows", "del-groups"] {
            self.run("ovs-ofctl", &["-O", "OpenFlow13", verb, "s"]);
        }
        for (verb, lines) in [("add-groups", groups), ("add-flows", flows)] {
            std::fs::write(self.dir.path().join("input"), lines.join("\n")).unwrap();
            self.run("ovs-ofctl", &["-O", "OpenFlow13", verb, "s", "input"]);
        }
    }
}

impl Drop for Bridge {
    fn drop(&mut self) {
        // A runtime cannot be started inside the test's own, so this takes a thread.
        std::thread::scope(|scope| {
            scope.spawn(|| {
                let runtime = tokio::runtime::Runtime::new().unwrap();
                runtime
                    .block_on(process::stop_all(self.dir.path()))
                    .unwrap();
            });
        });
    }
}
