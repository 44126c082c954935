//! Publishes to NATS, and learns whether the server took each event.
//!
//! The protocol's only receipt is the `PONG` to a `PING` that follows the event, with any `-ERR`
//! before it. async-nats offers neither: its `flush` ends at the socket.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use bytes::Bytes;
use percent_encoding::percent_decode_str;
use reqwest::Url;
use serde::Deserialize;
use serde_json::json;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use super::send_error::SendError;
use crate::net::Trust;
use crate::policy::SafeText;

/// How many events go out before their receipts are read.
pub const MAX_BATCH: usize = 64;
const MAX_LINE_BYTES: usize = 64 << 10;
const DEFAULT_PORT: u16 = 4222;

type Receipt = Result<(), SendError>;
type Job = (Bytes, oneshot::Sender<Receipt>);

pub struct Nats(mpsc::Sender<Job>);

impl Nats {
    /// The publisher connects on first use, and again whenever it must.
    pub fn start(url: Url, subject: &str, time_limit: Duration) -> Self {
        let (jobs, queued) = mpsc::channel(MAX_BATCH);
        let publisher = Publisher {
            url,
            subject: subject.into(),
            peers: Vec::new(),
            next_server: 0,
            connection: None,
        };
        tokio::spawn(publisher.run(queued, time_limit));
        Self(jobs)
    }

    pub async fn publish(&self, event: Bytes) -> Receipt {
        let (reply, receipt) = oneshot::channel();
        self.0.send((event, reply)).await?;
        receipt.await?
    }
}

struct Publisher {
    url: Url,
    subject: String,
    /// The cluster's servers, as `host:port`.
    peers: Vec<String>,
    /// Which server to try next: the URL's for 0, and then each peer.
    next_server: usize,
    connection: Option<Connection>,
}

impl Publisher {
    async fn run(mut self, mut queued: mpsc::Receiver<Job>, time_limit: Duration) {
        let mut jobs = Vec::new();
        loop {
            let incoming = async {
                match &mut self.connection {
                    Some(connection) => connection.read().await,
                    None => std::future::pending().await,
                }
            };
            tokio::select! {
                // A connection that has closed is handled first, so that no event is spent on it.
                biased;
                line = incoming => {
                    let handled = timeout(time_limit, async { self.handle_line(&line?).await }).await;
                    if !matches!(handled, Ok(Ok(()))) {
                        self.connection = None;
                    }
                }
                count = queued.recv_many(&mut jobs, MAX_BATCH) => match count {
                    0 => return,
                    _ => self.settle(&mut jobs, time_limit).await,
                },
            }
        }
    }

    async fn settle(&mut self, jobs: &mut Vec<Job>, time_limit: Duration) {
        let mut receipts = Vec::new();
        let result = timeout(time_limit, self.exchange(jobs, &mut receipts)).await;
        if let Err(error) = result.unwrap_or_else(|_| Err(anyhow!("NATS does not answer"))) {
            self.connection = None;
            self.next_server = (self.next_server + 1) % (self.peers.len() + 1);
            receipts.resize(jobs.len(), Err(error.into()));
        }
        for ((_, reply), receipt) in jobs.drain(..).zip(receipts) {
            let _ = reply.send(receipt);
        }
    }

    async fn exchange(&mut self, jobs: &[Job], receipts: &mut Vec<Receipt>) -> anyhow::Result<()> {
        if self.connection.is_none() {
            self.connect().await?;
        }
        let mut batch = Vec::new();
        for (event, _) in jobs {
            batch.extend(format!("PUB {} {}\r\n", self.subject, event.len()).bytes());
            batch.extend([&**event, b"\r\nPING\r\n"].concat());
        }
        self.connection()?.write(&batch).await?;
        for _ in jobs {
            receipts.push(self.receipt().await?);
        }
        Ok(())
    }

    /// Reads up to the next `PONG`.
    async fn receipt(&mut self) -> anyhow::Result<Receipt> {
        let mut receipt = Ok(());
        loop {
            let line = self.connection()?.read().await?;
            match line.strip_prefix("-ERR ").map(SafeText::public) {
                None if line == "PONG" => return Ok(receipt),
                None => self.handle_line(&line).await?,
                // After any other error, the server closes the connection.
                Some(error) if error.contains("Permissions Violation") => {
                    let refusal = anyhow!("NATS answered {error}").into();
                    receipt = Err(SendError { is_final: true, ..refusal });
                }
                Some(error) => bail!("NATS answered {error}"),
            }
        }
    }

    /// Handles a line that the server sent unprompted.
    async fn handle_line(&mut self, line: &str) -> anyhow::Result<()> {
        if let Some(info) = Info::parse(line) {
            self.peers = info.connect_urls;
        } else if line == "PING" {
            self.connection()?.write(b"PONG\r\n").await?;
        }
        Ok(())
    }

    async fn connect(&mut self) -> anyhow::Result<()> {
        let host = self.url.host_str().unwrap_or_default();
        let url_address = format!("{host}:{}", self.url.port().unwrap_or(DEFAULT_PORT));
        let address = self.next_server.checked_sub(1).and_then(|peer| self.peers.get(peer));
        let socket = TcpStream::connect(address.unwrap_or(&url_address)).await?;
        socket.set_nodelay(true)?;
        let mut connection = Connection::new(socket);
        let info = Info::parse(&connection.read().await?).context("it does not speak NATS")?;
        let is_tls = info.tls_required || self.url.scheme() == "tls";
        if is_tls {
            // Peers are announced by address, so each must have a certificate for the URL's name.
            let name = host.trim_matches(['[', ']']).to_owned().try_into()?;
            let tls = tokio::task::spawn_blocking(|| Trust::default().for_rustls()).await??;
            let tls = TlsConnector::from(Arc::new(tls));
            connection = Connection::new(tls.connect(name, connection.stream.into_inner()).await?);
        }
        connection
            .write(format!("CONNECT {}\r\nPING\r\n", login(&self.url, is_tls)).as_bytes())
            .await?;
        self.connection = Some(connection);
        self.peers = info.connect_urls;
        self.receipt().await?.map_err(|refusal| anyhow!(refusal.cause))
    }

    fn connection(&mut self) -> anyhow::Result<&mut Connection> {
        self.connection.as_mut().context("the connection to NATS is lost")
    }
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Info {
    tls_required: bool,
    connect_urls: Vec<String>,
}

impl Info {
    fn parse(line: &str) -> Option<Self> {
        serde_json::from_str(line.strip_prefix("INFO ")?).ok()
    }
}

fn login(url: &Url, is_tls: bool) -> serde_json::Value {
    let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned().into();
    let mut login = json!({
        "name": "weir", "lang": "rust", "version": env!("CARGO_PKG_VERSION"), "protocol": 1,
        "verbose": false, "pedantic": false, "tls_required": is_tls,
    });
    match (url.username(), url.password()) {
        ("", _) => {}
        (token, None) => login["auth_token"] = decode(token),
        (user, Some(password)) => {
            login["user"] = decode(user);
            login["pass"] = decode(password);
        }
    }
    login
}

trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

struct Connection {
    stream: BufReader<Box<dyn Stream>>,
    /// What has come of the next line, kept here so that a read can be cancelled.
    line: Vec<u8>,
}

impl Connection {
    fn new(stream: impl Stream + 'static) -> Self {
        Self { stream: BufReader::new(Box::new(stream)), line: Vec::new() }
    }

    async fn read(&mut self) -> anyhow::Result<String> {
        let bytes_left = MAX_LINE_BYTES.saturating_sub(self.line.len()) as u64;
        (&mut self.stream).take(bytes_left).read_until(b'\n', &mut self.line).await?;
        match std::mem::take(&mut self.line) {
            line if line.ends_with(b"\n") => Ok(String::from_utf8_lossy(&line).trim_end().into()),
            line if line.len() >= MAX_LINE_BYTES => bail!("it does not speak NATS"),
            _ => bail!("the connection to NATS is lost"),
        }
    }

    async fn write(&mut self, bytes: &[u8]) -> std::io::Result<()> {
        self.stream.write_all(bytes).await?;
        self.stream.flush().await
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::support::mutants::mutants;

    #[tokio::test]
    async fn among_damaged_lines_only_a_whole_pong_is_a_receipt() {
        let seeds = [
            "PING\r\nINFO {\"connect_urls\":[\"a:4222\"]}\r\nPONG\r\n",
            "-ERR 'Permissions Violation for Publish'\r\nPONG\r\n",
            "+OK\r\n-ERR 'Stale Connection'\r\n",
        ];
        let (url, mut taken) = ("nats://host".parse::<Url>().unwrap(), 0);
        for text in mutants(&seeds, 2000) {
            let server = tokio::io::join(std::io::Cursor::new(text.clone()), tokio::io::sink());
            let (url, connection) = (url.clone(), Some(Connection::new(server)));
            let mut publisher = Publisher {
                url,
                subject: "s".into(),
                peers: Vec::new(),
                next_server: 0,
                connection,
            };
            if let Ok(Ok(())) = publisher.receipt().await {
                let mut lines = text.lines().map(str::trim_end);
                let end = lines.find(|line| *line == "PONG" || line.starts_with("-ERR "));
                assert_eq!(end, Some("PONG"), "{text:?}");
                taken += 1;
            }
        }
        assert!(taken > 100, "{taken}");
    }
}
