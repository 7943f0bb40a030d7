//! Finds out how many temporary rules a table has room for.
//!
//! A full table need not refuse a new rule. It may evict an old one instead, and OpenFlow 1.3 has
//! no way to ask which it does. So no rule is ever added to a table that is full.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::OnceCell;

use crate::control::Session;
use crate::error::{Error, Result};
use crate::model::{Dpid, TableId};
use crate::openflow::{FlowFilter, TableSize};

/// A table with fewer free entries is tight: its rules are counted before each is added or renewed.
const AMPLE_ROOM: usize = 512;
/// A table with this many free entries is not looked at again during a run.
const VAST_ROOM: usize = 100_000;
/// Open vSwitch counts its hidden rules for in-band control towards the limit, but does not report
/// them. This many entries are left for them.
const HIDDEN_RULES: usize = 16;

/// How full a table is.
#[derive(Clone, Copy)]
pub(super) struct Room {
    pub limit: usize,
    /// The rules in the table that are not this run's.
    pub other_rules: usize,
    /// The most rules that this run may have in the table.
    pub for_own_rules: usize,
}

impl Room {
    /// The error for a switch on which this table cannot hold the run's rules.
    pub fn error(self, session: &Session, dpid: Dpid, table: TableId) -> Error {
        dpid.error(format!(
            "switch {} has no room for ofprobe's temporary rules: table {table} holds {} of at \
             most {} rules, and a full table may evict one of yours; raise the table's limit",
            session.name(dpid),
            self.other_rules,
            self.limit
        ))
    }
}

/// The tables of one switch that could fill during a run.
struct LimitedTables {
    limits: BTreeMap<TableId, usize>,
    /// Those that have been seen with less than [`AMPLE_ROOM`].
    tight: Mutex<BTreeSet<TableId>>,
}

/// What a run knows of the room in the tables of all switches.
#[derive(Default)]
pub(super) struct TableRooms(Mutex<BTreeMap<Dpid, Arc<OnceCell<LimitedTables>>>>);

impl TableRooms {
    fn cell(&self, dpid: Dpid) -> Arc<OnceCell<LimitedTables>> {
        self.0.lock().entry(dpid).or_default().clone()
    }

    pub fn has_tight_table(&self, dpid: Dpid) -> bool {
        let cell = self.cell(dpid);
        cell.get()
            .is_some_and(|tables| !tables.tight.lock().is_empty())
    }

    /// Finds the tables that have become tight since the run began.
    pub async fn refresh(&self, session: &Session, dpid: Dpid) -> Result<()> {
        if let Some(tables) = self.cell(dpid).get()
            && !tables.limits.is_empty()
        {
            tables.update(&session.table_counts(dpid).await?);
        }
        Ok(())
    }

    /// Returns the present room in a table, or `None` if it has plenty or states no limit.
    pub async fn of(
        &self,
        session: &Session,
        dpid: Dpid,
        table: TableId,
        run_id: u32,
    ) -> Result<Option<Room>> {
        let cell = self.cell(dpid);
        let tables = cell
            .get_or_try_init(|| LimitedTables::read(session, dpid))
            .await?;
        if !tables.tight.lock().contains(&table) {
            return Ok(None);
        }
        let limit = tables.limits[&table];
        let filter = FlowFilter {
            table: Some(table),
            ..FlowFilter::default()
        };
        let mut others = session.flows(dpid, filter).await?;
        others.retain(|flow| flow.rule.cookie.run() != Some(run_id));
        // Open vSwitch evicts only rules that have a timeout.
        let can_be_evicted = others
            .iter()
            .any(|flow| flow.rule.idle_timeout != 0 || flow.rule.hard_timeout != 0);
        let reserved = if can_be_evicted && session.profile(dpid).is_open_vswitch {
            HIDDEN_RULES
        } else {
            0
        };
        Ok(Some(Room {
            limit,
            other_rules: others.len(),
            for_own_rules: limit.saturating_sub(others.len() + reserved),
        }))
    }
}

impl LimitedTables {
    async fn read(session: &Session, dpid: Dpid) -> Result<LimitedTables> {
        let (sizes, counts) =
            tokio::try_join!(session.table_limits(dpid), session.table_counts(dpid))?;
        let mut limits = BTreeMap::new();
        for size in sizes {
            // A limit of zero means that the switch does not know it.
            if let Some(limit @ 1..) = size.limit
                && free_entries(size.table, limit as usize, &counts) < VAST_ROOM
            {
                limits.insert(size.table, limit as usize);
            }
        }
        let tables = LimitedTables {
            limits,
            tight: Mutex::default(),
        };
        tables.update(&counts);
        Ok(tables)
    }

    fn update(&self, counts: &[TableSize]) {
        for (&table, &limit) in &self.limits {
            if free_entries(table, limit, counts) < AMPLE_ROOM {
                self.tight.lock().insert(table);
            }
        }
    }
}

/// A table whose rules the switch does not count is taken to have no free entry.
fn free_entries(table: TableId, limit: usize, counts: &[TableSize]) -> usize {
    let size = counts.iter().find(|size| size.table == table);
    let rules = size.and_then(|size| size.rules);
    rules.map_or(0, |rules| limit.saturating_sub(rules as usize))
}
