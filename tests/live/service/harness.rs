//! A running service, a webhook receiver, and just enough HTTP for both.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;
use serde_json::Value;
use tempfile::TempDir;

use crate::harness::{Lab, eventually, ofprobe, text};

/// The first line of a message, and its body.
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

/// `request` is a method and a path. Host and Content-Type have defaults.
pub fn http(address: &str, request: &str, headers: &[&str], body: &str) -> (u16, String) {
    let is_given = |default: &&str| {
        headers
            .iter()
            .any(|header| header.split(':').next() == default.split(':').next())
    };
    let (host, length) = (
        format!("Host: {address}"),
        format!("Content-Length: {}", body.len()),
    );
    let defaults = [&*host, &length, "Content-Type: application/json"]
        .into_iter()
        .filter(|header| !is_given(header));
    let head: String = defaults
        .chain(headers.iter().copied())
        .map(|header| format!("{header}\r\n"))
        .collect();
    let mut stream = TcpStream::connect(address).unwrap();
    // A server may answer before it has read all of a request that is too large.
    let _ = stream.write_all(format!("{request} HTTP/1.1\r\n{head}\r\n{body}").as_bytes());
    let (line, body) = read_message(&stream).unwrap();
    (line.split(' ').nth(1).unwrap().parse().unwrap(), body)
}

/// The line of a configuration that names a lab.
pub fn reaching(lab: &Lab) -> String {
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

    /// Kills it with SIGKILL, and starts it again on the same database.
    pub fn restart(self, config: &str) -> Service {
        let dir = self.dir.clone();
        drop(self);
        Service::start_in(dir, config, ofprobe())
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.dir.path().join("log")).unwrap()
    }

    /// Also checks the answer against the OpenAPI description.
    pub fn call(&self, method: &str, path: &str, body: &str) -> (u16, Value) {
        let (status, answer) = http(
            &self.address,
            &format!("{method} /api/v1/{path}"),
            &[],
            body,
        );
        let answer = serde_json::from_str(&answer).unwrap_or_default();
        super::api::assert_described(method, &format!("/api/v1/{path}"), status, &answer);
        (status, answer)
    }

    pub fn get(&self, path: &str) -> Value {
        let (status, answer) = self.call("GET", path, "");
        assert_eq!(status, 200, "{answer}");
        answer
    }

    /// The items of `sweeps` or `findings`, with any query.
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
        let job = || self.get(&format!("{list}/{}", started["id"]));
        eventually("the job to end", || !job()["finished_at"].is_null());
        job()
    }

    /// Waits until this many sweeps that have not begun yet are done.
    pub fn await_sweeps(&self, count: usize) {
        let last = self
            .list("sweeps?limit=1")
            .first()
            .map_or(0, |sweep| sweep["id"].as_u64().unwrap());
        let is_later = |sweep: &&Value| sweep["id"].as_u64() > Some(last);
        eventually("more sweeps", || {
            self.list("sweeps?state=done")
                .iter()
                .filter(is_later)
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

#[derive(Clone, Default)]
pub struct Receiver {
    pub url: String,
    /// How many more requests get status 503.
    pub refusals: Arc<AtomicUsize>,
    taken: Arc<Mutex<Vec<Value>>>,
}

impl Receiver {
    pub fn start() -> Receiver {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let receiver = Receiver {
            url: format!("http://{}/secret-path", listener.local_addr().unwrap()),
            ..Receiver::default()
        };
        let Receiver {
            refusals, taken, ..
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
                taken.lock().extend((!is_refused).then_some(event));
                let _ = write!(
                    stream,
                    "HTTP/1.0 {} -\r\nContent-Length: 0\r\n\r\n",
                    if is_refused { 503 } else { 200 }
                );
            }
        });
        receiver
    }

    /// Waits for as many events, and compares each one's `event` and its finding's kind.
    #[track_caller]
    pub fn assert_got(&self, expected: &[&str]) {
        eventually("the webhook", || self.taken.lock().len() >= expected.len());
        let words = |event: &Value| {
            super::api::assert_conforms("Event", event);
            format!("{} {}", event["event"], event["finding"]["kind"]).replace('"', "")
        };
        assert_eq!(
            self.taken.lock().iter().map(words).collect::<Vec<_>>(),
            expected
        );
    }
}
