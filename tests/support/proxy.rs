//! Sharding proxies, each in front of three Redis servers.

use std::fs;

use serde_json::json;
use tempfile::NamedTempFile;

use super::process::{Process, free_port, tool};
use super::redis::Redis;

pub struct Proxy {
    pub process: Process,
    pub shards: Vec<Redis>,
    pub port: u16,
}

impl Proxy {
    pub fn envoy(hash_tags: bool) -> Self {
        Self::start(|port, shards| {
            let address =
                |port| json!({"socket_address": {"address": "127.0.0.1", "port_value": port}});
            let filter = json!({"name": "redis", "typed_config": {
                "@type": "type.googleapis.com/envoy.extensions.filters.network.redis_proxy.v3.RedisProxy",
                "stat_prefix": "redis",
                "settings": {"op_timeout": "20s", "enable_hashtagging": hash_tags},
                "prefix_routes": {"catch_all_route": {"cluster": "shards"}},
            }});
            let endpoints: Vec<_> = shards
                .iter()
                .map(|shard| json!({"endpoint": {"address": address(shard.port)}}))
                .collect();
            let bootstrap = json!({"static_resources": {
                "listeners": [{"address": address(port), "filter_chains": [{"filters": [filter]}]}],
                "clusters": [{"name": "shards", "lb_policy": "MAGLEV", "load_assignment":
                    {"cluster_name": "shards", "endpoints": [{"lb_endpoints": endpoints}]}}],
            }});
            let flags = ["--disable-hot-restart", "--concurrency", "1", "--config-yaml"];
            let mut envoy =
                Process::listening(tool("envoy").args(flags).arg(bootstrap.to_string()), port);
            envoy.until("its workers start", |envoy| envoy.log().contains("starting workers"));
            envoy
        })
    }

    pub fn twemproxy(hash_tags: bool) -> Self {
        Self::start(|port, shards| {
            let tags = if hash_tags { "  hash_tag: \"{}\"\n" } else { "" };
            // With names, a key's shard does not depend on the ports.
            let server =
                |(shard, name): (&Redis, _)| format!("   - {}:1 {name}\n", shard.address());
            let servers: String = shards.iter().zip('a'..).map(server).collect();
            let config = NamedTempFile::new().unwrap();
            let text = format!(
                "pool:\n  listen: 127.0.0.1:{port}\n  redis: true\n{tags}  servers:\n{servers}"
            );
            fs::write(&config, text).unwrap();
            let flags =
                ["-o", "/dev/stderr", "-a", "127.0.0.1", "-s", &free_port().to_string(), "-c"];
            Process::listening(tool("nutcracker").args(flags).arg(config.path()), port)
        })
    }

    fn start(launch: impl FnOnce(u16, &[Redis]) -> Process) -> Self {
        let (port, shards) = (free_port(), Vec::from([(); 3].map(|()| Redis::start())));
        Self { process: launch(port, &shards), shards, port }
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }
}
