//! The copies of a probe that leave a switch.

use crate::forward::Trace;
use crate::header::{Header, frame};
use crate::model::PortNo;

/// One copy of a probe that left a switch.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct OutputCopy {
    pub port: PortNo,
    /// `None` at an edge port, where a copy is counted but not seen.
    pub header: Option<Header>,
}

impl OutputCopy {
    /// Every copy of a trace with its header, whether or not ofprobe could see it.
    pub fn all(trace: &Trace) -> Vec<OutputCopy> {
        let mut copies = Vec::new();
        for copy in &trace.emissions {
            // Building and parsing the frame drops what is not on the wire, such as registers.
            let header = frame::parse(&frame::build(&copy.header, &[]));
            copies.push(OutputCopy {
                port: copy.port,
                header: Some(header),
            });
        }
        copies
    }
}

/// Whether every copy in `part` is in `whole` too, at least as many times.
pub(super) fn is_part_of(part: &[OutputCopy], whole: &[OutputCopy]) -> bool {
    part.iter()
        .all(|copy| count(part, copy) <= count(whole, copy))
}

/// Whether two lists have the same copies, in any order.
pub(crate) fn same_copies(a: &[OutputCopy], b: &[OutputCopy]) -> bool {
    a.len() == b.len() && is_part_of(a, b)
}

fn count(copies: &[OutputCopy], wanted: &OutputCopy) -> usize {
    copies.iter().filter(|&copy| copy == wanted).count()
}
