# Limits to try on access.log beside this file: weir replay examples/replay --log examples/replay/access.log
apiVersion: ratelimit.solo.io/v1alpha1
kind: RateLimitConfig
metadata:
  name: site
  namespace: shop
spec:
  raw:
    descriptors:
      - key: remote_address
        rateLimit: { name: per-address, requestsPerUnit: 20, unit: MINUTE }
      - key: header_match
        value: login
        descriptors:
          - key: remote_address
            rateLimit: { name: logins, requestsPerUnit: 5, unit: MINUTE, unitMultiplier: 5, algorithm: SLIDING_WINDOW }
      # Envoy's default log does not hold this header, so the replay says that it cannot judge this rule.
      - key: api_key
        rateLimit: { name: per-key, requestsPerUnit: 1000, unit: HOUR }
    rateLimits:
      - actions:
          - remoteAddress: {}
      - actions:
          - headerValueMatch:
              descriptorValue: login
              headers: [{ name: ":path", prefixMatch: /login }]
          - remoteAddress: {}
      - actions:
          - requestHeaders: { headerName: x-api-key, descriptorKey: api_key }
