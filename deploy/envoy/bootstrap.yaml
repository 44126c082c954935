# An Envoy for per-client.yaml, weights.yaml and sets.yaml, with comments on the parts.
# It listens on 10000, proxies to 8000, and asks Weir on 8081.
#
#   weir serve --config examples/per-client.yaml --config examples/weights.yaml --config examples/sets.yaml
#   envoy -c deploy/envoy/bootstrap.yaml
static_resources:
  listeners:
    - address:
        socket_address: { address: 127.0.0.1, port_value: 10000 }
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: ingress
                # Without this, remote_address is whatever the client claims in x-forwarded-for.
                use_remote_address: true
                route_config:
                  virtual_hosts:
                    - name: shop
                      domains: ["*"]
                      routes:
                        - match: { prefix: / }
                          route: { cluster: upstream }
                      # Each list makes one descriptor. Its first entry names the resource.
                      rate_limits:
                        - actions:
                            - generic_key: { descriptor_value: shop.per-client }
                            - request_headers: { header_name: x-plan, descriptor_key: plan }
                            - request_headers: { header_name: x-client, descriptor_key: client }
                        - actions:
                            - &weights { generic_key: { descriptor_value: shop.weights } }
                            - &search
                              header_value_match:
                                descriptor_value: search
                                headers: [{ name: ":path", string_match: { prefix: /search } }]
                        - actions: [*weights, *search, { remote_address: {} }]
                        - actions:
                            - *weights
                            - *search
                            - request_headers: { header_name: x-partner, descriptor_key: partner }
                        - actions:
                            - generic_key: { descriptor_value: shop.sets }
                            # This marker makes the descriptor a set.
                            - generic_key: { descriptor_value: solo.setDescriptor.uniqueValue }
                            - request_headers: { header_name: x-operation, descriptor_key: operation, skip_if_absent: true }
                            - request_headers: { header_name: x-account, descriptor_key: account, skip_if_absent: true }
                            - request_headers: { header_name: x-region, descriptor_key: region, skip_if_absent: true }
                http_filters:
                  - name: envoy.filters.http.ratelimit
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimit
                      # In this domain, one call reaches any number of resources.
                      domain: crd
                      timeout: 0.1s
                      # When Weir errs or is late, let the request through.
                      failure_mode_deny: false
                      enable_x_ratelimit_headers: DRAFT_VERSION_03
                      rate_limit_service:
                        transport_api_version: V3
                        grpc_service:
                          envoy_grpc: { cluster_name: weir }
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
  clusters:
    - name: upstream
      load_assignment:
        cluster_name: upstream
        endpoints:
          - lb_endpoints:
              - endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: 8000 } } }
    - name: weir
      # gRPC needs HTTP/2.
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config: { http2_protocol_options: {} }
      load_assignment:
        cluster_name: weir
        endpoints:
          - lb_endpoints:
              - endpoint: { address: { socket_address: { address: 127.0.0.1, port_value: 8081 } } }
