//! One sweep under hard conditions, and all that must hold after it.

use std::io::{BufRead, BufReader};
use std::process::Output;
use std::sync::atomic::{AtomicBool, Ordering};

use nix::sys::signal::Signal;
use serde_json::Value;

use super::conditions::{self, Condition};
use super::totals::Totals;
use crate::harness::{Lab, OWN_COOKIE, eventually, ofprobe, signal, text};
use crate::paths::{SLOWLY, circulates, stop_with_probe_in_loop};

/// A fault in one rule.
#[derive(Debug)]
pub struct Fault {
    switch: &'static str,
    rule: &'static str,
    /// The rule's wrong actions. `None` removes the rule.
    actions: Option<&'static str>,
}

const fn fault(switch: &'static str, rule: &'static str, actions: Option<&'static str>) -> Fault {
    Fault {
        switch,
        rule,
        actions,
    }
}

const UNICAST: &str = "ip,nw_dst=10.5.0.0/16";
const MULTICAST: &str = "ip,nw_dst=239.0.0.1";
/// The first of these makes a loop.
pub const FAULTS: [Fault; 6] = [
    fault("s4", UNICAST, Some("output:4")),
    fault("s2", UNICAST, None),
    fault("x", UNICAST, Some("drop")),
    fault("s1", MULTICAST, None),
    fault("s2", MULTICAST, Some("output:2")),
    fault("s3", UNICAST, Some("mod_nw_src:10.9.9.9,output:2")),
];
const LEASE: u8 = 5;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Disruption {
    KillRyu,
    Disconnect,
    FillTable,
    Send(Signal),
}

impl Disruption {
    pub const ALL: [Disruption; 6] = {
        use Disruption::*;
        [
            KillRyu,
            Disconnect,
            FillTable,
            Send(Signal::SIGINT),
            Send(Signal::SIGTERM),
            Send(Signal::SIGKILL),
        ]
    };
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Moment {
    /// As the log says that this phase begins.
    Phase(&'static str),
    ProbeInLoop,
}

impl Moment {
    pub fn all_of(method: &str) -> impl Iterator<Item = Moment> + use<> {
        let phases = [
            "testing links",
            "reading tables",
            "planning",
            "installing catch rules",
            "probing",
            "cleaning up",
        ];
        let of_paths = (method != "rule").then_some("probing paths");
        phases
            .into_iter()
            .chain(of_paths)
            .map(Moment::Phase)
            .chain(method.starts_with("open").then_some(Moment::ProbeInLoop))
    }
}

#[derive(Clone, Debug)]
pub struct Round {
    pub seed: u64,
    pub method: &'static str,
    pub fault: Option<&'static Fault>,
    pub conditions: Vec<Condition>,
    pub disruption: Option<(Moment, Disruption)>,
}

impl Round {
    pub fn is_disrupted_by(&self, wanted: Disruption) -> bool {
        self.disruption
            .is_some_and(|(_, disruption)| disruption == wanted)
    }

    /// Whether the sweep lost all means of removing its rules and draining its probes.
    fn is_cut_off(&self) -> bool {
        self.is_disrupted_by(Disruption::KillRyu)
            || self.is_disrupted_by(Disruption::Send(Signal::SIGKILL))
    }

    pub fn run(&self, lab: &Lab) -> Totals {
        if let Some(fault) = self.fault {
            match fault.actions {
                Some(actions) => lab.fault(&["change", fault.switch, fault.rule, actions]),
                None => lab.fault(&["remove", fault.switch, fault.rule]),
            }
        }
        let before = lab.tables();
        let started = std::time::Instant::now();
        let outputs = self.sweep_under_conditions(lab);
        let took = started.elapsed();

        let mut totals = Totals::default();
        for output in &outputs {
            self.judge(output, &mut totals);
        }
        conditions::remove_added_rules(lab);
        self.inspect(lab, &before, &mut totals);
        println!(
            "{took:.0?} {self:?} {:?} {:?}",
            totals.false_findings, totals.harm
        );
        totals
    }

    /// Returns the output of the sweep, and of the second sweep if the round has one.
    fn sweep_under_conditions(&self, lab: &Lab) -> Vec<Output> {
        for condition in &self.conditions {
            condition.begin(lab);
        }
        let is_over = &AtomicBool::new(false);
        std::thread::scope(|scope| {
            for condition in &self.conditions {
                scope.spawn(move || condition.keep_up(lab, self.seed, is_over));
            }
            let has_second = self.conditions.contains(&Condition::SecondSweep);
            let second = has_second.then(|| lab.start_sweep(&[]));
            let mut outputs = vec![self.sweep(lab)];
            outputs.extend(second.map(|sweep| sweep.wait_with_output().unwrap()));
            is_over.store(true, Ordering::Relaxed);
            outputs
        })
    }

    fn sweep(&self, lab: &Lab) -> Output {
        let mut command = ofprobe();
        command
            .args([
                "sweep",
                "--json",
                "--method",
                self.method,
                "--seed",
                &self.seed.to_string(),
            ])
            .args(&lab.source);
        let Some((moment, disruption)) = self.disruption else {
            return command.output().unwrap();
        };
        // Slowly, so that each phase that sends frames lasts a while.
        let rate = if moment == Moment::ProbeInLoop {
            SLOWLY
        } else {
            "200"
        };
        let mut sweep = command
            .args(["--rate", rate, "--lease", &format!("{LEASE}s")])
            .env("OFPROBE_LOG", "debug")
            .spawn()
            .unwrap();
        let mut log = BufReader::new(sweep.stderr.take().unwrap())
            .lines()
            .map(Result::unwrap);
        let phase = if let Moment::Phase(phase) = moment {
            phase
        } else {
            "probing paths"
        };
        assert!(
            log.any(|line| line.ends_with(&format!("phase: {phase}"))),
            "{self:?}"
        );
        if moment == Moment::ProbeInLoop {
            stop_with_probe_in_loop(lab, &sweep);
        }
        // The sweep is paused while the disruption is arranged.
        signal(&sweep, Signal::SIGSTOP);
        match disruption {
            Disruption::KillRyu => lab.fault(&["kill-ryu"]),
            Disruption::Disconnect => lab.fault(&["disconnect", "s3"]),
            Disruption::FillTable => lab.fault(&["fill", "s3"]),
            Disruption::Send(sent) => signal(&sweep, sent),
        }
        signal(&sweep, Signal::SIGCONT);
        let stderr = std::thread::spawn(move || log.collect::<Vec<_>>().join("\n"));
        let output = sweep.wait_with_output().unwrap();
        Output {
            stderr: stderr.join().unwrap().into(),
            ..output
        }
    }

    /// Whether a finding, or an entry of the unverified rules, is about the planted fault.
    fn is_planted(&self, entry: &Value) -> bool {
        self.fault.is_some_and(|fault| {
            entry["rule"]["switch"] == fault.switch && entry["rule"]["match"] == fault.rule
        })
    }

    fn judge(&self, output: &Output, totals: &mut Totals) {
        totals.sweeps += 1;
        let Some(status) = output.status.code() else {
            assert!(self.is_disrupted_by(Disruption::Send(Signal::SIGKILL)));
            totals.unfinished += 1;
            return;
        };
        let report: Value = serde_json::from_slice(&output.stdout)
            .unwrap_or_else(|_| panic!("{self:?}: {}", text(&output.stderr)));
        let unfinished = report["unfinished"].as_array().unwrap();
        assert_eq!(
            status == 2,
            report["complete"] == false,
            "{self:?}: {report:#}"
        );
        assert_eq!(status == 2, !unfinished.is_empty(), "{self:?}: {report:#}");
        totals.unfinished += usize::from(status == 2);

        let mut is_found = false;
        for finding in report["findings"].as_array().unwrap() {
            if self.is_planted(finding) {
                is_found = true;
            } else {
                let fields =
                    ["message", "rule", "packet", "observed"].map(|name| finding[name].to_string());
                totals
                    .false_findings
                    .push(format!("{self:?}: {}", fields.join(" ")));
            }
        }
        if self.fault.is_none() || self.disruption.is_some() {
            return;
        }
        totals.planted += 1;
        if is_found {
            totals.found += 1;
            return;
        }
        let mut unverified = report["unverified"].as_array().unwrap().iter();
        let explanation = unverified
            .find(|entry| self.is_planted(entry))
            .or(unfinished.first());
        println!("not found: {self:?}: {explanation:?}");
        if explanation.is_none() {
            totals.missed.push(format!("{self:?}"));
        }
    }

    /// Whether a temporary rule may be left to expire, because the sweep could not reach its
    /// switch.
    fn may_be_left(&self, rule: &str) -> bool {
        let is_disconnected =
            self.is_disrupted_by(Disruption::Disconnect) && rule.starts_with("s3:");
        (self.is_cut_off() || is_disconnected) && rule.contains(&format!("hard_timeout={LEASE},"))
    }

    /// Looks for harm with Open vSwitch's own tools, and makes the lab healthy again.
    fn inspect(&self, lab: &Lab, before: &[String], totals: &mut Totals) {
        let (own, others): (Vec<String>, Vec<String>) = lab
            .tables()
            .into_iter()
            .partition(|rule| rule.contains(OWN_COOKIE));
        for rule in own {
            if !self.may_be_left(&rule) {
                totals.harm.push(format!("{self:?}: left {rule}"));
            }
        }
        if others != before {
            totals
                .harm
                .push(format!("{self:?}: the tables are now {others:?}"));
        }
        eventually("the lease to run out", || {
            lab.tables().iter().all(|rule| !rule.contains(OWN_COOKIE))
        });
        if circulates(lab) {
            let is_allowed = self.method.starts_with("open") && self.is_cut_off();
            ofprobe().arg("clean").args(&lab.direct).output().unwrap();
            totals.drained_by_clean += 1;
            if !is_allowed || circulates(lab) {
                totals.harm.push(format!("{self:?}: a probe circulates"));
            }
        }
        lab.fault(&["clear"]);
    }
}
