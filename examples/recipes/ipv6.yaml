apiVersion: ratelimit.solo.io/v1alpha1
kind: RateLimitConfig
metadata: { name: ipv6 }
spec:
  raw:
    descriptors:
      - key: masked_remote_address
        rateLimit: { requestsPerUnit: 100, unit: MINUTE }
    rateLimits:
      - actions:
          - maskedRemoteAddress: { v4PrefixMaskLen: 32, v6PrefixMaskLen: 64 }
---
apiVersion: weir/v1
kind: RateLimitTest
metadata: { name: a-network-shares-one-counter }
steps:
  - request: { remoteAddress: "2001:db8:0:0::1" }
    times: 101
    expect: { allowed: 100, denied: 1 }
  # Another address in the same /64 is denied, and the next /64 is not.
  - request: { remoteAddress: "2001:db8:0:0:ffff::2" }
    expect: { denied: 1 }
  - request: { remoteAddress: "2001:db8:0:1::1" }
    expect: { allowed: 1 }
  # Each IPv4 address has a counter of its own.
  - request: { remoteAddress: 192.0.2.2 }
    times: 101
    expect: { allowed: 100, denied: 1 }
  - request: { remoteAddress: 192.0.2.3 }
    expect: { allowed: 1 }
  - wait: 59s
  - request: { remoteAddress: 192.0.2.2 }
    expect: { denied: 1 }
  - wait: 1s
  - request: { remoteAddress: 192.0.2.2 }
    expect: { allowed: 1 }
