# From the top of the repository: docker build -f deploy/Dockerfile -t weir:0.1.0 .
FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --release --locked

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/*
COPY --from=build /src/target/release/weir /usr/local/bin/weir
# Deployments of envoyproxy/ratelimit name this command, and so need only a new image.
RUN ln -s /usr/local/bin/weir /bin/ratelimit
USER 65532:65532
EXPOSE 8080 8081
# Not an entrypoint, which would take that command for an argument.
CMD ["weir"]
