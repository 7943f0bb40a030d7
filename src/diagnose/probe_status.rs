//! What is known of one probe.

use crate::plan::SkipReason;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum ProbeStatus {
    /// The switch did with the probe what its tables say.
    Passed,
    /// The copies or the counters did not agree with the tables.
    Suspect,
    /// The probe could not be sent, or what was seen of it says nothing about its rules.
    Skipped(SkipReason),
}

impl ProbeStatus {
    /// Whether all of some probes passed. `None` in the list stands for a probe that was never
    /// sent. The answer is `None` if no probe is suspect, but not all are known to have passed.
    pub fn all_passed<'a>(statuses: impl Iterator<Item = Option<&'a ProbeStatus>>) -> Option<bool> {
        let mut answer = Some(true);
        for status in statuses {
            match status {
                Some(ProbeStatus::Passed) => {}
                Some(ProbeStatus::Suspect) => return Some(false),
                Some(ProbeStatus::Skipped(_)) | None => answer = None,
            }
        }
        answer
    }
}
