//! Reads the bridges from OVSDB, in one transaction of its JSON-RPC protocol (RFC 7047).

use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::time::Duration;

use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;

use crate::model::{Dpid, PortNo, TableId};

const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REPLY_BYTES: usize = 256 << 20;

/// Each table that is read, with its columns.
const TABLES: [(&str, &[&str]); 7] = [
    ("Open_vSwitch", &["external_ids"]),
    (
        "Bridge",
        &[
            "name",
            "datapath_id",
            "ports",
            "mirrors",
            "flow_tables",
            "controller",
            "fail_mode",
        ],
    ),
    ("Port", &["interfaces"]),
    ("Interface", &["name", "ofport"]),
    ("Mirror", &["output_port"]),
    ("Flow_Table", &["flow_limit"]),
    ("Controller", &["target", "is_connected"]),
];

pub(super) struct Database {
    pub hostname: Option<String>,
    pub bridges: Vec<Bridge>,
}

pub(super) struct Bridge {
    pub name: String,
    /// `None` until ovs-vswitchd has created the bridge.
    pub dpid: Option<Dpid>,
    /// The whole name of each port. OpenFlow gives only the first 15 bytes.
    pub port_names: BTreeMap<PortNo, String>,
    /// The ports that mirrors copy frames to.
    pub mirror_ports: Vec<PortNo>,
    pub table_limits: BTreeMap<TableId, u32>,
    /// The bridge has lost its controllers, and is set to act as a learning switch then.
    pub fails_open: bool,
}

pub(super) async fn read(socket: &Path) -> io::Result<Database> {
    let reply = tokio::time::timeout(TIMEOUT, transact(socket)).await??;
    let mut rows = Rows::default();
    let mut by_table = BTreeMap::new();
    for (index, (table, _)) in TABLES.iter().enumerate() {
        let Some(of_table) = reply["result"][index]["rows"].as_array() else {
            return Err(io::Error::other(format!("it has no table {table}")));
        };
        rows.0.extend(
            of_table
                .iter()
                .filter_map(|row| Some((row["_uuid"][1].as_str()?, row))),
        );
        by_table.insert(*table, of_table);
    }
    let ids = by_table["Open_vSwitch"]
        .iter()
        .flat_map(|row| pairs(&row["external_ids"]));
    let hostname = ids
        .filter(|(key, _)| *key == "hostname")
        .find_map(|(_, value)| value.as_str());
    Ok(Database {
        hostname: hostname.map(str::to_owned),
        bridges: by_table["Bridge"]
            .iter()
            .map(|row| rows.bridge(row))
            .collect(),
    })
}

async fn transact(socket: &Path) -> io::Result<Value> {
    let mut params = vec![json!("Open_vSwitch")];
    for (table, columns) in TABLES {
        let columns = [&["_uuid"], columns].concat();
        params.push(json!({"op": "select", "table": table, "where": [], "columns": columns}));
    }
    let request = json!({"method": "transact", "params": params, "id": 0});
    let mut stream = UnixStream::connect(socket).await?;
    stream.write_all(request.to_string().as_bytes()).await?;

    // Nothing marks the end of a message but that it is a whole JSON value.
    let mut received = Vec::new();
    while received.len() < MAX_REPLY_BYTES {
        if stream.read_buf(&mut received).await? == 0 {
            return Err(io::Error::other("it closed the connection"));
        }
        if received.trim_ascii_end().ends_with(b"}") {
            match serde_json::from_slice(&received) {
                Ok(reply) => return Ok(reply),
                Err(cause) if cause.is_eof() => {}
                Err(_) => return Err(io::Error::other("it does not answer as OVSDB does")),
            }
        }
    }
    Err(io::Error::other("its reply is too large"))
}

/// The members of a set. OVSDB writes a set of one as that member alone.
fn members(value: &Value) -> &[Value] {
    match value[1].as_array() {
        Some(members) if value[0] == "set" => members,
        _ => std::slice::from_ref(value),
    }
}

/// The keys and values of a map.
fn pairs(value: &Value) -> impl Iterator<Item = (&Value, &Value)> {
    value[1]
        .as_array()
        .into_iter()
        .flatten()
        .map(|pair| (&pair[0], &pair[1]))
}

/// The rows of all tables, by UUID.
#[derive(Default)]
struct Rows<'a>(BTreeMap<&'a str, &'a Value>);

impl Rows<'_> {
    /// The rows that a column refers to.
    fn referred<'s>(&'s self, column: &'s Value) -> impl Iterator<Item = &'s Value> {
        members(column)
            .iter()
            .filter_map(|uuid| self.0.get(uuid[1].as_str()?).copied())
    }

    /// The number and the name of each interface of the ports that a column refers to.
    fn interfaces(&self, ports: &Value) -> Vec<(PortNo, String)> {
        let mut interfaces = Vec::new();
        for row in self
            .referred(ports)
            .flat_map(|port| self.referred(&port["interfaces"]))
        {
            // An interface that could not be created has the number -1.
            if let Some(Ok(number)) = row["ofport"].as_u64().map(u16::try_from)
                && let Some(name) = row["name"].as_str()
            {
                interfaces.push((PortNo::from_short(number), name.to_owned()));
            }
        }
        interfaces
    }

    fn bridge(&self, row: &Value) -> Bridge {
        let mirrors = self.referred(&row["mirrors"]);
        let mirror_ports = mirrors.flat_map(|mirror| self.interfaces(&mirror["output_port"]));
        let mut table_limits = BTreeMap::new();
        for (table, settings) in pairs(&row["flow_tables"]) {
            if let Some(Ok(table)) = table.as_u64().map(u8::try_from)
                && let Some(limit) = self
                    .referred(settings)
                    .find_map(|row| row["flow_limit"].as_u64())
            {
                table_limits.insert(TableId(table), limit.try_into().unwrap_or(u32::MAX));
            }
        }
        // A target such as `ptcp:` only listens, and does not count as a controller.
        let mut controllers = Vec::from_iter(self.referred(&row["controller"]));
        controllers.retain(|row| {
            row["target"]
                .as_str()
                .is_some_and(|target| !target.starts_with('p'))
        });
        let has_lost_controllers =
            !controllers.is_empty() && controllers.iter().all(|row| row["is_connected"] != true);
        Bridge {
            name: row["name"].as_str().unwrap_or_default().to_owned(),
            dpid: row["datapath_id"].as_str().and_then(Dpid::parse),
            port_names: self.interfaces(&row["ports"]).into_iter().collect(),
            mirror_ports: mirror_ports.map(|(number, _)| number).collect(),
            table_limits,
            fails_open: has_lost_controllers && row["fail_mode"] != "secure",
        }
    }
}
