//! The connection to a StatsD server.

use std::io::{self, ErrorKind, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream, ToSocketAddrs, UdpSocket};
use std::str::FromStr;
use std::time::Duration;
use std::{fmt, thread};

const TIMEOUT: Duration = Duration::from_secs(5);
/// A datagram of this size fits a usual network's packets.
const MAX_DATAGRAM: usize = 1432;
/// After this many datagrams the receiver gets a moment to empty its buffer.
const BURST: usize = 32;

/// The address of a StatsD server, and whether it takes TCP or UDP.
#[derive(Clone)]
pub struct Receiver {
    pub(super) is_tcp: bool,
    /// This has the form `HOST:PORT`.
    address: String,
}

impl FromStr for Receiver {
    type Err = &'static str;

    fn from_str(url: &str) -> Result<Self, Self::Err> {
        let has_port = |address: &str| {
            address.rsplit_once(':').is_some_and(|(host, port)| {
                !host.is_empty() && !host.contains('/') && port.parse::<u16>().is_ok()
            })
        };
        match url.split_once("://") {
            Some((scheme @ ("udp" | "tcp"), address)) if has_port(address) => {
                Ok(Self { is_tcp: scheme == "tcp", address: address.into() })
            }
            _ => Err("expected udp://HOST:PORT or tcp://HOST:PORT"),
        }
    }
}

impl fmt::Display for Receiver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}", if self.is_tcp { "tcp" } else { "udp" }, self.address)
    }
}

impl Receiver {
    pub(super) fn connect(&self) -> io::Result<Socket> {
        let mut addresses: Vec<SocketAddr> = self.address.to_socket_addrs()?.collect();
        // Over UDP a wrong choice goes unnoticed, and receivers mostly listen on IPv4.
        addresses.sort_by_key(SocketAddr::is_ipv6);
        let mut result = Err(ErrorKind::NotFound.into());
        for address in addresses {
            result = result.or_else(|_| self.open(address));
        }
        result
    }

    fn open(&self, address: SocketAddr) -> io::Result<Socket> {
        if self.is_tcp {
            let stream = TcpStream::connect_timeout(&address, TIMEOUT)?;
            stream.set_write_timeout(Some(TIMEOUT))?;
            return Ok(Socket::Tcp(stream));
        }
        let socket = match address {
            SocketAddr::V4(_) => UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))?,
            SocketAddr::V6(_) => UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0))?,
        };
        socket.connect(address)?;
        Ok(Socket::Udp(socket))
    }
}

pub enum Socket {
    Tcp(TcpStream),
    Udp(UdpSocket),
}

impl Socket {
    /// A write to a connection that the other side has closed would seem to work, once.
    pub fn is_open(&self) -> bool {
        let Self::Tcp(stream) = self else { return true };
        let peeked = stream.set_nonblocking(true).and_then(|()| stream.peek(&mut [0]));
        stream.set_nonblocking(false).is_ok()
            && peeked.map_or_else(|error| error.kind() == ErrorKind::WouldBlock, |bytes| bytes > 0)
    }

    pub fn send(&mut self, lines: &str) -> io::Result<()> {
        let socket = match self {
            Self::Tcp(stream) => return stream.write_all(lines.as_bytes()),
            Self::Udp(socket) => socket,
        };
        for (index, datagram) in datagrams(lines.as_bytes()).enumerate() {
            socket.send(datagram)?;
            if index % BURST == BURST - 1 {
                thread::sleep(Duration::from_millis(2));
            }
        }
        socket.take_error()?.map_or(Ok(()), Err)
    }
}

/// Each datagram has as many whole lines as fit. A line that is too long goes alone.
fn datagrams(mut rest: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let end = memchr::memrchr(b'\n', &rest[..rest.len().min(MAX_DATAGRAM)])
            .or_else(|| memchr::memchr(b'\n', rest))?;
        rest.split_off(..=end)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_datagram_holds_whole_lines() {
        let text = [715, 715, 1, 2000, 3].map(|length| "x".repeat(length) + "\n").concat();
        assert!(datagrams(text.as_bytes()).map(<[u8]>::len).eq([1432, 2, 2001, 4]));
    }
}
