//! Headless Chromium, over WebDriver.

use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use base64::Engine;
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::harness::eventually;
use crate::service::harness::http;

const CHROMIUM_FLAGS: [&str; 10] = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-dev-shm-usage",
    "--window-size=1440,960",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
];

pub struct Browser {
    driver: Child,
    address: String,
    session: String,
    profile: TempDir,
}

impl Browser {
    pub fn start() -> Browser {
        let profile = tempfile::tempdir().unwrap();
        let mut command = Command::new("chromedriver");
        command
            .arg("--port=0")
            .env("TMPDIR", profile.path())
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .process_group(0);
        let mut driver = command
            .spawn()
            .expect("chromedriver, from Debian's chromium-driver");
        let mut lines = BufReader::new(driver.stdout.as_mut().unwrap())
            .lines()
            .map(Result::unwrap);
        let port = lines
            .find_map(|line| Some(line.split_once("successfully on port ")?.1.replace('.', "")))
            .unwrap();
        let mut browser = Browser {
            driver,
            address: format!("127.0.0.1:{port}"),
            session: String::new(),
            profile,
        };
        let mut flags = CHROMIUM_FLAGS.map(String::from).to_vec();
        flags.push(format!(
            "--user-data-dir={}",
            browser.profile.path().join("profile").display()
        ));
        // Chromium's sandbox does not start as root.
        if nix::unistd::geteuid().is_root() {
            flags.push("--no-sandbox".into());
        }
        let wanted = json!({
            "goog:chromeOptions": {"args": flags},
            "goog:loggingPrefs": {"browser": "WARNING"},
        });
        let opened = browser
            .call("POST", "", json!({"capabilities": {"alwaysMatch": wanted}}))
            .unwrap();
        browser.session = format!("/{}", opened["sessionId"].as_str().unwrap());
        browser
    }

    fn call(&self, method: &str, path: &str, body: Value) -> Result<Value, String> {
        let body = if body.is_null() {
            String::new()
        } else {
            body.to_string()
        };
        let (status, answer) = http(
            &self.address,
            &format!("{method} /session{}{path}", self.session),
            &[],
            &body,
        );
        if status == 200 {
            Ok(serde_json::from_str::<Value>(&answer).unwrap()["value"].take())
        } else {
            Err(answer)
        }
    }

    pub fn open(&self, url: &str) {
        self.call("POST", "/url", json!({"url": url})).unwrap();
    }

    pub fn run(&self, script: &str, arguments: Value) -> Value {
        self.call(
            "POST",
            "/execute/sync",
            json!({"script": script, "args": arguments}),
        )
        .unwrap()
    }

    /// Returns the text of each visible element, or the value of its `attribute`.
    pub fn all(&self, selector: &str, attribute: Option<&str>) -> Vec<String> {
        let script = "const [selector, name] = arguments;
            return [...document.querySelectorAll(selector)]
                .filter((e) => e.checkVisibility())
                .map((e) => name ? e.getAttribute(name) : e.textContent)";
        serde_json::from_value(self.run(script, json!([selector, attribute]))).unwrap()
    }

    pub fn await_text(&self, selector: &str, text: &str) {
        eventually(&format!("{text:?} in {selector}"), || {
            self.all(selector, None)
                .iter()
                .any(|shown| shown.contains(text))
        });
    }

    /// Clicks or types in an element. This is tried until it works, because the page may redraw the
    /// element after it was found.
    fn act(&self, selector: &str, action: &str, body: Value) {
        eventually(&format!("{selector} to take a {action}"), || {
            let found = self
                .call(
                    "POST",
                    "/element",
                    json!({"using": "css selector", "value": selector}),
                )
                .ok();
            let id = found
                .and_then(|found| Some(found.as_object()?.values().next()?.as_str()?.to_owned()));
            id.is_some_and(|id| {
                self.call("POST", &format!("/element/{id}/{action}"), body.clone())
                    .is_ok()
            })
        });
    }

    pub fn click(&self, selector: &str) {
        self.act(selector, "click", json!({}));
    }

    pub fn fill(&self, selector: &str, text: &str) {
        self.act(selector, "value", json!({"text": text}));
    }

    /// Saves a screenshot in target/tmp, for a person to look at.
    pub fn screenshot(&self, name: &str) {
        let encoded = self.call("GET", "/screenshot", Value::Null).unwrap();
        let image = base64::engine::general_purpose::STANDARD
            .decode(encoded.as_str().unwrap())
            .unwrap();
        std::fs::write(
            Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("{name}.png")),
            image,
        )
        .unwrap();
    }

    /// Returns what the console has shown since the last call: script errors, and loads that failed
    /// or were blocked.
    pub fn console_messages(&self) -> Vec<Value> {
        serde_json::from_value(
            self.call("POST", "/se/log", json!({"type": "browser"}))
                .unwrap(),
        )
        .unwrap()
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = self.call("DELETE", "", Value::Null);
        let _ = killpg(Pid::from_raw(self.driver.id() as i32), Signal::SIGKILL);
        let _ = self.driver.wait();
    }
}
