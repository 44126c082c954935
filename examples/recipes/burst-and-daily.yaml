apiVersion: ratelimit.solo.io/v1alpha1
kind: RateLimitConfig
metadata: { name: burst-and-daily }
spec:
  raw:
    descriptors:
      - key: user_id
        limits:
          - { name: burst, requestsPerUnit: 100, unit: MINUTE }
          - { name: daily, requestsPerUnit: 250, unit: DAY, countDenied: false }
    rateLimits:
      - actions:
          - requestHeaders: { headerName: x-user, descriptorKey: user_id }
---
apiVersion: weir/v1
kind: RateLimitTest
metadata: { name: both-limits-apply }
steps:
  - request: &ann { headers: { x-user: ann } }
    times: 500
    expect: { allowed: 100, rule: burst }
  - wait: 59s
  - request: *ann
    expect: { denied: 1, rule: burst }
  # The denied requests took nothing from the daily limit.
  - wait: 1s
  - request: *ann
    times: 100
    expect: { allowed: 100 }
  - wait: 23h 58m
  - request: *ann
    times: 100
    expect: { allowed: 50, rule: daily }
  # It is now midnight UTC.
  - wait: 1m
  - request: *ann
    expect: { allowed: 1 }
