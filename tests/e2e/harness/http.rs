//! HTTP/1.1 on a bare socket, so that a test can send any bytes.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::Value;

use super::RUNTIME;

#[derive(Clone)]
pub struct Http {
    pub address: String,
    host: String,
    headers: Vec<u8>,
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    head: String,
    pub body: String,
}

impl Http {
    pub fn new(address: String) -> Self {
        Self { address, host: "example.test".into(), headers: Vec::new() }
    }

    pub fn for_host(&self, host: &str) -> Self {
        Self { host: host.into(), ..self.clone() }
    }

    /// Adds a `name: value` line to each request.
    pub fn with(&self, header: impl AsRef<[u8]>) -> Self {
        Self { headers: [&self.headers, header.as_ref(), b"\r\n"].concat(), ..self.clone() }
    }

    pub fn get(&self, path: &str) -> Reply {
        self.send("GET", path, "")
    }

    pub fn send(&self, method: &str, path: &str, body: impl ToString) -> Reply {
        let body = body.to_string();
        let start = format!(
            "{method} {path} HTTP/1.1\r\nhost: {}\r\nconnection: close\r\ncontent-length: {}\r\n",
            self.host,
            body.len()
        );
        let mut socket = TcpStream::connect(&self.address).unwrap();
        // A server may answer and close before it has read an oversized body.
        let _ =
            socket.write_all(&[start.as_bytes(), &self.headers, b"\r\n", body.as_bytes()].concat());
        let mut bytes = Vec::new();
        let _ = socket.read_to_end(&mut bytes);
        let text = String::from_utf8_lossy(&bytes);
        let (head, body) = text
            .split_once("\r\n\r\n")
            .unwrap_or_else(|| panic!("no reply to {method} {path}: {text:?}"));
        Reply { status: head[9..12].parse().unwrap(), head: head.into(), body: body.into() }
    }
}

impl Reply {
    /// Returns a header's value, or an empty string if the header is absent.
    pub fn header(&self, name: &str) -> &str {
        let fields = self.head.lines().filter_map(|line| line.split_once(": "));
        fields
            .filter(|(key, _)| key.eq_ignore_ascii_case(name))
            .map(|(_, value)| value)
            .next()
            .unwrap_or_default()
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap_or_else(|error| panic!("{error}: {self:?}"))
    }
}

/// Serves routes over HTTP/1 and 2 on a loopback port, for as long as the tests run.
pub fn serve_http(routes: axum::Router) -> u16 {
    let listener = RUNTIME.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
    let port = listener.local_addr().unwrap().port();
    RUNTIME.spawn(axum::serve(listener, routes).into_future());
    port
}
