//! What a control experiment shows: that a switch differs from the model, whatever rule it runs.

use super::OutputCopy;
use crate::model::{Behaviour, Rule};
use crate::plan::Probe;

#[derive(Clone, Debug)]
pub(crate) struct BehaviourEvidence {
    /// What the switch does. Empty if none of the behaviours that ofprobe knows explains it.
    pub behaviours: Vec<Behaviour>,
    /// The rules that the probe meets, which the control rules were copies of.
    pub rules: Vec<Rule>,
    pub probe: Probe,
    /// The copies of the probe that left the switch under the control rules.
    pub observed: Vec<OutputCopy>,
}

impl BehaviourEvidence {
    /// Whether the switch's probes must be planned again, because they were predicted wrongly.
    pub fn changes_predictions(&self) -> bool {
        let mut behaviours = self.behaviours.iter();
        behaviours.any(|behaviour| !matches!(behaviour, Behaviour::MirrorsTo(_)))
    }
}
