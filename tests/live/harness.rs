//! A lab for one test, and the means to look at it without ofprobe.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
use tempfile::TempDir;

pub const LADDER: &str = "tests/networks/ladder";
pub const LINE: &str = "tests/networks/line";
pub const PIPELINE: &str = "topologies/pipeline";
pub const TRIANGLE: &str = "topologies/triangle";
pub const OWN_COOKIE: &str = "cookie=0xf9b0be5";

pub fn ofprobe() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_ofprobe"));
    command
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    command
}

/// A process that is killed when the test ends.
pub struct Running(pub Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub fn signal(child: &Child, signal: Signal) {
    kill(Pid::from_raw(child.id() as i32), signal).unwrap();
}

pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

pub fn words(words: &[&str]) -> Vec<String> {
    words.iter().map(|word| word.to_string()).collect()
}

/// What a command printed. It must succeed.
pub fn stdout(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(
        output.status.success(),
        "{command:?}: {}{}",
        text(&output.stdout),
        text(&output.stderr)
    );
    text(&output.stdout)
}

/// Checks that a command could not finish, and said this.
#[track_caller]
pub fn assert_cannot_finish(output: &Output, message: &str) {
    let printed = text(&output.stderr);
    assert!(
        output.status.code() == Some(2) && printed.contains(message),
        "{printed}{}",
        text(&output.stdout)
    );
}

/// The JSON that a command printed, whatever its exit status.
pub fn printed_json(output: &Output) -> Value {
    serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{}", text(&output.stderr)))
}

/// Whether a capture file holds any frame of ofprobe's.
pub fn has_probes(capture: &Path) -> bool {
    text(&std::fs::read(capture).unwrap()).contains("ofprb")
}

/// A port on loopback that nothing listens on.
pub fn unused_port() -> u16 {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    listener.local_addr().unwrap().port()
}

/// A file or folder of the public data sets.
pub fn data(name: &str) -> PathBuf {
    Path::new(&std::env::var_os("OFPROBE_DATA").expect("OFPROBE_DATA must name the data folder"))
        .join(name)
}

pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !condition() {
        assert!(Instant::now() < deadline, "timed out waiting for {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// A network folder with the topology of `like`, and these files.
pub fn network_like(like: &str, files: &[(&str, &str)]) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    for entry in std::fs::read_dir(like).unwrap().map(Result::unwrap) {
        std::fs::copy(entry.path(), folder.path().join(entry.file_name())).unwrap();
    }
    for (name, text) in files {
        std::fs::write(folder.path().join(name), text).unwrap();
    }
    folder
}

pub struct Lab {
    pub url: String,
    pub dir: PathBuf,
    /// The flags by which commands reach the lab.
    pub source: Vec<String>,
    pub direct: Vec<String>,
    _parent: TempDir,
}

impl Lab {
    pub fn up(network: impl AsRef<Path>, flags: &[&str]) -> Lab {
        Lab::up_by(ofprobe(), network, flags)
    }

    pub fn up_by(mut ofprobe: Command, network: impl AsRef<Path>, flags: &[&str]) -> Lab {
        let parent = tempfile::tempdir().unwrap();
        let dir = parent.path().join("lab");
        let printed = stdout(
            ofprobe
                .args(["lab", "up", "--json", "--dir"])
                .arg(&dir)
                .arg(network.as_ref())
                .args(flags),
        );
        let address: Value = serde_json::from_str(&printed).unwrap();
        let targets = address["connect"].as_array().unwrap().iter();
        let direct: Vec<String> = targets
            .flat_map(|target| ["--connect".into(), target.as_str().unwrap().into()])
            .collect();
        let url = address["url"].as_str().unwrap_or_default().to_owned();
        let source = if url.is_empty() {
            direct.clone()
        } else {
            vec!["--ryu".into(), url.clone()]
        };
        Lab {
            url,
            dir,
            source,
            direct,
            _parent: parent,
        }
    }

    /// A lab with no controller.
    pub fn direct(network: impl AsRef<Path>) -> Lab {
        Lab::up(network, &["--controller", "none"])
    }

    /// Makes commands reach the lab by `--ovs`. That bypasses the proxies, so no fault is hidden.
    pub fn go_by_ovs(&mut self) {
        self.source = vec!["--ovs".into(), self.dir.display().to_string()];
    }

    /// Runs a command of ofprobe's on the lab.
    pub fn run(&self, command: &str, flags: &[&str]) -> Output {
        ofprobe()
            .arg(command)
            .args(&self.source)
            .args(flags)
            .output()
            .unwrap()
    }

    /// Runs `ovs-vsctl` with arguments that hold no spaces.
    pub fn vsctl(&self, arguments: &str) -> String {
        self.ovs("ovs-vsctl", &Vec::from_iter(arguments.split_whitespace()))
    }

    /// Gives every switch of the triangle these quirks.
    pub fn imitate(&self, quirks: &[&str]) {
        for switch in ["s1", "s2", "s3"] {
            self.fault(&[&["imitate", switch], quirks].concat());
        }
    }

    /// Plants a missing rule and a wrong action in the triangle, and checks that they are the only
    /// errors of a sweep.
    #[track_caller]
    pub fn assert_names_planted_faults(&self, flags: &[&str]) {
        self.fault(&["remove", "s1", "ip,nw_dst=10.0.3.0/24"]);
        self.fault(&["change", "s2", "ip,nw_dst=10.0.1.0/24", "drop"]);
        let report = self.sweep(flags);
        let expected = [
            blame("missing-rule", "s1", "ip,nw_dst=10.0.3.0/24"),
            blame("wrong-action", "s2", "ip,nw_dst=10.0.1.0/24"),
        ];
        let mut blamed = report.blamed();
        blamed.retain(|(kind, ..)| kind != "switch-behaviour");
        assert_eq!(blamed, expected, "{:#}", report.0);
    }

    pub fn go_direct(&mut self) {
        self.source = self.direct.clone();
    }

    /// The body of a successful reply of Ryu's REST API.
    pub fn get(&self, path: &str) -> String {
        let mut stream =
            std::net::TcpStream::connect(self.url.trim_start_matches("http://")).unwrap();
        write!(stream, "GET {path} HTTP/1.0\r\n\r\n").unwrap();
        let reply = std::io::read_to_string(stream).unwrap();
        assert!(reply.contains(" 200 OK\r\n"), "{reply}");
        reply.split_once("\r\n\r\n").unwrap().1.to_owned()
    }

    pub fn lab(&self, arguments: &[&str]) -> Command {
        let mut command = ofprobe();
        command
            .arg("lab")
            .args(arguments)
            .env("OFPROBE_LAB", &self.dir);
        command
    }

    pub fn fault<S: AsRef<str>>(&self, arguments: &[S]) {
        stdout(self.lab(&["fault"]).args(arguments.iter().map(S::as_ref)));
    }

    pub fn start_sweep(&self, flags: &[&str]) -> Child {
        ofprobe()
            .args(["sweep", "--json"])
            .args(&self.source)
            .args(flags)
            .spawn()
            .unwrap()
    }

    pub fn sweep(&self, flags: &[&str]) -> Report {
        Report::of(self.start_sweep(flags).wait_with_output().unwrap())
    }

    /// Runs one of Open vSwitch's own tools against the lab.
    pub fn ovs(&self, tool: &str, arguments: &[&str]) -> String {
        stdout(
            Command::new(tool)
                .env("OVS_RUNDIR", &self.dir)
                .args(arguments),
        )
    }

    pub fn ofctl(&self, arguments: &[&str]) -> String {
        self.ovs("ovs-ofctl", &[&["-O", "OpenFlow13"], arguments].concat())
    }

    /// Every rule that the switches really have.
    pub fn tables(&self) -> Vec<String> {
        let mut rules = Vec::new();
        for switch in self.ovs("ovs-vsctl", &["list-br"]).lines() {
            let dump = self.ofctl(&["--no-stats", "--no-names", "dump-flows", switch]);
            rules.extend(dump.lines().map(|line| format!("{switch}:{line}")));
        }
        rules.sort();
        rules
    }

    /// The text of one of the lab's log files, which is empty until the file exists.
    pub fn log(&self, name: &str) -> String {
        std::fs::read_to_string(self.dir.join(name)).unwrap_or_default()
    }

    /// Makes Open vSwitch write what an interface transmits to a file, and returns that file.
    pub fn capture(&self, interface: &str) -> PathBuf {
        let file = self.dir.join(format!("{interface}.pcap"));
        let option = format!("options:tx_pcap={}", file.display());
        self.ovs("ovs-vsctl", &["set", "Interface", interface, &option]);
        file
    }

    /// Waits until a learning switch application has installed this many table-miss rules.
    pub fn await_table_miss_rules(&self, count: usize) {
        eventually("the table-miss rules", || {
            self.tables()
                .iter()
                .filter(|rule| rule.contains("priority=0 "))
                .count()
                == count
        });
    }

    pub fn await_catch_rules(&self) {
        self.await_catch_rules_on("");
    }

    /// Waits for a catch rule on a switch whose name starts with `switch`.
    pub fn await_catch_rules_on(&self, switch: &str) {
        eventually("catch rules", || {
            self.tables().iter().any(|rule| {
                rule.starts_with(switch)
                    && rule.contains(OWN_COOKIE)
                    && rule.contains("nw_tos")
                    && !rule.contains("drop")
            })
        });
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        let stopped = self
            .lab(&["down"])
            .output()
            .is_ok_and(|output| output.status.success());
        assert!(stopped || std::thread::panicking(), "the lab did not stop");
    }
}

/// A finding's kind, switch and match, the last empty if it blames no rule.
pub type Blame = (String, String, String);

pub fn blame(kind: &str, switch: &str, matches: &str) -> Blame {
    (kind.into(), switch.into(), matches.into())
}

pub struct Report(pub Value);

impl Report {
    /// Reads the report of a sweep, and checks what must hold for every report.
    pub fn of(output: Output) -> Report {
        let report = Report(printed_json(&output));
        let has_errors = report
            .list("findings")
            .iter()
            .any(|finding| finding["severity"] == "error");
        let unfinished = &report.0["unfinished"];
        assert_eq!(
            output.status.code(),
            Some(has_errors.into()),
            "{unfinished}"
        );
        assert_eq!(
            report.count("verified") + report.count("faulty") + report.count("unverified"),
            report.count("rules")
        );
        assert_eq!(report.list("unverified").len(), report.count("unverified"));
        report
    }

    pub fn count(&self, name: &str) -> usize {
        self.0["summary"][name].as_u64().unwrap() as usize
    }

    pub fn list(&self, name: &str) -> &[Value] {
        self.0[name].as_array().unwrap()
    }

    pub fn blamed(&self) -> Vec<Blame> {
        let mut blamed = Vec::new();
        for finding in self.list("findings") {
            blamed.push(blame(
                finding["kind"].as_str().unwrap(),
                finding["switch"].as_str().unwrap(),
                finding["rule"]["match"].as_str().unwrap_or_default(),
            ));
        }
        blamed.sort();
        blamed
    }

    /// The severity and the message of each finding.
    pub fn messages(&self) -> Vec<String> {
        let findings = self.list("findings").iter();
        findings
            .map(|finding| {
                format!(
                    "{}: {}",
                    finding["severity"].as_str().unwrap(),
                    finding["message"].as_str().unwrap()
                )
            })
            .collect()
    }

    /// Whether a note holds this text.
    pub fn notes(&self, text: &str) -> bool {
        self.list("notes")
            .iter()
            .any(|note| note.as_str().unwrap().contains(text))
    }

    pub fn reasons(&self) -> Vec<&str> {
        self.list("unverified")
            .iter()
            .map(|entry| entry["reason"].as_str().unwrap())
            .collect()
    }

    #[track_caller]
    pub fn assert_blames(&self, mut expected: Vec<Blame>) {
        expected.sort();
        assert_eq!(self.blamed(), expected, "{:#}", self.0);
    }

    #[track_caller]
    pub fn assert_all_verified(&self) {
        self.assert_blames(Vec::new());
        assert_eq!(self.count("verified"), self.count("rules"), "{:#}", self.0);
    }
}
