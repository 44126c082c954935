apiVersion: weir/v1
kind: RateLimitTest
metadata: { name: three-at-once }
steps:
  - request: { headers: { x-tenant: acme } }
    times: 5
    duration: 10s
    expect: { allowed: 3, denied: 2 }
  - wait: 10s
  - request: { headers: { x-tenant: acme } }
    times: 100
    expect: { allowed: 100 }
