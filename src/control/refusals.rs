//! The OpenFlow errors that did not stop the work, so that the user can still be told of them.

use std::collections::{BTreeMap, BTreeSet};

use crate::model::Dpid;
use crate::openflow::OfpError;

/// A switch chooses its error codes, so the number of different ones that are kept is limited.
const MAX_KINDS: usize = 64;

/// For each kind of request and each error, the switches that answered with it.
#[derive(Default)]
pub(super) struct Refusals(BTreeMap<(&'static str, OfpError), BTreeSet<Dpid>>);

impl Refusals {
    /// `what` names the request, as in "a packet-out".
    pub fn record(&mut self, dpid: Dpid, what: &'static str, error: OfpError) {
        if self.0.len() < MAX_KINDS || self.0.contains_key(&(what, error)) {
            self.0.entry((what, error)).or_default().insert(dpid);
        }
    }

    /// Returns one sentence for each kind of refusal.
    pub fn describe(&self, name: impl Fn(Dpid) -> String) -> Vec<String> {
        let mut sentences = Vec::new();
        for ((what, error), switches) in &self.0 {
            let names: Vec<String> = switches.iter().copied().map(&name).collect();
            sentences.push(format!("{} rejected {what}: {error}", names.join(", ")));
        }
        sentences
    }
}
