apiVersion: weir/v1
kind: RateLimitTest
metadata: { name: three-a-minute }
steps:
  - request: { headers: { x-user: ann } }
    times: 4
    expect: { allowed: 3, denied: 1 }
  - request: { headers: { x-user: bob } }
    expect: { allowed: 1 }
  - wait: 1m
  - request: { headers: { x-user: ann } }
    expect: { allowed: 1 }
