//! gRPC calls made by hand on `h2`, for what no generated client sends.

use bytes::Bytes;
use http::HeaderMap;
use tonic::Status;

use super::{RUNTIME, Weir};

pub const METHOD: &str = "envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit";

pub fn framed(flag: u8, message: &[u8]) -> Vec<u8> {
    [&[flag][..], &(message.len() as u32).to_be_bytes(), message].concat()
}

pub async fn connect(weir: &Weir) -> h2::client::SendRequest<Bytes> {
    let socket = tokio::net::TcpStream::connect(&weir.grpc).await.unwrap();
    // This side, too, may have thousands of small frames waiting to be read.
    let mut builder = h2::client::Builder::new();
    let (client, connection) = builder.data_frame_budget(8 << 20).handshake(socket).await.unwrap();
    tokio::spawn(connection);
    client
}

pub fn head(method: &str, encoding: Option<&str>) -> http::Request<()> {
    let head = http::Request::post(format!("http://weir/{method}"));
    let head = encoding.into_iter().fold(head, |head, name| head.header("grpc-encoding", name));
    head.header("content-type", "application/grpc").body(()).unwrap()
}

pub struct Answer {
    pub body: Vec<u8>,
    /// The headers or trailers that hold the status.
    pub fields: HeaderMap,
}

impl Answer {
    pub async fn read(response: h2::client::ResponseFuture) -> Self {
        let (head, mut stream) = response.await.unwrap().into_parts();
        assert_eq!(head.headers["content-type"], "application/grpc");
        let mut body = Vec::new();
        if head.headers.contains_key("grpc-status") {
            return Self { body, fields: head.headers };
        }
        while let Some(data) = stream.data().await {
            let data = data.unwrap();
            stream.flow_control().release_capacity(data.len()).unwrap();
            body.extend(data);
        }
        Self { body, fields: stream.trailers().await.unwrap().unwrap() }
    }

    pub fn status(&self) -> Status {
        Status::from_header_map(&self.fields).unwrap()
    }
}

/// Sends each piece as a frame.
pub fn call(weir: &Weir, encoding: Option<&str>, pieces: &[&[u8]], is_ended: bool) -> Answer {
    RUNTIME.block_on(async {
        let mut client = connect(weir).await;
        let (response, mut stream) = client.send_request(head(METHOD, encoding), false).unwrap();
        // The server may have answered already, and then takes no more.
        for piece in pieces {
            let _ = stream.send_data(Bytes::copy_from_slice(piece), false);
        }
        if is_ended {
            let _ = stream.send_data(Bytes::new(), true);
        }
        Answer::read(response).await
    })
}
