apiVersion: weir/v1
kind: RateLimitTest
metadata: { name: a-sliding-window }
steps:
  - request: { headers: { x-login: ann } }
    times: 6
    expect: { allowed: 5, rule: logins }
  - wait: 1m
  - request: { headers: { x-login: ann } }
    expect: { denied: 1 }
---
apiVersion: weir/v1
kind: RateLimitTest
metadata: { name: a-token-bucket }
steps:
  - request: { headers: { x-device: phone } }
    times: 60
    expect: { allowed: 50 }
  - wait: 1s
  - request: { headers: { x-device: phone } }
    times: 60
    expect: { allowed: 10 }
  - request: { headers: { x-device: lab-1 } }
    times: 1000
    expect: { denied: 0 }
