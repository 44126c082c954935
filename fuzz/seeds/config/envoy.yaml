static_resources:
  clusters: [{name: weir, connect_timeout: 1s, http2_protocol_options: {}}]
  listeners:
    - name: l
      address: {socket_address: {port_value: 80}}
      filter_chains:
        - filter_chain_match: {server_names: ["*.shop.test", "é."]}
          filters:
            - typed_config:
                "@type": a.HttpConnectionManager
                strip_trailing_host_dot: true
                merge_slashes: true
                path_with_escaped_slashes_action: UNESCAPE_AND_FORWARD
                original_ip_detection_extensions:
                  - typed_config: {"@type": a.XffConfig, xff_trusted_cidrs: {cidrs: [{address_prefix: 127.0.0.0, prefix_len: 8}]}}
                http_filters:
                  - {name: f, typed_config: {"@type": a.http.ratelimit.v3.RateLimit, domain: crd}}
                route_config:
                  virtual_hosts:
                    - domains: ["*.test", "a.*", "*"]
                      rate_limits: [{actions: [{destination_cluster: {}}, {remote_address: {}}]}]
                      routes:
                        - {match: {safe_regex: {regex: "/lo.*"}, cookies: [{name: a, string_match: {exact: b}}]}, route: {cluster: c}}
                        - {match: {path_separated_prefix: /a, case_sensitive: false, query_parameters: [{name: q}]}, redirect: {}}
                        - match: {prefix: /, runtime_fraction: {default_value: {numerator: 5}}}
                          route: {weighted_clusters: {}}
                          typed_per_filter_config:
                            f: {"@type": a.http.ratelimit.v3.RateLimitPerRoute, rate_limits: [{actions: [{source_cluster: {}}]}]}
