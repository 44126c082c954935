//! The circuit breaker: when it opens, whom it refuses, and when it closes.

use futures_util::future::try_join_all;

use super::*;

#[tokio::test(start_paused = true)]
async fn it_opens_after_three_timeouts_of_silence_even_if_the_caller_has_gone() {
    let (store, server) = standalone().await;
    server.state().is_frozen = true;
    assert_eq!(timed(count(&store, "ann")).await, (Err(StoreError::Timeout(TIMEOUT)), TIMEOUT));
    wait(99).await;
    assert!(failing_nodes(&store).is_empty());
    wait(2).await;
    assert_eq!(failing_nodes(&store), ["redis:6379"]);

    let (result, waited) = timed(count(&store, "ann")).await;
    assert!(is_unavailable(&result) && waited.is_zero(), "{result:?} after {waited:?}");
}

#[tokio::test(start_paused = true)]
async fn a_late_reply_closes_it_on_the_same_connection() {
    let (store, server) = standalone().await;
    server.state().latency = ms(200);
    assert!(count(&store, "ann").await.is_err());
    server.state().latency = ms(0);
    wait(140).await;
    assert_eq!(failing_nodes(&store).len(), 1);
    wait(20).await;
    assert_eq!(count(&store, "ann").await, Ok(2));
    assert_eq!(server.state().connection_attempts, 1);
}

#[tokio::test(start_paused = true)]
async fn a_request_whose_timeout_is_longer_than_the_silence_waits_it_out() {
    let (store, server) = standalone().await;
    server.state().is_frozen = true;
    // By then the first connection has been given up, and new ones have timed out.
    wait(5000).await;
    assert!(is_unavailable(&count_within(&store, "ann", ms(2000)).await));
    let answers = queue(&store, 1);
    wait(5000).await;
    server.state().is_frozen = false;
    assert_eq!(try_join_all(answers).await, Ok(vec![1]));
    assert!(failing_nodes(&store).is_empty());
}

#[tokio::test(start_paused = true)]
async fn it_stays_open_while_a_server_answers_but_takes_no_writes() {
    let (store, server) = standalone().await;
    server.state().is_read_only = true;
    wait(1100).await;
    for _ in 0..20 {
        assert_eq!(failing_nodes(&store).len(), 1);
        wait(100).await;
    }
    server.state().is_read_only = false;
    wait(501).await;
    assert_eq!(count(&store, "ann").await, Ok(1));
}

#[tokio::test(start_paused = true)]
async fn a_store_that_opens_while_redis_is_down_refuses_at_once_and_then_joins_it() {
    let server = Server::new("redis");
    server.stop();
    let store = open("redis://redis", std::slice::from_ref(&server)).await;
    // No timeout is long enough to wait for a server that refuses connections.
    let (result, waited) = timed(count_within(&store, "ann", ms(60_000))).await;
    assert!(is_unavailable(&result) && waited.is_zero(), "{result:?} after {waited:?}");
    server.state().refuses_connections = false;
    wait(501).await;
    assert_eq!(count(&store, "ann").await, Ok(1));
}
