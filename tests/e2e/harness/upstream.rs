//! An upstream that counts the requests which it has open, and answers as their headers ask.
//!
//! | Header | Effect |
//! | --- | --- |
//! | `x-status`, `x-cost` | The response's status, and its `x-tokens` |
//! | `x-delay-ms` | The response comes this much later |
//! | `x-act: hold` | The response waits for [`Upstream::release`] |
//! | `x-act: stream` | The response starts, and never ends |
//! | `x-act: reset` | The connection is closed without a response |

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, poll};
use parking_lot::Mutex;

#[derive(Clone)]
pub struct Upstream {
    pub port: u16,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    open: Vec<Arc<TcpStream>>,
    most_open: usize,
    releases: u64,
}

impl Upstream {
    pub fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let upstream = Self { port: listener.local_addr().unwrap().port(), state: Arc::default() };
        let server = upstream.clone();
        thread::spawn(move || {
            for socket in listener.incoming().flatten() {
                let server = server.clone();
                thread::spawn(move || server.answer(&Arc::new(socket)));
            }
        });
        upstream
    }

    pub fn open(&self) -> usize {
        self.state.lock().count_open()
    }

    pub fn most_open(&self) -> usize {
        self.state.lock().most_open
    }

    /// Answers the requests that are being held.
    pub fn release(&self) {
        self.state.lock().releases += 1;
    }

    fn answer(&self, socket: &Arc<TcpStream>) {
        let lines = BufReader::new(&**socket).lines().map_while(Result::ok);
        let mut headers = HashMap::new();
        for line in lines.take_while(|line| !line.is_empty()) {
            let (name, value) = line.split_once(": ").unwrap_or_default();
            headers.insert(name.to_owned(), value.to_owned());
        }
        let header = |name| headers.get(name).map(String::as_str);
        let releases = {
            let mut state = self.state.lock();
            state.open.push(socket.clone());
            state.most_open = state.most_open.max(state.count_open());
            state.releases
        };

        let delay = header("x-delay-ms").map_or(0, |text| text.parse().unwrap());
        thread::sleep(Duration::from_millis(delay));
        let act = header("x-act");
        if act == Some("stream") {
            let _ = (&**socket).write_all(b"HTTP/1.1 200 OK\r\ncontent-length: 9\r\n\r\npart");
        }
        let is_waiting = || match act {
            Some("hold") => self.state.lock().releases == releases,
            other => other == Some("stream"),
        };
        while is_waiting() && !is_closed(socket, 5) {}

        self.state.lock().open.retain(|other| !Arc::ptr_eq(other, socket));
        if act != Some("reset") {
            let status = header("x-status").unwrap_or("200");
            let cost =
                header("x-cost").map_or(String::new(), |cost| format!("x-tokens: {cost}\r\n"));
            let head = format!(
                "HTTP/1.1 {status} X\r\n{cost}connection: close\r\ncontent-length: 0\r\n\r\n"
            );
            let _ = (&**socket).write_all(head.as_bytes());
        }
    }
}

impl State {
    /// The sockets themselves are asked, since a thread may not yet have seen that Envoy closed its own.
    fn count_open(&self) -> usize {
        self.open.iter().filter(|socket| !is_closed(socket, 0)).count()
    }
}

/// Requests have no body, so all that can come after the headers is the end of the connection.
fn is_closed(socket: &TcpStream, wait_ms: u8) -> bool {
    poll(&mut [PollFd::new(socket.as_fd(), PollFlags::POLLIN)], wait_ms) == Ok(1)
}
