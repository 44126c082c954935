//! What each of envoyproxy/ratelimit's variables means here.

use Meaning::{Always, Custom, Flag, List, Switch, Zero};

/// How one variable is translated.
pub enum Meaning {
    /// The variable's value becomes this flag's value.
    Flag(&'static str),
    /// The variable holds the comma-separated values of a flag that repeats.
    List(&'static str),
    /// When the variable is true, this flag has this value.
    Switch(&'static str, &'static str),
    /// With this value the variable asks for what Weir always does. The other value is not
    /// honoured.
    Always(bool),
    /// Zero turns off something that Weir does not have. Any other value is not honoured.
    Zero,
    /// The variable needs more than a row, so one of the modules beside this file reads it.
    Custom,
}

pub const TABLE: &[(&str, Meaning)] = &[
    // Config
    ("CONFIG_TYPE", Custom),
    ("RUNTIME_ROOT", Custom),
    ("RUNTIME_SUBDIRECTORY", Custom),
    ("RUNTIME_APPDIRECTORY", Custom),
    ("RUNTIME_IGNOREDOTFILES", Custom),
    // Weir notices a change however it is made, and always joins documents that share a domain.
    ("RUNTIME_WATCH_ROOT", Custom),
    ("MERGE_DOMAIN_CONFIG", Custom),
    ("CONFIG_GRPC_XDS_SERVER_URL", Custom),
    ("CONFIG_GRPC_XDS_NODE_ID", Flag("xds-node-id")),
    ("CONFIG_GRPC_XDS_NODE_METADATA", Custom),
    ("CONFIG_GRPC_XDS_CLIENT_ADDITIONAL_HEADERS", List("xds-header")),
    // Ports and health
    ("HOST", Custom),
    ("PORT", Custom),
    ("GRPC_HOST", Custom),
    ("GRPC_PORT", Custom),
    ("GRPC_UDS", Custom),
    ("DEBUG_HOST", Custom),
    ("DEBUG_PORT", Custom),
    ("GRPC_MAX_CONNECTION_AGE", Custom),
    ("GRPC_MAX_CONNECTION_AGE_GRACE", Flag("connection-grace")),
    ("FORCE_START_WITHOUT_INITIAL_CONFIG", Switch("ready-before-config", "true")),
    ("HEALTHY_WITH_AT_LEAST_ONE_CONFIG_LOADED", Switch("ready-needs-config", "true")),
    ("REDIS_HEALTH_CHECK_ACTIVE_CONNECTION", Switch("ready-needs-store", "true")),
    // The store
    ("BACKEND_TYPE", Custom),
    ("REDIS_URL", Custom),
    ("REDIS_TYPE", Custom),
    ("REDIS_SOCKET_TYPE", Custom),
    ("REDIS_AUTH", Custom),
    ("REDIS_AUTH_FILE", Custom),
    ("REDIS_SENTINEL_AUTH", Custom),
    ("REDIS_TLS_SKIP_HOSTNAME_VERIFICATION", Switch("store-tls-insecure", "true")),
    ("CACHE_KEY_PREFIX", Flag("key-prefix")),
    ("REDIS_CLOSE_CONNECTION_ON_READONLY_ERROR", Always(true)),
    ("REDIS_PERSECOND", Always(false)),
    ("REDIS_PIPELINE_WINDOW", Zero),
    ("REDIS_PIPELINE_LIMIT", Zero),
    ("LOCAL_CACHE_SIZE_IN_BYTES", Zero),
    ("EXPIRATION_JITTER_MAX_SECONDS", Zero),
    // Decisions
    ("SHADOW_MODE", Switch("shadow", "true")),
    ("QUOTA_MODE", Switch("quota-mode", "true")),
    ("STOP_CACHE_KEY_INCREMENT_WHEN_OVERLIMIT", Switch("count-denied", "false")),
    ("RESPONSE_DYNAMIC_METADATA", Switch("dynamic-metadata", "true")),
    ("USE_CALENDAR_MONTH_RATE_LIMIT", Always(true)),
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
    ("DISABLE_STATS", Custom),
    ("USE_STATSD", Custom),
    ("USE_DOG_STATSD", Custom),
    ("USE_DOG_STATSD_MOGRIFIERS", Custom),
    ("STATSD_HOST", Custom),
    ("STATSD_PORT", Custom),
    ("STATSD_PROTOCOL", Custom),
    ("STATS_FLUSH_INTERVAL", Flag("statsd-interval")),
    ("EXTRA_TAGS", List("statsd-tag")),
    ("SANITIZE_DESCRIPTOR_METRIC_DOTS", Always(false)),
    ("USE_PROMETHEUS", Custom),
    ("PROMETHEUS_ADDR", Custom),
    ("PROMETHEUS_PATH", Flag("metrics-path")),
    ("PROMETHEUS_RESPONSE_TIME_AS_MILLISECONDS", Always(false)),
    ("LOG_LEVEL", Custom),
    ("LOG_FORMAT", Custom),
    ("TRACING_ENABLED", Custom),
    ("TRACING_SERVICE_NAME", Custom),
    ("TRACING_SERVICE_NAMESPACE", Custom),
    ("TRACING_SERVICE_INSTANCE_ID", Custom),
    ("TRACING_EXPORTER_PROTOCOL", Custom),
    ("TRACING_SAMPLING_RATE", Custom),
];

/// A switch for TLS, the flag that settles a fault in it, and the rows that count only while it is on.
pub type TlsVariables = (&'static str, &'static str, &'static [(&'static str, &'static str)]);

pub const TLS: [TlsVariables; 3] = [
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

/// The prefixes of envoyproxy/ratelimit's other variables. Prefixes also catch those of later
/// versions.
pub const NOT_HONOURED: [&str; 26] = [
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
    "REDIS_GCP_",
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
