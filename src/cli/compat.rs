//! envoyproxy/ratelimit's environment variables, translated to our flags.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use anyhow::bail;

pub type Variables = BTreeMap<String, String>;

/// Variables whose value is a flag's as it stands.
const SAME_VALUE: [(&str, &str); 6] = [
    ("CACHE_KEY_PREFIX", "key-prefix"),
    ("GRPC_MAX_CONNECTION_AGE_GRACE", "connection-grace"),
    ("LIMIT_LIMIT_HEADER", "limit-header"),
    ("LIMIT_REMAINING_HEADER", "remaining-header"),
    ("LIMIT_RESET_HEADER", "reset-header"),
    ("NEAR_LIMIT_RATIO", "near-limit-ratio"),
];

/// Switches, and the flag and value that each stands for when it is on.
const SWITCHES: [(&str, &str, &str); 6] = [
    ("LIMIT_RESPONSE_HEADERS_ENABLED", "response-headers", "ratelimit"),
    ("QUOTA_MODE", "quota-mode", "true"),
    ("REDIS_TLS_SKIP_HOSTNAME_VERIFICATION", "store-tls-insecure", "true"),
    ("RESPONSE_DYNAMIC_METADATA", "dynamic-metadata", "true"),
    ("SHADOW_MODE", "shadow", "true"),
    ("STOP_CACHE_KEY_INCREMENT_WHEN_OVERLIMIT", "count-denied", "false"),
];

/// The names, or starts of names, of its variables that have no flag here. `REDIS_` alone would
/// take in those that Kubernetes sets for a Service named redis.
const NOT_HONOURED: [&str; 28] = [
    "CONFIG_GRPC_XDS_",
    "DEBUG_HOST",
    "DEBUG_PORT",
    "DISABLE_STATS",
    "EXPIRATION_JITTER_MAX_SECONDS",
    "EXTRA_TAGS",
    "FORCE_START_WITHOUT_INITIAL_CONFIG",
    "HEALTHY_WITH_AT_LEAST_ONE_CONFIG_LOADED",
    "LOCAL_CACHE_SIZE_IN_BYTES",
    "MEMCACHE_",
    "MERGE_DOMAIN_CONFIG",
    "PROMETHEUS_MAPPER_YAML",
    "PROMETHEUS_RESPONSE_TIME_AS_MILLISECONDS",
    "REDIS_CLUSTER_PIPELINE_PARALLELISM",
    "REDIS_HEALTH_CHECK_ACTIVE_CONNECTION",
    "REDIS_PERSECOND",
    "REDIS_PIPELINE_",
    "REDIS_POOL_",
    "REDIS_STARTUP_",
    "REDIS_TIMEOUT",
    "RUNTIME_IGNOREDOTFILES",
    "RUNTIME_WATCH_ROOT",
    "STATSD_",
    "STATS_FLUSH_INTERVAL",
    "TRACING_",
    "USE_DOG_STATSD",
    "USE_STATSD",
    "XDS_CLIENT_",
];

#[derive(Debug, Default)]
pub struct Translation {
    /// Whether the variables say where the config is, as only a deployment of theirs would.
    pub is_drop_in: bool,
    values: BTreeMap<&'static str, String>,
    /// Reasons not to start, each void if its flag is given.
    refusals: Vec<(&'static str, String)>,
    ignored: BTreeSet<String>,
}

impl Translation {
    pub fn value(&self, flag: &str) -> Option<&str> {
        self.values.get(flag).map(String::as_str)
    }

    /// The warnings to log, or why the server must not start.
    pub fn admit(&self, is_given: impl Fn(&str) -> bool) -> anyhow::Result<Vec<String>> {
        if let Some((_, refusal)) = self.refusals.iter().find(|(flag, _)| !is_given(flag)) {
            bail!("{refusal}");
        }
        let mut warnings: Vec<_> = self
            .ignored
            .iter()
            .map(|name| {
                format!("{name} is a setting of envoyproxy/ratelimit that Weir does not honour")
            })
            .collect();
        if self.is_drop_in
            && !is_given("config")
            && !is_given("store")
            && self.value("store").is_none()
        {
            warnings.push(
                "REDIS_URL is not set, so this replica counts alone, in its own memory".to_owned(),
            );
        }
        Ok(warnings)
    }
}

pub fn translate(variables: &Variables) -> Translation {
    let mut translator = Translator { variables, out: Translation::default() };
    translator.config();
    translator.ports();
    translator.store();
    translator.rest();
    translator.out
}

struct Translator<'a> {
    variables: &'a Variables,
    out: Translation,
}

impl<'a> Translator<'a> {
    fn get(&self, name: &str) -> Option<&'a str> {
        self.variables.get(name).map(String::as_str).filter(|value| !value.is_empty())
    }

    fn set(&mut self, flag: &'static str, value: impl Into<String>) {
        self.out.values.insert(flag, value.into());
    }

    fn copy(&mut self, name: &str, flag: &'static str) {
        self.get(name).into_iter().for_each(|value| self.set(flag, value));
    }

    /// Read as Go reads a boolean. Anything else stops the start, unless `flag` settles the matter.
    fn is_on(&mut self, name: &str, flag: &'static str) -> bool {
        match self.get(name).unwrap_or("0").to_ascii_lowercase().as_str() {
            "1" | "t" | "true" => return true,
            "0" | "f" | "false" => {}
            other => self
                .out
                .refusals
                .push((flag, format!("{name} must be true or false, not {other:?}"))),
        }
        false
    }

    fn config(&mut self) {
        if let Some(kind) =
            self.get("CONFIG_TYPE").filter(|kind| !kind.eq_ignore_ascii_case("FILE"))
        {
            self.out.is_drop_in = true;
            self.out.refusals.push((
                "config",
                format!(
                    "CONFIG_TYPE={kind}: Weir takes no config over xDS; give it files with --config"
                ),
            ));
        }
        let parts = [
            ("RUNTIME_ROOT", "/srv/runtime_data/current"),
            ("RUNTIME_SUBDIRECTORY", ""),
            ("RUNTIME_APPDIRECTORY", "config"),
        ];
        if parts
            .iter()
            .map(|(name, _)| *name)
            .chain(["RUNTIME_WATCH_ROOT", "RUNTIME_IGNOREDOTFILES"])
            .any(|name| self.get(name).is_some())
        {
            self.out.is_drop_in = true;
            // Joined as Go joins them: a leading slash does not start the path anew.
            let path: PathBuf =
                parts.map(|(name, default)| self.get(name).unwrap_or(default)).join("/").into();
            self.set("config", path.components().collect::<PathBuf>().to_string_lossy());
        }
    }

    fn ports(&mut self) {
        // Their server listens everywhere. Ours does so unasked only where it stands in for theirs.
        let default_host = if self.out.is_drop_in { "0.0.0.0" } else { "127.0.0.1" };
        for (flag, host, port, default_port) in
            [("http-addr", "HOST", "PORT", "8080"), ("grpc-addr", "GRPC_HOST", "GRPC_PORT", "8081")]
        {
            let (host, port) = (self.get(host), self.get(port));
            if self.out.is_drop_in || host.or(port).is_some() {
                let (host, port) = (
                    host.unwrap_or(default_host).trim_matches(['[', ']']),
                    port.unwrap_or(default_port),
                );
                self.set(
                    flag,
                    if host.contains(':') {
                        format!("[{host}]:{port}")
                    } else {
                        format!("{host}:{port}")
                    },
                );
            }
        }
        if let Some(path) = self.get("GRPC_UDS") {
            self.set("grpc-addr", format!("unix:{path}"));
        }
        if self.is_on("USE_PROMETHEUS", "metrics-addr") {
            self.set("metrics-addr", self.get("PROMETHEUS_ADDR").unwrap_or(":9090"));
            self.copy("PROMETHEUS_PATH", "metrics-path");
        }
        if self.is_on("GRPC_SERVER_USE_TLS", "grpc-tls-cert") {
            if self.get("GRPC_SERVER_TLS_CERT").is_none() {
                self.out.refusals.push((
                    "grpc-tls-cert",
                    "GRPC_SERVER_USE_TLS needs GRPC_SERVER_TLS_CERT".into(),
                ));
            }
            self.copy("GRPC_SERVER_TLS_CERT", "grpc-tls-cert");
            self.copy("GRPC_SERVER_TLS_KEY", "grpc-tls-key");
            self.copy("GRPC_CLIENT_TLS_CACERT", "grpc-tls-client-ca");
            self.copy("GRPC_CLIENT_TLS_SAN", "grpc-tls-client-name");
        }
    }

    fn store(&mut self) {
        if let Some(kind) =
            self.get("BACKEND_TYPE").filter(|kind| !kind.eq_ignore_ascii_case("redis"))
        {
            self.out.refusals.push(("store", format!("BACKEND_TYPE={kind}: Weir counts in Redis, Valkey or memory; choose one with --store")));
        }
        for (name, user, password) in [
            ("REDIS_AUTH", "store-username", "store-password"),
            ("REDIS_SENTINEL_AUTH", "sentinel-username", "sentinel-password"),
        ] {
            match self.get(name).and_then(|auth| auth.split_once(':')) {
                Some((name, secret)) => [(user, name), (password, secret)]
                    .into_iter()
                    .filter(|(_, text)| !text.is_empty())
                    .for_each(|(flag, text)| self.set(flag, text)),
                None => self.copy(name, password),
            }
        }
        let tls = self.is_on("REDIS_TLS", "store");
        if tls {
            self.copy("REDIS_TLS_CACERT", "store-tls-ca");
            self.copy("REDIS_TLS_CLIENT_CERT", "store-tls-cert");
            self.copy("REDIS_TLS_CLIENT_KEY", "store-tls-key");
        }

        let Some(url) = self.get("REDIS_URL") else { return };
        let scheme = if tls { "rediss" } else { "redis" };
        let hosts = |list: &str| list.replace("redis://", "");
        let is_unix = url.starts_with('/')
            || self.get("REDIS_SOCKET_TYPE") == Some("unix") && !url.contains(':');
        let store = match (
            self.get("REDIS_TYPE").unwrap_or("single").to_ascii_lowercase().as_str(),
            url.split_once(','),
        ) {
            ("single", _) if is_unix => {
                format!("redis+unix://{}", std::path::absolute(url).unwrap_or_default().display())
            }
            ("single", _) if url.starts_with("rediss://") => url.to_owned(),
            ("single", _) => format!("{scheme}://{}", hosts(url)),
            ("cluster", _) => format!("{scheme}+cluster://{}", hosts(url)),
            ("sentinel", Some((master, sentinels))) => {
                format!("{scheme}+sentinel://{}/{master}", hosts(sentinels))
            }
            ("sentinel", None) => {
                return self
                    .out
                    .refusals
                    .push(("store", "REDIS_URL must be MASTER,HOST:PORT,… for Sentinel".into()));
            }
            (other, _) => {
                return self.out.refusals.push((
                    "store",
                    format!("REDIS_TYPE must be single, cluster or sentinel, not {other:?}"),
                ));
            }
        };
        self.set("store", store);
    }

    fn rest(&mut self) {
        SAME_VALUE.into_iter().for_each(|(name, flag)| self.copy(name, flag));
        for (name, flag, value) in SWITCHES {
            if self.is_on(name, flag) {
                self.set(flag, value);
            }
        }
        match self.get("GRPC_MAX_CONNECTION_AGE") {
            // To gRPC's Go server, zero is no limit.
            Some("0" | "0s") => self.set("max-connection-age", "10y"),
            _ => self.copy("GRPC_MAX_CONNECTION_AGE", "max-connection-age"),
        }
        if self.get("LOG_FORMAT").is_some_and(|format| format.eq_ignore_ascii_case("json")) {
            self.set("log-format", "json");
        }
        match self.get("LOG_LEVEL").map(str::to_ascii_lowercase).as_deref() {
            Some("panic" | "fatal") => self.set("log-level", "error"),
            Some("warning") => self.set("log-level", "warn"),
            _ => self.copy("LOG_LEVEL", "log-level"),
        }
        let ignored = self.variables.iter().filter(|(name, value)| {
            !value.is_empty() && NOT_HONOURED.iter().any(|start| name.starts_with(start))
        });
        self.out.ignored = ignored.map(|(name, _)| name.clone()).collect();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn translated(variables: &str) -> Translation {
        translate(
            &variables
                .split(' ')
                .filter_map(|pair| pair.split_once('='))
                .map(|(name, value)| (name.into(), value.into()))
                .collect(),
        )
    }

    #[test]
    fn variables_become_flags() {
        for (variables, flag, value) in [
            (
                "RUNTIME_ROOT=/data RUNTIME_SUBDIRECTORY=/ratelimit",
                "config",
                Some("/data/ratelimit/config"),
            ),
            ("RUNTIME_APPDIRECTORY=rules", "config", Some("/srv/runtime_data/current/rules")),
            ("RUNTIME_ROOT=/data", "grpc-addr", Some("0.0.0.0:8081")),
            ("PORT=9", "http-addr", Some("127.0.0.1:9")),
            ("GRPC_HOST=:: GRPC_PORT=9", "grpc-addr", Some("[::]:9")),
            ("GRPC_UDS=/run/rls GRPC_PORT=9", "grpc-addr", Some("unix:/run/rls")),
            ("GRPC_SERVER_TLS_CERT=/c", "grpc-tls-cert", None),
            ("REDIS_URL=cache:6379 REDIS_SOCKET_TYPE=tcp", "store", Some("redis://cache:6379")),
            ("REDIS_URL=redis://cache REDIS_TLS=true", "store", Some("rediss://cache")),
            ("REDIS_URL=/run/redis.sock", "store", Some("redis+unix:///run/redis.sock")),
            (
                "REDIS_URL=a:1,b:2 REDIS_TYPE=CLUSTER REDIS_TLS=1",
                "store",
                Some("rediss+cluster://a:1,b:2"),
            ),
            (
                "REDIS_URL=main,a:1,b:2 REDIS_TYPE=sentinel",
                "store",
                Some("redis+sentinel://a:1,b:2/main"),
            ),
            ("REDIS_AUTH=app:a:b", "store-password", Some("a:b")),
            ("REDIS_AUTH=app:a:b", "store-username", Some("app")),
            ("REDIS_SENTINEL_AUTH=secret", "sentinel-password", Some("secret")),
            ("STOP_CACHE_KEY_INCREMENT_WHEN_OVERLIMIT=True", "count-denied", Some("false")),
            ("RUNTIME_WATCH_ROOT=false", "config", Some("/srv/runtime_data/current/config")),
            ("LOG_FORMAT=console", "log-format", None),
            ("GRPC_MAX_CONNECTION_AGE=0", "max-connection-age", Some("10y")),
            ("SHADOW_MODE=false", "shadow", None),
            ("LOG_LEVEL=WARNING", "log-level", Some("warn")),
        ] {
            assert_eq!(translated(variables).value(flag), value, "{variables}");
        }
    }

    #[test]
    fn what_would_change_enforcement_stops_the_start_unless_a_flag_settles_it() {
        for (variables, flag) in [
            ("BACKEND_TYPE=memcache", "store"),
            ("CONFIG_TYPE=GRPC_XDS_SOTW", "config"),
            ("SHADOW_MODE=maybe", "shadow"),
        ] {
            let translation = translated(variables);
            let refusal = translation.admit(|_| false).unwrap_err().to_string();
            assert!(refusal.starts_with(variables.split('=').next().unwrap()), "{refusal}");
            assert!(translation.admit(|given| given == flag).is_ok());
        }
    }

    #[test]
    fn only_its_own_variables_are_warned_of() {
        let warnings =
            translated("REDIS_POOL_SIZE=10 REDIS_SERVICE_HOST=cache").admit(|_| false).unwrap();
        assert_eq!(
            warnings,
            ["REDIS_POOL_SIZE is a setting of envoyproxy/ratelimit that Weir does not honour"]
        );
    }
}
