//! Headless Chromium, driven over WebDriver. It can resolve no name, so it reaches nothing but loopback.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use serde_json::{Value, json};

use crate::ports::is_listening;
use crate::{Process, Signal, eventually_eq, eventually_some, free_address, scratch, tool};

pub struct Browser {
    driver: Process,
    address: SocketAddr,
    session: String,
}

impl Browser {
    pub fn start() -> Self {
        let (address, profile) = (free_address(), scratch("chromium"));
        let mut command = tool("chromedriver");
        command.arg(format!("--port={}", address.port())).env("HOME", &profile);
        let mut browser = Self { driver: Process::start(&mut command), address, session: "/session".into() };
        browser.driver.wait_until("chromedriver listens", || is_listening(address));
        let args = [
            "--headless",
            // Its sandbox refuses root, and it opens only our own pages.
            "--no-sandbox",
            "--disable-gpu",
            "--disable-dev-shm-usage",
            "--disable-background-networking",
            "--no-proxy-server",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
            &format!("--user-data-dir={}", profile.display()),
        ];
        let wanted =
            json!({ "goog:chromeOptions": { "args": args }, "goog:loggingPrefs": { "browser": "WARNING" } });
        let made = browser.call("", json!({ "capabilities": { "alwaysMatch": wanted } }));
        browser.session = format!("/session/{}", made["sessionId"].as_str().unwrap());
        browser
    }

    pub fn open(&self, url: &str) {
        self.call("/url", json!({ "url": url }));
    }

    /// Runs the body of a function in the page.
    pub fn run(&self, script: &str) -> Value {
        self.call("/execute/sync", json!({ "script": script, "args": [] }))
    }

    pub fn wait_for_text(&self, wanted: &str) {
        let look = || {
            let text = self.run("return document.body.innerText").as_str().unwrap().to_owned();
            if text.contains(wanted) { wanted.to_owned() } else { text }
        };
        eventually_eq("the page has the text", look, wanted);
    }

    pub fn click(&self, selector: &str) {
        let script =
            format!("const it = document.querySelector({}); it?.click(); return !!it", json!(selector));
        eventually_some(selector, || (self.run(&script) == true).then_some(()));
    }

    /// The console's warnings and errors since the last call.
    pub fn complaints(&self) -> Vec<Value> {
        self.call("/se/log", json!({ "type": "browser" })).as_array().unwrap().clone()
    }

    /// chromedriver speaks only HTTP/1.1, and keeps the connection open.
    fn call(&self, path: &str, body: Value) -> Value {
        let (mut stream, body) = (TcpStream::connect(self.address).unwrap(), body.to_string());
        stream.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
        let head = format!("POST {}{path} HTTP/1.1\r\nHost: {}\r\n", self.session, self.address);
        stream.write_all(format!("{head}Content-Length: {}\r\n\r\n{body}", body.len()).as_bytes()).unwrap();
        let mut reader = BufReader::new(stream);
        let head: Vec<_> =
            reader.by_ref().lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
        let length = head
            .iter()
            .find_map(|line| line.to_lowercase().strip_prefix("content-length:")?.trim().parse().ok());
        let reply: Value = serde_json::from_reader(reader.take(length.unwrap())).unwrap();
        assert!(head[0].contains(" 200"), "{path}: {reply}");
        reply["value"].clone()
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        if self.driver.is_running() {
            self.driver.signal_group(Signal::KILL);
        }
    }
}
