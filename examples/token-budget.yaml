# Each team may spend 100 tokens an hour. The upstream says in `x-tokens` what a response cost.
apiVersion: ratelimit.solo.io/v1alpha1
kind: RateLimitConfig
metadata:
  name: token-budget
  namespace: shop
spec:
  raw:
    descriptors:
      - key: team
        rateLimit:
          requestsPerUnit: 100
          unit: HOUR
          # Each request holds this much until its real cost is known, so that parallel requests
          # cannot all spend the same tokens. A request whose cost never comes pays this.
          reserve: 60
    rateLimits:
      # Before the request: a cost of 0 asks whether any of the budget is left, and reserves.
      - actions:
          - requestHeaders: { headerName: x-team, descriptorKey: team }
        hitsAddend: { number: 0 }
      # After the response: its cost replaces the reservation, even if that overdraws the budget.
      - actions:
          - requestHeaders: { headerName: x-team, descriptorKey: team }
        hitsAddend: { format: "%RESP(x-tokens)%" }
        applyOnStreamDone: true
