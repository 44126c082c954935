//! Load that is too much for one core.

use crate::harness::*;

fn serve(redis: &Redis) -> Weir {
    let mut command = weir(&format!("serve --store {} {PATIENT}", redis.url()));
    command.env("TOKIO_WORKER_THREADS", "3");
    Weir::serve_with(&yearly(100), command)
}

/// Six connections, whose calls cost the server far more than they cost the client.
fn heavy_load(weir: &Weir) -> Load {
    Load::of(&[weir; 6], 8, 1_000_000, |number| {
        let unmatched: String = (0..100).map(|value| format!(" other={value}")).collect();
        request("app", &format!("user={}{unmatched}", number % 3))
    })
}

fn finish_exactly(load: Load, redis: &Redis) {
    load.next(600);
    let tally = load.stop();
    assert_eq!((tally.ok, tally.errors), (300, 0), "{tally:?}");
    let counted: u64 =
        redis.keys().iter().map(|key| redis.query::<u64>(&format!("GET {key}"))).sum();
    assert_eq!(counted, tally.ok + tally.over);
}

#[test]
fn connections_move_to_cores_with_lanes_of_their_own_and_lose_no_call() {
    let redis = Redis::start();
    let weir = serve(&redis);
    let load = heavy_load(&weir);
    eventually("two lanes carry calls", || {
        redis.query::<String>("CLIENT LIST").matches("cmd=evalsha").count() > 1
    });
    finish_exactly(load, &redis);
}

#[test]
fn a_core_that_cannot_connect_says_so_and_uses_the_first_cores_lane() {
    let redis = Redis::start();
    let weir = serve(&redis);
    let mut own = redis::Client::open(redis.url()).unwrap().get_connection().unwrap();
    let mut allow =
        |clients| redis::cmd("CONFIG").arg(("SET", "maxclients", clients)).exec(&mut own).unwrap();
    allow(1);
    let load = heavy_load(&weir);
    assert!(weir.process.logged("from core").contains("maxclients"));
    load.next(300);
    allow(100);
    finish_exactly(load, &redis);
}
