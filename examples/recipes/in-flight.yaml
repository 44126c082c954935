apiVersion: ratelimit.solo.io/v1alpha1
kind: RateLimitConfig
metadata: { name: in-flight }
spec:
  raw:
    descriptors:
      - key: tenant_id
        rateLimit: { inFlight: 5, leaseTimeout: 2m }
    rateLimits:
      - actions:
          - requestHeaders: { headerName: x-tenant, descriptorKey: tenant_id }
---
apiVersion: weir/v1
kind: RateLimitTest
metadata: { name: five-at-once }
steps:
  # With a duration, the requests of a step run at the same time.
  - request: &acme { headers: { x-tenant: acme } }
    times: 6
    duration: 10s
    expect: { allowed: 5, denied: 1 }
  # Once they have ended, any number may pass, one after another.
  - wait: 10s
  - request: *acme
    times: 1000
    expect: { allowed: 1000 }
