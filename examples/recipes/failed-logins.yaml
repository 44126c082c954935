apiVersion: ratelimit.solo.io/v1alpha1
kind: RateLimitConfig
metadata: { name: failed-logins }
spec:
  raw:
    descriptors:
      - key: header_match
        value: login
        descriptors:
          - key: remote_address
            rateLimit: { requestsPerUnit: 5, unit: MINUTE, unitMultiplier: 10, algorithm: SLIDING_WINDOW }
    rateLimits:
      # Before the request, a cost of 0 checks the limit and counts nothing.
      - actions: &login
          - headerValueMatch:
              descriptorValue: login
              headers: [{ name: ":path", prefixMatch: /login }]
          - remoteAddress: {}
        hitsAddend: { number: 0 }
      # After the response, a 401 costs 1.
      - actions: *login
        hitsAddend: { format: "%CEL(response.code == 401 ? 1 : 0)%" }
        applyOnStreamDone: true
---
apiVersion: weir/v1
kind: RateLimitTest
metadata: { name: only-failures-count }
steps:
  # Only Envoy can evaluate CEL, so each step gives the cost: 0 for a success, and 1 for a failure.
  - request: { path: /login, remoteAddress: 192.0.2.1 }
    cost: 0
    times: 20
    expect: { allowed: 20 }
  - request: { path: /login, remoteAddress: 192.0.2.1 }
    cost: 1
    times: 6
    expect: { allowed: 5, denied: 1 }
  # Now the right password is denied too, until the failures are ten minutes old.
  - wait: 9m 59s
  - request: { path: /login, remoteAddress: 192.0.2.1 }
    cost: 0
    expect: { denied: 1 }
  - wait: 31s
  - request: { path: /login, remoteAddress: 192.0.2.1 }
    cost: 0
    expect: { allowed: 1 }
