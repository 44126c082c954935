//! Writes configs and access logs, and runs `weir replay` on them.

use std::fs;

use chrono::{DateTime, SecondsFormat};
use serde_json::Value;
use tempfile::TempDir;

use super::{output, run, weir};

/// The start of a year.
pub const START_MS: u64 = 1_798_761_600_000;
pub const ADDRESS: &str = "{remoteAddress: {}}";
pub const USER: &str = "{requestHeaders: {headerName: x-user, descriptorKey: user}}";

/// A folder with `limits.yaml` in it, where commands run.
pub struct ReplayFolder(pub TempDir);

impl ReplayFolder {
    pub fn new(raw: &str) -> Self {
        let folder = Self(TempDir::new().unwrap());
        folder.write("limits.yaml", config(raw));
        folder
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) -> &Self {
        fs::write(self.0.path().join(name), bytes).unwrap();
        self
    }

    pub fn run(&self, flags: &str) -> (i32, String) {
        run(weir(&format!("replay limits.yaml {flags}")).current_dir(&self.0))
    }

    #[track_caller]
    pub fn json(&self, flags: &str) -> Value {
        let mut command = weir(&format!("replay limits.yaml --json {flags}"));
        serde_json::from_str(&output(command.current_dir(&self.0))).unwrap()
    }

    #[track_caller]
    pub fn expect(&self, flags: &str, status: i32, text: &str) {
        let result = self.run(flags);
        assert!(result.0 == status && result.1.contains(text), "{}: {}", result.0, result.1);
    }
}

pub fn config(raw: &str) -> String {
    format!("kind: RateLimitConfig\nmetadata: {{name: app}}\nspec: {{raw: {{{raw}}}}}\n")
}

pub fn per_minute(key: &str, action: &str, amount: u32) -> String {
    format!(
        "descriptors: [{{key: {key}, rateLimit: {{unit: MINUTE, requestsPerUnit: {amount}}}}}], rateLimits: [{{actions: [{action}]}}]"
    )
}

pub fn log_time(ms: u64) -> String {
    let time = DateTime::from_timestamp_millis((START_MS + ms) as i64).unwrap();
    time.to_rfc3339_opts(SecondsFormat::Millis, true)
}

pub fn envoy_line(ms: u64, forwarded_for: &str) -> String {
    format!(
        "[{}] \"GET / HTTP/1.1\" 200 - 0 5 1 1 \"{forwarded_for}\" \"curl\" \"id\" \"shop\" \"192.0.2.9:80\"\n",
        log_time(ms)
    )
}

pub fn json_line(ms: u64, mut fields: Value) -> String {
    fields["start_time"] = log_time(ms).into();
    fields["method"] = "GET".into();
    format!("{fields}\n")
}
