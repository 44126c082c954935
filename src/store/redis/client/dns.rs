//! Resolves host names apart from the connections that need them.
//!
//! A connection is given up after about a second, and a lookup can take longer. So a lookup runs on
//! by itself, and the next attempt finds its answer.

use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::sync::LazyLock;
use std::time::{Duration, Instant};
use std::{io, thread};

use hashbrown::HashMap;
use parking_lot::Mutex;
use redis::RedisFuture;
use redis::io::AsyncDNSResolver;
use tokio::sync::watch;
use tracing::warn;

/// How long a fresh answer is waited for, where there is an older one.
const FRESH_ANSWER_WAIT: Duration = Duration::from_millis(50);
const SLOW_LOOKUP: Duration = Duration::from_secs(1);

static HOSTS: LazyLock<Mutex<HashMap<String, watch::Sender<Host>>>> = LazyLock::new(Mutex::default);

#[derive(Default)]
struct Host {
    answer: Option<Result<Vec<IpAddr>, String>>,
    is_being_looked_up: bool,
    was_slow: bool,
}

/// The resolver that every connection uses.
pub struct Resolver;

impl AsyncDNSResolver for Resolver {
    fn resolve<'a, 'b: 'a>(
        &'a self,
        host: &'b str,
        port: u16,
    ) -> RedisFuture<'a, Box<dyn Iterator<Item = SocketAddr> + Send + 'a>> {
        Box::pin(async move {
            let addresses = match host.parse() {
                Ok(address) => vec![address],
                Err(_) => addresses(host).await?,
            };
            Ok(Box::new(addresses.into_iter().map(move |ip| SocketAddr::new(ip, port))) as _)
        })
    }
}

async fn addresses(name: &str) -> io::Result<Vec<IpAddr>> {
    let host = HOSTS.lock().entry_ref(name).or_default().clone();
    let mut updates = host.subscribe();
    let was_idle =
        host.send_if_modified(|host| !std::mem::replace(&mut host.is_being_looked_up, true));
    if was_idle {
        let (name, shared) = (name.to_owned(), host.clone());
        let thread = thread::Builder::new().name("weir-lookup".into());
        if let Err(error) = thread.spawn(move || look_up(&name, &shared)) {
            host.send_modify(|host| host.is_being_looked_up = false);
            return Err(error);
        }
    }
    let _ =
        tokio::time::timeout(FRESH_ANSWER_WAIT, updates.wait_for(|host| !host.is_being_looked_up))
            .await;
    let host = updates.wait_for(|host| host.answer.is_some()).await.map_err(io::Error::other)?;
    host.answer.clone().unwrap_or(Ok(Vec::new())).map_err(io::Error::other)
}

fn look_up(name: &str, host: &watch::Sender<Host>) {
    let start = Instant::now();
    let answer = (name, 0)
        .to_socket_addrs()
        .map(|found| found.map(|address| address.ip()).collect())
        .map_err(|error| format!("cannot resolve {name}: {error}"));
    let is_slow = start.elapsed() > SLOW_LOOKUP;
    host.send_modify(|host| {
        if is_slow && !host.was_slow {
            host.was_slow = true;
            warn!("looking up {name} took {:.1?}, which delays a failover", start.elapsed());
        }
        host.answer = Some(answer);
        host.is_being_looked_up = false;
    });
}
