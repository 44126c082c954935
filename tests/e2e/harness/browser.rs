//! Headless Chromium, driven over its DevTools pipe.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Command, Stdio};

use serde_json::{Value, json};
use tempfile::TempDir;

use super::{eventually, tool};

pub struct Browser {
    child: Child,
    replies: BufReader<ChildStdout>,
    session: Option<String>,
    calls: u64,
    _profile: TempDir,
}

impl Browser {
    pub fn open(url: &str) -> Self {
        let profile = TempDir::new().unwrap();
        let flags = "--headless --remote-debugging-pipe --disable-gpu --disable-quic --no-first-run --no-proxy-server \
                     --disable-background-networking --disable-component-update --disable-sync";
        // Its sandbox works neither for root nor from an unpacked package.
        let chromium = tool("chromium");
        let is_unsandboxed =
            nix::unistd::geteuid().is_root() || chromium.get_program() != "chromium";
        let mut child = Command::new("sh")
            .args(["-c", r#"exec "$@" 3<&0 4>&1 >/dev/null 2>&1"#, "sh"])
            .arg(chromium.get_program())
            .args(flags.split_whitespace().chain(is_unsandboxed.then_some("--no-sandbox")))
            .args([
                format!("--user-data-dir={}", profile.path().display()),
                "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1".into(),
            ])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut browser = Self {
            replies: BufReader::new(child.stdout.take().unwrap()),
            child,
            session: None,
            calls: 0,
            _profile: profile,
        };
        let target = browser.call("Target.createTarget", json!({"url": url}));
        let attached = browser.call(
            "Target.attachToTarget",
            json!({"targetId": target["targetId"], "flatten": true}),
        );
        browser.session = attached["sessionId"].as_str().map(Into::into);
        browser
    }

    pub fn call(&mut self, method: &str, params: Value) -> Value {
        self.calls += 1;
        let mut message = json!({"id": self.calls, "method": method, "params": params});
        self.session.iter().for_each(|session| message["sessionId"] = json!(session));
        write!(self.child.stdin.as_mut().unwrap(), "{message}\0")
            .expect("Chromium should run; see scripts/test");
        loop {
            let mut bytes = Vec::new();
            self.replies.read_until(0, &mut bytes).unwrap();
            let reply: Value =
                serde_json::from_slice(bytes.strip_suffix(b"\0").expect("Chromium should answer"))
                    .unwrap();
            if reply["id"] == self.calls {
                return reply["result"].clone();
            }
        }
    }

    pub fn eval(&mut self, script: &str) -> Value {
        self.call("Runtime.evaluate", json!({"expression": script, "returnByValue": true}))["result"]["value"].clone()
    }

    #[track_caller]
    pub fn until(&mut self, script: &str) {
        eventually(script, || self.eval(script) == true);
    }

    /// Waits until a person could read this text in that element.
    #[track_caller]
    pub fn shows(&mut self, selector: &str, text: &str) {
        self.until(&format!(
            "(e => e.checkVisibility() && e.innerText.includes({}))(document.querySelector({}))",
            json!(text),
            json!(selector)
        ));
    }

    pub fn type_text(&mut self, text: &str) {
        self.call("Input.insertText", json!({"text": text}));
    }

    #[track_caller]
    pub fn click(&mut self, selector: &str) {
        self.when_visible(selector, "e.click()");
    }

    /// Replaces the field's content by typing.
    #[track_caller]
    pub fn fill(&mut self, selector: &str, text: &str) {
        self.when_visible(selector, "e.focus(), e.select()");
        self.type_text(text);
    }

    #[track_caller]
    pub fn submit(&mut self, selector: &str, text: &str) {
        self.fill(selector, text);
        self.press("Enter");
    }

    #[track_caller]
    fn when_visible(&mut self, selector: &str, action: &str) {
        self.until(&format!(
            "(e => e.checkVisibility() && ({action}, true))(document.querySelector({}))",
            json!(selector)
        ));
    }

    pub fn resize(&mut self, width: u32, height: u32) {
        self.call(
            "Emulation.setDeviceMetricsOverride",
            json!({"width": width, "height": height, "deviceScaleFactor": 1, "mobile": false}),
        );
        self.until(&format!("innerWidth === {width}"));
    }

    /// Presses Tab or Enter.
    pub fn press(&mut self, key: &str) {
        let (code, text) = if key == "Tab" { (9, "") } else { (13, "\r") };
        for kind in ["keyDown", "keyUp"] {
            self.call(
                "Input.dispatchKeyEvent",
                json!({"type": kind, "key": key, "windowsVirtualKeyCode": code, "text": text}),
            );
        }
    }
}

impl Drop for Browser {
    /// Closing the pipe ends the browser and its child processes.
    fn drop(&mut self) {
        drop(self.child.stdin.take());
        let _ = self.child.wait();
    }
}
