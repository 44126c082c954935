//! A socket that follows its task from one runtime to another.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpStream, UnixStream};
use tokio::runtime::{Handle, Id};
use tokio_util::either::Either;

use super::listener::Socket;

/// A connection is accepted on the shared runtime, and moves to a core after its TLS handshake. If its
/// socket stayed behind, each read would wake a thread there first.
pub struct MovableSocket {
    /// This is `None` once a move has failed.
    socket: Option<Socket>,
    runtime: Id,
}

impl MovableSocket {
    pub fn new(socket: Socket) -> Self {
        Self { socket: Some(socket), runtime: Handle::current().id() }
    }

    fn here(&mut self) -> io::Result<Pin<&mut Socket>> {
        let runtime = Handle::current().id();
        if std::mem::replace(&mut self.runtime, runtime) != runtime {
            self.socket = self.socket.take().map(register_here).transpose()?;
        }
        Ok(Pin::new(self.socket.as_mut().ok_or(io::ErrorKind::NotConnected)?))
    }
}

fn register_here(socket: Socket) -> io::Result<Socket> {
    Ok(match socket {
        Either::Left(tcp) => Either::Left(TcpStream::from_std(tcp.into_std()?)?),
        Either::Right(unix) => Either::Right(UnixStream::from_std(unix.into_std()?)?),
    })
}

impl AsyncRead for MovableSocket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.here()?.poll_read(context, buffer)
    }
}

impl AsyncWrite for MovableSocket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.here()?.poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.here()?.poll_write_vectored(context, parts)
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.as_ref().is_some_and(Socket::is_write_vectored)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.here()?.poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.here()?.poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::TcpListener;
    use tokio::runtime::Runtime;

    use super::*;

    #[test]
    fn it_needs_nothing_of_the_runtime_that_it_has_left() {
        let first = Runtime::new().unwrap();
        let pairs = first.block_on(async {
            let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
            let near = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
            let tcp = [near, listener.accept().await.unwrap().0].map(Either::Left);
            let unix = <[_; 2]>::from(UnixStream::pair().unwrap()).map(Either::Right);
            [tcp, unix].map(|pair| pair.map(MovableSocket::new))
        });
        drop(first);
        for [mut near, mut far] in pairs {
            // Each byte is already waiting when its reader moves.
            for byte in 0..3 {
                Runtime::new().unwrap().block_on(near.write_u8(byte)).unwrap();
                assert_eq!(Runtime::new().unwrap().block_on(far.read_u8()).unwrap(), byte);
            }
        }
    }
}
