# From the top of the repository: docker build -f deploy/Dockerfile -t weir:0.2.0 .
# The base must have apt, and a C library no older than the builder's.
ARG BUILD_IMAGE=rust:1.95-bookworm
ARG BASE_IMAGE=debian:bookworm-slim

FROM ${BUILD_IMAGE} AS build
WORKDIR /src
# The dependencies, in a layer that only these two files invalidate. The empty program is
# cleaned away, or cargo would take it for newer than the real sources.
COPY Cargo.toml Cargo.lock ./
RUN mkdir -p src benches/load \
    && for stub in build.rs src/main.rs benches/load/main.rs; do echo 'fn main() {}' >"$stub"; done \
    && cargo build --release --locked \
    && cargo clean --release --locked --package weir
COPY build.rs ./
COPY proto proto
COPY src src
RUN cargo build --release --locked

FROM ${BASE_IMAGE}
# Debian drops old versions, so a pin would break the build, and the newest roots are wanted.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/*
COPY --from=build /src/target/release/weir /usr/local/bin/weir
# Deployments of envoyproxy/ratelimit name this command, and so need only a new image.
RUN ln -s /usr/local/bin/weir /bin/ratelimit
USER 65532:65532
# Nothing outside a container can reach its loopback, so serve every address of both families.
# Unlike WEIR_GRPC_ADDR and WEIR_HTTP_ADDR, these leave GRPC_PORT and PORT in effect.
ENV GRPC_HOST=:: HOST=::
EXPOSE 8080 8081
# The check cannot see the server's flags, so give another HTTP address or a certificate as variables.
HEALTHCHECK --interval=5s --timeout=5s --start-period=30s CMD ["weir", "health"]
# Not an entrypoint, which would take that command for an argument.
CMD ["weir"]
