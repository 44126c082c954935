apiVersion: ratelimit.solo.io/v1alpha1
kind: RateLimitConfig
metadata: { name: shared }
spec:
  raw:
    descriptors:
      - key: generic_key
        value: everyone
        rateLimit: { name: everyone, requestsPerUnit: 150, unit: SECOND, countDenied: false }
      - key: user_id
        rateLimit: { name: each-user, requestsPerUnit: 100, unit: SECOND }
    rateLimits:
      - actions:
          - genericKey: { descriptorValue: everyone }
      - actions:
          - requestHeaders: { headerName: x-user, descriptorKey: user_id }
---
apiVersion: weir/v1
kind: RateLimitTest
metadata: { name: one-user-cannot-take-it-all }
steps:
  - request: { headers: { x-user: ann } }
    times: 1000
    expect: { allowed: 100, rule: each-user }
  - request: { headers: { x-user: bob } }
    times: 100
    expect: { allowed: 50, rule: everyone }
  # The shared limit also covers requests that name no user.
  - wait: 1s
  - request: { path: / }
    times: 151
    expect: { allowed: 150, rule: everyone }
  - wait: 1s
  - request: { headers: { x-user: ann } }
    expect: { allowed: 1 }
