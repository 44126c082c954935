//! Leases and bans. Each case runs on two replicas that share a store, and they answer in turn.

use std::cell::Cell;

use super::*;
use crate::policy::{Descriptor, LEASE_KEY};

const RULES: &str = "descriptors:
- {key: tenant, rate_limit: {in_flight: 2, lease_timeout: 10s}}
- {key: team, rate_limit: &budget {unit: minute, requests_per_unit: 100, reserve: 40, lease_timeout: 30s}}
- {key: sliding, rate_limit: {<<: *budget, algorithm: sliding_window}}
- {key: bucket, rate_limit: {<<: *budget, algorithm: token_bucket}}
- {key: long, rate_limit: {<<: *budget, lease_timeout: 1h}}
- {key: trial, shadow_mode: true, rate_limit: *budget}
- {key: backend_name, rate_limit: *budget}
- {key: both, limits: [{in_flight: 1}, {unit: minute, requests_per_unit: 3, count_denied: false}]}
- {key: tiers, limits: [{in_flight: 2}, {in_flight: 1, shadow_mode: true}]}
- {key: login, rate_limit: {unit: minute, requests_per_unit: 2, ban_for: 10m}}
- {key: soft, limits: [{unit: minute, requests_per_unit: 1}, {unit: minute, requests_per_unit: 3, ban_for: 10m}]}
- {key: shadow_ban, limits: [{unit: minute, requests_per_unit: 9, ban_for: 1h}, {unit: minute, requests_per_unit: 1, ban_for: 1h, shadow_mode: true}]}
- {key: spender, rate_limit: {unit: minute, requests_per_unit: 10, overdraft: true, ban_for: 10m}}
- {key: everyone, rate_limit: {unit: minute, requests_per_unit: 1000}}
- {key: vip, weight: 1, rate_limit: {unlimited: true}}
- {key: closed, rate_limit: {unit: minute, requests_per_unit: 0}}
- {key: bytes, rate_limit: {unit: minute, requests_per_unit: 1e15}}
setDescriptors:
- {simpleDescriptors: [{key: tenant}], rateLimit: {inFlight: 1}}
";

struct Replicas {
    services: [Service; 2],
    turn: Cell<usize>,
    /// The calls are made this many milliseconds after [`NOW`].
    elapsed: Cell<u64>,
}

impl Replicas {
    fn on(store: &Store, options: &Options) -> Self {
        let services = [(); 2].map(|()| service_on(store.clone(), &solo(RULES), options.clone()));
        Self { services, turn: 0.into(), elapsed: 0.into() }
    }

    /// A descriptor that ends in `*N` has the cost N, and one that ends in `*-N` is a refund.
    async fn reply(&self, text: &str) -> Result<Reply, Error> {
        let descriptor = |text: &str| {
            let (entries, cost) = text.split_once('*').unwrap_or((text, ""));
            Descriptor {
                hits_addend: cost.trim_start_matches('-').parse().ok(),
                is_negative_hits: cost.starts_with('-'),
                ..request(entries).descriptors.remove(0)
            }
        };
        let call =
            Request { descriptors: text.split(' ').map(descriptor).collect(), ..request("a=b") };
        let service = &self.services[self.turn.replace(1 - self.turn.get())];
        service.decide(&call, Timestamp(NOW.0 + self.elapsed.get())).await
    }

    /// Checks the answer, and returns the entry that ends its leases.
    async fn expect(&self, text: &str, expected: &str) -> Option<String> {
        let reply = self.reply(text).await;
        let metadata = reply.as_ref().ok().and_then(|reply| reply.metadata.as_ref());
        let id = metadata.and_then(|fields| fields.get(LEASE_KEY)?.as_str());
        let entry = id.map(|id| format!("{LEASE_KEY}={id}"));
        assert_eq!(summary(reply), expected, "{text} at {} ms", self.elapsed.get());
        entry
    }

    async fn take(&self, text: &str, expected: &str) -> String {
        self.expect(text, expected).await.expect("the answer should have a lease")
    }

    async fn without_lease(&self, text: &str, expected: &str) {
        assert_eq!(self.expect(text, expected).await, None, "{text}");
    }

    async fn wait_for(&self, text: &str) -> u64 {
        self.reply(text).await.unwrap().tightest().unwrap().reset_ms
    }
}

async fn run(store: Store) {
    let replicas = || Replicas::on(&store, &options());
    a_slot_is_freed_once_and_only_by_its_id(replicas()).await;
    a_slot_goes_with_the_other_limits_of_its_request(replicas()).await;
    the_real_cost_replaces_the_reservation(replicas()).await;
    a_reservation_stands_once_it_has_expired_or_its_window_has_turned(replicas()).await;
    a_late_cost_without_an_id_ends_the_oldest_reservation(replicas()).await;
    shadow_mode_holds_only_what_the_limit_would(replicas()).await;
    alternatives_reserve_nothing(Replicas::on(&store, &Options { quota_mode: true, ..options() }))
        .await;
    a_ban_outlasts_the_window_and_is_not_extended(replicas()).await;
    each_of_several_limits_has_its_own_say_on_bans(replicas()).await;
    a_late_cost_starts_no_ban(replicas()).await;
    a_cost_for_another_counter_settles_nothing(replicas()).await;

    let shadow = Replicas::on(&store, &Options { shadow: true, ..options() });
    for expected in ["OK 1/2", "OK 0/2", "OK 0/2!"] {
        shadow.expect("login=shadow", expected).await;
    }
    let live = replicas();
    live.elapsed.set(60_000);
    live.expect("login=shadow", "OK 1/2").await;
    live.expect("bytes=a*999999999999998", "OK 2/1000000000000000").await;
}

async fn a_slot_is_freed_once_and_only_by_its_id(weir: Replicas) {
    let first = weir.take("tenant=a", "OK 1/2").await;
    let second = weir.take("tenant=a*0", "OK 0/2").await;
    let damaged = &first[..first.len() - 1];
    for harmless in ["tenant=a*-1", "tenant=a,weir_lease=none", "weir_lease=", damaged] {
        weir.without_lease(harmless, "OK -").await;
    }
    weir.without_lease("tenant=a", "OVER 0/2!").await;
    assert_eq!(weir.wait_for("tenant=a").await, 1000);
    for _ in 0..2 {
        weir.without_lease(&first, "OK -").await;
    }
    weir.take("tenant=a", "OK 0/2").await;
    weir.without_lease(&format!("tenant=a,{second}"), "OK -").await;
    weir.elapsed.set(9999);
    weir.take("tenant=a*500", "OK 0/2").await;
    weir.without_lease("tenant=a", "OVER 0/2!").await;
    weir.elapsed.set(10_000);
    weir.take("tenant=a", "OK 0/2").await;
}

async fn a_slot_goes_with_the_other_limits_of_its_request(weir: Replicas) {
    weir.without_lease("tenant=b closed=b", "OVER 2/2 0/0!").await;
    weir.without_lease("tenant=b vip=b", "OK - unlimited").await;
    let lease = weir.take("set,plan=free,tenant=b", "OK 0/1").await;
    weir.without_lease("set,tenant=b", "OVER 0/1!").await;
    weir.without_lease(&format!("set,{lease},tenant=b"), "OK -").await;
    weir.take("set,tenant=b", "OK 0/1").await;
    // Neither a denial for lack of a slot nor the end of a request counts against the rate.
    for (passed, denied) in
        [("OK 0/1", "OVER 0/1!"), ("OK 0/1", "OVER 0/1!"), ("OK 0/3", "OVER 0/3!")]
    {
        let lease = weir.take("both=b", passed).await;
        weir.without_lease("both=b", denied).await;
        weir.without_lease(&format!("both=b,{lease}"), "OK -").await;
    }
    weir.without_lease("both=b", "OVER 0/3!").await;

    let lease = weir.take("tiers=b tenant=b team=b*0", "OK 1/2 1/2 60/100").await;
    weir.take("tiers=b", "OK 0/2").await;
    weir.without_lease(&format!("{lease} team=b*5 everyone=b"), "OK - 95/100 999/1000").await;
    weir.take("tiers=b tenant=b", "OK 0/2 1/2").await;
}

async fn the_real_cost_replaces_the_reservation(weir: Replicas) {
    for key in ["team", "sliding", "bucket"] {
        let check = &format!("{key}=c*0");
        let small = weir.take(check, "OK 60/100").await;
        let unused = weir.take(check, "OK 20/100").await;
        let silent = weir.take(check, "OK 0/100").await;
        weir.without_lease(check, "OVER 0/100!").await;
        weir.without_lease(&format!("{key}=c,{small}*10"), "OK 10/100").await;
        weir.without_lease(&format!("{key}=c,{small}*10"), "OK -").await;
        weir.without_lease(&format!("{unused}*0"), "OK -").await;
        weir.without_lease(&format!("{key}=c,{silent}"), "OK -").await;
        // A request whose first call failed has no lease, and pays in full.
        weir.without_lease(&format!("{key}=c,weir_lease=none*9"), "OK 41/100").await;
        let large = weir.take(check, "OK 1/100").await;
        weir.without_lease(&format!("{large} {key}=c,{large}*42"), "OK - 0/100").await;
        weir.without_lease(&format!("{key}=c*-2"), "OK 1/100").await;
    }
}

async fn a_reservation_stands_once_it_has_expired_or_its_window_has_turned(weir: Replicas) {
    let cheap = weir.take("team=d*0", "OK 60/100").await;
    let dear = weir.take("team=d*0", "OK 20/100").await;
    let early = weir.take("long=d*0", "OK 60/100").await;
    let overrun = weir.take("long=d*0", "OK 20/100").await;
    weir.elapsed.set(30_000);
    weir.without_lease(&format!("team=d,{cheap}*1"), "OK 20/100").await;
    weir.without_lease(&format!("team=d,{dear}*45"), "OK 15/100").await;
    weir.without_lease(&format!("team=d,{dear}*45"), "OK -").await;
    weir.elapsed.set(50_000);
    weir.take("long=d*0", "OK 60/100").await;
    weir.without_lease(&format!("long=d,{early}*0"), "OK 60/100").await;
    weir.without_lease(&format!("long=d,{overrun}*47"), "OK 53/100").await;
}

async fn a_late_cost_without_an_id_ends_the_oldest_reservation(weir: Replicas) {
    let oldest = weir.take("team=e*0", "OK 60/100").await;
    weir.elapsed.set(1);
    weir.take("team=e*0", "OK 20/100").await;
    weir.without_lease("team=e*1", "OK 59/100").await;
    weir.without_lease(&format!("team=e,{oldest}*0"), "OK -").await;
    // A call that states no cost is an ordinary request.
    weir.without_lease("team=e", "OK 58/100").await;
    weir.without_lease("team=e*50", "OK 48/100").await;
    weir.without_lease("team=e*50", "OVER 0/100!").await;
}

async fn shadow_mode_holds_only_what_the_limit_would(weir: Replicas) {
    for expected in ["OK 60/100", "OK 20/100", "OK 0/100"] {
        weir.take("trial=f*0", expected).await;
    }
    weir.without_lease("trial=f*0", "OK 0/100").await;
    for expected in ["OK 19/100", "OK 58/100", "OK 97/100", "OK 96/100"] {
        weir.without_lease("trial=f*1", expected).await;
    }
}

async fn alternatives_reserve_nothing(weir: Replicas) {
    weir.without_lease("backend_name=f*0 backend_name=g*0", "OK 100/100 100/100").await;
    weir.take("backend_name=f*0", "OK 60/100").await;
}

async fn a_ban_outlasts_the_window_and_is_not_extended(weir: Replicas) {
    weir.expect("login=g", "OK 1/2").await;
    weir.expect("login=g", "OK 0/2").await;
    assert_eq!(weir.wait_for("login=g").await, 600_000);
    weir.elapsed.set(599_000);
    for _ in 0..5 {
        weir.expect("login=g everyone=g", "OVER 0/2! 1000/1000").await;
    }
    assert_eq!(weir.wait_for("login=g*0").await, 1000);
    weir.expect("login=other", "OK 1/2").await;
    weir.elapsed.set(600_000);
    weir.expect("login=g everyone=g", "OK 1/2 999/1000").await;
}

async fn each_of_several_limits_has_its_own_say_on_bans(weir: Replicas) {
    for wait in [50_000, 50_000, 50_000, 600_000] {
        assert_eq!(weir.wait_for("soft=h").await, wait);
    }
    for expected in ["OK 8/9", "OK 7/9", "OK 6/9"] {
        weir.expect("shadow_ban=h", expected).await;
    }
    weir.elapsed.set(60_000);
    weir.expect("soft=h", "OVER 0/3!").await;
    let metadata = weir.reply("shadow_ban=h").await.unwrap().metadata.unwrap();
    assert!(metadata.contains_key("would_deny") && !metadata.contains_key("denied_by"));
}

async fn a_late_cost_starts_no_ban(weir: Replicas) {
    assert_eq!(weir.wait_for("spender=i*50").await, 50_000);
    assert_eq!(weir.wait_for("spender=i,weir_lease=none*50").await, 50_000);
    assert_eq!(weir.wait_for("spender=i*2").await, 600_000);
}

async fn a_cost_for_another_counter_settles_nothing(weir: Replicas) {
    let lease = weir.take("team=j*0", "OK 60/100").await;
    weir.without_lease(&format!("unknown=j,{lease}*1"), "OK -").await;
    weir.take("team=j*0", "OK 20/100").await;
}

#[tokio::test]
async fn in_memory() {
    run(Store::Memory(memory())).await;
}

#[tokio::test]
async fn without_the_store_each_setting_gives_its_answer() {
    let store = unreachable_store().await;
    let with = |on_store_error| Replicas::on(&store, &Options { on_store_error, ..options() });
    let answers =
        [(Fallback::Error, "ERROR"), (Fallback::Allow, "OK -"), (Fallback::Deny, "OVER 0/2!")];
    for (on_store_error, expected) in answers {
        with(on_store_error).without_lease("tenant=a", expected).await;
    }

    // Each replica counts by itself, so every call here goes to the first.
    let local = with(Fallback::Local);
    let first = || {
        local.turn.set(0);
        &local
    };
    let lease = first().take("tenant=a team=a*0", "OK 1/2 60/100").await;
    first().take("tenant=a", "OK 0/2").await;
    first().without_lease("tenant=a", "OVER 0/2!").await;
    first().without_lease(&format!("team=a,{lease}*5"), "OK 95/100").await;
    first().take("tenant=a team=a*0", "OK 0/2 55/100").await;
    first().without_lease("team=a*6", "OK 89/100").await;
    for expected in ["OK 1/2", "OK 0/2", "OVER 0/2!"] {
        first().expect("login=a", expected).await;
    }
    local.elapsed.set(60_000);
    first().expect("login=a everyone=a", "OVER 0/2! -").await;
}

mod with_redis {
    use super::*;
    use crate::support::proxy::Proxy;
    use crate::support::redis::{Cluster, Redis};

    #[tokio::test]
    async fn on_one_redis_a_cluster_and_a_proxy() {
        let (redis, cluster, proxy) = (Redis::start(), Cluster::start(), Proxy::twemproxy(false));
        for url in [redis.url(), cluster.url(), proxy.url()] {
            let timeout = Duration::from_secs(30);
            let settings = RedisSettings::new(url.parse().unwrap(), "weir:".into(), timeout);
            run(Store::Redis(Arc::new(RedisStore::open(settings).await.unwrap()))).await;
        }
        assert!(redis.keys().iter().all(|key| redis.query::<i64>(&format!("PTTL {key}")) != -1));
    }
}
