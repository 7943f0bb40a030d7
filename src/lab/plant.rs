//! Plants faults in a running lab, and clears them.

use std::collections::BTreeMap;

use super::fake_stats::{ReportedRule, RuleFault};
use super::fault::Fault;
use super::impairment::{CounterLag, Impairment, RateLimit};
use super::proxy::SwitchFaults;
use super::quirk::Quirk;
use super::running::Lab;
use crate::error::{Error, Result};
use crate::formats::ofctl::{self, PortNames, Printer, Selector};
use crate::model::{Dpid, Rule, RuleKey, TableId};
use crate::openflow::{DumpFormat, Version};

impl Lab {
    pub async fn plant(&mut self, fault: &Fault) -> Result<()> {
        match fault {
            Fault::Remove { switch, rule } => self.remove_rule(switch, rule).await?,
            Fault::Change {
                switch,
                rule,
                actions,
            } => self.change_actions(switch, rule, actions).await?,
            Fault::Rematch {
                switch,
                rule,
                r#match,
            } => self.change_match(switch, rule, r#match).await?,
            Fault::Swap {
                switch,
                rule,
                other_rule,
            } => self.swap_priorities(switch, rule, other_rule).await?,
            Fault::Add { switch, flow } => self.add_hidden_rule(switch, flow).await?,
            Fault::Fill { switch, room } => self.limit_table(switch, *room).await?,
            Fault::Cut { port } => self.set_link_loss(port, 100).await?,
            Fault::Loss { port, percent } => self.set_link_loss(port, *percent).await?,
            Fault::Stall { switch } => {
                self.faults_of(switch)?.stalled.send_replace(true);
            }
            Fault::Disconnect { switch } => {
                self.faults_of(switch)?.disconnected.send_replace(true);
            }
            Fault::Lose { switch, percent } => {
                self.faults_of(switch)?.impairment.lock().loss_percent = (*percent).min(100);
            }
            Fault::Limit { switch, rate } => {
                let limit = RateLimit::new(*rate);
                self.faults_of(switch)?.impairment.lock().rate_limit = Some(limit);
            }
            Fault::Imitate { switch, quirks } => self.imitate(switch, quirks).await?,
            Fault::Lag {
                switch,
                period,
                staggered,
            } => {
                let lag = CounterLag::new(*period, *staggered);
                self.faults_of(switch)?.impairment.lock().counter_lag = Some(lag);
            }
            Fault::KillRyu => match &mut self.ryu {
                Some(ryu) => ryu.kill().await?,
                None => return Err(Error::input("this lab has no Ryu")),
            },
            Fault::Clear => self.clear_faults().await?,
        }
        Ok(())
    }

    fn dpid(&self, switch: &str) -> Result<Dpid> {
        Ok(self.network.switch(switch)?.dpid)
    }

    fn faults_of(&self, switch: &str) -> Result<&SwitchFaults> {
        Ok(&self.faults[&self.dpid(switch)?])
    }

    async fn remove_rule(&self, switch: &str, rule: &str) -> Result<()> {
        let fault = RuleFault {
            real: None,
            reported: Some(self.find_rule(switch, rule).await?),
        };
        self.plant_rule_faults(switch, vec![fault]).await
    }

    async fn add_hidden_rule(&self, switch: &str, flow: &str) -> Result<()> {
        let fault = RuleFault {
            real: Some(ofctl::parse_flow(flow, &mut PortNames::default())?),
            reported: None,
        };
        self.plant_rule_faults(switch, vec![fault]).await
    }

    async fn change_actions(&self, switch: &str, rule: &str, actions: &str) -> Result<()> {
        let original = self.find_rule(switch, rule).await?;
        let mut real = original.rule.clone();
        real.instructions = ofctl::parse_actions(actions, &real.key, &mut PortNames::default())?;
        self.plant_rule_faults(switch, vec![altered(original, real)])
            .await
    }

    async fn change_match(&self, switch: &str, rule: &str, new_match: &str) -> Result<()> {
        let original = self.find_rule(switch, rule).await?;
        let selector = Selector::parse(new_match, &mut PortNames::default())?;
        let mut real = original.rule.clone();
        real.key.matches = selector.rule.key.matches;
        self.plant_rule_faults(switch, vec![altered(original, real)])
            .await
    }

    async fn swap_priorities(&self, switch: &str, rule: &str, other_rule: &str) -> Result<()> {
        let first = self.find_rule(switch, rule).await?;
        let second = self.find_rule(switch, other_rule).await?;
        if first.rule.key.priority == second.rule.key.priority {
            return Err(Error::input("the two rules have the same priority"));
        }
        let mut real_first = first.rule.clone();
        let mut real_second = second.rule.clone();
        std::mem::swap(&mut real_first.key.priority, &mut real_second.key.priority);
        let faults = vec![altered(first, real_first), altered(second, real_second)];
        self.plant_rule_faults(switch, faults).await
    }

    /// Returns the rule that `text` names. Fails unless there is exactly one that has no fault.
    async fn find_rule(&self, switch: &str, text: &str) -> Result<ReportedRule> {
        let dpid = self.dpid(switch)?;
        let selector = Selector::parse(text, &mut PortNames::default())?;
        let mut entries = self.ovs.dump(dpid).await?;
        entries
            .retain(|entry| selector.names(&entry.rule.key) && !self.has_fault(dpid, &entry.rule));
        if entries.len() > 1 {
            return Err(Error::input(format!(
                "{} rules of {switch} have the match {text:?}; add priority= or table=",
                entries.len()
            )));
        }
        let Some(entry) = entries.pop() else {
            return Err(Error::input(format!(
                "{switch} has no rule {text:?}, or it has a fault already"
            )));
        };
        self.as_reported(dpid, entry.rule).await
    }

    fn has_fault(&self, dpid: Dpid, rule: &Rule) -> bool {
        self.faults[&dpid]
            .fake_stats
            .lock()
            .fault_of(&rule.key)
            .is_some()
    }

    /// Records how the switch reports one of its rules, in each format.
    async fn as_reported(&self, dpid: Dpid, rule: Rule) -> Result<ReportedRule> {
        let mut entries = BTreeMap::new();
        for format in Version::ALL
            .map(DumpFormat::Standard)
            .into_iter()
            .chain([DumpFormat::Nicira])
        {
            let dump = self.ovs.dump_as(dpid, format).await?;
            if let Some(entry) = dump.into_iter().find(|entry| entry.rule.key == rule.key) {
                entries.insert(format, entry);
            }
        }
        Ok(ReportedRule { rule, entries })
    }

    /// Gives a switch quirks. Its present rules are changed to act as they would with them.
    async fn imitate(&self, switch: &str, quirks: &[Quirk]) -> Result<()> {
        let dpid = self.dpid(switch)?;
        let mut faults = Vec::new();
        for entry in self.ovs.dump(dpid).await? {
            let mut real = entry.rule.clone();
            for quirk in quirks {
                real.instructions = quirk.real_instructions(&real.instructions);
            }
            if real != entry.rule && !self.has_fault(dpid, &real) {
                faults.push(altered(self.as_reported(dpid, entry.rule).await?, real));
            }
        }
        self.plant_rule_faults(switch, faults).await?;
        self.faults[&dpid].imitation.lock().quirks.extend(quirks);
        Ok(())
    }

    /// Changes the real tables of a switch, and has its proxies hide the change.
    async fn plant_rule_faults(&self, switch: &str, faults: Vec<RuleFault>) -> Result<()> {
        let dpid = self.dpid(switch)?;
        let old_rules = reported_rules(&faults);
        let new_rules = real_rules(&faults);
        let present = self.ovs.dump(dpid).await?;
        for rule in &new_rules {
            let is_present = present.iter().any(|entry| entry.rule.key == rule.key);
            if is_present && !has_key(&old_rules, &rule.key) {
                let text = Printer::default().rule(rule);
                return Err(Error::input(format!(
                    "this would replace another rule: {text}"
                )));
            }
        }
        self.replace_rules(dpid, &old_rules, &new_rules).await?;
        self.faults[&dpid].fake_stats.lock().faults.extend(faults);
        Ok(())
    }

    /// Adds the new rules, and then deletes the old ones. In this order, a rule that the switch
    /// refuses leaves the table as it was.
    async fn replace_rules(&self, dpid: Dpid, old: &[Rule], new: &[Rule]) -> Result<()> {
        let printer = Printer::default();
        let additions: String = new.iter().map(|rule| printer.rule(rule) + "\n").collect();
        self.ovs.ofctl("add-flows", dpid, "-", &additions).await?;

        let mut deletions = String::new();
        for Rule { key, .. } in old {
            if !has_key(new, key) {
                deletions += &format!(
                    "delete_strict table={},priority={},{}\n",
                    key.table,
                    key.priority,
                    printer.matches(&key.matches)
                );
            }
        }
        self.ovs.ofctl("add-flows", dpid, "-", &deletions).await
    }

    /// Makes the first table of a switch refuse new rules once it holds `room` more.
    async fn limit_table(&self, switch: &str, room: u16) -> Result<()> {
        let dpid = self.dpid(switch)?;
        let mut entries = self.ovs.dump(dpid).await?;
        entries.retain(|entry| entry.rule.key.table == TableId::FIRST);
        self.ovs
            .set_flow_limit(dpid, entries.len() + usize::from(room))
            .await
    }

    async fn set_link_loss(&mut self, port: &str, percent: u8) -> Result<()> {
        let end = self.network.endpoint(port)?;
        let Some(far_end) = self.network.destination(end).far_end() else {
            return Err(Error::input(format!("{port} is on no link")));
        };
        self.lossy_links
            .set_loss(&self.ovs, end, far_end, percent)
            .await
    }

    async fn clear_faults(&mut self) -> Result<()> {
        self.lossy_links.clear_loss();
        self.ovs.clear_flow_limits().await?;
        let mut any_was_disconnected = false;
        for (&dpid, faults) in &self.faults {
            faults.stalled.send_replace(false);
            *faults.impairment.lock() = Impairment::default();
            faults.imitation.lock().quirks.clear();
            any_was_disconnected |= faults.disconnected.send_replace(false);
            let rule_faults = std::mem::take(&mut faults.fake_stats.lock().faults);
            if !rule_faults.is_empty() {
                let originals = reported_rules(&rule_faults);
                self.replace_rules(dpid, &real_rules(&rule_faults), &originals)
                    .await?;
            }
        }
        if let Some(ryu) = &mut self.ryu {
            let was_restarted = ryu.restart_if_killed().await?;
            if was_restarted || any_was_disconnected {
                ryu.await_discovery(&self.network, &self.ovs).await?;
            }
        }
        Ok(())
    }
}

/// Makes the fault in which a switch has `real`, and still reports `original`.
fn altered(original: ReportedRule, real: Rule) -> RuleFault {
    RuleFault {
        real: Some(real),
        reported: Some(original),
    }
}

fn reported_rules(faults: &[RuleFault]) -> Vec<Rule> {
    let entries = faults.iter().filter_map(|fault| fault.reported.as_ref());
    entries.map(|entry| entry.rule.clone()).collect()
}

fn real_rules(faults: &[RuleFault]) -> Vec<Rule> {
    faults
        .iter()
        .filter_map(|fault| fault.real.clone())
        .collect()
}

fn has_key(rules: &[Rule], key: &RuleKey) -> bool {
    rules.iter().any(|rule| rule.key == *key)
}
