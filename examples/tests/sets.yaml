apiVersion: weir/v1
kind: RateLimitTest
metadata: { name: the-first-rule-that-matches-applies }
steps:
  - request: { headers: { x-account: 1, x-operation: export } }
    times: 3
    expect: { allowed: 2, denied: 1 }
  - request: { headers: { x-account: 1 } }
    times: 7
    expect: { allowed: 6, rule: "{account}" }
