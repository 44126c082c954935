//! Parses store URLs. No error or display here repeats a URL's secret.

use std::fmt;
use std::net::Ipv6Addr;
use std::path::PathBuf;
use std::str::FromStr;

use percent_encoding::percent_decode_str;

/// A parsed URL of a Redis store.
#[derive(Clone, PartialEq, Eq)]
pub struct Location {
    pub topology: Topology,
    pub tls: bool,
    pub database: i64,
    pub username: Option<String>,
    pub password: Option<String>,
}

/// The servers that a URL names.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Topology {
    /// This may be one server, a sharding proxy or a node of a cluster.
    Address(Address),
    Unix(PathBuf),
    Cluster(Vec<Address>),
    Sentinel {
        sentinels: Vec<Address>,
        master: String,
    },
}

/// A host and a port. An IPv6 address has no brackets here.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Address {
    pub host: String,
    pub port: u16,
}

const FORMS: &str = "use memory, redis://HOST:PORT, redis+unix:///PATH, redis+cluster://HOST:PORT,… or \
                     redis+sentinel://HOST:PORT,…/MASTER, with rediss for TLS";

impl FromStr for Location {
    type Err = String;

    fn from_str(url: &str) -> Result<Self, String> {
        let (scheme, rest) = url.split_once("://").ok_or(format!("this is not a URL; {FORMS}"))?;
        let scheme = scheme.to_ascii_lowercase();
        let (base, variant) = scheme.split_once('+').unwrap_or((&scheme, ""));
        let tls = match base {
            "redis" | "valkey" => false,
            "rediss" | "valkeys" => true,
            _ => return Err(format!("unknown scheme; {FORMS}")),
        };

        // The login ends at the last `@`, so that a password may hold any character without escaping.
        let has_login = variant != "unix" || !rest.starts_with('/');
        let (login, rest) = rest.rsplit_once('@').filter(|_| has_login).unwrap_or(("", rest));
        if login.contains("?pass=") || login.contains("&pass=") {
            return Err("write an @ in `pass` as %40".into());
        }
        let (username, password) = login.split_once(':').unwrap_or((login, ""));
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (hosts, path) = rest.split_once('/').unwrap_or((rest, ""));
        let addresses = |port| {
            hosts.split(',').map(|text| Address::parse(text, port)).collect::<Result<Vec<_>, _>>()
        };

        let (topology, database) = match variant {
            "" if hosts.contains(',') => {
                return Err("several hosts need redis+cluster:// or redis+sentinel://".into());
            }
            "" => (Topology::Address(Address::parse(hosts, 6379)?), path),
            "unix" if !tls && hosts.is_empty() && !path.is_empty() => {
                (Topology::Unix(format!("/{}", decode(path)?).into()), "")
            }
            "cluster" => (Topology::Cluster(addresses(6379)?), path),
            "sentinel" => {
                let (master, database) = path.split_once('/').unwrap_or((path, ""));
                if master.is_empty() {
                    return Err(
                        "the master's name is missing: redis+sentinel://HOST:PORT/MASTER".into()
                    );
                }
                (
                    Topology::Sentinel { sentinels: addresses(26379)?, master: decode(master)? },
                    database,
                )
            }
            _ => return Err(format!("unknown form of URL; {FORMS}")),
        };

        let (mut database, mut username, mut password) = (database, username, password);
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            match pair.split_once('=') {
                Some(("db", value)) => database = value,
                Some(("user", value)) => username = value,
                Some(("pass", value)) => password = value,
                _ => return Err("the query may hold only db, user and pass".into()),
            }
        }
        let database = match database {
            "" => 0,
            number => number.parse::<u16>().map_err(|_| "the database is not a number")?.into(),
        };
        let given = |text: &str| (!text.is_empty()).then(|| decode(text)).transpose();
        Ok(Self { topology, tls, database, username: given(username)?, password: given(password)? })
    }
}

fn decode(text: &str) -> Result<String, String> {
    let decoded = percent_decode_str(text).decode_utf8();
    decoded.map(Into::into).map_err(|_| "a % escape is not UTF-8; write a plain % as %25".into())
}

/// This is lenient, since it need only keep a mistyped login out of the logs.
fn could_be_host(host: &str) -> bool {
    let without_zone = host.split('%').next().unwrap_or(host);
    !host.contains(|c: char| c.is_whitespace() || c.is_control() || matches!(c, '[' | ']'))
        && (!host.contains(':') || without_zone.parse::<Ipv6Addr>().is_ok())
}

impl Address {
    fn parse(text: &str, default_port: u16) -> Result<Self, String> {
        let (host, port) = match text.trim().rsplit_once(':') {
            Some((host, port)) if !port.ends_with(']') => {
                (host, port.parse().map_err(|_| "a port is not a number up to 65535")?)
            }
            _ => (text.trim(), default_port),
        };
        match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(host) {
            "" => Err("a host is missing".into()),
            // The host would be shown in logs, and may be a login whose `@` was mistyped.
            host if !could_be_host(host) => {
                Err("a host is not a name or an address; IPv6 goes in [ ]".into())
            }
            host => Ok(Self { host: host.into(), port }),
        }
    }

    /// Reads the address in a cluster's reply, where a missing host means the node that replied.
    pub fn from_reply(host: &str, port: u16, replier: &Self) -> Self {
        let host =
            if matches!(host, "" | "?") { &replier.host } else { host.trim_matches(['[', ']']) };
        Self { host: host.into(), port }
    }

    /// Reads the `host:port` of a `MOVED` or `ASK` reply.
    pub fn from_redirect(target: &str, replier: &Self) -> Option<Self> {
        let (host, port) = target.rsplit_once(':')?;
        Some(Self::from_reply(host, port.parse().ok()?, replier))
    }
}

impl Topology {
    /// The addresses that the URL itself names.
    pub fn addresses(&self) -> &[Address] {
        match self {
            Self::Address(address) => std::slice::from_ref(address),
            Self::Cluster(addresses) | Self::Sentinel { sentinels: addresses, .. } => addresses,
            Self::Unix(_) => &[],
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.host.contains(':') {
            write!(f, "[{}]:{}", self.host, self.port)
        } else {
            write!(f, "{}:{}", self.host, self.port)
        }
    }
}

impl fmt::Display for Topology {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let list = |addresses: &[Address]| {
            addresses.iter().map(Address::to_string).collect::<Vec<_>>().join(",")
        };
        match self {
            Self::Address(address) => write!(f, "{address}"),
            Self::Unix(path) => write!(f, "{}", path.display()),
            Self::Cluster(seeds) => write!(f, "cluster {}", list(seeds)),
            Self::Sentinel { sentinels, master } => {
                write!(f, "master {master} of sentinels {}", list(sentinels))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_is_read() {
        for (url, expected) in [
            ("redis://cache", "cache:6379 tls=false db=0 None None"),
            ("rediss://:p%40ss@[::1]:7000/2", r#"[::1]:7000 tls=true db=2 None Some("p@ss")"#),
            (
                "redis://app:a/b@c?@cache/",
                r#"cache:6379 tls=false db=0 Some("app") Some("a/b@c?")"#,
            ),
            (
                "redis+unix:///run/a@b.sock?db=1&pass=x",
                r#"/run/a@b.sock tls=false db=1 None Some("x")"#,
            ),
            (
                "redis+unix://app:x@/run/r.sock",
                r#"/run/r.sock tls=false db=0 Some("app") Some("x")"#,
            ),
            ("redis://[fe80::1%eth0]", "[fe80::1%eth0]:6379 tls=false db=0 None None"),
            ("rediss+cluster://a:1,b", "cluster a:1,b:6379 tls=true db=0 None None"),
            ("redis+cluster://a:1,b:2/3", "cluster a:1,b:2 tls=false db=3 None None"),
            (
                "redis+sentinel://a,b:2/main/3",
                "master main of sentinels a:26379,b:2 tls=false db=3 None None",
            ),
        ] {
            let Location { topology, tls, database, username, password } = url.parse().unwrap();
            assert_eq!(
                format!("{topology} tls={tls} db={database} {username:?} {password:?}"),
                expected
            );
        }
    }

    #[test]
    fn errors_name_the_cause_and_not_the_secret() {
        for (url, cause) in [
            ("hunter2@cache", "not a URL"),
            ("http://:hunter2@cache", "unknown scheme"),
            ("redis://app:hunter2", "port"),
            ("redis://app:hunter2:cache:6379", "not a name or an address"),
            ("redis://:hunter2@2001:db8::1", "IPv6 goes in [ ]"),
            ("redis://:hunter2@[ cache", "not a name or an address"),
            ("redis+cluster://:hunter2@a b:1", "not a name or an address"),
            ("redis://:hunter2@a,b", "redis+cluster"),
            ("redis://:hunter2@", "host is missing"),
            ("redis://cache?pass=a@hunter2", "%40"),
            ("redis://cache?password=hunter2", "query"),
            ("redis+cluster://:hunter2@a/one", "not a number"),
            ("redis+sentinel://:hunter2@a", "master's name"),
        ] {
            let error = url.parse::<Location>().err().unwrap();
            assert!(error.contains(cause) && !error.contains("hunter2"), "{url}: {error}");
        }
    }
}
