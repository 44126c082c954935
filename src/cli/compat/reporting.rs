//! Translates the variables for statistics, logs and traces.

use regex::Regex;

use super::{Translator, host_and_port};
use crate::observe::metrics::statsd::Mogrifier;
use crate::observe::traces::TraceSettings;

impl Translator<'_> {
    pub(super) fn statistics(&mut self) {
        if self.is_on("DISABLE_STATS", "statsd") {
            return;
        }
        let has_prometheus = self.is_on("USE_PROMETHEUS", "metrics-addr");
        if has_prometheus {
            self.set("metrics-addr", self.get("PROMETHEUS_ADDR").unwrap_or(":9090"));
        }

        let (host, port) = (self.get("STATSD_HOST"), self.get("STATSD_PORT"));
        // Kubernetes sets STATSD_PORT to a URL for a Service named statsd.
        let port = port.filter(|port| !port.contains("://"));
        let address = host_and_port(host.unwrap_or("localhost"), port.unwrap_or("8125"));
        let is_default = self.get("USE_STATSD").is_none()
            && !has_prometheus
            && (self.out.is_drop_in || host.or(port).is_some());
        if self.is_on("USE_DOG_STATSD", "dogstatsd") {
            self.set("dogstatsd", format!("udp://{address}"));
            if self.is_on("USE_STATSD", "statsd") {
                self.refuse("dogstatsd", "USE_DOG_STATSD needs USE_STATSD=false");
            }
        } else if is_default || self.is_on("USE_STATSD", "statsd") {
            let protocol = self.get("STATSD_PROTOCOL").unwrap_or("tcp").to_ascii_lowercase();
            self.set("statsd", format!("{protocol}://{address}"));
            self.out.compat_settings.statsd_is_default = is_default;
        }

        match self.items("USE_DOG_STATSD_MOGRIFIERS").map(|name| self.mogrifier(name)).collect() {
            Ok(mogrifiers) => self.out.compat_settings.mogrifiers = mogrifiers,
            Err(cause) if self.is_on("USE_DOG_STATSD", "dogstatsd") => self.refuse("statsd", cause),
            Err(_) => {}
        }
    }

    fn mogrifier(&self, name: &str) -> Result<Mogrifier, String> {
        let variable = |part| format!("DOG_STATSD_MOGRIFIER_{}_{part}", name.to_uppercase());
        let require =
            |part| self.get(&variable(part)).ok_or(format!("{} is missing", variable(part)));
        let tag = |text: &str| match text.split_once(':') {
            Some((key, value)) if !key.is_empty() && !value.is_empty() => {
                Ok((key.into(), value.into()))
            }
            _ => Err(format!("{}: {text:?} is not KEY:VALUE", variable("TAGS"))),
        };
        Ok(Mogrifier {
            pattern: Regex::new(require("PATTERN")?)
                .map_err(|error| format!("{}: {error}", variable("PATTERN")))?,
            name: require("NAME")?.into(),
            tags: self.items(&variable("TAGS")).map(tag).collect::<Result<_, _>>()?,
        })
    }

    pub(super) fn logs(&mut self) {
        if self.get("LOG_FORMAT").is_some_and(|format| format.eq_ignore_ascii_case("json")) {
            self.set("log-format", "json");
            self.out.compat_settings.has_compat_log_fields = true;
        }
        match self.get("LOG_LEVEL").map(str::to_ascii_lowercase).as_deref() {
            Some("panic" | "fatal") => self.set("log-level", "error"),
            Some("warning") => self.set("log-level", "warn"),
            _ => self.copy("LOG_LEVEL", "log-level"),
        }
    }

    pub(super) fn traces(&mut self) {
        if self.is_on("TRACING_ENABLED", "") {
            match self.trace_settings() {
                Ok(settings) => self.out.compat_settings.traces = Some(settings),
                Err(cause) => self.refuse("", cause),
            }
        }
    }

    fn trace_settings(&self) -> Result<TraceSettings, &'static str> {
        let instance = self.get("TRACING_SERVICE_INSTANCE_ID");
        let service = [
            ("service.name", self.get("TRACING_SERVICE_NAME").unwrap_or("RateLimit").into()),
            ("service.namespace", self.get("TRACING_SERVICE_NAMESPACE").unwrap_or_default().into()),
            (
                "service.instance.id",
                instance.map_or_else(|| uuid::Uuid::new_v4().to_string(), Into::into),
            ),
        ];
        let rate = self.get("TRACING_SAMPLING_RATE").unwrap_or("1").parse();
        Ok(TraceSettings {
            service: service.into(),
            sampling_rate: Some(
                rate.map_err(|_| "TRACING_SAMPLING_RATE must be a number from 0 to 1")?,
            ),
            is_grpc: match self.get("TRACING_EXPORTER_PROTOCOL") {
                None => None,
                Some(protocol @ ("http" | "grpc")) => Some(protocol == "grpc"),
                Some(_) => return Err("TRACING_EXPORTER_PROTOCOL must be http or grpc"),
            },
        })
    }
}
