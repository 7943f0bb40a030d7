//! Finds out how many temporary rules a table has room for.
//!
//! A full table need not refuse a new rule. It may evict an old one instead, and OpenFlow 1.3 has
//! no way to ask which it does. So no rule is ever added to a table that is full.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::OnceCell;

use crate::control::Session;
use crate::error::Result;
use crate::model::{Dpid, TableId};
use crate::openflow::FlowFilter;

/// A table with this many free entries is not looked at again during a run.
const AMPLE_ROOM: usize = 512;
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

/// The limit of each table of a switch that is nearly full.
type TightTables = BTreeMap<TableId, usize>;

/// What a run knows of the room in the tables of all switches.
#[derive(Default)]
pub(super) struct TableRooms(Mutex<BTreeMap<Dpid, Arc<OnceCell<TightTables>>>>);

impl TableRooms {
    /// Returns the present room in a table, or `None` if it has plenty or states no limit.
    pub async fn of(
        &self,
        session: &Session,
        dpid: Dpid,
        table: TableId,
        run_id: u32,
    ) -> Result<Option<Room>> {
        let cell = self.0.lock().entry(dpid).or_default().clone();
        let tight = cell.get_or_try_init(|| tight_tables(session, dpid)).await?;
        let Some(&limit) = tight.get(&table) else {
            return Ok(None);
        };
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

async fn tight_tables(session: &Session, dpid: Dpid) -> Result<TightTables> {
    let (limits, counts) =
        tokio::try_join!(session.table_limits(dpid), session.table_counts(dpid))?;
    let counts: BTreeMap<TableId, u32> = counts
        .iter()
        .filter_map(|size| Some((size.table, size.rules?)))
        .collect();
    let mut tight = TightTables::new();
    for size in limits {
        // A limit of zero means that the switch does not know it.
        if let Some(limit @ 1..) = size.limit {
            let count = counts.get(&size.table).copied().unwrap_or(limit);
            if (limit.saturating_sub(count) as usize) < AMPLE_ROOM {
                tight.insert(size.table, limit as usize);
            }
        }
    }
    Ok(tight)
}
