//! The faults that can be planted in a running lab.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Lab;
use super::fake_stats::Lie;
use super::impairment::{Lag, Ration, Strain};
use crate::error::{Error, Result};
use crate::formats::ofctl::{self, PortNames, Printer, Selector};
use crate::model::{Dpid, Rule, RuleKey, TableId};

/// A RULE is named by its match, with `priority=` and `table=` where the match is not enough.
#[derive(Clone, Debug, clap::Subcommand, Serialize, Deserialize)]
pub(crate) enum Fault {
    /// Remove a rule; the switch still reports it
    #[command(after_help = "Example:\n  ofprobe lab fault remove s1 ip,nw_dst=10.0.2.0/24")]
    Remove { switch: String, rule: String },
    /// Give a rule other actions; the switch still reports the old ones
    #[command(
        after_help = "Example:\n  ofprobe lab fault change s1 ip,nw_dst=10.0.2.0/24 output:3"
    )]
    Change {
        switch: String,
        rule: String,
        actions: String,
    },
    /// Give a rule another match; the switch still reports the old one
    #[command(
        after_help = "Example:\n  ofprobe lab fault rematch s1 ip,nw_dst=10.0.2.0/24 ip,nw_dst=10.0.2.0/25"
    )]
    Rematch {
        switch: String,
        rule: String,
        r#match: String,
    },
    /// Swap two rules' priorities; the switch still reports the old ones
    #[command(
        after_help = "Example:\n  ofprobe lab fault swap s3 udp,nw_dst=10.0.2.0/24,tp_dst=5060 ip,nw_dst=10.0.2.0/24"
    )]
    Swap {
        switch: String,
        rule: String,
        other_rule: String,
    },
    /// Add a rule that the switch does not report
    #[command(after_help = "Example:\n  ofprobe lab fault add s1 priority=500,tcp,actions=drop")]
    Add { switch: String, flow: String },
    /// Cut the link at SWITCH:PORT; its ports stay up
    #[command(after_help = "Example:\n  ofprobe lab fault cut s1:2")]
    Cut { port: String },
    /// Make the link at SWITCH:PORT lose frames at random
    #[command(after_help = "Example:\n  ofprobe lab fault loss s1:2 30")]
    Loss {
        port: String,
        #[arg(value_parser = clap::value_parser!(u8).range(..=100))]
        percent: u8,
    },
    /// Make a switch stop answering its controller
    #[command(after_help = "Example:\n  ofprobe lab fault stall s2")]
    Stall { switch: String },
    /// Make a switch's table 0 refuse new rules once it holds ROOM more
    #[command(after_help = "Example:\n  ofprobe lab fault fill s2")]
    Fill {
        switch: String,
        #[arg(default_value_t = 0)]
        room: u16,
    },
    /// Make a switch lose packet-outs and packet-ins at random
    #[command(after_help = "Example:\n  ofprobe lab fault lose s2 1")]
    Lose {
        switch: String,
        #[arg(value_parser = clap::value_parser!(u8).range(..=100))]
        percent: u8,
    },
    /// Make a switch drop packet-ins beyond this many a second
    #[command(after_help = "Example:\n  ofprobe lab fault limit s2 200")]
    Limit { switch: String, rate: u32 },
    /// Make a switch bring its counters up to date only this often
    #[command(after_help = "Example:\n  ofprobe lab fault lag s2 2s")]
    Lag {
        switch: String,
        #[arg(value_parser = humantime::parse_duration)]
        period: Duration,
    },
    /// Kill Ryu; clear starts it again, on the same ports
    #[command(after_help = "Example:\n  ofprobe lab fault kill-ryu")]
    KillRyu,
    /// Cut a switch off from its controller
    #[command(after_help = "Example:\n  ofprobe lab fault disconnect s2")]
    Disconnect { switch: String },
    /// Undo every fault
    #[command(after_help = "Example:\n  ofprobe lab fault clear")]
    Clear,
}

type Entry = (Rule, Vec<u8>);

impl Lab {
    pub async fn plant(&mut self, fault: &Fault) -> Result<()> {
        let names = &mut PortNames::default();
        let altered = |entry: Entry, real: Rule| Lie {
            real: Some(real),
            reported: Some(entry),
        };
        let (switch, lies) = match fault {
            Fault::Remove { switch, rule } => (
                switch,
                vec![Lie {
                    real: None,
                    reported: Some(self.entry(switch, rule).await?),
                }],
            ),
            Fault::Change {
                switch,
                rule,
                actions,
            } => {
                let entry = self.entry(switch, rule).await?;
                let real = Rule {
                    instructions: ofctl::parse_actions(actions, &entry.0.key, names)?,
                    ..entry.0.clone()
                };
                (switch, vec![altered(entry, real)])
            }
            Fault::Rematch {
                switch,
                rule,
                r#match,
            } => {
                let entry = self.entry(switch, rule).await?;
                let mut real = entry.0.clone();
                real.key.matches = Selector::parse(r#match, names)?.rule.key.matches;
                (switch, vec![altered(entry, real)])
            }
            Fault::Swap {
                switch,
                rule,
                other_rule,
            } => {
                let (one, other) = (
                    self.entry(switch, rule).await?,
                    self.entry(switch, other_rule).await?,
                );
                let (mut first, mut second) = (one.0.clone(), other.0.clone());
                if first.key.priority == second.key.priority {
                    return Err(Error::input("the two rules have the same priority"));
                }
                std::mem::swap(&mut first.key.priority, &mut second.key.priority);
                (switch, vec![altered(one, first), altered(other, second)])
            }
            Fault::Add { switch, flow } => (
                switch,
                vec![Lie {
                    real: Some(ofctl::parse_flow(flow, names)?),
                    reported: None,
                }],
            ),
            Fault::Cut { port } => return self.set_loss(port, 100).await,
            Fault::Loss { port, percent } => return self.set_loss(port, *percent).await,
            Fault::Stall { switch } => {
                self.tampering[&self.dpid(switch)?]
                    .stalled
                    .send_replace(true);
                return Ok(());
            }
            Fault::Lose { switch, percent } => {
                return self.strain(switch, |strain| strain.loss = (*percent).min(100));
            }
            Fault::Limit { switch, rate } => {
                return self.strain(switch, |strain| strain.ration = Some(Ration::of(*rate)));
            }
            Fault::Lag { switch, period } => {
                return self.strain(switch, |strain| strain.lag = Some(Lag::of(*period)));
            }
            Fault::KillRyu => {
                return self
                    .ryu
                    .as_mut()
                    .ok_or_else(|| Error::input("this lab has no Ryu"))?
                    .kill()
                    .await;
            }
            Fault::Disconnect { switch } => {
                self.tampering[&self.dpid(switch)?]
                    .disconnected
                    .send_replace(true);
                return Ok(());
            }
            Fault::Fill { switch, room } => return self.fill(self.dpid(switch)?, *room).await,
            Fault::Clear => return self.clear().await,
        };
        self.deceive(self.dpid(switch)?, lies).await
    }

    fn strain(&self, switch: &str, change: impl FnOnce(&mut Strain)) -> Result<()> {
        self.dpid(switch)
            .map(|dpid| change(&mut self.tampering[&dpid].strain.lock()))
    }

    fn dpid(&self, switch: &str) -> Result<Dpid> {
        Ok(self.network.switch(switch)?.dpid)
    }

    /// The one sound rule that `text` names.
    async fn entry(&self, switch: &str, text: &str) -> Result<Entry> {
        let (dpid, selector) = (
            self.dpid(switch)?,
            Selector::parse(text, &mut PortNames::default())?,
        );
        let mut named = self.ovs.dump(dpid).await?;
        named.retain(|(rule, _)| {
            selector.names(&rule.key)
                && self.tampering[&dpid].lies.lock().about(&rule.key).is_none()
        });
        match (named.pop(), named.len()) {
            (Some(entry), 0) => Ok(entry),
            (Some(_), others) => Err(Error::input(format!(
                "{} rules of {switch} have the match {text:?}; add priority= or table=",
                others + 1
            ))),
            (None, _) => Err(Error::input(format!(
                "{switch} has no rule {text:?}, or it has a fault already"
            ))),
        }
    }

    async fn deceive(&self, dpid: Dpid, lies: Vec<Lie>) -> Result<()> {
        let (old, new) = sides(&lies);
        let present = self.ovs.dump(dpid).await?;
        let is_taken = |key: &RuleKey| {
            present.iter().any(|(rule, _)| rule.key == *key)
                && old.iter().all(|rule| rule.key != *key)
        };
        if let Some(rule) = new.iter().find(|rule| is_taken(&rule.key)) {
            return Err(Error::input(format!(
                "this would replace another rule: {}",
                Printer::default().rule(rule)
            )));
        }
        self.replace(dpid, &old, &new).await?;
        self.tampering[&dpid].lies.lock().0.extend(lies);
        Ok(())
    }

    /// Adds before it deletes, so that a rule which the switch refuses leaves the table as it was.
    async fn replace(&self, dpid: Dpid, old: &[Rule], new: &[Rule]) -> Result<()> {
        let printer = Printer::default();
        self.ovs
            .ofctl(
                "add-flows",
                dpid,
                "-",
                &new.iter()
                    .map(|rule| printer.rule(rule) + "\n")
                    .collect::<String>(),
            )
            .await?;
        let gone = old
            .iter()
            .map(|rule| &rule.key)
            .filter(|&key| new.iter().all(|rule| rule.key != *key));
        let deletion = |key: &RuleKey| {
            format!(
                "delete_strict table={},priority={},{}\n",
                key.table,
                key.priority,
                printer.matches(&key.matches)
            )
        };
        self.ovs
            .ofctl(
                "add-flows",
                dpid,
                "-",
                &gone.map(deletion).collect::<String>(),
            )
            .await
    }

    async fn fill(&self, dpid: Dpid, room: u16) -> Result<()> {
        let held = self
            .ovs
            .dump(dpid)
            .await?
            .iter()
            .filter(|(rule, _)| rule.key.table == TableId::FIRST)
            .count();
        let limit = format!("flow_limit={}", held + usize::from(room));
        let table = [
            "--",
            "--id=@t",
            "create",
            "Flow_Table",
            &limit,
            "overflow_policy=refuse",
        ];
        self.ovs
            .vsctl(table.into_iter().chain([
                "--",
                "set",
                "Bridge",
                self.ovs.bridge(dpid),
                "flow_tables:0=@t",
            ]))
            .await
    }

    async fn clear(&mut self) -> Result<()> {
        self.wires.mend_all();
        self.ovs
            .vsctl(self.tampering.keys().flat_map(|&dpid| {
                [
                    "--",
                    "clear",
                    "Bridge",
                    self.ovs.bridge(dpid),
                    "flow_tables",
                ]
            }))
            .await?;
        let mut was_apart = false;
        for (&dpid, tampering) in &self.tampering {
            tampering.stalled.send_replace(false);
            *tampering.strain.lock() = Strain::default();
            was_apart |= tampering.disconnected.send_replace(false);
            let lies = std::mem::take(&mut tampering.lies.lock().0);
            if !lies.is_empty() {
                let (reported, real) = sides(&lies);
                self.replace(dpid, &real, &reported).await?;
            }
        }
        if let Some(ryu) = &mut self.ryu
            && ryu.revive().await? | was_apart
        {
            ryu.await_discovery(&self.network, &self.ovs).await?;
        }
        Ok(())
    }
}

/// The rules that are reported, and the rules that are real.
fn sides(lies: &[Lie]) -> (Vec<Rule>, Vec<Rule>) {
    let reported = lies
        .iter()
        .filter_map(|lie| Some(lie.reported.as_ref()?.0.clone()));
    (
        reported.collect(),
        lies.iter().filter_map(|lie| lie.real.clone()).collect(),
    )
}
