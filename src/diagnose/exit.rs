//! The copies of a probe that leave a switch.

use crate::forward::Trace;
use crate::header::{Header, frame};
use crate::model::PortNo;

/// One copy of a probe that left a switch.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Exit {
    pub port: PortNo,
    /// `None` at an edge port, where a copy is counted but not seen.
    pub header: Option<Header>,
}

impl Exit {
    /// Every copy of a trace with its header, whether or not ofprobe could see it.
    pub fn all(trace: &Trace) -> Vec<Exit> {
        let mut exits = Vec::new();
        for copy in &trace.emissions {
            // Building and parsing the frame drops what is not on the wire, such as registers.
            let header = frame::parse(&frame::build(&copy.header, &[]));
            exits.push(Exit {
                port: copy.port,
                header: Some(header),
            });
        }
        exits
    }
}

/// Whether every copy in `part` is in `whole` too, at least as many times.
pub(super) fn is_part_of(part: &[Exit], whole: &[Exit]) -> bool {
    part.iter()
        .all(|exit| count(part, exit) <= count(whole, exit))
}

/// Whether two lists have the same copies, in any order.
pub(crate) fn same_exits(a: &[Exit], b: &[Exit]) -> bool {
    a.len() == b.len() && is_part_of(a, b)
}

fn count(exits: &[Exit], wanted: &Exit) -> usize {
    exits.iter().filter(|&exit| exit == wanted).count()
}
