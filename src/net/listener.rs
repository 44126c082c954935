//! A TCP or Unix socket to listen on.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::os::unix::fs::FileTypeExt;
use std::path::PathBuf;
use std::str::FromStr;
use std::{fmt, fs, io};

use tokio::net::{TcpListener, TcpSocket, TcpStream, UnixListener, UnixStream};
use tokio_util::either::Either;

const BACKLOG: u32 = 1024;

pub type Socket = Either<TcpStream, UnixStream>;

/// An address to listen on, as the user wrote it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Endpoint {
    /// The address is `HOST:PORT`. The host `[::]` is every address of both families.
    Tcp(String),
    Unix(PathBuf),
}

impl FromStr for Endpoint {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if let Some(path) = text.strip_prefix("unix://").or_else(|| text.strip_prefix("unix:")) {
            return Ok(Self::Unix(path.into()));
        }
        match text.rsplit_once(':').filter(|(_, port)| port.parse::<u16>().is_ok()) {
            Some(("", port)) => Ok(Self::Tcp(format!("[::]:{port}"))),
            Some(_) => Ok(Self::Tcp(text.into())),
            None => Err("expected HOST:PORT or unix:PATH"),
        }
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => f.write_str(address),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}

/// A bound socket. A Unix socket's file is removed when this is dropped.
pub enum Listener {
    Tcp(TcpListener),
    Unix(UnixListener, PathBuf),
}

impl Listener {
    pub async fn bind(endpoint: &Endpoint) -> io::Result<Self> {
        match endpoint {
            Endpoint::Tcp(address) => match address.parse::<SocketAddrV6>() {
                Ok(address) if address.ip().is_unspecified() => {
                    bind_everywhere(address.port(), dual_stack_socket()).await.map(Self::Tcp)
                }
                _ => TcpListener::bind(address).await.map(Self::Tcp),
            },
            Endpoint::Unix(path) => {
                // A socket that nobody answers on is what a killed server leaves behind.
                let is_socket =
                    fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket());
                if is_socket
                    && UnixStream::connect(path)
                        .await
                        .is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
                {
                    fs::remove_file(path)?;
                }
                Ok(Self::Unix(UnixListener::bind(path)?, path.clone()))
            }
        }
    }

    /// Waits for a connection, and gives it with its peer's address.
    pub async fn accept(&self) -> io::Result<(Socket, String)> {
        match self {
            Self::Tcp(listener) => {
                let (stream, peer) = listener.accept().await?;
                // This fails only if the peer has already gone, which the first read will show.
                let _ = stream.set_nodelay(true);
                let peer = SocketAddr::new(peer.ip().to_canonical(), peer.port());
                Ok((Either::Left(stream), peer.to_string()))
            }
            Self::Unix(listener, _) => {
                Ok((Either::Right(listener.accept().await?.0), self.to_string()))
            }
        }
    }
}

/// Whether an IPv6 socket takes IPv4 too is a setting of the host, unless the socket says.
fn dual_stack_socket() -> io::Result<TcpSocket> {
    let socket = TcpSocket::new_v6()?;
    socket2::SockRef::from(&socket).set_only_v6(false)?;
    socket.set_reuseaddr(true)?;
    Ok(socket)
}

/// On a host without IPv6 it serves IPv4 alone, as a server in Go would.
async fn bind_everywhere(port: u16, socket: io::Result<TcpSocket>) -> io::Result<TcpListener> {
    if let Ok(socket) = socket {
        match socket.bind((Ipv6Addr::UNSPECIFIED, port).into()) {
            Err(error) if error.kind() == io::ErrorKind::AddrNotAvailable => {}
            result => return result.and_then(|()| socket.listen(BACKLOG)),
        }
    }
    TcpListener::bind((Ipv4Addr::UNSPECIFIED, port)).await
}

/// This shows the port that the system chose, where 0 was asked for.
impl fmt::Display for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(listener) => {
                listener.local_addr().map_or(Ok(()), |address| write!(f, "{address}"))
            }
            Self::Unix(_, path) => write!(f, "unix:{}", path.display()),
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Self::Unix(_, path) = self {
            let _ = fs::remove_file(path);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The error stands in for a kernel that was built or booted without IPv6.
    #[tokio::test]
    async fn a_host_without_ipv6_is_served_on_ipv4() {
        let listener = bind_everywhere(0, Err(io::ErrorKind::Unsupported.into())).await.unwrap();
        let address = listener.local_addr().unwrap();
        assert_eq!(address.ip(), Ipv4Addr::UNSPECIFIED);
        TcpStream::connect((Ipv4Addr::LOCALHOST, address.port())).await.unwrap();
    }
}
