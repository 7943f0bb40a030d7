//! `ofprobe demo`: a lab, a clean sweep, some faults, and a sweep that finds them.

use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use super::args::Output;
use super::terminal::{Interrupts, Terminal, print};
use crate::api::{Options, Source};
use crate::error::Result;
use crate::finding::{Finding, Kind};
use crate::formats::folder;
use crate::lab::{self, Fault, Lab, Setup};
use crate::service::{Config, Service};

const SWEEP_EVERY: Duration = Duration::from_secs(5);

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

/// A fault, and the finding that it must give.
struct Planted {
    story: &'static str,
    fault: Fault,
    kind: Kind,
    switch: &'static str,
    rule: &'static str,
}

impl Planted {
    fn is(&self, finding: &Finding) -> bool {
        (finding.kind, &*finding.switch) == (self.kind, self.switch)
            && finding
                .rule
                .as_ref()
                .is_some_and(|rule| rule.matches == self.rule)
    }
}

fn faults() -> [Planted; 3] {
    let (firewall, route, detour) = (
        "tcp,nw_dst=10.0.3.0/24,tp_dst=23",
        "ip,nw_dst=10.0.1.0/24",
        "udp,nw_dst=10.0.2.0/24,tp_dst=5060",
    );
    [
        Planted {
            story: "s1 loses the rule that blocks telnet",
            fault: Fault::Remove {
                switch: "s1".into(),
                rule: firewall.into(),
            },
            kind: Kind::MissingRule,
            switch: "s1",
            rule: firewall,
        },
        Planted {
            story: "s2 sends 10.0.1.0/24 out of the wrong port",
            fault: Fault::Change {
                switch: "s2".into(),
                rule: route.into(),
                actions: "output:3".into(),
            },
            kind: Kind::WrongAction,
            switch: "s2",
            rule: route,
        },
        Planted {
            story: "s3 swaps two priorities",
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

/// Returns whether the first sweep found nothing, and the second exactly what was planted.
pub(super) async fn run(
    terminal: &Terminal,
    output: Output,
    serve_at: Option<SocketAddr>,
) -> Result<bool> {
    let mut interrupts = Interrupts::catch()?;
    let dir = lab::create(
        &std::env::temp_dir().join(format!("ofprobe-demo-{:08x}", rand::random::<u32>())),
    )?;
    let outcome = show(&dir, terminal, output, serve_at, &mut interrupts).await;
    lab::remove(&dir).await?;
    outcome
}

async fn show(
    dir: &Path,
    terminal: &Terminal,
    output: Output,
    serve_at: Option<SocketAddr>,
    interrupts: &mut Interrupts,
) -> Result<bool> {
    let say = |text: &str| {
        if output.json.json {
            Ok(())
        } else {
            print(text)
        }
    };
    let network = folder::from_files("triangle", &TRIANGLE)?;
    say("Starting three switches on a private Open vSwitch, under Ryu.\n")?;
    let mut lab = interrupts
        .around(Lab::start(network, dir, &Setup::default()))
        .await?;
    let (source, options) = (
        Source::ryu(lab.address.url.clone().unwrap_or_default()),
        Options::default(),
    );

    say("\nSweeping the healthy network:\n\n")?;
    let healthy = terminal
        .sweep(&source, &options, interrupts)
        .await?
        .0
        .finished()?;
    say(&healthy.text(output.style()))?;

    say("\nPlanting faults that no flow dump shows:\n")?;
    let faults = faults();
    for planted in &faults {
        say(&format!("  - {}\n", planted.story))?;
        lab.plant(&planted.fault).await?;
    }

    say("\nSweeping again:\n\n")?;
    let report = terminal
        .sweep(&source, &options, interrupts)
        .await?
        .0
        .finished()?;
    output.print(&report, |style| report.text(style))?;
    let found = faults
        .iter()
        .filter(|planted| report.findings.iter().any(|finding| planted.is(finding)))
        .count();
    let others = healthy.findings.len() + report.findings.len() - found;
    say(&format!(
        "\nFound {found} of the {} planted faults, with {others} false alarms.\n",
        faults.len()
    ))?;
    if let Some(listen) = serve_at {
        let service = Service::start(Config::periodic_sweep(
            source,
            dir.join("ofprobe.db"),
            listen,
            SWEEP_EVERY,
        ))
        .await?;
        let mend = format!("ofprobe lab --dir {} fault clear", dir.display());
        say(&format!(
            "\nThe service is at {}\nTo mend the faults, run: {mend}\nCtrl-C ends the demo.\n",
            service.url
        ))?;
        tokio::select! {
            outcome = service.run(interrupts.next()) => outcome?,
            outcome = lab::supervisor::serve_faults(&mut lab) => outcome?,
        }
    }
    Ok(found == faults.len() && others == 0)
}
