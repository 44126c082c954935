//! What the periodic checks of an idle store cost.

use super::*;

/// Makes a request, waits for the checks that follow it, and counts the commands of the next minute.
async fn commands_in_an_idle_minute(url: &str, servers: &[Server]) -> usize {
    let store = open(url, servers).await;
    count(&store, "ann").await.unwrap();
    wait(5000).await;
    let total = || servers.iter().map(|server| server.state().commands).sum::<usize>();
    let before = total();
    wait(60_000).await;
    total() - before
}

#[tokio::test(start_paused = true)]
async fn the_checks_cost_at_most_five_commands_a_second_on_each_topology() {
    let plain = commands_in_an_idle_minute("redis://redis", &[Server::new("redis")]).await;
    assert!(plain <= 300, "{plain}");

    let servers = ["sentinel", "master"].map(Server::new);
    servers[0].state().master = Some(("master", "master"));
    let sentinel = commands_in_an_idle_minute("redis+sentinel://sentinel/main", &servers).await;
    assert!(sentinel <= 300, "{sentinel}");

    for hosts in [&["a", "b"][..], &["a", "b", "c", "d", "e", "f", "g", "h"]] {
        let width = 16_384 / hosts.len() as u16;
        let mut slot_map = Vec::new();
        for (index, host) in (0..).zip(hosts) {
            slot_map.push((index * width..=(index + 1) * width - 1, *host));
        }
        let servers: Vec<_> = hosts.iter().map(|host| Server::new(host)).collect();
        for server in &servers {
            server.state().slot_map = slot_map.clone();
        }
        let cluster = commands_in_an_idle_minute("redis+cluster://a", &servers).await;
        assert!(cluster <= 300, "{cluster} on {} masters", hosts.len());
    }
}
