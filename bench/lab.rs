//! A lab for as long as a section needs it.

use std::path::Path;

use serde_json::Value;
use tempfile::TempDir;

use crate::measure::{json, ofprobe, run};

pub struct Lab {
    parent: TempDir,
    pub address: Value,
}

impl Lab {
    pub fn up(network: &Path, has_ryu: bool) -> Lab {
        let parent = tempfile::tempdir().unwrap();
        let mut up = ofprobe(&["lab", "up"]);
        up.arg(network)
            .args((!has_ryu).then_some("--controller=none"))
            .env("OFPROBE_LAB", parent.path().join("lab"));
        Lab {
            address: json(&mut up),
            parent,
        }
    }

    pub fn targets(&self) -> impl Iterator<Item = &str> {
        self.address["connect"]
            .as_array()
            .unwrap()
            .iter()
            .map(|target| target.as_str().unwrap())
    }

    pub fn command(&self, arguments: &[&str]) {
        run(ofprobe(&["lab"])
            .args(arguments)
            .env("OFPROBE_LAB", self.parent.path().join("lab")));
    }

    /// Sweeps the lab, through Ryu if the lab has it.
    pub fn sweep(&self, flags: &[&str]) -> Value {
        let source = match self.address["url"].as_str() {
            Some(url) => vec!["--ryu", url],
            None => self
                .targets()
                .flat_map(|target| ["--connect", target])
                .collect(),
        };
        json(ofprobe(&["sweep"]).args(source).args(flags))
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        self.command(&["down"]);
    }
}
