//! A running service, a webhook receiver, and just enough HTTP for both.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;
use serde_json::Value;
use tempfile::TempDir;

use super::openapi::{assert_conforms, assert_described};
use crate::harness::{Lab, eventually, ofprobe, text};

/// Reads an HTTP message, and returns its first line and its body.
fn read_message(stream: &TcpStream) -> std::io::Result<(String, String)> {
    let mut reader = BufReader::new(stream);
    let head: Vec<String> = reader
        .by_ref()
        .lines()
        .map_while(Result::ok)
        .take_while(|line| !line.is_empty())
        .collect();
    let length = head.iter().find_map(|line| {
        line.to_lowercase()
            .strip_prefix("content-length:")?
            .trim()
            .parse()
            .ok()
    });
    let mut body = vec![0; length.unwrap_or(0)];
    reader
        .read_exact(&mut body)
        .map(|()| (head.first().cloned().unwrap_or_default(), text(&body)))
}

/// Sends a request, and returns the status and the body of the answer. `request` is a method and a
/// path. Host and Content-Type have defaults.
pub fn http(address: &str, request: &str, headers: &[&str], body: &str) -> (u16, String) {
    let mut head = String::new();
    let defaults = [
        ("Host", address),
        ("Content-Length", &body.len().to_string()),
        ("Content-Type", "application/json"),
    ];
    for (name, value) in defaults {
        if !headers.iter().any(|header| header.starts_with(name)) {
            head += &format!("{name}: {value}\r\n");
        }
    }
    for header in headers {
        head += &format!("{header}\r\n");
    }
    let mut stream = TcpStream::connect(address).unwrap();
    // A server may answer before it has read all of a request that is too large.
    let _ = stream.write_all(format!("{request} HTTP/1.1\r\n{head}\r\n{body}").as_bytes());
    let (line, body) = read_message(&stream).unwrap();
    (line.split(' ').nth(1).unwrap().parse().unwrap(), body)
}

/// Returns the line of a configuration that names the network of a lab.
pub fn network_setting(lab: &Lab) -> String {
    let places: Vec<&String> = lab.source.iter().skip(1).step_by(2).collect();
    if lab.source[0] == "--ryu" {
        format!("ryu = {:?}\n", places[0])
    } else {
        format!("connect = {places:?}\n")
    }
}

pub struct Service {
    pub address: String,
    pub child: Child,
    pub dir: Arc<TempDir>,
}

impl Service {
    pub fn start(config: &str) -> Service {
        Service::start_in(Arc::new(tempfile::tempdir().unwrap()), config, ofprobe())
    }

    pub fn start_in(dir: Arc<TempDir>, config: &str, mut ofprobe: Command) -> Service {
        let path = dir.path().join("ofprobe.toml");
        std::fs::write(&path, format!("listen = '127.0.0.1:0'\n{config}")).unwrap();
        let log = std::fs::File::create(dir.path().join("log")).unwrap();
        let mut child = ofprobe
            .args(["serve", "--config"])
            .arg(path)
            .stderr(Stdio::from(log))
            .spawn()
            .unwrap();
        let url = BufReader::new(child.stdout.take().unwrap()).lines().next();
        let mut service = Service {
            address: String::new(),
            child,
            dir,
        };
        service.address = url
            .unwrap_or_else(|| panic!("{}", service.log()))
            .unwrap()
            .replace("http://", "");
        service
    }

    /// Kills the service with SIGKILL, and starts it again on the same database.
    pub fn restart(self, config: &str) -> Service {
        let dir = self.dir.clone();
        drop(self);
        Service::start_in(dir, config, ofprobe())
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.dir.path().join("log")).unwrap()
    }

    /// Calls the API, and checks the answer against the OpenAPI description.
    pub fn call(&self, method: &str, path: &str, body: &str) -> (u16, Value) {
        let (status, answer) = http(
            &self.address,
            &format!("{method} /api/v1/{path}"),
            &[],
            body,
        );
        let answer = serde_json::from_str(&answer).unwrap_or_default();
        assert_described(method, &format!("/api/v1/{path}"), status, &answer);
        (status, answer)
    }

    pub fn get(&self, path: &str) -> Value {
        let (status, answer) = self.call("GET", path, "");
        assert_eq!(status, 200, "{answer}");
        answer
    }

    /// Returns the items of `sweeps` or `findings`, with any query.
    pub fn list(&self, path: &str) -> Vec<Value> {
        self.get(path)[path.split('?').next().unwrap()]
            .as_array()
            .unwrap()
            .clone()
    }

    /// Starts a sweep or a trace, and waits for its end.
    pub fn run(&self, list: &str, body: &str) -> Value {
        let (status, started) = self.call("POST", list, body);
        assert_eq!(status, 202, "{started}");
        let path = format!("{list}/{}", started["id"]);
        eventually("the job to end", || {
            !self.get(&path)["finished_at"].is_null()
        });
        self.get(&path)
    }

    /// Waits until this many sweeps that have not begun yet are done.
    pub fn await_sweeps(&self, count: usize) {
        let last = self
            .list("sweeps?limit=1")
            .first()
            .map_or(0, |sweep| sweep["id"].as_u64().unwrap());

        eventually("more sweeps", || {
            self.list("sweeps?state=done")
                .iter()
                .filter(|sweep| sweep["id"].as_u64() > Some(last))
                .count()
                >= count
        });
    }

    pub fn await_findings(&self, count: usize) -> Vec<Value> {
        eventually(&format!("{count} open findings"), || {
            self.list("findings").len() == count
        });
        self.list("findings")
    }

    pub fn metric(&self, series: &str) -> f64 {
        let (_, all) = http(&self.address, "GET /metrics", &[], "");
        let value = all
            .lines()
            .find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok());
        value.unwrap_or_else(|| panic!("no {series} in {all}"))
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the service's log:\n{}", self.log());
        }
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

/// A server that receives webhooks.
#[derive(Clone, Default)]
pub struct Receiver {
    pub url: String,
    /// How many more requests get status 503.
    pub refusals: Arc<AtomicUsize>,
    events: Arc<Mutex<Vec<Value>>>,
}

impl Receiver {
    pub fn start() -> Receiver {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let receiver = Receiver {
            url: format!("http://{}/secret-path", listener.local_addr().unwrap()),
            ..Receiver::default()
        };
        let Receiver {
            refusals, events, ..
        } = receiver.clone();
        std::thread::spawn(move || {
            for mut stream in listener.incoming().flatten() {
                let Some(event) = read_message(&stream)
                    .ok()
                    .and_then(|(_, body)| serde_json::from_str(&body).ok())
                else {
                    continue;
                };
                let is_refused = refusals
                    .fetch_update(Ordering::SeqCst, Ordering::SeqCst, |left| {
                        left.checked_sub(1)
                    })
                    .is_ok();
                if !is_refused {
                    events.lock().push(event);
                }
                let _ = write!(
                    stream,
                    "HTTP/1.0 {} -\r\nContent-Length: 0\r\n\r\n",
                    if is_refused { 503 } else { 200 }
                );
            }
        });
        receiver
    }

    /// Waits for the expected events, each given as its `event` and the kind of its finding.
    #[track_caller]
    pub fn assert_got(&self, expected: &[&str]) {
        eventually("the webhook", || self.events.lock().len() >= expected.len());
        let mut received = Vec::new();
        for event in self.events.lock().iter() {
            assert_conforms("Event", event);
            let name = event["event"].as_str().unwrap();
            let kind = event["finding"]["kind"].as_str().unwrap();
            received.push(format!("{name} {kind}"));
        }
        assert_eq!(received, expected);
    }
}
