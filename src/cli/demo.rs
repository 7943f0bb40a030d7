//! `ofprobe demo`: a lab, a clean sweep, some faults, and a sweep that finds them.

use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use clap::Args;

use super::flags::Output;
use super::output::print;
use super::signals::Interrupts;
use super::status::Status;
use super::terminal::Terminal;
use crate::api::{Options, Source};
use crate::error::Result;
use crate::finding::{Finding, Kind};
use crate::formats::folder;
use crate::lab::{self, Fault, Lab, Setup, supervisor};
use crate::report::Report;
use crate::service::{Config, DEFAULT_LISTEN, Service};

/// How often the service of `--serve` sweeps.
const SWEEP_PERIOD: Duration = Duration::from_secs(5);

const TRIANGLE: [(&str, &str); 4] = [
    (
        "topology.toml",
        include_str!("../../topologies/triangle/topology.toml"),
    ),
    (
        "s1.flows",
        include_str!("../../topologies/triangle/s1.flows"),
    ),
    (
        "s2.flows",
        include_str!("../../topologies/triangle/s2.flows"),
    ),
    (
        "s3.flows",
        include_str!("../../topologies/triangle/s3.flows"),
    ),
];

#[derive(Args)]
pub(super) struct DemoArgs {
    /// Then run the service on the lab, until interrupted
    #[arg(long, conflicts_with = "json")]
    serve: bool,
    /// Where that service listens
    #[arg(long, value_name = "ADDR", requires = "serve", default_value = DEFAULT_LISTEN)]
    listen: SocketAddr,
    #[command(flatten)]
    output: Output,
}

/// A fault, and the finding that it must give.
struct PlantedFault {
    description: &'static str,
    fault: Fault,
    kind: Kind,
    switch: &'static str,
    rule: &'static str,
}

impl PlantedFault {
    fn is_reported_by(&self, finding: &Finding) -> bool {
        let Some(rule) = &finding.rule else {
            return false;
        };
        finding.kind == self.kind && finding.switch == self.switch && rule.matches == self.rule
    }
}

fn planted_faults() -> [PlantedFault; 3] {
    let firewall = "tcp,nw_dst=10.0.3.0/24,tp_dst=23";
    let route = "ip,nw_dst=10.0.1.0/24";
    let detour = "udp,nw_dst=10.0.2.0/24,tp_dst=5060";
    [
        PlantedFault {
            description: "s1 loses the rule that blocks telnet",
            fault: Fault::Remove {
                switch: "s1".into(),
                rule: firewall.into(),
            },
            kind: Kind::MissingRule,
            switch: "s1",
            rule: firewall,
        },
        PlantedFault {
            description: "s2 sends 10.0.1.0/24 out of the wrong port",
            fault: Fault::Change {
                switch: "s2".into(),
                rule: route.into(),
                actions: "output:3".into(),
            },
            kind: Kind::WrongAction,
            switch: "s2",
            rule: route,
        },
        PlantedFault {
            description: "s3 swaps two priorities",
            fault: Fault::Swap {
                switch: "s3".into(),
                rule: detour.into(),
                other_rule: "ip,nw_dst=10.0.2.0/24".into(),
            },
            kind: Kind::PriorityInversion,
            switch: "s3",
            rule: detour,
        },
    ]
}

/// Passes if the first sweep finds nothing, and the second finds exactly what was planted.
pub(super) async fn run(args: DemoArgs, terminal: &Terminal) -> Result<Status> {
    let mut demo = Demo {
        args,
        terminal,
        interrupts: Interrupts::catch()?,
    };
    let name = format!("ofprobe-demo-{:08x}", rand::random::<u32>());
    let dir = lab::create(&std::env::temp_dir().join(name))?;
    let outcome = demo.run_in(&dir).await;
    lab::remove(&dir).await?;
    outcome
}

struct Demo<'a> {
    args: DemoArgs,
    terminal: &'a Terminal,
    interrupts: Interrupts,
}

impl Demo<'_> {
    async fn run_in(&mut self, dir: &Path) -> Result<Status> {
        let output = self.args.output;
        let network = folder::from_files("triangle", &TRIANGLE)?;
        self.say("Starting three switches on a private Open vSwitch, under Ryu.\n")?;
        let setup = Setup::default();
        let starting = Lab::start(network, dir, &setup);
        let mut lab = self.interrupts.run_until_signal(starting).await?;
        let source = Source::ryu(lab.address.url.clone().unwrap_or_default());

        self.say("\nSweeping the healthy network:\n\n")?;
        let healthy = self.sweep(&source).await?;
        self.say(&healthy.text(output.style()))?;

        self.say("\nPlanting faults that no flow dump shows:\n")?;
        let faults = planted_faults();
        for planted in &faults {
            self.say(&format!("  - {}\n", planted.description))?;
            lab.plant(&planted.fault).await?;
        }

        self.say("\nSweeping again:\n\n")?;
        let report = self.sweep(&source).await?;
        output.print(&report, |style| report.text(style))?;
        let found = count_found(&faults, &report.findings);
        let false_alarms = healthy.findings.len() + report.findings.len() - found;
        self.say(&format!(
            "\nFound {found} of the {} planted faults, with {false_alarms} false alarms.\n",
            faults.len()
        ))?;

        if self.args.serve {
            self.serve(source, &mut lab, dir).await?;
        }
        Ok(Status::failed_if(found < faults.len() || false_alarms > 0))
    }

    async fn sweep(&mut self, source: &Source) -> Result<Report> {
        let options = Options::default();
        let (report, _) = self
            .terminal
            .sweep(source, &options, &mut self.interrupts)
            .await?;
        report.finished()
    }

    /// Runs the service on the lab, and accepts `lab fault` commands, until a signal comes.
    async fn serve(&mut self, source: Source, lab: &mut Lab, dir: &Path) -> Result<()> {
        let database = dir.join("ofprobe.db");
        let config = Config::periodic_sweep(source, database, self.args.listen, SWEEP_PERIOD);
        let service = Service::start(config).await?;
        let clear = format!("ofprobe lab --dir {} fault clear", dir.display());
        self.say(&format!(
            "\nThe service is at {}\nTo mend the faults, run: {clear}\nCtrl-C ends the demo.\n",
            service.url
        ))?;
        tokio::select! {
            outcome = service.run(self.interrupts.next()) => outcome,
            outcome = supervisor::serve_faults(lab) => outcome,
        }
    }

    /// Prints commentary, unless the output is JSON.
    fn say(&self, text: &str) -> Result<()> {
        if self.args.output.json.json {
            return Ok(());
        }
        print(text)
    }
}

fn count_found(faults: &[PlantedFault], findings: &[Finding]) -> usize {
    faults
        .iter()
        .filter(|planted| {
            findings
                .iter()
                .any(|finding| planted.is_reported_by(finding))
        })
        .count()
}
