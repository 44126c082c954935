//! The gRPC port: its API, its clients and the life of its connections.

mod api;
mod clients;
mod framing;
mod lifecycle;
mod multi_core;
mod overload;
mod refused_calls;
mod tls;
