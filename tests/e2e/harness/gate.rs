//! Keeps one call on its way to Redis. To pause Redis would not show which of Weir's commands it holds.

use std::io;

use tokio::io::{AsyncReadExt, AsyncWriteExt, copy};
use tokio::net::{TcpListener, TcpStream};
use tokio_util::sync::CancellationToken;

use super::{RUNTIME, Redis, eventually};

/// Passes everything on, up to a command that has a given text.
#[derive(Clone, Default)]
pub struct Gate {
    pub url: String,
    text: &'static str,
    reached: CancellationToken,
    opened: CancellationToken,
}

impl Gate {
    /// Holds the first call that has the value `gated`.
    pub fn before(redis: &Redis) -> Self {
        Self::holding(redis, "gated")
    }

    pub fn holding(redis: &Redis, text: &'static str) -> Self {
        let listener = RUNTIME.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let url = format!("redis://{}", listener.local_addr().unwrap());
        let gate = Self { url, text, ..Self::default() };
        let (shared, address) = (gate.clone(), redis.address());
        RUNTIME.spawn(async move {
            while let Ok((near, _)) = listener.accept().await {
                tokio::spawn(relay(near, address.clone(), shared.clone()));
            }
        });
        gate
    }

    pub fn expect_a_call(&self) {
        eventually("a call is on its way to Redis", || self.reached.is_cancelled());
    }

    pub fn open(&self) {
        self.opened.cancel();
    }
}

async fn relay(mut near: TcpStream, address: String, gate: Gate) -> io::Result<u64> {
    let mut far = TcpStream::connect(address).await?;
    let ((mut commands, mut to_weir), (mut replies, mut to_redis)) = (near.split(), far.split());
    let forward = async {
        let mut piece = Vec::with_capacity(1 << 16);
        while commands.read_buf(&mut piece).await? > 0 {
            if memchr::memmem::find(&piece, gate.text.as_bytes()).is_some() {
                gate.reached.cancel();
                gate.opened.cancelled().await;
            }
            to_redis.write_all(&piece).await?;
            piece.clear();
        }
        Ok(0)
    };
    tokio::select! {
        result = forward => result,
        result = copy(&mut replies, &mut to_weir) => result,
    }
}
