//! Following the master that Sentinel names.

use super::*;

const URL: &str = "redis+sentinel://first,second/main";

/// Returns two sentinels that name `old`, followed by the servers `old` and `new`.
fn servers() -> [Server; 4] {
    let servers = ["first", "second", "old", "new"].map(Server::new);
    announce(&servers, "old", "master");
    servers
}

fn announce(servers: &[Server; 4], master: &'static str, flags: &'static str) {
    for sentinel in &servers[..2] {
        sentinel.state().master = Some((master, flags));
    }
}

#[tokio::test(start_paused = true)]
async fn a_planned_failover_is_followed_within_a_second_though_the_old_master_works() {
    let servers @ [_, _, old, new] = &servers();
    let store = open(URL, servers).await;
    count(&store, "ann").await.unwrap();
    announce(servers, "new", "master");
    wait(1001).await;
    count(&store, "ann").await.unwrap();
    assert_eq!((old.increments(), new.increments()), (vec![1], vec![1]));
}

#[tokio::test(start_paused = true)]
async fn a_failover_that_the_polled_sentinel_leads_is_followed_with_either_right() {
    for forbidden in [None, Some("MASTER"), Some("GET-MASTER-ADDR-BY-NAME")] {
        let servers @ [first, second, old, new] = &servers();
        first.state().forbidden = forbidden;
        second.state().forbidden = forbidden;
        let store = open(URL, servers).await;
        store.delete(&[key_of("ann")]).await.unwrap();
        first.state().master = Some(("old", "master,failover_in_progress"));
        wait(1100).await;
        first.state().promoted = Some("new");
        second.state().master = Some(("new", "master"));
        wait(601).await;

        assert_eq!(count(&store, "ann").await, Ok(1));
        store.delete(&[key_of("ann")]).await.unwrap();
        wait(3000).await;
        assert_eq!(count(&store, "ann").await, Ok(1), "{forbidden:?}");
        assert_eq!((old.increments(), new.increments()), (vec![], vec![1, 1]), "{forbidden:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_failing_master_has_the_sentinels_asked_before_the_next_poll() {
    for is_frozen in [false, true] {
        let servers @ [_, _, old, new] = &servers();
        let store = open(URL, servers).await;
        if is_frozen {
            old.state().is_frozen = true;
        } else {
            old.stop();
        }
        announce(servers, "new", "master");
        assert!(count(&store, "ann").await.is_err());
        wait(200).await;
        assert_eq!(count(&store, "ann").await, Ok(1), "frozen: {is_frozen}");
        assert_eq!(new.increments(), [1]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_working_master_is_kept_when_every_sentinel_is_lost() {
    let servers @ [first, second, ..] = &servers();
    let store = open(URL, servers).await;
    first.stop();
    second.stop();
    for expected in 1..=10 {
        wait(500).await;
        assert_eq!(count(&store, "ann").await, Ok(expected));
    }
}

#[tokio::test(start_paused = true)]
async fn a_frozen_sentinel_is_waited_for_only_once() {
    let servers @ [first, _, _, new] = &servers();
    first.state().is_frozen = true;
    let (store, waited) = timed(open(URL, servers)).await;
    assert_eq!(waited, ms(1000));
    announce(servers, "new", "master");
    wait(1001).await;
    count(&store, "ann").await.unwrap();
    assert_eq!(new.increments(), [1]);
    assert_eq!(first.state().connection_attempts, 1);
}

#[tokio::test(start_paused = true)]
async fn a_master_that_the_sentinels_call_down_is_not_used() {
    let servers @ [_, _, old, _] = &servers();
    announce(servers, "old", "s_down,master");
    let store = open(URL, servers).await;
    assert!(is_unavailable(&count(&store, "ann").await));
    announce(servers, "new", "master");
    wait(200).await;
    assert_eq!(count(&store, "ann").await, Ok(1));
    assert_eq!(old.state().connection_attempts, 0);
}
