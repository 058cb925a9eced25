//! Headless Chromium, through chromedriver.

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{Curl, Process, free_port, poll, tool};

/// It can reach loopback and nothing else.
const FLAGS: [&str; 10] = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--disable-dev-shm-usage",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-first-run",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
];

pub struct Browser {
    session: String,
    _driver: Process,
    _home: TempDir,
}

impl Browser {
    pub const TAB: &str = "\u{e004}";
    pub const ENTER: &str = "\u{e007}";

    #[track_caller]
    pub fn start() -> Self {
        let (port, home) = (free_port(), tempfile::tempdir().unwrap());
        let mut driver = tool("chromedriver");
        driver.arg(format!("--port={port}")).env("HOME", home.path()).env("TMPDIR", home.path());
        let driver = Process::spawn(&mut driver);
        driver.wait_for_line("started successfully");

        let mut flags = FLAGS.to_vec();
        // Chromium's sandbox does not start for root.
        flags.extend(nix::unistd::geteuid().is_root().then_some("--no-sandbox"));
        let binary = tool("chromium").get_program().to_string_lossy().into_owned();
        let wishes = json!({ "capabilities": { "alwaysMatch": {
            "goog:chromeOptions": { "binary": binary, "args": flags },
            "goog:loggingPrefs": { "browser": "SEVERE" },
        } } });
        let sessions = format!("http://127.0.0.1:{port}/session");
        let created = Curl::new("POST", &sessions).body(wishes).send().is(200);
        let session = format!("{sessions}/{}", created["value"]["sessionId"].as_str().unwrap());
        let browser = Self { session, _driver: driver, _home: home };
        browser.resize(1280, 900);
        browser
    }

    #[track_caller]
    pub fn open(&self, url: &str) {
        self.post("url", json!({ "url": url }));
    }

    #[track_caller]
    pub fn reload(&self) {
        self.post("refresh", json!({}));
    }

    /// Whether neither the page nor any table has to be scrolled sideways.
    #[track_caller]
    pub fn fits_its_width(&self) -> bool {
        let boxes = "[...document.querySelectorAll('html, .scroll')]";
        self.eval(&format!("{boxes}.every((it) => it.scrollWidth <= it.clientWidth)")) == true
    }

    #[track_caller]
    pub fn resize(&self, width: u32, height: u32) {
        let size = json!({ "width": width, "height": height, "deviceScaleFactor": 1, "mobile": width < 600 });
        self.devtools("Emulation.setDeviceMetricsOverride", size);
    }

    #[track_caller]
    pub fn devtools(&self, command: &str, parameters: Value) -> Value {
        self.post("goog/cdp/execute", json!({ "cmd": command, "params": parameters }))
    }

    /// The value of a JavaScript expression; a promise is awaited.
    #[track_caller]
    pub fn eval(&self, expression: &str) -> Value {
        self.post("execute/sync", script(expression))
    }

    /// Waits until a JavaScript expression is true, across page loads.
    #[track_caller]
    pub fn until(&self, condition: &str) {
        let holds = || self.try_post("execute/sync", script(&format!("Boolean({condition})")));
        let held = poll(|| holds().ok().filter(|value| value == true));
        assert!(held.is_some(), "never true: {condition}\n{}", self.text());
    }

    /// Waits until the page shows this text.
    #[track_caller]
    pub fn sees(&self, text: &str) {
        self.until(&format!("document.body.innerText.includes({})", json!(text)));
    }

    pub fn text(&self) -> String {
        self.eval("document.body.innerText").as_str().unwrap().to_owned()
    }

    /// Clicks the link or button with this name; of several, the last.
    #[track_caller]
    pub fn click(&self, name: &str) {
        let path = format!(
            "(//*[self::a or self::button][text()='{name}' or @aria-label='{name}'])[last()]"
        );
        self.act_on("xpath", &path, "click", json!({}));
    }

    /// Types into the field that a CSS selector finds, after what it holds.
    #[track_caller]
    pub fn type_into(&self, selector: &str, text: &str) {
        self.act_on("css selector", selector, "value", json!({ "text": text }));
    }

    /// Presses each of these keys, wherever the focus is.
    #[track_caller]
    pub fn press(&self, keys: &str) {
        let stroke = |key: char| ["keyDown", "keyUp"].map(|it| json!({ "type": it, "value": key }));
        let actions: Vec<Value> = keys.chars().flat_map(stroke).collect();
        self.post(
            "actions",
            json!({ "actions": [{ "type": "key", "id": "k", "actions": actions }] }),
        );
    }

    /// The console's errors since the last call: exceptions, failed loads and breaches of the CSP.
    #[track_caller]
    pub fn errors(&self) -> Vec<String> {
        let entries = self.post("se/log", json!({ "type": "browser" }));
        entries.as_array().unwrap().iter().map(|entry| entry["message"].to_string()).collect()
    }

    #[track_caller]
    fn act_on(&self, using: &str, value: &str, action: &str, body: Value) {
        let attempt = || {
            let found = self.try_post("element", json!({ "using": using, "value": value }))?;
            let id = found.as_object().unwrap().values().next().unwrap().as_str().unwrap();
            self.try_post(&format!("element/{id}/{action}"), body.clone())
        };
        let done = poll(|| attempt().ok());
        assert!(done.is_some(), "{action} on {value}: {:?}\n{}", attempt(), self.text());
    }

    #[track_caller]
    fn post(&self, path: &str, body: Value) -> Value {
        self.try_post(path, body).unwrap_or_else(|error| panic!("{path}: {error}"))
    }

    fn try_post(&self, path: &str, body: Value) -> Result<Value, String> {
        let answer = Curl::new("POST", &format!("{}/{path}", self.session)).body(body).send();
        if answer.status == 200 { Ok(answer.is(200)["value"].take()) } else { Err(answer.text) }
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        Curl::new("DELETE", &self.session).send();
    }
}

fn script(expression: &str) -> Value {
    json!({ "script": format!("return ({expression})"), "args": [] })
}
