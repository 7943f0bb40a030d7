//! One packet through the whole network.

use std::collections::{BTreeSet, HashSet};

use super::traces;
use crate::header::{Field, Header, frame};
use crate::model::{Dpid, Endpoint, Network, PortNo};

/// More hops than any sound network has, counting every copy.
const MAX_HOPS: usize = 10_000;

/// Where all the copies of a packet end up.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Fate {
    /// Edge ports and controllers that get a copy.
    pub delivered: BTreeSet<Endpoint>,
    pub loops: bool,
    /// Some copy met something that the model cannot follow.
    pub uncertain: bool,
}

/// Follows copies from the ports by which they leave a switch.
pub(crate) fn follow<'a>(
    network: &Network,
    from: Dpid,
    copies: impl IntoIterator<Item = (PortNo, &'a Header)>,
) -> Fate {
    enum Task {
        Leave(Endpoint, Header),
        /// Every copy that this arrival gave rise to has been followed.
        Close(Endpoint, Header),
    }
    let mut fate = Fate::default();
    let (mut on_path, mut done) = (HashSet::new(), HashSet::new());
    let leave = |dpid, port, header: &Header| Task::Leave(Endpoint { dpid, port }, header.clone());
    let mut tasks: Vec<Task> = copies.into_iter().map(|(port, header)| leave(from, port, header)).collect();
    while let Some(task) = tasks.pop() {
        let (exit, header) = match task {
            Task::Leave(exit, header) => (exit, header),
            Task::Close(entry, header) => {
                done.extend(on_path.take(&(entry, header)));
                continue;
            }
        };
        let Some(entry) = network.peer(exit) else {
            fate.delivered.insert(exit);
            continue;
        };
        // Only the frame crosses a link: registers and metadata stay behind.
        let arrival = (entry, frame::parse(&frame::build(&header, &[])).with(Field::InPort, entry.port.into()));
        fate.loops |= on_path.contains(&arrival);
        fate.uncertain |= done.len() + on_path.len() >= MAX_HOPS;
        if on_path.contains(&arrival) || done.contains(&arrival) || done.len() + on_path.len() >= MAX_HOPS {
            continue;
        }
        tasks.push(Task::Close(entry, arrival.1.clone()));
        for trace in network.switches.get(&entry.dpid).map(|switch| traces(switch, &arrival.1)).unwrap_or_default() {
            fate.uncertain |= trace.doubt.is_some();
            tasks.extend(trace.emissions.iter().map(|copy| leave(entry.dpid, copy.port, &copy.header)));
        }
        on_path.insert(arrival);
    }
    fate
}
