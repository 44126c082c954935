apiVersion: ratelimit.solo.io/v1alpha1
kind: RateLimitConfig
metadata: { name: llm-budget }
spec:
  raw:
    descriptors:
      # Costs are in millionths of a dollar. The budget is $10 a day, and a running request holds $0.50.
      - key: tenant_id
        rateLimit: { requestsPerUnit: 10000000, unit: DAY, reserve: 500000 }
    rateLimits:
      # Before the request, a cost of 0 checks the budget and takes the reservation.
      - actions: &tenant
          - requestHeaders: { headerName: x-tenant, descriptorKey: tenant_id }
        hitsAddend: { number: 0 }
      # After the response, a token costs 2 on the model `small`, and 15 on any other.
      - actions: *tenant
        hitsAddend:
          format: "%CEL(int(response.headers['x-tokens']) * (response.headers['x-model'] == 'small' ? 2 : 15))%"
        applyOnStreamDone: true
---
apiVersion: weir/v1
kind: RateLimitTest
metadata: { name: all-models-spend-one-budget }
steps:
  # Only Envoy can evaluate CEL, so each step gives the cost. 20,000 tokens at 15 cost $0.30.
  - request: &acme { headers: { x-tenant: acme } }
    cost: 300000
    times: 30
    duration: 5s
    # These run at the same time, and 20 reservations hold the whole budget.
    expect: { allowed: 20, denied: 10 }
  # They end, having spent $6. The other $4 buy 100 requests of 20,000 tokens at 2.
  - wait: 23h 59m
  - request: *acme
    cost: 40000
    times: 101
    expect: { allowed: 100, denied: 1 }
  # It is now midnight UTC.
  - wait: 1m
  - request: *acme
    cost: 40000
    expect: { allowed: 1 }
