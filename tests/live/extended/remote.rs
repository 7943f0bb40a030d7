//! `--ovs ssh://`, against a private sshd on loopback; and the sockets as the systemd unit sees
//! them.

use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};

use nix::sys::signal::{Signal, killpg};
use nix::unistd::{Pid, User, geteuid};
use tempfile::TempDir;

use crate::harness::{
    Lab, Report, Running, TRIANGLE, assert_cannot_finish, eventually, ofprobe, stdout, unused_port,
};

/// `make test-extended` unpacks the server here.
const SSHD_PACKAGE: &str = "target/sshd";

struct Sshd {
    _process: Running,
    dir: TempDir,
    port: u16,
}

impl Sshd {
    fn start() -> Sshd {
        let dir = tempfile::tempdir().unwrap();
        let port = unused_port();
        let path = dir.path().display();
        for key in ["host", "user"] {
            stdout(
                Command::new("ssh-keygen")
                    .args(["-q", "-t", "ed25519", "-N", "", "-f"])
                    .arg(dir.path().join(key)),
            );
        }
        let package = std::path::absolute(SSHD_PACKAGE).unwrap();
        let mut settings = format!(
            "ListenAddress 127.0.0.1:{port}\nHostKey {path}/host\nAuthorizedKeysFile {path}/user.pub\n\
             PasswordAuthentication no\nKbdInteractiveAuthentication no\nStrictModes no\nPidFile none\n"
        );
        // Newer servers are made of several programs.
        for (program, setting) in [
            ("sshd-session", "SshdSessionPath"),
            ("sshd-auth", "SshdAuthPath"),
        ] {
            let program = package.join("usr/lib/openssh").join(program);
            if program.exists() {
                settings += &format!("{setting} {}\n", program.display());
            }
        }
        std::fs::write(dir.path().join("sshd_config"), settings).unwrap();

        // The `ssh` that ofprobe finds uses only this test's key.
        let wrapper = dir.path().join("ssh");
        let options = format!(
            "-F none -i {path}/user -o IdentitiesOnly=yes -o UserKnownHostsFile={path}/known -o \
             StrictHostKeyChecking=accept-new"
        );
        std::fs::write(
            &wrapper,
            format!("#!/bin/sh\nexec /usr/bin/ssh {options} \"$@\"\n"),
        )
        .unwrap();
        std::fs::set_permissions(&wrapper, std::fs::Permissions::from_mode(0o755)).unwrap();

        let mut server = sshd_command(&package.join("usr/sbin/sshd"), dir.path());
        let process = Running(
            server
                .args(["-D", "-e", "-f"])
                .arg(dir.path().join("sshd_config"))
                .stderr(Stdio::null())
                .spawn()
                .unwrap(),
        );
        eventually("sshd", || {
            std::net::TcpStream::connect(("127.0.0.1", port)).is_ok()
        });
        Sshd {
            _process: process,
            dir,
            port,
        }
    }

    fn place(&self, lab: &Lab) -> String {
        let user = User::from_uid(geteuid()).unwrap().unwrap().name;
        format!("ssh://{user}@127.0.0.1:{}{}", self.port, lab.dir.display())
    }

    fn ofprobe(&self) -> Command {
        let mut command = ofprobe();
        command.env("PATH", self.dir.path());
        command
    }
}

/// As root, sshd needs an account and a directory that only its installation makes. It gets both
/// in a mount namespace.
fn sshd_command(program: &Path, dir: &Path) -> Command {
    if !geteuid().is_root() {
        return Command::new(program);
    }
    let accounts = "root:x:0:0::/:/bin/sh\nsshd:*:65534:65534::/run/sshd:/bin/false\n";
    std::fs::write(dir.join("passwd"), accounts).unwrap();
    std::fs::write(dir.join("shadow"), "root:*:::::::\n").unwrap();
    let script = r#"mount -t tmpfs none /run && mkdir /run/sshd && mount --bind "$0/passwd" /etc/passwd && mount --bind "$0/shadow" /etc/shadow && exec "$@""#;
    let mut command = Command::new("unshare");
    command
        .args(["--mount", "sh", "-c", script])
        .arg(dir)
        .arg(program);
    command
}

#[test]
#[ignore = "needs Open vSwitch and sshd"]
fn bridges_of_two_machines_are_swept_over_ssh() {
    let sshd = Sshd::start();
    let labs = [Lab::direct(TRIANGLE), Lab::direct(TRIANGLE)];
    let places = labs
        .each_ref()
        .map(|lab| format!("--ovs={}", sshd.place(lab)));
    for (lab, hostname) in labs.iter().zip(["east", "west"]) {
        lab.vsctl(&format!(
            "set Open_vSwitch . external_ids:hostname={hostname}"
        ));
    }
    let sweep = |flags: &[&str]| {
        let mut command = sshd.ofprobe();
        command.args(["sweep", "--json"]).args(&places).args(flags);
        command
    };
    assert_cannot_finish(
        &sweep(&[]).output().unwrap(),
        "on west has the same datapath id as",
    );
    for number in 1..=3 {
        labs[1].vsctl(&format!(
            "set Bridge s{number} other-config:datapath-id=00000000000000f{number}"
        ));
    }
    let report = Report::of(sweep(&[]).output().unwrap());
    report.assert_all_verified();
    assert_eq!(report.count("rules"), 38);
    assert_eq!(
        Report::of(sweep(&["--switch", "west/s2"]).output().unwrap()).count("switches"),
        1
    );

    // Ctrl-C reaches the whole process group, and the rules are removed all the same.
    let before = labs[0].tables();
    let running = sweep(&["--rate", "40", "--lease", "10m"])
        .process_group(0)
        .spawn()
        .unwrap();
    labs[0].await_catch_rules();
    killpg(Pid::from_raw(running.id() as i32), Signal::SIGINT).unwrap();
    assert_cannot_finish(&running.wait_with_output().unwrap(), "interrupted");
    assert_eq!(labs[0].tables(), before);

    let nowhere = format!("{}/none", sshd.place(&labs[0]));
    assert_cannot_finish(
        &sshd.ofprobe().args(["check", &nowhere]).output().unwrap(),
        "Open vSwitch must run there",
    );
    std::fs::remove_file(sshd.dir.path().join("user.pub")).unwrap();
    assert_cannot_finish(
        &sweep(&[]).output().unwrap(),
        "must work without asking anything",
    );
}

#[test]
#[ignore = "needs Open vSwitch, and root"]
fn as_root_the_units_capabilities_open_sockets_that_only_root_may() {
    assert!(geteuid().is_root(), "run this test as root");
    let unit = std::fs::read_to_string("probes/ofprobe.service").unwrap();
    let granted = unit
        .lines()
        .find_map(|line| line.strip_prefix("AmbientCapabilities=CAP_"))
        .unwrap();
    let lab = Lab::direct(TRIANGLE);
    // These are the modes of Debian's run directory and of its sockets.
    for path in [lab.dir.parent().unwrap(), &lab.dir] {
        std::fs::set_permissions(path, std::fs::Permissions::from_mode(0o755)).unwrap();
    }
    let program = lab.dir.join("ofprobe");
    std::fs::copy(env!("CARGO_BIN_EXE_ofprobe"), &program).unwrap();
    let sweep_with = |capabilities: &str| {
        let mut command = Command::new("setpriv");
        command.args(["--reuid=65534", "--regid=65534", "--clear-groups"]);
        command.args(["--inh-caps", capabilities, "--ambient-caps", capabilities]);
        command
            .arg(&program)
            .args(["sweep", "--json", "--ovs"])
            .arg(&lab.dir)
            .output()
            .unwrap()
    };
    assert_cannot_finish(&sweep_with("-all"), "run ofprobe with sudo");
    Report::of(sweep_with(&format!("+{}", granted.to_lowercase()))).assert_all_verified();
}
