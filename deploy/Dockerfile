# From the top of the repository: docker build -f deploy/Dockerfile -t weir:0.2.0 .
# Both images must have apt. The builder must have rustup, and a C library no newer than the base's.
ARG BUILD_IMAGE=rust:1.95-bookworm
ARG BASE_IMAGE=debian:bookworm-slim

FROM ${BUILD_IMAGE} AS build
# With false, the build skips profile-guided optimization, and gives a slower server much sooner.
ARG PGO=true
# The training run counts in a real Redis.
# hadolint ignore=DL3008
RUN if [ "$PGO" = true ]; then \
        apt-get update \
        && apt-get install --yes --no-install-recommends redis-server \
        && rm -rf /var/lib/apt/lists/* \
        && rustup component add llvm-tools; \
    fi
WORKDIR /src
COPY . .
RUN if [ "$PGO" = true ]; then \
        scripts/build-release target/release; \
    else \
        cargo build --release --locked; \
    fi \
    && mv target/release/weir /weir \
    && rm -rf target

FROM ${BASE_IMAGE}
# Debian drops old versions, so a pin would break the build, and the newest roots are wanted.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/*
COPY --from=build /weir /usr/local/bin/weir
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
