//! Routing on a cluster: redirects, and keeping the slot map fresh.

use super::fake::{SlotMap, slot_of};
use super::*;

/// Two masters with half of the slots each, and a node without slots that the URL can name.
struct TestCluster {
    store: RedisStore,
    low: Server,
    high: Server,
    seed: Server,
    /// These users' counters start out on `low` and on `high`.
    low_user: String,
    high_user: String,
}

fn halves(low: &'static str, high: &'static str) -> SlotMap {
    vec![(0..=8191, low), (8192..=16_383, high)]
}

impl TestCluster {
    async fn start() -> Self {
        Self::at("redis+cluster://seed").await
    }

    async fn at(url: &str) -> Self {
        let servers = ["low", "high", "seed"].map(Server::new);
        for server in &servers {
            server.state().slot_map = halves("low", "high");
        }
        let user_in = |is_low: bool| {
            let slot = |user: &str| slot_of(&format!("weir:v1:{}", key_of(user)));
            (0..).map(|user: u32| user.to_string()).find(|user| (slot(user) < 8192) == is_low)
        };
        let store = open(url, &servers).await;
        let [low, high, seed] = servers;
        let (low_user, high_user) = (user_in(true).unwrap(), user_in(false).unwrap());
        Self { store, low, high, seed, low_user, high_user }
    }

    fn set_slot_map(&self, slot_map: SlotMap) {
        for server in [&self.low, &self.high, &self.seed] {
            server.state().slot_map = slot_map.clone();
        }
    }

    fn masters(&self) -> Vec<String> {
        self.store.nodes().into_iter().map(|node| node.name).collect()
    }
}

#[tokio::test(start_paused = true)]
async fn each_key_goes_straight_to_its_master_whichever_url_names_the_cluster() {
    for url in ["redis+cluster://seed", "redis://low"] {
        let cluster = TestCluster::at(url).await;
        for user in [&cluster.low_user, &cluster.high_user] {
            assert_eq!(count(&cluster.store, user).await, Ok(1), "{url}");
        }
        for master in [&cluster.low, &cluster.high] {
            assert_eq!(master.increments(), [1], "{url}");
            assert_eq!(master.state().redirects, 0, "{url}");
        }
        assert_eq!(cluster.masters(), ["high:6379", "low:6379"], "{url}");
    }
}

#[tokio::test(start_paused = true)]
async fn moved_is_followed_counted_once_and_refreshes_the_slot_map() {
    let cluster = TestCluster::start().await;
    cluster.set_slot_map(halves("high", "low"));
    assert_eq!(count(&cluster.store, &cluster.low_user).await, Ok(1));
    let redirects = cluster.low.state().redirects;
    assert!(redirects > 0);

    wait(250).await;
    assert_eq!(count(&cluster.store, &cluster.low_user).await, Ok(2));
    assert_eq!(cluster.low.state().redirects, redirects);
    assert_eq!((cluster.low.increments(), cluster.high.increments()), (vec![], vec![1, 1]));
}

#[tokio::test(start_paused = true)]
async fn ask_is_followed_with_asking_and_holds_for_one_request() {
    let cluster = TestCluster::start().await;
    cluster.low.state().migrating_to = Some("high");
    assert_eq!(count(&cluster.store, &cluster.low_user).await, Ok(1));
    assert_eq!(cluster.high.increments(), [1]);

    cluster.low.state().migrating_to = None;
    count(&cluster.store, &cluster.low_user).await.unwrap();
    assert_eq!(cluster.low.increments(), [1]);
    assert_eq!(cluster.high.state().redirects, 0);
}

#[tokio::test(start_paused = true)]
async fn nodes_that_redirect_to_each_other_fail_the_request_before_its_timeout() {
    let cluster = TestCluster::start().await;
    cluster.low.state().slot_map = halves("high", "low");
    assert!(is_unavailable(&count(&cluster.store, &cluster.low_user).await));
    assert!(cluster.low.increments().is_empty() && cluster.high.increments().is_empty());
}

#[tokio::test(start_paused = true)]
async fn admin_commands_follow_both_kinds_of_redirect() {
    for is_ask in [false, true] {
        let cluster = TestCluster::start().await;
        if is_ask {
            cluster.low.state().migrating_to = Some("high");
        } else {
            cluster.set_slot_map(halves("high", "low"));
        }
        assert_eq!(count(&cluster.store, &cluster.low_user).await, Ok(1));
        let redirects = cluster.low.state().redirects;
        cluster.store.delete(&[key_of(&cluster.low_user)]).await.unwrap();
        assert_eq!(cluster.low.state().redirects, redirects + 1);
        assert_eq!(count(&cluster.store, &cluster.low_user).await, Ok(1));
    }
}

#[tokio::test(start_paused = true)]
async fn a_quiet_cluster_is_refreshed_every_ten_seconds_and_loses_a_master_without_slots() {
    let cluster = TestCluster::start().await;
    cluster.set_slot_map(halves("low", "low"));
    wait(10_000).await;
    assert_eq!(cluster.masters().len(), 2);
    wait(300).await;
    assert_eq!(cluster.masters(), ["low:6379"]);
}

#[tokio::test(start_paused = true)]
async fn a_frozen_master_holds_up_only_its_own_keys_until_it_is_replaced() {
    let cluster = TestCluster::start().await;
    cluster.low.state().is_frozen = true;
    for expected in 1..=10 {
        assert!(count(&cluster.store, &cluster.low_user).await.is_err());
        assert_eq!(timed(count(&cluster.store, &cluster.high_user)).await, (Ok(expected), ms(0)));
        wait(100).await;
    }
    assert_eq!(failing_nodes(&cluster.store), ["low:6379"]);

    // The failures have the slot map read long before the periodic refresh.
    cluster.set_slot_map(halves("seed", "high"));
    wait(1500).await;
    assert_eq!(count(&cluster.store, &cluster.low_user).await, Ok(1));
    assert!(failing_nodes(&cluster.store).is_empty());
}

#[tokio::test(start_paused = true)]
async fn the_partial_slot_map_of_a_new_node_is_not_believed_though_it_comes_first() {
    let cluster = TestCluster::start().await;
    cluster.seed.state().slot_map = vec![(0..=8191, "low")];
    cluster.low.state().latency = ms(5);
    cluster.high.state().latency = ms(5);
    let attempts = cluster.seed.state().connection_attempts;
    wait(10_500).await;
    assert!(cluster.seed.state().connection_attempts > attempts);
    assert_eq!(count(&cluster.store, &cluster.high_user).await, Ok(1));
}

#[tokio::test(start_paused = true)]
async fn slots_that_no_master_serves_fail_alone_and_are_found_again_soon() {
    let cluster = TestCluster::start().await;
    cluster.set_slot_map(vec![(0..=8191, "low")]);
    wait(10_500).await;
    assert_eq!(cluster.masters(), ["low:6379"]);
    assert_eq!(count(&cluster.store, &cluster.low_user).await, Ok(1));

    assert!(is_unavailable(&count(&cluster.store, &cluster.high_user).await));
    cluster.set_slot_map(halves("low", "high"));
    wait(250).await;
    assert_eq!(count(&cluster.store, &cluster.high_user).await, Ok(1));
}
