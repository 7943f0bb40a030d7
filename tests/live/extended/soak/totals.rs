//! What came of some rounds of the soak.

#[derive(Debug, Default)]
pub struct Totals {
    pub sweeps: usize,
    /// The sweeps that were killed, or that reported unfinished switches.
    pub unfinished: usize,
    /// The faults that were planted under undisrupted sweeps. Each was found, or its rule was left
    /// unverified, or it is among `missed`.
    pub planted: usize,
    pub found: usize,
    /// The probes that circulated until `clean` ran, because the sweep could no longer drain them.
    pub drained_by_clean: usize,
    pub missed: Vec<String>,
    pub false_findings: Vec<String>,
    /// Rules that were left behind or changed, and probes that circulate.
    pub harm: Vec<String>,
}

impl Totals {
    pub fn add(&mut self, other: Totals) {
        self.sweeps += other.sweeps;
        self.unfinished += other.unfinished;
        self.planted += other.planted;
        self.found += other.found;
        self.drained_by_clean += other.drained_by_clean;
        self.missed.extend(other.missed);
        self.false_findings.extend(other.false_findings);
        self.harm.extend(other.harm);
    }
}
