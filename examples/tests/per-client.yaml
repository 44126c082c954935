apiVersion: weir/v1
kind: RateLimitTest
metadata: { name: free-plan }
steps:
  - request: { headers: { x-plan: free, x-client: acme } }
    times: 6
    expect: { allowed: 5, denied: 1 }
  - wait: 1h
  - request: { headers: { x-plan: free, x-client: acme } }
    expect: { allowed: 1 }
  - request: { path: /health }
    expect: { unmatched: true }
---
apiVersion: weir/v1
kind: RateLimitTest
metadata: { name: paid-plan }
steps:
  - request: { headers: { x-plan: paid, x-client: acme } }
    times: 1001
    expect: { allowed: 1000, denied: 1, rule: plan=paid > client }
