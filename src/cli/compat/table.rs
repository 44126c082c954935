//! What each of envoyproxy/ratelimit's variables means here.

use Meaning::{Anyway, Flag, List, Read, Switch, Zero};

pub enum Meaning {
    /// The value is this flag's.
    Flag(&'static str),
    /// The same, for a flag that repeats, with commas between the values.
    List(&'static str),
    /// When it is on, this flag has this value.
    Switch(&'static str, &'static str),
    /// With this value it asks for what Weir does anyway. With the other it is not honoured.
    Anyway(bool),
    /// Zero turns off something that Weir does not have. Any other value is not honoured.
    Zero,
    /// It takes more than a row: one of the subjects beside this file reads it.
    Read,
}

pub const TABLE: &[(&str, Meaning)] = &[
    // Config
    ("CONFIG_TYPE", Read),
    ("RUNTIME_ROOT", Read),
    ("RUNTIME_SUBDIRECTORY", Read),
    ("RUNTIME_APPDIRECTORY", Read),
    ("RUNTIME_IGNOREDOTFILES", Read),
    // Weir notices a change however it is made, and always joins documents that share a domain.
    ("RUNTIME_WATCH_ROOT", Read),
    ("MERGE_DOMAIN_CONFIG", Read),
    ("CONFIG_GRPC_XDS_SERVER_URL", Read),
    ("CONFIG_GRPC_XDS_NODE_ID", Flag("xds-node-id")),
    ("CONFIG_GRPC_XDS_NODE_METADATA", Read),
    ("CONFIG_GRPC_XDS_CLIENT_ADDITIONAL_HEADERS", List("xds-header")),
    // Ports and health
    ("HOST", Read),
    ("PORT", Read),
    ("GRPC_HOST", Read),
    ("GRPC_PORT", Read),
    ("GRPC_UDS", Read),
    ("DEBUG_HOST", Read),
    ("DEBUG_PORT", Read),
    ("GRPC_MAX_CONNECTION_AGE", Read),
    ("GRPC_MAX_CONNECTION_AGE_GRACE", Flag("connection-grace")),
    ("FORCE_START_WITHOUT_INITIAL_CONFIG", Switch("ready-before-config", "true")),
    ("HEALTHY_WITH_AT_LEAST_ONE_CONFIG_LOADED", Switch("ready-needs-config", "true")),
    ("REDIS_HEALTH_CHECK_ACTIVE_CONNECTION", Switch("ready-needs-store", "true")),
    // The store
    ("BACKEND_TYPE", Read),
    ("REDIS_URL", Read),
    ("REDIS_TYPE", Read),
    ("REDIS_SOCKET_TYPE", Read),
    ("REDIS_AUTH", Read),
    ("REDIS_AUTH_FILE", Read),
    ("REDIS_SENTINEL_AUTH", Read),
    ("REDIS_TLS_SKIP_HOSTNAME_VERIFICATION", Switch("store-tls-insecure", "true")),
    ("CACHE_KEY_PREFIX", Flag("key-prefix")),
    ("REDIS_CLOSE_CONNECTION_ON_READONLY_ERROR", Anyway(true)),
    ("REDIS_PERSECOND", Anyway(false)),
    ("REDIS_PIPELINE_WINDOW", Zero),
    ("REDIS_PIPELINE_LIMIT", Zero),
    ("LOCAL_CACHE_SIZE_IN_BYTES", Zero),
    ("EXPIRATION_JITTER_MAX_SECONDS", Zero),
    // Decisions
    ("SHADOW_MODE", Switch("shadow", "true")),
    ("QUOTA_MODE", Switch("quota-mode", "true")),
    ("STOP_CACHE_KEY_INCREMENT_WHEN_OVERLIMIT", Switch("count-denied", "false")),
    ("RESPONSE_DYNAMIC_METADATA", Switch("dynamic-metadata", "true")),
    ("USE_CALENDAR_MONTH_RATE_LIMIT", Anyway(true)),
    ("LIMIT_RESPONSE_HEADERS_ENABLED", Switch("response-headers", "ratelimit")),
    ("LIMIT_LIMIT_HEADER", Flag("limit-header")),
    ("LIMIT_REMAINING_HEADER", Flag("remaining-header")),
    ("LIMIT_RESET_HEADER", Flag("reset-header")),
    ("LIMIT_REQUEST_HEADERS_ENABLED", Switch("request-headers", "true")),
    ("LIMIT_REQUEST_LIMIT_HEADER", Flag("request-limit-header")),
    ("LIMIT_REQUEST_REMAINING_HEADER", Flag("request-remaining-header")),
    ("LIMIT_REQUEST_RESET_HEADER", Flag("request-reset-header")),
    ("LIMIT_PER_UNIT_HEADERS_ENABLED", Switch("per-unit-headers", "true")),
    // Statistics, logs and traces
    ("NEAR_LIMIT_RATIO", Flag("near-limit-ratio")),
    ("DISABLE_STATS", Read),
    ("USE_STATSD", Read),
    ("USE_DOG_STATSD", Read),
    ("USE_DOG_STATSD_MOGRIFIERS", Read),
    ("STATSD_HOST", Read),
    ("STATSD_PORT", Read),
    ("STATSD_PROTOCOL", Read),
    ("STATS_FLUSH_INTERVAL", Flag("statsd-interval")),
    ("EXTRA_TAGS", List("statsd-tag")),
    ("SANITIZE_DESCRIPTOR_METRIC_DOTS", Anyway(false)),
    ("USE_PROMETHEUS", Read),
    ("PROMETHEUS_ADDR", Read),
    ("PROMETHEUS_PATH", Flag("metrics-path")),
    ("PROMETHEUS_RESPONSE_TIME_AS_MILLISECONDS", Anyway(false)),
    ("LOG_LEVEL", Read),
    ("LOG_FORMAT", Read),
    ("TRACING_ENABLED", Read),
    ("TRACING_SERVICE_NAME", Read),
    ("TRACING_SERVICE_NAMESPACE", Read),
    ("TRACING_SERVICE_INSTANCE_ID", Read),
    ("TRACING_EXPORTER_PROTOCOL", Read),
    ("TRACING_SAMPLING_RATE", Read),
];

/// A switch for TLS, the flag that settles a fault in it, and the rows that count only while it is on.
pub type Gated = (&'static str, &'static str, &'static [(&'static str, &'static str)]);

pub const TLS: [Gated; 3] = [
    (
        "GRPC_SERVER_USE_TLS",
        "grpc-tls-cert",
        &[
            ("GRPC_SERVER_TLS_CERT", "grpc-tls-cert"),
            ("GRPC_SERVER_TLS_KEY", "grpc-tls-key"),
            ("GRPC_CLIENT_TLS_CACERT", "grpc-tls-client-ca"),
            ("GRPC_CLIENT_TLS_SAN", "grpc-tls-client-name"),
        ],
    ),
    (
        "REDIS_TLS",
        "store",
        &[
            ("REDIS_TLS_CACERT", "store-tls-ca"),
            ("REDIS_TLS_CLIENT_CERT", "store-tls-cert"),
            ("REDIS_TLS_CLIENT_KEY", "store-tls-key"),
        ],
    ),
    (
        "CONFIG_GRPC_XDS_SERVER_USE_TLS",
        "xds-tls",
        &[
            ("CONFIG_GRPC_XDS_SERVER_TLS_CACERT", "xds-tls-ca"),
            ("CONFIG_GRPC_XDS_CLIENT_TLS_CERT", "xds-tls-cert"),
            ("CONFIG_GRPC_XDS_CLIENT_TLS_KEY", "xds-tls-key"),
            ("CONFIG_GRPC_XDS_SERVER_TLS_SAN", "xds-tls-name"),
        ],
    ),
];

/// The starts of its other variables' names, by which those of later versions are known too.
pub const NOT_HONOURED: [&str; 25] = [
    "CONFIG_GRPC_XDS_",
    "EXPIRATION_JITTER_",
    "GRPC_MAX_",
    "HEALTHY_WITH_",
    "LIMIT_PER_UNIT_",
    "LIMIT_REQUEST_",
    "LIMIT_RESPONSE_",
    "LOCAL_CACHE_",
    "MEMCACHE_",
    "PROMETHEUS_MAPPER_",
    "REDIS_AUTH_",
    "REDIS_AWS_",
    "REDIS_CLUSTER_PIPELINE_",
    "REDIS_HEALTH_",
    "REDIS_PERSECOND_",
    "REDIS_PIPELINE_",
    "REDIS_POOL_",
    "REDIS_SENTINEL_",
    "REDIS_STARTUP_",
    "REDIS_TIMEOUT",
    "REDIS_TLS_",
    "STATSD_",
    "STATS_",
    "TRACING_",
    "XDS_CLIENT_",
];
