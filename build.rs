//! Compiles `proto/` with protox, so that a build needs no `protoc`.

use std::error::Error;
use std::path::PathBuf;
use std::{env, fs};

use prost::Message;
use prost_types::DescriptorProto;
use prost_types::field_descriptor_proto::Type;
use tonic_prost_build::manual;

const SERVED: &str = "envoy/service/ratelimit/v3/rls.proto";
const XDS: [&str; 2] =
    ["envoy/service/discovery/v3/ads.proto", "ratelimit/config/ratelimit/v3/rls_conf.proto"];

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo:rerun-if-changed=proto");

    // Reflection serves the files as written, so that grpcurl takes text.
    let out = PathBuf::from(env::var("OUT_DIR")?);
    fs::write(out.join("reflection.bin"), protox::compile([SERVED], ["proto"])?.encode_to_vec())?;

    let mut files = protox::compile([SERVED, XDS[0], XDS[1]], ["proto"])?;
    for file in &mut files.file {
        file.message_type.iter_mut().for_each(request_text_as_bytes);
    }
    tonic_prost_build::configure().bytes(".").include_file("proto.rs").compile_fds(files)?;
    compile_rate_limit_server();
    Ok(())
}

/// The server that Weir runs has a codec of its own, which checks a request's size as it decodes.
/// `compile_fds` can only set one codec for all services.
fn compile_rate_limit_server() {
    let messages = "crate::proto::envoy::service::ratelimit::v3";
    let method = manual::Method::builder()
        .name("should_rate_limit")
        .route_name("ShouldRateLimit")
        .input_type(format!("{messages}::RateLimitRequest"))
        .output_type(format!("{messages}::RateLimitResponse"))
        .codec_path("crate::grpc::codec::Codec");
    let service = manual::Service::builder()
        .package("envoy.service.ratelimit.v3")
        .name("RateLimitService")
        .method(method.build());
    manual::Builder::new().build_client(false).compile(&[service.build()]);
}

/// Envoy forwards header bytes that are not UTF-8, which prost refuses in a `string`. An error
/// would let the request through uncounted, so requests are decoded as `bytes`.
fn request_text_as_bytes(message: &mut DescriptorProto) {
    if matches!(message.name(), "RateLimitRequest" | "Entry") {
        for field in &mut message.field {
            if field.r#type() == Type::String {
                field.set_type(Type::Bytes);
            }
        }
    }
    message.nested_type.iter_mut().for_each(request_text_as_bytes);
}
