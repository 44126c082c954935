apiVersion: ratelimit.solo.io/v1alpha1
kind: RateLimitConfig
metadata: { name: trial }
spec:
  raw:
    descriptors:
      - key: user_id
        limits:
          - { name: live, requestsPerUnit: 600, unit: MINUTE }
          - { name: trial, requestsPerUnit: 300, unit: MINUTE, shadowMode: true }
    rateLimits:
      - actions:
          - requestHeaders: { headerName: x-user, descriptorKey: user_id }
---
apiVersion: weir/v1
kind: RateLimitTest
metadata: { name: only-the-live-limit-denies }
steps:
  - request: &ann { headers: { x-user: ann } }
    times: 600
    expect: { allowed: 600, rule: trial }
  - wait: 59s
  - request: *ann
    expect: { denied: 1, rule: live }
  - wait: 1s
  - request: *ann
    expect: { allowed: 1 }
