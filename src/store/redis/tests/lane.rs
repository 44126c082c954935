//! The lane: its queue, its batches, and how it reconnects.

use futures_util::future::try_join_all;

use super::*;

#[tokio::test(start_paused = true)]
async fn a_lone_request_waits_for_one_round_trip_and_no_timer() {
    let (store, server) = standalone().await;
    server.state().latency = ms(10);
    assert_eq!(timed(count(&store, "ann")).await, (Ok(1), ms(10)));
}

#[tokio::test(start_paused = true)]
async fn requests_that_arrive_during_a_round_trip_share_the_next_in_order() {
    let (store, server) = standalone().await;
    server.state().latency = ms(1);
    let mut answers = queue(&store, 1);
    for _ in 0..4 {
        settle_tasks().await;
        answers.extend(queue(&store, 5));
    }
    assert_eq!(try_join_all(answers).await, Ok((1..=21).collect()));
    assert_eq!(server.increments(), [1, 20]);
}

#[tokio::test(start_paused = true)]
async fn a_batch_of_48_leaves_early_while_fewer_than_three_are_in_flight() {
    let (store, server) = standalone().await;
    server.state().latency = ms(40);
    let mut answers = Vec::new();
    let steps: [(usize, &[i64]); 5] =
        [(1, &[1]), (47, &[1]), (1, &[1, 48]), (48, &[1, 48, 48]), (60, &[1, 48, 48])];
    for (requests, sent) in steps {
        answers.extend(queue(&store, requests));
        settle_tasks().await;
        assert_eq!(server.increments(), sent);
    }
    // The fourth batch is held for a millisecond, and not until the first is answered.
    wait(2).await;
    assert_eq!(server.increments(), [1, 48, 48, 60]);
    assert_eq!(try_join_all(answers).await, Ok((1..=157).collect()));
}

#[tokio::test(start_paused = true)]
async fn a_batch_holds_at_most_1024_charges() {
    let (store, server) = standalone().await;
    try_join_all(queue(&store, 2500)).await.unwrap();
    assert_eq!(server.increments(), [1024, 1024, 452]);
}

#[tokio::test(start_paused = true)]
async fn a_withdrawn_request_is_counted_only_if_it_has_left() {
    let (store, server) = standalone().await;
    server.state().latency = ms(10);
    let sent = queue(&store, 2);
    wait(1).await;
    let withdrawn = queue(&store, 10);
    let kept = queue(&store, 1);
    drop(sent);
    drop(withdrawn);
    assert_eq!(try_join_all(kept).await, Ok(vec![3]));
    assert_eq!(server.increments(), [2, 1]);
}

#[tokio::test(start_paused = true)]
async fn a_full_queue_refuses_at_once_until_it_has_drained() {
    let (store, _server) = standalone().await;
    let waiting = queue(&store, 16_384);
    assert_eq!(count(&store, "ann").now_or_never(), Some(Err(StoreError::Overloaded)));
    drop(waiting);
    wait(1).await;
    assert_eq!(count(&store, "ann").await, Ok(1));
}

#[tokio::test(start_paused = true)]
async fn a_batch_is_sent_again_if_redis_has_lost_the_script() {
    let (store, server) = standalone().await;
    server.state().has_lost_scripts = true;
    assert_eq!(try_join_all(queue(&store, 3)).await, Ok(vec![1, 2, 3]));
    assert_eq!(server.increments(), [3]);
}

#[tokio::test(start_paused = true)]
async fn a_batch_whose_reply_is_lost_fails_and_is_not_sent_again() {
    let (store, server) = standalone().await;
    wait(700).await;
    server.state().drops_next_reply = true;
    assert!(is_unavailable(&count(&store, "ann").await));
    // One failure costs only a new connection, so the next request neither fails nor waits.
    assert_eq!(timed(count(&store, "ann")).await, (Ok(2), ms(0)));
}

#[tokio::test(start_paused = true)]
async fn an_idle_lane_replaces_a_dead_connection_before_a_request_meets_it() {
    let (store, server) = standalone().await;
    wait(1100).await;
    server.close_connections();
    // The next heartbeat finds out.
    wait(1000).await;
    assert_eq!(count(&store, "ann").await, Ok(1));
    assert_eq!(server.state().connection_attempts, 2);
}

#[tokio::test(start_paused = true)]
async fn reconnects_back_off_but_find_a_restarted_server_within_half_a_second() {
    let (store, server) = standalone().await;
    server.stop();
    wait(10_000).await;
    let attempts = server.state().connection_attempts;
    assert!((20..=40).contains(&attempts), "{attempts}");
    server.state().refuses_connections = false;
    wait(501).await;
    assert_eq!(count(&store, "ann").await, Ok(1));
}
