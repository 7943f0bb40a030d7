//! One sweep under trying conditions, and all that must hold after it.

use std::io::{BufRead, BufReader};
use std::process::{Child, Output};
use std::sync::atomic::{AtomicBool, Ordering};

use nix::sys::signal::Signal;
use serde_json::Value;

use super::bustle::{self, Condition};
use crate::harness::{Lab, OWN_COOKIE, eventually, ofprobe, signal, text};
use crate::paths::{SLOWLY, circulates, stop_with_probe_in_loop};

/// A switch, a match, and its new actions or none. The first makes a loop.
pub const FAULTS: [(&str, &str, Option<&str>); 6] = [
    ("s4", "ip,nw_dst=10.5.0.0/16", Some("output:4")),
    ("s2", "ip,nw_dst=10.5.0.0/16", None),
    ("x", "ip,nw_dst=10.5.0.0/16", Some("drop")),
    ("s1", "ip,nw_dst=239.0.0.1", None),
    ("s2", "ip,nw_dst=239.0.0.1", Some("output:2")),
    (
        "s3",
        "ip,nw_dst=10.5.0.0/16",
        Some("mod_nw_src:10.9.9.9,output:2"),
    ),
];
const LEASE: u8 = 5;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mishap {
    KillRyu,
    Disconnect,
    FillTable,
    Send(Signal),
}

impl Mishap {
    pub const ALL: [Mishap; 6] = {
        use Mishap::*;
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
            "proving links",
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
    pub fault: Option<&'static (&'static str, &'static str, Option<&'static str>)>,
    pub conditions: Vec<Condition>,
    pub mishap: Option<(Moment, Mishap)>,
}

#[derive(Debug, Default)]
pub struct Tally {
    pub sweeps: usize,
    /// Killed, or ended with a report of what was not finished.
    pub unfinished: usize,
    /// Faults under sweeps that no mishap struck. Each was found, or its rule left unverified, or is among `missed`.
    pub planted: usize,
    pub found: usize,
    /// Probes that circulated until `clean` ran, since the sweep had lost all means to drain them.
    pub drained_by_clean: usize,
    pub missed: Vec<String>,
    pub false_findings: Vec<String>,
    /// Rules left behind or changed, and probes that circulate.
    pub harm: Vec<String>,
}

impl Tally {
    pub fn and(self, other: Tally) -> Tally {
        Tally {
            sweeps: self.sweeps + other.sweeps,
            unfinished: self.unfinished + other.unfinished,
            planted: self.planted + other.planted,
            found: self.found + other.found,
            drained_by_clean: self.drained_by_clean + other.drained_by_clean,
            missed: [self.missed, other.missed].concat(),
            false_findings: [self.false_findings, other.false_findings].concat(),
            harm: [self.harm, other.harm].concat(),
        }
    }
}

impl Round {
    pub fn play(&self, lab: &Lab, mut tally: Tally) -> Tally {
        match self.fault {
            Some((switch, rule, Some(actions))) => lab.fault(&["change", switch, rule, actions]),
            Some((switch, rule, None)) => lab.fault(&["remove", switch, rule]),
            None => {}
        }
        let (before, is_over) = (lab.tables(), &AtomicBool::new(false));
        self.conditions
            .iter()
            .for_each(|condition| condition.begin(lab));
        let started = std::time::Instant::now();
        let outputs: Vec<Output> = std::thread::scope(|scope| {
            for condition in &self.conditions {
                scope.spawn(move || condition.keep_up(lab, self.seed, is_over));
            }
            let second = self
                .conditions
                .contains(&Condition::SecondSweep)
                .then(|| lab.start_sweep(&[]));
            let outputs = [Ok(self.sweep(lab))]
                .into_iter()
                .chain(second.map(Child::wait_with_output))
                .map(Result::unwrap)
                .collect();
            is_over.store(true, Ordering::Relaxed);
            outputs
        });
        let (took, known) = (
            started.elapsed(),
            (tally.false_findings.len(), tally.harm.len()),
        );
        outputs
            .iter()
            .for_each(|output| self.judge(output, &mut tally));
        bustle::settle(lab);
        self.inspect(lab, &before, &mut tally);
        println!(
            "{took:.0?} {self:?} {:?} {:?}",
            &tally.false_findings[known.0..],
            &tally.harm[known.1..]
        );
        tally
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
        let Some((moment, mishap)) = self.mishap else {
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
        // It stands still while the mishap is arranged.
        signal(&sweep, Signal::SIGSTOP);
        match mishap {
            Mishap::KillRyu => lab.fault(&["kill-ryu"]),
            Mishap::Disconnect => lab.fault(&["disconnect", "s3"]),
            Mishap::FillTable => lab.fault(&["fill", "s3"]),
            Mishap::Send(sent) => signal(&sweep, sent),
        }
        signal(&sweep, Signal::SIGCONT);
        let stderr = std::thread::spawn(move || log.collect::<Vec<_>>().join("\n"));
        let output = sweep.wait_with_output().unwrap();
        Output {
            stderr: stderr.join().unwrap().into(),
            ..output
        }
    }

    fn judge(&self, output: &Output, tally: &mut Tally) {
        tally.sweeps += 1;
        let Some(status) = output.status.code() else {
            assert_eq!(
                self.mishap.map(|(_, mishap)| mishap),
                Some(Mishap::Send(Signal::SIGKILL))
            );
            tally.unfinished += 1;
            return;
        };
        let report: Value = serde_json::from_slice(&output.stdout)
            .unwrap_or_else(|_| panic!("{self:?}: {}", text(&output.stderr)));
        let list = |name: &str| report[name].as_array().unwrap();
        assert!(
            (status == 2) == (report["complete"] == false)
                && (status == 2) != list("unfinished").is_empty(),
            "{self:?}: {report:#}"
        );
        tally.unfinished += usize::from(status == 2);
        let is_planted = |entry: &&Value| {
            self.fault.is_some_and(|(switch, rule, _)| {
                entry["rule"]["switch"] == *switch && entry["rule"]["match"] == *rule
            })
        };
        let (true_ones, false_ones): (Vec<&Value>, Vec<&Value>) =
            list("findings").iter().partition(is_planted);
        let words = |finding: &Value| {
            format!(
                "{self:?}: {} {} {} {}",
                finding["message"], finding["rule"], finding["packet"], finding["observed"]
            )
        };
        tally
            .false_findings
            .extend(false_ones.into_iter().map(words));
        if self.fault.is_some() && self.mishap.is_none() {
            tally.planted += 1;
            tally.found += usize::from(!true_ones.is_empty());
            if true_ones.is_empty() {
                let excuse = list("unverified")
                    .iter()
                    .find(is_planted)
                    .map(|entry| &entry["detail"])
                    .or(list("unfinished").first());
                println!("not found: {self:?}: {excuse:?}");
                tally
                    .missed
                    .extend(excuse.is_none().then(|| format!("{self:?}")));
            }
        }
    }

    /// Looks at the switches with Open vSwitch's own tools, and makes the lab whole again.
    fn inspect(&self, lab: &Lab, before: &[String], tally: &mut Tally) {
        let (own, others): (Vec<String>, Vec<String>) = lab
            .tables()
            .into_iter()
            .partition(|rule| rule.contains(OWN_COOKIE));
        let is_cut_off = |mishap| matches!(mishap, Mishap::KillRyu | Mishap::Send(Signal::SIGKILL));
        let may_expire = |rule: &String| {
            let is_out_of_reach = |(_, mishap)| {
                is_cut_off(mishap) || mishap == Mishap::Disconnect && rule.starts_with("s3:")
            };
            self.mishap.is_some_and(is_out_of_reach)
                && rule.contains(&format!("hard_timeout={LEASE},"))
        };
        tally.harm.extend(
            own.iter()
                .filter(|rule| !may_expire(rule))
                .map(|rule| format!("{self:?}: left {rule}")),
        );
        tally
            .harm
            .extend((others != before).then(|| format!("{self:?}: the tables are now {others:?}")));
        eventually("the lease to run out", || {
            lab.tables().iter().all(|rule| !rule.contains(OWN_COOKIE))
        });
        if circulates(lab) {
            let is_excused = self.method.starts_with("open")
                && self.mishap.is_some_and(|(_, mishap)| is_cut_off(mishap));
            ofprobe().arg("clean").args(&lab.direct).output().unwrap();
            tally.drained_by_clean += 1;
            tally.harm.extend(
                (!is_excused || circulates(lab)).then(|| format!("{self:?}: a probe circulates")),
            );
        }
        lab.fault(&["clear"]);
    }
}
