apiVersion: weir/v1
kind: RateLimitTest
metadata: { name: five-failures-earn-a-ban }
steps:
  # Only Envoy can work out the rule's cost, so each step says what it would be.
  - request: { path: /login, remoteAddress: 192.0.2.1 }
    times: 20
    cost: 0
    expect: { allowed: 20 }
  - request: { path: /login, remoteAddress: 192.0.2.1 }
    times: 6
    cost: 1
    expect: { allowed: 5, denied: 1 }
  - wait: 59m
  - request: { path: /login, remoteAddress: 192.0.2.1 }
    cost: 0
    expect: { denied: 1 }
  - wait: 1m
  - request: { path: /login, remoteAddress: 192.0.2.1 }
    cost: 0
    expect: { allowed: 1 }
