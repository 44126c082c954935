use super::*;

fn translated(variables: &str) -> Translation {
    translate(
        &variables
            .split(' ')
            .filter_map(|pair| pair.split_once('='))
            .map(|(name, value)| (name.into(), value.into()))
            .collect(),
        &mut vec!["weir".into(), "serve".into()],
        |word| word == "serve",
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
        ("RUNTIME_ROOT=/data", "grpc-addr", Some("[::]:8081")),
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
        ("CONFIG_TYPE=GRPC_XDS_SOTW RUNTIME_ROOT=/data", "config", None),
        ("CONFIG_TYPE=GRPC_XDS_SOTW", "xds", Some("localhost:18000")),
        (
            "CONFIG_TYPE=GRPC_XDS_SOTW CONFIG_GRPC_XDS_NODE_METADATA=a,b=1",
            "xds-node-metadata",
            Some("b=1"),
        ),
        ("CONFIG_GRPC_XDS_SERVER_TLS_CACERT=/ca", "xds-tls-ca", None),
        ("RUNTIME_ROOT=/data", "debug-addr", Some("[::]:6070")),
        (
            "RUNTIME_ROOT=/data STATSD_PORT=tcp://10.0.0.1:8125",
            "statsd",
            Some("tcp://localhost:8125"),
        ),
        ("RUNTIME_ROOT=/data USE_PROMETHEUS=true", "statsd", None),
        ("USE_STATSD=true DISABLE_STATS=true", "statsd", None),
        ("STATSD_HOST=::1 STATSD_PROTOCOL=udp", "statsd", Some("udp://[::1]:8125")),
        ("USE_DOG_STATSD=true", "dogstatsd", Some("udp://localhost:8125")),
        ("SHADOW_MODE=false", "shadow", None),
        ("LOG_LEVEL=WARNING", "log-level", Some("warn")),
    ] {
        assert_eq!(
            translated(variables).values(flag).first().map(String::as_str),
            value,
            "{variables}"
        );
    }
}

#[test]
fn redis_url_may_hold_whole_urls_for_each_type() {
    for (kind, url, store) in [
        ("single", "rediss://app:a,b@c@cache:1/2", "rediss://app:a,b@c@cache:1/2"),
        ("single", "redis://cache?username=app&password=p&db=3", "redis://app:p@cache/3"),
        ("cluster", "rediss://a:1", "rediss+cluster://a:1"),
        ("cluster", "rediss://a:1/,REDISS://b:2/0,c:3", "rediss+cluster://a:1,b:2,c:3/0"),
        ("cluster", "a:1,rediss://[::1]:2", "rediss+cluster://a:1,[::1]:2"),
        ("cluster", "redis://u:p,q@a:1/2,redis://u:p,q@b:2/2", "redis+cluster://u:p,q@a:1,b:2/2"),
        ("sentinel", "main,rediss://u:p@a:1,rediss://u:p@b:2", "rediss+sentinel://a:1,b:2/main"),
        ("sentinel", "main,redis://a:1/4", "redis+sentinel://a:1/main/4"),
    ] {
        let translation = translated(&format!("REDIS_TYPE={kind} REDIS_URL={url}"));
        assert_eq!(translation.values("store"), [store], "{url}");
    }

    let sentinel = "REDIS_TYPE=sentinel REDIS_URL=main,rediss://u:p%40@a:1 REDIS_TLS_CACERT=/ca";
    let translation = translated(sentinel);
    assert_eq!(translation.values("sentinel-username"), ["u"]);
    assert_eq!(translation.values("sentinel-password"), ["p@"]);
    assert_eq!(translation.values("store-tls-ca"), ["/ca"]);
    let translation = translated(&format!("{sentinel} REDIS_SENTINEL_AUTH=q"));
    assert_eq!(translation.values("sentinel-password"), ["q"]);
}

#[test]
fn a_faulty_redis_url_is_refused_without_its_password() {
    for (kind, url, cause) in [
        ("cluster", "redis://:hunter2@a,redis://:hunter3@b", "different passwords"),
        ("cluster", "redis://:hunter2@a/1,redis://b/2", "different databases"),
        ("cluster", "tcp://app:hunter2@a", "must start with redis://"),
        ("cluster", "https://a", "must start with redis://"),
        ("single", "redis://a?password=x@hunter2", "%40"),
        ("single", "redis://a?secret=hunter2", "query"),
        ("sentinel", "rediss://:hunter2@a,rediss://b", "MASTER,HOST:PORT"),
    ] {
        let translation = translated(&format!("REDIS_TYPE={kind} REDIS_URL={url}"));
        let refusal = translation.validate(|_| false).unwrap_err().to_string();
        assert!(refusal.contains(cause) && !refusal.contains("hunter"), "{url}: {refusal}");
    }
}

#[test]
fn what_would_change_enforcement_stops_the_start_unless_a_flag_settles_it() {
    for (variables, flag) in [
        ("BACKEND_TYPE=memcache", "store"),
        ("CONFIG_TYPE=GRPC_XDS_DELTA", "config"),
        ("USE_DOG_STATSD=true USE_STATSD=true", "dogstatsd"),
        ("SHADOW_MODE=maybe", "shadow"),
        ("REDIS_AUTH=a REDIS_AUTH_FILE=/a", "store-auth-file"),
    ] {
        let translation = translated(variables);
        let refusal = translation.validate(|_| false).unwrap_err().to_string();
        assert!(refusal.starts_with(variables.split('=').next().unwrap()), "{refusal}");
        assert!(translation.validate(|given| given == flag).is_ok());
    }
}

#[test]
fn what_is_theirs_and_not_honoured_is_named() {
    let named = "LIMIT_PER_UNIT_NOVEL=true REDIS_GCP_NOVEL=true REDIS_PERSECOND_AUTH_FILE=/a REDIS_POOL_SIZE=10 \
            SANITIZE_DESCRIPTOR_METRIC_DOTS=true USE_CALENDAR_MONTH_RATE_LIMIT=false XDS_CLIENT_NOVEL=1";
    let others = "REDIS_SERVICE_HOST=cache STATSD_SERVICE_PORT=1 STATSD_PORT_8125_UDP=udp://a:1 USE_STATSD=false \
            MERGE_DOMAIN_CONFIG=true REDIS_CLOSE_CONNECTION_ON_READONLY_ERROR=true REDIS_TLS_CACERT=/ca \
            RUNTIME_IGNOREDOTFILES=true RUNTIME_WATCH_ROOT=false REDIS_URL=cache REDIS_PIPELINE_WINDOW=0s";
    let warnings = translated(&format!("{named} {others}")).validate(|_| false).unwrap();
    let first_word = |text: &str| text.split([' ', '=']).next().unwrap().to_owned();
    assert_eq!(
        warnings.iter().map(|text| first_word(text)).collect::<Vec<_>>(),
        named.split(' ').map(first_word).collect::<Vec<_>>()
    );
}

#[test]
fn a_faulty_mogrifier_stops_the_start() {
    for (rest, cause) in [
        ("NAME=n", "X_PATTERN is missing"),
        ("PATTERN=(", "X_PATTERN: "),
        ("PATTERN=a", "X_NAME is missing"),
        ("PATTERN=a NAME=n TAGS=a:", "is not KEY:VALUE"),
    ] {
        let rest = format!(" {rest}").replace(' ', " DOG_STATSD_MOGRIFIER_X_");
        let refusal = translated(&format!("USE_DOG_STATSD=true USE_DOG_STATSD_MOGRIFIERS=X{rest}"))
            .validate(|_| false);
        assert!(refusal.unwrap_err().to_string().contains(cause), "{rest}");
    }
}

#[test]
fn every_flag_in_the_table_exists() {
    let command = <crate::cli::flags::Serve as clap::Args>::augment_args(clap::Command::default());
    let main = TABLE.iter().filter_map(|(_, meaning)| match meaning {
        Meaning::Flag(flag) | Meaning::List(flag) | Meaning::Switch(flag, _) => Some(flag),
        Meaning::Always(_) | Meaning::Zero | Meaning::Custom => None,
    });
    for flag in main.chain(TLS.iter().flat_map(|(.., rows)| rows.iter().map(|row| &row.1))) {
        assert!(command.get_arguments().any(|known| known.get_long() == Some(flag)), "{flag}");
    }
}

#[test]
fn a_warning_of_stray_arguments_shows_no_flags_value() {
    let words = ["a.yaml", "--store-password", "hunter2", "--shadow", "--store=hunter2", "b"];
    assert_eq!(
        super::without_values(&words.map(Into::into)),
        ["a.yaml", "--store-password", "…", "--shadow", "--store=…", "b"]
    );
}
