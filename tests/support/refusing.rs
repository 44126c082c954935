//! A mock of a managed service that cannot be run here: a real Redis that refuses some commands.

use std::io;
use std::net::{Shutdown, TcpListener, TcpStream};
use std::thread;

use super::redis::Redis;

/// Returns a URL at which each command that `is_refused` picks is answered with `error`.
pub fn refusing(redis: &Redis, error: &'static str, is_refused: fn(&[String]) -> bool) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (url, address) = (format!("redis://{}", listener.local_addr().unwrap()), redis.address());
    thread::spawn(move || {
        for client in listener.incoming().flatten() {
            let Ok(server) = TcpStream::connect(&address) else { return };
            thread::spawn(move || relay(&client, &server, error, is_refused));
        }
    });
    url
}

fn relay(
    mut client: &TcpStream,
    mut server: &TcpStream,
    error: &str,
    is_refused: fn(&[String]) -> bool,
) {
    let _ = (client.set_nodelay(true), server.set_nodelay(true));
    thread::scope(|scope| {
        let (mut replies, mut to_client) = (server, client);
        scope.spawn(move || io::copy(&mut replies, &mut to_client));

        let mut parser = redis::Parser::new();
        while let Ok(command) = parser.parse_value(&mut client) {
            let arguments: Vec<Vec<u8>> = redis::from_redis_value(command).unwrap();
            let words: Vec<String> =
                arguments.iter().map(|bytes| String::from_utf8_lossy(bytes).into()).collect();
            let mut command = redis::Cmd::new();
            if is_refused(&words) {
                // Redis itself gives the error, which keeps the replies in order.
                command.arg(("EVAL", "return {err = ARGV[1]}", 0, error));
            } else {
                command.arg(arguments);
            }
            if io::Write::write_all(&mut server, &command.get_packed_command()).is_err() {
                break;
            }
        }
        let _ = server.shutdown(Shutdown::Both);
    });
}
