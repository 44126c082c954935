# docker compose -f deploy/compose/compose.yaml up --build
#
# Then the fourth of these in a minute gets a 429, and the status page is at http://127.0.0.1:8080.
#   curl -i -H 'x-user: ann' 127.0.0.1:10000
name: weir
services:
  envoy:
    image: envoyproxy/envoy:v1.40-latest
    ports: ["127.0.0.1:10000:10000"]
    # Written by: weir envoy examples/quickstart.yaml --upstream upstream:80 --rls weir:8081 --listen 0.0.0.0:10000
    volumes: ["./envoy.yaml:/etc/envoy/envoy.yaml:ro"]
    # Envoy would let every request through until Weir is ready.
    depends_on:
      weir: { condition: service_healthy }
      upstream: { condition: service_started }
  weir:
    build: { context: ../.., dockerfile: deploy/Dockerfile, args: { PGO: "false" } }
    command: [weir, serve]
    environment:
      WEIR_CONFIG: /examples/quickstart.yaml
      WEIR_STORE: redis://redis:6379
    ports: ["127.0.0.1:8080:8080"]
    # The folder and not the file, so that an editor's rename shows inside.
    volumes: ["../../examples:/examples:ro"]
    read_only: true
    depends_on: [redis]
  redis:
    image: redis:7-alpine
  upstream:
    image: traefik/whoami:v1.10
