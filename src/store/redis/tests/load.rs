//! A Redis that is far away, or that is offered more than it can count.

use std::sync::Arc;

use tokio::task::JoinSet;

use super::*;

type Answer = (Result<u64, StoreError>, Duration);

/// Starts this many requests after each pause, and returns their answers in the order of starting.
async fn offer(store: &Arc<RedisStore>, requests: usize, pause: u64, rounds: usize) -> Vec<Answer> {
    let mut calls = JoinSet::new();
    for round in 0..rounds {
        for _ in 0..requests {
            let store = store.clone();
            calls.spawn(async move { (round, timed(count(&store, "ann")).await) });
        }
        wait(pause).await;
    }
    let mut answers = calls.join_all().await;
    answers.sort_by_key(|(round, _)| *round);
    answers.into_iter().map(|(_, answer)| answer).collect()
}

async fn shared_store() -> (Arc<RedisStore>, Server) {
    let (store, server) = standalone().await;
    (Arc::new(store), server)
}

#[tokio::test(start_paused = true)]
async fn a_request_waits_for_one_round_trip_at_any_distance_and_rate() {
    for distance in [2, 10, 30, 40, 47] {
        // The slower rates run long enough to meet heartbeats and the other checks.
        for (requests, pause, rounds) in [(1, 12, 400), (1, 1100, 10), (60, 1, 150)] {
            let (store, server) = shared_store().await;
            server.state().latency = ms(distance);
            for (result, waited) in offer(&store, requests, pause, rounds).await {
                assert!(
                    result.is_ok() && waited <= ms(distance + 2),
                    "{result:?} after {waited:?}, {distance} ms away, {requests} in {pause} ms"
                );
            }
            assert!(server.increments().len() <= rounds);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn the_first_request_to_a_distant_redis_is_answered_in_time() {
    let server = Server::new("redis");
    server.state().latency = ms(40);
    server.state().has_lost_scripts = true;
    let store = open("redis://redis", std::slice::from_ref(&server)).await;
    assert_eq!(timed(count(&store, "ann")).await, (Ok(1), ms(40)));
}

#[tokio::test(start_paused = true)]
async fn an_overloaded_redis_is_kept_busy_with_requests_that_are_answered_in_time() {
    for (distance, offered) in [(0, 13), (0, 20), (0, 50), (30, 20)] {
        let (store, server) = shared_store().await;
        server.state().latency = ms(distance);
        // The server counts 10 hits in a millisecond.
        server.state().time_per_hit = Duration::from_micros(100);
        let answers = offer(&store, offered, 1, 2000).await;
        let second_half = &answers[answers.len() / 2..];
        let in_time = second_half.iter().filter(|(result, _)| result.is_ok()).count();
        let shed = second_half.iter().filter(|(result, _)| *result == Err(StoreError::Overloaded));
        let case = format!("{distance} ms away, {offered} offered: {in_time} in time");
        assert!(in_time > 9000, "{case}");
        assert!(second_half.len() - in_time - shed.count() < 1000, "{case}");
        let is_refused = |(result, _): &Answer| is_unavailable(result);
        assert!(!answers.iter().any(is_refused), "the breaker opened, {case}");

        wait(100).await;
        assert!(offer(&store, 5, 1, 200).await.iter().all(|(result, _)| result.is_ok()), "{case}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_redis_that_moves_away_under_load_is_soon_used_in_full_again() {
    for distance in [30, 40] {
        let (store, server) = shared_store().await;
        let move_away = async {
            wait(100).await;
            server.state().latency = ms(distance);
        };
        let (answers, ()) = tokio::join!(offer(&store, 10, 1, 2500), move_away);
        assert!(answers[20_000..].iter().all(|(result, _)| result.is_ok()), "{distance} ms");
    }
}

#[tokio::test(start_paused = true)]
async fn one_pause_sheds_nothing() {
    let (store, server) = shared_store().await;
    server.state().latency = ms(1);
    let pause = async {
        wait(20).await;
        server.state().is_frozen = true;
        wait(45).await;
        server.state().is_frozen = false;
    };
    let (answers, ()) = tokio::join!(offer(&store, 10, 1, 200), pause);
    assert!(answers.iter().all(|(result, _)| result.is_ok()));
}

#[tokio::test(start_paused = true)]
async fn a_request_that_would_be_late_fails_at_once_and_is_not_sent() {
    let (store, server) = shared_store().await;
    server.state().latency = ms(30);
    // The lane is never idle while these come, and the last is still in flight.
    let mut sent = Vec::new();
    for _ in 0..5 {
        sent.extend(queue(&store, 1));
        wait(20).await;
    }
    let hurried = timed(count_within(&store, "ann", ms(20))).await;
    assert_eq!(hurried, (Err(StoreError::Overloaded), ms(0)));
    assert_eq!(count(&store, "ann").await, Ok(6));
    drop(sent);

    // A request that finds the lane idle is sent, or the lane would never learn of a recovery.
    server.state().latency = ms(1);
    wait(1).await;
    assert_eq!(count_within(&store, "ann", ms(20)).await, Ok(7));
}

#[tokio::test(start_paused = true)]
async fn a_long_line_of_batches_that_are_being_answered_does_not_open_the_breaker() {
    let (store, server) = standalone().await;
    server.state().time_per_hit = Duration::from_micros(100);
    let answers = queue(&store, 4000);
    for _ in 0..40 {
        wait(10).await;
        assert!(failing_nodes(&store).is_empty());
    }
    assert!(futures_util::future::try_join_all(answers).await.is_ok());
}
