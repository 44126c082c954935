apiVersion: weir/v1
kind: RateLimitTest
metadata: { name: parallel-calls-hold-their-share }
steps:
  - request: { headers: { x-team: red }, responseHeaders: { x-tokens: 10 } }
    times: 30
    duration: 5s
    expect: { allowed: 2 }
  - wait: 5s
  - request: { headers: { x-team: red }, responseHeaders: { x-tokens: 10 } }
    times: 9
    expect: { allowed: 8, denied: 1 }
