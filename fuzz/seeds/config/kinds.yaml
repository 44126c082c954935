kind: ConfigMap
data:
  config.yaml: |
    domain: shop
    descriptors:
      - &a { key: a, rate_limit: { unit: second, requests_per_unit: 1 } }
      - { <<: *a, value: 1.10 }
---
kind: List
items:
  - kind: RateLimitClientConfig
    metadata: { name: a }
    spec: { raw: { rateLimits: [actions: [remoteAddress: {}]] } }
  - kind: RateLimitPolicy
    metadata: { name: a }
    spec: { config: { ratelimitServerConfig: { name: b }, ratelimitClientConfig: { name: a } } }
---
kind: Settings
metadata: { name: default }
spec: { ratelimit: { descriptors: [{ key: a, rateLimit: { requestsPerUnit: 1, unit: DAY } }] } }
