//! Translates the variables that say where to listen.

use super::{Translator, host_and_port};

impl Translator<'_> {
    pub(super) fn ports(&mut self) {
        // envoyproxy/ratelimit listens on every address. Weir does so by default only when it
        // replaces that server.
        let default_host = if self.out.is_drop_in { "0.0.0.0" } else { "127.0.0.1" };
        for (flag, host, port, default_port) in [
            ("http-addr", "HOST", "PORT", "8080"),
            ("grpc-addr", "GRPC_HOST", "GRPC_PORT", "8081"),
            ("debug-addr", "DEBUG_HOST", "DEBUG_PORT", "6070"),
        ] {
            let (host, port) = (self.get(host), self.get(port));
            if self.out.is_drop_in || host.or(port).is_some() {
                // To Go, 0.0.0.0 means every address of both families.
                let host = match host.unwrap_or(default_host) {
                    "0.0.0.0" => "::",
                    host => host,
                };
                self.set(flag, host_and_port(host, port.unwrap_or(default_port)));
            }
        }
        if let Some(path) = self.get("GRPC_UDS") {
            self.set("grpc-addr", format!("unix:{path}"));
        }
        if self.is_on("GRPC_SERVER_USE_TLS", "grpc-tls-cert")
            && self.get("GRPC_SERVER_TLS_CERT").is_none()
        {
            self.refuse("grpc-tls-cert", "GRPC_SERVER_USE_TLS needs GRPC_SERVER_TLS_CERT");
        }
        match self.get("GRPC_MAX_CONNECTION_AGE") {
            // To gRPC's Go server, zero is no limit.
            Some("0" | "0s") => self.set("max-connection-age", "10y"),
            _ => self.copy("GRPC_MAX_CONNECTION_AGE", "max-connection-age"),
        }
    }
}
