# Written by `weir envoy`. Run it with: envoy -c FILE
node: { id: gateway, cluster: gateway }
static_resources:
  listeners:
    - name: ingress
      address: { socket_address: { address: "0.0.0.0", port_value: 10000 } }
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: ingress
                # The client's address is the connection's. Behind proxies, give --trusted-hops.
                use_remote_address: true
                xff_num_trusted_hops: 0
                # Or /a/../b and //b would get round a limit on /b.
                normalize_path: true
                merge_slashes: true
                access_log:
                  - name: envoy.access_loggers.stdout
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.access_loggers.stream.v3.StdoutAccessLog
                      log_format:
                        text_format_source:
                          inline_string: "[%START_TIME%] \"%REQ(:METHOD)% %REQ(X-ENVOY-ORIGINAL-PATH?:PATH)% %PROTOCOL%\" %RESPONSE_CODE% %RESPONSE_FLAGS% %BYTES_RECEIVED% %BYTES_SENT% %DURATION% %RESP(X-ENVOY-UPSTREAM-SERVICE-TIME)% \"%REQ(X-FORWARDED-FOR)%\" \"%REQ(USER-AGENT)%\" \"%REQ(X-REQUEST-ID)%\" \"%REQ(:AUTHORITY)%\" \"%UPSTREAM_HOST%\" denied_by=%DYNAMIC_METADATA(envoy.filters.http.ratelimit:denied_by)% would_deny=%DYNAMIC_METADATA(envoy.filters.http.ratelimit:would_deny)%\theader:x-user=%REQ(x-user)%\n"
                route_config:
                  virtual_hosts:
                    - name: all
                      domains: ["*"]
                      routes:
                        - match: { prefix: / }
                          route: { cluster: upstream }
                      rate_limits:
                        # default.quickstart, from examples/quickstart.yaml:19
                        - actions:
                            - generic_key: { descriptor_value: "default.quickstart" }
                            - request_headers: { header_name: "x-user", descriptor_key: "user_id" }
                http_filters:
                  - name: envoy.filters.http.ratelimit
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimit
                      domain: "crd"
                      stage: 0
                      timeout: 0.10s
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
      type: STRICT_DNS
      dns_lookup_family: V4_PREFERRED
      connect_timeout: 1s
      load_assignment:
        cluster_name: upstream
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address: { socket_address: { address: "upstream", port_value: 80 } }
    - name: weir
      type: STRICT_DNS
      dns_lookup_family: V4_PREFERRED
      connect_timeout: 1s
      load_assignment:
        cluster_name: weir
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address: { socket_address: { address: "weir", port_value: 8081 } }
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config: { http2_protocol_options: {} }
# By default Envoy refuses all but the shortest regular expressions.
layered_runtime:
  layers:
    - name: weir
      static_layer: { re2.max_program_size.error_level: 32768 }
