//! The config readers need the messages of an xDS resource.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let files = protox::compile(["ratelimit/config/ratelimit/v3/rls_conf.proto"], ["../proto"])?;
    Ok(prost_build::Config::new().include_file("proto.rs").compile_fds(files)?)
}
