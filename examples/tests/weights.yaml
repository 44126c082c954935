apiVersion: weir/v1
kind: RateLimitTest
metadata: { name: a-partner-outweighs-its-address }
steps:
  - request: { path: /search }
    times: 3
    expect: { allowed: 2, denied: 1 }
  - request: { path: /search, headers: { x-partner: acme } }
    times: 5
    expect: { allowed: 4, denied: 1 }
