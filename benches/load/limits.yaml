# A peer needs the first three domains, each with one limit for every value of `user`.
kind: RateLimitConfig
metadata: { name: bench, annotations: { weir/domain: bench } }
spec:
  raw:
    descriptors:
      - key: user
        rateLimit: { requestsPerUnit: 1000000000, unit: HOUR }
    rateLimits:
      - actions: [{ requestHeaders: { headerName: x-user, descriptorKey: user } }]
---
domain: denied
descriptors:
  - key: user
    rate_limit: { requests_per_unit: 1, unit: hour }
---
domain: exact
descriptors:
  - key: user
    rate_limit: { requests_per_unit: 1000, unit: hour }
---
domain: sliding
descriptors:
  - key: user
    rate_limit: { requests_per_unit: 1000000, unit: minute, algorithm: sliding_window }
---
domain: bucket
descriptors:
  - key: user
    rate_limit: { requests_per_unit: 100, burst: 1000000, unit: minute, algorithm: token_bucket }
---
domain: brief
descriptors:
  - key: user
    rate_limit: { requests_per_unit: 1, unit: second, unit_multiplier: 20, algorithm: token_bucket }
---
domain: identities
descriptors:
  - key: user_id
    rate_limit: &plenty { requests_per_unit: 1000000000, unit: hour }
  - key: tenant_id
    rate_limit: *plenty
---
kind: RateLimitConfig
metadata: { name: mixed }
spec:
  raw:
    descriptors:
      - key: remote_address
        rateLimit: &plenty { requestsPerUnit: 1000000000, unit: HOUR }
      - key: plan
        value: paid
        descriptors: [{ key: user, weight: 1, rateLimit: *plenty }]
    setDescriptors:
      - simpleDescriptors: [{ key: account }, { key: operation, value: export }]
        rateLimit: *plenty
      - simpleDescriptors: [{ key: account }]
        rateLimit: *plenty
