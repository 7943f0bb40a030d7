//! A private Open vSwitch with the dummy datapath. It needs no kernel module and no system socket.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::net::UnixStream;
use tokio::process::Command;

use super::multipart::Part;
use super::process::{self, Daemon};
use super::support::wait_for;
use crate::control::read_message;
use crate::error::{Error, Result};
use crate::model::{Dpid, Endpoint, Network, Switch};
use crate::openflow::{DumpFormat, FlowEntry, FlowFilter, Query, Request, Version, handshake};

const PACKAGE: &str = "openvswitch-switch";
const TIMEOUT: Duration = Duration::from_secs(60);
/// The highest port number that Open vSwitch gives out on request.
const MAX_PORT: u32 = 0xfeff;
/// The longest name that fits in an OpenFlow port description.
const MAX_NAME_BYTES: usize = 15;
/// These variables tell the tools of Open vSwitch where its files are.
const DIRECTORY_VARIABLES: [&str; 4] = ["OVS_RUNDIR", "OVS_LOGDIR", "OVS_DBDIR", "OVS_SYSCONFDIR"];

pub(crate) struct Ovs {
    dir: PathBuf,
    /// The name of each switch's bridge.
    bridges: BTreeMap<Dpid, String>,
    /// The ports that are real interfaces, each with the name of the interface.
    attached: BTreeMap<Endpoint, String>,
}

/// A list of `ovs-vsctl` commands, which are carried out in one transaction.
#[derive(Default)]
pub(super) struct Transaction {
    arguments: Vec<String>,
}

impl Transaction {
    pub fn add(&mut self, command: &[&str]) {
        self.arguments.push("--".into());
        self.arguments
            .extend(command.iter().map(|word| word.to_string()));
    }
}

/// Writes the address of a Unix socket as a string for `ovs-vsctl`, which quotes as JSON does.
pub(super) fn quoted_socket(scheme: &str, path: &Path) -> String {
    serde_json::Value::from(format!("{scheme}:{}", path.display())).to_string()
}

impl Ovs {
    /// Starts the daemons, with no bridges yet. `attach` holds the values of `--attach`.
    pub async fn start(dir: &Path, network: &Network, attach: &[String]) -> Result<Ovs> {
        let mut ovs = Ovs {
            dir: dir.to_owned(),
            bridges: BTreeMap::new(),
            attached: BTreeMap::new(),
        };
        for text in attach {
            let (port, interface) = network.attachment(text)?;
            ovs.attached.insert(port, interface.to_owned());
        }
        for switch in network.switches.values() {
            require_supported(switch)?;
            ovs.bridges.insert(switch.dpid, bridge_name(switch));
        }
        ovs.start_database().await?;
        ovs.start_vswitchd().await?;
        Ok(ovs)
    }

    async fn start_database(&self) -> Result<()> {
        let database = self.dir.join("conf.db");
        let socket = self.dir.join("db.sock");
        process::run(self.command("ovsdb-tool")?.arg("create").arg(&database), "").await?;

        let mut command = self.command("ovsdb-server")?;
        command.arg(&database);
        command.arg(format!("--remote=punix:{}", socket.display()));
        let mut server = Daemon::spawn(&mut command, &self.dir, "ovsdb-server")?;
        server.await_file(&socket, TIMEOUT).await?;
        self.vsctl(&["--retry", "--no-wait", "init"]).await
    }

    async fn start_vswitchd(&self) -> Result<()> {
        let mut command = self.command("ovs-vswitchd")?;
        if self.attached.is_empty() {
            // With `override`, even a port that asks for a real interface gets a dummy.
            command.arg("--enable-dummy=override");
        } else {
            command.arg("--enable-dummy");
        }
        command.args(["--disable-system", "--disable-system-route", "--pidfile"]);
        let mut vswitchd = Daemon::spawn(&mut command, &self.dir, "ovs-vswitchd")?;
        let pid_file = self.dir.join("ovs-vswitchd.pid");
        vswitchd.await_file(&pid_file, TIMEOUT).await
    }

    /// Prepares a program of Open vSwitch so that it uses only this instance.
    pub fn command(&self, program: &str) -> Result<Command> {
        let mut command = Command::new(process::find(program, PACKAGE)?);
        for variable in DIRECTORY_VARIABLES {
            command.env(variable, &self.dir);
        }
        command.env("OVS_SYSLOG_METHOD", "null");
        command.current_dir(&self.dir);
        Ok(command)
    }

    async fn vsctl(&self, arguments: &[impl AsRef<std::ffi::OsStr>]) -> Result<()> {
        let mut command = self.command("ovs-vsctl")?;
        command.arg(format!("--timeout={}", TIMEOUT.as_secs()));
        process::run(command.args(arguments), "").await?;
        Ok(())
    }

    pub(super) async fn commit(&self, transaction: Transaction) -> Result<()> {
        self.vsctl(&transaction.arguments).await
    }

    /// Runs an `ovs-ofctl` command on a switch. An argument of `-` reads `input`.
    pub async fn ofctl(&self, verb: &str, dpid: Dpid, argument: &str, input: &str) -> Result<()> {
        let target = format!("unix:{}", self.management_socket(dpid).display());
        let mut command = self.command("ovs-ofctl")?;
        command.args(["-O", "OpenFlow13", verb, &target, argument]);
        match process::run(&mut command, input).await {
            Ok(_) => Ok(()),
            Err(error) => Err(Error::lab(format!("switch {}: {error}", self.bridge(dpid)))),
        }
    }

    pub fn bridge(&self, dpid: Dpid) -> &str {
        &self.bridges[&dpid]
    }

    /// Returns the name of a port's interface.
    pub fn interface(&self, port: Endpoint) -> String {
        match self.attached.get(&port) {
            Some(name) => name.clone(),
            None => format!("{}-eth{}", self.bridge(port.dpid), port.port),
        }
    }

    /// Returns whether a port is a real interface, and not a dummy.
    pub(super) fn is_attached(&self, port: Endpoint) -> bool {
        self.attached.contains_key(&port)
    }

    /// Returns the socket at which a switch listens for OpenFlow.
    pub fn management_socket(&self, dpid: Dpid) -> PathBuf {
        self.dir.join(format!("{}.mgmt", self.bridge(dpid)))
    }

    /// Returns the socket at which a switch looks for its controller.
    pub fn controller_socket(&self, dpid: Dpid) -> PathBuf {
        self.dir.join(format!("{}.controller", self.bridge(dpid)))
    }

    /// Returns the socket at which the first end of a link listens for the second.
    pub fn link_socket(&self, first: Endpoint) -> PathBuf {
        self.dir.join(format!("{}.link", self.interface(first)))
    }

    /// Connects each port to its socket, and waits until all are connected.
    pub(super) async fn connect_ports(&self, ports: &[(Endpoint, PathBuf)]) -> Result<()> {
        if ports.is_empty() {
            return Ok(());
        }
        let mut transaction = Transaction::default();
        let mut interfaces = BTreeSet::new();
        for (port, socket) in ports {
            let interface = self.interface(*port);
            let stream = format!("options:stream={}", quoted_socket("unix", socket));
            transaction.add(&["set", "Interface", &interface, &stream]);
            interfaces.insert(interface);
        }
        self.commit(transaction).await?;
        wait_for("the links to come up", TIMEOUT, async || {
            Ok(interfaces.is_subset(&self.connected_interfaces().await?))
        })
        .await
    }

    async fn connected_interfaces(&self) -> Result<BTreeSet<String>> {
        let mut command = self.command("ovs-appctl")?;
        let states = process::run(command.arg("netdev-dummy/conn-state"), "").await?;
        let connected = states
            .lines()
            .filter_map(|line| line.strip_suffix(": connected"));
        Ok(connected.map(str::to_owned).collect())
    }

    /// Makes the first table of a switch refuse rules beyond `limit`.
    pub(super) async fn set_flow_limit(&self, dpid: Dpid, limit: usize) -> Result<()> {
        let limit = format!("flow_limit={limit}");
        let mut transaction = Transaction::default();
        transaction.add(&[
            "--id=@t",
            "create",
            "Flow_Table",
            &limit,
            "overflow_policy=refuse",
        ]);
        transaction.add(&["set", "Bridge", self.bridge(dpid), "flow_tables:0=@t"]);
        self.commit(transaction).await
    }

    pub(super) async fn clear_flow_limits(&self) -> Result<()> {
        let mut transaction = Transaction::default();
        for bridge in self.bridges.values() {
            transaction.add(&["clear", "Bridge", bridge, "flow_tables"]);
        }
        self.commit(transaction).await
    }

    /// Returns the rules that a switch really has. This bypasses its proxy.
    pub async fn dump(&self, dpid: Dpid) -> Result<Vec<FlowEntry>> {
        self.dump_as(dpid, DumpFormat::Standard(Version::V13)).await
    }

    pub async fn dump_as(&self, dpid: Dpid, format: DumpFormat) -> Result<Vec<FlowEntry>> {
        read_flows(&self.management_socket(dpid), format)
            .await
            .map_err(|cause| {
                let bridge = self.bridge(dpid);
                Error::lab(format!("cannot read the flows of {bridge}: {cause}"))
            })
    }
}

/// Fails if Open vSwitch cannot have this datapath id or these port numbers.
fn require_supported(switch: &Switch) -> Result<()> {
    let name = &switch.name;
    if switch.dpid.0 == 0 {
        return Err(Error::lab(format!(
            "switch {name} needs a dpid other than 0, in a topology.toml"
        )));
    }
    for (number, port) in &switch.ports {
        if number.is_physical() && number.0 > MAX_PORT {
            return Err(Error::lab(format!(
                "switch {name}: port {} needs a number from 1 to {MAX_PORT}",
                port.name
            )));
        }
    }
    Ok(())
}

/// Returns the switch's own name if a bridge can have it, so that a sweep reports that name.
/// Otherwise returns the datapath id in hex.
fn bridge_name(switch: &Switch) -> String {
    let name = &switch.name;
    let is_word = name
        .chars()
        .all(|character| character.is_ascii_alphanumeric() || "-_".contains(character));
    if is_word && name.len() <= MAX_NAME_BYTES && !name.starts_with('-') {
        name.clone()
    } else {
        format!("{:#x}", switch.dpid.0)
    }
}

async fn read_flows(socket: &Path, format: DumpFormat) -> io::Result<Vec<FlowEntry>> {
    let mut stream = UnixStream::connect(socket).await?;
    let (version, query) = match format {
        DumpFormat::Standard(version) => (version, Query::Flows(FlowFilter::default())),
        DumpFormat::Nicira => (Version::V10, Query::NiciraFlows(FlowFilter::default())),
    };
    let mut requests = handshake::hello(&[version]);
    let _ = Request::Query(query).encode(version, 1, &mut requests);
    stream.write_all(&requests).await?;

    let mut entries = Vec::new();
    loop {
        let (_, message) = read_message(&mut stream).await?;
        if let Some(part) = Part::of(&message) {
            entries.extend(format.entries(part.body).map_err(io::Error::other)?);
            if !part.more {
                return Ok(entries);
            }
        }
    }
}
