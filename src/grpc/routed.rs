//! Passes a call to tonic, and its response back to `h2`.

use std::future::poll_fn;

use http::{Request, Response};
use http_body_util::BodyExt;
use tonic::Status;
use tonic::service::Routes;
use tower::ServiceExt;

use super::refusal;
use crate::net::{RefusalRecorder, Responder};

pub async fn answer(
    routes: &Routes,
    call: Request<tonic::body::Body>,
    mut responder: Responder,
    refusals: &RefusalRecorder,
) {
    let uri = call.uri().clone();
    let Ok(response) = tokio::select! {
        biased;
        // This comes first, since tonic takes a cancelled call for one that has no message.
        _ = poll_fn(|context| responder.poll_reset(context)) => return,
        response = async { routes.clone().oneshot(call).await } => response,
    };
    if let Some(status) = response.extensions().get::<Status>() {
        refusal::record(uri.path(), status, refusals);
    } else if let Some(status) = Status::from_header_map(response.headers()) {
        refusal::record(uri.path(), &status, refusals);
    }
    // A failure to send means that the caller has gone.
    let _ = send(response, responder).await;
}

async fn send(
    response: Response<tonic::body::Body>,
    mut responder: Responder,
) -> Result<(), h2::Error> {
    let (head, mut body) = response.into_parts();
    let is_whole = http_body::Body::is_end_stream(&body);
    let mut stream = responder.send_response(Response::from_parts(head, ()), is_whole)?;
    if is_whole {
        return Ok(());
    }
    loop {
        let frame = tokio::select! {
            frame = body.frame() => frame,
            _ = poll_fn(|context| stream.poll_reset(context)) => return Ok(()),
        };
        let data = match frame {
            Some(Ok(frame)) => match frame.into_data() {
                Ok(data) => data,
                Err(last) => return stream.send_trailers(last.into_trailers().unwrap_or_default()),
            },
            // Dropping the stream resets it.
            Some(Err(_)) => return Ok(()),
            None => return stream.send_data(Default::default(), true),
        };
        // `h2` would hold any amount for a client that does not read.
        stream.reserve_capacity(1);
        while stream.capacity() == 0 {
            let Some(capacity) = poll_fn(|context| stream.poll_capacity(context)).await else {
                return Ok(());
            };
            capacity?;
        }
        stream.send_data(data, false)?;
    }
}
