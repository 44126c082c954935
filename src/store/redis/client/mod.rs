//! All that it takes to open a connection to Redis.
//!
//! - `url` parses the store's URL.
//! - `settings` holds the flags, and reads passwords and certificates from their files.
//! - `connect` opens connections. Tests put an in-memory Redis under them there.
//! - `dns` resolves host names, and `tls_names` chooses the name that a certificate must have.
//! - `failure` turns the redis crate's errors into messages for users.

mod connect;
mod dns;
mod failure;
mod settings;
mod tls_names;
pub mod url;

pub use failure::{Failure, is_cross_slot};
use redis::aio::MultiplexedConnection;
use redis::{Cmd, Pipeline, RedisError, Value};
pub use settings::{RedisSettings, Secret, TlsFiles};

/// Makes one round trip, and returns a reply for each command. A reply may be an error.
pub async fn send_all(
    connection: &mut MultiplexedConnection,
    commands: impl IntoIterator<Item = Cmd>,
) -> Result<Vec<Value>, RedisError> {
    let mut pipeline = Pipeline::new();
    for command in commands {
        pipeline.add_command(command);
    }
    connection.send_packed_commands(&pipeline, 0, pipeline.len()).await
}

/// Returns the error that a reply holds, if it is one.
pub fn error_in(reply: &Value) -> Option<RedisError> {
    match reply {
        Value::ServerError(error) => Some(error.clone().into()),
        _ => None,
    }
}
