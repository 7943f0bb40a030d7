//! A private Open vSwitch with the dummy datapath: no kernel module, and no system socket.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::process::Command;

use super::process::{self, Daemon};
use super::wait_for;
use crate::error::{Error, Result};
use crate::formats::folder;
use crate::model::{Dpid, Endpoint, Network, Rule, Switch};
use crate::openflow::{self, FlowFilter, Query, Request, kind};

const PACKAGE: &str = "openvswitch-switch";
const PATIENCE: Duration = Duration::from_secs(60);
const MAX_PORT: u32 = 0xfeff;
/// The longest name that fits in an OpenFlow port description.
const MAX_NAME: usize = 15;

pub(crate) struct Ovs {
    dir: PathBuf,
    bridges: BTreeMap<Dpid, String>,
    /// Ports that are real interfaces.
    attached: BTreeMap<Endpoint, String>,
}

/// The switch's own name where Open vSwitch can carry it, so that a sweep reports it.
fn bridge_name(switch: &Switch) -> String {
    let name = &switch.name;
    let is_word = name
        .chars()
        .all(|character| character.is_ascii_alphanumeric() || "-_".contains(character));
    if is_word && name.len() <= MAX_NAME && !name.starts_with('-') {
        name.clone()
    } else {
        format!("{:#x}", switch.dpid.0)
    }
}

impl Ovs {
    pub async fn start(dir: &Path, network: &Network, attach: &[String]) -> Result<Ovs> {
        let attached = attach
            .iter()
            .map(|text| {
                network
                    .attachment(text)
                    .map(|(end, name)| (end, name.to_owned()))
            })
            .collect::<Result<BTreeMap<_, _>>>()?;
        // With `override`, even a port that asks for a real interface gets a dummy.
        let dummies = if attached.is_empty() {
            "--enable-dummy=override"
        } else {
            "--enable-dummy"
        };
        for switch in network.switches.values() {
            if switch.dpid.0 == 0 {
                return Err(Error::lab(format!(
                    "switch {} needs a dpid other than 0, in a topology.toml",
                    switch.name
                )));
            }
            if let Some(port) = switch
                .ports
                .iter()
                .find(|(number, _)| number.is_physical() && number.0 > MAX_PORT)
                .map(|(_, port)| &port.name)
            {
                return Err(Error::lab(format!(
                    "switch {}: port {port} needs a number from 1 to {MAX_PORT}",
                    switch.name
                )));
            }
        }
        let ovs = Ovs {
            dir: dir.to_owned(),
            attached,
            bridges: network
                .switches
                .values()
                .map(|switch| (switch.dpid, bridge_name(switch)))
                .collect(),
        };
        process::run(
            ovs.command("ovsdb-tool")?
                .arg("create")
                .arg(dir.join("conf.db")),
            "",
        )
        .await?;
        let mut database = ovs.command("ovsdb-server")?;
        database
            .arg(dir.join("conf.db"))
            .arg(format!("--remote=punix:{}", dir.join("db.sock").display()));
        Daemon::spawn(&mut database, dir, "ovsdb-server")?
            .await_file(&dir.join("db.sock"), PATIENCE)
            .await?;
        ovs.vsctl(["--retry", "--no-wait", "init"]).await?;
        let mut switch = ovs.command("ovs-vswitchd")?;
        switch.args([
            dummies,
            "--disable-system",
            "--disable-system-route",
            "--pidfile",
        ]);
        Daemon::spawn(&mut switch, dir, "ovs-vswitchd")?
            .await_file(&dir.join("ovs-vswitchd.pid"), PATIENCE)
            .await?;
        Ok(ovs)
    }

    pub fn command(&self, program: &str) -> Result<Command> {
        let mut command = Command::new(process::find(program, PACKAGE)?);
        command.envs(
            ["OVS_RUNDIR", "OVS_LOGDIR", "OVS_DBDIR", "OVS_SYSCONFDIR"]
                .map(|name| (name, &self.dir)),
        );
        command
            .env("OVS_SYSLOG_METHOD", "null")
            .current_dir(&self.dir);
        Ok(command)
    }

    pub async fn vsctl(
        &self,
        arguments: impl IntoIterator<Item = impl AsRef<std::ffi::OsStr>>,
    ) -> Result<()> {
        process::run(
            self.command("ovs-vsctl")?
                .arg(format!("--timeout={}", PATIENCE.as_secs()))
                .args(arguments),
            "",
        )
        .await
        .map(drop)
    }

    /// Runs an `ovs-ofctl` command on a switch. An argument of `-` reads `input`.
    pub async fn ofctl(&self, verb: &str, dpid: Dpid, argument: &str, input: &str) -> Result<()> {
        let target = format!("unix:{}", self.management_socket(dpid).display());
        let outcome = process::run(
            self.command("ovs-ofctl")?
                .args(["-O", "OpenFlow13", verb, &target, argument]),
            input,
        )
        .await;
        outcome
            .map(drop)
            .map_err(|error| Error::lab(format!("switch {}: {error}", self.bridge(dpid))))
    }

    pub fn bridge(&self, dpid: Dpid) -> &str {
        &self.bridges[&dpid]
    }

    pub fn interface(&self, end: Endpoint) -> String {
        self.attached
            .get(&end)
            .cloned()
            .unwrap_or_else(|| format!("{}-eth{}", self.bridge(end.dpid), end.port))
    }

    pub fn management_socket(&self, dpid: Dpid) -> PathBuf {
        self.dir.join(format!("{}.mgmt", self.bridge(dpid)))
    }

    /// Where the switch looks for its controller.
    pub fn controller_socket(&self, dpid: Dpid) -> PathBuf {
        self.dir.join(format!("{}.controller", self.bridge(dpid)))
    }

    /// Where the first end of a link listens for the second.
    pub fn link_socket(&self, first: Endpoint) -> PathBuf {
        self.dir.join(format!("{}.link", self.interface(first)))
    }

    /// Creates the bridges and links, and loads the tables.
    pub async fn build(&self, network: &Network, has_controller: bool) -> Result<()> {
        let mut arguments: Vec<String> = Vec::new();
        let mut add = |words: &[&str]| {
            arguments.extend(["--"].iter().chain(words).map(|word| word.to_string()))
        };
        let quoted = |scheme: &str, path: PathBuf| {
            serde_json::Value::from(format!("{scheme}:{}", path.display())).to_string()
        };
        for (&dpid, switch) in &network.switches {
            let (bridge, id) = (self.bridge(dpid), format!("@c{dpid}"));
            let target = format!("target={}", quoted("unix", self.controller_socket(dpid)));
            add(&["add-br", bridge]);
            if has_controller {
                add(&[
                    &format!("--id={id}"),
                    "create",
                    "Controller",
                    &target,
                    "max_backoff=1000",
                    "inactivity_probe=0",
                ]);
                add(&["set", "Bridge", bridge, &format!("controller={id}")]);
            }
            add(&[
                "set",
                "Bridge",
                bridge,
                "datapath_type=dummy",
                "fail_mode=secure",
            ]);
            add(&[
                "set",
                "Bridge",
                bridge,
                "other-config:disable-in-band=true",
                &format!("other-config:datapath-id={dpid}"),
            ]);
            for &port in switch.ports.keys().filter(|port| port.is_physical()) {
                let (end, interface) = (
                    Endpoint { dpid, port },
                    self.interface(Endpoint { dpid, port }),
                );
                add(&["add-port", bridge, &interface]);
                let kind = if self.attached.contains_key(&end) {
                    "type=system"
                } else {
                    "type=dummy"
                };
                add(&[
                    "set",
                    "Interface",
                    &interface,
                    kind,
                    &format!("ofport_request={port}"),
                ]);
                if network
                    .destination(end)
                    .far_end()
                    .is_some_and(|far| end < far)
                {
                    add(&[
                        "set",
                        "Interface",
                        &interface,
                        &format!("options:pstream={}", quoted("punix", self.link_socket(end))),
                    ]);
                }
            }
        }
        self.vsctl(arguments).await?;
        // Only now do the listening ends exist: an end that tried earlier would wait a second to retry.
        self.plug(
            network
                .links()
                .map(|(first, second)| (second, self.link_socket(first)))
                .collect(),
        )
        .await?;
        for switch in network.switches.values() {
            self.load(switch).await?;
        }
        Ok(())
    }

    /// Connects ports to sockets, and waits until they are.
    pub async fn plug(&self, plugs: Vec<(Endpoint, PathBuf)>) -> Result<()> {
        if plugs.is_empty() {
            return Ok(());
        }
        let setting = |(end, socket): &(Endpoint, PathBuf)| {
            let stream = serde_json::Value::from(format!("unix:{}", socket.display()));
            [
                "--".into(),
                "set".into(),
                "Interface".into(),
                self.interface(*end),
                format!("options:stream={stream}"),
            ]
        };
        self.vsctl(plugs.iter().flat_map(setting)).await?;
        wait_for("the links to come up", PATIENCE, async || {
            let states = process::run(
                self.command("ovs-appctl")?.arg("netdev-dummy/conn-state"),
                "",
            )
            .await?;
            let connected: BTreeSet<&str> = states
                .lines()
                .filter_map(|line| line.strip_suffix(": connected"))
                .collect();
            Ok(plugs
                .iter()
                .all(|(end, _)| connected.contains(&*self.interface(*end)))
                .then_some(()))
        })
        .await
    }

    async fn load(&self, switch: &Switch) -> Result<()> {
        // A network folder does not describe meters, so each is made wide open.
        for meter in switch
            .rules()
            .iter()
            .filter_map(|rule| rule.instructions.meter)
            .collect::<BTreeSet<u32>>()
        {
            self.ofctl(
                "add-meter",
                switch.dpid,
                &format!("meter={meter},pktps,band=type=drop,rate=1000000"),
                "",
            )
            .await?;
        }
        if !switch.groups.is_empty() {
            self.ofctl("add-groups", switch.dpid, "-", &folder::groups_text(switch))
                .await?;
        }
        self.ofctl("add-flows", switch.dpid, "-", &folder::flows_text(switch))
            .await
    }

    /// The rules that a switch really has, each with its entry as it stands in a dump.
    pub async fn dump(&self, dpid: Dpid) -> Result<Vec<(Rule, Vec<u8>)>> {
        let dump = async {
            let mut stream = tokio::net::UnixStream::connect(self.management_socket(dpid)).await?;
            let mut requests = openflow::handshake::hello();
            Request::Query(Query::Flows(FlowFilter::default())).encode(1, &mut requests);
            stream.write_all(&requests).await?;
            let mut rules = Vec::new();
            loop {
                let (head, message) = crate::control::read_message(&mut stream).await?;
                let Some(part) = super::fake_stats::Part::of(&message)
                    .filter(|_| head.kind == kind::MULTIPART_REPLY)
                else {
                    continue;
                };
                let mut entries = part.body;
                while !entries.is_empty() {
                    let (rule, entry) =
                        openflow::flow_entry(&mut entries).map_err(std::io::Error::other)?;
                    rules.push((rule, entry.to_vec()));
                }
                if !part.more {
                    return Ok::<_, std::io::Error>(rules);
                }
            }
        };
        dump.await.map_err(|cause| {
            Error::lab(format!(
                "cannot read the flows of {}: {cause}",
                self.bridge(dpid)
            ))
        })
    }
}
