//! Runs commands, times them, and prints the results.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Instant;

use serde_json::Value;

const RUNS: usize = 5;

pub fn ofprobe(arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_ofprobe"));
    command.arg("--quiet").args(arguments);
    command
}

pub fn data(name: &str) -> Option<PathBuf> {
    std::env::var_os("OFPROBE_DATA").map(|folder| Path::new(&folder).join(name))
}

/// Runs a command with its output thrown away. Findings are no failure.
pub fn run(command: &mut Command) {
    let status = command
        .stdout(Stdio::null())
        .status()
        .expect("the command must exist");
    assert!(
        matches!(status.code(), Some(0 | 1)),
        "{command:?}: {status}"
    );
}

pub fn json(command: &mut Command) -> Value {
    let output = command
        .arg("--json")
        .stderr(Stdio::inherit())
        .output()
        .unwrap();
    assert!(matches!(output.status.code(), Some(0 | 1)), "{command:?}");
    serde_json::from_slice(&output.stdout).unwrap()
}

pub fn seconds<T>(work: impl FnOnce() -> T) -> (f64, T) {
    let started = Instant::now();
    let value = work();
    (started.elapsed().as_secs_f64(), value)
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// The median time of each piece of work. They take turns, so that a slow period of the machine
/// affects them all alike.
pub fn median_times<const N: usize>(mut works: [&mut dyn FnMut(); N]) -> [f64; N] {
    let rounds: Vec<[f64; N]> = (0..RUNS)
        .map(|_| works.each_mut().map(|work| seconds(work).0))
        .collect();
    std::array::from_fn(|at| median(rounds.iter().map(|round| round[at]).collect()))
}

#[derive(Clone, Copy)]
pub struct Cost {
    pub seconds: f64,
    pub megabytes: f64,
}

/// One run under GNU time, which knows the peak of resident memory.
pub fn cost(command: &Command) -> Cost {
    let note = tempfile::NamedTempFile::new().unwrap();
    let mut timed = Command::new("time");
    timed
        .args(["--quiet", "--format=%M", "--output"])
        .arg(note.path())
        .arg(command.get_program())
        .args(command.get_args());
    timed.envs(
        command
            .get_envs()
            .filter_map(|(name, value)| Some((name, value?))),
    );
    let (seconds, ()) = seconds(|| run(&mut timed));
    let kilobytes: f64 = std::fs::read_to_string(note.path())
        .unwrap()
        .trim()
        .parse()
        .unwrap();
    Cost {
        seconds,
        megabytes: kilobytes / 1024.0,
    }
}

pub enum Target {
    AtMost(f64),
    AtLeast(f64),
}

/// Prints `ours / baseline` beside its target.
pub fn ratio(what: &str, ours: f64, baseline: f64, unit: &str, target: Target) {
    let ratio = ours / baseline;
    let (words, is_met) = match target {
        Target::AtMost(most) => (format!("at most {most}"), ratio <= most),
        Target::AtLeast(least) => (format!("at least {least}"), ratio >= least),
    };
    let verdict = if is_met { "met" } else { "MISSED" };
    println!("{what}: {ours:.4} {unit} / {baseline:.4} {unit} = {ratio:.2} ({words}: {verdict})");
}
