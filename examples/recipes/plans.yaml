apiVersion: ratelimit.solo.io/v1alpha1
kind: RateLimitConfig
metadata: { name: plans }
spec:
  raw:
    descriptors:
      - key: plan
        value: pro
        descriptors:
          - key: api_key
            rateLimit: { requestsPerUnit: 1000, unit: MINUTE }
      # Every other plan.
      - key: plan
        descriptors:
          - key: api_key
            rateLimit: { requestsPerUnit: 60, unit: MINUTE }
    rateLimits:
      - actions:
          - requestHeaders: { headerName: x-plan, descriptorKey: plan }
          - requestHeaders: { headerName: x-api-key, descriptorKey: api_key }
---
apiVersion: weir/v1
kind: RateLimitTest
metadata: { name: each-key-gets-its-plans-limit }
steps:
  - request: { headers: { x-plan: pro, x-api-key: key-1 } }
    times: 1001
    expect: { allowed: 1000, denied: 1 }
  - request: { headers: { x-plan: free, x-api-key: key-2 } }
    times: 61
    expect: { allowed: 60, denied: 1 }
  # Another key has a counter of its own.
  - request: { headers: { x-plan: free, x-api-key: key-3 } }
    expect: { allowed: 1 }
  # Both keys start again after a minute, and no sooner.
  - wait: 59s
  - request: { headers: { x-plan: free, x-api-key: key-2 } }
    expect: { denied: 1 }
  - request: { headers: { x-plan: pro, x-api-key: key-1 } }
    expect: { denied: 1 }
  - wait: 1s
  - request: { headers: { x-plan: free, x-api-key: key-2 } }
    expect: { allowed: 1 }
  - request: { headers: { x-plan: pro, x-api-key: key-1 } }
    expect: { allowed: 1 }
